// Rejection on graphs as front ends make them, with the default options.

#include "rejection_support.hpp"

namespace specsync::testing {
namespace {

TEST(SoundScenes, GoodOdometryDoesNotCondemnOrdinaryFixes) {
  for (std::uint64_t seed = 1; seed <= 3; ++seed) {
    Drive drive(seed, {400, 1, 0.02, 0, sigmas(0.003, 1e-4)});
    drive.fixes(2, {3, 3, 6});
    const Result<3> result = screened(drive.graph);
    EXPECT_TRUE(result.rejected_errors.empty() && result.warnings.empty());
    EXPECT_EQ(result.noise_scale, 1);
  }
}

TEST(SoundScenes, FixesThatAreEdgesFromAFixedPoseAreKept) {
  Drive drive(1);
  constexpr Id origin = 100'000;
  drive.truth[origin] = Pose<3>(Eigen::Translation3d(utm));
  drive.graph.fix_pose(origin, drive.truth[origin]);
  const Step<3> position_only = sigmas(0.5, open_axis);
  for (Id i = 0; i < 200; i += 3) drive.relate(origin, i, position_only);
  EXPECT_TRUE(screened(drive.graph).rejected_errors.empty());
}

TEST(SoundScenes, EdgesThatRepeatTheOdometrySayNothingOfTheClosuresNoise) {
  for (std::uint64_t seed = 1; seed <= 5; ++seed) {
    Drive drive(seed, {66, 1.5, 2 * M_PI / 60, 0, sigmas(0.02, 4e-3)});
    const PoseMap<3> chained = spectral_init<3>(drive.graph).poses();
    for (Id i = 0; i < 5; ++i) drive.relate(i, 60 + i, sigmas(0.03, 5e-3));
    PoseGraph<3> graph;
    for (Measurement<3> edge : drive.graph.measurements()) {
      edge.weights = {};
      graph.add(edge);
    }
    for (Id i = 0; i < 66; ++i) {
      for (Id j = i + 2; j < std::min<Id>(i + 6, 66); ++j) {
        graph.add(i, j, chained.at(i).inverse() * chained.at(j));
      }
    }
    EXPECT_TRUE(screened(graph).rejected.empty()) << seed;
  }
}

TEST(SoundScenes, OneSensorsTimidWeightsDoNotCondemnAnother) {
  for (std::uint64_t seed = 1; seed <= 3; ++seed) {
    Drive drive(seed);
    drive.sense_direction(Eigen::Vector3d::UnitZ());
    drive.graph = misweighted(drive.graph, 1, 30);
    drive.fixes(5, {1, 1, 2});
    EXPECT_TRUE(screened(drive.graph).rejected_errors.empty()) << seed;
  }
}

TEST(SoundScenes, ChanceOnALargeGraphStartsNoSearch) {
  Drive drive(1, {6000, 2, 0.02, 0.03, sigmas(0.02, 2e-3)});
  drive.fixes(1, {1, 1, 2});  // six of them lie beyond the 99.9% quantile
  EXPECT_TRUE(screened(drive.graph).rejected_errors.empty());
}

TEST(SpoiledScenes, JumpsAreFoundWhateverTheWeightsClaim) {
  Drive drive(1, {400, 2, 0.02, 0.03, sigmas(0.02, 2e-3)});
  drive.fixes(4, {1, 1, 2});
  for (Id i = 2; i < 400; i += 20) {
    drive.fix(i, {1, 1, 2}, 40 * drive.random.normal_vector<3>().normalized());
  }
  for (const double claim : {0.1, 1.0, 30.0}) {
    const Result<3> result = screened(misweighted(drive.graph, claim, claim));
    EXPECT_EQ(result.rejected_observations, range_of(100, 20)) << claim;
    EXPECT_NEAR(*result.noise_scale * claim * claim, 1, 0.3);
  }
}

TEST(SpoiledScenes, ABurstOfFixesIsOneMistakeEvenAtTheStartOfTheDrive) {
  for (const Id first : {0, 50}) {
    Drive drive(2, {1200, 1, 0.02, 0.03, sigmas(0.05, 5e-3)});
    for (Id k = 0; k < 120; ++k) {
      const bool is_false = k >= first && k < first + 15;
      drive.fix(10 * k, {0.6, 0.6, 1.2}, Eigen::Vector3d(is_false ? 12 : 0, is_false ? 9 : 0, 0));
    }
    const Result<3> result = screened(drive.graph);
    EXPECT_EQ(result.rejected_observations, range_of(first, 15));
  }
}

TEST(SpoiledScenes, ASlipIsBlamedOnItsOwnStep) {
  for (std::uint64_t seed = 1; seed <= 3; ++seed) {
    Drive drive(seed);
    const std::vector<Measurement<3>> steps = drive.graph.measurements();
    drive.graph = {};
    const Step<3> slip = (Step<3>() << 25, 5, 0, 0, 0, 0.6).finished();
    for (const auto& step : steps) {
      drive.relate(step.from, step.to, sigmas(0.02, 2e-3),
                   step.from == 102 ? slip : Step<3>::Zero());
    }
    drive.fixes(5, {1, 1, 2});
    for (const Trust trust : {Trust::automatic, Trust::nothing}) {
      const Result<3> result = screened(drive.graph, trust);
      EXPECT_EQ(result.rejected, Indices{102});
      EXPECT_TRUE(result.rejected_observations.empty());
      EXPECT_LT(drive.error_of(result), 1);
      EXPECT_FALSE(find_warning(result.warnings, WarningKind::most_rejected));
    }
  }
}

TEST(SpoiledScenes, APoseBetweenTwoSlipsStaysInTheWorld) {
  Drive drive(1);
  drive.graph = {};
  const Step<3> slip = (Step<3>() << 25, 5, 0, 0, 0, 0.6).finished();
  for (Id i = 0; i < 199; ++i) {
    drive.relate(i, i + 1, sigmas(0.02, 2e-3), i == 101 || i == 102 ? slip : Step<3>::Zero());
  }
  drive.fixes(5, {1, 1, 2});
  const Result<3> result = screened(drive.graph, Trust::nothing);
  EXPECT_EQ(result.components.size(), 1U);
  EXPECT_LT((result.pose(102).translation() - drive.truth[102].translation()).norm(), 60);
}

TEST(SpoiledScenes, WrongAssociationsGetOneVerdictUnderEitherGoal) {
  Drive drive(1, {90, 1, 2 * M_PI / 45, 0, sigmas(0.03, 0.01)});
  std::vector<Eigen::Vector3d> trees(30);
  for (auto& tree : trees) tree = utm + 8 * drive.random.normal_vector<3>();
  const Eigen::Vector3d sigma(0.02, 0.5, 0.1);
  Indices wrong;
  for (Id i = 0; i < 90; ++i) {
    for (Id k = i % 5; k < 30; k += 5) {
      const bool is_false = drive.random.uniform() < 0.15;
      if (is_false) wrong.push_back(drive.graph.observations().size());
      drive.graph.add_sighting(i, is_false ? (k + 1 + below(29, drive.random)) % 30 : k,
                               drive.truth[i].inverse() * trees[k] + drive.noise<3>(sigma),
                               Drive::information<3>(sigma));
    }
  }
  EXPECT_EQ(screened(drive.graph).rejected_observations, wrong);
  Options<3> options = with<3>(Method::spectral, Goal::local_minimum);
  options.robust.enabled = true;
  EXPECT_EQ(spectral_init<3>(drive.graph, options).rejected_observations, wrong);
}

TEST(SpoiledScenes, APlanarRingWithWeakAxesLosesItsFalseClosureAndConverges) {
  Drive drive(1, {30, 1, 2 * M_PI / 30, 0, sigmas(0.01, 0.01)});
  for (const Id from : {0, 1, 2}) drive.relate(from, from + 15, sigmas(0.01, 0.01));
  drive.relate(29, 0, sigmas(0.01, 0.01));
  const Information<3> weak =
      Drive::information<6>((Step<3>() << 0.1, 0.1, 100, 100, 100, 0.05).finished());
  PoseGraph<3> graph;
  for (const auto& edge : drive.graph.measurements()) graph.add_weighted(edge, weak);
  graph.add(4, 20, Pose<3>::Identity(), weak);
  const Result<3> result = screened(graph);
  EXPECT_EQ(result.rejected, Indices{33});
  EXPECT_TRUE(result.converged());
}

/// Two straight drives. One run of five closures puts them side by side, and another run 30 m
/// apart.
PoseGraph<2> contested_drives(Id rivals) {
  constexpr Weights weights{1e4, 400};
  PoseGraph<2> graph;
  for (Id i = 0; i < 100; ++i) {
    for (const Id first : {0, 10'000}) {
      graph.add(first + i, first + i + 1, Pose<2>(Eigen::Translation2d(1, 0)), weights);
    }
  }
  for (Id k = 0; k < 5; ++k) graph.add(10 + k, 10'010 + k, Pose<2>::Identity(), weights);
  for (Id k = 0; k < rivals; ++k) graph.add(80 + k, 10'050 + k, Pose<2>::Identity(), weights);
  return graph;
}

TEST(CloseCalls, TheLargerOfTwoRunsWinsAndANarrowWinIsReported) {
  for (const Id rivals : {2, 4}) {
    const Result<2> result = screened(contested_drives(rivals));
    EXPECT_EQ(result.rejected, range_of(205, rivals));
    EXPECT_EQ(find_warning(result.warnings, WarningKind::close_call) != nullptr, rivals == 4);
  }
}

TEST(RejectionProgress, CountsItsStepsAndCanBeCancelledAtAny) {
  const PoseGraph<2> graph = contested_drives(2);
  Options<2> options;
  options.robust.enabled = true;
  int steps = 0;
  options.progress = [&](const Progress& progress) {
    if (progress.stage == Stage::rejection) {
      EXPECT_EQ(progress.iteration, steps++);
    }
    return true;
  };
  ASSERT_TRUE(spectral_init<2>(graph, options).ok());
  ASSERT_GT(steps, 20);
  for (int last = 0; last < steps; last += 7) {
    options.progress = [&](const Progress& progress) {
      return progress.stage != Stage::rejection || progress.iteration < last;
    };
    const Result<2> result = spectral_init<2>(graph, options);
    EXPECT_EQ(result.status, Status::cancelled);
    EXPECT_TRUE(result.rejected.empty() && result.translations.allFinite());
  }
}

}  // namespace
}  // namespace specsync::testing
