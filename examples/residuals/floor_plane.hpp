#pragma once

#include <specsync/residual.hpp>

namespace examples {

/// The floor z = 0 as a lidar sees it, less the plane that was fitted to the scan.
struct FloorPlane {
  using Variables = specsync::Variables<specsync::Pose<3>>;
  static constexpr int size = 3;
  static constexpr const char* name = "FloorPlane";

  Eigen::Vector3d normal;  ///< of the fitted plane, in the body's frame
  double height;           ///< of the body above it

  template <class T>
  Eigen::Vector3<T> operator()(const Eigen::Transform<T, 3, Eigen::Isometry>& pose) const {
    constexpr double radians = 0.01;  // the standard deviations
    constexpr double metres = 0.02;
    const Eigen::Vector3<T> up = pose.linear().row(2);
    return {(up.x() - normal.x()) / radians, (up.y() - normal.y()) / radians,
            (pose.translation().z() - height) / metres};
  }

  /// Only for save() and load().
  template <class Archive>
  void saved_fields(Archive& archive) {
    archive(normal, height);
  }
};

}  // namespace examples
