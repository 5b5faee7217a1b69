#pragma once

#include "specsync/detail/model/network.hpp"

namespace specsync::detail {

/// Places the frames that are not `known` by composing the measurements along a spanning forest.
/// It prefers odometry, and then edges that measure the rotation.
template <int d>
SPECSYNC_DETAIL_COLD void chain_from(Buffer<bool> known, const Network<d>& network,
                                     Placement<d>& placement) {
  DisjointSets sets(network.frames());
  auto pending = Buffer<int>::with_room(network.frames());
  for (int i = 0; i < network.frames(); ++i) {
    if (!known[i]) continue;
    pending.push_back(i);
    sets.join(pending[0], i);
  }
  auto branches = Buffer<int>::with_room(network.frames());
  auto links = Buffer<Link>::with_room(network.frames());
  for (int round = 0; round < 3; ++round) {
    for (int e = 0; e < network.edges.size() && sets.count() > 1; ++e) {
      const Edge<d>& edge = network.edges[e];
      const bool accepted =
          edge.ties_rotations() ? edge.odometry || round > 0 : round > 1 && edge.has_turn();
      if (!accepted || !sets.join(edge.from, edge.to)) continue;
      branches.push_back(e);
      links.push_back({edge.from, edge.to});
    }
  }
  const Incidence tree(network.frames(), links);
  for (Index next = 0, root = 0; next < network.frames(); ++next) {
    if (next == pending.size()) {  // a tree that nothing known reaches
      while (known[root]) ++root;
      known[root] = true;
      pending.push_back(static_cast<int>(root));
    }
    for (const int branch : tree[pending[next]]) {
      const Edge<d>& edge = network.edges[branches[branch]];
      const int child = edge.from == pending[next] ? edge.to : edge.from;
      if (std::exchange(known[child], true)) continue;
      const Frame<d> frame = placement.predicted(edge, child);
      placement.set_frame(child, {reorthogonalized(frame.rotation), frame.translation});
      pending.push_back(child);
    }
  }
}

template <int d>
SPECSYNC_DETAIL_COLD Placement<d> chained_placement(const Network<d>& network) {
  auto placement = Placement<d>::at_rest(network);
  chain_from(Buffer<bool>::zeros(network.frames()), network, placement);
  return placement;
}

}  // namespace specsync::detail
