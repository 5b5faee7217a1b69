#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <limits>
#include <optional>
#include <vector>

#include "specsync/diagnostics.hpp"

namespace specsync {

/// An upper bound on an orbit distance d_S.
struct Bound {
  double value = std::numeric_limits<double>::infinity();
  double ceiling = 0;  ///< at or above this, the value says nothing

  bool informative() const { return detail::is_finite(value) && value < ceiling; }
};

/// The paper's bounds, which all grow with perturbation_norm / spectral_gap.
struct PerturbationBounds {
  double perturbation_norm = 0;  ///< |Q - Q_true|_2
  double spectral_gap = 0;       ///< lambda_{d+1}(Q_true), or a lower bound on it
  Bound eigenvectors_to_truth;   ///< on d_O, before rounding
  Bound initialization_to_truth;
  Bound optimum_to_truth;
  Bound initialization_to_optimum;
};

template <int d>
PerturbationBounds perturbation_bounds(std::size_t poses, double perturbation_norm,
                                       double spectral_gap) {
  if (!(perturbation_norm >= 0)) {
    detail::refuse_value("perturbation_norm", perturbation_norm, "at least 0");
  }
  if (!(spectral_gap >= 0)) detail::refuse_value("spectral_gap", spectral_gap, "at least 0");
  const double root = std::sqrt(d * static_cast<double>(poses));
  const double sqrt2 = std::sqrt(2.0);
  const double unit = spectral_gap > 0 ? root * perturbation_norm / spectral_gap : Bound{}.value;
  const auto times = [&](double factor) { return Bound{factor * unit, sqrt2 * root}; };
  return {perturbation_norm, spectral_gap, times(2 * sqrt2),
          times(4 * sqrt2),  times(8),     times(8 + 4 * sqrt2)};
}

/// Bounds from simulated noise, in ascending order.
struct BoundDistribution {
  std::vector<Bound> samples;

  /// The least sample that at least `share` of all samples do not exceed.
  Bound quantile(double share) const {
    detail::require(share >= 0 && share <= 1, "share", share, "from 0 to 1");
    detail::require(!samples.empty(), "bounds.noise_samples", 0, "positive for a quantile");
    const double rank = std::ceil(share * static_cast<double>(samples.size()));
    return samples[static_cast<std::size_t>(std::max(rank, 1.0)) - 1];
  }
};

/// What can be said given the true poses.
struct TruthBounds {
  double error = 0;                    ///< d_S from the returned rotations to the true ones
  PerturbationBounds full;             ///< for Method::spectral
  PerturbationBounds by_connectivity;  ///< weaker: the algebraic connectivity stands in for the gap
  PerturbationBounds rotation_only;    ///< for Method::rotation_only, and rotation averaging
};

/// The guarantees for one connected component.
struct Bounds {
  /// lambda_2 of the Laplacian of the rotation weights, rounded down by its error; 0 if it did not
  /// converge.
  double algebraic_connectivity = 0;
  /// From the returned rotations to every global optimum, from the data alone.
  Bound distance_to_optimum;
  std::optional<TruthBounds> truth;
  /// initialization_to_truth under simulated noise. Without true poses the estimate stands in.
  BoundDistribution simulated;
  /// The same for the rotation-only estimate, which depends on the weights alone.
  BoundDistribution simulated_rotation_only;
};

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
