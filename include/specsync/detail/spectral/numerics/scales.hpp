#pragma once

#include <algorithm>
#include <cmath>
#include <memory>

#include "specsync/detail/graph/components.hpp"
#include "specsync/detail/linalg/pattern.hpp"

namespace specsync::detail {

/// The nodes from `first` on that are joined to so many that the ordering would spend its time on
/// them.
SPECSYNC_DETAIL_COLD inline Buffer<int> hubs_from(int first, int nodes, const Buffer<Link>& links) {
  constexpr double dense = 4;  // times the root of the nodes; no separator of a map is larger
  const Adjacency adjacency(nodes, links);
  Buffer<int> hubs;
  for (int node = first; node < nodes; ++node) {
    if (adjacency.degree(node) > dense * std::sqrt(nodes)) hubs.push_back(node);
  }
  return hubs;
}

/// The symbolic analysis of a graph. The world, which is joined to so much, comes last, and before
/// it the variables that are alike in that.
template <int d>
SPECSYNC_DETAIL_APART std::shared_ptr<const Pattern> analyse(const IndexedGraph<d>& graph,
                                                             int last = Pattern::none) {
  if (graph.has_world()) last = graph.world();
  Buffer<Link> links = links_of(graph);
  add_residual_links(graph, links);
  Buffer<int> late;
  if (graph.residuals) late = hubs_from(graph.first_variable(), graph.nodes(), links);
  if (last != Pattern::none) late.push_back(last);
  return std::make_shared<const Pattern>(graph.nodes(), links, late);
}

/// A quantile of a sample of the positive weights, or 0 if there is none.
template <int d>
SPECSYNC_DETAIL_COLD double typical_weight(const IndexedGraph<d>& graph, double Weights::*weight,
                                           double share = 0.5) {
  constexpr Index sample_size = 256;  // only the order of magnitude matters
  for (const Index stride : {graph.edges.size() / sample_size + 1, Index{1}}) {
    auto sample = Vector::with_room(graph.edges.size() / stride + 1);
    for (Index k = 0; k < graph.edges.size(); k += stride) {
      if (graph.edges[k].weights.*weight > 0) sample.push_back(graph.edges[k].weights.*weight);
    }
    if (!sample.empty()) return quantile(sample, share);
  }
  return 0;
}

/// The magnitudes in a data matrix, and what roundoff can do to it. docs/method.md has the
/// analysis.
struct Scales {
  /// A typical weight, which makes every threshold independent of the scale of the weights.
  double unit = 0;
  double weakest = huge;  ///< the least positive kappa, or `unit`
  double tau_spread = 1;  ///< the largest positive tau over the least
  double resistance =
      0;  ///< the sum of 1 / kappa: it bounds the effective resistance between two frames
  double arm_energy = 0;  ///< the sum of tau (|a|^2 + |b|^2)
  double total = 0;       ///< the sum of `diagonal`
  Vector diagonal;        ///< for each frame: the sum of kappa + tau |arm|^2 over its edges
  /// For each frame: how far a factorization in double precision can move its diagonal.
  Vector error;
  /// How far such a factorization can move the cost of any rotations.
  double roundoff = 0;
  bool all_positive = true;  ///< whether every edge has both weights
  std::size_t left_out = 0;  ///< the edges whose weights miss what they measure
};

template <int d>
SPECSYNC_DETAIL_APART Scales scales_of(const IndexedGraph<d>& graph, const Pattern& pattern,
                                       bool with_translations) {
  Scales scales;
  scales.diagonal = Vector::zeros(graph.nodes(), graph.arena());
  scales.error = Vector::zeros(graph.nodes(), graph.arena());
  double least_tau = huge;
  double most_tau = 0;
  for (const Edge<d>& edge : graph.edges) {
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
    scales.left_out += edge.weighting == Weighting::left_out ? 1 : 0;
    if (kappa > 0) {
      scales.weakest = std::min(scales.weakest, kappa);
      scales.resistance += 1 / kappa;
    }
    if (tau > 0) least_tau = std::min(least_tau, tau);
    most_tau = std::max(most_tau, tau);
  }
  scales.diagonal.shrink_to(graph.frames());
  scales.error.shrink_to(graph.frames());
  for (int i = 0; i < graph.frames(); ++i) {
    double additions = scales.error[i] + pattern.updates_of(i) + d + 1;
    // The world's terms all differ, so their errors add up as independent ones do.
    constexpr double deviations = 4;
    if (graph.is_world(i)) additions = std::min(additions, deviations * std::sqrt(additions));
    scales.error[i] = 2 * epsilon * additions * scales.diagonal[i];
    scales.roundoff += d * scales.error[i];
    scales.total += scales.diagonal[i];
  }
  scales.unit = typical_weight(graph, &Weights::kappa);
  constexpr double least_unit = 1e-100;  // for a graph with no scalar weight at all
  if (scales.unit == 0) scales.unit = std::max(typical_weight(graph, &Weights::tau), least_unit);
  scales.weakest = std::min(scales.weakest, scales.unit);
  scales.tau_spread = std::max(1.0, most_tau / least_tau);
  return scales;
}

/// The support graph of a preconditioner, where the whole factor would be too heavy: the diagonal,
/// and the edges that are far stiffer than most. Dividing by the diagonal alone would freeze their
/// ends.
struct Support {
  /// Nothing anchors a part whose edges are all stiff, so the diagonal is raised by a few
  /// roundoffs.
  static constexpr double regularization = 1e-15;

  Buffer<bool> couples;  ///< for each edge
  std::unique_ptr<const Pattern> pattern;

  bool is_diagonal() const { return pattern->blocks() == pattern->size(); }
};

template <int d>
SPECSYNC_DETAIL_COLD Support support_of(const IndexedGraph<d>& graph) {
  // An edge is stiff if it is this many times as heavy as the lightest tenth. The diagonal copes
  // with less.
  constexpr double stiff_ratio = 300;
  constexpr double light_share = 0.1;
  constexpr double max_work_per_edge = 100;  // a heavier factor would cost more than it saves
  const double kappa = stiff_ratio * typical_weight(graph, &Weights::kappa, light_share);
  const double tau = stiff_ratio * typical_weight(graph, &Weights::tau, light_share);
  Support support{Buffer<bool>::with_room(graph.edges.size()), {}};
  auto links = Buffer<Link>::with_room(graph.edges.size(), graph.arena());
  for (const Edge<d>& edge : graph.edges) {
    const bool stiff = edge.weights.kappa > kappa || edge.weights.tau > tau;
    support.couples.push_back(stiff);
    if (stiff) links.push_back({edge.from, edge.to});
  }
  support.pattern = std::make_unique<Pattern>(graph.nodes(), links);
  if (support.pattern->work() > max_work_per_edge * static_cast<double>(graph.edges.size())) {
    support.couples.set_zero();
    support.pattern = std::make_unique<Pattern>(graph.nodes(), Buffer<Link>());
  }
  return support;
}

}  // namespace specsync::detail
