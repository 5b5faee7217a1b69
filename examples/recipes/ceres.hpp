#pragma once

// For back ends that are written after Ceres's pose-graph examples, as slam_toolbox's is. Copy this
// file into your project.

#include <specsync/types.hpp>

namespace recipes {

/// Their residual is in the first pose's axes, and in 3D its rotation has the opposite sign. Ours
/// is in the second pose's axes. `information` is S^T S, for the S that multiplies their residual.
template <int d>
specsync::Information<d> information_from_ceres(const specsync::Pose<d>& from_T_to,
                                                const specsync::Information<d>& information) {
  specsync::Information<d> theirs_by_ours = specsync::Information<d>::Identity();
  theirs_by_ours.template topLeftCorner<d, d>() = from_T_to.linear();
  if constexpr (d == 3) theirs_by_ours.template bottomRightCorner<d, d>() = -from_T_to.linear();
  return theirs_by_ours.transpose() * information * theirs_by_ours;
}

}  // namespace recipes
