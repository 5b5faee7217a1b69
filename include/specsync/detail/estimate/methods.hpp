#pragma once

#include <utility>

#include "specsync/detail/estimate/algorithm_1.hpp"
#include "specsync/detail/estimate/odometry_chain.hpp"

// The estimates that a Method names, for a graph whose rotations are connected.

namespace specsync::detail {

/// The blocks that cost least while one frame is held, projected. A prior on that frame stands in
/// for holding it: that changes the solution only by a common left factor, which is then divided
/// out.
template <int d>
SPECSYNC_DETAIL_COLD Values<d> linear_estimate(Problem<d>& problem, int held) {
  constexpr int width = padded<d>;
  Vector padded_blocks(width * problem.size(), problem.arena());
  Values<d> values{Vector(d * problem.size(), problem.arena()), {}};
  double* blocks = values.rotations.data();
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
    for (Index i = 0; i < problem.graph().frames(); ++i) {
      (gauge * block(i)).store(blocks + i * d * d);
    }
    if (!all_finite(blocks, values.rotations.size())) values.rotations.set_zero();
    const double excess = 1 + shift * static_cast<double>(problem.size()) / problem.roundoff();
    // Doubles do if their error is slight in itself, or beside the measurements' noise.
    constexpr double slight = 1e-6;
    if (excess * problem.relative_roundoff() < slight || !problem.affords_extended()) break;
    if (excess * problem.roundoff() < harmless_share_of_noise * problem.cost(blocks)) break;
  }
  project_blocks<d>(blocks, problem.graph().frames(), problem.settings().threads, Mirror::never);
  return values;
}

template <int d>
SPECSYNC_DETAIL_COLD Estimate<d> estimate_by(Method method, Problem<d>& problem) {
  const IndexedGraph<d>& graph = problem.graph();
  if (method == Method::odometry) return {chained_values(graph)};
  if (method == Method::spectral ||
      (method == Method::rotation_only && !problem.has_translations())) {
    return spectral_estimate(problem);
  }
  IndexedGraph<d> equal = method == Method::unweighted ? graph : IndexedGraph<d>();
  for (Edge<d>& edge : equal.edges) edge.weights.kappa = edge.weights.kappa > 0 ? 1 : 0;
  Problem<d> laplacian(method == Method::unweighted ? equal : graph, problem.pattern(),
                       problem.settings(), Terms::rotation);
  // The rotations' lower bound holds for the full cost too, since the translations only add to it.
  Estimate<d> estimate =
      method == Method::chordal
          ? Estimate<d>{linear_estimate(laplacian, graph.has_world() ? graph.world() : 0)}
          : spectral_estimate(laplacian);
  if (method == Method::unweighted) estimate.lower_bound.reset();
  problem.note(laplacian.arithmetic());
  return estimate;
}

/// The same where edges with kappa = 0 are all that connects some rotations. They are given a
/// typical one, since the eigenvectors would localize on an unconstrained rotation, which spoils
/// all the others.
template <int d>
SPECSYNC_DETAIL_COLD Estimate<d> estimate_relative(Method method, Problem<d>& problem) {
  DisjointSets sets = connected_sets(problem.graph(), JoinedBy::rotation);
  if (sets.count() == 1) return estimate_by(method, problem);
  IndexedGraph<d> connected = problem.graph();
  for (Edge<d>& edge : connected.edges) {
    if (sets.join(edge.from, edge.to)) edge.weights.kappa = problem.unit();
  }
  Problem<d> stand_in(connected, problem.pattern(), problem.settings());
  Estimate<d> estimate{estimate_by(method, stand_in).values};
  problem.note(stand_in.arithmetic());
  return estimate;
}

}  // namespace specsync::detail
