#pragma once

#include <algorithm>
#include <cmath>
#include <utility>

#include "specsync/detail/robust/local_search.hpp"
#include "specsync/detail/robust/outvoted_nodes.hpp"

// The searches that propose hypotheses. `scale` is a factor on the variances.

namespace specsync::detail {

/// An edge's switch under the surrogate of the truncated cost, which is convex for a small mu and
/// becomes the truncated cost itself as mu grows. `ratio` is the edge's cost over its threshold.
inline double graduated_switch(double ratio, double mu) {
  if (ratio * (mu + 1) <= mu) return 1;
  return std::max(0.0, std::sqrt(mu * (mu + 1) / ratio) - mu);
}

/// Graduated non-convexity (Yang et al.), from the values that fit all edges.
template <int d>
SPECSYNC_DETAIL_COLD Hypothesis<d> graduate(Judge<d>& judge, WeightedFit<d>& fit,
                                            const Hypothesis<d>& so_far, Values<d> values,
                                            double scale) {
  const Index count = judge.graph.edges.size();
  Vector costs = fit.costs_at(values);
  auto thresholds = Vector::filled(count, huge);
  double worst = 1;
  for (Index e = 0; e < count; ++e) {
    if (!judge.doubts(e)) continue;
    thresholds[e] = scale * judge.candidates[e].threshold;
    worst = std::max(worst, std::min(costs[e] / thresholds[e], huge));
  }
  auto switches = Vector::filled(count, 1);
  const auto reweigh = [&](double mu) {
    bool is_binary = true;
    for (Index e = 0; e < count; ++e) {
      switches[e] =
          judge.doubts(e) ? graduated_switch(costs[e] / thresholds[e], mu) : so_far.switches[e];
      is_binary = is_binary && (switches[e] == 0 || switches[e] == 1);
    }
    return is_binary;
  };
  constexpr double last_mu = 4;       // beyond it, few switches are neither 0 nor 1
  constexpr double most_rounds = 40;  // mu doubles, or grows faster where errors are astronomical
  const double growth = std::max(2.0, std::pow(worst, 1 / most_rounds));
  for (double mu = 1 / (2 * worst - 1); mu < last_mu; mu *= growth) {
    if (reweigh(mu) && mu > 1) break;
    connect(judge.graph, costs, switches);
    constexpr double rough = 1e-3;
    fit.solve(switches, values, {mu < 1 ? 1 : fit.polish_iterations, rough});
    costs = fit.costs_at(values);
  }
  reweigh(last_mu);
  if (reinitialize_outvoted(judge.graph, fit.objective(), thresholds, switches, values)) {
    costs = fit.costs_at(values);
  }
  for (Index e = 0; e < count; ++e) {
    if (judge.doubts(e)) switches[e] = costs[e] <= thresholds[e] ? 1 : 0;
  }
  return judge.hypothesis_of(std::move(switches), values);
}

/// Starts from the odometry and what is trusted, joined by the largest groups, and admits the most
/// promising groups first. Odometry does not predict priors, so they start as `so_far` has them.
template <int d>
SPECSYNC_DETAIL_COLD Hypothesis<d> grow(Judge<d>& judge, const Hypothesis<d>& so_far,
                                        double scale) {
  const Buffer<Edge<d>>& edges = judge.graph.edges;
  const auto is_usual_step = [&](const Edge<d>& edge) {
    constexpr double jump = 2;  // times the usual step. The local search readmits what was true.
    return edge.odometry && (!judge.has_translations ||
                             edge.from_arm().norm() <= jump * judge.usual_motion.length());
  };
  Vector switches(edges.size());
  DisjointSets joined(judge.graph.nodes());
  for (Index e = 0; e < edges.size(); ++e) {
    const bool is_kept =
        !judge.doubts(e) || is_prior(edges[e].kind()) ? so_far.keeps(e) : is_usual_step(edges[e]);
    switches[e] = is_kept ? 1 : 0;
    if (is_kept) joined.join(edges[e].from, edges[e].to);
  }
  const Incidence groups =
      judge.groups_of(switches, judge.disagreements_at(chained_values(judge.graph)), scale);
  Buffer<int> negated_sizes(edges.size());
  for (int e = 0; e < edges.size(); ++e) negated_sizes[e] = -static_cast<int>(groups[e].size());
  for (const int leader : ascending_order(negated_sizes)) {
    if (!joined.join(edges[leader].from, edges[leader].to)) continue;
    for (const int e : groups[leader]) switches[e] = 1;
  }
  Criterion at_scale = judge.criterion;
  at_scale.believed_scale = scale;
  at_scale.most_scale = std::min(at_scale.most_scale, same_scale * scale);
  Hypothesis<d> grown = judge.hypothesis_of(std::move(switches), so_far.values);
  improve(judge, grown, at_scale, {Moves::whole_groups, 1});
  return grown;
}

}  // namespace specsync::detail
