#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/base/callback.hpp"
#include "specsync/detail/model/values.hpp"

// A step moves each node by a twist (u, w) in the world's axes: t by u, and R to exp(w) R. A cost
// depends only on where each edge's `to` end lies relative to its `from` end. So an edge sees a
// step only as the relative twist s of its ends, taken at one point x:
//
//     s = (u_j + w_j x (x - t_j) - u_i - w_i x (x - t_i),  w_j - w_i)
//
// To second order its cost changes by 2 gradient^T s + s^T hessian s.

namespace specsync::detail {

/// A linear and an angular part: a small motion, or the gradient by one.
template <int d>
using Twist = Small<pose_freedom<d>>;

template <int d>
inline Twist<d> twist_of(const Small<d>& linear, const RotationVector<d>& angular) {
  Twist<d> twist;
  twist.set_part(0, 0, linear);
  twist.set_part(d, 0, angular);
  return twist;
}

template <int d>
inline Small<d> linear_part(const Twist<d>& twist) {
  return twist.template part<d>(0);
}

template <int d>
inline RotationVector<d> angular_part(const Twist<d>& twist) {
  return twist.template part<rotation_freedom<d>>(d);
}

/// Takes the gradient by the twist at the end of a lever arm to that by the twist at its base.
template <int d>
inline Twist<d> adjoint_transport(const Twist<d>& gradient, const Small<d>& arm) {
  return twist_of<d>(linear_part<d>(gradient),
                     angular_part<d>(gradient) + cross(arm, linear_part<d>(gradient)));
}

/// matrix X, where X takes a twist at the base of a lever arm to the one at its end.
template <int d>
inline PoseMatrix<d> times_transport(PoseMatrix<d> matrix, const Small<d>& arm) {
  constexpr int size = pose_freedom<d>;
  const auto levers = lever(arm);
  multiply<size, d, rotation_freedom<d>, Store::add>(matrix.values + size * d, matrix.values,
                                                     levers.values);
  return matrix;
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

/// A prior on a step of one node that nothing else constrains. It is no part of any cost.
template <int d>
struct GaugePrior {
  int node;
  PoseMatrix<d> hessian;
};

/// A vector of twists has this many numbers for each node.
template <int d>
inline constexpr int twist_stride = padded<pose_freedom<d>>;

template <int d, class Number>
Number* twist_at(Number* twists, int node) {
  return twists + Index{node} * twist_stride<d>;
}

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

/// The gradient of the whole cost by each node's twist.
template <int d>
SPECSYNC_DETAIL_FLAT void gather_gradient(const Buffer<Edge<d>>& edges,
                                          const Buffer<LinearizedEdge<d>>& linearized,
                                          Vector& gradient) {
  gradient.set_zero();
  for (Index e = 0; e < edges.size(); ++e) {
    const LinearizedEdge<d>& linear = linearized[e];
    adjoint_transport<d>(linear.gradient, linear.to_arm)
        .add_to(twist_at<d>(gradient.data(), edges[e].to));
    adjoint_transport<d>(linear.gradient, linear.from_arm)
        .subtract_from(twist_at<d>(gradient.data(), edges[e].from));
  }
}

/// Adds one edge's part of the Gauss-Newton matrix to the blocks of its link.
template <int d, class LinkBlocks>
SPECSYNC_DETAIL_INLINE void add_hessian(Shape shape, const LinearizedEdge<d>& linear,
                                        const LinkBlocks& blocks) {
  PoseMatrix<d> coupling = times_transport<d>(linear.hessian, linear.from_arm).transposed();
  blocks.from.add(times_transport<d>(coupling, linear.from_arm));
  PoseMatrix<d> to = linear.hessian;
  if (shape == Shape::mounted) {
    coupling = times_transport<d>(coupling, linear.to_arm);
    to = times_transport<d>(times_transport<d>(to, linear.to_arm).transposed(), linear.to_arm);
  }
  blocks.to.add(to);
  blocks.between.add(-1 * coupling);
}

/// Adds the edges' Gauss-Newton matrix. `couples` says which edges get their off-diagonal block,
/// and is null for all.
template <int d, class Matrix>
SPECSYNC_DETAIL_APART void assemble(const Buffer<Edge<d>>& edges,
                                    const LinearizedEdge<d>* linearized, const bool* couples,
                                    Matrix& matrix) {
  const auto add = [&](Index e, const typename Matrix::LinkBlocks& blocks) {
    add_hessian(edges[e].shape, linearized[e], blocks);
  };
  vectorized_if<d == 3>([&] { matrix.assemble(edges, couples, add); });
}

/// Visits the terms weight v v^T of a semidefinite matrix, by Cholesky steps on the pivot that has
/// lost least. What remains once all have lost their digits is roundoff, and is dropped.
template <int size>
SPECSYNC_DETAIL_COLD void for_each_square(const Small<size, size>& matrix,
                                          Callback<void(double, const Small<size>&)> visit) {
  Small<size, size> rest = matrix;
  for (int step = 0; step < size; ++step) {
    int pivot = 0;
    double kept = 0;
    for (int k = 0; k < size; ++k) {
      if (!(matrix(k, k) > 0) || rest(k, k) <= kept * matrix(k, k)) continue;
      pivot = k;
      kept = rest(k, k) / matrix(k, k);
    }
    constexpr double roundoff = 1e-14;  // of a pivot, after five steps
    if (kept < roundoff) return;
    const Small<size> column = rest.template part<size>(0, pivot);
    visit(1 / column[pivot], column);
    rest -= times_transposed(1 / column[pivot] * column, column);
  }
}

}  // namespace specsync::detail
