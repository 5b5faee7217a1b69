#pragma once

#include <algorithm>
#include <optional>
#include <utility>

#include "specsync/detail/robust/contest.hpp"
#include "specsync/detail/robust/drift.hpp"
#include "specsync/detail/robust/tail.hpp"

namespace specsync::detail {

template <int d>
struct Verdict {
  Hypothesis<d> hypothesis;
  double scale = 1;  ///< of the variances
  bool is_settled = true;
  CloseCalls close_calls = {};
};

/// Takes the contest's winner through the last steps. If one breaks down, the verdict so far
/// stands.
template <int d>
SPECSYNC_DETAIL_COLD Verdict<d> conclude(Judge<d>& judge, Contest<d>& contest) {
  Hypothesis<d>& best = contest.best;
  // Views have many edges near any threshold, and none of them matters.
  const bool is_settled = best.is_settled || judge.is_view_graph();
  std::optional<double> trimmed;
  CloseCalls calls;
  const bool is_whole = attempt([&] {
    Dispute dispute = std::move(contest.possible_slip);
    if (!judge.criterion.is_truncated) {
      Buffer<int> drifted = close_drifted_loops(judge, best);
      if (!drifted.empty()) dispute = {std::move(drifted)};
      if (judge.is_view_graph()) trimmed = trim_tail(judge, best);
      if (!trimmed) readmit_tail(judge, best);
    }
    calls = close_calls_of(judge, best, contest.rivals);
    if (!dispute.edges.empty() && !best.keeps(dispute.edges[0])) calls.dispute = std::move(dispute);
  });
  const double scale = trimmed.value_or(judge.scale_of(best));
  return {std::move(best), scale, is_settled && is_whole, std::move(calls)};
}

/// Decides which edges of a connected graph are true. `estimate` is from all of them. Graduated
/// non-convexity needs many solves, and makes do with the `rough` matrices.
template <int d>
SPECSYNC_DETAIL_COLD Verdict<d> search_outliers(const Problem<d>& problem, Judge<d>& judge,
                                                Matrices rough, const Values<d>& estimate) {
  const Index count = judge.graph.edges.size();
  Hypothesis<d> all = judge.hypothesis_of(Vector::filled(count, 1), estimate, Restart::never);
  const double scale = judge.scale_of(all);
  if (std::count(judge.credits.begin(), judge.credits.end(), Credit::trusted) == count) {
    return {std::move(all), scale};
  }
  double first_scale = 1;
  if (judge.criterion.is_truncated ||
      all.tally.chi2 <= plausible_chi2(static_cast<Index>(all.tally.redundancy))) {
    const Flips<d> flips(judge, all, judge.criterion);
    const NoiseProfile noise = noise_profile(judge, all, flips);
    if (is_above_suspicion(judge, all, flips, noise)) return {std::move(all), scale};
    if (scale < 1) first_scale = std::min(scale, noise.core);
    judge.criterion.noisiest_scale = noise.of_sound;
    // A flip may have paid only at the scale of a more timid sensor.
    if (judge.scale_of(all) > scale &&
        is_above_suspicion(judge, all, Flips<d>(judge, all, judge.criterion), noise)) {
      return {std::move(all), scale};
    }
  }

  WeightedFit<d> rough_fit(problem, rough, judge.monitor);
  // A fit can take variables so far astray that false measurements seem true.
  Values<d> start = estimate.variables.empty() ? all.values : estimate;
  Contest<d> contest(judge, rough_fit, std::move(all), std::move(start));
  contest.run(first_scale);
  return conclude(judge, contest);
}

}  // namespace specsync::detail
