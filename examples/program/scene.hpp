#pragma once

#include <Eigen/Eigenvalues>
#include <algorithm>
#include <cmath>
#include <specsync/io.hpp>
#include <specsync/odometry.hpp>
#include <vector>

#include "report.hpp"

// What the plot shows of a map, as flat points in metres.

namespace examples {

using Point = Eigen::Vector2d;

template <int d>
using Camera = Eigen::Matrix<double, 2, d>;

/// A 2D map is seen as it is. A 3D one from above its best-fitting plane, tilted the more the less
/// flat it is.
template <int d>
Camera<d> camera_for(const specsync::PoseMap<d>& poses) {
  if constexpr (d == 2) {
    return Camera<2>::Identity();
  } else {
    Eigen::Vector3d mean = Eigen::Vector3d::Zero();
    Eigen::Matrix3d scatter = Eigen::Matrix3d::Zero();
    for (const auto& [id, pose] : poses) {
      mean += pose.translation() / static_cast<double>(poses.size());
    }
    for (const auto& [id, pose] : poses) {
      scatter += (pose.translation() - mean) * (pose.translation() - mean).transpose();
    }
    Eigen::SelfAdjointEigenSolver<Eigen::Matrix3d> spread;
    spread.computeDirect(scatter);
    const Eigen::Vector3d extent = spread.eigenvalues().cwiseMax(1e-300).cwiseSqrt();
    const double depth = extent[0] / extent[2];
    const auto pointing_up = [](const Eigen::Vector3d& axis) -> Eigen::Vector3d {
      return axis.maxCoeff() < -axis.minCoeff() ? -axis : axis;
    };
    // A round or cubic map has no plane of its own, so its z axis serves.
    const Eigen::Vector3d up =
        depth > 0.6 ? Eigen::Vector3d::UnitZ() : pointing_up(spread.eigenvectors().col(0));
    const Eigen::Vector3d right = depth > 0.6 ? Eigen::Vector3d(std::cos(0.5), std::sin(0.5), 0)
                                              : pointing_up(spread.eigenvectors().col(2));
    const double tilt = std::min(1.1, 25 * depth);
    Camera<3> camera;
    camera << right.transpose(),
        (std::cos(tilt) * up.cross(right) + std::sin(tilt) * up).transpose();
    return camera;
  }
}

struct Segment {
  Point from;
  Point to;
};

struct Ellipse {
  Point centre;
  Eigen::Matrix2d covariance;
};

struct Scene {
  std::vector<Point> poses;            ///< by ascending id
  std::vector<bool> follows_previous;  ///< by odometry
  std::vector<Segment> closures;
  std::vector<Segment> rejected;
  std::vector<Point> landmarks;
  std::vector<Point> fixes;  ///< what priors say of positions
  std::vector<Point> fixed;
  std::vector<Ellipse> ellipses;

  Eigen::AlignedBox2d extent() const {
    Eigen::AlignedBox2d box;
    for (const auto* points : {&poses, &landmarks, &fixes}) {
      for (const Point& point : *points) box.extend(point);
    }
    return box;
  }
};

/// A landmark that is not given is drawn where it is first seen.
template <int d>
Scene scene_of(const Report<d>& report, const Camera<d>& camera, const specsync::PoseMap<d>& poses,
               specsync::LandmarkMap<d> landmarks) {
  const specsync::GraphFile<d>& file = report.file;
  const specsync::Result<d>& result = report.result;
  const auto at = [&](specsync::Id id) -> Point { return camera * poses.at(id).translation(); };
  const auto has = [](const std::vector<std::size_t>& indices, std::size_t k) {
    return std::binary_search(indices.begin(), indices.end(), k);
  };
  const specsync::Odometry odometry(file.graph);
  Scene scene;
  for (const specsync::Id id : result.ids) scene.poses.push_back(at(id));
  scene.follows_previous.resize(result.ids.size());
  const auto add_edge = [&](const specsync::Measurement<d>& edge, bool rejected) {
    if (rejected || !odometry.joins(edge.from, edge.to)) {
      return (rejected ? scene.rejected : scene.closures).push_back({at(edge.from), at(edge.to)});
    }
    scene.follows_previous[std::lower_bound(result.ids.begin(), result.ids.end(),
                                            std::max(edge.from, edge.to)) -
                           result.ids.begin()] = true;
  };
  for (std::size_t k = 0; k < file.graph.size(); ++k) {
    add_edge(file.graph.measurements()[k], has(result.rejected, k));
  }
  for (std::size_t k = 0; k < file.graph.observations().size(); ++k) {
    const specsync::Observation<d>& seen = file.graph.observations()[k];
    const bool rejected = has(result.rejected_observations, k);
    if (seen.kind == specsync::ObservationKind::relative_pose) {
      add_edge(seen, rejected);
    } else if (seen.information.diagonal().template head<2>().minCoeff() > 0 &&
               seen.kind != specsync::ObservationKind::direction_prior) {
      const specsync::Translation<d> said =
          is_prior(seen.kind) ? seen.translation : poses.at(seen.from) * seen.translation;
      const Point target = is_of_landmark(seen.kind)
                               ? camera * landmarks.emplace(seen.to, said).first->second
                               : at(seen.to);
      if (is_prior(seen.kind) && !rejected) scene.fixes.push_back(camera * said);
      if (rejected) {
        scene.rejected.push_back(
            {is_prior(seen.kind) ? Point(camera * said) : at(seen.from), target});
      }
    }
  }
  for (const std::size_t k : result.rejected_residuals) {
    const auto own = specsync::range_or_bearing(file.graph, k);
    if (!own || (own->ends_at_landmark() && landmarks.count(own->to) == 0)) continue;
    scene.rejected.push_back(
        {at(own->from), own->ends_at_landmark() ? camera * landmarks.at(own->to) : at(own->to)});
  }
  // One that is undetermined may lie anywhere, and would set the picture's extent.
  for (const specsync::Id id : result.undetermined_landmarks) landmarks.erase(id);
  for (const auto& [id, position] : landmarks) scene.landmarks.push_back(camera * position);
  for (const auto* fixed : {&file.graph.fixed_poses(), &file.frame_vertices}) {
    for (const auto& [id, pose] : *fixed) scene.fixed.push_back(at(id));
  }
  return scene;
}

/// Of a few dozen poses, spread evenly by id.
template <int d>
std::vector<Ellipse> ellipses_of(const specsync::Result<d>& result, const Camera<d>& camera,
                                 const specsync::PoseMap<d>& poses) {
  std::vector<Ellipse> ellipses;
  for (std::size_t k = 0; result.covariances && k < result.ids.size();
       k += result.ids.size() / 40 + 1) {
    const specsync::Pose<d>& pose = poses.at(result.ids[k]);
    auto [matrix, unconstrained] = result.covariances->pose(result.ids[k]);
    specsync::Rotation<d> axes = pose.linear();
    if (result.covariance_frame == specsync::CovarianceFrame::world) {
      axes *= result.pose(result.ids[k]).linear().transpose();
    }
    const Camera<d> view = camera * axes;
    bool is_finite = true;
    for (int axis = 0; axis < d; ++axis) {
      if (!unconstrained[axis]) continue;
      constexpr double unseen = 0.1;  // nearly end on, as the height is from above
      is_finite = is_finite && view.col(axis).norm() < unseen;
      matrix(axis, axis) = 0;
    }
    if (!is_finite) continue;
    ellipses.push_back({camera * pose.translation(),
                        view * matrix.template topLeftCorner<d, d>() * view.transpose()});
  }
  return ellipses;
}

}  // namespace examples
