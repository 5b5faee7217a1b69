#include "online_support.hpp"

namespace specsync::testing {
namespace {

const Step<3> closure_sigma = (Step<3>() << 0.1, 0.1, 0.1, 0.01, 0.01, 0.01).finished();

/// One long loop with loose odometry. The first closure is 6 m off, which the loop can bend to.
Drive loop_with_a_false_first_closure() {
  Drive drive(4, {300, 1, 0.02, 0, (Step<3>() << 0.05, 0.05, 0.05, 5e-3, 5e-3, 5e-3).finished()});
  drive.relate(10, 260, closure_sigma, (Step<3>() << 0, 6, 0, 0, 0, 0).finished());
  for (Id k = 2; k <= 20; k += 2) drive.relate(10 + k, 260 + k, closure_sigma);
  return drive;
}

TEST(OnlineRejection, ChangesItsMindWhenLaterClosuresAgree) {
  const Drive drive = loop_with_a_false_first_closure();
  OnlineSolver<3> solver(rejecting());
  const Replayed replayed = replay_into(solver, drive.graph);
  const Handle wrong = replayed.measurements.at(299);
  EXPECT_THAT(replayed.reports.at(260).held_back, ::testing::IsEmpty());
  std::vector<Handle> held;
  for (const auto& [id, report] : replayed.reports) {
    held.insert(held.end(), report.held_back.begin(), report.held_back.end());
    for (const Handle again : report.readmitted) {
      held.erase(std::find(held.begin(), held.end(), again));
    }
  }
  EXPECT_THAT(held, ::testing::ElementsAre(wrong));
  EXPECT_TRUE(solver.is_held_back(wrong));
  const Result<3> result = solver.result();
  ASSERT_EQ(result.rejected.size(), 1);
  EXPECT_EQ(solver.graph().measurements()[result.rejected[0]].from, 10);
  EXPECT_NEAR(result.rejected_errors[0].metres, 6, 0.5);
  EXPECT_NEAR(*result.chi2, solver.chi2(), 1e-6);
  EXPECT_TRUE(solver.certify().certified);
}

TEST(OnlineRejection, HoldsBackJumpsOfTheFixesMostlyWithoutTheBatchSolver) {
  Drive::Route route;
  route.poses = 800;
  Drive drive(3, route);
  const auto is_false = [](std::size_t k) { return k % 5 == 0; };  // the first too
  for (Id k = 0; k < 400; ++k) {
    drive.fix(2 * k, {0.5, 0.5, 1},
              (is_false(k) ? 30 : 0) * drive.random.normal_vector<3>().normalized());
  }
  OnlineSolver<3> solver(rejecting());
  const Replayed replayed = replay_into(solver, drive.graph);
  int lost = 0;
  for (const auto& [k, handle] : replayed.observations) {
    EXPECT_TRUE(!is_false(k) || solver.is_held_back(handle)) << k;
    lost += !is_false(k) && solver.is_held_back(handle) ? 1 : 0;
  }
  EXPECT_LE(lost, 2);
  EXPECT_LT(drive.error_of(solver.result()), 0.3);
  EXPECT_LE(replayed.batch_solves(100), 10);
}

TEST(OnlineRejection, MovesALandmarkThatItsFirstSightingMisplaced) {
  const Eigen::Matrix2d information = 100 * Eigen::Matrix2d::Identity();
  OnlineSolver<2> solver(rejecting());
  const auto step_and_see = [&](Id id, Id landmark, double side) {
    solver.add(id - 1, id, pose_of_step<2>({1, 0, 0}), Weights{1e4, 1e4});
    const Handle sighting =
        solver.add_sighting(id, landmark, {-static_cast<double>(id), side}, information);
    solver.add_sighting(id, 9, {-static_cast<double>(id), 0.1 * std::sin(id)}, information);
    solver.update();
    return sighting;
  };
  // So many misfits that two more call for no review by their number.
  for (Id id = 1; id <= 190; ++id) step_and_see(id, 0, id % 3 == 0 ? static_cast<double>(id) : 0);
  const Handle wrong = step_and_see(191, 1, 50);
  step_and_see(192, 1, 2);
  step_and_see(193, 1, 2);
  EXPECT_TRUE(solver.is_held_back(wrong));
  EXPECT_NEAR(solver.landmark(1).y(),
              solver.pose(193).translation().y() + 2 - 193 * solver.pose(193)(1, 0), 0.2);
}

TEST(OnlineRejection, KeepsWhatIsTrusted) {
  for (const bool is_trusted : {false, true}) {
    OnlineSolver<2> solver(rejecting());
    for (Id id = 10; id <= 100; id += 10) {
      solver.add(id - 10, id, pose_of_step<2>({1, 0, 0}), Weights{1e4, 1e4});
    }
    solver.update();
    const Handle closure = solver.add(0, 100, pose_of_step<2>({12, 0, 0}), Weights{1e4, 1e4});
    if (is_trusted) solver.trust(closure);
    solver.update();
    EXPECT_EQ(solver.is_held_back(closure), !is_trusted);
    EXPECT_NEAR(solver.pose(100)(0, 2), is_trusted ? 10 + 20.0 / 11 : 10, 1e-3);
  }
}

TEST(OnlineKernels, EndAtTheBatchCallsRobustCost) {
  const Drive drive = loop_with_a_false_first_closure();
  for (const Kernel kernel : {Kernel::huber(2), Kernel::cauchy(2), Kernel::geman_mcclure(4)}) {
    OnlineOptions online;
    Options<3> batch;
    online.kernel = batch.kernel = kernel;
    OnlineSolver<3> solver(online);
    replay_into(solver, drive.graph);
    const double least = *spectral_init<3>(drive.graph, batch).robust_cost;
    EXPECT_NEAR(*solver.result().robust_cost, least, 0.01 * least);
    EXPECT_FALSE(solver.certify().certified);
  }
}

TEST(OnlineKernels, LetAFarClosurePullAndBearOnceTheMapHasComeToIt) {
  OnlineSolver<2> solver(with_tolerance(1e-9));
  walk(solver, 0, 20);
  const Handle stiff = solver.add(0, 20, planar(20), sure);
  solver.update();
  solver.add(0, 20, planar(21), sure, Kernel::cauchy(1));
  EXPECT_FALSE(solver.update().used_batch_solver);
  // It pulls with 2500 / 2501, against a stiffness of 2500 + 125.
  EXPECT_NEAR(solver.pose(20)(0, 2), 20 + 1.0 / 2625, 1e-6);
  solver.remove(stiff);
  solver.add(0, 20, planar(21.05), sure);
  solver.update();
  EXPECT_LT(covariance_gap(solver.pose_covariance(20).matrix,
                           solver.result(true).covariances->pose(20).matrix),
            1e-3);
}

TEST(OnlineKernels, CloseALongLoopThatBeginsFarOutsideTheirWidth) {
  Drive drive(8, {300, 1, 0.02, 0, (Step<3>() << 0.02, 0.02, 0.02, 2e-3, 2e-3, 2e-3).finished()});
  OnlineSolver<3> solver;
  replay_into(solver, drive.graph);
  const Pose<3> z = drive.truth[0].inverse() * drive.truth[299];
  ASSERT_GT((solver.pose(299).translation() - z.translation()).norm(), 2);
  solver.add(0, 299, z, Drive::information<6>(closure_sigma), Kernel::geman_mcclure(4));
  EXPECT_FALSE(solver.update().used_batch_solver);
  EXPECT_LT((solver.pose(299).translation() - z.translation()).norm(), 0.1);
}

}  // namespace
}  // namespace specsync::testing
