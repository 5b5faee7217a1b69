// Fuses drifting odometry with GPS fixes in UTM coordinates.

#include <cstdio>
#include <specsync/specsync.hpp>

int main() {
  const Eigen::Isometry2d step = Eigen::Translation2d(1, 0) * Eigen::Rotation2Dd(0.01);
  const Eigen::Isometry2d drifting = step * Eigen::Rotation2Dd(0.001);
  const Eigen::Matrix3d odometry = Eigen::Vector3d(400, 400, 1e4).asDiagonal();
  const Eigen::Vector2d antenna(0.5, 0);  // on the body

  specsync::PoseGraph<2> graph;
  Eigen::Isometry2d truth = Eigen::Translation2d(690'000, 5'330'000) * Eigen::Rotation2Dd(2);
  for (specsync::Id id = 1; id <= 300; ++id) {
    truth = truth * step;
    graph.add(id - 1, id, drifting, odometry);
    if (id % 20 == 0) {
      graph.add_position_prior(id, truth * antenna, Eigen::Matrix2d::Identity(), antenna);
    }
  }

  specsync::Options<2> options;
  options.full_information = true;
  options.covariances = true;
  const auto result = specsync::spectral_init<2>(graph, options);
  if (!result.ok()) return 1;
  const Eigen::Vector2d end = result.pose(300).translation();
  std::printf("the drive ends at %.1f E %.1f N\n", end.x(), end.y());
  std::printf("that is %.1f m off, with a standard deviation of %.1f m sideways\n",
              (end - truth.translation()).norm(),
              std::sqrt(result.covariances->pose(300).matrix(1, 1)));
}
