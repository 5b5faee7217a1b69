#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <optional>
#include <utility>
#include <vector>

#include "specsync/detail/solve/initializers.hpp"
#include "specsync/detail/solve/reseating.hpp"
#include "specsync/detail/solve/trust_region.hpp"

namespace specsync::detail {

/// The 99.9% quantile of chi-squared with a measurement's degrees of freedom.
template <int d>
double default_threshold(bool has_translations) {
  if (has_translations) return d == 2 ? 16.3 : 22.5;
  return d == 2 ? 10.8 : 16.3;
}

/// The measurements of a graph that are never rejected.
template <int d>
class TrustedEdges {
 public:
  TrustedEdges(const PoseGraph<d>& graph, const RobustOptions& options)
      : graph_(graph), trust_(options.trust), listed_(graph.size()) {
    for (const std::size_t index : options.trusted) listed_[index] = true;
  }

  bool contains(const Edge<d>& edge, const Problem<d>& problem) const {
    const bool odometry =
        trust_ == Trust::odometry || (trust_ == Trust::automatic && problem.has_translations());
    const auto [low, high] = std::minmax(edge.measurement->from, edge.measurement->to);
    return (odometry && high - low == 1) || listed_[index_in(graph_, edge)];
  }

 private:
  const PoseGraph<d>& graph_;
  Trust trust_;
  std::vector<bool> listed_;
};

struct Rejection {
  std::vector<bool> rejected;  ///< for each edge of the network
  std::size_t candidates = 0;  ///< the edges that were not trusted
  bool settled = true;
};

/// Graduated non-convexity on the truncated quadratic min(cost, threshold), for a connected
/// network. Each round solves a weighted problem from scratch, so no guess is needed.
template <int d>
class OutlierRejection {
 public:
  OutlierRejection(Problem<d>& problem, const TrustedEdges<d>& trusted,
                   std::optional<double> threshold, Monitor& monitor)
      : problem_(problem),
        edges_(problem.network().edges),
        monitor_(monitor),
        threshold_(threshold.value_or(default_threshold<d>(problem.has_translations()))),
        now_{std::vector<State>(edges_.size()), problem.pattern()} {
    for (std::size_t e = 0; e < edges_.size(); ++e) {
      now_.states[e].trusted = trusted.contains(edges_[e], problem);
    }
  }

  /// `estimate` is from all edges. If every one fits it, there is nothing more to do.
  Rejection run(const Stack<d>& estimate) {
    now_.poses.rotations = estimate;
    if (measure(problem_) <= threshold_) return verdict(now_);
    const double worst = polish(problem_);
    if (worst <= threshold_) return verdict(now_);

    const Attempt start = now_;
    const double convex = threshold_ / (2 * worst - threshold_);  // the surrogate is, up to this mu
    graduate(threshold_, convex);

    // A weak stretch can bend to fit a false closure before that is cut off. A stricter second pass
    // cuts it sooner, and the edges that fit are then let back in.
    Attempt first = std::exchange(now_, start);
    graduate(threshold_ / 4, convex / 4);
    graduate(threshold_, sharp);
    fall_back_if_no_better(std::move(first));

    Attempt before = now_;
    if (!now_.settled || !pull_rejected_edges(observed_threshold())) return verdict(before);
    graduate(threshold_, sharp);
    fall_back_if_no_better(std::move(before));
    return verdict(now_);
  }

 private:
  struct State {
    double weight = 1;
    double cost = 0;  ///< unweighted, at the current poses
    bool trusted = false;
    bool in_pattern = true;
    bool scaffold = false;  ///< rejected, but used to keep the graph in one piece
  };

  struct Attempt {
    std::vector<State> states;
    std::shared_ptr<const Pattern> pattern;
    Placement<d> poses = {};
    bool settled = true;
  };

  static constexpr double sharp = 1e6;  ///< a mu at which the weights are all but 0 or 1

  /// Doubles mu each round, until the weights settle.
  void graduate(double threshold, double mu) {
    constexpr int max_rounds = 100;
    for (int round = 0; round < max_rounds && monitor_.proceed(Stage::rejection, round);
         ++round, mu *= 2) {
      now_.settled = reweigh(threshold, mu);
      if (now_.settled) {
        if (!reseat_outvoted_poses(threshold)) return;
        reweigh(threshold, mu);
      }
      solve_weighted();
    }
    now_.settled = false;
  }

  /// The threshold, or less if the kept edges fit better than their weights claim. Such weights
  /// would let the map bend to a false closure for next to nothing.
  double observed_threshold() const {
    const bool full = problem_.has_translations();
    const int freedoms_of_edge = d * (d - 1) / 2 + (full ? d : 0);
    double cost = 0;
    double loops = 1 - problem_.network().size();
    for (const State& state : now_.states) {
      if (state.weight < 1 && !state.scaffold) continue;
      cost += state.cost;
      ++loops;
    }
    if (loops < 1) return threshold_;
    return std::min(threshold_, default_threshold<d>(full) * cost / (loops * freedoms_of_edge));
  }

  /// Once a true closure is cut off, drift alone can keep its cost high. A weight of
  /// price / (4 cost) draws an edge shut only if that costs the others less than the price. An edge
  /// that stops closing is let go. True if any has come to fit.
  bool pull_rejected_edges(double price) {
    constexpr int max_rounds = 20;
    const double pull = price / 4;
    bool fitted = false;
    for (int round = 0; round < max_rounds && monitor_.proceed(Stage::rejection, round); ++round) {
      bool pulling = false;
      for (State& state : now_.states) {
        if (state.weight == 1 || state.scaffold || (round > 0 && state.weight == 0)) continue;
        if (state.cost <= threshold_) {
          state.weight = 1;
          fitted = true;
        } else {
          state.weight = state.weight * state.cost < 0.8 * pull ? pull / state.cost : 0;
          pulling = pulling || state.weight > 0;
        }
      }
      if (!pulling) break;
      solve_weighted();
    }
    return fitted;
  }

  void fall_back_if_no_better(Attempt earlier) {
    if (!(truncated_cost(now_) < truncated_cost(earlier))) now_ = std::move(earlier);
  }

  Rejection verdict(const Attempt& attempt) const {
    Rejection rejection{{}, 0, attempt.settled};
    for (const State& state : attempt.states) {
      rejection.rejected.push_back(!monitor_.cancelled() && state.weight < 0.5);
      rejection.candidates += state.trusted ? 0 : 1;
    }
    return rejection;
  }

  double truncated_cost(const Attempt& attempt) const {
    double sum = 0;
    for (const State& state : attempt.states) sum += state.weight < 0.5 ? threshold_ : state.cost;
    return sum;
  }

  /// Updates the edges' costs, and returns the highest among those not trusted.
  double measure(const Problem<d>& solved) {
    now_.poses.translations = solved.translations(now_.poses.rotations);
    return measure();
  }

  double measure() {
    double worst = 0;
    for (std::size_t e = 0; e < edges_.size(); ++e) {
      now_.states[e].cost = edge_cost(edges_[e], now_.poses.rotations, now_.poses.translations);
      if (!now_.states[e].trusted) worst = std::max(worst, now_.states[e].cost);
    }
    return worst;
  }

  double polish(Problem<d>& weighted) {
    RefineOptions steps;
    steps.max_iterations = 2;
    steps.tolerance = 1e-4;
    Monitor silent;
    now_.poses.rotations = refine_rotations(weighted, now_.poses.rotations, steps, silent).point;
    return measure(weighted);
  }

  /// True once the weights are all 0 or 1 and stay so.
  bool reweigh(double threshold, double mu) {
    bool settled = true;
    DisjointSets supported(problem_.network().size());
    // Scaffolding fits by construction, so it comes last and counts only if other edges bear it
    // out.
    for (const bool scaffold : {false, true}) {
      for (std::size_t e = 0; e < edges_.size(); ++e) {
        State& state = now_.states[e];
        const Edge<d>& edge = edges_[e];
        if (state.scaffold != scaffold) continue;
        double weight =
            std::clamp(std::sqrt(threshold * mu * (mu + 1) / state.cost) - mu, 0.0, 1.0);
        if (state.trusted) weight = 1;
        if (scaffold && supported.find(edge.from) != supported.find(edge.to)) weight = 0;
        if (weight > 0) supported.join(edge.from, edge.to);
        settled = settled && weight == state.weight && (weight == 0 || weight == 1);
        state.weight = weight;
      }
    }
    erect_scaffolding(supported);
    return settled;
  }

  /// For the poses that have no trusted edge and have lost most of their others.
  bool reseat_outvoted_poses(double threshold) {
    const int n = problem_.network().size();
    std::vector<std::vector<const Edge<d>*>> touching(n);
    std::vector<double> support(n);
    for (std::size_t e = 0; e < edges_.size(); ++e) {
      for (const int pose : {edges_[e].from, edges_[e].to}) {
        touching[pose].push_back(&edges_[e]);
        support[pose] += now_.states[e].trusted ? static_cast<double>(edges_.size())
                                                : now_.states[e].weight - 0.5;
      }
    }
    bool moved = false;
    for (int pose = 0; pose < n; ++pose) {
      if (support[pose] < 0 && reseat(pose, touching[pose], threshold, now_.poses)) moved = true;
    }
    if (moved) measure();
    return moved;
  }

  void erect_scaffolding(DisjointSets& sets) {
    std::vector<std::size_t> crossing;
    for (std::size_t e = 0; e < edges_.size(); ++e) {
      now_.states[e].scaffold = false;
      if (sets.find(edges_[e].from) != sets.find(edges_[e].to)) crossing.push_back(e);
    }
    std::stable_sort(crossing.begin(), crossing.end(), [&](std::size_t a, std::size_t b) {
      return now_.states[a].cost < now_.states[b].cost;
    });
    for (const std::size_t e : crossing) {
      now_.states[e].scaffold = sets.join(edges_[e].from, edges_[e].to);
    }
  }

  void solve_weighted() {
    Network<d> network{problem_.network().ids, {}};
    network.edges.reserve(edges_.size());
    std::size_t idle = 0;
    bool covered = true;
    const auto used = [](const State& state) { return state.weight > 0 || state.scaffold; };
    for (std::size_t e = 0; e < edges_.size(); ++e) {
      const State& state = now_.states[e];
      idle += state.in_pattern && !used(state) ? 1 : 0;
      if (!used(state)) continue;
      covered = covered && state.in_pattern;
      const double weight = state.scaffold ? 1 : state.weight;
      network.edges.push_back(edges_[e]);
      network.edges.back().weights = {weight * edges_[e].weights.kappa,
                                      weight * edges_[e].weights.tau};
    }
    // False closures are long-range, so even a few of them cause much of the fill.
    if (!covered || 500 * idle > edges_.size()) {
      now_.pattern = analyse(network);
      for (State& state : now_.states) state.in_pattern = used(state);
    }
    Problem<d> weighted(network, now_.pattern, problem_.settings());
    Stack<d> fresh = initialize(weighted, Method::rotation_only).rotations;
    if (weighted.cost(fresh) < weighted.cost(now_.poses.rotations)) {
      now_.poses.rotations = std::move(fresh);
    }
    polish(weighted);
  }

  Problem<d>& problem_;
  const Workspace<Edge<d>>& edges_;
  Monitor& monitor_;
  const double threshold_;
  Attempt now_;
};

}  // namespace specsync::detail
