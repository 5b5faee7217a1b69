#pragma once

#include <algorithm>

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
  explicit OnlineResidual(const OnlineEdge<d>& edge)
      : OwnResidualModel<d>(*edge.residual, edge.arguments.data()) {}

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

  int argument_at(int node) const {
    return static_cast<int>(std::find(this->nodes, this->nodes + this->arguments(), node) -
                            this->nodes);
  }

  /// The squared change of its errors under a step of one node.
  double response(int node, const Twist<d>& step) const {
    double sum = 0;
    for (int row = 0, k = argument_at(node); row < this->rows(); ++row) {
      sum += square(this->gradient(row, k).dot(step));
    }
    return sum;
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

}  // namespace specsync::detail
