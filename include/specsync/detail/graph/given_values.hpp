#pragma once

#include "specsync/detail/base/callback.hpp"
#include "specsync/detail/graph/indexed_graph.hpp"

// Values from a caller's poses and landmarks.

namespace specsync::detail {

/// `value_of(kind, id)` is in the world's true coordinates.
template <int d>
SPECSYNC_DETAIL_COLD Values<d> values_by(const IndexedGraph<d>& graph,
                                         Callback<Frame<d>(NodeKind, Id)> value_of) {
  auto values = Values<d>::identity(graph);
  for (int node = 0; node < graph.nodes(); ++node) {
    if (graph.is_world(node)) continue;
    Frame<d> value = value_of(graph.kind(node), graph.ids()[node]);
    if (node < graph.first_variable()) value.translation -= graph.origin;
    values.set_value(node, value);
  }
  return values;
}

/// Puts each landmark at the weighted mean of where its edges see it, which is best for the poses.
/// Those that `given` has stay there.
template <int d>
SPECSYNC_DETAIL_COLD void place_landmarks(const IndexedGraph<d>& graph, Values<d>& values,
                                          const LandmarkMap<d>* given = nullptr) {
  if (graph.landmarks() == 0) return;
  auto total = Vector::zeros(graph.nodes());
  for (const Edge<d>& edge : graph.edges) {
    if (edge.shape != Shape::point) continue;
    const double weight = edge.weights.tau + tiny;
    const double share = weight / (total[edge.to] += weight);
    values.set_translation(
        edge.to, (1 - share) * values.translation(edge.to) + share * values.from_point(edge));
  }
  for (int node = 0; given != nullptr && node < graph.nodes(); ++node) {
    if (!graph.is_landmark(node)) continue;
    const auto found = given->find(graph.ids()[node]);
    if (found == given->end()) continue;
    check_range("a coordinate of a landmark", found->second.data(), d);
    values.set_translation(node, from_eigen(found->second) - graph.origin);
  }
}

/// Looks the poses up in those that the caller gave as `name`. One that is missing is an error,
/// unless `found` is there to record which were not.
template <int d>
SPECSYNC_DETAIL_COLD Values<d> values_of(const IndexedGraph<d>& graph, const PoseMap<d>& poses,
                                         const char* name, Buffer<bool>* found = nullptr) {
  auto values = Values<d>::identity(graph);
  const std::string prefix = text(name, ", pose ");
  auto next = poses.begin();
  for (int i = 0; i < graph.poses(); ++i) {
    const Id id = graph.ids()[i];
    if (next == poses.end() || next->first != id) next = poses.lower_bound(id);
    if (next == poses.end() || next->first != id) {
      if (found == nullptr) throw InputError(text(name, " has no pose ", id));
      continue;
    }
    Frame<d> frame = checked_frame((next++)->second, prefix.c_str(), id);
    frame.translation -= graph.origin;
    values.set_frame(i, frame);
    if (found != nullptr) (*found)[i] = true;
  }
  place_landmarks(graph, values);
  return values;
}

}  // namespace specsync::detail
