#include <sys/wait.h>

#include <cstdlib>
#include <nlohmann/json.hpp>

#include "file_support.hpp"
#include "range_support.hpp"
#include "similarity_support.hpp"

namespace specsync::testing {
namespace {

using ::testing::HasSubstr;

class Program : public ::testing::Test {
 protected:
  /// Runs a shell command in the scratch folder, with the example programs on the path.
  int run(const std::string& command) const {
    const std::string line = "cd '" + scratch.path("") +
                             "' && export PATH='" SPECSYNC_PROGRAMS "':\"$PATH\" && (" + command +
                             ") >out 2>err";
    const int status = std::system(line.c_str());
    return WIFEXITED(status) ? WEXITSTATUS(status) : -1;
  }

  nlohmann::json report(const std::string& command) const {
    EXPECT_EQ(run(command + " --json"), 0) << scratch.read("err");
    return nlohmann::json::parse(scratch.read("out"));
  }

  void SetUp() override {
    ASSERT_EQ(run("make_cube --side 4 --loop-closure-probability 0.8 -o cube.g2o"), 0);
  }

  const Scratch scratch;
};

TEST_F(Program, ReportsTheCostOfThePosesThatItWritesOverItsInput) {
  const auto json =
      report("spectral_init cube.g2o --certify --truth cube.g2o --noise-samples 3 -o cube.g2o");
  const GraphFile<3> file = read_graph<3>(scratch.path("cube.g2o"));
  EXPECT_NEAR(json["cost"].get<double>(), cost_of(file.graph, vertices(file)), 1e-6);
  EXPECT_TRUE(json["certified"] == true && json["poses"] == 64 && json["dimension"] == 3);
  const auto& bounds = json["bounds"];
  EXPECT_NEAR(bounds["optimum_to_truth"].get<double>(),
              8 * std::sqrt(3 * 64) * bounds["perturbation_norm"].get<double>() /
                  bounds["spectral_gap"].get<double>(),
              1e-6);
  EXPECT_GT(json["bounds"]["simulated"]["median"], 0);
}

TEST_F(Program, UsesRangesInEachModeAndListsThoseThatItRejects) {
  BeaconRecipe recipe;
  recipe.poses = 80;
  recipe.seen_every = 2;
  const BeaconScene<2> scene(recipe, 1);
  PoseGraph<2> graph = scene.graph();
  const double least = *spectral_init<2>(graph).chi2;
  graph.add_range(7, 2, (scene.beacons.at(2) - scene.truth.at(7).translation()).norm() + 5, 100);
  const std::string text = format_graph(graph, scene.truth);
  scratch.write("ranges.g2o", text);
  const std::string before = text.substr(0, text.rfind("EDGE_RANGE"));
  for (const char* mode : {"", " --replay"}) {
    const auto json = report(std::string("spectral_init ranges.g2o --robust -o kept.g2o") + mode);
    EXPECT_EQ(json["ranges"], 161);
    EXPECT_NEAR(json["chi2"].get<double>(), least, 0.01 * least);
    ASSERT_EQ(json["rejected_by_kind"]["ranges"], 1);
    EXPECT_EQ(json["rejected"][0]["line"], 1 + std::count(before.begin(), before.end(), '\n'));
    EXPECT_NEAR(json["rejected"][0]["metres"].get<double>(), 5, 0.3);
    EXPECT_NEAR(report("spectral_init kept.g2o")["chi2"].get<double>(), least, 1e-6 * least);
  }
  EXPECT_THAT(
      report("spectral_init ranges.g2o --rotation-averaging -o turns.g2o")["warnings"].dump(),
      HasSubstr("leaves out the ranges"));
}

TEST_F(Program, TakesTheTimesOfAPyFactorGraphFileAndWritesItsFormat) {
  ASSERT_EQ(run("spectral_init '" SPECSYNC_SOURCES
                "/tests/fuzz/seed.pyfg' --trajectory poses.tum -o out.pyfg"),
            0);
  EXPECT_THAT(scratch.read("poses.tum"), HasSubstr("\n2.5 "));
  EXPECT_THAT(scratch.read("out.pyfg"), HasSubstr("\nVERTEX_SE2 2.5 A2 "));
}

TEST_F(Program, NamesTheEigensolverAndTheStart) {
  EXPECT_EQ(report("spectral_init cube.g2o")["eigensolver"], "spectra");
  EXPECT_EQ(report("spectral_init cube.g2o --eigensolver block")["eigensolver"], "block");
  const PoseGraph<2> loops = two_slipped_loops<2>(1);
  write_graph(scratch.path("loops.g2o"), loops, spectral_init<2>(loops).poses());
  const auto safe = report("spectral_init loops.g2o");
  const auto papers = report("spectral_init loops.g2o --no-safeguard");
  EXPECT_TRUE(safe["safeguarded"] == true && papers["safeguarded"] == false) << safe << papers;
  EXPECT_LT(safe["cost"], papers["cost"]);
}

TEST_F(Program, ClaimsAMinimumOnlyWhereItHasConverged) {
  const std::string command = "spectral_init cube.g2o --method odometry --full-information";
  EXPECT_EQ(report(command)["converged"], true);
  EXPECT_EQ(report(command + " --max-iterations 1")["converged"], false);
  ASSERT_EQ(run(command + " --max-iterations 1"), 0);
  EXPECT_THAT(scratch.read("out"),
              ::testing::AllOf(HasSubstr("not converged at the iteration limit"),
                               ::testing::Not(HasSubstr("local minimum"))));
}

TEST_F(Program, ReportsTheRobustCostAndTheWeightsByLine) {
  scratch.write("fork.g2o",
                "EDGE_SE2 0 1 1 0 0 1e8 0 0 1e8 0 1e8\nEDGE_SE2 1 2 1 0 0 1e8 0 0 1e8 0 "
                "1e8\nEDGE_SE2 0 2 12 0 0 1 0 0 1 0 1\n");
  const auto json = report("spectral_init fork.g2o --kernel huber --kernel-width 2 --certify");
  EXPECT_NEAR(json["robust_cost"].get<double>(), 2 * 2 * 10 - 4, 1e-5);
  EXPECT_TRUE(json["certified"] == false && json["kernel_weights"].size() == 1);
  EXPECT_EQ(json["kernel_weights"][0]["line"], 3);
  EXPECT_NEAR(json["kernel_weights"][0]["weight"].get<double>(), 0.2, 1e-6);
  ASSERT_EQ(run("spectral_init fork.g2o --kernel cauchy --trust nothing"), 0);
  EXPECT_THAT(scratch.read("out"), HasSubstr("robust cost"));
  EXPECT_EQ(run("spectral_init fork.g2o --kernel cauchy --kernel-width 0"), 2);
  EXPECT_THAT(scratch.read("err"), HasSubstr("kernel.width is 0"));
  EXPECT_EQ(run("spectral_init fork.g2o --kernel-width 1"), 2);
  EXPECT_EQ(run("spectral_init fork.g2o --trust nothing"), 2);
}

TEST_F(Program, ReadsStandardInputAndListsRejectedLines) {
  scratch.write("false", "EDGE_SE3:QUAT 0 50 9 9 9 1 0 0 0\n");
  const auto json =
      report("cat false cube.g2o | spectral_init - --robust --threshold 40 -o kept.g2o");
  EXPECT_EQ(json["rejected_lines"], nlohmann::json::array({1}));
  EXPECT_EQ(json["rejected_by_kind"], nlohmann::json({{"loop_closures", 1}, {"odometry", 0}}));
  EXPECT_THAT(scratch.read("kept.g2o"), HasSubstr("# rejected: EDGE_SE3:QUAT 0 50"));
  ASSERT_EQ(run("spectral_init cube.g2o --robust >summary"), 0);
  EXPECT_THAT(scratch.read("summary"), ::testing::ContainsRegex("0 of [0-9]+ loop closures"));
}

TEST_F(Program, ReplaysAGraphAndNamesWhatItHeldBackByLine) {
  scratch.write("false", "EDGE_SE3:QUAT 0 50 9 9 9 1 0 0 0\nEDGE_SE3:QUAT 3 40 -9 9 9 0 1 0 0\n");
  const std::string command = "cat false cube.g2o | spectral_init - --robust --threshold 40 ";
  const auto json = report(command + "--replay -o kept.g2o --covariances sigma");
  const auto batch = report(command + "--full-information");
  EXPECT_EQ(json["rejected_lines"], nlohmann::json::array({1, 2}));
  EXPECT_NEAR(json["rejected"][0]["metres"].get<double>(),
              batch["rejected"][0]["metres"].get<double>(), 0.1);
  EXPECT_NEAR(json["chi2"].get<double>() / batch["chi2"].get<double>(), 1, 0.01);
  const GraphFile<3> written = read_graph<3>(scratch.path("kept.g2o"));
  EXPECT_NEAR(chi2(written.graph, vertices(written)).total, json["chi2"].get<double>(), 1e-6);
  const auto& times = json["replay"];
  EXPECT_EQ(times["updates"], 63);
  EXPECT_TRUE(times["median"] <= times["quantile_99"] && times["quantile_99"] <= times["worst"] &&
              times["worst"] < json["seconds"]["solve"]);
  EXPECT_THAT(scratch.read("sigma"), HasSubstr("\nPOSE 63 "));
  EXPECT_EQ(run("spectral_init cube.g2o --replay --certify"), 2);
}

TEST_F(Program, ReplaysWithLateReviewsAndWritesTheLivePoses) {
  scratch.write("false", "EDGE_SE3:QUAT 0 50 9 9 9 1 0 0 0\nEDGE_SE3:QUAT 3 63 -9 9 9 0 1 0 0\n");
  const std::string command = "cat false cube.g2o | spectral_init - --robust --threshold 40 ";
  const auto json = report(command + "--replay --review-lag 5 --live live --trajectory last");
  EXPECT_EQ(json["rejected_lines"], nlohmann::json::array({1, 2}));
  EXPECT_GE(json["replay"]["batch_solves"], 1);
  EXPECT_FALSE(json["replay"]["causes"].empty());
  const std::string live = scratch.read("live");
  EXPECT_EQ(std::count(live.begin(), live.end(), '\n'), 64);
  EXPECT_THAT(scratch.read("last"), ::testing::Not(HasSubstr(live)));
  for (const char* flags :
       {"--review-lag 5", "--replay --review-lag -1", "--live x", "--times x"}) {
    EXPECT_EQ(run(std::string("spectral_init cube.g2o ") + flags), 2) << flags;
  }
}

TEST_F(Program, AppendsToALogThroughStandardOutput) {
  scratch.write("log", "earlier\n");
  ASSERT_EQ(run("spectral_init cube.g2o -o /dev/stdout >>log"), 0);
  EXPECT_THAT(scratch.read("log"),
              ::testing::AllOf(::testing::StartsWith("earlier\nVERTEX"), HasSubstr("lower bound")));
}

TEST_F(Program, FinishesAWholeGraphAndNeverCallsChi2Certified) {
  scratch.write("more", "EDGE_SE3_PRIORXYZ 0 0 0 0 1 0 0 1 0 1\nPOINT3 3 3 1 2 3\n");
  const auto json = report(
      "cat cube.g2o more | spectral_init - --certify --full-information --covariances sigma "
      "--covariance-frame world --trajectory tum --plot plot.svg");
  EXPECT_TRUE(json["landmarks"] == 1 && json["priors"] == 1 && json["fixed"] == 0 &&
              json["poses"] == 64);
  EXPECT_TRUE(json["certified"] == false && json["start_certified"] == true && json["chi2"] > 0);
  EXPECT_DOUBLE_EQ(
      json["chi2_per_degree_of_freedom"].get<double>() * json["degrees_of_freedom"].get<double>(),
      json["chi2"].get<double>());
  EXPECT_THAT(scratch.read("sigma"), HasSubstr("\nLANDMARK 64 "));
  EXPECT_THAT(scratch.read("tum"), HasSubstr("\n63 "));
  EXPECT_THAT(scratch.read("plot.svg"), HasSubstr("landmarks (1)"));
}

TEST_F(Program, WorksAsAFilter) {
  ASSERT_EQ(run("spectral_init - -o - <cube.g2o"), 0);
  EXPECT_EQ(vertices(parsed<3>(scratch.read("out"))).size(), 64U);
  EXPECT_THAT(scratch.read("err"), HasSubstr("lower bound"));
}

TEST_F(Program, TheSummaryMarksABoundThatSaysNothing) {
  ASSERT_EQ(run("make_cube --planar --kappa 5 >flat && spectral_init flat --truth flat"), 0);
  EXPECT_THAT(scratch.read("out"),
              ::testing::AllOf(HasSubstr("2D, 100 poses"), HasSubstr("says nothing")));
}

TEST_F(Program, FailsWithStatusTwoAndWritesNothing) {
  for (const char* arguments :
       {"missing.g2o", "cube.g2o --method magic", "cube.g2o --threads -1", "cube.g2o --threshold 3",
        "cube.g2o --covariance-frame world", "cube.g2o --plot none/plot.svg",
        "cube.g2o --plot cube.g2o", "cube.g2o --truth out", "cube.g2o --covariances ./new.g2o",
        "cube.g2o --trajectory cube.g2o", "cube.g2o --times out",
        "cube.g2o --trajectory t --times none", "cube.g2o --trajectory out --times out"}) {
    EXPECT_EQ(run(std::string("spectral_init -o new.g2o ") + arguments), 2) << arguments;
    EXPECT_NE(scratch.read("err"), "");
    EXPECT_EQ(scratch.files(), 3);
  }
}

TEST_F(Program, UsersTextStaysText) {
  scratch.write("<b>&\xFF.g2o", scratch.read("cube.g2o") + "<tag>\\\xFF 1\n");
  const auto json = report("spectral_init ./*b\\>*.g2o --plot plot.svg");
  EXPECT_THAT(json["warnings"][0].get<std::string>(), HasSubstr("<tag>\\? x1"));
  EXPECT_THAT(scratch.read("plot.svg"), HasSubstr(">&#60;b&#62;&#38;?.g2o</text>"));
}

TEST_F(Program, WritesATrajectoryWithTheTimesOfAFile) {
  scratch.write("pair.g2o", "EDGE_SE2 4 9 1 0 0\n");
  scratch.write("times", "9 1305031102.175304\n4 1305031102\n");
  ASSERT_EQ(run("spectral_init pair.g2o --trajectory pair.tum --times times"), 0);
  EXPECT_THAT(scratch.read("pair.tum"), ::testing::AllOf(::testing::StartsWith("1305031102 0 0 0 "),
                                                         HasSubstr("\n1305031102.175304 ")));
}

/// Without indentation.
std::string lines_of(const std::string& path_in_sources) {
  std::ifstream file(std::string(SPECSYNC_SOURCES "/") + path_in_sources);
  std::string lines;
  for (std::string line; std::getline(file >> std::ws, line);) lines += line + '\n';
  return lines;
}

TEST_F(Program, TheTutorialShowsItsProgramAndWhatThatPrints) {
  ASSERT_EQ(run("tutorial"), 0);
  const std::string page = lines_of("docs/tutorial.md");
  const std::map<std::string, std::string> origins{{"```cpp\n", lines_of("examples/tutorial.cpp")},
                                                   {"```text\n", scratch.read("out")}};
  for (const auto& [fence, origin] : origins) {
    int blocks = 0;
    for (std::size_t at = page.find(fence); at != std::string::npos; at = page.find(fence, at)) {
      at += fence.size();
      EXPECT_THAT(origin, HasSubstr(page.substr(at, page.find("```", at) - at)));
      ++blocks;
    }
    EXPECT_GE(blocks, 5);
  }
}

TEST_F(Program, ThinsAGraphToOneThatItReadsAndCertifies) {
  const auto whole = report("spectral_init cube.g2o --full-information --keep-every 4 -o thin.g2o");
  EXPECT_EQ(whole["poses"], 64);
  const auto thin = report("spectral_init thin.g2o --certify");
  EXPECT_TRUE(thin["poses"] == 16 && thin["certified"] == true) << thin;
  ASSERT_EQ(run("spectral_init cube.g2o --keep-every 4 --bare -o bare.g2o"), 0);
  EXPECT_THAT(scratch.read("bare.g2o"), ::testing::Not(HasSubstr("#")));
  EXPECT_EQ(run("spectral_init cube.g2o --keep-every 4"), 2);
}

TEST_F(Program, ResumesAReplayFromItsSavedState) {
  const auto whole = report("spectral_init cube.g2o --replay --robust");
  const auto first = report("spectral_init cube.g2o --replay --robust --until 30 --save state");
  EXPECT_EQ(first["poses"], 31);
  const auto second = report("spectral_init cube.g2o --replay --load state --save state");
  EXPECT_EQ(second["replay"]["updates"], 33);
  EXPECT_NEAR(second["chi2"].get<double>() / whole["chi2"].get<double>(), 1, 0.01);
  EXPECT_EQ(report("spectral_init cube.g2o --replay --load state")["replay"]["updates"], 0);
  EXPECT_EQ(run("spectral_init cube.g2o --replay --load state --kernel cauchy"), 2);
  EXPECT_THAT(scratch.read("err"), HasSubstr("state: cannot be loaded: it was saved with another"));
  EXPECT_EQ(run("spectral_init cube.g2o --replay --load state --live state"), 2);
}

TEST_F(Program, CountsWhatComesTooLateForAWindow) {
  const auto json = report("spectral_init cube.g2o --replay --window 10 --live live -o left.g2o");
  EXPECT_EQ(json["poses"], 10);
  EXPECT_THAT(json["warnings"].dump(), HasSubstr("a pose that has left the window"));
  const std::string live = scratch.read("live");
  EXPECT_EQ(std::count(live.begin(), live.end(), '\n'), 64);
  EXPECT_EQ(read_poses<3>(scratch.path("left.g2o")).size(), 10U);
}

TEST_F(Program, SolvesReplaysThinsAndDrawsSimilarities) {
  MonocularDrive drive(150, 0.01, 1, 10);
  drive.edges.push_back({20, 90, {}, drive.edges[0].information, {}});
  SimilarityMap vertices;
  for (Id id = 0; id < 150; ++id) vertices[id] = drive.truth[id];
  scratch.write("mono.g2o", format_similarity_graph(drive.graph(), vertices));
  const auto start = report("spectral_init mono.g2o");
  const auto robust = report(
      "spectral_init mono.g2o --robust -o kept.g2o --plot map.svg --trajectory tum --covariances "
      "sigma");
  EXPECT_EQ(robust["rejected_lines"], nlohmann::json::array({150 + drive.edges.size()}));
  EXPECT_GT(start["cost"], 100 * robust["chi2"].get<double>());
  EXPECT_THAT(scratch.read("map.svg"), HasSubstr("rejected (1)"));
  EXPECT_THAT(scratch.read("map.svg"), HasSubstr(" units<"));
  EXPECT_THAT(scratch.read("sigma"), HasSubstr("SIMILARITY 149 "));
  EXPECT_THAT(scratch.read("tum"), HasSubstr("\n149 "));
  const double least = report("spectral_init kept.g2o --full-information")["chi2"];
  EXPECT_NEAR(least, robust["chi2"].get<double>(), 1e-5);
  ASSERT_EQ(run("spectral_init mono.g2o --replay --robust --until 100 --save state"), 0);
  const auto resumed = report("spectral_init mono.g2o --replay --robust --load state -o again.g2o");
  EXPECT_NEAR(resumed["chi2"].get<double>(), least, 0.01 * least);
  EXPECT_THAT(scratch.read("again.g2o"), HasSubstr("# rejected: EDGE_SIM3:EXPMAP 20 90"));
  ASSERT_EQ(run("spectral_init mono.g2o --robust --keep-every 5 -o thin.g2o"), 0);
  const auto thin = report("spectral_init thin.g2o --certify");
  EXPECT_TRUE(thin["poses"] == 30 && thin["certified"] == false) << thin;
  EXPECT_NEAR(thin["scales"]["most"].get<double>(), robust["scales"]["most"].get<double>(), 0.02);
  EXPECT_EQ(run("spectral_init mono.g2o -o map.json"), 2);
}

TEST_F(Program, TheOtherExamplesRun) {
  ASSERT_EQ(run("minimal && gps_fusion && extend_map && stages && paper_table cube.g2o && "
                "outlier_sweep cube.g2o --groups 1 --trials 1 "
                "&& lidar_back_end && second_day && monocular && spectral_init --help"),
            0)
      << scratch.read("err");
  EXPECT_THAT(scratch.read("out"),
              ::testing::AllOf(
                  HasSubstr("pose 2 is at"), HasSubstr("that is 0."),
                  HasSubstr("1005 is at 5.00 2.00"), HasSubstr("| cube | cost |"),
                  HasSubstr("/ 100.0 /"), HasSubstr("130: held back"), HasSubstr("within 0.1 m"),
                  HasSubstr("the false closure is held back"), HasSubstr("Examples:")));
}

}  // namespace
}  // namespace specsync::testing
