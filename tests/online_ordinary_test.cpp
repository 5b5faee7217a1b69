// Ordinary data that leave something undetermined need few batch solves, and keep their
// covariances.

#include "online_support.hpp"

namespace specsync::testing {
namespace {

using ::testing::ElementsAre;

struct Robot {
  Id parked = 0;  ///< poses before it drives off
  Step<3> weights = (Step<3>() << 2500, 2500, 2500, 1e6, 1e6, 1e6).finished();
  Eigen::Vector3d fix_weights = Eigen::Vector3d::Zero();
  bool has_gravity = false;
  bool has_closures = false;

  PoseGraph<3> drive(Id poses, std::uint64_t seed) const {
    Random random(seed);
    const auto noise = [&](double weight) {
      return weight > 0 ? random.normal() / std::sqrt(weight) : 0;
    };
    std::vector<Pose<3>> truth{pose_of_step<3>((Step<3>() << 500, 90, 0, 0, 0, 2.5).finished())};
    PoseGraph<3> graph;
    const auto relate = [&](Id from, Id to) {
      graph.add(from, to,
                truth[from].inverse() * truth[to] * pose_of_step<3>(weights.unaryExpr(noise)),
                Information<3>(weights.asDiagonal()));
    };
    for (Id id = 1; id <= poses; ++id) {
      const double speed = id > parked ? 1 : 0;
      truth.push_back(truth.back() *
                      pose_of_step<3>(speed * (Step<3>() << 1, 0, 0, 0, 0, 0.05).finished()));
      relate(id - 1, id);
      if (has_closures && id >= 40 && id % 10 == 0) relate(id - 40, id);
      if (has_gravity) {
        graph.add_direction_prior(
            id, {0, 0, 1}, (Eigen::Vector3d::UnitZ() + 0.01 * random.normal_vector<3>()).eval(),
            1e4 * Eigen::Matrix3d::Identity());
      }
      if (fix_weights.isZero() || (id > parked && id % 4 != 0)) continue;
      graph.add_position_prior(id, truth[id].translation() + fix_weights.unaryExpr(noise),
                               Eigen::Matrix3d(fix_weights.asDiagonal()));
    }
    return graph;
  }
};

void expect_few_batch_solves(const Robot& robot, Id poses, int most, double excess = 0.01) {
  for (std::uint64_t seed = 1; seed <= 2; ++seed) {
    const PoseGraph<3> graph = robot.drive(poses, seed);
    OnlineSolver<3> solver;
    EXPECT_LE(replay_into(solver, graph).batch_solves(), most);
    EXPECT_LE(solver.chi2(), (1 + excess) * least_chi2(graph));
  }
}

TEST(OnlineOrdinary, WaitsWithGps) {
  Robot robot;
  robot.parked = 150;
  robot.fix_weights = {1, 1, 0.25};
  robot.has_gravity = true;
  expect_few_batch_solves(robot, 200, 6);
}

TEST(OnlineOrdinary, DrivesWithGpsThatHasNoHeight) {
  Robot robot;
  robot.fix_weights = {1, 1, 0};
  expect_few_batch_solves(robot, 200, 6);
}

TEST(OnlineOrdinary, TakesFourDegreesOfFreedomWithGravity) {
  Robot robot;
  robot.weights.segment<2>(3).setZero();
  robot.has_gravity = robot.has_closures = true;
  expect_few_batch_solves(robot, 200, 1);
}

TEST(OnlineOrdinary, KeepsAPlanarRobotLevelAmongNoisyHeights) {
  Robot robot;
  robot.weights.segment<3>(2).setZero();
  robot.fix_weights = {4, 4, 1};
  expect_few_batch_solves(robot, 200, 8, 0.05);
  OnlineSolver<3> solver;
  replay_into(solver, robot.drive(200, 3));
  for (const auto& [id, pose] : solver.poses()) ASSERT_GT(pose(2, 2), std::cos(0.02)) << id;
}

TEST(OnlineOrdinary, TakesABurstOfFalseFixesForNoiseOnlyWhileTheFixesAreFew) {
  for (std::uint64_t seed = 1; seed <= 5; ++seed) {
    Drive::Route route = Drive::planar();
    route.poses = 110;
    Drive drive(seed, route);
    for (Id id = 0; id < route.poses; id += 5) {
      drive.fix(id, {0.5, 0.5, 1}, {id >= 40 && id < 60 ? 10.0 : 0.0, 0, 0});
    }
    OnlineSolver<3> solver(rejecting());
    replay_into(solver, drive.graph);
    EXPECT_THAT(solver.result().rejected_observations, ElementsAre(8, 9, 10, 11)) << seed;
  }
}

TEST(OnlineOrdinary, LocalizesOnAFixedMapWithAWindow) {
  OnlineSolver<2> solver(rejecting());
  for (Id id = 0; id < 300; ++id) solver.fix_pose(id, planar(static_cast<double>(id)));
  int batch_solves = 0;
  for (Id k = 0, id = 1000; k < 300; ++k, ++id) {
    if (k > 0) solver.add(id - 1, id, planar(1), sure);
    solver.add(k, id, planar(0), sure);
    if (k >= 3) solver.remove_pose(id - 3);
    const UpdateReport report = solver.update();
    EXPECT_TRUE(report.warnings.empty());
    batch_solves += report.used_batch_solver ? 1 : 0;
  }
  EXPECT_LE(batch_solves, 6);
}

void expect_batch_covariances(const Robot& robot, CovarianceFrame frame) {
  OnlineOptions options = with_tolerance(1e-8);
  options.covariance_frame = frame;
  const PoseGraph<3> graph = robot.drive(60, 1);
  OnlineSolver<3> solver(options);
  replay_into(solver, graph);
  const Result<3> batch = solver.result(true);
  for (const Id id : {60, 30}) {
    for (const auto& [got, wanted] :
         {std::pair(solver.pose_covariance(id), batch.covariances->pose(id)),
          std::pair(solver.relative_covariance(5, id), batch.covariances->relative(5, id))}) {
      EXPECT_EQ(got.unconstrained, wanted.unconstrained);
      const auto finite = [](double entry) { return std::isfinite(entry) ? entry : 0; };
      EXPECT_LT(covariance_gap(got.matrix.unaryExpr(finite), wanted.matrix.unaryExpr(finite)),
                0.01);
    }
  }
}

TEST(OnlineCovariances, LeaveAFreeHeightOpen) {
  Robot robot;
  robot.fix_weights = {1, 1, 0};
  robot.has_gravity = true;
  expect_batch_covariances(robot, CovarianceFrame::world);
  expect_batch_covariances(robot, CovarianceFrame::body);
}

TEST(OnlineCovariances, AreAgainstTheFirstPoseWhereOnlyGravityIsKnown) {
  Robot robot;
  robot.has_gravity = robot.has_closures = true;
  expect_batch_covariances(robot, CovarianceFrame::body);
}

TEST(OnlineCovariances, LeaveHeldAxesOpen) {
  Robot robot;
  robot.weights.segment<3>(2).setZero();
  robot.has_closures = true;
  expect_batch_covariances(robot, CovarianceFrame::body);
}

TEST(OnlineCovariances, CallAPoseThatNothingMeasuresUnconstrained) {
  OnlineSolver<2> solver;
  solver.fix_pose(0, planar(0));
  solver.add(0, 1, planar(1), Information<2>::Zero().eval());
  solver.add(0, 2, planar(1), sure);
  solver.update();
  EXPECT_THAT(solver.pose_covariance(1).unconstrained, ElementsAre(true, true, true));
}

TEST(OnlineGate, LetsARobotWithOneFixTurnAnyWay) {
  for (const double heading : {0.5, 2.0, 3.0}) {
    OnlineSolver<2> solver;
    solver.fix_pose(0, planar(0));
    walk(solver, 0, 30);
    solver.add_position_prior(1000, (planar(30, 0, heading) * planar(-20)).translation(),
                              4 * Eigen::Matrix2d::Identity());
    walk(solver, 1000, 1020);
    EXPECT_LT(solver.added_chi2(30, 1020, planar(0, 0, heading), sure), 0.1);
    EXPECT_GT(solver.added_chi2(30, 1020, planar(0, 0, heading) * planar(9), sure), 16.3);
  }
}

TEST(OnlineGate, DoesNotTestAHeightThatIsOnlyHeld) {
  Robot robot;
  robot.weights.segment<3>(2).setZero();
  robot.fix_weights = {4, 4, 1};
  OnlineSolver<3> solver(rejecting());
  replay_into(solver, robot.drive(102, 1));
  const Eigen::Vector3d there = solver.pose(102).translation();
  const Eigen::Vector3d up = solver.pose(102).linear().col(2);
  const Handle higher =
      solver.add_position_prior(102, there + 20 * up, Eigen::Matrix3d::Identity());
  solver.update();
  EXPECT_FALSE(solver.is_held_back(higher));
  EXPECT_NEAR(solver.pose(102).translation().z(), there.z() + 20, 0.5);
}

}  // namespace
}  // namespace specsync::testing
