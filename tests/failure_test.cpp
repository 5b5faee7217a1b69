#include "fuzz/solver_case.hpp"
#include "support.hpp"

namespace specsync::testing {
namespace {

SUITE_IN_2D_AND_3D(Failures);

template <int d>
Options<d> with_every_stage() {
  Options<d> options = with<d>(Method::spectral, Goal::certified_optimum);
  options.robust.enabled = options.full_information = true;
  options.bounds.enabled = options.covariances = true;
  return options;
}

// The progress callback runs inside the stages, so it can break one off at any step.
TYPED_TEST(Failures, AStageThatBreaksOffLeavesThePosesOfTheStagesBeforeIt) {
  constexpr int d = TypeParam::value;
  auto [graph, truth] = noisy_scene<d>(Shape::loopy, 40, 1, {500, 200});
  const PoseGraph<d> clean = graph;
  graph.add(2, 30, truth[30], Weights{500, 200});
  Options<d> robust = with<d>(Method::spectral);
  robust.robust.enabled = true;
  ASSERT_EQ(spectral_init<d>(graph, robust).rejected, std::vector<std::size_t>{clean.size()});
  Options<d> final_poses = with<d>(Method::spectral, Goal::certified_optimum);
  final_poses.full_information = true;
  const Result<d> refined = spectral_init<d>(clean, with<d>(Method::spectral, Goal::local_minimum));
  Options<d> start;
  start.eigen.solver = Eigensolver::block;  // as before a descent
  const std::map<Stage, Result<d>> before{
      {Stage::initialization, spectral_init<d>(graph, with<d>(Method::odometry))},
      {Stage::rejection, spectral_init<d>(graph, start)},
      {Stage::refinement, spectral_init<d>(clean, start)},
      {Stage::certificate, refined},
      {Stage::full_information, refined},
      {Stage::bounds, spectral_init<d>(clean, final_poses)},
      {Stage::covariances, spectral_init<d>(clean, final_poses)}};

  for (const auto& entry : before) {
    const Stage stage = entry.first;
    const Result<d>& expected = entry.second;
    // A descent fails after a step, when it has moved the poses already.
    const int step = stage == Stage::refinement || stage == Stage::full_information ? 1 : 0;
    SCOPED_TRACE(static_cast<int>(stage));
    Options<d> options = with_every_stage<d>();
    options.progress = [&](const Progress& progress) {
      if (progress.stage == stage && progress.iteration >= step) throw NumericalError("injected");
      return true;
    };
    const Result<d> result = spectral_init<d>(graph, options);
    EXPECT_EQ(result.status, Status::numerical_failure);
    EXPECT_THAT(result.message, ::testing::HasSubstr("injected"));
    EXPECT_TRUE(result.rotations.isApprox(expected.rotations, 1e-12));
    EXPECT_TRUE(result.translations.isApprox(expected.translations, 1e-12));
    EXPECT_NEAR(result.cost, expected.cost, 1e-10 * expected.cost);
    EXPECT_EQ(result.converged(), expected.chi2.has_value());
    EXPECT_EQ(result.start_certified, expected.chi2 || stage == Stage::full_information);
    EXPECT_FALSE(result.certified || result.covariances);

    options.progress = [&](const Progress& progress) { return progress.stage != stage; };
    const Result<d> cancelled = spectral_init<d>(graph, options);
    EXPECT_EQ(cancelled.status, Status::cancelled);
    EXPECT_NEAR(cancelled.cost, expected.cost, 1e-10 * expected.cost);
  }
}

TEST(Failure, OfOneComponentSparesTheOthers) {
  PoseGraph<2> graph = noisy_scene<2>(Shape::loopy, 20, 1).graph;
  const Result<2> alone = spectral_init<2>(graph);
  // No double holds the reciprocal of this tau, so the translations cannot be solved for.
  graph.add(100, 101, Pose<2>(Eigen::Translation2d(3, 4)), Weights{1, 1e-320});
  const Result<2> result = spectral_init<2>(graph, with<2>(Method::rotation_only));
  EXPECT_EQ(result.status, Status::numerical_failure);
  EXPECT_THAT(result.message, ::testing::HasSubstr("the component of id 100"));
  EXPECT_EQ(result.pose(101).translation(), Eigen::Vector2d(3, 4));
  EXPECT_NEAR(result.cost, alone.cost, 0.2 * alone.cost);
  EXPECT_TRUE(result.components[0].lower_bound.has_value());
}

TEST(Convergence, SaysHowTheLastDescentEnded) {
  const PoseGraph<2> graph = noisy_scene<2>(Shape::loopy, 60, 1).graph;
  EXPECT_EQ(spectral_init<2>(graph).convergence, Convergence::no_descent);
  for (const bool full_information : {false, true}) {
    Options<2> options = with<2>(Method::odometry, Goal::local_minimum);
    options.full_information = full_information;
    EXPECT_TRUE(spectral_init<2>(graph, options).converged());
    options.refine.max_iterations = 1;
    EXPECT_EQ(spectral_init<2>(graph, options).convergence, Convergence::iteration_limit);
    options.progress = [](const Progress& progress) { return progress.stage != Stage::refinement; };
    EXPECT_EQ(spectral_init<2>(graph, options).convergence, Convergence::cut_short);
  }
}

struct RingEdge {
  double length;
  double angle;
  Weights weights;
};

// Each of these makes a stage fail midway, or a search for a shift underflow.
TEST(Extremes, RingsWithAbsurdWeightsEndInSoundPosesAndNoFalseClaim) {
  const std::vector<std::vector<RingEdge>> rings{
      {{2, 3, {1e-20, 1e-30}}, {2, 2, {1e-160, 1e0}}, {2, 2, {1e-40, 1e-190}}},
      {{2, 1, {1e-310, 1e-300}},
       {2, 1, {1e-290, 1e-300}},
       {2, 2, {1e-290, 1e-300}},
       {1, 1, {1e-310, 1e-300}}},
      {{2, 3, {1e10, 1e-30}},
       {1e10, 2, {1e-10, 1e20}},
       {1e40, 1, {1e-30, 1e-30}},
       {2, 3, {1e0, 1e20}}},
      {{1, 2, {1e-20, 1e-170}},
       {1, 1, {1e0, 1e-220}},
       {2, 2, {1e-20, 1e10}},
       {1, 2, {1e-80, 1e-220}}},
      {{1, 3, {1e10, 1e-170}},
       {2, 3, {1e-100, 1e-190}},
       {1, 3, {1e-230, 1e-10}},
       {2, 3, {1e-210, 1e-240}}}};
  for (const std::vector<RingEdge>& ring : rings) {
    PoseGraph<2> graph;
    for (Id k = 0; k < ring.size(); ++k) {
      graph.add(k, (k + 1) % ring.size(),
                Eigen::Translation2d(ring[k].length, 0) * Eigen::Rotation2Dd(ring[k].angle),
                ring[k].weights);
    }
    const double chained = spectral_init<2>(graph, with<2>(Method::odometry)).cost;
    double reach = 0;
    double roundoff = 0;
    for (const RingEdge& step : ring) reach += step.length;
    for (const RingEdge& step : ring) {
      roundoff += 1e-28 * (step.weights.kappa + step.weights.tau * reach * reach);
    }
    for (const Route route : {Route::automatic, Route::matrix_free}) {
      for (const Goal goal : {Goal::local_minimum, Goal::certified_optimum}) {
        Options<2> options = with<2>(Method::spectral, goal);
        options.eigen.route = route;
        const Result<2> result = spectral_init<2>(graph, options);
        for (const Id id : result.ids) EXPECT_TRUE(result.pose(id).linear().isUnitary(1e-12));
        EXPECT_TRUE(result.translations.allFinite());
        EXPECT_EQ(result.ok(), result.message.empty());
        // Odometry bounds the optimum from above.
        EXPECT_LE(result.lower_bound.value_or(0), std::min(result.cost, chained));
        EXPECT_NEAR(result.cost, cost_of(graph, result.poses()), 1e-9 * result.cost + roundoff);
        if (result.certified) {
          EXPECT_LE(result.cost, 1.0001 * chained + roundoff);
        }
      }
    }
  }
}

/// Seeds, from `first` on, of the cases that the fuzzer builds.
void expect_no_fault(std::uint64_t first, std::uint64_t count) {
  for (std::uint64_t seed = first; seed < first + count; ++seed) {
    EXPECT_EQ(fuzz::fault_of(fuzz::Choices(seed)), "") << "seed " << seed;
  }
}

TEST(Extremes, SeededGraphsAndOptionsGiveSoundResults) { expect_no_fault(0, 600); }

TEST(Extremes, AStartThatCannotBeHadIsNotTaken) { expect_no_fault(11018, 1); }
TEST(Extremes, StrayPositionsDoNotExcuseTheirCost) { expect_no_fault(9097, 1); }
TEST(Extremes, RejectionFactorsOnlyWhatItsPatternHolds) { expect_no_fault(24795, 1); }
TEST(Extremes, ARelativeCovarianceThatOverflowsIsInfinite) { expect_no_fault(111085, 1); }

TEST(Extremes, ASubnormalBlockProjectsToARotation) {
  const Rotation<2> block = 5e-324 * (Rotation<2>() << 1, -1, 1, 1).finished();
  EXPECT_TRUE(project_to_rotation<2>(block).isApprox(Eigen::Rotation2Dd(M_PI / 4).matrix()));
}

}  // namespace
}  // namespace specsync::testing
