#pragma once

#include "specsync/detail/geometry/frame.hpp"
#include "specsync/detail/geometry/nearest_rotation.hpp"
#include "specsync/measurement.hpp"

namespace specsync::detail {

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
