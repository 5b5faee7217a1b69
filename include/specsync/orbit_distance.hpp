#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include "specsync/detail/spectral/orbit_distance.hpp"
#include "specsync/projection.hpp"

namespace specsync {

template <int d>
struct Alignment {
  Eigen::Matrix<double, d, d> transform;  ///< the G that brings y nearest to x
  double distance = 0;                    ///< |x - G y|_F
};

namespace detail {

template <int d>
Alignment<d> align(const Stack<d>& x, const Stack<d>& y, Group group) {
  require(y.cols() == x.cols(), "the second stack's width", y.cols(), "the same as the first's");
  require_blocks<d>(x);
  require_blocks<d>(y);
  const Procrustes<d> best = procrustes<d>(x.data(), y.data(), x.cols() / d, group);
  return {to_eigen(best.transform), best.distance};
}

}  // namespace detail

/// The paper's d_S: the least |x - G y|_F over G in SO(d).
template <int d>
Alignment<d> rotation_orbit_distance(const Stack<d>& x, const Stack<d>& y) {
  return detail::align<d>(x, y, detail::Group::rotations);
}

/// The paper's d_O: the least |x - G y|_F over G in O(d).
template <int d>
Alignment<d> orthogonal_orbit_distance(const Stack<d>& x, const Stack<d>& y) {
  return detail::align<d>(x, y, detail::Group::orthogonal);
}

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
