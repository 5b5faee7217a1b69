#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <utility>

#include "specsync/detail/robust/flips.hpp"
#include "specsync/detail/robust/noise_scale.hpp"
#include "specsync/detail/robust/reseating.hpp"

namespace specsync::detail {

/// Minimizes the truncated cost of a connected graph over which edges are true. Graduated
/// non-convexity finds a first hypothesis, and a local search then flips whole clusters of edges.
template <int d>
class OutlierSearch {
 public:
  SPECSYNC_DETAIL_COLD OutlierSearch(Problem<d>& problem, Buffer<bool> trusted,
                                     std::optional<double> threshold, Matrices matrices)
      : problem_(problem),
        edges_(problem.graph().edges),
        monitor_(problem.monitor()),
        fit_(problem, matrices),
        trusted_(std::move(trusted)),
        laws_(edges_.size()),
        rule_(problem),
        scales_itself_(!threshold) {
    for (Index e = 0; e < edges_.size(); ++e) {
      laws_[e] = matrices != Matrices::scalar
                     ? law_under(fit_.quadratic().information(edges_[e]), edges_[e])
                     : isotropic_law(edges_[e]);
      if (threshold) laws_[e].quantile = *threshold;
    }
  }

  bool settled = true;
  double scale = 1;  ///< of the thresholds

  /// `estimate` is from all edges, with its translations.
  SPECSYNC_DETAIL_COLD Hypothesis<d> run(const Values<d>& estimate) {
    Hypothesis<d> best{Buffer<Belief>::filled(edges_.size(), {}), Vector(edges_.size()), estimate,
                       problem_.pattern()};
    fit_.measure(best);
    if (worst_excess(best) > 1) fit_.solve(best, 3);
    if (scales_itself_ && seems_overconfident(problem_.graph(), best, laws_)) {
      adopt_even_noise(best);
    }
    Hypothesis<d> start = best;
    settle(best);
    if (!scales_itself_ || !problem_.has_translations()) return best;
    const auto rejected = std::count_if(best.beliefs.begin(), best.beliefs.end(),
                                        [](const Belief& belief) { return !belief.kept(); });
    if (rejected > 0) try_stricter(best);
    if (rejected >= 10) try_again(std::move(start), best);
    return best;
  }

 private:
  static constexpr int max_rescalings = 16;
  static constexpr Index max_trials = 6;
  static constexpr double sharp = 1e9;  ///< a mu at which the weights are 0 or 1

  TruncatedLoss loss(Index e) const { return {scale * laws_[e].quantile}; }
  bool proceed() { return monitor_.proceed(Stage::rejection, rounds_++); }

  /// Among the edges that are kept and may be rejected: the highest cost over its threshold.
  double worst_excess(const Hypothesis<d>& hypothesis) const {
    double worst = 0;
    for (Index e = 0; e < edges_.size(); ++e) {
      if (!trusted_[e] && hypothesis.beliefs[e].kept()) {
        worst = std::max(worst, hypothesis.costs[e] / loss(e).threshold);
      }
    }
    return worst;
  }

  SPECSYNC_DETAIL_COLD double truncated_cost(const Hypothesis<d>& hypothesis) const {
    double sum = 0;
    for (Index e = 0; e < edges_.size(); ++e) {
      if (hypothesis.beliefs[e].kept()) sum += hypothesis.costs[e];
    }
    DisjointSets clusters = clusters_of(problem_.graph(), hypothesis.beliefs, trusted_);
    for (const Flip& flip : priced(clusters)) {
      sum += hypothesis.beliefs[flip.cluster].kept() ? 0 : flip.price;
    }
    return sum;
  }

  /// One entry for each cluster.
  SPECSYNC_DETAIL_COLD Buffer<Flip> priced(DisjointSets& clusters) const {
    auto flips = Buffer<Flip>::with_room(edges_.size());
    Buffer<int> place(edges_.size());
    for (int e = 0; e < edges_.size(); ++e) {
      if (trusted_[e]) continue;
      if (clusters.find(e) == e) {
        place[e] = static_cast<int>(flips.size());
        flips.push_back({e});
      }
      Flip& flip = flips[place[clusters.find(e)]];
      ++flip.size;
      flip.price +=
          (flip.size > 1 && edges_[e].is_relative_pose() ? member_price_ : 1) * loss(e).threshold;
    }
    return flips;
  }

  /// Searches, and follows the evidence with the scale, until neither changes.
  SPECSYNC_DETAIL_COLD void settle(Hypothesis<d>& best) {
    for (int round = 0; round < max_rescalings; ++round) {
      graduate(best);
      // A map that is bent to false closures looks noisy too, so the search has the first word.
      if (evidence(best).cuts_bulk() && raise_scale(best)) continue;
      improve(best);
      if (!lower_scale(best) && !raise_scale(best)) break;
    }
  }

  /// Takes the scale from the edges that are not grossly turned, if their misfit looks like noise.
  SPECSYNC_DETAIL_COLD void adopt_even_noise(Hypothesis<d>& best) {
    Hypothesis<d> trial = best;
    for (int round = 0; round < 2; ++round) {
      for (Index e = 0; e < edges_.size(); ++e) {
        trial.beliefs[e].weight =
            !trusted_[e] && is_turned_beyond(0.5, edges_[e], trial.values) ? 0 : 1;
      }
      erect_scaffolding(trial);
      fit_.solve(trial, 3);
    }
    if (!is_even(trial, laws_)) return;
    const double level = rule_.capped(evidence(trial).level.value_or(1));
    // Many false closures can crumple a map evenly. Unlike noise, they leave a consensus far below.
    scale = std::max(1.0, level / 30);
    graduate(best);
    if (evidence(best).has_consensus()) return;
    best = std::move(trial);
    scale = level;
  }

  /// False closures that are kept can hide how small the noise is. If a stricter threshold makes
  /// the noise collapse, the search goes on from there.
  SPECSYNC_DETAIL_COLD void try_stricter(Hypothesis<d>& best) {
    const double usual = scale;
    const bool had_settled = settled;
    Hypothesis<d> trial = best;
    bool collapsed = false;
    for (double level = evidence(best).level.value_or(huge);
         10 * level < usual && scale > rule_.floor();) {
      scale = std::max(rule_.floor(), std::min(scale / 4, 3 * level));
      graduate(trial);
      const double before = std::exchange(level, evidence(trial).level.value_or(huge));
      if (2.5 * level > before) break;
      collapsed = true;
    }
    scale = usual;
    settled = had_settled;
    if (!collapsed) return;
    lower_scale(trial);
    settle(trial);
    if (scale < usual || truncated_cost(trial) < truncated_cost(best)) {
      best = std::move(trial);
    } else {
      scale = usual;
    }
  }

  /// Where the weights are modest, a weak stretch can bend to one of many false closures before
  /// that is cut off. A stricter start cuts it off sooner.
  SPECSYNC_DETAIL_COLD void try_again(Hypothesis<d> trial, Hypothesis<d>& best) {
    if (scale != 1 || 4 * evidence(best).level.value_or(1) > 1) return;
    const bool had_settled = settled;
    for (const double stage : {0.25, 1.0}) {
      scale = stage;
      graduate(trial);
    }
    improve(trial);
    if (truncated_cost(trial) < truncated_cost(best)) {
      best = std::move(trial);
    } else {
      settled = had_settled;
    }
  }

  NoiseEvidence evidence(const Hypothesis<d>& hypothesis) const {
    return noise_evidence(hypothesis, laws_, trusted_, scale, rule_.least_loops());
  }

  /// True if the scale has changed.
  SPECSYNC_DETAIL_COLD bool lower_scale(const Hypothesis<d>& hypothesis) {
    const double lowered = rule_.lowered(evidence(hypothesis), scale);
    if (!scales_itself_ || monitor_.cancelled() || lowered > 0.8 * scale) return false;
    scale = lowered;
    return true;
  }

  SPECSYNC_DETAIL_COLD bool raise_scale(const Hypothesis<d>& hypothesis) {
    if (!scales_itself_ || monitor_.cancelled()) return false;
    const double before = std::exchange(scale, rule_.raised(evidence(hypothesis), scale));
    return scale > before;
  }

  /// From the mu at which the surrogate is convex for the kept edges, until the weights settle.
  SPECSYNC_DETAIL_COLD void graduate(Hypothesis<d>& hypothesis) {
    if (!problem_.has_translations()) lower_scale(hypothesis);
    const double worst = worst_excess(hypothesis);
    settled = false;
    double mu = worst > 1 ? 1 / (2 * worst - 1) : sharp;
    for (int round = 0; round < 100 && !settled && (round == 0 || proceed()); ++round) {
      settled = reweigh(hypothesis, mu);
      if (settled && reseat(hypothesis)) settled = reweigh(hypothesis, mu);
      if (!settled) fit_.solve(hypothesis, mu < 1 ? 1 : 2);
      if (!problem_.has_translations() && lower_scale(hypothesis)) settled = false;
      mu = mu > 4 ? sharp : 2 * mu;
    }
  }

  /// True if no weight has changed.
  SPECSYNC_DETAIL_COLD bool reweigh(Hypothesis<d>& hypothesis, double mu) const {
    bool unchanged = true;
    DisjointSets supported(problem_.graph().nodes());
    // Scaffolding fits by construction, so it comes last and counts only if other edges bear it
    // out.
    for (const bool scaffold : {false, true}) {
      for (Index e = 0; e < edges_.size(); ++e) {
        Belief& belief = hypothesis.beliefs[e];
        if (belief.scaffold != scaffold) continue;
        const double cost = hypothesis.costs[e];
        double weight = mu < sharp ? loss(e).weight(cost, mu) : (loss(e)(cost) == cost ? 1 : 0);
        if (trusted_[e]) weight = 1;
        if (scaffold && supported.find(edges_[e].from) != supported.find(edges_[e].to)) weight = 0;
        if (weight > 0) supported.join(edges_[e].from, edges_[e].to);
        unchanged = unchanged && weight == belief.weight && (weight == 0 || weight == 1);
        belief.weight = weight;
      }
    }
    erect_scaffolding(hypothesis);
    return unchanged;
  }

  /// Joins what the weights leave apart, by the edges that fit best.
  SPECSYNC_DETAIL_COLD void erect_scaffolding(Hypothesis<d>& hypothesis) const {
    DisjointSets sets(problem_.graph().nodes());
    for (Index e = 0; e < edges_.size(); ++e) {
      hypothesis.beliefs[e].scaffold = false;
      if (hypothesis.beliefs[e].weight > 0) sets.join(edges_[e].from, edges_[e].to);
    }
    if (sets.count() == 1) return;
    auto crossing = Buffer<int>::with_room(edges_.size());
    auto costs = Vector::with_room(edges_.size());
    for (int e = 0; e < edges_.size(); ++e) {
      if (sets.find(edges_[e].from) == sets.find(edges_[e].to)) continue;
      crossing.push_back(e);
      costs.push_back(hypothesis.costs[e]);
    }
    for (const int k : ascending_order(costs)) {
      hypothesis.beliefs[crossing[k]].scaffold =
          sets.join(edges_[crossing[k]].from, edges_[crossing[k]].to);
    }
  }

  bool reseat(Hypothesis<d>& hypothesis) const {
    const bool moved = reseat_outvoted<d>(problem_.graph(), trusted_, hypothesis,
                                          [&](Index e) { return loss(e); });
    if (moved) fit_.measure(hypothesis);
    return moved;
  }

  /// The local search. Closures that agree with each other are one mistake of the front end, so a
  /// cluster is priced at one threshold, and at about what its other edges would cost if true.
  SPECSYNC_DETAIL_COLD void improve(Hypothesis<d>& best) {
    // A graph whose factor is heavy is too well joined to bend, and so are views with many edges.
    const bool dense =
        !problem_.has_translations() && edges_.size() > 4 * Index{problem_.graph().nodes()};
    if (dense || best.pattern->work() > 3e3 * static_cast<double>(edges_.size())) return;
    while (trials_left_ > 0) {
      if (scales_itself_) {
        const double level = evidence(best).level.value_or(scale) / scale;
        member_price_ = std::clamp(0.4 * level, 0.1, member_price_);
        return_price_ = std::clamp(4 * level, 0.25, return_price_);
      }
      if (!flip_once(best)) return;
    }
  }

  /// Tries the most promising flips, each with a real solve, and takes the first that pays.
  SPECSYNC_DETAIL_COLD bool flip_once(Hypothesis<d>& best) {
    DisjointSets clusters = clusters_of(problem_.graph(), best.beliefs, trusted_);
    const Buffer<Flip> flips = promising(best, clusters);
    if (flips.empty()) return false;
    const double to_beat = truncated_cost(best) - 1e-3 * flips[0].price;
    Index sure = 0;
    for (const Flip& flip : flips) sure += gain(flip, best) > 0 ? 1 : 0;
    // Many at once first, since a long drive has hundreds; then ever fewer; then one at a time.
    for (Index count = sure > 3 ? sure : 1, first = 0;
         first < std::min<Index>(flips.size(), max_trials) && proceed();) {
      if (trials_left_-- <= 0) break;
      Hypothesis<d> trial = best;
      auto chosen = Buffer<bool>::zeros(edges_.size());
      for (Index k = first; k < first + count; ++k) chosen[flips[k].cluster] = true;
      for (int e = 0; e < edges_.size(); ++e) {
        if (chosen[clusters.find(e)]) trial.beliefs[e].weight = best.beliefs[e].kept() ? 0 : 1;
      }
      erect_scaffolding(trial);
      for (int round = 0; round < 5; ++round) {
        fit_.solve(trial, 5);
        if (round == 4 || reweigh(trial, sharp)) break;
      }
      if (truncated_cost(trial) < to_beat) {
        best = std::move(trial);
        return true;
      }
      first += count == 1 ? 1 : 0;
      count = std::max<Index>(1, count / 4);
    }
    return false;
  }

  static double gain(const Flip& flip, const Hypothesis<d>& hypothesis) {
    return hypothesis.beliefs[flip.cluster].kept() ? flip.burden - flip.price
                                                   : flip.price - flip.burden;
  }

  /// By descending promise. A removal may promise less than its price, since it can let true edges
  /// back in.
  SPECSYNC_DETAIL_COLD Buffer<Flip> promising(const Hypothesis<d>& hypothesis,
                                              DisjointSets& clusters) const {
    double total = 0;
    bool all_kept = true;
    for (Index e = 0; e < edges_.size(); ++e) {
      total += hypothesis.beliefs[e].kept() ? hypothesis.costs[e] : 0;
      all_kept = all_kept && hypothesis.beliefs[e].kept();
    }
    const double share = all_kept ? 1 : 0.25;
    Buffer<Flip> flips = priced(clusters);
    // A cluster that bends the map strains its own edges, and the odometry at both its ends.
    Vector strain = Vector::zeros(problem_.graph().nodes());
    for (int e = 0; e < edges_.size(); ++e) {
      for (const int node : {edges_[e].from, edges_[e].to}) {
        strain[node] += trusted_[e] ? hypothesis.costs[e] : 0;
      }
    }
    Vector tension = Vector::zeros(edges_.size());
    Buffer<Link> membership(edges_.size());
    for (int e = 0; e < edges_.size(); ++e) {
      double& highest = tension[clusters.find(e)];
      highest = std::max(
          highest, hypothesis.costs[e] + std::sqrt(strain[edges_[e].from] * strain[edges_[e].to]));
      membership[e] = {clusters.find(e), static_cast<int>(edges_.size())};
    }
    Vector keys(flips.size());
    for (Index k = 0; k < flips.size(); ++k) {
      keys[k] = (hypothesis.beliefs[flips[k].cluster].kept() ? -1 : 1) * tension[flips[k].cluster];
    }
    int removals = all_kept ? 32 : 128;
    const Incidence members(static_cast<int>(edges_.size()) + 1, membership);
    Owner<BurdenPredictor<d>> predictor;
    auto found = Buffer<Flip>::with_room(flips.size());
    auto ranks = Vector::with_room(flips.size());
    for (const int k : ascending_order(keys)) {
      Flip flip = flips[k];
      const Belief& belief = hypothesis.beliefs[flip.cluster];
      // No removal saves more than the whole cost.
      if (belief.scaffold || (belief.kept() && (total < share * flip.price || removals-- <= 0))) {
        continue;
      }
      if (!predictor) predictor.emplace(fit_, hypothesis);
      if (predictor->work > 1e6 + 20 * hypothesis.pattern->work()) break;
      flip.burden = predictor->burden(members[flip.cluster]);
      if (belief.kept() ? flip.burden < share * flip.price
                        : flip.burden > return_price_ * flip.price) {
        continue;
      }
      found.push_back(flip);
      ranks.push_back(-gain(flip, hypothesis));
    }
    flips.shrink_to(0);
    for (const int k : ascending_order(ranks)) flips.push_back(found[k]);
    return flips;
  }

  Problem<d>& problem_;
  const Buffer<Edge<d>>& edges_;
  Monitor& monitor_;
  WeightedFit<d> fit_;
  Buffer<bool> trusted_;
  Buffer<CostLaw> laws_;
  ScaleRule rule_;
  bool scales_itself_;
  double member_price_ = 1;  ///< of each further edge in a cluster, as a share of its threshold
  double return_price_ = 1;  ///< the share of its price that a rejected cluster may cost to return
  int rounds_ = 0;
  Index trials_left_ = std::max<Index>(30, 600'000 / edges_.size());  ///< of the local search
};

}  // namespace specsync::detail
