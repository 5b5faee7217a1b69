#include <iostream>
#include <specsync/specsync.hpp>

int main() {
  // Four times: drive a metre and turn left. The last edge closes the loop, a little off.
  specsync::PoseGraph<2> graph;
  const Eigen::Isometry2d step = Eigen::Translation2d(1, 0) * Eigen::Rotation2Dd(EIGEN_PI / 2);
  const Eigen::Matrix3d information = 100 * Eigen::Matrix3d::Identity();
  for (specsync::Id id = 0; id < 3; ++id) graph.add(id, id + 1, step, information);
  graph.add(3, 0, step * Eigen::Rotation2Dd(0.05), information);

  const auto result = specsync::spectral_init<2>(graph);
  std::cout << "pose 2 is at " << result.pose(2).translation().transpose() << '\n';
  std::cout << "cost " << result.cost << ", and none is below " << *result.lower_bound << '\n';
  return result.ok() ? 0 : 1;
}
