#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include "specsync/detail/pipeline/call.hpp"
#include "specsync/detail/pipeline/conclusion.hpp"
#include "specsync/detail/pipeline/range_start.hpp"
#include "specsync/detail/pipeline/rival_places.hpp"
#include "specsync/detail/pipeline/robust_minimum.hpp"
#include "specsync/options.hpp"
#include "specsync/pose_graph.hpp"
#include "specsync/result.hpp"

namespace specsync {
namespace detail {

/// The batch solver, stage by stage. Given earlier poses, it keeps their frames.
template <int d, class = BuildFlags>
Result<d> solve(const FactorList<d>& input, const Options<d>& given,
                const PoseMap<d>* before = nullptr) {
  validate(input, given);
  if (input.solver != nullptr) return input.solver->solve(input, given, before);
  Call<d> call(input, given);
  const Options<d>& options = call.options();
  while (call.has_next()) {
    const IndexedGraph<d> component = call.next();
    Problem<d> problem = call.problem_of(component);
    Solution<d> solution(problem, options);
    try {
      if (!component.edges.empty()) {
        solution.take(estimate_rotations(problem, options));
        if (starts_on_ranges(component, solution.summary.start, options)) {
          solution.take(start_on_ranges(problem, solution, options));
        }
        if (call.is_unscreened() &&
            call.take(reject_outliers(problem, solution, options, call.credits()))) {
          continue;
        }
        // Under kernels the least-squares cost of all the measurements is no judge of a start.
        if (component.kernels == nullptr) {
          solution.take(safeguard(problem, solution, options));
        }
        if (seeks_isotropic_optimum(problem, options)) {
          solution.take(refine(problem, solution, options.refine));
          solution.take(seek_global_optimum(problem, solution, options));
        } else {
          solution.take(recover_translations(problem, solution, options));
        }
        if (component.kernels != nullptr) {
          solution.take(minimize_robust_cost(problem, solution, options));
        } else if (final_matrices(problem, options) != Matrices::scalar) {
          solution.take(minimize_chi2(problem, solution, options));
        }
        solution.take(
            weigh_rival_places(problem, solution, options,
                               explores(options) ? BetterPlace::take : BetterPlace::report));
        if (wants_bounds(options.bounds) && !component.residuals) {
          solution.take(evaluate_bounds(problem, solution, options.bounds));
        }
      }
      solution.take(diagnose(problem, solution, options));
    } catch (const NumericalError& error) {
      call.note_failure(component, error);
      solution.take(fall_back(problem, solution, options));
    } catch (const Cancelled&) {
      solution.take(fall_back(problem, solution, options));
    }
    move_to_reference(component, solution.values);
    if (before != nullptr) keep_frames(component, *before, solution.values);
    call.add(problem, solution);
  }
  return call.finish();
}

}  // namespace detail

/// Estimates poses and landmarks from their measurements, with no initial guess. The poses are
/// world_T_body, in the measurements' unit of length. Without priors or fixed vertices, the world
/// is the frame of the lowest id.
///
/// With default options this is the paper's estimator, for each connected component: take the d
/// smallest eigenvectors of the data matrix Q, round their blocks to rotations, and solve for the
/// translations. Where those eigenvectors localize, the chordal estimate is returned if it costs
/// less. Options add the other stages.
///
/// Throws InputError for an empty graph or an invalid option, and ResidualError if one of the
/// caller's residuals fails. Numerical trouble is a status in the result. Calls share no state, so
/// they may run concurrently. The graph must not change during one.
template <int d, class = detail::BuildFlags>
Result<d> spectral_init(const PoseGraph<d>& graph, const Options<d>& options = {}) {
  detail::FactorList<d> input = detail::factors_of(graph);
  if (options.objective == Objective::rotations) detail::drop_rangelike(input);
  return detail::solve(input, options);
}

#ifdef SPECSYNC_EXTERN_TEMPLATES
extern template Result<2> spectral_init(const PoseGraph<2>&, const Options<2>&);
extern template Result<3> spectral_init(const PoseGraph<3>&, const Options<3>&);
extern template Result<2> detail::solve(const FactorList<2>&, const Options<2>&, const PoseMap<2>*);
extern template Result<3> detail::solve(const FactorList<3>&, const Options<3>&, const PoseMap<3>*);
#endif

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
