#pragma once

#include <cstddef>
#include <optional>
#include <vector>

#include "specsync/detail/io/file_components.hpp"

namespace specsync::detail {

/// A line that names a vertex.
struct Declaration {
  Id id;
  std::size_t line;
};

/// Whether a file means a pose or a landmark by an id. A tag alone does not say, since RTAB-Map
/// uses some with other meanings than g2o. The vertex records do, and so do the relative poses.
class IdKinds {
 public:
  template <int d>
  SPECSYNC_DETAIL_COLD IdKinds(const PoseGraph<d>& graph, const std::vector<Declaration>& poses,
                               const std::vector<Declaration>& landmarks)
      : poses_(with_ends_of_edges(ids_of(poses), graph)),
        landmarks_(ids_of(landmarks)),
        sighted_(sighted_in(graph)) {}

  bool is_pose(Id id) const { return poses_[id] != absent; }

  /// The kind that an observation has between those vertices. Nothing for a sighting that names
  /// the landmark first: it gives the pose in the landmark's axes, and no record has those.
  template <int d>
  std::optional<ObservationKind> kind_of(const Observation<d>& seen) const {
    using Kind = ObservationKind;
    if (seen.kind == Kind::sighting && has_landmark_first(seen)) return std::nullopt;
    if (seen.kind == Kind::landmark_prior && is_only_pose(seen.to) && sighted_[seen.to] == absent) {
      return Kind::position_prior;
    }
    if (seen.kind == Kind::position_prior && is_only_landmark(seen.to)) return Kind::landmark_prior;
    return seen.kind;
  }

 private:
  bool is_landmark(Id id) const { return landmarks_[id] != absent; }
  bool is_only_pose(Id id) const { return is_pose(id) && !is_landmark(id); }
  bool is_only_landmark(Id id) const { return is_landmark(id) && !is_pose(id); }

  template <int d>
  bool has_landmark_first(const Observation<d>& sighting) const {
    return is_only_landmark(sighting.from) && is_only_pose(sighting.to);
  }

  static Buffer<Id> ids_of(const std::vector<Declaration>& declarations) {
    Buffer<Id> ids;
    for (const Declaration& declaration : declarations) ids.push_back(declaration.id);
    return ids;
  }

  template <int d>
  static Buffer<Id> with_ends_of_edges(Buffer<Id> ids, const PoseGraph<d>& graph) {
    for (const Measurement<d>& edge : graph.measurements()) {
      for (const Id end : {edge.from, edge.to}) ids.push_back(end);
    }
    for (const Observation<d>& edge : graph.observations()) {
      if (edge.kind != ObservationKind::relative_pose) continue;
      for (const Id end : {edge.from, edge.to}) ids.push_back(end);
    }
    return ids;
  }

  template <int d>
  Buffer<Id> sighted_in(const PoseGraph<d>& graph) const {
    Buffer<Id> ids;
    for (const Observation<d>& seen : graph.observations()) {
      if (seen.kind == ObservationKind::sighting && !has_landmark_first(seen)) {
        ids.push_back(seen.to);
      }
    }
    return ids;
  }

  IdIndex poses_;
  IdIndex landmarks_;
  IdIndex sighted_;  ///< found from the two above
};

}  // namespace specsync::detail
