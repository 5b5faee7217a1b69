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

  detail::Buffer<bool> odometry() const {
    detail::Buffer<bool> trusted;
    for (const auto& edge : graph.edges) trusted.push_back(edge.odometry);
    return trusted;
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
    if (court.judge.trusted[e] || rest.keeps(e)) continue;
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
    return detail::improve(court.judge, court.without({}), court.judge.criterion);
  };
  const auto settled = search();
  EXPECT_TRUE(settled.is_settled && !settled.keeps(109));
  court.judge.fits_per_search = 1;
  EXPECT_FALSE(search().is_settled);
}

}  // namespace
}  // namespace specsync::testing
