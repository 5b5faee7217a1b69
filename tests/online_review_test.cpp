// Reviews that run beside the robot.

#include <future>

#include "online_support.hpp"

namespace specsync::testing {
namespace {

using ::testing::ElementsAre;
using ::testing::IsEmpty;
using Snapshot = OnlineSolver<2>::Snapshot;

OnlineOptions deferring(OnlineOptions options = {}) {
  options.defer_reviews = true;
  return options;
}

Snapshot solved_snapshot(const OnlineSolver<2>& solver) {
  Snapshot snapshot = solver.snapshot();
  EXPECT_EQ(snapshot.solve(), Status::success);
  return snapshot;
}

TEST(OnlineReviews, LeaveTheFirstFixWaitingAndKeepWhatCameSince) {
  OnlineSolver<2> solver(deferring());
  walk(solver, 0, 10);
  const Handle fix = solver.add_pose_prior(10, planar(500, 0, 2), sure);
  const UpdateReport report = solver.update();
  EXPECT_TRUE(report.review_due && !report.used_batch_solver);
  EXPECT_EQ(report.cause, ReviewCause::new_frame);
  EXPECT_THAT(report.held_back, ElementsAre(fix));
  EXPECT_NE(find_warning(solver.result().warnings, WarningKind::review_due), nullptr);
  Snapshot snapshot = solver.snapshot();
  walk(solver, 10, 15);
  solver.remove_pose(0);
  solver.add_sighting(15, 0, {0, 1}, Eigen::Matrix2d::Identity());
  EXPECT_TRUE(solver.update().review_due);
  solver.remove_pose(5);
  solver.add(4, 6, planar(2), sure);
  solver.add(15, 16, planar(1), sure);
  solver.take_moved(0, 0);
  snapshot.solve();
  const UpdateReport adoption = solver.adopt(snapshot);
  EXPECT_TRUE(adoption.adopted && !adoption.review_due && !adoption.used_batch_solver);
  EXPECT_THAT(adoption.readmitted, ElementsAre(fix));
  EXPECT_THAT(adoption.warnings, IsEmpty());
  EXPECT_EQ(solver.take_moved(1, 1).poses.size(), 15);
  for (const auto& [id, pose] : solver.poses()) {
    EXPECT_TRUE(pose.isApprox(planar(500, 0, 2) * planar(static_cast<double>(id) - 10), 1e-9))
        << id;
  }
  EXPECT_TRUE(solver.landmark(0).isApprox(solver.pose(15) * Eigen::Vector2d(0, 1)));
  EXPECT_FALSE(solver.adopt(snapshot).adopted);
}

TEST(OnlineReviews, LeaveAClosureThatWouldTurnTheMapFarWaiting) {
  OnlineSolver<2> solver(deferring());
  walk(solver, 0, 100, 0.045);
  const PoseMap<2> before = solver.poses();
  solver.add(0, 100, planar(0), sure);
  EXPECT_EQ(solver.update().cause, ReviewCause::long_step);
  EXPECT_TRUE(solver.pose(100).isApprox(before.at(100)));
  const Snapshot snapshot = solved_snapshot(solver);
  walk(solver, 100, 101, 0.045);
  solver.add(1, 101, planar(0), sure);
  EXPECT_FALSE(solver.update().used_batch_solver);
  EXPECT_EQ(solver.adopt(snapshot).readmitted.size(), 2);
  EXPECT_NEAR(solver.chi2(), least_chi2(solver.graph()), 0.01 * solver.chi2());
}

TEST(OnlineReviews, MoveAMapToItsFirstFixedPoseAtOnce) {
  OnlineSolver<2> solver(deferring());
  walk(solver, 0, 10);
  const Snapshot earlier = solved_snapshot(solver);
  solver.fix_pose(5, planar(100, 0, 3));
  EXPECT_EQ(solver.update().cause, ReviewCause::new_frame);
  EXPECT_TRUE(solver.pose(10).isApprox(planar(100, 0, 3) * planar(5), 1e-9));
  EXPECT_TRUE(solver.adopt(earlier).adopted);
  EXPECT_TRUE(solver.pose(10).isApprox(planar(100, 0, 3) * planar(5), 1e-9));
}

TEST(OnlineReviews, IgnoreASnapshotOfAMistakeThatWasTakenBack) {
  OnlineSolver<2> solver(deferring());
  walk(solver, 0, 30);
  const Handle wrong = solver.add(0, 30, planar(27), sure);
  EXPECT_EQ(solver.update().cause, ReviewCause::cost_jump);
  const Snapshot stale = solved_snapshot(solver);
  solver.remove(wrong);
  const UpdateReport report = solver.adopt(stale);
  EXPECT_TRUE(report.ok() && !report.adopted && report.review_due);
  EXPECT_FALSE(solver.adopt(solved_snapshot(solver)).review_due);
  EXPECT_LT(solver.chi2(), 1e-12);
}

TEST(OnlineReviews, IgnoreASnapshotThatIsCancelledOvertakenOrHasNothingLeft) {
  OnlineSolver<2> solver(deferring());
  EXPECT_TRUE(solver.adopt(solved_snapshot(solver)).ok());
  walk(solver, 0, 5);
  solver.add(0, 5, planar(5.01), sure);
  solver.update();
  Snapshot snapshot = solver.snapshot();
  EXPECT_EQ(snapshot.solve([](const Progress&) { return false; }), Status::cancelled);
  EXPECT_FALSE(solver.adopt(snapshot).adopted);
  EXPECT_EQ(snapshot.solve(), Status::success);
  EXPECT_EQ(solver.review().cause, ReviewCause::requested);
  EXPECT_FALSE(solver.adopt(snapshot).adopted);
  snapshot = solved_snapshot(solver);
  walk(solver, 5, 10);
  for (Id id = 0; id <= 5; ++id) solver.remove_pose(id);
  EXPECT_FALSE(solver.adopt(snapshot).adopted);
  EXPECT_NEAR(solver.pose(10).translation().x(), 10, 0.02);
}

TEST(OnlineReviews, RefuseASnapshotThatIsUnsolvedOrForeign) {
  OnlineSolver<2> solver;
  OnlineSolver<2> other;
  walk(solver, 0, 2);
  EXPECT_REFUSED(InputError, solver.adopt(solver.snapshot()), "has not been solved");
  EXPECT_REFUSED(InputError, other.adopt(solved_snapshot(solver)), "of another solver");
  other.add(7, 8, planar(1), sure);
  EXPECT_REFUSED(InputError, other.remove(OnlineSolver<2>().add(0, 1, planar(1), sure)),
                 "is from another graph");
}

TEST(OnlineReviews, GoOnPlacingPosesPastEveryDeadline) {
  OnlineOptions options = deferring();
  options.progress = [](const Progress&) { return false; };
  OnlineSolver<2> solver(options);
  walk(solver, 0, 100, 0.06);
  solver.add(0, 100, planar(0), sure);
  EXPECT_TRUE(solver.update().ok());
  walk(solver, 100, 110, 0.06);
  EXPECT_NEAR(solver.chi2(), least_chi2(solver.graph()), 0.01 * solver.chi2());
}

TEST(OnlineReviews, AreNotNeededForClosuresThatAnUpdateHadNoTimeFor) {
  OnlineOptions options = deferring();
  options.kernel = Kernel::cauchy(3);
  options.progress = [](const Progress&) { return false; };
  OnlineSolver<2> solver(options);
  walk(solver, 0, 300);
  std::vector<Handle> closures;
  for (Id id = 0; id < 300; id += 100) {
    closures.push_back(solver.add(id, id + 100, planar(100.2), sure));
  }
  UpdateReport report = solver.update();
  EXPECT_FALSE(report.converged);
  EXPECT_THAT(report.held_back, ElementsAre(closures[1], closures[2]));
  solver.remove(closures[1]);
  EXPECT_THAT(solver.update().readmitted, ElementsAre(closures[2]));
  report = solver.update();
  EXPECT_TRUE(report.converged && !report.review_due);
  EXPECT_NEAR(solver.pose(300).translation().x(), 300 + 2 * 0.2 * 100 / 101, 1e-3);
}

TEST(OnlineReviews, RunOnAnotherThreadWhileTheRobotGoesOn) {
  Drive::Route route;
  route.poses = 400;
  Drive drive(3, route);
  const auto is_false = [](std::size_t k) { return k % 7 == 3; };
  for (Id k = 0; k < 200; ++k) {
    drive.fix(2 * k, {0.5, 0.5, 1},
              (is_false(k) ? 30 : 0) * drive.random.normal_vector<3>().normalized());
  }
  OnlineSolver<3> solver(deferring(rejecting()));
  std::future<OnlineSolver<3>::Snapshot> review;
  const auto begin_review = [&] {
    review = std::async(std::launch::async, [snapshot = solver.snapshot()]() mutable {
      snapshot.solve();
      return std::move(snapshot);
    });
  };
  int adoptions = 0;
  const Replayed replayed = replay_into<3>(solver, drive.graph, [&](Id id) {
    EXPECT_FALSE(solver.pose_covariance(id).matrix.hasNaN());
    if (review.valid() && id % 10 == 0) adoptions += solver.adopt(review.get()).adopted ? 1 : 0;
    if (!review.valid() && solver.update().review_due) begin_review();
  });
  if (review.valid()) solver.adopt(review.get());
  EXPECT_GE(adoptions, 3);
  EXPECT_EQ(replayed.batch_solves(), 0);
  for (const auto& [k, handle] : replayed.observations) {
    EXPECT_TRUE(!is_false(k) || solver.is_held_back(handle)) << k;
  }
  EXPECT_LT(drive.error_of(solver.result()), 0.3);
}

}  // namespace
}  // namespace specsync::testing
