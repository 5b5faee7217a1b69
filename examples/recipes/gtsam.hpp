#pragma once

// A start for a GTSAM graph in 3D. Copy this file into your project.

#include <gtsam/geometry/Pose3.h>
#include <gtsam/navigation/GPSFactor.h>
#include <gtsam/nonlinear/NonlinearFactorGraph.h>
#include <gtsam/nonlinear/PriorFactor.h>
#include <gtsam/sam/BearingRangeFactor.h>
#include <gtsam/slam/BetweenFactor.h>

#include <specsync/spectral_init.hpp>

namespace recipes {

/// Without its robust loss. A constrained axis becomes a very stiff one.
inline Eigen::MatrixXd information_of(const gtsam::noiseModel::Base& noise) {
  namespace models = gtsam::noiseModel;
  if (const auto* robust = dynamic_cast<const models::Robust*>(&noise)) {
    return information_of(*robust->noise());
  }
  if (const auto* constrained = dynamic_cast<const models::Constrained*>(&noise)) {
    return constrained->sigmas().cwiseMax(1e-6).cwiseAbs2().cwiseInverse().asDiagonal();
  }
  return dynamic_cast<const models::Gaussian&>(noise).information();
}

/// None for a loss of another kind. GTSAM's error is half of our cost.
inline specsync::Kernel kernel_of(const gtsam::NoiseModelFactor& factor) {
  namespace losses = gtsam::noiseModel::mEstimator;
  const auto* robust = dynamic_cast<const gtsam::noiseModel::Robust*>(factor.noiseModel().get());
  const losses::Base* loss = robust != nullptr ? robust->robust().get() : nullptr;
  if (const auto* huber = dynamic_cast<const losses::Huber*>(loss)) {
    return specsync::Kernel::huber(huber->modelParameter());
  }
  if (const auto* cauchy = dynamic_cast<const losses::Cauchy*>(loss)) {
    return specsync::Kernel::cauchy(cauchy->modelParameter());
  }
  if (const auto* geman_mcclure = dynamic_cast<const losses::GemanMcClure*>(loss)) {
    return specsync::Kernel::geman_mcclure(geman_mcclure->modelParameter());
  }
  return {};
}

/// GTSAM puts the rotation first.
inline specsync::Information<3> pose_information(const gtsam::NoiseModelFactor& factor) {
  const Eigen::PermutationMatrix<6> swap(Eigen::Vector<int, 6>(3, 4, 5, 0, 1, 2));
  return swap * information_of(*factor.noiseModel()) * swap.transpose();
}

/// Factors of other types are left out.
inline specsync::PoseGraph<3> graph_of(const gtsam::NonlinearFactorGraph& factors) {
  using gtsam::Point3;
  using gtsam::Pose3;
  const auto isometry = [](const Pose3& pose) { return Eigen::Isometry3d(pose.matrix()); };
  specsync::PoseGraph<3> graph;
  for (const auto& factor : factors) {
    const gtsam::NonlinearFactor* any = factor.get();
    if (const auto* edge = dynamic_cast<const gtsam::BetweenFactor<Pose3>*>(any)) {
      graph.add(edge->keys()[0], edge->keys()[1], isometry(edge->measured()),
                pose_information(*edge), kernel_of(*edge));
    } else if (const auto* prior = dynamic_cast<const gtsam::PriorFactor<Pose3>*>(any)) {
      graph.add_pose_prior(prior->keys()[0], isometry(prior->prior()), pose_information(*prior),
                           kernel_of(*prior));
    } else if (const auto* gps = dynamic_cast<const gtsam::GPSFactor*>(any)) {
      graph.add_position_prior(gps->keys()[0], gps->measurementIn(),
                               information_of(*gps->noiseModel()), kernel_of(*gps));
    } else if (const auto* marker = dynamic_cast<const gtsam::PriorFactor<Point3>*>(any)) {
      graph.add_landmark_prior(marker->keys()[0], marker->prior(),
                               information_of(*marker->noiseModel()), kernel_of(*marker));
    } else if (const auto* seen =
                   dynamic_cast<const gtsam::BearingRangeFactor<Pose3, Point3>*>(any)) {
      const gtsam::Unit3& bearing = seen->measured().bearing();
      const double range = seen->measured().range();
      Eigen::Matrix3d jacobian;  // of the bearing and the range, by the point
      jacobian << bearing.basis().transpose() / range, bearing.unitVector().transpose();
      graph.add_sighting(seen->keys()[0], seen->keys()[1], range * bearing.unitVector(),
                         jacobian.transpose() * information_of(*seen->noiseModel()) * jacobian,
                         kernel_of(*seen));
    }
  }
  return graph;
}

inline gtsam::Values values_of(const specsync::Result<3>& result) {
  gtsam::Values values;
  for (const auto& [key, pose] : result.poses()) values.insert(key, gtsam::Pose3(pose.matrix()));
  for (const auto& [key, position] : result.landmark_positions()) values.insert(key, position);
  return values;
}

}  // namespace recipes
