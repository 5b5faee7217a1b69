#include "residual_support.hpp"

// Marginalization inside a running solver.

namespace specsync::testing {
namespace {

/// The newest pose of a drive, as it was after each update.
struct Followed {
  OnlineSolver<3> solver;
  PoseMap<3> live;
  int batch_solves;

  /// A width of 0 keeps all.
  Followed(const Drive& drive, Id width, const OnlineOptions& options = {}) : solver(options) {
    const auto after_update = [&](Id id) {
      live[id] = solver.pose(id);
      if (width > 0 && id >= width) solver.marginalize_pose(id - width, Summary::joint);
    };
    batch_solves = replay_into<3>(solver, drive.graph, after_update).batch_solves(40);
  }

  double error(const Drive& drive) const {
    double sum = 0;
    for (auto each = live.lower_bound(30); each != live.end(); ++each) {
      sum += (each->second.translation() - drive.truth.at(each->first).translation())
                 .head<2>()
                 .squaredNorm();
    }
    return std::sqrt(sum);
  }
};

TEST(Window, FollowsTheWholeGraphThroughAnOutageAndKnowsHowWell) {
  Drive drive(1, {160});
  for (Id id = 0; id < 100; id += 3) drive.fix(id, {1, 1, 2});
  Followed whole(drive, 0);
  Followed window(drive, 10);
  EXPECT_EQ(window.solver.poses().size(), 11U);
  EXPECT_NEAR(window.error(drive) / whole.error(drive), 1, 0.03);
  EXPECT_LT(covariance_gap(window.solver.pose_covariance(159).matrix,
                           whole.solver.pose_covariance(159).matrix),
            0.05);
  // The batch solver finds the world from the summary alone.
  const Result<3> cold = spectral_init<3>(window.solver.graph(), with_full_information<3>());
  EXPECT_LT((cold.pose(159).translation() - window.live[159].translation()).norm(), 0.05);
}

TEST(Window, HoldsWhileTheHeadingIsUnknown) {
  for (std::uint64_t seed = 1; seed <= 3; ++seed) {
    Drive drive(seed, {150, 0.1, 0.1});
    drive.fixes(2, {3, 3, 6});
    drive.sense_direction({0, 0, 1});
    EXPECT_NEAR(Followed(drive, 5).error(drive) / Followed(drive, 0).error(drive), 1, 0.05);
  }
}

TEST(Window, NeedsNoBatchSolvesWhereTheHeightIsFree) {
  Drive drive(1, {120});
  drive.fixes(3, {1, 1, open_axis});
  drive.sense_direction({0, 0, 1});
  EXPECT_EQ(Followed(drive, 10).batch_solves, 0);
}

TEST(Window, NeverBakesInAMeasurementThatIsHeldBack) {
  OnlineSolver<2> solver(rejecting());
  walk(solver, 0, 6);
  // It arrives in the very update in which its pose goes.
  const Handle closure = solver.add(1, 6, planar(-9, 4), sure);
  solver.marginalize_pose(1);
  EXPECT_EQ(solver.update().held_back, std::vector<Handle>{closure});
  EXPECT_FALSE(solver.has_pose(1));
  EXPECT_THROW(solver.evaluate(closure), InputError);
  solver.review();
  EXPECT_TRUE(solver.pose(6).isApprox(planar(6), 1e-9));
  solver.add(1, 6, planar(5), sure);
  EXPECT_TRUE(warns(solver.update(), WarningKind::removed_pose));
}

TEST(Window, WarnsWhenItKeepsAMisfitOrDropsWhatAwaitsAReview) {
  OnlineSolver<2> careless;
  walk(careless, 0, 4);
  careless.add(1, 3, planar(3), sure);
  careless.update();
  careless.marginalize_pose(1);
  const UpdateReport report = careless.update();
  ASSERT_TRUE(warns(report, WarningKind::suspect_closures));
  EXPECT_THAT(report.warnings[0].message, ::testing::HasSubstr("keeps for good"));

  OnlineOptions options;
  options.defer_reviews = true;
  OnlineSolver<2> hasty(options);
  walk(hasty, 0, 4);
  hasty.add_position_prior(1, {500, 500}, Eigen::Matrix2d::Identity());
  hasty.marginalize_pose(1);
  EXPECT_TRUE(warns(hasty.update(), WarningKind::review_due));
}

TEST(Window, AMistakeElsewhereCanStillBeTakenBack) {
  for (const Summary summary : {Summary::sparse, Summary::joint}) {
    OnlineSolver<2> solver;
    walk(solver, 0, 40);
    for (Id id = 3; id <= 40; ++id) solver.add(id - 3, id, planar(3), sure);
    const Handle mistake = solver.add(0, 40, planar(30, 15, 0.8), sure);
    solver.update();
    for (Id id = 1; id < 40; id += 2) solver.marginalize_pose(id, summary);
    solver.update();
    solver.remove(mistake);
    solver.update();
    EXPECT_LT((solver.pose(40).translation() - Eigen::Vector2d(40, 0)).norm(), 0.5);
  }
}

TEST(Window, ACancelledMarginalizationWaits) {
  OnlineOptions options;
  int steps_left = 1000;
  options.progress = [&](const Progress&) { return steps_left-- > 0; };
  OnlineSolver<2> solver(options);
  walk(solver, 0, 4);
  solver.marginalize_pose(2);
  steps_left = 1;
  const UpdateReport report = solver.update();
  EXPECT_TRUE(report.ok() && warns(report, WarningKind::marginalization_waits) &&
              solver.has_pose(2));
  steps_left = 1000;
  solver.add(4, 5, planar(1), sure);
  EXPECT_TRUE(solver.update().warnings.empty());
  EXPECT_FALSE(solver.has_pose(2));
  EXPECT_NEAR(solver.pose_covariance(5).matrix(0, 0), 5 / 2500.0, 1e-7);
}

TEST(Window, AReviewIsAdoptedAfterSomeOfItsPosesHaveGone) {
  OnlineOptions options;
  options.defer_reviews = true;
  OnlineSolver<2> solver(options);
  walk(solver, 0, 20);
  solver.add_pose_prior(0, planar(500, 500, 2), sure);
  ASSERT_TRUE(solver.update().review_due);
  auto snapshot = solver.snapshot();
  snapshot.solve();
  walk(solver, 20, 25);
  for (const Id id : {3, 4, 11, 19, 20, 21}) solver.marginalize_pose(id);
  solver.update();
  const UpdateReport report = solver.adopt(snapshot);
  EXPECT_TRUE(report.adopted && !report.review_due && report.held_back.empty());
  EXPECT_TRUE(solver.pose(25).isApprox(planar(500, 500, 2) * planar(25), 1e-6));
}

TEST(Window, CarriesTheCallersVariablesAndLetsThemGo) {
  using Reading = Linear<3, 3>;
  Random random(1);
  OnlineSolver<2> whole;
  OnlineSolver<2> window;
  Variable<Eigen::Vector3d> lasting;
  for (OnlineSolver<2>* solver : {&whole, &window}) {
    solver->fix_pose(0, planar(0));
    lasting = solver->add_variable(Eigen::Vector3d(0, 0, 0));
  }
  for (Id id = 1; id <= 12; ++id) {
    MatrixXd matrix(3, 5);
    for (int col = 0; col < 5; ++col) matrix.col(col) = 10 * random.normal_vector<3>();
    const Reading reading{matrix,
                          static_cast<double>(id) * matrix.col(0) + random.normal_vector<3>()};
    for (OnlineSolver<2>* solver : {&whole, &window}) {
      solver->add(id - 1, id, planar(1), sure);
      solver->add_residual(reading, {id, lasting});
    }
    if (id >= 3) window.marginalize_pose(id - 3);
    ASSERT_TRUE(whole.update().ok() && window.update().ok());
  }
  EXPECT_LT((window.value(lasting) - whole.value(lasting)).norm(), 2e-3);
  EXPECT_LT(covariance_gap(window.variable_covariance(lasting).matrix,
                           whole.variable_covariance(lasting).matrix),
            0.02);
  window.marginalize_variable(lasting);
  ASSERT_TRUE(window.update().ok());
  EXPECT_THROW(window.value(lasting), InputError);
  EXPECT_LT(covariance_gap(window.pose_covariance(12).matrix, whole.pose_covariance(12).matrix),
            0.02);
}

TEST(Window, WhatAPoseKnewOfLandmarksAloneTurnsWithTheMap) {
  OnlineSolver<2> solver;
  const Eigen::Matrix2d firm = 1e4 * Eigen::Matrix2d::Identity();
  for (const Id pose : {0, 1}) {
    for (Id mark = 0; mark < 3; ++mark) {
      const auto x = static_cast<double>(mark);
      solver.add_sighting(pose, mark, {x - static_cast<double>(pose), x * x + 1}, firm);
    }
  }
  solver.marginalize_pose(0);
  solver.update();
  solver.fix_pose(1, planar(100, 50, 2));
  solver.update();
  EXPECT_LT(solver.chi2(), 1e-6);
  EXPECT_LT((solver.landmark(2) - planar(100, 50, 2) * Eigen::Vector2d(1, 5)).norm(), 1e-5);
}

TEST(Window, APlaceThatIsVisitedForEverStaysSparseAndTrue) {
  constexpr Id lap = 30;
  const Pose<2> step = planar(1, 0, 2 * std::acos(-1.0) / lap);
  Random random(1);
  OnlineSolver<2> solver;
  PoseGraph<2> whole;
  const auto measure = [&](Id from, Id to, const Pose<2>& truth) {
    const Eigen::Vector3d noise =
        random.normal_vector<3>().cwiseQuotient(Eigen::Vector3d(50, 50, 100));
    solver.add(from, to, truth * pose_of_step<2>(noise), sure);
    whole.add(from, to, truth * pose_of_step<2>(noise), sure);
  };
  for (Id id = 1; id <= 40 * lap; ++id) {
    measure(id - 1, id, step);
    if (id >= lap && random.uniform() < 0.5) measure(id % lap, id, planar(0));
    if (id >= lap + 3) solver.marginalize_pose(id - 3);
    ASSERT_FALSE(solver.update().used_batch_solver && id > 2 * lap);
  }
  EXPECT_LT(solver.handles().size(), 7 * lap);
  const Result<2> wanted = spectral_init<2>(whole, covariance_options<2>());
  const Eigen::Matrix3d covariance = wanted.covariances->pose(lap / 2).matrix;
  EXPECT_LT(covariance_gap(solver.pose_covariance(lap / 2).matrix, covariance), 0.25);
  const Eigen::Vector3d off =
      step_of_pose<2>(wanted.pose(lap / 2).inverse() * solver.pose(lap / 2));
  EXPECT_LT(off.dot(covariance.inverse() * off), 1);
}

}  // namespace
}  // namespace specsync::testing
