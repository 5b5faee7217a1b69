#pragma once

#include "specsync/detail/factors/information.hpp"
#include "specsync/detail/factors/values.hpp"

// A step moves each node by a twist (u, w). A cost depends only on where each edge's `to` end lies
// relative to its `from` end. So an edge sees a step only as the relative twist s of its ends,
// taken at one point x:
//
//     s = (u_j + w_j x (x - t_j) - u_i - w_i x (x - t_i),  w_j - w_i)
//
// To second order its cost changes by 2 gradient^T s + s^T hessian s.

namespace specsync::detail {

/// An edge's error in the frame F = R_i Z of its measurement: the translation residual, and the
/// rotation vector of F^T R_j. For a direction it is R_j^T F u - u.
template <int d>
SPECSYNC_DETAIL_APART Twist<d> error_between(const Edge<d>& edge, const Small<d, d>& frame,
                                             const Small<d, d>& to, const Small<d>& residual) {
  const Small<d, d> inverse = frame.transposed();
  const Small<d, d> rotation = edge.has_rotation() ? inverse * to : Small<d, d>::identity();
  if (edge.shape == Shape::direction) {
    return twist_of<d>(rotation.transposed() * edge.axis() - edge.axis(), {});
  }
  return twist_of<d>(inverse * residual, logarithm(rotation));
}

template <int d>
SPECSYNC_DETAIL_APART Twist<d> error_of(const Edge<d>& edge, const Values<d>& at) {
  return error_between(
      edge, at.rotation(edge.from) * edge.rotation(),
      at.rotation(edge.has_rotation() ? edge.to : edge.from),
      edge.template translation_residual<d>(at.rotations.data(), at.translations.data()));
}

/// The derivative of that error by the relative twist.
template <int d>
PoseMatrix<d> jacobian_of(const Edge<d>& edge, const Values<d>& at, const Twist<d>& error) {
  const Small<d, d> frame = at.rotation(edge.from) * edge.rotation();
  PoseMatrix<d> jacobian{};
  if (edge.shape == Shape::direction) {
    jacobian.set_part(0, d, -1 * (at.rotation(edge.to).transposed() * lever(frame * edge.axis())));
    return jacobian;
  }
  jacobian.set_part(0, 0, frame.transposed());
  if constexpr (d == 2) {
    jacobian(d, d) = edge.has_rotation() ? 1 : 0;
  } else if (edge.has_rotation()) {
    jacobian.set_part(d, d, times_transposed(inverse_left_jacobian(angular_part<d>(error)), frame));
  }
  return jacobian;
}

template <int d>
struct LinearizedEdge {
  PoseMatrix<d> hessian;  ///< positive semidefinite
  Twist<d> gradient;
  Small<d> from_arm;  ///< x - t_i
  Small<d> to_arm;    ///< x - t_j

  /// Sets the arms, for x at the `to` end's point.
  void attach(const Edge<d>& edge, const Values<d>& at) {
    to_arm = edge.shape == Shape::mounted ? at.rotation(edge.to) * edge.to_arm() : Small<d>{};
    from_arm = edge.template span<d>(at.translations.data()) + to_arm;
  }
};

/// An edge's whitened error to first order: residual + jacobian (its relative twist). Both solvers
/// linearize by this.
template <int d>
struct EdgeModel {
  Twist<d> residual;
  PoseMatrix<d> jacobian;
  Small<d> from_arm;
  Small<d> to_arm;
  double weight;  ///< of its kernel and its switch

  SPECSYNC_DETAIL_APART static EdgeModel at(const Edge<d>& edge, const PoseMatrix<d>& whitening,
                                            const Values<d>& values, double weight = 1) {
    const Twist<d> error = error_of(edge, values);
    const PoseMatrix<d> jacobian = jacobian_of(edge, values, error);
    LinearizedEdge<d> arms;
    arms.attach(edge, values);
    EdgeModel model;
    vectorized_if<d == 3>([&] {
      model = {whitening * error, whitening * jacobian, arms.from_arm, arms.to_arm, weight};
    });
    return model;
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

template <int d>
struct RelativeTwist {
  Small<d> translation;
  RotationVector<d> from_angle;
  RotationVector<d> to_angle;

  Twist<d> twist() const { return twist_of<d>(translation, to_angle - from_angle); }
};

/// `linear` has the edge's two arms.
template <int d, class Linearized>
SPECSYNC_DETAIL_INLINE RelativeTwist<d> relative_twist(const Edge<d>& edge,
                                                       const Linearized& linear,
                                                       const double* twists) {
  const double* from = twist_at<d>(twists, edge.from);
  const double* to = twist_at<d>(twists, edge.to);
  RelativeTwist<d> relative{Small<d>::at(to) - Small<d>::at(from), RotationVector<d>::at(from + d),
                            RotationVector<d>::at(to + d)};
  relative.translation -= cross(relative.from_angle, linear.from_arm);
  if (edge.shape == Shape::mounted) relative.translation += cross(relative.to_angle, linear.to_arm);
  return relative;
}

}  // namespace specsync::detail
