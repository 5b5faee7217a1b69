#include "support.hpp"

namespace specsync::testing {
namespace {

SUITE_IN_2D_AND_3D(Guarantees);

template <int d>
Bounds bounds_for(const Simulation<d>& scene) {
  Options<d> options;
  options.bounds.truth = scene.truth;
  const Result<d> result = spectral_init<d>(scene.graph, options);
  EXPECT_TRUE(result.ok()) << result.message;
  return result.components[0].bounds.value();
}

void expect_paper_bounds(const PerturbationBounds& got, double size, double norm, double gap) {
  const double unit = std::sqrt(size) * norm / gap;
  const double sqrt2 = std::sqrt(2);
  EXPECT_NEAR(got.perturbation_norm / norm, 1, 1e-4);
  EXPECT_NEAR(got.spectral_gap / gap, 1, 1e-4);
  EXPECT_NEAR(got.eigenvectors_to_truth.value / unit, 2 * sqrt2, 1e-3);
  EXPECT_NEAR(got.initialization_to_truth.value / unit, 4 * sqrt2, 1e-3);
  EXPECT_NEAR(got.optimum_to_truth.value / unit, 8, 1e-3);
  EXPECT_NEAR(got.initialization_to_optimum.value / unit, 8 + 4 * sqrt2, 1e-3);
  EXPECT_DOUBLE_EQ(got.optimum_to_truth.ceiling, std::sqrt(2 * size));
  EXPECT_EQ(got.optimum_to_truth.informative(), 8 * unit < std::sqrt(2 * size));
}

/// Scenes of every shape, from heavy noise to almost none.
template <int d>
Simulation<d> bounded_scene(std::uint64_t seed) {
  const double precision = std::pow(10, seed / 6);
  return noisy_scene<d>(shapes[seed % 6], 5 + seed % 23, seed, {5 * precision, precision});
}

TYPED_TEST(Guarantees, ThePapersMatchTheDenseOracle) {
  constexpr int d = TypeParam::value;
  for (std::uint64_t seed = 0; seed < 48; ++seed) {
    SCOPED_TRACE(seed);
    const Simulation<d> scene = bounded_scene<d>(seed);
    const Oracle<d> noisy(scene.graph);
    const Oracle<d> exact(noiseless_graph(scene.graph, scene.truth));
    const auto norm_of = [](const MatrixXd& matrix) {
      return eigenvalues_of(matrix).cwiseAbs().maxCoeff();
    };
    const double norm = norm_of(noisy.q - exact.q);
    const double connectivity = eigenvalues_of(exact.kappa_laplacian)[1];
    const auto size = static_cast<double>(d * exact.n);

    const Bounds bounds = bounds_for(scene);
    EXPECT_NEAR(bounds.algebraic_connectivity / connectivity, 1, 1e-4);
    expect_paper_bounds(bounds.truth->full, size, norm, eigenvalues_of(exact.q)[d]);
    expect_paper_bounds(bounds.truth->by_connectivity, size, norm, connectivity);
    expect_paper_bounds(bounds.truth->rotation_only, size,
                        norm_of(noisy.connection - exact.connection), connectivity);

    const Stack<d> truth = rotations_of(scene.truth);
    const Stack<d> estimate = spectral_init<d>(scene.graph).rotations;
    const double error =
        (truth - svd_projection<d>(truth * estimate.transpose()) * estimate).norm();
    EXPECT_NEAR(bounds.truth->error / error, 1, 1e-6);
  }
}

// Unlike the paper's, this bound is tight enough for the inequality to be a test too.
TYPED_TEST(Guarantees, TheOneFromTheDataMatchesTheDenseOracleAndHolds) {
  constexpr int d = TypeParam::value;
  int informative = 0;
  for (std::uint64_t seed = 0; seed < 48; ++seed) {
    SCOPED_TRACE(seed);
    const Simulation<d> scene = bounded_scene<d>(seed);
    const Oracle<d> oracle(scene.graph);
    const Eigen::SelfAdjointEigenSolver<MatrixXd> eigen(oracle.q);
    const VectorXd& values = eigen.eigenvalues();
    const auto n = static_cast<double>(oracle.n);
    const Stack<d> y = std::sqrt(n) * eigen.eigenvectors().leftCols(d).transpose();
    const Result<d> start = spectral_init<d>(scene.graph);
    const double excess = std::max(0.0, start.cost - n * values.head(d).sum());
    const double expected = orthogonal_orbit_distance<d>(start.rotations, y).distance +
                            std::sqrt(2 * excess / (values[d] - values[d - 1]));

    const Bound bound = bounds_for(scene).distance_to_optimum;
    if (!bound.informative()) continue;
    ++informative;
    // The allowances for the eigenvalues' errors only add to it. The oracle has the root of its
    // own.
    EXPECT_GE(bound.value, expected - 1e-5);
    EXPECT_LE(bound.value, 1.05 * expected + 1e-4);
    const Result<d> optimum =
        spectral_init<d>(scene.graph, with<d>(Method::spectral, Goal::certified_optimum));
    EXPECT_LE(rotation_orbit_distance<d>(start.rotations, optimum.rotations).distance,
              bound.value + 1e-9);
    EXPECT_LE(*start.lower_bound, optimum.cost + 1e-12 * values[d]);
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
  options.bounds.noise_samples = 3;
  const double median = simulate().simulated.quantile(0.5).value;
  EXPECT_EQ(simulate().simulated.quantile(0.5).value, median);
  options.bounds.seed = 2;
  EXPECT_NE(simulate().simulated.quantile(0.5).value, median);
}

}  // namespace
}  // namespace specsync::testing
