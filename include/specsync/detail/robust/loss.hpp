#pragma once

#include <algorithm>
#include <array>
#include <cmath>

#include "specsync/detail/model/linearization.hpp"

namespace specsync::detail {

/// The truncated quadratic: what an edge costs if it may be rejected for a fixed price.
struct TruncatedLoss {
  double threshold;

  double operator()(double cost) const { return std::min(cost, threshold); }

  /// The weight under the surrogate of graduated non-convexity (Yang et al.), which is convex for a
  /// small mu and becomes the loss itself as mu grows.
  double weight(double cost, double mu) const {
    if (cost * (mu + 1) <= threshold * mu) return 1;
    return std::max(0.0, std::sqrt(threshold * mu * (mu + 1) / cost) - mu);
  }
};

/// How the cost of a true measurement is distributed, if its weights are right.
struct CostLaw {
  double median;
  double quantile;  ///< 99.9%
};

inline CostLaw chi_squared_law(int freedoms) {
  constexpr std::array<CostLaw, 6> laws{
      {{0.455, 10.8}, {1.39, 13.8}, {2.37, 16.3}, {3.36, 18.5}, {4.35, 20.5}, {5.35, 22.5}}};
  return laws[std::max(freedoms, 1) - 1];
}

template <int d>
CostLaw isotropic_law(const Edge<d>& edge) {
  if (edge.shape == Shape::direction) return chi_squared_law(d - 1);
  const bool shifts = edge.weights.tau > 0;
  // In the plane kappa is the angle's whole information, and |R - R'|^2 twice the squared angle.
  if (d == 2 && edge.weights.kappa > 0) return shifts ? CostLaw{3.04, 24.6} : CostLaw{0.91, 21.7};
  return chi_squared_law((shifts ? d : 0) + (edge.weights.kappa > 0 ? rotation_freedom<d> : 0));
}

template <int d>
CostLaw law_under(const PoseMatrix<d>& information, const Edge<d>& edge) {
  int freedoms = 0;
  for (int k = 0; k < pose_freedom<d>; ++k) freedoms += information(k, k) > 0 ? 1 : 0;
  return chi_squared_law(edge.shape == Shape::direction ? d - 1 : freedoms);
}

}  // namespace specsync::detail
