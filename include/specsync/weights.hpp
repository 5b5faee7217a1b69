#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <algorithm>
#include <cmath>
#include <optional>

#include "specsync/detail/base/small.hpp"
#include "specsync/types.hpp"

namespace specsync {

/// A measurement costs kappa |R_j - R_i R_ij|_F^2 + tau |t_j - t_i - R_i t_ij|^2.
struct Weights {
  double kappa = 1;
  double tau = 1;
};

namespace detail {

/// k / tr(block^-1). Zero where a diagonal entry is not positive, and nothing where the block is
/// indefinite all the same.
template <int k>
std::optional<double> isotropic_precision(const Small<k, k>& block) {
  double scale = 0;
  for (int a = 0; a < k; ++a) {
    if (block(a, a) <= 0) return 0.0;
    scale = std::max(scale, block(a, a));
  }
  const auto at = [&](int a, int b) { return block(a, b) / scale; };  // so that nothing overflows
  double determinant = 1;
  double minors = 1;
  if constexpr (k >= 2) {
    determinant = at(0, 0) * at(1, 1) - at(0, 1) * at(0, 1);
    minors = at(0, 0) + at(1, 1);
  }
  if constexpr (k == 3) {
    if (!(determinant > 0)) return std::nullopt;
    const double x = at(0, 2);
    const double y = at(1, 2);
    minors = determinant + minors * at(2, 2) - x * x - y * y;
    determinant =
        determinant * at(2, 2) - at(1, 1) * x * x - at(0, 0) * y * y + 2 * at(0, 1) * x * y;
  }
  if (!(determinant > 0 && minors > 0)) return std::nullopt;
  return scale * (k * determinant / minors);
}

template <int d>
std::optional<double> translation_weight(const Information<d>& information) {
  return isotropic_precision<d>(from_eigen(information).template part<d, d>(0, 0));
}

template <int d>
std::optional<double> rotation_weight(const Information<d>& information) {
  constexpr int k = pose_freedom<d> - d;
  const auto precision = isotropic_precision<k>(from_eigen(information).template part<k, k>(d, d));
  if (!precision) return std::nullopt;
  return *precision / (d - 1);
}

/// Whether the weights are the defaults, though the matrix gives others.
template <int d>
bool ignores_information(Weights weights, const Information<d>& information) {
  const Weights defaults;
  if (weights.kappa != defaults.kappa || weights.tau != defaults.tau) return false;
  constexpr double tolerance = 0.01;  // a smaller difference would not show in a map
  return std::abs(rotation_weight<d>(information).value_or(weights.kappa) - weights.kappa) >
             tolerance ||
         std::abs(translation_weight<d>(information).value_or(weights.tau) - weights.tau) >
             tolerance;
}

/// The matrix whose scalar weights these are.
template <int d>
Information<d> isotropic_information(Weights weights) {
  auto matrix = Small<pose_freedom<d>, pose_freedom<d>>::identity((d - 1) * weights.kappa);
  for (int k = 0; k < d; ++k) matrix(k, k) = weights.tau;
  return to_eigen(matrix);
}

/// Symmetric up to what six printed digits lose.
inline bool is_symmetric(const double* matrix, int size) {
  double largest = 0;
  double skew = 0;
  for (int k = 0; k < size * size; ++k) {
    largest = std::max(largest, std::abs(matrix[k]));
    skew = std::max(skew, std::abs(matrix[k] - matrix[k % size * size + k / size]));
  }
  constexpr double six_digits = 1e-5;
  return skew <= six_digits * largest;
}

}  // namespace detail
}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
