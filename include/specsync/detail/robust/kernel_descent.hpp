#pragma once

#include <algorithm>
#include <memory>
#include <utility>

#include "specsync/detail/robust/weighted_fit.hpp"

// False closures are long-range, and fill a factor in, though their kernels leave them hardly any
// weight. So the factors are of the other edges, and conjugate gradients make up the difference.

namespace specsync::detail {

/// The edges that are worth factoring, with their kernels' weights at some values.
template <int d>
struct Reweighted {
  IndexedGraph<d> graph;
  std::shared_ptr<const Pattern> pattern;
  Buffer<Edge<d>> all_edges;  ///< those, and then the faint ones
};

template <int d>
SPECSYNC_DETAIL_COLD Reweighted<d> reweighted_at(const Values<d>& values, const Problem<d>& problem,
                                                 const ChiSquared<d>& robust) {
  constexpr double faint = 1e-2;     // the weight of a true measurement is seldom lower
  constexpr double light_work = 30;  // for each edge; a new analysis would cost more than it saves
  const IndexedGraph<d>& graph = problem.graph();
  const Index count = graph.edges.size();
  const bool is_light = problem.pattern()->work() <= light_work * static_cast<double>(count);
  Vector negated_weights(count);
  Vector switches(count);
  for (Index e = 0; e < count; ++e) {
    negated_weights[e] = -robust.kernel_weight(graph.edges[e], values);
    switches[e] = is_light || -negated_weights[e] >= faint ? 1 : 0;
  }
  connect(graph, negated_weights, switches);
  // The scalar weights only guide the descent, and a wider spread would pass for stiffness.
  constexpr double least_switch = 1e-6;
  for (Index e = 0; e < count; ++e) switches[e] *= std::max(-negated_weights[e], least_switch);
  Reweighted<d> result{with_switches(with_left_out_weighted(graph, robust, values), switches),
                       problem.pattern(),
                       {}};
  if (result.graph.edges.size() < count) result.pattern = analyse(result.graph);
  result.all_edges = result.graph.edges;
  for (Index e = 0; e < count; ++e) {
    if (switches[e] == 0) result.all_edges.push_back(graph.edges[e]);
  }
  return result;
}

template <int d>
SPECSYNC_DETAIL_COLD Descent descend_by_reweighting(Problem<d>& problem,
                                                    const ChiSquared<d>& robust, Values<d>& values,
                                                    DescentPlan<d> plan) {
  // The edges are chosen anew after this many steps, and then whenever the count has doubled.
  constexpr int first_round = 15;
  const int limit = plan.limits.max_iterations;
  for (int iterations = 0;;) {
    const Reweighted<d> reweighted = reweighted_at(values, problem, robust);
    Problem<d> stand_in(reweighted.graph, reweighted.pattern, problem.settings());
    plan.all_edges = &reweighted.all_edges;
    plan.limits.max_iterations = std::min(limit - iterations, std::max(first_round, iterations));
    Descent descent = descend<d>(stand_in, robust, values,
                                 robust.cost(reweighted.all_edges, values, nullptr), plan);
    problem.note(stand_in.arithmetic());
    descent.iterations = iterations += descent.iterations;
    if (descent.convergence != Convergence::iteration_limit || iterations >= limit) return descent;
  }
}

/// Moves values to a local minimum of a chi2 that has kernels.
template <int d>
SPECSYNC_DETAIL_COLD Descent descend_on_kernels(Problem<d>& problem, ChiSquared<d>& robust,
                                                Values<d>& values, DescentPlan<d> plan) {
  return descend_in_gauge<d>(problem, robust, values, plan,
                             [&] { return descend_by_reweighting(problem, robust, values, plan); });
}

}  // namespace specsync::detail
