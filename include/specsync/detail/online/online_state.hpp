#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "specsync/detail/online/alarms.hpp"
#include "specsync/detail/online/local_update.hpp"
#include "specsync/detail/online/movements.hpp"
#include "specsync/detail/online/online_marginals.hpp"
#include "specsync/detail/online/review.hpp"

namespace specsync::detail {

enum class Scope {
  brief,  ///< with no time for steps, if reviews are deferred
  local,  ///< as far as the changes reach
  whole,  ///< by the batch solver
};

/// All that the updates have left beside the graph and its answer.
template <int d>
struct Memory {
  History<d> history;
  Symptoms symptoms;
  std::vector<Warning> doubts;  ///< of the last review
  double cost = 0;
  double chi2 = 0;
  ReviewCause due = ReviewCause::none;
};

/// All that an OnlineSolver has. The graph changes only once an update has succeeded. The smoother
/// is derived from it, so an update that breaks off in any way simply drops that.
template <int d>
class OnlineState {
 public:
  explicit OnlineState(OnlineOptions given) : options(std::move(given)) {}

  SPECSYNC_DETAIL_COLD OnlineState(const OnlineState& other)
      : options(other.options),
        graph(std::move(*other.graph.copy())),
        memory(other.memory),
        movements(other.movements),
        summarize(other.summarize) {}
  OnlineState& operator=(const OnlineState&) = delete;

  const OnlineOptions options;
  const std::uint32_t identity = new_owner();  ///< which a copy does not share
  OnlineGraph<d> graph;
  Memory<d> memory;
  Movements<d> movements;
  /// Marginalizes the nodes that are going. Only a caller who asks for that has to compile it.
  void (*summarize)(OnlineGraph<d>&) = nullptr;

  UpdateReport update(Scope scope) { return with_marginalization(take_in(scope)); }

  std::unique_ptr<Review<d>> begin_review() const {
    return std::make_unique<Review<d>>(graph, options, memory.history.verdicts, updates_, identity,
                                       memory.due);
  }

  UpdateReport adopt(Review<d>& review) { return with_marginalization(take_over(review)); }

  /// For the last version of the graph.
  Smoother<d>& smoother() {
    if (!smoother_) smoother_ = last_smoother();
    return *smoother_;
  }

  SPECSYNC_DETAIL_COLD Result<d> result(bool with_covariances) const {
    Result<d> result =
        diagnose_answer(graph, options, memory.history.verdicts.scale(), with_covariances);
    if (memory.history.span.unfinished > 0) {
      merge_into(result.warnings, {WarningKind::iteration_limit, 1, 0,
                                   "the last update stopped short of the minimum; update again"});
    }
    for (const Warning& doubt : memory.doubts) merge_into(result.warnings, doubt);
    if (is_review_awaited()) {
      const ReviewCause cause = memory.due != ReviewCause::none ? memory.due : ReviewCause::misfits;
      result.warnings.push_back({WarningKind::review_due, 1, 0,
                                 text("a review may change the map, since ", describe(cause))});
    }
    return result;
  }

  /// They tell exactly what is undetermined, at the price of a factor of the whole graph.
  const Covariances<d>& batch_covariances() {
    if (!covariances_) {
      const Result<d> whole = result(true);
      if (!whole.ok()) throw NumericalError(whole.message);
      covariances_ = whole.covariances;
    }
    return *covariances_;
  }

 private:
  using MakeSmoother = Callback<std::unique_ptr<Smoother<d>>()>;

  struct Attempt {
    std::unique_ptr<Smoother<d>> smoother;
    History<d> history;
    Budget budget;
    Findings findings = {};
    UpdateReport report = {};

    bool is_review() const { return report.used_batch_solver || report.adopted; }
  };

  UpdateReport take_in(Scope scope) {
    graph.prepare(options);
    movements.make_room(graph);
    Attempt attempt{std::move(smoother_), memory.history, whole_budget()};
    if (scope == Scope::brief) attempt.budget.spend_all();
    if (scope == Scope::whole || !graph.start.empty()) {
      attempt.findings.cause = ReviewCause::requested;
      restart(attempt);
    } else {
      advance(attempt, graph.waiting, [&] { return last_smoother(); });
    }
    if (attempt.report.ok()) commit(attempt);
    return std::move(attempt.report);
  }

  /// The review's map takes the place of the present one, and gets all that has come since.
  SPECSYNC_DETAIL_COLD UpdateReport take_over(Review<d>& review) {
    const auto is_current = [&] {
      return review.answer->status == Status::success && review.updates >= oldest_review_;
    };
    UpdateReport report = graph.waiting.empty() && graph.start.empty()
                              ? standing_report()
                              : take_in(is_current() ? Scope::brief : Scope::local);
    if (!report.ok() || !is_current()) return report;
    Changes since;
    const Outset<d> outset = review.outset_in(graph, since);
    if (outset.nodes.empty() && !since.empty()) return report;
    Attempt attempt{nullptr, memory.history, whole_budget()};
    attempt.history.verdicts = review.verdicts;
    attempt.history.begin_after_review(review.answer->warnings, graph.store);
    attempt.report.adopted = true;
    attempt.report.warnings = review.answer->warnings;
    movements.make_room(graph);
    advance(attempt, since, [&] { return review.take_smoother(graph, outset); });
    if (!attempt.report.ok()) return report;
    commit(attempt);
    oldest_review_ = std::max(oldest_review_, review.updates + 1);
    return after(report, std::move(attempt.report));
  }

  /// It follows an update, so that every measurement has had its verdict. That update stands, so a
  /// failure here is only a warning.
  SPECSYNC_DETAIL_APART UpdateReport with_marginalization(UpdateReport report) {
    if (!report.ok() || graph.going.empty()) return report;
    std::string failure;
    try {
      summarize(graph);
      warn_of_final_verdicts(report);
      UpdateReport second = take_in(Scope::local);
      if (second.ok()) return after(report, std::move(second));
      failure = second.message;
    } catch (const InputError& error) {
      failure = error.what();
    } catch (const NumericalError& error) {
      failure = error.what();
    }
    merge_into(report.warnings, {WarningKind::marginalization_waits, 1, 0,
                                 text("marginalization waits for the next update: ", failure)});
    return report;
  }

  /// Nothing can take them back, and no later test of the map will see them.
  SPECSYNC_DETAIL_COLD void warn_of_final_verdicts(UpdateReport& report) const {
    const double scale = std::max(1.0, memory.history.verdicts.scale());
    std::size_t dropped = 0;
    std::size_t misfits = 0;
    std::size_t forgotten = 0;
    std::size_t ranges = 0;
    for (const int e : graph.waiting.leaving) {
      const OnlineEdge<d>& edge = graph.edges[e];
      forgotten += edge.is_forgotten ? 1 : 0;
      ranges += edge.is_rangelike() && !edge.is_forgotten ? 1 : 0;
      if (edge.standing == Standing::held_back) {
        dropped += is_review_awaited() ? 1 : 0;
      } else if (memory.symptoms.suspects > 0 && edge.kernel.loss == Loss::none &&
                 !graph.store.is_summary(e)) {
        misfits += graph.fit_of(e).chi2 > scale * edge.plausible ? 1 : 0;
      }
    }
    WarningLog warnings;
    warnings.add(WarningKind::review_due, dropped, "marginalization drops ",
                 {counted(dropped, "measurement"), " that the next review might have let in"});
    warnings.add(WarningKind::suspect_closures, misfits, "marginalization keeps for good ",
                 {counted(misfits, "measurement"), " whose residual noise does not explain"});
    warnings.add(WarningKind::undetermined_landmark, forgotten, "marginalization forgets ",
                 {counted(forgotten, "measurement"), " of landmarks that are not determined yet"});
    warnings.add(WarningKind::undetermined_trajectory, memory.history.next_look > 0 ? ranges : 0,
                 "marginalization keeps for good the place of a trajectory that its ranges or "
                 "bearings had not determined at the last review");
    for (const Warning& warning : warnings.list()) merge_into(report.warnings, warning);
  }

  bool is_review_awaited() const {
    return memory.due != ReviewCause::none || memory.history.verdicts.runs.are_waiting();
  }

  Budget whole_budget() const { return {options, static_cast<Index>(graph.store.size())}; }

  UpdateReport standing_report() const {
    UpdateReport report;
    report.cause = memory.due;
    report.review_due = memory.due != ReviewCause::none;
    report.converged = memory.history.span.unfinished == 0;
    return report;
  }

  /// One report for two updates.
  static UpdateReport after(const UpdateReport& first, UpdateReport second) {
    const auto add = [](const std::vector<Handle>& earlier, std::vector<Handle>& same,
                        std::vector<Handle>& opposite) {
      for (const Handle handle : earlier) {
        const auto undone = std::find(opposite.begin(), opposite.end(), handle);
        if (undone == opposite.end()) {
          same.push_back(handle);
        } else {
          opposite.erase(undone);
        }
      }
    };
    add(first.held_back, second.held_back, second.readmitted);
    add(first.readmitted, second.readmitted, second.held_back);
    for (const Warning& warning : first.warnings) merge_into(second.warnings, warning);
    second.adopted = second.adopted || first.adopted;
    if (first.used_batch_solver && !second.used_batch_solver && !second.review_due) {
      second.cause = first.cause;
    }
    second.used_batch_solver = second.used_batch_solver || first.used_batch_solver;
    return second;
  }

  std::unique_ptr<Smoother<d>> smoother_at(Version version, const std::vector<Frame<d>>& values,
                                           Callback<bool(int)> is_held_back) const {
    return Outset<d>::of(graph, version, values, is_held_back)
        .resting_smoother(graph, options.tolerance);
  }

  std::unique_ptr<Smoother<d>> last_smoother() const {
    return smoother_at(Version::last, graph.answer,
                       [&](int e) { return graph.edges[e].standing == Standing::held_back; });
  }

  /// By the cheapest means that works. `outset()` makes the smoother that the changes apply to.
  void advance(Attempt& attempt, const Changes& changes, MakeSmoother outset) const {
    const History<d> before = attempt.history;
    if (update_locally(attempt, changes, outset, Pace::stepping)) return;
    if (options.defer_reviews) {
      attempt.history = before;
      if (update_locally(attempt, changes, outset, Pace::standing_still)) return;
    }
    restart(attempt);
  }

  /// False, with the smoother dropped, if that will not do.
  bool update_locally(Attempt& attempt, const Changes& changes, MakeSmoother outset,
                      Pace pace) const {
    ReviewCause& cause = attempt.findings.cause;
    try {
      if (!attempt.smoother) attempt.smoother = outset();
      LocalUpdate<d>(options, *attempt.smoother, attempt.history, attempt.findings, attempt.budget,
                     pace)
          .run(changes);
      if (is_finite(attempt.smoother->total().chi2)) return true;
    } catch (const Cancelled&) {
      attempt.report.status = Status::cancelled;
      attempt.report.message = cancelled_message;
      return true;
    } catch (const BrokenOff&) {
      assert(cause != ReviewCause::none);
    } catch (const UndefinedResidual&) {
      cause = ReviewCause::residual_domain;  // the batch solver's steps can keep within it
    } catch (const ResidualError& error) {
      if (!graph.edges[error.handle.slot].is_leaving) throw;
      cause = ReviewCause::removal;
    }
    attempt.smoother.reset();
    return false;
  }

  SPECSYNC_DETAIL_COLD void restart(Attempt& attempt) const {
    attempt.smoother.reset();
    BatchAnswer<d> answer = solve_in_batch(graph, Version::next, options, attempt.findings.cause);
    UpdateReport& report = attempt.report;
    report = {answer.status, answer.message, answer.warnings, true, {}, {}, attempt.findings.cause};
    if (!report.ok()) return;
    attempt.smoother =
        smoother_at(Version::next, answer.values, [&](int e) { return answer.is_held_back[e]; });
    if (!is_finite(attempt.smoother->total().chi2)) {
      report.status = Status::numerical_failure;
      report.message = "the arithmetic overflowed";
    }
    attempt.history.begin_after_review(answer.warnings, graph.store);
    attempt.history.verdicts.note_review(answer.noise_scale, answer.warnings,
                                         static_cast<double>(graph.store.size()));
  }

  /// The cost rises by no more than noise at its usual scale explains, unless most of it is new.
  double usual_cost_after(Smoother<d>& smoother) const {
    const Changes& changes = graph.waiting;
    const double cost = smoother.total().cost;
    if (2 * changes.arriving.size() > graph.store.size()) return cost;
    double plausible = 0;
    for (const int e : changes.arriving) plausible += graph.edges[e].plausible;
    for (const int node : changes.touched) {
      if (graph.nodes[node].fixed_at) plausible += plausible_edge_chi2(pose_freedom<d>);
    }
    const double usual = memory.history.usual_cost;
    const double scale = std::max(1.0, usual / std::max(smoother.system().redundancy(), 1.0));
    return std::min(cost, usual + std::clamp(cost - memory.cost, 0.0, scale * plausible));
  }

  Standing standing_in(Smoother<d>& smoother, int e) const {
    const bool is_used = graph.edges[e].axes == 0 || smoother.system().has_edge(e);
    return is_used ? Standing::in_use : Standing::held_back;
  }

  /// Lists the verdicts on those edges that have changed, and adds the update's own warnings.
  Symptoms complete_report(Attempt& attempt, const Buffer<int>& judged) {
    Smoother<d>& smoother = *attempt.smoother;
    UpdateReport& report = attempt.report;
    Symptoms symptoms = memory.symptoms;
    for (const int e : graph.waiting.leaving) symptoms.count(graph, e, graph.edges[e].standing, -1);
    for (const int e : judged) {
      const Standing last = graph.edges[e].standing;
      const Standing next = standing_in(smoother, e);
      symptoms.count(graph, e, last, -1);
      symptoms.count(graph, e, next, 1);
      if ((last == Standing::held_back) == (next == Standing::held_back)) continue;
      (next == Standing::in_use ? report.readmitted : report.held_back)
          .push_back(graph.store.handle(e));
    }
    report.converged = attempt.history.span.unfinished == 0;
    if (report.converged) symptoms.read(smoother);
    WarningLog warnings;
    if (!report.used_batch_solver) {
      symptoms.warn_of_changes(warnings, memory.symptoms, smoother,
                               attempt.findings.unexplained_cost, options.robust.enabled);
    }
    if (!graph.waiting.leaving.empty()) warn_of_split(warnings, smoother);
    for (const int slot : graph.waiting.touched) {
      const OnlineNode<d>& node = graph.nodes[slot];
      if (node.kind != NodeKind::pose || !node.is_in(Version::next) ||
          !graph.removed_poses.contains(node.id)) {
        continue;
      }
      graph.removed_poses.erase(node.id);
      warnings.add(WarningKind::removed_pose, node.staying > 0 ? 1 : 0,
                   "a new measurement names a pose that was removed",
                   {" (first: ", node.id, "), which begins anew without what was known of it"});
    }
    for (const Warning& warning : warnings.list()) merge_into(report.warnings, warning);
    return symptoms;
  }

  /// Of a review's warnings, those that a pass over its map would not find again.
  static std::vector<Warning> doubts_among(const std::vector<Warning>& warnings) {
    std::vector<Warning> doubts;
    for (const Warning& each : warnings) {
      if (each.kind == WarningKind::close_call || each.kind == WarningKind::odometry_outvoted ||
          each.kind == WarningKind::weakly_attached ||
          each.kind == WarningKind::rejection_unsettled) {
        doubts.push_back(each);
        doubts.back().message = text("at the last review, ", each.message);
      }
    }
    return doubts;
  }

  void commit(Attempt& attempt) {
    Smoother<d>& smoother = *attempt.smoother;
    UpdateReport& report = attempt.report;
    const Findings& findings = attempt.findings;
    Buffer<int> judged;
    if (attempt.is_review()) judged = graph.edges_in(Version::next);
    for (const int e : graph.waiting.arriving) {
      if (!attempt.is_review() && !graph.edges[e].is_leaving) judged.push_back(e);
    }
    for (const Handle earlier : memory.history.span.unjudged) {
      if (!attempt.is_review() && graph.is_staying(earlier)) judged.push_back(earlier.slot);
    }
    const Symptoms symptoms = complete_report(attempt, judged);
    if (attempt.is_review()) memory.doubts = doubts_among(report.warnings);

    // Nothing from here on can throw.
    memory.symptoms = symptoms;
    attempt.history.usual_cost = usual_cost_after(smoother);
    memory.history = std::move(attempt.history);
    memory.cost = smoother.total().cost;
    memory.chi2 = std::max(smoother.total().chi2, 0.0);
    ++updates_;
    if (report.used_batch_solver || findings.takes_back) oldest_review_ = updates_;
    if (attempt.is_review() || memory.due == ReviewCause::none || findings.takes_back) {
      memory.due = findings.cause;
    }
    report.cause = memory.due;
    if (report.used_batch_solver) memory.due = ReviewCause::none;
    report.review_due = memory.due != ReviewCause::none;
    for (const int e : judged) {
      graph.edges[e].standing = standing_in(smoother, e);
      // A map that has lost edges may have come to need the faint ones.
      const bool has_stalled = report.cause == ReviewCause::no_convergence;
      graph.edges[e].faint_below = has_stalled ? 0 : smoother.system().faint_below(e);
    }
    for (const int e : graph.waiting.arriving) graph.edges[e].is_suspect = findings.is_suspect;
    for (const int slot : graph.waiting.touched) {
      OnlineNode<d>& node = graph.nodes[slot];
      const bool stays = node.is_fixed && node.fixed_at && *node.fixed_at == graph.answer[slot];
      if (!stays) node.is_suspect = node.fixed_at && findings.is_suspect;
    }
    if (findings.appellant != absent) graph.edges[findings.appellant].has_appealed = true;
    for (const int node : smoother.moved()) {
      graph.answer[node] = smoother.values().frame(node);
      movements.note(node);
    }
    smoother.forget_moved();
    graph.commit();
    smoother_ = std::move(attempt.smoother);
    covariances_.reset();
  }

  std::unique_ptr<Smoother<d>> smoother_;
  std::uint64_t updates_ = 0;
  std::uint64_t oldest_review_ = 0;  ///< one that was begun after fewer updates is stale
  std::shared_ptr<const Covariances<d>> covariances_;
};

}  // namespace specsync::detail
