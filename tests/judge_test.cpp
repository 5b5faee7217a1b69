#include <specsync/detail/robust/outlier_search.hpp>

#include "whole_support.hpp"

namespace specsync::testing {
namespace {

/// A judge of a graph that trusts its odometry.
template <int d>
struct Court {
  explicit Court(const PoseGraph<d>& input)
      : graph(detail::index_graph(input)),
        problem(graph, detail::analyse(graph), {{}, 1, &monitor}),
        start(estimate()),
        judge(problem, detail::Matrices::whole, odometry(), std::nullopt, start) {}

  detail::Values<d> estimate() {
    detail::Values<d> values = detail::initialize(Method::chordal, problem).values;
    problem.fit(values);
    return values;
  }

  detail::Buffer<detail::Credit> odometry() const {
    detail::Buffer<detail::Credit> credits;
    for (const auto& edge : graph.edges) {
      credits.push_back(edge.odometry ? detail::Credit::trusted : detail::Credit::doubted);
    }
    return credits;
  }

  detail::Hypothesis<d> without(const std::vector<int>& edges) {
    auto switches = detail::Vector::filled(graph.edges.size(), 1);
    for (const int e : edges) switches[e] = 0;
    return judge.hypothesis_of(switches, start);
  }

  detail::Monitor monitor;
  detail::IndexedGraph<d> graph;
  detail::Problem<d> problem;
  detail::Values<d> start;
  detail::Judge<d> judge;
};

SUITE_IN_2D_AND_3D(Judges);

// Every kind of measurement, with lever arms and whole matrices.
TYPED_TEST(Judges, PredictWhatAMeasurementAddsAsTwoRealFitsShowIt) {
  constexpr int d = TypeParam::value;
  const auto scene = whole_scene<d>(1, Noisy::yes);
  Court<d> court(scene.graph);
  const detail::Hypothesis<d> all = court.without({});
  int tested = 0;
  for (int e = 0; e < court.graph.edges.size(); ++e) {
    const detail::Hypothesis<d> rest = court.without({e});
    if (!court.judge.doubts(e) || rest.keeps(e)) continue;
    const double chi2 = all.tally.chi2 - rest.tally.chi2;
    for (const auto* side : {&all, &rest}) {
      const detail::Added added =
          side->influence->added_by({&e, &e + 1}, side == &all, side->values);
      EXPECT_NEAR(added.chi2, chi2, 0.1 + 0.1 * chi2) << e;  // the prediction is linear
      EXPECT_NEAR(added.log_det, all.tally.log_det - rest.tally.log_det, 0.3) << e;
    }
    ++tested;
  }
  EXPECT_GT(tested, 10);
}

/// A straight chain of 100 steps with a variance of 0.01 each. Five closures with a variance of
/// 0.0001 join its ends, and all find it 7 m longer.
PoseGraph<2> stretched_chain() {
  PoseGraph<2> graph;
  for (Id i = 0; i < 104; ++i) {
    graph.add(i, i + 1, Pose<2>(Eigen::Translation2d(1, 0)),
              Weights{1e6, i < 4 || i >= 100 ? 1e8 : 100});
  }
  for (Id k = 0; k < 5; ++k) {
    graph.add(k, 100 + k, Pose<2>(Eigen::Translation2d(107, 0)), Weights{1e6, 1e4});
  }
  return graph;
}

TEST(Judge, SeesTheOffsetOfAGroupThatHidesEachOfItsMembers) {
  const PoseGraph<2> graph = stretched_chain();
  Court<2> court(graph);
  const std::vector<int> group{104, 105, 106, 107, 108};
  const double expected = 7 * 7 / (96 * 0.01);
  for (const bool is_kept : {true, false}) {
    const auto hypothesis = court.without(is_kept ? std::vector<int>{} : group);
    const detail::Flips<2> flips(court.judge, hypothesis, court.judge.criterion);
    ASSERT_EQ(flips.list.size(), 6);
    for (const detail::Flip& flip : flips.list) {
      EXPECT_NEAR(flip.added.chi2, is_kept && !flip.is_group ? 0 : expected, 0.01 * expected);
      EXPECT_EQ(flips.size_of(flip), flip.is_group ? 5 : 1);
    }
  }
}

// With exact steps, only the turns can miss a loop: by n b in all, where the noise is sqrt(n)
// sigma.
TEST(Judge, FitsTheOdometrysBiasAsItsClosedFormHasIt) {
  constexpr double steps = 100;
  constexpr double sigma = 0.01;
  constexpr double bias = 0.004;
  PoseGraph<2> graph;
  for (Id i = 0; i < 100; ++i) {
    graph.add(i, i + 1, Pose<2>(Eigen::Rotation2Dd(bias)), Weights{1 / (sigma * sigma), 1});
  }
  graph.add(0, 100, Pose<2>::Identity(), Weights{1e10, 1});
  Court<2> court(graph);
  const auto all = court.without({});
  const detail::BiasFit fit = all.influence->fit_bias(court.judge.fit, all.switches, all.values);
  const double of_noise = steps * sigma * sigma;
  const double of_bias = std::pow(steps * sigma / 4, 2) + std::pow(0.02 * steps * bias, 2);
  EXPECT_NEAR(all.tally.chi2, std::pow(steps * bias, 2) / of_noise, 1e-3);
  EXPECT_NEAR(all.tally.chi2 - fit.explained_chi2, std::pow(steps * bias, 2) / (of_noise + of_bias),
              1e-3);
  EXPECT_NEAR(fit.log_det, std::log1p(of_bias / of_noise), 1e-3);
}

TEST(Judge, BelievesTheWeightsUnlessTheEvidenceIsStrong) {
  const detail::Criterion criterion;
  EXPECT_EQ(criterion.scale({20, 6}), 1);
  EXPECT_EQ(criterion.scale({1100, 1000}), 1);
  EXPECT_EQ(criterion.scale({2000, 1000}), 2);
  EXPECT_EQ(criterion.scale({10, 1000}), 0.01);
}

TEST(Judge, ALocalSearchThatRunsOutOfFitsSaysSo) {
  PoseGraph<2> graph = stretched_chain();
  graph.add(20, 60, Pose<2>::Identity(), Weights{1e6, 1e4});
  Court<2> court(graph);
  const auto search = [&] {
    auto hypothesis = court.without({});
    detail::improve(court.judge, hypothesis, court.judge.criterion);
    return hypothesis;
  };
  const auto settled = search();
  EXPECT_TRUE(settled.is_settled && !settled.keeps(109));
  court.judge.fits_per_search = 1;
  EXPECT_FALSE(search().is_settled);
}

}  // namespace
}  // namespace specsync::testing
