#pragma once

#include "specsync/detail/geometry/so_d.hpp"
#include "specsync/types.hpp"

// Rigid motions, which are the values of all nodes, and their small steps.

namespace specsync::detail {

template <int d>
using PoseMatrix = Small<pose_freedom<d>, pose_freedom<d>>;

/// A rigid motion.
template <int d>
struct Frame {
  Small<d, d> rotation = Small<d, d>::identity();
  Small<d> translation{};

  static Frame of(const Pose<d>& pose) {
    Frame frame;
    split_pose<d>(pose, frame.rotation.values, frame.translation.values);
    return frame;
  }

  Pose<d> pose() const { return pose_from<d>(rotation.values, translation.values); }

  Small<d> operator*(const Small<d>& point) const { return rotation * point + translation; }
  Frame operator*(const Frame& other) const {
    return {rotation * other.rotation, *this * other.translation};
  }
  bool operator==(const Frame& other) const {
    return (rotation - other.rotation).squared_norm() == 0 &&
           (translation - other.translation).squared_norm() == 0;
  }
  Frame inverse() const {
    return {rotation.transposed(), -1 * (rotation.transposed() * translation)};
  }
};

/// A matrix over (translation, rotation) in other axes: G matrix G^T, where G rotates both parts.
template <int d>
SPECSYNC_DETAIL_COLD PoseMatrix<d> in_rotated_axes(const Small<d, d>& rotation,
                                                   const PoseMatrix<d>& matrix) {
  auto both = PoseMatrix<d>::identity();
  both.set_part(0, 0, rotation);
  if constexpr (d == 3) both.set_part(d, d, rotation);
  return times_transposed(both * matrix, both);
}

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

/// The one retraction. A step is a twist (u, w) in the world's axes: to first order it moves t by
/// u, and R to exp(w) R. This is Cayley's map on rigid motions, under which a rigid step bends
/// nothing.
template <int d>
SPECSYNC_DETAIL_INLINE Frame<d> retract(const Frame<d>& at, const Twist<d>& step) {
  const Small<d, d> turn = cayley(angular_part<d>(step));
  const Small<d> shift = linear_part<d>(step);
  return {turn * at.rotation, at.translation + 0.5 * (shift + turn * shift)};
}

/// A vector of twists has this many numbers for each node.
template <int d>
inline constexpr int twist_stride = padded<pose_freedom<d>>;

template <int d, class Number>
Number* twist_at(Number* twists, int node) {
  return twists + Index{node} * twist_stride<d>;
}

}  // namespace specsync::detail
