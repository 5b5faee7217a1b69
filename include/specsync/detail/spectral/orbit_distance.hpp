#pragma once

#include "specsync/detail/spectral/projection.hpp"

namespace specsync::detail {

enum class Group { rotations, orthogonal };

template <int d>
struct Procrustes {
  Small<d, d> transform;
  double distance;
};

/// The G in the group that makes |x - G y|_F least, over n blocks.
template <int d>
SPECSYNC_DETAIL_COLD Procrustes<d> procrustes(const double* x, const double* y, Index n,
                                              Group group) {
  Small<d, d> correlation{};
  for (Index i = 0; i < n; ++i) {
    correlation += times_transposed(block_at<d>(x, i), block_at<d>(y, i));
  }
  auto mirror = Small<d, d>::identity();
  if (group == Group::orthogonal && determinant(correlation) < 0) mirror(0, 0) = -1;
  const Small<d, d> transform = nearest_rotation(correlation * mirror) * mirror;
  double sum = 0;  // of the differences themselves: the closed form loses half the digits
  for (Index i = 0; i < n; ++i) {
    sum += (block_at<d>(x, i) - transform * block_at<d>(y, i)).squared_norm();
  }
  return {transform, std::sqrt(sum)};
}

}  // namespace specsync::detail
