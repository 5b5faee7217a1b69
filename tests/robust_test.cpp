#include <algorithm>
#include <numeric>

#include "whole_support.hpp"

namespace specsync::testing {
namespace {

SUITE_IN_2D_AND_3D(Robust);

template <int d>
Options<d> robustly(Goal goal = Goal::initialization) {
  Options<d> options = with<d>(Method::spectral, goal);
  options.robust = {true, 40.0};  // so high that no true edge of these graphs exceeds it
  return options;
}

template <int d>
Options<d> robust_by_default() {
  Options<d> options;
  options.robust.enabled = true;
  return options;
}

TYPED_TEST(Robust, RejectsExactlyTheFalseClosuresAndSolvesTheRest) {
  constexpr int d = TypeParam::value;
  const PoseGraph<d> clean = make_cube<d>({d == 2 ? 12 : 5, 0.5, {2000, 400}}).graph;
  const Options<d> options = robustly<d>(Goal::certified_optimum);
  const Result<d> expected = spectral_init<d>(clean, options);
  EXPECT_TRUE(expected.rejected.empty());

  PoseGraph<d> spoiled = clean;
  Random random(1);
  for (int k = 0; k < 30; ++k) {
    const Id from = below(60, random);
    const Id to = 62 + below(60, random);
    spoiled.add(from, to, random_pose<d>(random), Weights{2000, 400});
  }
  std::vector<std::size_t> added(30);
  std::iota(added.begin(), added.end(), clean.size());
  const Result<d> result = spectral_init<d>(spoiled, options);
  EXPECT_EQ(result.rejected, added);
  EXPECT_TRUE(result.certified && result.warnings.empty());
  EXPECT_NEAR(result.cost, expected.cost, 1e-8 * expected.cost);
}

TEST(Outliers, AViewGraphWithThirtyPercentRandomRotationsStaysAccurate) {
  for (std::uint64_t seed = 1; seed <= 3; ++seed) {
    const auto [complete, truth] = noisy_scene<3>(Shape::complete, 80, seed, {200, 0});
    Random random(seed);
    PoseGraph<3> clean;
    PoseGraph<3> spoiled;
    for (auto edge : complete.measurements()) {
      if (random.uniform() > 0.2) continue;
      clean.add(edge);
      if (random.uniform() < 0.3) edge.rotation = sample_langevin<3>(0, random);
      spoiled.add(edge);
    }
    Options<3> options;
    options.robust.enabled = true;
    const auto error = [goal = rotations_of(truth)](const Result<3>& result) {
      return rotation_orbit_distance<3>(goal, result.rotations).distance;
    };
    EXPECT_LT(error(spectral_init<3>(spoiled, options)), 2 * error(spectral_init<3>(clean)));
    EXPECT_GT(error(spectral_init<3>(spoiled)), 3 * error(spectral_init<3>(clean)));
  }
}

// Stretching the corridor costs 39 and spreads so thinly that no edge shows it; rejection
// costs 24.6.
TEST(Outliers, RejectsAFalseClosureThatAWeakStretchCouldBendToFit) {
  PoseGraph<2> graph;
  const auto add = [&](Id from, Id to, double metres) {
    graph.add(from, to, Pose<2>(Eigen::Translation2d(metres, 0)), Weights{1000, 100});
  };
  for (Id i = 0; i < 80; ++i) add(i, i + 1, 1);
  add(0, 40, 44);
  add(40, 42, 12);
  Options<2> options;
  options.robust.enabled = true;
  const Result<2> result = spectral_init<2>(graph, options);
  EXPECT_THAT(result.rejected, ::testing::ElementsAre(80, 81));
  EXPECT_NEAR(result.pose(40).translation().x(), 40, 1e-6);
}

// Between rare closures the drift is many times a closure's noise, so one that is cut off along
// with the false ones does not come to fit by itself.
TEST(Outliers, KeepsTheRareTrueClosuresOfALongDrive) {
  constexpr Weights weights{1e5, 2500};
  constexpr Id n = 3000;
  Random random(1);
  Simulation<2> drive;
  drive.truth[0].setIdentity();
  for (Id i = 1; i < n; ++i) {
    const Pose<2> step =
        Eigen::Translation2d(1, 0) * Eigen::Rotation2Dd(i % 50 == 0 ? 2 * random.uniform() : 0);
    drive.truth[i] = drive.truth[i - 1] * step;
    drive.graph.add(i - 1, i, step, weights);
    if (i % 100 == 0) drive.graph.add(below(i - 1, random), i, step, weights);
  }
  PoseGraph<2> graph = noisy_graph(noiseless_graph(drive.graph, drive.truth), random);
  std::vector<std::size_t> added;
  for (Id from = 100; from < n / 2; from += 200) {
    added.push_back(graph.size());
    graph.add(from, n - from, random_pose<2>(random), weights);
  }
  Options<2> options;
  options.robust.enabled = true;
  EXPECT_EQ(spectral_init<2>(graph, options).rejected, added);
}

/// Two laps round a ring, closed at every tenth pose of the first half.
PoseGraph<2> two_laps(Weights claimed, Weights actual, Id stride = 1) {
  const Pose<2> step = Eigen::Translation2d(1, 0) * Eigen::Rotation2Dd(2 * M_PI / 300);
  PoseGraph<2> exact;
  for (Id i = 0; i < 600; ++i) exact.add(i, i + 1, step, actual);
  for (Id i = 0; i < 150; i += 5) exact.add(i, i + 300, Pose<2>::Identity(), actual);
  Random random(1);
  const PoseGraph<2> noisy = noisy_graph(exact, random);
  PoseGraph<2> graph;
  for (const auto& edge : noisy.measurements()) {
    graph.add({stride * edge.from, stride * edge.to, edge.rotation, edge.translation, claimed});
  }
  return graph;
}

TEST(Outliers, RejectsAGroupThatAgreesWithItselfWhateverTheStride) {
  for (const Id stride : {1, 5}) {
    PoseGraph<2> graph = two_laps({2000, 100}, {2e4, 1000}, stride);
    std::vector<std::size_t> added;
    for (Id k = 0; k < 15; ++k) {
      added.push_back(graph.size());
      graph.add(stride * (180 + k), stride * (520 + k), Pose<2>::Identity(), Weights{2000, 100});
    }
    const Result<2> result = spectral_init<2>(graph, robust_by_default<2>());
    EXPECT_EQ(result.rejected, added);
    ASSERT_EQ(result.rejected_errors.size(), 15U);
    EXPECT_NEAR(result.rejected_errors[0].degrees, 48, 10);  // 40 of 300 steps round the ring
    EXPECT_NEAR(result.rejected_errors[0].metres, 39, 8);
  }
}

TEST(Outliers, TheThresholdFollowsWeightsThatAreFarOffEitherWay) {
  const auto [complete, truth] = noisy_scene<2>(Shape::complete, 40, 1, {5000, 5000});
  for (const double claim : {1e-6, 1.0, 100.0}) {
    PoseGraph<2> graph;
    for (auto edge : complete.measurements()) {
      edge.weights = {claim * edge.weights.kappa, claim * edge.weights.tau};
      graph.add(edge);
    }
    graph.add(3, 30, Pose<2>(Eigen::Translation2d(4, 4)), Weights{claim * 5000, claim * 5000});
    const Result<2> result = spectral_init<2>(graph, robust_by_default<2>());
    EXPECT_THAT(result.rejected, ::testing::Contains(complete.size())) << claim;
    EXPECT_LE(result.rejected.size(), 8U) << claim;
    EXPECT_EQ(*result.noise_scale == 1, claim == 1) << claim;
  }
}

TEST(Outliers, AMapThatFalseClosuresCrumpleEvenlyDoesNotPassForNoisy) {
  constexpr Weights weights{300, 300};
  PoseGraph<2> graph = make_cube<2>({16, 0.6, weights}).graph;
  std::vector<std::size_t> added(100);
  std::iota(added.begin(), added.end(), graph.size());
  Random random(1);
  while (graph.size() <= added.back()) {
    const Id from = below(256, random);
    const Id to = (from + 40 + below(176, random)) % 256;
    graph.add(from, to, Pose<2>(Eigen::Rotation2Dd(6.28 * random.uniform())), weights);
  }
  const Result<2> result = spectral_init<2>(graph, robust_by_default<2>());
  EXPECT_EQ(result.rejected, added);
  EXPECT_LT(*result.noise_scale, 2);
}

TEST(Outliers, AViewGraphNeedsNoWeightsAndKeepsItsViewsAttached) {
  const auto [complete, truth] = noisy_scene<3>(Shape::complete, 30, 1, {5000, 0});
  Random random(1);
  PoseGraph<3> graph;
  std::vector<std::size_t> spoiled;
  for (const auto& edge : complete.measurements()) {
    const bool wrong = random.uniform() < 0.25;
    if (wrong) spoiled.push_back(graph.size());
    graph.add_rotation(edge.from, edge.to, wrong ? sample_langevin<3>(0, random) : edge.rotation);
  }
  for (const Id from : {1, 2}) graph.add_rotation(from, 99, sample_langevin<3>(0, random));
  const Result<3> result = spectral_init<3>(graph, robust_by_default<3>());
  EXPECT_THAT(result.rejected, ::testing::IsSupersetOf(spoiled));
  EXPECT_LE(result.rejected.size(), spoiled.size() + 10);
  EXPECT_EQ(result.components.size(), 1U);
  EXPECT_TRUE(find_warning(result.warnings, WarningKind::weakly_attached));
  EXPECT_TRUE(find_warning(spectral_init<3>(graph).warnings, WarningKind::suspect_closures));
}

TYPED_TEST(Robust, RejectsFalseSightingsAndGpsJumps) {
  constexpr int d = TypeParam::value;
  for (const bool full : {false, true}) {
    auto [graph, truth, landmarks] = whole_scene<d>(1, Noisy::yes);
    const std::size_t first = graph.observations().size();
    const PointInformation<d> information = 100 * PointInformation<d>::Identity();
    graph.add_sighting(4, 2, Translation<d>::Constant(9), information);
    graph.add_position_prior(6, truth[6].translation() + 20 * Translation<d>::UnitX(), information);
    Options<d> options = robustly<d>();
    options.full_information = full;
    const Result<d> result = spectral_init<d>(graph, options);
    EXPECT_THAT(result.rejected_observations, ::testing::ElementsAre(first, first + 1));
    EXPECT_TRUE(result.rejected.empty());
    EXPECT_NEAR(result.rejected_errors.at(1).metres, 20, 0.5);
  }
}

TEST(Outliers, OdometryEndsWhereAnotherRobotsIdsBegin) {
  PoseGraph<2> graph;
  for (const Id first : {Id{0}, Id{1000}, Id{'b'} << 56U}) {
    for (Id k = 0; k < 20; ++k) graph.add(first + 3 * k, first + 3 * k + 3, Pose<2>::Identity());
  }
  const Odometry odometry(graph);
  EXPECT_TRUE(odometry.joins(6, 3) && odometry.joins(1000, 1003));
  EXPECT_FALSE(odometry.joins(0, 6) || odometry.joins(60, 1000) ||
               odometry.joins(1060, Id{'b'} << 56U) || odometry.joins(0, 1));

  PoseGraph<2> shuffled;
  for (Id k = 0; k < 7; ++k) shuffled.add(k, (k + 2) % 7, Pose<2>::Identity());
  EXPECT_TRUE(find_warning(spectral_init<2>(shuffled, robustly<2>()).warnings,
                           WarningKind::nothing_trusted));
}

TEST(Outliers, TrustDecidesWhatMayBeRejected) {
  PoseGraph<2> graph = exact_scene<2>(Shape::complete, 10, 1).graph;
  const std::size_t false_odometry = graph.size();
  graph.add(4, 5, Pose<2>(Eigen::Translation2d(9, 9)), Weights{50, 20});
  Options<2> options = robustly<2>();
  EXPECT_THAT(spectral_init<2>(graph, options).rejected, ::testing::ElementsAre(false_odometry));
  options.robust.trust = Trust::odometry;
  EXPECT_THAT(spectral_init<2>(graph, options).rejected,
              ::testing::Not(::testing::Contains(false_odometry)));
  options.robust.trust = Trust::nothing;
  EXPECT_THAT(spectral_init<2>(graph, options).rejected, ::testing::ElementsAre(false_odometry));
  options.robust.trusted = {false_odometry};
  EXPECT_THAT(spectral_init<2>(graph, options).rejected,
              ::testing::Not(::testing::Contains(false_odometry)));
}

TEST(Outliers, APoseThatItsClosuresDisagreeOnStaysWithItsMap) {
  PoseGraph<2> graph = exact_scene<2>(Shape::chain, 3, 1).graph;
  for (const double x : {-5, 5}) {
    graph.add(0, 10, Pose<2>(Eigen::Translation2d(x, 0)), Weights{50, 20});
  }
  const Result<2> result = spectral_init<2>(graph, robustly<2>());
  EXPECT_EQ(result.rejected.size(), 1U);
  EXPECT_NEAR(result.pose(10).translation().norm(), 5, 1e-6);
  EXPECT_TRUE(find_warning(result.warnings, WarningKind::weakly_attached));
}

TEST(Outliers, ExactDataNeedNoWeights) {
  PoseGraph<2> graph = exact_scene<2>(Shape::complete, 6, 1, {1, 1}).graph;
  Measurement<2> wrong = *std::find_if(
      graph.measurements().begin(), graph.measurements().end(),
      [](const auto& edge) { return edge.from + 1 != edge.to && edge.to + 1 != edge.from; });
  wrong.translation.x() += 1;
  graph.add(wrong);
  EXPECT_THAT(spectral_init<2>(graph, robust_by_default<2>()).rejected,
              ::testing::ElementsAre(graph.size() - 1));
}

TEST(Outliers, WarnsWhenMostClosuresGoAndTheGraphSplits) {
  PoseGraph<2> graph = exact_scene<2>(Shape::chain, 3, 1).graph;
  for (const double x : {-5, 5}) {
    graph.add(0, 1000, Pose<2>(Eigen::Translation2d(x, 0)), Weights{50, 20});
  }
  graph.add(1000, 1001, Pose<2>::Identity(), Weights{50, 20});
  const Result<2> result = spectral_init<2>(graph, robustly<2>());
  EXPECT_THAT(result.rejected, ::testing::ElementsAre(2, 3));
  EXPECT_EQ(result.components.size(), 2U);
  EXPECT_TRUE(find_warning(result.warnings, WarningKind::rejection_split_graph));
  EXPECT_TRUE(find_warning(result.warnings, WarningKind::most_rejected));
}

}  // namespace
}  // namespace specsync::testing
