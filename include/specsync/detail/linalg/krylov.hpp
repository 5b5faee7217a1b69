#pragma once

#include "specsync/detail/base/callback.hpp"
#include "specsync/detail/base/vectors.hpp"

namespace specsync::detail {

/// out = in A for a symmetric A, on a fixed number of row vectors stored column by column.
using Operator = Callback<void(const double* in, double* out)>;

/// The error of a product with a unit vector, as a share of the norm: a few operations' worth.
inline constexpr double product_roundoff = 8 * epsilon;

/// Below this share of the first Ritz value, the first's roundoff spoils a pair.
inline constexpr double resolvable = 1e-6;

/// From this length on, memory costs more than restarts do, and a basis is kept short.
inline constexpr Index long_vector = 200'000;

/// Approximate eigenpairs of an operator, the most wanted first.
struct RitzPairs {
  Vector values;
  Vector residuals;
  Vector vectors;   ///< count() rows, stored column by column; empty unless they have converged
  double next = 0;  ///< the Ritz value that follows them, where one is known

  int count() const { return static_cast<int>(values.size()); }
  bool converged() const { return !vectors.empty(); }
};

}  // namespace specsync::detail
