#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <cstddef>
#include <map>
#include <string>
#include <vector>

#include "specsync/graph_file.hpp"
#include "specsync/similarity.hpp"

namespace specsync {

/// A g2o file of similarities, which may have priors and fixed vertices too.
struct SimilarityFile {
  /// Its first residuals are the file's edges, in their order. Priors on scales follow: a fixed
  /// vertex has one, and so may the vertex that gives a map its frame.
  PoseGraph<3> graph;
  /// The same file without its scales. It has the name, the warnings and the line of each edge, and
  /// in_file_frame() takes it.
  GraphFile<3> rigid;
  SimilarityMap vertices;  ///< of repeated ones the first
  /// The information of each prior that holds a vertex's scale.
  std::map<Id, double> held_scales;
  std::string text;  ///< as UTF-8
};

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
