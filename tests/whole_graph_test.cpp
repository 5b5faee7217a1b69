#include "drive_support.hpp"

namespace specsync::testing {
namespace {

SUITE_IN_2D_AND_3D(WholeGraph);

/// The isotropic cost of whole_scene() as a dense form. Its unknowns are the columns of the free
/// rotations and the world's, then the positions of the free poses, the world and the landmarks.
template <int d>
MatrixXd dense_whole_q(const PoseGraph<d>& graph) {
  constexpr int rotations = 11 * d;
  constexpr int unknowns = rotations + 11 + 3;
  const auto frame = [&](Id id, bool world) {  // [R t] = X frame
    MatrixXd columns = MatrixXd::Zero(unknowns, d + 1);
    const auto node = static_cast<Eigen::Index>(world || id >= 10 ? 10 : id);
    columns.block(node * d, 0, d, d).setIdentity();
    columns(rotations + node, d) = 1;
    return !world && id >= 10 ? MatrixXd(columns * MatrixXd(graph.fixed_poses().at(id).matrix()))
                              : columns;
  };
  std::vector<Observation<d>> all = graph.observations();
  for (const auto& edge : graph.measurements()) all.push_back({edge});
  MatrixXd m = MatrixXd::Zero(unknowns, unknowns);
  for (const Observation<d>& seen : all) {
    const MatrixXd from = frame(seen.from, is_prior(seen.kind)) *
                          MatrixXd(make_pose<d>(seen.rotation, seen.translation).matrix());
    const bool fixed_landmark = is_of_landmark(seen.kind) && seen.to == 3;
    const Translation<d> arm = fixed_landmark ? graph.fixed_landmarks().at(3) : seen.lever;
    MatrixXd to = frame(seen.to, fixed_landmark) *
                  MatrixXd(make_pose<d>(Rotation<d>::Identity(), arm).matrix());
    if (is_of_landmark(seen.kind) && !fixed_landmark) {
      to.col(d) = VectorXd::Unit(unknowns, rotations + 11 + seen.to);
    }
    MatrixXd turn = (to - from).leftCols(d);
    if (seen.kind == ObservationKind::direction_prior) turn = turn * MatrixXd(seen.lever);
    const MatrixXd shift = (to - from).col(d);
    m +=
        seen.weights.kappa * turn * turn.transpose() + seen.weights.tau * shift * shift.transpose();
  }
  const MatrixXd cross = m.bottomLeftCorner(14, rotations);
  const MatrixXd laplacian = m.bottomRightCorner(14, 14) + MatrixXd::Ones(14, 14);
  return m.topLeftCorner(rotations, rotations) - cross.transpose() * laplacian.llt().solve(cross);
}

TYPED_TEST(WholeGraph, EveryKindMatchesTheDenseOracle) {
  constexpr int d = TypeParam::value;
  const PoseGraph<d> graph = whole_scene<d>(1, Noisy::yes).graph;
  const MatrixXd q = dense_whole_q(graph);
  Options<d> options = with<d>(Method::spectral, Goal::certified_optimum);
  options.bounds.enabled = true;
  const Result<d> result = spectral_init<d>(graph, options);
  ASSERT_TRUE(result.certified);
  MatrixXd rotations(d, 11 * d);
  rotations << result.rotations.leftCols(10 * d), Rotation<d>::Identity();
  EXPECT_NEAR((rotations * q * rotations.transpose()).trace(), result.cost, 1e-7 * result.cost);
  EXPECT_NEAR(cost(graph, result.poses(), result.landmark_positions()).total, result.cost,
              1e-9 * result.cost);
  // Edges between fixed vertices add a constant, which the oracle has in the world's block.
  const MatrixXd own = DataMatrix<d>(graph).dense();
  EXPECT_TRUE(own.leftCols(10 * d).isApprox(q.leftCols(10 * d), 1e-10));
  EXPECT_NEAR(result.components[0].eigenvalues[d], eigenvalues_of(own)[d],
              1e-4 * eigenvalues_of(own)[d]);
  EXPECT_TRUE(result.components[0].bounds->distance_to_optimum.informative());
}

TYPED_TEST(WholeGraph, EveryMethodAndRouteRecoversExactDataAtUtmCoordinates) {
  constexpr int d = TypeParam::value;
  const auto [graph, truth, landmarks] =
      whole_scene<d>(1, Noisy::no, nullptr, Translation<d>::Constant(5.3e6));
  for (const Method method : all_methods) {
    for (const Route route : {Route::factored, Route::matrix_free}) {
      Options<d> options = with<d>(method);
      options.eigen.route = route;
      const Result<d> result = spectral_init<d>(graph, options);
      ASSERT_TRUE(result.ok() && result.components.size() == 1 &&
                  result.components[0].in_world_frame);
      for (const auto& [id, pose] : truth) {
        ASSERT_LT((result.pose(id).matrix() - pose.matrix()).norm(), 1e-6);
      }
      for (const auto& [id, position] : landmarks) {
        ASSERT_LT((result.landmark(id) - position).norm(), 1e-6);
      }
      EXPECT_TRUE(result.pose(10).matrix() == graph.fixed_poses().at(10).matrix());
    }
  }
}

TYPED_TEST(WholeGraph, LandmarksAloneJoinPosesAndStayOutOfQ) {
  constexpr int d = TypeParam::value;
  Random random(1);
  PoseMap<d> truth{{0, Pose<d>::Identity()}};
  for (Id i = 1; i < 300; ++i) truth[i] = random_pose<d>(random);
  PoseGraph<d> graph;
  for (Id landmark = 0; landmark < 5; ++landmark) {
    const Translation<d> position = 4 * random.normal_vector<d>();
    for (const auto& [id, pose] : truth) {
      graph.add_sighting(id, landmark, pose.inverse() * position, PointInformation<d>::Identity());
    }
  }
  EXPECT_EQ(DataMatrix<d>(graph).size(), 300 * d);
  for (const Method method : all_methods) {
    for (const Route route : {Route::factored, Route::matrix_free}) {
      Options<d> options = with<d>(method, Goal::certified_optimum);
      options.eigen.route = route;
      const Result<d> result = spectral_init<d>(graph, options);
      EXPECT_TRUE(result.certified && result.warnings.empty());
      EXPECT_TRUE(result.pose(299).isApprox(truth[299], 1e-7));
    }
  }
}

/// A straight drive to the west, with noise.
PoseGraph<3> straight_drive() {
  PoseGraph<3> exact;
  for (Id i = 0; i < 200; ++i) {
    exact.add(i, i + 1, Pose<3>(Eigen::Translation3d(1, 0, 0)), Weights{1e6, 1e4});
  }
  Random random(1);
  return noisy_graph(exact, random);
}

TEST(FreeDirections, FollowTheConventionWithAWarning) {
  const Eigen::Matrix3d one = Eigen::Matrix3d::Identity();
  for (const Goal goal : {Goal::initialization, Goal::certified_optimum}) {
    const auto first_pose = [&](const PoseGraph<3>& graph, const char* words) {
      const Result<3> result = spectral_init<3>(graph, with<3>(Method::spectral, goal));
      const Warning* warning = find_warning(result.warnings, WarningKind::free_direction);
      EXPECT_THAT(warning != nullptr ? warning->message : "", ::testing::HasSubstr(words));
      return result.pose(0);
    };
    PoseGraph<3> one_fix = straight_drive();
    one_fix.add_position_prior(0, utm, one);
    EXPECT_LT((first_pose(one_fix, "rotation free").matrix() -
               Pose<3>(Eigen::Translation3d(utm)).matrix())
                  .norm(),
              1e-6);

    PoseGraph<3> gravity = straight_drive();
    const Eigen::Matrix3d tilt = Eigen::AngleAxisd(0.3, Eigen::Vector3d::UnitY()).matrix();
    gravity.add_direction_prior(0, {0, 0, -1}, tilt.transpose() * Eigen::Vector3d(0, 0, -1), one);
    EXPECT_TRUE(
        first_pose(gravity, "heading of zero").isApprox(make_pose<3>(tilt, {0, 0, 0}), 1e-6));

    PoseGraph<3> road = straight_drive();
    Random random(2);
    for (Id i = 0; i <= 200; i += 10) {
      road.add_position_prior(
          i, utm - Eigen::Vector3d(static_cast<double>(i), 0, 0) + random.normal_vector<3>(), one);
    }
    const Pose<3> start = first_pose(road, "hardly determine the map's turn about the axis (1, ");
    // A descent goes wherever the noise leads, since no convention may raise the cost.
    if (goal == Goal::initialization) {
      EXPECT_GT(start.linear()(2, 2), 0.999);
    }
    EXPECT_LT(start.linear()(0, 0), -0.999);
  }
}

TEST(WholeGraphs, PriorsAloneMakeOneComponentAndTwoFixedPosesShareTheStrain) {
  PoseGraph<2> graph;
  const Pose<2> metre(Eigen::Translation2d(1, 0));
  graph.add(0, 1, metre);
  graph.add(1, 2, metre);
  graph.fix_pose(0, Pose<2>::Identity());
  graph.fix_pose(2, metre * metre * metre);
  graph.add_pose_prior(50, metre, Information<2>::Identity());
  const Result<2> result = spectral_init<2>(graph);
  EXPECT_NEAR(result.pose(1).translation().x(), 1.5, 1e-9);
  EXPECT_TRUE(result.pose(50).isApprox(metre, 1e-9));
  ASSERT_EQ(result.components.size(), 1U);
  EXPECT_THAT(result.components[0].ids, ::testing::ElementsAre(0, 1, 2, 50));
}

TEST(WholeGraphs, RefuseBadObservationsByNameAndStayAsTheyWere) {
  PoseGraph<2> graph;
  const Eigen::Matrix2d one = Eigen::Matrix2d::Identity();
  EXPECT_REFUSED(InputError, graph.add_sighting(3, 4, Eigen::Vector2d(NAN, 0), one),
                 "observation 0 (3 -> landmark 4): a coordinate");
  EXPECT_REFUSED(InputError, graph.add_position_prior(3, Eigen::Vector2d(0, 0), -one),
                 "(world -> 3): the information has the negative");
  EXPECT_REFUSED(InputError,
                 graph.add_direction_prior(3, Eigen::Vector2d(0, 0), Eigen::Vector2d(0, 1), one),
                 "a direction is zero");
  EXPECT_REFUSED(InputError, graph.add_rotation_prior(3, 2 * one, RotationInformation<2>(1)),
                 "not orthogonal");
  EXPECT_REFUSED(InputError, graph.fix_landmark(3, Eigen::Vector2d(INFINITY, 0)),
                 "fixed landmark 3");
  EXPECT_TRUE(graph.empty() && graph.fixed_landmarks().empty());
}

}  // namespace
}  // namespace specsync::testing
