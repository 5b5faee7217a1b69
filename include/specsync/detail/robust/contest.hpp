#pragma once

#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "specsync/detail/robust/close_calls.hpp"
#include "specsync/detail/robust/searches.hpp"

namespace specsync::detail {

/// Takes the best of what the searches propose, so that one more search cannot make the score
/// worse.
template <int d>
class Contest {
 public:
  /// It begins with the hypothesis that keeps all edges. `rough` is for graduated non-convexity.
  SPECSYNC_DETAIL_COLD Contest(Judge<d>& judge, WeightedFit<d>& rough, Hypothesis<d> all,
                               Values<d> from)
      : start(std::move(from)), best(std::move(all)), judge_(judge), rough_(rough) {}
  SPECSYNC_DETAIL_COLD ~Contest() = default;

  const Values<d> start;  ///< from all edges
  Hypothesis<d> best;
  std::vector<Hypothesis<d>> rivals;  ///< those that lost narrowly

  /// Runs the searches at that scale, and then at each other one that their results point to.
  SPECSYNC_DETAIL_COLD void run(double scale) {
    constexpr Index most_scales = 5;  // each step passes a factor of same_scale or more
    const Vector steady = without_jumps(judge_);
    if (std::count(steady.begin(), steady.end(), 0) > 0) {
      enter([&] { return judge_.hypothesis_of(steady, start); });
    }
    for (Vector tried; scale > 0;) {
      tried.push_back(scale);
      double core = 0;
      enter([&] { return graduate(judge_, rough_, start, scale); }, &core);
      if (best.influence) enter([&] { return grow(judge_, best, scale); });
      if (is_confirmed_) tried.push_back(judge_.scale_of(best));
      scale = 0;
      for (const double next : {core, judge_.scale_of(best)}) {
        bool is_new = !judge_.criterion.is_truncated && tried.size() < most_scales && next > 0;
        for (const double earlier : tried) {
          is_new = is_new && std::max(next / earlier, earlier / next) > same_scale;
        }
        if (is_new) scale = next;
      }
    }
    if (best.is_settled) reconsider_groups();
  }

 private:
  /// Enters what a search proposes, after a local search. If that is new, the scale that its core
  /// shows goes to `core`. A search that breaks down leaves all as it was.
  SPECSYNC_DETAIL_COLD void enter(Callback<Hypothesis<d>()> search, double* core = nullptr) try {
    const bool is_first = std::exchange(is_first_, false);
    Hypothesis<d> proposal = search();
    if (is_first || !proposal.keeps_same_as(best)) {
      proposal = improve(judge_, std::move(proposal), judge_.criterion);
    }
    const bool is_same = proposal.keeps_same_as(best);
    is_confirmed_ = is_same && !is_first;
    if (core != nullptr && !is_confirmed_) {
      *core = noise_profile(judge_, proposal, Flips<d>(judge_, proposal, judge_.criterion)).core;
    }
    const double lead = judge_.lead(proposal, best, judge_.criterion);
    if (lead > 0) std::swap(best, proposal);
    proposal.influence.reset();
    if (!is_same && std::abs(lead) < clear_lead) rivals.push_back(std::move(proposal));
  } catch (const NumericalError&) {
    return;
  }

  /// A flip may pay only with those that it leads to. So the most promising groups that move the
  /// map are flipped even at a predicted loss, and the local search goes on from there.
  SPECSYNC_DETAIL_COLD void reconsider_groups() {
    constexpr Index most_trials = 3;
    const Flips<d> flips(judge_, best, judge_.criterion);
    Buffer<Flip> groups;
    for (const Flip& flip : flips.list) {
      const double threshold = judge_.candidates[flip.leader].threshold;
      const bool is_promising = flip.gain + flips.size_of(flip) * run_caution * threshold > 0;
      if (flip.is_group && is_promising && flip.added.shift > judge_.scale_of(best) * threshold) {
        groups.push_back(flip);
      }
    }
    groups = by_descending_gain(groups);
    const Vector before = best.switches;
    for (Index k = 0; k < std::min(most_trials, groups.size()); ++k) {
      Vector switches = best.switches;
      for (const int e : flips.members_of(groups[k])) switches[e] = 1 - before[e];
      enter([&] { return judge_.hypothesis_of(switches, best.values); });
    }
  }

  Judge<d>& judge_;
  WeightedFit<d>& rough_;
  bool is_first_ = true;
  bool is_confirmed_ = false;  ///< whether the last search found the best once more
};

}  // namespace specsync::detail
