#include <fcntl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include <csignal>

#include "file_support.hpp"

namespace specsync::testing {
namespace {

SUITE_IN_2D_AND_3D(RoundTrip);

TYPED_TEST(RoundTrip, AWrittenFileReadsBackToTheSameGraphAndPoses) {
  constexpr int d = TypeParam::value;
  for (std::uint64_t seed = 0; seed < 30; ++seed) {
    const auto [graph, truth] = noisy_scene<d>(shapes[seed % 6], 2 + seed, seed);
    const ReadOptions reading{static_cast<Noise>(seed % 3),
                              static_cast<RotationError>(seed / 3 % 2)};
    EXPECT_TRUE(same_graph(parsed<d>(format_graph(graph, truth)).graph, graph));
    const GraphFile<d> file = parsed<d>(format_graph(graph, truth), reading);
    const PoseMap<d> estimate = spectral_init<d>(file.graph).poses();
    const GraphFile<d> again =
        parsed<d>(format_graph(file, estimate), {Noise::information, reading.rotation_error});
    EXPECT_TRUE(same_graph(again.graph, file.graph));
    const PoseMap<d> written = in_file_frame(file, estimate);
    for (const auto& [id, pose] : vertices(again)) {
      EXPECT_TRUE(pose.translation() == written.at(id).translation());
      EXPECT_TRUE(pose.isApprox(truth.at(0) * estimate.at(id), 1e-12));
    }
  }
}

TEST(Writer, KeepsEveryLineAndTheFrameOfFix) {
  const GraphFile<2> file = parsed(R"(# my map
EDGE_SE2 0 1   1.0 0 0 1 0 0 1 0 1
VERTEX_SE2 1 10 20 0
LASER 1 2 3
VERTEX_SE2 1 0 0 0
vertex2 9 1,5 2 0 # alone
FIX 1
EDGE2 1 2 1 0 0 4 0 4 9 0 0
EDGE_SE2_SWITCHABLE 5 6 70 2 0 0
EDGE_SE2 0 2 7 7 0
1 0 0 1 0 1)");
  PoseMap<2> poses;
  for (const Id id : {0, 1, 2, 5, 6}) poses[id] = Eigen::Translation2d(id, 0);
  EXPECT_EQ(format_graph(file, poses, {{3}}), R"(# my map
VERTEX_SE2 0 9 20 0
VERTEX_SE2 1 10 20 0
EDGE_SE2 0 1   1.0 0 0 1 0 0 1 0 1
LASER 1 2 3
# alone
VERTEX_SE2 9 1.5 2 0
FIX 1
VERTEX_SE2 2 11 20 0
EDGE_SE2 1 2 1 0 0 4 0 0 4 0 9
VERTEX_SE2 5 0 0 0
VERTEX_SE2 6 1 0 0
EDGE_SE2 5 6 2 0 0 1 0 0 1 0 1
# was: EDGE_SE2_SWITCHABLE 5 6 70 2 0 0
# rejected: EDGE_SE2 0 2 7 7 0
# rejected: 1 0 0 1 0 1
)");
  const std::string bare = format_graph(file, poses, {{3}, false, {}, true});
  EXPECT_THAT(bare, ::testing::Not(::testing::ContainsRegex("#|FIX|LASER")));
  EXPECT_EQ(parsed(bare).graph.size(), 3U);
  EXPECT_TRUE(in_file_frame(file, poses, {{}, true})[2].translation().isZero(0));
  poses.erase(2);
  EXPECT_REFUSED(InputError, format_graph(file, poses), "lack id 2");
}

TEST(Writer, AStrayFirstLineDoesNotPassForASignature) {
  for (const std::string stray : {"\xFE\xFFw", "BZh"}) {
    const GraphFile<2> file = parsed("\xEF\xBB\xBF" + stray + "\nEDGE_SE2 0 1 1 0 0\n");
    const GraphFile<2> again = parsed(format_graph(file, spectral_init<2>(file.graph).poses()));
    EXPECT_TRUE(same_graph(again.graph, file.graph));
    EXPECT_NE(again.text.find(stray), std::string::npos);
  }
}

TEST(Writer, AFullDiskOrABadPathLeavesTheOldFile) {
  const Scratch scratch;
  const std::string path = scratch.write("map.g2o", "old");
  const Simulation<3> cube = make_cube<3>({3});
  EXPECT_REFUSED(FileError, write_graph(scratch.path("none/map.g2o"), cube.graph, cube.truth),
                 "cannot be written");

  rlimit saved{};
  getrlimit(RLIMIT_FSIZE, &saved);
  const rlimit tiny{100, saved.rlim_max};
  const auto handler = std::signal(SIGXFSZ, SIG_IGN);
  setrlimit(RLIMIT_FSIZE, &tiny);
  EXPECT_THROW(write_graph(path, cube.graph, cube.truth), FileError);
  setrlimit(RLIMIT_FSIZE, &saved);
  std::signal(SIGXFSZ, handler);
  EXPECT_EQ(scratch.read("map.g2o"), "old");
  EXPECT_EQ(scratch.files(), 1);
}

TEST(Writer, ReplacesTheTargetOfALinkAndKeepsItsPermissions) {
  namespace fs = std::filesystem;
  const Scratch scratch;
  const auto owner = fs::perms::owner_read | fs::perms::owner_write;
  fs::permissions(scratch.write("map", "old"), owner);
  fs::create_symlink("map", scratch.path("link"));
  StagedFile staged(scratch.path("link"), "new");
  EXPECT_EQ(scratch.read("map"), "old");
  staged.commit();
  EXPECT_EQ(scratch.read("map"), "new");
  EXPECT_EQ(fs::status(scratch.path("map")).permissions(), owner);
}

TEST(Writer, WritesThroughADanglingLinkAndKeepsTheOwner) {
  const Scratch scratch;
  std::filesystem::create_symlink("map", scratch.path("link"));
  StagedFile(scratch.path("link"), "new").commit();
  EXPECT_EQ(scratch.read("map"), "new");
  if (chown(scratch.path("map").c_str(), 1234, 4321) != 0) return;  // only root may
  StagedFile(scratch.path("link"), "newer").commit();
  struct stat status {};
  stat(scratch.path("map").c_str(), &status);
  EXPECT_TRUE(status.st_uid == 1234 && status.st_gid == 4321);
}

TEST(Writer, WritesToAPipeOnlyAtTheCommit) {
  const Scratch scratch;
  ASSERT_EQ(mkfifo(scratch.path("pipe").c_str(), 0600), 0);
  const int reader = open(scratch.path("pipe").c_str(), O_RDONLY | O_NONBLOCK);
  std::array<char, 8> received{};
  StagedFile staged(scratch.path("pipe"), "new");
  EXPECT_EQ(read(reader, received.data(), received.size()), 0);
  staged.commit();
  EXPECT_EQ(read(reader, received.data(), received.size()), 3);
  close(reader);
}

TEST(Writer, BlamesTheFolderOrALoopOfLinksWithAFileError) {
  const Scratch scratch;
  EXPECT_REFUSED(FileError, StagedFile(scratch.path("none/map"), ""),
                 "in the folder " + scratch.path("none"));
  std::filesystem::create_symlink("loop", scratch.path("loop"));
  EXPECT_REFUSED(FileError, StagedFile(scratch.path("loop"), ""), "symbolic links");
}

TEST(Writer, SaysThatG2oWeighsEulerEdgesDifferently) {
  const auto file = parsed<3>("EDGE3 0 1 1 0 0 0 0 1 1 0 0 0 0 0 1 0 0 0 0 1 0 0 0 1 0 0 1 0 1\n");
  EXPECT_TRUE(find_warning(output_warnings(file), WarningKind::euler_information));
}

TEST(Writer, SpellsTrajectoriesForEvaluationTools) {
  const PoseMap<2> poses{{7, make_pose<2>((Rotation<2>() << -1, 0, 0, -1).finished(), {1, 2})}};
  EXPECT_EQ(format_trajectory(poses), "7 1 2 0 0 0 1 0\n");
  EXPECT_EQ(format_trajectory(poses, TrajectoryFormat::kitti), "-1 0 0 1 0 -1 0 2 0 0 1 0\n");
}

}  // namespace
}  // namespace specsync::testing
