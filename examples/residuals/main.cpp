// Finds a GPS antenna's lever arm and the scale of the wheel odometry, in one call and online.

#include <cstdio>
#include <specsync/online.hpp>
#include <specsync/specsync.hpp>

#include "residuals/drive.hpp"

int main() {
  const examples::Drive drive(600);
  const auto add_keyframe = [&](auto& graph, specsync::Id id, auto lever, auto scale) {
    if (id > 0) graph.add_residual(drive.wheels(id), {id - 1, id, scale});
    if (id % 5 == 0) graph.add_residual(drive.fix(id), {id, lever});
  };

  specsync::PoseGraph<3> graph;
  const auto lever = graph.add_variable(Eigen::Vector3d::Zero());
  const auto scale = graph.add_variable(1.0);
  for (specsync::Id id = 0; id < drive.size(); ++id) add_keyframe(graph, id, lever, scale);
  specsync::Options<3> options;
  options.covariances = true;
  const auto result = specsync::spectral_init<3>(graph, options);
  if (!result.ok()) return 1;
  const Eigen::Vector3d antenna = result.value(lever);
  std::printf("the antenna is at %.2f %.2f %.2f\n", antenna.x(), antenna.y(), antenna.z());
  std::printf("the scale is %.4f, give or take %.4f\n", result.value(scale),
              std::sqrt(result.covariances->variable(scale).matrix(0, 0)));

  specsync::OnlineSolver<3> solver;
  const auto live_lever = solver.add_variable(Eigen::Vector3d::Zero());
  const auto live_scale = solver.add_variable(1.0);
  for (specsync::Id id = 0; id < drive.size(); ++id) {
    add_keyframe(solver, id, live_lever, live_scale);
    if (!solver.update().ok()) return 1;
  }
  std::printf("online, it is %.4f\n", solver.value(live_scale));
}
