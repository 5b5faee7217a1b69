#include "file_support.hpp"

namespace specsync::testing {
namespace {

const std::string one_edge = "EDGE_SE2 0 1 1.5 -2 0.25 4 0 0 4 0 1000\n";
const std::string triangle6 = " 2 0 0 0 0 0 2 0 0 0 0 2 0 0 0 8 0 0 8 0 8\n";

std::string widened(const std::string& ascii, std::size_t unit, bool big_endian) {
  std::string bytes;
  for (const char c : ascii) {
    bytes += big_endian ? std::string(unit - 1, '\0') + c : c + std::string(unit - 1, '\0');
  }
  return bytes;
}

TEST(Reader, ReadsAPlainEdge) {
  const GraphFile<2> file = parsed("\n" + one_edge);
  PoseGraph<2> expected;
  expected.add(0, 1, Eigen::Translation2d(1.5, -2) * Eigen::Rotation2Dd(0.25), Weights{1000, 4});
  EXPECT_TRUE(same_graph(file.graph, expected));
  EXPECT_THAT(file.lines, ::testing::ElementsAre(2));
  EXPECT_TRUE(file.warnings.empty());
}

TEST(Reader, EverySpellingGivesTheCleanResult) {
  for (const std::string& spelling : std::vector<std::string>{
           "# a comment, with commas\r\n\r\n  edge_se2\t0\t1 +1.5 -2. .25 4 0 -0 4 1e-999 1E3 # "
           "too\r\n",
           "# old Mac\rEDGE_SE2 0.0 1.0 1.5 -2 0.25 4 0 0 4 0 1000",
           "\xEF\xBB\xBF" + one_edge + "\x1A",
           "\xFF\xFE" + widened(one_edge, 2, false),
           "\xFE\xFF" + widened(one_edge, 2, true),
           widened(one_edge, 2, false),
           widened(one_edge, 4, true),
           "EDGE_SE2 0 1 1,5 -2,000 0,25 4 0 0 4 0 1000,0\n",
           "EDGE_SE2;0;1;1,5;-2;0,25;4;0;0;4;0;1000;;\n",
           "EDGE_SE2,0,1,1.5,-2,0.25,4,0,0,4,0,1000\n",
           "EDGE_SE2, 0, 1, 1.5, -2, 0.25, 4, 0, 0, 4, 0, 1000\n",
           " EDGE_SE2 ,0,1,1.5,-2,0.25,4,0,0,4,0,1000\n",
           "EDGE_SE2\t,0 ,1 , 1.5,\t-2\u00A0,0.25 ,4 ,0 ,0 ,4 ,0 ,1000 ,\n",
           "\"EDGE_SE2\" ,0,1, \"1,5\" ,-2,0.25\n 4 ,0, 0,4 ,0,1000\n",
           "EDGE_SE2 ;0 ; 1; 1,5 ;-2 ; ,25;4;0;0;4;0;1000\n",
           "EDGE_SE2 0 1 1,5 -2 ,25\n4,0 0 0 4 0 1000\n",
           "\"EDGE_SE2\",0,1,\"1,5\",-2,\"0,25\",4,0,0,4,0,1000\n",
           "EDGE_SE2\u00A00 1 1.5 \u22122 0.25 4 0 0 4 0 1000\n",
           "EDGE_SE2 0 1 1.5 -2 0.25 4 0 0 0 4 0 0 0 1000\n",
           "EDGE_SE2 0 1 1.5 -2 0.25\n4 0 0 4 0 1000\n",
           "EDGE_SE2 0 1 1.5 -2 0.25\n4 0 0\n0 4 0\n0 0 1000\n",
           "EDGE_SE2_SWITCHABLE 0 1 77 1.5 -2 0.25 4 0 0 4 0 1000\n",
           "EDGE_SE2_MAXMIX 0 1 0.01 1.5 -2 0.25 4 0 0 4 0 1000\n",
           "EDGE 0 1 1.5 -2 0.25 4 0 0 4 0 1000\n",
           "EDGE 0 1 1.5 -2 0.25 4 0 4 1000 0 0\n",
           one_edge + "VERTEX2 0 0 0 0\nVERTEX_SE2 0 0 0 0\nVERTEX 1 0 0 0\nFIX 0 1\n"}) {
    const GraphFile<2> file = parsed(spelling);
    EXPECT_TRUE(same_graph(file.graph, parsed(one_edge).graph)) << spelling;
    EXPECT_TRUE(file.warnings.empty()) << spelling;
  }
}

TEST(Reader, ReadsEverySpatialDialect) {
  // Roll, then yaw, by a quarter turn each: the quaternion (1, 1, 1, 1) / 2.
  const std::string euler = " 0 1 1 2 3 1.5707963267948966 0 1.5707963267948966" + triangle6;
  const std::string quaternion = " 1 2 3 7 7 7 7" + triangle6;
  PoseGraph<3> expected;
  expected.add(0, 1, Eigen::Translation3d(1, 2, 3) * Eigen::Quaterniond(0.5, 0.5, 0.5, 0.5),
               Weights{4, 2});
  for (const std::string& line :
       {"EDGE3" + euler, "EDGE_SE3" + euler, "EDGE_SE3 0 1" + quaternion,
        "EDGE_SE3:QUAT 0 1" + quaternion, "EDGE_SE3_SWITCHABLE 0 1 9" + quaternion}) {
    EXPECT_TRUE(same_graph(parsed<3>("VERTEX_SE3:QUAT 0 0 0 0 0 0 0 0\n" + line).graph, expected))
        << line;
  }
  const auto g2o =
      parsed<3>("EDGE_SE3:QUAT 0 1" + quaternion, {Noise::information, RotationError::quaternion});
  EXPECT_DOUBLE_EQ(g2o.graph.measurements()[0].weights.kappa, 1);
  EXPECT_DOUBLE_EQ(information_matrices(g2o)[0](5, 5), 2);
}

TEST(Reader, InterpretsTheNoiseAsTold) {
  const PoseGraph<2> expected = parsed("EDGE_SE2 0 1 1 0 0 4 2 0 2 0 100\n").graph;
  const auto covariance = parsed("ODOMETRY 0 1 1 0 0 0.5 -0.5 0 1 0 0.01\n", {Noise::covariance});
  const auto root = parsed("ODOMETRY 0 1 1 0 0 2 1 0 1 0 10\n", {Noise::sqrt_information});
  EXPECT_TRUE(same_graph(covariance.graph, expected) && covariance.warnings.empty());
  EXPECT_TRUE(same_graph(root.graph, expected));
  EXPECT_REFUSED(FileError, parsed("EDGE_SE2 0 1 1 0 0 0 0 0 1 0 1\n", {Noise::covariance}),
                 "line 1: the covariance");
}

TEST(Reader, KeepsIdsExactly) {
  const auto file = parsed("EDGE_SE2 18446744073709551615 9007199254740993 1 0 0 1 0 0 1 0 1\n");
  EXPECT_THAT(spectral_init<2>(file.graph).ids, ::testing::ElementsAre(9007199254740993U, ~Id{0}));
}

TEST(Reader, EachOddityMakesOneWarningAndTheRightEdges) {
  struct Case {
    std::string line;
    WarningKind kind;
    std::string says;
    std::optional<Weights> weights = std::nullopt;  // if the line is used
  };
  for (const Case& oddity : std::vector<Case>{
           {"EDGE_SE2 1 2 1 0 0", WarningKind::missing_information, "information", Weights{1, 1}},
           {"EDGE_SE2 1 2 1 0 0 5 0 0 -5 0 7", WarningKind::zero_information, "information",
            Weights{7, 0}},
           {"EDGE_SE2 1 2 1 0 0 1 2 0 1 0 7", WarningKind::damaged_information, "information",
            Weights{7, 4}},
           {"EDGE 1 2 1 0 0 9 0 1 9 1 2", WarningKind::ambiguous_order, "TORO", Weights{2, 9}},
           {"EDGE2 1 2 1 0 0 3 0 0 3 0 7", WarningKind::ambiguous_noise, "square root",
            Weights{7, 3}},
           {"EDGE_SE2_XY 0 1 2", WarningKind::unreadable_record, "has 3 fields"},
           {"EDGE_SE2_OFFSET 0 1 4 4 1 0 0 1 0 0 1 0 1", WarningKind::unreadable_record,
            "no sensor offset 4"},
           {"ODOMETRY 1 2 1 0 0 3 0 0 3 0 7", WarningKind::ambiguous_noise, "covariance",
            Weights{7, 3}},
           {"EDGE_SE2 1 2 1 0 0 0 0 0 0 0 0", WarningKind::weightless_edge, "information"},
           {"0410268 0.75", WarningKind::stray_numbers, "line 2"},
           {"EDGE_SE2 1 1 1 0 0 1 0 0 1 0 1", WarningKind::self_loop, "self"},
           {"EDGE_SE2 -1 1 1 0 0 1 0 0 1 0 1", WarningKind::negative_id, "negative"},
           {"EDGE_SE3_PRIOR 0 1 0 0 0 0 0 0 1", WarningKind::skipped_tags, "EDGE_SE3_PRIOR x2"},
           {"VERTEX_SE2 9 0 0 0", WarningKind::unused_vertex, "vertices"}}) {
    SCOPED_TRACE(oddity.line);
    const GraphFile<2> file = parsed(one_edge + oddity.line + '\n' + oddity.line);
    ASSERT_EQ(file.warnings.size(), 1U);
    const Warning& warning = file.warnings[0];
    EXPECT_TRUE(warning.kind == oddity.kind && warning.count == 2 && warning.first_line == 2);
    EXPECT_THAT(warning.message, ::testing::HasSubstr(oddity.says));
    ASSERT_EQ(file.graph.size(), oddity.weights ? 3U : 1U);
    if (!oddity.weights) continue;
    EXPECT_DOUBLE_EQ(file.graph.measurements()[1].weights.kappa, oddity.weights->kappa);
    EXPECT_DOUBLE_EQ(file.graph.measurements()[1].weights.tau, oddity.weights->tau);
  }
}

TEST(Reader, RefusesByFileLineAndCause) {
  const std::map<std::string, std::string> faults{
      {"EDGE_SE2 1 2 1 0 0 1 0 0 1 0", "EDGE_SE2 has 10 fields"},
      {"EDGE_SE2 1\n1 0 0", "EDGE_SE2 has 1 fields"},
      {"VERTEX_SE2 1 2", "VERTEX_SE2 has 2 fields"},
      {"EDGE_SE2 1 2 nan 0 0", "'nan' is not a finite"},
      {"EDGE_SE2 1 2 1e999 0 0", "'1e999' is not a finite"},
      {"EDGE_SE2 1 2 1.5x 0 0", "'1.5x' is not a finite"},
      {"EDGE_SE2 1 2 1,000 0.5 0", "has both a decimal point and a comma"},
      {"EDGE_SE2 1 2.5 1 0 0", "the id '2.5'"},
      {"EDGE_SE2 1 18446744073709551616 1 0 0", "the id '18446744073709551616'"},
      {"EDGE_SE2 1 2 1 0 0 1 1 0 0 1 0 0 0 1", "the full information matrix is not symmetric"},
      {"EDGE_SE3:QUAT 1 2 0 0 0 0 0 0 1", "EDGE_SE3:QUAT is a 3D edge"},
      {std::string("EDGE\0", 5), "has a NUL byte"},
      {std::string(std::size_t{17} << 20U, '#'), "the line is longer"}};
  for (const auto& fault : faults) {
    EXPECT_REFUSED(FileError, parsed(one_edge + fault.first), "test.g2o, line 2: " + fault.second);
  }
  EXPECT_REFUSED(FileError, parsed<3>("EDGE_SE3:QUAT 1 2 0 0 0 0 0 0 0"),
                 "line 1: the edge's quaternion is zero");
  EXPECT_REFUSED(FileError, parsed(""), "no usable pose edge");
  EXPECT_REFUSED(FileError, parsed("EDGE_SE2_XY 0 1 2 3", poses_only), "EDGE_SE2_XY x1");
  EXPECT_REFUSED(FileError, parsed("\x1F\x8B\x08"), "compressed");
  const Scratch scratch;
  EXPECT_REFUSED(FileError, read_any_graph(scratch.path("")), "folder");
  EXPECT_REFUSED(FileError, read_any_graph(scratch.path("none")), "No such file");
  EXPECT_REFUSED(FileError, read_graph<3>(scratch.write("flat", one_edge)), "holds a 2D graph");
}

TEST(Reader, NamesAnotherFormat) {
  EXPECT_REFUSED(FileError, parsed("{\n \"class_name\": \"PoseGraph\",\n 1.0\n}\n"),
                 "line 3: the JSON has '1.0'");
  EXPECT_REFUSED(FileError, parsed("0.1 0 0 0 0 0 0 1\n0.2 1 0 0 0 0 0 1\n"),
                 "bare list of numbers");
}

TEST(Reader, ReadsEpipolarGeometriesAsRotations) {
  const GraphFile<3> file = parsed<3>("\n7 9 0 -1 0 1 0 0 0 0 1 0.6 0.8 0\n");
  PoseGraph<3> expected;
  expected.add_rotation(7, 9, Eigen::AngleAxisd(M_PI / 2, Eigen::Vector3d::UnitZ()).matrix());
  EXPECT_TRUE(same_graph(file.graph, expected) && file.warnings.empty());
  EXPECT_THAT(file.lines, ::testing::ElementsAre(2));
  EXPECT_REFUSED(FileError, parsed<3>("7 9 0 -1 0 1 0 0 0 0 1 0.6 0.8 0\n7 8 1\n"),
                 "line 2: a line of 1DSfM");
}

TEST(Reader, WarnsOfTwoMapsWithTheSameIds) {
  const auto file = parsed("VERTEX_SE2 0 0 0 0\n" + one_edge + "VERTEX_SE2 0 50 50 1\n");
  ASSERT_EQ(file.warnings.size(), 1U);
  EXPECT_TRUE(file.warnings[0].kind == WarningKind::conflicting_vertex &&
              file.warnings[0].first_line == 3);
}

TEST(Reader, AnEdgeThatIsSkippedIsNotAlsoSaidToBeRepaired) {
  std::string line = "EDGE_SE3:QUAT 0 1 1 0 0 0 0 0 1";
  for (int k = 0; k < 21; ++k) line += " 300";
  EXPECT_THAT([&] { parsed<3>(line); }, ::testing::ThrowsMessage<FileError>(::testing::AllOf(
                                            ::testing::HasSubstr("skipped edges"),
                                            ::testing::Not(::testing::HasSubstr("median")))));
}

TEST(Numbers, ThePortableFallbacksAgreeWithTheStandardOnes) {
  for (const double value :
       {0.1, -2.0 / 3, 1e-320, 5e-324, 1.7976931348623157e308, 5330000.123456789}) {
    EXPECT_EQ(detail::parse_by_strtod(detail::print_by_printf(value)), value);
  }
  for (const char* field : {"0x10", "1e", "e5", ".", "-", "nan", "1.5.2", "1e+"}) {
    EXPECT_FALSE(detail::parse_by_strtod(field)) << field;
  }
}

}  // namespace
}  // namespace specsync::testing
