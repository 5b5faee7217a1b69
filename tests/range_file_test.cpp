#include "file_support.hpp"
#include "range_support.hpp"

namespace specsync::testing {
namespace {

using ::testing::HasSubstr;
using ::testing::IsEmpty;
using ::testing::Not;

constexpr Id symbol(char letter, Id number) { return static_cast<Id>(letter) << 56U | number; }

const std::string planar_pyfg = R"(VERTEX_SE2 10.25 A0 0 0 0
VERTEX_SE2 10.5 A1 1 0 1.5
VERTEX_SE2 10.75 A2 1 1 1.5
VERTEX_SE2 11 B0 5 5 0
VERTEX_XY L3 3 4
EDGE_SE2 10.5 A0 A1 1 0 1.5 0.01 0 0 0.04 0 0.0001
EDGE_SE2 10.75 A1 A2 1 0 0 0.02 0.01 0 0.02 0 0.0001
EDGE_SE2_XY 10.25 A0 L3 3 4 0.25 0 0.25
EDGE_RANGE 10.5 L3 A1 4.5 0.04
EDGE_RANGE 11 A2 B0 5.6 0.01
VERTEX_SE2:PRIOR 10.25 A0 0 0 0 0.01 0 0 0.01 0 0.01
VERTEX_XY:PRIOR 10.25 L3 3 4 1 0 1
)";

/// Whether the residuals of both have the same errors at the result.
template <int d>
void expect_same_residuals(const PoseGraph<d>& graph, const PoseGraph<d>& read,
                           const Result<d>& result) {
  ASSERT_EQ(read.residual_count(), graph.residual_count());
  for (std::size_t k = 0; k < graph.residual_count(); ++k) {
    EXPECT_NEAR(evaluate(read, result, read.residual_handle(k)).chi2,
                evaluate(graph, result, graph.residual_handle(k)).chi2, 1e-8);
  }
}

template <int d>
void expect_lossless_text(bool bearings, bool has_lever) {
  BeaconRecipe recipe;
  recipe.poses = 30;
  recipe.robots = 2;
  recipe.seen_every = 3;
  recipe.bearings = bearings;
  recipe.has_lever = has_lever;
  BeaconScene<d> scene(recipe, 1);
  for (auto& sights : scene.sights) {
    for (auto& sight : sights) sight.given.to += sight.given.ends_at_landmark() ? 500 : 0;
  }
  const PoseGraph<d> graph = scene.graph();
  const Result<d> result = spectral_init<d>(graph);
  EXPECT_THAT(output_warnings(graph), IsEmpty());
  const std::string text = format_graph(graph, result.poses(), result.landmark_positions());
  const GraphFile<d> file = parsed<d>(text);
  EXPECT_THAT(file.warnings, IsEmpty());
  expect_same_residuals(graph, file.graph, result);
  EXPECT_EQ(landmark_vertices(file), result.landmark_positions());
  expect_same_residuals(graph, parsed<d>(format_graph(file, result)).graph, result);
}

TEST(RangeFiles, HoldEachKindWithoutLoss) {
  for (const int k : {0, 1, 2, 3}) {
    expect_lossless_text<2>(k % 2 == 1, k / 2 == 1);
    expect_lossless_text<3>(k % 2 == 1, k / 2 == 1);
  }
}

TEST(RangeFiles, TakeARangeWithoutInformationAndABearingThroughItsSensor) {
  const GraphFile<2> file = parsed(
      "EDGE_RANGE_SE2_XY 1 7 2.5\nPARAMS_SE2OFFSET 4 0.5 0 1\nEDGE_BEARING_SE2_XY_OFFSET 1 7 4 "
      "0.25 900\n");
  EXPECT_EQ(file.residual_lines, (std::vector<std::size_t>{1, 3}));
  EXPECT_EQ(range_or_bearing(file.graph, 0)->information(), 1);
  const auto bearing = std::get<Bearing<2>>(range_or_bearing(file.graph, 1)->residual);
  EXPECT_TRUE(bearing.direction.isApprox(Eigen::Vector2d(std::cos(1.25), std::sin(1.25))));
  EXPECT_EQ(bearing.sensor, Eigen::Vector2d(0.5, 0));
}

TEST(RangeFiles, RefuseANegativeRange) {
  EXPECT_REFUSED(FileError, parsed("EDGE_SE2 0 1 1 0 0\nEDGE_RANGE_SE2_XY 1 7 -2 1\n"),
                 "2: the range is -2, but cannot be negative");
  EXPECT_REFUSED(FileError, parsed(planar_pyfg + "EDGE_RANGE 11 A2 L3 -0.5 0.01\n"),
                 "13: the range is -0.5");
}

TEST(RangeFiles, KeepWhatIsRejectedAsAComment) {
  const GraphFile<2> file = parsed(planar_pyfg);
  Result<2> result = spectral_init<2>(file.graph);
  result.rejected_residuals = {0};
  for (const std::string& text : {format_graph(file, result), format_pyfg(file, result)}) {
    EXPECT_THAT(text, HasSubstr("# rejected: EDGE_RANGE"));
    EXPECT_EQ(parsed(text).graph.residual_count(), 1U);
  }
  WriteOptions bare;
  bare.bare = true;
  EXPECT_THAT(format_pyfg(file, result, bare), Not(HasSubstr("#")));
}

TEST(PyFactorGraph, HasNamesTimesAndCovariances) {
  const GraphFile<2> file = parsed(planar_pyfg);
  EXPECT_THAT(file.warnings, IsEmpty());
  EXPECT_EQ(file.graph.measurements()[1].to, symbol('A', 2));
  EXPECT_TRUE(file.graph.information(0).isApprox(
      Eigen::Vector3d(100, 25, 1e4).asDiagonal().toDenseMatrix()));
  EXPECT_NEAR(file.graph.information(1)(0, 1), -100.0 / 3, 1e-9);
  EXPECT_EQ(file.times.at(symbol('A', 1)), 10.5);
  ASSERT_EQ(file.graph.observations().size(), 3U);
  EXPECT_EQ(file.graph.observations()[1].kind, ObservationKind::pose_prior);
  EXPECT_EQ(file.graph.observations()[2].kind, ObservationKind::landmark_prior);
  const RangeOrBearing<2> to_beacon = *range_or_bearing(file.graph, 0);
  EXPECT_TRUE(to_beacon.from == symbol('A', 1) && to_beacon.to == symbol('L', 3) &&
              to_beacon.ends_at_landmark());
  EXPECT_NEAR(to_beacon.information(), 25, 1e-12);
  EXPECT_FALSE(range_or_bearing(file.graph, 1)->ends_at_landmark());
}

TEST(PyFactorGraph, HasTheSameInSpace) {
  const std::string covariance = " 0.01 0 0 0 0 0 0.01 0 0 0 0 0.01 0 0 0 0.04 0 0 0.04 0 0.04\n";
  const GraphFile<3> file =
      parsed<3>("VERTEX_XYZ L0 1 2 3\nVERTEX_SE3:QUAT:PRIOR 1 A0 0 0 0 0 0 0 1" + covariance +
                "EDGE_SE3:QUAT 2 A0 A1 1 0 0 0 0 0 1" + covariance +
                "EDGE_SE3_XYZ 2 A1 L0 0 2 3 1 0 0 1 0 1\nVERTEX_XYZ:PRIOR 1 L0 1 2 3 1 0 0 1 0 1\n"
                "EDGE_RANGE 2 A0 L0 3.7416573867739413 0.01\n");
  EXPECT_THAT(file.warnings, IsEmpty());
  EXPECT_NEAR(file.graph.information(0)(5, 5), 25, 1e-12);
  const Result<3> result = spectral_init<3>(file.graph);
  EXPECT_LT(*result.chi2, 1e-12);
  for (const std::string& text : {format_graph(file, result), format_pyfg(file, result)}) {
    EXPECT_EQ(parsed<3>(text).graph.observations().size(), 3U);
    EXPECT_NEAR(vertices(parsed<3>(text)).at(symbol('A', 1)).translation().x(), 1, 1e-6);
  }
}

TEST(PyFactorGraph, IsWrittenInEitherFormatWithItsTimes) {
  const Scratch scratch;
  const GraphFile<2> file = parsed(planar_pyfg);
  const Result<2> result = spectral_init<2>(file.graph);
  for (const char* name : {"out.pyfg", "out.g2o"}) {
    write_graph(scratch.path(name), file, result);
    const GraphFile<2> again = read_graph<2>(scratch.path(name));
    EXPECT_EQ(again.times, file.times);
    EXPECT_TRUE(same_graph(again.graph, file.graph));
    expect_same_residuals(file.graph, again.graph, result);
    EXPECT_TRUE(
        read_poses<2>(scratch.path(name)).at(symbol('A', 2)).isApprox(result.pose(symbol('A', 2))));
  }
  EXPECT_THAT(scratch.read("out.pyfg"), HasSubstr(planar_pyfg.substr(planar_pyfg.find("EDGE"))));
  EXPECT_REFUSED(InputError, format_pyfg(parsed(scratch.read("out.g2o")), result), "PyFactorGraph");
}

TEST(PyFactorGraph, NamesTheFaultOfALine) {
  const auto with_line = [](const char* line) { return parsed(planar_pyfg + line); };
  EXPECT_REFUSED(FileError, with_line("EDGE_RANGE 11 A2 L3 5"), "has 4 fields, but takes 5");
  EXPECT_REFUSED(FileError, with_line("EDGE_RANGE 11 A2 17 5 1"), "the name '17'");
  EXPECT_REFUSED(FileError, with_line("EDGE_RANGE None A2 L3 5 1"), "the time 'None'");
  EXPECT_REFUSED(FileError, with_line("VERTEX_XYZ L4 1 2 3"), "is a 3D record");
  EXPECT_REFUSED(FileError, with_line("FIX 0"), "FIX is no record of PyFactorGraph's");
  EXPECT_THAT(with_line("EDGE_RANGE 11 L3 L4 5 1").warnings.at(0).message,
              HasSubstr("EDGE_RANGE x1"));
}

}  // namespace
}  // namespace specsync::testing
