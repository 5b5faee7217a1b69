#pragma once

#include <ceres/ceres.h>
#include <ceres/rotation.h>

#include <Eigen/Eigenvalues>
#include <array>
#include <map>
#include <specsync/odometry.hpp>
#include <specsync/pose_graph.hpp>
#include <specsync/ranges_and_bearings.hpp>
#include <type_traits>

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

template <int d>
specsync::Pose<d> to_pose(const Parameters<d>& parameters) {
  if constexpr (d == 2) {
    return specsync::make_pose<d>(Eigen::Rotation2Dd(parameters[d]).matrix(),
                                  parameters.template head<d>());
  } else {
    return specsync::make_pose<d>(Eigen::Quaterniond(parameters.data() + d).matrix(),
                                  parameters.template head<d>());
  }
}

template <int d, class T>
auto rotation_of(const T* parameters) {
  if constexpr (d == 2) {
    return Eigen::Rotation2D<T>(parameters[d]);
  } else {
    return Eigen::Quaternion<T>(parameters + d);
  }
}

/// Ceres has the other two losses, but not this one.
class GemanMcClureLoss final : public ceres::LossFunction {
 public:
  explicit GemanMcClureLoss(double width) : squared_width_(width * width) {}

  void Evaluate(double chi2, double* cost_and_derivatives) const override {
    const double share = squared_width_ / (squared_width_ + chi2);
    cost_and_derivatives[0] = share * chi2;
    cost_and_derivatives[1] = share * share;
    cost_and_derivatives[2] = -2 * share * share / (squared_width_ + chi2);
  }

 private:
  double squared_width_;
};

/// For a ceres::Problem to own.
inline ceres::LossFunction* new_loss(specsync::Kernel kernel) {
  if (kernel.loss == specsync::Loss::huber) return new ceres::HuberLoss(kernel.width);
  if (kernel.loss == specsync::Loss::cauchy) return new ceres::CauchyLoss(kernel.width);
  return kernel.loss == specsync::Loss::geman_mcclure ? new GemanMcClureLoss(kernel.width)
                                                      : nullptr;
}

/// A measurement's error as specsync's chi2 defines it, whitened by its whole information matrix.
template <int d>
class WhitenedError {
 public:
  static constexpr int size = specsync::pose_freedom<d>;

  /// Real files have indefinite matrices; their negative part is dropped.
  explicit WhitenedError(const specsync::Observation<d>& observation) : measured_(observation) {
    const Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> axes(observation.information);
    whitening_ =
        axes.eigenvalues().cwiseMax(0).cwiseSqrt().asDiagonal() * axes.eigenvectors().transpose();
  }

  template <class T>
  bool operator()(const T* from, const T* to, T* residual) const {
    using Vector = Eigen::Matrix<T, d, 1>;
    const auto from_rotation = rotation_of<d>(from);
    const auto to_rotation = rotation_of<d>(to);
    const auto inverse =
        (from_rotation * rotation_of<d>(turn_.data()).template cast<T>()).inverse();
    const auto turn = inverse * to_rotation;
    const Vector lever = measured_.lever.template cast<T>();
    Eigen::Matrix<T, size, 1> error;
    if (measured_.kind == specsync::ObservationKind::direction_prior) {
      error.template head<d>() = turn.inverse() * lever - lever;
    } else {
      Vector misfit = Vector(to) - Vector(from) -
                      from_rotation * Vector(measured_.translation.template cast<T>());
      if (!measured_.lever.isZero(0)) misfit += to_rotation * lever;
      error.template head<d>() = inverse * misfit;
    }
    if constexpr (d == 2) {
      error[d] = atan2(sin(turn.angle()), cos(turn.angle()));
    } else {
      const std::array<T, 4> scalar_first{turn.w(), turn.x(), turn.y(), turn.z()};
      ceres::QuaternionToAngleAxis(scalar_first.data(), error.data() + d);
    }
    Eigen::Map<Eigen::Matrix<T, size, 1>>{residual} = whitening_ * error;
    return true;
  }

 private:
  specsync::Observation<d> measured_;
  Parameters<d> turn_ = to_parameters<d>(measured_.rotation, measured_.translation);
  specsync::Information<d> whitening_;
};

/// A range or a bearing of the library's, as it is.
template <int d, class Residual>
struct RangeOrBearingError {
  Residual residual;

  template <class T>
  bool operator()(const T* from, const T* to, T* errors) const {
    Eigen::Map<Eigen::Matrix<T, Residual::size, 1>> own(errors);
    if constexpr (std::is_same_v<Residual, specsync::PoseRange<d>>) {
      own << residual(pose_of(from), pose_of(to));
    } else {
      own << residual(pose_of(from), Eigen::Matrix<T, d, 1>(to));
    }
    return true;
  }

  template <class T>
  static Eigen::Transform<T, d, Eigen::Isometry> pose_of(const T* parameters) {
    Eigen::Transform<T, d, Eigen::Isometry> pose;
    pose.linear() = rotation_of<d>(parameters).toRotationMatrix();
    pose.translation() = Eigen::Matrix<T, d, 1>(parameters);
    return pose;
  }
};

inline ceres::Solver::Options ceres_options() {
  ceres::Solver::Options options;
  options.linear_solver_type = ceres::SPARSE_NORMAL_CHOLESKY;
  options.max_num_iterations = 200;
  options.parameter_tolerance = 1e-14;  // it is relative to the coordinates, which may be UTM's
  options.logging_type = ceres::SILENT;
  return options;
}

template <int d>
struct CeresResult : ceres::Solver::Summary {
  specsync::PoseMap<d> poses;
};

/// Runs Levenberg-Marquardt from `start`. Ceres's cost is half of chi2, or of the robust cost.
/// `kernel` is for all but the odometry and what has its own. A landmark is a pose whose rotation
/// nothing measures, and unless it is given starts where it is first seen. One with ranges or
/// bearings must be given.
template <int d>
CeresResult<d> solve_with_ceres(const specsync::PoseGraph<d>& graph,
                                const specsync::PoseMap<d>& start, specsync::Kernel kernel = {},
                                const specsync::LandmarkMap<d>& start_landmarks = {},
                                const ceres::Solver::Options& options = ceres_options()) {
  constexpr int width = Parameters<d>::SizeAtCompileTime;
  using Cost = ceres::AutoDiffCostFunction<WhitenedError<d>, WhitenedError<d>::size, width, width>;
  using PoseManifold =
      ceres::ProductManifold<ceres::EuclideanManifold<3>, ceres::EigenQuaternionManifold>;
  using Blocks = std::map<specsync::Id, Parameters<d>>;

  ceres::Problem problem;
  Blocks poses;
  Blocks landmarks;
  Blocks world;
  const auto block = [&](Blocks& blocks, specsync::Id id, const specsync::Pose<d>& pose) {
    const auto [entry, added] =
        blocks.try_emplace(id, to_parameters<d>(pose.linear(), pose.translation()));
    if (added) {
      problem.AddParameterBlock(entry->second.data(), width, d == 3 ? new PoseManifold : nullptr);
    }
    return entry->second.data();
  };
  const auto point = [](const specsync::Translation<d>& position) {
    return specsync::make_pose<d>(specsync::Rotation<d>::Identity(), position);
  };
  const specsync::Odometry odometry(graph);
  const auto add = [&](const specsync::Observation<d>& seen, specsync::Kernel own) {
    const specsync::Pose<d> origin =
        is_prior(seen.kind) ? specsync::Pose<d>::Identity() : start.at(seen.from);
    double* from = is_prior(seen.kind) ? block(world, 0, origin) : block(poses, seen.from, origin);
    double* to = is_of_landmark(seen.kind)
                     ? block(landmarks, seen.to, point(origin * seen.translation))
                     : block(poses, seen.to, start.at(seen.to));
    const bool is_odometry =
        seen.kind == specsync::ObservationKind::relative_pose && odometry.joins(seen.from, seen.to);
    if (own.loss == specsync::Loss::none && !is_odometry) own = kernel;
    problem.AddResidualBlock(new Cost(new WhitenedError<d>(seen)), new_loss(own), from, to);
  };
  for (const auto& [id, pose] : graph.fixed_poses()) {
    problem.SetParameterBlockConstant(block(poses, id, pose));
  }
  for (const auto& [id, position] : graph.fixed_landmarks()) {
    problem.SetParameterBlockConstant(block(landmarks, id, point(position)));
  }
  for (const auto& [id, position] : start_landmarks) block(landmarks, id, point(position));
  for (std::size_t k = 0; k < graph.size(); ++k) {
    add({graph.measurements()[k], specsync::ObservationKind::relative_pose,
         specsync::Translation<d>::Zero(), graph.information(k)},
        graph.kernel(k));
  }
  for (std::size_t k = 0; k < graph.observations().size(); ++k) {
    add(graph.observations()[k], graph.observation_kernel(k));
  }
  for (std::size_t k = 0; k < graph.residual_count(); ++k) {
    const specsync::RangeOrBearing<d> given = specsync::range_or_bearing(graph, k).value();
    const auto cost_of = [](const auto& residual) -> ceres::CostFunction* {
      using Residual = std::decay_t<decltype(residual)>;
      using Error = RangeOrBearingError<d, Residual>;
      return new ceres::AutoDiffCostFunction<Error, Residual::size, width, width>(
          new Error{residual});
    };
    problem.AddResidualBlock(std::visit(cost_of, given.residual), new_loss(kernel),
                             block(poses, given.from, start.at(given.from)),
                             given.ends_at_landmark() ? landmarks.at(given.to).data()
                                                      : block(poses, given.to, start.at(given.to)));
  }
  if (!world.empty() || (graph.fixed_poses().empty() && graph.fixed_landmarks().empty())) {
    problem.SetParameterBlockConstant((world.empty() ? poses : world).begin()->second.data());
  }

  CeresResult<d> result;
  ceres::Solve(options, &problem, &result);
  for (const auto& [id, parameters] : poses) result.poses[id] = to_pose<d>(parameters);
  return result;
}

}  // namespace examples

// The tests and examples share one compiled copy.
#ifdef EXAMPLES_EXTERN_CERES
// NOLINTBEGIN(bugprone-macro-parentheses): `declare` is a keyword or two
#define EXAMPLES_CERES_TEMPLATES(declare, d)                                        \
  declare examples::CeresResult<d> examples::solve_with_ceres(                      \
      const specsync::PoseGraph<d>&, const specsync::PoseMap<d>&, specsync::Kernel, \
      const specsync::LandmarkMap<d>&, const ceres::Solver::Options&)
// NOLINTEND(bugprone-macro-parentheses)
EXAMPLES_CERES_TEMPLATES(extern template, 2);
EXAMPLES_CERES_TEMPLATES(extern template, 3);
#endif
