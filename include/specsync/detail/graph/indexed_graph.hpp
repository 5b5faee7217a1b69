#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>
#include <utility>
#include <vector>

#include "specsync/detail/graph/id_index.hpp"
#include "specsync/detail/graph/residual_table.hpp"

namespace specsync::detail {

/// Copies of measurements, at addresses that never change. A copy of this shares them.
template <int d>
class MeasurementCopies {
 public:
  /// Starts a new block with room for that many.
  SPECSYNC_DETAIL_COLD void reserve(std::size_t count) {
    std::shared_ptr<Block> block(new Block{{}, last_});
    block->copies.reserve(count);
    last_ = std::move(block);
  }

  SPECSYNC_DETAIL_COLD Observation<d>& add(const Observation<d>& measurement) {
    const std::size_t used = last_ ? last_->copies.size() : 0;
    if (!last_ || used == last_->copies.capacity()) reserve(2 * used + 1);
    last_->copies.push_back(measurement);
    return last_->copies.back();
  }

 private:
  struct Block {
    std::vector<Observation<d>> copies;  ///< never beyond its capacity
    std::shared_ptr<Block> earlier;
  };

  std::shared_ptr<Block> last_;
};

/// A graph as the solvers see it: numbered nodes, and edges between the numbers. The data matrix Q
/// has columns for the frames alone, so the nodes are in this order:
///
///     [ the poses, by id | the world, if any | the landmarks | the variables | the scales ]
///     [ the frames, which have a rotation    ]
template <int d>
class IndexedGraph {
 public:
  /// Holds the measurements of the edges that have no copy of their own. While there are such
  /// edges, it must neither change nor end.
  const FactorStore<d>* input = nullptr;
  Terms terms = Terms::all;
  Small<d> origin{};  ///< subtracted from all positions in the world; set it before adding edges
  Buffer<Edge<d>> edges;
  Buffer<Edge<d>> constants;  ///< from the world to itself: they only add to the cost
  MeasurementCopies<d> copies;
  /// By Edge::source, if any edge has one. The graph does not own them.
  const Kernel* kernels = nullptr;
  /// What the proxies stand for. A graph with residuals has a world, since any may measure against
  /// it.
  std::shared_ptr<const ResidualTable<d>> residuals;

  // Compiled once, instead of at each use.
  IndexedGraph() = default;
  SPECSYNC_DETAIL_COLD IndexedGraph(const IndexedGraph&) = default;
  SPECSYNC_DETAIL_COLD IndexedGraph(IndexedGraph&&) noexcept = default;
  SPECSYNC_DETAIL_COLD ~IndexedGraph() = default;

  /// Returns the node's index. They must come in order. The world has no id, and there is one at
  /// most.
  SPECSYNC_DETAIL_APART int add_node(NodeKind kind, Id id = 0) {
    const int node = nodes();
    assert(node == 0 || (kind == kinds_[node - 1] ? id > ids_[node - 1] : kind > kinds_[node - 1]));
    ids_.push_back(id);
    kinds_.push_back(kind);
    if (kind == NodeKind::pose) ++poses_;
    if (kind == NodeKind::world) world_ = node;
    if (kind == NodeKind::landmark) ++landmarks_;
    if (kind <= NodeKind::world) frames_ = node + 1;
    return node;
  }

  void reserve_nodes(Index count) {
    assert(nodes() == 0);
    ids_ = Buffer<Id>::with_room(count, arena());
    kinds_ = Buffer<NodeKind>::with_room(count, arena());
  }

  /// Appends an edge with a copy of its measurement, whose positions in the world are true ones.
  SPECSYNC_DETAIL_COLD void add_edge(Edge<d> edge, const Observation<d>& measurement) {
    Observation<d>& copy = copies.add(measurement);
    if (edge.shape != Shape::direction) {
      if (is_world(edge.from)) origin.subtract_from(copy.translation.data());
      if (is_world(edge.to)) origin.subtract_from(copy.lever.data());
    }
    edge.point_to(copy);
    (edge.from == edge.to ? constants : edges).push_back(edge);
  }

  int nodes() const { return static_cast<int>(ids_.size()); }
  int poses() const { return poses_; }
  int landmarks() const { return landmarks_; }
  int first_variable() const { return frames_ + landmarks_; }
  int first_scale() const { return nodes() - (residuals ? residuals->scales : 0); }
  int frames() const { return frames_; }
  int points() const { return nodes() - frames_; }  ///< the nodes that Q has no rotation for
  int world() const { return world_; }              ///< or `absent`
  bool has_world() const { return world_ != absent; }

  const Buffer<Id>& ids() const { return ids_; }  ///< by node
  NodeKind kind(int node) const { return kinds_[node]; }
  bool is_world(int node) const { return node == world_; }
  bool is_landmark(int node) const { return kinds_[node] == NodeKind::landmark; }
  bool touches_world(const Edge<d>& edge) const { return is_world(edge.from) || is_world(edge.to); }
  Arena* arena() const { return edges.arena(); }

  Kernel kernel(const Edge<d>& edge) const {
    return kernels != nullptr ? kernels[edge.source] : Kernel{};
  }

  /// The node of a pose that the graph has.
  int node_of_pose(Id id) const {
    return static_cast<int>(std::lower_bound(ids_.begin(), ids_.begin() + poses_, id) -
                            ids_.begin());
  }

  SPECSYNC_DETAIL_APART PoseMatrix<d> given_information(const Edge<d>& edge) const {
    return from_eigen(edge.is_observation() ? edge.observation().information
                                            : input->information(*edge.measurement));
  }

  /// In rotation averaging, without the translations' part.
  SPECSYNC_DETAIL_APART PoseMatrix<d> information(const Edge<d>& edge) const {
    auto matrix = given_information(edge);
    if (terms != Terms::rotation || edge.shape == Shape::direction) return matrix;
    PoseMatrix<d> rest{};
    rest.set_part(d, d, matrix.template part<rotation_freedom<d>, rotation_freedom<d>>(d, d));
    return rest;
  }

 private:
  Buffer<Id> ids_;
  Buffer<NodeKind> kinds_;
  int poses_ = 0;
  int frames_ = 0;
  int landmarks_ = 0;
  int world_ = absent;
};

template <int d>
SPECSYNC_DETAIL_APART Buffer<Link> links_of(const IndexedGraph<d>& graph) {
  auto links = Buffer<Link>::with_room(graph.edges.size(), graph.arena());
  for (const Edge<d>& edge : graph.edges) links.push_back({edge.from, edge.to});
  return links;
}

/// Whether it stands for a rangelike residual that no observation is like.
template <int d>
SPECSYNC_DETAIL_COLD bool is_rangelike(const IndexedGraph<d>& graph, const Edge<d>& edge) {
  return edge.origin == Origin::loose_proxy && graph.residuals &&
         (*graph.residuals)[edge].residual->is_rangelike();
}

template <int d>
SPECSYNC_DETAIL_COLD bool has_rangelike(const IndexedGraph<d>& graph) {
  for (Index e = 0; graph.residuals && e < graph.edges.size(); ++e) {
    if (is_rangelike(graph, graph.edges[e])) return true;
  }
  return false;
}

/// Between the two places of a rangelike residual.
template <int d>
SPECSYNC_DETAIL_COLD double length_of_sight(const IndexedGraph<d>& graph, const Edge<d>& edge,
                                            const Values<d>& at) {
  Small<d> span{};
  for (const int node : graph.residuals->nodes_of(edge)) {
    if (node < graph.first_variable()) span = graph.residuals->place_of(node, at) - span;
  }
  return span.norm();
}

/// The links that the residuals have beside their proxies'.
template <int d>
SPECSYNC_DETAIL_COLD void add_residual_links(const IndexedGraph<d>& graph, Buffer<Link>& links) {
  for (Index e = 0; graph.residuals && e < graph.edges.size(); ++e) {
    if (graph.edges[e].is_proxy()) link_all(graph.residuals->nodes_of(graph.edges[e]), links);
  }
}

}  // namespace specsync::detail
