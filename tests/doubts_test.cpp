// Rejection where the odometry, the weights or the majority mislead.

#include <specsync/online.hpp>

#include "rejection_support.hpp"

namespace specsync::testing {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;

Pose<2> motion_by(double x, double y, double turn) {
  return Eigen::Translation2d(x, y) * Eigen::Rotation2Dd(turn);
}

/// A planar robot that drives one metre in each step.
class Tour {
 public:
  explicit Tour(std::uint64_t seed) : random(seed) {}

  /// `fault` is added to each measured turn.
  void drive(Id steps, double turn, double fault = 0) {
    for (Id k = 0; k < steps; ++k) {
      const Id last = truth.size() - 1;
      truth[last + 1] = truth[last] * motion_by(1, 0, turn);
      relate(last, last + 1, {0.03, 0.03, 4e-3}, motion_by(0, 0, fault));
    }
  }

  void close(Id from, Id to, const Pose<2>& fault = Pose<2>::Identity()) {
    relate(from, to, {0.05, 0.05, 0.01}, fault);
  }

  /// One closure of a run which says that the stretch from `to` lies on that from `from`.
  void alias(Id from, Id to, Id k) {
    close(from + k, to + k,
          truth[to + k].inverse() * truth[from] * truth[to].inverse() * truth[to + k]);
  }

  /// Of the place that is worst off.
  double error_of(const Result<2>& result) const {
    double worst = 0;
    for (const auto& [id, pose] : truth) {
      worst = std::max(worst, (result.pose(id).translation() - pose.translation()).norm());
    }
    return worst;
  }

  Random random;
  PoseMap<2> truth{{0, Pose<2>::Identity()}};
  PoseGraph<2> graph;

 private:
  void relate(Id from, Id to, const Eigen::Vector3d& sigma, const Pose<2>& fault) {
    const Eigen::Vector3d noise = sigma.cwiseProduct(random.normal_vector<3>());
    graph.add(from, to,
              truth[from].inverse() * truth[to] * fault * motion_by(noise[0], noise[1], noise[2]),
              Drive::information<3>(sigma));
  }
};

constexpr Id slipped_step = 87;

/// Two laps with a closure at every fourth pose. The heading slips once.
Tour slipped_laps(std::uint64_t seed) {
  Tour tour(seed);
  tour.drive(slipped_step, M_PI / 30);
  tour.drive(1, M_PI / 30, 0.6);
  tour.drive(120 - slipped_step, M_PI / 30);
  for (Id i = 0; i <= 60; i += 4) tour.close(i, i + 60);
  return tour;
}

TEST(InferredOdometry, IsOutvotedAtTheStepThatSlippedAndWithAWarning) {
  for (std::uint64_t seed = 1; seed <= 3; ++seed) {
    const Tour tour = slipped_laps(seed);
    const Result<2> result = screened(tour.graph);
    EXPECT_THAT(result.rejected, ElementsAre(slipped_step));
    EXPECT_LT(tour.error_of(result), 1);
    ASSERT_EQ(result.warnings.size(), 1U);
    EXPECT_EQ(result.warnings[0].kind, WarningKind::odometry_outvoted);
    EXPECT_THAT(result.warnings[0].message, HasSubstr("87 -> 88"));
  }
}

TEST(InferredOdometry, IsOutvotedAmongFalseClosuresToo) {
  Tour tour = slipped_laps(1);
  Indices expected = range_of(tour.graph.size(), 6);
  expected.insert(expected.begin(), slipped_step);
  for (Id k = 0; k < 3; ++k) tour.alias(10, 100, k);
  for (const Id from : {3, 31, 49}) tour.alias(from, from + 23, 0);
  EXPECT_EQ(screened(tour.graph).rejected, expected);
}

TEST(InferredOdometry, StaysWhereItIsTrustedOrDeclared) {
  const auto keeps_step = [](const Result<2>& result) {
    return std::count(result.rejected.begin(), result.rejected.end(), slipped_step) == 0;
  };
  const PoseGraph<2> graph = slipped_laps(1).graph;
  EXPECT_TRUE(keeps_step(screened(graph, Trust::odometry)));
  PoseGraph<2> trusting = graph;
  trusting.trust(graph.handle(slipped_step));
  EXPECT_TRUE(keeps_step(screened(trusting)) && keeps_step(screened(trusting, Trust::nothing)));
  PoseGraph<2> declaring = graph;
  declaring.set_odometry(graph.handle(slipped_step), true);
  EXPECT_TRUE(keeps_step(screened(declaring)));
  EXPECT_FALSE(keeps_step(screened(declaring, Trust::nothing)));
  declaring.set_odometry(graph.handle(slipped_step), false);
  const Result<2> result = screened(declaring, Trust::odometry);
  EXPECT_THAT(result.rejected, ElementsAre(slipped_step));
  EXPECT_TRUE(result.warnings.empty());
}

TEST(InferredOdometry, OneLongFalseRunDoesNotOutvoteItButDrawsAWarning) {
  Tour tour(1);
  tour.drive(100, M_PI / 25);
  tour.drive(150, 0);
  for (Id i = 0; i < 50; i += 4) tour.close(i, i + 50);
  const std::size_t first_false = tour.graph.size();
  for (Id k = 0; k < 60; ++k) tour.alias(10, 180, k);
  const Result<2> result = screened(tour.graph);
  EXPECT_EQ(result.rejected, range_of(first_false, 60));
  const Warning* warning = find_warning(result.warnings, WarningKind::close_call);
  ASSERT_TRUE(warning);
  EXPECT_THAT(warning->message, HasSubstr("slipped"));
}

TEST(InferredOdometry, MeansNothingAmongUnorderedScans) {
  Drive scans(1, {1});
  for (Id i = 0; i < 12; ++i) scans.truth[i] = pose_of_step<3>(2 * scans.random.normal_vector<6>());
  Indices wrong;
  for (Id i = 0; i < 12; ++i) {
    for (Id j = i + 1; j < 12; ++j) {
      const bool is_false = j == i + 1 ? i % 4 == 2 : scans.random.uniform() < 0.15;
      if (is_false) wrong.push_back(scans.graph.size());
      scans.relate(i, j, sigmas(0.01, 5e-3), (is_false ? 2 : 0) * scans.random.normal_vector<6>());
    }
  }
  const Result<3> result = screened(scans.graph);
  EXPECT_EQ(result.rejected, wrong);
  EXPECT_TRUE(result.warnings.empty());
}

TEST(DeclaredOdometry, GetsNoKernelWhateverItsIdsAndMustJoinTwoPoses) {
  PoseGraph<2> graph;
  for (const Id from : {0, 1}) graph.add(from, from + 1, motion_by(1, 0, 0), Weights{100, 100});
  graph.add(0, 2, motion_by(5, 0, 0), Weights{100, 100});
  EXPECT_FALSE(graph.declared_odometry(graph.handle(2)));
  graph.set_odometry(graph.handle(2), true);
  graph.set_odometry(graph.handle(1), false);
  EXPECT_EQ(graph.declared_odometry(graph.handle(1)), false);
  Options<2> options;
  options.kernel = {Loss::cauchy, 1};
  EXPECT_THAT(spectral_init<2>(graph, options).kernel_weights,
              ElementsAre(1, ::testing::Lt(0.01), 1));
  graph.add_position_prior(0, Translation<2>::Zero(), Eigen::Matrix2d::Identity());
  EXPECT_REFUSED(InputError, graph.set_odometry(graph.last_handle(), true), "two poses");
}

TEST(DeclaredOdometry, DecidesWhatTheOnlineSolverMayHoldBack) {
  OnlineOptions options;
  options.robust.enabled = true;
  OnlineSolver<2> solver(options);
  const Information<2> information = Drive::information<3>({0.03, 0.03, 4e-3});
  const Handle first = solver.add(0, 1, motion_by(1, 0, 0), information);
  solver.update();
  const Handle match = solver.add(0, 1, motion_by(9, 0, 0), information);
  solver.set_odometry(match, false);
  solver.update();
  EXPECT_TRUE(solver.is_held_back(match));
  const PoseGraph<2> graph = solver.graph();
  EXPECT_EQ(graph.declared_odometry(graph.handle(1)), false);
  EXPECT_REFUSED(InputError, solver.set_odometry(first, false), "has been through an update");
}

/// One long loop that three closures close. `fault(side)` is the error in each turn of that side.
template <class Fault>
Tour long_loop(std::uint64_t seed, Id false_closures, const Fault& fault) {
  Tour tour(seed);
  for (int side = 0; side < 4; ++side) {
    tour.drive(149, 0, fault(side));
    tour.drive(1, M_PI / 2, fault(side));
  }
  tour.drive(9, 0, fault(0));
  for (const Id k : {0, 4, 8}) tour.close(k, 600 + k);
  for (Id k = 0; k < false_closures; ++k) tour.alias(200 + 50 * k, 520 - 70 * k, 0);
  return tour;
}

TEST(Drift, AGyrosBiasKeepsNoLoopOpenWhateverElseIsFalse) {
  for (std::uint64_t seed = 1; seed <= 3; ++seed) {
    for (const Id false_closures : {0, 2}) {
      const Tour tour = long_loop(seed, false_closures, [](int /*side*/) { return 1.2e-3; });
      const Result<2> result = screened(tour.graph);
      EXPECT_EQ(result.rejected, range_of(612, false_closures)) << seed;
      EXPECT_LT(tour.error_of(result), 25);  // and over 100 m with the loop open
    }
  }
}

TEST(Drift, ALoopThatNoSteadyBiasExplainsIsNamed) {
  const Tour tour = long_loop(1, 2, [](int side) { return side < 2 ? 2.5e-3 : -2.5e-3; });
  const Result<2> result = screened(tour.graph);
  ASSERT_EQ(result.rejected, range_of(609, 5));
  const Warning* warning = find_warning(result.warnings, WarningKind::close_call);
  ASSERT_TRUE(warning);
  EXPECT_EQ(warning->count, 3U);
  EXPECT_THAT(warning->message, HasSubstr("0 -> 600, 4 -> 604 and 8 -> 608 were rejected"));
}

TEST(Drift, SoundLoopsDrawNoWarning) {
  for (std::uint64_t seed = 1; seed <= 3; ++seed) {
    const Result<2> result = screened(long_loop(seed, 2, [](int /*side*/) { return 0; }).graph);
    EXPECT_EQ(result.rejected, range_of(612, 2));
    EXPECT_TRUE(result.warnings.empty()) << result.warnings[0].message;
  }
}

/// Two laps of a room, with ten true matches. 400 more say only that two scans nearly coincide.
PoseGraph<3> mismatched_room(std::uint64_t seed) {
  Drive room(seed, {40, 0.6, 2 * M_PI / 20, 0, sigmas(0.02, 0.01)});
  for (Id i = 0; i < 20; i += 2) room.relate(i, i + 20, sigmas(0.02, 0.01));
  while (room.graph.size() < 449) {
    const Id from = below(40, room.random);
    const Id to = below(40, room.random);
    if (to < from + 2) continue;
    const double spread = 0.15 * std::pow(6, room.random.uniform());
    room.graph.add(from, to, pose_of_step<3>(room.noise<6>(sigmas(spread, spread / 2))),
                   Drive::information<6>(sigmas(0.02, 0.01)));
  }
  return room.graph;
}

TEST(FalseMajority, DoesNotCollapseTheRoom) {
  for (std::uint64_t seed = 1; seed <= 4; ++seed) {
    const Result<3> result = screened(mismatched_room(seed));
    EXPECT_EQ(result.rejected, range_of(49, 400)) << seed;
    EXPECT_EQ(result.noise_scale, 1);
  }
}

TEST(FalseMajority, IsNotSuspectedWhereOneSensorIsOverconfident) {
  Drive drive(1, {160, 1, 2 * M_PI / 80, 0, sigmas(0.02, 2e-3)});
  for (Id i = 0; i < 70; ++i) {
    drive.graph.add(i, i + 80,
                    drive.truth[i].inverse() * drive.truth[i + 80] *
                        pose_of_step<3>(drive.noise<6>(sigmas(0.1, 0.01))),
                    Drive::information<6>(sigmas(0.01, 1e-3)));
  }
  EXPECT_TRUE(screened(drive.graph).rejected.empty());
}

TEST(FalseMajority, OfAViewGraphIsFoundByItsTriangles) {
  Random random(1);
  std::vector<Rotation<3>> truth(60);
  for (Rotation<3>& view : truth) view = sample_langevin<3>(0, random);
  PoseGraph<3> graph;
  Indices wrong;
  for (Id i = 0; i < truth.size(); ++i) {
    for (Id j = i + 1; j < truth.size(); ++j) {
      if (random.uniform() > 0.75) continue;
      Rotation<3> seen = truth[i].transpose() * truth[j] *
                         pose_of_step<3>(0.01 * random.normal_vector<6>()).linear();
      if (random.uniform() < 0.68) {
        wrong.push_back(graph.size());
        seen = sample_langevin<3>(0, random);
      }
      graph.add({i, j, seen, Translation<3>::Zero(), {}});
    }
  }
  Options<3> options;
  options.objective = Objective::rotations;
  options.robust.enabled = true;
  const Result<3> result = spectral_init<3>(graph, options);
  EXPECT_THAT(result.rejected, ::testing::IsSupersetOf(wrong));
  EXPECT_LE(result.rejected.size(), wrong.size() + 3);
}

/// Three short drives that share only a few exact sightings, and so can often still pivot.
PoseGraph<3> pivoting_drives(std::uint64_t seed) {
  Random random(seed);
  std::vector<Eigen::Vector3d> landmarks(6);
  for (Eigen::Vector3d& landmark : landmarks) landmark = 5 * random.normal_vector<3>();
  PoseGraph<3> graph;
  for (const Id first : {0, 10'000, 20'000}) {
    std::vector<Pose<3>> truth(4);
    for (Pose<3>& pose : truth) pose = pose_of_step<3>(3 * random.normal_vector<6>());
    for (Id i = 1; i < 4; ++i) {
      graph.add(first + i - 1, first + i, truth[i - 1].inverse() * truth[i], Weights{50, 100});
    }
    for (int k = 0; k < 3; ++k) {
      const Id i = below(4, random);
      const Id seen = below(6, random);
      graph.add_sighting(first + i, seen, truth[i].inverse() * landmarks[seen],
                         100 * Eigen::Matrix3d::Identity());
    }
  }
  return graph;
}

TEST(Pivots, ExactSightingsAreNeverRejected) {
  for (std::uint64_t seed = 1; seed <= 40; ++seed) {
    PoseGraph<3> graph = pivoting_drives(seed);
    EXPECT_TRUE(screened(graph).rejected_errors.empty()) << seed;
    graph.add(0, 3, Pose<3>(Eigen::Translation3d(90, 0, 0)), Weights{50, 100});
    const Result<3> result = screened(graph, Trust::odometry);
    EXPECT_THAT(result.rejected, ElementsAre(9)) << seed;
    EXPECT_TRUE(result.rejected_observations.empty()) << seed;
  }
}

template <int d>
Options<d> counting_steps_of_rejection(int& steps) {
  Options<d> options = with_full_information<d>();
  options.robust.enabled = true;
  options.progress = [&steps](const Progress& progress) {
    steps += progress.stage == Stage::rejection ? 1 : 0;
    return true;
  };
  return options;
}

TEST(LastSteps, ABreakdownInThemKeepsTheVerdictAndSaysSo) {
  const Tour tour = slipped_laps(1);
  int steps = 0;
  Options<2> options = counting_steps_of_rejection<2>(steps);
  spectral_init<2>(tour.graph, options);
  options.progress = [&](const Progress& progress) {
    if (progress.stage == Stage::rejection && --steps == 0) throw NumericalError("as if singular");
    return true;
  };
  const Result<2> result = spectral_init<2>(tour.graph, options);
  EXPECT_TRUE(result.ok());
  EXPECT_THAT(result.rejected, ElementsAre(slipped_step));
  EXPECT_TRUE(find_warning(result.warnings, WarningKind::rejection_unsettled));
}

const Step<3> match_sigma = (Step<3>() << 0.05, 0.05, 0.05, 5e-3, 5e-3, 5e-3).finished();

/// Laps with closures, and with fixes that claim to give little but a height.
Drive laps_with_altimeter() {
  Drive drive(1, {400, 2, 0.02, 0, match_sigma / 5});
  drive.graph.fix_pose(0, drive.truth[0]);
  for (Id id = 100; id < 400; id += 5) drive.relate(id - 100, id, match_sigma);
  for (Id id = 1; id < 400; ++id) {
    drive.graph.add_position_prior(
        id, drive.truth[id].translation() + 3 * drive.random.normal_vector<3>(),
        Drive::information<3>({3e4, 3e4, 16}));
  }
  return drive;
}

TEST(TimidSensor, LeavesTheOthersTheirOwnNoise) {
  Drive drive = laps_with_altimeter();
  const std::size_t wrong = drive.graph.size();
  drive.relate(20, 300, match_sigma, (Step<3>() << 30, 10, 0, 0, 0, 1).finished());
  const Result<3> result = screened(drive.graph);
  EXPECT_THAT(result.rejected, ElementsAre(wrong));
  EXPECT_GT(result.noise_scale.value(), 0.5);
}

TEST(TimidSensor, StartsNoSearchForAClosureInTheTailOfTheNoise) {
  const auto steps_with = [](double offset) {
    Drive drive = laps_with_altimeter();
    drive.graph.add(
        22, 122, drive.truth[22].inverse() * drive.truth[122] * Eigen::Translation3d(offset, 0, 0),
        Drive::information<6>(match_sigma));
    int steps = 0;
    const Options<3> options = counting_steps_of_rejection<3>(steps);
    EXPECT_EQ(spectral_init<3>(drive.graph, options).rejected.empty(), offset < 1);
    return steps;
  };
  EXPECT_LT(3 * steps_with(0.2), steps_with(20));
}

}  // namespace
}  // namespace specsync::testing
