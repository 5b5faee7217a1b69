// Adds a new drive to a map that must not move.

#include <cstdio>
#include <specsync/specsync.hpp>

int main() {
  // The map: a street, and a surveyed sign beside it.
  specsync::PoseGraph<2> graph;
  for (specsync::Id id = 0; id <= 10; ++id) {
    graph.fix_pose(id, Eigen::Isometry2d(Eigen::Translation2d(static_cast<double>(id), 0)));
  }
  constexpr specsync::Id sign = 0;  // landmarks have ids of their own
  graph.fix_landmark(sign, {5, 4});

  // The new drive comes back on the other lane, and its odometry is 3% long.
  const Eigen::Matrix3d information = 100 * Eigen::Matrix3d::Identity();
  const Eigen::Isometry2d step(Eigen::Translation2d(1.03, 0));
  for (specsync::Id id = 1000; id < 1010; ++id) graph.add(id, id + 1, step, information);
  const Eigen::Isometry2d oncoming = Eigen::Translation2d(0, 2) * Eigen::Rotation2Dd(EIGEN_PI);
  graph.add(10, 1000, oncoming, information);
  graph.add(0, 1010, oncoming, information);
  graph.add_sighting(1005, sign, {0, -2}, 25 * Eigen::Matrix2d::Identity());

  specsync::Options<2> options;
  options.goal = specsync::Goal::certified_optimum;
  const auto result = specsync::spectral_init<2>(graph, options);
  const Eigen::Vector2d middle = result.pose(1005).translation();
  std::printf("pose 1005 is at %.2f %.2f in the map\n", middle.x(), middle.y());
  return result.certified ? 0 : 1;
}
