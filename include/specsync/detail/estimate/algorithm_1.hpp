#pragma once

#include <cmath>
#include <optional>
#include <utility>

#include "specsync/detail/estimate/eigenpairs.hpp"
#include "specsync/detail/estimate/rounding.hpp"

namespace specsync::detail {

/// A first guess at the rotations, and what finding it has shown.
template <int d>
struct Estimate {
  Placement<d> placement;     ///< its translations may be missing
  Spectrum<d> spectrum = {};  ///< without its vectors
  std::optional<double> lower_bound = std::nullopt;
  std::optional<double> smallest_singular_value = std::nullopt;
  Start start = Start::method;
  Placement<d> runner_up = {};  ///< another start that was tried, if any

  /// Whether a block of the eigenvectors behind it has all but vanished.
  bool has_localized() const {
    return start == Start::method && smallest_singular_value.value_or(1) < 0.05;
  }
};

/// Algorithm 1 of Doherty, Rosen and Leonard: the d smallest eigenvectors of Q are the rows of Y,
/// and each block of Y is rounded to the nearest rotation.
template <int d>
SPECSYNC_DETAIL_COLD Estimate<d> spectral_estimate(Problem<d>& q) {
  const int n = q.network().frames();
  Spectrum<d> spectrum = smallest_eigenpairs(q, d, q.settings().eigen);
  Vector y = std::move(spectrum.vectors);
  const double localization = std::sqrt(n) * smallest_block_singular_value<d>(y.data(), n);
  round_blocks<d>(y.data(), n, q.settings().threads);
  const double lower_bound = spectrum.relaxation_value(n);
  return {{std::move(y), {}}, std::move(spectrum), lower_bound, localization};
}

}  // namespace specsync::detail
