#pragma once

#include "specsync/detail/base/monitor.hpp"
#include "specsync/online_types.hpp"

namespace specsync::detail {

/// What one update may still do. It has no end unless reviews are deferred.
class Budget {
 public:
  Budget(const OnlineOptions& options, Index edges)
      : monitor_(&options.progress), is_bounded_(options.defer_reviews) {
    // With the step that goes over it, that takes about as long as a cold solve.
    constexpr Index passes = 2;
    constexpr Index least = 2000;  // a few milliseconds, in which a small graph can converge
    left_ = passes * edges + least;
  }

  /// Throws Cancelled if the caller does, unless that only ends the steps.
  void begin_step(int step, double cost) {
    if (!monitor_.proceed(Stage::full_information, step, cost) && !is_bounded_) throw Cancelled{};
  }

  /// For so many edges that were evaluated or linearized.
  void spend(Index edges) { left_ -= edges; }

  bool is_spent() const { return is_bounded_ && (left_ <= 0 || monitor_.cancelled()); }

 private:
  Monitor monitor_;
  bool is_bounded_;
  Index left_;
};

}  // namespace specsync::detail
