#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include "specsync/types.hpp"

namespace specsync {

/// How one measurement fits an answer.
struct MeasurementFit {
  /// One of the caller's is as it returns it. Any other is in metres and radians, and in the order
  /// and the axes of the information that it was added with; but with a mount, in the body's.
  Eigen::VectorXd residual;
  double chi2 = 0;           ///< without its kernel
  double kernel_weight = 1;  ///< 0 if it is rejected
  bool is_rejected = false;  ///< or held back
};

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
