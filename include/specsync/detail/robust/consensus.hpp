#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <optional>

#include "specsync/detail/robust/judge.hpp"

// False measurements resemble each other: each says that two places look alike. So where they are
// the majority, a collapsed map explains many of them as very noisy, and the criterion prefers
// that. But some measurements then agree far better than such noise allows, as in the a contrario
// test of Moisan and Stival. Heavy tails and lopsided weights can pass that test too, so the map
// must also show a sign of collapse: its errors leave no gap, or it is bent.

namespace specsync::detail {

/// Chance would give a consensus so much once in a thousand times.
inline double least_refuting_lead() { return usual_threshold(1); }

/// Errors that were picked from among many for being small.
struct Consensus {
  double scale = 0;  ///< of their variances
  double redundancy = 0;
  double picked = 0;
  double among = 0;

  /// By how much their own scale scores better than that one, once the picking is paid for.
  SPECSYNC_DETAIL_APART double lead_over(double coarser) const {
    const double ratio = coarser / scale;
    if (!(ratio > same_scale)) return 0;
    return redundancy * (std::log(ratio) - 1 + 1 / ratio) - surprise_of(picked, among);
  }

  bool refutes(double coarser) const { return lead_over(coarser) > least_refuting_lead(); }
};

/// A sensor of whose measurements many are only narrowly rejected, so that any scale would do as
/// well.
template <int d>
SPECSYNC_DETAIL_COLD std::optional<std::size_t> sensor_without_gap(
    const Judge<d>& judge, const Hypothesis<d>& hypothesis) {
  // Of those kept. Collapsed maps come to a third and more, and heavy tails to a tenth.
  constexpr double many = 0.2;
  if (judge.is_view_graph()) return std::nullopt;  // they never have one, and their tail is cut off
  std::array<double, sensors> excess{};
  for (int e = 0; e < hypothesis.switches.size(); ++e) {
    if (!judge.doubts(e)) continue;
    double& own = excess[judge.graph.edges[e].sensor()];
    if (hypothesis.keeps(e)) {
      own -= many;
    } else if (!is_far(hypothesis.added_by(e), judge.candidates[e], judge.scale_of(hypothesis))) {
      ++own;
    }
  }
  const auto* most = std::max_element(excess.data(), excess.data() + sensors);
  constexpr double by_chance = 3;
  if (*most <= by_chance) return std::nullopt;
  return most - excess.data();
}

/// What the one hypothesis keeps of a sensor, as picked from what either keeps.
template <int d>
SPECSYNC_DETAIL_COLD Consensus consensus_in(const Judge<d>& judge, const Hypothesis<d>& fine,
                                            const Hypothesis<d>& coarse, std::size_t sensor) {
  Consensus consensus{std::max(fine.tally.chi2 / std::max(fine.tally.redundancy, 1.0),
                               judge.criterion.least_scale)};
  for (Index e = 0; e < fine.switches.size(); ++e) {
    if (!judge.doubts(e) || judge.graph.edges[e].sensor() != sensor) continue;
    consensus.redundancy += fine.switches[e] * judge.candidates[e].axes;
    consensus.picked += fine.switches[e];
    consensus.among += std::max(fine.switches[e], coarse.switches[e]);
  }
  consensus.redundancy = std::min(consensus.redundancy, fine.tally.redundancy);
  return consensus;
}

/// Whether the coarse map has been bent to measurements that the fine one rejects. The fine one
/// then predicts those worse, which it would not if their sensor were merely noisy. And its own fit
/// much better than as many of the coarse one's best, which they would not if the odometry were.
template <int d>
SPECSYNC_DETAIL_COLD bool is_bent(const Judge<d>& judge, const Hypothesis<d>& fine,
                                  const Hypothesis<d>& coarse, std::size_t sensor) {
  constexpr double worse = 1.5;      // noisy sensors come to about 1, and most collapsed maps to 2
  constexpr double much_better = 3;  // noisy odometry comes to about 1, and most of them to 5
  Vector worsenings;
  Vector in_coarse;
  Index count = 0;
  double in_fine = 0;
  for (int e = 0; e < fine.switches.size(); ++e) {
    if (!judge.doubts(e) || judge.graph.edges[e].sensor() != sensor) continue;
    if (coarse.keeps(e)) in_coarse.push_back(coarse.added_by(e));
    if (fine.keeps(e)) {
      ++count;
      in_fine += fine.added_by(e);
    } else if (coarse.keeps(e)) {
      worsenings.push_back(fine.added_by(e) / (in_coarse.back() + tiny));
    }
  }
  const Buffer<int> order = ascending_order(in_coarse);
  double of_best = 0;
  for (Index k = 0; k < std::min(count, order.size()); ++k) of_best += in_coarse[order[k]];
  return worsenings.size() > count && median(worsenings) > worse && of_best > much_better * in_fine;
}

}  // namespace specsync::detail
