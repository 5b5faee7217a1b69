#pragma once

#include <memory>
#include <utility>

#include "specsync/detail/solve/chi2_descent.hpp"
#include "specsync/detail/start/assembly.hpp"
#include "specsync/detail/start/initialize.hpp"
#include "specsync/detail/start/placement.hpp"

namespace specsync::detail {

enum class Restart { never, if_cheaper };

/// Fits the poses to edges whose information is scaled by a switch, from 0 to 1.
template <int d>
class WeightedFit {
 public:
  /// With scalar matrices the cost is the isotropic one, and else chi2.
  SPECSYNC_DETAIL_COLD WeightedFit(const Problem<d>& problem, Matrices matrices, Monitor& monitor)
      : graph_(problem.graph()),
        settings_{quickest(problem.settings().eigen), problem.settings().threads, &monitor},
        uses_chi2_(matrices != Matrices::scalar),
        chi2_(graph_, matrices),
        pattern_(problem.pattern()),
        in_pattern_(Buffer<bool>::filled(graph_.edges.size(), true)) {}
  SPECSYNC_DETAIL_COLD ~WeightedFit() = default;

  const IndexedGraph<d>& graph() const { return graph_; }
  const Settings& settings() const { return settings_; }

  /// Both have each edge fully switched on.
  ChiSquared<d>& chi2() { return chi2_; }
  const CostFunction<d>& objective() const {
    return uses_chi2_ ? static_cast<const CostFunction<d>&>(chi2_) : isotropic_;
  }

  SPECSYNC_DETAIL_COLD Vector costs_at(const Values<d>& values) const {
    Vector costs(graph_.edges.size());
    objective().cost(graph_.edges, values, costs.data());
    return costs;
  }

  /// It covers the edges that were switched on in the last solve.
  const std::shared_ptr<const Pattern>& pattern() const { return pattern_; }

  /// Whether that pattern fills in so much that its factor is best avoided.
  bool is_heavy() const {
    constexpr double most_work = 1000;  // for each edge; the real maps tried take 80 at most
    return pattern_->work() > most_work * static_cast<double>(graph_.edges.size());
  }

  /// Descends from the values, or from a linear estimate, which needs no guess. The switches must
  /// leave the graph connected.
  SPECSYNC_DETAIL_COLD Descent solve(const Vector& switches, Values<d>& values,
                                     DescentLimits limits, Restart restart = Restart::if_cheaper) {
    const IndexedGraph<d> graph = with_switches(graph_, switches);
    renew_pattern(switches, graph);
    Problem<d> problem(graph, pattern_, settings_);
    std::unique_ptr<ChiSquared<d>> chi2;
    if (uses_chi2_) chi2 = std::make_unique<ChiSquared<d>>(chi2_);
    for (Index e = 0; chi2 && e < switches.size(); ++e) {
      chi2->set_switch(graph_.edges[e], switches[e]);
    }
    double cost = chi2 ? chi2->cost(graph.edges, values, nullptr) : problem.fit(values);
    double linear_cost = huge;
    if (restart == Restart::if_cheaper) {
      const Method method =
          problem.route() == Route::factored ? Method::chordal : Method::rotation_only;
      // False sightings fill the pattern in, and say nothing of these rotations. Pieces leave them
      // out.
      Values<d> linear = is_heavy() && graph.landmarks() > 0
                             ? PieceAlignment<d>(Method::spectral, problem).run()
                             : initialize(method, problem).values;
      linear_cost = problem.fit(linear);
      if (problem.scales().left_out > 0) place_on_priors(graph, linear);
      if (graph.residuals) {
        move_to_reference(graph, linear);
        linear.variables = graph.residuals->initial_values;  // as the proxies have them
        assemble_parts(graph, linear);
      }
      if (chi2) linear_cost = chi2->cost(graph.edges, linear, nullptr);
      if (linear_cost < cost) values = std::move(linear);
      cost = std::min(cost, linear_cost);
    }
    if (is_heavy()) {
      // A mere polish is not worth it while linear estimates prove to be near the minimum.
      if (limits.max_iterations <= polish_iterations && is_linear_near_) return {cost};
      // So well joined a graph converges in this many products, unless false closures crumple it.
      constexpr double without_factor = 100;
      limits.max_work = without_factor;
    }
    const DescentPlan<d> plan{limits, settings_.monitor};
    const Descent descent = chi2 ? descend_on_chi2(problem, *chi2, values, plan)
                                 : descend(problem, isotropic_, values, cost, plan);
    constexpr double near_ratio = 1.2;
    is_linear_near_ = linear_cost < near_ratio * descent.cost;
    return descent;
  }

  static constexpr int polish_iterations = 2;

 private:
  /// False closures are long-range, so even a few of them cause much of the fill.
  SPECSYNC_DETAIL_COLD void renew_pattern(const Vector& switches, const IndexedGraph<d>& graph) {
    constexpr Index one_in = 500;  // fewer idle edges cost less than a new analysis
    Index idle = 0;
    bool covered = true;
    for (Index e = 0; e < switches.size(); ++e) {
      idle += in_pattern_[e] && switches[e] == 0 ? 1 : 0;
      covered = covered && (in_pattern_[e] || switches[e] == 0);
    }
    if (covered && one_in * idle <= switches.size()) return;
    pattern_ = analyse(graph);
    for (Index e = 0; e < switches.size(); ++e) in_pattern_[e] = switches[e] > 0;
  }

  const IndexedGraph<d>& graph_;
  Settings settings_;
  bool uses_chi2_;
  bool is_linear_near_ = false;
  IsotropicCost<d> isotropic_;
  ChiSquared<d> chi2_;
  std::shared_ptr<const Pattern> pattern_;
  Buffer<bool> in_pattern_;
};

/// Switches on the edges without which positions or rotations would be left undetermined,
/// those of the lowest cost first.
template <int d>
SPECSYNC_DETAIL_COLD void connect(const IndexedGraph<d>& graph, const Vector& costs,
                                  Vector& switches) {
  for (const bool positions : {true, false}) {
    if (positions && graph.terms == Terms::rotation) continue;
    // Fixes and sightings can turn a pose too.
    const auto joins = [&](const Edge<d>& edge) {
      const Weights weights =
          edge.weighting == Weighting::left_out ? weights_of_informed(graph, edge) : edge.weights;
      return edge.is_proxy() ||
             (positions ? weights.tau > 0 : weights.kappa > 0 || !edge.is_relative_pose());
    };
    DisjointSets sets(graph.nodes());
    for (Index e = 0; e < switches.size(); ++e) {
      if (switches[e] > 0 && joins(graph.edges[e])) {
        sets.join(graph.edges[e].from, graph.edges[e].to);
      }
    }
    if (sets.count() == 1) continue;
    for (const int e : ascending_order(costs)) {
      if (joins(graph.edges[e]) && sets.join(graph.edges[e].from, graph.edges[e].to)) {
        switches[e] = 1;
      }
    }
  }
}

}  // namespace specsync::detail
