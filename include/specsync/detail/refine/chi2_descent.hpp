#pragma once

#include <algorithm>

#include "specsync/detail/model/free_motions.hpp"
#include "specsync/detail/model/held_axes.hpp"
#include "specsync/detail/refine/newton.hpp"

namespace specsync::detail {

/// Priors on what is free under those matrices, for a descent from the values.
template <int d>
SPECSYNC_DETAIL_COLD Buffer<GaugePrior<d>> gauge_priors(const Problem<d>& problem,
                                                        const Values<d>& at, Matrices matrices) {
  if (!problem.graph().has_world()) return {};
  // Under whole matrices a turn may be free to first order only. A soft prior would let it creep.
  constexpr double firm = 1e9;
  return FreeMotions<d>(problem.graph(), at, matrices)
      .priors({(matrices == Matrices::scalar ? 1 : firm) * problem.unit(),
               typical_weight(problem.graph(), &Weights::tau)});
}

/// Moves values to a local minimum of chi2, while it holds what nothing measures.
template <int d>
SPECSYNC_DETAIL_COLD Descent descend_on_chi2(Problem<d>& problem, ChiSquared<d>& chi2,
                                             Values<d>& values, DescentPlan<d> plan) {
  const IndexedGraph<d>& graph = problem.graph();
  // The descent refits the translations after each step, by the scalar weights. Edges that those
  // leave out must have their say in that too.
  const bool leaves_out = problem.scales().left_out > 0;
  IndexedGraph<d> weighted = leaves_out ? graph : IndexedGraph<d>();
  for (Edge<d>& edge : weighted.edges) {
    if (edge.weighting != Weighting::left_out) continue;
    const auto [kappa, tau] = weights_of_informed(graph, edge);
    edge.weights = {chi2.share(edge) * kappa, chi2.share(edge) * tau};
  }
  Owner<Problem<d>> stand_in;
  if (leaves_out) stand_in.emplace(weighted, problem.pattern(), problem.settings());

  const HeldAxes<d> holds(graph, values);
  holds.add_to(chi2, graph.edges);
  constexpr double slight = 1e-9;  // far above the roundoff of a factor, and too little to slow it
  chi2.damping = slight;
  plan.priors = gauge_priors(problem, values, Matrices::where_left_out);
  const Descent descent = descend<d>(leaves_out ? *stand_in : problem, chi2, values,
                                     chi2.cost(graph.edges, values, nullptr), plan);
  if (leaves_out) problem.note(stand_in->arithmetic());
  chi2.damping = 0;
  holds.remove_from(chi2, graph.edges);
  return descent;
}

}  // namespace specsync::detail
