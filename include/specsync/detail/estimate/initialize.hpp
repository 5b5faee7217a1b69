#pragma once

#include <utility>

#include "specsync/detail/estimate/alignment.hpp"
#include "specsync/detail/model/placing.hpp"

namespace specsync::detail {

/// With priors nothing may hold one of the world's axes, which then draws an eigenvector onto
/// itself. So the method's estimate competes with the other cheap starts. A lower bound from its
/// eigenvalues holds whichever wins.
template <int d>
SPECSYNC_DETAIL_COLD Estimate<d> best_of_cheap_starts(Method method, Problem<d>& problem,
                                                      bool tied) {
  const Network<d>& network = problem.network();
  Estimate<d> best;
  double least = huge;
  for (const Start start : {Start::method, Start::world_held, Start::aligned}) {
    Placement<d> placement;
    try {
      if (start == Start::aligned) {
        placement = PieceAlignment<d>(method, problem).run();
      } else if (start == Start::method && (tied || method == Method::spectral)) {
        best = estimate_by(method, problem);
        placement = std::move(best.placement);
      } else if (start == Start::world_held && network.has_world && method != Method::odometry &&
                 problem.route() == Route::factored) {
        placement = linear_estimate(problem, network.world());
      } else {
        continue;
      }
    } catch (const NumericalError&) {
      if (start == Start::aligned && least == huge) throw;
      continue;
    }
    const double cost = problem.fit(placement);
    if (cost < least * (1 - 1e-9) - problem.cost_of_storage(placement)) {
      least = cost;
      std::swap(best.placement, placement);
      best.start = start;
    }
    if (!placement.rotations.empty()) best.runner_up = std::move(placement);
  }
  return best;
}

/// The method's estimate for a connected network.
template <int d>
SPECSYNC_DETAIL_COLD Estimate<d> initialize(Method method, Problem<d>& problem) {
  const Network<d>& network = problem.network();
  if (network.nodes() == network.world()) return estimate_relative(method, problem);
  const bool tied = rotations_are_tied(network);
  return tied && !network.has_world ? estimate_by(method, problem)
                                    : best_of_cheap_starts(method, problem, tied);
}

/// The caller's poses, with those that it lacks chained on.
template <int d>
SPECSYNC_DETAIL_COLD Estimate<d> given_estimate(const Network<d>& network,
                                                const PoseMap<d>& poses) {
  auto known = Buffer<bool>::zeros(network.frames());
  Estimate<d> estimate{placement_of(network, poses, "start", &known)};
  estimate.start = Start::given;
  const auto missing = std::count(known.begin(), known.begin() + network.world(), false);
  if (missing == 0) return estimate;
  if (missing == network.world()) {
    throw InputError(
        text("start has no pose ", network.ids[0], ", nor any other of its component"));
  }
  if (network.has_world) known[network.world()] = true;
  chain_from(known, network, estimate.placement);
  place_landmarks(network, estimate.placement);
  return estimate;
}

}  // namespace specsync::detail
