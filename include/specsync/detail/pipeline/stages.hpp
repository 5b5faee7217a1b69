#pragma once

#include <algorithm>
#include <memory>
#include <utility>

#include "specsync/detail/pipeline/start.hpp"
#include "specsync/detail/solve/chi2_descent.hpp"

// The stages of spectral_init() for one component. Each returns its own result, or throws
// NumericalError or Cancelled. The others are in start.hpp, rejection.hpp and conclusion.hpp.

namespace specsync::detail {

/// With all translations at zero, no rotations cost more than four times Scales::total. Fitted
/// translations that do worse show that their solve has broken down.
template <int d>
SPECSYNC_DETAIL_COLD void require_fitted(double cost, const Problem<d>& problem) {
  constexpr double ceiling = 8;  // twice that, for the roundoff
  if (cost <= ceiling * problem.scales().total + tiny) return;
  throw NumericalError(
      "the weights tau span too many orders of magnitude to solve for the translations");
}

/// Descends on the isotropic cost.
template <int d>
SPECSYNC_DETAIL_COLD LocalMinimum<d> refine(Problem<d>& problem, const Solution<d>& so_far,
                                            const RefineOptions& options) {
  LocalMinimum<d> result{so_far.values};
  const double cost = result.initial_cost = problem.fit(result.values);
  result.descent = descend<d>(problem, IsotropicCost<d>(), result.values, cost,
                              {{options.max_iterations, options.tolerance},
                               &problem.monitor(),
                               Stage::refinement,
                               gauge_priors(problem, result.values, Matrices::scalar)});
  follow_convention(problem.graph(), result.values, Matrices::where_left_out);
  problem.monitor().record_time(&Timings::refinement);
  return result;
}

/// The same, as far as it guides a descent on chi2.
template <int d>
SPECSYNC_DETAIL_COLD LocalMinimum<d> refine_roughly(Problem<d>& problem, const Solution<d>& so_far,
                                                    const Options<d>& options) {
  constexpr double rough_tolerance = 1e-2;
  RefineOptions rough = options.refine;
  rough.tolerance = rough_tolerance;
  std::unique_ptr<Imputed<d>> imputed;
  if (problem.scales().left_out > 0) imputed = std::make_unique<Imputed<d>>(problem, so_far.values);
  return refine(imputed ? imputed->problem : problem, so_far, rough);
}

/// Certifies the local minimum if that is the goal, and looks for a better one if it is in doubt.
template <int d>
SPECSYNC_DETAIL_COLD Optimum<d> seek_global_optimum(Problem<d>& problem, const Solution<d>& so_far,
                                                    const Options<d>& options) {
  Optimum<d> result = OptimumSearch<d>(problem, options.refine, options.goal,
                                       gauge_priors(problem, so_far.values, Matrices::scalar),
                                       so_far.values, so_far.descent)
                          .run(so_far.runner_up, so_far.has_localized, so_far.has_chordal_rival);
  follow_convention(problem.graph(), result.values);
  problem.monitor().record_time(&Timings::refinement);
  return result;
}

template <int d>
SPECSYNC_DETAIL_COLD Chi2Minimum<d> minimize_chi2(Problem<d>& problem, const Solution<d>& so_far,
                                                  const Options<d>& options) {
  const IndexedGraph<d>& graph = problem.graph();
  Chi2Minimum<d> result{so_far.values};
  const double cost =
      so_far.initial_cost ? so_far.descent.cost : total_cost(graph.edges, so_far.values);
  if (so_far.has_fitted_translations()) require_fitted(cost, problem);
  result.initial_cost = graph.residuals ? isotropic_cost(graph.edges, so_far.values)
                                        : so_far.initial_cost.value_or(cost);
  // Far from the isotropic optimum, a rough descent on that cost is the safer guide.
  constexpr double near_ratio = 2;
  const bool leaves_out = problem.scales().left_out > 0;
  const bool is_near = !leaves_out && cost < near_ratio * so_far.summary.lower_bound.value_or(0);
  int rough_iterations = 0;
  if (!so_far.initial_cost && so_far.summary.start != Start::given && !is_near) {
    LocalMinimum<d> guide = refine_roughly(problem, so_far, options);
    result.values = std::move(guide.values);
    assemble_parts(graph, result.values);
    rough_iterations = guide.descent.iterations;
  }
  ChiSquared<d> chi2(graph, final_matrices(problem, options));
  result.descent =
      descend_on_chi2<d>(problem, chi2, result.values,
                         {{options.refine.max_iterations, options.refine.tolerance},
                          &problem.monitor(),
                          options.full_information ? Stage::full_information : Stage::refinement});
  result.descent.iterations += rough_iterations;
  follow_convention(graph, result.values);
  problem.monitor().record_time(options.full_information ? &Timings::full_information
                                                         : &Timings::refinement);
  return result;
}

template <int d>
SPECSYNC_DETAIL_COLD BoundsReport<d> evaluate_bounds(Problem<d>& problem, const Solution<d>& so_far,
                                                     const BoundsOptions<d>& options) {
  const double cost = total_cost(problem.graph().edges, so_far.values);
  if (problem.graph().frames() < 2 || !problem.monitor().proceed(Stage::bounds, 0, cost)) return {};
  BoundEvaluator<d> evaluator(problem, options);
  BoundsReport<d> result{evaluator.evaluate(so_far.values, cost), std::move(evaluator.spectrum),
                         evaluator.withheld};
  problem.monitor().record_time(&Timings::bounds);
  return result;
}

}  // namespace specsync::detail
