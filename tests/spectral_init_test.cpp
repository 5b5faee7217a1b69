#include <future>

#include "support.hpp"

namespace specsync::testing {
namespace {

SUITE_IN_2D_AND_3D(SpectralInit);

template <int d>
double cost_of_rounded(const Oracle<d>& oracle, Stack<d> blocks) {
  if (blocks.template leftCols<d>().determinant() < 0) blocks.row(0) *= -1;
  for (Eigen::Index k = 0; k < blocks.cols(); k += d) {
    blocks.template middleCols<d>(k) = svd_projection<d>(blocks.template middleCols<d>(k));
  }
  return (blocks * oracle.q * blocks.transpose()).trace();
}

TYPED_TEST(SpectralInit, EachMethodMatchesItsDenseDefinition) {
  constexpr int d = TypeParam::value;
  const PoseGraph<d> graph = noisy_scene<d>(Shape::loopy, 40, 1).graph;
  const Oracle<d> oracle(graph);
  PoseGraph<d> equal;
  for (const auto& edge : graph.measurements()) {
    equal.add(edge.from, edge.to, make_pose<d>(edge.rotation, edge.translation));
  }
  const auto eigenvectors = [](const MatrixXd& matrix) -> Stack<d> {
    return Eigen::SelfAdjointEigenSolver<MatrixXd>(matrix).eigenvectors().leftCols(d).transpose();
  };
  const Eigen::Index rest = 39 * Eigen::Index{d};
  Stack<d> chordal(d, rest + d);
  chordal << Rotation<d>::Identity(), -oracle.connection.bottomRightCorner(rest, rest)
                                           .llt()
                                           .solve(oracle.connection.bottomLeftCorner(rest, d))
                                           .transpose();

  const std::map<Method, Stack<d>> expected{
      {Method::spectral, eigenvectors(oracle.q)},
      {Method::rotation_only, eigenvectors(oracle.connection)},
      {Method::unweighted, eigenvectors(Oracle<d>(equal).connection)},
      {Method::chordal, chordal}};
  for (const auto& [method, blocks] : expected) {
    const Result<d> result = spectral_init<d>(graph, with<d>(method));
    EXPECT_NEAR(result.cost, cost_of_rounded(oracle, blocks), 1e-6 * result.cost);
    EXPECT_NEAR(result.cost, cost_of(graph, result.poses()), 1e-10 * result.cost);
  }
  const double relaxed = 40 * eigenvalues_of(oracle.q).head(d).sum();
  EXPECT_NEAR(*spectral_init<d>(graph).lower_bound, relaxed, 1e-4 * relaxed);
  EXPECT_FALSE(spectral_init<d>(graph, with<d>(Method::chordal)).lower_bound);
}

TYPED_TEST(SpectralInit, RecoversExactDataOfEveryShapeAndSize) {
  constexpr int d = TypeParam::value;
  for (const Shape shape : shapes) {
    for (const Id n : {2, 3, 13, 19, 60}) {
      const auto [graph, truth] = exact_scene<d>(shape, n, n);
      for (const Method method : all_methods) {
        const Result<d> result = spectral_init<d>(graph, with<d>(method));
        ASSERT_TRUE(result.ok() && result.warnings.empty()) << result.message;
        for (const auto& [id, pose] : truth) {
          ASSERT_TRUE(result.pose(id).isApprox(truth.at(0).inverse() * pose, 1e-7));
        }
      }
    }
  }
}

TYPED_TEST(SpectralInit, IgnoresEdgeOrderIdsAndTheScaleOfTheWeights) {
  constexpr int d = TypeParam::value;
  const PoseGraph<d> graph = noisy_scene<d>(Shape::loopy, 50, 2).graph;
  for (const Goal goal : {Goal::initialization, Goal::certified_optimum}) {
    const Result<d> expected = spectral_init<d>(graph, with<d>(Method::spectral, goal));
    for (const double scale : {1e-30, 1.0, 1e30}) {
      const auto rename = [](Id id) { return ~Id{0} - id * 0x0123456789ABCDEFU; };
      PoseGraph<d> other;
      for (auto edge = graph.measurements().rbegin(); edge != graph.measurements().rend(); ++edge) {
        other.add({rename(edge->from),
                   rename(edge->to),
                   edge->rotation,
                   edge->translation,
                   {scale * edge->weights.kappa, scale * edge->weights.tau}});
      }
      const Result<d> result = spectral_init<d>(other, with<d>(Method::spectral, goal));
      EXPECT_NEAR(result.cost / scale, expected.cost, 1e-6 * expected.cost);
      EXPECT_EQ(result.certified, goal == Goal::certified_optimum);
      EXPECT_TRUE((result.pose(rename(0)).inverse() * result.pose(rename(31)))
                      .isApprox(expected.pose(31), 1e-4));
    }
  }
}

TYPED_TEST(SpectralInit, SolvesEachComponentOnItsOwn) {
  constexpr int d = TypeParam::value;
  PoseGraph<d> both;
  std::vector<Result<d>> alone;
  for (const Id part : {0, 1}) {
    const PoseGraph<d> graph = noisy_scene<d>(Shape::loopy, 10 + 20 * part, part).graph;
    alone.push_back(spectral_init<d>(graph));
    for (const auto& edge : graph.measurements()) {
      both.add({2 * edge.from + part, 2 * edge.to + part, edge.rotation, edge.translation,
                edge.weights});
    }
  }
  const Result<d> result = spectral_init<d>(both);
  EXPECT_DOUBLE_EQ(result.cost, alone[0].cost + alone[1].cost);
  EXPECT_EQ(result.components[0].ids.size(), 30U);
  EXPECT_TRUE(result.pose(14).isApprox(alone[0].pose(7)) &&
              result.pose(15).isApprox(alone[1].pose(7)));
  EXPECT_TRUE(find_warning(result.warnings, WarningKind::several_components));
  EXPECT_REFUSED(InputError, result.pose(22), "no pose has id 22");
}

TYPED_TEST(SpectralInit, RotationAveragingIgnoresTheTranslations) {
  constexpr int d = TypeParam::value;
  const PoseGraph<d> graph = noisy_scene<d>(Shape::loopy, 30, 3).graph;
  PoseGraph<d> rotations;
  for (const auto& edge : graph.measurements()) {
    rotations.add_rotation(edge.from, edge.to, edge.rotation, edge.weights.kappa);
  }
  Options<d> options;
  options.objective = Objective::rotations;
  const Result<d> result = spectral_init<d>(graph, options);
  EXPECT_NEAR(result.cost, cost_of(rotations, result.poses()), 1e-9);
  EXPECT_TRUE(result.translations.isZero(0));
  EXPECT_DOUBLE_EQ(result.cost, spectral_init<d>(rotations).cost);
  EXPECT_TRUE(spectral_init<d>(rotations).warnings.empty());
}

TYPED_TEST(SpectralInit, ALoosePoseIsNamedAndSpoilsNoOther) {
  constexpr int d = TypeParam::value;
  PoseGraph<d> graph = noisy_scene<d>(Shape::loopy, 30, 4).graph;
  const PoseGraph<d> core = graph;
  graph.add(3, 100, Pose<d>::Identity(), Weights{0, 5});
  graph.add(4, 101, Pose<d>::Identity(), Weights{5, 0});
  graph.add(5, 102, Pose<d>::Identity(), Weights{0, 0});
  for (const Method method : all_methods) {
    const Result<d> result = spectral_init<d>(graph, with<d>(method, Goal::certified_optimum));
    EXPECT_EQ(result.undetermined_rotations, std::vector<Id>{100});
    EXPECT_EQ(result.undetermined_positions, std::vector<Id>{101});
    EXPECT_EQ(result.components.size(), 2U);
    EXPECT_TRUE(result.certified &&
                find_warning(result.warnings, WarningKind::undetermined_rotation));
    EXPECT_NEAR(result.cost, spectral_init<d>(core, with<d>(method, Goal::local_minimum)).cost,
                1e-6);
  }
  EXPECT_LT(spectral_init<d>(graph).cost, 1.05 * spectral_init<d>(core).cost);
}

TYPED_TEST(SpectralInit, BothRoutesAgree) {
  constexpr int d = TypeParam::value;
  const PoseGraph<d> graph = make_cube<d>({d == 2 ? 14 : 6, 0.7, {200, 100}}).graph;
  for (const Objective objective : {Objective::poses, Objective::rotations}) {
    for (const Goal goal : {Goal::initialization, Goal::certified_optimum}) {
      Options<d> options = with<d>(Method::spectral, goal);
      options.objective = objective;
      const Result<d> factored = spectral_init<d>(graph, options);
      options.eigen.route = Route::matrix_free;
      const Result<d> free = spectral_init<d>(graph, options);
      EXPECT_EQ(factored.components[0].route, Route::factored);
      EXPECT_EQ(free.components[0].route, Route::matrix_free);
      EXPECT_NEAR(free.cost, factored.cost, 1e-5 * free.cost);
      EXPECT_NEAR(*free.lower_bound, *factored.lower_bound, 2e-4 * free.cost);
      EXPECT_EQ(free.certified, goal == Goal::certified_optimum);
    }
  }
}

TYPED_TEST(SpectralInit, LargeLatticesTakeFewProducts) {
  constexpr int d = TypeParam::value;
  const PoseGraph<d> graph = make_cube<d>({d == 2 ? 70 : 17, 0.2, {5000, 2000}}).graph;
  Options<d> options;
  options.eigen.route = Route::factored;
  const double expected = spectral_init<d>(graph, options).cost;
  int products = 0;
  options.eigen.route = Route::matrix_free;
  options.progress = [&](const Progress& progress) {
    products = std::max(products, progress.products);
    return true;
  };
  EXPECT_NEAR(spectral_init<d>(graph, options).cost, expected, 1e-5 * expected);
  EXPECT_LT(products, 40);
}

TEST(Entry, HeavyFillChoosesTheMatrixFreeRoute) {
  Options<3> options;
  options.objective = Objective::rotations;
  const Result<3> result = spectral_init<3>(noisy_scene<3>(Shape::loopy, 6000, 1).graph, options);
  EXPECT_TRUE(result.ok());
  EXPECT_EQ(result.components[0].route, Route::matrix_free);
}

TEST(Entry, OdometryFollowsTheChainWhateverTheClosuresSay) {
  auto [graph, truth] = exact_scene<2>(Shape::chain, 10, 1);
  PoseGraph<2> spoiled;
  spoiled.add_rotation(0, 9, Eigen::Rotation2Dd(1).matrix());
  for (const auto& edge : graph.measurements()) spoiled.add(edge);
  EXPECT_TRUE(spectral_init<2>(spoiled, with<2>(Method::odometry))
                  .pose(9)
                  .isApprox(truth[0].inverse() * truth[9]));
}

TEST(Entry, ThreadsAndConcurrentCallsChangeNothing) {
  const PoseGraph<2> graph = noisy_scene<2>(Shape::cycle, 34000, 1, {1e7, 1e4}).graph;
  const auto solve = [&](int threads) {
    Options<2> options;
    options.threads = threads;
    return spectral_init<2>(graph, options);
  };
  auto other = std::async(std::launch::async, solve, 2);
  const Result<2> result = solve(1);
  EXPECT_TRUE(result.ok());
  EXPECT_TRUE(result.rotations == other.get().rotations);
}

TEST(Entry, NumericalTroubleIsAStatusWithUsablePoses) {
  const PoseGraph<3> graph = noisy_scene<3>(Shape::loopy, 300, 1, {1, 1}).graph;
  Options<3> options;
  options.eigen.max_products = 1;
  const Result<3> result = spectral_init<3>(graph, options);
  EXPECT_EQ(result.status, Status::numerical_failure);
  EXPECT_THAT(result.message, ::testing::HasSubstr("max_products"));
  EXPECT_NEAR(result.cost, cost_of(graph, result.poses()), 1e-8);
}

TEST(Entry, RefusesAnEmptyGraphAndBadOptionsByName) {
  EXPECT_REFUSED(InputError, spectral_init<3>({}), "empty");
  const PoseGraph<2> graph = exact_scene<2>(Shape::chain, 3, 1).graph;
  const std::map<std::string, void (*)(Options<2>&)> faults{
      {"threads is -1", [](Options<2>& o) { o.threads = -1; }},
      {"eigen.tolerance is nan", [](Options<2>& o) { o.eigen.tolerance = NAN; }},
      {"eigen.max_products is 0", [](Options<2>& o) { o.eigen.max_products = 0; }},
      {"refine.max_iterations is -2", [](Options<2>& o) { o.refine.max_iterations = -2; }},
      {"refine.certificate_tolerance is 0",
       [](Options<2>& o) { o.refine.certificate_tolerance = 0; }},
      {"robust.threshold is -1", [](Options<2>& o) { o.robust.threshold = -1; }},
      {"robust.trusted is 2", [](Options<2>& o) { o.robust.trusted = {2}; }},
      {"bounds.noise_samples is -1", [](Options<2>& o) { o.bounds.noise_samples = -1; }},
      {"bounds.truth has no pose 0", [](Options<2>& o) { o.bounds.truth.emplace(); }},
      {"covariance_frame is 7",
       [](Options<2>& o) { o.covariance_frame = static_cast<CovarianceFrame>(7); }}};
  for (const auto& fault : faults) {
    Options<2> options;
    fault.second(options);
    EXPECT_REFUSED(InputError, spectral_init<2>(graph, options), fault.first);
  }
}

}  // namespace
}  // namespace specsync::testing
