#pragma once

#include <Eigen/Eigenvalues>
#include <Eigen/SVD>
#include <algorithm>
#include <cmath>
#include <limits>

#include "specsync/detail/parallel.hpp"
#include "specsync/diagnostics.hpp"
#include "specsync/types.hpp"

namespace specsync {
namespace detail {

template <int d>
Rotation<d> project_by_svd(const Rotation<d>& matrix) {
  const Eigen::JacobiSVD<Rotation<d>> svd(matrix, Eigen::ComputeFullU | Eigen::ComputeFullV);
  Rotation<d> left = svd.matrixU();
  if (left.determinant() * svd.matrixV().determinant() < 0) left.col(d - 1) *= -1;
  return left * svd.matrixV().transpose();
}

/// The determinant times the inverse transpose.
inline Rotation<3> cofactors(const Rotation<3>& matrix) {
  Rotation<3> result;
  for (int k = 0; k < 3; ++k) {
    result.col(k) = matrix.col((k + 1) % 3).cross(matrix.col((k + 2) % 3));
  }
  return result;
}

/// With signed singular values s, adding the cofactors maps s_i to s_i + c s_j s_k and keeps the
/// singular vectors. Repeated, it drives all three to 1, quadratically at the end, and unlike
/// Newton's polar iteration it reaches a proper rotation from a singular or reflected block too.
template <int d>
Rotation<d> project_by_cofactors(const Rotation<d>& matrix) {
  Rotation<d> current = matrix;
  for (int step = 0; step < 12; ++step) {
    const double scale = std::sqrt(3 / current.squaredNorm());
    const Rotation<d> partner = scale * scale * cofactors(current);
    current *= scale;
    const double change = (partner - current).squaredNorm();
    current = 0.5 * (current + partner);
    if (change < 1e-16) return current;
  }
  return project_by_svd<d>(matrix);  // the nearest rotation is all but ambiguous
}

template <int d>
double smallest_singular_value(const Rotation<d>& block) {
  Eigen::SelfAdjointEigenSolver<Rotation<d>> solver;
  solver.computeDirect(block.transpose() * block, Eigen::EigenvaluesOnly);
  // The determinant keeps the digits that squaring takes from a tiny value.
  const double others = solver.eigenvalues().template tail<d - 1>().prod();
  return others > 0 ? std::abs(block.determinant()) / std::sqrt(others) : 0;
}

template <int d>
double smallest_block_singular_value(const Stack<d>& stack) {
  double least = smallest_singular_value<d>(block_at<d>(stack, 0));
  for (Eigen::Index i = 1; i < stack.cols() / d; ++i) {
    const Rotation<d> block = block_at<d>(stack, i);
    const Rotation<d> margin = block.transpose() * block - least * least * Rotation<d>::Identity();
    const bool larger = margin(0, 0) > 0 && margin.determinant() > 0 &&
                        margin.template topLeftCorner<2, 2>().determinant() > 0;
    if (!larger) least = std::min(least, smallest_singular_value<d>(block));
  }
  return least;
}

/// Whether flipping one row would bring the blocks nearer to SO(d). It moves each block's squared
/// distance by four times its smallest singular value, up or down as the determinant's sign says.
template <int d>
bool is_reflected(const Stack<d>& stack) {
  const Eigen::Index n = stack.cols() / d;
  Eigen::Index reflected = 0;
  for (Eigen::Index i = 0; i < n; ++i) {
    reflected += Rotation<d>(block_at<d>(stack, i)).determinant() < 0 ? 1 : 0;
  }
  if (reflected == 0 || reflected == n) return reflected > 0;
  double balance = 0;
  for (Eigen::Index i = 0; i < n; ++i) {
    const Rotation<d> block = block_at<d>(stack, i);
    balance += std::copysign(smallest_singular_value<d>(block), block.determinant());
  }
  return balance < 0;
}

template <int d>
void require_blocks(const Stack<d>& stack) {
  require(stack.cols() % d == 0, "the number of columns", stack.cols(), "a multiple of d");
  if (!stack.allFinite()) throw InputError("a block is not finite");
}

}  // namespace detail

/// The rotation nearest to `matrix` in the Frobenius norm: U diag(1, ..., det(U V^T)) V^T.
template <int d>
Rotation<d> project_to_rotation(const Rotation<d>& matrix) {
  const double size = matrix.squaredNorm();
  if (!(size > 1e-200 && size < 1e200)) {
    if (!matrix.allFinite()) throw InputError("the matrix to project is not finite");
    return detail::project_by_svd<d>(matrix);
  }
  if constexpr (d == 2) {
    const double cosine = matrix(0, 0) + matrix(1, 1);
    const double sine = matrix(1, 0) - matrix(0, 1);
    const double length = std::sqrt(cosine * cosine + sine * sine);
    if (length < 1e-120) return Rotation<d>::Identity();  // all rotations are equally near
    return (Rotation<d>() << cosine, -sine, sine, cosine).finished() / length;
  } else {
    return detail::project_by_cofactors<d>(matrix);
  }
}

/// Projects each block onto SO(d). Eigenvectors are fixed only up to O(d), so one row is flipped
/// first if that brings the blocks nearer. `threads` is an upper limit; 0 leaves it to OpenMP.
template <int d>
Stack<d> round_to_rotations(Stack<d> blocks, int threads = 0) {
  detail::require_blocks<d>(blocks);
  if (detail::is_reflected<d>(blocks)) blocks.row(d - 1) *= -1;
  detail::for_each_chunk(blocks.cols() / d, threads, [&](const detail::Chunk& chunk) {
    for (Eigen::Index i = chunk.begin; i < chunk.end; ++i) {
      detail::block_at<d>(blocks, i) = project_to_rotation<d>(detail::block_at<d>(blocks, i));
    }
  });
  return blocks;
}

}  // namespace specsync
