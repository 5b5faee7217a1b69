#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <array>

#include "specsync/types.hpp"

namespace specsync {

template <int size>
struct Covariance {
  /// An unconstrained axis has infinity on the diagonal, and zeros beside it.
  Eigen::Matrix<double, size, size> matrix;
  /// The axes along which the measurements allow a motion at no cost.
  std::array<bool, size> unconstrained{};
};

/// The blocks of (J^T W J)^-1 at a result's poses. They are relative to the priors and fixed
/// vertices, or to the lowest id where none of those gives a position. They are in metres and
/// radians, with the translation first. Calls may run concurrently, and throw InputError for an
/// unknown id.
template <int d>
class Covariances {
 public:
  virtual ~Covariances() = default;

  /// Of the step in T exp(translation, rotation), in the body's frame; or in the world's axes, if
  /// Options::covariance_frame says so.
  virtual Covariance<pose_freedom<d>> pose(Id id) const = 0;

  /// In the frame of the poses.
  virtual Covariance<d> landmark(Id id) const = 0;

  /// Of the body-frame step on inverse(T_from) T_to. It is what gates a loop closure between the
  /// two.
  virtual Covariance<pose_freedom<d>> relative(Id from, Id to) const = 0;
};

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
