#pragma once

#include <algorithm>
#include <optional>
#include <vector>

#include "specsync/detail/online/online_graph.hpp"
#include "specsync/detail/start/rigid_fit.hpp"

// Where the ranges and bearings of an online graph allow a landmark to be.

namespace specsync::detail {

/// Whether only such residuals place it. A summary has made its place final.
template <int d>
SPECSYNC_DETAIL_COLD bool rests_on_ranges(const OnlineGraph<d>& graph, int landmark) {
  bool has_range = false;
  for (const int e : graph.nodes[landmark].edges) {
    const OnlineEdge<d>& edge = graph.edges[e];
    if (edge.is_leaving) continue;
    if (graph.store.is_summary(e) || (edge.determines(landmark) && edge.from != graph.world)) {
      return false;
    }
    has_range = has_range || edge.is_rangelike();
  }
  return has_range;
}

/// By the newest of its edges that count, and a sample of the others.
template <int d>
SPECSYNC_DETAIL_COLD std::optional<Places<d>> search_places(
    const OnlineGraph<d>& graph, int landmark, Callback<Frame<d>(int)> value_of,
    Callback<bool(const OnlineEdge<d>&)> counts) {
  constexpr std::size_t newest = 8;
  constexpr std::size_t sample = 96;  // which bounds the time
  const std::vector<int>& edges = graph.nodes[landmark].edges;
  const std::size_t older = edges.size() - std::min(newest, edges.size());
  const std::size_t count = std::min(sample, older);
  RigidFit<d> fit;
  for (std::size_t k = 0; k < count + edges.size() - older; ++k) {
    const OnlineEdge<d>& edge =
        graph.edges[edges[k < count ? spread_index(k, count, older) : older + k - count]];
    if (edge.axes == 0 || !counts(edge)) continue;
    const auto end_at = [&](int end) {
      const int node = edge.ends().first[end];
      return FittedEnd<d>{value_of(node), graph.nodes[node].kind, node == landmark};
    };
    if (edge.residual != nullptr) {
      fit.add(*edge.residual, end_at, tolerant_kernel);
    } else {
      fit.add(edge, edge.whitening, end_at, tolerant_kernel);
    }
  }
  return fit.search();
}

/// In the last answer.
template <int d>
SPECSYNC_DETAIL_COLD bool is_determined(const OnlineGraph<d>& graph, int landmark) {
  if (graph.nodes[landmark].is_fixed || !rests_on_ranges(graph, landmark)) return true;
  const std::optional<Places<d>> places = search_places<d>(
      graph, landmark, [&](int node) { return graph.answer[node]; },
      [](const OnlineEdge<d>& edge) { return edge.standing == Standing::in_use; });
  return places && !places->is_elsewhere && places->is_beyond_doubt();
}

}  // namespace specsync::detail
