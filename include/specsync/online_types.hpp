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
};

/// How an update ended.
struct UpdateReport {
  /// Unless it is `success`, nothing has changed, and the changes still wait for an update.
  Status status = Status::success;
  std::string message;
  std::vector<Warning> warnings;
  bool used_batch_solver = false;  ///< which solves the whole graph, and so takes longer
  std::vector<Handle> held_back;   ///< by this update: new measurements, or ones that were in use
  std::vector<Handle> readmitted;  ///< those that had been held back, and are now in use

  bool ok() const { return status == Status::success; }
};

/// Ids, ascending.
struct Moved {
  std::vector<Id> poses;
  std::vector<Id> landmarks;
};

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
