#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <array>
#include <vector>

#include "specsync/detail/linalg/kernels.hpp"
#include "specsync/detail/parallel.hpp"
#include "specsync/detail/workspace.hpp"

namespace specsync::detail {

/// Numbered blocks of `width` long row vectors, with the dense operations of a block eigensolver.
template <int width>
class BlockBasis {
 public:
  using Square = Eigen::Matrix<double, width, width>;
  using Squares = Eigen::Matrix<double, width, Eigen::Dynamic>;

  BlockBasis(int blocks, Eigen::Index size, int threads) : size_(size), threads_(threads) {
    for (int k = 0; k < blocks; ++k) blocks_.emplace_back(block_length());
  }

  double* operator[](int block) { return blocks_[block].data(); }
  void swap(int block, int other) { blocks_[block].swap(blocks_[other]); }
  Eigen::Index block_length() const { return size_ * width; }

  /// The first `count` rows of the first block. The other blocks are freed to make room for them.
  template <int count>
  Eigen::MatrixXd extract_rows() {
    blocks_.resize(1);
    auto rows = large_matrix<Eigen::MatrixXd>(count, size_);
    const double* from = (*this)[0];
    for (Eigen::Index k = 0; k < size_; ++k) {
      for (int row = 0; row < count; ++row) rows.data()[k * count + row] = from[k * width + row];
    }
    return rows;
  }

  /// Subtracts `parts` times the blocks from `first_part` on from the target. Then, while it is in
  /// the cache, returns target block^T for the blocks in [first, last), side by side.
  Squares overlaps(int target, int first, int last, const Squares& parts = {}, int first_part = 0) {
    const Eigen::Index span = Eigen::Index{width} * (last - first);
    Squares partial(width, span * chunk_count(size_));
    for_each_chunk(size_, threads_, [&](const Chunk& chunk) {
      const Eigen::Index at = chunk.begin * width;
      const Eigen::Index length = chunk.end - chunk.begin;
      for (int k = 0; k < parts.cols() / width; ++k) {
        mix<Store::subtract>((*this)[target] + at, parts.data() + k * area,
                             (*this)[first_part + k] + at, length);
      }
      for (int b = first; b < last; ++b) {
        correlate(&partial(0, chunk.number * span + Eigen::Index{width} * (b - first)),
                  (*this)[target] + at, (*this)[b] + at, length);
      }
    });
    Squares sum = partial.leftCols(span);
    for (Eigen::Index k = span; k < partial.cols(); k += span) sum += partial.middleCols(k, span);
    return sum;
  }

  /// block <- mixing block.
  void transform(int block, const Square& mixing) {
    for_each_chunk(size_, threads_, [&](const Chunk& chunk) {
      double* columns = (*this)[block] + chunk.begin * width;
      mix<Store::assign>(columns, mixing.data(), columns, chunk.end - chunk.begin);
    });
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
          for (Eigen::Index k = 0; k < count; ++k) {
            const Square part =
                mixing.template block<width, width>(k * width, Eigen::Index{b} * width);
            mix<Store::add>(sums[k].data(), part.data(), (*this)[first + b] + at * width, length);
          }
        }
        for (int k = 0; k < count; ++k) {
          std::copy_n(sums[k].data(), length * width, (*this)[first + k] + at * width);
        }
      }
    });
  }

 private:
  static constexpr Eigen::Index area = Eigen::Index{width} * width;

  /// out = mixing in (or +=, -=) on `length` columns. `out` may be `in`.
  template <Store store>
  static void mix(double* out, const double* mixing, const double* in, Eigen::Index length) {
    vectorized([=] {
      alignas(32) std::array<double, area> local;  // stays in registers: nothing can alias it
      copy<width, width>(local.data(), mixing);
      double* const to = out;
      const double* const from = in;
      for (Eigen::Index p = 0, end = length * width; p < end; p += width) {
        multiply<width, width, 1, store>(to + p, local.data(), from + p);
      }
    });
  }

  /// out = left right^T on `length` columns, in two sums to keep the adders busy.
  static void correlate(double* out, const double* left, const double* right, Eigen::Index length) {
    vectorized([=] {
      alignas(32) std::array<double, area> even{};
      alignas(32) std::array<double, area> odd{};
      const double* a = left;
      const double* b = right;
      for (Eigen::Index pairs = length / 2; pairs > 0;
           --pairs, a += 2 * area / width, b += 2 * area / width) {
        multiply<width, 1, width, Store::add>(even.data(), a, b);
        multiply<width, 1, width, Store::add>(odd.data(), a + width, b + width);
      }
      if (length % 2 == 1) multiply<width, 1, width, Store::add>(even.data(), a, b);
      copy<width, width>(out, even.data());
      scale<width, width, Store::add>(out, odd.data(), 1);
    });
  }

  Eigen::Index size_;
  int threads_;
  std::vector<Workspace<double>> blocks_;
};

}  // namespace specsync::detail
