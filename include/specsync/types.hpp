#pragma once

#include <Eigen/Core>
#include <Eigen/Geometry>
#include <cstdint>
#include <map>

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

/// The degrees of freedom of a pose.
template <int d>
inline constexpr int pose_freedom = d == 2 ? 3 : 6;

/// The inverse covariance of a relative pose: translation first, then rotation in radians.
template <int d>
using Information = Eigen::Matrix<double, pose_freedom<d>, pose_freedom<d>>;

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

template <int d>
Pose<d> make_pose(const Rotation<d>& rotation, const Translation<d>& translation) {
  Pose<d> pose = Pose<d>::Identity();
  pose.linear() = rotation;
  pose.translation() = translation;
  return pose;
}

namespace detail {

/// The i-th group of d columns of a stack.
template <int d, class Matrix>
auto block_at(Matrix& stack, Eigen::Index i) {
  return stack.template middleCols<d>(i * d);
}

}  // namespace detail
}  // namespace specsync
