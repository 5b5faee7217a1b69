#include "support.hpp"

// The kinds of warning that no test of their own feature covers, and how warnings are merged.

namespace specsync::testing {
namespace {

using ::testing::AllOf;
using ::testing::HasSubstr;
using ::testing::StartsWith;

TEST(Warnings, GiveEachCauseOnceAndTheGravestFirst) {
  detail::WarningLog log;
  log.add(WarningKind::rounding, 1, "mild", {}, 0);
  log.add(WarningKind::localized, 2, "other");
  log.add(WarningKind::rounding, 0, "absent", {}, 9);
  for (const int gravity : {1, 3, 2}) {
    log.add(WarningKind::rounding, 1, "grave ", {gravity}, gravity);
  }
  const std::vector<Warning> warnings = log.list();
  ASSERT_EQ(warnings.size(), 2U);
  EXPECT_EQ(warnings[0].message, "grave 3; also, mild");
  EXPECT_EQ(warnings[0].count, 4U);
  EXPECT_EQ(warnings[1].message, "other");
}

TEST(Warnings, AnUnconvergedRefinementDoesNotHideUnconvergedFinalPoses) {
  Options<2> options = with<2>(Method::odometry, Goal::local_minimum);
  options.full_information = true;
  options.refine.max_iterations = 1;
  const Result<2> result = spectral_init<2>(noisy_scene<2>(Shape::loopy, 60, 1).graph, options);
  EXPECT_THAT(
      message_of(result, WarningKind::iteration_limit),
      AllOf(StartsWith("the descent on chi2 reached"), HasSubstr("also, refinement reached")));
}

TEST(Warnings, NameTheWorstSuspectOfAllComponents) {
  PoseGraph<2> graph;
  for (const Id first : {0, 100}) {
    const PoseGraph<2> part = exact_scene<2>(Shape::complete, first == 0 ? 20 : 15, 1).graph;
    for (Measurement<2> edge : part.measurements()) {
      const bool is_false = edge.from + edge.to == 2;
      edge.from += first;
      edge.to += first;
      if (is_false) edge.rotation *= Eigen::Rotation2Dd(first == 0 ? 2 : 3).matrix();
      graph.add(edge);
    }
  }
  EXPECT_THAT(message_of(spectral_init<2>(graph), WarningKind::suspect_closures), HasSubstr("102"));
}

TEST(Warnings, ACostFarAboveItsBoundAsksForRefinement) {
  const PoseGraph<2> graph = noisy_scene<2>(Shape::loopy, 40, 1, {50, 2000}).graph;
  const Result<2> start = spectral_init<2>(graph, with<2>(Method::rotation_only));
  EXPECT_GT(start.cost, 3 * *start.lower_bound);
  EXPECT_THAT(message_of(start, WarningKind::far_from_bound), HasSubstr("--refine"));
  EXPECT_TRUE(spectral_init<2>(graph, with<2>(Method::rotation_only, Goal::local_minimum))
                  .warnings.empty());
}

TEST(Warnings, APoseWithoutAPositionIsNamed) {
  PoseGraph<2> graph = noisy_scene<2>(Shape::cycle, 5, 1).graph;
  graph.add_rotation(2, 77, Rotation<2>::Identity());
  EXPECT_THAT(message_of(spectral_init<2>(graph), WarningKind::undetermined_position),
              HasSubstr("id 77"));
}

TEST(Warnings, LopsidedInformationAsksForTheWholeMatrices) {
  PoseGraph<2> graph;
  for (Id k = 0; k < 4; ++k) {
    graph.add(k, k + 1, Pose<2>::Identity(), Eigen::Vector3d(1e6, 1, 1).asDiagonal());
  }
  EXPECT_THAT(message_of(spectral_init<2>(graph), WarningKind::information_lost),
              AllOf(HasSubstr("100%"), HasSubstr("--full-information")));
  Options<2> options;
  options.full_information = true;
  EXPECT_TRUE(spectral_init<2>(graph, options).warnings.empty());
}

TEST(Warnings, DefaultWeightsBesideAMatrixAreNoSecret) {
  const Information<2> information = Eigen::Vector3d(4, 4, 9).asDiagonal();
  Measurement<2> edge;
  edge.to = 1;
  PoseGraph<2> unweighted;
  unweighted.add(edge, information);
  EXPECT_EQ(unweighted.measurements()[0].weights.kappa, 1);
  EXPECT_THAT(message_of(spectral_init<2>(unweighted), WarningKind::information_lost),
              HasSubstr("add_weighted()"));

  PoseGraph<2> weighted;
  weighted.add_weighted(edge, information);
  weighted.add(edge, Information<2>::Identity());
  edge.weights = {2, 3};
  weighted.add(edge, information);
  EXPECT_EQ(weighted.measurements()[0].weights.kappa, 9);
  EXPECT_EQ(weighted.measurements()[0].weights.tau, 4);
  EXPECT_EQ(weighted.measurements()[2].weights.kappa, 2);
  EXPECT_TRUE(spectral_init<2>(weighted).warnings.empty());
}

TEST(Warnings, ACertificateWithoutAFactorIsOnlyProbable) {
  Options<3> options = with<3>(Method::spectral, Goal::certified_optimum);
  options.eigen.route = Route::matrix_free;
  for (const Id views : {100, 4000}) {
    Random random(1);
    PoseGraph<3> graph;
    for (Id k = 0; k < 6 * views; ++k) {
      const Id other = (k + 1 + (k < views ? 0 : below(views - 1, random))) % views;
      graph.add_rotation(k % views, other, sample_langevin<3>(200, random), 200);
    }
    const Result<3> result = spectral_init<3>(graph, options);
    const bool is_too_heavy = views == 4000;
    EXPECT_TRUE(result.certified);
    EXPECT_EQ(result.components[0].route, Route::matrix_free);
    EXPECT_EQ(result.certificate_is_probable, is_too_heavy);
    EXPECT_EQ(find_warning(result.warnings, WarningKind::probable_certificate) != nullptr,
              is_too_heavy);
  }
}

}  // namespace
}  // namespace specsync::testing
