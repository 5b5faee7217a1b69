#pragma once

#include <cmath>
#include <optional>
#include <utility>

#include "specsync/detail/spectral/eigenpairs.hpp"
#include "specsync/detail/spectral/projection.hpp"

// The method of Doherty, Rosen and Leonard, in the order of their paper:
//
//     connection_laplacian.hpp   L and M                                    Appendix A
//     schur_complement.hpp       the data matrix Q                          Problem 3
//     eigenpairs.hpp             the spectral relaxation                    Problem 4
//     projection.hpp             from its blocks to rotations               Definition 1
//     this file                  those steps together                       Algorithm 1
//     orbit_distance.hpp         d_S and d_O                                Section III
//     bounds.hpp                 how far the estimate and the optimum lie   Section V
//
// certificate.hpp goes beyond the paper. The folder `numerics` has what makes all this fast and
// exact, and none of its mathematics.

namespace specsync::detail {

/// A first guess at the rotations, and what finding it has shown.
template <int d>
struct Estimate {
  Values<d> values;           ///< the translations may be missing
  Spectrum<d> spectrum = {};  ///< without its vectors
  std::optional<double> lower_bound = std::nullopt;
  std::optional<double> smallest_singular_value = std::nullopt;
  Start start = Start::method;
  Values<d> runner_up = {};  ///< another start that was tried, if any
  bool safeguarded = false;  ///< in any of the parts that it was put together from

  /// Whether a block of the eigenvectors behind it has all but vanished.
  bool has_localized() const {
    constexpr double vanished = 0.05;  // a block this small is mostly noise; a sound one is near 1
    return start == Start::method && smallest_singular_value.value_or(1) < vanished;
  }
};

/// Algorithm 1 of Doherty, Rosen and Leonard: the d smallest eigenvectors of Q are the rows of Y,
/// and each block of Y is projected to the nearest rotation.
template <int d>
SPECSYNC_DETAIL_COLD Estimate<d> spectral_estimate(Problem<d>& q) {
  const int n = q.graph().frames();
  Spectrum<d> spectrum = smallest_eigenpairs(q, d, q.settings().eigen);
  Vector y = std::move(spectrum.vectors);
  const double localization = std::sqrt(n) * smallest_block_singular_value<d>(y.data(), n);
  project_blocks<d>(y.data(), n, q.settings().threads);
  const double lower_bound = spectrum.relaxation_value(n);
  return {{std::move(y), {}}, std::move(spectrum), lower_bound, localization};
}

}  // namespace specsync::detail
