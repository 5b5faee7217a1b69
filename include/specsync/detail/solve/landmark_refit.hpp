#pragma once

#include <utility>

#include "specsync/detail/cost/cost_function.hpp"
#include "specsync/detail/cost/linearization.hpp"
#include "specsync/detail/factors/information.hpp"

namespace specsync::detail {

/// Ranges may leave a landmark a valley that is a circle, and a straight step leaves that. This
/// takes each landmark that has only residuals back to its floor, with all else held. Returns the
/// cost, which is no higher than it was.
template <int d>
SPECSYNC_DETAIL_COLD double refit_landmarks(const IndexedGraph<d>& graph,
                                            const CostFunction<d>& objective,
                                            const Buffer<Edge<d>>& edges, Values<d>& values,
                                            double cost) try {
  constexpr double damping = 1e-3;  // so that it does not move along the valley
  auto has_edge = Buffer<bool>::zeros(graph.nodes());
  for (const Edge<d>& edge : edges) has_edge[edge.to] |= !edge.is_proxy();
  Buffer<Edge<d>> sights;
  for (const Edge<d>& edge : edges) {
    if (graph.is_landmark(edge.to) && !has_edge[edge.to]) sights.push_back(edge);
  }
  if (sights.empty()) return cost;
  Linearization<d> linearized;
  objective.linearize(sights, values, linearized);
  auto hessians = Buffer<PoseMatrix<d>>::zeros(graph.landmarks());
  auto slopes = Buffer<Twist<d>>::zeros(graph.landmarks());
  for (const auto& model : linearized.residuals) {
    const int landmark = sights[model.edge].to;
    const int k = model.argument_at(landmark);
    hessians[landmark - graph.frames()] += model.hessian(k, k);
    slopes[landmark - graph.frames()] += model.slope(k);
  }
  Values<d> refitted = values;
  for (int k = 0; k < graph.landmarks(); ++k) {
    linear_part<d>(damped_solution<d>(hessians[k], slopes[k], damping))
        .subtract_from(&refitted.translations[Index{graph.frames() + k} * d]);
  }
  const double lower = objective.cost(edges, refitted, nullptr);
  if (!(lower < cost)) return cost;
  values = std::move(refitted);
  return lower;
} catch (const UndefinedResidual&) {
  return cost;
}

}  // namespace specsync::detail
