#pragma once

#include <algorithm>
#include <limits>
#include <optional>
#include <utility>
#include <vector>

#include "specsync/detail/online/landmark_places.hpp"
#include "specsync/detail/online/smoother.hpp"

// A landmark begins where its first range or bearing allows. The smoother's steps would not find
// its place from there, so that is searched for anew until its residuals have determined it.

namespace specsync::detail {

/// Those whose ranges or bearings come or go, each once.
template <int d>
SPECSYNC_DETAIL_APART std::vector<int> sighted_landmarks(const OnlineGraph<d>& graph,
                                                         const Changes& changes) {
  std::vector<int> landmarks;
  for (const std::vector<int>* edges : {&changes.arriving, &changes.leaving}) {
    for (const int e : *edges) {
      const int landmark = graph.sighted_landmark(e);
      if (landmark != absent) landmarks.push_back(landmark);
    }
  }
  graph.sort_nodes(landmarks);
  landmarks.erase(std::unique(landmarks.begin(), landmarks.end()), landmarks.end());
  return landmarks;
}

/// Before its new edges go in, since the poses would adapt to the place that it has. True if
/// they end a doubt about it.
template <int d>
SPECSYNC_DETAIL_COLD bool retriangulate(Smoother<d>& smoother, int landmark) {
  constexpr std::size_t never = std::numeric_limits<std::size_t>::max();
  constexpr std::size_t one_in = 8;  // by so much its edges grow between two searches
  const OnlineGraph<d>& graph = smoother.graph();
  const OnlineNode<d>& node = graph.nodes[landmark];
  if (!smoother.system().is_free(landmark)) return false;
  Triangulation& state = smoother.triangulation_of(landmark);
  if (node.is_touched) state.next = 0;  // it is new, or has lost an edge
  const bool is_due = node.edges.size() >= state.next;
  const OnlineEdge<d>& newest = graph.edges[node.edges.back()];
  if (!is_due && (state.next == never || smoother.chi2_of(newest) <= newest.plausible)) {
    return false;
  }
  state.next = never;
  if (!rests_on_ranges(graph, landmark)) return false;
  const std::optional<Places<d>> places = search_places<d>(
      graph, landmark, [&](int end) { return smoother.values().frame(end); },
      [&](const OnlineEdge<d>& edge) { return !edge.is_leaving && smoother.has_all_ends(edge); });
  const bool was_in_doubt = std::exchange(state.is_in_doubt, !places || !places->is_beyond_doubt());
  if (state.is_in_doubt || places->rival) {
    state.next = node.edges.size() + node.edges.size() / one_in + 1;
  }
  if (!places) return false;
  const bool is_loose = smoother.system().restraint(landmark).weight > 0 || node.edges.size() <= d;
  const bool is_better = places->lead > worthwhile_gain(places->rows, places->variance());
  if (is_better || (is_loose && is_due)) {
    Frame<d> value = smoother.values().frame(landmark);
    value.translation += places->best.translation;
    smoother.set_node(landmark, value, true);
  }
  return was_in_doubt && !state.is_in_doubt;
}

}  // namespace specsync::detail
