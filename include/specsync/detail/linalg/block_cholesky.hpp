#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <utility>

#include "specsync/detail/linalg/column_update.hpp"
#include "specsync/detail/linalg/pattern.hpp"

namespace specsync::detail {

/// `count` row vectors whose `size` columns for each node lie in two arrays, both by node: the
/// first `lead` in one, the rest in the other. Nodes from `leaders` on have no place in the first.
template <int count, int size, int lead>
struct SplitRows {
  static constexpr Index leading = Index{count} * lead;
  static constexpr Index trailing = Index{count} * (size - lead);
  double* first;
  double* second;
  int leaders;
  double* spare = nullptr;
  const int* order = nullptr;

  double* first_of(Index node) const { return node < leaders ? first + node * leading : spare; }
  void load(Index k, double* to) const {
    if constexpr (lead > 0) copy<count, lead>(to, first_of(order[k]));
    if constexpr (lead < size) copy<count, size - lead>(to + leading, second + order[k] * trailing);
  }
  void store(Index k, const double* from) const {
    if constexpr (lead > 0) copy<count, lead>(first_of(order[k]), from);
    if constexpr (lead < size) {
      copy<count, size - lead>(second + order[k] * trailing, from + leading);
    }
  }
};

/// A left-looking sparse Cholesky factorization A = L L^T on size x size blocks. The matrix is
/// assembled in the factor's own storage, whose blocks follow the Pattern. With size = 3:
///
///     column k:   [ inverse(L_kk) ] [ L_ik ] [ L_jk ] ...          k < i < j
///     a block:    a d g             in memory   a b c 0  d e f 0  g h i 0
///                 b e h
///                 c f i             so that each column of it fills a register
template <int size>
class BlockCholesky {
 public:
  using Block = Small<size, size>;

  /// The zero matrix. The pattern must outlive it.
  explicit BlockCholesky(const Pattern& pattern)
      : pattern_(pattern),
        rows_(pattern.rows().data()),
        values_(Vector::zeros((pattern.blocks() + ColumnUpdate<size>::group) * area, pattern.arena())) {}

  const Pattern& pattern() const { return pattern_; }
  void set_zero() { values_.set_zero(); }

  /// The entries of one block of A.
  struct View {
    double* values;
    Index row_step;
    Index col_step;
    double& operator()(int row, int col) const { return values[row * row_step + col * col_step]; }
  };

  /// Only its lower triangle is read.
  View diagonal(int node) {
    return {block(pattern_.starts()[pattern_.position_of(node)]), 1, height};
  }

  /// The block at (row_node, column_node), and so the transpose of that at the mirrored place.
  View between(int row_node, int column_node) {
    const int row = pattern_.position_of(row_node);
    const int column = pattern_.position_of(column_node);
    double* values = block(pattern_.block_index(std::max(row, column), std::min(row, column)));
    return row > column ? View{values, 1, height} : View{values, height, 1};
  }

  void add_diagonal(int node, const Block& value) {
    double* target = diagonal(node).values;
    for (int col = 0; col < size; ++col) {
      scale<size, 1, Store::add>(target + col * height, value.values + col * size, 1);
    }
  }

  void add(int row_node, int column_node, const Block& value) {
    const View target = between(row_node, column_node);
    for (int col = 0; col < size; ++col) {
      for (int row = 0; row < size; ++row) target(row, col) += value(row, col);
    }
  }

  /// False if the matrix is not positive definite.
  SPECSYNC_DETAIL_APART bool factorize(const Gauge& gauge) {
    const int n = pattern_.size();
    Arena* arena = pattern_.arena();
    Schedule schedule{Buffer<int>::filled(n, none, arena), Buffer<int>(n, arena),
                      Buffer<Index>(n, arena), Buffer<int>(n, arena)};
    bool definite = true;
    vectorized([&] {
      for (int k = 0; k < n && definite; ++k) definite = eliminate(k, schedule, gauge);
    });
    return definite && is_finite(*factor_block(pattern_.blocks() - 1));
  }

  /// x <- x A^-1 for `count` row vectors at once.
  template <int count, int lead>
  SPECSYNC_DETAIL_APART void solve(const SplitRows<count, size, lead>& x) const {
    Small<count, size> spare{};
    vectorized([&] {
      const Layout layout = this->layout();
      SplitRows<count, size, lead> rows = x;  // stays in registers: nothing can alias it
      rows.spare = spare.values;
      rows.order = pattern_.order().data();
      const int n = pattern_.size();
      for (int k = 0; k < n; ++k) forward(layout, k, rows);
      for (int k = n - 1; k >= 0; --k) backward(layout, k, rows);
    });
  }

  /// The same for one vector, with `height` numbers for each node and zeros in the padding. Here
  /// the registers run down the blocks' columns.
  SPECSYNC_DETAIL_APART void solve(double* vector) const {
    vectorized([&] {
      using Column = Small<height>;
      using Stored = Small<height, size>;
      const Layout layout = this->layout();
      const int* order = pattern_.order().data();
      const auto x = [vector, order](int k) { return vector + Index{order[k]} * height; };
      const auto stored = [&](Index p) { return Stored::at(layout.values + p * area); };
      const int n = pattern_.size();
      for (int k = 0; k < n; ++k) {
        const Column known = stored(layout.start[k]) * Column::at(x(k)).template part<size>(0);
        known.store(x(k));
        for (Index p = layout.start[k] + 1; p < layout.start[k + 1]; ++p) {
          multiply<height, size, 1, Store::subtract>(x(layout.rows[p]), layout.values + p * area,
                                                     known.values);
        }
      }
      for (int k = n - 1; k >= 0; --k) {
        auto products = Stored::zero();
        for (Index p = layout.start[k + 1] - 1; p > layout.start[k]; --p) {
          multiply_lanes<height, size>(products.values, layout.values + p * area,
                                       x(layout.rows[p]));
        }
        double* own = x(k);
        const double* inverse = layout.values + layout.start[k] * area;
        Small<size> rest;
        for (int c = 0; c < size; ++c) {
          rest[c] = own[c];
          for (int r = 0; r < size; ++r) rest[c] -= products(r, c);
        }
        for (int c = 0; c < size; ++c) {
          double sum = 0;
          for (int r = c; r < size; ++r) sum += inverse[c * height + r] * rest[r];
          own[c] = sum;
        }
      }
    });
  }

  /// A block of the factor, with its padding. Those on the diagonal are inverted.
  const double* factor_block(Index index) const { return values_.data() + index * area; }

  static constexpr int height = padded<size>;  // a column of a block fills its registers
  static constexpr Index area = Index{height} * size;

 private:
  static constexpr int none = -1;

  /// Each finished panel waits in the list of the next one in whose rows it has a block.
  struct Schedule {
    Buffer<int> first_waiting;
    Buffer<int> next_waiting;
    Buffer<Index> next_block;
    Buffer<int> offset_of_row;  ///< within the first column of the panel in hand
  };

  /// Plain pointers, which the compiler can keep in registers.
  struct Layout {
    const Index* start;
    const int* rows;
    const double* values;
  };

  template <int rows, Store store, Right form = Right::plain>
  static void times(double* out, const double* left, const double* block) {
    multiply<rows, size, size, store, form, height>(out, left, block);
  }

  Layout layout() const {
    return {pattern_.starts().data(), rows_, values_.data()};
  }
  double* block(Index index) { return values_.data() + index * area; }

  template <int count, int lead>
  static void forward(const Layout& layout, int k, const SplitRows<count, size, lead>& x) {
    const Index first = layout.start[k];
    const Index end = layout.start[k + 1];
    Small<count, size> known;
    Small<count, size> sum;
    x.load(k, sum.values);
    times<count, Store::assign, Right::transposed>(known.values, sum.values,
                                                   layout.values + first * area);
    x.store(k, known.values);
    for (Index p = first + 1; p < end; ++p) {
      const int row = layout.rows[p];
      x.load(row, sum.values);
      times<count, Store::subtract, Right::transposed>(sum.values, known.values,
                                                       layout.values + p * area);
      x.store(row, sum.values);
    }
  }

  template <int count, int lead>
  static void backward(const Layout& layout, int k, const SplitRows<count, size, lead>& x) {
    const Index first = layout.start[k];
    Small<count, size> known;
    Small<count, size> own;
    x.load(k, own.values);
    // The nearest row was solved last, so it is needed last.
    for (Index p = layout.start[k + 1] - 1; p > first; --p) {
      x.load(layout.rows[p], known.values);
      Small<count, size> part;
      times<count, Store::assign>(part.values, known.values, layout.values + p * area);
      own -= part;
    }
    times<count, Store::assign>(known.values, own.values, layout.values + first * area);
    x.store(k, known.values);
  }

  bool eliminate(int k, Schedule& schedule, const Gauge& gauge) {
    const Index* start = pattern_.starts().data();
    const Pattern::PanelPlace* panels = pattern_.panels().data();
    int* offset = schedule.offset_of_row.data();
    // An unfinished panel serves only its next column.
    const auto turn_of = [&](int source, Index p) {
      if (p == start[source + 1]) return none;
      return panels[source].is_last ? rows_[p] - panels[rows_[p]].earlier : source + 1;
    };
    const auto wait = [&](int source, Index p, int turn) {
      if (turn == none) return;
      schedule.next_block[source] = p;
      schedule.next_waiting[source] = std::exchange(schedule.first_waiting[turn], source);
    };

    double* target = block(start[k]);
    const auto length = static_cast<int>(start[k + 1] - start[k]);
    for (int q = 0; panels[k].earlier == 0 && q < length; ++q) offset[rows_[start[k] + q]] = q;
    for (int source = schedule.first_waiting[k]; source != none;) {
      const int next = schedule.next_waiting[source];
      Index p = schedule.next_block[source];
      int turn = k;
      while (turn == k) {
        const Tails tails{block(p), start[source + 1] - p, start[source + 1] - start[source],
                          panels[source].earlier + 1, rows_ + p};
        ColumnUpdate<size>::apply(tails, block(start[rows_[p]] - panels[rows_[p]].earlier), offset);
        turn = panels[source].is_last ? turn_of(source, ++p) : none;
      }
      wait(std::exchange(source, next), p, turn);
    }

    if (gauge.sliding != 0) restore_row_sums(target, length, gauge.sliding);
    if (!invert_cholesky_factor(target, gauge.held[pattern_.order()[k]])) return false;
    for (int q = 1; q < length; ++q) {
      times<height, Store::assign, Right::transposed>(target + q * area, target + q * area, target);
    }
    wait(k, start[k] + 1, turn_of(k, start[k] + 1));
    return true;
  }

  /// The rows of a sliding unknown sum to zero over a column, in every Schur complement. Taking the
  /// pivot's row from that sum avoids the subtraction that would cancel (Grassmann, Taksar and
  /// Heyman), and keeps the distance from the origin out of the rounding error.
  static void restore_row_sums(double* column, int length, unsigned sliding) {
    auto sum = Small<height, size>::zero();
    for (int q = 1; q < length; ++q) sum -= Small<height, size>::at(column + q * area);
    for (int row = 0; row < size; ++row) {
      if ((sliding >> row & 1U) == 0) continue;
      for (int col = 0; col < size; ++col) {
        column[std::min(row, col) * height + std::max(row, col)] = sum(row, col);
      }
    }
  }

  /// Replaces a block by the inverse of its lower Cholesky factor, with zero rows for what is held.
  static bool invert_cholesky_factor(double* pivot, unsigned held) {
    auto lower = Small<height, size>::at(pivot);
    Small<size, size> ratios;  // the unit lower factor
    Small<size> roots;
    bool definite = true;
    SPECSYNC_DETAIL_UNROLL
    for (int j = 0; j < size; ++j) {
      const bool moves = (held >> j & 1U) == 0;
      definite = definite && (!moves || lower(j, j) > 0);
      const double reciprocal = moves && definite ? 1 / lower(j, j) : 0;
      roots[j] = std::sqrt(reciprocal);
      SPECSYNC_DETAIL_UNROLL
      for (int i = j + 1; i < size; ++i) {
        ratios(i, j) = lower(i, j) * reciprocal;
        for (int c = j + 1; c <= i; ++c) lower(i, c) -= ratios(i, j) * lower(c, j);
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

  const Pattern& pattern_;
  const int* rows_;
  Vector values_;
};

}  // namespace specsync::detail
