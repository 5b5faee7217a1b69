#include "support.hpp"

namespace specsync::testing {
namespace {

SUITE_IN_2D_AND_3D(Safeguard);

template <int d>
Result<d> bare(const PoseGraph<d>& graph, Options<d> options = {}) {
  options.safeguard = false;
  return spectral_init<d>(graph, options);
}

TYPED_TEST(Safeguard, ReturnsTheChordalEstimateWhereThatIsCheaperAndSaysSo) {
  constexpr int d = TypeParam::value;
  const PoseGraph<d> graph = two_slipped_loops<d>(1);
  const Result<d> papers = bare(graph);
  EXPECT_NEAR(papers.cost, 111.833, 1e-3);
  EXPECT_FALSE(papers.components[0].safeguarded);
  const Result<d> result = spectral_init<d>(graph);
  EXPECT_NEAR(result.cost, 109.8, 1e-6);
  EXPECT_NEAR(cost_of(graph, result.poses()), 109.8, 1e-6);
  EXPECT_TRUE(result.components[0].safeguarded);
  EXPECT_EQ(result.components[0].start, Start::method);  // a value that every release can name
  EXPECT_EQ(result.components[0].smallest_singular_value,
            papers.components[0].smallest_singular_value);
  EXPECT_EQ(result.lower_bound, papers.lower_bound);
  EXPECT_THAT(message_of(result, WarningKind::localized), ::testing::HasSubstr("chordal"));
}

TYPED_TEST(Safeguard, KeepsALocalizedEstimateThatIsCheaper) {
  constexpr int d = TypeParam::value;
  PoseGraph<d> graph = noisy_scene<d>(Shape::complete, 20, 1).graph;
  for (Id i = 19; i < 200; ++i) graph.add(i, i + 1, Pose<d>::Identity(), Weights{0.1, 1});
  const Result<d> result = spectral_init<d>(graph);
  EXPECT_LT(result.cost, spectral_init<d>(graph, with<d>(Method::chordal)).cost);
  EXPECT_EQ(result.rotations, bare(graph).rotations);
  EXPECT_FALSE(result.components[0].safeguarded);
  EXPECT_THAT(message_of(result, WarningKind::localized), ::testing::HasSubstr("so the estimate"));
}

TYPED_TEST(Safeguard, LeavesSoundEigenvectorsAloneThoughTheChordalEstimateIsCheaper) {
  constexpr int d = TypeParam::value;
  const PoseGraph<d> graph = two_slipped_loops<d>(10);
  const Result<d> result = spectral_init<d>(graph);
  EXPECT_NEAR(result.cost, 111.089, 1e-3);
  EXPECT_EQ(result.rotations, bare(graph).rotations);
}

TEST(SafeguardedStart, IsNotWhatTheBoundsOrALoneDescentAreAbout) {
  const PoseGraph<3> graph = two_slipped_loops<3>(1);
  const Result<3> safe = spectral_init<3>(graph);
  const double papers = bare(graph).cost;
  ASSERT_TRUE(safe.components[0].safeguarded);
  Options<3> options;
  options.bounds.enabled = true;
  EXPECT_EQ(spectral_init<3>(graph, options).cost, papers);
  options = with<3>(Method::spectral, Goal::local_minimum);
  options.eigen.spectra_alone = true;
  EXPECT_NEAR(spectral_init<3>(graph, options).initial_cost, safe.cost, 1e-9 * safe.cost);
  options.refine.escape_local_minima = false;
  EXPECT_NEAR(spectral_init<3>(graph, options).initial_cost, papers, 1e-9 * papers);
}

TEST(SafeguardedStart, CoversAGraphWithAnUnmeasuredRotation) {
  PoseGraph<3> graph = two_slipped_loops<3>(1);
  const double cost = spectral_init<3>(graph).cost;
  graph.add(10, 1000, Pose<3>::Identity(), Weights{0, 1});
  const Result<3> result = spectral_init<3>(graph);
  EXPECT_TRUE(result.components[0].safeguarded);
  EXPECT_NEAR(result.cost, cost, 1e-6 * cost);
}

// Behind a weak first edge the blocks are too small for conjugate gradients to resolve.
TYPED_TEST(Safeguard, HasTheSameChordalEstimateOnEitherRoute) {
  constexpr int d = TypeParam::value;
  for (const double first_weight : {50.0, 1e-3, 1e-7}) {
    PoseGraph<d> graph;
    graph.add(0, 1, Pose<d>::Identity(), Weights{first_weight, 1});
    const PoseGraph<d> rest = noisy_scene<d>(Shape::loopy, 80, 3).graph;
    for (const Measurement<d>& edge : rest.measurements()) {
      graph.add({edge.from + 1, edge.to + 1, edge.rotation, edge.translation, edge.weights});
    }
    Options<d> options = with<d>(Method::chordal);
    const Result<d> factored = spectral_init<d>(graph, options);
    options.eigen.route = Route::matrix_free;
    int products = 0;
    options.progress = [&](const Progress& progress) {
      products = std::max(products, progress.products);
      return true;
    };
    EXPECT_TRUE(spectral_init<d>(graph, options).rotations.isApprox(factored.rotations, 1e-6));
    EXPECT_GT(products, 0);
  }
}

}  // namespace
}  // namespace specsync::testing
