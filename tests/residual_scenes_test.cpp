#include "residual_support.hpp"

// Sensors that say too little for a quadratic start, or for all of their variables.

namespace specsync::testing {
namespace {

/// Poses a metre apart on a winding road, which turn by up to that angle at each step.
std::vector<Pose<2>> road(Id poses, double turn) {
  std::vector<Pose<2>> truth{Pose<2>::Identity()};
  while (truth.size() < poses) {
    const double angle = turn * std::cos(0.1 * static_cast<double>(truth.size()));
    truth.push_back(truth.back() * Eigen::Translation2d(1, 0) * Eigen::Rotation2Dd(angle));
  }
  return truth;
}

template <class Graph>
void add_noisy_odometry(Graph& graph, const std::vector<Pose<2>>& truth, Random& random) {
  for (Id i = 1; i < truth.size(); ++i) {
    const Eigen::Vector3d noise = 0.01 * random.normal_vector<3>();
    graph.add(i - 1, i,
              truth[i - 1].inverse() * truth[i] * Eigen::Translation2d(noise.head<2>()) *
                  Eigen::Rotation2Dd(noise[2]),
              1e4 * Information<2>::Identity());
  }
}

/// Of a camera that looks along x, in pixels.
struct Pixel {
  using Variables = specsync::Variables<Pose<2>, Translation<2>>;
  static constexpr int size = 1;
  double column;

  template <class P, class Point, class T = typename P::Scalar>
  T operator()(const P& pose, const Point& point) const {
    const T x = point[0] - pose(0, 2);
    const T y = point[1] - pose(1, 2);
    return 500 * (pose(0, 1) * x + pose(1, 1) * y) / (pose(0, 0) * x + pose(1, 0) * y) - column;
  }
};

TEST(ResidualScene, LandmarksThatOnlyPixelsSeeNeedNoGuess) {
  const std::vector<Pose<2>> truth = road(16, 0.03);
  Random random(1);
  PoseGraph<2> graph;
  add_noisy_odometry(graph, truth, random);
  LandmarkMap<2> points;
  for (Id k = 0; k < 20; ++k) {
    points[k] = truth[k / 2] * Translation<2>(8 + random.uniform(), k % 2 == 0 ? 4 : -4);
    for (Id i = k / 2; i < k / 2 + 6; ++i) {
      const Translation<2> seen = truth[i].inverse() * points[k];
      graph.add_residual(Pixel{500 * seen.y() / seen.x() + random.normal()}, {i, k});
    }
  }
  const auto expect_points = [&](const Result<2>& result) {
    for (const auto& [id, point] : points) {
      const Translation<2> seen = result.pose(id / 2).inverse() * result.landmark(id);
      EXPECT_LT((seen - truth[id / 2].inverse() * point).norm(), 0.3) << id;
    }
  };
  const Result<2> result = spectral_init<2>(graph);
  EXPECT_TRUE(result.warnings.empty()) << result.warnings[0].message;
  expect_points(result);

  graph.add_residual(Pixel{-100}, {1, 10});
  Options<2> options;
  options.robust.enabled = true;
  const Result<2> screened = spectral_init<2>(graph, options);
  EXPECT_THAT(screened.rejected_residuals, ::testing::ElementsAre(120));
  expect_points(screened);
}

/// A gyro and an accelerometer in an upright plane, integrated over a second.
struct Inertial {
  using Variables = specsync::Variables<Pose<2>, Translation<2>, Pose<2>, Translation<2>>;
  static constexpr int size = 5;
  Eigen::Vector<double, size> measured;

  template <class P, class V, class T = typename P::Scalar>
  Eigen::Vector<T, size> operator()(const P& from, const V& before, const P& to,
                                    const V& after) const {
    using std::atan2;
    Eigen::Vector<T, size> errors;
    for (int k = 0; k < size - 1; ++k) {
      errors[k] = 0;
      for (int j = 0; j < 2; ++j) {
        const double fall = 9.81 * j;
        const T change = k < 2 ? to(j, 2) - from(j, 2) + fall / 2 : after[j] + fall;
        errors[k] += from(j, k % 2) * (change - before[j]);
      }
    }
    errors[size - 1] = atan2(from(0, 1) * to(0, 0) + from(1, 1) * to(1, 0),
                             from(0, 0) * to(0, 0) + from(1, 0) * to(1, 0));
    for (int k = 0; k < size; ++k) errors[k] = 1e3 * errors[k] - measured[k];
    return errors;
  }
};

TEST(ResidualScene, AnImuAndFixesNeedNoOdometry) {
  const std::vector<Pose<2>> truth = road(60, 0.3);
  Random random(1);
  PoseGraph<2> graph;
  auto before = graph.add_variable(Translation<2>(0, 0));
  const auto velocity = [&](Id i) { return Translation<2>(truth[i].linear().col(0)); };
  for (Id i = 1; i < truth.size(); ++i) {
    const auto after = graph.add_variable(Translation<2>(0, 0));
    const Inertial exact{Eigen::Vector<double, 5>::Zero()};
    graph.add_residual(Inertial{exact(truth[i - 1], velocity(i - 1), truth[i], velocity(i)) +
                                random.normal_vector<5>()},
                       {i - 1, before, i, after});
    before = after;
    if (i % 5 != 0) continue;
    graph.add_position_prior(i, truth[i] * (0.1 * random.normal_vector<2>()),
                             100 * PointInformation<2>::Identity());
  }
  const Result<2> result = spectral_init<2>(graph);
  EXPECT_TRUE(result.warnings.empty()) << result.warnings[0].message;
  for (Id i = 0; i < truth.size(); ++i) {
    ASSERT_LT((result.pose(i).matrix() - truth[i].matrix()).norm(), 1) << i;
  }
  // The start has the gyro's turns, whatever the velocities that it had to assume.
  Options<2> options;
  options.refine.max_iterations = 0;
  const Result<2> start = spectral_init<2>(graph, options);
  EXPECT_LT(((start.pose(0).inverse() * start.pose(45)).linear() - truth[45].linear()).norm(),
            0.05);
}

struct Antenna {
  using Variables = specsync::Variables<Pose<2>, Translation<2>>;
  static constexpr int size = 2;
  Translation<2> position;

  template <class P, class Point>
  Point operator()(const P& pose, const Point& lever) const {
    Point error;
    for (int k = 0; k < 2; ++k) {
      error[k] = 20 * (pose(k, 0) * lever[0] + pose(k, 1) * lever[1] + pose(k, 2) - position[k]);
    }
    return error;
  }
};

// On a straight road, a lever arm cannot be told from a shift of the map.
TEST(ResidualScene, WarnsOfAVariableThatTheNoiseHasDecided) {
  const Translation<2> lever(0.5, 0.2);
  for (const double turn : {0.0, 0.2}) {
    const std::vector<Pose<2>> truth = road(100, turn);
    const auto add_drive = [&](auto& graph) {
      Random random(1);
      add_noisy_odometry(graph, truth, random);
      const auto variable = graph.add_variable(Translation<2>(0, 0));
      for (Id i = 0; i < truth.size(); ++i) {
        graph.add_residual(Antenna{truth[i] * lever + 0.05 * random.normal_vector<2>()},
                           {i, variable});
      }
      return variable;
    };
    PoseGraph<2> graph;
    OnlineSolver<2> solver;
    const auto variable = add_drive(graph);
    add_drive(solver);
    ASSERT_TRUE(solver.update().ok());
    for (const Result<2>& result : {spectral_init<2>(graph), solver.result()}) {
      if (turn == 0) {
        EXPECT_THAT(message_of(result, WarningKind::decided_by_noise),
                    ::testing::HasSubstr("a direction of variable 0"));
      } else {
        EXPECT_TRUE(result.warnings.empty()) << result.warnings[0].message;
        EXPECT_LT((result.value(variable) - lever).norm(), 0.3);
      }
    }
  }
}

// It is as uncertain as the poses that see it, but no more than its covariance says.
TEST(ResidualScene, APointAtTheEndOfALongChainDrawsNoWarning) {
  const std::vector<Pose<2>> chain = road(1000, 0);
  Random random(1);
  PoseGraph<2> graph;
  graph.fix_pose(0, chain[0]);
  for (Id i = 1; i < chain.size(); ++i) {
    graph.add(i - 1, i, chain[1], Eigen::Vector3d(1e6, 1e6, 1e3).asDiagonal().toDenseMatrix());
  }
  const Translation<2> place(1000, 5);
  const auto marker = graph.add_variable(place);
  Options<2> options;
  options.refine.escape_local_minima = false;  // only a given start is always tested
  options.start.emplace();
  for (Id i = 0; i < chain.size(); ++i) {
    (*options.start)[i] = chain[i];
    if (i + 20 < chain.size()) continue;
    graph.add_residual(Sees{chain[i].inverse() * place + 0.05 * random.normal_vector<2>(), 20},
                       {i, marker});
  }
  const Result<2> result = spectral_init<2>(graph, options);
  EXPECT_TRUE(result.warnings.empty()) << result.warnings[0].message;
  EXPECT_LT((result.value(marker) - place).norm(), 0.3);
}

}  // namespace
}  // namespace specsync::testing
