#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <optional>
#include <utility>

#include "specsync/detail/robust/criterion.hpp"
#include "specsync/detail/robust/influence.hpp"
#include "specsync/detail/robust/runs.hpp"
#include "specsync/detail/robust/usual_motion.hpp"

namespace specsync::detail {

/// Which edges are true, and what follows from that.
template <int d>
struct Hypothesis {
  Vector switches;  ///< 1 for an edge that is kept, and else 0
  Values<d> values;
  Vector costs = {};          ///< of each edge
  Vector disagreements = {};  ///< the chi2 that each has left beside its predecessor's offset
  Tally tally = {};           ///< without the prices, which depend on the criterion
  /// None where the graph is so densely joined that no edge bends it, and raw costs will do.
  std::unique_ptr<Influence<d>> influence = {};
  bool has_log_det = false;  ///< whether it had an influence when its tally was made
  bool is_settled = true;    ///< false if a local search ran out of fits on it

  bool keeps(Index e) const { return switches[e] > 0; }

  /// A copy with enough to fit it again.
  SPECSYNC_DETAIL_COLD Hypothesis outline() const { return {switches, values, {}, {}, tally}; }

  /// What one edge adds to chi2, whether it is kept or not.
  double added_by(int e) const {
    return influence ? influence->added_by({&e, &e + 1}, keeps(e), values).chi2 : costs[e];
  }

  bool keeps_same_as(const Hypothesis& other) const {
    return std::equal(switches.begin(), switches.end(), other.switches.begin());
  }
};

/// False if the search breaks down. It must then have left the best hypothesis whole.
SPECSYNC_DETAIL_COLD inline bool attempt(Callback<void()> search) try {
  search();
  return true;
} catch (const NumericalError&) {
  return false;
}

/// Scores that differ by less than this are as good as equal.
inline constexpr double score_precision = 0.3;

/// Fits and scores hypotheses on the measurements of one connected graph.
template <int d>
class Judge {
 public:
  /// `estimate` is from all edges. A threshold takes the place of the usual ones and of the scale.
  SPECSYNC_DETAIL_COLD Judge(const Problem<d>& problem, Matrices matrices, Buffer<Credit> of_edges,
                             std::optional<double> threshold, const Values<d>& estimate)
      : graph(problem.graph()),
        credits(std::move(of_edges)),
        predecessors(predecessors_in(graph, credits)),
        candidates(graph.edges.size()),
        monitor(problem.monitor(), Stage::rejection),
        fit(problem, matrices, monitor),
        has_translations(problem.has_translations()),
        is_trajectory(ids_follow_trajectory(graph)),
        usual_motion(graph),
        redundancy_(static_cast<double>(redundancy(problem, estimate, matrices))) {
    // False closures crumple the estimate and so shrink it, which rightly makes a closure that fits
    // the crumpled map less of a coincidence.
    const double extent = estimate.extent(graph.poses());
    for (Index e = 0; e < candidates.size(); ++e) {
      const Edge<d>& edge = graph.edges[e];
      candidates[e] = {};
      if (credits[e] == Credit::trusted) continue;
      const int axes = measured_axes(graph, edge, matrices);
      candidates[e] = {axes, threshold.value_or(usual_threshold(axes)),
                       axes * mean_log_range(edge, extent)};
      criterion.candidates += doubts(e) ? 1 : 0;
    }
    if (graph.residuals) add_ranges_of_residuals(estimate, extent);
    constexpr double printed = 1e-9;  // the variance of an angle that a file gives to five digits
    criterion.least_scale = std::clamp(printed * problem.unit(), tiny, 1.0);
    criterion.is_truncated = threshold.has_value();
  }
  Judge(const Judge&) = delete;
  Judge& operator=(const Judge&) = delete;
  SPECSYNC_DETAIL_COLD ~Judge() = default;

  const IndexedGraph<d>& graph;
  const Buffer<Credit> credits;
  const Buffer<int> predecessors;
  Buffer<Candidate> candidates;
  Criterion criterion;
  mutable Monitor monitor;
  WeightedFit<d> fit;
  const bool has_translations;
  const bool is_trajectory;
  const UsualMotion<d> usual_motion;

  /// Whether any search may reject it. Only the one for slips takes a trajectory's presumed steps.
  bool doubts(Index e) const {
    return credits[e] == Credit::doubted || (credits[e] == Credit::presumed && !is_trajectory);
  }

  bool may_cut(Index e) const {
    return graph.edges[e].odometry && credits[e] != Credit::trusted && has_translations;
  }

  /// On the price of its rejection. With it, a presumed step is worth three other measurements at
  /// their thresholds.
  double surcharge_on(Index e) const {
    return credits[e] == Credit::presumed ? 2 * candidates[e].threshold : 0;
  }

  /// Heavy tails give a local search no end of small gains, which a large graph cannot afford.
  int fits_per_search = affordable(2e5, 10, 100);

  double scale_of(const Hypothesis<d>& hypothesis) const {
    return criterion.scale(hypothesis.tally);
  }

  /// Whether it is of rotations alone, each with many edges to spare.
  bool is_view_graph() const {
    constexpr Index edges_per_view = 4;
    return !has_translations && !graph.residuals &&
           graph.edges.size() > edges_per_view * graph.nodes();
  }

  /// Fits the poses to those edges, and to the cheapest others that keep the graph connected.
  SPECSYNC_DETAIL_COLD Hypothesis<d> hypothesis_of(Vector switches, const Values<d>& start,
                                                   Restart restart = Restart::if_cheaper) {
    constexpr double least_redundancy = 300;  // so that a small graph's chi2 has three digits

    monitor.count_product();

    Hypothesis<d> result{std::move(switches), start};
    if (std::count(result.switches.begin(), result.switches.end(), 0) > 0) {
      connect(graph, fit.costs_at(start), result.switches);
    }
    // A fit that needs more is of a crumpled map, or of very lopsided information.
    constexpr int least_iterations = 6;
    const DescentLimits limits{std::max(least_iterations, spare_iterations_ / 4),
                               score_precision / (redundancy_ + least_redundancy)};
    spare_iterations_ -=
        std::max(0, fit.solve(result.switches, result.values, limits, restart).iterations -
                        least_iterations);
    result.costs = fit.costs_at(result.values);
    result.disagreements = disagreements_at(result.values);
    Tally& tally = result.tally = {0, redundancy_};
    for (Index e = 0; e < candidates.size(); ++e) {
      tally.chi2 += result.keeps(e) ? result.costs[e] : 0;
      tally.redundancy -= result.keeps(e) ? 0 : candidates[e].axes;
    }
    tally.redundancy = std::max(tally.redundancy, 0.0);
    if (!is_view_graph() && !fit.is_heavy()) {
      result.influence =
          std::make_unique<Influence<d>>(fit, result.switches, result.values, result.costs);
      tally.log_det = result.influence->log_det();
      result.has_log_det = true;
    }
    return result;
  }

  SPECSYNC_DETAIL_COLD Vector disagreements_at(const Values<d>& values) {
    auto disagreements = Vector::filled(candidates.size(), huge);
    for (Index e = 0; e < candidates.size(); ++e) {
      if (predecessors[e] == absent) continue;
      disagreements[e] = chi2_beside(e, predecessors[e], values);
    }
    return disagreements;
  }

  /// What an edge has left once it takes on the offset of another.
  SPECSYNC_DETAIL_APART double chi2_beside(Index e, Index other, const Values<d>& values) {
    const Twist<d> error = error_beside(graph.edges[e], graph.edges[other], values);
    return (fit.chi2().whitening(graph.edges[e]) * error).squared_norm();
  }

  /// The runs of edges that agree with each other and have the same switch, each under its lowest.
  SPECSYNC_DETAIL_COLD Incidence groups_of(const Vector& switches, const Vector& disagreements,
                                           double scale) const {
    const auto count = static_cast<int>(switches.size());
    DisjointSets groups(count);
    for (int e = 0; e < count; ++e) {
      const int before = predecessors[e];
      // The noise of two edges adds up.
      if (before != absent && switches[before] == switches[e] &&
          disagreements[e] < 2 * scale * candidates[e].threshold) {
        groups.join(before, e);
      }
    }
    Buffer<int> leaders(count);
    for (int e = 0; e < count; ++e) leaders[e] = groups.find(e);
    return listed_by(leaders);
  }

  /// The price and the mistake, if any, that an edge comes to under those switches.
  SPECSYNC_DETAIL_APART Tally charge_for(Index e, const Vector& switches, const Hypothesis<d>& at,
                                         const Criterion& by, double scale) const {
    if (switches[e] > 0) return {};
    double price = by.price_of_mistake(candidates[e], scale);
    const Edge<d>& edge = graph.edges[e];
    if (edge.odometry && has_translations) {
      price += d * std::log(usual_motion.oddity_left(edge, at.values)) + surcharge_on(e);
    }
    const bool follows = predecessors[e] != absent && switches[predecessors[e]] == 0;
    const double in_run =
        follows ? by.price_of_follower(candidates[e], at.disagreements[e], scale) : huge;
    return {0, 0, 0, std::min(price, in_run), in_run < price ? 0.0 : 1.0};
  }

  /// With the prices.
  SPECSYNC_DETAIL_COLD Tally tally_of(const Hypothesis<d>& hypothesis, const Criterion& by) const {
    Tally tally = hypothesis.tally;
    const double scale = by.scale(tally);
    for (Index e = 0; e < candidates.size(); ++e) {
      tally.add(1, charge_for(e, hypothesis.switches, hypothesis, by, scale));
    }
    return tally;
  }

  /// How much better the one is than the other.
  SPECSYNC_DETAIL_COLD double lead(const Hypothesis<d>& one, const Hypothesis<d>& other,
                                   const Criterion& by) const {
    Tally first = tally_of(one, by);
    Tally second = tally_of(other, by);
    if (!one.has_log_det || !other.has_log_det) first.log_det = second.log_det = 0;
    return by.score(second) - by.score(first);
  }

 private:
  /// Over the edge's axes. A false measurement may be off across the map, and by any angle.
  SPECSYNC_DETAIL_COLD double mean_log_range(const Edge<d>& edge, double extent) {
    double sum = 0;
    double count = tiny;
    for (int k = 0; k < pose_freedom<d>; ++k) {
      const double information = information_on(k, fit.chi2().whitening(edge));
      if (!(information > 0)) continue;
      const double range = k < d && edge.shape != Shape::direction ? extent : 2 * pi;
      sum += log_range(information * square(range));
      ++count;
    }
    return sum / count;
  }

  static double log_range(double squared_deviations) {
    return std::log(std::clamp(squared_deviations / (2 * pi), 1.0, huge));
  }

  /// The same, by how far each row changes if one pose or landmark is so far off.
  SPECSYNC_DETAIL_COLD void add_ranges_of_residuals(const Values<d>& at, double extent) {
    ResidualModels<d> models;
    models.linearize(*graph.residuals, graph.edges, at);
    for (const auto& model : models) {
      for (int row = 0; row < model.rows() && credits[model.edge] != Credit::trusted; ++row) {
        double most = 0;
        for (int k = 0; k < model.arguments(); ++k) {
          if ((*model.residual)[k].kind == NodeKind::variable) continue;
          constexpr double of_log_scale = 2;  // from a third to thrice the scale
          const double range = (*model.residual)[k].kind == NodeKind::scale ? of_log_scale : extent;
          const Twist<d>& gradient = model.gradient(row, k);
          most = std::max({most, range * linear_part<d>(gradient).norm(),
                           2 * pi * angular_part<d>(gradient).norm()});
        }
        candidates[model.edge].log_range += log_range(square(most));
      }
    }
  }

  /// How often all edges can be visited within a budget of visits.
  int affordable(double visits, double least, double most) const {
    return static_cast<int>(
        std::clamp(visits / static_cast<double>(graph.edges.size() + 1), least, most));
  }

  double redundancy_;  ///< of all edges

  /// For all fits together. Each may take a quarter of what is left.
  int spare_iterations_ = affordable(1e5, 0, 2000);
};

}  // namespace specsync::detail
