#include "range_support.hpp"
#include "support.hpp"

namespace specsync::testing {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;

BeaconRecipe drive_of(int poses, int seen_every, Course course = Course::wandering) {
  BeaconRecipe recipe;
  recipe.poses = poses;
  recipe.seen_every = seen_every;
  recipe.course = course;
  return recipe;
}

template <int d>
Result<d> expect_minimum_of_truth(const BeaconRecipe& recipe, unsigned seed = 1) {
  const BeaconScene<d> scene(recipe, seed);
  Result<d> result = spectral_init<d>(scene.graph());
  const double least = *scene.from_truth().chi2;
  EXPECT_TRUE(result.converged());
  EXPECT_NEAR(*result.chi2, least, 1e-4 * least) << "seed " << seed;
  EXPECT_LT(scene.error_of(result.poses()), 0.5);
  EXPECT_THAT(result.undetermined_landmarks, IsEmpty());
  EXPECT_THAT(result.undetermined_positions, IsEmpty());
  return result;
}

TEST(RangesAndBearings, HaveTheErrorsThatTheManualGives) {
  const Pose<3> pose =
      Eigen::Translation3d(1, 0, 0) * Eigen::AngleAxisd(M_PI / 2, Eigen::Vector3d::UnitZ());
  const Eigen::Vector3d lever(1, 0, 0);  // which is at (1, 1, 0)
  const Eigen::Vector3d point(1, 4, 4);
  EXPECT_NEAR((Range<3>{4.5, 100, lever}(pose, point)), 5, 1e-12);
  EXPECT_NEAR((PoseRange<3>{{1, 4, lever}, {1, 4, 4}}(pose, Pose<3>::Identity())), 8, 1e-12);
  EXPECT_NEAR((Bearing<3>{{2, 0, 0}, 4, lever}(pose, point).norm()), 2 * std::atan2(4, 3), 1e-12);
  for (const double side : {1, -1}) {
    const Eigen::Vector3d on_the_line(1, 1 + side, 0);
    EXPECT_NEAR((Bearing<3>{lever, 1, lever}(pose, on_the_line).norm()), side > 0 ? 0 : M_PI,
                1e-12);
  }
  EXPECT_NEAR((Bearing<2>{{0, 1}, 9}(Pose<2>::Identity(), Eigen::Vector2d(-1, 1))[0]), 3 * M_PI / 4,
              1e-12);
}

TEST(RangesAndBearings, HaveTheDerivativesOfCentralDifferences) {
  Random random(3);
  const Pose<3> pose = random_pose<3>(random);
  const Eigen::Vector3d lever(0.3, -0.2, 0.5);
  for (const Eigen::Vector3d& point :
       {Eigen::Vector3d(4, 1, 2), Eigen::Vector3d(pose * (5 * lever))}) {
    EXPECT_TRUE(check_jacobian<3>(Range<3>{2, 100, lever}, pose, point).ok);
    EXPECT_TRUE(check_jacobian<3>(Bearing<3>{lever, 100, lever}, pose, point).ok);
  }
  EXPECT_TRUE(
      check_jacobian<3>(PoseRange<3>{{2, 100, lever}, -lever}, pose, random_pose<3>(random)).ok);
}

TEST(RangesAndBearings, AreRefusedWithTheirCause) {
  PoseGraph<2> graph;
  EXPECT_REFUSED(InputError, graph.add_range(3, 7, -1, 1), "pose 3, landmark 7: the range is -1");
  EXPECT_REFUSED(InputError, graph.add_range(3, 7, NAN, 1), "the range is");
  EXPECT_REFUSED(InputError, graph.add_range(3, 7, 1, 0), "the information is 0");
  EXPECT_REFUSED(InputError, graph.add_pose_range(3, 3, 1, 1), "twice");
  EXPECT_REFUSED(InputError, graph.add_bearing(3, 7, {0, 0}, 1), "the direction is zero");
  EXPECT_TRUE(graph.empty());
}

TEST(RangesAndBearings, NeedNoGuessForLandmarks) {
  for (const bool bearings : {false, true}) {
    BeaconRecipe recipe = drive_of(150, 3);
    recipe.bearings = bearings;
    expect_minimum_of_truth<2>(recipe);
    expect_minimum_of_truth<3>(recipe);
  }
}

TEST(RangesAndBearings, NeedNoGuessForRobotsThatOnlyRangesJoin) {
  BeaconRecipe recipe = drive_of(150, 4);
  recipe.robots = 3;
  recipe.beacons = 0;
  for (const unsigned seed : {1, 2, 3}) expect_minimum_of_truth<2>(recipe, seed);
  expect_minimum_of_truth<3>(recipe);
}

TEST(RangesAndBearings, PutTheMapInTheFrameOfSurveyedBeacons) {
  BeaconRecipe recipe = drive_of(120, 3);
  recipe.beacons = 5;
  recipe.surveyed = 4;
  recipe.offset = 4e6;
  EXPECT_TRUE(expect_minimum_of_truth<2>(recipe).components[0].in_world_frame);
  expect_minimum_of_truth<3>(recipe);
}

TEST(RangesAndBearings, MendOdometryThatHasDriftedByWholeTurns) {
  BeaconRecipe recipe = drive_of(500, 5);
  recipe.turn_noise = 0.02;
  recipe.gyro_bias = 0.02;
  expect_minimum_of_truth<2>(recipe);
}

TEST(RangesAndBearings, CloseLoopsAfterALongDriftThoughEachLandmarkIsSeenOnlyNearby) {
  BeaconRecipe recipe = drive_of(800, 2);
  recipe.beacons = 14;
  recipe.extent = 70;
  recipe.reach = 11;
  recipe.turn_noise = 0.03;
  recipe.gyro_bias = 0.01;
  const BeaconScene<2> scene(recipe, 5);
  const double least = *scene.from_truth().chi2;
  EXPECT_NEAR(*spectral_init<2>(scene.graph()).chi2, least, 1e-3 * least);
}

TEST(RangesAndBearings, LeaveNoStretchAtItsMirrorImageInThePlaneOfTheBeacons) {
  BeaconRecipe recipe = drive_of(1000, 3);
  recipe.turn_noise = 0.03;
  expect_minimum_of_truth<3>(recipe, 2);
}

TEST(RangesAndBearings, TryTheMirrorImageOfTheFirstRobotToo) {
  BeaconRecipe recipe = drive_of(150, 1);
  recipe.robots = 3;
  recipe.beacons = 0;
  const BeaconScene<3> scene(recipe, 5);
  EXPECT_LT(scene.error_of(spectral_init<3>(scene.graph()).poses()), 0.6);
}

TEST(RangesAndBearings, TakeARobotPastAnotherOnTheRightSide) {
  BeaconRecipe recipe = drive_of(300, 3);
  recipe.robots = 4;
  recipe.beacons = 0;
  expect_minimum_of_truth<2>(recipe, 2);
}

template <int d>
void expect_reflections_to_do_no_harm(BeaconRecipe recipe) {
  recipe.too_long = 0.2;
  const BeaconScene<d> scene(recipe, 1);
  const PoseGraph<d> graph = scene.graph();
  const double best = scene.error_of(scene.from_truth().poses());
  Options<d> rejecting;
  rejecting.robust.enabled = true;
  const Result<d> result = spectral_init<d>(graph, rejecting);
  const std::size_t reflections = graph.residual_count() - scene.graph(false).residual_count();
  EXPECT_NEAR(result.rejected_residuals.size(), reflections, 0.05 * reflections);
  EXPECT_LT(scene.error_of(result.poses()), 1.1 * best);
  Options<d> softening;
  softening.kernel = Kernel::cauchy(2);
  EXPECT_LT(scene.error_of(spectral_init<d>(graph, softening).poses()), 1.5 * best);
  EXPECT_GT(scene.error_of(spectral_init<d>(graph).poses()), 3 * best);
}

TEST(RangesAndBearings, GiveAboutTheMapOfTheTrueOnesIfAFifthAreTooLong) {
  BeaconRecipe recipe = drive_of(150, 2);
  expect_reflections_to_do_no_harm<2>(recipe);
  recipe.surveyed = 4;
  expect_reflections_to_do_no_harm<3>(recipe);
}

TEST(RangesAndBearings, ReportLandmarksThatAStraightDriveOrAParkedRobotLeavesOpen) {
  for (const Course course : {Course::straight, Course::parked}) {
    for (const unsigned seed : {1, 2}) {
      const BeaconRecipe recipe = drive_of(60, 1, course);
      const Result<2> planar = spectral_init<2>(BeaconScene<2>(recipe, seed).graph());
      const Result<3> spatial = spectral_init<3>(BeaconScene<3>(recipe, seed).graph());
      EXPECT_THAT(planar.undetermined_landmarks, ElementsAre(0, 1, 2, 3));
      EXPECT_THAT(spatial.undetermined_landmarks, ElementsAre(0, 1, 2, 3));
      EXPECT_THAT(message_of(planar, WarningKind::undetermined_landmark), HasSubstr("4 landmarks"));
      EXPECT_TRUE(planar.converged() && spatial.converged());
    }
  }
}

TEST(RangesAndBearings, TakeNoNoiseOfAParkedRobotForParallax) {
  BeaconRecipe recipe = drive_of(100, 1, Course::parked);
  recipe.bearings = true;
  recipe.beacons = 8;
  for (const unsigned seed : {0, 2}) {
    const Result<2> result = spectral_init<2>(BeaconScene<2>(recipe, seed).graph());
    EXPECT_TRUE(result.converged());
    EXPECT_LT(*result.chi2_per_degree_of_freedom(), 1.2);
    EXPECT_EQ(result.undetermined_landmarks.size(), 8U);
  }
}

TEST(RangesAndBearings, DoNotDoubtALandmarkForTheReflectionsThatAKernelDiscounts) {
  BeaconRecipe recipe = drive_of(200, 2, Course::exploring);
  recipe.reach = 20;
  recipe.too_long = 0.2;
  const BeaconScene<2> scene(recipe, 1);
  Options<2> options;
  options.kernel = Kernel::cauchy(2);
  EXPECT_THAT(spectral_init<2>(scene.graph(), options).undetermined_landmarks, IsEmpty());
}

TEST(RangesAndBearings, LetNoUndeterminedLandmarkBendTheMap) {
  const BeaconScene<2> scene(drive_of(100, 2), 1);
  PoseGraph<2> graph = scene.graph();
  const Result<2> before = spectral_init<2>(graph);
  graph.add_range(50, 10, 7, 100);
  graph.add_range(50, 11, 0, 100);
  graph.add_bearing(20, 12, {1, 2}, 1e4);
  for (const Id id : {30, 33}) {  // parallel
    graph.add_bearing(id, 13, before.pose(id).linear().transpose() * Eigen::Vector2d(3, 1), 1e4);
  }
  const Result<2> after = spectral_init<2>(graph);
  EXPECT_THAT(after.undetermined_landmarks, ::testing::IsSupersetOf({10, 12, 13}));
  for (const Id id : before.ids) {
    EXPECT_LT((after.pose(id).matrix() - before.pose(id).matrix()).norm(), 1e-3);
  }
}

TEST(RangesAndBearings, ReportARobotThatOneRangeJoinsEvenIfItHasBeaconsOfItsOwn) {
  const BeaconScene<2> scene(drive_of(100, 2), 1);
  PoseGraph<2> graph = scene.graph();
  const PoseGraph<2> other = graph;
  for (Measurement<2> step : other.measurements()) {
    step.from += 1000;
    step.to += 1000;
    graph.add(step);
  }
  for (std::size_t k = 0; k < other.residual_count(); ++k) {
    RangeOrBearing<2> given = *range_or_bearing(other, k);
    given.from += 1000;
    given.to += 10;
    given.add_to(graph);
  }
  graph.add_pose_range(40, 1060, 12, 100);
  const Result<2> result = spectral_init<2>(graph);
  EXPECT_THAT(message_of(result, WarningKind::undetermined_trajectory), HasSubstr("pose 1000"));
  EXPECT_EQ(result.undetermined_positions.size(), 100U);
  EXPECT_THAT(result.undetermined_landmarks, ElementsAre(10, 11, 12, 13));
}

TEST(RangesAndBearings, GiveTheCovarianceOfATrilateration) {
  PoseGraph<2> graph;
  Eigen::Matrix2d information = Eigen::Matrix2d::Zero();
  const Eigen::Vector2d beacon(3, 4);
  Id id = 0;
  for (const Eigen::Vector2d& place :
       {Eigen::Vector2d(0, 0), Eigen::Vector2d(9, 1), Eigen::Vector2d(1, 8)}) {
    graph.fix_pose(id, Pose<2>(Eigen::Translation2d(place)));
    graph.add_range(id++, 0, (beacon - place).norm(), 400);
    information += 400 * (beacon - place).normalized() * (beacon - place).normalized().transpose();
  }
  Options<2> options;
  options.covariances = true;
  const Result<2> result = spectral_init<2>(graph, options);
  EXPECT_LT((result.landmark(0) - beacon).norm(), 1e-6);
  EXPECT_TRUE(result.covariances->landmark(0).matrix.isApprox(information.inverse(), 1e-5));
  EXPECT_THAT(result.undetermined_landmarks, IsEmpty());
}

TEST(RangesAndBearings, AreNoOdometryBetweenNeighbouringIds) {
  PoseGraph<2> graph = BeaconScene<2>(drive_of(60, 2), 1).graph();
  graph.add_pose_range(10, 11, 6, 100);
  Options<2> options;
  options.robust = {true, std::nullopt, Trust::odometry};
  EXPECT_THAT(spectral_init<2>(graph, options).rejected_residuals,
              ElementsAre(graph.residual_count() - 1));
}

TEST(RangesAndBearings, AreNamedByAGoalThatLeavesThemOut) {
  const PoseGraph<2> graph = BeaconScene<2>(drive_of(60, 2), 1).graph();
  Options<2> options;
  options.goal = Goal::certified_optimum;
  const Result<2> certifying = spectral_init<2>(graph, options);
  EXPECT_FALSE(certifying.certified || certifying.lower_bound);
  EXPECT_NEAR(*certifying.chi2, *spectral_init<2>(graph).chi2, 1e-6);
  options.objective = Objective::rotations;
  for (const Result<2>& result : {certifying, spectral_init<2>(graph, options)}) {
    EXPECT_THAT(message_of(result, WarningKind::measurements_left_out),
                ::testing::AllOf(HasSubstr("ranges"), HasSubstr("--full-information")));
  }
}

}  // namespace
}  // namespace specsync::testing
