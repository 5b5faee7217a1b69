#pragma once

#include <specsync/residual.hpp>

namespace examples {

/// A GPS fix of an antenna whose place on the body is not known.
struct AntennaFix {
  using Variables = specsync::Variables<specsync::Pose<3>, Eigen::Vector3d>;
  static constexpr int size = 3;
  static constexpr const char* name = "AntennaFix";

  Eigen::Vector3d position;
  double deviation;

  template <class T>
  Eigen::Vector3<T> operator()(const Eigen::Transform<T, 3, Eigen::Isometry>& pose,
                               const Eigen::Vector3<T>& lever) const {
    return (pose * lever - position) / deviation;
  }
};

/// Wheel odometry, whose lengths are off by one unknown factor.
struct ScaledOdometry {
  using Variables = specsync::Variables<specsync::Pose<3>, specsync::Pose<3>, double>;
  static constexpr int size = 6;
  static constexpr const char* name = "ScaledOdometry";

  Eigen::Isometry3d step;
  double metres;  ///< the standard deviations
  double radians;

  template <class T>
  Eigen::Vector<T, 6> operator()(const Eigen::Transform<T, 3, Eigen::Isometry>& from,
                                 const Eigen::Transform<T, 3, Eigen::Isometry>& to,
                                 const T& scale) const {
    const Eigen::Matrix3<T> back = from.linear().transpose();
    const Eigen::Vector3<T> shift = back * (to.translation() - from.translation());
    const Eigen::Matrix3<T> turn = step.linear().transpose() * (back * to.linear());
    Eigen::Vector<T, 6> error;
    error << (shift - scale * step.translation()) / metres,
        specsync::rotation_vector(turn) / radians;
    return error;
  }
};

}  // namespace examples
