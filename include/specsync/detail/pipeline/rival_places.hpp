#pragma once

#include <algorithm>
#include <optional>
#include <utility>

#include "specsync/detail/gauge/redundancy.hpp"
#include "specsync/detail/pipeline/solution.hpp"
#include "specsync/detail/robust/weighted_fit.hpp"
#include "specsync/detail/start/rigid_parts.hpp"

// The stage that asks whether ranges and bearings allow a part another place. The poses have
// adapted to the place that it has. So a rival that misfits them gets a descent of its own.

namespace specsync::detail {

/// What becomes of a rival that is better.
enum class BetterPlace { take, report };

template <int d>
class RivalPlaces {
 public:
  /// The values are at a minimum.
  SPECSYNC_DETAIL_COLD RivalPlaces(const Problem<d>& problem, const Values<d>& at,
                                   BetterPlace better)
      : graph_(problem.graph()),
        parts_(graph_),
        better_(better),
        monitor_(problem.monitor(), Stage::full_information),
        fit_(problem, Matrices::whole, monitor_),
        values_(at),
        redundancy_(static_cast<double>(redundancy(problem, at, Matrices::whole))) {
    fit_.chi2().set_kernels(graph_.kernels);
    costs_ = fit_.costs_at(values_);
    origin_ = is_grounded() ? absent : 0;
  }

  SPECSYNC_DETAIL_COLD ~RivalPlaces() = default;

  SPECSYNC_DETAIL_COLD Determination<d> run(const RefineOptions& options) {
    constexpr int most_rounds = 3;  // a part that has moved may free another
    Determination<d> result;
    bool has_moved = false;
    for (int round = 1; round <= most_rounds; ++round) {
      result = {};
      if (round == most_rounds) better_ = BetterPlace::report;
      if (!weigh(list_rivals(result), result)) break;
      has_moved = true;
      last_ = descend(values_, {options.max_iterations, options.tolerance});
      costs_ = fit_.costs_at(values_);
    }
    if (has_moved) {
      follow_convention(graph_, values_);
      result.values = std::move(values_);
      result.convergence = last_.convergence;
    }
    return result;
  }

 private:
  struct Rival {
    int part;
    Frame<d> motion;
    double margin;  ///< the least excess that rules it out
    double least_gain;
    Link poses;     ///< the first and the last that it may bend
    int witness;    ///< a pose that sees it, or the world
    double excess;  ///< the least that it has been seen to have
  };

  static double sum_of(const Vector& costs) {
    double sum = 0;
    for (const double cost : costs) sum += cost;
    return sum;
  }

  /// As the errors show it, if they are enough. Each counts with its kernel's weight.
  SPECSYNC_DETAIL_COLD double variance() const {
    constexpr double least_redundancy = 30;
    constexpr double least = 1e-4;  // exact data must not leave the verdict to roundoff
    Vector squares = costs_;
    if (graph_.kernels != nullptr) {
      ChiSquared<d>(graph_).cost(graph_.edges, values_, squares.data());
      for (Index e = 0; e < squares.size(); ++e) {
        squares[e] *= graph_.kernel(graph_.edges[e]).weight(squares[e]);
      }
    }
    const double shown = sum_of(squares) / std::max(redundancy_, 1.0);
    return std::max(shown, redundancy_ < least_redundancy ? 1 : least);
  }

  Descent descend(Values<d>& values, DescentLimits limits) {
    const Descent descent =
        fit_.solve(Vector::filled(graph_.edges.size(), 1), values, limits, Restart::never);
    if (monitor_.cancelled()) throw Cancelled{};
    return descent;
  }

  /// Whether anything holds the map in the world. Else its first trajectory does.
  bool is_grounded() const {
    for (const int part : parts_.movable) {
      for (const int e : parts_.border(part)) {
        const Edge<d>& edge = graph_.edges[e];
        if (graph_.touches_world(edge) && (edge.weights.tau > 0 || is_rangelike(graph_, edge))) {
          return true;
        }
      }
    }
    return false;
  }

  /// A joint summary has made a landmark's place final.
  bool is_summarized(int part) const {
    const Buffer<int> border = parts_.border(part);
    return parts_.is_landmark(part) && std::any_of(border.begin(), border.end(), [&](int e) {
             const Edge<d>& edge = graph_.edges[e];
             return edge.is_proxy() && (*graph_.residuals)[edge].residual->references() != nullptr;
           });
  }

  /// The origin stays where it is, so a doubt about its place is one about all else.
  SPECSYNC_DETAIL_COLD void report(int part, Determination<d>& result) const {
    if (part != origin_) {
      for (const int node : parts_.members(part)) result.undetermined.push_back(node);
      for (const int node : parts_.followers(part)) result.undetermined.push_back(node);
      return;
    }
    for (const int other : parts_.movable) {
      if (other != origin_ && !parts_.follows(other, origin_)) report(other, result);
    }
  }

  /// What is loose needs no rival, and is reported at once.
  SPECSYNC_DETAIL_COLD Buffer<Rival> list_rivals(Determination<d>& result) const {
    const double noise = variance();
    // Of two trajectories, the first one's other place would be the second's again.
    const bool has_third = parts_.movable.size() > 2 && !parts_.is_landmark(parts_.movable[2]);
    Buffer<Rival> rivals;
    for (const int part : parts_.movable) {
      Link poses{graph_.poses(), absent};
      int witness = graph_.world();
      for (const int e : parts_.border(part)) {
        if (!is_rangelike(graph_, graph_.edges[e])) continue;
        parts_.for_each_end(e, [&](int node) {
          if (node >= 0 && node < graph_.poses()) {
            poses = {std::min(poses.from, node), std::max(poses.to, node)};
          }
          if (node < 0) poses.to = std::max(poses.to, 0);
          if (node >= 0 && node < graph_.poses() && parts_.of(node) != part) witness = node;
        });
      }
      if ((part == origin_ && !has_third) || poses.to == absent || is_summarized(part)) continue;
      const std::optional<Places<d>> places =
          parts_.search(part, values_, EveryEdge{}, graph_.kernels, {});
      if (!places) continue;
      if (places->ignores_turn && !parts_.is_landmark(part) && part != origin_) {
        result.unturned.push_back(part);
      }
      if (places->is_loose(noise)) {
        report(part, result);
      } else if (places->is_elsewhere || places->rival) {
        rivals.push_back({part, places->is_elsewhere ? places->best : *places->rival,
                          noise * decisive_excess(places->rows),
                          worthwhile_gain(places->rows, noise), poses, witness,
                          places->is_elsewhere ? 0 : places->excess});
      }
    }
    return rivals;
  }

  /// From its present place, as its witness sees both.
  SPECSYNC_DETAIL_COLD double distance_of(const Rival& rival, const Values<d>& other) const {
    const Frame<d> motion = values_.frame(rival.witness) * other.frame(rival.witness).inverse();
    double sum = 0;
    for (const int node : parts_.members(rival.part)) {
      sum += (motion * other.translation(node) - values_.translation(node)).norm();
    }
    return sum;
  }

  /// Charges each with what has changed near its poses. One that has gone back is no rival.
  SPECSYNC_DETAIL_COLD void charge(Buffer<Rival>& rivals, const Values<d>& start,
                                   const Values<d>& trial) const {
    constexpr double near_share = 0.2;
    const Vector costs = fit_.costs_at(trial);
    auto sums = Vector::zeros(rivals.size());
    for (Index e = 0; e < costs.size(); ++e) {
      const int pose = std::min(graph_.edges[e].from, graph_.edges[e].to);
      const auto is_passed = [&](const Rival& one) {
        return 2 * pose > one.poses.to + (&one + 1)->poses.from;
      };
      sums[std::partition_point(rivals.begin(), rivals.end() - 1, is_passed) - rivals.begin()] +=
          costs[e] - costs_[e];
    }
    for (Index k = 0; k < rivals.size(); ++k) {
      Rival& rival = rivals[k];
      if (distance_of(rival, trial) < near_share * distance_of(rival, start)) continue;
      rival.excess = std::min(rival.excess, sums[k]);
    }
  }

  /// Descends with all of them at once, until each has proved a match. They must lie apart, and in
  /// order. The first steps are judged singly, since a part may slide back along a valley.
  SPECSYNC_DETAIL_COLD Values<d> try_together(Buffer<Rival>& rivals) try {
    constexpr double precision = 0.03;  // of a margin
    Values<d> start = values_;
    for (const Rival& rival : rivals) parts_.move(rival.part, rival.motion, start);
    Values<d> trial = start;
    const double tolerance = precision * rivals[0].margin / (sum_of(costs_) + rivals[0].margin);
    for (const int iterations : {1, 1, 10}) {
      const bool has_converged = descend(trial, {iterations, tolerance}).converged();
      charge(rivals, start, trial);
      const auto is_open = [](const Rival& one) { return one.excess > one.margin; };
      if (has_converged || std::none_of(rivals.begin(), rivals.end(), is_open)) break;
    }
    return trial;
  } catch (const NumericalError&) {
    return values_;  // they are left with the excess that they have been seen to have
  } catch (const UndefinedResidual&) {
    return values_;
  }

  /// Takes the next of those that lie apart from the list.
  static Buffer<Rival> take_apart(Buffer<Rival>& waiting) {
    Buffer<int> ends;
    for (const Rival& rival : waiting) ends.push_back(rival.poses.to);
    const Buffer<Rival> all = std::exchange(waiting, {});
    Buffer<Rival> taken;
    for (const int k : ascending_order(ends)) {
      (taken.empty() || all[k].poses.from > taken.back().poses.to ? taken : waiting)
          .push_back(all[k]);
    }
    return taken;
  }

  /// True if a part has moved. A rival that there is no time for is not ruled out.
  SPECSYNC_DETAIL_COLD bool weigh(Buffer<Rival> waiting, Determination<d>& result) {
    constexpr double visits = 3e5;  // of edges by the trials, each counted once
    constexpr double least_trials = 8;
    bool has_moved = false;
    double trials = std::max(least_trials, visits / static_cast<double>(graph_.edges.size()));
    for (; !waiting.empty() && trials >= 1; --trials) {
      Buffer<Rival> rivals = take_apart(waiting);
      Values<d> trial = try_together(rivals);
      Buffer<Rival> winners;
      for (const Rival& rival : rivals) {
        if (rival.excess < rival.margin) report(rival.part, result);
        if (rival.excess < -rival.least_gain && better_ == BetterPlace::take) {
          winners.push_back(rival);
        }
      }
      if (winners.empty()) continue;
      if (winners.size() < rivals.size()) trial = try_together(winners);
      Vector costs = fit_.costs_at(trial);
      if (sum_of(costs) >= sum_of(costs_)) continue;
      values_ = std::move(trial);
      costs_ = std::move(costs);
      has_moved = true;
    }
    for (const Rival& rival : waiting) report(rival.part, result);
    return has_moved;
  }

  const IndexedGraph<d>& graph_;
  RigidParts<d> parts_;
  int origin_ = absent;  ///< the trajectory that gives the map its frame
  BetterPlace better_;
  Monitor monitor_;
  WeightedFit<d> fit_;
  Values<d> values_;
  Vector costs_;  ///< of each edge there
  double redundancy_;
  Descent last_;
};

template <int d>
SPECSYNC_DETAIL_COLD Determination<d> weigh_rival_places(const Problem<d>& problem,
                                                         const Solution<d>& so_far,
                                                         const Options<d>& options,
                                                         BetterPlace better) {
  if (!has_rangelike(problem.graph()) || problem.monitor().cancelled()) return {};
  Determination<d> result = RivalPlaces<d>(problem, so_far.values, better).run(options.refine);
  problem.monitor().record_time(&Timings::full_information);
  return result;
}

}  // namespace specsync::detail
