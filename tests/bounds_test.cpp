#include "support.hpp"

namespace specsync::testing {
namespace {

SUITE_IN_2D_AND_3D(Guarantees);

template <int d>
Bounds bounds_for(const Simulation<d>& scene, Method method = Method::spectral,
                  Goal goal = Goal::initialization) {
  Options<d> options = with<d>(method, goal);
  options.bounds.truth = scene.truth;
  const Result<d> result = spectral_init<d>(scene.graph, options);
  EXPECT_TRUE(result.ok()) << result.message;
  return result.components[0].bounds.value();
}

TYPED_TEST(Guarantees, MatchTheDenseOracle) {
  constexpr int d = TypeParam::value;
  const Simulation<d> scene = noisy_scene<d>(Shape::loopy, 40, 1);
  const Oracle<d> noisy(scene.graph);
  const Oracle<d> exact(noiseless_graph(scene.graph, scene.truth));
  const double norm = eigenvalues_of(noisy.q - exact.q).cwiseAbs().maxCoeff();
  const double rotation_norm =
      eigenvalues_of(noisy.connection - exact.connection).cwiseAbs().maxCoeff();
  const double gap = eigenvalues_of(exact.q)[d];
  const double connectivity = eigenvalues_of(exact.kappa_laplacian)[1];
  const double root = std::sqrt(40.0 * d);

  const Bounds bounds = bounds_for(scene);
  const TruthBounds& got = *bounds.truth;
  const double sqrt2 = std::sqrt(2);
  EXPECT_NEAR(bounds.algebraic_connectivity / connectivity, 1, 1e-4);
  EXPECT_NEAR(got.full.eigenvectors_to_truth.value / (root * norm / gap), 2 * sqrt2, 1e-3);
  EXPECT_NEAR(got.full.initialization_to_truth.value / (root * norm / gap), 4 * sqrt2, 1e-3);
  EXPECT_NEAR(got.full.optimum_to_truth.value / (root * norm / gap), 8, 1e-3);
  EXPECT_NEAR(got.full.initialization_to_optimum.value / (root * norm / gap), 8 + 4 * sqrt2, 1e-3);
  EXPECT_NEAR(got.by_connectivity.optimum_to_truth.value / (root * norm / connectivity), 8, 1e-3);
  EXPECT_NEAR(
      got.rotation_only.initialization_to_truth.value / (root * rotation_norm / connectivity),
      4 * sqrt2, 1e-3);
  EXPECT_DOUBLE_EQ(got.full.optimum_to_truth.ceiling, sqrt2 * root);
  EXPECT_FALSE(got.full.optimum_to_truth.informative());
}

TYPED_TEST(Guarantees, NoneIsViolated) {
  constexpr int d = TypeParam::value;
  int informative = 0;
  for (std::uint64_t seed = 0; seed < 48; ++seed) {
    SCOPED_TRACE(seed);
    const double precision = std::pow(10, seed / 6);
    const Simulation<d> scene =
        noisy_scene<d>(shapes[seed % 6], 5 + seed % 23, seed, {5 * precision, precision});
    const Bounds bounds = bounds_for(scene);
    const TruthBounds& known = *bounds.truth;
    const Stack<d> truth = rotations_of(scene.truth);
    const Stack<d> y =
        std::sqrt(scene.truth.size()) * DataMatrix<d>(scene.graph).smallest_eigenpairs(d).vectors;
    const Result<d> start = spectral_init<d>(scene.graph);
    const Result<d> optimum =
        spectral_init<d>(scene.graph, with<d>(Method::spectral, Goal::certified_optimum));
    const double to_optimum =
        rotation_orbit_distance<d>(start.rotations, optimum.rotations).distance;

    EXPECT_LE(orthogonal_orbit_distance<d>(truth, y).distance,
              known.full.eigenvectors_to_truth.value);
    EXPECT_LE(known.error, known.full.initialization_to_truth.value);
    EXPECT_LE(rotation_orbit_distance<d>(truth, optimum.rotations).distance,
              known.full.optimum_to_truth.value);
    EXPECT_LE(to_optimum, known.full.initialization_to_optimum.value);
    EXPECT_LE(known.full.optimum_to_truth.value,
              known.by_connectivity.optimum_to_truth.value * 1.0001);
    EXPECT_LE(bounds_for(scene, Method::rotation_only).truth->error,
              known.rotation_only.initialization_to_truth.value);
    EXPECT_LE(*start.lower_bound, optimum.cost + 1e-12 * precision);
    if (!bounds.distance_to_optimum.informative()) continue;
    ++informative;
    EXPECT_LE(to_optimum, bounds.distance_to_optimum.value + 1e-9);
  }
  EXPECT_GT(informative, 40);
}

TYPED_TEST(Guarantees, VanishWithoutNoise) {
  const Bounds bounds = bounds_for(exact_scene<TypeParam::value>(Shape::loopy, 30, 1));
  EXPECT_LT(bounds.truth->full.initialization_to_optimum.value, 1e-8);
  EXPECT_LT(bounds.distance_to_optimum.value, 1e-5);
}

TEST(SimulatedBounds, AreSeededAndBracketTheActualOne) {
  const Simulation<3> cube = make_cube<3>({4, 0.5, {1e4, 100}});
  Options<3> options;
  EXPECT_FALSE(spectral_init<3>(cube.graph, options).components[0].bounds);
  options.bounds.noise_samples = 200;
  const auto simulate = [&] { return *spectral_init<3>(cube.graph, options).components[0].bounds; };
  const Bounds bounds = simulate();
  const TruthBounds actual = *bounds_for(cube).truth;
  const auto brackets = [](const BoundDistribution& distribution, const PerturbationBounds& one) {
    return distribution.quantile(0).value < one.initialization_to_truth.value &&
           one.initialization_to_truth.value < distribution.quantile(1).value;
  };
  EXPECT_TRUE(brackets(bounds.simulated, actual.full));
  EXPECT_TRUE(brackets(bounds.simulated_rotation_only, actual.rotation_only));
  EXPECT_EQ(bounds.simulated.quantile(0.5).value, bounds.simulated.samples[99].value);
  EXPECT_EQ(simulate().simulated.quantile(0.5).value, bounds.simulated.quantile(0.5).value);
  options.bounds.seed = 2;
  EXPECT_NE(simulate().simulated.quantile(0.5).value, bounds.simulated.quantile(0.5).value);
}

}  // namespace
}  // namespace specsync::testing
