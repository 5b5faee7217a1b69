#pragma once

#include <cmath>
#include <optional>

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
std::optional<double> isotropic_precision(const Eigen::Matrix<double, k, k>& block) {
  if (block.diagonal().minCoeff() <= 0) return 0.0;
  const double scale = block.diagonal().maxCoeff();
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
  return isotropic_precision<d>(information.template topLeftCorner<d, d>());
}

template <int d>
std::optional<double> rotation_weight(const Information<d>& information) {
  constexpr int k = pose_freedom<d> - d;
  const auto precision = isotropic_precision<k>(information.template bottomRightCorner<k, k>());
  if (!precision) return std::nullopt;
  return *precision / (d - 1);
}

/// Symmetric up to what six printed digits lose.
template <class Matrix>
bool is_symmetric(const Matrix& matrix) {
  return (matrix - matrix.transpose()).cwiseAbs().maxCoeff() <= 1e-5 * matrix.cwiseAbs().maxCoeff();
}

}  // namespace detail
}  // namespace specsync
