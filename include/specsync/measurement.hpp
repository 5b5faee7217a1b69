#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include "specsync/types.hpp"
#include "specsync/weights.hpp"

namespace specsync {

/// The largest weight or coordinate, so that the squares of their products stay finite.
inline constexpr double max_magnitude = 1e50;

/// A noisy value of inverse(world_T_from) * world_T_to.
template <int d>
struct Measurement {
  Id from = 0;
  Id to = 0;
  Rotation<d> rotation = detail::to_eigen(detail::Small<d, d>::identity());
  Translation<d> translation = detail::to_eigen(detail::Small<d>{});
  Weights weights;
};

enum class ObservationKind {
  relative_pose,  ///< between mounted sensors, or with too little information for scalar weights
  sighting,       ///< of the landmark `to` from the pose `from`
  pose_prior,
  position_prior,
  rotation_prior,
  direction_prior,
  landmark_prior,
};

/// As messages have it. Null for a value that is no kind.
constexpr const char* plural_name(ObservationKind kind) {
  switch (kind) {
    case ObservationKind::relative_pose:
      return "loop closures";
    case ObservationKind::sighting:
      return "sightings";
    case ObservationKind::pose_prior:
      return "pose priors";
    case ObservationKind::position_prior:
      return "position priors";
    case ObservationKind::rotation_prior:
      return "rotation priors";
    case ObservationKind::direction_prior:
      return "direction priors";
    case ObservationKind::landmark_prior:
      return "landmark priors";
  }
  return nullptr;
}

namespace detail {

inline constexpr int observation_kinds = [] {
  int count = 0;
  while (plural_name(static_cast<ObservationKind>(count)) != nullptr) ++count;
  return count;
}();

}  // namespace detail

/// Whether `from` is the world, and its id unused.
constexpr bool is_prior(ObservationKind kind) {
  return kind != ObservationKind::relative_pose && kind != ObservationKind::sighting;
}

/// Whether `to` is a landmark.
constexpr bool is_of_landmark(ObservationKind kind) {
  return kind == ObservationKind::sighting || kind == ObservationKind::landmark_prior;
}

/// Any measurement but a plain relative pose, with its sensors' mounts folded in. It says that
///
///     R_to = R_from rotation        t_to + R_to lever = t_from + R_from translation
///
/// A direction prior says only that R_to lever = rotation lever, for a unit vector `lever`.
template <int d>
struct Observation : Measurement<d> {
  ObservationKind kind = ObservationKind::relative_pose;
  Translation<d> lever = detail::to_eigen(detail::Small<d>{});
  /// Of the errors in the frame R_from rotation. A direction's is in the translation block.
  Information<d> information = detail::isotropic_information<d>({0, 0});
};

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
