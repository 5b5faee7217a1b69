#pragma once

#include <algorithm>
#include <array>
#include <cmath>

#include "specsync/detail/online/smoother.hpp"
#include "specsync/detail/robust/criterion.hpp"
#include "specsync/detail/solve/added_chi2.hpp"

// Whether a new measurement fits, and when all verdicts are due for a review.

namespace specsync::detail {

/// What an edge that the smoother does not have would add to chi2, to first order.
template <int d>
SPECSYNC_DETAIL_APART Added innovation_of(Smoother<d>& smoother, const OnlineEdge<d>& edge) {
  LinearSystem<d>& system = smoother.system();
  if (system.joins_maps(edge)) return {};
  if (edge.residual != nullptr) {
    const OnlineResidual<d> model(smoother.graph(), edge, system.points);
    const Buffer<int> nodes = system.free_among(edge.ends());
    Vector errors;
    smoother.errors_of(edge, errors);
    return added_by_rows<d>(
        {model.rows(), {nodes.begin(), nodes.end()}, model.gradients}, std::move(errors),
        [&](const SparseColumns& map) { return system.inverse_form(map); }, Fitted::without);
  }
  const Link ends{edge.from, edge.to};
  return added_by_offset(0, PoseMatrix<d>::identity(), smoother.whitened_error(edge),
                         system.predict(ends, edge.model_at(system.points)).covariance,
                         Fitted::without);
}

/// Each verdict rests on the earlier ones, so a false measurement that was let in turns true ones
/// away. A review by the batch solver mends that. This keeps the counts that call for one.
class Verdicts {
 public:
  double scale() const { return scale_; }

  /// The most that a true measurement adds to chi2.
  double limit(int axes, const RobustOptions& options) const {
    if (options.enabled && options.threshold) return *options.threshold;
    const Candidate candidate{axes, usual_threshold(axes)};
    // Where the weights overstate the noise, they excuse its tail.
    return std::max(scale_ * candidate.threshold,
                    std::min(candidate.threshold, scale_ * far_chi2(candidate)));
  }

  void note(std::size_t sensor, bool fits) {
    Tally& tally = tallies_[sensor];
    ++judged_;
    if (fits) {
      ++tally.fitting;
      tally.streak = tally.reviewed_streak = 0;
      return;
    }
    ++misfits_;
    ++tally.misfitting;
    const double earlier = tally.misfitting - ++tally.streak;
    const double rate = (earlier + 1) / (earlier + tally.fitting + 2);
    // Chance alone would give so long a streak less than once among all of its kind.
    const bool is_surprising =
        std::pow(rate, tally.streak) * (tally.fitting + tally.misfitting) < 1;
    if (is_surprising && tally.streak >= 2 * std::max(tally.reviewed_streak, 1.0)) {
      has_streak_ = true;
    }
  }

  /// Growth by a constant factor keeps the reviews' share of the time constant.
  bool is_review_due(bool estimates_scale) const {
    constexpr double growth = 1.25;
    constexpr double least_for_scale = 8;  // measurements
    const bool has_doubled = judged_ > std::max(2 * reviewed_judged_, least_for_scale);
    return has_streak_ || misfits_ > growth * reviewed_misfits_ || (estimates_scale && has_doubled);
  }

  /// What has left a graph of so many edges no longer counts.
  void note_review(double scale, double edges) {
    scale_ = scale;
    reviewed_judged_ = judged_ = std::min(judged_, edges);
    reviewed_misfits_ = misfits_ = std::min(misfits_, edges);
    has_streak_ = false;
    for (Tally& tally : tallies_) tally.reviewed_streak = tally.streak;
  }

 private:
  struct Tally {
    double fitting = 0;
    double misfitting = 0;
    double streak = 0;  ///< of misfits, up to the latest
    double reviewed_streak = 0;
  };

  std::array<Tally, sensors> tallies_{};
  double scale_ = 1;  ///< of the variances, as the last review found it
  double judged_ = 0;
  double misfits_ = 0;
  double reviewed_judged_ = 0;
  double reviewed_misfits_ = 0;
  bool has_streak_ = false;
};

}  // namespace specsync::detail
