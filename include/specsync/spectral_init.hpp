#pragma once

#include <utility>

#include "specsync/detail/solve/component_solver.hpp"
#include "specsync/detail/solve/validation.hpp"
#include "specsync/options.hpp"
#include "specsync/pose_graph.hpp"
#include "specsync/result.hpp"

namespace specsync {

/// Estimates poses from their relative measurements, with no initial guess.
///
/// With default options this is the paper's estimator, for each connected component: take the d
/// smallest eigenvectors of the data matrix Q, round their blocks to rotations (both in
/// detail::spectral_estimate), and solve for the translations. Options add outlier rejection,
/// refinement, a certificate of optimality and error bounds.
///
/// Throws InputError for an empty graph or an invalid option. Numerical trouble is a status in the
/// result. Calls share no state, so they may run concurrently.
template <int d>
Result<d> spectral_init(const PoseGraph<d>& graph, const Options<d>& options = {}) {
  detail::Monitor monitor(options.progress);
  const detail::Arena arena(graph.size() >= 256);  // fewer edges would not repay a huge page
  detail::validate(graph, options);
  const bool averaging = options.objective == Objective::rotations;
  detail::Network<d> network =
      detail::make_network(graph, averaging ? Terms::rotation : Terms::all);
  if (network.edges.empty()) throw InputError("no measurement has a positive weight in the cost");

  detail::Call<d> call{options, {graph, options.robust}, monitor, {graph, network.ids}};
  for (const auto& component : detail::split_components(std::move(network))) {
    detail::solve_component(component, call);
  }
  return call.builder.finish(options.goal, monitor);
}

#ifdef SPECSYNC_EXTERN_TEMPLATES
extern template Result<2> spectral_init(const PoseGraph<2>&, const Options<2>&);
extern template Result<3> spectral_init(const PoseGraph<3>&, const Options<3>&);
#endif

}  // namespace specsync
