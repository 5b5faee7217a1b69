#pragma once

#include <Eigen/SVD>
#include <algorithm>
#include <cmath>

#include "specsync/detail/geometry/so_d.hpp"

// The projection of a square block onto SO(d), in the Frobenius norm.

namespace specsync::detail {

/// U diag(1, ..., det(U V^T)) V^T. A block that is not finite is returned as it is.
template <int d>
SPECSYNC_DETAIL_COLD Small<d, d> nearest_rotation_by_svd(const Small<d, d>& block) {
  if (!all_finite(block.values, d * d)) return block;
  constexpr int factors = Eigen::ComputeFullU | Eigen::ComputeFullV;
#if EIGEN_VERSION_AT_LEAST(3, 4, 90)
  const Eigen::JacobiSVD<Eigen::Matrix<double, d, d>, factors> svd(to_eigen(block));
#else
  const Eigen::JacobiSVD<Eigen::Matrix<double, d, d> > svd(to_eigen(block), factors);
#endif
  const Small<d, d> u = from_eigen(svd.matrixU());
  const Small<d, d> v = from_eigen(svd.matrixV());
  auto signs = Small<d, d>::identity();
  signs(d - 1, d - 1) = std::copysign(1.0, determinant(u) * determinant(v));
  return times_transposed(u * signs, v);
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
    const bool in_range = sizes[m] > tiny && sizes[m] < 1 / tiny;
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

inline Small<2, 2> nearest_planar_rotation(const Small<2, 2>& m) {
  double cosine = m(0, 0) + m(1, 1);
  double sine = m(1, 0) - m(0, 1);
  const double size = std::max(std::abs(cosine), std::abs(sine));
  if (!(size > 0)) return Small<2, 2>::identity();  // all rotations are equally near
  if (size * size < tiny || size * size > 1 / tiny) {
    cosine /= size;
    sine /= size;
  }
  const double length = std::sqrt(cosine * cosine + sine * sine);
  return planar_rotation(cosine / length, sine / length);
}

/// Replaces each of `count` blocks by the nearest rotation.
template <int d>
SPECSYNC_DETAIL_APART void project_to_rotations(double* blocks, Index count) {
  if constexpr (d == 2) {
    for (double* block = blocks; block != blocks + 4 * count; block += 4) {
      nearest_planar_rotation(Small<2, 2>::at(block)).store(block);
    }
  } else {
    vectorized([=] {
      constexpr double settled = 1e-16;  // a squared change after which the error is roundoff
      constexpr int max_steps = 12;      // only a block with two nearly equal answers needs more
      for (Index first = 0; first < count; first += 4) {
        const auto block = [&](int m) { return blocks + 9 * std::min(first + m, count - 1); };
        Small<4, 9> matrices;
        for (int m = 0; m < 4; ++m) matrices.set_part(m, 0, Small<1, 9>::at(block(m)));
        Small<4> changes{};
        for (int step = 0; step < max_steps; ++step) {
          changes = step_towards_rotations(matrices);
          if (changes[0] + changes[1] + changes[2] + changes[3] < settled) break;
        }
        for (int m = 0; m < 4 && first + m < count; ++m) {
          if (changes[m] < settled) {
            matrices.part<1, 9>(m).store(block(m));
          } else {
            nearest_rotation_by_svd(Small<d, d>::at(block(m))).store(block(m));
          }
        }
      }
    });
  }
}

template <int d>
Small<d, d> nearest_rotation(Small<d, d> block) {
  project_to_rotations<d>(block.values, 1);
  return block;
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
    others =
        (mean + 2 * radius * std::cos(third)) * (mean + 2 * radius * std::cos(third - 2 * pi / 3));
  }
  return others > 0 ? std::abs(determinant(block)) / std::sqrt(others) : 0;
}

}  // namespace specsync::detail
