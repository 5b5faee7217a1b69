#include "support.hpp"

namespace specsync::testing {
namespace {

SUITE_IN_2D_AND_3D(Eigensolvers);

TYPED_TEST(Eigensolvers, AreChosenByWhatTheEstimateIsFor) {
  constexpr int d = TypeParam::value;
  const PoseGraph<d> graph = noisy_scene<d>(Shape::loopy, 60, 1).graph;
  const auto used = [&](Options<d> options, EigenOptions eigen = {}) {
    options.eigen = eigen;
    return spectral_init<d>(graph, options).components[0].eigensolver;
  };
  const Options<d> refined = with<d>(Method::spectral, Goal::local_minimum);
  EXPECT_EQ(used({}), EigensolverUsed::spectra);
  EXPECT_EQ(used(with<d>(Method::rotation_only)), EigensolverUsed::spectra);
  EXPECT_EQ(used(with<d>(Method::chordal)), EigensolverUsed::none);
  EXPECT_EQ(used({}, {Route::factored, Eigensolver::block}), EigensolverUsed::block);
  EXPECT_EQ(used({}, {Route::matrix_free}), EigensolverUsed::lobpcg);
  EXPECT_EQ(used(refined), EigensolverUsed::block);
  EigenOptions alone;
  EXPECT_EQ(alone.solver, Eigensolver::spectra);  // a value that every release can name
  alone.spectra_alone = true;
  EXPECT_EQ(used(refined, alone), EigensolverUsed::spectra);
  alone.route = Route::matrix_free;
  EXPECT_EQ(used({}, alone), EigensolverUsed::spectra);
}

TYPED_TEST(Eigensolvers, AgreeWithTheDenseOneOnTinyGraphs) {
  constexpr int d = TypeParam::value;
  for (std::uint64_t seed = 0; seed < 60; ++seed) {
    const Id n = 3 + seed % 7;
    const DataMatrix<d> q(seed % 5 == 0 ? exact_scene<d>(shapes[seed % 6], n, seed).graph
                                        : noisy_scene<d>(shapes[seed % 6], n, seed).graph);
    const Eigenpairs pairs = q.smallest_eigenpairs(d);
    const Eigenpairs dense = q.smallest_eigenpairs(d, {Route::factored, Eigensolver::block});
    EXPECT_EQ(pairs.eigensolver, EigensolverUsed::spectra);
    EXPECT_EQ(dense.eigensolver, EigensolverUsed::dense);
    EXPECT_LT(
        (pairs.vectors.transpose() * pairs.vectors - dense.vectors.transpose() * dense.vectors)
            .norm(),
        1e-7)
        << seed;
  }
}

TYPED_TEST(Eigensolvers, MakeDoWithTheProductsThatTheBlockSolverNeeds) {
  constexpr int d = TypeParam::value;
  const DataMatrix<d> q(noisy_scene<d>(Shape::cycle, 300, 1).graph, Terms::rotation);
  const Eigenpairs block = q.smallest_eigenpairs(d, {Route::factored, Eigensolver::block});
  EigenOptions limited;
  limited.max_products = block.products;
  EXPECT_TRUE(q.smallest_eigenpairs(d, limited).values.isApprox(block.values, 1e-6));
}

TYPED_TEST(Eigensolvers, SolveALongChainExactlyInDoubles) {
  constexpr int d = TypeParam::value;
  const Result<d> result = spectral_init<d>(exact_scene<d>(Shape::chain, 8000, 1).graph);
  EXPECT_EQ(result.components[0].arithmetic, Arithmetic::standard);
  EXPECT_LT(result.cost, 1e-12);
}

/// Runs Spectra on a diagonal matrix, and checks the pairs and their stated residuals.
void expect_largest(const VectorXd& diagonal, int count, double tolerance) {
  const auto apply = [&](const double* in, double* out) {
    VectorXd::Map(out, diagonal.size()) = diagonal.cwiseProduct(VectorXd::Map(in, diagonal.size()));
  };
  const detail::RitzPairs pairs =
      detail::largest_by_spectra(apply, diagonal.size(), count, tolerance, 3000, nullptr);
  ASSERT_TRUE(pairs.converged());
  std::vector<double> expected(diagonal.begin(), diagonal.end());
  std::partial_sort(expected.begin(), expected.begin() + count, expected.end(), std::greater<>());
  const MatrixXd vectors = MatrixXd::Map(pairs.vectors.data(), count, diagonal.size());
  EXPECT_TRUE((vectors * vectors.transpose()).isIdentity(1e-10));
  for (int k = 0; k < count; ++k) {
    EXPECT_NEAR(pairs.values[k], expected[k], 2 * tolerance * expected[k]);
    EXPECT_LE(expected[k], pairs.values[k] + 2 * pairs.residuals[k]);
    const VectorXd x = vectors.row(k);
    EXPECT_NEAR(x.dot(diagonal.cwiseProduct(x)), expected[k], 2 * tolerance * expected[k]);
  }
}

TEST(SpectraLanczos, FindsEveryCopyOfARepeatedOrNearlyRepeatedEigenvalue) {
  Random random(1);
  for (int trial = 0; trial < 120; ++trial) {
    SCOPED_TRACE(trial);
    const double rest = std::array{1e-9, 0.1, 0.7, 0.97}.at(trial % 4);
    const double split = std::array{0.0, 1e-13, 1e-9, 1e-6, 1e-3}.at(trial % 5);
    VectorXd diagonal(200);
    for (double& value : diagonal) value = rest * random.uniform();
    // A triple, a pair above a single value, or a pair that dwarfs it.
    const double height = std::array{1.0, 1.5, 1e8}.at(trial % 3);
    diagonal.segment(trial, 3) << height, height * (1 + split), 1;
    expect_largest(diagonal, 3, trial < 60 ? 1e-5 : 1e-9);
  }
}

TEST(SpectraLanczos, ConvergesThroughManyRestarts) {
  expect_largest(VectorXd::LinSpaced(700, 0, 1), 3, 1e-10);
}

}  // namespace
}  // namespace specsync::testing
