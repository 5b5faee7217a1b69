#pragma once

#include <utility>

#include "specsync/detail/graph/given_values.hpp"
#include "specsync/detail/start/alignment.hpp"

namespace specsync::detail {

/// Whether Start::world_held applies.
template <int d>
bool has_linear_start(Method method, const Problem<d>& problem) {
  return problem.graph().has_world() && method != Method::odometry &&
         problem.route() == Route::factored;
}

/// Priors may leave one of the world's axes unconstrained, and an eigenvector then localizes on it.
/// So the method's estimate competes with the other cheap starts. A lower bound from its
/// eigenvalues holds whichever wins.
template <int d>
SPECSYNC_DETAIL_COLD Estimate<d> best_of_cheap_starts(Method method, Problem<d>& problem,
                                                      bool connected) {
  const IndexedGraph<d>& graph = problem.graph();
  Estimate<d> best;
  double least = huge;
  for (const Start start : {Start::method, Start::world_held, Start::aligned}) {
    Values<d> values;
    try {
      if (start == Start::aligned) {
        values = PieceAlignment<d>(method, problem).run();
      } else if (start == Start::method && (connected || method == Method::spectral)) {
        best = estimate_by(method, problem);
        values = std::move(best.values);
      } else if (start == Start::world_held && has_linear_start(method, problem)) {
        values = linear_estimate(problem, graph.world());
      } else {
        continue;
      }
    } catch (const NumericalError&) {
      if (start == Start::aligned && least == huge) throw;
      continue;
    }
    const double cost = problem.fit(values);
    constexpr double same_cost = 1e-9;  // within it, the earlier start stays whatever the roundoff
    if (cost < least * (1 - same_cost) - problem.representation_cost(values)) {
      least = cost;
      std::swap(best.values, values);
      best.start = start;
    }
    if (!values.empty()) best.runner_up = std::move(values);
  }
  if (best.values.empty()) throw NumericalError("no start has a finite cost");
  return best;
}

/// The method's estimate for a connected graph.
template <int d>
SPECSYNC_DETAIL_COLD Estimate<d> initialize(Method method, Problem<d>& problem) {
  const IndexedGraph<d>& graph = problem.graph();
  if (graph.nodes() == graph.poses()) return estimate_relative(method, problem);
  const bool connected = rotations_are_connected(graph);
  return connected && !graph.has_world() ? estimate_by(method, problem)
                                         : best_of_cheap_starts(method, problem, connected);
}

/// The caller's poses, with those that it lacks chained on. Empty if it has none of the graph's.
template <int d>
SPECSYNC_DETAIL_COLD Estimate<d> given_estimate(const IndexedGraph<d>& graph,
                                                const PoseMap<d>& poses) {
  auto known = Buffer<bool>::zeros(graph.frames());
  Estimate<d> estimate{values_of(graph, poses, "start", &known)};
  estimate.start = Start::given;
  const auto missing = std::count(known.begin(), known.begin() + graph.poses(), false);
  if (missing == graph.poses()) return {};
  if (missing == 0) return estimate;
  if (graph.has_world()) known[graph.world()] = true;
  chain_from(known, graph, estimate.values);
  place_landmarks(graph, estimate.values);
  return estimate;
}

}  // namespace specsync::detail
