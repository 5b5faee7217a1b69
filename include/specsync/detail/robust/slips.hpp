#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <utility>

#include "specsync/detail/robust/close_calls.hpp"
#include "specsync/detail/robust/local_search.hpp"

// The other searches hold on to the odometry. Where a step has slipped, they must strain or reject
// all that crosses it, and those measurements then have one offset in common.

namespace specsync::detail {

/// Seeks one step without which a hypothesis would be better.
template <int d>
class SlipSearch {
 public:
  SPECSYNC_DETAIL_COLD SlipSearch(Judge<d>& judge, const Hypothesis<d>& so_far)
      : judge_(judge), so_far_(so_far), prices_(Vector::zeros(so_far.switches.size())) {
    const double scale = judge.scale_of(so_far);
    for (int e = 0; e < prices_.size(); ++e) {
      const Edge<d>& edge = judge.graph.edges[e];
      if (judge.may_cut(e)) steps_.push_back(e);
      if (so_far.keeps(e) || edge.odometry || edge.is_proxy()) continue;
      if (is_far(so_far.costs[e], judge.candidates[e], scale)) rejected_.push_back(e);
      prices_[e] = judge.charge_for(e, so_far.switches, so_far, judge.criterion, scale).price -
                   judge.criterion.price_of_noise(judge.candidates[e], scale);
    }
  }
  SPECSYNC_DETAIL_COLD ~SlipSearch() = default;

  Dispute dispute;  ///< where a cut lost only to the presumption

  SPECSYNC_DETAIL_COLD std::optional<Hypothesis<d>> run() {
    constexpr int most_trials = 3;
    if (steps_.empty()) return std::nullopt;
    std::optional<Hypothesis<d>> cut = cut_for(so_far_, {});
    for (int trial = 0; !cut && trial < most_trials; ++trial) {
      const Buffer<int> dissenters = take_dissenters();
      if (dissenters.empty()) break;
      Vector switches = so_far_.switches;
      // Some agree by chance, and those are seldom in the closer half.
      for (Index k = 0; 2 * k < dissenters.size(); ++k) switches[dissenters[k]] = 1;
      cut = cut_for(judge_.hypothesis_of(std::move(switches), so_far_.values), dissenters);
    }
    return cut;
  }

 private:
  /// The dearest set of rejected edges that have about one offset, the closest first. It is empty
  /// once no two agree.
  SPECSYNC_DETAIL_COLD Buffer<int> take_dissenters() {
    constexpr Index most_samples = 48;  // almost surely one of a set that is a tenth of all
    // Of an edge's cost. Drift keeps distant ones from agreeing within their noise.
    constexpr double unexplained = 0.1;
    Vector best;
    double most = 0;
    for (Index k = 0; k < rejected_.size(); k += rejected_.size() / most_samples + 1) {
      Vector shares(rejected_.size());
      double price = 0;
      for (Index other = 0; other < shares.size(); ++other) {
        const int e = rejected_[other];
        shares[other] =
            judge_.chi2_beside(e, rejected_[k], so_far_.values) / (so_far_.costs[e] + tiny);
        if (other != k && shares[other] < unexplained) price += prices_[e];
      }
      if (price <= most) continue;
      most = price;
      best = std::move(shares);
    }
    Buffer<int> taken;
    Buffer<int> left;
    for (const int k : ascending_order(best)) {
      (best[k] < unexplained ? taken : left).push_back(rejected_[k]);
    }
    rejected_ = std::move(left);
    return taken;
  }

  /// The hypothesis without the step that takes most of its strain, if that then wins.
  SPECSYNC_DETAIL_COLD std::optional<Hypothesis<d>> cut_for(const Hypothesis<d>& strained,
                                                            const Buffer<int>& dissenters) {
    const Buffer<int> suspects = most_strained_steps(strained);
    if (suspects.empty()) return std::nullopt;
    int step = suspects[0];
    Hypothesis<d> cut = without(strained, step);
    if (const int likelier = likeliest_of(suspects, cut.values); likelier != step) {
      Hypothesis<d> other = without(strained, likelier);
      if (lead_of(other) - least_lead(likelier, other) > lead_of(cut) - least_lead(step, cut)) {
        cut = std::move(other);
        step = likelier;
      }
    }
    // With dissenters, even a cut that cannot win may be worth a warning.
    double hope = lead_of(cut) - (dissenters.empty() ? least_lead(step, cut) : 0);
    for (const int e : dissenters.empty() ? rejected_ : dissenters) {
      hope += cut.keeps(e) ? 0 : prices_[e];
    }
    if (hope < 0) return std::nullopt;
    improve(judge_, cut, judge_.criterion);
    const double lead = lead_of(cut);
    if (lead < score_precision) return std::nullopt;
    if (cut.keeps(step) || lead > presumption_of(step, cut)) return cut;
    if (!dispute.edges.empty()) return std::nullopt;
    dispute.step = step;
    for (const int k : ascending_order(dissenters)) {
      if (cut.keeps(dissenters[k])) dispute.edges.push_back(dissenters[k]);
    }
    return std::nullopt;
  }

  /// The one whose cut would lower chi2 most, and then those that would do nearly as well. None if
  /// that would not repay it, or would leave most of what the dissenters have brought.
  SPECSYNC_DETAIL_COLD Buffer<int> most_strained_steps(const Hypothesis<d>& strained) const {
    Vector losses(steps_.size());
    for (Index k = 0; k < steps_.size(); ++k) {
      losses[k] = strained.keeps(steps_[k]) ? -strained.added_by(steps_[k]) : 0;
    }
    const Buffer<int> order = ascending_order(losses);
    const int first = steps_[order[0]];
    const double price = judge_.candidates[first].threshold + judge_.surcharge_on(first);
    const double most = -losses[order[0]];
    Buffer<int> suspects;
    if (!(most > std::max(price * judge_.scale_of(so_far_),
                          (strained.tally.chi2 - so_far_.tally.chi2) / 2))) {
      return suspects;
    }
    constexpr double nearly = 0.5;  // as far as a prediction from a bent map is good
    for (const int k : order) {
      if (-losses[k] >= nearly * most) suspects.push_back(steps_[k]);
    }
    return suspects;
  }

  /// Where the offset that the first one has at those values would leave the least odd motion.
  SPECSYNC_DETAIL_COLD int likeliest_of(const Buffer<int>& suspects, const Values<d>& at) const {
    const Buffer<Edge<d>>& edges = judge_.graph.edges;
    const Edge<d>& first = edges[suspects[0]];
    const Frame<d> offset = at.frame(first.to) * at.predicted(first, first.to).inverse();
    int best = suspects[0];
    double least = huge;
    for (const int e : suspects) {
      // A loop may pass a step in either direction.
      for (const Frame<d>& motion : {offset, offset.inverse()}) {
        const Edge<d>& step = edges[e];
        const double oddity = judge_.usual_motion.oddity_left(step, at.frame(step.from),
                                                              motion * at.predicted(step, step.to));
        if (oddity < least) best = e;
        least = std::min(least, oddity);
      }
    }
    return best;
  }

  /// A step that was measured as an ordinary motion must be off by more than any drift explains.
  double least_lead(int step, const Hypothesis<d>& cut) const {
    constexpr double clearly_less = 0.25;  // half the length or the angle
    const double oddity = judge_.usual_motion.oddity_left(judge_.graph.edges[step], cut.values);
    return oddity < clearly_less ? 0 : far_chi2(judge_.candidates[step]);
  }

  /// One mistake can make a run of any length, and many mistakes can agree by chance. So to outvote
  /// such a step it also takes more than the longest run, and more than all that stays rejected.
  SPECSYNC_DETAIL_COLD double presumption_of(int step, const Hypothesis<d>& cut) const {
    const double least = least_lead(step, cut);
    if (least == 0) return 0;
    const Incidence runs = judge_.groups_of(so_far_.switches, Vector::zeros(prices_.size()), 1);
    double longest = 0;
    double rejected = 0;
    for (int leader = 0; leader < prices_.size(); ++leader) {
      double redeemed = 0;
      for (const int e : runs[leader]) (cut.keeps(e) ? redeemed : rejected) += prices_[e];
      longest = std::max(longest, redeemed);
    }
    return std::max({least, longest, rejected});
  }

  SPECSYNC_DETAIL_COLD Hypothesis<d> without(const Hypothesis<d>& strained, int step) {
    Vector switches = strained.switches;
    switches[step] = 0;
    return judge_.hypothesis_of(std::move(switches), strained.values);
  }

  double lead_of(const Hypothesis<d>& other) const {
    return judge_.lead(other, so_far_, judge_.criterion);
  }

  Judge<d>& judge_;
  const Hypothesis<d>& so_far_;
  Vector prices_;  ///< what each edge's admission would save at most
  Buffer<int> steps_;
  Buffer<int> rejected_;  ///< that no set of dissenters has taken
};

}  // namespace specsync::detail
