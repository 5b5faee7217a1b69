#pragma once

#include <chrono>
#include <functional>
#include <optional>
#include <utility>

#include "specsync/result.hpp"

namespace specsync::detail {

/// Unwinds an eigensolver, which has nothing to return when it is cut short.
struct Cancelled {};

inline constexpr const char* cancelled_message = "cancelled by the progress callback";

/// Reports progress to the caller, remembers a cancellation, and times the stages.
class Monitor {
 public:
  explicit Monitor(const std::function<bool(const Progress&)>* callback = nullptr)
      : callback_(callback) {}

  /// For the inner solves of a stage: whatever they report is one more step of that stage.
  Monitor(Monitor& outer, Stage stage) : callback_(nullptr), outer_(&outer), outer_stage_(stage) {}

  /// False once the caller has cancelled.
  SPECSYNC_DETAIL_APART bool proceed(Stage stage, int iteration = 0,
                                     std::optional<double> cost = std::nullopt) {
    progress_ = {stage, iteration, cost};
    return report();
  }

  /// Counts a product within the stage in hand. Throws Cancelled once the caller has cancelled.
  SPECSYNC_DETAIL_APART void count_product() {
    ++progress_.products;
    if (!report()) throw Cancelled{};
  }

  bool cancelled() const { return cancelled_; }

  /// Adds the time since the last such call to that of `stage`.
  SPECSYNC_DETAIL_COLD void record_time(double Timings::*stage) {
    const Clock::time_point now = Clock::now();
    const double elapsed = std::chrono::duration<double>(now - std::exchange(last_, now)).count();
    seconds_.*stage += elapsed;
    if (stage != &Timings::total) seconds_.total += elapsed;
  }

  const Timings& seconds() const { return seconds_; }

 private:
  using Clock = std::chrono::steady_clock;

  SPECSYNC_DETAIL_APART bool report() {
    if (outer_ != nullptr) cancelled_ = !outer_->proceed(outer_stage_, steps_++);
    if (callback_ != nullptr && *callback_ && !cancelled_) cancelled_ = !(*callback_)(progress_);
    return !cancelled_;
  }

  const std::function<bool(const Progress&)>* callback_;
  Monitor* outer_ = nullptr;
  Stage outer_stage_ = Stage::initialization;
  int steps_ = 0;
  Progress progress_;
  bool cancelled_ = false;
  Clock::time_point last_ = Clock::now();
  Timings seconds_;
};

}  // namespace specsync::detail
