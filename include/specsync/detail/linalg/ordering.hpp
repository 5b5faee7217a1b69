#pragma once

#include <Eigen/OrderingMethods>
#include <Eigen/SparseCore>
#include <algorithm>
#include <utility>

#include "specsync/detail/graph/adjacency.hpp"

namespace specsync::detail {

/// Eigen's approximate minimum degree order: the node to eliminate at each step.
SPECSYNC_DETAIL_APART inline Buffer<int> minimum_degree_order(const Adjacency& graph) {
  const int n = graph.size();
  const Index entries = Index{n} + graph.entries();
  // The public AMDOrdering would first symmetrize the pattern, which takes as long as ordering it.
  Eigen::SparseMatrix<signed char> pattern(n, n);
  pattern.reserve(entries + entries / 5 + 2 * Index{n});  // the elbow room it will ask for
  pattern.resizeNonZeros(entries);
  std::fill_n(pattern.valuePtr(), entries, 1);
  int* next = pattern.innerIndexPtr();
  for (int node = 0; node < n; ++node) {
    *next++ = node;
    next = std::copy(graph[node].begin(), graph[node].end(), next);
    pattern.outerIndexPtr()[node + 1] = static_cast<int>(next - pattern.innerIndexPtr());
  }
  Eigen::PermutationMatrix<Eigen::Dynamic, Eigen::Dynamic, int> permutation;
  Eigen::internal::minimum_degree_ordering(pattern, permutation);
  Buffer<int> order(n, graph.arena());
  std::copy_n(permutation.indices().data(), n, order.data());
  return order;
}

/// A fill-reducing elimination order. Most poses of a trajectory lie on chains between junctions.
/// Those go first, in sequence, which keeps memory access linear and leaves a small graph to order.
SPECSYNC_DETAIL_APART inline Buffer<int> elimination_order(const Adjacency& graph) {
  constexpr int on_chain = -1;
  constexpr int eliminated = -2;
  auto order = Buffer<int>::with_room(graph.size(), graph.arena());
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
        const int* ends = graph[node].begin();
        if (graph.degree(node) == 2) {
          previous = std::exchange(node, ends[ends[0] == previous ? 1 : 0]);
        }
      }
      if (role[node] == eliminated) {
        std::reverse(order.begin() + chain_start, order.end());  // from its loose end: no fill
      } else if (node != junction) {
        links.push_back({role[junction], role[node]});
      }
    }
  };

  for (int node = 0; node < graph.size(); ++node) {
    if (graph.degree(node) > 2) make_junction(node);
  }
  for (int followed = 0, node = 0; node < graph.size(); ++node) {
    while (followed < junctions.size()) follow_chains(junctions[followed++]);
    if (role[node] == on_chain) make_junction(node);  // a bare path or cycle has none of its own
  }
  if (junctions.empty()) return order;
  const Adjacency reduced(static_cast<int>(junctions.size()), links);
  for (const int junction : minimum_degree_order(reduced)) order.push_back(junctions[junction]);
  return order;
}

}  // namespace specsync::detail
