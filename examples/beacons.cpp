// A robot drives straight and then turns, among two UWB beacons that nobody has surveyed.

#include <iostream>
#include <specsync/online.hpp>
#include <specsync/random.hpp>

int main() {
  const specsync::LandmarkMap<2> beacons{{0, {8, 5}}, {1, {14, -6}}};  // unknown to the solver
  const Eigen::Vector2d antenna(0.3, 0);
  const Eigen::Matrix3d information = Eigen::Vector3d(2500, 2500, 1e5).asDiagonal();
  constexpr double deviation = 0.1;
  specsync::Random random(1);

  specsync::OnlineSolver<2> solver;
  Eigen::Isometry2d truth = Eigen::Isometry2d::Identity();
  for (specsync::Id id = 1; id <= 80; ++id) {
    const Eigen::Isometry2d step =
        Eigen::Translation2d(0.5, 0) * Eigen::Rotation2Dd(id > 40 ? 0.1 : 0);
    truth = truth * step;
    solver.add(id - 1, id, step, information);
    for (const auto& [beacon, place] : beacons) {
      const double range = (place - truth * antenna).norm() + deviation * random.normal();
      solver.add_range(id, beacon, range, 1 / (deviation * deviation), antenna);
    }
    solver.update();
    if (id % 40 != 0) continue;
    for (const auto& entry : beacons) {
      std::cout << "at pose " << id << ", beacon " << entry.first << " is at "
                << solver.landmark(entry.first).transpose()
                << (solver.is_determined(entry.first) ? "\n" : ", or at its mirror image\n");
    }
  }
}
