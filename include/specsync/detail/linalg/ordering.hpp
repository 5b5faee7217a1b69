#pragma once

#include <algorithm>
#include <array>
#include <utility>

#include "specsync/detail/linalg/minimum_fill.hpp"

namespace specsync::detail {

/// Reorders a chain by cyclic reduction, a stretch at a time. The fill is the same, but a column no
/// longer waits for the one before it, so the processor can overlap them.
inline void interleave(int* chain, Index length) {
  constexpr int cached_columns = 32;  // a longer stretch would scatter the accesses
  std::array<int, cached_columns> stretch;
  for (Index done = 0; done < length; done += Index{stretch.size()}) {
    const Index count = std::min(Index{stretch.size()}, length - done);
    std::copy_n(chain, count, stretch.data());
    for (Index step = 1; step <= count; step *= 2) {
      for (Index k = step - 1; k < count; k += 2 * step) *chain++ = stretch[k];
    }
  }
}

/// A fill-reducing elimination order. Most poses of a trajectory lie on chains between junctions.
/// Those go first, one by one, which keeps memory access local and leaves a small graph to order.
SPECSYNC_DETAIL_APART inline Elimination elimination_order(const Adjacency& graph) {
  constexpr int on_chain = -1;
  constexpr int eliminated = -2;
  Elimination result(graph.size(), graph.arena());
  Buffer<int>& order = result.order;
  auto junctions = Buffer<int>::with_room(graph.size(), graph.arena());
  auto role = Buffer<int>::filled(graph.size(), on_chain, graph.arena());  // or a junction's number
  auto links = Buffer<Link>::with_room(graph.entries() / 2, graph.arena());

  const auto make_junction = [&](int node) {
    role[node] = static_cast<int>(junctions.size());
    junctions.push_back(node);
  };
  const auto follow_chains = [&](int junction) {
    for (int node : graph[junction]) {
      if (role[node] > role[junction]) links.push_back({role[junction], role[node]});
      if (role[node] != on_chain) continue;
      const Index chain_start = order.size();
      for (int previous = junction; role[node] == on_chain;) {
        role[node] = eliminated;
        order.push_back(node);
        result.close_run();
        const int* ends = graph[node].begin();
        if (graph.degree(node) == 2) {
          previous = std::exchange(node, ends[ends[0] == previous ? 1 : 0]);
        }
      }
      if (role[node] == eliminated) {
        std::reverse(order.begin() + chain_start, order.end());  // from its loose end: no fill
        continue;
      }
      interleave(&order[chain_start], order.size() - chain_start);
      if (node != junction) links.push_back({role[junction], role[node]});
    }
  };

  for (int node = 0; node < graph.size(); ++node) {
    if (graph.degree(node) > 2) make_junction(node);
  }
  for (int followed = 0, node = 0; node < graph.size(); ++node) {
    while (followed < junctions.size()) follow_chains(junctions[followed++]);
    if (role[node] == on_chain) make_junction(node);  // a bare path or cycle has none of its own
  }
  MinimumFill(Adjacency(static_cast<int>(junctions.size()), links)).run(junctions, result);
  return result;
}

}  // namespace specsync::detail
