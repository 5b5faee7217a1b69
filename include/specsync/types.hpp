#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <Eigen/Core>
#include <Eigen/Geometry>
#include <cstdint>
#include <map>

#include "specsync/detail/base/platform.hpp"

// Lengths are in metres, or in any other one unit throughout, and angles in radians. `a_T_b` is the
// pose of frame b in frame a, and so takes points from b's coordinates to a's.

namespace specsync {

/// A pose's name: any 64-bit value, such as a GTSAM key.
using Id = std::uint64_t;

template <int d>
using Rotation = Eigen::Matrix<double, d, d>;

template <int d>
using Translation = Eigen::Matrix<double, d, 1>;

/// Eigen::Isometry2d or Eigen::Isometry3d.
template <int d>
using Pose = Eigen::Transform<double, d, Eigen::Isometry>;

template <int d>
using PoseMap = std::map<Id, Pose<d>>;

/// Landmarks have ids of their own, apart from the poses'.
template <int d>
using LandmarkMap = std::map<Id, Translation<d>>;

/// The degrees of freedom of a pose.
template <int d>
inline constexpr int pose_freedom = d == 2 ? 3 : 6;

/// The inverse covariance of a measured pose Z, for the true one Z exp(error). So it is in the axes
/// of the pose that is measured. The order is x y heading, or x y z and then the rotation vector,
/// in metres and radians. GTSAM's Pose3 has the rotation first.
template <int d>
using Information = Eigen::Matrix<double, pose_freedom<d>, pose_freedom<d>>;

/// The inverse covariance of a point, in metres, or of a unit vector. The order is x y (z).
template <int d>
using PointInformation = Eigen::Matrix<double, d, d>;

/// The inverse covariance of an angle or a rotation vector, in radians.
template <int d>
using RotationInformation = Eigen::Matrix<double, pose_freedom<d> - d, pose_freedom<d> - d>;

/// Blocks side by side, by ascending id, as in the paper: R = [R_1 ... R_n] is d x dn and
/// t = [t_1 ... t_n] is d x n.
template <int rows>
using Stack = Eigen::Matrix<double, rows, Eigen::Dynamic>;

/// The terms of the cost that a data matrix Q stands for.
enum class Terms {
  all,          ///< pose-graph SLAM: Q = L + Q_tau
  rotation,     ///< rotation averaging: the connection Laplacian L
  translation,  ///< the translational Schur complement Q_tau
};

namespace detail {

// These work on the numbers themselves, since Eigen's blocks are slow to compile.

template <int d>
Pose<d> pose_from(const double* rotation, const double* translation) {
  Pose<d> pose;
  for (int col = 0; col <= d; ++col) {
    for (int row = 0; row < d; ++row) {
      pose(row, col) = col < d ? rotation[col * d + row] : translation[row];
    }
  }
  return pose;
}

template <int d>
void split_pose(const Pose<d>& pose, double* rotation, double* translation) {
  for (int col = 0; col <= d; ++col) {
    for (int row = 0; row < d; ++row) {
      (col < d ? rotation[col * d + row] : translation[row]) = pose(row, col);
    }
  }
}

}  // namespace detail

template <int d>
Pose<d> make_pose(const Rotation<d>& rotation, const Translation<d>& translation) {
  return detail::pose_from<d>(rotation.data(), translation.data());
}

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
