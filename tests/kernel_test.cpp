#include "drive_support.hpp"

// Robust kernels.

namespace specsync::testing {
namespace {

using ::testing::HasSubstr;

SUITE_IN_2D_AND_3D(Kernels);

constexpr std::array all_losses{Loss::huber, Loss::cauchy, Loss::geman_mcclure};

template <int d>
Options<d> with_kernel(Kernel kernel) {
  Options<d> options;
  options.kernel = kernel;
  return options;
}

/// One descent from those poses, as other solvers make it.
template <int d>
Result<d> robust_descent(const PoseGraph<d>& graph, Kernel kernel, const PoseMap<d>& start) {
  Options<d> options = with_kernel<d>(kernel);
  options.start = start;
  options.refine.escape_local_minima = false;
  return spectral_init<d>(graph, options);
}

/// Two laps with a closure at every fifth pose of the second.
Drive two_laps(std::uint64_t seed, double turn_noise = 2e-3) {
  Step<3> sigma = Step<3>::Constant(0.02);
  sigma.tail<3>().setConstant(turn_noise);
  Drive drive(seed, {100, 2, 2 * M_PI / 50, 0, sigma});
  for (Id i = 0; i < 50; i += 5) drive.relate(i, i + 50, sigma);
  return drive;
}

void add_false_closure(Drive& drive, Id from, Id to) {
  drive.graph.add(from, to, Pose<3>::Identity(), drive.graph.information(0));
}

TEST(KernelFormulas, GiveTheCostAndItsSlope) {
  EXPECT_DOUBLE_EQ(Kernel::huber(2).cost(3), 3);
  EXPECT_DOUBLE_EQ(Kernel::huber(2).cost(25), 16);
  EXPECT_DOUBLE_EQ(Kernel::cauchy(2).cost(12), 4 * std::log(4));
  EXPECT_DOUBLE_EQ(Kernel::geman_mcclure(2).cost(12), 3);
  EXPECT_EQ(Kernel{}.cost(100), 100);
  for (const Loss loss : all_losses) {
    const Kernel kernel{loss, 2};
    for (const double s : {0.5, 3.0, 9.0, 400.0}) {
      const double slope = kernel.weight(s);
      EXPECT_NEAR((kernel.cost(s + 1e-5) - kernel.cost(s - 1e-5)) / 2e-5, slope, 1e-8);
      EXPECT_NEAR((kernel.weight(s + 1e-5) - kernel.weight(s - 1e-5)) / 1e-5,
                  detail::curvature_of(kernel, s) * slope * slope, 1e-8);
    }
    EXPECT_DOUBLE_EQ((Kernel{loss, 1e300}.cost(7)), 7);
    EXPECT_LT((Kernel{loss, 1e-300}.cost(7)), 1e-290);
    EXPECT_EQ((Kernel{loss, 1e-300}.weight(0)), 1);
  }
}

TEST(KernelInput, ABadWidthIsRefusedAndLeavesTheGraphAsItWas) {
  PoseGraph<2> graph;
  graph.add(0, 1, Pose<2>::Identity());
  for (const double width : {0.0, -1.0, std::nan(""), std::numeric_limits<double>::infinity()}) {
    const Kernel kernel = Kernel::cauchy(width);
    EXPECT_REFUSED(InputError,
                   graph.add(1, 2, Pose<2>::Identity(), Information<2>::Identity(), kernel),
                   "measurement 1 (1 -> 2): kernel.width is");
    EXPECT_REFUSED(InputError,
                   graph.add_position_prior(1, {0, 0}, Eigen::Matrix2d::Identity(), kernel),
                   "must be positive and finite");
    EXPECT_REFUSED(InputError, spectral_init<2>(graph, with_kernel<2>(kernel)), "kernel.width is");
  }
  EXPECT_TRUE(graph.size() == 1 && graph.observations().empty() && !graph.has_kernels());
  const Result<2> plain = spectral_init<2>(graph, with_full_information<2>());
  EXPECT_TRUE(!plain.robust_cost && plain.kernel_weights.empty());
}

TEST(KernelInput, EveryCallKeepsItsKernel) {
  PoseGraph<2> graph;
  const Pose<2> pose = Pose<2>::Identity();
  const Pose<2> mount(Eigen::Translation2d(1, 0));
  const Information<2> whole = Information<2>::Identity();
  const Eigen::Matrix2d point = Eigen::Matrix2d::Identity();
  double width = 0;
  const auto next = [&] { return Kernel::huber(++width); };
  Observation<2> edge;
  edge.to = 1;
  graph.add(0, 1, pose);
  graph.add(0, 1, pose, whole, next());
  graph.add(0, 1, pose, Weights{1, 2}, next());
  graph.add_rotation(0, 1, pose.linear(), 1, next());
  graph.add_weighted(edge, whole, next());
  graph.add(Measurement<2>(edge), whole, next());
  graph.add(edge, next());
  graph.add(edge, whole, next());
  graph.add_between_sensors(0, 1, pose, whole, mount, mount, next());
  graph.add_sighting(0, 0, {1, 1}, point, next());
  graph.add_pose_prior(0, pose, whole, next());
  graph.add_position_prior(0, {1, 1}, point, next());
  graph.add_rotation_prior(0, pose.linear(), RotationInformation<2>::Identity(), next());
  graph.add_direction_prior(0, {0, 1}, {0, 1}, point, next());
  graph.add_landmark_prior(0, {1, 1}, point, next());
  graph.add(graph.observations()[1], next());
  graph.add_position_prior(0, {1, 1}, point, {0.5, 0.0});
  ASSERT_TRUE(graph.size() == 8 && graph.observations().size() == 9);
  EXPECT_TRUE(graph.kernel(0).loss == Loss::none && graph.observation_kernel(8).loss == Loss::none);
  for (std::size_t k = 1; k < 16; ++k) {
    const Kernel kernel = k < 8 ? graph.kernel(k) : graph.observation_kernel(k - 8);
    EXPECT_TRUE(kernel.loss == Loss::huber && kernel.width == static_cast<double>(k)) << k;
  }
}

TYPED_TEST(Kernels, TheMinimumAndItsCovariancesMatchFiniteDifferences) {
  constexpr int d = TypeParam::value;
  constexpr int size = pose_freedom<d>;
  for (const Loss loss : all_losses) {
    std::vector<Term<d>> terms;
    WholeScene<d> scene = whole_scene<d>(1, Noisy::yes, &terms);
    const Translation<d> jump = scene.truth[4].translation() + Translation<d>::Constant(5);
    const PointInformation<d> gps = 900 * PointInformation<d>::Identity();
    scene.graph.add_position_prior(4, jump, gps);
    terms.push_back({[=](const PoseMap<d>& x, const LandmarkMap<d>&) -> VectorXd {
                       return x.at(4).translation() - jump;
                     },
                     gps});
    Options<d> options = with_kernel<d>({loss, 2});
    options.robust.trust = Trust::nothing;
    options.goal = Goal::certified_optimum;
    options.covariances = true;
    const Result<d> result = spectral_init<d>(scene.graph, options);
    ASSERT_TRUE(result.converged());
    EXPECT_FALSE(result.certified || result.start_certified);

    double cost = 0;
    std::vector<double> weights;
    for (Term<d>& term : terms) {
      const VectorXd error = term.error(result.poses(), result.landmark_positions());
      const double s = error.dot(term.information * error);
      cost += options.kernel.cost(s);
      weights.push_back(options.kernel.weight(s));
      term.information *= weights.back();
    }
    EXPECT_NEAR(*result.robust_cost, cost, 1e-9 * cost);
    EXPECT_NEAR(result.observation_kernel_weights.back(), weights.back(), 1e-9 * weights.back());
    std::vector<double> reported = result.kernel_weights;
    for (const double weight : result.observation_kernel_weights) reported.push_back(weight);
    for (auto* list : {&weights, &reported}) std::sort(list->begin(), list->end());
    EXPECT_THAT(reported, ::testing::Pointwise(::testing::DoubleNear(1e-9), weights));

    const NormalEquations<d> dense(terms, result.poses(), result.landmark_positions());
    const MatrixXd inverse =
        dense.matrix.llt().solve(MatrixXd::Identity(dense.unknowns, dense.unknowns));
    EXPECT_LT(dense.gradient.dot(inverse * dense.gradient), 1e-8 * cost);
    for (int i = 0; i < 10; ++i) {
      EXPECT_TRUE(MatrixXd(result.covariances->pose(i).matrix)
                      .isApprox(inverse.block(i * size, i * size, size, size), 1e-6));
    }
    EXPECT_EQ(message_of(result, WarningKind::covariance_off_minimum), "none");
  }
}

TYPED_TEST(Kernels, AVeryWideOneGivesTheLeastChi2) {
  constexpr int d = TypeParam::value;
  const PoseGraph<d> graph = whole_scene<d>(2, Noisy::yes).graph;
  const double least = *spectral_init<d>(graph, with_full_information<d>()).chi2;
  for (const Loss loss : all_losses) {
    EXPECT_NEAR(*spectral_init<d>(graph, with_kernel<d>({loss, 1e200})).robust_cost, least,
                1e-8 * least);
  }
}

TYPED_TEST(Kernels, InRotationAveragingNeighbouringViewsMayBeFalseToo) {
  constexpr int d = TypeParam::value;
  const Simulation<d> scene = noisy_scene<d>(Shape::complete, 15, 3, {2000, 20});
  Random random(4);
  PoseGraph<d> graph;
  for (Measurement<d> edge : scene.graph.measurements()) {
    if (graph.size() % 5 == 0) edge.rotation = sample_langevin<d>(0, random);
    graph.add(edge);
  }
  Options<d> options = with_kernel<d>(Kernel::geman_mcclure(4));
  options.objective = Objective::rotations;
  const Result<d> result = spectral_init<d>(graph, options);
  EXPECT_LT(result.kernel_weights[0], 0.01);
  EXPECT_LT(rotation_orbit_distance<d>(result.rotations, rotations_of(scene.truth)).distance, 0.1);
}

TYPED_TEST(Kernels, FaintEdgesThatAreNotFactoredStillPull) {
  constexpr int d = TypeParam::value;
  Simulation<d> cube = make_cube<d>({d == 2 ? 20 : 7, 0.5, {2000, 400}, 1});
  Random random(2);
  const std::size_t sound = cube.graph.size();
  for (int k = 0; k < 150; ++k) {
    const Id from = below(150, random);
    cube.graph.add(from, 160 + below(180, random), random_pose<d>(random), Weights{2000, 400});
  }
  Options<d> options = with_kernel<d>(Kernel::cauchy(3));
  options.covariances = true;
  const Result<d> result = spectral_init<d>(cube.graph, options);
  PoseGraph<d> reweighted;
  for (std::size_t k = 0; k < cube.graph.size(); ++k) {
    reweighted.add_weighted(cube.graph.measurements()[k],
                            result.kernel_weights[k] * cube.graph.information(k));
  }
  EXPECT_LT(result.kernel_weights[sound], 0.01);
  // A minimum of the robust cost is one of chi2 under its own weights.
  Options<d> plain = with_full_information<d>();
  plain.start = result.poses();
  EXPECT_TRUE(spectral_init<d>(reweighted, plain).translations.isApprox(result.translations, 1e-5));
}

TEST(KernelChoice, AMeasurementsOwnComesFirstAndWhatIsTrustedGetsNone) {
  Drive drive = two_laps(1);
  const std::size_t last = drive.graph.size() - 1;
  drive.graph.add_weighted(drive.graph.measurements()[0], drive.graph.information(0),
                           Kernel::cauchy(1));
  drive.graph.add_weighted(drive.graph.measurements()[last], drive.graph.information(last),
                           Kernel::cauchy(9));
  Options<3> options = with_kernel<3>(Kernel::geman_mcclure(5));
  options.robust.trusted = {last - 1};
  const Result<3> result = spectral_init<3>(drive.graph, options);
  const std::vector<double> s = chi2(drive.graph, result.poses()).measurements;
  const std::vector<double>& weights = result.kernel_weights;
  EXPECT_TRUE(weights[0] == 1 && weights[last - 1] == 1);
  EXPECT_NEAR(weights[last], options.kernel.weight(s[last]), 1e-9);
  EXPECT_NEAR(weights[last + 1], Kernel::cauchy(1).weight(s[0]), 1e-9);
  EXPECT_NEAR(weights[last + 2], Kernel::cauchy(9).weight(s[last]), 1e-9);

  const Result<3> by_default = spectral_init<3>(drive.graph);
  EXPECT_TRUE(by_default.robust_cost && by_default.converged() &&
              by_default.kernel_weights[last] == 1);
}

TEST(KernelSearch, NeedsNoGuessWhereOdometryAndLeastSquaresAreBothTraps) {
  const Kernel kernel = Kernel::geman_mcclure(4);
  Drive drive = two_laps(4, 0.01);
  for (Id i = 0; i < 3; ++i) add_false_closure(drive, 7 + 11 * i, 30 + 25 * i);
  const double least = *robust_descent(drive.graph, kernel, drive.truth).robust_cost;
  const Result<3> result = spectral_init<3>(drive.graph, with_kernel<3>(kernel));
  EXPECT_NEAR(*result.robust_cost, least, 1e-7 * least);
  EXPECT_TRUE(result.warnings.empty());

  PoseMap<3> odometry{{0, Pose<3>::Identity()}};
  for (Id i = 0; i < 99; ++i) {
    const Measurement<3>& step = drive.graph.measurements()[i];
    odometry[i + 1] = odometry[i] * make_pose<3>(step.rotation, step.translation);
  }
  for (const PoseMap<3>& start :
       {odometry, spectral_init<3>(drive.graph, with_full_information<3>()).poses()}) {
    const Result<3> trapped = robust_descent(drive.graph, kernel, start);
    EXPECT_GT(*trapped.robust_cost, 1.2 * least);
    EXPECT_THAT(message_of(trapped, WarningKind::most_rejected),
                HasSubstr("kernels discount most"));
  }
}

TEST(KernelSearch, JumpsOfFixesWithoutHeightAreDiscountedWithNoAlarm) {
  for (const Loss loss : all_losses) {
    Drive drive(3);
    const Eigen::Vector3d sigma(0.5, 0.5, open_axis);
    drive.fixes(2, sigma);
    for (Id i = 5; i < 200; i += 20) drive.fix(i, sigma, {i % 3 == 0 ? 40.0 : -60.0, 30, 0});
    const Result<3> result = spectral_init<3>(drive.graph, with_kernel<3>({loss, 3}));
    EXPECT_LT(drive.error_of(result), 0.4);
    EXPECT_LT(result.observation_kernel_weights.back(), 0.05);
    EXPECT_EQ(message_of(result, WarningKind::suspect_closures), "none");
  }
}

TEST(KernelSearch, AMapThatTheKernelLetsBendDrawsAWarning) {
  Drive drive = two_laps(1);
  add_false_closure(drive, 12, 37);
  const auto warning_under = [&](Kernel kernel) {
    return message_of(spectral_init<3>(drive.graph, with_kernel<3>(kernel)),
                      WarningKind::suspect_closures);
  };
  EXPECT_THAT(warning_under(Kernel::huber(4)),
              ::testing::AllOf(HasSubstr("far from the map"), HasSubstr("--robust")));
  EXPECT_EQ(warning_under(Kernel::geman_mcclure(4)), "none");
}

TYPED_TEST(Kernels, ASlightPullOnExactMeasurementsDrawsNoWarning) {
  constexpr int d = TypeParam::value;
  Simulation<d> scene = exact_scene<d>(Shape::loopy, 40, 1, {2000, 400});
  scene.graph.add(3, 30, Pose<d>::Identity(), Weights{2000, 400});
  const Result<d> result = spectral_init<d>(scene.graph, with_kernel<d>(Kernel::cauchy(4)));
  EXPECT_LT(result.kernel_weights.back(), 0.01);
  EXPECT_EQ(message_of(result, WarningKind::suspect_closures), "none");
}

TEST(KernelSearch, AFalseClosureWithoutAKernelDrawsAWarning) {
  Drive drive = two_laps(1);
  add_false_closure(drive, 12, 37);
  drive.graph.add_weighted(drive.graph.measurements()[100], drive.graph.information(100),
                           Kernel::cauchy(4));
  EXPECT_THAT(message_of(spectral_init<3>(drive.graph), WarningKind::suspect_closures),
              HasSubstr("point to false measurements"));
}

TEST(KernelSearch, OdometryWithAKernelMaySlipAndDrawsAWarningThen) {
  Drive drive(1, {100});
  drive.fixes(2, {0.3, 0.3, 0.3});
  PoseGraph<3> graph;
  for (Measurement<3> step : drive.graph.measurements()) {
    if (step.from == 40) step.translation.x() += 20;
    graph.add_weighted(step, drive.graph.information(0), Kernel::cauchy(3));
  }
  for (const Observation<3>& fix : drive.graph.observations()) graph.add(fix);
  const Result<3> result = spectral_init<3>(graph);
  EXPECT_LT(drive.error_of(result), 0.2);
  EXPECT_THAT(message_of(result, WarningKind::suspect_closures),
              HasSubstr("odometry (first: 40 -> 41)"));
}

TEST(KernelSearch, AfterRejectionItWeighsTheRest) {
  Drive drive = two_laps(1);
  Options<3> options = with_kernel<3>(Kernel::huber(1.5));
  const double of_true = *spectral_init<3>(drive.graph, options).robust_cost;
  add_false_closure(drive, 12, 37);
  options.robust.enabled = true;
  const Result<3> result = spectral_init<3>(drive.graph, options);
  EXPECT_THAT(result.rejected, ::testing::ElementsAre(drive.graph.size() - 1));
  EXPECT_EQ(result.kernel_weights.back(), 0);
  EXPECT_NEAR(*result.robust_cost, of_true, 1e-8 * of_true);
}

TEST(KernelSearch, ACancelledCallStillCostsItsPoses) {
  Drive drive = two_laps(1);
  add_false_closure(drive, 12, 37);
  for (const Stage stage : {Stage::initialization, Stage::rejection, Stage::full_information}) {
    Options<3> options = with_kernel<3>(Kernel::cauchy(2));
    options.robust.trust = Trust::nothing;
    options.progress = [stage](const Progress& progress) { return progress.stage != stage; };
    const Result<3> result = spectral_init<3>(drive.graph, options);
    double cost = 0;
    for (const double s : chi2(drive.graph, result.poses()).measurements) {
      cost += options.kernel.cost(s);
    }
    EXPECT_TRUE(result.status == Status::cancelled && !result.converged());
    EXPECT_NEAR(*result.robust_cost, cost, 1e-9 * cost);
  }
}

}  // namespace
}  // namespace specsync::testing
