#include "whole_support.hpp"

namespace specsync::testing {
namespace {

SUITE_IN_2D_AND_3D(FullInformation);

TYPED_TEST(FullInformation, TheMinimumAndItsCovariancesMatchFiniteDifferences) {
  constexpr int d = TypeParam::value;
  constexpr int size = pose_freedom<d>;
  std::vector<Term<d>> terms;
  const PoseGraph<d> graph = whole_scene<d>(1, Noisy::yes, &terms).graph;
  for (const Route route : {Route::factored, Route::matrix_free}) {
    Options<d> options = with_full_information<d>();
    options.covariances = true;
    options.eigen.route = route;
    const Result<d> result = spectral_init<d>(graph, options);
    const NormalEquations<d> dense(terms, result.poses(), result.landmark_positions());
    const MatrixXd inverse =
        dense.matrix.llt().solve(MatrixXd::Identity(dense.unknowns, dense.unknowns));
    EXPECT_NEAR(*result.chi2, dense.chi2, 1e-9 * dense.chi2);
    EXPECT_NEAR(chi2(graph, result.poses(), result.landmark_positions()).total, dense.chi2,
                1e-9 * dense.chi2);
    EXPECT_LT(dense.gradient.dot(inverse * dense.gradient), 1e-8 * dense.chi2);

    const Covariances<d>& covariances = *result.covariances;
    for (int i = 0; i < 10; ++i) {
      EXPECT_TRUE(MatrixXd(covariances.pose(i).matrix)
                      .isApprox(inverse.block(i * size, i * size, size, size), 1e-6));
    }
    EXPECT_TRUE(
        MatrixXd(covariances.landmark(2).matrix).isApprox(inverse.bottomRightCorner(d, d), 1e-6));
    EXPECT_TRUE(covariances.pose(10).matrix.isZero(0) && covariances.landmark(3).matrix.isZero(0));
    for (const Id to : {7, 11}) {
      const Pose<d> between = result.pose(1).inverse() * result.pose(to);
      MatrixXd jacobian = MatrixXd::Zero(size, dense.unknowns);
      for (int k = 0; k < size; ++k) {
        const Pose<d> nudge = pose_of_step<d>(1e-7 * Step<d>::Unit(k));
        jacobian.col(size + k) =
            step_of_pose<d>(between.inverse() * nudge.inverse() * between) / 1e-7;
        if (to < 10) jacobian(k, to * size + k) = 1;
      }
      EXPECT_TRUE(MatrixXd(covariances.relative(1, to).matrix)
                      .isApprox(jacobian * inverse * jacobian.transpose(), 1e-5));
    }
  }
}

TYPED_TEST(FullInformation, NewtonsModelMatchesFiniteDifferences) {
  constexpr int d = TypeParam::value;
  using namespace detail;
  const WholeScene<d> scene = whole_scene<d>(1, Noisy::yes);
  const IndexedGraph<d> network = index_graph(scene.graph);
  Monitor monitor;
  Problem<d> problem(network, analyse(network), {{}, 1, &monitor});
  const Values<d> point = values_of(network, scene.truth, "truth");
  Vector direction(Index{twist_stride<d>} * network.nodes());
  fill_generic(direction.data(), direction.size(), 1);
  const auto check = [&](const CostFunction<d>& objective) {
    const auto cost_at = [&](double h) {
      Values<d> moved = point;
      for (int node = 0; node < network.nodes(); ++node) {
        const double* twist = twist_at<d>(direction.data(), node);
        moved.set_translation(node, point.translation(node) + h * Small<d>::at(twist));
        if (node < network.frames()) {
          moved.set_rotation(node,
                             cayley(h * RotationVector<d>::at(twist + d)) * point.rotation(node));
        }
      }
      return objective.cost(network.edges, moved, nullptr);
    };
    Values<d> copy = point;
    NewtonModel<d> model(problem, objective, copy, cost_at(0));
    const double slope = 2 * dot(model.expand(true), direction);
    Vector image = direction;
    model.hessian(direction.data(), image.data());
    const double curvature = 2 * dot(image, direction);
    constexpr double h = 1e-4;
    EXPECT_NEAR((cost_at(h) - cost_at(-h)) / (2 * h), slope, 1e-5 * std::abs(slope));
    // A direction's stiffness, and the curvature of the logarithm, are Gauss-Newton's.
    EXPECT_NEAR((cost_at(h) - 2 * cost_at(0) + cost_at(-h)) / (h * h), curvature, 3e-4 * curvature);
  };
  check(IsotropicCost<d>());
  check(ChiSquared<d>(network));
}

TYPED_TEST(FullInformation, CovariancesAreCalibrated) {
  constexpr int d = TypeParam::value;
  constexpr int trials = 150;
  Options<d> options = with_full_information<d>();
  options.covariances = true;
  double mean = 0;
  for (int seed = 0; seed < trials; ++seed) {
    const WholeScene<d> scene = whole_scene<d>(seed, Noisy::yes);
    const Result<d> result = spectral_init<d>(scene.graph, options);
    const VectorXd error = step_of_pose<d>(result.pose(4).inverse() * scene.truth.at(4));
    mean += error.dot(MatrixXd(result.covariances->pose(4).matrix).llt().solve(error)) / trials;
  }
  EXPECT_NEAR(mean, pose_freedom<d>, 3 * std::sqrt(2.0 * pose_freedom<d> / trials));
}

TYPED_TEST(FullInformation, DescendsFromTheCallersPosesAndCanBeCancelled) {
  constexpr int d = TypeParam::value;
  const WholeScene<d> scene = whole_scene<d>(2, Noisy::yes);
  Options<d> options = with_full_information<d>();
  options.start = scene.truth;
  std::vector<double> values;
  options.progress = [&](const Progress& progress) {
    if (progress.stage == Stage::full_information) values.push_back(*progress.cost);
    return values.size() < 2;
  };
  const Result<d> result = spectral_init<d>(scene.graph, options);
  ASSERT_EQ(values.size(), 2U);
  EXPECT_EQ(result.status, Status::cancelled);
  EXPECT_NEAR(chi2(scene.graph, scene.truth).total - *result.chi2, values[0] - values[1],
              1e-9 * values[0]);
  EXPECT_LT(values[1], values[0]);
}

TEST(PartialInformation, APlanarRobotInSpaceIsSolvedAndItsOpenAxesAreNamed) {
  const PoseGraph<2> planar = noisy_scene<2>(Shape::loopy, 30, 1, {400, 100}).graph;
  PoseGraph<3> spatial;
  for (std::size_t k = 0; k < planar.size(); ++k) {
    const Measurement<2>& edge = planar.measurements()[k];
    Pose<3> pose = Pose<3>::Identity();
    pose.linear().topLeftCorner<2, 2>() = edge.rotation;
    pose.translation().head<2>() = edge.translation;
    const auto [kappa, tau] = edge.weights;
    spatial.add(edge.from, edge.to, pose,
                Eigen::Vector<double, 6>(tau, tau, 0, 0, 0, kappa).asDiagonal());
  }
  const Result<3> start = spectral_init<3>(spatial);
  EXPECT_THAT(find_warning(start.warnings, WarningKind::partial_information)->message,
              ::testing::HasSubstr("z, roll, pitch"));

  Options<3> options = with_full_information<3>();
  options.covariances = true;
  const Result<3> result = spectral_init<3>(spatial, options);
  const Result<2> expected = spectral_init<2>(planar, with_full_information<2>());
  EXPECT_NEAR(*result.chi2, *expected.chi2, 1e-7 * *expected.chi2);
  EXPECT_TRUE(result.translations.topRows<2>().isApprox(expected.translations, 1e-5));
  EXPECT_LT(result.translations.row(2).norm(), 1e-4);
  EXPECT_THAT(result.covariances->pose(9).unconstrained,
              ::testing::ElementsAre(false, false, true, true, true, false));
  EXPECT_TRUE(find_warning(result.warnings, WarningKind::unconstrained_direction));
}

TEST(Covariances, GrowAlongALongChainAsTheyShould) {
  constexpr Id n = 20'000;
  PoseGraph<2> graph;
  for (Id i = 0; i < n; ++i) {
    graph.add(i, i + 1, Pose<2>(Eigen::Translation2d(1, 0)), Weights{100, 1e4});
  }
  Options<2> options;
  options.covariances = true;
  const Eigen::Matrix3d last = spectral_init<2>(graph, options).covariances->pose(n).matrix;
  const double steps = n;
  EXPECT_NEAR(last(0, 0), steps / 1e4, 1e-6);
  EXPECT_NEAR(last(1, 1) / (steps / 1e4 + (steps - 1) * steps * (2 * steps - 1) / 600), 1, 1e-6);
}

TEST(RotationAveraging, UsesTheWholeRotationBlocks) {
  PoseGraph<3> graph;
  const Pose<3> nudge = pose_of_step<3>((Step<3>() << 5, 5, 5, 1e-3, 1e-3, 0).finished());
  graph.add(0, 1, nudge, Eigen::Vector<double, 6>(1, 1, 1, 9, 1, 1).asDiagonal());
  graph.add(0, 1, Pose<3>::Identity(), Eigen::Vector<double, 6>(1, 1, 1, 1, 9, 1).asDiagonal());
  Options<3> options = with_full_information<3>();
  options.objective = Objective::rotations;
  const Step<3> step = step_of_pose<3>(spectral_init<3>(graph, options).pose(1));
  EXPECT_LT((step - (Step<3>() << 0, 0, 0, 9e-4, 1e-4, 0).finished()).norm(), 1e-6);
}

}  // namespace
}  // namespace specsync::testing
