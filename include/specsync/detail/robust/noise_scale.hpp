#pragma once

#include <algorithm>

#include "specsync/detail/robust/loss.hpp"
#include "specsync/detail/robust/weighted_fit.hpp"

namespace specsync::detail {

/// Whether the weights are the defaults, or those of identity matrices: they say nothing of the
/// noise.
template <int d>
SPECSYNC_DETAIL_COLD bool is_unweighted(const Network<d>& network) {
  for (const Edge<d>& edge : network.edges) {
    const auto [kappa, tau] = edge.weights;
    if ((kappa != 0 && kappa != 1 && kappa != 0.5) || (tau != 0 && tau != 1)) return false;
  }
  return true;
}

/// The factor on the default thresholds that a hypothesis bears out, given the one `in_use`.
template <int d>
SPECSYNC_DETAIL_COLD double noise_scale(const Problem<d>& problem, const Hypothesis<d>& hypothesis,
                                        const Buffer<CostLaw>& laws, const Buffer<bool>& trusted,
                                        double in_use) {
  const Network<d>& network = problem.network();
  auto ratios = Vector::with_room(laws.size());
  double mean = 0;
  double inside = 0;
  double just_outside = 0;
  for (Index e = 0; e < laws.size(); ++e) {
    const double excess = hypothesis.costs[e] / (in_use * laws[e].quantile);
    inside += !trusted[e] && excess <= 1 ? 1 : 0;
    just_outside += !trusted[e] && excess > 1 && excess < 10 ? 1 : 0;
    if (hypothesis.beliefs[e].share() == 0) continue;
    ratios.push_back(hypothesis.costs[e] / laws[e].median);
    mean += hypothesis.costs[e] / laws[e].median;
  }
  const auto kept = static_cast<double>(ratios.size());
  const double loops = kept + 1 - network.nodes();
  const bool unweighted = is_unweighted(network);
  if (loops < (unweighted ? 3 : 20) && just_outside < 20) return std::min(in_use, 1.0);

  // Edges on no loop fit exactly, and the others share the loops' misfit.
  Index strained = 0;
  for (const double ratio : ratios) {
    if (ratio > 1e-9 * mean / kept) ratios[strained++] = ratio;
  }
  ratios.shrink_to(strained);
  const double observed =
      quantile(ratios, 0.5) * std::max(1.0, static_cast<double>(strained) / std::max(loops, 1.0));

  // False measurements lie far beyond the threshold. A crowd just beyond it is the noise's own
  // tail.
  const bool cuts_tail = just_outside >= 5 && just_outside > 0.005 * inside;
  if (in_use >= 1 && cuts_tail && 8 * observed > in_use) return std::max(2 * in_use, observed);
  if (in_use > 1) return in_use;

  // Real errors of poses have heavy tails, and a lost closure costs a map much. A view has many
  // edges.
  const double margin = problem.has_translations()
                            ? knob("MARGIN", 100) / (unweighted ? 3 : 1)
                            : (unweighted || observed < 0.05 ? knob("VIEW", 1) : 20);
  return std::clamp(margin * observed, std::min(1.0, 1e-9 * problem.unit()), 1.0);
}

}  // namespace specsync::detail
