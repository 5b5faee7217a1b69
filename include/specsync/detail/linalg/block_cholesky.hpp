#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <utility>

#include "specsync/detail/linalg/kernels.hpp"
#include "specsync/detail/linalg/pattern.hpp"
#include "specsync/detail/workspace.hpp"

namespace specsync::detail {

/// A left-looking sparse Cholesky factorization A = L L^T on size x size blocks. The matrix is
/// assembled in the factor's own storage. Diagonal blocks of L are kept inverted.
template <int size>
class BlockCholesky {
 public:
  using Block = Eigen::Matrix<double, size, size>;
  using BlockView = Eigen::Map<Block, Eigen::Unaligned, Eigen::OuterStride<padded<size>>>;

  /// The entries are undefined until set_zero().
  explicit BlockCholesky(const Pattern& pattern)
      : pattern_(pattern), rows_(pattern.rows().data()), values_(pattern.blocks() * area) {}

  void set_zero() { std::fill_n(values_.data(), pattern_.blocks() * area, 0.0); }

  BlockView diagonal(int node) {
    return BlockView(block(pattern_.starts()[pattern_.position_of(node)]));
  }

  /// Adds `value` at (row_node, column_node), and so its transpose at the mirrored place.
  void add(int row_node, int column_node, const Block& value) {
    const int row = pattern_.position_of(row_node);
    const int column = pattern_.position_of(column_node);
    if (row > column) {
      BlockView(block(pattern_.block_index(row, column))) += value;
    } else {
      BlockView(block(pattern_.block_index(column, row))) += value.transpose();
    }
  }

  /// False if the matrix is not positive definite.
  bool factorize() {
    const int n = pattern_.size();
    Schedule schedule{Workspace<int>(n, none), Workspace<int>(n), Workspace<Eigen::Index>(n),
                      Workspace<int>(n)};
    bool definite = true;
    vectorized([&] {
      for (int k = 0; k < n && definite; ++k) definite = eliminate(k, schedule);
    });
    return definite;
  }

  /// x <- x A^-1 for `count` row vectors at once. x.load(k, to) and x.store(k, from) copy the
  /// count x size block of the node that is eliminated at step k.
  template <int count, class Unknowns>
  void solve(const Unknowns& x) const {
    vectorized([&] {
      const Layout layout = this->layout();
      const Unknowns unknowns = x;  // stays in registers: nothing can alias it
      const int n = pattern_.size();
      for (int k = 0; k < n; ++k) forward<count>(layout, k, unknowns);
      for (int k = n - 1; k >= 0; --k) backward<count>(layout, k, unknowns);
    });
  }

  /// The same for a count x (size n) matrix in elimination order.
  template <int count>
  void solve(double* x) const {
    solve<count>(InOrder<count>{x});
  }

 private:
  template <int count>
  struct InOrder {
    double* values;
    void load(Eigen::Index k, double* to) const {
      copy<count, size>(to, values + k * count * size);
    }
    void store(Eigen::Index k, const double* from) const {
      copy<count, size>(values + k * count * size, from);
    }
  };

  static constexpr int height = padded<size>;  // a column of a block fills its registers
  static constexpr Eigen::Index area = Eigen::Index{height} * size;
  static constexpr int none = -1;
  static constexpr int panel = Pattern::panel_width;

  /// Each finished column waits in the list of the next row in which it has a block.
  struct Schedule {
    Workspace<int> first_waiting;
    Workspace<int> next_waiting;
    Workspace<Eigen::Index> next_block;
    Workspace<int> offset_of_row;  ///< within the column being computed
  };

  /// Plain pointers, which the compiler can keep in registers.
  struct Layout {
    const Eigen::Index* start;
    const int* rows;
    const std::int8_t* panels;
    const double* values;

    /// The blocks below a panel are left to its last column, which takes all its columns at once.
    bool ends_panel(int k) const { return panels[k] == 0; }
    Eigen::Index own_end(int k) const {
      return panels[k] > 0 ? start[k] + 1 + panels[k] : start[k + 1];
    }

    /// For `width` columns that end at k: where each has its share of the last `length` rows.
    template <int width>
    std::array<const double*, width> tails(int k, Eigen::Index length) const {
      std::array<const double*, width> pointers;
      for (int j = 0; j < width; ++j) {
        pointers[j] = values + (start[k + 2 - width + j] - length) * area;
      }
      return pointers;
    }
  };

  template <int rows, Store store, Right form = Right::plain>
  static void times(double* out, const double* left, const double* block) {
    multiply<rows, size, size, store, form, height>(out, left, block);
  }

  Layout layout() const {
    return {pattern_.starts().data(), rows_, pattern_.panels().data(), values_.data()};
  }
  double* block(Eigen::Index index) { return values_.data() + index * area; }

  template <int count, class Unknowns>
  static void forward(const Layout& layout, int k, const Unknowns& x) {
    constexpr Eigen::Index stride = Eigen::Index{count} * size;
    const Eigen::Index first = layout.start[k] + 1;
    alignas(32) std::array<double, stride * panel> known;
    alignas(32) std::array<double, stride> sum;
    x.load(k, sum.data());
    times<count, Store::assign, Right::transposed>(known.data(), sum.data(),
                                                   layout.values + (first - 1) * area);
    x.store(k, known.data());
    if (!layout.ends_panel(k)) {
      for (Eigen::Index p = first, end = layout.own_end(k); p < end; ++p) {
        const int row = layout.rows[p];
        x.load(row, sum.data());
        times<count, Store::subtract, Right::transposed>(sum.data(), known.data(),
                                                         layout.values + p * area);
        x.store(row, sum.data());
      }
      return;
    }
    const Eigen::Index length = layout.start[k + 1] - first;
    const auto columns = layout.template tails<panel>(k, length);
    for (int j = 0; j < panel; ++j) x.load(k + 1 - panel + j, known.data() + j * stride);
    for (Eigen::Index q = 0; q < length; ++q) {
      const int row = layout.rows[first + q];
      x.load(row, sum.data());
      for (int j = 0; j < panel; ++j) {
        times<count, Store::subtract, Right::transposed>(sum.data(), known.data() + j * stride,
                                                         columns[j] + q * area);
      }
      x.store(row, sum.data());
    }
  }

  template <int count, class Unknowns>
  static void backward(const Layout& layout, int k, const Unknowns& x) {
    constexpr Eigen::Index stride = Eigen::Index{count} * size;
    const Eigen::Index first = layout.start[k] + 1;
    alignas(32) std::array<double, stride> known;
    if (layout.ends_panel(k)) {
      const Eigen::Index length = layout.start[k + 1] - first;
      const auto columns = layout.template tails<panel>(k, length);
      alignas(32) std::array<double, stride * panel> sums;
      for (int j = 0; j < panel; ++j) x.load(k + 1 - panel + j, sums.data() + j * stride);
      for (Eigen::Index q = 0; q < length; ++q) {
        x.load(layout.rows[first + q], known.data());
        for (int j = 0; j < panel; ++j) {
          times<count, Store::subtract>(sums.data() + j * stride, known.data(),
                                        columns[j] + q * area);
        }
      }
      for (int j = 0; j < panel; ++j) x.store(k + 1 - panel + j, sums.data() + j * stride);
    }
    alignas(32) std::array<double, stride> own;
    x.load(k, own.data());
    // The nearest row was solved last, so it is needed last.
    for (Eigen::Index p = layout.ends_panel(k) ? first : layout.own_end(k); p-- > first;) {
      x.load(layout.rows[p], known.data());
      times<count, Store::subtract>(own.data(), known.data(), layout.values + p * area);
    }
    times<count, Store::assign>(known.data(), own.data(), layout.values + (first - 1) * area);
    x.store(k, known.data());
  }

  /// Subtracts from the target column the products of `width` columns with their own first blocks.
  template <int width, class Offset>
  static void update(double* target, const std::array<const double*, width> columns,
                     Eigen::Index length, const Offset& offset_of) {
    alignas(32) std::array<double, area * width> pivot_row;
    for (int j = 0; j < width; ++j) copy<height, size>(pivot_row.data() + j * area, columns[j]);
    for (Eigen::Index q = 0; q < length; ++q) {
      double* place = target + offset_of(q) * area;
      alignas(32) std::array<double, area> sum;
      copy<height, size>(sum.data(), place);
      for (int j = 0; j < width; ++j) {
        times<height, Store::subtract, Right::transposed>(sum.data(), columns[j] + q * area,
                                                          pivot_row.data() + j * area);
      }
      copy<height, size>(place, sum.data());
    }
  }

  bool eliminate(int k, Schedule& schedule) {
    const Layout layout = this->layout();
    const Eigen::Index* start = layout.start;
    int* offset = schedule.offset_of_row.data();
    const auto wait = [&](int column, Eigen::Index p) {
      if (p == layout.own_end(column)) return;
      schedule.next_block[column] = p;
      schedule.next_waiting[column] = std::exchange(schedule.first_waiting[layout.rows[p]], column);
    };

    double* target = block(start[k]);
    const auto length = static_cast<int>(start[k + 1] - start[k]);
    for (int q = 0; q < length; ++q) offset[layout.rows[start[k] + q]] = q;
    for (int column = schedule.first_waiting[k]; column != none;) {
      const Eigen::Index first = schedule.next_block[column];
      const Eigen::Index shared = start[column + 1] - first;
      const auto scattered = [offset, rows = layout.rows + first](Eigen::Index q) {
        return offset[rows[q]];
      };
      if (!layout.ends_panel(column)) {
        update<1>(target, layout.template tails<1>(column, shared), shared, scattered);
      } else if (size == 1 && shared == length) {  // scalars vectorize only down the column
        update<panel>(target, layout.template tails<panel>(column, shared), shared,
                      [](Eigen::Index q) { return q; });
      } else {
        update<panel>(target, layout.template tails<panel>(column, shared), shared, scattered);
      }
      wait(std::exchange(column, schedule.next_waiting[column]), first + 1);
    }

    if (!invert_cholesky_factor(target)) return false;
    for (int q = 1; q < length; ++q) {
      times<height, Store::assign, Right::transposed>(target + q * area, target + q * area, target);
    }
    wait(k, start[k] + 1);
    return true;
  }

  /// Replaces a block by the inverse of its lower Cholesky factor.
  static bool invert_cholesky_factor(double* pivot) {
    Block lower = BlockView(pivot);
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
    BlockView{pivot} = inverse;
    return true;
  }

  const Pattern& pattern_;
  const int* rows_;
  Workspace<double> values_;
};

}  // namespace specsync::detail
