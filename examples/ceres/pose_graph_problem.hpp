#pragma once

#include <ceres/ceres.h>
#include <ceres/rotation.h>

#include <Eigen/Eigenvalues>
#include <array>
#include <map>
#include <specsync/pose_graph.hpp>
#include <vector>

namespace examples {

/// A pose as Ceres parameters: x y theta, or x y z qx qy qz qw.
template <int d>
using Parameters = Eigen::Matrix<double, d == 2 ? 3 : 7, 1>;

template <int d>
Parameters<d> to_parameters(const specsync::Rotation<d>& rotation,
                            const specsync::Translation<d>& translation) {
  if constexpr (d == 2) {
    return {translation.x(), translation.y(), std::atan2(rotation(1, 0), rotation(0, 0))};
  } else {
    return (Parameters<d>() << translation, Eigen::Quaterniond(rotation).coeffs()).finished();
  }
}

/// The error of a relative pose, whitened by its whole information matrix.
template <int d>
class RelativePoseError {
 public:
  static constexpr int size = specsync::pose_freedom<d>;

  /// Real files have indefinite matrices; their negative part is dropped.
  RelativePoseError(const specsync::Measurement<d>& edge,
                    const specsync::Information<d>& information)
      : measured_(to_parameters<d>(edge.rotation, edge.translation)) {
    const Eigen::SelfAdjointEigenSolver<specsync::Information<d>> axes(information);
    whitening_ =
        axes.eigenvalues().cwiseMax(0).cwiseSqrt().asDiagonal() * axes.eigenvectors().transpose();
  }

  template <class T>
  bool operator()(const T* from, const T* to, T* residual) const {
    using Vector = Eigen::Matrix<T, d, 1>;
    const Vector step = Vector(to) - Vector(from);
    Eigen::Matrix<T, size, 1> error;
    if constexpr (d == 2) {
      const T turn = to[2] - from[2] - measured_[2];
      error << Eigen::Rotation2D<T>(-from[2]) * step - measured_.template head<2>(),
          atan2(sin(turn), cos(turn));
    } else {
      const Eigen::Quaternion<T> from_R_world = Eigen::Quaternion<T>(from + 3).conjugate();
      const Eigen::Quaternion<T> turn =
          Eigen::Quaterniond(measured_.data() + 3).conjugate().cast<T>() * from_R_world *
          Eigen::Quaternion<T>(to + 3);
      const std::array<T, 4> scalar_first{turn.w(), turn.x(), turn.y(), turn.z()};
      error.template head<3>() = from_R_world * step - measured_.template head<3>();
      ceres::QuaternionToAngleAxis(scalar_first.data(), error.data() + 3);
    }
    Eigen::Map<Eigen::Matrix<T, size, 1>>{residual} = whitening_ * error;
    return true;
  }

 private:
  Parameters<d> measured_;
  specsync::Information<d> whitening_;
};

/// Runs Levenberg-Marquardt from `start`.
template <int d>
ceres::Solver::Summary solve_with_ceres(const specsync::PoseGraph<d>& graph,
                                        const std::vector<specsync::Information<d>>& information,
                                        const specsync::PoseMap<d>& start) {
  constexpr int width = Parameters<d>::SizeAtCompileTime;
  using Cost =
      ceres::AutoDiffCostFunction<RelativePoseError<d>, RelativePoseError<d>::size, width, width>;
  using PoseManifold =
      ceres::ProductManifold<ceres::EuclideanManifold<3>, ceres::EigenQuaternionManifold>;

  ceres::Problem problem;
  std::map<specsync::Id, Parameters<d>> poses;
  const auto parameters = [&](specsync::Id id) {
    const auto [entry, added] =
        poses.try_emplace(id, to_parameters<d>(start.at(id).linear(), start.at(id).translation()));
    if (added && d == 3) problem.AddParameterBlock(entry->second.data(), width, new PoseManifold);
    return entry->second.data();
  };
  for (std::size_t k = 0; k < graph.size(); ++k) {
    const auto& edge = graph.measurements()[k];
    problem.AddResidualBlock(new Cost(new RelativePoseError<d>(edge, information[k])), nullptr,
                             parameters(edge.from), parameters(edge.to));
  }
  problem.SetParameterBlockConstant(poses.begin()->second.data());

  ceres::Solver::Options options;
  options.linear_solver_type = ceres::SPARSE_NORMAL_CHOLESKY;
  options.max_num_iterations = 200;
  options.logging_type = ceres::SILENT;
  ceres::Solver::Summary summary;
  ceres::Solve(options, &problem, &summary);
  return summary;
}

}  // namespace examples
