#include "ceres/pose_graph_problem.hpp"
#include "whole_support.hpp"

namespace specsync::testing {
namespace {

TEST(Ceres, IsTrappedFromOdometryAndSucceedsFromOurStart) {
  // The heading drifts by more than half a turn round one lap, but the short closures know better.
  constexpr Id n = 40;
  const Pose<2> step = Eigen::Translation2d(1, 0) * Eigen::Rotation2Dd(2 * M_PI / n);
  PoseGraph<2> graph;
  const auto add = [&](Id from, Id to, const Pose<2>& pose, double weight) {
    graph.add(from, to, pose, weight * Information<2>::Identity());
  };
  PoseMap<2> odometry{{0, Pose<2>::Identity()}};
  for (Id i = 0; i < n; ++i) {
    const Pose<2> drifting = step * Eigen::Rotation2Dd(-0.12);
    add(i, (i + 1) % n, i + 1 < n ? drifting : step, 1);
    add(i, (i + 2) % n, step * step, 4);
    odometry[i + 1] = odometry[i] * drifting;
  }
  const auto trapped = examples::solve_with_ceres(graph, odometry);
  const auto ours = examples::solve_with_ceres(graph, spectral_init<2>(graph).poses());
  EXPECT_EQ(trapped.termination_type, ceres::CONVERGENCE);
  EXPECT_LT(ours.final_cost, 0.3);
  EXPECT_GT(trapped.final_cost, 10 * ours.final_cost);
}

TEST(Ceres, ReachesOurChi2OnEveryKindOfMeasurement) {
  const PoseGraph<3> graph = whole_scene<3>(1, Noisy::yes).graph;
  const double ours = *spectral_init<3>(graph, with_full_information<3>()).chi2;
  const auto theirs = examples::solve_with_ceres(graph, spectral_init<3>(graph).poses());
  EXPECT_NEAR(2 * theirs.final_cost, ours, 1e-5 * ours);
}

}  // namespace
}  // namespace specsync::testing
