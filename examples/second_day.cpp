// A robot maps a yard, and is switched off. The next day it loads that map, finds where it is,
// drives on into new ground, thins what it has added, and saves again.

#include <cstdio>
#include <specsync/online_file.hpp>

#include "common/noisy_sensor.hpp"

namespace {

using specsync::Id;
using Solver = specsync::OnlineSolver<3>;

constexpr Id first_day = 100;    // its keyframes
constexpr Id second_day = 1000;  // its first id
const specsync::Weights weights{1e5, 1e4};

/// A circle on the first day. The second begins half way round, and leaves it after 20 keyframes.
Eigen::Isometry3d pose_in_yard(Id id) {
  const Id on_circle = id < second_day ? id : first_day / 2 + std::min<Id>(id - second_day, 20);
  const Id beyond = id < second_day + 20 ? 0 : id - second_day - 20;
  constexpr double turn = 2 * EIGEN_PI / first_day;
  return Eigen::Translation3d(0, 16, 0) *
         Eigen::AngleAxisd(turn * static_cast<double>(on_circle), Eigen::Vector3d::UnitZ()) *
         Eigen::Translation3d(static_cast<double>(beyond), -16, 0);
}

specsync::Handle measure(Solver& solver, Id from, Id to) {
  static specsync::Random random(1);
  const Eigen::Isometry3d step = pose_in_yard(from).inverse() * pose_in_yard(to);
  return solver.add(from, to, examples::with_noise(step, weights, random), weights);
}

void map_the_yard(const char* path) {
  specsync::OnlineOptions options;
  options.robust.enabled = true;
  Solver solver(options);
  for (Id id = 1; id < first_day; ++id) measure(solver, id - 1, id);
  measure(solver, 0, first_day - 1);
  solver.update();
  specsync::save(solver, path);
}

void come_back(const char* path) {
  Solver solver;
  specsync::load(solver, path);  // with its rejection
  const Id last = second_day + 60;
  for (Id id = second_day + 1; id <= last; ++id) {
    // Until it knows a place again, this is a map of its own. No guess is needed to join the two.
    measure(solver, id - 1, id);
    const Id driven = id - second_day;
    if (driven >= 10 && driven <= 20) measure(solver, first_day / 2 + driven, id);
    solver.update();
    if (driven != 9 && driven != 10) continue;
    const double error = (solver.pose(id).translation() - pose_in_yard(id).translation()).norm();
    std::printf("pose %d is %.1f m from its place in the old map\n", static_cast<int>(id), error);
  }

  solver.review();  // since marginalization makes the verdicts final
  const Eigen::Vector3d before = solver.pose(last).translation();
  for (Id id = second_day; id < last; ++id) {
    if (id <= second_day + 20 || id % 4 != 0) solver.marginalize_pose(id);
  }
  solver.update();
  const double moved = (solver.pose(last).translation() - before).norm();
  std::printf("%zu poses are left, and the newest has stayed %s 0.1 m\n", solver.poses().size(),
              moved < 0.1 ? "within" : "beyond");
  specsync::save(solver, path);
}

}  // namespace

int main() try {
  map_the_yard("yard.specsync");
  come_back("yard.specsync");
} catch (const std::exception& error) {
  std::fprintf(stderr, "%s\n", error.what());
  return 1;
}
