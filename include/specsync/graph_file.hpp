#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <cstddef>
#include <map>
#include <string>
#include <variant>
#include <vector>

#include "specsync/pose_graph.hpp"

namespace specsync {

/// What the numbers after a measurement are. A file does not say.
enum class Noise {
  information,
  covariance,
  sqrt_information,  ///< S, with the information S^T S
};

/// What the rotation block of a quaternion edge's information refers to. A file does not say.
enum class RotationError {
  angle,       ///< the rotation vector, as GTSAM, Ceres and SE-Sync read it
  quaternion,  ///< the quaternion's vector part, as g2o does: a quarter of the weight
};

struct ReadOptions {
  Noise noise = Noise::information;
  RotationError rotation_error = RotationError::angle;
  /// Skips landmarks, priors, ranges and edges without a scalar weight. FIX then only sets the
  /// frame.
  bool poses_only = false;
};

/// Each pose's time, in seconds.
using TimeMap = std::map<Id, double>;

/// A file's usable measurements, and all that it takes to write the file back whole.
template <int d>
struct GraphFile {
  PoseGraph<d> graph;
  /// Of each measurement, counted from 1. In Open3D's JSON, its place among the edges.
  std::vector<std::size_t> lines;
  std::vector<Warning> warnings;
  std::string name;
  std::string text;  ///< as UTF-8; that of other formats is turned into g2o's
  ReadOptions options;
  std::vector<std::size_t> observation_lines = {};
  /// Each is the only FIX vertex of a component without priors. It merely sets the frame in which
  /// the poses are written, and so is not among the graph's fixed poses.
  PoseMap<d> frame_vertices = {};
  std::vector<std::size_t> residual_lines = {};  ///< of the ranges and bearings
  TimeMap times = {};                            ///< of the poses whose vertices have one
  std::string pyfg_text = {};                    ///< as it was read, if it is PyFactorGraph's
};

using AnyGraphFile = std::variant<GraphFile<2>, GraphFile<3>>;

struct WriteOptions {
  /// Measurements to turn into comments, as indices into the graph: Result::rejected.
  std::vector<std::size_t> rejected = {};
  /// Leaves the vertices' positions as they are, since rotation averaging estimates none.
  bool keep_positions = false;
  std::vector<std::size_t> rejected_observations = {};
  /// Writes only vertices and measurements, for readers that refuse comments and unknown tags. FIX
  /// stays where it does more than set the frame.
  bool bare = false;
  std::vector<std::size_t> rejected_residuals = {};
};

enum class GraphFormat {
  g2o,
  open3d,  ///< the JSON of its PoseGraph
  pyfg,    ///< PyFactorGraph's text, for a file that was read as that
};

enum class TrajectoryFormat {
  tum,    ///< time x y z qx qy qz qw
  kitti,  ///< the top three rows of the pose's matrix
};

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
