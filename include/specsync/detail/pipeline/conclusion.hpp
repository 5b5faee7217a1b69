#pragma once

#include "specsync/detail/pipeline/alarm.hpp"
#include "specsync/detail/pipeline/spurious_information.hpp"
#include "specsync/detail/pipeline/stages.hpp"

// The last stage of a component: diagnose() if all before it have succeeded, else fall_back().

namespace specsync::detail {

/// Each edge's cost under the call's final matrices goes to `costs` too, if that is not null.
template <int d>
SPECSYNC_DETAIL_COLD Fit fit_of(const Problem<d>& problem, const Values<d>& values,
                                const Options<d>& options, double* costs = nullptr) {
  const IndexedGraph<d>& graph = problem.graph();
  Fit fit{isotropic_cost(graph.edges, values, costs), isotropic_cost(graph.constants, values)};
  const Matrices matrices = final_matrices(problem, options);
  if (matrices == Matrices::scalar) return fit;
  const ChiSquared<d> chi2(graph, matrices);
  const double sum =
      chi2.cost(graph.edges, values, costs) + chi2.cost(graph.constants, values, nullptr);
  if (options.full_information) fit.chi2 = sum;
  if (graph.kernels == nullptr) return fit;
  fit.robust_cost = 0;
  for (const auto* edges : {&graph.edges, &graph.constants}) {
    for (const Edge<d>& edge : *edges) {
      const double plain = chi2.plain_chi2(edge, values);
      *fit.robust_cost += graph.kernel(edge).cost(plain);
      fit.kernel_weights.push_back(graph.kernel(edge).weight(plain));
    }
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

/// Warns of the measurements that the scalar weights cannot stand for. False if there are any.
template <int d>
SPECSYNC_DETAIL_COLD bool check_weights(WarningLog& warnings, const Problem<d>& problem,
                                        const Solution<d>& so_far, const Options<d>& options,
                                        double cost) {
  if (options.full_information) return true;
  const std::size_t left_out = problem.scales().left_out;
  const double negligible = options.refine.certificate_tolerance * cost + problem.roundoff();
  const std::size_t count =
      left_out > 0 ? left_out : count_misrepresented(problem, so_far.values, negligible);
  const char* consequence = "the estimate fits them only roughly";
  if (options.goal != Goal::initialization) {
    consequence =
        left_out > 0 ? "the refinement took their whole matrices, for which there is no certificate"
                     : "the poses do not fit them as their matrices ask, and are not certified";
  }
  warnings.add(WarningKind::measurements_left_out, count, "scalar weights cannot stand for ",
               {counted(count, "measurement"), " with little or no information on some axes: ",
                consequence, "; --full-information (full_information) uses all that they say"},
               static_cast<double>(count));
  return count == 0;
}

/// Costs the final values, and says what the caller should know of them.
template <int d>
SPECSYNC_DETAIL_COLD Diagnosis diagnose(const Problem<d>& problem, const Solution<d>& so_far,
                                        const Options<d>& options) {
  const IndexedGraph<d>& graph = problem.graph();
  Vector costs(graph.edges.size(), graph.arena());
  Diagnosis result{fit_of(problem, so_far.values, options, costs.data())};
  require_sound(result.fit, problem, so_far);
  const double cost = result.fit.cost;
  for (const Edge<d>& edge : graph.constants) {
    result.fit.degrees_of_freedom += measured_axes(graph, edge, Matrices::whole);
  }
  if (graph.edges.empty()) return result;

  WarningLog& warnings = result.warnings;
  const Component& summary = so_far.summary;
  const Matrices matrices = final_matrices(problem, options);
  if (!problem.monitor().cancelled()) {
    if (seeks_isotropic_optimum(problem, options)) {
      warn_if_unconverged(warnings, so_far.descent.convergence, "refinement",
                          !options.full_information);
    }
    if (matrices != Matrices::scalar) {
      warn_if_unconverged(warnings, summary.convergence,
                          options.full_information ? "the descent on chi2" : "refinement", true);
    }
  }
  const bool refined = summary.convergence != Convergence::no_descent;
  const FreeMotions<d> free(graph, so_far.values, gauge_matrices(graph));
  Index freedoms = matrices == Matrices::scalar
                       ? redundancy(problem, so_far.values, matrices)
                       : redundancy(problem, so_far.values, matrices, free);
  result.fit.degrees_of_freedom += freedoms;
  if (graph.kernels != nullptr) {
    freedoms = std::max<Index>(0, freedoms - discount_by_kernels(warnings, problem, costs));
  }
  warn_of_misfit<d>(warnings, problem, {graph, so_far.values, matrices, costs}, summary, options,
                    freedoms);
  result.honours_all = check_weights(warnings, problem, so_far, options, cost);
  constexpr double far_ratio = 3;          // a sound estimate is within about twice its bound
  constexpr double roundoff_margin = 1e3;  // so that exact data, whose bound is 0, pass
  if (so_far.has_localized && !summary.certified && !options.full_information) {
    warnings.add(
        WarningKind::localized, 1, "the eigenvectors have localized",
        {" (smallest block singular value ", *summary.smallest_singular_value,
         summary.safeguarded ? "), so the chordal estimate, which costs less, was taken; it too"
                             : "), so the estimate",
         " may be poor: ",
         refined ? "only a certificate can rule that out"
                 : "refine it, by --refine (Goal::local_minimum)"},
        -*summary.smallest_singular_value);
  } else if (!refined && problem.scales().left_out == 0 && summary.lower_bound &&
             cost > far_ratio * *summary.lower_bound + roundoff_margin * problem.roundoff()) {
    warnings.add(WarningKind::far_from_bound, 1, "the cost ",
                 {cost, " is far above its lower bound ", *summary.lower_bound,
                  "; --refine (Goal::local_minimum) may lower it much"},
                 cost - *summary.lower_bound);
  }
  result.floats =
      graph.residuals && free.pieces.count() == 1 && free.dimension() == pose_freedom<d>;
  if (!result.floats) warn_of_free_directions(warnings, problem, free, so_far.values);
  warn_of_partial_information(warnings, graph);
  if (graph.residuals && graph.residuals->scaling != nullptr) {
    graph.residuals->scaling->diagnose(graph, so_far.values, warnings);
  }
  if (graph.residuals && may_rest_on_noise(summary)) {
    warn_of_spurious_information(warnings, problem, so_far.values);
  }
  return result;
}

/// Finds usable values after a stage has broken off: those so far, else odometry. Only a residual
/// can make it throw.
template <int d>
SPECSYNC_DETAIL_COLD Fallback<d> fall_back(const Problem<d>& problem, const Solution<d>& so_far,
                                           const Options<d>& options) {
  const IndexedGraph<d>& graph = problem.graph();
  Fallback<d> result;
  try {
    if (so_far.values.empty()) {
      result.values = chained_values(graph);
      problem.fit_translations(result.values.rotations.data(), result.values.translations);
      if (graph.residuals) move_to_reference(graph, result.values);
    } else if (!so_far.initial_cost && !graph.edges.empty()) {
      result.values = completed_values(problem, so_far);
    }
    const Values<d>& values = result.values.empty() ? so_far.values : result.values;
    require_finite(values);
    result.fit = fit_of(problem, values, options);
    require_sound(result.fit, problem, so_far);
    return result;
  } catch (const NumericalError&) {
    // Chaining the measurements needs no solve.
  }
  result.values = chained_values(graph);
  place_landmarks(graph, result.values);
  if (graph.residuals) move_to_reference(graph, result.values);
  result.fit = fit_of(problem, result.values, options);
  return result;
}

}  // namespace specsync::detail
