#include <cstdlib>
#include <numeric>

#include "support.hpp"

namespace specsync::testing {
namespace {

SUITE_IN_2D_AND_3D(Rounding);

/// SPECSYNC_TRIALS multiplies it.
std::uint64_t trials(std::uint64_t usual) {
  const char* factor = std::getenv("SPECSYNC_TRIALS");
  return usual * (factor != nullptr ? std::stoul(factor) : 1);
}

/// The eigenvalues of Q as squared singular values of its square root, in long double. The root
/// halves the orders of magnitude. One-sided Jacobi, after the translations are projected out.
template <int d>
std::vector<double> precise_eigenvalues(const PoseGraph<d>& graph, std::size_t n) {
  using Column = std::vector<long double>;
  std::vector<Column> columns(n + d * n, Column(graph.size() * (d + 1)));
  std::size_t row = 0;
  for (const auto& edge : graph.measurements()) {
    for (int c = 0; c <= d; ++c, ++row) {
      const long double root =
          std::sqrt(static_cast<long double>(c < d ? edge.weights.kappa : edge.weights.tau));
      for (int k = 0; k < d; ++k) {
        columns[n + d * edge.from + k][row] =
            -root * (c < d ? edge.rotation(k, c) : edge.translation[k]);
      }
      columns[c < d ? n + d * edge.to + c : edge.to][row] = root;
      if (c == d) columns[edge.from][row] = -root;
    }
  }
  const auto dot = [&](std::size_t a, std::size_t b) {
    return std::inner_product(columns[a].begin(), columns[a].end(), columns[b].begin(), 0.0L);
  };
  for (std::size_t b = 2; b < columns.size(); ++b) {
    for (int pass = 0; pass < 2; ++pass) {
      for (std::size_t a = 1; a < std::min(b, n); ++a) {
        const long double part = dot(a, b) / dot(a, a);
        for (std::size_t k = 0; k < row; ++k) columns[b][k] -= part * columns[a][k];
      }
    }
  }
  for (int sweep = 0, turns = 1; sweep < 30 && std::exchange(turns, 0) > 0; ++sweep) {
    for (std::size_t b = n; b < columns.size(); ++b) {
      for (std::size_t a = n; a < b; ++a) {
        const long double coupling = dot(a, b);
        if (coupling * coupling <= 1e-28L * dot(a, a) * dot(b, b)) continue;
        ++turns;
        const long double angle = std::atan(2 * coupling / (dot(a, a) - dot(b, b))) / 2;
        const long double c = std::cos(angle);
        const long double s = std::sin(angle);
        for (std::size_t k = 0; k < row; ++k) {
          columns[b][k] = c * columns[b][k] -
                          s * std::exchange(columns[a][k], c * columns[a][k] + s * columns[b][k]);
        }
      }
    }
  }
  std::vector<double> values;
  for (std::size_t a = n; a < columns.size(); ++a) values.push_back(static_cast<double>(dot(a, a)));
  std::sort(values.begin(), values.end());
  return values;
}

TYPED_TEST(Rounding, NoEigenvalueIsAboveTheTrueOneByMoreThanItsError) {
  constexpr int d = TypeParam::value;
  constexpr std::uint64_t near_tie = 875;  // in 3D, of the last pair with the next
  for (std::uint64_t trial = 0; trial <= trials(12); ++trial) {
    const std::uint64_t seed = trial < trials(12) ? trial : near_tie;
    SCOPED_TRACE(seed);
    Random random(seed);
    const Id n = 10 + seed % 13;
    const double orders = 14 * random.uniform();
    const double metres = std::pow(10, 3 * random.uniform());
    const PoseGraph<d> shape =
        exact_scene<d>(seed % 2 == 0 ? Shape::loopy : Shape::cycle, n, seed).graph;
    PoseGraph<d> exact;
    for (auto edge : shape.measurements()) {
      edge.translation *= metres;
      edge.weights = {10 * std::pow(10, orders * random.uniform()),
                      std::pow(10, orders * random.uniform())};
      exact.add(edge);
    }
    const PoseGraph<d> graph = noisy_graph(exact, random);
    const std::vector<double> expected = precise_eigenvalues(graph, n);
    for (const Route route : {Route::factored, Route::matrix_free}) {
      const Eigenpairs pairs = DataMatrix<d>(graph).smallest_eigenpairs(
          d + 1, {route, static_cast<Eigensolver>(seed / 2 % 2)});
      for (int k = 0; k <= d; ++k) {
        ASSERT_LE(pairs.values[k] - pairs.errors[k], expected[k] * (1 + 1e-7) + 1e-15);
        // Doubles are kept while their rounding is far below the eigengap.
        ASSERT_NEAR(pairs.values[k], expected[k],
                    1e-3 * expected[std::max(k, d - 1)] + 1e-7 * expected[d]);
      }
    }
  }
}

// What hangs from a graph by a bridge is fitted exactly, so the optimum stays that of the core.
TYPED_TEST(Rounding, RigsAndLongTailsLeadToNoFalseClaim) {
  constexpr int d = TypeParam::value;
  for (std::uint64_t seed = 0; seed < trials(20); ++seed) {
    SCOPED_TRACE(seed);
    Random random(seed);
    constexpr Id core = 30;
    PoseGraph<d> graph = noisy_scene<d>(Shape::loopy, core, seed, {500, 200}).graph;
    const Result<d> known =
        spectral_init<d>(graph, with<d>(Method::spectral, Goal::certified_optimum));
    PoseMap<d> optimum = known.poses();
    const double orders = 12 * random.uniform();
    const bool is_tail = seed % 2 == 0;
    const auto added = static_cast<Id>(is_tail ? std::pow(3000, random.uniform()) : 2 * core);
    for (Id id = core; id < core + added; ++id) {
      const Id parent = is_tail ? id - 1 : id % core;
      const Pose<d> step =
          make_pose<d>(sample_langevin<d>(is_tail ? 1e4 : 0, random), Translation<d>::UnitX());
      graph.add(parent, id, step,
                Weights{100 * std::pow(10, orders * random.uniform()),
                        100 * std::pow(10, orders * random.uniform())});
      optimum[id] = optimum[parent] * step;
    }
    for (const Goal goal : {Goal::initialization, Goal::certified_optimum}) {
      Options<d> options = with<d>(all_methods[seed / 2 % 5], goal);
      options.eigen.route = seed % 3 == 0 && added < 300 ? Route::matrix_free : Route::factored;
      options.bounds.enabled = true;
      const Result<d> result = spectral_init<d>(graph, options);
      ASSERT_TRUE(result.ok() && !find_warning(result.warnings, WarningKind::rounding))
          << result.message;
      ASSERT_LE(*result.lower_bound, known.cost * (1 + 1e-9));
      const Bound distance = result.components[0].bounds->distance_to_optimum;
      const double actual =
          rotation_orbit_distance<d>(result.rotations, rotations_of(optimum)).distance;
      ASSERT_TRUE(!distance.informative() || actual <= distance.value + 1e-4);
      if (goal == Goal::initialization) continue;
      ASSERT_TRUE(result.certified);
      ASSERT_NEAR(result.cost, known.cost, options.refine.certificate_tolerance * known.cost);
    }
  }
}

TYPED_TEST(Rounding, EveryMethodFollowsALongStiffChain) {
  constexpr int d = TypeParam::value;
  constexpr Id n = 4000;
  Random random(1);
  PoseGraph<d> graph;
  Pose<d> last = Pose<d>::Identity();
  for (Id i = 0; i < n; ++i) {
    const Pose<d> step = make_pose<d>(sample_langevin<d>(1e4, random), Translation<d>::UnitX());
    graph.add(i, i + 1, step,
              Weights{std::pow(10, 14 * random.uniform()), std::pow(10, 14 * random.uniform())});
    last = last * step;
  }
  for (const Method method : all_methods) {
    const Result<d> result = spectral_init<d>(graph, with<d>(method));
    EXPECT_LT((result.pose(n).translation() - last.translation()).norm(), 1e-4);
    EXPECT_TRUE(result.warnings.empty());
    EXPECT_EQ(result.components[0].arithmetic == Arithmetic::extended,
              method != Method::odometry && method != Method::unweighted);
  }
}

TEST(Stiffness, OneStiffEdgeDoesNotMisleadTheMatrixFreeRoute) {
  PoseGraph<3> graph;
  const auto [noisy, truth] = noisy_scene<3>(Shape::complete, 40, 1);
  for (auto edge : noisy.measurements()) {
    if (graph.size() == 100) edge.weights = {1e12, 1e12};
    graph.add(edge);
  }
  Options<3> options;
  const double expected = spectral_init<3>(graph, options).cost;
  options.eigen.route = Route::matrix_free;
  const Result<3> result = spectral_init<3>(graph, options);
  EXPECT_EQ(result.components[0].route, Route::matrix_free);
  EXPECT_NEAR(result.cost, expected, 1e-5 * expected);
}

TEST(Stiffness, ALoopInMillimetresReachesItsOptimum) {
  constexpr Id n = 300;
  Random random(1);
  PoseGraph<2> graph;
  for (Id i = 0; i < n; ++i) {
    const Pose<2> step = Eigen::Translation2d(1000 + 20 * random.normal(), 20 * random.normal()) *
                         Eigen::Rotation2Dd(2 * M_PI / n + 0.02 * random.normal());
    graph.add(i, (i + 1) % n, step, Information<2>::Identity());
  }
  const Result<2> result = spectral_init<2>(graph, with<2>(Method::spectral, Goal::local_minimum));
  EXPECT_LT(result.cost, 0.02);  // some three times 2 * 0.02^2
  EXPECT_FALSE(find_warning(result.warnings, WarningKind::iteration_limit));
}

TEST(Stiffness, ABoundThatDoesNotConvergeIsLeftOutAndThePosesStay) {
  const PoseGraph<2> graph = noisy_scene<2>(Shape::loopy, 300, 1, {1, 1}).graph;
  Options<2> options = with<2>(Method::chordal);
  options.bounds.enabled = true;
  options.eigen.max_products = 1;
  const Result<2> result = spectral_init<2>(graph, options);
  EXPECT_TRUE(result.ok() && find_warning(result.warnings, WarningKind::bound_withheld));
  EXPECT_FALSE(result.components[0].bounds->distance_to_optimum.informative());
  EXPECT_DOUBLE_EQ(result.cost, spectral_init<2>(graph, with<2>(Method::chordal)).cost);
}

TEST(Stiffness, TheEigensolverReportsProgressAndCanBeCancelled) {
  const PoseGraph<3> graph = noisy_scene<3>(Shape::loopy, 300, 1).graph;
  Options<3> options;
  int products = 0;
  options.progress = [&](const Progress& progress) { return (products = progress.products) < 3; };
  const Result<3> result = spectral_init<3>(graph, options);
  EXPECT_TRUE(result.status == Status::cancelled && products == 3 && !result.lower_bound);
  EXPECT_NEAR(result.cost, cost_of(graph, result.poses()), 1e-9 * result.cost);
}

}  // namespace
}  // namespace specsync::testing
