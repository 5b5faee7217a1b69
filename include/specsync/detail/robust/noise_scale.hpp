#pragma once

#include <algorithm>
#include <optional>

#include "specsync/detail/robust/loss.hpp"
#include "specsync/detail/robust/weighted_fit.hpp"

namespace specsync::detail {

/// Whether the weights are the defaults, or those of identity matrices: they say nothing of the
/// noise.
template <int d>
SPECSYNC_DETAIL_COLD bool is_unweighted(const IndexedGraph<d>& graph) {
  for (const Edge<d>& edge : graph.edges) {
    const auto [kappa, tau] = edge.weights;
    if ((kappa != 0 && kappa != 1 && kappa != 0.5) || (tau != 0 && tau != 1)) return false;
  }
  return true;
}

/// What the residuals of a hypothesis say of the noise, under thresholds of a given scale.
struct NoiseEvidence {
  std::optional<double> level;  ///< the kept edges' costs over what their weights claim, if enough
  double inside = 0;            ///< the untrusted edges within their threshold
  double just_outside = 0;      ///< and those up to ten times beyond it

  /// False measurements lie far beyond the threshold. A crowd just beyond it is the noise's own
  /// tail.
  bool cuts_tail() const { return just_outside >= 5 && just_outside > 0.005 * inside; }
  bool cuts_bulk() const { return just_outside >= 100 && just_outside > inside / 2; }
  bool has_consensus() const { return inside >= 20 && just_outside <= inside / 2; }
};

template <int d>
SPECSYNC_DETAIL_COLD NoiseEvidence noise_evidence(const Hypothesis<d>& hypothesis,
                                                  const Buffer<CostLaw>& laws,
                                                  const Buffer<bool>& trusted, double scale,
                                                  int least_loops) {
  NoiseEvidence evidence;
  auto ratios = Vector::with_room(laws.size());
  double sum = 0;
  for (Index e = 0; e < laws.size(); ++e) {
    const double excess = hypothesis.costs[e] / (scale * laws[e].quantile);
    evidence.inside += !trusted[e] && excess <= 1 ? 1 : 0;
    evidence.just_outside += !trusted[e] && excess > 1 && excess < 10 ? 1 : 0;
    if (hypothesis.beliefs[e].share() == 0) continue;
    ratios.push_back(hypothesis.costs[e] / laws[e].median);
    sum += ratios[ratios.size() - 1];
  }
  const auto kept = static_cast<double>(ratios.size());
  const double loops = kept + 1 - hypothesis.pattern->size();
  if (loops < least_loops && !evidence.cuts_bulk()) return evidence;
  // Edges on no loop fit exactly, and the others share the loops' misfit.
  Index strained = 0;
  for (const double ratio : ratios) {
    if (ratio > 1e-9 * sum / kept) ratios[strained++] = ratio;
  }
  ratios.shrink_to(strained);
  evidence.level =
      quantile(ratios, 0.5) * std::max(1.0, static_cast<double>(strained) / std::max(loops, 1.0));
  return evidence;
}

template <int d>
bool is_turned_beyond(double cosine, const Edge<d>& edge, const Values<d>& at) {
  return edge.cost(at.rotations.data(), nullptr) > 4 * (1 - cosine) * edge.weights.kappa;
}

/// Whether a fit is far worse than the weights claim, with most rotations within 30 degrees all the
/// same.
template <int d>
SPECSYNC_DETAIL_COLD bool seems_overconfident(const IndexedGraph<d>& graph,
                                              const Hypothesis<d>& hypothesis,
                                              const Buffer<CostLaw>& laws) {
  // With few loops, false closures strain the odometry just as evenly.
  if (2 * laws.size() < 3 * Index{graph.nodes()}) return false;
  Index beyond = 0;
  Index turned = 0;
  for (Index e = 0; e < laws.size(); ++e) beyond += hypothesis.costs[e] > laws[e].quantile ? 1 : 0;
  if (beyond < std::max<Index>(100, laws.size() / 2)) return false;
  for (const Edge<d>& edge : graph.edges) {
    turned += is_turned_beyond(0.87, edge, hypothesis.values) ? 1 : 0;
  }
  return 2 * turned < laws.size();
}

/// Whether the kept edges' costs are alike all over the graph, as noise makes them.
template <int d>
SPECSYNC_DETAIL_COLD bool is_even(const Hypothesis<d>& hypothesis, const Buffer<CostLaw>& laws) {
  auto ratios = Vector::with_room(laws.size());
  for (Index e = 0; e < laws.size(); ++e) {
    if (hypothesis.beliefs[e].kept()) ratios.push_back(hypothesis.costs[e] / laws[e].median);
  }
  const double median = quantile(ratios, 0.5);
  return quantile(ratios, 0.75) < 3.5 * median && 8 * quantile(ratios, 0.25) > median;
}

/// How the scale of the default thresholds follows the evidence. It leaves 1 only where the weights
/// are absent or plainly miscalibrated.
class ScaleRule {
 public:
  template <int d>
  explicit ScaleRule(const Problem<d>& problem)
      : unweighted_(is_unweighted(problem.graph())),
        views_(!problem.has_translations()),
        floor_(std::min(1.0, 1e-9 * problem.unit())),
        ceiling_(3 * problem.unit() / chi_squared_law(6).quantile) {}

  double floor() const { return floor_; }  ///< below which costs are mere rounding
  int least_loops() const { return unweighted_ ? 3 : 20; }

  /// Real errors of poses have heavy tails, and a lost closure costs a map much, so they get a wide
  /// margin. A view has many edges to spare.
  double lowered(const NoiseEvidence& evidence, double scale) const {
    if (!evidence.level || (scale > 1 && 8 * *evidence.level > scale)) return scale;
    const double margin = views_ ? 1 : (unweighted_ ? 30 : 100);
    if (scale <= 1 && !unweighted_ && margin * *evidence.level > 0.05) return scale;
    return std::min(
        scale, std::clamp(margin * *evidence.level, floor_, std::max(1.0, 4 * *evidence.level)));
  }

  /// Never so far that a typical edge would pass with a turn of 75 degrees, which costs 3 kappa.
  double capped(double scale) const { return std::max(1.0, std::min(scale, ceiling_)); }

  double raised(const NoiseEvidence& evidence, double scale) const {
    const bool overconfident =
        scale >= 1 && evidence.cuts_tail() && 8 * evidence.level.value_or(0) > scale;
    return overconfident ? capped(std::max(2 * scale, *evidence.level)) : scale;
  }

 private:
  bool unweighted_;
  bool views_;
  double floor_;
  double ceiling_;
};

}  // namespace specsync::detail
