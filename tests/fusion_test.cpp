#include "drive_support.hpp"

// Sensors that leave axes open, or that determine a motion only together.

namespace specsync::testing {
namespace {

using ::testing::AllOf;
using ::testing::HasSubstr;

const Eigen::Vector3d no_height(0.5, 0.5, open_axis);

void add_loose_start(Drive& drive) {
  const Step<3> sigma = (Step<3>() << 1e4, 1e4, 1e4, 0.1, 0.1, 3).finished();
  drive.graph.add_pose_prior(0, drive.truth[0] * Eigen::AngleAxisd(1.2, Eigen::Vector3d::UnitZ()),
                             Drive::information<6>(sigma));
}

TEST(Fusion, FixesThatScalarWeightsMissAreHonouredCountedAndNeverCertified) {
  for (const double height : {open_axis, 100.0}) {
    Drive drive(1);
    drive.fixes(5, {0.5, 0.5, height});
    add_loose_start(drive);
    for (const Goal goal : {Goal::initialization, Goal::certified_optimum}) {
      const Result<3> result = spectral_init<3>(drive.graph, with<3>(Method::spectral, goal));
      EXPECT_LT(drive.error_of(result), goal == Goal::initialization ? 1 : 0.4);
      EXPECT_FALSE(result.certified);
      EXPECT_NEAR(cost(drive.graph, result.poses()).total, result.cost, 1e-6 * result.cost);
      EXPECT_THAT(message_of(result, WarningKind::measurements_left_out),
                  AllOf(HasSubstr(" 40 measurements"), HasSubstr("--full-information")));
      EXPECT_EQ(message_of(result, WarningKind::suspect_closures), "none");
    }
    EXPECT_TRUE(spectral_init<3>(drive.graph, with_full_information<3>()).warnings.empty());
  }
}

TEST(Fusion, OneSuchFixAmongManyIsEnoughToSaySo) {
  Drive drive(1);
  drive.fixes(5, {0.5, 0.5, 1});
  const Options<3> options = with<3>(Method::spectral, Goal::certified_optimum);
  ASSERT_TRUE(spectral_init<3>(drive.graph, options).certified);
  drive.fix(3, no_height);
  const Result<3> result = spectral_init<3>(drive.graph, options);
  EXPECT_FALSE(result.certified);
  EXPECT_THAT(message_of(result, WarningKind::measurements_left_out), HasSubstr(" 1 measurement "));
}

TEST(Fusion, AClosureThatOnePoorAxisSilencesVoidsTheCertificate) {
  Drive drive(1);
  drive.relate(0, 199, (Step<3>() << 0.02, 0.02, 1e3, 1, 1, 1).finished());
  const Result<3> result =
      spectral_init<3>(drive.graph, with<3>(Method::spectral, Goal::certified_optimum));
  EXPECT_FALSE(result.certified);
  EXPECT_THAT(message_of(result, WarningKind::measurements_left_out), HasSubstr(" 1 measurement "));
}

TEST(Fusion, EachSetupEndsWhereADescentFromTheTruthDoes) {
  const Eigen::Vector3d up = Eigen::Vector3d::UnitZ();
  const Eigen::Vector3d depth(open_axis, open_axis, 0.05);
  const std::map<std::string, std::function<void(Drive&)>> setups{
      {"no height", [&](Drive& drive) { drive.fixes(4, no_height); }},
      {"one height",
       [&](Drive& drive) {
         drive.fix(0, {0.5, 0.5, 1}), drive.fixes(4, no_height, 4);
       }},
      {"depth", [&](Drive& drive) { drive.fixes(1, depth); }},
      {"depth and gravity",
       [&](Drive& drive) { drive.fixes(1, depth), drive.sense_direction(up); }},
      {"depth and no height",
       [&](Drive& drive) { drive.fixes(1, depth), drive.fixes(7, no_height); }},
      {"compass", [&](Drive& drive) { drive.sense_direction(Eigen::Vector3d::UnitY()); }},
      {"heading", [&](Drive& drive) {
         drive.fixes(9, {1, 1, 2});
         for (const auto& [id, pose] : drive.truth) {
           drive.graph.add_rotation_prior(id, pose.linear(),
                                          Eigen::Vector3d(0, 0, 1e3).asDiagonal());
         }
       }}};
  for (const auto& [name, add_sensors] : setups) {
    for (const std::uint64_t seed : {1, 2}) {
      Drive drive(seed);
      add_sensors(drive);
      const Result<3> result = spectral_init<3>(drive.graph, with_full_information<3>());
      EXPECT_TRUE(result.converged()) << name;
      EXPECT_NEAR(*result.chi2, *drive.descent_from_truth().chi2, 1e-5 * *result.chi2) << name;
    }
  }
}

TEST(Fusion, HeadingsAloneDoNotTurnTheMapOver) {
  for (std::uint64_t seed = 0; seed < 4; ++seed) {
    Drive drive(seed);
    for (const auto& [id, pose] : drive.truth) {
      const double heading = std::atan2(pose(1, 0), pose(0, 0)) + 0.03 * drive.random.normal();
      drive.graph.add_rotation_prior(id,
                                     Eigen::AngleAxisd(heading, Eigen::Vector3d::UnitZ()).matrix(),
                                     Eigen::Vector3d(0, 0, 1e3).asDiagonal());
    }
    const Result<3> result = spectral_init<3>(drive.graph, with_full_information<3>());
    EXPECT_TRUE(result.converged());
    const Eigen::Vector3d way = drive.truth[199].translation() - utm;
    EXPECT_LT((result.pose(199).translation() - way).head<2>().norm(), 3);
  }
}

TEST(Fusion, ADriftingDriveUnwindsOntoFixesWithoutHeight) {
  Drive::Route route{3000};
  route.sigma[5] = 0.06;
  Drive drive(1, route);
  drive.fixes(10, no_height);
  drive.sense_direction(Eigen::Vector3d::UnitZ());
  EXPECT_LT(drive.error_of(spectral_init<3>(drive.graph, with_full_information<3>())), 1);
}

TEST(FreeMotions, ExactFixesWithOneHeightGiveTheExactMap) {
  for (const double heading : {0.0, 1.0, M_PI / 2, M_PI}) {
    PoseGraph<3> graph;
    PoseMap<3> truth{
        {0, Eigen::Translation3d(utm) * Eigen::AngleAxisd(heading, Eigen::Vector3d::UnitZ())}};
    graph.add_position_prior(0, utm, Eigen::Matrix3d::Identity());
    for (Id i = 1; i < 4; ++i) {
      const Pose<3> step =
          pose_of_step<3>((Step<3>() << 10, 0, 0, 0, 0, i == 2 ? M_PI / 2 : 0).finished());
      graph.add(i - 1, i, step, Weights{5000, 100});
      truth[i] = truth[i - 1] * step;
      graph.add_position_prior(i, {truth[i](0, 3), truth[i](1, 3), 0},
                               Eigen::Vector3d(1, 1, 0).asDiagonal());
    }
    const Result<3> result = spectral_init<3>(graph, with_full_information<3>());
    EXPECT_LT(*result.chi2, 1e-10);
    EXPECT_LT((result.pose(3).matrix() - truth[3].matrix()).norm(), 1e-3);
  }
}

TEST(FreeMotions, ManyNoisyFixesInASmallYardGiveTheHeading) {
  Random random(1);
  PoseGraph<2> graph;
  const Pose<2> first = Eigen::Translation2d(utm.head<2>()) * Eigen::Rotation2Dd(2.8);
  const Pose<2> step = Eigen::Translation2d(0.2, 0) * Eigen::Rotation2Dd(0.05);
  Pose<2> pose = first;
  for (Id i = 0; i < 1000; ++i, pose = pose * step) {
    if (i > 0) graph.add(i - 1, i, step, Weights{2.5e5, 6e4});
    graph.add_position_prior(i, pose.translation() + 5 * random.normal_vector<2>(),
                             Eigen::Matrix2d::Identity() / 25);
  }
  for (const Options<2>& options : {Options<2>{}, with_full_information<2>()}) {
    const Result<2> result = spectral_init<2>(graph, options);
    EXPECT_LT(std::abs(step_of_pose<2>(first.inverse() * result.pose(0))[2]), 0.15);
    EXPECT_EQ(message_of(result, WarningKind::free_direction), "none");
  }
}

TEST(FreeMotions, AParkedVehicleHasItsPlaceAndAWarningOfItsRotation) {
  Drive drive(1, {200, 0, 0, 0, Step<3>::Constant(1e-3)});
  drive.fixes(1, {2, 2, 4});
  const Result<3> result = spectral_init<3>(drive.graph, with_full_information<3>());
  EXPECT_LT(drive.error_of(result), 0.5);
  EXPECT_LE(*result.chi2, *drive.descent_from_truth().chi2 * (1 + 1e-9));
  EXPECT_THAT(message_of(result, WarningKind::free_direction),
              HasSubstr("hardly determine the map's rotation"));
}

TEST(FreeMotions, TheConventionForAHeightLeavesTheRestAlone) {
  Drive drive(1);
  drive.fixes(4, no_height);
  drive.sense_direction(Eigen::Vector3d::UnitZ());
  const Result<3> result = spectral_init<3>(drive.graph, with_full_information<3>());
  EXPECT_NEAR(result.pose(0).translation().z(), 0, 1e-9);
  EXPECT_LT(drive.error_of(result), 0.3);
  EXPECT_THAT(message_of(result, WarningKind::free_direction),
              HasSubstr("position along (0, 0, 1) free"));
}

double steepest_tilt(const Result<3>& result) {
  double least = 1;
  for (const Id id : result.ids) least = std::min(least, result.pose(id)(2, 2));
  return std::acos(least);
}

TEST(HeldAxes, APlanarRobotStaysFlatUnderFixesWithHeight) {
  for (const Id stride : {1, 5}) {
    Drive drive(1, Drive::planar());
    drive.fixes(stride, {0.5, 0.5, 1});
    const Result<3> result = spectral_init<3>(drive.graph, with_full_information<3>());
    EXPECT_TRUE(result.converged());
    EXPECT_LT(drive.error_of(result), 0.3);
    EXPECT_LT(steepest_tilt(result), 0.1);
    EXPECT_NEAR(*result.chi2_per_degree_of_freedom(), 1, 0.4);
  }
}

TEST(HeldAxes, APlanarRobotStaysFlatAmongMarkersAboveIt) {
  Drive drive(1, Drive::planar());
  drive.graph.fix_pose(0, drive.truth[0]);
  drive.relate(0, 199, Drive::planar().sigma);
  const Eigen::Vector3d sigma = Eigen::Vector3d::Constant(0.05);
  for (Id marker = 10; marker < 190; marker += 30) {
    const Eigen::Vector3d position = drive.truth[marker] * Eigen::Vector3d(0, 1, 1.5);
    for (Id i = marker - 3; i <= marker + 3; ++i) {
      drive.graph.add_sighting(i, marker,
                               drive.truth[i].inverse() * position + drive.noise<3>(sigma),
                               Drive::information<3>(sigma));
    }
  }
  const Result<3> result = spectral_init<3>(drive.graph, with_full_information<3>());
  EXPECT_TRUE(result.converged());
  EXPECT_LT(drive.error_of(result), 1);
  EXPECT_LT((result.translations.row(2).array() - utm.z()).abs().maxCoeff(), 1);
}

TEST(HeldAxes, DoNotWorkAgainstADepthSensor) {
  Drive drive(1, Drive::planar());
  for (auto& [id, pose] : drive.truth) pose.translation().z() -= 0.5 * static_cast<double>(id);
  drive.fixes(2, {open_axis, open_axis, 0.05});
  drive.sense_direction(Eigen::Vector3d::UnitZ());
  const Result<3> result = spectral_init<3>(drive.graph, with_full_information<3>());
  for (Id id = 0; id < 200; id += 2) ASSERT_NEAR(result.pose(id)(2, 3), drive.truth[id](2, 3), 0.2);
  EXPECT_LT(steepest_tilt(result), 0.05);
}

TEST(HeldAxes, AreNoneWhereALoopDeterminesThem) {
  // Two sides of a square are corridors, along which the odometry is wrong and says so.
  PoseGraph<2> graph;
  for (Id i = 0; i < 4; ++i) {
    const bool is_corridor = i < 2;
    graph.add(i, (i + 1) % 4, pose_of_step<2>({is_corridor ? 7.0 : 10.0, 0, M_PI / 2}),
              Eigen::Vector3d(100, is_corridor ? 0 : 100, 1e4).asDiagonal());
  }
  const Result<2> result = spectral_init<2>(graph, with_full_information<2>());
  EXPECT_LT(*result.chi2, 1e-9);
  EXPECT_LT((result.pose(2).translation() - Eigen::Vector2d(10, 10)).norm(), 1e-5);
}

TEST(HeldAxes, APlanarGraphIsCertifiedUnlessOthersPullOnItsOpenAxes) {
  Drive drive(1, Drive::planar());
  drive.relate(0, 199, Drive::planar().sigma);
  drive.graph.add_pose_prior(0, drive.truth[0], Information<3>::Identity());
  const Options<3> options = with<3>(Method::spectral, Goal::certified_optimum);
  EXPECT_TRUE(spectral_init<3>(drive.graph, options).certified);
  drive.fixes(20, {0.05, 0.05, 0.1});
  const Result<3> result = spectral_init<3>(drive.graph, options);
  EXPECT_FALSE(result.certified);
  EXPECT_THAT(message_of(result, WarningKind::measurements_left_out),
              HasSubstr("200 measurements"));
}

TEST(GivenStart, ALocalMapLosesToTheAlignedStartWhenGpsArrives) {
  for (std::uint64_t seed = 0; seed < 6; ++seed) {
    Drive drive(seed);
    Options<3> options =
        seed % 2 == 0 ? with_full_information<3>() : with<3>(Method::spectral, Goal::local_minimum);
    options.start = spectral_init<3>(drive.graph, options).poses();
    drive.fixes(10, seed < 4 ? Eigen::Vector3d(0.5, 0.5, 1) : no_height);
    const Result<3> first = spectral_init<3>(drive.graph, options);
    EXPECT_EQ(first.components[0].start, Start::aligned);
    EXPECT_LT(drive.error_of(first), 0.5);
    options.start = first.poses();
    EXPECT_EQ(spectral_init<3>(drive.graph, options).components[0].start, Start::given);
  }
}

TEST(GivenStart, IsCompletedWhereItLacksAComponentOrHasOnlyTheFixedMap) {
  Drive drive(1);
  drive.graph.fix_pose(0, drive.truth[0]);
  drive.graph.add(1000, 1001, Pose<3>(Eigen::Translation3d(1, 2, 3)));
  Options<3> options = with_full_information<3>();
  const Result<3> cold = spectral_init<3>(drive.graph, options);
  for (const PoseMap<3>& start : {PoseMap<3>{}, drive.graph.fixed_poses(), drive.truth}) {
    options.start = start;
    const Result<3> result = spectral_init<3>(drive.graph, options);
    EXPECT_LT((result.translations - cold.translations).norm(), 1e-4);
  }
}

TEST(Fusion, RejectionSeesFalseFixesWithoutHeight) {
  Drive drive(1);
  drive.fix(2, no_height, {40, 0, 0});
  drive.fixes(5, no_height);
  drive.fix(101, no_height, {0, -30, 0});
  for (Options<3> options :
       {with_full_information<3>(), with<3>(Method::spectral, Goal::local_minimum)}) {
    options.robust = {true, 20};
    const Result<3> result = spectral_init<3>(drive.graph, options);
    EXPECT_THAT(result.rejected_observations, ::testing::ElementsAre(0, 41));
    EXPECT_LT(drive.error_of(result), 0.4);
  }
}

}  // namespace
}  // namespace specsync::testing
