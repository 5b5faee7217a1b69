#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/base/parallel.hpp"
#include "specsync/detail/geometry/nearest_rotation.hpp"

// From n blocks of d x d, side by side, to rotations.

namespace specsync::detail {

template <int d>
Small<d, d> block_at(const double* blocks, Index i) {
  return Small<d, d>::at(blocks + i * d * d);
}

template <int d>
SPECSYNC_DETAIL_APART double smallest_block_singular_value(const double* blocks, Index n) {
  double least = smallest_singular_value(block_at<d>(blocks, 0));
  for (Index i = 1; i < n; ++i) {
    const Small<d, d> block = block_at<d>(blocks, i);
    // Sylvester's criterion on block block^T - least^2 I spares most blocks the eigenvalues.
    const Small<d, d> margin =
        times_transposed(block, block) - Small<d, d>::identity(least * least);
    const bool larger = margin(0, 0) > 0 && determinant(margin.template part<2, 2>(0, 0)) > 0 &&
                        determinant(margin) > 0;
    if (!larger) least = std::min(least, smallest_singular_value(block));
  }
  return least;
}

/// Whether flipping one row would bring the blocks nearer to SO(d). It moves each block's squared
/// distance by four times its smallest singular value, up or down as the determinant's sign says.
template <int d>
bool is_reflected(const double* blocks, Index n) {
  Index reflected = 0;
  for (Index i = 0; i < n; ++i) reflected += determinant(block_at<d>(blocks, i)) < 0 ? 1 : 0;
  if (reflected == 0 || reflected == n) return reflected > 0;
  double balance = 0;
  for (Index i = 0; i < n; ++i) {
    const Small<d, d> block = block_at<d>(blocks, i);
    balance += std::copysign(smallest_singular_value(block), determinant(block));
  }
  return balance < 0;
}

/// Eigenvectors are fixed only up to O(d), and so may need one row flipped.
enum class Mirror { if_nearer, never };

template <int d>
SPECSYNC_DETAIL_APART void project_blocks(double* blocks, Index n, int threads,
                                          Mirror mirror = Mirror::if_nearer) {
  const double sign = mirror == Mirror::if_nearer && is_reflected<d>(blocks, n) ? -1 : 1;
  for_each_chunk(n, threads, [&](const Chunk& chunk) {
    for (Index col = chunk.begin * d; col < chunk.end * d; ++col) blocks[col * d + d - 1] *= sign;
    project_to_rotations<d>(blocks + chunk.begin * d * d, chunk.end - chunk.begin);
  });
}

}  // namespace specsync::detail
