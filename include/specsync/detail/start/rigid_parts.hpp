#pragma once

#include <algorithm>
#include <optional>

#include "specsync/detail/factors/information.hpp"
#include "specsync/detail/graph/indexed_graph.hpp"
#include "specsync/detail/linalg/disjoint_sets.hpp"
#include "specsync/detail/start/rigid_fit.hpp"

namespace specsync::detail {

/// For a node as the ResidualTable has it.
template <int d>
SPECSYNC_DETAIL_APART FittedEnd<d> held_end(const IndexedGraph<d>& graph, const Values<d>& at,
                                            int node, NodeKind kind) {
  FittedEnd<d> end{node < 0 ? graph.residuals->constants[~node] : at.value(node), kind, false};
  if (node >= 0 && !is_variable(kind)) end.value.translation += graph.origin;
  return end;
}

/// One edge of a graph with residuals, of whose nodes some move.
template <int d>
SPECSYNC_DETAIL_COLD void add_term(RigidFit<d>& fit, const IndexedGraph<d>& graph,
                                   const Edge<d>& edge, const Values<d>& at,
                                   Callback<bool(int)> moves, Kernel kernel = {}) {
  const ResidualTable<d>& table = *graph.residuals;
  const auto end_at = [&](int node, NodeKind kind) {
    FittedEnd<d> end = held_end(graph, at, node, kind);
    end.moves = node >= 0 && moves(node);
    return end;
  };
  if (edge.is_proxy()) {
    const Residual<d>& residual = *table[edge].residual;
    const int* nodes = table.nodes_of(edge).first;
    fit.add(
        residual, [&](int k) { return end_at(nodes[k], residual[k].kind); }, kernel);
  } else {
    const std::array<int, 2> nodes{edge.from, edge.to};
    fit.add(
        edge, whitening_of(graph.information(edge)),
        [&](int k) { return end_at(nodes[k], graph.kind(nodes[k])); }, kernel);
  }
}

struct EveryEdge {
  bool operator()(int /*e*/) const { return true; }
};

/// The parts of a graph with residuals that the quadratic cost gives a shape: trajectories with the
/// landmarks that they sight, and each other landmark alone. A part is named by its lowest node.
template <int d>
class RigidParts {
 public:
  /// Whether a search counts an edge.
  using Filter = Callback<bool(int)>;

  SPECSYNC_DETAIL_COLD explicit RigidParts(const IndexedGraph<d>& graph)
      : graph_(graph),
        parts_(parts_of(graph)),
        members_(listed_by(parts_)),
        borders_(graph.nodes(), list_borders()) {}

  SPECSYNC_DETAIL_COLD ~RigidParts() = default;

  /// Those that rangelike residuals reach, and lone landmarks. The trajectories come first.
  Buffer<int> movable;

  /// The world for a fixed vertex, and `absent` for a variable.
  int of(int node) const {
    return node < 0 ? graph_.world() : node < graph_.first_variable() ? parts_[node] : absent;
  }
  bool is_landmark(int part) const { return graph_.is_landmark(part); }
  Adjacency::Neighbours members(int part) const { return members_[part]; }

  /// The edges that join it to anything else.
  SPECSYNC_DETAIL_COLD Buffer<int> border(int part) const {
    Buffer<int> edges;
    for (const int link : borders_[part]) {
      if (edges.empty() || edges.back() != edge_of_link_[link]) {
        edges.push_back(edge_of_link_[link]);
      }
    }
    return edges;
  }

  SPECSYNC_DETAIL_COLD void for_each_end(int e, Callback<void(int)> visit) const {
    const Edge<d>& edge = graph_.edges[e];
    if (!edge.is_proxy()) {
      for (const int node : {edge.from, edge.to}) visit(node);
      return;
    }
    for (const int node : graph_.residuals->nodes_of(edge)) visit(node);
  }

  /// The landmarks that only that trajectory sees.
  Adjacency::Neighbours followers(int part) const { return followers_[part]; }

  /// Whether the part is a landmark that only that trajectory sees, and so moves with it.
  bool follows(int part, int trajectory) const {
    return part != absent && sole_observers_[part] == trajectory;
  }

  /// Searches under the edges' kernels, by source, or else under that one. The world must be at the
  /// identity.
  SPECSYNC_DETAIL_COLD std::optional<Places<d>> search(int part, const Values<d>& at, Filter counts,
                                                       const Kernel* kernels, Kernel kernel) const {
    RigidFit<d> fit;
    for (const int e : border(part)) {
      bool is_own = false;
      for_each_end(e, [&](int node) { is_own = is_own || follows(of(node), part); });
      if (is_own || !counts(e)) continue;
      const Edge<d>& edge = graph_.edges[e];
      add_term(
          fit, graph_, edge, at, [&](int node) { return of(node) == part; },
          kernels != nullptr ? kernels[edge.source] : kernel);
    }
    return fit.search();
  }

  /// By a motion in the world's true coordinates.
  SPECSYNC_DETAIL_COLD void move(int part, Frame<d> motion, Values<d>& values) const {
    motion.translation = motion * graph_.origin - graph_.origin;
    for (const int node : members(part)) values.move(node, motion);
    for (const int node : followers(part)) values.move(node, motion);
  }

 private:
  SPECSYNC_DETAIL_COLD static Buffer<int> parts_of(const IndexedGraph<d>& graph) {
    DisjointSets sets(graph.nodes());
    for (const Edge<d>& edge : graph.edges) {
      if (graph.touches_world(edge) || edge.to >= graph.first_variable()) continue;
      const bool has_place = edge.weights.tau > 0 && edge.origin != Origin::loose_proxy;
      if (graph.is_landmark(edge.to) ? has_place : !is_rangelike(graph, edge)) {
        sets.join(edge.from, edge.to);
      }
    }
    Buffer<int> parts(graph.nodes());
    for (int node = 0; node < graph.nodes(); ++node) parts[node] = sets.find(node);
    return parts;
  }

  /// A link from a part to itself for each edge on its border. It fills in the rest on the way.
  SPECSYNC_DETAIL_COLD Buffer<Link> list_borders() {
    Buffer<Link> links;
    auto is_movable = Buffer<bool>::zeros(graph_.nodes());
    sole_observers_ = Buffer<int>::filled(graph_.nodes(), absent);
    for (int e = 0; e < graph_.edges.size(); ++e) {
      const Edge<d>& edge = graph_.edges[e];
      const bool is_range = is_rangelike(graph_, edge);
      Link span{graph_.nodes(), absent};
      int count = 0;
      for_each_end(e, [&](int node) {
        if (of(node) == absent) return;
        span = {std::min(span.from, of(node)), std::max(span.to, of(node))};
        ++count;
      });
      if (count > 1 && span.from == span.to) continue;
      for_each_end(e, [&](int node) {
        const int part = of(node);
        if (part == absent || graph_.is_world(part)) return;
        links.push_back({part, graph_.world()});
        edge_of_link_.push_back(e);
        is_movable[part] |= is_range || (is_landmark(part) && edge.is_proxy());
        if (!is_landmark(part)) return;
        const bool is_same = sole_observers_[part] == absent || sole_observers_[part] == span.from;
        sole_observers_[part] = is_same && span.from < graph_.poses() ? span.from : part;
      });
    }
    for (int node = 0; node < graph_.nodes(); ++node) {
      if (is_movable[node]) movable.push_back(node);
      if (sole_observers_[node] == node) sole_observers_[node] = absent;
    }
    followers_ = listed_by(sole_observers_);
    return links;
  }

  const IndexedGraph<d>& graph_;
  Buffer<int> parts_;  ///< by node
  Incidence members_;
  Buffer<int> edge_of_link_;
  Buffer<int> sole_observers_;  ///< by landmark; else `absent`
  Incidence followers_{0, {}};
  Incidence borders_;
};

}  // namespace specsync::detail
