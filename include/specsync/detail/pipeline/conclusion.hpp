#pragma once

#include "specsync/detail/pipeline/diagnosis.hpp"
#include "specsync/detail/pipeline/stages.hpp"

// The last stage of a component: diagnose() if all before it have succeeded, else fall_back().

namespace specsync::detail {

/// Each edge's isotropic cost goes to `costs` too, if that is not null.
template <int d>
SPECSYNC_DETAIL_COLD Fit fit_of(const IndexedGraph<d>& graph, const Values<d>& values,
                                const Options<d>& options, double* costs = nullptr) {
  Fit fit{total_cost(graph.edges, values, costs), total_cost(graph.constants, values)};
  if (options.full_information) {
    const ChiSquared<d> chi2(graph);
    fit.chi2 =
        chi2.cost(graph.edges, values, nullptr) + chi2.cost(graph.constants, values, nullptr);
  }
  return fit;
}

template <int d>
SPECSYNC_DETAIL_COLD void require_sound(const Fit& fit, const Problem<d>& problem,
                                        const Solution<d>& so_far) {
  if (!is_finite(fit.cost + fit.constant + fit.chi2.value_or(0))) {
    throw NumericalError("the arithmetic overflowed");
  }
  if (so_far.has_fitted_translations()) require_fitted(fit.cost, problem);
}

SPECSYNC_DETAIL_COLD inline void warn_if_unconverged(WarningLog& warnings, Convergence convergence,
                                                     const char* descent, bool gave_the_poses) {
  const bool at_limit = convergence == Convergence::iteration_limit;
  warnings.add(
      WarningKind::iteration_limit, convergence == Convergence::converged ? 0 : 1, descent,
      {at_limit ? " reached its iteration limit" : " was cut short", " before it converged"},
      gave_the_poses ? 1 : 0);
}

/// Costs the final values, and says what the caller should know of them.
template <int d>
SPECSYNC_DETAIL_COLD Diagnosis diagnose(const Problem<d>& problem, const Solution<d>& so_far,
                                        const Options<d>& options) {
  const IndexedGraph<d>& graph = problem.graph();
  Vector costs(graph.edges.size(), graph.arena());
  Diagnosis result{fit_of(graph, so_far.values, options, costs.data())};
  require_sound(result.fit, problem, so_far);
  const double cost = result.fit.cost;
  if (graph.edges.empty()) return result;

  WarningLog& warnings = result.warnings;
  const Component& summary = so_far.summary;
  if (!problem.monitor().cancelled()) {
    if (options.goal != Goal::initialization) {
      warn_if_unconverged(warnings, so_far.descent.convergence, "refinement",
                          !options.full_information);
    }
    if (options.full_information) {
      warn_if_unconverged(warnings, summary.convergence, "the descent on chi2", true);
    }
  }
  const bool refined = summary.convergence != Convergence::no_descent;
  const bool is_chained = options.method == Method::odometry && !refined;  // it fits no closure
  if (!options.robust.enabled && !is_chained) {
    warn_of_suspects(warnings, graph, so_far.values, costs);
  }
  constexpr double far_ratio = 3;          // a sound estimate is within about twice its bound
  constexpr double roundoff_margin = 1e3;  // so that exact data, whose bound is 0, pass
  if (so_far.has_localized && !summary.certified && !options.full_information) {
    warnings.add(WarningKind::localized, 1, "the eigenvectors have localized",
                 {" (smallest block singular value ", *summary.smallest_singular_value,
                  "), so the estimate may be poor: ",
                  refined ? "only a certificate can rule that out"
                          : "refine it, by --refine (Goal::local_minimum)"},
                 -*summary.smallest_singular_value);
  } else if (!refined && summary.lower_bound &&
             cost > far_ratio * *summary.lower_bound + roundoff_margin * problem.roundoff()) {
    warnings.add(WarningKind::far_from_bound, 1, "the cost ",
                 {cost, " is far above its lower bound ", *summary.lower_bound,
                  "; --refine (Goal::local_minimum) may lower it much"},
                 cost - *summary.lower_bound);
  }
  warn_of_free_directions(warnings, graph, so_far.free);
  warn_of_partial_information(warnings, graph);
  return result;
}

/// Finds usable values after a stage has broken off: those so far, else odometry. It never throws.
template <int d>
SPECSYNC_DETAIL_COLD Fallback<d> fall_back(const Problem<d>& problem, const Solution<d>& so_far,
                                           const Options<d>& options) {
  const IndexedGraph<d>& graph = problem.graph();
  Fallback<d> result;
  try {
    if (so_far.values.empty()) {
      result.values = chained_values(graph);
      problem.fit_translations(result.values.rotations.data(), result.values.translations);
    } else if (!so_far.initial_cost && !graph.edges.empty()) {
      result.values = completed_values(problem, so_far);
    }
    const Values<d>& values = result.values.empty() ? so_far.values : result.values;
    require_finite(values);
    result.fit = fit_of(graph, values, options);
    require_sound(result.fit, problem, so_far);
    return result;
  } catch (const NumericalError&) {
    // Chaining the measurements needs no solve.
  }
  result.values = chained_values(graph);
  place_landmarks(graph, result.values);
  result.fit = fit_of(graph, result.values, options);
  return result;
}

}  // namespace specsync::detail
