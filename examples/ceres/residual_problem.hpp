#pragma once

#include <deque>
#include <stdexcept>
#include <tuple>
#include <type_traits>
#include <vector>

#include "pose_graph_problem.hpp"
#include "residuals/drive.hpp"

// The examples' residuals, as they are, in a Ceres problem.

namespace examples {

/// Of a number, a point, or a pose with its quaternion.
template <class Value>
inline constexpr int parameters_in = std::is_same_v<Value, double>
                                         ? 1
                                         : (std::is_same_v<Value, Eigen::Vector3d> ? 3 : 7);

template <class Residual, class Declared = typename Residual::Variables>
struct CeresResidual;

template <class Residual, class... Values>
struct CeresResidual<Residual, specsync::Variables<Values...>> {
  template <class Value>
  static constexpr bool is_pose = std::is_same_v<Value, specsync::Pose<3>>;

  template <class Value>
  struct Key {
    Key(specsync::Id pose) : id(pose) {}
    Key(specsync::Variable<Value> variable) : id(variable.id) {}
    specsync::Id id;
  };

  using Keys = std::tuple<Key<Values>...>;
  using Cost = ceres::AutoDiffCostFunction<CeresResidual, Residual::size, parameters_in<Values>...>;

  Residual residual;

  template <class T>
  bool operator()(const std::conditional_t<true, T, Values>*... blocks, T* errors) const {
    Eigen::Map<Eigen::Vector<T, Residual::size>>{errors} = residual(value_of<Values>(blocks)...);
    return true;
  }

  template <class Value, class T>
  static auto value_of(const T* block) {
    if constexpr (is_pose<Value>) {
      Eigen::Transform<T, 3, Eigen::Isometry> pose;
      pose.linear() = Eigen::Quaternion<T>(block + 3).toRotationMatrix();
      pose.translation() = Eigen::Vector3<T>(block);
      return pose;
    } else if constexpr (std::is_same_v<Value, double>) {
      return *block;
    } else {
      return Eigen::Vector3<T>(block);
    }
  }
};

/// Takes the calls of a PoseGraph<3>, for poses with the ids 0..n-1.
class CeresGraph {
 public:
  explicit CeresGraph(const std::vector<Eigen::Isometry3d>& start) {
    using Manifold =
        ceres::ProductManifold<ceres::EuclideanManifold<3>, ceres::EigenQuaternionManifold>;
    for (const Eigen::Isometry3d& pose : start) {
      poses.push_back(to_parameters<3>(pose.linear(), pose.translation()));
      problem.AddParameterBlock(poses.back().data(), 7, new Manifold);
    }
  }

  ceres::Problem problem;
  std::deque<Parameters<3>> poses;
  std::deque<Eigen::Vector3d> variables;

  template <class Value>
  specsync::Variable<Value> add_variable(const Value& initial) {
    variables.emplace_back(0, 0, 0);
    variables.back().head<parameters_in<Value>>() << initial;
    return {variables.size() - 1};
  }

  void fix_pose(specsync::Id id, const Eigen::Isometry3d& /*as it starts*/) {
    problem.SetParameterBlockConstant(poses[id].data());
  }

  void add(specsync::Id from, specsync::Id to, const Eigen::Isometry3d& pose,
           const specsync::Information<3>& information) {
    specsync::Observation<3> seen{{from, to, pose.linear(), pose.translation(), {}}};
    seen.information = information;
    problem.AddResidualBlock(
        new ceres::AutoDiffCostFunction<WhitenedError<3>, 6, 7, 7>(new WhitenedError<3>(seen)),
        nullptr, poses[from].data(), poses[to].data());
  }

  template <class Residual>
  void add_residual(const Residual& residual, const typename CeresResidual<Residual>::Keys& keys) {
    using Wrapped = CeresResidual<Residual>;
    const auto block_of = [&](const auto& key) {
      const bool is_pose =
          std::is_same_v<decltype(key), const typename Wrapped::template Key<specsync::Pose<3>>&>;
      return is_pose ? poses[key.id].data() : variables[key.id].data();
    };
    std::apply(
        [&](const auto&... key) {
          problem.AddResidualBlock(new typename Wrapped::Cost(new Wrapped{residual}), nullptr,
                                   block_of(key)...);
        },
        keys);
  }

  /// In the parameters' tangent space.
  Eigen::MatrixXd covariance_of(const double* block) {
    ceres::Covariance covariance({});
    if (!covariance.Compute(std::vector{block}, &problem)) {
      throw std::runtime_error("Ceres finds no covariance");
    }
    const int size = problem.ParameterBlockTangentSize(block);
    Eigen::MatrixXd matrix(size, size);
    covariance.GetCovarianceBlockInTangentSpace(block, block, matrix.data());
    return matrix;
  }
};

struct CeresDrive : ceres::Solver::Summary {
  std::vector<Eigen::Isometry3d> poses;
  Eigen::Vector3d lever;
  double scale = 1;
  Eigen::MatrixXd last_pose_covariance;  ///< in the world's axes
  Eigen::MatrixXd lever_covariance;
  Eigen::MatrixXd scale_covariance;
};

/// From the odometry. That begins at the true first pose, or at the identity where nothing measures
/// against the world. `tolerance` is the share of the cost that a step must gain.
template <class Graph = CeresGraph>
CeresDrive solve_drive_with_ceres(Example example, const Drive& drive, double tolerance,
                                  bool with_covariances) {
  std::vector<Eigen::Isometry3d> start{
      example == Example::smoothness ? Eigen::Isometry3d::Identity() : drive.truth(0)};
  if (example == Example::calibration) start[0] = drive.utm * start[0];
  for (specsync::Id id = 1; id < drive.size(); ++id) {
    start.push_back(start.back() *
                    (example == Example::calibration ? drive.wheels(id).step : drive.odometry(id)));
  }
  Graph graph(start);
  const ExampleFeed<Graph> feed(example, drive, graph);
  for (specsync::Id id = 0; id < drive.size(); ++id) feed.add_keyframe(id);
  if (example == Example::smoothness) graph.fix_pose(0, start[0]);

  ceres::Solver::Options options = ceres_options();
  options.function_tolerance = tolerance;
  CeresDrive result;
  ceres::Solve(options, &graph.problem, &result);
  for (const Parameters<3>& pose : graph.poses) result.poses.push_back(to_pose<3>(pose));
  result.lever = graph.variables[feed.lever.id];
  result.scale = graph.variables[feed.scale.id][0];
  if (!with_covariances) return result;
  // A quaternion's step is half the angle.
  const Eigen::DiagonalMatrix<double, 6> to_radians(1, 1, 1, 2, 2, 2);
  result.last_pose_covariance =
      to_radians * graph.covariance_of(graph.poses.back().data()) * to_radians;
  if (example != Example::calibration) return result;
  result.lever_covariance = graph.covariance_of(graph.variables[feed.lever.id].data());
  result.scale_covariance = graph.covariance_of(graph.variables[feed.scale.id].data());
  return result;
}

#ifdef EXAMPLES_EXTERN_CERES
extern template CeresDrive solve_drive_with_ceres<>(Example, const Drive&, double, bool);
#endif

}  // namespace examples
