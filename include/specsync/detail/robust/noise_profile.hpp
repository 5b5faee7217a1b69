#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstddef>

#include "specsync/detail/robust/consensus.hpp"
#include "specsync/detail/robust/flips.hpp"

// What the single measurements say of the noise. It differs between sensors, and has heavy tails.

namespace specsync::detail {

/// Measurements of one kind are peers. Edges to the last few poses are a class of their own, since
/// they often come from the odometry, and then agree exactly.
inline constexpr std::size_t short_range_class = sensors;
inline constexpr std::size_t peer_classes = short_range_class + 1;

template <int d>
std::size_t peer_class_of(const Judge<d>& judge, Index e) {
  constexpr int last_few = 10;  // lidar front ends join five or so
  const Edge<d>& edge = judge.graph.edges[e];
  const bool is_short = judge.has_translations && edge.is_relative_pose() && !edge.is_proxy() &&
                        std::abs(edge.to - edge.from) <= last_few;
  return is_short ? short_range_class : edge.sensor();
}

/// It counts what is rejected too. Each figure is a factor on the variances.
struct NoiseProfile {
  double core = 0;         ///< of the quarter that fits best
  double of_noisiest = 0;  ///< the same in the noisiest class, between the scale and 1
  double of_tail = 0;      ///< as far as the tail of that noise reaches
  double of_sound = 0;     ///< the noisiest, of the classes above the scale that hide nothing
};

/// Many false measurements hide each other by inflating chi2, but they inflate the core less. Real
/// maps that are sound mostly stay below this ratio.
inline constexpr double masking_ratio = 3;

/// A ratio of chi2. The first band beyond the threshold ends at about ten standard deviations.
inline constexpr double tail_band = 6;

/// A tail thins out from one band of chi2 to the next, and false measurements begin where it does
/// not. `ratios` are the measurements' chi2 over their thresholds.
SPECSYNC_DETAIL_COLD inline double reach_of_tail(const Vector& ratios) {
  constexpr double by_chance = 1e-3;  // the share of Gaussian noise beyond the threshold
  double reach = 1;
  for (double before = 0;; reach *= tail_band) {
    double count = reach == 1 ? -by_chance * static_cast<double>(ratios.size()) : 0;
    for (const double ratio : ratios) count += ratio > reach && ratio <= tail_band * reach ? 1 : 0;
    if (reach > 1 && (count == 0 || count >= before)) return reach;
    before = count;
  }
}

/// What each of some measurements adds to chi2.
class Peers {
 public:
  SPECSYNC_DETAIL_APART void add(const Added& added, bool is_kept) {
    constexpr double deviations = -0.674;  // the quantile of a normal variable at a quarter
    scales_.push_back(added.chi2 / chi2_quantile(added.axes, deviations));
    kept_chi2_ += is_kept ? added.chi2 : 0;
    kept_.redundancy += is_kept ? added.axes : 0;
    kept_.picked += is_kept ? 1 : 0;
    ++kept_.among;
  }

  bool empty() const { return scales_.empty(); }
  double core() const { return quantile(scales_, 0.25); }

  /// That of their core, if it exceeds the common one. A false majority raises it too, but then
  /// those that are kept refute it.
  SPECSYNC_DETAIL_COLD double own_scale(double common, double redundancy) const {
    const Consensus kept{std::max(common, mean_of_kept()), std::min(kept_.redundancy, redundancy),
                         kept_.picked, kept_.among};
    const double own = core();
    return own > common && !kept.refutes(own) ? own : common;
  }

  bool hides_nothing() const { return mean_of_kept() <= masking_ratio * core(); }

 private:
  double mean_of_kept() const { return kept_chi2_ / std::max(kept_.redundancy, 1.0); }

  Vector scales_;
  double kept_chi2_ = 0;
  Consensus kept_;
};

template <int d>
SPECSYNC_DETAIL_COLD NoiseProfile noise_profile(const Judge<d>& judge,
                                                const Hypothesis<d>& hypothesis,
                                                const Flips<d>& flips) {
  std::array<Peers, peer_classes> classes;
  Peers long_range;
  for (const Flip& flip : flips.list) {
    if (flip.is_group || flip.added.axes == 0) continue;
    const bool is_kept = hypothesis.keeps(flip.leader);
    const std::size_t peers = peer_class_of(judge, flip.leader);
    classes[peers].add(flip.added, is_kept);
    if (peers != short_range_class) long_range.add(flip.added, is_kept);
  }
  const Peers& telling = long_range.empty() ? classes[short_range_class] : long_range;
  NoiseProfile profile{std::max(telling.core(), judge.criterion.least_scale)};
  const double scale = judge.scale_of(hypothesis);
  const double stated = std::max(scale, 1.0);
  for (const Peers& peers : classes) {
    const double shown = peers.own_scale(scale, hypothesis.tally.redundancy);
    const double own = std::min(shown, stated);
    if (own > scale && peers.hides_nothing()) profile.of_sound = std::max(profile.of_sound, own);
    profile.of_noisiest = std::max(profile.of_noisiest, shown > same_scale * scale ? own : scale);
  }
  profile.of_noisiest = std::max(profile.of_noisiest, profile.of_sound);
  Vector ratios;
  for (const Flip& flip : flips.list) {
    const double over_stated = flip.added.chi2 / judge.candidates[flip.leader].threshold;
    if (flip.is_group || !(over_stated <= stated)) continue;
    ratios.push_back(over_stated / profile.of_noisiest);
  }
  profile.of_tail = std::min(stated, reach_of_tail(ratios) * profile.of_noisiest);
  return profile;
}

/// Whether a fit to all edges gives no reason to search.
template <int d>
SPECSYNC_DETAIL_COLD bool is_above_suspicion(const Judge<d>& judge, const Hypothesis<d>& all,
                                             const Flips<d>& flips, const NoiseProfile& noise) {
  const bool doubts_weights = !judge.criterion.is_truncated && judge.criterion.candidates > 0;
  double in_tail = 0;
  for (const Flip& flip : flips.list) {
    if (doubts_weights && is_grossly_turned(judge.graph.edges[flip.leader], all.values)) {
      return false;
    }
    const Candidate& candidate = judge.candidates[flip.leader];
    // What is left for a group's offset, if its members differ by up to twice their due.
    const double excess =
        flip.added.chi2 - 2 * (flips.size_of(flip) - 1) * candidate.axes * noise.of_noisiest;
    if (flip.gain <= 0 || excess <= noise.of_noisiest * candidate.threshold) continue;
    if (excess > noise.of_tail * candidate.threshold) return false;
    in_tail += excess;
  }
  const double rest = all.tally.chi2 - in_tail;
  const double expected =
      std::max(noise.core, noise.of_sound) * std::max(all.tally.redundancy, 1.0);
  return in_tail <= rest && (!doubts_weights || rest <= masking_ratio * expected);
}

}  // namespace specsync::detail
