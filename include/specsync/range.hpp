#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <cmath>

#include "specsync/detail/factors/line_of_sight.hpp"
#include "specsync/detail/factors/measurement_checks.hpp"
#include "specsync/variable.hpp"

// Ranges, as from UWB radios or acoustic beacons. They are residuals like a caller's own.

namespace specsync {

/// The distance from a pose's antenna to a landmark.
template <int d>
struct Range {
  using Variables = specsync::Variables<Pose<d>, Translation<d>>;
  static constexpr int size = 1;
  static constexpr const char* name = "specsync::Range";

  double range = 0;                                 ///< in metres
  double information = 1;                           ///< in 1 / m^2
  Translation<d> antenna = Translation<d>::Zero();  ///< in the body's frame

  template <class T>
  T operator()(const Eigen::Transform<T, d, Eigen::Isometry>& pose,
               const Eigen::Matrix<T, d, 1>& landmark) const {
    const detail::LineOfSight<T, d> sight(pose, antenna, landmark);
    return std::sqrt(information) * (sight.length() - range);
  }

  void validate() const {
    detail::check_range("the range", &range, 1, 0);
    detail::check_precision(information);
    detail::check_range("a coordinate of the antenna", antenna.data(), d);
  }

  template <class Archive>
  void saved_fields(Archive& archive) {
    archive(range, information, antenna);
  }
};

/// The distance between the antennas of two poses.
template <int d>
struct PoseRange {
  using Variables = specsync::Variables<Pose<d>, Pose<d>>;
  static constexpr int size = 1;
  static constexpr const char* name = "specsync::PoseRange";
  static constexpr bool may_be_odometry = false;

  Range<d> from;                                       ///< with the first pose's antenna
  Translation<d> to_antenna = Translation<d>::Zero();  ///< in the second's frame

  template <class T>
  T operator()(const Eigen::Transform<T, d, Eigen::Isometry>& first,
               const Eigen::Transform<T, d, Eigen::Isometry>& second) const {
    const detail::LineOfSight<T, d> sight(first, from.antenna, second, to_antenna);
    return std::sqrt(from.information) * (sight.length() - from.range);
  }

  void validate() const {
    from.validate();
    detail::check_range("a coordinate of the antenna", to_antenna.data(), d);
  }

  template <class Archive>
  void saved_fields(Archive& archive) {
    archive(from, to_antenna);
  }
};

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
