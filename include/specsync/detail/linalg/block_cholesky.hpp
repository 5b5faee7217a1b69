#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <utility>

#include "specsync/detail/linalg/column_steps.hpp"
#include "specsync/detail/linalg/pattern.hpp"

namespace specsync::detail {

/// `count` row vectors whose `size` columns for each node lie in two arrays, both by node: the
/// first `lead` in one, the rest in the other.
template <int count, int size, int lead>
struct SplitRows {
  using Block = Small<count, size>;
  static constexpr Index leading = Index{count} * lead;
  static constexpr Index trailing = Index{count} * (size - lead);
  double* first;
  double* second;

  Block load(Index node) const {
    Block block;
    if constexpr (lead > 0) copy<count, lead>(block.values, first + node * leading);
    if constexpr (lead < size) {
      copy<count, size - lead>(block.values + leading, second + node * trailing);
    }
    return block;
  }
  void store(Index node, const Block& block) const {
    if constexpr (lead > 0) copy<count, lead>(first + node * leading, block.values);
    if constexpr (lead < size) {
      copy<count, size - lead>(second + node * trailing, block.values + leading);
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
  using Steps = ColumnSteps<size>;
  using View = typename Steps::View;
  using LinkBlocks = typename Steps::LinkBlocks;

  /// The zero matrix. The pattern must outlive it.
  explicit BlockCholesky(const Pattern& pattern)
      : pattern_(pattern),
        rows_(pattern.rows().data()),
        values_(Vector::zeros((pattern.blocks() + ColumnUpdate<size>::group) * area,
                              pattern.arena())) {}

  const Pattern& pattern() const { return pattern_; }
  void set_zero() { values_.set_zero(); }

  /// Only its lower triangle is read.
  View diagonal(int node) {
    return {block(pattern_.starts()[pattern_.position_of(node)]), 1, height};
  }

  /// The block of two nodes that the pattern links.
  View between(Link link) { return fetch(link, true).between; }

  /// Calls `add(k, blocks)` for each of `links`. Those that `couples`, if given, does not mark need
  /// not be in the pattern, and what they add between their ends is dropped. The blocks lie all
  /// over the factor, so they are fetched a batch ahead.
  template <class Links, class Add>
  void assemble(const Links& links, const bool* couples, const Add& add) {
    constexpr Index batch = 32;  // links, enough to hide the latency of memory
    std::array<LinkBlocks, batch> blocks;
    for (Index first = 0; first < links.size(); first += batch) {
      const Index count = std::min(batch, links.size() - first);
      for (Index k = 0; k < count; ++k) {
        blocks[k] = fetch({links[first + k].from, links[first + k].to},
                          couples == nullptr || couples[first + k]);
      }
      for (Index k = 0; k < count; ++k) add(first + k, blocks[k]);
    }
  }

  /// False if the matrix is not positive definite.
  SPECSYNC_DETAIL_APART bool factorize(const FixedUnknowns& gauge) {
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
    vectorized_with_broadcasts<(size > 2)>([&] {
      const Layout layout = this->layout();
      const SplitRows<count, size, lead> rows = x;  // stays in registers: nothing can alias it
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
      const auto x = [vector, order = layout.order](int k) {
        return vector + Index{order[k]} * height;
      };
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
        Steps::solve_padded_pivot(layout.values + layout.start[k] * area,
                                  Small<size>::at(x(k)) - Steps::column_sums(products), x(k));
      }
    });
  }

  /// The logarithm of the determinant of A, without the unknowns that are fixed.
  SPECSYNC_DETAIL_COLD double log_determinant() const {
    double sum = 0;
    for (int k = 0; k < pattern_.size(); ++k) {
      const double* inverse = factor_block(pattern_.starts()[k]);
      double product = 1;
      for (int a = 0; a < size; ++a) {
        if (inverse[a * (height + 1)] > 0) product *= inverse[a * (height + 1)];
      }
      sum -= 2 * std::log(std::clamp(product, 1 / huge, huge));
    }
    return sum;
  }

  /// A block of the factor, with its padding. Those on the diagonal are inverted.
  const double* factor_block(Index index) const { return values_.data() + index * area; }

  static constexpr int height = ColumnUpdate<size>::height;
  static constexpr Index area = ColumnUpdate<size>::area;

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
    const int* order;
    const double* values;
  };

  template <int rows, Store store, Right form = Right::plain>
  static void times(double* out, const double* left, const double* block) {
    multiply<rows, size, size, store, form, height>(out, left, block);
  }

  Layout layout() const {
    return {pattern_.starts().data(), rows_, pattern_.order().data(), values_.data()};
  }
  double* block(Index index) { return values_.data() + index * area; }

  SPECSYNC_DETAIL_INLINE LinkBlocks fetch(Link link, bool couples) {
    const int row = pattern_.position_of(link.from);
    const int column = pattern_.position_of(link.to);
    double* between =
        block(couples ? pattern_.block_index(std::max(row, column), std::min(row, column))
                      : pattern_.blocks());  // the spare room at the end
    const Index row_step = row > column ? 1 : height;
    const LinkBlocks blocks{
        diagonal(link.from), diagonal(link.to), {between, row_step, height + 1 - row_step}};
    constexpr Index line = cache_line / sizeof(double);
    for (Index at = 0; at < area + line - 1; at += line) {
      for (const View& view : {blocks.from, blocks.to, blocks.between}) {
        prefetch(view.values + std::min(at, area - 1));
      }
    }
    return blocks;
  }

  template <int count, int lead>
  static void forward(const Layout& layout, int k, const SplitRows<count, size, lead>& x) {
    const Index first = layout.start[k];
    const Index end = layout.start[k + 1];
    const Index own = layout.order[k];
    const double* block = layout.values + first * area;
    Small<count, size> known;
    Steps::template times_triangle<count, Right::transposed>(known.values, x.load(own).values,
                                                             block);
    x.store(own, known);
    for (Index p = first + 1; p < end; ++p) {
      const Index node = layout.order[layout.rows[p]];
      Small<count, size> sum = x.load(node);
      times<count, Store::subtract, Right::transposed>(sum.values, known.values, block += area);
      x.store(node, sum);
    }
  }

  template <int count, int lead>
  static void backward(const Layout& layout, int k, const SplitRows<count, size, lead>& x) {
    const Index first = layout.start[k];
    const Index own = layout.order[k];
    Small<count, size> sum = x.load(own);
    // The nearest row was solved last, so it is needed last.
    for (Index p = layout.start[k + 1] - 1; p > first; --p) {
      Small<count, size> part;
      times<count, Store::assign>(part.values, x.load(layout.order[layout.rows[p]]).values,
                                  layout.values + p * area);
      sum -= part;
    }
    Steps::template times_triangle<count, Right::plain>(sum.values, sum.values,
                                                        layout.values + first * area);
    x.store(own, sum);
  }

  bool eliminate(int k, Schedule& schedule, const FixedUnknowns& gauge) {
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

    if (gauge.translation_invariant != 0) {
      Steps::restore_row_sums(target, length, gauge.translation_invariant);
    }
    if (!Steps::finish(target, length, gauge.masks[pattern_.order()[k]])) return false;
    wait(k, start[k] + 1, turn_of(k, start[k] + 1));
    return true;
  }

  const Pattern& pattern_;
  const int* rows_;
  Vector values_;
};

}  // namespace specsync::detail
