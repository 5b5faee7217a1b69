#pragma once

#include <Eigen/Eigenvalues>
#include <Eigen/SVD>
#include <algorithm>
#include <array>
#include <cmath>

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

/// With signed singular values s, adding the cofactors maps s_i to s_i + c s_j s_k and keeps the
/// singular vectors. Repeated, it drives all three to 1, quadratically at the end, and unlike
/// Newton's polar iteration it reaches a proper rotation from a singular or reflected block too.
template <int d>
Rotation<d> project_by_cofactors(const Rotation<d>& matrix) {
  // Plain scalars: Eigen's packets straddle the columns of a 3 x 3 matrix, which is slower here.
  std::array<double, 9> current;
  std::copy_n(matrix.data(), 9, current.data());
  const auto at = [&](int row, int col) { return current[row % 3 + col % 3 * 3]; };
  for (int step = 0; step < 12; ++step) {
    std::array<double, 9> cofactors;
    std::array<double, 3> squares{};
    for (int col = 0; col < 3; ++col) {
      for (int row = 0; row < 3; ++row) {
        cofactors[row + col * 3] = at(row + 1, col + 1) * at(row + 2, col + 2) -
                                   at(row + 2, col + 1) * at(row + 1, col + 2);
        squares[col] += at(row, col) * at(row, col);
      }
    }
    const double square = 3 / (squares[0] + squares[1] + squares[2]);
    const double scale = std::sqrt(square);
    double change = 0;
    for (int k = 0; k < 9; ++k) {
      const double own = 0.5 * scale * current[k];
      const double partner = 0.5 * square * cofactors[k];
      change += (partner - own) * (partner - own);
      current[k] = own + partner;
    }
    if (change < 1e-16) return Rotation<d>(current.data());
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
    const auto margin = [&](int a, int b) {
      double product = a == b ? -least * least : 0;
      for (int row = 0; row < d; ++row) product += block(row, a) * block(row, b);
      return product;
    };
    // Sylvester's criterion on block^T block - least^2 I spares most blocks the eigenvalues.
    const double minor = margin(0, 0) * margin(1, 1) - margin(0, 1) * margin(0, 1);
    bool larger = margin(0, 0) > 0 && minor > 0;
    if constexpr (d == 3) {
      const double cross = margin(0, 0) * margin(1, 2) - margin(0, 1) * margin(0, 2);
      larger = larger &&
               minor * (margin(0, 0) * margin(2, 2) - margin(0, 2) * margin(0, 2)) > cross * cross;
    }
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
