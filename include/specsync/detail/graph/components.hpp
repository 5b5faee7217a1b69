#pragma once

#include <utility>
#include <vector>

#include "specsync/detail/graph/indexed_graph.hpp"
#include "specsync/detail/linalg/disjoint_sets.hpp"

namespace specsync::detail {

/// Which edges count as joining their nodes.
enum class JoinedBy {
  any,
  rotation,     ///< those that fix the whole relative rotation
  translation,  ///< those with a positive tau
  relative,     ///< those that do not touch the world
};

template <int d>
SPECSYNC_DETAIL_FLAT DisjointSets connected_sets(const IndexedGraph<d>& graph, JoinedBy by) {
  DisjointSets sets(graph.nodes(), graph.arena());
  for (const Edge<d>& edge : graph.edges) {
    if (sets.count() == 1) break;
    if (by == JoinedBy::rotation && !edge.constrains_rotation()) continue;
    if (by == JoinedBy::translation && edge.weights.tau == 0) continue;
    if (by == JoinedBy::relative && graph.touches_world(edge)) continue;
    sets.join(edge.from, edge.to);
  }
  return sets;
}

/// A residual may say anything of the nodes that it joins.
template <int d>
SPECSYNC_DETAIL_COLD void join_by_residuals(const IndexedGraph<d>& graph, DisjointSets& sets) {
  Buffer<Link> links;
  add_residual_links(graph, links);
  for (const Link& link : links) sets.join(link.from, link.to);
}

/// All residuals and variables belong to the world's component.
template <int d>
SPECSYNC_DETAIL_COLD void join_residuals_to_world(const IndexedGraph<d>& graph,
                                                  DisjointSets& sets) {
  join_by_residuals(graph, sets);
  for (const Edge<d>& edge : graph.edges) {
    if (edge.is_proxy()) sets.join(edge.to, graph.world());
  }
  for (int node = graph.first_variable(); node < graph.nodes(); ++node) {
    sets.join(node, graph.world());
  }
}

/// Whether edges with a positive kappa connect all frames.
template <int d>
bool rotations_are_connected(const IndexedGraph<d>& graph) {
  return connected_sets(graph, JoinedBy::rotation).count() == 1 + graph.points();
}

/// The connected components, the largest first.
template <int d>
SPECSYNC_DETAIL_COLD std::vector<IndexedGraph<d>> split_components(IndexedGraph<d> whole) {
  DisjointSets sets = connected_sets(whole, JoinedBy::any);
  if (whole.residuals) join_residuals_to_world(whole, sets);
  std::vector<IndexedGraph<d>> parts;
  if (sets.count() == 1) {
    parts.push_back(std::move(whole));
    return parts;
  }
  const int n = whole.nodes();
  auto negated_size = Buffer<int>::zeros(n);
  auto edge_count = Buffer<int>::zeros(n);
  for (int node = 0; node < n; ++node) --negated_size[sets.find(node)];
  for (const Edge<d>& edge : whole.edges) ++edge_count[sets.find(edge.from)];
  Buffer<int> part_of(n);
  for (const int root : ascending_order(negated_size)) {
    if (negated_size[root] == 0) break;
    part_of[root] = static_cast<int>(parts.size());
    parts.push_back(IndexedGraph<d>());
    IndexedGraph<d>& part = parts.back();
    part.input = whole.input;
    part.terms = whole.terms;
    part.copies = whole.copies;
    part.kernels = whole.kernels;
    part.edges = Buffer<Edge<d>>::with_room(edge_count[root], whole.arena());
    part.reserve_nodes(-negated_size[root]);
  }
  const auto part_at = [&](int node) -> IndexedGraph<d>& {
    return parts[part_of[sets.find(node)]];
  };
  Buffer<int> renumbered(n);
  for (int node = 0; node < n; ++node) {
    renumbered[node] = part_at(node).add_node(whole.kind(node), whole.ids()[node]);
  }
  for (Edge<d> edge : whole.edges) {
    IndexedGraph<d>& part = part_at(edge.from);
    edge.from = renumbered[edge.from];
    edge.to = renumbered[edge.to];
    part.edges.push_back(edge);
  }
  if (whole.has_world()) {
    IndexedGraph<d>& part = part_at(whole.world());
    part.origin = whole.origin;
    part.constants = whole.constants;
    for (Edge<d>& edge : part.constants) edge.from = edge.to = part.world();
  }
  if (whole.residuals) {
    auto table = std::make_shared<ResidualTable<d>>(*whole.residuals);
    for (int& node : table->nodes) node = node < 0 ? node : renumbered[node];
    part_at(whole.world()).residuals = std::move(table);
  }
  return parts;
}

}  // namespace specsync::detail
