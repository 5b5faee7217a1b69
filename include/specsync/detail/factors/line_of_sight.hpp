#pragma once

#include <Eigen/Geometry>
#include <array>
#include <cmath>

namespace specsync::detail {

/// From the end of a lever arm on a pose to a point, for any kind of number. Eigen's expressions
/// would say it shorter, but on dual numbers they take seconds to compile.
template <class T, int d>
class LineOfSight {
 public:
  using Pose = Eigen::Transform<T, d, Eigen::Isometry>;
  using Axis = Eigen::Matrix<double, d, 1>;

  LineOfSight(const Pose& pose, const Axis& lever, const Eigen::Matrix<T, d, 1>& point)
      : pose_(pose) {
    for (int k = 0; k < d; ++k) offset_[k] = point[k] - pose(k, d) - turned(pose, lever, k);
  }

  /// To the end of a lever arm on another pose.
  LineOfSight(const Pose& pose, const Axis& lever, const Pose& other, const Axis& other_lever)
      : pose_(pose) {
    for (int k = 0; k < d; ++k) {
      offset_[k] =
          other(k, d) - pose(k, d) + turned(other, other_lever, k) - turned(pose, lever, k);
    }
  }

  /// Unlike a norm, it has a derivative at zero, and so leads two points that coincide apart.
  T length() const {
    using std::sqrt;
    T squared(0);
    for (const T& entry : offset_) squared += entry * entry;
    return squared > 0 ? sqrt(squared) : offset_[0];
  }

  /// Its part along an axis of the body.
  T along(const Axis& axis) const {
    T sum(0);
    for (int k = 0; k < d; ++k) sum += offset_[k] * turned(pose_, axis, k);
    return sum;
  }

 private:
  static T turned(const Pose& pose, const Axis& axis, int row) {
    T sum(0);
    for (int k = 0; k < d; ++k) sum += pose(row, k) * axis[k];
    return sum;
  }

  const Pose& pose_;
  std::array<T, d> offset_;  ///< in the world's axes
};

}  // namespace specsync::detail
