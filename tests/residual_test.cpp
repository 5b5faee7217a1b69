#include <specsync/io.hpp>

#include "residual_support.hpp"

namespace specsync {
namespace testing {

/// A kind of variable that the library does not know.
template <class T>
struct PlanarSimilarity {
  Eigen::Transform<T, 2, Eigen::Isometry> pose;
  T log_scale;
};

}  // namespace testing

template <>
struct detail::VariableKind<2, testing::PlanarSimilarity<double>> {
  using Rigid = VariableKind<2, Pose<2>>;
  using Scale = VariableKind<2, double>;
  static constexpr std::array unknowns{Rigid::unknowns[0], Scale::unknowns[0]};

  static void split(const testing::PlanarSimilarity<double>& value, Frame<2>* frames) {
    Rigid::split(value.pose, frames);
    Scale::split(value.log_scale, frames + 1);
  }

  template <class Block>
  static testing::PlanarSimilarity<typename Block::Number> join(const Block* blocks) {
    return {Rigid::join(blocks), Scale::join(blocks + 1)};
  }
};

namespace testing {
namespace {

SUITE_IN_2D_AND_3D(Residuals);

TEST(Autodiff, AgreesWithCentralDifferencesOnEveryFunction) {
  using N = OfX::Number;
  const std::vector<std::function<N(N, N)>> functions{
      [](N a, N b) { return (a + b) * (2 - a) / (b - 3) + 1 / a - (-b) * 2 + (1 + a) / 4; },
      [](N a, N b) { return (((a += b) *= b) -= 1) /= b; },
      [](N a, N b) { return sqrt(a) * exp(b) + log(a * b) + abs(-a) + floor(b); },
      [](N a, N b) { return sin(a) * cos(b) + tan(a) + tanh(b); },
      [](N a, N b) { return asin(a) * acos(b) + atan(a) + atan2(a, -b); },
      [](N a, N b) { return pow(a, b) + pow(b, 2.5) + hypot(a, b) + std::max(a, b); }};
  const Pose<2> pose = Eigen::Translation2d(0.3, 1) * Eigen::Rotation2Dd(0.5);
  for (const auto& function : functions) {
    const JacobianCheck check = check_jacobian<2>(OfX{function}, pose, 0.7);
    EXPECT_TRUE(check.ok) << &function - functions.data() << ": " << check.given << ", "
                          << check.numeric;
  }
}

TEST(Autodiff, RotationVectorsHoldFromTheIdentityToHalfATurn) {
  const Eigen::Vector3d axis = Eigen::Vector3d(1, -2, 2) / 3;
  for (const double angle : {0.0, 1e-9, 0.3, 3.1}) {
    const Pose<3> turned(Eigen::AngleAxisd(angle, axis));
    EXPECT_LT((rotation_vector(turned.linear()) - angle * axis).norm(), 1e-14);
    EXPECT_TRUE(
        check_jacobian<3>(Between<3>{Pose<3>::Identity(), 1}, Pose<3>::Identity(), turned).ok)
        << angle;
  }
}

struct Wrong {
  using Variables = Linear<2, 3>::Variables;
  static constexpr int size = 2;
  Linear<2, 3> right;

  Eigen::Vector2d operator()(const Pose<2>& pose, const Eigen::Vector3d& vector) const {
    return right(pose, vector);
  }

  Eigen::Matrix<double, 2, 6> jacobian(const Pose<2>& pose, const Eigen::Vector3d& vector) const {
    Eigen::Matrix<double, 2, 6> matrix = right.jacobian(pose, vector);
    matrix(1, 4) += 0.01;
    return matrix;
  }
};

TEST(CheckJacobian, FindsAnEntryThatIsWrong) {
  const Linear<2, 3> right{MatrixXd::Ones(2, 5), VectorXd::Ones(2)};
  const Pose<2> pose = Eigen::Translation2d(690'000, 5'330'000) * Eigen::Rotation2Dd(1);
  EXPECT_TRUE(check_jacobian<2>(right, pose, Eigen::Vector3d(1, 2, 3)).ok);
  const JacobianCheck check = check_jacobian<2>(Wrong{right}, pose, Eigen::Vector3d(1, 2, 3));
  EXPECT_TRUE(!check.ok && check.row == 1 && check.column == 4);
  EXPECT_NEAR(check.given - check.numeric, 0.01, 1e-4);
}

/// The same measurements as built-in edges, and as residuals.
template <int d>
std::array<PoseGraph<d>, 2> both_ways(const PoseGraph<d>& given, double weight) {
  std::array<PoseGraph<d>, 2> graphs;
  for (const Measurement<d>& edge : given.measurements()) {
    const Pose<d> measured = make_pose<d>(edge.rotation, edge.translation);
    graphs[0].add(edge.from, edge.to, measured, weight * Information<d>::Identity());
    graphs[1].add_residual(Between<d>{measured, weight}, {edge.from, edge.to});
  }
  return graphs;
}

// The poses are turned at random, so that no descent from a guess would do.
TYPED_TEST(Residuals, NeedNoGuessAndGiveWhatTheSameBuiltInEdgesDo) {
  constexpr int d = TypeParam::value;
  for (const bool is_fixed : {false, true}) {
    auto graphs = both_ways<d>(noisy_scene<d>(Shape::loopy, 30, 1, {50, 100}).graph, 100);
    Pose<d> in_utm = Pose<d>::Identity();
    in_utm.translation().setConstant(5e6);
    for (PoseGraph<d>& graph : graphs) {
      if (is_fixed) graph.fix_pose(7, in_utm);
    }
    const Result<d> wanted = spectral_init<d>(graphs[0], covariance_options<d>());
    const Result<d> got = spectral_init<d>(graphs[1], covariance_options<d>());
    ASSERT_TRUE(got.ok() && got.converged());
    EXPECT_TRUE(got.warnings.empty()) << got.warnings[0].message;
    EXPECT_NEAR(*got.chi2, *wanted.chi2, 1e-7 * *wanted.chi2);
    EXPECT_EQ(got.degrees_of_freedom, wanted.degrees_of_freedom);
    EXPECT_EQ(got.components[0].in_world_frame, is_fixed);
    EXPECT_LT((got.translations - wanted.translations).norm(), 1e-3);
    EXPECT_LT(covariance_gap(got.covariances->pose(20).matrix, wanted.covariances->pose(20).matrix),
              1e-3);
    EXPECT_LT(covariance_gap(got.covariances->relative(3, 9).matrix,
                             wanted.covariances->relative(3, 9).matrix),
              1e-3);
    const MeasurementFit own = evaluate(graphs[1], got, graphs[1].residual_handle(5));
    const MeasurementFit built_in = evaluate(graphs[0], wanted, graphs[0].handle(5));
    EXPECT_LT((own.residual - 10 * built_in.residual).norm(), 1e-3);
    EXPECT_NEAR(own.chi2, built_in.chi2, 1e-3);
    EXPECT_NEAR(built_in.chi2, chi2(graphs[0], wanted.poses()).measurements[5], 1e-5);
  }
}

TYPED_TEST(Residuals, TakeRejectionKernelsAndTrustLikeAnyOther) {
  constexpr int d = TypeParam::value;
  PoseGraph<d> spoiled = noisy_scene<d>(Shape::loopy, 25, 2, {500, 1000}).graph;
  const std::size_t sound = spoiled.size();
  Random random(3);
  for (Id k = 0; k < 3; ++k) spoiled.add(3 * k, 12 + 5 * k, random_pose<d>(random));
  auto graphs = both_ways<d>(spoiled, 1000);
  Options<d> options;
  options.kernel = Kernel::cauchy(3);
  const Result<d> wanted = spectral_init<d>(graphs[0], options);
  const Result<d> got = spectral_init<d>(graphs[1], options);
  EXPECT_NEAR(*got.robust_cost, *wanted.robust_cost, 1e-7 * *wanted.robust_cost);
  const Handle last = graphs[1].last_handle();
  EXPECT_NEAR(evaluate(graphs[1], got, last).kernel_weight, wanted.kernel_weights.back(), 1e-6);
  EXPECT_LT(got.residual_kernel_weights.back(), 0.01);

  options = {};
  options.robust.enabled = true;
  const Result<d> screened = spectral_init<d>(graphs[1], options);
  EXPECT_THAT(screened.rejected_residuals, ::testing::ElementsAre(sound, sound + 1, sound + 2));
  EXPECT_TRUE(screened.warnings.empty()) << screened.warnings[0].message;
  const MeasurementFit fit = evaluate(graphs[1], screened, last);
  EXPECT_TRUE(fit.is_rejected && fit.kernel_weight == 0 && fit.chi2 > 1000);
  graphs[1].trust(last);
  EXPECT_FALSE(evaluate(graphs[1], spectral_init<d>(graphs[1], options), last).is_rejected);
  EXPECT_THAT(message_of(spectral_init<d>(graphs[1]), WarningKind::suspect_closures),
              ::testing::HasSubstr("the residual of pose"));
}

// Both are larger than a block, which has three unknowns in the plane.
TEST(Residual, OfManyRowsOnALongVectorAgreesWithDenseLeastSquares) {
  constexpr int rows = 7;
  constexpr int length = 5;
  Random random(1);
  PoseGraph<2> graph;
  const auto vector = graph.add_variable(Eigen::Vector<double, length>::Zero());
  MatrixXd all(0, length);
  VectorXd measured(0);
  for (Id k = 0; k < 12; ++k) {
    Linear<rows, length> linear{MatrixXd(rows, 2 + length), VectorXd(rows)};
    for (double& entry : linear.matrix.reshaped()) entry = 10 * random.normal();
    linear.measured =
        linear.matrix.rightCols(length).rowwise().sum() + random.normal_vector<rows>();
    if (k == 11) linear.measured[rows - 1] += 30;
    graph.add_residual(linear, {k, vector});
    graph.fix_pose(k, Pose<2>::Identity());
    if (k == 11) break;
    all = (MatrixXd(all.rows() + rows, length) << all, linear.matrix.rightCols(length)).finished();
    measured = (VectorXd(all.rows()) << measured, linear.measured).finished();
  }
  Options<2> options = covariance_options<2>();
  options.robust.enabled = true;
  const Result<2> result = spectral_init<2>(graph, options);
  const MatrixXd covariance = (all.transpose() * all).inverse();
  EXPECT_THAT(result.rejected_residuals, ::testing::ElementsAre(11));
  EXPECT_LT((result.value(vector) - covariance * all.transpose() * measured).norm(), 1e-9);
  EXPECT_LT((result.covariances->variable(vector).matrix - covariance).norm(),
            1e-9 * covariance.norm());
  EXPECT_EQ(result.degrees_of_freedom, 11 * rows - length);
}

struct Transformed {
  using Variables = specsync::Variables<Pose<2>, PlanarSimilarity<double>, Rotation<2>>;
  static constexpr int size = 4;
  Translation<2> position;
  Translation<2> heading;

  template <class P, class T, class R>
  Eigen::Vector4<T> operator()(const P& pose, const PlanarSimilarity<T>& map,
                               const R& mount) const {
    using std::exp;
    Eigen::Vector4<T> error;
    for (int k = 0; k < 2; ++k) {
      const T turned = map.pose(k, 0) * pose(0, 2) + map.pose(k, 1) * pose(1, 2);
      error[k] = exp(map.log_scale) * turned + map.pose(k, 2) - position[k];
      error[2 + k] = pose(k, 0) * mount(0, 0) + pose(k, 1) * mount(1, 0) - heading[k];
    }
    return error;
  }
};

TEST(Residual, TakesRotationsAndAKindOfVariableFromOutsideTheLibrary) {
  const Pose<2> offset = Eigen::Translation2d(3, -2) * Eigen::Rotation2Dd(0.8);
  PoseGraph<2> graph;
  add_straight_drive(graph, 5);
  graph.fix_pose(0, Pose<2>::Identity());
  const auto map = graph.add_variable(PlanarSimilarity<double>{Pose<2>::Identity(), 0});
  const auto mount = graph.add_variable(Rotation<2>::Identity());
  const auto unused = graph.add_variable(offset);
  for (Id i = 0; i < 5; ++i) {
    graph.add_residual(Transformed{offset * Translation<2>(2 * i, 0), {0, 1}}, {i, map, mount});
  }
  const Result<2> result = spectral_init<2>(graph, covariance_options<2>());
  EXPECT_NEAR(result.value(map).log_scale, std::log(2), 1e-8);
  EXPECT_TRUE(result.value(map).pose.isApprox(offset, 1e-8));
  EXPECT_NEAR(result.value(mount)(1, 0), 1, 1e-8);
  EXPECT_NEAR(result.covariances->variable(mount).matrix(0, 0), 0.2, 0.02);
  EXPECT_TRUE(result.covariances->variable(map).matrix.allFinite());
  EXPECT_TRUE(result.value(unused).isApprox(offset));
  EXPECT_THAT(result.covariances->variable(unused).unconstrained, ::testing::Each(true));
}

TEST(Residual, OnAVariableInTheWorldLeavesTheGaugeThatALandmarkDoes) {
  std::array<PoseGraph<2>, 3> graphs;
  const auto point = graphs[2].add_variable(Translation<2>(1, 1));
  Random random(1);
  for (PoseGraph<2>& graph : graphs) add_straight_drive(graph, 6);
  for (Id i = 0; i < 6; ++i) {
    const Translation<2> seen = Translation<2>(2.0 - i, 3) + 0.1 * random.normal_vector<2>();
    graphs[0].add_sighting(i, 9, seen, 100 * PointInformation<2>::Identity());
    graphs[1].add_residual(Sees{seen}, {i, 9});
    graphs[2].add_residual(Sees{seen}, {i, point});
  }
  const Result<2> wanted = spectral_init<2>(graphs[0], covariance_options<2>());
  for (const int k : {1, 2}) {
    const Result<2> got = spectral_init<2>(graphs[k], covariance_options<2>());
    EXPECT_TRUE(got.warnings.empty()) << got.warnings[0].message;
    EXPECT_FALSE(got.components[0].in_world_frame);
    EXPECT_NEAR(*got.chi2, *wanted.chi2, 1e-8);
    EXPECT_EQ(got.degrees_of_freedom, wanted.degrees_of_freedom);
    EXPECT_LT(covariance_gap(got.covariances->pose(5).matrix, wanted.covariances->pose(5).matrix),
              1e-4);
    const Translation<2> found = k == 1 ? got.landmark(9) : got.value(point);
    EXPECT_LT((got.pose(0).inverse() * found - wanted.landmark(9)).norm(), 1e-5);
  }
}

TEST(Residual, ThatBeginsToMeasureOnTheWayMovesTheMap) {
  using N = OfX::Number;
  PoseGraph<2> graph;
  add_straight_drive(graph, 3);
  const auto wall = graph.add_variable(10.0);
  graph.add_residual(OfX{[](N /*x*/, N at) { return 1e3 * (at + 5); }}, {0, wall});
  graph.add_residual(OfX{[](N x, N at) { return std::max<N>(x - at, 0); }}, {2, wall});
  const Result<2> result = spectral_init<2>(graph);
  EXPECT_LT(*result.chi2, 1e-9);
  EXPECT_LT(result.pose(2).translation().x(), -4.999);
}

TEST(Residual, LeavesAVariableThatNothingDeterminesNearItsStartAndSaysSo) {
  PoseGraph<2> graph;
  add_straight_drive(graph, 3);
  graph.fix_pose(0, Pose<2>::Identity());
  const auto vector = graph.add_variable(Eigen::Vector3d(1, 2, 3));
  graph.add_residual(
      Linear<2, 3>{MatrixXd{{0, 0, 1, 0, 0}, {0, 0, 0, 1, 1}}, Eigen::Vector2d(4, 7)}, {2, vector});
  const Result<2> result = spectral_init<2>(graph, covariance_options<2>());
  EXPECT_LT((result.value(vector) - Eigen::Vector3d(4, 3, 4)).norm(), 0.1);
  EXPECT_THAT(result.covariances->variable(vector).unconstrained,
              ::testing::ElementsAre(false, true, true));
  EXPECT_NEAR(result.covariances->variable(vector).matrix(0, 0), 1, 1e-9);
  EXPECT_NE(find_warning(result.warnings, WarningKind::unconstrained_direction), nullptr);
}

TEST(Residual, ThatFailsIsNamedUnlessAStepCanKeepWithinItsDomain) {
  using N = OfX::Number;
  const auto solve = [](const std::function<N(N, N)>& function) {
    PoseGraph<2> graph;
    add_straight_drive(graph, 3);
    const auto number = graph.add_variable(100.0);
    graph.add_residual(OfX{function}, {1, number});
    return spectral_init<2>(graph).value(number);
  };
  EXPECT_NEAR(solve([](N, N y) { return log(y); }), 1, 1e-6);
  const std::string name = "the residual OfX of pose 1, variable 0 (handle 3) ";
  EXPECT_REFUSED(ResidualError, solve([](N, N y) { return log(-y); }), name + "is not finite");
  EXPECT_REFUSED(ResidualError, solve([](N, N y) { return y > 50 ? y : NAN; }),
                 name + "is not finite");
  EXPECT_REFUSED(ResidualError, solve([](N, N y) { return 1 + sqrt(y - 100); }),
                 name + "has a Jacobian");
  try {
    solve([](N, N) -> N { throw std::out_of_range("no such scan"); });
    ADD_FAILURE();
  } catch (const ResidualError& error) {
    EXPECT_EQ(error.what(), name + "threw: no such scan");
    EXPECT_EQ(error.handle.serial, 3);
    EXPECT_THROW(std::rethrow_if_nested(error), std::out_of_range);
  }
}

TEST(Residual, ThatIsBadlyGivenIsRefusedAndChangesNothing) {
  PoseGraph<2> graph;
  const auto number = graph.add_variable(1.0);
  const Between<2> between{Pose<2>::Identity(), 1};
  EXPECT_REFUSED(InputError, graph.add_variable(std::nan("")), "initial value of variable 1");
  EXPECT_REFUSED(InputError, graph.add_variable(Rotation<2>::Ones()), "not orthogonal");
  EXPECT_REFUSED(InputError, graph.add_residual(between, {4, 4}),
                 "pose 4, pose 4: it names one of them twice");
  EXPECT_REFUSED(InputError, graph.add_residual(between, {4, 5}, Kernel::huber(0)), "kernel.width");
  EXPECT_REFUSED(InputError, graph.add_residual(Sees{}, {4, Variable<Translation<2>>{number.id}}),
                 "no variable of that type");
  EXPECT_REFUSED(InputError, graph.add_residual(OfX{}, {4, Variable<double>{}}),
                 "no variable of that type");
  EXPECT_TRUE(graph.empty());
  graph.add_residual(between, {4, 5});
  Options<2> options;
  options.objective = Objective::rotations;
  EXPECT_REFUSED(InputError, spectral_init<2>(graph, options), "Objective::poses");
}

TEST(Residual, RulesOutCertificatesAndBoundsAndIsMissedInAFile) {
  PoseGraph<2> graph = noisy_scene<2>(Shape::loopy, 10, 1).graph;
  Options<2> options = with<2>(Method::spectral, Goal::certified_optimum);
  options.bounds.enabled = true;
  ASSERT_TRUE(spectral_init<2>(graph, options).certified);
  EXPECT_TRUE(output_warnings(graph).empty());
  graph.add_residual(Sees{{1, 1}}, {3, graph.add_variable(Translation<2>(0, 0))}, Kernel::huber(1));
  graph.add_residual(Sees{{1, 1}}, {3, 0});
  const Result<2> result = spectral_init<2>(graph, options);
  EXPECT_FALSE(result.certified || result.start_certified || result.lower_bound ||
               result.components[0].bounds || result.components[0].lower_bound);
  EXPECT_THAT(message_of(result, WarningKind::measurements_left_out),
              ::testing::HasSubstr("no certificate and no bound"));
  EXPECT_NEAR(result.cost, cost(graph, result.poses()).total, 1e-9);
  const std::string lost = "the caller's 2 residuals, nor the caller's 1 variable, nor 1 kernel";
  EXPECT_THAT(output_warnings(graph).at(0).message, ::testing::HasSubstr(lost));
  const std::string text = format_graph(graph, result.poses());
  EXPECT_THAT(text, ::testing::HasSubstr(lost));
  EXPECT_EQ(std::get<GraphFile<2>>(parse_graph(text, "file")).graph.size(), graph.size());
}

}  // namespace
}  // namespace testing
}  // namespace specsync
