#pragma once

#include <algorithm>
#include <cstdint>

#include "specsync/detail/online/appeals.hpp"
#include "specsync/detail/online/first_guess.hpp"
#include "specsync/detail/online/retriangulation.hpp"

namespace specsync::detail {

/// The updates since the values were last at a minimum. The cost is tested when they are again.
struct Span {
  /// How far some changes may move the cost.
  struct Expected {
    double known = 0;     ///< by edges whose effect has been judged, or is bounded by a kernel
    double of_noise = 0;  ///< the most, if the weights are right
  };

  EdgeFit before;
  double redundancy = 0;  ///< then
  Expected rise = {};
  Expected drop = {};
  int unfinished = 0;            ///< updates
  Buffer<Handle> unjudged = {};  ///< held back until an update has the time for them
};

/// What the updates so far have taught, beside the graph and its answer.
template <int d>
struct History {
  Verdicts verdicts;
  Appeals appeals;
  Small<d, d> newest = Small<d, d>::identity();  ///< the rotation of the last pose to be placed
  /// The cost, but for what any update has added beyond its noise. So an outlier does not count.
  double usual_cost = 0;
  Span span;
  double strain = 0;  ///< since the last review; see test_strain()
  /// If that has left a trajectory undetermined: the serial by which as many measurements again
  /// will have come. Else 0.
  std::uint64_t next_look = 0;

  void begin_after_review(const std::vector<Warning>& warnings, const FactorStore<d>& store) {
    constexpr std::size_t least = 16;  // fewer would tell no more
    span = {};
    strain = 0;
    next_look = 0;
    for (const Warning& warning : warnings) {
      if (warning.kind != WarningKind::undetermined_trajectory) continue;
      next_look = store.next_serial() + std::max(store.size(), least);
    }
  }
};

/// What a local update has found, even if it broke off.
struct Findings {
  ReviewCause cause = ReviewCause::none;  ///< the first, unless something is taken back
  bool is_suspect = false;                ///< it may have led to another minimum
  bool takes_back = false;                ///< what an earlier review may have rested on
  int appellant = absent;
  double unexplained_cost = 0;  ///< that the new measurements add, if noise would not
};

/// Ends a local update whose smoother is of no further use.
struct BrokenOff {};

enum class Pace {
  stepping,
  /// For when the steps have failed, and the review is deferred. New nodes are placed and nothing
  /// else moves. New edges that do not fit as they are wait for the review.
  standing_still,
};

/// Gives a smoother the changes that bring it to the next version of its graph.
template <int d>
class LocalUpdate {
 public:
  LocalUpdate(const OnlineOptions& options, Smoother<d>& smoother, History<d>& history,
              Findings& findings, Budget budget, Pace pace)
      : graph_(smoother.graph()),
        options_(options),
        smoother_(smoother),
        system_(smoother.system()),
        history_(history),
        verdicts_(history.verdicts),
        span_(history.span),
        findings_(findings),
        budget_(budget),
        pace_(pace) {}

  /// Throws BrokenOff if the steps fail, or a review is needed and not deferred. Throws Cancelled
  /// if the caller does.
  void run(const Changes& changes) {
    smoother_.begin_update(history_.usual_cost);
    if (system_.has_new_topology()) settle();
    if (exchange_summaries(changes)) return;
    verdicts_.runs.begin_update();
    if (span_.unfinished == 0) span_ = {smoother_.total(), system_.redundancy()};
    if (is_mostly_new(changes)) call_for(ReviewCause::mostly_new);
    // These go first, so that a map does not fall apart when one replaces another edge.
    for (const int e : changes.arriving) {
      if (is_judged(e) || graph_.sighted_landmark(e) != absent) continue;
      if (smoother_.has_all_ends(graph_.edges[e])) add_closing(e);
    }
    for (const int e : changes.leaving) remove_edge(e);
    change_nodes(changes.touched);
    FirstGuesses<d>(smoother_, history_.newest).run(changes);
    const std::vector<int> sighted = sighted_landmarks(graph_, changes);
    for (const int landmark : sighted) {
      if (pace_ == Pace::stepping && retriangulate(smoother_, landmark)) {
        note_determined(landmark);
      }
    }
    restrain(sighted);
    for (const int e : changes.arriving) {
      if (!is_judged(e)) add_closing(e);
    }
    for (const Handle earlier : std::exchange(span_.unjudged, {})) {
      if (graph_.is_staying(earlier)) add_closing(earlier.slot);
    }
    for (const int e : changes.arriving) {
      if (is_judged(e)) add_closing(e);
    }
    restrain(sighted);
    call_for(verdicts_.cause_for_review(options_.robust));
    if (system_.holds().holds_tilt_among_fixes() &&
        verdicts_.has_outgrown_review(static_cast<double>(graph_.store.size()))) {
      call_for(ReviewCause::growth);
    }
    if (history_.next_look > 0 && graph_.store.next_serial() >= history_.next_look) {
      call_for(ReviewCause::growth);
    }
    constexpr int most_unfinished = 5;  // updates in a row, by which the steps should catch up
    const bool is_finished = settle() == Settling::at_minimum && span_.unjudged.empty();
    span_.unfinished = is_finished ? 0 : span_.unfinished + 1;
    if (span_.unfinished >= most_unfinished) call_for(ReviewCause::no_convergence);
    if (span_.unfinished > 0) return;
    test_cost();
    if (!options_.robust.enabled) return;
    findings_.appellant = history_.appeals.hear(smoother_, verdicts_, options_.robust);
    if (findings_.appellant != absent) take_back();
  }

 private:
  void call_for(ReviewCause cause) {
    if (cause == ReviewCause::none) return;
    if (findings_.cause == ReviewCause::none) findings_.cause = cause;
    if (!options_.defer_reviews) throw BrokenOff{};
  }

  /// While it was in doubt, the poses may have adapted to a wrong place of it or of others. If that
  /// was for much of the map's life, a review is worth its time.
  void note_determined(int landmark) {
    constexpr std::size_t one_in = 16;  // of all measurements so far; with more beacons none leads
    if (one_in * graph_.nodes[landmark].edges.size() >= graph_.store.next_serial()) {
      call_for(ReviewCause::growth);
    }
  }

  void restrain(const std::vector<int>& landmarks) {
    for (const int landmark : landmarks) {
      if (system_.is_free(landmark)) smoother_.restraints().fit_to(landmark);
    }
  }

  void suspect(ReviewCause cause) {
    findings_.is_suspect = true;
    call_for(cause);
  }

  void take_back() {
    findings_.takes_back = true;
    findings_.cause = ReviewCause::removal;
    call_for(ReviewCause::removal);
  }

  /// A summary says what the edges that it replaces did, so nothing is judged, and a change of the
  /// cost means nothing. True if there is no other change.
  bool exchange_summaries(const Changes& changes) {
    const auto is_exchanged = [&](int e) { return graph_.edges[e].is_exchanged; };
    if (std::none_of(changes.leaving.begin(), changes.leaving.end(), is_exchanged)) return false;
    const double cost = smoother_.total().cost;
    if (span_.unfinished == 0) span_ = {smoother_.total(), system_.redundancy()};
    bool is_all = true;
    for (const int e : changes.leaving) {
      if (is_exchanged(e) && system_.has_edge(e)) smoother_.remove_edge(e);
      is_all = is_all && is_exchanged(e);
    }
    system_.expect_new_topology();
    for (const int e : changes.arriving) {
      if (is_exchanged(e) && !graph_.edges[e].is_leaving) add(e, 1);
      is_all = is_all && is_exchanged(e);
    }
    for (const int slot : changes.touched) {
      const OnlineNode<d>& node = graph_.nodes[slot];
      const bool has_gone = !node.is_in(Version::next) && !system_.has_edges(slot);
      if (has_gone && smoother_.has_node(slot)) smoother_.remove_node(slot);
      is_all = is_all && (has_gone || (node.is_solved && !node.is_fixed && !node.fixed_at));
    }
    span_.before.cost += smoother_.total().cost - cost;
    if (settle() == Settling::unfinished) span_.unfinished = std::max(span_.unfinished, 1);
    return is_all;
  }

  /// A guess that is mostly new, and has loops, is no better than odometry.
  bool is_mostly_new(const Changes& changes) const {
    const auto arriving = static_cast<Index>(changes.arriving.size());
    const auto is_new = [&](int node) { return !smoother_.has_node(node); };
    return arriving > smoother_.edge_count() &&
           arriving > 1 + std::count_if(changes.touched.begin(), changes.touched.end(), is_new);
  }

  Settling settle() {
    is_settled_ = true;
    if (pace_ == Pace::standing_still) {
      smoother_.rest();
      return Settling::at_minimum;
    }
    const Settling end = smoother_.settle(budget_);
    if (end != Settling::long_step && end != Settling::stalled) return end;
    suspect(end == Settling::long_step ? ReviewCause::long_step : ReviewCause::no_convergence);
    throw BrokenOff{};
  }

  /// A jump of the cost may be the mark of a local minimum, and a drop may leave the map in one. A
  /// change that is small beside the whole is not worth the batch solver's time.
  void test_cost() {
    constexpr double least_share = 0.01;
    constexpr double least_redundancy = 30;  // from which on the noise shows its scale
    constexpr double heavy_tail = 10;        // for noise that the weights overstate
    const EdgeFit& before = span_.before;
    const double redundancy = span_.redundancy;
    const EdgeFit& now = smoother_.total();
    const double scale = redundancy < least_redundancy ? 1 : history_.usual_cost / redundancy;
    const double least = least_share * std::min(before.tested, now.tested) + now.roundoff;
    const double rise = now.cost - before.cost - span_.rise.known;
    if (span_.rise.of_noise > 0 && rise > span_.rise.of_noise) findings_.unexplained_cost = rise;
    if (span_.rise.of_noise > 0 && rise > least &&
        rise > span_.rise.of_noise * std::max(scale, std::min(1.0, heavy_tail * scale))) {
      suspect(ReviewCause::cost_jump);
    }
    if (graph_.has_had_rangelike) test_strain(now.cost - before.cost, scale);
    const double drop = before.cost - now.cost - span_.drop.known;
    if (span_.drop.of_noise > 0 && drop > least &&
        drop > span_.drop.of_noise * std::max(scale, 1.0)) {
      take_back();
    }
  }

  /// A robot or a beacon at its mirror image strains the map little by little. This is Page's test
  /// of cumulative sums, on what the cost rises beyond its usual rate.
  void test_strain(double rise, double scale) {
    constexpr double usual_excess = 1.5;  // times that rate, which noise does not keep up
    constexpr double least_share = 0.05;  // of the cost, so that such reviews grow rare
    const double freedoms = std::max(system_.redundancy() - span_.redundancy, 0.0);
    double& strain = history_.strain;
    strain = std::max(0.0, strain + rise - usual_excess * scale * freedoms);
    const EdgeFit& now = smoother_.total();
    if (strain > scale * strong_lead + least_share * now.cost + now.roundoff) {
      call_for(ReviewCause::cost_jump);
    }
  }

  bool is_judged(int e) const {
    return may_hold_back(e) || graph_.edges[e].kernel.loss != Loss::none;
  }

  /// The batch call never rejects an edge between fixed nodes either.
  bool may_hold_back(int e) const {
    const Adjacency::Neighbours ends = graph_.edges[e].ends();
    const auto is_fixed = [&](int end) {
      return end == graph_.world || graph_.nodes[end].fixed_at;
    };
    return options_.robust.enabled && graph_.is_doubted(e) &&
           !std::all_of(ends.begin(), ends.end(), is_fixed);
  }

  void note_loss(double plausible, bool is_suspect) {
    span_.drop.of_noise += plausible;
    history_.appeals.open(graph_.edge_slots());
    if (is_suspect) take_back();
  }

  void remove_edge(int e) {
    if (!system_.has_edge(e)) return;
    const OnlineEdge<d>& edge = graph_.edges[e];
    if (edge.kernel.loss != Loss::none) span_.drop.known += smoother_.fits()[e].cost;
    smoother_.remove_edge(e);
    note_loss(edge.plausible, edge.is_suspect);
  }

  void change_nodes(const std::vector<int>& touched) {
    for (const int slot : touched) {
      const OnlineNode<d>& node = graph_.nodes[slot];
      if (!node.fixed_at || !system_.is_free(slot) || !system_.are_apart({graph_.world, slot})) {
        continue;
      }
      call_for(ReviewCause::new_frame);
      smoother_.move_map(slot, *node.fixed_at * smoother_.values().frame(slot).inverse());
    }
    const double plausible = touched.empty() ? 0 : plausible_edge_chi2(pose_freedom<d>);
    for (const int slot : touched) {
      const OnlineNode<d>& node = graph_.nodes[slot];
      const bool is_known = smoother_.has_node(slot);
      const bool was_fixed = is_known && !system_.is_free(slot);
      if (was_fixed && node.fixed_at && *node.fixed_at == smoother_.values().frame(slot)) continue;
      if (was_fixed) note_loss(plausible, node.is_suspect);
      if (node.fixed_at) {
        if (is_known) span_.rise.of_noise += plausible;
        smoother_.set_node(slot, *node.fixed_at, false);
      } else if (is_known && node.staying == 0) {
        smoother_.remove_node(slot);
      } else if (was_fixed) {
        smoother_.set_node(slot, smoother_.values().frame(slot), true);
      }
    }
  }

  /// Whether that new misfit makes a majority against a node that has no trusted edge, such as a
  /// landmark whose first sighting was false.
  bool is_outvoted(int node, int misfit) const {
    int lead = 0;
    for (const int e : graph_.nodes[node].edges) {
      const OnlineEdge<d>& edge = graph_.edges[e];
      if (e == misfit || edge.is_leaving) continue;
      if (!graph_.is_doubted(e) || !is_judged(e)) return false;
      lead += smoother_.chi2_of(edge) <= verdicts_.limit(edge.axes, options_.robust) ? 1 : -1;
    }
    return system_.is_free(node) && lead == 0;
  }

  /// Adds an edge between two nodes that have their places, unless it is in already or is held
  /// back.
  void add_closing(int e) {
    const OnlineEdge<d>& edge = graph_.edges[e];
    if (edge.is_leaving || edge.axes == 0 || system_.has_edge(e)) return;
    if (pace_ == Pace::standing_still) return add_if_met(e);
    if (system_.has_new_topology()) settle();
    if (system_.joins_maps(edge)) {
      add_if_met(e);
      if (!system_.has_edge(e)) call_for(ReviewCause::new_frame);
    } else if (is_judged(e)) {
      judge(e);
    } else {
      span_.rise.of_noise += edge.plausible;
      add(e, 1);
    }
  }

  void add(int e, double weight, double faint_below = 0) {
    smoother_.add_edge(e, weight, faint_below);
    is_settled_ = false;
  }

  /// One that the values meet as they are needs neither a step nor a new frame.
  void add_if_met(int e) {
    const OnlineEdge<d>& edge = graph_.edges[e];
    const double chi2 = smoother_.chi2_of(edge);
    if (chi2 > verdicts_.limit(edge.axes, options_.robust)) return;
    system_.expect_new_topology();
    span_.rise.known += chi2;
    add(e, edge.kernel.weight(chi2));
  }

  void judge(int e) {
    const OnlineEdge<d>& edge = graph_.edges[e];
    const double limit = verdicts_.limit(edge.axes, options_.robust);
    // The map can only give way, so an edge adds no more than it costs now.
    const bool is_clear = smoother_.chi2_of(edge) <= limit;
    if (!is_clear && !is_settled_) {
      if (budget_.is_spent()) return span_.unjudged.push_back(graph_.store.handle(e));
      settle();
    }
    const double chi2 = smoother_.chi2_of(edge);
    const Added innovation = is_clear ? Added{} : innovation_of(smoother_, edge);
    const double added = is_clear ? chi2 : innovation.of_offset;
    if (added > limit && may_pivot(innovation, chi2)) return suspect(ReviewCause::pivot);
    verdicts_.note(edge.sensor(), added <= limit);
    for (const int end : edge.ends()) {
      if (added > limit && is_outvoted(end, e)) call_for(ReviewCause::misfits);
    }
    if (added > limit && may_hold_back(e)) {
      verdicts_.runs.note(smoother_, {e, chi2, added, limit}, limit);
      return;
    }
    const double cost = edge.kernel.cost(chi2);
    bool pulls = !is_clear && added < cost;
    if (!is_clear && !pulls && edge.kernel.loss > Loss::huber) {  // which is convex
      pulls = verdicts_.runs.note(smoother_, {e, chi2, added, cost}, limit);
    }
    span_.rise.known += edge.kernel.loss != Loss::none ? cost : limit;
    span_.rise.of_noise += edge.plausible * verdicts_.scale();
    if (is_clear || edge.kernel.loss == Loss::none) return add(e, edge.kernel.weight(chi2));
    if (!pulls) {
      constexpr double faint_share = 0.1;  // of the map's information, on any axis
      const bool fills = edge.residual == nullptr && edge.from != graph_.world &&
                         system_.holds().released_by(edge).trace() == 0;
      return add(e, edge.kernel.weight(chi2), fills ? faint_share / (1 + innovation.looseness) : 0);
    }
    smoother_.add_pulling_edge(e);
    is_settled_ = false;
  }

  const OnlineGraph<d>& graph_;
  const OnlineOptions& options_;
  Smoother<d>& smoother_;
  LinearSystem<d>& system_;
  History<d>& history_;
  Verdicts& verdicts_;
  Span& span_;
  Findings& findings_;
  Budget budget_;
  Pace pace_;
  bool is_settled_ = false;
};

}  // namespace specsync::detail
