#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/base/dense.hpp"

// The rotation groups SO(2) and SO(3). A turn is an angle, or a rotation vector.

namespace specsync::detail {

template <int d>
inline constexpr int turn_size = d*(d - 1) / 2;

template <int d>
using Turn = Small<turn_size<d>>;

/// The velocity w x v of the point v under the turn w.
inline Small<2> cross(const Small<1>& w, const Small<2>& v) {
  return {{-w[0] * v[1], w[0] * v[0]}};
}

/// The moment of the force f at the point p.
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

inline Small<1> logarithm(const Small<2, 2>& r) { return {{std::atan2(r(1, 0), r(0, 0))}}; }

SPECSYNC_DETAIL_APART inline Small<3> logarithm(const Small<3, 3>& r) {
  const Small<3> sines = 0.5 * skew_part(r);
  const double sine = sines.norm();
  const double cosine = (r.trace() - 1) / 2;
  const double angle = std::atan2(sine, cosine);
  if (cosine > -0.9) return (sine > 1e-8 ? angle / sine : 1) * sines;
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
  const double bend =
      squared < 1e-3 ? 1.0 / 12 + squared / 720 : (1 - half / std::tan(half)) / squared;
  return Small<3, 3>::identity(1 - bend * squared) + bend * times_transposed(w, w) - hat(0.5 * w);
}

/// One Newton-Schulz step, which squares a small defect in the columns' orthonormality.
template <int rows, int d>
Small<rows, d> reorthogonalized(const Small<rows, d>& m) {
  return m * (Small<d, d>::identity(1.5) - 0.5 * (m.transposed() * m));
}

/// Horn's method: the best quaternion is the top eigenvector of a 4 x 4 matrix.
SPECSYNC_DETAIL_COLD inline Small<3, 3> nearest_rotation_by_quaternion(const Small<3, 3>& m) {
  Dense form(4, 4);
  const Small<3> skew = skew_part(m);
  form(0, 0) = m.trace();
  for (int a = 0; a < 3; ++a) {
    form(a + 1, 0) = skew[a];
    for (int b = 0; b <= a; ++b) form(a + 1, b + 1) = m(a, b) + m(b, a) - (a == b ? form(0, 0) : 0);
  }
  const Dense q = SymmetricEigen(form).vectors;
  return from_quaternion(q(0, 0), Small<3>{{q(0, 1), q(0, 2), q(0, 3)}});
}

/// With signed singular values s, adding the cofactors maps s_i to s_i + c s_j s_k and keeps the
/// singular vectors. Repeated, it drives all three to 1, quadratically at the end, and unlike
/// Newton's polar iteration it reaches a proper rotation from a singular or reflected block too.
/// Each row is a matrix, so that four share the registers. Returns their squared changes.
inline Small<4> step_towards_rotations(Small<4, 9>& matrices) {
  const auto at = [&](Index row, Index col) {
    return matrices.values + 4 * (row % 3 + col % 3 * 3);
  };
  auto cofactors = Small<4, 9>::zero();
  auto sizes = Small<4>::zero();
  SPECSYNC_DETAIL_UNROLL
  for (Index col = 0; col < 3; ++col) {
    for (Index row = 0; row < 3; ++row) {
      double* cofactor = cofactors.values + 4 * (row + 3 * col);
      multiply_lanes<4, 1>(cofactor, at(row + 2, col + 1), at(row + 1, col + 2));
      scale<4, 1, Store::assign>(cofactor, cofactor, -1);
      multiply_lanes<4, 1>(cofactor, at(row + 1, col + 1), at(row + 2, col + 2));
      multiply_lanes<4, 1>(sizes.values, at(row, col), at(row, col));
    }
  }
  Small<4> own_share;
  Small<4> partner_share;
  Small<4> changes;
  for (int m = 0; m < 4; ++m) {
    const bool in_range = sizes[m] > 1e-200 && sizes[m] < 1e200;
    partner_share[m] = in_range ? 1.5 / sizes[m] : 0;
    own_share[m] = std::sqrt(partner_share[m] / 2);
    changes[m] = in_range ? 0 : 1;
  }
  auto own = Small<4, 9>::zero();
  auto partner = Small<4, 9>::zero();
  multiply_lanes<4, 9>(own.values, matrices.values, own_share.values);
  multiply_lanes<4, 9>(partner.values, cofactors.values, partner_share.values);
  matrices = own + partner;
  partner -= own;
  for (Index k = 0; k < 9; ++k) {
    multiply_lanes<4, 1>(changes.values, partner.values + 4 * k, partner.values + 4 * k);
  }
  return changes;
}

/// Replaces each of `count` blocks of 3 x 3 by the nearest rotation.
SPECSYNC_DETAIL_APART inline void round_to_rotations(double* blocks, Index count) {
  vectorized([=] {
    for (Index first = 0; first < count; first += 4) {
      const auto block = [&](int m) { return blocks + 9 * std::min(first + m, count - 1); };
      Small<4, 9> matrices;
      for (int m = 0; m < 4; ++m) matrices.set_part(m, 0, Small<1, 9>::at(block(m)));
      Small<4> changes = step_towards_rotations(matrices);
      for (int step = 1; step < 12 && !(changes[0] + changes[1] + changes[2] + changes[3] < 1e-16);
           ++step) {
        changes = step_towards_rotations(matrices);
      }
      for (int m = 0; m < 4 && first + m < count; ++m) {
        if (changes[m] < 1e-16) {
          matrices.part<1, 9>(m).store(block(m));
        } else {  // it is all but ambiguous
          nearest_rotation_by_quaternion(Small<3, 3>::at(block(m))).store(block(m));
        }
      }
    }
  });
}

inline Small<3, 3> nearest_rotation(Small<3, 3> matrix) {
  round_to_rotations(matrix.values, 1);
  return matrix;
}

inline Small<2, 2> nearest_rotation(const Small<2, 2>& m) {
  const double cosine = m(0, 0) + m(1, 1);
  const double sine = m(1, 0) - m(0, 1);
  const double squared = cosine * cosine + sine * sine;
  const double length =
      squared > 1e-200 && squared < 1e200 ? std::sqrt(squared) : std::hypot(cosine, sine);
  if (!(length > 0)) return Small<2, 2>::identity();  // all rotations are equally near
  return planar_rotation(cosine / length, sine / length);
}

/// The determinant keeps the digits that squaring takes from a tiny value.
template <int d>
SPECSYNC_DETAIL_APART double smallest_singular_value(const Small<d, d>& block) {
  const Small<d, d> gram = block.transposed() * block;
  const double mean = gram.trace() / d;
  const Small<d, d> centred = gram - Small<d, d>::identity(mean);
  const double radius = std::sqrt(centred.squared_norm() / (d * (d - 1)));
  double others = mean + radius;
  if constexpr (d == 3) {  // Cardano's formula for the two larger eigenvalues
    const double cube = radius * radius * radius;
    const double third =
        cube > 0 ? std::acos(std::clamp(determinant(centred) / (2 * cube), -1.0, 1.0)) / 3 : 0;
    others = (mean + 2 * radius * std::cos(third)) *
             (mean + 2 * radius * std::cos(third - 2.0943951023931957));
  }
  return others > 0 ? std::abs(determinant(block)) / std::sqrt(others) : 0;
}

}  // namespace specsync::detail
