#pragma once

#include <algorithm>

#include "specsync/detail/base/callback.hpp"
#include "specsync/detail/base/double_double.hpp"
#include "specsync/detail/linalg/selected_inverse.hpp"

namespace specsync::detail {

/// A = L D L^T in double-double arithmetic, for matrices that roundoff would ruin. It is plain
/// right-looking code for any block size, and takes some thirty times as long as BlockCholesky. The
/// matrix is assembled from its square root, since adding the entries up is where digits are lost.
class ExtendedCholesky {
 public:
  enum class Singular { refuse, accept };

  /// Of a semidefinite matrix: a generalized inverse, or the sum of v v^T over its null vectors.
  enum class Part { inverse, null_space };

  /// Whether a factorization ends within about ten seconds.
  static bool is_affordable(const Pattern& pattern, int size) {
    constexpr double max_multiplications = 2e9;  // some 5 ns each
    return pattern.work() * size * size * size < max_multiplications;
  }

  SPECSYNC_DETAIL_COLD ExtendedCholesky(const Pattern& pattern, int size)
      : pattern_(pattern),
        rows_(pattern.rows().data()),
        size_(size),
        values_(Numbers::zeros(pattern.blocks() * size * size)),
        reciprocals_(Numbers::zeros(Index{pattern.size()} * size)),
        null_(Numbers::zeros(reciprocals_.size())) {}

  void add_entry(int node, int row, int col, double value) {
    DoubleDouble& entry = at(diagonal_row(pattern_.position_of(node)) + row, col);
    entry = entry.plus_product({value, 0}, {1, 0});
  }

  /// Adds weight a b^T to the block of two nodes, or of one with itself.
  SPECSYNC_DETAIL_COLD void add_product(double weight, int a_node, const double* a, int b_node,
                                        const double* b) {
    int row_block = pattern_.position_of(a_node);
    int column = pattern_.position_of(b_node);
    if (row_block < column) {
      std::swap(row_block, column);
      std::swap(a, b);
    }
    const Index first_row = row_block == column ? diagonal_row(column)
                                                : size_ * pattern_.block_index(row_block, column);
    for (int row = 0; row < size_; ++row) {
      if (a[row] == 0) continue;
      const DoubleDouble scaled = DoubleDouble{weight, 0} * DoubleDouble{a[row], 0};
      for (int col = 0; col < size_; ++col) {
        DoubleDouble& entry = at(first_row + row, col);
        if (b[col] != 0) entry = entry.plus_product(scaled, {b[col], 0});
      }
    }
  }

  /// Adds weight v v^T, where v is `a` at one node and `b` at another.
  void add_square(double weight, int a_node, const double* a, int b_node, const double* b) {
    add_product(weight, a_node, a, a_node, a);
    add_product(weight, b_node, b, b_node, b);
    add_product(weight, a_node, a, b_node, b);
  }

  /// False if the matrix is not positive definite, unless it may be singular.
  SPECSYNC_DETAIL_COLD bool factorize(const FixedUnknowns& gauge,
                                      Singular singular = Singular::refuse) {
    constexpr double vanished = 1e-25;  // of a pivot: 31 digits, less six for the sums into it
    Vector noise(reciprocals_.size());
    for (int k = 0; k < pattern_.size(); ++k) {
      for (int c = 0; c < size_; ++c) {
        noise[Index{k} * size_ + c] = vanished * at(diagonal_row(k) + c, c).high;
      }
    }
    for (int k = 0; k < pattern_.size(); ++k) {
      for (int c = 0; c < size_; ++c) {
        const Index unknown = Index{k} * size_ + c;
        const DoubleDouble pivot = at(diagonal_row(k) + c, c);
        if (!gauge.is_fixed(pattern_.order()[k], c)) {
          const bool vanishes = singular == Singular::accept && pivot.high <= noise[unknown];
          if (!is_finite(pivot.high) || (!vanishes && pivot.high <= 0)) return false;
          (vanishes ? null_ : reciprocals_)[unknown] =
              vanishes ? DoubleDouble{1, 0} : pivot.reciprocal();
          is_singular_ = is_singular_ || vanishes;
        }
        eliminate(k, c);
      }
    }
    return true;
  }

  bool is_singular() const { return is_singular_; }

  /// x <- A^-1 x. `place(node, unknown)` is where that entry of x lies, or null if it is zero.
  SPECSYNC_DETAIL_COLD void solve(Callback<double*(int, int)> place) const {
    Numbers x(reciprocals_.size());
    const auto entry = [&](Index unknown) {
      return place(pattern_.order()[unknown / size_], static_cast<int>(unknown % size_));
    };
    for (Index u = 0; u < x.size(); ++u) x[u] = {entry(u) != nullptr ? *entry(u) : 0, 0};
    for (Index u = 0; u < x.size(); ++u) {
      const DoubleDouble known = -x[u];
      for_each_below(
          u, [&](Index other, DoubleDouble l) { x[other] = x[other].plus_product(l, known); });
    }
    for (Index u = x.size() - 1; u >= 0; --u) {
      DoubleDouble sum = x[u] * reciprocals_[u];
      for_each_below(u, [&](Index other, DoubleDouble l) { sum = sum.plus_product(-l, x[other]); });
      x[u] = sum;
      if (double* target = entry(u)) *target = sum.high;
    }
  }

  /// As InverseForms::of() for a BlockCholesky.
  SPECSYNC_DETAIL_COLD Dense inverse_form(const SparseColumns& load, Part part) const {
    auto slot = Buffer<int>::filled(pattern_.size(), Pattern::none);
    const Buffer<int> columns = pattern_.reach(load.nodes, slot);
    Numbers x = Numbers::zeros(columns.size() * size_ * size_);
    const auto row = [&](Index unknown) {
      return &x[(Index{slot[unknown / size_]} * size_ + unknown % size_) * size_];
    };
    for (Index k = 0; k < load.blocks.size(); ++k) {
      const Index column = pattern_.position_of(load.nodes[k / size_ / size_]);
      DoubleDouble& entry = row(column * size_ + k % size_)[k / size_ % size_];
      entry = entry.plus_product({load.blocks[k], 0}, {1, 0});
    }
    Dense form(size_, size_);
    for (Index k = 0; k < columns.size() * size_; ++k) {
      const Index u = Index{columns[k / size_]} * size_ + k % size_;
      const DoubleDouble* known = row(u);
      for (int a = 0; a < size_; ++a) {
        for (int b = 0; b < size_; ++b) {
          form(a, b) += known[a].high * known[b].high * weights(part)[u].high;
        }
        for_each_below(u, [&](Index other, DoubleDouble l) {
          row(other)[a] = row(other)[a].plus_product(-l, known[a]);
        });
      }
    }
    return form;
  }

  /// As inverse_diagonal() of a BlockCholesky.
  SPECSYNC_DETAIL_COLD Vector inverse_diagonal(Part part) const {
    Numbers inverse = Numbers::zeros(values_.size());
    Vector diagonal(reciprocals_.size() * size_);
    for (int k = pattern_.size() - 1; k >= 0; --k) {
      for (int c = size_ - 1; c >= 0; --c) {
        const auto z = [&](Index row) -> DoubleDouble& { return inverse[row * size_ + c]; };
        for_each_pair(k, c, [&](Index p, Index q, Index shared) {
          z(p) = z(p).plus_product(-inverse[shared], at(q, c));
          if (p != q) z(q) = z(q).plus_product(-inverse[shared], at(p, c));
        });
        const Index own = diagonal_row(k) + c;
        z(own) = weights(part)[Index{k} * size_ + c];
        for (Index p = own + 1; p < diagonal_row(k + 1); ++p) {
          z(own) = z(own).plus_product(-z(p), at(p, c));
        }
        double* block = &diagonal[Index{pattern_.order()[k]} * size_ * size_];
        for (int r = c; r < size_; ++r) {
          block[c * size_ + r] = block[r * size_ + c] = z(own + r - c).high;
        }
      }
    }
    return diagonal;
  }

 private:
  using Numbers = Buffer<DoubleDouble>;

  // The blocks are row-major, so a column of blocks is one tall matrix with size_ entries to a row.
  Index diagonal_row(int column) const { return pattern_.starts()[column] * size_; }
  DoubleDouble& at(Index row, Index col) { return values_[row * size_ + col]; }
  const DoubleDouble& at(Index row, Index col) const { return values_[row * size_ + col]; }
  const Numbers& weights(Part part) const { return part == Part::inverse ? reciprocals_ : null_; }

  /// Visits the entries of L that lie below one unknown's pivot and are not zero.
  SPECSYNC_DETAIL_APART void for_each_below(Index unknown,
                                            Callback<void(Index, DoubleDouble)> visit) const {
    const auto k = static_cast<int>(unknown / size_);
    const auto c = static_cast<int>(unknown % size_);
    for (Index p = pattern_.starts()[k], first = c + 1; p < pattern_.starts()[k + 1];
         ++p, first = 0) {
      for (Index r = first; r < size_; ++r) {
        const DoubleDouble l = at(p * size_ + r, c);
        if (l.high != 0) visit(Index{rows_[p]} * size_ + r, l);
      }
    }
  }

  /// Visits the rows p >= q below a pivot, with the index of the entry in which their unknowns
  /// meet.
  SPECSYNC_DETAIL_APART void for_each_pair(int k, int c,
                                           Callback<void(Index, Index, Index)> visit) const {
    const Index end = pattern_.starts()[k + 1];
    for (Index q = diagonal_row(k) + c + 1; q < end * size_; ++q) {
      const Index col = q % size_;
      Index target = pattern_.starts()[rows_[q / size_]];
      for (Index block = q / size_, first = col; block < end; ++block, first = 0) {
        while (rows_[target] != rows_[block]) ++target;
        for (Index r = first; r < size_; ++r) {
          visit(block * size_ + r, q, (target * size_ + r) * size_ + col);
        }
      }
    }
  }

  void eliminate(int k, int c) {
    const DoubleDouble reciprocal = reciprocals_[Index{k} * size_ + c];
    DoubleDouble ratio{};
    if (reciprocal.high != 0) {
      for_each_pair(k, c, [&](Index p, Index q, Index shared) {
        if (p == q) ratio = -(at(q, c) * reciprocal);
        if (ratio.high != 0) values_[shared] = values_[shared].plus_product(at(p, c), ratio);
      });
    }
    for (Index p = diagonal_row(k) + c + 1; p < diagonal_row(k + 1); ++p) {
      at(p, c) = at(p, c) * reciprocal;
    }
  }

  const Pattern& pattern_;
  const int* rows_;
  int size_;
  Numbers values_;
  Numbers reciprocals_;  ///< of the pivots; zero for an unknown that is fixed or free
  Numbers null_;         ///< one for an unknown that is free
  bool is_singular_ = false;
};

}  // namespace specsync::detail
