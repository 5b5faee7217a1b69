#pragma once

#include <chrono>
#include <iostream>
#include <string>

#if __has_include(<unistd.h>)
#include <unistd.h>
#endif

namespace examples {

class Stopwatch {
 public:
  double seconds() const { return std::chrono::duration<double>(Clock::now() - start_).count(); }

 private:
  using Clock = std::chrono::steady_clock;
  Clock::time_point start_ = Clock::now();
};

/// One line of progress on standard error: only on a terminal, and only once the work is long.
class StatusLine {
 public:
  StatusLine() = default;
  StatusLine(const StatusLine&) = delete;
  StatusLine& operator=(const StatusLine&) = delete;
  ~StatusLine() {
    if (shown_) std::cerr << "\r\033[K" << std::flush;
  }

  void show(const std::string& status) {
    if (!on_terminal() || watch_.seconds() < 0.3) return;
    std::cerr << "\r\033[K" << status << std::flush;
    shown_ = true;
  }

 private:
  static bool on_terminal() {
#if __has_include(<unistd.h>)
    return isatty(STDERR_FILENO) != 0;
#else
    return false;
#endif
  }

  Stopwatch watch_;
  bool shown_ = false;
};

}  // namespace examples
