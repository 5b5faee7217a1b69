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
std::optional<double> isotropic_precision(Eigen::Matrix<double, k, k> block) {
  if (block.diagonal().minCoeff() <= 0) return 0.0;
  const double scale = block.diagonal().maxCoeff();
  block /= scale;  // so that the minors cannot overflow
  double minors = 1;
  if constexpr (k == 2) minors = block.trace();
  if constexpr (k == 3) {
    const auto minor_of = [&](int a, int b) {
      return block(a, a) * block(b, b) - block(a, b) * block(b, a);
    };
    if (!(minor_of(0, 1) > 0)) return std::nullopt;
    minors = minor_of(0, 1) + minor_of(0, 2) + minor_of(1, 2);
  }
  const double determinant = block.determinant();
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
