#pragma once

#include <vector>

#include "specsync/detail/graph/id_index.hpp"
#include "specsync/detail/linalg/disjoint_sets.hpp"
#include "specsync/graph_file.hpp"
#include "specsync/ranges_and_bearings.hpp"

namespace specsync::detail {

inline std::vector<bool> mask_of(const std::vector<std::size_t>& indices, std::size_t size,
                                 const char* name) {
  std::vector<bool> mask(size);
  for (const std::size_t index : indices) {
    require(index < size, name, index, "below the graph's size");
    mask[index] = true;
  }
  return mask;
}

/// The vertices of a graph that its kept measurements join. Each set is named by its lowest pose,
/// if it has one.
template <int d>
class FileComponents {
 public:
  enum class Fixes { join_world, ignored };

  FileComponents(const PoseGraph<d>& graph, const WriteOptions& options,
                 Fixes fixes = Fixes::join_world)
      : poses(index_poses(factors_of(graph))),
        landmarks(index_landmarks(factors_of(graph))),
        rejected(mask_of(options.rejected, graph.size(), "an index in rejected")),
        rejected_observations(mask_of(options.rejected_observations, graph.observations().size(),
                                      "an index in rejected_observations")),
        rejected_residuals(mask_of(options.rejected_residuals, graph.residual_count(),
                                   "an index in rejected_residuals")),
        sets_(world() + 1) {
    for (std::size_t k = 0; k < graph.size(); ++k) {
      const Measurement<d>& edge = graph.measurements()[k];
      if (!rejected[k]) sets_.join(poses[edge.from], poses[edge.to]);
    }
    for (std::size_t k = 0; k < graph.observations().size(); ++k) {
      const Observation<d>& seen = graph.observations()[k];
      const bool of_position =
          is_of_landmark(seen.kind) || seen.kind == ObservationKind::position_prior;
      if (rejected_observations[k] || (options.keep_positions && of_position)) continue;
      sets_.join(is_prior(seen.kind) ? world() : poses[seen.from],
                 is_of_landmark(seen.kind) ? poses.size() + landmarks[seen.to] : poses[seen.to]);
    }
    for (const auto& fixed : graph.fixed_poses()) {
      if (fixes == Fixes::join_world) sets_.join(world(), poses[fixed.first]);
    }
    for (const auto& fixed : graph.fixed_landmarks()) {
      sets_.join(world(), poses.size() + landmarks[fixed.first]);
    }
    for (std::size_t k = 0; k < graph.residual_count(); ++k) {
      if (const auto own = range_or_bearing(graph, k)) {
        if (rejected_residuals[k] || options.keep_positions) continue;
        sets_.join(poses[own->from],
                   own->ends_at_landmark() ? poses.size() + landmarks[own->to] : poses[own->to]);
        continue;
      }
      // The caller's residuals may measure against the world, so what they join must not be moved.
      for (const Argument& end : *store_of(graph).residual(graph.residual_handle(k).slot)) {
        if (end.kind == NodeKind::pose) sets_.join(world(), poses[end.id]);
      }
    }
  }

  int of_pose(Id id) { return sets_.find(poses[id]); }
  int of_landmark(Id id) { return sets_.find(poses.size() + landmarks[id]); }
  int of_world() { return sets_.find(world()); }

  IdIndex poses;
  IdIndex landmarks;
  std::vector<bool> rejected;
  std::vector<bool> rejected_observations;
  std::vector<bool> rejected_residuals;

 private:
  int world() const { return poses.size() + landmarks.size(); }

  DisjointSets sets_;
};

}  // namespace specsync::detail
