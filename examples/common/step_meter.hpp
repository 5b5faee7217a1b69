#pragma once

#include <sys/resource.h>

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <specsync/online.hpp>

#include "status_line.hpp"

namespace examples {

/// The times of a long run's updates, and the error of its newest pose, in ten rows.
class StepMeter {
 public:
  explicit StepMeter(specsync::Id keyframes) : keyframes_(keyframes) {
    std::puts(
        "keyframes  poses  measurements  mean (us)  worst (ms)  memory (KiB)  error (m)  "
        "error^2/variance");
  }

  void update(specsync::OnlineSolver<3>& solver, specsync::Id newest,
              const Eigen::Vector3d& truth) {
    const Stopwatch stopwatch;
    const specsync::UpdateReport report = solver.update();
    if (!report.ok()) throw specsync::NumericalError(report.message);
    const double seconds = stopwatch.seconds();
    sums_.seconds += seconds;
    sums_.worst = std::max(sums_.worst, seconds);
    const double squared_error = (solver.pose(newest).translation() - truth).squaredNorm();
    const double variance = solver.pose_covariance(newest).matrix.topLeftCorner<3, 3>().trace();
    sums_.squared_error += squared_error;
    sums_.variance += std::isfinite(variance) ? variance : squared_error;  // before the first fixes
    ++sums_.updates;
    constexpr specsync::Id rows = 10;
    if (newest * rows % keyframes_ < rows) print_row(solver, newest);
  }

 private:
  void print_row(const specsync::OnlineSolver<3>& solver, specsync::Id keyframes) {
    rusage usage{};
    getrusage(RUSAGE_SELF, &usage);  // the peak, in KiB on Linux
    std::printf("%9d %6zu %13zu %10.0f %11.1f %13ld %10.3f %17.2f\n", static_cast<int>(keyframes),
                solver.poses().size(), solver.handles().size(), 1e6 * sums_.seconds / sums_.updates,
                1e3 * sums_.worst, usage.ru_maxrss, std::sqrt(sums_.squared_error / sums_.updates),
                sums_.squared_error / sums_.variance);
    std::fflush(stdout);
    sums_ = {};
  }

  struct Sums {
    double updates = 0;
    double seconds = 0;
    double worst = 0;
    double squared_error = 0;
    double variance = 0;
  };

  specsync::Id keyframes_;
  Sums sums_;
};

}  // namespace examples
