// An online solver's state is a function of its graph, and an update warns of what it has spoiled.

#include "online_support.hpp"

namespace specsync::testing {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;

const Eigen::Matrix2d of_a_metre = Eigen::Matrix2d::Identity();

Pose<2> with_noise(const Pose<2>& pose, Random& random) {
  return pose * planar(0.02 * random.normal(), 0.02 * random.normal(), 0.01 * random.normal());
}

OnlineOptions under(Kernel kernel) {
  OnlineOptions options;
  options.kernel = kernel;
  return options;
}

TEST(OnlineHistory, UnwindsARingWhenAFalseClosureIsRemoved) {
  for (const double turn : {-3.0, -1.0, 2.0}) {
    OnlineSolver<2> solver;
    walk(solver, 0, 99, detail::pi / 50);
    solver.add(99, 0, planar(1, 0, detail::pi / 50), sure);
    solver.update();
    const Handle wrong = solver.add(0, 40, planar(0, 0, turn), sure);
    EXPECT_TRUE(warns(solver.update(), WarningKind::suspect_closures));
    solver.remove(wrong);
    EXPECT_EQ(solver.update().cause, ReviewCause::removal);
    EXPECT_LT(solver.chi2(), 1e-9);
  }
}

TEST(OnlineHistory, ReadmitsTheFixesWhenAMisplacedPoseIsReleased) {
  OnlineSolver<2> solver(rejecting());
  walk(solver, 0, 50);
  for (Id id = 10; id <= 50; id += 10) solver.add_position_prior(id, {id, 0}, 4 * of_a_metre);
  solver.update();
  solver.fix_pose(25, planar(25, 30));
  const UpdateReport spoiled = solver.update();
  EXPECT_TRUE(warns(spoiled, WarningKind::most_rejected));
  solver.release_pose(25);
  EXPECT_EQ(solver.update().readmitted, spoiled.held_back);
  EXPECT_TRUE(solver.pose(25).isApprox(planar(25), 1e-6));
}

TEST(OnlineHistory, HearsTheAppealOfAClosureThatAQuietFalseOneTurnedAway) {
  OnlineOptions options = rejecting();
  options.robust.threshold = 16;
  OnlineSolver<2> solver(options);
  walk(solver, 0, 100);
  // So many misfits that one more calls for no review by their number.
  for (Id id = 2; id < 20; ++id) {
    solver.add(id - 2, id, planar(2), sure);
    solver.add(0, id, planar(3, 40.0 * std::sin(id), 1), sure);
    solver.update();
  }
  solver.review();
  const Handle wrong = solver.add(30, 100, planar(70.4), sure);
  EXPECT_THAT(solver.update().held_back, IsEmpty());
  const Handle right = solver.add(30, 100, planar(70), sure);
  EXPECT_THAT(solver.update().held_back, ElementsAre(right));
  solver.remove(wrong);
  EXPECT_THAT(solver.update().readmitted, ElementsAre(right));
}

TEST(OnlineHistory, KeepsNoTraceOfAWildFixInItsChi2) {
  Random random(1);
  OnlineSolver<2> solver(under(Kernel::cauchy(2)));
  for (Id id = 1; id <= 50; ++id) {
    solver.add(id - 1, id, with_noise(planar(1), random), sure);
    if (id % 5 == 0) solver.add_position_prior(id, {id, 0}, 2500 * of_a_metre);
    solver.update();
  }
  const Handle wild = solver.add_position_prior(20, {1e9, 0}, 2500 * of_a_metre);
  solver.update();
  solver.remove(wild);
  EXPECT_FALSE(solver.update().used_batch_solver);
  EXPECT_NEAR(solver.chi2(), *solver.result().chi2, 1e-6);
}

TEST(OnlineHistory, LetsNoWildFixLoosenItsToleranceOrItsAlarms) {
  Random random(2);
  OnlineSolver<2> solver(under(Kernel::huber(2)));
  Pose<2> truth = planar(5e5, 4e6, 1);
  for (Id id = 1; id <= 400; ++id) {
    truth = truth * planar(2, 0, 0.01);
    solver.add(id - 1, id, with_noise(planar(2, 0, 0.01), random), sure);
    if (id % 5 == 0) solver.add_position_prior(id, truth.translation(), 2500 * of_a_metre);
    if (id == 100) solver.add_position_prior(id, {0, 0}, 2500 * of_a_metre);
    solver.update();
    if (id > 120 && id % 5 == 0) {
      ASSERT_LT((solver.pose(id).translation() - truth.translation()).norm(), 0.06) << id;
    }
  }
  solver.trust(solver.add(390, 400, planar(22), sure));
  const UpdateReport report = solver.update();
  EXPECT_EQ(report.cause, ReviewCause::cost_jump);
  EXPECT_TRUE(warns(report, WarningKind::suspect_closures));
}

/// A lap of 200 poses and 20 more, with a gyro whose bias the weights do not own to.
PoseGraph<2> lap_with_bias(double bias) {
  PoseGraph<2> graph;
  for (Id id = 1; id <= 220; ++id) {
    graph.add(id - 1, id, planar(1, 0, detail::pi / 100 + bias), sure);
    if (id >= 200 && id % 2 == 0) graph.add(id - 200, id, planar(0), sure);
  }
  return graph;
}

TEST(OnlineHistory, ClosesALoopThatOnlyItsClosuresTogetherPayFor) {
  for (const double width : {1.0, 4.0}) {
    const PoseGraph<2> graph = lap_with_bias(width < 2 ? 1.5e-3 : 4e-3);
    Options<2> batch;
    batch.kernel = Kernel::geman_mcclure(width);
    OnlineSolver<2> solver(under(batch.kernel));
    replay_into(solver, graph);
    const double least = *spectral_init<2>(graph, batch).robust_cost;
    EXPECT_NEAR(*solver.result().robust_cost, least, 0.02 * least);
    EXPECT_LT((solver.pose(220).translation() - solver.pose(20).translation()).norm(), 0.1);
  }
}

/// Two small laps that show the noise, and then a long one with a biased gyro and three closures.
PoseGraph<2> long_lap(double bias, std::uint64_t seed) {
  Random random(seed);
  PoseGraph<2> graph;
  for (Id id = 1; id <= 488; ++id) {
    const double turn = detail::pi / (id <= 80 ? 20 : 200);
    graph.add(id - 1, id, with_noise(planar(1, 0, turn + bias), random), sure);
    if (id > 40 && id <= 80 && id % 5 == 0) graph.add(id - 40, id, planar(0), sure);
    if (id >= 484 && id % 2 == 0) graph.add(id - 400, id, planar(0), sure);
  }
  return graph;
}

TEST(OnlineHistory, ClosesADriftedLoopAsTheBatchCallDoesThoughAnOpenOneCostsLess) {
  for (const double bias : {2e-3, 2.5e-3, 5e-3}) {
    for (std::uint64_t seed = 1; seed <= 3; ++seed) {
      OnlineSolver<2> solver(under(Kernel::cauchy(1)));
      replay_into(solver, long_lap(bias, seed));
      EXPECT_LT((solver.pose(488).translation() - solver.pose(88).translation()).norm(), 0.1);
    }
  }
}

TEST(OnlineHistory, ReviewsARunThatWasTurnedAwayOnceItHasEnded) {
  OnlineSolver<2> solver(under(Kernel::cauchy(1)));
  for (Id id = 1; id <= 100; ++id) {
    solver.add(id - 1, id, planar(1), sure);
    if (id >= 2) solver.add(id - 2, id, planar(2), sure);
    if (id % 7 == 0) solver.add(0, id, planar(3, 40.0 * std::sin(id), 1), sure);
    if (id >= 70 && id < 73) solver.add(id - 50, id, planar(0), sure);
    const UpdateReport report = solver.update();
    EXPECT_EQ(report.cause, id == 93 ? ReviewCause::misfits : ReviewCause::none) << id;
    if (id == 80) {
      EXPECT_NE(find_warning(solver.result().warnings, WarningKind::review_due), nullptr);
    }
  }
  EXPECT_THAT(solver.result().warnings, IsEmpty());
}

// Halfway between two fixes that are two widths apart, the cost has no curvature.
TEST(OnlineHistory, FollowsASlowDescentUnderAKernelWithoutTheBatchSolver) {
  OnlineOptions options = under(Kernel::cauchy(1));
  options.tolerance = 1e-6;
  OnlineSolver<2> solver(options);
  solver.fix_pose(0, planar(0));
  walk(solver, 0, 20);
  solver.add(20, 21, planar(1), (1e-6 * Information<2>::Identity()).eval());
  solver.add_position_prior(21, {22, 0}, of_a_metre);
  solver.update();
  solver.add_position_prior(21, {20, 0}, of_a_metre);
  EXPECT_EQ(solver.update().cause, ReviewCause::none);
  EXPECT_NEAR(*solver.result().robust_cost, 2 * std::log(2), 1e-4);
}

TEST(OnlineHistory, LearnsThatFalseClosuresComeInStreaks) {
  Random random(4);
  OnlineSolver<2> solver(under(Kernel::cauchy(1)));
  int reviews = 0;
  for (Id id = 1; id <= 1000; ++id) {
    solver.add(id - 1, id, planar(1), sure);
    if (id % 100 < 94 && id >= 2) solver.add(id - 2, id, with_noise(planar(2), random), sure);
    if (id % 100 >= 94) solver.add(id - 20, id, planar(40 * random.normal(), 30, 1), sure);
    reviews += solver.update().used_batch_solver ? 1 : 0;
  }
  EXPECT_LE(reviews, 3);
}

TEST(OnlineHistory, TakesNoTwoFalseClosuresForARunBecauseBothAreFarOff) {
  OnlineSolver<2> solver(under(Kernel::cauchy(1)));
  for (Id id = 1; id <= 400; ++id) {
    solver.add(id - 1, id, planar(1), sure);
    if (id >= 2) solver.add(id - 2, id, planar(2), sure);
    if (id == 350) solver.add(10, id, planar(0), sure);
    if (id == 360) solver.add(30, id, planar(0), sure);
    EXPECT_EQ(solver.update().cause, ReviewCause::none) << id;
  }
}

TEST(OnlineHistory, DoubtsAMatchThatOnlyLooksLikeOdometry) {
  OnlineSolver<2> solver(rejecting());
  for (Id id = 1; id <= 30; ++id) {
    solver.add(id, id + 1, planar(1), sure);
    solver.add(100 + id, 101 + id, planar(1), sure);
    solver.add(id, 101 + id, planar(1, 5), sure);
    solver.update();
  }
  const Handle wrong = solver.add(31, 101, planar(0, 1), sure);
  EXPECT_THAT(solver.update().held_back, ElementsAre(wrong));
  EXPECT_TRUE((solver.pose(1).inverse() * solver.pose(101)).isApprox(planar(0, 5), 1e-6));
}

TEST(OnlineAlarms, GoOffInTheUpdateThatMakesChi2Implausible) {
  OnlineSolver<2> solver;
  Random random(3);
  bool has_warned = false;
  for (Id id = 1; id <= 150; ++id) {
    solver.add(id - 1, id, with_noise(planar(1), random), sure);
    solver.add(id - 1, id, with_noise(with_noise(with_noise(planar(1), random), random), random),
               sure);
    has_warned = warns(solver.update(), WarningKind::suspect_closures) || has_warned;
    ASSERT_TRUE(has_warned || solver.result().warnings.empty()) << id;
  }
  EXPECT_TRUE(has_warned);
}

TEST(OnlineAlarms, TellOfAClosureThatIsTurnedFarUnderDefaultWeights) {
  OnlineSolver<2> solver;
  for (Id id = 1; id <= 3; ++id) {
    for (int k = 0; k < 10; ++k) solver.add(id - 1, id, planar(1), Information<2>::Identity());
    solver.update();
  }
  solver.add(1, 3, planar(2, 0, 2), Information<2>::Identity());
  const UpdateReport report = solver.update();
  ASSERT_EQ(report.warnings.size(), 1);
  EXPECT_THAT(report.warnings[0].message, HasSubstr("1 -> 3"));
}

TEST(OnlineAlarms, TellWhenAKernelComesToDiscountMostFixes) {
  OnlineSolver<2> solver(under(Kernel::cauchy(1)));
  solver.fix_pose(0, planar(0));
  for (Id id = 1; id <= 12; ++id) {
    solver.add(id - 1, id, planar(1), sure);
    solver.add_position_prior(id, {id <= 4 ? id : 50 * id * id, 0}, 100 * of_a_metre);
    const UpdateReport report = solver.update();
    if (id <= 9) {
      EXPECT_EQ(warns(report, WarningKind::most_rejected), id == 9) << id;
    }
  }
}

TEST(OnlineAlarms, TellInAReviewThatAFalseClosurePullsThroughItsKernel) {
  OnlineSolver<2> solver(under(Kernel::cauchy(32)));
  replay_into(solver, long_lap(0, 1));
  solver.add(200, 260, planar(0, 0, 2), sure);
  solver.update();
  const UpdateReport report = solver.review();
  ASSERT_TRUE(warns(report, WarningKind::suspect_closures));
  EXPECT_THAT(find_warning(report.warnings, WarningKind::suspect_closures)->message,
              HasSubstr("far from the map"));
}

TEST(OnlineAlarms, TellOfARemovalThatSplitsTheMap) {
  OnlineSolver<2> solver;
  walk(solver, 0, 10);
  solver.remove_pose(0);
  EXPECT_THAT(solver.update().warnings, IsEmpty());
  solver.remove_pose(5);
  solver.remove_pose(6);
  const UpdateReport report = solver.update();
  ASSERT_TRUE(warns(report, WarningKind::several_components));
  EXPECT_THAT(report.warnings[0].message, HasSubstr("between pose 4 and pose 7"));
}

TEST(OnlineAlarms, TellOfAMeasurementThatNamesARemovedPose) {
  OnlineSolver<2> solver;
  for (Id id = 10; id <= 200; id += 10) {
    solver.add(id - 10, id, planar(1), sure);
    if (id >= 50) solver.remove_pose(id - 50);
    EXPECT_THAT(solver.update().warnings, IsEmpty());
  }
  solver.add(30, 200, planar(17), sure);
  const UpdateReport report = solver.update();
  ASSERT_TRUE(warns(report, WarningKind::removed_pose));
  EXPECT_THAT(report.warnings[0].message, HasSubstr("first: 30"));
  solver.add(30, 190, planar(16), sure);
  EXPECT_THAT(solver.update().warnings, IsEmpty());
  solver.remove_pose(200);
  solver.add(190, 200, planar(1), sure);
  EXPECT_TRUE(warns(solver.update(), WarningKind::removed_pose));
}

}  // namespace
}  // namespace specsync::testing
