#pragma once

#include <algorithm>
#include <vector>

#include "specsync/detail/cost/linearization.hpp"
#include "specsync/detail/gauge/residual_motions.hpp"
#include "specsync/detail/linalg/front.hpp"
#include "specsync/detail/online/online_graph.hpp"
#include "specsync/detail/solve/row_covariance.hpp"

namespace specsync::detail {

/// One of the caller's residuals, linearized at an online solver's values.
template <int d>
class OnlineResidual : public OwnResidualModel<d> {
 public:
  OnlineResidual() = default;
  OnlineResidual(const OnlineGraph<d>& graph, const OnlineEdge<d>& edge, const Values<d>& values,
                 double kernel_weight = 1)
      : OwnResidualModel<d>(*edge.residual, edge.arguments.data()) {
    linearize_at(values, graph.handle_of(edge), kernel_weight);
  }

  /// Whether it measures against the world, and so gives its map a frame.
  bool is_grounded = false;

  SPECSYNC_DETAIL_APART void linearize_at(const Values<d>& values, Handle handle,
                                          double kernel_weight) {
    this->linearize(handle, [&](int k) { return values.frame(this->nodes[k]); });
    this->weight = kernel_weight;
    Buffer<RigidRow<d>> rows;
    is_grounded =
        !is_relative<d>(*this, values, Feigned::keep, rows);  // as the covariances need it
  }

  /// `place_of(node)` may be the ground. That takes up what keeps the positions' sums at zero.
  SPECSYNC_DETAIL_APART void add_to(Front<d>& front, Callback<int(int)> place_of) const {
    using Blocks = typename Front<d>::Steps::LinkBlocks;
    for (int a = 0; a < this->arguments(); ++a) {
      const int place = place_of(this->nodes[a]);
      if (place == ground) continue;
      PoseMatrix<d> sum{};
      for (int b = 0; b < this->arguments(); ++b) {
        const int other = place_of(this->nodes[b]);
        if (other == ground) continue;
        const PoseMatrix<d> block = this->hessian(b, a);
        sum += block;
        if (b < a) {
          front.add_link({other, place}, [&](const Blocks& blocks) { blocks.between.add(block); });
        }
      }
      front.add_link({ground, place}, [&](const Blocks& blocks) {
        blocks.to.add(this->hessian(a, a));
        blocks.between.add(-1 * sum);
      });
      front.add_load(place, -1 * this->slope(a));
    }
  }
};

/// The linear model of each edge and residual of an online graph, by slot.
template <int d>
class LinearModels {
 public:
  /// The graph must outlive it.
  explicit LinearModels(const OnlineGraph<d>& graph) : graph_(&graph) {}

  const OnlineGraph<d>& graph() const { return *graph_; }

  /// To another graph, in which all edges that have entered are in the same slots.
  void move_to(const OnlineGraph<d>& other) {
    graph_ = &other;
    for (std::size_t e = 0; e < residuals_.size(); ++e) {
      residuals_[e].nodes = other.edges[e].arguments.data();
    }
  }

  const EdgeModel<d>& edge(int e) const { return edges_[e]; }
  const OnlineResidual<d>& residual(int e) const { return residuals_[e]; }
  bool is_grounded(int e) const { return is_residual(e) && residuals_[e].is_grounded; }

  void make_room() {
    while (edges_.size() < graph().edge_slots()) edges_.push_back({});
  }

  /// For the first time.
  void enter(int e, const Values<d>& at, double weight) {
    if (!is_residual(e)) return linearize(e, at, weight);
    residuals_.resize(std::max<std::size_t>(residuals_.size(), e + 1));
    residuals_[e] = {graph(), graph().edges[e], at, weight};
  }

  void linearize(int e, const Values<d>& at, double weight) {
    if (is_residual(e)) return residuals_[e].linearize_at(at, graph().store.handle(e), weight);
    edges_[e] = graph().edges[e].model_at(at, weight);
  }

  /// Its block of the Gauss-Newton matrix for one of its ends.
  PoseMatrix<d> hessian_at(int e, int node) const {
    if (is_residual(e)) {
      const int k = residuals_[e].argument_at(node);
      return residuals_[e].hessian(k, k);
    }
    const PoseMatrix<d> jacobian = edges_[e].jacobian_at(node == graph().edges[e].to);
    return edges_[e].weight * jacobian.transposed() * jacobian;
  }

  /// An edge's part of the right-hand side at one of its ends.
  SPECSYNC_DETAIL_COLD Twist<d> pull_on(int e, int node) const {
    const bool is_to = node == graph().edges[e].to;
    const EdgeModel<d>& model = edges_[e];
    return (is_to ? -1 : 1) * model.weight *
           (model.jacobian_at(is_to).transposed() * model.residual);
  }

  /// About the squared change of its errors under a step of one end.
  double response(int e, int node, const Twist<d>& step) const {
    if (!is_residual(e)) return (edges_[e].jacobian * step).squared_norm();
    const OnlineResidual<d>& model = residuals_[e];
    double sum = 0;
    for (int row = 0, k = model.argument_at(node); row < model.rows(); ++row) {
      sum += square(model.gradient(row, k).dot(step));
    }
    return sum;
  }

  /// `place_of(node)` may be the ground. `amend(linear)` adds to the model of an edge.
  template <class PlaceOf, class Amend>
  void add_to(Front<d>& front, int e, const PlaceOf& place_of, const Amend& amend) const {
    if (is_residual(e)) return residuals_[e].add_to(front, place_of);
    const OnlineEdge<d>& edge = graph().edges[e];
    LinearizedEdge<d> linear = edges_[e].linearized();
    amend(linear);
    const Link ends{place_of(edge.from), place_of(edge.to)};
    front.add_link(ends, [&](const auto& blocks) { add_hessian(edge.shape, linear, blocks); });
    front.add_load(ends.from, adjoint_transport<d>(linear.gradient, linear.from_arm));
    front.add_load(ends.to, -1 * adjoint_transport<d>(linear.gradient, linear.to_arm));
  }

 private:
  bool is_residual(int e) const { return graph().edges[e].residual != nullptr; }

  const OnlineGraph<d>* graph_;
  Buffer<EdgeModel<d>> edges_;
  std::vector<OnlineResidual<d>> residuals_;  ///< as far as any slot has had one
};

}  // namespace specsync::detail
