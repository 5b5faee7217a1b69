#pragma once

#include <utility>

#include "specsync/detail/estimate/algorithm_1.hpp"
#include "specsync/detail/estimate/odometry_chain.hpp"

// The estimates that a Method names, for a network whose rotations are tied together.

namespace specsync::detail {

/// The blocks that cost least while one frame is held, rounded. A spring on that frame stands in
/// for holding it: that changes the solution only by a common left factor, which is then divided
/// out.
template <int d>
SPECSYNC_DETAIL_COLD Placement<d> linear_estimate(Problem<d>& problem, int held) {
  constexpr int width = padded<d>;
  Vector padded_blocks(width * problem.size(), problem.arena());
  Placement<d> placement{Vector(d * problem.size(), problem.arena()), {}};
  double* blocks = placement.rotations.data();
  for (const Arithmetic arithmetic : {Arithmetic::standard, Arithmetic::extended}) {
    JointFactor<d> factor(problem, arithmetic);
    const double shift = factor.factorize_from({0, nullptr, held, problem.unit()});
    problem.note(arithmetic);
    padded_blocks.set_zero();
    Small<width, d>::identity(problem.unit()).store(&padded_blocks[Index{held} * width * d]);
    factor.solve_block(padded_blocks.data(), padded_blocks.data());
    const auto block = [&](Index i) {
      return Small<width, d>::at(&padded_blocks[i * width * d]).template part<d, d>(0, 0);
    };
    const Small<d, d> gauge = inverse(block(held));
    for (Index i = 0; i < problem.network().frames(); ++i) {
      (gauge * block(i)).store(blocks + i * d * d);
    }
    if (!all_finite(blocks, placement.rotations.size())) placement.rotations.set_zero();
    const double excess = 1 + shift * static_cast<double>(problem.size()) / problem.rounding();
    if (excess * problem.fragility() < 1e-6 || !problem.affords_extended()) break;
    if (excess * problem.rounding() < 1e-4 * problem.cost(blocks)) break;  // the noise dominates
  }
  round_blocks<d>(blocks, problem.network().frames(), problem.settings().threads, Mirror::never);
  return placement;
}

template <int d>
SPECSYNC_DETAIL_COLD Estimate<d> estimate_by(Method method, Problem<d>& problem) {
  const Network<d>& network = problem.network();
  if (method == Method::odometry) return {chained_placement(network)};
  if (method == Method::spectral ||
      (method == Method::rotation_only && !problem.has_translations())) {
    return spectral_estimate(problem);
  }
  Network<d> equal = method == Method::unweighted ? network : Network<d>();
  for (Edge<d>& edge : equal.edges) edge.weights.kappa = edge.weights.kappa > 0 ? 1 : 0;
  Problem<d> laplacian(method == Method::unweighted ? equal : network, problem.pattern(),
                       problem.settings(), Terms::rotation);
  // The rotations' lower bound holds for the full cost too, since the translations only add to it.
  Estimate<d> estimate =
      method == Method::chordal
          ? Estimate<d>{linear_estimate(laplacian, network.has_world ? network.world() : 0)}
          : spectral_estimate(laplacian);
  if (method == Method::unweighted) estimate.lower_bound.reset();
  problem.note(laplacian.arithmetic());
  return estimate;
}

/// The same where edges with kappa = 0 are all that ties some rotations. They are given a typical
/// one, since a loose rotation would draw the eigenvectors onto itself and spoil all the others.
template <int d>
SPECSYNC_DETAIL_COLD Estimate<d> estimate_relative(Method method, Problem<d>& problem) {
  DisjointSets sets = groups(problem.network(), Tie::rotation);
  if (sets.count() == 1) return estimate_by(method, problem);
  Network<d> tied = problem.network();
  for (Edge<d>& edge : tied.edges) {
    if (sets.join(edge.from, edge.to)) edge.weights.kappa = problem.unit();
  }
  Problem<d> stand_in(tied, problem.pattern(), problem.settings());
  Estimate<d> estimate{estimate_by(method, stand_in).placement};
  problem.note(stand_in.arithmetic());
  return estimate;
}

}  // namespace specsync::detail
