#include "file_support.hpp"
#include "whole_support.hpp"

namespace specsync::testing {
namespace {

const std::string identity6 = " 1 0 0 0 0 0 1 0 0 0 0 1 0 0 0 1 0 0 1 0 1\n";

/// The file is exact, so it must cost nothing at its own vertices, and again once it is written.
template <int d>
void expect_exact(const std::string& text, std::size_t observations) {
  const GraphFile<d> file = parsed<d>(text);
  ASSERT_EQ(file.graph.observations().size(), observations);
  const Result<d> result = spectral_init<d>(file.graph);
  EXPECT_LT(result.cost, 1e-12);
  for (const auto& [id, pose] : vertices(file)) {
    EXPECT_TRUE(result.pose(id).isApprox(pose, 1e-7)) << id;
  }
  const GraphFile<d> again = parsed<d>(format_graph(file, result));
  ASSERT_EQ(again.graph.observations().size(), observations);
  for (std::size_t k = 0; k < observations; ++k) {
    EXPECT_TRUE(again.graph.observations()[k].information.isApprox(
        file.graph.observations()[k].information))
        << k;
  }
  EXPECT_LT(chi2(again.graph, vertices(again)).total, 1e-12);
}

// Pose 1 is at (2, 1) and faces +y. Offset 7 is a metre ahead and faces left. The landmark is at
// (0, 5).
TEST(WholeFiles, EveryPlanarRecord) {
  expect_exact<2>(R"(VERTEX_SE2 0 0 0 0
VERTEX_SE2 1 2 1 1.5707963267948966
EDGE_SE2_OFFSET 0 1 7 7 2 -1 1.5707963267948966 4 1 0 3 0 2
EDGE_SE2_XY 1 5 4 2 1 0 1
EDGE_SE2_POINTXY_OFFSET 1 5 7 2 -3 4 1 3
LANDMARK 0 5 0 5 1 0 1
BR 0 5 1.5707963267948966 5 0.1 0.2
EDGE_PRIOR_SE2 1 2 1 1.5707963267948966 1 0 0 1 0 1
EDGE_PRIOR_SE2_XY 0 0 0
EDGE_PRIOR_XY 5 0 5 1 0 1
PARAMS_SE2OFFSET 7 1 0 1.5707963267948966
)",
                  8);
  const auto bearing = parsed("BR 0 5 1.5707963267948966 5 0.1 0.2\n").graph.observations()[0];
  EXPECT_TRUE(bearing.information.diagonal().isApprox(Eigen::Vector3d(4, 25, 0)));
}

// The same in space, with pose 1 and the landmark at a height of 3.
TEST(WholeFiles, EverySpatialRecord) {
  expect_exact<3>(
      "PARAMS_SE3OFFSET 7 1 0 0 0 0 1 1\n"
      "VERTEX_SE3:QUAT 0 0 0 0 0 0 0 1\nVERTEX_SE3:QUAT 1 2 1 3 0 0 1 1\n"
      "EDGE_SE3_OFFSET 0 1 7 7 2 -1 3 0 0 1 1" +
          identity6 + "EDGE_SE3_PRIOR 1 7 2 2 3 0 0 1 0" + identity6 +
          R"(EDGE_SE3_TRACKXYZ 1 1 7 2 -3 0 4 1 0 3 0 2
POINT3 0 1 0 5 3 1 0 0 1 0 1
EDGE_SE3_XYZ_PRIOR 1 7 2 1 3 1 0 0 1 0 1
EDGE_SE3_PRIORXYZ 0 0 0 0 1 0 0 1 0 1
EDGE_SE3_PRIORXY 1 2 1 4 1 3
EDGE_SE3_PRIORVEC 1 2 0 0 0 -1 0 1 0 0 2 0 3
EDGE_SE3_PRIORQUAT 1 1 0 0 1 4 0 0 8 0 12 # as hdl_graph_slam has it
EDGE_POINTXYZ_PRIOR 1 0 5 3
)",
      10);
  const auto turn =
      parsed<3>("EDGE_SE3_PRIORQUAT 1 1 0 0 1 4 0 0 8 0 12\n").graph.observations()[0];
  EXPECT_DOUBLE_EQ(turn.information(5, 5), 3);
}

TEST(WholeFiles, AGraphBuiltInMemoryReadsBackWithTheSameChi2) {
  const WholeScene<3> scene = whole_scene<3>(1, Noisy::yes);
  const GraphFile<3> file = parsed<3>(format_graph(scene.graph, scene.truth));
  const double expected = chi2(scene.graph, scene.truth).total;
  EXPECT_NEAR(chi2(file.graph, scene.truth).total, expected, 1e-9 * expected);
  EXPECT_EQ(file.graph.fixed_poses().size() + file.graph.fixed_landmarks().size(), 3U);
  const WholeScene<2> planar = whole_scene<2>(1, Noisy::yes);
  EXPECT_REFUSED(InputError, format_graph(planar.graph, planar.truth), "no g2o record");
}

template <int d>
void expect_a_written_fix_to_stay_one() {
  PoseGraph<d> graph;
  const Translation<d> position = Translation<d>::LinSpaced(1, 2);
  graph.add_position_prior(4, position, position.asDiagonal());
  const GraphFile<d> file = parsed<d>(format_graph(graph, {{4, Pose<d>::Identity()}}));
  const Observation<d>& fix = file.graph.observations().at(0);
  EXPECT_EQ(fix.kind, ObservationKind::position_prior);
  EXPECT_EQ(fix.translation, position);
  EXPECT_EQ(fix.information, graph.observations()[0].information);
}

TEST(WholeFiles, AGpsFixOfAGraphIsWrittenAsOne) {
  expect_a_written_fix_to_stay_one<2>();
  expect_a_written_fix_to_stay_one<3>();
}

TEST(WholeFiles, EveryFixStaysUnlessThePosesAloneAreRead) {
  const std::string text =
      "VERTEX_SE2 0 0 0 0\nVERTEX_SE2 2 3 0 0\nVERTEX_XY 9 1 1\nEDGE_SE2 0 1 1 0 0\nEDGE_SE2 1 2 1 "
      "0 0\nFIX 0\n";
  const auto x_of = [](const GraphFile<2>& file, Id id) {
    return vertices(parsed(format_graph(file, spectral_init<2>(file.graph))))
        .at(id)
        .translation()
        .x();
  };
  EXPECT_TRUE(parsed(text).graph.fixed_poses().empty());
  EXPECT_NEAR(x_of(parsed(text + "FIX 2\n"), 1), 1.5, 1e-9);
  EXPECT_EQ(x_of(parsed(text + "FIX 2\n"), 2), 3);
  const GraphFile<2> released = parsed(text + "FIX 2\n", poses_only);
  EXPECT_NEAR(x_of(released, 2), 2, 1e-9);
  EXPECT_TRUE(find_warning(released.warnings, WarningKind::ignored_fix));
  EXPECT_TRUE(find_warning(released.warnings, WarningKind::landmarks_left_behind));
}

TEST(WholeFiles, LandmarksMoveWithThePosesAndAreRenumberedOnlyWhereTheyCollide) {
  const GraphFile<2> file = parsed(
      "VERTEX_SE2 0 10 0 0\nEDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\nLANDMARK 1 1 2 0 1 0 1\nEDGE_SE2_XY 1 "
      "2 3 0 1 0 1\n");
  const PoseMap<2> poses{{0, Pose<2>::Identity()}, {1, Pose<2>(Eigen::Translation2d(1, 0))}};
  EXPECT_THAT(format_graph(file, poses),
              ::testing::EndsWith("VERTEX_XY 3 13 0\nEDGE_SE2_XY 1 3 2 0 1 0 1\nVERTEX_XY 2 14 "
                                  "0\nEDGE_SE2_XY 1 2 3 0 1 0 1\n# landmark 3 was 1\n"));
  EXPECT_TRUE(find_warning(output_warnings(file), WarningKind::renumbered_landmarks));
}

TEST(WholeFiles, AnEdgeWithoutScalarWeightsIsAnObservation) {
  const std::string planar =
      "EDGE_SE3:QUAT 0 1 1 0 0 0 0 0 1 9 0 0 0 0 0 9 0 0 0 0 0 0 0 0 0 0 0 0 0 9\n";
  const GraphFile<3> file = parsed<3>(planar);
  EXPECT_TRUE(file.lines.empty() && file.observation_lines.size() == 1);
  EXPECT_NEAR(spectral_init<3>(file.graph).pose(1).translation().x(), 1, 1e-9);
  EXPECT_REFUSED(FileError, parsed<3>(planar, poses_only), "no usable pose edge");
}

}  // namespace
}  // namespace specsync::testing
