#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/base/small.hpp"

// The rotation groups SO(2) and SO(3). In the plane, a rotation vector is just the angle.

namespace specsync::detail {

template <int d>
inline constexpr int rotation_freedom = d*(d - 1) / 2;

template <int d>
using RotationVector = Small<rotation_freedom<d>>;

/// The velocity w x v of the point v under the angular velocity w.
inline Small<2> cross(const Small<1>& w, const Small<2>& v) {
  return {{-w[0] * v[1], w[0] * v[0]}};
}

/// The planar cross product, which is a scalar.
inline Small<1> cross(const Small<2>& p, const Small<2>& f) {
  return {{p[0] * f[1] - p[1] * f[0]}};
}

inline Small<3> cross(const Small<3>& a, const Small<3>& b) {
  return {{a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]}};
}

/// hat(w) v = w x v.
inline Small<2, 2> hat(const Small<1>& w) { return {{0, w[0], -w[0], 0}}; }
inline Small<3, 3> hat(const Small<3>& w) {
  return {{0, w[2], -w[1], -w[2], 0, w[0], w[1], -w[0], 0}};
}

/// lever(v) w = w x v.
inline Small<2, 1> lever(const Small<2>& v) { return {{-v[1], v[0]}}; }
inline Small<3, 3> lever(const Small<3>& v) { return hat(-1 * v); }

/// The w with hat(w) = m - m^T.
inline Small<1> skew_part(const Small<2, 2>& m) { return {{m(1, 0) - m(0, 1)}}; }
inline Small<3> skew_part(const Small<3, 3>& m) {
  return {{m(2, 1) - m(1, 2), m(0, 2) - m(2, 0), m(1, 0) - m(0, 1)}};
}

inline Small<2, 2> planar_rotation(double cosine, double sine) {
  return {{cosine, sine, -sine, cosine}};
}

/// Of any length but zero. In the plane, w and v are the cosine and sine of half the angle.
inline Small<2, 2> from_quaternion(double w, const Small<1>& v) {
  const double scale = 2 / (w * w + v[0] * v[0]);
  return planar_rotation(scale * w * w - 1, scale * w * v[0]);
}
inline Small<3, 3> from_quaternion(double w, const Small<3>& v) {
  const double scale = 2 / (w * w + v.squared_norm());
  return Small<3, 3>::identity(scale * w * w - 1) + scale * (times_transposed(v, v) + hat(w * v));
}

/// Cayley's map, which agrees with the exponential to second order and needs no sine.
template <int size>
auto cayley(const Small<size>& w) {
  return from_quaternion(2, w);
}

template <int size>
SPECSYNC_DETAIL_COLD auto exponential(const Small<size>& w) {
  const double half = w.norm() / 2 + tiny;
  return from_quaternion(std::cos(half), std::sin(half) / (2 * half) * w);
}

inline Small<1> logarithm(const Small<2, 2>& r) { return {{std::atan2(r(1, 0), r(0, 0))}}; }

SPECSYNC_DETAIL_APART inline Small<3> logarithm(const Small<3, 3>& r) {
  const Small<3> sines = 0.5 * skew_part(r);
  const double cosine = (r.trace() - 1) / 2;
  constexpr double series_limit = 1e-3;  // most errors are below it, and the next term is 2e-17
  if (const double s = sines.squared_norm(); s < series_limit && cosine > 0) {
    return (1 + s * (1.0 / 6 + s * (3.0 / 40 + s * (5.0 / 112 + s * (35.0 / 1152))))) * sines;
  }
  const double sine = sines.norm();
  const double angle = std::atan2(sine, cosine);
  constexpr double near_half_turn = -0.9;  // a cosine beyond which the sines lose the axis
  if (cosine > near_half_turn) return angle / sine * sines;
  // Near half a turn the axis a comes from r + r^T = 2 cos I + 2 (1 - cos) a a^T.
  int k = 0;
  for (int other = 1; other < 3; ++other) k = r(other, other) > r(k, k) ? other : k;
  Small<3> axis{{r(0, k) + r(k, 0), r(1, k) + r(k, 1), r(2, k) + r(k, 2)}};
  axis[k] -= 2 * cosine;
  return std::copysign(angle / axis.norm(), axis.dot(sines)) * axis;
}

/// logarithm(exp(v) exp(w)) = w + inverse_left_jacobian(w) v, to first order in v.
inline Small<3, 3> inverse_left_jacobian(const Small<3>& w) {
  const double squared = w.squared_norm();
  const double half = std::sqrt(squared) / 2;
  constexpr double series_limit = 1e-3;  // below it the closed form cancels, and two terms suffice
  const double bend =
      squared < series_limit ? 1.0 / 12 + squared / 720 : (1 - half / std::tan(half)) / squared;
  return Small<3, 3>::identity(1 - bend * squared) + bend * times_transposed(w, w) - hat(0.5 * w);
}

/// One Newton-Schulz step, which squares a small defect in the columns' orthonormality.
template <int rows, int d>
Small<rows, d> reorthogonalized(const Small<rows, d>& m) {
  return m * (Small<d, d>::identity(1.5) - 0.5 * (m.transposed() * m));
}

}  // namespace specsync::detail
