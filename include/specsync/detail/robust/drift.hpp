#pragma once

#include <algorithm>
#include <optional>
#include <utility>

#include "specsync/detail/robust/close_calls.hpp"
#include "specsync/detail/robust/local_search.hpp"

// The criterion takes the odometry's errors for independent, and so underrates how far a long loop
// drifts. To reject what alone closes such a loop is the gravest of its mistakes.

namespace specsync::detail {

/// The admissions that would close a loop which drift may have opened, the most promising first.
template <int d>
SPECSYNC_DETAIL_COLD Buffer<Flip> open_loops(const Judge<d>& judge, const Hypothesis<d>& hypothesis,
                                             const Flips<d>& flips) {
  // Drift is slow, so it cannot part an edge from a kept neighbour in its run.
  auto is_contradicted = Buffer<bool>::zeros(hypothesis.switches.size());
  for (Index e = 0; e < is_contradicted.size(); ++e) {
    const int before = judge.predecessors[e];
    if (before == absent || hypothesis.keeps(e) == hypothesis.keeps(before)) continue;
    is_contradicted[e] = is_contradicted[before] = true;
  }
  const double scale = judge.scale_of(hypothesis);
  Buffer<Flip> loops;
  for (const Flip& flip : flips.list) {
    const Candidate& candidate = judge.candidates[flip.leader];
    const Added& added = flip.added;
    // The prediction fails for a large drift, so edges that agree need not be predicted to fit.
    bool is_open = is_far(added.shift, candidate, scale) &&
                   added.shift > same_scale * added.of_offset &&
                   (flip.is_group || !is_far(added.of_offset, candidate, scale));
    for (const int e : flips.members_of(flip)) is_open = is_open && !is_contradicted[e];
    if (is_open) loops.push_back(flip);
  }
  return by_descending_gain(loops);
}

/// With its prices, and with the likeliest bias of the odometry.
template <int d>
SPECSYNC_DETAIL_COLD Tally tally_with_bias(Judge<d>& judge, const Hypothesis<d>& hypothesis) {
  Tally tally = judge.tally_of(hypothesis, judge.criterion);
  const BiasFit bias =
      hypothesis.influence->fit_bias(judge.fit, hypothesis.switches, hypothesis.values);
  tally.add(1, {-bias.explained_chi2, 0, bias.log_det});
  return tally;
}

/// The hypothesis with that loop closed, unless even a further drift would not explain it.
template <int d>
SPECSYNC_DETAIL_COLD std::optional<Hypothesis<d>> with_loop_closed(Judge<d>& judge,
                                                                   const Hypothesis<d>& so_far,
                                                                   const Tally& open,
                                                                   const Buffer<int>& loop) {
  // How many times as far as the noise and the bias allow. Edges that agree are likelier true.
  const double further = loop.size() > 1 ? 5 : 2;
  Vector switches = so_far.switches;
  for (const int e : loop) switches[e] = 1;
  Hypothesis<d> trial = judge.hypothesis_of(std::move(switches), so_far.values);
  if (!trial.influence) return std::nullopt;
  Tally closed = tally_with_bias(judge, trial);
  closed.chi2 = open.chi2 + (closed.chi2 - open.chi2) / square(further);
  if (judge.criterion.score(closed) > judge.criterion.score(open) + clear_lead) return std::nullopt;
  improve(judge, trial, judge.criterion.truncated_at(judge.scale_of(so_far)), {Moves::admissions});
  return trial.influence ? std::optional(std::move(trial)) : std::nullopt;
}

/// Closes the loops that a bias of the odometry explains. Returns the edges of one that stays open,
/// but that a further drift would explain.
template <int d>
SPECSYNC_DETAIL_COLD Buffer<int> close_drifted_loops(Judge<d>& judge, Hypothesis<d>& best) {
  constexpr Index most_trials = 3;
  Buffer<int> disputed;
  bool has_closed = best.influence && judge.has_translations;
  for (int round = 0; round < judge.fits_per_search && std::exchange(has_closed, false); ++round) {
    disputed = {};
    const Flips<d> flips(judge, best, judge.criterion, Moves::whole_admissions);
    const Buffer<Flip> loops = open_loops(judge, best, flips);
    if (loops.empty()) break;
    const Tally open = tally_with_bias(judge, best);
    for (Index k = 0; k < std::min(most_trials, loops.size()) && !has_closed; ++k) {
      std::optional<Hypothesis<d>> trial =
          with_loop_closed(judge, best, open, flips.edges_of(loops[k]));
      if (!trial) continue;
      has_closed = judge.criterion.score(tally_with_bias(judge, *trial)) + clear_lead <
                   judge.criterion.score(open);
      if (has_closed) {
        best = std::move(*trial);
      } else if (disputed.empty()) {
        for (int e = 0; e < best.switches.size(); ++e) {
          if (trial->keeps(e) && !best.keeps(e)) disputed.push_back(e);
        }
      }
    }
  }
  return disputed;
}

}  // namespace specsync::detail
