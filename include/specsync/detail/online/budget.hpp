#pragma once

#include "specsync/detail/base/monitor.hpp"
#include "specsync/online_types.hpp"

namespace specsync::detail {

/// What one update may still do. It has no end unless reviews are deferred.
class Budget {
 public:
  Budget(const OnlineOptions& options, Index edges)
      : monitor_(&options.progress), is_bounded_(options.defer_reviews) {
    // With the step that goes over it, that takes one or two cold solves.
    constexpr Index passes = 2;
    constexpr Index least = 4000;  // a few milliseconds, in which a small graph can converge
    left_ = passes * edges + least;
  }

  /// Throws Cancelled if the caller does, unless that only ends the steps.
  void begin_step(int step, double cost) {
    if (!monitor_.proceed(Stage::full_information, step, cost) && !is_bounded_) throw Cancelled{};
  }

  /// For one that has moved so many edges.
  void spend_on_step(Index edges) { left_ -= edges; }

  /// For so many edges that were linearized anew.
  void spend_on_factor(Index edges) {
    constexpr Index steps = 3;  // that take as long
    left_ -= steps * edges;
  }

  void spend_all() { left_ = 0; }

  bool is_spent() const { return is_bounded_ && (left_ <= 0 || monitor_.cancelled()); }

 private:
  Monitor monitor_;
  bool is_bounded_;
  Index left_;
};

}  // namespace specsync::detail
