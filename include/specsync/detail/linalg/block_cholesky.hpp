#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <array>
#include <cmath>
#include <vector>

#include "specsync/detail/linalg/kernels.hpp"
#include "specsync/detail/linalg/pattern.hpp"
#include "specsync/detail/memory.hpp"

namespace specsync::detail {

/// A left-looking sparse Cholesky factorization A = L L^T on size x size blocks. The matrix is
/// assembled in the factor's own storage. Diagonal blocks of L are kept inverted.
template <int size>
class BlockCholesky {
 public:
  using Block = Eigen::Matrix<double, size, size>;

  /// Starts as the zero matrix.
  explicit BlockCholesky(const Pattern& pattern) : pattern_(pattern), rows_(pattern.rows().data()) {
    values_.ensure(pattern.blocks() * area);
    set_zero();
  }

  void set_zero() { std::fill_n(values_.data(), pattern_.blocks() * area, 0.0); }

  Eigen::Map<Block> diagonal(int node) {
    return Eigen::Map<Block>(block(pattern_.starts()[pattern_.position_of(node)]));
  }

  /// Adds `value` at (row_node, column_node), and so its transpose at the mirrored place.
  void add(int row_node, int column_node, const Block& value) {
    const int row = pattern_.position_of(row_node);
    const int column = pattern_.position_of(column_node);
    if (row > column) {
      Eigen::Map<Block>(block(pattern_.block_index(row, column))) += value;
    } else {
      Eigen::Map<Block>(block(pattern_.block_index(column, row))) += value.transpose();
    }
  }

  /// False if the matrix is not positive definite.
  bool factorize() {
    const int n = pattern_.size();
    Schedule schedule{std::vector<int>(n, none), std::vector<int>(n), std::vector<Eigen::Index>(n),
                      std::vector<int>(n)};
    bool definite = true;
    vectorized([&] {
      for (int k = 0; k < n && definite; ++k) definite = eliminate(k, schedule);
    });
    return definite;
  }

  /// x <- x A^-1 for `count` row vectors at once. x is count x (size n), in elimination order.
  template <int count>
  void solve(double* x) const {
    constexpr Eigen::Index stride = Eigen::Index{count} * size;
    const Eigen::Index* start = pattern_.starts().data();
    const int* rows = rows_;
    const double* values = values_.data();
    const int n = pattern_.size();
    vectorized([=] {
      alignas(32) std::array<double, stride> own;
      for (int k = 0; k < n; ++k) {
        multiply<count, size, size, Store::assign, Right::transposed>(own.data(), x + k * stride,
                                                                      values + start[k] * area);
        for (Eigen::Index p = start[k] + 1, end = start[k + 1]; p < end; ++p) {
          multiply<count, size, size, Store::subtract, Right::transposed>(
              x + rows[p] * stride, own.data(), values + p * area);
        }
        scale<count, size, Store::assign>(x + k * stride, own.data(), 1);
      }
      for (int k = n - 1; k >= 0; --k) {
        // Two partial sums halve the chain of dependent additions.
        alignas(32) std::array<double, stride> other{};
        own = {};
        Eigen::Index p = start[k + 1] - 1;
        for (const Eigen::Index end = start[k] + 1; p > end; p -= 2) {
          multiply<count, size, size, Store::subtract>(other.data(), x + rows[p] * stride,
                                                       values + p * area);
          multiply<count, size, size, Store::subtract>(own.data(), x + rows[p - 1] * stride,
                                                       values + (p - 1) * area);
        }
        if (p > start[k]) {
          multiply<count, size, size, Store::subtract>(own.data(), x + rows[p] * stride,
                                                       values + p * area);
        }
        scale<count, size, Store::add>(own.data(), other.data(), 1);
        scale<count, size, Store::add>(own.data(), x + k * stride, 1);
        multiply<count, size, size, Store::assign>(x + k * stride, own.data(),
                                                   values + start[k] * area);
      }
    });
  }

 private:
  static constexpr Eigen::Index area = Eigen::Index{size} * size;
  static constexpr int none = -1;

  /// Each finished column waits in the list of the next row in which it has a block.
  struct Schedule {
    std::vector<int> first_waiting;
    std::vector<int> next_waiting;
    std::vector<Eigen::Index> next_block;
    std::vector<int> offset_of_row;  ///< within the column being computed
  };

  double* block(Eigen::Index index) const { return values_.data() + index * area; }

  bool eliminate(int k, Schedule& schedule) {
    const Eigen::Index* start = pattern_.starts().data();
    const int* rows = rows_;
    int* offset = schedule.offset_of_row.data();
    double* values = values_.data();
    const auto wait = [&](int column, Eigen::Index p) {
      if (p == start[column + 1]) return;
      schedule.next_block[column] = p;
      schedule.next_waiting[column] = std::exchange(schedule.first_waiting[rows[p]], column);
    };

    double* target = values + start[k] * area;
    const auto length = static_cast<int>(start[k + 1] - start[k]);
    for (int q = 0; q < length; ++q) offset[rows[start[k] + q]] = q;
    for (int column = schedule.first_waiting[k]; column != none;) {
      const Eigen::Index first = schedule.next_block[column];
      const Eigen::Index end = start[column + 1];
      std::array<double, area> pivot_row;
      std::copy_n(values + first * area, area, pivot_row.data());
      for (Eigen::Index p = first; p < end; ++p) {
        multiply<size, size, size, Store::subtract, Right::transposed>(
            target + offset[rows[p]] * area, values + p * area, pivot_row.data());
      }
      wait(std::exchange(column, schedule.next_waiting[column]), first + 1);
    }

    if (!invert_cholesky_factor(target)) return false;
    for (int q = 1; q < length; ++q) {
      multiply<size, size, size, Store::assign, Right::transposed>(target + q * area,
                                                                   target + q * area, target);
    }
    wait(k, start[k] + 1);
    return true;
  }

  /// Replaces a block by the inverse of its lower Cholesky factor.
  static bool invert_cholesky_factor(double* pivot) {
    Block lower = Eigen::Map<Block>(pivot);
    Block inverse = Block::Identity();
    for (int j = 0; j < size; ++j) {
      if (!(lower(j, j) > 0)) return false;
      const double reciprocal = 1 / lower(j, j);
      for (int i = j + 1; i < size; ++i) {
        const double ratio = lower(i, j) * reciprocal;
        for (int c = j + 1; c <= i; ++c) lower(i, c) -= ratio * lower(c, j);
        for (int c = 0; c <= j; ++c) inverse(i, c) -= ratio * inverse(j, c);
      }
      const double root = std::sqrt(reciprocal);
      for (int c = 0; c <= j; ++c) inverse(j, c) *= root;
    }
    std::copy_n(inverse.data(), area, pivot);
    return true;
  }

  const Pattern& pattern_;
  const int* rows_;
  Buffer values_;
};

}  // namespace specsync::detail
