#pragma once

#include <algorithm>
#include <cmath>
#include <memory>

#include "specsync/detail/linalg/pattern.hpp"
#include "specsync/detail/model/network.hpp"

namespace specsync::detail {

/// The symbolic analysis of a network. The world, which is joined to so much, comes last.
template <int d>
SPECSYNC_DETAIL_APART std::shared_ptr<const Pattern> analyse(const Network<d>& network,
                                                             int last = Pattern::none) {
  return std::make_shared<const Pattern>(network.nodes(), links_of(network),
                                         network.has_world ? network.world() : last);
}

/// A quantile of a sample of the positive weights, or 0 if there is none.
template <int d>
SPECSYNC_DETAIL_COLD double typical_weight(const Network<d>& network, double Weights::*weight,
                                           double share = 0.5) {
  for (const Index stride : {network.edges.size() / 256 + 1, Index{1}}) {
    auto sample = Vector::with_room(network.edges.size() / stride + 1);
    for (Index k = 0; k < network.edges.size(); k += stride) {
      if (network.edges[k].weights.*weight > 0) sample.push_back(network.edges[k].weights.*weight);
    }
    if (!sample.empty()) return quantile(sample, share);
  }
  return 0;
}

/// The magnitudes in a data matrix, and what rounding can do to it. docs/method.md has the
/// analysis.
struct Scales {
  /// A typical weight, which makes every threshold independent of the scale of the weights.
  double unit = 0;
  double weakest = huge;  ///< the least positive kappa, or `unit`
  double tau_spread = 1;  ///< the largest positive tau over the least
  double compliance = 0;  ///< the sum of 1 / kappa: no two frames are joined more loosely
  double arm_energy = 0;  ///< the sum of tau (|a|^2 + |b|^2)
  double total = 0;       ///< the sum of `diagonal`
  Vector diagonal;        ///< for each frame: the sum of kappa + tau |arm|^2 over its edges
  /// For each frame: how far a factorization in double precision can move its diagonal.
  Vector error;
  /// How far such a factorization can move the cost of any rotations.
  double rounding = 0;
  bool all_positive = true;  ///< whether every edge has both weights
};

template <int d>
SPECSYNC_DETAIL_APART Scales scales_of(const Network<d>& network, const Pattern& pattern,
                                       bool with_translations) {
  Scales scales;
  scales.diagonal = Vector::zeros(network.nodes(), network.arena());
  scales.error = Vector::zeros(network.nodes(), network.arena());
  double least_tau = huge;
  double most_tau = 0;
  for (const Edge<d>& edge : network.edges) {
    const double kappa = edge.weights.kappa;
    const double tau = with_translations ? edge.weights.tau : 0;
    const double from_energy = tau * edge.from_arm().squared_norm();
    const double to_energy = tau * edge.to_arm().squared_norm();
    scales.diagonal[edge.from] += kappa + from_energy;
    scales.diagonal[edge.to] += kappa + to_energy;
    ++scales.error[edge.from];
    ++scales.error[edge.to];
    scales.arm_energy += from_energy + to_energy;
    scales.all_positive &= kappa > 0 && (tau > 0 || !with_translations);
    if (kappa > 0) {
      scales.weakest = std::min(scales.weakest, kappa);
      scales.compliance += 1 / kappa;
    }
    if (tau > 0) least_tau = std::min(least_tau, tau);
    most_tau = std::max(most_tau, tau);
  }
  scales.diagonal.shrink_to(network.frames());
  scales.error.shrink_to(network.frames());
  for (int i = 0; i < network.frames(); ++i) {
    double additions = scales.error[i] + pattern.updates_of(i) + d + 1;
    // The world's terms all differ, so their errors add up as independent ones do.
    if (network.is_world(i)) additions = std::min(additions, 4 * std::sqrt(additions));
    scales.error[i] = 2 * epsilon * additions * scales.diagonal[i];
    scales.rounding += d * scales.error[i];
    scales.total += scales.diagonal[i];
  }
  scales.unit = typical_weight(network, &Weights::kappa);
  if (scales.unit == 0) scales.unit = std::max(typical_weight(network, &Weights::tau), 1e-100);
  scales.weakest = std::min(scales.weakest, scales.unit);
  scales.tau_spread = std::max(1.0, most_tau / least_tau);
  return scales;
}

/// What a preconditioner keeps of a graph whose factor would be too heavy: the diagonal, and the
/// edges that are far stiffer than most. Dividing by the diagonal alone would freeze their ends.
struct Support {
  Buffer<bool> couples;  ///< for each edge
  std::unique_ptr<const Pattern> pattern;

  bool is_diagonal() const { return pattern->blocks() == pattern->size(); }
};

template <int d>
SPECSYNC_DETAIL_COLD Support support_of(const Network<d>& network) {
  const double kappa = 300 * typical_weight(network, &Weights::kappa, 0.1);
  const double tau = 300 * typical_weight(network, &Weights::tau, 0.1);
  Support support{Buffer<bool>::with_room(network.edges.size()), nullptr};
  auto links = Buffer<Link>::with_room(network.edges.size(), network.arena());
  for (const Edge<d>& edge : network.edges) {
    const bool stiff = edge.weights.kappa > kappa || edge.weights.tau > tau;
    support.couples.push_back(stiff);
    if (stiff) links.push_back({edge.from, edge.to});
  }
  support.pattern = std::make_unique<const Pattern>(network.nodes(), links);
  if (support.pattern->work() > 100.0 * static_cast<double>(network.edges.size())) {
    support.couples.set_zero();
    support.pattern = std::make_unique<const Pattern>(network.nodes(), Buffer<Link>());
  }
  return support;
}

}  // namespace specsync::detail
