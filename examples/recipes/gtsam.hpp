#pragma once

// A start for a GTSAM graph in 3D. Copy this file into your project.

#include <gtsam/geometry/Pose3.h>
#include <gtsam/navigation/AttitudeFactor.h>
#include <gtsam/navigation/GPSFactor.h>
#include <gtsam/nonlinear/NonlinearEquality.h>
#include <gtsam/nonlinear/NonlinearFactorGraph.h>
#include <gtsam/nonlinear/PriorFactor.h>
#include <gtsam/sam/BearingRangeFactor.h>
#include <gtsam/slam/BetweenFactor.h>
#include <gtsam/slam/PoseRotationPrior.h>
#include <gtsam/slam/PoseTranslationPrior.h>

#include <cstddef>
#include <optional>
#include <set>
#include <specsync/spectral_init.hpp>
#include <type_traits>
#include <vector>

namespace gtsam {
class GPSFactorArm;  // which older versions lack
}

namespace recipes {

/// The lists hold indices into GTSAM's graph.
struct GtsamConversion {
  specsync::PoseGraph<3> graph;
  std::vector<std::size_t> measurements;  ///< the factor of each of graph.measurements()
  std::vector<std::size_t> observations;  ///< and of each of graph.observations()
  std::vector<std::size_t> left_out;
  std::vector<std::size_t> without_loss;  ///< passed on without it: Tukey's, DCS, or any per axis
};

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

/// To GTSAM, a factor without a noise model has unit noise.
template <int size>
Eigen::Matrix<double, size, size> information_of(const gtsam::NoiseModelFactor& factor) {
  if (!factor.noiseModel()) return Eigen::Matrix<double, size, size>::Identity();
  return information_of(*factor.noiseModel());
}

/// None for a loss of another kind, or for one that weighs each axis on its own: ours weigh the
/// whole error. GTSAM's error is half of our cost.
inline specsync::Kernel kernel_of(const gtsam::NoiseModelFactor& factor) {
  namespace losses = gtsam::noiseModel::mEstimator;
  const auto* robust = dynamic_cast<const gtsam::noiseModel::Robust*>(factor.noiseModel().get());
  const losses::Base* loss = robust != nullptr ? robust->robust().get() : nullptr;
  if (loss == nullptr || loss->reweightScheme() != losses::Base::Block) return {};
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
  return swap * information_of<6>(factor) * swap.transpose();
}

namespace gtsam_detail {

using gtsam::Point3;
using gtsam::Pose3;
using Factor = gtsam::NoiseModelFactor;
using Graph = specsync::PoseGraph<3>;
using Sighting = gtsam::BearingRangeFactor<Pose3, Point3>;

inline Eigen::Isometry3d isometry(const Pose3& pose) { return Eigen::Isometry3d(pose.matrix()); }

/// The value has no getter. The factor hands it to its comparison, or else gives the error from it.
template <class Value>
Value value_of(gtsam::NonlinearEquality<Value> equality) {
  std::optional<Value> compared;
  equality.compare_ = [&](const Value& feasible, const Value&) {
    compared = feasible;
    return true;
  };
  const Value origin = gtsam::traits<Value>::Identity();
  const gtsam::Vector error = equality.evaluateError(origin, {});
  return compared.value_or(gtsam::traits<Value>::Retract(origin, error));
}

// GTSAM has renamed the attitude factor and its getters. Overloads pick the names that it has.

template <class Base>
Base* attitude_factor();
template <template <class> class Template>
Template<Pose3>* attitude_factor();
using Attitude = std::remove_pointer_t<decltype(attitude_factor<gtsam::AttitudeFactor>())>;

struct Directions {
  gtsam::Unit3 in_world;
  gtsam::Unit3 seen;
};

template <class Given>
auto directions_of(const Given& factor, int) -> decltype(factor.bMeasured(), Directions()) {
  return {factor.nRef(), factor.bMeasured()};
}

template <class Given>
Directions directions_of(const Given& factor, long) {
  return {factor.nZ(), factor.bRef()};
}

// Each of the following returns false if the factor is of no type that it knows.

template <class Arm = gtsam::GPSFactorArm, std::size_t = sizeof(Arm)>
bool add_fix_with_arm(Graph& graph, const Factor& any, int) {
  const auto* gps = dynamic_cast<const Arm*>(&any);
  if (gps == nullptr) return false;
  graph.add_position_prior(any.front(), gps->measurementIn(), information_of<3>(any),
                           gps->leverArm(), kernel_of(any));
  return true;
}

inline bool add_fix_with_arm(Graph&, const Factor&, long) { return false; }

/// GTSAM's two axes are the world's and ours are the body's, so both get their mean variance.
inline bool add_attitude(Graph& graph, const Factor& any) {
  const auto* attitude = dynamic_cast<const Attitude*>(&any);
  if (attitude == nullptr || !dynamic_cast<const gtsam::NoiseModelFactorN<Pose3>*>(&any)) {
    return false;
  }
  const auto [in_world, seen] = directions_of(*attitude, 0);
  const Eigen::Matrix2d information = information_of<2>(any);
  const double weight =
      information.trace() > 0 ? 2 * information.determinant() / information.trace() : 0;
  graph.add_direction_prior(any.front(), in_world.unitVector(), seen.unitVector(),
                            weight * Eigen::Matrix3d::Identity(), kernel_of(any));
  return true;
}

inline bool add_of_poses(Graph& graph, const Factor& any) {
  const gtsam::Key key = any.front();
  const specsync::Kernel kernel = kernel_of(any);
  if (const auto* edge = dynamic_cast<const gtsam::BetweenFactor<Pose3>*>(&any)) {
    graph.add(key, any.back(), isometry(edge->measured()), pose_information(any), kernel);
  } else if (const auto* prior = dynamic_cast<const gtsam::PriorFactor<Pose3>*>(&any)) {
    graph.add_pose_prior(key, isometry(prior->prior()), pose_information(any), kernel);
  } else if (const auto* fixed = dynamic_cast<const gtsam::NonlinearEquality<Pose3>*>(&any)) {
    graph.fix_pose(key, isometry(value_of(*fixed)));
  } else if (const auto* gps = dynamic_cast<const gtsam::GPSFactor*>(&any)) {
    graph.add_position_prior(key, gps->measurementIn(), information_of<3>(any), kernel);
  } else if (const auto* place = dynamic_cast<const gtsam::PoseTranslationPrior<Pose3>*>(&any)) {
    graph.add_position_prior(key, place->measured(), information_of<3>(any), kernel);
  } else if (const auto* turn = dynamic_cast<const gtsam::PoseRotationPrior<Pose3>*>(&any)) {
    graph.add_rotation_prior(key, turn->measured().matrix(), information_of<3>(any), kernel);
  } else {
    return add_fix_with_arm(graph, any, 0) || add_attitude(graph, any);
  }
  return true;
}

/// A velocity has the type of a point, so only a key that is sighted counts as a landmark.
inline bool add_of_landmarks(Graph& graph, const Factor& any, const std::set<gtsam::Key>& sighted) {
  const gtsam::Key key = any.back();
  if (sighted.count(key) == 0) return false;
  if (const auto* marker = dynamic_cast<const gtsam::PriorFactor<Point3>*>(&any)) {
    graph.add_landmark_prior(key, marker->prior(), information_of<3>(any), kernel_of(any));
  } else if (const auto* fixed = dynamic_cast<const gtsam::NonlinearEquality<Point3>*>(&any)) {
    graph.fix_landmark(key, value_of(*fixed));
  } else if (const auto* seen = dynamic_cast<const Sighting*>(&any)) {
    const gtsam::Unit3& bearing = seen->measured().bearing();
    const double range = seen->measured().range();
    Eigen::Matrix3d jacobian;  // of the bearing and the range, by the point
    jacobian << bearing.basis().transpose() / range, bearing.unitVector().transpose();
    graph.add_sighting(any.front(), key, range * bearing.unitVector(),
                       jacobian.transpose() * information_of<3>(any) * jacobian, kernel_of(any));
  } else {
    return false;
  }
  return true;
}

}  // namespace gtsam_detail

inline GtsamConversion convert(const gtsam::NonlinearFactorGraph& factors) {
  using namespace gtsam_detail;
  std::set<gtsam::Key> sighted;
  for (const auto& factor : factors) {
    if (dynamic_cast<const Sighting*>(factor.get()) != nullptr) sighted.insert(factor->back());
  }
  GtsamConversion made;
  for (std::size_t k = 0; k < factors.size(); ++k) {
    if (!factors[k]) continue;  // it has been removed
    const auto* any = dynamic_cast<const Factor*>(factors[k].get());
    if (any == nullptr || any->empty() ||
        !(add_of_poses(made.graph, *any) || add_of_landmarks(made.graph, *any, sighted))) {
      made.left_out.push_back(k);
      continue;
    }
    made.measurements.resize(made.graph.size(), k);
    made.observations.resize(made.graph.observations().size(), k);
    if (dynamic_cast<const gtsam::noiseModel::Robust*>(any->noiseModel().get()) != nullptr &&
        kernel_of(*any).loss == specsync::Loss::none) {
      made.without_loss.push_back(k);
    }
  }
  return made;
}

/// The same, with no word of what it leaves out.
inline specsync::PoseGraph<3> graph_of(const gtsam::NonlinearFactorGraph& factors) {
  return convert(factors).graph;
}

/// The indices of the factors that were rejected.
inline std::vector<std::size_t> rejected(const GtsamConversion& conversion,
                                         const specsync::Result<3>& result) {
  std::vector<std::size_t> factors;
  for (const std::size_t k : result.rejected) factors.push_back(conversion.measurements[k]);
  for (const std::size_t k : result.rejected_observations) {
    factors.push_back(conversion.observations[k]);
  }
  return factors;
}

inline gtsam::Values values_of(const specsync::Result<3>& result) {
  gtsam::Values values;
  for (const auto& [key, pose] : result.poses()) values.insert(key, gtsam::Pose3(pose.matrix()));
  for (const auto& [key, position] : result.landmark_positions()) values.insert(key, position);
  return values;
}

}  // namespace recipes
