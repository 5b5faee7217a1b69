#pragma once

#include <memory>
#include <utility>

#include "specsync/detail/estimate/initialize.hpp"
#include "specsync/detail/estimate/placement.hpp"
#include "specsync/detail/refine/chi2_descent.hpp"

namespace specsync::detail {

/// How far one edge is believed.
struct Belief {
  double weight = 1;
  bool scaffold = false;   ///< rejected, but used to keep the graph in one piece
  bool in_pattern = true;  ///< of the hypothesis' symbolic analysis

  double share() const { return scaffold ? 1 : weight; }
  bool kept() const { return weight >= 0.5; }
};

/// Which edges are true, and the poses that follow from that.
template <int d>
struct Hypothesis {
  Buffer<Belief> beliefs;
  Vector costs;  ///< unweighted, at the values
  Values<d> values;
  std::shared_ptr<const Pattern> pattern;
};

/// Fits the poses to a hypothesis, under the isotropic cost or under chi2.
template <int d>
class WeightedFit {
 public:
  SPECSYNC_DETAIL_COLD WeightedFit(const Problem<d>& problem, Matrices matrices)
      : graph_(problem.graph()),
        settings_(problem.settings()),
        uses_chi2_(matrices != Matrices::scalar),
        leaves_out_(problem.scales().left_out > 0),
        quadratic_(graph_, matrices) {}

  const IndexedGraph<d>& graph() const { return graph_; }

  /// A chi2 that agrees with the metric to second order, and is the metric under full information.
  const ChiSquared<d>& quadratic() const { return quadratic_; }

  void measure(Hypothesis<d>& hypothesis) const {
    metric().cost(graph_.edges, hypothesis.values, hypothesis.costs.data());
  }

  /// The edges with a share, their weights scaled by it.
  SPECSYNC_DETAIL_COLD IndexedGraph<d> weighted(const Hypothesis<d>& hypothesis) const {
    IndexedGraph<d> graph = graph_;
    graph.edges.shrink_to(0);
    for (Index e = 0; e < graph_.edges.size(); ++e) {
      const double share = hypothesis.beliefs[e].share();
      if (share == 0) continue;
      Edge<d> edge = graph_.edges[e];
      edge.weights = {share * edge.weights.kappa, share * edge.weights.tau};
      graph.edges.push_back(edge);
    }
    if (leaves_out_) add_surrogate_weights(graph);
    return graph;
  }

  /// Polishes the values, or a fresh start if that is better. The latter needs no guess.
  SPECSYNC_DETAIL_COLD void solve(Hypothesis<d>& hypothesis, int iterations) {
    const IndexedGraph<d> graph = weighted(hypothesis);
    renew_pattern(hypothesis, graph);
    set_shares(&hypothesis);
    Problem<d> problem(graph, hypothesis.pattern, settings_);
    Values<d> fresh =
        initialize(problem.route() == Route::factored ? Method::chordal : Method::rotation_only,
                   problem)
            .values;
    const auto cost_of = [&](Values<d>& values, bool fits) {
      const double isotropic = fits ? problem.fit(values) : 0;
      if (fits && leaves_out_) place_on_priors(graph, values);
      return uses_chi2_ ? quadratic_.cost(graph.edges, values, nullptr) : isotropic;
    };
    const double fresh_cost = cost_of(fresh, true);
    const double cost = cost_of(hypothesis.values, !uses_chi2_);
    if (fresh_cost < cost) hypothesis.values = std::move(fresh);
    // A heavy factor is paid for only while fresh starts prove to be far from their minimum.
    const bool heavy = hypothesis.pattern->work() > 500.0 * static_cast<double>(graph.edges.size());
    if (heavy && starts_are_near_ && iterations < 3 && !uses_chi2_) iterations = 0;
    Monitor silent;
    const DescentPlan<d> plan{{iterations, 1e-3}, &silent};
    const Descent descent =
        uses_chi2_
            ? descend_on_chi2(problem, quadratic_, hypothesis.values, plan)
            : descend(problem, isotropic_, hypothesis.values, std::min(cost, fresh_cost), plan);
    if (iterations > 0) starts_are_near_ = fresh_cost < 1.2 * descent.cost;
    set_shares(nullptr);
    measure(hypothesis);
  }

 private:
  const CostFunction<d>& metric() const {
    return uses_chi2_ ? static_cast<const CostFunction<d>&>(quadratic_) : isotropic_;
  }

  void set_shares(const Hypothesis<d>* hypothesis) {
    for (Index e = 0; uses_chi2_ && e < graph_.edges.size(); ++e) {
      quadratic_.set_share(graph_.edges[e],
                           hypothesis != nullptr ? hypothesis->beliefs[e].share() : 1);
    }
  }

  /// False closures are long-range, so even a few of them cause much of the fill.
  static void renew_pattern(Hypothesis<d>& hypothesis, const IndexedGraph<d>& graph) {
    Index idle = 0;
    bool covered = true;
    for (const Belief& belief : hypothesis.beliefs) {
      idle += belief.in_pattern && belief.share() == 0 ? 1 : 0;
      covered = covered && (belief.in_pattern || belief.share() == 0);
    }
    if (covered && 500 * idle <= hypothesis.beliefs.size()) return;
    hypothesis.pattern = analyse(graph);
    for (Belief& belief : hypothesis.beliefs) belief.in_pattern = belief.share() > 0;
  }

  const IndexedGraph<d>& graph_;
  Settings settings_;
  bool uses_chi2_;
  bool leaves_out_;
  bool starts_are_near_ = false;
  IsotropicCost<d> isotropic_;
  ChiSquared<d> quadratic_;
};

}  // namespace specsync::detail
