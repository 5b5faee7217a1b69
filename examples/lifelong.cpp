// A robot circles one building, and thins its map as it goes: it keeps the keyframes of its first
// lap, and marginalizes each later one soon after it was made.

#include <specsync/online.hpp>

#include "common/command_line.hpp"
#include "common/noisy_sensor.hpp"
#include "common/step_meter.hpp"

namespace {

constexpr specsync::Id lap_length = 400;

/// No two laps are quite alike.
Eigen::Isometry3d true_pose(specsync::Id id) {
  constexpr double full_turn = 2 * EIGEN_PI;
  const auto along = static_cast<double>(id);
  const double radius = lap_length / full_turn;
  return Eigen::Translation3d(0, radius, 0) *
         Eigen::AngleAxisd(full_turn * along / lap_length, Eigen::Vector3d::UnitZ()) *
         Eigen::Translation3d(0, std::sin(along / 37) - radius, 0);
}

void drive(specsync::Id keyframes, bool thins) {
  constexpr specsync::Id delay = 20;  // keyframes, in which a verdict could still change
  const specsync::Weights odometry{1e5, 2500};
  const specsync::Weights closure{2e4, 400};
  specsync::Random random(1);
  specsync::OnlineSolver<3> solver;
  const auto measure = [&](specsync::Id from, specsync::Id to, specsync::Weights weights) {
    const Eigen::Isometry3d step = true_pose(from).inverse() * true_pose(to);
    solver.add(from, to, examples::with_noise(step, weights, random), weights);
  };
  examples::StepMeter meter(keyframes);
  for (specsync::Id id = 1; id <= keyframes; ++id) {
    measure(id - 1, id, odometry);
    if (id >= lap_length && random.uniform() < 0.5) measure(id % lap_length, id, closure);
    if (thins && id >= lap_length + delay) solver.marginalize_pose(id - delay);
    meter.update(solver, id, true_pose(id).translation());
  }
}

}  // namespace

int main(int argc, char** argv) {
  specsync::Id keyframes = 100'000;
  bool keeps_all = false;
  return examples::run_program(
      argc, argv, "Times the online solver on a robot that circles one building.",
      [&](CLI::App& app) {
        app.add_option("--keyframes", keyframes, "How far it drives")->check(CLI::PositiveNumber);
        app.add_flag("--keep-all", keeps_all, "Marginalize nothing");
      },
      [&] { drive(keyframes, !keeps_all); });
}
