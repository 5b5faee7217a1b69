#pragma once

#include "specsync/detail/online/online_edge.hpp"

namespace specsync::detail {

/// An edge's whitened error to first order: residual + jacobian (its relative twist).
template <int d>
struct EdgeModel {
  Twist<d> residual;
  PoseMatrix<d> jacobian;
  Small<d> from_arm;
  Small<d> to_arm;
  double weight;  ///< of its kernel

  static EdgeModel at(const OnlineEdge<d>& source, const Values<d>& values, double weight) {
    const Edge<d> edge = source.edge();
    const Twist<d> error = error_of(edge, values);
    LinearizedEdge<d> arms;
    arms.attach(edge, values);
    return {source.whitening * error, source.whitening * jacobian_of(edge, values, error),
            arms.from_arm, arms.to_arm, weight};
  }

  /// By the step of one end, up to the sign.
  PoseMatrix<d> jacobian_at(bool is_to) const {
    return times_transport<d>(jacobian, is_to ? to_arm : from_arm);
  }

  LinearizedEdge<d> linearized() const {
    const PoseMatrix<d> adjoint = weight * jacobian.transposed();
    return {adjoint * jacobian, adjoint * residual, from_arm, to_arm};
  }
};

}  // namespace specsync::detail
