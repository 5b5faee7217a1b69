#include "drive_support.hpp"

namespace specsync::testing {
namespace {

using ::testing::AllOf;
using ::testing::HasSubstr;

SUITE_IN_2D_AND_3D(GoodnessOfFit);

template <int d>
std::array<Options<d>, 2> both_descents() {
  return {with<d>(Method::spectral, Goal::local_minimum), with_full_information<d>()};
}

TYPED_TEST(GoodnessOfFit, ChiSquaredAveragesItsDegreesOfFreedom) {
  constexpr int d = TypeParam::value;
  std::vector<Term<d>> terms;
  whole_scene<d>(0, Noisy::no, &terms);
  int expected = -NormalEquations<d>::unknowns - 2;  // the two directions have no length to measure
  for (const Term<d>& term : terms) expected += static_cast<int>(term.information.rows());
  constexpr int trials = 100;
  double mean = 0;
  for (int seed = 0; seed < trials; ++seed) {
    const Result<d> result =
        spectral_init<d>(whole_scene<d>(seed, Noisy::yes).graph, with_full_information<d>());
    ASSERT_EQ(static_cast<int>(result.degrees_of_freedom), expected);
    ASSERT_TRUE(result.warnings.empty());
    mean += *result.chi2_per_degree_of_freedom() / trials;
  }
  EXPECT_NEAR(mean, 1, 3 * std::sqrt(2.0 / expected / trials));
}

TEST(DegreesOfFreedom, CountWhatIsMeasuredAndWhatIsFree) {
  const auto of = [](const Drive& drive) {
    return spectral_init<3>(drive.graph, with_full_information<3>());
  };
  Drive drive(1);
  EXPECT_FALSE(of(drive).chi2_per_degree_of_freedom());
  drive.fixes(199, {1, 1, 1});
  EXPECT_EQ(of(drive).degrees_of_freedom, 1U);  // the distance between the two
  Drive flat(1);
  flat.fixes(10, {1, 1, open_axis});
  EXPECT_EQ(of(flat).degrees_of_freedom, 2 * 20U - 5);
  Drive rover(1, Drive::planar());
  rover.fixes(10, {1, 1, 1});
  EXPECT_EQ(of(rover).degrees_of_freedom, 2 * 20U - 3);
}

TEST(Alarm, ABurstOfFixesIsNamed) {
  Drive drive(1);
  for (Id id = 0; id < 200; id += 2) drive.fix(id, {1, 1, 2}, {id / 10 == 10 ? 15.0 : 0.0, 0, 0});
  for (const Options<3>& options : both_descents<3>()) {
    EXPECT_THAT(message_of(spectral_init<3>(drive.graph, options), WarningKind::suspect_closures),
                AllOf(HasSubstr("per degree of freedom is"), HasSubstr("at world -> 10"),
                      HasSubstr("then world -> 10"), HasSubstr("--robust")));
  }
}

TEST(Alarm, ASlipThatNoSingleResidualShowsFailsTheWhole) {
  Drive drive(1, {400});
  PoseGraph<3> slipped;
  for (std::size_t k = 0; k < drive.graph.size(); ++k) {
    Measurement<3> step = drive.graph.measurements()[k];
    if (k == 200) step.translation.x() += 20;
    slipped.add(step, drive.graph.information(k));
  }
  drive.graph = slipped;
  drive.fixes(2, {4, 4, 8});
  for (const Options<3>& options : both_descents<3>()) {
    const Result<3> result = spectral_init<3>(drive.graph, options);
    EXPECT_THAT(message_of(result, WarningKind::suspect_closures),
                HasSubstr("per degree of freedom is"));
    const Costs costs = chi2(drive.graph, result.poses());
    EXPECT_LT(*std::max_element(costs.observations.begin(), costs.observations.end()), 35);
  }
}

TEST(Alarm, OneFalseFixAmongThousandsIsFoundAlone) {
  Drive drive(1, {3000});
  drive.fixes(1, {1, 1, 1});
  drive.fix(777, {1, 1, 1}, {12, 0, 0});
  for (const Options<3>& options : both_descents<3>()) {
    EXPECT_THAT(message_of(spectral_init<3>(drive.graph, options), WarningKind::suspect_closures),
                HasSubstr("false measurements (the worst misfit is at world -> 777"));
  }
}

TEST(Alarm, IsSilentWhereOnlyTheScalarWeightsAreOverconfident) {
  // A closure's errors in position and heading go together, as a scan matcher's do. Its diagonal
  // blocks then claim far more than it knows.
  Eigen::Matrix3d root;
  root << 0.02, 0, 0.9, 0, 0.02, -0.5, 0, 0, 0.05;
  const Information<2> information = (root * root.transpose()).inverse();
  for (std::uint64_t seed = 0; seed < 5; ++seed) {
    Random random(seed);
    PoseGraph<2> graph;
    for (Id i = 0; i < 300; ++i) {
      const Pose<2> step = pose_of_step<2>({1, 0, 2 * M_PI / 100});
      graph.add(i, i + 1, step * pose_of_step<2>(1e-3 * random.normal_vector<3>()),
                1e6 * Information<2>::Identity());
      if (i >= 100) {
        graph.add(i - 100, i, pose_of_step<2>(root * random.normal_vector<3>()).inverse(),
                  information);
      }
    }
    const Result<2> refined = spectral_init<2>(graph, both_descents<2>()[0]);
    EXPECT_GT(refined.cost, 10 * 600);
    for (const Result<2>& result :
         {spectral_init<2>(graph), refined, spectral_init<2>(graph, both_descents<2>()[1])}) {
      EXPECT_EQ(message_of(result, WarningKind::suspect_closures), "none");
    }
  }
}

TEST(Alarm, TakesNoDriftOfThePlainEstimateForFalseMeasurements) {
  Drive::Route route{1000};
  route.sigma.tail<3>().setConstant(6e-3);
  for (std::uint64_t seed = 0; seed < 3; ++seed) {
    Drive drive(seed, route);
    drive.sense_direction(Eigen::Vector3d::UnitZ());
    EXPECT_EQ(message_of(spectral_init<3>(drive.graph), WarningKind::suspect_closures), "none");
  }
}

TEST(Alarm, ThePlainCallTestsItsLowerBound) {
  PoseGraph<3> bold;
  const PoseGraph<3> sound = noisy_scene<3>(Shape::loopy, 100, 1, {5000, 2000}).graph;
  for (Measurement<3> edge : sound.measurements()) {
    edge.weights = {4 * edge.weights.kappa, 4 * edge.weights.tau};
    bold.add(edge);
  }
  EXPECT_TRUE(spectral_init<3>(sound).warnings.empty());
  EXPECT_THAT(message_of(spectral_init<3>(bold), WarningKind::suspect_closures),
              HasSubstr("overconfident: chi2 per degree of freedom is at least"));
}

}  // namespace
}  // namespace specsync::testing
