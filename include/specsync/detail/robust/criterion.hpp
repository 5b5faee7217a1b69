#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/gauge/redundancy.hpp"

// The one criterion by which hypotheses are compared: minus twice the log of their evidence, up to
// a constant. docs/outliers.md explains it.

namespace specsync::detail {

/// What 99.9% of true measurements stay below.
inline double usual_threshold(int axes) {
  constexpr double deviations = 3.09;
  return chi2_quantile(axes, deviations);
}

/// What the criterion needs to know of a measurement that may be rejected.
struct Candidate {
  int axes = 0;
  double threshold = 0;  ///< the usual one, or the caller's
  double log_range = 0;  ///< the sum over its axes of 2 log(range / (sigma sqrt(2 pi)))
  double tail = 1;       ///< a factor on its threshold in the truncated cost, unless it is in a run
};

/// What moves a measurement by ten standard deviations on each axis.
inline double far_chi2(const Candidate& candidate) {
  constexpr double squared_deviations = 100;
  return squared_deviations * candidate.axes;
}

inline bool is_far(double chi2, const Candidate& candidate, double scale) {
  return chi2 > far_chi2(candidate) * scale;
}

/// True neighbours share much of their error too, so that they agree is weak evidence of a mistake.
/// Each further member of a rejected run pays this share of its threshold.
inline constexpr double run_caution = 0.5;

/// Scales within this ratio are as good as one, since a local search makes up the difference.
inline constexpr double same_scale = 4;

inline bool is_about(double scale, double other) {
  return std::max(scale / other, other / scale) <= same_scale;
}

/// The lead in the score that overturns a belief about the noise: five standard deviations.
inline constexpr double strong_lead = 25;

/// Minus twice the log of the chance to pick just those of all, at their own rate.
SPECSYNC_DETAIL_APART inline double surprise_of(double picked, double among) {
  const auto of = [&](double count) { return count > 0 ? 2 * count * std::log(among / count) : 0; };
  return of(picked) + of(among - picked);
}

/// The sums that a hypothesis is scored by.
struct Tally {
  double chi2 = 0;        ///< of the kept measurements
  double redundancy = 0;  ///< of those
  double log_det = 0;     ///< of their Gauss-Newton matrix
  double price = 0;       ///< of the rejected measurements
  double mistakes = 0;    ///< among those, where a run with one offset counts once

  SPECSYNC_DETAIL_APART void add(double sign, const Tally& other) {
    chi2 = std::max(0.0, chi2 + sign * other.chi2);
    redundancy = std::max(0.0, redundancy + sign * other.redundancy);
    log_det += sign * other.log_det;
    price += sign * other.price;
    mistakes += sign * other.mistakes;
  }
};

struct Criterion {
  double candidates = 0;      ///< how many measurements may be rejected
  double least_scale = 0;     ///< below which residuals are mere roundoff
  double believed_scale = 1;  ///< of the variances, unless the evidence against it is strong
  /// Keeps that scale, and prices a mistake at its threshold: the truncated cost.
  bool is_truncated = false;
  double noisiest_scale = 0;  ///< that some sensor shows, and that the others must not undercut
  double most_scale = huge;   ///< beyond which a consensus has refuted it
  double false_scale = huge;  ///< the refuted scale: at which a wrong map explained the false ones

  Criterion truncated_at(double scale) const { return {candidates, least_scale, scale, true}; }

  /// The factor on the variances.
  SPECSYNC_DETAIL_APART double scale(const Tally& tally) const {
    if (is_truncated) return believed_scale;
    const double believed = std::min(believed_scale, most_scale);
    if (tally.redundancy < 1) return believed;
    const double estimate = std::min(
        std::max({tally.chi2 / tally.redundancy, least_scale, noisiest_scale}), most_scale);
    return misfit(tally, estimate) < misfit(tally, believed) ? estimate : believed;
  }

  /// Lower is better.
  SPECSYNC_DETAIL_APART double score(const Tally& tally) const {
    if (is_truncated) return tally.chi2 / believed_scale + tally.price;
    // The share of mistakes is not known, so the more there are, the less the next one surprises.
    // That they are the majority speaks against a measurement only once a consensus has shown it.
    const double most_mistakes = most_scale < huge ? candidates : candidates / 2;
    return misfit(tally, scale(tally)) + tally.log_det + tally.price +
           surprise_of(std::min(tally.mistakes, most_mistakes), candidates);
  }

  /// Of a measurement that is false on its own. Its error may be anything within the range, which
  /// reaches at least beyond the noise.
  SPECSYNC_DETAIL_APART double price_of_mistake(const Candidate& candidate, double scale) const {
    if (is_truncated) return candidate.tail * candidate.threshold;
    const double if_alike = candidate.axes * (std::log(false_scale) + 1);
    return std::max(std::min(candidate.log_range, if_alike),
                    candidate.threshold + price_of_noise(candidate, scale));
  }

  /// Of one that shares its predecessor's offset, and has that chi2 left beside it. The noise of
  /// both adds up, and Student's law with two degrees of freedom allows for the drift between them.
  SPECSYNC_DETAIL_APART double price_of_follower(const Candidate& candidate, double disagreement,
                                                 double scale) const {
    constexpr double freedoms = 2;
    return run_caution * candidate.threshold +
           (candidate.axes + freedoms) * std::log1p(disagreement / (2 * scale * freedoms)) +
           price_of_noise(candidate, scale);
  }

  /// What a measurement adds to the score even if it is kept and fits exactly.
  double price_of_noise(const Candidate& candidate, double scale) const {
    return is_truncated ? 0 : candidate.axes * std::log(scale);
  }

 private:
  double misfit(const Tally& tally, double scale) const {
    return tally.chi2 / scale + tally.redundancy * std::log(scale) +
           (scale == believed_scale ? 0 : strong_lead);
  }
};

}  // namespace specsync::detail
