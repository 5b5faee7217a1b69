#pragma once

#include <utility>
#include <vector>

#include "specsync/detail/online/online_graph.hpp"
#include "specsync/detail/pipeline/rival_places.hpp"
#include "specsync/spectral_init.hpp"

// An online graph as the batch call takes it, and its answer as the batch call gives one.

namespace specsync::detail {

/// The store knows what is trusted or presumed, since the solver infers that edge by edge.
template <int d>
SPECSYNC_DETAIL_COLD Options<d> batch_options(const OnlineGraph<d>& graph,
                                              const FactorList<d>& input,
                                              const OnlineOptions& online) {
  Options<d> options;
  options.threads = online.threads;
  options.progress = online.progress;
  options.covariance_frame = online.covariance_frame;
  options.robust = {online.robust.enabled, online.robust.threshold, Trust::nothing};
  options.full_information = true;
  for (int source = 0; source < input.size(); ++source) {
    if (graph.edges[input.slot(source)].kernel.loss != Loss::none) options.kernel = online.kernel;
  }
  return options;
}

template <int d>
SPECSYNC_DETAIL_COLD Rejection<d> held_back_in(const IndexedGraph<d>& component,
                                               const Values<d>& values, const FactorList<d>& input,
                                               const OnlineGraph<d>& graph) {
  Vector switches(component.edges.size());
  Buffer<Credit> credits(switches.size());
  for (Index e = 0; e < switches.size(); ++e) {
    const int slot = input.slot(component.edges[e].source);
    switches[e] = graph.edges[slot].standing == Standing::held_back ? 0 : 1;
    credits[e] = graph.is_doubted(slot) ? Credit::doubted : Credit::trusted;
  }
  return rejection_by(switches, credits, component, values);
}

/// The last answer as it stands, after the batch call's closing stage. `scale` is that of the
/// variances.
template <int d>
SPECSYNC_DETAIL_COLD Result<d> diagnose_answer(const OnlineGraph<d>& graph,
                                               const OnlineOptions& online, double scale,
                                               bool with_covariances) {
  const FactorList<d> input = graph.factors(Version::last);
  require_measurements(input);
  Options<d> options = batch_options(graph, input, online);
  options.progress = nullptr;
  options.covariances = with_covariances;
  // Without rejection too, measurements are held back while they wait for a review.
  for (int source = 0; source < input.size(); ++source) {
    options.robust.enabled |= graph.edges[input.slot(source)].standing == Standing::held_back;
  }
  const auto value_of = [&](NodeKind kind, Id id) { return graph.answer[graph.slot_of(kind, id)]; };
  Call<d> call(input, options);
  while (call.has_next()) {
    const IndexedGraph<d> component = call.next();
    Values<d> values = values_by<d>(component, value_of);
    if (call.is_unscreened()) {
      Rejection<d> rejection = held_back_in(component, values, input, graph);
      rejection.noise_scale = scale;
      if (call.take(std::move(rejection))) continue;
    }
    const Problem<d> problem = call.problem_of(component);
    Solution<d> solution(problem, options);
    const double cost = total_cost(component.edges, values);
    solution.take(Chi2Minimum<d>{std::move(values), {cost, 0, Convergence::converged}, cost});
    try {
      solution.take(weigh_rival_places(problem, solution, options, BetterPlace::report));
      solution.take(diagnose(problem, solution, options));
    } catch (const NumericalError& error) {
      call.note_failure(component, error);
    }
    call.add(problem, solution);
  }
  return call.finish();
}

}  // namespace specsync::detail
