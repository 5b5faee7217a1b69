#pragma once

#include <chrono>
#include <functional>
#include <optional>
#include <utility>

#include "specsync/detail/workspace.hpp"
#include "specsync/result.hpp"

namespace specsync::detail {

/// Reports progress to the caller, remembers a cancellation, and times the stages.
class Monitor {
 public:
  explicit Monitor(std::function<bool(const Progress&)> callback = nullptr)
      : callback_(std::move(callback)) {}

  /// False once the caller has cancelled.
  bool proceed(Stage stage, int iteration = 0, std::optional<double> cost = std::nullopt) {
    if (callback_ && !cancelled_) {
      const Arena closed(false);  // what the caller builds here may outlive our call
      cancelled_ = !callback_({stage, iteration, cost});
    }
    return !cancelled_;
  }

  bool cancelled() const { return cancelled_; }

  /// Books the time since the last call to `stage`.
  void book(double Timings::*stage) {
    const Clock::time_point now = Clock::now();
    const double elapsed = std::chrono::duration<double>(now - std::exchange(last_, now)).count();
    seconds_.*stage += elapsed;
    if (stage != &Timings::total) seconds_.total += elapsed;
  }

  const Timings& seconds() const { return seconds_; }

 private:
  using Clock = std::chrono::steady_clock;

  std::function<bool(const Progress&)> callback_;
  bool cancelled_ = false;
  Clock::time_point last_ = Clock::now();
  Timings seconds_;
};

}  // namespace specsync::detail
