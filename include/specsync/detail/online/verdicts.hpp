#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <vector>

#include "specsync/detail/online/smoother.hpp"
#include "specsync/detail/robust/criterion.hpp"
#include "specsync/detail/robust/runs.hpp"

// Each verdict on a new measurement rests on the earlier ones, so a false measurement that was let
// in turns true ones away. So does a drift that the weights do not own to. A review by the batch
// solver mends both. This keeps the counts that call for one.

namespace specsync::detail {

/// A measurement that is held back, or that its kernel keeps from pulling.
struct TurnedAway {
  int edge;
  double chi2;
  double added;  ///< to chi2, were it let in
  double price;  ///< of leaving it out
};

/// The latest runs of measurements that were turned away, and that agree among themselves.
class Runs {
 public:
  void begin_update() { ++updates_; }

  /// `limit` is the most that a true one adds to chi2. One that is within it needs no review, since
  /// the prediction holds. True for such a one if its run now pays for letting it in.
  template <int d>
  SPECSYNC_DETAIL_COLD bool note(const Smoother<d>& smoother, const TurnedAway& misfit,
                                 double limit) {
    const auto is_continued = [&](const Run& run) { return agree(smoother, misfit, run, limit); };
    auto run = std::find_if(runs_.begin(), runs_.end(), is_continued);
    if (run == runs_.end()) {
      run = std::min_element(runs_.begin(), runs_.end(), [&](const Run& a, const Run& b) {
        return waits(a) != waits(b) ? waits(b) : a.updated < b.updated;
      });
      *run = {};
    }
    run->latest = smoother.graph().store.handle(misfit.edge);
    run->updated = updates_;
    run->price += misfit.price;
    run->added = std::min(run->added, misfit.added);
    constexpr double mostly_drift = 100;  // times what it would add
    run->would_move_map = misfit.chi2 > mostly_drift * misfit.added;
    ++run->members;
    if (misfit.added > limit) return false;
    run->reviewed_members = run->members;
    return misfit.added < run->price;
  }

  /// Whether any has not had its review yet.
  bool are_waiting() const {
    return std::any_of(runs_.begin(), runs_.end(), [&](const Run& run) { return waits(run); });
  }

  /// At once if a run may well pay for itself, or tip a close call. Else when it has ended, or
  /// grown long.
  bool is_review_due(bool after_close_call) const {
    constexpr std::uint64_t silence = 20;  // updates
    constexpr double long_run = 4;         // the next review comes at twice as many members
    return std::any_of(runs_.begin(), runs_.end(), [&](const Run& run) {
      const bool has_doubled = run.members >= 2 * run.reviewed_members;
      const bool may_win =
          (has_doubled && is_promising(run)) || (after_close_call && run.members <= long_run);
      return waits(run) && (updates_ - run.updated > silence || (run.members > 1 && may_win) ||
                            (has_doubled && run.members >= 2 * long_run));
    });
  }

  void note_review() {
    for (Run& run : runs_) run.reviewed_members = run.members;
  }

  template <class Archive>
  void saved_fields(Archive& archive) {
    archive(updates_);
    for (Run& run : runs_) {
      archive(run.latest.serial, run.latest.slot, run.updated, run.members, run.reviewed_members,
              run.price, run.added, run.would_move_map);
    }
  }

  /// For fields that were read.
  bool is_sound(int edge_slots) const {
    return std::all_of(runs_.begin(), runs_.end(), [&](const Run& run) {
      return run.members == 0 ||
             (run.latest.serial > 0 && run.latest.slot >= 0 && run.latest.slot < edge_slots);
    });
  }

 private:
  struct Run {
    Handle latest;
    std::uint64_t updated = 0;
    double members = 0;
    double reviewed_members = 0;
    double price = 0;
    double added = huge;
    bool would_move_map = false;
  };

  /// A linear prediction can overstate what a long arc adds, and a bias is cheaper than noise.
  static bool is_promising(const Run& run) {
    constexpr double most_overstated = 25;
    constexpr double of_a_lone_one = 4;
    return run.added < (run.members > 1 ? most_overstated : of_a_lone_one) * run.price;
  }

  static bool waits(const Run& run) {
    return run.members > run.reviewed_members &&
           (run.members > 1 || (run.would_move_map && is_promising(run)));
  }

  /// Their noise adds up. So does the drift between them, which is small beside their offset, and
  /// within what the map can give way.
  template <int d>
  static bool agree(const Smoother<d>& smoother, const TurnedAway& misfit, const Run& run,
                    double limit) {
    const OnlineGraph<d>& graph = smoother.graph();
    const int e = run.latest.slot;
    if (run.members == 0 || !graph.is_staying(run.latest)) return false;
    const OnlineEdge<d>& edge = graph.edges[misfit.edge];
    const OnlineEdge<d>& other = graph.edges[e];
    if (edge.residual != nullptr || edge.sensor() != other.sensor()) return false;
    const bool are_opposed =
        (graph.younger_end(misfit.edge) == edge.to) != (graph.younger_end(e) == other.to);
    const Twist<d> error = error_beside<d>(edge, other, smoother.values(), are_opposed);
    constexpr double most_share = 0.01;
    const double drift_share = std::min(most_share, 2 * limit / (misfit.added + tiny));
    return (edge.whitening * error).squared_norm() <=
           std::max(2 * limit, drift_share * misfit.chi2);
  }

  static constexpr std::size_t remembered = 8;  // enough for the stray ones that interrupt a run
  std::array<Run, remembered> runs_{};
  std::uint64_t updates_ = 0;
};

class Verdicts {
 public:
  Runs runs;

  double scale() const { return scale_; }

  /// The most that a true measurement adds to chi2.
  double limit(int axes, const RobustOptions& options) const {
    if (options.enabled && options.threshold) return *options.threshold;
    const Candidate candidate{axes, usual_threshold(axes)};
    // Where the weights overstate the noise, they excuse its tail.
    return std::max(scale_ * candidate.threshold,
                    std::min(candidate.threshold, scale_ * far_chi2(candidate)));
  }

  void note(std::size_t sensor, bool fits) {
    Tally& tally = tallies_[sensor];
    ++judged_;
    if (fits) {
      ++tally.fitting;
      tally.followers += std::max(tally.streak - 1, 0.0);
      tally.streak = tally.reviewed_streak = 0;
      return;
    }
    ++misfits_;
    ++tally.misfitting;
    const double earlier = tally.misfitting - ++tally.streak;
    const double rate = (earlier + 1) / (earlier + tally.fitting + 2);
    constexpr double seldom = 0.03;  // how often chance would give so long a streak, among all
    // False ones come in streaks where no true ones are to be had, as in new streets.
    const double persistence = std::max(rate, tally.followers / (earlier + 2));
    const bool is_surprising =
        (tally.fitting + tally.misfitting) * rate * std::pow(persistence, tally.streak - 1) <
        seldom;
    if (is_surprising && tally.streak >= 2 * std::max(tally.reviewed_streak, 1.0)) {
      has_streak_ = true;
    }
  }

  /// Growth by a constant factor keeps the reviews' share of the time constant. A kernel needs none
  /// for that alone, since it weighs each measurement anew at every step.
  ReviewCause cause_for_review(const RobustOptions& options) const {
    constexpr double growth = 1.25;
    constexpr double least_for_scale = 8;  // measurements
    if (has_streak_ || runs.is_review_due(was_close_call_)) return ReviewCause::misfits;
    // A review that took false measurements for noise lets all others in, and leaves no misfits.
    const bool knows_more =
        judged_ > std::max((was_implausible_ ? growth : 2) * reviewed_judged_, least_for_scale);
    const bool has_grown =
        misfits_ > growth * reviewed_misfits_ || (!options.threshold && knows_more);
    return options.enabled && has_grown ? ReviewCause::growth : ReviewCause::none;
  }

  /// For what only the batch solver's start decides, from all the measurements at once.
  bool has_outgrown_review(double edges) const {
    constexpr double least = 16;  // among fewer, noise decides
    return edges >= std::max(2 * reviewed_edges_, least);
  }

  /// Misfits that have left a graph of so many edges no longer count.
  void note_review(double scale, const std::vector<Warning>& warnings, double edges) {
    scale_ = scale;
    reviewed_edges_ = edges;
    reviewed_judged_ = judged_;
    reviewed_misfits_ = misfits_ = std::min(misfits_, edges);
    has_streak_ = false;
    for (Tally& tally : tallies_) tally.reviewed_streak = tally.streak;
    runs.note_review();
    was_close_call_ = was_implausible_ = false;
    for (const Warning& warning : warnings) {
      was_close_call_ |= warning.kind == WarningKind::close_call;
      was_implausible_ |= warning.kind == WarningKind::suspect_closures;
    }
  }

  template <class Archive>
  void saved_fields(Archive& archive) {
    archive(scale_, judged_, misfits_, reviewed_edges_, reviewed_judged_, reviewed_misfits_,
            has_streak_, was_close_call_, was_implausible_);
    for (Tally& tally : tallies_) {
      archive(tally.fitting, tally.misfitting, tally.streak, tally.reviewed_streak,
              tally.followers);
    }
    archive(runs);
  }

  /// For fields that were read.
  bool is_sound(int edge_slots) const {
    return is_finite(scale_) && scale_ > 0 && runs.is_sound(edge_slots);
  }

 private:
  struct Tally {
    double fitting = 0;
    double misfitting = 0;
    double streak = 0;  ///< of misfits, up to the latest
    double reviewed_streak = 0;
    double followers = 0;  ///< of earlier misfits, those that came right after another
  };

  std::array<Tally, sensors> tallies_{};
  double scale_ = 1;  ///< of the variances, as the last review found it
  double judged_ = 0;
  double misfits_ = 0;
  double reviewed_edges_ = 0;
  double reviewed_judged_ = 0;
  double reviewed_misfits_ = 0;
  bool has_streak_ = false;
  // What the last review said of its map.
  bool was_close_call_ = false;
  bool was_implausible_ = false;
};

}  // namespace specsync::detail
