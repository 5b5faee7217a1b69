#pragma once

#include "specsync/detail/model/network.hpp"

// Placements from a caller's poses and landmarks.

namespace specsync::detail {

/// Puts each landmark at the weighted mean of where its edges see it, which is best for the poses.
/// Those that `given` has stay there.
template <int d>
SPECSYNC_DETAIL_COLD void place_landmarks(const Network<d>& network, Placement<d>& placement,
                                          const LandmarkMap<d>* given = nullptr) {
  if (network.landmark_ids.empty()) return;
  auto total = Vector::zeros(network.nodes());
  for (const Edge<d>& edge : network.edges) {
    if (edge.shape != Shape::point) continue;
    const double weight = edge.weights.tau + 1e-200;
    const double share = weight / (total[edge.to] += weight);
    placement.set_translation(
        edge.to, (1 - share) * placement.translation(edge.to) + share * placement.from_point(edge));
  }
  for (int node = network.frames(); given != nullptr && node < network.nodes(); ++node) {
    const auto found = given->find(network.landmark_ids[node - network.frames()]);
    if (found == given->end()) continue;
    check_range("a coordinate of a landmark", found->second.data(), d);
    placement.set_translation(node, from_eigen(found->second) - network.origin);
  }
}

/// Looks the poses up in those that the caller gave as `name`. One that is missing is an error,
/// unless `found` is there to record which were not.
template <int d>
SPECSYNC_DETAIL_COLD Placement<d> placement_of(const Network<d>& network, const PoseMap<d>& poses,
                                               const char* name, Buffer<bool>* found = nullptr) {
  auto placement = Placement<d>::at_rest(network);
  const std::string prefix = text(name, ", pose ");
  auto next = poses.begin();
  for (int i = 0; i < network.world(); ++i) {
    const Id id = network.ids[i];
    if (next == poses.end() || next->first != id) next = poses.lower_bound(id);
    if (next == poses.end() || next->first != id) {
      if (found == nullptr) throw InputError(text(name, " has no pose ", id));
      continue;
    }
    Frame<d> frame = checked_frame((next++)->second, prefix.c_str(), id);
    frame.translation -= network.origin;
    placement.set_frame(i, frame);
    if (found != nullptr) (*found)[i] = true;
  }
  place_landmarks(network, placement);
  return placement;
}

}  // namespace specsync::detail
