#include "residual_support.hpp"

namespace specsync::testing {
namespace {

TEST(OnlineResiduals, OutliveTheSnapshotThatWasAdopted) {
  OnlineSolver<2> solver;
  for (Id id = 1; id <= 10; ++id) solver.add_residual(Between<2>{planar(1), 1e4}, {id - 1, id});
  solver.update();
  {
    auto snapshot = solver.snapshot();
    snapshot.solve();
    walk(solver, 10, 12);
    EXPECT_TRUE(solver.adopt(snapshot).adopted);
  }
  solver.add(0, 12, planar(12, 0.1), sure);
  EXPECT_FALSE(solver.update().used_batch_solver);
  EXPECT_NEAR(solver.chi2(), least_chi2(solver.graph()), 0.01 * solver.chi2());
}

// Residuals of every shape come and go, with their variables, beside built-in measurements.
TEST(OnlineResiduals, KeepToTheBatchCallsMinimumAndCovariances) {
  using Long = Linear<7, 5>;
  for (int seed = 0; seed < 8; ++seed) {
    Random random(seed);
    OnlineSolver<2> solver(with_tolerance(1e-7));
    auto vector = solver.add_variable(Long::Vector::Zero());
    const auto point = solver.add_variable(Translation<2>(2, 2));
    std::vector<Pose<2>> truth{Pose<2>::Identity()};
    std::vector<Handle> removable;
    if (seed % 2 == 0) solver.fix_pose(0, truth[0]);
    const auto between = [&](Id from, Id to) {
      const Eigen::Vector3d noise = 0.01 * random.normal_vector<3>();
      return truth[from].inverse() * truth[to] * Eigen::Translation2d(noise.head<2>()) *
             Eigen::Rotation2Dd(noise[2]);
    };
    const auto sees = [&](Id id, const Translation<2>& at) {
      return Sees{truth[id].inverse() * at + 0.1 * random.normal_vector<2>()};
    };
    for (Id id = 1; id < 25; ++id) {
      SCOPED_TRACE(detail::text("seed ", seed, ", pose ", id));
      truth.push_back(truth.back() * Eigen::Translation2d(1, 0) *
                      Eigen::Rotation2Dd(random.normal()));
      if (random.uniform() < 0.5) {
        solver.add(id - 1, id, between(id - 1, id), 1e4 * Information<2>::Identity());
      } else {
        solver.add_residual(Between<2>{between(id - 1, id), 1e4}, {id - 1, id});
      }
      const Id old = below(id, random);
      const Id choice = below(7, random);
      if (choice == 0) {
        removable.push_back(
            solver.add_residual(Between<2>{between(old, id), 1e4}, {old, id}, Kernel::huber(1)));
      }
      if (choice == 1) removable.push_back(solver.add_residual(sees(id, {5, 0}), {id, 3}));
      if (choice == 2) removable.push_back(solver.add_residual(sees(id, {2, 3}), {id, point}));
      if (choice == 3 && seed % 2 == 0) {
        Long linear{MatrixXd(7, 7), {}};
        for (double& entry : linear.matrix.reshaped()) entry = 10 * random.normal();
        linear.measured =
            linear.matrix.leftCols(2) * truth[id].translation() + random.normal_vector<7>();
        solver.add_residual(linear, {id, vector});
      }
      if (choice == 4 && !removable.empty()) {
        solver.remove(removable.back());
        removable.pop_back();
      }
      if (id == 15) {
        solver.remove_variable(vector);
        EXPECT_REFUSED(InputError, solver.value(vector), "it was removed");
        vector = solver.add_variable(Long::Vector::Ones());
      }
      ASSERT_TRUE(solver.update().ok());
      if (id % 6 != 0) continue;
      const Result<2> batch = spectral_init<2>(solver.graph(), covariance_options<2>());
      EXPECT_NEAR(solver.chi2(), *batch.chi2, 1e-3 * *batch.chi2 + 1e-9);
      EXPECT_NEAR(*solver.result().chi2, solver.chi2(), 1e-6);
      EXPECT_LT((solver.value(vector) - batch.value(vector)).norm(), 1e-3);
      EXPECT_LT(
          covariance_gap(solver.pose_covariance(id).matrix, batch.covariances->pose(id).matrix),
          0.02);
      const auto wanted = batch.covariances->variable(vector);
      const auto got = solver.variable_covariance(vector);
      EXPECT_EQ(got.unconstrained, wanted.unconstrained);
      EXPECT_LT(wanted.unconstrained[0] ? 0 : covariance_gap(got.matrix, wanted.matrix), 0.02);
    }
  }
}

TEST(OnlineResiduals, AreHeldBackAndReadByTheirHandles) {
  OnlineOptions options;
  options.robust.enabled = true;
  options.robust.threshold = 16;
  OnlineSolver<2> solver(options);
  add_straight_drive(solver, 20);
  ASSERT_TRUE(solver.update().ok());
  const auto closure = [&](double length, Kernel kernel) {
    return solver.add_residual(Between<2>{Pose<2>(Eigen::Translation2d(length, 0)), 1e4}, {0, 16},
                               kernel);
  };
  // It is 100 of its own standard deviations off, but only 2.5 of the drift's.
  const Handle right = closure(17, Kernel::cauchy(2));
  EXPECT_REFUSED(InputError, solver.evaluate(right), "until the next update");
  const UpdateReport first = solver.update();
  EXPECT_TRUE(first.held_back.empty() && !first.used_batch_solver);
  const Handle wrong = closure(12, {});
  EXPECT_THAT(solver.update().held_back, ::testing::ElementsAre(wrong));
  const MeasurementFit fit = solver.evaluate(wrong);
  EXPECT_TRUE(fit.is_rejected && fit.kernel_weight == 0);
  EXPECT_NEAR(fit.residual[0], 500, 1);
  EXPECT_NEAR(solver.evaluate(right).kernel_weight, 1 / (1 + solver.evaluate(right).chi2 / 4),
              1e-12);
  EXPECT_THAT(solver.result().rejected_residuals, ::testing::ElementsAre(1));
  const Result<2> uncertified = solver.certify();
  EXPECT_TRUE(!uncertified.certified &&
              find_warning(uncertified.warnings, WarningKind::measurements_left_out) != nullptr);
}

TEST(OnlineResiduals, SurviveAReviewWhoseStartLiesOutsideTheirDomain) {
  using N = OfX::Number;
  OnlineSolver<2> solver;
  add_straight_drive(solver, 3);
  const auto number = solver.add_variable(0.0);
  solver.add_residual(OfX{[](N, N y) { return y - 5; }}, {1, number});
  ASSERT_TRUE(solver.update().ok());
  solver.add_residual(OfX{[](N, N y) { return log(y - 4); }}, {2, number});
  ASSERT_TRUE(solver.review().ok());
  EXPECT_NEAR(solver.value(number), 5, 1e-6);
}

TEST(OnlineResiduals, ThatFailLoseNothingAndCanBeRemoved) {
  using N = OfX::Number;
  enum class Fault { none, throws, undefined };
  for (const Fault kind : {Fault::throws, Fault::undefined}) {
    for (const bool is_old : {false, true}) {
      Fault fault = Fault::none;
      OnlineSolver<2> solver;
      add_straight_drive(solver, 5);
      solver.fix_pose(0, Pose<2>::Identity());
      ASSERT_TRUE(solver.update().ok());
      const auto function = [&](N x, N) {
        return fault == Fault::throws ? throw 7 : (fault == Fault::none ? x - 5 : NAN);
      };
      const Handle failing = solver.add_residual(OfX{function}, {4, solver.add_variable(0.0)});
      ASSERT_TRUE(!is_old || solver.update().ok());
      const Pose<2> before = solver.pose(4);
      fault = kind;
      solver.add(0, 4, Pose<2>(Eigen::Translation2d(4.5, 0)), 25 * Information<2>::Identity());
      for (int attempt = 0; attempt < 2; ++attempt) {
        EXPECT_REFUSED(ResidualError, solver.update(), "OfX of pose 4, variable 0 (handle 5)");
        EXPECT_EQ(solver.pose(4).matrix(), before.matrix());
      }
      solver.remove(failing);
      ASSERT_TRUE(solver.update().ok());
      EXPECT_NEAR(solver.pose(4).translation().x(), 4.25, 1e-3);
    }
  }
}

}  // namespace
}  // namespace specsync::testing
