#include <specsync/marginalize.hpp>

#include "file_support.hpp"
#include "residual_support.hpp"

namespace specsync::testing {
namespace {

template <int d>
Result<d> solved_with_covariances(const PoseGraph<d>& graph) {
  Result<d> result = spectral_init<d>(graph, covariance_options<d>());
  EXPECT_TRUE(result.ok()) << result.message;
  return result;
}

/// Over the poses that are left: how far they have moved, in standard deviations of the whole
/// graph's, and the extremes of their variances over those.
struct Faithfulness {
  double moved = 0;
  double least = 1;
  double most = 1;

  template <int d>
  Faithfulness(const Result<d>& whole, const Result<d>& thin) {
    for (const Id id : thin.ids) {
      const MatrixXd wanted = whole.covariances->pose(id).matrix;
      const MatrixXd got = thin.covariances->pose(id).matrix;
      const VectorXd step = step_of_pose<d>(whole.pose(id).inverse() * thin.pose(id));
      for (int k = 0; k < pose_freedom<d>; ++k) {
        if (wanted(k, k) == 0 || !std::isfinite(wanted(k, k) + got(k, k))) continue;
        moved = std::max(moved, std::abs(step[k]) / std::sqrt(wanted(k, k)));
        least = std::min(least, got(k, k) / wanted(k, k));
        most = std::max(most, got(k, k) / wanted(k, k));
      }
    }
  }
};

template <int d>
PoseGraph<d> every_fourth(const PoseGraph<d>& graph, const Result<d>& solved) {
  std::vector<Id> going;
  for (const Id id : solved.ids) {
    if (id % 4 != 0) going.push_back(id);
  }
  return marginalized(graph, solved, going);
}

template <int d>
void expect_a_faithful_thinning(const PoseGraph<d>& graph, double most_ratio) {
  const Result<d> whole = solved_with_covariances(graph);
  const PoseGraph<d> thin = every_fourth(graph, whole);
  EXPECT_EQ(thin.residual_count(), 0U);
  const Faithfulness found(whole, solved_with_covariances(thin));
  EXPECT_LT(found.moved, 0.2);
  EXPECT_GT(found.least, 1 / most_ratio);
  EXPECT_LT(found.most, most_ratio);
}

SUITE_IN_2D_AND_3D(Marginalizing);

TYPED_TEST(Marginalizing, AJointSummaryIsTheDenseSchurComplement) {
  constexpr int d = TypeParam::value;
  constexpr int size = pose_freedom<d>;
  std::vector<Term<d>> terms;
  const WholeScene<d> scene = whole_scene<d>(1, Noisy::yes, &terms, utm.head<d>() / 1000);
  const Result<d> whole = solved_with_covariances(scene.graph);
  const NormalEquations<d> dense(terms, whole.poses(), whole.landmark_positions());
  const MatrixXd wanted =
      dense.matrix.llt().solve(MatrixXd::Identity(dense.unknowns, dense.unknowns));
  // Poses with each kind of prior, a fixed one, and a surveyed landmark.
  const Result<d> left = solved_with_covariances(
      marginalized(scene.graph, whole, {2, 5, 7, 8, 10}, {1}, Summary::joint));
  ASSERT_EQ(left.ids, (std::vector<Id>{0, 1, 3, 4, 6, 9, 11}));
  for (const Id id : {0, 1, 3, 4, 6, 9}) {
    EXPECT_LT((left.pose(id).matrix() - whole.pose(id).matrix()).norm(), 1e-4);
    const auto first = static_cast<Eigen::Index>(id * size);
    EXPECT_LT(
        covariance_gap(left.covariances->pose(id).matrix, wanted.block(first, first, size, size)),
        1e-3);
  }
}

TYPED_TEST(Marginalizing, ASparseSummaryOfAnyOneVertexKeepsTheMapAndNearlyItsCovariances) {
  constexpr int d = TypeParam::value;
  const PoseGraph<d> graph = whole_scene<d>(2, Noisy::yes).graph;
  const Result<d> whole = solved_with_covariances(graph);
  for (Id k = 0; k < 16; ++k) {
    const PoseGraph<d> thin =
        k < 12 ? marginalized(graph, whole, {k}) : marginalized(graph, whole, {}, {k - 12});
    EXPECT_EQ(thin.residual_count(), 0U) << k;
    const Faithfulness found(whole, solved_with_covariances(thin));
    EXPECT_LT(found.moved, 0.15) << k;
    EXPECT_TRUE(found.least > 0.8 && found.most < 1.4)
        << k << ": " << found.least << ' ' << found.most;
  }
}

TYPED_TEST(Marginalizing, AChainIsThinnedExactlyHoweverStiffItsSteps) {
  constexpr int d = TypeParam::value;
  Random random(3);
  PoseGraph<d> graph;
  for (Id id = 1; id <= 12; ++id) {
    const Uncertainty<pose_freedom<d>> edge(random, random, Noisy::no);
    graph.add(id - 1, id, random_pose<d>(random), (id % 3 == 0 ? 1e8 : 1) * edge.information);
  }
  expect_a_faithful_thinning(graph, 1.001);
}

TYPED_TEST(Marginalizing, AThinnedGraphIsSparseAndCanBeWrittenAndCertified) {
  constexpr int d = TypeParam::value;
  const PoseGraph<d> graph = noisy_scene<d>(Shape::complete, 28, 1, {5e3, 2e3}).graph;
  const Result<d> whole = solved_with_covariances(graph);
  const PoseGraph<d> thin = parsed<d>(format_graph(every_fourth(graph, whole), {})).graph;
  EXPECT_LT(thin.size(), graph.size() / 2);
  EXPECT_TRUE(spectral_init<d>(thin, with<d>(Method::spectral, Goal::certified_optimum)).certified);
  EXPECT_LT(Faithfulness(whole, solved_with_covariances(thin)).moved, 0.2);
}

TEST(Thinning, FixesAndGravityMoveToTheNeighbours) {
  for (const double height : {0.2, open_axis}) {
    Drive drive(1, {61});
    drive.fixes(2, {0.1, 0.1, height}, 1);
    drive.sense_direction({0, 0, 1});
    expect_a_faithful_thinning(drive.graph, 1.3);
  }
}

TEST(Thinning, APlanarRobotKeepsItsOpenAxes) {
  Drive::Route route = Drive::planar();
  route.poses = 81;
  Drive drive(1, route);
  drive.fixes(5, {0.3, 0.3, 0.6});
  expect_a_faithful_thinning(drive.graph, 1.1);
}

TEST(Thinning, AnAxisThatIsBarelyMeasuredGetsNoWildMean) {
  Drive drive(2, {41});
  Random random(1);
  for (Id id = 3; id < 41; ++id) {
    Information<3> lopsided = 1e-9 * Information<3>::Identity();
    const Step<3> axis = random.normal_vector<6>();
    lopsided += 1e6 * axis * axis.transpose();
    drive.graph.add(id - 3, id, drive.truth[id - 3].inverse() * drive.truth[id], lopsided);
  }
  const Result<3> whole = solved_with_covariances(drive.graph);
  const PoseGraph<3> thin = every_fourth(drive.graph, whole);
  for (const Measurement<3>& edge : thin.measurements()) {
    const Pose<3> step = whole.pose(edge.from).inverse() * whole.pose(edge.to);
    EXPECT_LT((step.linear() - edge.rotation).norm(), 0.75);
  }
  EXPECT_LT(Faithfulness(whole, solved_with_covariances(thin)).moved, 0.5);
}

TEST(Thinning, PlanarFixesWithLeverArmsAreWrittenToFirstOrder) {
  Random random(1);
  PoseGraph<2> graph;
  Pose<2> truth = planar(690'000, 5'330'000, 1);
  for (Id id = 1; id <= 40; ++id) {
    graph.add(id - 1, id, planar(1, 0, 0.1), sure);
    truth = truth * planar(1, 0, 0.1);
    if (id % 2 == 0) continue;
    graph.add_position_prior(id, truth.translation() + 0.1 * random.normal_vector<2>(),
                             100 * Eigen::Matrix2d::Identity());
  }
  const Result<2> whole = solved_with_covariances(graph);
  const PoseGraph<2> thin = every_fourth(graph, whole);
  const Faithfulness found(
      whole, solved_with_covariances(parsed(format_graph(thin, whole.poses())).graph));
  EXPECT_TRUE(found.moved < 0.05 && found.least > 0.9 && found.most < 1.1);
  EXPECT_THAT(output_warnings(thin).at(0).message, ::testing::HasSubstr("lever arm"));
}

TEST(Thinning, ALandmarkLeavesThePointThatItsPosesShare) {
  PoseGraph<2> graph;
  add_straight_drive(graph, 6);
  graph.add_sighting(0, 9, {2, 3}, 400 * Eigen::Matrix2d::Identity());
  graph.add_sighting(5, 9, {-3.1, 3}, 400 * Eigen::Matrix2d::Identity());
  const Result<2> whole = solved_with_covariances(graph);
  const PoseGraph<2> thin = marginalized(graph, whole, {}, {9});
  ASSERT_EQ(thin.observations().size(), 1U);
  const Observation<2>& shared = thin.observations()[0];
  EXPECT_NEAR(shared.weights.tau, 200, 1e-6);
  EXPECT_LT((shared.lever - Eigen::Vector2d(-3.1, 3)).norm(), 0.01);
  EXPECT_TRUE(spectral_init<2>(thin, with<2>(Method::spectral, Goal::certified_optimum)).certified);
}

TEST(Thinning, WhatIsRejectedOrDiscountedIsNotBakedIn) {
  for (const bool rejects : {true, false}) {
    PoseGraph<2> graph;
    add_straight_drive(graph, 13);
    for (Id id = 2; id < 13; ++id) graph.add(id - 2, id, planar(2), sure);
    graph.add(1, 10, planar(-5, 4, 1), sure);
    Options<2> options = with_full_information<2>();
    options.robust.enabled = rejects;
    if (!rejects) options.kernel = Kernel::cauchy(3);
    const Result<2> left =
        solved_with_covariances(every_fourth(graph, spectral_init<2>(graph, options)));
    EXPECT_LT((left.pose(12).translation() - Eigen::Vector2d(12, 0)).norm(), 2e-3);
  }
}

TEST(Thinning, BadArgumentsAreRefused) {
  PoseGraph<2> graph;
  add_straight_drive(graph, 4);
  const Result<2> solved = spectral_init<2>(graph);
  EXPECT_REFUSED(InputError, marginalized(graph, solved, {9}), "no pose has id 9");
  EXPECT_REFUSED(InputError, marginalized(graph, solved, {}, {1}), "no landmark has id 1");
  graph.add(3, 4, planar(1), sure);
  EXPECT_THROW(marginalized(graph, solved, {1}), InputError);
}

}  // namespace
}  // namespace specsync::testing
