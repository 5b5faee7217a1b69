#pragma once

#include <ceres/autodiff_manifold.h>
#include <ceres/ceres.h>
#include <ceres/rotation.h>

#include <Eigen/Eigenvalues>
#include <array>
#include <map>
#include <specsync/similarity.hpp>
#include <vector>

// The chi2 of relative similarities as a Ceres user would write it.

namespace examples {

/// Its parameters are x y z, qx qy qz qw, and the log scale.
class SimilarityError {
 public:
  explicit SimilarityError(const specsync::SimilarityMeasurement& edge)
      : back_(edge.from_S_to.pose.linear().transpose()),
        shift_(edge.from_S_to.pose.translation()),
        log_scale_(std::log(edge.from_S_to.scale)) {
    const Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> axes(edge.information);
    whitening_ =
        axes.eigenvalues().cwiseMax(0).cwiseSqrt().asDiagonal() * axes.eigenvectors().transpose();
  }

  template <class T>
  bool operator()(const T* from, const T* to, T* residual) const {
    using Vector = Eigen::Vector3<T>;
    const Eigen::Quaternion<T> from_world = Eigen::Quaternion<T>(from + 3).conjugate();
    const Eigen::Quaternion<T> turn = back_.cast<T>() * from_world * Eigen::Quaternion<T>(to + 3);
    const Vector seen = from_world * Vector(Vector(to) - Vector(from)) * exp(-from[7]);
    const Vector t = back_.cast<T>() * Vector(seen - shift_) * std::exp(-log_scale_);
    Eigen::Matrix<T, 7, 1> error;
    const std::array<T, 4> scalar_first{turn.w(), turn.x(), turn.y(), turn.z()};
    ceres::QuaternionToAngleAxis(scalar_first.data(), error.data() + 3);
    error[6] = to[7] - from[7] - log_scale_;
    error.template head<3>() = untwisted(t, Vector(error.template segment<3>(3)), error[6]);
    Eigen::Map<Eigen::Matrix<T, 7, 1>>{residual} = whitening_ * error;
    return true;
  }

 private:
  /// The translation of the logarithm: f(sigma + hat(w)) t, for f(z) = z / (exp(z) - 1).
  template <class T>
  static Eigen::Vector3<T> untwisted(const Eigen::Vector3<T>& t, const Eigen::Vector3<T>& w,
                                     const T& sigma) {
    constexpr double tiny = 1e-8;  // a square, below which the closed forms cancel
    const T squared_angle = w.squaredNorm();
    const bool is_rigid = sigma * sigma < tiny;
    const T along = is_rigid ? 1.0 - sigma / 2.0 : sigma / (exp(sigma) - 1.0);
    const Eigen::Vector3<T> across = w.cross(t);
    if (squared_angle < tiny) {
      const T slope = is_rigid ? sigma / 6.0 - 0.5 : along * ((1.0 - along) / sigma - 1.0);
      return along * t + slope * across;
    }
    const T angle = sqrt(squared_angle);
    const T real = exp(sigma) * cos(angle) - 1.0;
    const T imaginary = exp(sigma) * sin(angle);
    const T norm = real * real + imaginary * imaginary;
    return along * t + (angle * real - sigma * imaginary) / (norm * angle) * across +
           (along - (sigma * real + angle * imaginary) / norm) / squared_angle * w.cross(across);
  }

  Eigen::Quaterniond back_;
  Eigen::Vector3d shift_;
  double log_scale_;
  specsync::SimilarityInformation whitening_;
};

/// The step S exp(x), as in g2o and Sophus, to second order.
struct SimilarityStep {
  template <class T>
  bool Plus(const T* at, const T* step,
            T* moved) const {  // NOLINT(readability-identifier-naming): Ceres's
    using Vector = Eigen::Vector3<T>;
    std::array<T, 4> turn;
    ceres::AngleAxisToQuaternion(step + 3, turn.data());
    const Eigen::Quaternion<T> before(at + 3);
    const Eigen::Quaternion<T> after =
        before * Eigen::Quaternion<T>(turn[0], turn[1], turn[2], turn[3]);
    moved[7] = at[7] + step[6];
    Eigen::Map<Eigen::Quaternion<T>>(moved + 3) = after;
    Eigen::Map<Vector>{moved} =
        Vector(at) +
        (before * Vector(step) * exp(at[7]) + after * Vector(step) * exp(moved[7])) / 2.0;
    return true;
  }

  /// Ceres needs it only for priors and for its own checks.
  template <class T>
  bool Minus(const T* /*to*/, const T* /*from*/,
             T* /*step*/) const {  // NOLINT(readability-identifier-naming)
    return false;
  }
};

/// From the odometry: each pose's edge from the nearest lower id. The first pose is fixed.
inline ceres::Solver::Summary solve_similarities_with_ceres(const specsync::PoseGraph<3>& graph,
                                                            const ceres::Solver::Options& options) {
  const std::vector<specsync::SimilarityMeasurement> edges = specsync::similarities_in(graph);
  std::map<specsync::Id, std::map<specsync::Id, specsync::Similarity>>
      steps;  // by the higher id, and the lower
  for (const auto& edge : edges) {
    const auto [low, high] = std::minmax(edge.from, edge.to);
    steps[low];
    steps[high][low] = low == edge.from ? edge.from_S_to : edge.from_S_to.inverse();
  }
  specsync::SimilarityMap chained;
  std::map<specsync::Id, Eigen::Matrix<double, 8, 1>> poses;
  for (const auto& [id, earlier] : steps) {
    specsync::Similarity& own = chained[id];
    if (!earlier.empty()) own = chained[earlier.rbegin()->first] * earlier.rbegin()->second;
    poses[id] << own.pose.translation(),
        Eigen::Quaterniond(own.pose.linear()).normalized().coeffs(), std::log(own.scale);
  }
  ceres::AutoDiffManifold<SimilarityStep, 8, 7> manifold;
  ceres::Problem::Options ownership;
  ownership.manifold_ownership = ceres::DO_NOT_TAKE_OWNERSHIP;
  ceres::Problem problem(ownership);
  for (auto& entry : poses) problem.AddParameterBlock(entry.second.data(), 8, &manifold);
  problem.SetParameterBlockConstant(poses.begin()->second.data());
  for (const specsync::SimilarityMeasurement& edge : edges) {
    problem.AddResidualBlock(
        new ceres::AutoDiffCostFunction<SimilarityError, 7, 8, 8>(new SimilarityError(edge)),
        nullptr, poses[edge.from].data(), poses[edge.to].data());
  }
  ceres::Solver::Summary summary;
  ceres::Solve(options, &problem, &summary);
  return summary;
}

}  // namespace examples
