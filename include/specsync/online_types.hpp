#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <functional>
#include <string>
#include <vector>

#include "specsync/handle.hpp"
#include "specsync/result.hpp"

namespace specsync {

struct OnlineOptions {
  /// About the share of chi2 by which an update may stop short of the minimum.
  double tolerance = 1e-3;
  /// Its two lists of indices must stay empty: OnlineSolver::trust() takes their place.
  RobustOptions robust = {};
  /// For each measurement that has no kernel of its own and is not trusted.
  Kernel kernel = {};
  CovarianceFrame covariance_frame = CovarianceFrame::body;
  /// An upper limit for the batch solver, in programs built with OpenMP; 0 leaves it to OpenMP.
  int threads = 0;
  /// Called before each step of an update. Return false to cancel. It must not call the solver.
  std::function<bool(const Progress&)> progress = nullptr;
  /// Keeps the batch solver out of update(), which then does a bounded amount of work and reports
  /// when a review is due. `progress` then cancels nothing: it ends the steps, and the next update
  /// goes on with them.
  bool defer_reviews = false;
};

/// Why the batch solver has run, or should.
enum class ReviewCause {
  none,
  requested,
  new_frame,
  mostly_new,
  long_step,
  no_convergence,
  cost_jump,
  pivot,
  misfits,
  growth,
  removal,
  residual_domain,
};

inline const char* describe(ReviewCause cause) {
  switch (cause) {
    case ReviewCause::none:
      return "no review is needed";
    case ReviewCause::requested:
      return "the caller asked for a review";
    case ReviewCause::new_frame:
      return "a map gets a new frame";
    case ReviewCause::mostly_new:
      return "most of the graph is new";
    case ReviewCause::long_step:
      return "a step turns a pose too far";
    case ReviewCause::no_convergence:
      return "the steps have not converged";
    case ReviewCause::cost_jump:
      return "the cost jumps by more than noise explains";
    case ReviewCause::pivot:
      return "a measurement misfits where a part can still pivot";
    case ReviewCause::misfits:
      return "measurements that were turned away may be true";
    case ReviewCause::growth:
      return "the graph has grown much since the last review";
    case ReviewCause::removal:
      return "something that the map rested on was taken back";
    case ReviewCause::residual_domain:
      return "a step leaves the domain of a residual";
  }
  return "an unknown cause";
}

/// How an update ended.
struct UpdateReport {
  /// Unless it is `success`, nothing has changed, and the changes still wait for an update.
  Status status = Status::success;
  std::string message;
  std::vector<Warning> warnings;
  bool used_batch_solver = false;  ///< which solves the whole graph, and so takes longer
  std::vector<Handle> held_back;   ///< by this update: new measurements, or ones that were in use
  std::vector<Handle> readmitted;  ///< those that had been held back, and are now in use
  ReviewCause cause = ReviewCause::none;  ///< why the batch solver has run, or a review is due
  bool review_due = false;                ///< from now until one is made; only with `defer_reviews`
  bool adopted = false;                   ///< whether adopt() has taken over the snapshot's map
  bool converged = true;  ///< false if `defer_reviews` has left some steps to the next update

  bool ok() const { return status == Status::success; }
};

/// Ids, ascending.
struct Moved {
  std::vector<Id> poses;
  std::vector<Id> landmarks;
};

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
