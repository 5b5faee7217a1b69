#pragma once

#include "specsync/detail/robust/loss.hpp"
#include "specsync/detail/robust/weighted_fit.hpp"

namespace specsync::detail {

/// A view or landmark with many false edges can settle on one of them while its true ones, which
/// agree with each other, are all rejected. This tries each node that has no trusted edge and has
/// lost most of its others where each of them would put it. True if any has found a better seat.
template <int d>
SPECSYNC_DETAIL_COLD bool reseat_outvoted(const IndexedGraph<d>& graph, const Buffer<bool>& trusted,
                                          Hypothesis<d>& hypothesis,
                                          Callback<TruncatedLoss(Index)> loss) {
  auto support = Vector::zeros(graph.nodes());
  bool outvoted = false;
  for (Index e = 0; e < graph.edges.size(); ++e) {
    const double vote = trusted[e] ? 1e9 : hypothesis.beliefs[e].weight - 0.5;
    for (const int node : {graph.edges[e].from, graph.edges[e].to}) support[node] += vote;
    outvoted = outvoted || vote < 0;
  }
  if (!outvoted) return false;
  const Incidence touching(graph.nodes(), links_of(graph));
  Values<d>& values = hypothesis.values;
  bool moved = false;
  for (int node = 0; node < graph.nodes(); ++node) {
    if (support[node] >= 0 || graph.is_world(node)) continue;
    const bool is_frame = node < graph.frames();
    auto own = Buffer<Edge<d>>::with_room(touching[node].size());
    for (const int e : touching[node]) own.push_back(graph.edges[e]);
    Vector costs(own.size());
    const auto truncated_cost_at = [&](const Frame<d>& seat) {
      if (is_frame) values.set_rotation(node, seat.rotation);
      values.set_translation(node, seat.translation);
      total_cost(own, values, costs.data());
      double sum = 0;
      for (Index k = 0; k < own.size(); ++k) sum += loss(touching[node].first[k])(costs[k]);
      return sum;
    };
    Frame<d> best{values.rotation(is_frame ? node : 0), values.translation(node)};
    double least = truncated_cost_at(best) - loss(*touching[node].first).threshold / 4;
    for (Index k = 0; k < own.size(); k += own.size() / 24 + 1) {
      if (is_frame && !own[k].constrains_rotation()) continue;
      const Frame<d> seat = values.predicted(own[k], node);
      const double cost = truncated_cost_at(seat);
      if (cost >= least) continue;
      least = cost;
      best = seat;
      moved = true;
    }
    truncated_cost_at(best);
  }
  return moved;
}

}  // namespace specsync::detail
