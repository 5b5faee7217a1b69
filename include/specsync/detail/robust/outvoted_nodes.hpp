#pragma once

#include <algorithm>

#include "specsync/detail/cost/cost_function.hpp"
#include "specsync/detail/start/rigid_parts.hpp"

namespace specsync::detail {

/// Where d of its residuals put a landmark, as bearings or ranges do. They are spread over its
/// edges, from that one on.
template <int d>
SPECSYNC_DETAIL_COLD Frame<d> placed_by_views(const IndexedGraph<d>& graph, int landmark,
                                              Adjacency::Neighbours edges, Index first,
                                              const Values<d>& values) {
  RigidFit<d> fit;
  for (int k = 0; k < d; ++k) {
    const Edge<d>& edge = graph.edges[edges.first[(first + k * edges.size() / d) % edges.size()]];
    if (edge.is_proxy()) {
      add_term(fit, graph, edge, values, [&](int node) { return node == landmark; });
    }
  }
  Frame<d> place = values.value(landmark);
  if (const std::optional<Places<d>> places = fit.search()) {
    place.translation += places->best.translation;
  }
  return place;
}

/// A view or landmark with many false edges can settle on one of them while its true ones, which
/// agree with each other, are all rejected. This tries each node that has no trusted edge and has
/// lost most of its others where each of them would put it. True if any has moved.
template <int d>
SPECSYNC_DETAIL_COLD bool reinitialize_outvoted(const IndexedGraph<d>& graph,
                                                const CostFunction<d>& objective,
                                                const Vector& thresholds, const Vector& switches,
                                                Values<d>& values) {
  constexpr Index most_trials = 24;  // finds a true edge almost surely if a quarter are true
  auto support = Vector::zeros(graph.nodes());
  for (Index e = 0; e < graph.edges.size(); ++e) {
    const double vote =
        thresholds[e] == huge ? static_cast<double>(switches.size()) : switches[e] - 0.5;
    for (const int node : {graph.edges[e].from, graph.edges[e].to}) support[node] += vote;
  }
  const Incidence touching(graph.nodes(), links_of(graph));
  bool moved = false;
  for (int node = 0; node < graph.first_variable(); ++node) {
    if (support[node] >= 0 || graph.is_world(node)) continue;
    const bool is_frame = node < graph.frames();
    auto own = Buffer<Edge<d>>::with_room(touching[node].size());
    for (const int e : touching[node]) own.push_back(graph.edges[e]);
    Vector costs(own.size());
    // In rejected edges.
    const auto truncated_cost_at = [&](const Frame<d>& place) {
      values.set_value(node, place);
      try {
        objective.cost(own, values, costs.data());
      } catch (const UndefinedResidual&) {
        return huge;
      }
      double sum = 0;
      for (Index k = 0; k < own.size(); ++k) {
        sum += std::min(1.0, costs[k] / thresholds[touching[node].first[k]]);
      }
      return sum;
    };
    Frame<d> best = values.value(node);
    constexpr double least_gain = 0.25;  // less would only move it within the noise
    double least = truncated_cost_at(best) - least_gain;
    for (Index k = 0; k < own.size(); k += own.size() / most_trials + 1) {
      if (is_frame && !own[k].constrains_rotation()) continue;
      const bool is_loose = own[k].origin == Origin::loose_proxy;
      if (is_loose && is_frame) continue;
      const Frame<d> place = is_loose ? placed_by_views(graph, node, touching[node], k, values)
                                      : values.predicted(own[k], node);
      const double cost = truncated_cost_at(place);
      if (cost >= least) continue;
      least = cost;
      best = place;
      moved = true;
    }
    truncated_cost_at(best);
  }
  return moved;
}

}  // namespace specsync::detail
