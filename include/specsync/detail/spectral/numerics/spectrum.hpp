#pragma once

#include <algorithm>

#include "specsync/detail/base/buffer.hpp"
#include "specsync/result.hpp"

namespace specsync::detail {

/// The smallest eigenpairs of a data matrix, in ascending order.
template <int d>
struct Spectrum {
  Vector values;
  Vector errors;   ///< how far above the true eigenvalue each may lie
  Vector vectors;  ///< orthonormal rows, stored column by column; empty if they did not converge
  int products = 0;
  EigensolverUsed solver = EigensolverUsed::none;
  bool lost_to_roundoff = false;  ///< by roundoff, with no affordable way round

  bool converged() const { return !vectors.empty(); }

  /// n (lambda_1 + ... + lambda_d), the value of the spectral relaxation, less the errors.
  double relaxation_value(int frames) const {
    double sum = 0;
    for (int k = 0; k < d; ++k) sum += values[k] - errors[k];
    return std::max(0.0, frames * sum);
  }
};

}  // namespace specsync::detail
