#pragma once

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <Eigen/Dense>
#include <specsync/simulation.hpp>
#include <specsync/specsync.hpp>
#include <string>
#include <type_traits>

namespace specsync::testing {

using Eigen::MatrixXd;
using Eigen::VectorXd;
using Dimensions = ::testing::Types<std::integral_constant<int, 2>, std::integral_constant<int, 3>>;

// NOLINTBEGIN(bugprone-macro-parentheses): the argument names a class
#define SUITE_IN_2D_AND_3D(Name)          \
  template <class>                        \
  class Name : public ::testing::Test {}; \
  TYPED_TEST_SUITE(Name, Dimensions, )
// NOLINTEND(bugprone-macro-parentheses)

#define EXPECT_REFUSED(Error, statement, words) \
  EXPECT_THAT([&] { statement; }, ::testing::ThrowsMessage<Error>(::testing::HasSubstr(words)))

enum class Shape { chain, tree, star, cycle, loopy, complete };
inline constexpr std::array shapes{Shape::chain, Shape::tree,  Shape::star,
                                   Shape::cycle, Shape::loopy, Shape::complete};
inline constexpr std::array all_methods{Method::spectral, Method::rotation_only, Method::unweighted,
                                        Method::chordal, Method::odometry};

inline Id below(Id limit, Random& random) {
  return static_cast<Id>(random.uniform() * static_cast<double>(limit));
}

template <int d>
Pose<d> random_pose(Random& random) {
  const Rotation<d> rotation = sample_langevin<d>(0, random);
  return make_pose<d>(rotation, random.normal_vector<d>());
}

/// Exact measurements between random poses, in either direction. The weights vary by `spread`.
template <int d>
Simulation<d> exact_scene(Shape shape, Id n, std::uint64_t seed, Weights weights = {50, 20},
                          double spread = 1) {
  Random random(seed);
  Simulation<d> scene;
  for (Id i = 0; i < n; ++i) scene.truth[i] = random_pose<d>(random);
  const auto join = [&](Id a, Id b) {
    if (random.uniform() < 0.3) std::swap(a, b);
    const Weights varied{weights.kappa * (1 + spread * random.uniform()),
                         weights.tau * (1 + spread * random.uniform())};
    scene.graph.add(a, b, scene.truth[a].inverse() * scene.truth[b], varied);
  };
  for (Id i = 1; i < n; ++i) {
    if (shape == Shape::tree || shape == Shape::star) {
      join(shape == Shape::star ? 0 : below(i, random), i);
      continue;
    }
    join(i - 1, i);
    if (shape == Shape::loopy && random.uniform() < 0.8) join(below(i, random), i);
    for (Id j = 0; shape == Shape::complete && j + 1 < i; ++j) join(j, i);
  }
  if (shape == Shape::cycle) join(n - 1, 0);
  return scene;
}

template <int d>
Simulation<d> noisy_scene(Shape shape, Id n, std::uint64_t seed, Weights weights = {50, 20}) {
  Simulation<d> scene = exact_scene<d>(shape, n, seed, weights);
  Random random(seed + 1000);
  scene.graph = noisy_graph(scene.graph, random);
  return scene;
}

/// Two loops of 20 poses, in each of which one step is too long. The weaker the `kappa` of the edge
/// that joins them, the more each eigenvector keeps to one loop. The chordal estimate costs 109.8.
template <int d>
PoseGraph<d> two_slipped_loops(double kappa) {
  constexpr Id n = 20;
  PoseGraph<d> graph;
  Pose<d> step = Pose<d>::Identity();
  step.linear().template topLeftCorner<2, 2>() = Eigen::Rotation2Dd(2 * detail::pi / n).matrix();
  for (Id i = 0; i < 2 * n; ++i) {
    step.translation()[0] = i == 0 ? 4 : (i == n ? 4.6 : 1);
    graph.add(i, i / n * n + (i + 1) % n, step, Weights{1000, 100});
  }
  graph.add(n - 1, n, Pose<d>::Identity(), Weights{kappa, 100});
  return graph;
}

template <int d>
Stack<d> rotations_of(const PoseMap<d>& poses) {
  Stack<d> stack(d, d * poses.size());
  Eigen::Index i = 0;
  for (const auto& [id, pose] : poses) stack.template middleCols<d>(d * i++) = pose.linear();
  return stack;
}

template <int d>
double cost_of(const PoseGraph<d>& graph, const PoseMap<d>& poses) {
  double sum = 0;
  for (const auto& edge : graph.measurements()) {
    const Pose<d> predicted = poses.at(edge.from) * make_pose<d>(edge.rotation, edge.translation);
    sum += edge.weights.kappa * (poses.at(edge.to).linear() - predicted.linear()).squaredNorm() +
           edge.weights.tau *
               (poses.at(edge.to).translation() - predicted.translation()).squaredNorm();
  }
  return sum;
}

inline VectorXd eigenvalues_of(const MatrixXd& matrix) {
  return Eigen::SelfAdjointEigenSolver<MatrixXd>(matrix).eigenvalues();
}

/// The dense matrices of the paper's Appendix A, for a connected graph with the ids 0..n-1.
template <int d>
struct Oracle {
  explicit Oracle(const PoseGraph<d>& graph) {
    for (const auto& edge : graph.measurements()) {
      n = std::max<Eigen::Index>(n, std::max(edge.from, edge.to) + 1);
    }
    connection = q_tau = MatrixXd::Zero(d * n, d * n);
    kappa_laplacian = tau_laplacian = MatrixXd::Zero(n, n);
    MatrixXd cross = MatrixXd::Zero(n, d * n);
    for (const auto& edge : graph.measurements()) {
      const auto i = static_cast<Eigen::Index>(edge.from);
      const auto j = static_cast<Eigen::Index>(edge.to);
      const auto [kappa, tau] = edge.weights;
      const VectorXd incidence = VectorXd::Unit(n, i) - VectorXd::Unit(n, j);
      kappa_laplacian += kappa * incidence * incidence.transpose();
      tau_laplacian += tau * incidence * incidence.transpose();
      for (const auto k : {i, j}) connection.block<d, d>(d * k, d * k).diagonal().array() += kappa;
      connection.block<d, d>(d * i, d * j) -= kappa * edge.rotation;
      connection.block<d, d>(d * j, d * i) -= kappa * edge.rotation.transpose();
      cross.middleCols(d * i, d) += tau * incidence * edge.translation.transpose();
      q_tau.block<d, d>(d * i, d * i) += tau * edge.translation * edge.translation.transpose();
    }
    // On vectors that sum to zero this inverse is the pseudoinverse.
    q_tau -= cross.transpose() * (tau_laplacian + MatrixXd::Ones(n, n)).llt().solve(cross);
    q = connection + q_tau;
  }

  Eigen::Index n = 0;
  MatrixXd connection, kappa_laplacian, tau_laplacian, q_tau, q;
};

template <int d>
Rotation<d> svd_projection(const Rotation<d>& matrix) {
  const Eigen::JacobiSVD<Rotation<d>> svd(matrix, Eigen::ComputeFullU | Eigen::ComputeFullV);
  Translation<d> signs = Translation<d>::Ones();
  signs[d - 1] = (svd.matrixU() * svd.matrixV()).determinant();
  return svd.matrixU() * signs.asDiagonal() * svd.matrixV().transpose();
}

template <int d>
Options<d> with(Method method, Goal goal = Goal::initialization) {
  Options<d> options;
  options.method = method;
  options.goal = goal;
  return options;
}

inline const Warning* find_warning(const std::vector<Warning>& warnings, WarningKind kind) {
  for (const Warning& warning : warnings) {
    if (warning.kind == kind) return &warning;
  }
  return nullptr;
}

template <int d>
std::string message_of(const Result<d>& result, WarningKind kind) {
  const Warning* warning = find_warning(result.warnings, kind);
  return warning != nullptr ? warning->message : "none";
}

}  // namespace specsync::testing
