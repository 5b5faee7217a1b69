#pragma once

#include "specsync/detail/base/nearest_rotation.hpp"
#include "specsync/measurement.hpp"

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

/// Restates an observation from a sensor as one from the body that it is mounted on.
template <int d>
SPECSYNC_DETAIL_COLD void mount_from(Observation<d>& observation, const Frame<d>& body_T_sensor) {
  (body_T_sensor.rotation * from_eigen(observation.rotation)).store(observation.rotation.data());
  (body_T_sensor * from_eigen(observation.translation)).store(observation.translation.data());
}

/// The same for the end that is observed.
template <int d>
SPECSYNC_DETAIL_COLD void mount_to(Observation<d>& observation, const Frame<d>& body_T_sensor) {
  const Small<d, d>& rotation = body_T_sensor.rotation;
  times_transposed(from_eigen(observation.rotation), rotation).store(observation.rotation.data());
  const Small<d> arm = from_eigen(observation.lever);
  const bool direction = observation.kind == ObservationKind::direction_prior;
  (direction ? rotation * arm : body_T_sensor * arm).store(observation.lever.data());
  in_rotated_axes<d>(rotation, from_eigen(observation.information))
      .store(observation.information.data());
}

/// Sets a direction prior's geometry. False unless both directions have a length.
template <int d>
SPECSYNC_DETAIL_COLD bool set_directions(Observation<d>& observation, const Small<d>& in_world,
                                         const Small<d>& seen) {
  const double lengths = in_world.norm() * seen.norm();
  constexpr double shortest = 1e-100;  // so that no square underflows
  if (!is_finite(lengths) || lengths < shortest) return false;
  const Small<d> g = 1 / in_world.norm() * in_world;
  const Small<d> u = 1 / seen.norm() * seen;
  u.store(observation.lever.data());
  // Any rotation that takes u to g serves; a little of the identity picks the smallest.
  constexpr double tie_break = 1e-3;
  Small<d, d> rough = nearest_rotation(times_transposed(g, u) + Small<d, d>::identity(tie_break));
  const Small<d> reached = rough * u;
  rough = from_quaternion(1 + reached.dot(g), cross(reached, g)) * rough;
  rough.store(observation.rotation.data());
  return true;
}

}  // namespace specsync::detail
