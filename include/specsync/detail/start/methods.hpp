#pragma once

#include <utility>

#include "specsync/detail/spectral/algorithm_1.hpp"
#include "specsync/detail/start/linear_estimate.hpp"
#include "specsync/detail/start/odometry_chain.hpp"

// The estimates that a Method names, for a graph whose rotations are connected.

namespace specsync::detail {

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
  Estimate<d> estimate = estimate_by(method, stand_in);
  // Neither holds for the graph itself.
  estimate.lower_bound.reset();
  estimate.spectrum = {{}, {}, {}, 0, estimate.spectrum.solver};
  problem.note(stand_in.arithmetic());
  return estimate;
}

}  // namespace specsync::detail
