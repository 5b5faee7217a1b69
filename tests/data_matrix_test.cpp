#include "support.hpp"

namespace specsync::testing {
namespace {

SUITE_IN_2D_AND_3D(Matrices);

TYPED_TEST(Matrices, MatchTheDenseOracle) {
  constexpr int d = TypeParam::value;
  for (const Shape shape : shapes) {
    const PoseGraph<d> graph = noisy_scene<d>(shape, 21, 1).graph;
    const Oracle<d> oracle(graph);
    EXPECT_TRUE(MatrixXd(connection_laplacian(graph)).isApprox(oracle.connection));
    EXPECT_TRUE(MatrixXd(rotation_weight_laplacian(graph)).isApprox(oracle.kappa_laplacian));
    EXPECT_TRUE(MatrixXd(translation_weight_laplacian(graph)).isApprox(oracle.tau_laplacian));
    EXPECT_TRUE(DataMatrix<d>(graph).dense().isApprox(oracle.q, 1e-10));
    EXPECT_TRUE(DataMatrix<d>(graph, Terms::rotation).dense().isApprox(oracle.connection));
    EXPECT_LT((DataMatrix<d>(graph, Terms::translation).dense() - oracle.q_tau).norm(), 1e-8);
  }
}

TYPED_TEST(Matrices, TheTraceIsTheEdgewiseCostAtTheBestTranslations) {
  constexpr int d = TypeParam::value;
  auto [graph, poses] = noisy_scene<d>(Shape::loopy, 30, 2);
  const DataMatrix<d> q(graph);
  const Stack<d> rotations = rotations_of(poses);
  const Stack<d> translations = q.translations(rotations);
  for (auto& [id, pose] : poses) pose.translation() = translations.col(id);
  const double cost = cost_of(graph, poses);
  EXPECT_NEAR((q.multiply(rotations) * rotations.transpose()).trace(), cost, 1e-9 * cost);
  EXPECT_NEAR((rotations * Oracle<d>(graph).q * rotations.transpose()).trace(), cost, 1e-9 * cost);
  EXPECT_NEAR(q.cost(rotations), cost, 1e-12 * cost);
  EXPECT_REFUSED(InputError, q.cost(translations), "number of columns is 30");
}

// Trees and exact data give a d-fold zero, the plane doubles every eigenvalue of the connection
// Laplacian, and equal weights on a star or a complete graph repeat the rest many times.
TYPED_TEST(Matrices, NoSolverMissesARepeatedEigenvalue) {
  constexpr int d = TypeParam::value;
  for (std::uint64_t seed = 0; seed < 144; ++seed) {
    const Shape shape = shapes[seed % 6];
    const Id n = 3 + seed * 7 % 32;
    const PoseGraph<d> graph = seed / 6 % 2 == 0 ? exact_scene<d>(shape, n, seed, {3, 2}, 0).graph
                                                 : noisy_scene<d>(shape, n, seed).graph;
    const bool full = seed / 12 % 2 == 0;
    const MatrixXd dense = full ? Oracle<d>(graph).q : Oracle<d>(graph).connection;
    const VectorXd expected = eigenvalues_of(dense).head(d + 2);
    const DataMatrix<d> q(graph, full ? Terms::all : Terms::rotation);
    for (const Route route : {Route::factored, Route::matrix_free}) {
      for (const Eigensolver solver : {Eigensolver::block, Eigensolver::spectra}) {
        SCOPED_TRACE(::testing::Message()
                     << "seed " << seed << ", route " << static_cast<int>(route) << ", solver "
                     << static_cast<int>(solver));
        EigenOptions options{route, solver};
        options.spectra_alone = true;
        const Eigenpairs pairs = q.smallest_eigenpairs(d + 2, options);
        const double scale = expected[d + 1];
        ASSERT_LT((pairs.values - expected).norm(), 1e-5 * scale);
        ASSERT_TRUE(((pairs.values - pairs.errors - expected).array() < 1e-9 * scale).all());
        ASSERT_TRUE((pairs.vectors * pairs.vectors.transpose()).isIdentity(1e-6));
        ASSERT_NEAR((pairs.vectors * dense * pairs.vectors.transpose()).trace(), expected.sum(),
                    1e-5 * scale);
      }
    }
  }
}

TYPED_TEST(Matrices, DoNotMisreadAResultThatHasAFixedPose) {
  constexpr int d = TypeParam::value;
  for (const Id fixed : {0, 4, 11}) {
    auto [graph, truth] = noisy_scene<d>(Shape::loopy, 12, 1);
    graph.fix_pose(fixed, truth[fixed]);
    const Result<d> result = spectral_init<d>(graph);
    const DataMatrix<d> q(graph);
    EXPECT_NEAR(q.cost(q.rotations_of(result.poses())), result.cost, 1e-9 * result.cost);
    EXPECT_REFUSED(InputError, q.cost(result.rotations), "rotations_of(result.poses())");
    EXPECT_REFUSED(InputError, q.translations(result.rotations), "fixed pose");
    // A stack in Q's own order passes, even in a frame that gives it the fixed pose's rotation
    // there.
    Stack<d> own = q.rotations_of(result.poses());
    const auto place = static_cast<Eigen::Index>(d * fixed);
    own = truth[fixed].linear() * own.template middleCols<d>(place).transpose() * own;
    own.template middleCols<d>(place) = truth[fixed].linear();
    EXPECT_NEAR(q.cost(own), result.cost, 1e-9 * result.cost);
  }
}

TEST(Eigenpairs, FindsTheZerosOfEveryComponent) {
  PoseGraph<3> graph;
  for (const Id offset : {0, 100}) {
    const PoseGraph<3> part = exact_scene<3>(Shape::loopy, 15, offset).graph;
    for (const auto& edge : part.measurements()) {
      graph.add(
          {edge.from + offset, edge.to + offset, edge.rotation, edge.translation, edge.weights});
    }
  }
  const VectorXd values = DataMatrix<3>(graph).smallest_eigenpairs(7).values;
  EXPECT_LT(values.head(6).norm(), 1e-8);
  EXPECT_NEAR(values[6], eigenvalues_of(DataMatrix<3>(graph).dense())[6], 1e-5 * values[6]);
}

// Noise alone sets a long ring's eigenvalues apart, so Lanczos restarts many times.
TEST(Eigenpairs, StayOrthogonalThroughManyRestarts) {
  constexpr Id n = 3000;
  PoseGraph<3> ring;
  for (Id i = 0; i < n; ++i) {
    for (const Id hop : {1, 2, 3}) {
      ring.add(i, (i + hop) % n, Pose<3>::Identity(), Weights{500, 10});
    }
  }
  Random random(1);
  const DataMatrix<3> q(noisy_graph(ring, random));
  const Eigenpairs pairs = q.smallest_eigenpairs(3, {Route::factored, Eigensolver::block});
  const VectorXd expected =
      q.smallest_eigenpairs(3, {Route::factored, Eigensolver::spectra}).values;
  EXPECT_GT(pairs.products, 40);
  EXPECT_TRUE(pairs.values.isApprox(expected, 1e-6));
  EXPECT_TRUE((pairs.vectors * pairs.vectors.transpose()).isIdentity(1e-6));
  EXPECT_NEAR(n * pairs.values.sum(), 34159.6, 0.3);
}

TEST(Eigenpairs, ComeApartAlongAUniformCorridor) {
  PoseGraph<2> corridor;
  for (Id i = 0; i < 3000; ++i) {
    for (const double angle : {-0.1, 0.1}) {
      corridor.add_rotation(i, i + 1, Eigen::Rotation2Dd(angle).matrix());
    }
  }
  for (const Eigensolver solver : {Eigensolver::block, Eigensolver::spectra}) {
    const Eigenpairs pairs =
        DataMatrix<2>(corridor).smallest_eigenpairs(2, {Route::factored, solver});
    EXPECT_NEAR(pairs.values[1], 4 * (1 - std::cos(0.1)), 1e-4);
    EXPECT_LT(pairs.products, 300);
  }
}

TEST(Eigenpairs, AStalledMatrixFreeIterationFallsBackToTheFactor) {
  const DataMatrix<3> q(noisy_scene<3>(Shape::cycle, 400, 1).graph);
  const Eigenpairs factored = q.smallest_eigenpairs(3, {Route::factored, Eigensolver::block});
  const int enough_for_the_factor = factored.products + 1;
  const Eigenpairs pairs = q.smallest_eigenpairs(
      3, {Route::matrix_free, Eigensolver::block, 1e-5, enough_for_the_factor});
  EXPECT_EQ(pairs.route, Route::factored);
  EXPECT_TRUE(pairs.values.isApprox(factored.values));
}

}  // namespace
}  // namespace specsync::testing
