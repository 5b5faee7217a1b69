#include <limits>
#include <set>
#include <specsync/detail/linalg/extended_cholesky.hpp>
#include <specsync/detail/linalg/spectra_lanczos.hpp>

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
      if (i + 1 == j || j < 22 || random.uniform() < 0.02) links.push_back({i, j});
    }
  }
  const Pattern pattern(n, links);
  BlockCholesky<size> standard(pattern);
  ExtendedCholesky extended(pattern, size);
  MatrixXd dense = MatrixXd::Zero(Index{n} * size, Index{n} * size);
  standard.assemble(links, nullptr, [&](Index e, const auto& blocks) {
    const Link link = links[e];
    for (int k = 0; k < 2 * size; ++k) {
      const auto a = from_eigen(random.normal_vector<size>());
      const auto b = from_eigen(random.normal_vector<size>());
      blocks.from.add(times_transposed(a, a));
      blocks.to.add(times_transposed(b, b));
      blocks.between.add(times_transposed(a, b));
      extended.add_square(1, link.from, a.values, link.to, b.values);
      const auto place = [&](int i) { return (i < size ? link.from : link.to) * size + i % size; };
      const auto entry = [&](int i) { return i < size ? a[i] : b[i - size]; };
      for (int i = 0; i < 2 * size; ++i) {
        for (int j = 0; j < 2 * size; ++j) dense(place(i), place(j)) += entry(i) * entry(j);
      }
    }
  });
  const FixedUnknowns gauge{Buffer<std::uint8_t>::zeros(n)};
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
  EXPECT_NEAR(standard.log_determinant(), 2 * lower.diagonal().array().log().sum(), 1e-8);

  InverseForms<size> by_solves(standard);
  InverseForms<size> by_selected(standard, selected_inverse(standard));
  for (int trial = 0; trial < 30; ++trial) {
    const Index count = 1 + trial % 5;
    SparseColumns load{Buffer<int>(count), Vector(count * size * size)};
    for (double& entry : load.blocks) entry = random.uniform() - 0.5;
    MatrixXd columns = MatrixXd::Zero(dense.rows(), size);
    for (Index k = 0; k < count; ++k) {
      load.nodes[k] = static_cast<int>(below(n, random));
      columns.middleRows(Index{load.nodes[k]} * size, size) +=
          MatrixXd::Map(&load.blocks[k * size * size], size, size);
    }
    const MatrixXd expected = columns.transpose() * inverse * columns;
    for (InverseForms<size>* forms : {&by_solves, &by_selected}) {
      ASSERT_TRUE(MatrixXd::Map(forms->of(load).values, size, size).isApprox(expected, 1e-10));
    }
  }
}

TEST(BlockCholesky, MatchesADenseFactor) {
  check_factors_against_dense<1>();
  check_factors_against_dense<3>();
  check_factors_against_dense<4>();
  check_factors_against_dense<6>();
}

TEST(BlockCholesky, RefusesAnIndefiniteMatrix) {
  const auto links = detail::Buffer<detail::Link>::filled(1, {0, 1});
  const detail::Pattern pattern(2, links);
  detail::BlockCholesky<1> matrix(pattern);
  matrix.assemble(links, nullptr, [](Eigen::Index, const auto& blocks) {
    blocks.from(0, 0) = blocks.to(0, 0) = 1;
    blocks.between(0, 0) = 2;
  });
  EXPECT_FALSE(matrix.factorize({detail::Buffer<std::uint8_t>::zeros(2)}));
}

/// The rows below each column, by eliminating the nodes one at a time.
std::vector<std::set<int>> plain_fill(const detail::Pattern& pattern,
                                      const detail::Buffer<detail::Link>& links) {
  std::vector<std::set<int>> below(pattern.size());
  for (const detail::Link& link : links) {
    const int from = pattern.position_of(link.from);
    const int to = pattern.position_of(link.to);
    below[std::min(from, to)].insert(std::max(from, to));
  }
  for (const std::set<int>& rows : below) {
    if (!rows.empty()) below[*rows.begin()].insert(std::next(rows.begin()), rows.end());
  }
  return below;
}

TEST(Pattern, HoldsTheFillOfItsOrderAndNoMoreWithoutAHub) {
  for (int seed = 0; seed < 60; ++seed) {
    Random random(seed);
    const int n = 2 + 5 * seed;
    const bool has_hub = seed % 3 == 0;
    auto links = detail::Buffer<detail::Link>::with_room(Eigen::Index{10} * n);
    for (int k = 0; k < n * (1 + seed % 8) / 2; ++k) {
      const detail::Link link{static_cast<int>(below(n, random)),
                              static_cast<int>(below(n, random))};
      if (link.from != link.to) links.push_back(link);
    }
    for (int node = 1; node < n; ++node) {
      if (has_hub && node % 7 != 0) links.push_back({0, node});
      if (seed % 2 == 0) links.push_back({node - 1, node});
    }
    detail::Buffer<int> late;
    if (seed % 5 == 0) late.push_back(1);
    if (seed % 10 == 0) late.push_back(0);
    const detail::Pattern pattern(n, links, late);
    ASSERT_EQ(std::set<int>(pattern.order().begin(), pattern.order().end()).size(), n);
    EXPECT_TRUE(std::equal(late.begin(), late.end(), pattern.order().end() - late.size()));
    const std::vector<std::set<int>> fill = plain_fill(pattern, links);
    std::vector<int> updates(n);
    for (int k = 0; k < n; ++k) {
      const int* first = pattern.rows().data() + pattern.starts()[k] + 1;
      const int* end = pattern.rows().data() + pattern.starts()[k + 1];
      ASSERT_TRUE(std::is_sorted(first, end) &&
                  std::includes(first, end, fill[k].begin(), fill[k].end()));
      EXPECT_TRUE(has_hub || !late.empty() ||
                  fill[k].size() == static_cast<std::size_t>(end - first))
          << seed;
      EXPECT_EQ(pattern.updates_of(pattern.order()[k]), updates[k]);
      for (; first != end; ++first) ++updates[*first];
    }
  }
}

TEST(Pattern, FillsAGridFarLessThanABandDoes) {
  constexpr int side = 60;
  auto links = detail::Buffer<detail::Link>::with_room(Eigen::Index{2} * side * side);
  for (int node = 0; node < side * side; ++node) {
    if (node % side > 0) links.push_back({node - 1, node});
    if (node >= side) links.push_back({node - side, node});
  }
  EXPECT_LT(detail::Pattern(side * side, links).blocks(), side * side * side * 3 / 10);
}

TEST(SpectraLanczos, ShowsThatTheRestLiesBelowABarOnlyIfItDoes) {
  VectorXd diagonal = VectorXd::LinSpaced(5000, 0, 0.5);
  const auto apply = [&](const double* in, double* out) {
    VectorXd::Map(out, diagonal.size()) = diagonal.cwiseProduct(VectorXd::Map(in, diagonal.size()));
  };
  detail::SpectraLanczos<> lanczos(apply, diagonal.size(), 1, nullptr);
  EXPECT_TRUE(lanczos.is_rest_below(1));
  EXPECT_LE(lanczos.pairs().next, 0.5);
  for (int k = 0; k < 20; ++k) {
    const double kept = std::exchange(diagonal[k], k % 2 == 0 ? 1.000001 : 50);
    EXPECT_FALSE(lanczos.is_rest_below(1));
    diagonal[k] = kept;
  }
}

#if defined(SPECSYNC_DETAIL_TEST_SIMD) && defined(SPECSYNC_DETAIL_DISPATCH)
TEST(Simd, IsThatWhichTheEnvironmentNames) {
  const char* named = std::getenv("SPECSYNC_SIMD");
  const std::string simd = named != nullptr ? named : "avx512";
  if (!__builtin_cpu_supports("avx512vl")) GTEST_SKIP() << "this processor cannot run them all";
  EXPECT_EQ(detail::has_avx2(), simd != "portable");
  EXPECT_EQ(detail::has_avx512(), simd == "avx512");
}
#endif

TEST(Sorting, IsStableAndSurvivesNaNs) {
  const std::vector<double> keys{2, -1, 0.0, NAN, -0.0, 2, -3};
  detail::Vector buffer(static_cast<Eigen::Index>(keys.size()));
  std::copy(keys.begin(), keys.end(), buffer.begin());
  const detail::Buffer<int> order = detail::ascending_order(buffer);
  EXPECT_THAT(std::vector<int>(order.begin(), order.end()),
              ::testing::ElementsAre(6, 1, 2, 4, 0, 5, 3));
  EXPECT_EQ(detail::quantile(buffer, 0.2), -1);
}

TEST(InverseForm, MatchesADenseSolve) {
  Random random(1);
  Information<3> root;
  for (Eigen::Index k = 0; k < root.size(); ++k) root(k) = random.normal();
  const Information<3> matrix = root * root.transpose() + Information<3>::Identity();
  const auto x = random.normal_vector<6>();
  EXPECT_NEAR(detail::inverse_form(detail::from_eigen(matrix), detail::from_eigen(x),
                                   [](int /*k*/, double entry) { return entry; }),
              x.dot(MatrixXd(matrix).llt().solve(VectorXd(x))), 1e-12);
}

TEST(AllFinite, FindsInfinityAndNanInAnyPlace) {
  using Limits = std::numeric_limits<double>;
  const std::vector<double> extremes{Limits::max(), -Limits::max(), Limits::denorm_min(), 0, -1};
  EXPECT_TRUE(detail::all_finite(extremes.data(), 5));
  for (const double bad : {Limits::infinity(), -Limits::infinity(), Limits::quiet_NaN()}) {
    for (std::size_t k = 0; k < extremes.size(); ++k) {
      std::vector<double> values = extremes;
      values[k] = bad;
      EXPECT_FALSE(detail::all_finite(values.data(), 5)) << bad << " at " << k;
    }
  }
}

TEST(SymmetricEigen, RefusesWhatIsNotFinite) {
  detail::Dense matrix(3, 3);
  matrix(2, 1) = NAN;
  EXPECT_REFUSED(NumericalError, detail::SymmetricEigen{matrix}, "overflowed");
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
