#pragma once

#include <Eigen/Eigenvalues>
#include <algorithm>
#include <array>
#include <cmath>
#include <vector>

#include "specsync/detail/linalg/kernels.hpp"
#include "specsync/detail/linalg/krylov.hpp"
#include "specsync/detail/memory.hpp"
#include "specsync/detail/parallel.hpp"

namespace specsync::detail {

/// Thick-restart Lanczos on blocks of `width` vectors. A single vector sees one direction of each
/// eigenspace and so can miss a copy of a repeated eigenvalue. A generic block sees `width` of
/// them.
template <int width>
class BlockLanczos {
 public:
  static constexpr int max_blocks = 24 / width;
  static constexpr int kept_blocks = 8 / width;

  /// `size` must exceed the basis: (max_blocks + 1) * width.
  BlockLanczos(Eigen::Index size, int threads) : size_(size), threads_(threads) {
    basis_.ensure((max_blocks + 1) * width * size);
  }

  /// The `count` <= width largest eigenpairs, or none if they do not converge in `max_products`.
  RitzPairs largest(const RowOperator& apply, int count, const ResidualLimit& limit,
                    int max_products) {
    RitzPairs pairs;
    fill_generic(block(0), width * size_, 0);
    if (!normalize(0, overlaps(0, 0, 1))) return pairs;
    Eigen::MatrixXd projected = Eigen::MatrixXd::Zero(max_blocks * width, max_blocks * width);
    int first_coupled = 0;  // in exact arithmetic a product has no part along earlier blocks
    for (int blocks = 1; pairs.products < max_products; ++blocks) {
      apply(block(blocks - 1), block(blocks));
      ++pairs.products;
      const int order = blocks * width;
      auto coupling = projected.block(order - width, 0, width, order);
      coupling.setZero();
      coupling.rightCols(order - first_coupled * width) = orthogonalize(blocks, first_coupled);
      coupling += orthogonalize(blocks, 0);
      const Square gram = overlaps(blocks, blocks, blocks + 1);
      if (!gram.allFinite()) break;

      const Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> ritz(
          projected.topLeftCorner(order, order));
      const Eigen::VectorXd values = ritz.eigenvalues().reverse();
      const Eigen::MatrixXd mixing = ritz.eigenvectors().rowwise().reverse().transpose();
      Eigen::VectorXd residuals(count);
      bool converged = true;
      for (int k = 0; k < count; ++k) {
        const Eigen::Matrix<double, width, 1> tail = mixing.row(k).template tail<width>();
        residuals[k] = std::sqrt(std::abs(tail.dot(gram * tail)));
        converged = converged && values[k] > 0 && residuals[k] <= limit(values[k]);
      }
      if (converged) {
        pairs.values = values.head(count);
        pairs.residuals = residuals;
        pairs.vectors = purified(mixing.topRows(count), pairs.values);
        break;
      }

      if (!normalize(blocks, gram)) break;
      first_coupled = blocks - 1;
      if (blocks == max_blocks) {
        recombine<kept_blocks>(0, mixing.topRows(kept_blocks * width));
        std::copy_n(block(blocks), width * size_, block(kept_blocks));
        projected.setZero();
        projected.diagonal().head(kept_blocks * width) = values.head(kept_blocks * width);
        blocks = kept_blocks;
        first_coupled = 0;
      }
    }
    return pairs;
  }

 private:
  using Square = Eigen::Matrix<double, width, width>;
  using Squares = Eigen::Matrix<double, width, Eigen::Dynamic>;
  static constexpr Eigen::Index area = Eigen::Index{width} * width;

  double* block(int number) const { return basis_.data() + size_ * width * number; }

  /// block(target) block(b)^T for b in [first, last), side by side.
  Squares overlaps(int target, int first, int last) const {
    const Eigen::Index span = Eigen::Index{width} * (last - first);
    Squares partial(width, span * chunk_count(size_));
    for_each_chunk(size_, threads_, [&](const Chunk& chunk) {
      vectorized([&] {
        for (int b = first; b < last; ++b) {
          const double* left = block(target);
          const double* right = block(b);
          alignas(32) std::array<double, area> even{};
          alignas(32) std::array<double, area> odd{};
          Eigen::Index p = chunk.begin * width;
          for (const Eigen::Index end = (chunk.end - 1) * width; p < end; p += 2 * width) {
            multiply<width, 1, width, Store::add>(even.data(), left + p, right + p);
            multiply<width, 1, width, Store::add>(odd.data(), left + p + width, right + p + width);
          }
          if (p < chunk.end * width)
            multiply<width, 1, width, Store::add>(even.data(), left + p, right + p);
          double* out = partial.data() + chunk.number * span * width + (b - first) * area;
          scale<width, width, Store::assign>(out, even.data(), 1);
          scale<width, width, Store::add>(out, odd.data(), 1);
        }
      });
    });
    Squares sum = partial.leftCols(span);
    for (Eigen::Index k = span; k < partial.cols(); k += span) sum += partial.middleCols(k, span);
    return sum;
  }

  /// out = mixing in (or +=, -=) on `length` columns. `out` may be `in`.
  template <Store store>
  static void mix(double* out, const double* mixing, const double* in, Eigen::Index length) {
    vectorized([=] {
      alignas(32) std::array<double, area> local;  // stays in registers: nothing can alias it
      scale<width, width, Store::assign>(local.data(), mixing, 1);
      for (Eigen::Index p = 0; p < length * width; p += width) {
        multiply<width, width, 1, store>(out + p, local.data(), in + p);
      }
    });
  }

  /// Removes from block(target) its parts along the blocks from `first` on, and returns them.
  Squares orthogonalize(int target, int first) {
    Squares parts = overlaps(target, first, target);
    for_each_chunk(size_, threads_, [&](const Chunk& chunk) {
      const Eigen::Index at = chunk.begin * width;
      for (int b = first; b < target; ++b) {
        mix<Store::subtract>(block(target) + at, parts.data() + (b - first) * area, block(b) + at,
                             chunk.end - chunk.begin);
      }
    });
    return parts;
  }

  /// Replaces `count` blocks from `first` on by `mixing` times the blocks from `first` on.
  template <int count>
  void recombine(int first, const Eigen::MatrixXd& mixing) {
    constexpr Eigen::Index tile = 128;
    for_each_chunk(size_, threads_, [&](const Chunk& chunk) {
      for (Eigen::Index at = chunk.begin; at < chunk.end; at += tile) {
        const Eigen::Index length = std::min(tile, chunk.end - at);
        alignas(32) std::array<std::array<double, tile * width>, count> sums{};
        for (int b = 0; b < mixing.cols() / width; ++b) {
          for (int k = 0; k < count; ++k) {
            const Square part = mixing.template block<width, width>(k * width, b * width);
            mix<Store::add>(sums[k].data(), part.data(), block(first + b) + at * width, length);
          }
        }
        for (int k = 0; k < count; ++k) {
          std::copy_n(sums[k].data(), length * width, block(first + k) + at * width);
        }
      }
    });
  }

  /// Makes block(target) orthonormal, given its Gram matrix. Where its rows are dependent, the
  /// magnified rounding noise becomes a new direction. False if there is not even noise.
  bool normalize(int target, Square gram) {
    for (int attempt = 0; attempt < 5; ++attempt) {
      const Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> spread(gram);
      const double top = spread.eigenvalues()[width - 1];
      if (!(top > 0)) return false;
      const Square whitening =
          spread.eigenvalues().cwiseMax(1e-15 * top).cwiseSqrt().cwiseInverse().asDiagonal() *
          spread.eigenvectors().transpose();
      for_each_chunk(size_, threads_, [&](const Chunk& chunk) {
        double* columns = block(target) + chunk.begin * width;
        mix<Store::assign>(columns, whitening.data(), columns, chunk.end - chunk.begin);
      });
      if (spread.eigenvalues()[0] > 1e-5 * top) return true;
      if (target > 0) orthogonalize(target, 0);
      gram = overlaps(target, target, target + 1);
    }
    return false;
  }

  /// x A / value for each Ritz vector x. That is one more step at no cost, since the residual is
  /// at hand, and it damps the rough error to which a cost is most sensitive.
  Eigen::MatrixXd purified(const Eigen::MatrixXd& mixing, const Eigen::VectorXd& values) {
    const Eigen::Index count = values.size();
    Eigen::MatrixXd extended = Eigen::MatrixXd::Zero(width, mixing.cols() + width);
    extended.topRows(count) << mixing, values.cwiseInverse().asDiagonal() * mixing.rightCols(width);
    recombine<1>(0, extended);
    return Eigen::Map<Squares>(block(0), width, size_).topRows(count);
  }

  Eigen::Index size_;
  int threads_;
  Buffer basis_;
};

}  // namespace specsync::detail
