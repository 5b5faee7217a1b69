#include "drive_support.hpp"
#include "file_support.hpp"

// Covariances in the world's axes, and where some motions are free.

namespace specsync::testing {
namespace {

using ::testing::ElementsAre;

Result<3> with_covariances(const PoseGraph<3>& graph,
                           CovarianceFrame frame = CovarianceFrame::world) {
  Options<3> options = with_full_information<3>();
  options.covariances = true;
  options.covariance_frame = frame;
  return spectral_init<3>(graph, options);
}

TEST(WorldCovariances, AreTheBodysTurned) {
  const PoseGraph<3> graph = whole_scene<3>(1, Noisy::yes).graph;
  const Result<3> world = with_covariances(graph);
  const Result<3> body = with_covariances(graph, CovarianceFrame::body);
  MatrixXd turn = MatrixXd::Zero(6, 6);
  turn.topLeftCorner(3, 3) = turn.bottomRightCorner(3, 3) = world.pose(4).linear();
  EXPECT_TRUE(MatrixXd(world.covariances->pose(4).matrix)
                  .isApprox(turn * MatrixXd(body.covariances->pose(4).matrix) * turn.transpose()));
  EXPECT_TRUE(world.covariances->relative(1, 4).matrix == body.covariances->relative(1, 4).matrix);
}

TEST(WorldCovariances, WithoutHeightTheRestIsAsWithAVeryPoorOne) {
  Drive drive(1);
  drive.fixes(5, {0.5, 0.5, open_axis});
  drive.sense_direction(Eigen::Vector3d::UnitZ());
  const Result<3> result = with_covariances(drive.graph);
  Covariance<6> covariance = result.covariances->pose(77);
  EXPECT_THAT(covariance.unconstrained, ElementsAre(false, false, true, false, false, false));
  EXPECT_TRUE(std::isinf(covariance.matrix(2, 2)));
  EXPECT_TRUE(result.covariances->relative(3, 77).matrix.allFinite());

  drive.fix(0, {open_axis, open_axis, 10});
  Information<3> expected = with_covariances(drive.graph).covariances->pose(77).matrix;
  expected.row(2).setZero();
  expected.col(2).setZero();
  covariance.matrix(2, 2) = 0;
  EXPECT_TRUE(covariance.matrix.isApprox(expected, 1e-4));
}

TEST(WorldCovariances, GravityAloneLeavesThemRelativeToTheLowestPose) {
  Drive drive(1, {80});
  const Information<3> without = with_covariances(drive.graph).covariances->pose(79).matrix;
  drive.sense_direction(Eigen::Vector3d::UnitZ());
  const Result<3> result = with_covariances(drive.graph);
  const Information<3> last = result.covariances->pose(79).matrix;
  EXPECT_NEAR(last(5, 5), 79 * 4e-6, 1e-2 * last(5, 5));
  EXPECT_NEAR(last(0, 0), without(0, 0), 0.05 * without(0, 0));
  EXPECT_LT(last(2, 2), without(2, 2) / 5);
  EXPECT_LT(result.covariances->pose(0).matrix(5, 5), 1e-10);
  EXPECT_EQ(message_of(result, WarningKind::unconstrained_direction), "none");
}

TEST(WorldCovariances, TwoFixesLeaveAllButTheirOwnPositionsInfinite) {
  Drive drive(1, {80});
  drive.fixes(76, {0.5, 0.5, 0.5});
  const Result<3> result = with_covariances(drive.graph);
  EXPECT_THAT(result.covariances->pose(40).unconstrained, ::testing::Each(true));
  const Covariance<6> at_fix = result.covariances->pose(76);
  EXPECT_THAT(at_fix.unconstrained, ElementsAre(false, false, false, true, true, true));
  EXPECT_NEAR(at_fix.matrix(2, 2), 0.25, 1e-3);
  EXPECT_TRUE(result.covariances->relative(0, 40).matrix.allFinite());
}

TEST(WorldCovariances, APlanarRobotKnowsItsHeightOnlyAtAFix) {
  Drive drive(1, Drive::planar());
  drive.fixes(5, {0.5, 0.5, 1});
  const Result<3> result = with_covariances(drive.graph);
  EXPECT_THAT(result.covariances->pose(52).unconstrained,
              ElementsAre(false, false, true, true, true, false));
  EXPECT_THAT(result.covariances->pose(50).unconstrained,
              ElementsAre(false, false, false, true, true, false));
  EXPECT_NEAR(result.covariances->pose(50).matrix(2, 2), 1, 0.05);
  EXPECT_LT(result.covariances->pose(52).matrix(0, 0), 0.1);
}

TEST(WorldCovariances, AreWrittenInTheAxesOfTheWrittenGraph) {
  const GraphFile<2> file =
      parsed("VERTEX_SE2 0 0 0 1.5707963267948966\nEDGE_SE2 0 1 1 0 0 100 0 0 4 0 1\n");
  Options<2> options;
  options.covariances = true;
  options.covariance_frame = CovarianceFrame::world;
  const std::string text = format_covariances(file, spectral_init<2>(file.graph, options));
  std::istringstream fields(text.substr(text.find("POSE 1") + 6));
  std::array<double, 4> first{};
  for (double& entry : first) fields >> entry;
  EXPECT_NEAR(first[0], 0.25, 1e-9);
  EXPECT_NEAR(first[3], 0.01, 1e-9);
}

TEST(Covariances, OffAMinimumOfChiSquaredCarryAWarning) {
  const auto warns = [](const PoseGraph<3>& graph, Options<3> options) {
    options.covariances = true;
    return message_of(spectral_init<3>(graph, options), WarningKind::covariance_off_minimum) !=
           "none";
  };
  const Options<3> refined = with<3>(Method::spectral, Goal::local_minimum);
  Drive drive(1);
  EXPECT_FALSE(warns(drive.graph, {}));  // a chain is fitted exactly
  drive.fixes(5, {1, 1, 1});
  EXPECT_TRUE(warns(drive.graph, {}));
  EXPECT_FALSE(warns(drive.graph, refined));  // its matrices are isotropic
  drive.fixes(5, {1, 1, 5});
  EXPECT_TRUE(warns(drive.graph, refined));
  EXPECT_FALSE(warns(drive.graph, with_full_information<3>()));
}

}  // namespace
}  // namespace specsync::testing
