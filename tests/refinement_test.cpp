#include "support.hpp"

namespace specsync::testing {
namespace {

SUITE_IN_2D_AND_3D(Refinement);

TYPED_TEST(Refinement, EveryStartReachesTheCertifiedOptimumAndNoStepRaisesTheCost) {
  constexpr int d = TypeParam::value;
  const auto [graph, truth] = noisy_scene<d>(Shape::loopy, 60, 2);
  for (const Objective objective : {Objective::poses, Objective::rotations}) {
    Options<d> own = with<d>(Method::spectral, Goal::local_minimum);
    own.objective = objective;
    own.start = truth;
    const Result<d> optimum = spectral_init<d>(graph, own);
    for (const Method method : all_methods) {
      Options<d> options = with<d>(method, Goal::certified_optimum);
      options.objective = objective;
      std::vector<double> costs;
      options.progress = [&](const Progress& progress) {
        if (progress.cost) costs.push_back(*progress.cost);
        return true;
      };
      const Result<d> result = spectral_init<d>(graph, options);
      EXPECT_TRUE(result.certified);
      EXPECT_NEAR(result.cost, optimum.cost, 1e-8 * optimum.cost);
      EXPECT_NEAR(*result.lower_bound, result.cost, 1.1e-5 * result.cost);
      EXPECT_TRUE(costs.size() > 1 && std::is_sorted(costs.rbegin(), costs.rend()));
    }
  }
}

TYPED_TEST(Refinement, APerturbedOptimumIsRefusedWithTheDenseLowerBound) {
  constexpr int d = TypeParam::value;
  const PoseGraph<d> graph = noisy_scene<d>(Shape::loopy, 30, 3).graph;
  Options<d> options = with<d>(Method::spectral, Goal::certified_optimum);
  const Result<d> optimum = spectral_init<d>(graph, options);
  options.start = optimum.poses();
  Random random(1);
  for (auto& [id, pose] : *options.start) pose.rotate(sample_langevin<d>(2000, random));
  options.refine.max_iterations = 0;

  const Stack<d> rotations = rotations_of(*options.start);
  MatrixXd slack = Oracle<d>(graph).q;
  const MatrixXd product = slack * rotations.transpose() * rotations;
  for (Eigen::Index k = 0; k < slack.rows(); k += d) {
    slack.block<d, d>(k, k) -=
        (product.block<d, d>(k, k) + product.block<d, d>(k, k).transpose()) / 2;
  }
  for (const Route route : {Route::factored, Route::matrix_free}) {
    options.eigen.route = route;
    const Result<d> result = spectral_init<d>(graph, options);
    EXPECT_TRUE(result.ok() && !result.certified);
    EXPECT_NEAR(*result.lower_bound, product.trace() + 30 * d * eigenvalues_of(slack)[0],
                1e-4 * result.cost);
    EXPECT_LT(*result.lower_bound, optimum.cost);
  }
}

TYPED_TEST(Refinement, AWoundUpCycleIsRefusedAndThenEscaped) {
  constexpr int d = TypeParam::value;
  constexpr int n = 24;
  PoseGraph<d> graph;
  Options<d> options = with<d>(Method::spectral, Goal::certified_optimum);
  options.start.emplace();
  for (int i = 0; i < n; ++i) {
    graph.add_rotation(i, (i + 1) % n, Rotation<d>::Identity());
    Pose<d>& pose = (*options.start)[i] = Pose<d>::Identity();
    pose.linear().template topLeftCorner<2, 2>() = Eigen::Rotation2Dd(2 * M_PI * i / n).matrix();
  }
  options.refine.escape_local_minima = false;
  const Result<d> stuck = spectral_init<d>(graph, options);
  EXPECT_FALSE(stuck.certified);
  EXPECT_NEAR(stuck.cost, 4 * n * (1 - std::cos(2 * M_PI / n)), 1e-9);
  EXPECT_EQ(stuck.lower_bound, 0.0);

  options.refine.escape_local_minima = true;
  const Result<d> freed = spectral_init<d>(graph, options);
  EXPECT_TRUE(freed.certified);
  EXPECT_LT(freed.cost, 1e-12);
}

TYPED_TEST(Refinement, UnderHeavyNoiseEscapingHelpsAndTheLowerBoundHolds) {
  constexpr int d = TypeParam::value;
  int improved = 0;
  for (std::uint64_t seed = 0; seed < 12; ++seed) {
    const PoseGraph<d> graph = noisy_scene<d>(Shape::loopy, 25, seed, {0.3, 2}).graph;
    Options<d> options = with<d>(Method::odometry, Goal::certified_optimum);
    const Result<d> best = spectral_init<d>(graph, options);
    options.refine.escape_local_minima = false;
    const Result<d> plain = spectral_init<d>(graph, options);
    EXPECT_LE(best.cost, plain.cost * (1 + 1e-9));
    EXPECT_LE(*plain.lower_bound, *best.lower_bound * (1 + 1e-9));
    EXPECT_GT(*best.lower_bound, 0.7 * best.cost);
    options.method = Method::spectral;
    EXPECT_LE(*best.lower_bound, spectral_init<d>(graph, options).cost);
    improved += best.cost < 0.999 * plain.cost ? 1 : 0;
  }
  EXPECT_GT(improved, 0);
}

TYPED_TEST(Refinement, CertifiesZeroCost) {
  constexpr int d = TypeParam::value;
  for (const Shape shape : shapes) {
    const Result<d> result = spectral_init<d>(exact_scene<d>(shape, 30, 1).graph,
                                              with<d>(Method::spectral, Goal::certified_optimum));
    EXPECT_TRUE(result.certified && result.warnings.empty());
    EXPECT_LT(result.cost, 1e-12);
  }
}

// Lambda's error is of the first order in the gap, so only the lifted point can certify these.
TEST(Certificate, ALooserToleranceCertifiesMore) {
  int gaps = 0;
  for (std::uint64_t seed = 0; seed < 30; ++seed) {
    const PoseGraph<2> graph = noisy_scene<2>(Shape::loopy, 25, seed, {0.8, 2}).graph;
    Options<2> options = with<2>(Method::spectral, Goal::certified_optimum);
    const Result<2> strict = spectral_init<2>(graph, options);
    if (strict.certified) continue;
    ++gaps;
    options.refine.certificate_tolerance = 1.2 * (1 - *strict.lower_bound / strict.cost);
    EXPECT_TRUE(spectral_init<2>(graph, options).certified) << seed;
  }
  EXPECT_GT(gaps, 3);
}

TEST(WarmStart, ChainsNewPosesOnToTheLastResult) {
  const PoseGraph<3> graph = noisy_scene<3>(Shape::loopy, 100, 1, {5000, 2000}).graph;
  Options<3> options = with<3>(Method::spectral, Goal::local_minimum);
  const Result<3> cold = spectral_init<3>(graph, options);
  options.start = cold.poses();
  options.start->erase(options.start->find(95), options.start->end());
  const Result<3> warm = spectral_init<3>(graph, options);
  EXPECT_EQ(warm.components[0].start, Start::given);
  EXPECT_LT(warm.initial_cost, 2 * cold.cost);
  EXPECT_NEAR(warm.cost, cold.cost, 1e-9 * cold.cost);
}

TEST(Polish, StopsAtTheLimitOrWhenCancelled) {
  const PoseGraph<3> graph = noisy_scene<3>(Shape::loopy, 80, 5).graph;
  Options<3> options = with<3>(Method::odometry, Goal::local_minimum);
  options.refine.max_iterations = 2;
  const Result<3> limited = spectral_init<3>(graph, options);
  EXPECT_EQ(limited.iterations, 2);
  EXPECT_LT(limited.cost, limited.initial_cost / 2);
  EXPECT_TRUE(limited.ok() && find_warning(limited.warnings, WarningKind::iteration_limit));

  options = with<3>(Method::odometry, Goal::certified_optimum);
  options.progress = [](const Progress& progress) { return progress.iteration < 2; };
  const Result<3> cancelled = spectral_init<3>(graph, options);
  EXPECT_EQ(cancelled.status, Status::cancelled);
  EXPECT_FALSE(cancelled.certified);
  EXPECT_DOUBLE_EQ(cancelled.cost, limited.cost);
}

TEST(Polish, MendsLocalizedEigenvectors) {
  // A weak tail is cheap to hold the eigenvectors, while the noisy core is dear.
  PoseGraph<2> graph = noisy_scene<2>(Shape::complete, 20, 1).graph;
  const double core = spectral_init<2>(graph, with<2>(Method::spectral, Goal::local_minimum)).cost;
  for (Id i = 19; i < 200; ++i) graph.add(i, i + 1, Pose<2>::Identity(), Weights{0.1, 1});
  EXPECT_TRUE(find_warning(spectral_init<2>(graph).warnings, WarningKind::localized));
  const Result<2> refined =
      spectral_init<2>(graph, with<2>(Method::spectral, Goal::certified_optimum));
  EXPECT_TRUE(refined.certified && refined.warnings.empty());
  EXPECT_NEAR(refined.cost, core, 1e-7 * core);
}

}  // namespace
}  // namespace specsync::testing
