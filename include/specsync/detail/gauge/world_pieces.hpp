#pragma once

#include <algorithm>

#include "specsync/detail/cost/linearization.hpp"
#include "specsync/detail/graph/components.hpp"

// Without its edges to the world, a graph falls into pieces. Only those edges, and the caller's
// residuals, resist a rigid motion of a piece.

namespace specsync::detail {

/// The pieces of a graph that have a pose. A graph without a world has none.
template <int d>
class WorldPieces {
 public:
  SPECSYNC_DETAIL_COLD explicit WorldPieces(const IndexedGraph<d>& graph) : graph_(&graph) {
    if (!graph.has_world()) return;
    DisjointSets sets = connected_sets(graph, JoinedBy::relative);
    join_by_residuals(graph, sets);
    piece_of_ = Buffer<int>(graph.nodes());
    for (int node = 0; node < graph.nodes(); ++node) {
      const int root = sets.find(node);
      piece_of_[node] = root >= graph.poses() ? absent : (root == node ? count() : piece_of_[root]);
      if (root == node && root < graph.poses()) pieces_.push_back({node, absent, absent});
    }
    next_link_ = Buffer<int>(graph.edges.size());
    if (graph.residuals) next_residual_ = next_link_;
    for (auto e = static_cast<int>(graph.edges.size()) - 1; e >= 0; --e) {
      const Edge<d>& edge = graph.edges[e];
      const int piece = std::max(piece_of_[edge.from], piece_of_[edge.to]);
      if (graph.touches_world(edge) && piece != absent) {
        next_link_[e] = std::exchange(pieces_[piece].first_link, e);
      }
      if (edge.is_proxy() && graph.residuals && piece != absent &&
          !graph.residuals->is_free_similarity(edge)) {
        next_residual_[e] = std::exchange(pieces_[piece].first_residual, e);
      }
    }
  }
  SPECSYNC_DETAIL_COLD ~WorldPieces() = default;

  int count() const { return static_cast<int>(pieces_.size()); }
  int of(int node) const { return piece_of_.empty() ? absent : piece_of_[node]; }  ///< or `absent`
  int lowest_pose(int piece) const { return pieces_[piece].lowest_pose; }

  /// Its edges to the world, as a graph that has no nodes and serves to weigh them.
  SPECSYNC_DETAIL_COLD IndexedGraph<d> links(int piece) const {
    IndexedGraph<d> links;
    links.input = graph_->input;
    links.terms = graph_->terms;
    for (int e = pieces_[piece].first_link; e != absent; e = next_link_[e]) {
      links.edges.push_back(graph_->edges[e]);
    }
    return links;
  }

  /// The proxies of all residuals on it.
  SPECSYNC_DETAIL_COLD Buffer<Edge<d>> residuals(int piece) const {
    Buffer<Edge<d>> proxies;
    for (int e = pieces_[piece].first_residual; e != absent; e = next_residual_[e]) {
      proxies.push_back(graph_->edges[e]);
    }
    return proxies;
  }

  /// Each piece by its own motion.
  SPECSYNC_DETAIL_COLD void move(Values<d>& values, const Buffer<Frame<d>>& motions) const {
    for (int node = 0; node < piece_of_.size(); ++node) {
      if (piece_of_[node] != absent) values.move(node, motions[piece_of_[node]]);
    }
  }

 private:
  struct Piece {
    int lowest_pose;
    int first_link;
    int first_residual;
  };

  const IndexedGraph<d>* graph_;
  Buffer<int> piece_of_;
  Buffer<Piece> pieces_;
  Buffer<int> next_link_;  ///< by edge: the next of the same piece
  Buffer<int> next_residual_;
};

/// The information that a piece's edges to the world have on its twist about `centre`.
template <int d>
struct RigidInformation {
  /// The centre is that of the points that the edges measure.
  SPECSYNC_DETAIL_COLD RigidInformation(const Buffer<Edge<d>>& links, const Values<d>& at) {
    double count = 0;
    for (const Edge<d>& edge : links) {
      if (edge.weights.tau == 0 && edge.weighting == Weighting::scalar) continue;
      centre += 1 / ++count * (at.to_point(edge) - centre);
    }
  }

  /// Of an edge's relative twist at that point.
  SPECSYNC_DETAIL_APART void add(const PoseMatrix<d>& of_edge, const Small<d>& point) {
    const Small<d> arm = point - centre;
    hessian += times_transport<d>(times_transport<d>(of_edge, arm).transposed(), arm);
    direct += of_edge.template part<angles, angles>(d, d);
  }

  /// Of one measured number, by its gradient at that point.
  void add_row(const Twist<d>& gradient, const Small<d>& point) {
    const Twist<d> at_centre = adjoint_transport<d>(gradient, point - centre);
    hessian += times_transposed(at_centre, at_centre);
    const RotationVector<d> of_turn = angular_part<d>(gradient);
    if (linear_part<d>(gradient).squared_norm() == 0) direct += times_transposed(of_turn, of_turn);
  }

  static constexpr int angles = rotation_freedom<d>;
  Small<d> centre{};
  PoseMatrix<d> hessian{};

  Small<angles, angles> direct{};  ///< the part of the Hessian that measures turns, and not points
};

}  // namespace specsync::detail
