#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include "specsync/detail/estimate/algorithm_1.hpp"
#include "specsync/detail/pipeline/component_solver.hpp"
#include "specsync/options.hpp"
#include "specsync/pose_graph.hpp"
#include "specsync/result.hpp"

namespace specsync {

/// Estimates poses and landmarks from their measurements, with no initial guess.
///
/// With default options this is the paper's estimator, for each connected component: take the d
/// smallest eigenvectors of the data matrix Q, round their blocks to rotations, and solve for the
/// translations. Options add the other stages.
///
/// Throws InputError for an empty graph or an invalid option. Numerical trouble is a status in the
/// result. Calls share no state, so they may run concurrently.
template <int d>
Result<d> spectral_init(const PoseGraph<d>& graph, const Options<d>& options = {}) {
  detail::validate(graph, options);
  const BoundsOptions<d>& bounds = options.bounds;
  detail::Call<d> call(graph, options);
  while (call.has_next()) {
    detail::ComponentSolver<d> component(call.next(), call);
    if (component.has_edges()) {
      try {
        if (!call.monitor.proceed(Stage::initialization)) throw detail::Cancelled{};
        component.start_from(component.is_papers_case() ? detail::spectral_estimate(component.q())
                                                        : component.other_estimate());
        if (call.is_unscreened() && component.reject_outliers()) continue;
        if (options.goal != Goal::initialization) component.refine();
        component.recover_translations();
        if (options.full_information) component.minimize_chi2();
        if (bounds.enabled || bounds.truth || bounds.noise_samples > 0) component.evaluate_bounds();
      } catch (const NumericalError& error) {
        component.salvage(error.what());
      } catch (const detail::Cancelled&) {
        component.salvage();
      }
    }
    component.report();
  }
  return call.finish();
}

#ifdef SPECSYNC_EXTERN_TEMPLATES
extern template Result<2> spectral_init(const PoseGraph<2>&, const Options<2>&);
extern template Result<3> spectral_init(const PoseGraph<3>&, const Options<3>&);
#endif

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
