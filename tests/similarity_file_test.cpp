#include "file_support.hpp"
#include "similarity_support.hpp"

namespace specsync::testing {
namespace {

using ::testing::HasSubstr;

/// Its information is 1 to 7 along the diagonal, with 0.5 between the first and the last.
const std::string sim3_information = " 1 0 0 0 0 0 0.5 2 0 0 0 0 0 3 0 0 0 0 4 0 0 0 5 0 0 6 0 7\n";
const std::string sim3_step =
    "EDGE_SIM3:EXPMAP 0 1 0 0 0 1 0 0 0.6931471805599453" + sim3_information;

SimilarityFile sim3_file(const std::string& text) {
  return parse_similarity_graph(text, "test.g2o");
}

TEST(SimilarityFiles, ARecordIsALogarithmWithTheRotationFirst) {
  const SimilarityFile file = sim3_file(sim3_step + "edge_sim3:expmap,1,2,0,0,1.5,0,0,0,0\n");
  const std::vector<SimilarityMeasurement> edges = similarities_in(file.graph);
  ASSERT_EQ(edges.size(), 2U);
  EXPECT_NEAR(edges[0].from_S_to.scale, 2, 1e-15);
  EXPECT_NEAR(edges[0].from_S_to.pose.translation().x(), 1 / std::log(2), 1e-14);
  EXPECT_TRUE(
      edges[0].information.diagonal().isApprox((Vector7() << 4, 5, 6, 1, 2, 3, 7).finished()));
  EXPECT_NEAR(edges[0].information(3, 6), 0.5, 1e-15);
  EXPECT_NEAR(edges[1].from_S_to.pose(1, 0), std::sin(1.5), 1e-15);
  EXPECT_NE(find_warning(file.rigid.warnings, WarningKind::missing_information), nullptr);
}

TEST(SimilarityFiles, WhatIsWrittenReadsBackWithItsOtherLines) {
  const SimilarityFile file = sim3_file(
      "# a note\nVERTEX_SIM3:EXPMAP 1 0 0 0 0 0 0 0 500 501 320 240 # a remark\nVERTEX_SIM3:EXPMAP "
      "9 0 0 0 1 2 3 0\n" +
      sim3_step + "UNKNOWN 1\nEDGE_SIM3:EXPMAP 1 2 0.1 0.2 0.3 4 5 6 -0.7\n");
  const Result<3> result = spectral_init<3>(file.graph);
  const std::string text = format_graph(file, result);
  for (const char* kept :
       {"# a note", "# a remark", " 500 501 320 240\n", "UNKNOWN 1", sim3_step.c_str()}) {
    EXPECT_THAT(text, HasSubstr(kept));
  }
  EXPECT_THAT(format_graph(file, result, {{}, false, {}, true}),
              ::testing::Not(::testing::ContainsRegex("#|UNKNOWN")));
  const SimilarityFile again = sim3_file(text);
  EXPECT_EQ(again.vertices.size(), 4U);
  EXPECT_LT((matrix_of(again.vertices.at(2)) - matrix_of(similarity_of(result, 2))).norm(), 1e-12);
  EXPECT_LT(largest_gap(spectral_init<3>(again.graph), result), 1e-9);
}

TEST(SimilarityFiles, TheFixedOrLowestVertexKeepsItsPlaceAndScale) {
  const std::string vertices =
      "VERTEX_SIM3:EXPMAP 0 0 0 1 5 5 5 2 1 1 0 0\nVERTEX_SIM3:EXPMAP 1 1 0 0 -3 2 1 -1 1 1 0 0\n";
  for (const Id kept : {0, 1}) {
    const SimilarityFile file = sim3_file(vertices + sim3_step + (kept == 1 ? "FIX 1\n" : ""));
    const SimilarityMap written = in_file_frame(file, spectral_init<3>(file.graph));
    EXPECT_LT((matrix_of(written.at(kept)) - matrix_of(file.vertices.at(kept))).norm(), 1e-12);
    EXPECT_LT((log_of(written.at(0).inverse() * written.at(1)) -
               log_of(similarities_in(file.graph)[0].from_S_to))
                  .norm(),
              1e-9);
  }
}

TEST(SimilarityFiles, FixesAreReadAndWritten) {
  const MonocularDrive drive = town_drive(1, 40);
  PoseGraph<3> graph = drive.graph();
  Random random(1);
  for (Id id = 0; id < 40; id += 3) add_town_fix(graph, drive, id, random);
  const Result<3> wanted = spectral_init<3>(graph);
  SimilarityMap vertices;
  for (const Id id : wanted.ids) vertices[id] = similarity_of(wanted, id);
  EXPECT_TRUE(similarity_output_warnings(graph).empty());
  EXPECT_LT(largest_gap(spectral_init<3>(sim3_file(format_similarity_graph(graph, vertices)).graph),
                        wanted),
            1e-3);
  graph.add(0, 1, Pose<3>::Identity());
  EXPECT_THAT(format_similarity_graph(graph, vertices),
              HasSubstr("cannot hold 1 other measurement"));
  EXPECT_THAT(output_warnings(graph).at(0).message, HasSubstr("similarities"));
}

TEST(SimilarityFiles, AFaultIsRefusedWithItsLine) {
  for (const auto& fault : std::map<std::string, std::string>{
           {"EDGE_SIM3:EXPMAP 1 2 0 0 0 0 0 0 40", "line 2: the logarithm of the scale is 40"},
           {"VERTEX_SIM3:EXPMAP 1 0 0 0 0 0 0 -inf", "line 2: '-inf' is not a finite"},
           {"EDGE_SIM3:EXPMAP 1 2 0 0 0 0 0 0 0 1", "has 10 fields, but takes 37"},
           {"EDGE_SIM3:EXPMAP 1", "has 1 fields"},
           {"EDGE_SIM3:EXPMAP -1 2 0 0 0 0 0 0 0", "the id '-1'"},
           {"EDGE_SE3:QUAT 1 2 0 0 0 0 0 0 1", "line 2: a rigid edge"},
           {"POINT3 1 7 1 2 3", "line 2: a rigid edge, pose, sighting"}}) {
    EXPECT_REFUSED(FileError, sim3_file(sim3_step + fault.first), fault.second);
  }
  EXPECT_REFUSED(FileError, parse_graph(sim3_step, "test.g2o"), "read_similarity_graph()");
}

}  // namespace
}  // namespace specsync::testing
