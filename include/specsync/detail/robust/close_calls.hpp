#pragma once

#include <algorithm>
#include <optional>
#include <vector>

#include "specsync/detail/robust/noise_profile.hpp"

// Where the evidence hardly decides between maps that differ much.

namespace specsync::detail {

/// A lead below this is odds of less than twenty to one.
inline constexpr double clear_lead = 6;

/// An edge that one hypothesis keeps and the other's map is far from, or `absent`.
template <int d>
SPECSYNC_DETAIL_COLD int edge_in_dispute(const Judge<d>& judge, const Hypothesis<d>& one,
                                         const Hypothesis<d>& other, const NoiseProfile& noise) {
  for (int e = 0; e < one.switches.size(); ++e) {
    if (one.keeps(e) != other.keeps(e) &&
        is_far((one.keeps(e) ? other : one).costs[e], judge.candidates[e], noise.of_tail)) {
      return e;
    }
  }
  return absent;
}

/// The flips that would move the map far at about the same score, the most promising first. A kept
/// group counts without the caution that the criterion has for runs.
template <int d>
SPECSYNC_DETAIL_COLD Buffer<Flip> doubtful_flips(const Judge<d>& judge,
                                                 const Hypothesis<d>& hypothesis,
                                                 const Flips<d>& flips, const NoiseProfile& noise) {
  Buffer<Flip> doubtful;
  for (const Flip& flip : flips.list) {
    const Candidate& candidate = judge.candidates[flip.leader];
    const double followers = hypothesis.keeps(flip.leader) ? flips.size_of(flip) - 1 : 0;
    if (flip.gain + followers * run_caution * candidate.threshold > -clear_lead &&
        is_far(flip.added.shift / flips.size_of(flip), candidate, noise.of_tail)) {
      doubtful.push_back(flip);
    }
  }
  return by_descending_gain(doubtful);
}

/// The kept edges and groups that alone hold a part of the map in place, while a rejected one of
/// more than half their size would put it elsewhere. Nothing can test either.
template <int d>
SPECSYNC_DETAIL_COLD Buffer<Flip> contested_bridges(const Judge<d>& judge,
                                                    const Hypothesis<d>& hypothesis,
                                                    const Flips<d>& flips) {
  const Buffer<Edge<d>>& edges = judge.graph.edges;
  auto degrees = Vector::zeros(judge.graph.nodes());
  for (Index e = 0; e < edges.size(); ++e) {
    for (const int end : {edges[e].from, edges[e].to}) degrees[end] += hypothesis.switches[e];
  }
  Buffer<Flip> bridges;
  Vector tested = hypothesis.switches;
  for (const Flip& flip : flips.list) {
    const Edge<d>& edge = edges[flip.leader];
    const bool is_alone = std::min(degrees[edge.from], degrees[edge.to]) == flips.size_of(flip);
    if (!hypothesis.keeps(flip.leader) || (flip.added.axes > 0 && !is_alone)) continue;
    bridges.push_back(flip);
    for (const int e : flips.members_of(flip)) tested[e] = 0;
  }
  DisjointSets parts(judge.graph.nodes());
  for (Index e = 0; e < edges.size(); ++e) {
    if (tested[e] > 0) parts.join(edges[e].from, edges[e].to);
  }
  auto largest_rival = Vector::zeros(judge.graph.nodes());
  for (const Flip& flip : flips.list) {
    const Link ends{parts.find(edges[flip.leader].from), parts.find(edges[flip.leader].to)};
    if (hypothesis.keeps(flip.leader) || ends.from == ends.to) continue;
    for (const int part : {ends.from, ends.to}) {
      largest_rival[part] = std::max(largest_rival[part], flips.size_of(flip));
    }
  }
  Buffer<Flip> contested;
  for (const Flip& flip : bridges) {
    const Edge<d>& edge = edges[flip.leader];
    const double rival =
        std::min(largest_rival[parts.find(edge.from)], largest_rival[parts.find(edge.to)]);
    if (2 * rival > flips.size_of(flip)) contested.push_back(flip);
  }
  return contested;
}

/// Edges on which the map depends, and on which the evidence hardly decides. All have one verdict.
struct Dispute {
  Buffer<int> edges = {};
  int step = absent;  ///< of the odometry, whose slip would explain them
};

struct CloseCalls {
  Dispute dispute = {};
  Buffer<int> bridges = {};  ///< single kept edges that hold a part in place, against rejected ones
  std::optional<std::size_t> blurred_sensor = {};  ///< whose errors leave no gap
};

template <int d>
SPECSYNC_DETAIL_COLD CloseCalls close_calls_of(const Judge<d>& judge, const Hypothesis<d>& best,
                                               const std::vector<Hypothesis<d>>& rivals) {
  const Flips<d> flips(judge, best, judge.criterion);
  const NoiseProfile noise = noise_profile(judge, best, flips);
  CloseCalls calls;
  if (!judge.criterion.is_truncated) calls.blurred_sensor = sensor_without_gap(judge, best);
  Buffer<int>& disputed = calls.dispute.edges;
  Buffer<Flip> doubtful = doubtful_flips(judge, best, flips, noise);
  for (const Flip& bridge : contested_bridges(judge, best, flips)) {
    if (bridge.is_group) {
      doubtful = Buffer<Flip>::filled(1, bridge);
    } else {
      calls.bridges.push_back(bridge.leader);
    }
  }
  if (!doubtful.empty()) disputed = flips.edges_of(doubtful[0]);
  for (const Hypothesis<d>& rival : rivals) {
    // Views differ on many edges near the threshold, and that moves nothing.
    if (!disputed.empty() || judge.is_view_graph()) break;
    if (judge.lead(best, rival, judge.criterion) >= clear_lead) continue;
    if (const int e = edge_in_dispute(judge, best, rival, noise); e != absent) {
      disputed.push_back(e);
    }
  }
  return calls;
}

}  // namespace specsync::detail
