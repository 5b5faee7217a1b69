// The loop closer of a monocular SLAM system. Its front end gives each keyframe's motion in the
// camera's own unit, which drifts. A closure is a similarity, and so measures that drift.

#include <cstdio>
#include <specsync/online.hpp>
#include <specsync/similarity.hpp>

#include "common/monocular_drive.hpp"

int main() try {
  const examples::MonocularDrive drive(600, 0.01, 2, 20);
  specsync::OnlineOptions options;
  options.robust.enabled = true;
  specsync::OnlineSolver<3> solver(options);

  specsync::Similarity dead_reckoning;
  for (const specsync::SimilarityMeasurement& edge : drive.edges) {
    solver.add_similarity(edge.from, edge.to, edge.from_S_to, edge.information);
    if (!solver.update().ok()) return 1;
    if (edge.to == edge.from + 1) dead_reckoning = dead_reckoning * edge.from_S_to;
  }

  // Place recognition mistakes two streets for one.
  const specsync::Handle mistake =
      solver.add_similarity(130, 599, specsync::Similarity{}, drive.edges[0].information);
  solver.update();
  std::printf("the false closure is %s\n", solver.is_held_back(mistake) ? "held back" : "in use");

  // A map point is kept in its keyframe's frame and unit, and so follows every correction.
  const Eigen::Vector3d point(5, 1, 2);
  const Eigen::Vector3d truth = drive.truth[599] * point;
  const specsync::Similarity newest = specsync::similarity_of(solver, 599);
  std::printf("the newest scale is %.2f, and truly %.2f\n", newest.scale, drive.truth[599].scale);
  std::printf("its map point is %.1f m off, and %.1f m by the odometry alone\n",
              (newest * point - truth).norm(), (dead_reckoning * point - truth).norm());
} catch (const std::exception& error) {
  std::fprintf(stderr, "%s\n", error.what());
  return 1;
}
