#include <specsync/marginalize.hpp>
#include <specsync/online_file.hpp>

#include "similarity_support.hpp"

namespace specsync::testing {
namespace {

/// Calls `after(id)` once a keyframe's edges are in, and then updates. Returns the batch solves.
int follow(
    OnlineSolver<3>& solver, const MonocularDrive& drive,
    const std::function<void(Id)>& after = [](Id) {}) {
  int batch_solves = 0;
  for (Id id = 1; id < drive.truth.size(); ++id) {
    for (const SimilarityMeasurement& edge : drive.edges) {
      if (edge.to == id) add_edge_to(solver, edge);
    }
    after(id);
    const UpdateReport report = solver.update();
    EXPECT_TRUE(report.ok() && !warns(report, WarningKind::marginalization_waits))
        << report.message;
    batch_solves += report.used_batch_solver ? 1 : 0;
  }
  return batch_solves;
}

MonocularDrive covisible_drive(Id poses) {
  MonocularDrive drive(poses, 0.02, 1, 200);
  for (Id id = 2; id < poses; ++id) drive.edges.push_back(drive.measure(id - 2, id));
  return drive;
}

TEST(OnlineSimilarities, FollowTheBatchCallWithItsCovariances) {
  const MonocularDrive drive = town_drive(1);
  for (const CovarianceFrame frame : {CovarianceFrame::body, CovarianceFrame::world}) {
    OnlineOptions online = with_tolerance(1e-6);
    Options<3> options = covariance_options<3>();
    online.covariance_frame = options.covariance_frame = frame;
    OnlineSolver<3> solver(online);
    EXPECT_EQ(follow(solver, drive), 0);
    const Result<3> wanted = spectral_init<3>(drive.graph(), options);
    EXPECT_NEAR(solver.chi2(), *wanted.chi2, 1e-3);
    EXPECT_LT(largest_gap(solver, wanted), 0.02);
    const MatrixXd covariance = wanted.covariances->similarity(119).matrix;
    EXPECT_LT(covariance_gap(solver.similarity_covariance(119).matrix, covariance), 0.01);
    EXPECT_LT(covariance_gap(solver.pose_covariance(119).matrix, covariance.topLeftCorner<6, 6>()),
              0.01);
    EXPECT_EQ(solver.result().degrees_of_freedom, wanted.degrees_of_freedom);
  }
}

TEST(OnlineSimilarities, AClosureIsForeseenAndAMistakeIsTakenBack) {
  MonocularDrive drive = town_drive(2);
  OnlineSolver<3> solver(with_tolerance(1e-6));
  follow(solver, drive);
  const SimilarityMeasurement closure = drive.measure(30, 119);
  const double foreseen = solver.chi2() + solver.added_chi2_of_similarity(
                                              30, 119, closure.from_S_to, closure.information);
  add_edge_to(solver, closure);
  solver.update();
  EXPECT_NEAR(solver.chi2(), foreseen, 0.5);
  const Result<3> before = solver.result();
  const Handle mistake =
      solver.add_similarity(15, 85, Similarity{Pose<3>::Identity(), 3}, closure.information);
  EXPECT_TRUE(warns(solver.update(), WarningKind::suspect_closures));
  solver.remove(mistake);
  solver.update();
  EXPECT_LT(largest_gap(solver, before), 0.05);
  solver.remove_pose(119);
  solver.update();
  EXPECT_REFUSED(InputError, solver.similarity_covariance(119), "no pose with a scale has id 119");
}

TEST(OnlineSimilarities, TwoMapsOfDifferentSizesMeet) {
  const MonocularDrive drive = town_drive(1, 30);
  OnlineSolver<3> solver(rejecting());
  follow(solver, drive, [&](Id id) {
    const SimilarityMeasurement& step = drive.edges[0];
    solver.add_similarity(999 + id, 1000 + id, step.from_S_to, step.information);
  });
  const Pose<3> before = solver.pose(29);
  solver.add_similarity(0, 1010, Similarity{Pose<3>::Identity(), 20}, drive.edges[0].information);
  EXPECT_EQ(solver.update().cause, ReviewCause::new_frame);
  EXPECT_NEAR(solver.scale(1029), 20, 1e-3);
  EXPECT_TRUE(solver.pose(29).isApprox(before, 1e-6));
}

TEST(OnlineSimilarities, AWindowFollowsTheWholeGraphIntoTheWorld) {
  const MonocularDrive drive = covisible_drive(90);
  for (const Summary summary : {Summary::joint, Summary::sparse}) {
    // The first fix has left the window when the second comes.
    std::array<OnlineSolver<3>, 2> solvers;
    for (OnlineSolver<3>& solver : solvers) {
      Random random(1);
      follow(solver, drive, [&](Id id) {
        if (id == 20 || (id >= 40 && id % 4 == 0)) add_town_fix(solver, drive, id, random);
        if (id >= 10 && &solver == &solvers[1]) solver.marginalize_pose(id - 10, summary);
      });
    }
    EXPECT_EQ(solvers[1].poses().size(), 10U);
    EXPECT_LT((solvers[1].pose(89).translation() - solvers[0].pose(89).translation()).norm(), 0.3);
    EXPECT_NEAR(solvers[1].scale(89) / solvers[0].scale(89), 1, 0.01);
  }
}

TEST(OnlineSimilarities, SummariesKeepTheCovariancesAndHoldAtAnySize) {
  const MonocularDrive drive = covisible_drive(21);
  const PoseGraph<3> graph = drive.graph();
  const Result<3> whole = spectral_init<3>(graph, covariance_options<3>());
  std::vector<Id> going;
  for (const Id id : whole.ids) {
    if (id % 4 != 0) going.push_back(id);
  }
  for (const Summary summary : {Summary::joint, Summary::sparse}) {
    PoseGraph<3> thin = marginalized(graph, whole, going, {}, summary);
    const bool is_sparse = summary == Summary::sparse;
    EXPECT_EQ(similarities_in(thin).size(), is_sparse ? thin.residual_count() : 0);
    const Result<3> left = spectral_init<3>(thin, covariance_options<3>());
    EXPECT_LT(largest_gap(left, whole), 0.01);
    EXPECT_LT(covariance_gap(left.covariances->similarity(20).matrix,
                             whole.covariances->similarity(20).matrix),
              is_sparse ? 0.1 : 1e-3);
    thin.add_scale_prior(0, 30, 1);
    const Result<3> grown = spectral_init<3>(thin, with_full_information<3>());
    EXPECT_LT((grown.pose(20).translation() / 30 - left.pose(20).translation()).norm(), 1e-3);
  }
}

TEST(OnlineSimilarities, AFixedPoseCanGoToo) {
  const MonocularDrive drive = covisible_drive(8);
  PoseGraph<3> graph = drive.graph();
  graph.fix_pose(0, town_on_earth().pose);
  graph.add_scale_prior(0, 7, 1e4);
  const Result<3> whole = spectral_init<3>(graph, covariance_options<3>());
  const Result<3> left =
      spectral_init<3>(marginalized(graph, whole, {0, 1}), covariance_options<3>());
  EXPECT_LT(largest_gap(left, whole), 0.02);
  EXPECT_LT(covariance_gap(left.covariances->similarity(7).matrix,
                           whole.covariances->similarity(7).matrix),
            0.15);
}

/// With every kind of factor that similarities bring.
OnlineSolver<3> monocular_day(const std::function<void(OnlineSolver<3>&)>& pause) {
  const MonocularDrive drive = covisible_drive(24);
  OnlineOptions options = rejecting();
  options.tolerance = 1e-6;
  OnlineSolver<3> solver(options);
  Random random(1);
  follow(solver, drive, [&](Id id) {
    if (id == 1) solver.add_scale_prior(0, 7, 10);
    if (id >= 12 && id % 3 == 0) add_town_fix(solver, drive, id, random);
    if (id == 20) solver.add_similarity(0, 20, Similarity{}, drive.edges[0].information);
    if (id >= 6 && id % 2 == 0) {
      solver.marginalize_pose(id - 3, id < 12 ? Summary::joint : Summary::sparse);
    }
    pause(solver);
  });
  return solver;
}

TEST(OnlineSimilarities, AreSavedAndLoaded) {
  const OnlineSolver<3> unbroken = monocular_day([](OnlineSolver<3>&) {});
  const OnlineSolver<3> broken = monocular_day([](OnlineSolver<3>& solver) {
    std::stringstream state;
    save(solver, state);
    load(solver, state, with_similarities);
  });
  EXPECT_EQ(broken.handles(), unbroken.handles());
  EXPECT_NEAR(broken.chi2(), unbroken.chi2(), 0.01);
  EXPECT_LT((broken.pose(23).translation() - unbroken.pose(23).translation()).norm(), 0.01);
}

TEST(OnlineSimilarities, TheSampleOfVersion1OpensWhole) {
  const char* path = SPECSYNC_SOURCES "/tests/samples/state_1_similarities.bin";
  OnlineSolver<3> solver;
  EXPECT_REFUSED(FileError, load(solver, path), "needs the argument with_similarities");
  load(solver, path, with_similarities);
  const Result<3> result = solver.result();
  EXPECT_EQ(result.ids.size(), 15U);
  EXPECT_EQ(result.rejected_residuals.size(), 1U);
  EXPECT_NEAR(*result.chi2, solver.chi2(), 1e-4);
  EXPECT_NEAR(solver.scale(0), 7, 1);
}

}  // namespace
}  // namespace specsync::testing
