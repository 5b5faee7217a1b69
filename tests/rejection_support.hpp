#pragma once

#include <numeric>

#include "drive_support.hpp"

namespace specsync::testing {

using Indices = std::vector<std::size_t>;

template <int d>
Result<d> screened(const PoseGraph<d>& graph, Trust trust = Trust::automatic) {
  Options<d> options = with_full_information<d>();
  options.robust.enabled = true;
  options.robust.trust = trust;
  return spectral_init<d>(graph, options);
}

inline Indices range_of(std::size_t first, std::size_t count) {
  Indices indices(count);
  std::iota(indices.begin(), indices.end(), first);
  return indices;
}

inline Step<3> sigmas(double metres, double radians) {
  return (Step<3>() << metres, metres, metres, radians, radians, radians).finished();
}

/// The same graph, with the standard deviations that its relative poses and its observations claim
/// multiplied by those factors.
inline PoseGraph<3> misweighted(const PoseGraph<3>& graph, double of_poses,
                                double of_observations) {
  PoseGraph<3> claimed;
  for (std::size_t k = 0; k < graph.size(); ++k) {
    claimed.add_weighted(graph.measurements()[k], graph.information(k) / (of_poses * of_poses));
  }
  for (Observation<3> observation : graph.observations()) {
    const double variance = of_observations * of_observations;
    observation.information /= variance;
    observation.weights = {observation.weights.kappa / variance,
                           observation.weights.tau / variance};
    claimed.add_observation(observation);
  }
  return claimed;
}

}  // namespace specsync::testing
