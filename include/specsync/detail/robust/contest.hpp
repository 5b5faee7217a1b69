#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <utility>
#include <vector>

#include "specsync/detail/robust/close_calls.hpp"
#include "specsync/detail/robust/consensus.hpp"
#include "specsync/detail/robust/searches.hpp"
#include "specsync/detail/robust/slips.hpp"
#include "specsync/detail/robust/triangles.hpp"

namespace specsync::detail {

/// Takes the best of what the searches propose, so that one more search cannot make the score
/// worse.
template <int d>
class Contest {
 public:
  /// It begins with the hypothesis that keeps all edges. `rough` is for graduated non-convexity.
  SPECSYNC_DETAIL_COLD Contest(Judge<d>& judge, WeightedFit<d>& rough, Hypothesis<d> all,
                               Values<d> from)
      : best(std::move(all)), judge_(judge), rough_(rough), start_(std::move(from)) {}
  SPECSYNC_DETAIL_COLD ~Contest() = default;

  Hypothesis<d> best;
  std::vector<Hypothesis<d>> rivals;  ///< those that lost narrowly
  Dispute possible_slip;              ///< rejected edges that one cut of the odometry would redeem

  SPECSYNC_DETAIL_COLD void run(double first_scale) {
    constexpr int most_rounds = 3;  // a slip may hide another
    for (int round = 0; round < most_rounds; ++round) {
      search_from(std::max(first_scale, judge_.criterion.noisiest_scale));
      if (heed_noisiest_sensor()) search_from(judge_.criterion.noisiest_scale);
      int cuts = 0;
      while (cuts < judge_.fits_per_search && cut_a_step()) ++cuts;
      if (cuts == 0) return;
      attempt([&] {
        Vector switches = best.switches;
        for (Index e = 0; e < switches.size(); ++e) {
          if (judge_.doubts(e)) switches[e] = 1;
        }
        start_ = judge_.hypothesis_of(std::move(switches), start_).values;
      });
    }
  }

 private:
  struct Witness {
    Hypothesis<d> proposal;
    double scale;  ///< at which it was sought
  };

  /// Runs the searches at that scale, and then at each other one that their results point to.
  SPECSYNC_DETAIL_COLD void search_from(double scale) {
    for (Vector tried; scale > 0;) {
      tried.push_back(scale);
      double core = 0;
      enter([&] { return witness(graduate(judge_, rough_, best, start_, scale), scale); }, &core);
      if (best.influence) enter([&] { return witness(grow(judge_, best, scale), scale); });
      if (is_confirmed_) tried.push_back(judge_.scale_of(best));
      scale = next_scale(tried, core);
      while (scale == 0 && hear_witnesses()) scale = next_scale(tried, 0);
    }
    if (best.is_settled) reconsider_groups();
  }

  /// Or 0 if none is left.
  SPECSYNC_DETAIL_COLD double next_scale(const Vector& tried, double core) {
    constexpr Index most_scales = 7;  // each step passes a factor of same_scale or more
    const Criterion& by = judge_.criterion;
    if (by.is_truncated || tried.size() >= most_scales) return 0;
    const auto is_new = [&](double scale) {
      return scale > by.noisiest_scale && scale <= by.most_scale &&
             std::none_of(tried.begin(), tried.end(),
                          [&](double earlier) { return is_about(scale, earlier); });
    };
    const double found = judge_.scale_of(best);
    if (is_new(found)) return found;
    if (is_new(core)) return core;
    if (by.most_scale < huge) return 0;  // a consensus has shown it
    // A false majority hides in noise that leaves no gap, or that is absurd.
    const bool lacks_gap = !is_about(found, 1) && sensor_without_gap(judge_, best).has_value();
    bool is_blurred = lacks_gap;
    for (Index e = 0; e < best.switches.size() && !is_blurred; ++e) {
      is_blurred = best.keeps(e) && is_grossly_turned(judge_.graph.edges[e], best.values);
    }
    const double of_triangles = is_blurred ? scale_of_triangles(judge_, found) : 0;
    if (is_new(of_triangles)) return of_triangles;
    constexpr double rung = same_scale * same_scale;
    for (const double finer : {found / rung, found / (rung * rung)}) {
      if (lacks_gap && is_new(finer)) return finer;
    }
    return 0;
  }

  /// Enters what a search proposes, after a local search. If that is new, the scale that its core
  /// shows goes to `core`.
  SPECSYNC_DETAIL_COLD void enter(Callback<Hypothesis<d>()> search, double* core = nullptr) {
    attempt([&] {
      const bool is_first = std::exchange(is_first_, false);
      Hypothesis<d> proposal = search();
      if (is_first) heed_sound_sensors(proposal);
      if (is_first || !proposal.keeps_same_as(best)) improve(judge_, proposal, judge_.criterion);
      const bool is_same = proposal.keeps_same_as(best);
      is_confirmed_ = is_same && !is_first;
      if (core != nullptr && !is_confirmed_) {
        *core = noise_profile(judge_, proposal, Flips<d>(judge_, proposal, judge_.criterion)).core;
      }
      const double lead = judge_.lead(proposal, best, judge_.criterion);
      if (lead > 0) std::swap(best, proposal);
      proposal.influence.reset();
      if (!is_same && std::abs(lead) < clear_lead) rivals.push_back(std::move(proposal));
    });
  }

  /// Notes a proposal before the local search, which may inflate its scale.
  SPECSYNC_DETAIL_COLD Hypothesis<d> witness(Hypothesis<d> proposal, double scale) {
    witnesses_.push_back({proposal.outline(), scale});
    return proposal;
  }

  /// True if some of those refute the best one's scale. The criterion then allows none above that
  /// of the strongest.
  SPECSYNC_DETAIL_COLD bool hear_witnesses() {
    const double claimed = judge_.scale_of(best);
    const auto is_finer = [&](const Witness& each) { return claimed > same_scale * each.scale; };
    if (std::none_of(witnesses_.begin(), witnesses_.end(), is_finer)) return false;
    const std::optional<std::size_t> without_gap = sensor_without_gap(judge_, best);
    std::optional<Hypothesis<d>> strongest;
    double most = least_refuting_lead();
    for (Witness& witness : witnesses_) {
      if (!is_finer(witness)) continue;
      attempt([&] {
        for (std::size_t sensor = 0; sensor < sensors; ++sensor) {
          const auto lead = [&] {
            return consensus_in(judge_, witness.proposal, best, sensor).lead_over(claimed);
          };
          if (sensor != without_gap && lead() <= least_refuting_lead()) continue;
          Hypothesis<d> fine = judge_.hypothesis_of(witness.proposal.switches,
                                                    witness.proposal.values, Restart::never);
          improve(judge_, fine, judge_.criterion.truncated_at(witness.scale));
          witness.proposal = fine.outline();
          const double improved = lead();
          if (improved <= most) continue;
          if (sensor != without_gap && !is_bent(judge_, fine, best, sensor)) continue;
          most = improved;
          strongest = std::move(fine);
        }
      });
    }
    // Each round must lower the scale, so that they end.
    if (!strongest || !(2 * judge_.scale_of(*strongest) < claimed)) return false;
    judge_.criterion.false_scale = claimed;
    judge_.criterion.most_scale = judge_.scale_of(*strongest);
    enter([&] { return std::move(*strongest); });
    return true;
  }

  /// A sensor whose measurements agree closely must not condemn a noisier one whose weights allow
  /// for its noise. True if the criterion's scale has been raised for that.
  SPECSYNC_DETAIL_COLD bool heed_noisiest_sensor() {
    Criterion& by = judge_.criterion;
    if (by.is_truncated) return false;
    const double before = judge_.scale_of(best);
    attempt([&] {
      const double noisiest = noise_profile(judge_, best, Flips<d>(judge_, best, by)).of_noisiest;
      if (noisiest <= before) return;
      by.noisiest_scale = noisiest;
      improve(judge_, best, by);
    });
    return by.noisiest_scale > same_scale * before && by.most_scale > before;
  }

  /// The same from the first proposal on, before a local search can turn against the noisier one.
  SPECSYNC_DETAIL_COLD void heed_sound_sensors(const Hypothesis<d>& first) {
    Criterion& by = judge_.criterion;
    if (by.is_truncated || judge_.scale_of(first) >= 1) return;
    const NoiseProfile noise = noise_profile(judge_, first, Flips<d>(judge_, first, by));
    by.noisiest_scale = std::max(by.noisiest_scale, noise.of_sound);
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

  /// True if the best is now one with a further step cut.
  SPECSYNC_DETAIL_COLD bool cut_a_step() {
    bool has_cut = false;
    attempt([&] {
      SlipSearch<d> search(judge_, best);
      std::optional<Hypothesis<d>> cut = search.run();
      possible_slip = std::move(search.dispute);
      has_cut = cut.has_value();
      if (cut) best = std::move(*cut);
    });
    return has_cut;
  }

  Judge<d>& judge_;
  WeightedFit<d>& rough_;
  Values<d> start_;  ///< from all edges but the presumed steps that are cut
  std::vector<Witness> witnesses_;
  bool is_first_ = true;
  bool is_confirmed_ = false;  ///< whether the last search found the best once more
};

}  // namespace specsync::detail
