#pragma once

#include "specsync/detail/graph/indexed_graph.hpp"
#include "specsync/detail/linalg/disjoint_sets.hpp"

namespace specsync::detail {

/// Places the frames that are not `known` by composing the measurements along a spanning forest.
/// It prefers odometry, and then edges that measure the rotation.
template <int d>
SPECSYNC_DETAIL_COLD void chain_from(Buffer<bool> known, const IndexedGraph<d>& graph,
                                     Values<d>& values) {
  DisjointSets sets(graph.frames());
  auto pending = Buffer<int>::with_room(graph.frames());
  for (int i = 0; i < graph.frames(); ++i) {
    if (!known[i]) continue;
    pending.push_back(i);
    sets.join(pending[0], i);
  }
  auto branches = Buffer<int>::with_room(graph.frames());
  auto links = Buffer<Link>::with_room(graph.frames());
  for (int round = 0; round < 3; ++round) {
    for (int e = 0; e < graph.edges.size() && sets.count() > 1; ++e) {
      const Edge<d>& edge = graph.edges[e];
      const bool accepted = edge.constrains_rotation() ? edge.odometry || round > 0
                                                       : round > 1 && edge.has_rotation();
      if (!accepted || !sets.join(edge.from, edge.to)) continue;
      branches.push_back(e);
      links.push_back({edge.from, edge.to});
    }
  }
  const Incidence tree(graph.frames(), links);
  for (Index next = 0, root = 0; next < graph.frames(); ++next) {
    if (next == pending.size()) {  // a tree that nothing known reaches
      while (known[root]) ++root;
      known[root] = true;
      pending.push_back(static_cast<int>(root));
    }
    for (const int branch : tree[pending[next]]) {
      const Edge<d>& edge = graph.edges[branches[branch]];
      const int child = edge.from == pending[next] ? edge.to : edge.from;
      if (std::exchange(known[child], true)) continue;
      const Frame<d> frame = values.predicted(edge, child);
      values.set_frame(child, {reorthogonalized(frame.rotation), frame.translation});
      pending.push_back(child);
    }
  }
}

template <int d>
SPECSYNC_DETAIL_COLD Values<d> chained_values(const IndexedGraph<d>& graph) {
  auto values = Values<d>::identity(graph);
  chain_from(Buffer<bool>::zeros(graph.frames()), graph, values);
  return values;
}

}  // namespace specsync::detail
