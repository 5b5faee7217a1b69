// Slides a window of poses along a trajectory, and prints the time of a step and the memory in use.

#include <sys/resource.h>

#include <cstdio>
#include <specsync/online.hpp>
#include <specsync/simulation.hpp>
#include <utility>

#include "common/status_line.hpp"

int main() {
  constexpr specsync::Id width = 50;
  constexpr specsync::Id steps = 100'000;
  constexpr specsync::Id report_every = 20'000;
  const Eigen::Isometry3d step =
      Eigen::Translation3d(1, 0, 0) * Eigen::AngleAxisd(0.01, Eigen::Vector3d::UnitZ());
  const specsync::Weights weights{1e5, 2500};
  specsync::Random random(1);
  const auto noisy = [&](const Eigen::Isometry3d& pose) {
    return pose * specsync::make_pose<3>(specsync::sample_langevin<3>(weights.kappa, random),
                                         random.normal_vector<3>() / std::sqrt(weights.tau));
  };

  specsync::OnlineSolver<3> solver;
  examples::Stopwatch stopwatch;
  for (specsync::Id id = 1; id <= steps; ++id) {
    solver.add(id - 1, id, noisy(step), weights);
    if (id >= 3) solver.add(id - 3, id, noisy(step * step * step), weights);
    if (id >= width) solver.remove_pose(id - width);
    if (!solver.update().ok()) return 1;
    if (id % report_every != 0) continue;
    rusage usage{};
    getrusage(RUSAGE_SELF, &usage);
    std::printf("step %6d: %.0f microseconds each, peak memory %ld (KiB on Linux)\n",
                static_cast<int>(id), 1e6 * std::exchange(stopwatch, {}).seconds() / report_every,
                usage.ru_maxrss);
  }
}
