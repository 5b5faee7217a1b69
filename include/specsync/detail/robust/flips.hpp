#pragma once

#include <algorithm>

#include "specsync/detail/robust/judge.hpp"

namespace specsync::detail {

/// A change of the verdict on one edge, or on a group.
struct Flip {
  int leader;  ///< the edge, or the group's lowest
  bool is_group;
  Added added = {};
  double gain = -huge;  ///< of the score, as predicted; it stays so if nothing can test the edges
};

SPECSYNC_DETAIL_COLD inline Buffer<Flip> by_descending_gain(const Buffer<Flip>& flips) {
  Vector losses(flips.size());
  for (Index k = 0; k < flips.size(); ++k) losses[k] = -flips[k].gain;
  auto sorted = Buffer<Flip>::with_room(flips.size());
  for (const int k : ascending_order(losses)) sorted.push_back(flips[k]);
  return sorted;
}

enum class Moves {
  all,
  admissions,
  whole_groups,      ///< no member of a group on its own
  whole_admissions,  ///< both
};

/// The flips of a hypothesis, with what each would gain.
template <int d>
class Flips {
 public:
  SPECSYNC_DETAIL_APART Flips(const Judge<d>& judge, const Hypothesis<d>& hypothesis,
                              const Criterion& by, Moves moves = Moves::all)
      : groups_(judge.groups_of(hypothesis.switches, hypothesis.disagreements,
                                by.scale(hypothesis.tally))) {
    const Incidence successors = listed_by(judge.predecessors);
    const Tally now = judge.tally_of(hypothesis, by);
    const double score = by.score(now);
    const double scale = by.scale(now);
    const bool admits_only = moves == Moves::admissions || moves == Moves::whole_admissions;
    const bool keeps_groups = moves == Moves::whole_groups || moves == Moves::whole_admissions;
    Vector switches = hypothesis.switches;
    for (int e = 0; e < switches.size(); ++e) {
      const bool is_kept = hypothesis.keeps(e);
      if (is_kept && (admits_only || !judge.doubts(e))) continue;
      constexpr Index flips_per_report = 32;  // one can take milliseconds on a long drive
      if (list.size() % flips_per_report < 2) judge.monitor.count_product();
      for (const bool is_group : {false, true}) {
        if (is_group ? groups_[e].size() < 2 : keeps_groups && groups_[e].size() != 1) continue;
        Flip flip{e, is_group};
        const Adjacency::Neighbours members = members_of(flip);
        Tally then = now;
        double axes = 0;
        for (const int member : members) {
          for (const double sign : {-1, 1}) {
            if (sign > 0) switches[member] = is_kept ? 0 : 1;
            then.add(sign, judge.charge_for(member, switches, hypothesis, by, scale));
            for (const int next : successors[member]) {
              then.add(sign, judge.charge_for(next, switches, hypothesis, by, scale));
            }
          }
          axes += judge.candidates[member].axes;
          flip.added.chi2 += hypothesis.costs[member];
        }
        for (const int member : members) switches[member] = hypothesis.switches[member];
        flip.added.axes = judge.candidates[e].axes;
        if (hypothesis.influence) {
          flip.added = hypothesis.influence->added_by(members, is_kept, hypothesis.values);
        }
        then.add(is_kept ? -1 : 1, {flip.added.chi2, axes, flip.added.log_det});
        if (flip.added.axes > 0) flip.gain = score - by.score(then);
        list.push_back(flip);
      }
    }
  }
  SPECSYNC_DETAIL_COLD ~Flips() = default;

  Buffer<Flip> list;

  /// The result may point into the flip.
  Adjacency::Neighbours members_of(const Flip& flip) const {
    return flip.is_group ? groups_[flip.leader]
                         : Adjacency::Neighbours{&flip.leader, &flip.leader + 1};
  }

  SPECSYNC_DETAIL_COLD Buffer<int> edges_of(const Flip& flip) const {
    Buffer<int> edges;
    for (const int e : members_of(flip)) edges.push_back(e);
    return edges;
  }

  double size_of(const Flip& flip) const { return static_cast<double>(members_of(flip).size()); }

 private:
  Incidence groups_;
};

}  // namespace specsync::detail
