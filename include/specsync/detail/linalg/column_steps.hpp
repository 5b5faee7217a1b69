#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/linalg/column_update.hpp"

namespace specsync::detail {

/// The steps on one column of a block Cholesky factor, whose blocks lie one after the other and are
/// drawn at BlockCholesky.
template <int size>
struct ColumnSteps {
  static constexpr int height = ColumnUpdate<size>::height;
  static constexpr Index area = ColumnUpdate<size>::area;

  /// The entries of one block of the matrix.
  struct View {
    double* values;
    Index row_step;
    Index col_step;
    double& operator()(int row, int col) const { return values[row * row_step + col * col_step]; }

    void add(const Small<size, size>& value) const {
      const Small<size, size> stored = row_step == 1 ? value : value.transposed();
      for (int col = 0; col < size; ++col) {
        scale<size, 1, Store::add>(values + col * height, stored.values + col * size, 1);
      }
    }
  };

  /// The blocks that a link from i to j adds to. `between` is at (i, j), and stands for its mirror
  /// image too.
  struct LinkBlocks {
    View from;
    View to;
    View between;
  };

  /// Turns a column that has had all its updates into one of the factor. False, with the blocks
  /// below the diagonal unchanged, if its pivot is not definite.
  static bool finish(double* column, int length, unsigned fixed) {
    if (!invert_cholesky_factor(column, fixed)) return false;
    const auto inverse = Small<height, size>::at(column);
    for (int q = 1; q < length; ++q) {
      times_triangle<height, Right::transposed>(column + q * area, column + q * area,
                                                inverse.values);
    }
    return true;
  }

  /// With multiply_lanes(), that makes a product with transposed blocks.
  static Small<size> column_sums(const Small<height, size>& products) {
    Small<size> sums;
    for (int c = 0; c < size; ++c) {
      sums[c] = products(0, c);
      for (int r = 1; r < size; ++r) sums[c] += products(r, c);
    }
    return sums;
  }

  /// x = L_kk^-T rest, for the inverted block on the diagonal.
  static void solve_pivot(const double* inverse, const Small<size>& rest, double* x) {
    for (int c = 0; c < size; ++c) {
      double sum = 0;
      for (int r = c; r < size; ++r) sum += inverse[c * height + r] * rest[r];
      x[c] = sum;
    }
  }

  /// The same with the padding. If that fills one register it is stored as one, since the next
  /// column loads it so, and would else stall.
  static void solve_padded_pivot(const double* inverse, const Small<size>& rest, double* x) {
    if constexpr (height == 4 && Register<height>::lanes == height) {
      using Lanes = typename Register<height>::Type;
      Lanes sum{};
      for (int r = 0; r < size; ++r) {
        const double* row = inverse + r;
        sum +=
            Lanes{row[0], row[height], row[2 * height], size > 3 ? row[3 * height] : 0} * rest[r];
      }
      *reinterpret_cast<Lanes*>(x) = sum;
    } else {
      solve_pivot(inverse, rest, x);
    }
  }

  /// out = left times a lower triangular block, or its transpose. `out` may be `left`.
  template <int rows, Right form>
  static void times_triangle(double* out, const double* left, const double* block) {
    constexpr bool plain = form == Right::plain;
    SPECSYNC_DETAIL_UNROLL
    for (Index step = 0; step < size; ++step) {
      const Index col = plain ? step : size - 1 - step;
      auto sum = block[col * height + col] * Small<rows>::at(left + col * rows);
      for (Index k = plain ? col + 1 : 0; k < (plain ? size : col); ++k) {
        sum +=
            block[plain ? col * height + k : k * height + col] * Small<rows>::at(left + k * rows);
      }
      sum.store(out + col * rows);
    }
  }

  /// The rows of a position sum to zero over a column, in every Schur complement. Taking the
  /// pivot's row from that sum avoids the subtraction that would cancel (Grassmann, Taksar and
  /// Heyman), and keeps the distance from the origin out of the roundoff error.
  static void restore_row_sums(double* column, int length, unsigned translation_invariant) {
    auto sum = Small<height, size>::zero();
    for (int q = 1; q < length; ++q) sum -= Small<height, size>::at(column + q * area);
    for (int row = 0; row < size; ++row) {
      if ((translation_invariant >> row & 1U) == 0) continue;
      for (int col = 0; col < size; ++col) {
        column[std::min(row, col) * height + std::max(row, col)] = sum(row, col);
      }
    }
  }

  /// Replaces a block by the inverse of its lower Cholesky factor, with zero rows for what is
  /// fixed.
  static bool invert_cholesky_factor(double* pivot, unsigned fixed) {
    auto lower = Small<height, size>::at(pivot);
    Small<size, size> ratios;  // the unit lower factor
    Small<size> roots;
    bool definite = true;
    SPECSYNC_DETAIL_UNROLL
    for (int j = 0; j < size; ++j) {
      const bool moves = (fixed >> j & 1U) == 0;
      definite = definite && (!moves || lower(j, j) > 0);
      const double reciprocal = moves && definite ? 1 / lower(j, j) : 0;
      roots[j] = std::sqrt(reciprocal);
      SPECSYNC_DETAIL_UNROLL
      for (int i = j + 1; i < size; ++i) {
        ratios(i, j) = lower(i, j) * reciprocal;
        for (int c = 0; c < size; ++c) {
          if (c > j && c <= i) lower(i, c) -= ratios(i, j) * lower(c, j);
        }
      }
    }
    SPECSYNC_DETAIL_UNROLL
    for (int c = 0; c < size; ++c) {
      Small<height> column;
      SPECSYNC_DETAIL_UNROLL
      for (int i = 0; i < height; ++i) {
        column[i] = i == c ? 1 : 0;
        for (int j = c; j < i && i < size; ++j) column[i] -= ratios(i, j) * column[j];
        pivot[c * height + i] = i >= c && i < size ? column[i] * roots[i] : 0;
      }
    }
    return definite;
  }
};

}  // namespace specsync::detail
