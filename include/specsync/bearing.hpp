#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <cmath>

#include "specsync/detail/factors/line_of_sight.hpp"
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
    const detail::LineOfSight<T, d> sight(pose, sensor, landmark);
    const double weight = std::sqrt(information);
    const Translation<d> ray = direction.normalized();
    const Translation<d> side = ray.unitOrthogonal();  // in the plane, it is to the left
    const T ahead = sight.along(ray);
    const T left = sight.along(side);
    if constexpr (d == 2) {
      return Errors(weight * atan2(left, ahead));
    } else {
      const T up = sight.along(ray.cross(side));
      const T squared = left * left + up * up;
      constexpr double linear = 1e-16;  // below it, an angle equals its tangent in doubles
      if (squared > linear * ahead * ahead) {
        const T factor = weight * atan2(sqrt(squared), ahead) / sqrt(squared);
        return Errors(factor * left, factor * up);
      }
      // Straight behind, any way round is as good.
      return Errors(weight * (left / ahead + (ahead < 0 ? detail::pi : 0)), weight * up / ahead);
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
