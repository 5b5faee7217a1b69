#include "file_support.hpp"
#include "whole_support.hpp"

namespace specsync::testing {
namespace {

using ::testing::HasSubstr;

const std::string identity_json = "[1,0,0,0, 0,1,0,0, 0,0,1,0, 0,0,0,1]";

/// A quarter turn about z, and a shift by (1, 2, 3).
const std::string motion_json = "[0,1,0,0, -1,0,0,0, 0,0,1,0, 1,2,3,1]";

/// Rotation first. One entry joins the turn about x to the shift along y.
const std::string information_json =
    "[10,0,0,0,4,0, 0,20,0,0,0,0, 0,0,30,0,0,0, 0,0,0,40,0,0, 4,0,0,0,50,0, 0,0,0,0,0,60]";

std::string edge_json(int source, int target, const std::string& more = "",
                      const std::string& transformation = motion_json) {
  return detail::text(R"({"source_node_id": )", source, R"(, "target_node_id": )", target,
                      R"(, "transformation": )", transformation, R"(, "information": )",
                      information_json, more, "}");
}

std::string graph_json(const std::string& edges, int nodes = 2) {
  std::string json = R"({"class_name": "PoseGraph", "edges": [)" + edges + "],\n\"nodes\": [";
  for (int k = 0; k < nodes; ++k) {
    json +=
        detail::text(k > 0 ? "," : "", R"({"pose": )", k > 0 ? identity_json : motion_json, "}");
  }
  return json + "]}";
}

TEST(Open3d, ReadsItsConventions) {
  const GraphFile<3> file = parsed<3>(graph_json(
      edge_json(0, 1, R"(, "uncertain": false, "note": {"a": ["\"]", null, true, -1e3]})") + "," +
          edge_json(1, 2, R"(, "uncertain": true, "confidence": 0.5)"),
      3));
  ASSERT_EQ(file.graph.size(), 2U);
  EXPECT_TRUE(file.warnings.empty());
  const Measurement<3>& edge = file.graph.measurements()[0];
  EXPECT_EQ(edge.from, 1U);
  EXPECT_EQ(edge.to, 0U);
  EXPECT_EQ(edge.translation, Eigen::Vector3d(1, 2, 3));
  EXPECT_TRUE((edge.rotation * Eigen::Vector3d::UnitX()).isApprox(Eigen::Vector3d::UnitY()));
  const Information<3> information = file.graph.information(0);
  EXPECT_EQ(information.diagonal(), (Step<3>() << 40, 50, 60, 10, 20, 30).finished());
  EXPECT_EQ(information(3, 1), 4);
  EXPECT_TRUE(file.graph.is_trusted(file.graph.handle(0)));
  EXPECT_FALSE(file.graph.is_trusted(file.graph.handle(1)));
  EXPECT_EQ(file.graph.declared_odometry(file.graph.handle(1)), false);
  EXPECT_THAT(file.lines, ::testing::ElementsAre(1, 2));
  EXPECT_EQ(vertices(file).at(0).translation(), Eigen::Vector3d(1, 2, 3));
}

TEST(Open3d, WritesBackAllButWhatIsRejected) {
  const std::string uncertain = R"(, "uncertain": true)";
  const GraphFile<3> file = parsed<3>(graph_json(
      edge_json(0, 1) + "," + edge_json(1, 2, uncertain) + "," + edge_json(0, 2, uncertain), 4));
  ASSERT_EQ(file.warnings.size(), 1U);
  EXPECT_THAT(file.warnings[0].message, HasSubstr("first at nodes[3]"));
  EXPECT_TRUE(output_warnings(file, GraphFormat::open3d).empty());
  EXPECT_THAT(output_warnings(file).at(0).message,
              HasSubstr("the trust in 1 measurement, nor what is odometry among 1 edge"));
  const Result<3> result = spectral_init<3>(file.graph);
  const Scratch scratch;
  write_graph(scratch.path("out.JSON"), file, result, WriteOptions{{2}});
  const GraphFile<3> again = read_graph<3>(scratch.path("out.JSON"));
  ASSERT_EQ(again.graph.size(), 2U);
  for (std::size_t k = 0; k < 2; ++k) {
    EXPECT_EQ(again.graph.information(k), file.graph.information(k));
    EXPECT_EQ(again.graph.measurements()[k].from, k + 1);
    EXPECT_TRUE(
        again.graph.measurements()[k].rotation.isApprox(file.graph.measurements()[k].rotation));
    EXPECT_EQ(again.graph.is_trusted(again.graph.handle(k)), k == 0);
  }
  const PoseMap<3> poses = read_poses<3>(scratch.path("out.JSON"));
  ASSERT_EQ(poses.size(), 4U);
  EXPECT_TRUE(poses.at(0).isApprox(vertices(file).at(0)));
  EXPECT_TRUE((poses.at(0).inverse() * poses.at(2)).isApprox(result.pose(2)));
}

TEST(Open3d, TakesAPlanarGraphAndSaysWhatIsLost) {
  const GraphFile<2> file = parsed(
      "EDGE_SE2 10 20 1 0 0.5 4 1 0 6 0 9\nEDGE_SE2 20 30 1 0 0 1 0 0 1 0 1\n"
      "EDGE_SE2 10 30 2 0 0.5 1 0 0 1 0 1\nEDGE_SE2_XY 10 7 1 1 1 0 1\nEDGE_SE2 10 10 0 0 0\n");
  const std::vector<Warning> warnings = output_warnings(file, GraphFormat::open3d);
  ASSERT_EQ(warnings.size(), 2U);
  EXPECT_THAT(warnings[0].message, HasSubstr("from 0 to 2"));
  EXPECT_THAT(warnings[1].message, HasSubstr("of 1 measurement, nor 1 skipped record"));
  const GraphFile<3> again = parsed<3>(format_open3d(file, spectral_init<2>(file.graph)));
  ASSERT_EQ(again.graph.size(), 3U);
  EXPECT_EQ(again.graph.information(0).diagonal(), (Step<3>() << 4, 6, 5, 9, 9, 9).finished());
  EXPECT_NEAR(again.graph.measurements()[0].rotation(1, 0), std::sin(0.5), 1e-15);
  EXPECT_TRUE(again.graph.is_trusted(again.graph.handle(1)));
  EXPECT_FALSE(again.graph.is_trusted(again.graph.handle(2)));
  EXPECT_REFUSED(InputError, format_open3d(file.graph, {}), "lack id");
}

TEST(Open3d, BadJsonIsRefusedWithItsCause) {
  const std::string good = graph_json(edge_json(0, 1));
  const auto changed = [&](const std::string& from, const std::string& to) {
    return std::string(good).replace(good.find(from), from.size(), to);
  };
  const std::vector<std::pair<std::string, std::string>> cases{
      {good.substr(0, 100), "cut short"},
      {good + "}", "line 2: the JSON has '}' in place of the end"},
      {"[1, 2]", "no pose graph"},
      {R"({"a": 1})", "no pose graph"},
      {std::string(1'000'000, '['), "no pose graph"},
      {R"({"a": )" + std::string(1'000'000, '['), "nested over 64 levels"},
      {changed("PoseGraph", "PinholeCameraTrajectory"), "'PinholeCameraTrajectory'"},
      {changed(R"("edges")", R"("version_major": 2, "edges")"), "version 1"},
      {graph_json(edge_json(0, 2)), "edges[0] names node 2, but the file has 2 nodes"},
      {graph_json(edge_json(-1, 1)), "edges[0].source_node_id must be a whole number"},
      {graph_json(edge_json(0, 1, R"(, "uncertain": 1)")), "'1' in place of true or false"},
      {graph_json(edge_json(0, 1, "", "[1, 0]")), "one list of 16 numbers"},
      {graph_json(edge_json(0, 1, "", "[1,0,0,5, 0,1,0,0, 0,0,1,0, 0,0,0,1]")), "no rigid motion"},
      {changed("10,0", "null,0"), "edges[0].information has an entry that is no number"},
      {changed("4,0,0,0,50", "5,0,0,0,50"), "not symmetric"},
      {changed(R"("information")", R"("other")"), "edges[0] has no information"},
      {graph_json(""), "no usable pose edge"}};
  for (const auto& bad : cases) EXPECT_REFUSED(FileError, parsed<3>(bad.first), bad.second);
  for (std::size_t size = 1; size < good.size(); ++size) {
    EXPECT_THROW(parsed<3>(good.substr(0, size)), FileError) << size;
  }
  EXPECT_EQ(parsed("{\"robot\": 1}\nEDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\n").graph.size(), 1U);
}

}  // namespace
}  // namespace specsync::testing
