#pragma once

#include <algorithm>
#include <optional>
#include <utility>

#include "specsync/detail/robust/benefit_of_doubt.hpp"
#include "specsync/detail/robust/contest.hpp"

namespace specsync::detail {

template <int d>
struct Verdict {
  Hypothesis<d> hypothesis;
  double scale = 1;  ///< of the variances
  bool is_settled = true;
  CloseCalls close_calls = {};
};

/// Decides which edges of a connected graph are true. `estimate` is from all of them. Graduated
/// non-convexity needs many solves, and makes do with the `rough` matrices.
template <int d>
SPECSYNC_DETAIL_COLD Verdict<d> search_outliers(const Problem<d>& problem, Judge<d>& judge,
                                                Matrices rough, const Values<d>& estimate) {
  const bool has_threshold = judge.criterion.is_truncated;
  Hypothesis<d> all =
      judge.hypothesis_of(Vector::filled(judge.graph.edges.size(), 1), estimate, Restart::never);
  double scale = judge.scale_of(all);
  if (judge.criterion.candidates == 0) return {std::move(all), scale};
  double first_scale = 1;
  if (has_threshold || all.tally.chi2 <= plausible_chi2(static_cast<Index>(all.tally.redundancy))) {
    const Flips<d> flips(judge, all, judge.criterion);
    const NoiseProfile noise = noise_profile(judge, all, flips);
    if (is_above_suspicion(judge, all, flips, noise)) return {std::move(all), scale};
    if (scale < 1) first_scale = std::min(scale, noise.core);
  }

  WeightedFit<d> rough_fit(problem, rough, judge.monitor);
  // A fit can take variables so far astray that false measurements seem true.
  Values<d> start = estimate.variables.empty() ? all.values : estimate;
  Contest<d> contest(judge, rough_fit, std::move(all), std::move(start));
  contest.run(first_scale);
  Hypothesis<d>& best = contest.best;
  scale = judge.scale_of(best);
  // Views have many edges near any threshold, and none of them matters.
  const bool is_settled = best.is_settled || judge.is_view_graph();
  if (!has_threshold) {
    const std::optional<double> trimmed =
        judge.is_view_graph() ? trim_tail(judge, best) : std::nullopt;
    if (!trimmed) give_benefit_of_doubt(judge, rough_fit, contest.start, best);
    scale = trimmed.value_or(judge.scale_of(best));
  }
  CloseCalls close_calls = close_calls_of(judge, best, contest.rivals);
  return {std::move(best), scale, is_settled, std::move(close_calls)};
}

}  // namespace specsync::detail
