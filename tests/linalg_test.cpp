#include <specsync/detail/linalg/extended_cholesky.hpp>

#include "support.hpp"

namespace specsync::testing {
namespace {

/// One random sparse matrix in three forms. It has chains, and a dense corner that makes panels.
template <int size>
void check_factors_against_dense() {
  using namespace detail;
  constexpr int n = 40;
  constexpr int height = padded<size>;
  Random random(size);
  auto links = Buffer<Link>::with_room(Index{n} * n);
  for (int j = 1; j < n; ++j) {
    for (int i = 0; i < j; ++i) {
      if (i + 1 == j || j < 12 || random.uniform() < 0.02) links.push_back({i, j});
    }
  }
  const Pattern pattern(n, links);
  BlockCholesky<size> standard(pattern);
  ExtendedCholesky extended(pattern, size);
  MatrixXd dense = MatrixXd::Zero(Index{n} * size, Index{n} * size);
  for (const Link& link : links) {
    for (int k = 0; k < 2 * size; ++k) {
      const auto a = from_eigen(random.normal_vector<size>());
      const auto b = from_eigen(random.normal_vector<size>());
      standard.add_diagonal(link.from, times_transposed(a, a));
      standard.add_diagonal(link.to, times_transposed(b, b));
      standard.add(link.from, link.to, times_transposed(a, b));
      extended.add_square(1, link.from, a.values, link.to, b.values);
      VectorXd row = VectorXd::Zero(dense.rows());
      std::copy_n(a.values, size, &row[link.from * size]);
      std::copy_n(b.values, size, &row[link.to * size]);
      dense += row * row.transpose();
    }
  }
  const Gauge gauge{Buffer<std::uint8_t>::zeros(n)};
  ASSERT_TRUE(standard.factorize(gauge) && extended.factorize(gauge));

  const auto unknown = [&](int k) { return pattern.order()[k / size] * size + k % size; };
  MatrixXd ordered = dense;
  for (int k = 0; k < dense.size(); ++k) {
    ordered(k) = dense(unknown(k % (n * size)), unknown(k / (n * size)));
  }
  const MatrixXd lower = ordered.llt().matrixL();
  for (int k = 0; k < n; ++k) {
    for (Index p = pattern.starts()[k] + 1; p < pattern.starts()[k + 1]; ++p) {
      const MatrixXd block = MatrixXd::Map(standard.factor_block(p), height, size).topRows(size);
      ASSERT_LT((block - lower.block(pattern.rows()[p] * size, k * size, size, size)).norm(),
                1e-10);
    }
  }

  const MatrixXd inverse = dense.llt().solve(MatrixXd::Identity(dense.rows(), dense.rows()));
  MatrixXd x = MatrixXd::Zero(height, n);
  x(0, 5) = 1;
  MatrixXd y = x;
  standard.solve(x.data());
  extended.solve([&](int node, int k) { return &y(k, node); });
  MatrixXd rows = MatrixXd::Identity(2, dense.rows());
  standard.solve(SplitRows<2, size, size>{rows.data(), nullptr});
  EXPECT_TRUE(rows.isApprox(inverse.topRows(2), 1e-10));
  for (const MatrixXd& solved : {x, y}) {
    const MatrixXd unpadded = solved.topRows(size);
    EXPECT_TRUE(
        VectorXd::Map(unpadded.data(), unpadded.size()).isApprox(inverse.col(5 * size), 1e-10));
  }
  for (const Vector& diagonal :
       {inverse_diagonal(standard), extended.inverse_diagonal(ExtendedCholesky::Part::inverse)}) {
    for (Index i = 0; i < n; ++i) {
      ASSERT_TRUE(MatrixXd::Map(&diagonal[i * size * size], size, size)
                      .isApprox(inverse.block(i * size, i * size, size, size), 1e-10));
    }
  }
}

TEST(BlockCholesky, MatchesADenseFactor) {
  check_factors_against_dense<1>();
  check_factors_against_dense<3>();
  check_factors_against_dense<6>();
}

TEST(BlockCholesky, RefusesAnIndefiniteMatrix) {
  const detail::Pattern pattern(2, detail::Buffer<detail::Link>::filled(1, {0, 1}));
  detail::BlockCholesky<1> matrix(pattern);
  matrix.add_diagonal(0, {{1}});
  matrix.add_diagonal(1, {{1}});
  matrix.add(0, 1, {{2}});
  EXPECT_FALSE(matrix.factorize({detail::Buffer<std::uint8_t>::zeros(2)}));
}

TEST(SymmetricEigen, MatchesEigens) {
  Random random(1);
  for (int n = 1; n <= 24; ++n) {
    MatrixXd root(n, n / 2 + 1);  // so that zero is repeated
    for (Eigen::Index k = 0; k < root.size(); ++k) root(k) = random.normal();
    const MatrixXd matrix = root * root.transpose();
    const detail::SymmetricEigen eigen(detail::Dense(n, n, matrix.data()));
    const MatrixXd vectors = MatrixXd::Map(eigen.vectors.data(), n, n);
    const VectorXd values = VectorXd::Map(eigen.values.data(), n);
    EXPECT_TRUE(values.reverse().isApprox(eigenvalues_of(matrix), 1e-13));
    EXPECT_TRUE(
        (vectors.transpose() * MatrixXd(values.asDiagonal()) * vectors).isApprox(matrix, 1e-13));
  }
}

}  // namespace
}  // namespace specsync::testing
