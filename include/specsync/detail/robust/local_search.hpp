#pragma once

#include <algorithm>
#include <limits>
#include <utility>

#include "specsync/detail/robust/flips.hpp"

namespace specsync::detail {

/// The flips that are worth a trial, the most promising first.
template <int d>
SPECSYNC_DETAIL_COLD Buffer<Flip> promising(const Judge<d>& judge, const Hypothesis<d>& hypothesis,
                                            const Flips<d>& flips, double scale) {
  Buffer<Flip> found;

  for (Flip flip : flips.list) {
    // An edge that fits may gain nothing alone, if it splits a rejected run, and yet with the
    // others.
    if (!hypothesis.keeps(flip.leader) && !flip.is_group) {
      flip.gain = std::max(flip.gain,
                           1 - flip.added.chi2 / (scale * judge.candidates[flip.leader].threshold));
      if (flip.gain <= 0 && may_pivot(flip.added, hypothesis.costs[flip.leader])) flip.gain = tiny;
    }
    if (flip.gain > 0) found.push_back(flip);
  }
  return by_descending_gain(found);
}

struct SearchPlan {
  Moves moves = Moves::all;
  Index batch = std::numeric_limits<int>::max();  ///< how many flips to try at once, at first
};

/// Flips verdicts for as long as a real fit confirms that this lowers the score. It tries more
/// flips at once after a success, and fewer after a failure.
template <int d>
SPECSYNC_DETAIL_COLD void improve(Judge<d>& judge, Hypothesis<d>& best, const Criterion& by,
                                  SearchPlan plan = {}) {
  constexpr Index batch_growth = 3;
  // A false measurement strains its neighbours too, but they promise less than this share of its
  // gain.
  constexpr double strained_share = 0.25;
  int refutations_left = 4;  // by then the predictions are within their own error
  auto refuted = Buffer<bool>::zeros(2 * best.switches.size());
  const auto key_of = [](const Flip& flip) { return 2 * flip.leader + (flip.is_group ? 1 : 0); };
  best.is_settled = true;
  for (int fits_left = judge.fits_per_search; fits_left > 0;) {
    const Flips<d> flips(judge, best, by, plan.moves);
    const Buffer<Flip> ranked = promising(judge, best, flips, by.scale(best.tally));
    for (;;) {
      Vector switches = best.switches;
      Index count = 0;
      const Flip* first = nullptr;
      auto is_loosened = Buffer<bool>::zeros(judge.graph.nodes());
      for (const Flip& flip : ranked) {
        if (refuted[key_of(flip)]) continue;
        if (first == nullptr) first = &flip;
        if (best.keeps(flip.leader) && flip.gain < strained_share * first->gain) continue;
        // Each prediction counts on the other edges of its poses.
        if (best.keeps(flip.leader) && best.influence) {
          const Edge<d>& edge = judge.graph.edges[flip.leader];
          if (is_loosened[edge.from] || is_loosened[edge.to]) continue;
          for (const int end : {edge.from, edge.to}) is_loosened[end] = end < judge.graph.poses();
        }
        for (const int e : flips.members_of(flip)) switches[e] = 1 - best.switches[e];
        if (++count == plan.batch) break;
      }
      if (first == nullptr || refutations_left == 0) return;
      --fits_left;
      Hypothesis<d> trial = judge.hypothesis_of(std::move(switches), best.values);
      if (judge.lead(trial, best, by) > score_precision) {
        best = std::move(trial);
        plan.batch = std::max(plan.batch, batch_growth * count);
        break;
      }
      if (count == 1) {
        refuted[key_of(*first)] = true;
        --refutations_left;
      }
      plan.batch = std::max<Index>(1, count / (batch_growth + 1));
    }
  }
  best.is_settled = false;
}

}  // namespace specsync::detail
