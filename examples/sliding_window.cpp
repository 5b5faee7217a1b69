// Slides a window of poses along a drive whose GPS comes and goes. It prints the time of a step,
// the memory in use, and the error of the newest pose.

#include <specsync/online.hpp>

#include "common/command_line.hpp"
#include "common/noisy_sensor.hpp"
#include "common/step_meter.hpp"

namespace {

void slide(specsync::Id steps) {
  constexpr specsync::Id width = 50;
  const Eigen::Isometry3d step =
      Eigen::Translation3d(1, 0, 0) * Eigen::AngleAxisd(0.01, Eigen::Vector3d::UnitZ());
  const specsync::Weights weights{1e5, 2500};
  specsync::Random random(1);
  Eigen::Isometry3d truth(Eigen::Translation3d(690'000, 5'330'000, 500));

  specsync::OnlineSolver<3> solver;
  examples::StepMeter meter(steps);
  for (specsync::Id id = 1; id <= steps; ++id) {
    truth = truth * step;
    solver.add(id - 1, id, examples::with_noise(step, weights, random), weights);
    if (id >= 3) {
      solver.add(id - 3, id, examples::with_noise(step * step * step, weights, random), weights);
    }
    const bool is_in_tunnel = id % 1000 >= 800;  // for four times the window's length
    if (id % 5 == 1 && !is_in_tunnel) {
      solver.add_position_prior(id, truth.translation() + random.normal_vector<3>(),
                                Eigen::Matrix3d::Identity());
    }
    if (id >= width) solver.marginalize_pose(id - width, specsync::Summary::joint);
    meter.update(solver, id, truth.translation());
  }
}

}  // namespace

int main(int argc, char** argv) {
  specsync::Id steps = 100'000;
  return examples::run_program(
      argc, argv, "Times the online solver on a sliding window.",
      [&](CLI::App& app) {
        app.add_option("--steps", steps, "How far it drives")->check(CLI::PositiveNumber);
      },
      [&] { slide(steps); });
}
