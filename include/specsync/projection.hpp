#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include "specsync/detail/spectral/projection.hpp"
#include "specsync/diagnostics.hpp"
#include "specsync/types.hpp"

namespace specsync {
namespace detail {

template <int d>
void require_blocks(const Stack<d>& stack) {
  require(stack.cols() % d == 0, "the number of columns", stack.cols(), "a multiple of d");
  if (!all_finite(stack.data(), stack.size())) throw InputError("a block is not finite");
}

}  // namespace detail

/// The rotation nearest to `matrix` in the Frobenius norm: U diag(1, ..., det(U V^T)) V^T.
template <int d>
Rotation<d> project_to_rotation(const Rotation<d>& matrix) {
  if (!detail::all_finite(matrix.data(), matrix.size())) {
    throw InputError("the matrix to project is not finite");
  }
  return detail::to_eigen(detail::nearest_rotation(detail::from_eigen(matrix)));
}

/// Projects each block onto SO(d). Eigenvectors are fixed only up to O(d), so one row is flipped
/// first if that brings the blocks nearer. `threads` is an upper limit; 0 leaves it to OpenMP.
template <int d>
Stack<d> round_to_rotations(Stack<d> blocks, int threads = 0) {
  detail::require_blocks<d>(blocks);
  detail::project_blocks<d>(blocks.data(), blocks.cols() / d, threads);
  return blocks;
}

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
