#include "online_support.hpp"

namespace specsync::testing {
namespace {

using ::testing::ElementsAre;
using ::testing::IsEmpty;

SUITE_IN_2D_AND_3D(OnlineInBoth);

template <int d>
void expect_same_poses(const PoseMap<d>& got, const PoseMap<d>& wanted, double distance) {
  ASSERT_EQ(got.size(), wanted.size());
  for (const auto& [id, pose] : wanted) {
    EXPECT_LE((got.at(id).matrix() - pose.matrix()).norm(), distance) << id;
  }
}

TYPED_TEST(OnlineInBoth, SolvesTheNormalEquationsOfEveryKindOfMeasurement) {
  constexpr int d = TypeParam::value;
  constexpr int size = pose_freedom<d>;
  std::vector<Term<d>> terms;
  const WholeScene<d> scene = whole_scene<d>(3, Noisy::yes, &terms);
  OnlineSolver<d> solver(with_tolerance(1e-12));
  const Replayed replayed = replay_into(solver, scene.graph);
  EXPECT_FALSE(replayed.reports.at(11).used_batch_solver);
  const NormalEquations<d> dense(terms, solver.poses(), solver.result().landmark_positions());
  const MatrixXd inverse = dense.matrix.inverse();
  EXPECT_NEAR(solver.chi2(), dense.chi2, 1e-9 * dense.chi2);
  EXPECT_LT(dense.gradient.dot(inverse * dense.gradient), 1e-8);
  for (Id id = 0; id < 10; ++id) {
    EXPECT_LT(covariance_gap(solver.pose_covariance(id).matrix,
                             inverse.block(size * id, size * id, size, size)),
              1e-4);
  }
  EXPECT_LT(covariance_gap(solver.landmark_covariance(0).matrix,
                           inverse.block(10 * size, 10 * size, d, d)),
            1e-4);
  EXPECT_TRUE(solver.pose_covariance(10).matrix.isZero());
}

TYPED_TEST(OnlineInBoth, StaysAtTheMinimumOfEveryShapeOfGraph) {
  constexpr int d = TypeParam::value;
  for (const Shape shape : shapes) {
    const PoseGraph<d> graph =
        noisy_scene<d>(shape, shape == Shape::complete ? 25 : 300, 4, {5e3, 2e3}).graph;
    OnlineSolver<d> solver;
    const Replayed replayed = replay_into<d>(solver, graph, [&](Id id) {
      if (id % 24 != 0) return;
      Options<d> options = with_full_information<d>();
      options.covariances = true;
      const Result<d> batch = spectral_init<d>(solver.graph(), options);
      EXPECT_LE(solver.chi2(), 1.002 * *batch.chi2 + 1e-9) << id;
      EXPECT_LT(
          covariance_gap(solver.pose_covariance(id).matrix, batch.covariances->pose(id).matrix),
          0.1);
    });
    EXPECT_LE(replayed.batch_solves(5), 1);
  }
}

TEST(Online, ReadsTheLastUpdate) {
  OnlineSolver<2> solver;
  EXPECT_TRUE(solver.update().ok());
  solver.add(8, 7, planar(1), sure);
  EXPECT_FALSE(solver.has_pose(7));
  EXPECT_REFUSED(InputError, solver.pose(7), "no pose has id 7 until the next update");
  solver.update();
  EXPECT_TRUE(solver.pose(7).isApprox(planar(0)) && solver.pose(8).isApprox(planar(-1)));
  solver.remove_pose(7);
  EXPECT_TRUE(solver.has_pose(7));
  EXPECT_EQ(solver.graph().size(), 1);
  solver.update();
  EXPECT_THAT(solver.poses(), IsEmpty());
  EXPECT_TRUE(solver.review().ok());
}

TEST(Online, RefusesBadInputAndStaysAsItWas) {
  OnlineSolver<2> solver;
  walk(solver, 0, 3);
  const Handle gone = solver.add(0, 3, planar(3), sure);
  solver.remove(gone);
  const Handle used = solver.add(0, 2, planar(2), sure);
  solver.update();
  solver.add(1, 3, planar(2), sure);  // in the slot of the one that is gone
  EXPECT_REFUSED(InputError, solver.remove(gone), "the handle 4 names no measurement");
  EXPECT_REFUSED(InputError, solver.remove(Handle()), "names no measurement");
  EXPECT_REFUSED(InputError, solver.trust(used), "has been through an update");
  EXPECT_REFUSED(InputError, solver.add(9, 9, planar(1), sure),
                 "measurement 7 (9 -> 9): it is a self loop");
  EXPECT_REFUSED(InputError, solver.add(3, 9, planar(1), -sure), "negative diagonal");
  EXPECT_REFUSED(InputError, solver.fix_pose(9, planar(1e60)), "fixed pose 9");
  EXPECT_REFUSED(InputError, solver.remove_pose(9), "no pose has id 9");
  EXPECT_REFUSED(InputError, solver.release_landmark(0), "no landmark has id 0");
  EXPECT_REFUSED(InputError, solver.added_chi2(0, 9, planar(1), sure), "no pose has id 9");
  EXPECT_REFUSED(InputError, solver.take_moved(-1, 0), "metres");
  EXPECT_TRUE(solver.update().ok());
  EXPECT_EQ(solver.poses().size(), 4);
  EXPECT_EQ(solver.graph().size(), 5);
  EXPECT_REFUSED(InputError, OnlineSolver<2>(with_tolerance(0)), "tolerance");
  OnlineOptions listed;
  listed.robust.trusted = {0};
  EXPECT_REFUSED(InputError, OnlineSolver<2>{listed}, "call trust()");
}

TEST(Online, CanTryAgainWhereverAnUpdateBreaksOff) {
  for (const double misfit : {0.05, 2.5}) {  // the second is for the batch solver
    int calls_left = -1;
    OnlineOptions options;
    options.progress = [&](const Progress&) {
      if (calls_left-- != 0) return true;
      if (misfit < 1) throw std::bad_alloc();
      return false;
    };
    OnlineSolver<2> solver(options);
    walk(solver, 0, 30, 0.2);
    const PoseMap<2> before = solver.poses();
    const auto covariance = solver.pose_covariance(30).matrix;
    solver.take_moved(0, 0);
    solver.add(30, 31, planar(1), sure);
    solver.add(1, 31, before.at(1).inverse() * before.at(30) * planar(1, 0, misfit), sure);
    solver.remove_pose(0);
    int failures = 0;
    for (;; ++failures) {
      calls_left = failures;
      try {
        const UpdateReport report = solver.update();
        if (report.ok()) break;
        EXPECT_EQ(report.status, Status::cancelled);
      } catch (const std::bad_alloc&) {
      }
      expect_same_poses(solver.poses(), before, 0);
      EXPECT_LT(covariance_gap(solver.pose_covariance(30).matrix, covariance), 1e-6);
      EXPECT_THAT(solver.take_moved(0, 0).poses, IsEmpty());
    }
    EXPECT_GE(failures, 2);
    EXPECT_TRUE(solver.has_pose(31) && !solver.has_pose(0));
    EXPECT_NEAR(solver.chi2(), least_chi2(solver.graph()), 0.01 * solver.chi2());
  }
}

TEST(Online, KeepsItsAnswerWhenAnUpdateFails) {
  OnlineSolver<2> solver;
  solver.fix_pose(9, planar(3));
  solver.update();
  const Handle culprit = solver.add(0, 1, planar(1, 0.5, 0.3), Weights{1e-319, 1e-297});
  const UpdateReport report = solver.review();
  ASSERT_EQ(report.status, Status::numerical_failure);
  EXPECT_THAT(report.message, ::testing::Not(IsEmpty()));
  EXPECT_EQ(solver.poses().size(), 1);
  solver.remove(culprit);
  walk(solver, 9, 10);
  EXPECT_TRUE(solver.pose(10).isApprox(planar(4)));
}

TEST(Online, JoinsTwoRobotsMapsInTheFrameOfTheLowerIds) {
  OnlineSolver<2> solver;
  walk(solver, 100, 110);
  walk(solver, 0, 10);
  EXPECT_TRUE(solver.pose(100).isApprox(planar(0)));
  EXPECT_EQ(solver.added_chi2(10, 110, planar(0, 1, 3), sure), 0);
  EXPECT_TRUE(solver.relative_covariance(10, 110).unconstrained[0]);
  const Handle meeting = solver.add(10, 110, planar(0, 1, 3), sure);
  EXPECT_TRUE(solver.update().used_batch_solver);
  const Pose<2> start = planar(10) * planar(0, 1, 3) * planar(-10);
  EXPECT_TRUE(solver.pose(100).isApprox(start, 1e-8) && solver.pose(10).isApprox(planar(10), 1e-8));
  solver.remove(meeting);
  EXPECT_FALSE(solver.update().used_batch_solver);
  EXPECT_TRUE(solver.pose(100).isApprox(start, 1e-8));
  EXPECT_TRUE(solver.pose_covariance(100).matrix.isZero(1e-10));
}

TEST(Online, BridgesARemovedPoseWithoutTheBatchSolver) {
  OnlineSolver<2> solver;
  walk(solver, 0, 10);
  solver.remove_pose(5);
  solver.add(4, 6, planar(2.5), sure);
  EXPECT_FALSE(solver.update().used_batch_solver);
  EXPECT_TRUE(solver.pose(10).isApprox(planar(10.5), 1e-8));
}

TEST(Online, MovesIntoTheWorldAtTheFirstFixAndThenStaysLocal) {
  Drive::Route route;
  route.poses = 3000;
  Drive drive(5, route);
  drive.fixes(5, {0.2, 0.2, 0.4}, 40);
  OnlineOptions options;
  options.covariance_frame = CovarianceFrame::world;
  OnlineSolver<3> solver(options);
  std::size_t moved = 0;
  const Replayed replayed = replay_into<3>(solver, drive.graph, [&](Id id) {
    const std::size_t count = solver.take_moved(0, 0).poses.size();
    moved += id >= 2000 && id % 5 == 0 ? count : 0;
    if (id == 40) {
      EXPECT_LT((solver.pose(id).translation() - drive.truth[id].translation()).norm(), 2);
      EXPECT_THAT(solver.pose_covariance(id).unconstrained,
                  ElementsAre(false, false, false, true, true, true));
    }
  });
  EXPECT_TRUE(replayed.reports.at(40).used_batch_solver);
  EXPECT_EQ(replayed.batch_solves(100), 0);
  EXPECT_LT(moved / 200, 300);
  Options<3> whole = with_full_information<3>();
  whole.covariances = true;
  whole.covariance_frame = CovarianceFrame::world;
  const Result<3> batch = spectral_init<3>(drive.graph, whole);
  EXPECT_NEAR(solver.chi2(), *batch.chi2, 1e-3 * *batch.chi2);
  EXPECT_LT((solver.pose(2999).translation() - batch.pose(2999).translation()).norm(), 0.05);
  EXPECT_LT(
      covariance_gap(solver.pose_covariance(2999).matrix, batch.covariances->pose(2999).matrix),
      0.05);
}

TEST(Online, KeepsAPlanarRobotsMapAsFlatAsTheBatchSolverDoes) {
  Drive drive(2, Drive::planar());
  drive.fixes(5, {1, 1, 2});
  OnlineSolver<3> solver;
  replay_into(solver, drive.graph);
  const Result<3> batch = spectral_init<3>(drive.graph, with_full_information<3>());
  EXPECT_LT(drive.error_of(solver.result()), 1.1 * drive.error_of(batch));
  EXPECT_TRUE(solver.pose_covariance(199).unconstrained[3]);
}

TEST(Online, LetsAClosureSetTheAxisThatAStepLeftOpen) {
  OnlineSolver<2> solver;
  walk(solver, 0, 5);
  solver.add(5, 6, planar(0), Information<2>(Eigen::Vector3d(0, 2500, 1e4).asDiagonal()));
  walk(solver, 6, 10);
  EXPECT_TRUE(solver.pose_covariance(10).unconstrained[0]);
  solver.add(0, 10, planar(12), sure);
  solver.update();
  EXPECT_TRUE(solver.pose(6).isApprox(planar(8), 1e-6));
  EXPECT_FALSE(solver.pose_covariance(10).unconstrained[0]);
}

TEST(Online, TakesWhatLeavesPosesUndetermined) {
  OnlineSolver<3> solver;
  const Eigen::Matrix3d turn = Eigen::AngleAxisd(1, Eigen::Vector3d::UnitY()).matrix();
  solver.add_rotation(0, 1, turn);
  solver.add_sighting(1, 0, {1, 2, 3}, Eigen::Matrix3d::Identity());
  solver.add_sighting(2, 0, {0, 0, 1}, Eigen::Matrix3d::Identity());
  solver.add(3, 4, Pose<3>::Identity(), Weights{0, 0});
  solver.add_direction_prior(5, {0, 0, 1}, {1, 0, 0}, Eigen::Matrix3d::Identity());
  solver.add_landmark_prior(1, {4, 5, 6}, Eigen::Vector3d(1, 1, 0).asDiagonal());
  const UpdateReport report = solver.update();
  ASSERT_TRUE(report.ok() && !report.used_batch_solver);
  EXPECT_EQ(solver.poses().size(), 6);
  EXPECT_LT(solver.chi2(), 1e-20);
  EXPECT_TRUE(solver.pose(1).linear().isApprox(turn));
  EXPECT_TRUE(solver.pose_covariance(2).unconstrained[3]);
  EXPECT_THAT(solver.landmark_covariance(1).unconstrained, ElementsAre(false, false, true));
}

TEST(Online, KeepsTheFrameAndItsSlotsWhileAWindowSlides) {
  for (const bool has_gravity : {false, true}) {
    constexpr Id width = 20;
    Random random(1);
    OnlineSolver<3> solver;
    const Pose<3> step = pose_of_step<3>((Step<3>() << 1, 0, 0, 0, 0, 0.05).finished());
    int highest_slot = 0;
    for (Id id = 1; id <= 600; ++id) {
      for (Id back = 1; back <= std::min<Id>(id, 2); ++back) {
        const Pose<3> z =
            (back == 1 ? step : step * step) * pose_of_step<3>(1e-3 * random.normal_vector<6>());
        highest_slot = std::max(
            highest_slot, solver.add(id - back, id, z, Information<3>::Identity() * 1e6).slot);
      }
      if (has_gravity) {
        solver.add_direction_prior(id, {0, 0, 1}, {0, 0, 1}, 1e4 * Eigen::Matrix3d::Identity());
      }
      if (id < width) continue;
      if (id > width) solver.remove_pose(id - width - 1);
      const Pose<3> before = id > width ? solver.pose(id - width) : Pose<3>::Identity();
      ASSERT_TRUE((id % 100 == 0 ? solver.review() : solver.update()).ok());
      ASSERT_LT(step_of_pose<3>(before.inverse() * solver.pose(id - width)).norm(),
                has_gravity ? 0.01 : 1e-9)
          << id;
    }
    EXPECT_LT(highest_slot, 4 * width);
    EXPECT_NEAR(solver.chi2(), least_chi2(solver.graph()), 0.01 * solver.chi2());
  }
}

TEST(Online, TightensTheMapOnceAFalseClosureIsRemoved) {
  const PoseGraph<2> graph = noisy_scene<2>(Shape::loopy, 100, 3, {5e3, 2e3}).graph;
  OnlineSolver<2> solver;
  replay_into(solver, graph);
  const Handle wrong =
      solver.add(3, 90, solver.pose(3).inverse() * solver.pose(90) * planar(2), sure);
  EXPECT_NE(find_warning(solver.update().warnings, WarningKind::suspect_closures), nullptr);
  solver.remove(wrong);
  EXPECT_THAT(solver.update().warnings, IsEmpty());
  EXPECT_LT(solver.chi2(), 1.001 * least_chi2(graph));
}

TYPED_TEST(OnlineInBoth, PredictsWhatAClosureAdds) {
  constexpr int d = TypeParam::value;
  const Simulation<d> scene = noisy_scene<d>(Shape::loopy, 80, 6, {5e4, 2e4});
  OnlineSolver<d> solver(with_tolerance(1e-6));
  replay_into(solver, scene.graph);
  Random random(1);
  for (Id from = 0; from < 40; from += 4) {
    const Pose<d> z = scene.truth.at(from).inverse() * scene.truth.at(79 - from) *
                      pose_of_step<d>(0.01 * random.normal_vector<pose_freedom<d>>());
    const Information<d> information = 1e4 * Information<d>::Identity();
    const double expected = solver.chi2() + solver.added_chi2(from, 79 - from, z, information);
    solver.add(from, 79 - from, z, information);
    solver.update();
    EXPECT_NEAR(solver.chi2(), expected, 0.1);
  }
}

TEST(Online, TellsWhatHasMovedSinceItLastTold) {
  OnlineSolver<2> solver;
  walk(solver, 0, 4);
  solver.add_sighting(4, 7, {1, 0}, Eigen::Matrix2d::Identity());
  solver.update();
  const Moved all = solver.take_moved(1, 1);
  EXPECT_THAT(all.poses, ElementsAre(0, 1, 2, 3, 4));
  EXPECT_THAT(all.landmarks, ElementsAre(7));
  solver.add(0, 4, planar(4.05), sure);  // a centimetre for each step
  solver.update();
  EXPECT_THAT(solver.take_moved(0.025, 1).poses, ElementsAre(3, 4));
  EXPECT_THAT(solver.take_moved(0.025, 1).poses, IsEmpty());
  EXPECT_THAT(solver.take_moved(0.015, 1).poses, ElementsAre(2));
  solver.remove_pose(4);
  solver.update();
  walk(solver, 3, 5);
  EXPECT_THAT(solver.take_moved(0.015, 1).poses, ElementsAre(2, 3, 4, 5));
}

TYPED_TEST(OnlineInBoth, CertifiesAsTheBatchCallDoes) {
  constexpr int d = TypeParam::value;
  const PoseGraph<d> graph = noisy_scene<d>(Shape::loopy, 40, 2, {500, 200}).graph;
  OnlineSolver<d> solver;
  replay_into(solver, graph);
  const Result<d> proof = solver.certify();
  EXPECT_TRUE(proof.certified);
  EXPECT_NEAR(proof.cost,
              spectral_init<d>(graph, with<d>(Method::spectral, Goal::certified_optimum)).cost,
              1e-6);
  EXPECT_FALSE(solver.result().certified);
}

}  // namespace
}  // namespace specsync::testing
