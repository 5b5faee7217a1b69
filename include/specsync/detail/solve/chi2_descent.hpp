#pragma once

#include <algorithm>
#include <memory>
#include <utility>

#include "specsync/detail/gauge/free_motions.hpp"
#include "specsync/detail/gauge/held_axes.hpp"
#include "specsync/detail/solve/newton.hpp"

namespace specsync::detail {

/// Where some axes are far stiffer than others, chi2 has a narrow, curved valley, along which a
/// descent only creeps. One that does starts anew, and stiffens those axes little by little.
template <int d>
SPECSYNC_DETAIL_COLD Descent descend_by_continuation(Problem<d>& problem, const ChiSquared<d>& chi2,
                                                     Values<d>& values,
                                                     const DescentPlan<d>& plan) {
  constexpr int brisk_iterations = 15;  // the benchmarks take five at most
  constexpr double narrow_ratio = 1e3;  // a wider valley slows nothing
  constexpr double stiffening = 3;
  constexpr int usual_stages = 16;  // they share one allowance of iterations
  constexpr double stage_tolerance = 1e-6;
  int iterations = 0;
  const auto run = [&](const ChiSquared<d>& objective, Values<d>& at, DescentLimits limits) {
    Descent descent =
        descend<d>(problem, objective, at, objective.cost(problem.graph().edges, at, nullptr),
                   {limits, plan.monitor, plan.stage, plan.priors});
    descent.iterations = iterations += descent.iterations;
    return descent;
  };
  const double anisotropy = std::min(chi2.anisotropy(), 1 / epsilon);
  if (plan.limits.max_iterations <= brisk_iterations || anisotropy <= narrow_ratio) {
    return run(chi2, values, plan.limits);
  }
  Values<d> gradual = values;
  const Descent direct = run(chi2, values, {brisk_iterations, plan.limits.tolerance});
  if (direct.convergence != Convergence::iteration_limit) return direct;
  for (double ratio = stiffening; ratio < anisotropy; ratio *= stiffening) {
    ChiSquared<d> softer = chi2;
    softer.soften(ratio);
    run(softer, gradual, {plan.limits.max_iterations / usual_stages, stage_tolerance});
  }
  if (chi2.cost(problem.graph().edges, gradual, nullptr) < direct.cost) values = std::move(gradual);
  return run(chi2, values, {plan.limits.max_iterations - brisk_iterations, plan.limits.tolerance});
}

/// A descent refits the translations after each step, by the scalar weights. Edges that those leave
/// out must have their say in that too, and so must ranges and bearings, whose loops it would
/// else tear open. Made-up weights have none.
template <int d>
SPECSYNC_DETAIL_COLD IndexedGraph<d> with_left_out_weighted(IndexedGraph<d> graph,
                                                            const ChiSquared<d>& chi2,
                                                            const Values<d>& at) {
  constexpr double range_share = 0.1;  // it says less than a step does, and that in one direction
  constexpr double longest_arm = 4;    // extents; beyond, a pose's least turn would shift the pose
  const bool has_ranges = has_rangelike(graph);
  const double of_range = has_ranges ? range_share * typical_weight(graph, &Weights::tau) : 0;
  const double reach = has_ranges ? longest_arm * at.extent(graph.poses()) : 0;
  for (Edge<d>& edge : graph.edges) {
    if (edge.origin == Origin::loose_proxy) {
      const bool counts = is_rangelike(graph, edge) && length_of_sight(graph, edge, at) < reach;
      edge.weights = {0, counts ? chi2.switch_of(edge) * of_range : 0};
    }
    if (edge.weighting != Weighting::left_out) continue;
    const auto [kappa, tau] = weights_of_informed(graph, edge);
    edge.weights = {chi2.switch_of(edge) * kappa, chi2.switch_of(edge) * tau};
  }
  return graph;
}

/// Runs a descent on chi2 while it holds what nothing measures. A residual may begin to measure a
/// motion only on the way, as a hinge does, so then it is run again.
template <int d>
SPECSYNC_DETAIL_COLD Descent descend_in_gauge(const Problem<d>& problem, ChiSquared<d>& chi2,
                                              const Values<d>& values, DescentPlan<d>& plan,
                                              Callback<Descent()> run) {
  const IndexedGraph<d>& graph = problem.graph();
  const Holding<d> holding(graph, values, chi2);
  Descent descent;
  for (int before = std::numeric_limits<int>::max();;) {
    const FreeMotions<d> free(graph, values, gauge_matrices(graph));
    if (free.dimension() >= std::exchange(before, free.dimension())) return descent;
    plan.priors = gauge_priors(problem, free, Matrices::whole);
    const int iterations = descent.iterations;
    descent = run();
    descent.iterations += iterations;
    if (!graph.residuals || before == 0 || plan.monitor->cancelled()) return descent;
  }
}

/// Moves values to a local minimum of chi2.
template <int d>
SPECSYNC_DETAIL_COLD Descent descend_on_chi2(Problem<d>& problem, ChiSquared<d>& chi2,
                                             Values<d>& values, DescentPlan<d> plan) {
  const IndexedGraph<d>& graph = problem.graph();
  const bool reweighs = problem.scales().left_out > 0 || graph.residuals;
  const IndexedGraph<d> weighted =
      reweighs ? with_left_out_weighted(graph, chi2, values) : IndexedGraph<d>();
  std::unique_ptr<Problem<d>> stand_in;
  if (reweighs) {
    stand_in = std::make_unique<Problem<d>>(weighted, problem.pattern(), problem.settings());
  }

  const Descent descent = descend_in_gauge<d>(problem, chi2, values, plan, [&] {
    return descend_by_continuation(reweighs ? *stand_in : problem, chi2, values, plan);
  });
  if (reweighs) problem.note(stand_in->arithmetic());
  return descent;
}

}  // namespace specsync::detail
