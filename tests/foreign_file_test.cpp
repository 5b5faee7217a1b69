// Files as RTAB-Map, MRPT and GTSAM write them, and trajectories as evo reads them.

#include "file_support.hpp"

namespace specsync::testing {
namespace {

using ::testing::HasSubstr;
using ::testing::Not;

const WriteOptions bare_records{{}, false, {}, true};

std::string rewritten(const GraphFile<2>& file, const WriteOptions& options = {}) {
  return format_graph(file, spectral_init<2>(file.graph), options);
}

TEST(ForeignFiles, APointPriorOnAPoseIsAFix) {
  const std::string edges =
      "EDGE_SE3:QUAT 1 2 1 0 0 0 0 0 1\nEDGE_SE3:QUAT 2 3 0 1 0 0 0 0 1\n"
      "EDGE_POINTXYZ_PRIOR 1 110 200 0 1 0 0 1 0 1\nEDGE_POINTXYZ_PRIOR 2 110 201 0 1 0 0 1 0 1\n"
      "EDGE_POINTXYZ_PRIOR 3 109 201 0 1 0 0 1 0 1\n";
  for (const std::string vertices : {"", "VERTEX_SE3:QUAT 1 0 0 0 0 0 0 1\n"}) {
    const auto file = parsed<3>(vertices + edges);
    const Result<3> result = spectral_init<3>(file.graph);
    EXPECT_TRUE(result.landmark_ids.empty());
    EXPECT_LT((result.pose(1).translation() - Eigen::Vector3d(110, 200, 0)).norm(), 1e-9);
    const std::string written = format_graph(file, result);
    EXPECT_THAT(written, HasSubstr(edges.substr(edges.find("EDGE_POINTXYZ_PRIOR"))));
    EXPECT_THAT(written, Not(HasSubstr("VERTEX_TRACKXYZ")));
  }
}

TEST(ForeignFiles, AFixOfALandmarkIsALandmarkPrior) {
  const auto file = parsed("VERTEX_XY 5 0 0\nEDGE_SE2_XY 0 5 1 0\nEDGE_PRIOR_SE2_XY 5 7 8\n");
  EXPECT_EQ(file.graph.observations()[1].kind, ObservationKind::landmark_prior);
  EXPECT_EQ(parsed(rewritten(file)).graph.observations()[1].kind, ObservationKind::landmark_prior);
}

TEST(ForeignFiles, ASightingFromALandmarkIsSkippedAndKept) {
  const std::string markers = "VERTEX_XY 3 5 5\nEDGE_SE2_XY 3 1 7.07 0 1 0 1\n";
  const auto file = parsed(markers + "EDGE_SE2 1 2 1 0 0 1 0 0 1 0 1\n");
  EXPECT_TRUE(file.graph.observations().empty());
  ASSERT_TRUE(find_warning(file.warnings, WarningKind::landmark_first));
  EXPECT_EQ(find_warning(file.warnings, WarningKind::landmark_first)->first_line, 2);
  EXPECT_THAT(rewritten(file), HasSubstr(markers));
}

TEST(ForeignFiles, AnIdOfTwoKindsDrawsAWarning) {
  const std::string edge = "EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\n";
  for (const char* clash : {"EDGE_SE2_XY 0 1 2 0 1 0 1\n", "VERTEX_XY 1 2 0\n", "BR 1 0 1 1 1 1\n",
                            "VERTEX_XY 5 0 0\nEDGE_PRIOR_SE2 5 0 0 0 1 0 0 1 0 1\n"}) {
    EXPECT_TRUE(find_warning(parsed(edge + clash).warnings, WarningKind::shared_id)) << clash;
  }
  EXPECT_TRUE(parsed(edge + "VERTEX_XY 2 2 0\nEDGE_SE2_XY 0 2 2 0 1 0 1\n").warnings.empty());
}

TEST(ForeignFiles, ALinkTypeIsKeptAndChangesNothing) {
  const std::string typed =
      "EDGE_SE2 1 2 1 0 0 100 0 0 100 0 400 0\nEDGE_SE2_SWITCHABLE 1 3 9 2 0 0 100 0 0 100 0 400 "
      "1\n"
      "EDGE_SE2_XY 1 7 2 0 4 1 3 8\n";
  const auto file = parsed(typed);
  EXPECT_TRUE(file.warnings.empty());
  EXPECT_EQ(file.graph.information(1)(2, 2), 400);
  EXPECT_EQ(file.graph.observations().at(0).information(1, 1), 3);
  EXPECT_THAT(rewritten(file), HasSubstr("EDGE_SE2 1 3 2 0 0 100 0 0 100 0 400 1\n"));
  EXPECT_THAT(rewritten(file, bare_records), HasSubstr("EDGE_SE2 1 2 1 0 0 100 0 0 100 0 400\n"));
}

TEST(ForeignFiles, AStrayLastFieldIsNoLinkType) {
  const std::string edge = "EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1";
  EXPECT_REFUSED(FileError, parsed(edge + '\n' + edge + " 1\n"), "line 2: EDGE_SE2 has 12 fields");
  EXPECT_REFUSED(FileError, parsed(edge + " 0.5\n"), "line 1: EDGE_SE2 has 12 fields");
}

TEST(ForeignFiles, AVertexKeepsItsAnnotation) {
  const auto file = parsed(
      "EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\nVERTEX_SE2 0 2 3 0 | nickname a,b | local_ID 0\n"
      "VERTEX2 8 0 0 0 | alone # comment\n");
  EXPECT_EQ(vertices(file).at(0).translation(), Eigen::Vector2d(2, 3));
  EXPECT_THAT(rewritten(file), HasSubstr("VERTEX_SE2 0 2 3 0 | nickname a,b | local_ID 0\n"));
  EXPECT_THAT(rewritten(file), HasSubstr("# comment\nVERTEX_SE2 8 0 0 0 | alone \n"));
  EXPECT_THAT(rewritten(file, bare_records), Not(HasSubstr("|")));
}

TEST(ForeignFiles, AnOffsetThatIsIgnoredDrawsAWarning) {
  const auto warns = [](const std::string& offsets) {
    const auto file = parsed<3>(offsets + "EDGE_SE3_XYZ_PRIOR 1 0 2 1 3 1 0 0 1 0 1\n");
    return find_warning(file.warnings, WarningKind::ignored_offset) != nullptr;
  };
  const std::string none = "PARAMS_SE3OFFSET 0 0 0 0 0 0 0 1\n";
  const std::string ahead = "PARAMS_SE3OFFSET 0 1 0 0 0 0 0 1\n";
  EXPECT_FALSE(warns(none + none));
  EXPECT_TRUE(warns(ahead));
  EXPECT_TRUE(warns(none + ahead));
}

TEST(ForeignFiles, WritingNamesTheTagsThatItConverts) {
  const std::string edge = "EDGE_SE2 0 1 1 0 0\n";
  EXPECT_TRUE(output_warnings(parsed(edge)).empty());
  const auto warnings = output_warnings(parsed(edge + "BR 0 7 1 1 1 1\nVERTEX2 0 0 0 0\n"));
  ASSERT_EQ(warnings.size(), 1);
  EXPECT_THAT(warnings[0].message, HasSubstr("in place of BR, VERTEX2, so"));
  EXPECT_EQ(warnings[0].first_line, 2);
}

TEST(Times, StayDistinctAsDoubles) {
  const auto written = [](Id first, Id second) {
    return format_trajectory<2>({{first, Pose<2>::Identity()}, {second, Pose<2>::Identity()}});
  };
  const auto lines = [](Id first, Id second) {
    return detail::text(first, " 0 0 0 0 0 0 1\n", second, " 0 0 0 0 0 0 1\n");
  };
  const Id x = Id{'x'} << 56U;
  const Id nanoseconds = 1403636579763555584;
  EXPECT_EQ(written(nanoseconds, nanoseconds + 50'000'000),
            lines(nanoseconds, nanoseconds + 50'000'000));
  EXPECT_EQ(written(x + 5, x + 7), lines(5, 7));
  EXPECT_EQ(written(nanoseconds, nanoseconds + 1), lines(0, 1));
}

TEST(Times, AreReadByIdOrInOrder) {
  const Scratch scratch;
  const auto read = [&](const std::string& text) {
    return read_times(scratch.write("times", text), {3, 8});
  };
  for (const char* text :
       {"0.5\n2\n", "3.0 0.5\n8.00 2\n", "id,time\r\n8,2\r\n5,1\r\n3,0.5\r\n", "3 ,0.5\n8 , 2\n",
        "time ,id\n0.5, 3\n2 ,8\n", "\xEF\xBB\xBF# s\n3;0,5\n8;2",
        "0.5 0 0 0 0 0 0 1\n2 0 0 0 0 0 0 1\n", "Timestamp,note,ID\n2,a,8\n0.5,b,3\n",
        "9 0 0 0 0 0 0 1 -1\n2 0 0 0 0 0 0 1 8\n0.5 0 0 0 0 0 0 1 3\n"}) {
    EXPECT_EQ(read(text), (TimeMap{{3, 0.5}, {8, 2}})) << text;
  }
  EXPECT_REFUSED(FileError, read("1\n2\n3\n"), "has 3 times for 2 poses");
  EXPECT_REFUSED(FileError, read("3 1\n"), "has no time for pose 8");
  EXPECT_REFUSED(FileError, read("3 1\n3 2\n"), "line 2: gives pose 3 a second time");
  EXPECT_REFUSED(FileError, read("3 1\n2\n"), "line 2: has 1 field");
  EXPECT_REFUSED(FileError, read("id,time\n3,\n8,\n"), "line 2: has an id, but no time");
  EXPECT_REFUSED(FileError, read("3 1 0\n"), "line 1: has 3 fields");
  EXPECT_REFUSED(FileError, read("0.5 3\n"), "the id '0.5'");
  EXPECT_REFUSED(FileError, read("1\nnan\n"), "line 2: the time 'nan'");
  EXPECT_REFUSED(
      InputError,
      format_trajectory<2>({{1, Pose<2>::Identity()}}, TrajectoryFormat::tum, {{2, 0.5}}),
      "pose 1 has no finite time");
}

}  // namespace
}  // namespace specsync::testing
