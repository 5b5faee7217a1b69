#pragma once

#include <Eigen/SVD>

#include "specsync/projection.hpp"

namespace specsync {

template <int d>
struct Alignment {
  Eigen::Matrix<double, d, d> transform;  ///< the G that brings y nearest to x
  double distance = 0;                    ///< |x - G y|_F
};

namespace detail {

template <int d>
Rotation<d> correlation(const Stack<d>& x, const Stack<d>& y) {
  require(y.cols() == x.cols(), "the second stack's width", y.cols(), "the same as the first's");
  require_blocks<d>(x);
  require_blocks<d>(y);
  return x.lazyProduct(y.transpose());
}

/// Takes the difference itself: the closed form from singular values loses half the digits.
template <int d>
Alignment<d> aligned_by(const Rotation<d>& transform, const Stack<d>& x, const Stack<d>& y) {
  return {transform, (x - transform.lazyProduct(y)).norm()};
}

}  // namespace detail

/// The paper's d_S: the least |x - G y|_F over G in SO(d).
template <int d>
Alignment<d> rotation_orbit_distance(const Stack<d>& x, const Stack<d>& y) {
  return detail::aligned_by<d>(project_to_rotation<d>(detail::correlation<d>(x, y)), x, y);
}

/// The paper's d_O: the least |x - G y|_F over G in O(d).
template <int d>
Alignment<d> orthogonal_orbit_distance(const Stack<d>& x, const Stack<d>& y) {
  const Eigen::JacobiSVD<Rotation<d>> svd(detail::correlation<d>(x, y),
                                          Eigen::ComputeFullU | Eigen::ComputeFullV);
  return detail::aligned_by<d>(svd.matrixU() * svd.matrixV().transpose(), x, y);
}

}  // namespace specsync
