#pragma once

#include <algorithm>
#include <utility>

#include "specsync/detail/model/chi_squared.hpp"
#include "specsync/detail/pipeline/solution.hpp"

// The stages of spectral_init() for one component. Each returns its own result, or throws
// NumericalError or Cancelled. The others are in rejection.hpp and conclusion.hpp.

namespace specsync::detail {

template <int d>
SPECSYNC_DETAIL_APART void require_finite(const Values<d>& values) {
  if (!values.is_finite()) throw NumericalError("the arithmetic overflowed");
}

/// With all translations at zero, no rotations cost more than four times Scales::total. Fitted
/// translations that do worse show that their solve has broken down.
template <int d>
SPECSYNC_DETAIL_COLD void require_fitted(double cost, const Problem<d>& problem) {
  constexpr double ceiling = 8;  // twice that, for the roundoff
  if (cost <= ceiling * problem.scales().total + tiny) return;
  throw NumericalError(
      "the weights tau span too many orders of magnitude to solve for the translations");
}

/// The values so far, with translations that belong to their rotations.
template <int d>
SPECSYNC_DETAIL_COLD Values<d> completed_values(const Problem<d>& problem,
                                                const Solution<d>& so_far) {
  Values<d> values = so_far.values;
  if (!so_far.initial_cost && !so_far.keeps_given_translations()) {
    problem.fit_translations(values.rotations.data(), values.translations);
  }
  return values;
}

/// Algorithm 1 where it applies as it stands. Else the caller's start, or the best of the method's.
template <int d>
SPECSYNC_DETAIL_COLD Initialization<d> estimate_rotations(Problem<d>& problem,
                                                          const Options<d>& options) {
  if (!problem.monitor().proceed(Stage::initialization)) throw Cancelled{};
  const IndexedGraph<d>& graph = problem.graph();
  const bool is_given = options.start && graph.poses() > 0;
  const bool is_papers_case = options.method == Method::spectral && !graph.has_world() &&
                              (problem.scales().all_positive || rotations_are_connected(graph));
  Initialization<d> result{is_given         ? given_estimate(graph, *options.start)
                           : is_papers_case ? spectral_estimate(problem)
                                            : initialize(options.method, problem)};
  Values<d>& values = result.estimate.values;
  if (graph.has_world()) {
    const bool stays_as_given = is_given && options.full_information;
    if (!stays_as_given) problem.fit_translations(values.rotations.data(), values.translations);
    result.free = FreeDirections<d>(problem, values);
    result.free.apply_convention(values, !stays_as_given);
  }
  require_finite(values);
  problem.monitor().record_time(&Timings::initialization);
  return result;
}

template <int d>
SPECSYNC_DETAIL_COLD Values<d> recover_translations(const Problem<d>& problem,
                                                    const Solution<d>& so_far) {
  Values<d> values = completed_values(problem, so_far);
  so_far.free.apply_convention(values, false);
  require_finite(values);
  problem.monitor().record_time(&Timings::translations);
  return values;
}

/// Descends on the isotropic cost: from the values so far, or from the chordal start if they have
/// localized and that costs less.
template <int d>
SPECSYNC_DETAIL_COLD LocalMinimum<d> refine(Problem<d>& problem, const Solution<d>& so_far,
                                            const RefineOptions& options) {
  LocalMinimum<d> result{so_far.values};
  double cost = result.initial_cost = problem.fit(result.values);
  if (options.escape_local_minima && so_far.has_localized && has_chordal_start(problem)) {
    // The cheaper start goes first, since a certificate for it would spare the other.
    result.runner_up = other_start(Method::chordal, problem);
    const double other = result.runner_up.empty() ? cost : problem.fit(result.runner_up);
    if (other < cost) std::swap(result.runner_up, result.values);
    cost = std::min(cost, other);
  }
  result.descent = descend<d>(problem, IsotropicCost<d>(), result.values, cost,
                              {{options.max_iterations, options.tolerance},
                               &problem.monitor(),
                               Stage::refinement,
                               so_far.free.priors(problem.unit())});
  so_far.free.apply_convention(result.values, false);
  require_finite(result.values);
  problem.monitor().record_time(&Timings::refinement);
  return result;
}

/// Certifies the local minimum if that is the goal, and looks for a better one if it is in doubt.
template <int d>
SPECSYNC_DETAIL_COLD Optimum<d> seek_global_optimum(Problem<d>& problem, const Solution<d>& so_far,
                                                    const Options<d>& options) {
  RefineOptions search = options.refine;
  search.escape_local_minima = search.escape_local_minima && so_far.free.are_exact();
  Optimum<d> result =
      OptimumSearch<d>(problem, search, options.goal, so_far.free.priors(problem.unit()),
                       so_far.values, so_far.descent)
          .run(so_far.runner_up, so_far.has_localized);
  if (!result.values.empty()) so_far.free.apply_convention(result.values, false);
  require_finite(result.values);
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
  result.initial_cost = so_far.initial_cost.value_or(cost);
  // Far from the isotropic optimum, a rough descent on that cost is the safer guide.
  constexpr double near_ratio = 2;
  constexpr double rough_tolerance = 1e-2;
  const bool is_near = cost < near_ratio * so_far.summary.lower_bound.value_or(0);
  int rough_iterations = 0;
  if (options.goal == Goal::initialization && !options.start && !is_near) {
    RefineOptions rough = options.refine;
    rough.tolerance = rough_tolerance;
    LocalMinimum<d> guide = refine(problem, so_far, rough);
    result.values = std::move(guide.values);
    rough_iterations = guide.descent.iterations;
  }
  ChiSquared<d> chi2(graph);
  chi2.hold_open_axes(graph, result.values);
  result.descent =
      descend<d>(problem, chi2, result.values, chi2.cost(graph.edges, result.values, nullptr),
                 {{options.refine.max_iterations, options.refine.tolerance},
                  &problem.monitor(),
                  Stage::full_information,
                  so_far.free.priors(problem.unit())});
  result.descent.iterations += rough_iterations;
  so_far.free.apply_convention(result.values, false);
  require_finite(result.values);
  problem.monitor().record_time(&Timings::full_information);
  return result;
}

template <int d>
bool wants_bounds(const BoundsOptions<d>& options) {
  return options.enabled || options.truth || options.noise_samples > 0;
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
