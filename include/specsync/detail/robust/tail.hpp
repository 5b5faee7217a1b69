#pragma once

#include <algorithm>
#include <optional>
#include <utility>

#include "specsync/detail/robust/noise_profile.hpp"
#include "specsync/detail/robust/searches.hpp"

// The criterion's noise is Gaussian, since under a heavy tail false measurements pass for its far
// end. So the tail is dealt with last, once the map is known.

namespace specsync::detail {

/// The candidates with the thresholds that the tail allows, in units of that scale. What would move
/// the map far is no tail, and a run is less likely to be one than a lone edge.
template <int d>
SPECSYNC_DETAIL_COLD Buffer<Candidate> with_lenient_thresholds(const Judge<d>& judge,
                                                               const Hypothesis<d>& hypothesis,
                                                               double scale) {
  const Flips<d> flips(judge, hypothesis, judge.criterion);
  const NoiseProfile noise = noise_profile(judge, hypothesis, flips);
  Buffer<Candidate> candidates = judge.candidates;
  for (const Flip& flip : flips.list) {
    if (flip.is_group) continue;
    Candidate& candidate = candidates[flip.leader];
    const double alone =
        is_far(flip.added.shift, candidate, noise.of_tail) ? noise.of_noisiest : noise.of_tail;
    const double in_run = std::max(noise.of_noisiest, alone / tail_band);
    candidate.threshold *= in_run / scale;
    candidate.tail = alone / in_run;
  }
  return candidates;
}

/// Readmits whatever adds less to chi2 than its lenient threshold.
template <int d>
SPECSYNC_DETAIL_COLD void readmit_tail(Judge<d>& judge, Hypothesis<d>& best) {
  constexpr int most_rounds = 3;  // what returns may show more noise, and so bring back more
  const Criterion by = judge.criterion.truncated_at(judge.scale_of(best));
  const Buffer<Candidate> usual = judge.candidates;
  for (int round = 0; round < most_rounds; ++round) {
    const double redundancy = best.tally.redundancy;
    judge.candidates = with_lenient_thresholds(judge, best, by.believed_scale);
    improve(judge, best, by, {Moves::admissions});
    judge.candidates = usual;
    if (best.tally.redundancy <= redundancy) return;
  }
}

/// The scale that the median of the kept edges shows.
template <int d>
SPECSYNC_DETAIL_COLD double median_scale(const Judge<d>& judge, const Hypothesis<d>& hypothesis) {
  Vector scales;
  for (Index e = 0; e < hypothesis.switches.size(); ++e) {
    if (judge.doubts(e) && hypothesis.keeps(e)) {
      scales.push_back(hypothesis.costs[e] / chi2_quantile(judge.candidates[e].axes, 0));
    }
  }
  return std::max(median(scales), judge.criterion.least_scale);
}

/// A view has edges to spare, so there it pays to cut off a tail that makes up most of chi2.
/// Returns the scale at which it has been cut, if it has.
template <int d>
SPECSYNC_DETAIL_COLD std::optional<double> trim_tail(Judge<d>& judge, Hypothesis<d>& best) {
  constexpr double progress = 0.8;  // each cut lowers the median, until the tail is gone
  double scale = median_scale(judge, best);
  Hypothesis<d> trimmed = graduate(judge, judge.fit, best, best.values, scale);
  for (double next = median_scale(judge, trimmed); next < progress * scale;
       next = median_scale(judge, trimmed)) {
    scale = next;
    trimmed = graduate(judge, judge.fit, best, trimmed.values, scale);
  }
  if (2 * trimmed.tally.chi2 >= best.tally.chi2) return std::nullopt;
  best = std::move(trimmed);
  return scale;
}

}  // namespace specsync::detail
