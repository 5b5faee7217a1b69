#include <specsync/marginalize.hpp>
#include <specsync/online_file.hpp>
#include <sstream>

#include "online_support.hpp"
#include "range_support.hpp"

namespace specsync::testing {
namespace {

/// Returns the number of batch solves.
template <int d>
int drive_among_beacons(OnlineSolver<d>& solver, const BeaconScene<d>& scene, int first, int last) {
  int batch_solves = 0;
  for (int time = first; time < last; ++time) {
    scene.add(solver, time);
    const UpdateReport report = solver.update();
    EXPECT_TRUE(report.ok()) << report.message;
    batch_solves += report.used_batch_solver ? 1 : 0;
  }
  return batch_solves;
}

template <int d>
void expect_least_chi2(const OnlineSolver<d>& solver, const BeaconScene<d>& scene) {
  const double least = *scene.from_truth().chi2;
  EXPECT_NEAR(solver.chi2(), least, 0.01 * least);
}

template <int d>
void expect_beacons_to_come_right_at_the_turn(unsigned seed) {
  BeaconRecipe recipe;
  recipe.poses = 160;
  recipe.seen_every = 2;
  recipe.course = Course::straight_then_turning;
  const BeaconScene<d> scene(recipe, seed);
  OnlineSolver<d> solver;
  int batch_solves = drive_among_beacons(solver, scene, 0, 80);
  EXPECT_EQ(solver.result().undetermined_landmarks.size(), 4U);
  for (const auto& entry : scene.beacons) EXPECT_FALSE(solver.is_determined(entry.first));
  batch_solves += drive_among_beacons(solver, scene, 80, 160);
  EXPECT_LE(batch_solves, 4);
  const std::vector<Id> open = solver.result().undetermined_landmarks;
  EXPECT_LE(open.size(), d == 2 ? 0U : 3U);  // the drive is nearly level
  for (const auto& [id, place] : scene.beacons) {
    if (std::count(open.begin(), open.end(), id) > 0) continue;
    const Translation<d> seen = scene.truth.at(120).inverse() * place;
    EXPECT_LT((solver.pose(120).inverse() * solver.landmark(id) - seen).norm(), 0.1 * seen.norm());
    EXPECT_TRUE(d == 3 || solver.is_determined(id));
  }
}

TEST(OnlineRanges, PutBeaconsRightOnceTheRobotTurns) {
  for (const unsigned seed : {1, 2, 3}) expect_beacons_to_come_right_at_the_turn<2>(seed);
  expect_beacons_to_come_right_at_the_turn<3>(1);
}

TEST(OnlineRanges, ReviewThePosesThatWerePlacedWhileTheBeaconsWereInDoubt) {
  const BeaconScene<3> scene({}, 2);  // its first stretch settles at its mirror image
  OnlineSolver<3> solver;
  EXPECT_LE(drive_among_beacons(solver, scene, 0, 300), 6);
  expect_least_chi2(solver, scene);
}

TEST(OnlineRanges, NeedNoBatchSolvesWhileTheRobotIsParked) {
  BeaconRecipe recipe;
  recipe.poses = 100;
  recipe.course = Course::parked;
  recipe.step_noise = 0.005;
  OnlineSolver<2> solver;
  EXPECT_LE(drive_among_beacons(solver, BeaconScene<2>(recipe, 1), 0, 100), 2);
}

TEST(OnlineRanges, TriangulateTheLandmarksOfBearings) {
  BeaconRecipe recipe;
  recipe.poses = 80;
  recipe.seen_every = 2;
  recipe.bearings = true;
  const BeaconScene<3> scene(recipe, 1);
  OnlineSolver<3> solver;
  EXPECT_LE(drive_among_beacons(solver, scene, 0, 80), 4);
  expect_least_chi2(solver, scene);
  EXPECT_LT(covariance_gap(solver.landmark_covariance(1).matrix,
                           solver.result(true).covariances->landmark(1).matrix),
            0.1);
}

TEST(OnlineRanges, FindRobotsThatOnlyRangesJoin) {
  BeaconRecipe recipe;
  recipe.poses = 150;
  recipe.robots = 4;
  recipe.beacons = 0;
  recipe.seen_every = 3;
  const BeaconScene<2> scene(recipe, 0);
  OnlineSolver<2> solver;
  EXPECT_LE(drive_among_beacons(solver, scene, 0, 150), 10);
  expect_least_chi2(solver, scene);
}

TEST(OnlineRanges, HoldReflectionsBack) {
  BeaconRecipe recipe;
  recipe.poses = 120;
  recipe.seen_every = 3;
  recipe.too_long = 0.2;
  const BeaconScene<2> scene(recipe, 1);
  OnlineSolver<2> solver(rejecting());
  drive_among_beacons(solver, scene, 0, 120);
  EXPECT_LT(scene.error_of(solver.poses()), 1.2 * scene.error_of(scene.from_truth().poses()));
}

TEST(OnlineRanges, RecoverFromAWrongSurveyThatIsTakenBack) {
  BeaconRecipe recipe;
  recipe.poses = 100;
  recipe.seen_every = 2;
  const BeaconScene<2> scene(recipe, 1);
  OnlineSolver<2> solver;
  drive_among_beacons(solver, scene, 0, 60);
  const Handle wrong = solver.add_sighting(30, 0, {40, 40}, 1e4 * Eigen::Matrix2d::Identity());
  drive_among_beacons(solver, scene, 60, 70);
  solver.remove(wrong);
  drive_among_beacons(solver, scene, 70, 100);
  expect_least_chi2(solver, scene);
}

TEST(OnlineRanges, GoOnFromASavedState) {
  BeaconRecipe recipe;
  recipe.poses = 100;
  recipe.robots = 2;
  recipe.seen_every = 3;
  recipe.bearings = true;
  const BeaconScene<2> scene(recipe, 1);
  OnlineSolver<2> solver;
  drive_among_beacons(solver, scene, 0, 40);
  std::stringstream state;
  save(solver, state);
  std::stringstream copy(state.str());
  OnlineSolver<2> loaded;
  EXPECT_REFUSED(FileError, load(loaded, copy), "with_ranges_and_bearings");
  load(loaded, state, with_ranges_and_bearings);
  EXPECT_EQ(loaded.chi2(), solver.chi2());
  drive_among_beacons(loaded, scene, 40, 100);
  expect_least_chi2(loaded, scene);
}

TEST(OnlineRanges, TheSampleOfVersion1OpensWhole) {
  OnlineSolver<3> solver;
  load(solver, SPECSYNC_SOURCES "/tests/samples/state_1_ranges.bin", with_ranges_and_bearings);
  const PoseGraph<3> graph = solver.graph();
  std::array<int, 3> by_type{};
  for (std::size_t k = 0; k < graph.residual_count(); ++k) {
    ++by_type.at(range_or_bearing(graph, k)->residual.index());
  }
  EXPECT_THAT(by_type, ::testing::ElementsAre(4, 8, 4));
  EXPECT_NEAR(*solver.result().chi2, solver.chi2(), 1e-6);  // so each has its values
  EXPECT_LT((solver.pose(0).inverse() * solver.landmark(5) - Eigen::Vector3d(2, 3, 1)).norm(), 0.2);
}

TEST(OnlineRanges, ReviewAnUndeterminedTrajectoryAfterALoadToo) {
  BeaconRecipe recipe;
  recipe.poses = 200;
  recipe.robots = 2;
  recipe.beacons = 0;
  recipe.course = Course::straight_then_turning;
  const BeaconScene<2> scene(recipe, 0);
  OnlineSolver<2> solver;
  drive_among_beacons(solver, scene, 0, 90);
  std::stringstream state;
  save(solver, state);
  OnlineSolver<2> loaded;
  load(loaded, state, with_ranges_and_bearings);
  EXPECT_EQ(drive_among_beacons(loaded, scene, 90, 200), 1);
  expect_least_chi2(loaded, scene);
}

TEST(OnlineRanges, LeaveNoMirrorImageInAWindowsSummary) {
  BeaconRecipe recipe;
  recipe.poses = 200;
  recipe.seen_every = 2;
  recipe.course = Course::straight_then_turning;
  const BeaconScene<2> scene(recipe, 1);
  OnlineSolver<2> solver;
  bool has_warned = false;
  for (int time = 0; time < recipe.poses; ++time) {
    scene.add(solver, time);
    if (time >= 60) solver.marginalize_pose(time - 60, Summary::joint);
    has_warned = warns(solver.update(), WarningKind::undetermined_landmark) || has_warned;
  }
  EXPECT_TRUE(has_warned);
  for (const auto& [id, place] : scene.beacons) {
    EXPECT_LT(
        (solver.pose(199).inverse() * solver.landmark(id) - scene.truth.at(199).inverse() * place)
            .norm(),
        2);
  }
}

TEST(Thinning, LeavesAnUndeterminedBeaconUndetermined) {
  BeaconRecipe recipe;
  recipe.poses = 40;
  recipe.course = Course::straight;
  const PoseGraph<2> graph = BeaconScene<2>(recipe, 1).graph();
  const PoseGraph<2> left = marginalized(graph, spectral_init<2>(graph), {5, 15, 25, 35});
  EXPECT_EQ(spectral_init<2>(left).undetermined_landmarks.size(), 4U);
}

}  // namespace
}  // namespace specsync::testing
