#pragma once

#include <algorithm>
#include <array>

#include "specsync/detail/base/parallel.hpp"
#include "specsync/detail/base/symmetric_eigen.hpp"

namespace specsync::detail {

/// Numbered blocks of `width` long row vectors, with the dense operations of a block eigensolver.
template <int width>
class BlockBasis {
 public:
  static constexpr int max_blocks = 13;  ///< the longest Lanczos basis, and its residual

  BlockBasis(Index columns, int threads, Arena* arena)
      : columns_(columns), threads_(threads), arena_(arena) {}

  /// A block is allocated on its first use, uninitialized.
  SPECSYNC_DETAIL_COLD double* operator[](int block) {
    assert(block < max_blocks);
    if (blocks_[block].empty()) blocks_[block] = Vector(block_length(), arena_);
    return blocks_[block].data();
  }

  void swap(int block, int other) { std::swap(blocks_[block], blocks_[other]); }
  Index block_length() const { return columns_ * width; }

  /// The first `count` rows of the first block. The other blocks are freed to make room for them.
  SPECSYNC_DETAIL_COLD Vector extract_rows(int count) {
    for (int block = 1; block < max_blocks; ++block) blocks_[block] = {};
    if (count == width) return std::move(blocks_[0]);
    Vector rows(count * columns_, arena_);
    copy_rows(count, columns_, at(0, 0), width, rows.data(), count);
    return rows;
  }

  /// Subtracts `parts` times the blocks from `first_part` on from the target. Then, while it is in
  /// the cache, returns target block^T for the blocks in [first, last), side by side.
  Dense overlaps(int target, int first, int last, const Dense& parts = {}, int first_part = 0) {
    return leading_overlaps(columns_, target, first, last, parts, first_part);
  }

  /// The same on the leading columns alone.
  SPECSYNC_DETAIL_COLD Dense leading_overlaps(Index columns, int target, int first, int last,
                                              const Dense& parts = {}, int first_part = 0) {
    const Index span = Index{width} * (last - first);
    Dense partial(width, span * chunk_count(columns));
    for_each_chunk(columns, threads_, [&](const Chunk& chunk) {
      const Index length = chunk.end - chunk.begin;
      double* own = at(target, chunk.begin);
      for (int k = 0; k < parts.cols() / width; ++k) {
        mix(own, own, -1 * Square::at(parts.data() + k * area), at(first_part + k, chunk.begin),
            length);
      }
      for (int b = first; b < last; ++b) {
        correlate(&partial(0, chunk.number * span + Index{width} * (b - first)), own,
                  at(b, chunk.begin), length);
      }
    });
    Dense sum(width, span);
    for (Index k = 0; k < partial.cols(); k += span) {
      axpby(1, &partial(0, k), 1, sum.data(), span * width);
    }
    return sum;
  }

  /// Replaces the blocks from `first` on by `mixing` times the blocks from `first` on. It has rows
  /// for a few blocks, and columns for at least as many.
  SPECSYNC_DETAIL_COLD void recombine(int first, const Dense& mixing) {
    assert(mixing.rows() <= most_rows);
    const auto count = static_cast<int>(mixing.rows() / width);
    const auto sources = static_cast<int>(mixing.cols() / width);
    Buffer<Square> parts(count * sources);
    for (int k = 0; k < parts.size(); ++k) {
      parts[k] =
          Square::at(mixing.part(k / sources * width, k % sources * width, width, width).data());
    }
    for_each_chunk(columns_, threads_, [&](const Chunk& chunk) {
      if (sources == 1) {
        double* own = at(first, chunk.begin);
        return mix(own, nullptr, parts[0], own, chunk.end - chunk.begin);
      }
      std::array<double, tile * most_rows> sums;
      for (Index column = chunk.begin; column < chunk.end; column += tile) {
        const Index length = std::min(tile, chunk.end - column);
        for (int k = 0; k < parts.size(); ++k) {
          double* sum = sums.data() + k / sources * tile * width;
          mix(sum, k % sources == 0 ? nullptr : sum, parts[k], at(first + k % sources, column),
              length);
        }
        for (int k = 0; k < count; ++k) {
          std::copy_n(sums.data() + k * tile * width, length * width, at(first + k, column));
        }
      }
    });
  }

 private:
  using Square = Small<width, width>;
  /// Whether two columns share a register.
  static constexpr bool pairs_columns = width == 2 && Register<4>::lanes == 4;
  using Four = typename Register<pairs_columns ? 4 : 1>::Type;
  static constexpr Index tile = 256;     ///< columns whose sums fit the first-level cache
  static constexpr Index most_rows = 8;  ///< that a restart or a step of LOBPCG keeps
  static constexpr Index area = Index{width} * width;

  double* at(int block, Index column) { return &blocks_[block][column * width]; }

  /// out = base + mixing in, on `length` columns. `base` may be null, and `out` may be either.
  SPECSYNC_DETAIL_APART static void mix(double* out, const double* base, const Square& mixing,
                                        const double* in, Index length) {
    vectorized([&] {
      const Square local = mixing;  // stays in registers: nothing can alias it
      double* const to = out;
      const double* const from = in;
      const double* const start = base;
      const Index end = length * width;
      Index p = 0;
      if constexpr (pairs_columns) {
        const Four own = {local[0], local[3], local[0], local[3]};
        const Four across = {local[2], local[1], local[2], local[1]};
        for (; p + 4 <= end; p += 4) {
          const Four x = *reinterpret_cast<const Four*>(from + p);
          Four sum = start == nullptr ? Four{} : *reinterpret_cast<const Four*>(start + p);
          sum += own * x;
          *reinterpret_cast<Four*>(to + p) = sum + across * Four{x[1], x[0], x[3], x[2]};
        }
      }
      for (; p < end; p += width) {
        Small<width> sum = start == nullptr ? Small<width>{} : Small<width>::at(start + p);
        multiply<width, width, 1, Store::add>(sum.values, local.values, from + p);
        sum.store(to + p);
      }
    });
  }

  /// out = left right^T on `length` columns, in two sums to keep the adders busy.
  SPECSYNC_DETAIL_APART static void correlate(double* out, const double* left, const double* right,
                                              Index length) {
    vectorized([=] {
      Square even = Square::zero();
      Square odd = Square::zero();
      const Index end = length * width;
      Index p = 0;
      if constexpr (pairs_columns) {
        Four sums[4] = {};  // NOLINT(modernize-avoid-c-arrays): std::array would drop attributes
        for (; p + 8 <= end; p += 8) {
          for (Index half = 0; half < 2; ++half) {
            const Four a = *reinterpret_cast<const Four*>(left + p + 4 * half);
            const Four b = *reinterpret_cast<const Four*>(right + p + 4 * half);
            sums[half] += a * b;
            sums[2 + half] += a * Four{b[1], b[0], b[3], b[2]};
          }
        }
        const Four own = sums[0] + sums[1];
        const Four across = sums[2] + sums[3];
        even = {{own[0], across[1], across[0], own[1]}};
        odd = {{own[2], across[3], across[2], own[3]}};
      }
      for (; p + 2 * width <= end; p += 2 * width) {
        multiply<width, 1, width, Store::add>(even.values, left + p, right + p);
        multiply<width, 1, width, Store::add>(odd.values, left + p + width, right + p + width);
      }
      if (p < end) multiply<width, 1, width, Store::add>(even.values, left + p, right + p);
      (even + odd).store(out);
    });
  }

  Index columns_;
  int threads_;
  Arena* arena_;
  std::array<Vector, max_blocks> blocks_;
};

}  // namespace specsync::detail
