#include "ceres/pose_graph_problem.hpp"
#include "ceres/residual_problem.hpp"
#include "range_support.hpp"
#include "residual_support.hpp"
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

template <int d>
void expect_the_minimum_that_ceres_finds_from_the_truth(bool bearings) {
  BeaconRecipe recipe;
  recipe.poses = 60;
  recipe.robots = 2;
  recipe.seen_every = 2;
  recipe.bearings = bearings;
  const BeaconScene<d> scene(recipe, 1);
  const double ours = *spectral_init<d>(scene.graph()).chi2;
  const auto theirs = examples::solve_with_ceres(scene.graph(), scene.truth, {}, scene.beacons);
  EXPECT_NEAR(2 * theirs.final_cost, ours, 1e-4 * ours);
}

TEST(Ceres, FindsFromTheTruthTheMinimumOfOurRangesAndBearings) {
  for (const bool bearings : {false, true}) {
    expect_the_minimum_that_ceres_finds_from_the_truth<2>(bearings);
    expect_the_minimum_that_ceres_finds_from_the_truth<3>(bearings);
  }
}

template <int d>
void expect_ceres_agrees(Kernel kernel) {
  WholeScene<d> scene = whole_scene<d>(1, Noisy::yes);
  const Information<d> information = scene.graph.information(0);
  scene.graph.add(1, 6, Pose<d>::Identity(), information);
  scene.graph.add(3, 4, Pose<d>::Identity(), information, Kernel::cauchy(1));
  Options<d> options;
  options.kernel = kernel;
  const Result<d> ours = spectral_init<d>(scene.graph, options);
  const auto theirs =
      examples::solve_with_ceres(scene.graph, ours.poses(), kernel, ours.landmark_positions());
  const double cost = *ours.robust_cost;
  EXPECT_LT(cost, *ours.chi2 / 10);
  EXPECT_NEAR(2 * theirs.initial_cost, cost, 1e-9 * cost);
  EXPECT_EQ(theirs.termination_type, ceres::CONVERGENCE);
  EXPECT_GT(2 * theirs.final_cost, (1 - 1e-8) * cost);
}

TEST(Ceres, ComputesOurRobustCostAndCannotLowerIt) {
  for (const Kernel kernel : {Kernel::huber(1.5), Kernel::cauchy(2), Kernel::geman_mcclure(3)}) {
    expect_ceres_agrees<2>(kernel);
    expect_ceres_agrees<3>(kernel);
  }
}

TEST(Ceres, HasOurMinimumAndCovariancesOnTheExamplesOfResiduals) {
  using examples::Example;
  const examples::Drive drive(300);
  const Id last = drive.size() - 1;
  for (const Example example : {Example::floor_plane, Example::calibration, Example::smoothness}) {
    SCOPED_TRACE(static_cast<int>(example));
    const examples::CeresDrive theirs =
        examples::solve_drive_with_ceres(example, drive, 1e-13, true);
    const double chi2 = 2 * theirs.final_cost;
    PoseGraph<3> graph;
    OnlineOptions online = with_tolerance(1e-5);
    Options<3> options = covariance_options<3>();
    online.covariance_frame = options.covariance_frame = CovarianceFrame::world;
    OnlineSolver<3> solver(online);
    const examples::ExampleFeed to_graph(example, drive, graph);
    const examples::ExampleFeed to_solver(example, drive, solver);
    int batch_solves = 0;
    for (Id id = 0; id <= last; ++id) {
      to_graph.add_keyframe(id);
      to_solver.add_keyframe(id);
      const UpdateReport report = solver.update();
      ASSERT_TRUE(report.ok());
      batch_solves += report.used_batch_solver && id > 50 ? 1 : 0;
    }
    EXPECT_EQ(batch_solves, 0);
    const Result<3> ours = spectral_init<3>(graph, options);
    EXPECT_TRUE(ours.warnings.empty()) << ours.warnings[0].message;
    EXPECT_NEAR(*ours.chi2, chi2, 1e-7 * chi2);
    EXPECT_NEAR(solver.chi2(), chi2, 1e-4 * chi2);
    for (Id id = 0; id <= last; ++id) {
      ASSERT_LT((ours.pose(id).matrix() - theirs.poses[id].matrix()).norm(), 1e-3);
      ASSERT_LT((solver.pose(id).matrix() - theirs.poses[id].matrix()).norm(), 1e-2);
    }
    EXPECT_LT(covariance_gap(ours.covariances->pose(last).matrix, theirs.last_pose_covariance),
              1e-4);
    EXPECT_LT(covariance_gap(solver.pose_covariance(last).matrix, theirs.last_pose_covariance),
              0.03);
    if (example != Example::calibration) continue;
    EXPECT_LT((ours.value(to_graph.lever) - theirs.lever).norm(), 1e-4);
    EXPECT_LT((solver.value(to_solver.lever) - theirs.lever).norm(), 1e-2);
    EXPECT_NEAR(ours.value(to_graph.scale), theirs.scale, 1e-6);
    EXPECT_NEAR(solver.value(to_solver.scale), theirs.scale, 1e-4);
    const auto expect_covariance = [&](auto in_graph, auto in_solver, const MatrixXd& wanted) {
      EXPECT_LT(covariance_gap(ours.covariances->variable(in_graph).matrix, wanted), 1e-4);
      EXPECT_LT(covariance_gap(solver.variable_covariance(in_solver).matrix, wanted), 1e-2);
    };
    expect_covariance(to_graph.lever, to_solver.lever, theirs.lever_covariance);
    expect_covariance(to_graph.scale, to_solver.scale, theirs.scale_covariance);
  }
}

}  // namespace
}  // namespace specsync::testing
