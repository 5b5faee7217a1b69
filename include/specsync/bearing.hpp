#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <cmath>

#include "specsync/detail/factors/measurement_checks.hpp"
#include "specsync/variable.hpp"

namespace specsync {

/// The direction from a pose's sensor to a landmark, as from a camera. It is a residual like a
/// caller's own, and the length of its error is the angle to the measured direction.
template <int d>
struct Bearing {
  using Variables = specsync::Variables<Pose<d>, Translation<d>>;
  static constexpr int size = d - 1;
  static constexpr const char* name = "specsync::Bearing";

  Translation<d> direction = Translation<d>::UnitX();  ///< in the body's axes, of any length
  double information = 1;                              ///< in 1 / rad^2
  Translation<d> sensor = Translation<d>::Zero();      ///< its place in the body's frame

  template <class T>
  Eigen::Matrix<T, size, 1> operator()(const Eigen::Transform<T, d, Eigen::Isometry>& pose,
                                       const Eigen::Matrix<T, d, 1>& landmark) const {
    using Errors = Eigen::Matrix<T, size, 1>;
    using std::atan2;
    using std::sqrt;
    const Eigen::Matrix<T, d, 1> offset = landmark - pose.translation() - pose.linear() * sensor;
    const auto on = [&](const Translation<d>& axis) -> T {
      return offset.dot(pose.linear() * axis);
    };
    const double weight = std::sqrt(information);
    const Translation<d> ray = direction.normalized();
    const Translation<d> side = ray.unitOrthogonal();  // in the plane, it is to the left
    const T along = on(ray);
    if constexpr (d == 2) {
      return Errors(weight * atan2(on(side), along));
    } else {
      const Errors across(on(side), on(ray.cross(side)));
      const T squared = across.squaredNorm();
      constexpr double linear = 1e-16;  // below it, an angle equals its tangent in doubles
      if (squared > linear * along * along) {
        return weight * atan2(sqrt(squared), along) / sqrt(squared) * across;
      }
      // Straight behind, any way round is as good.
      return weight * Errors(across[0] / along + (along < 0 ? detail::pi : 0), across[1] / along);
    }
  }

  void validate() const {
    detail::check_range("a coordinate of the direction", direction.data(), d);
    if (direction.squaredNorm() < detail::tiny) throw InputError("the direction is zero");
    detail::check_precision(information);
    detail::check_range("a coordinate of the sensor", sensor.data(), d);
  }

  template <class Archive>
  void saved_fields(Archive& archive) {
    archive(direction, information, sensor);
  }
};

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
