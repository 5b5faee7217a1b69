#pragma once

#include <algorithm>
#include <utility>

#include "specsync/detail/base/dense.hpp"
#include "specsync/detail/linalg/block_cholesky.hpp"

// Parts of A^-1 from its block Cholesky factor, without the whole.

namespace specsync::detail {

/// A thin matrix B with a few square blocks that are not zero. A node may come more than once.
struct SparseColumns {
  Buffer<int> nodes;
  Vector blocks;  ///< one for each entry of `nodes`

  template <int size>
  void add(int node, const Small<size, size>& block) {
    nodes.push_back(node);
    block.store(blocks.extend(block.count));
  }

  void clear() {
    nodes.shrink_to(0);
    blocks.shrink_to(0);
  }
};

/// Subtracts a product of padded blocks.
template <int size, Right form>
SPECSYNC_DETAIL_INLINE void subtract_product(double* out, const double* left, const double* right) {
  multiply<padded<size>, size, size, Store::subtract, form, padded<size>>(out, left, right);
}

/// The same, compiled once for all but the innermost loops.
template <int size>
SPECSYNC_DETAIL_APART void subtract_times_transposed(double* out, const double* left,
                                                     const double* right) {
  vectorized([=] { subtract_product<size, Right::transposed>(out, left, right); });
}

/// The blocks of Z = A^-1 that the factor has, in its layout, from Takahashi's equations.
/// With U = L_.k L_kk^-1 below the diagonal, Z_.k = -Z U and Z_kk = L_kk^-T L_kk^-1 - U^T Z_.k need
/// Z only on the factor's pattern, and only in later columns.
template <int size>
SPECSYNC_DETAIL_APART Vector selected_inverse(const BlockCholesky<size>& factor) {
  constexpr int height = padded<size>;
  constexpr Index area = Index{height} * size;
  constexpr auto subtract = subtract_times_transposed<size>;
  const auto transpose = [](double factor_by, const double* in, double* out) {
    for (int k = 0; k < size * size; ++k) {
      out[k / size * height + k % size] = factor_by * in[k % size * height + k / size];
    }
  };
  const Pattern& pattern = factor.pattern();
  const Buffer<Index>& start = pattern.starts();
  const int* rows = pattern.rows().data();
  Vector inverse = Vector::zeros(pattern.blocks() * area, pattern.arena());
  Vector scratch;
  for (int k = pattern.size() - 1; k >= 0; --k) {
    const Index below = start[k + 1] - start[k] - 1;
    const Index first = start[k] + 1;
    const Index length = (2 * below + 2) * area;
    if (scratch.size() < length) scratch = Vector(2 * length);
    std::fill_n(scratch.data(), length, 0.0);
    double* u = scratch.data();        // U^T, block by block
    double* z = u + below * area;      // Z_.k^T
    double* pivot = z + below * area;  // -L_kk^-T
    double* mirrored = pivot + area;
    transpose(-1, factor.factor_block(start[k]), pivot);
    for (Index p = 0; p < below; ++p) subtract(u + p * area, pivot, factor.factor_block(first + p));
    for (Index q = 0; q < below; ++q) {
      const Index at = start[rows[first + q]];
      subtract(z + q * area, u + q * area, &inverse[at * area]);
      vectorized([=, blocks = inverse.data()] {
        auto sum = Small<height, size>::at(z + q * area);
        for (Index p = q + 1, place = at; p < below; ++p) {
          while (rows[place] != rows[first + p]) ++place;
          subtract_product<size, Right::transposed>(z + p * area, u + q * area,
                                                    blocks + place * area);
          subtract_product<size, Right::plain>(sum.values, u + p * area, blocks + place * area);
        }
        sum.store(z + q * area);
      });
    }
    double* own = &inverse[start[k] * area];
    copy_scaled(-1, pivot, mirrored, area);
    subtract(own, pivot, mirrored);
    for (Index p = 0; p < below; ++p) {
      subtract(own, u + p * area, z + p * area);
      transpose(1, z + p * area, &inverse[(first + p) * area]);
    }
  }
  return inverse;
}

/// The diagonal blocks of A^-1, by node.
template <int size>
SPECSYNC_DETAIL_COLD Vector inverse_diagonal(const BlockCholesky<size>& factor) {
  const Pattern& pattern = factor.pattern();
  const Vector inverse = selected_inverse(factor);
  Vector diagonal(Index{pattern.size()} * size * size);
  for (int k = 0; k < pattern.size(); ++k) {
    copy_rows(size, size, &inverse[pattern.starts()[k] * factor.area], factor.height,
              &diagonal[Index{pattern.order()[k]} * size * size], size);
  }
  return diagonal;
}

/// B^T A^-1 B = |L^-1 B|^2, by a forward solve that touches only the ancestors of B's nodes. Given
/// the selected inverse, it stops as soon as that has all the blocks that are still needed.
template <int size>
class InverseForms {
 public:
  /// The factor must outlive it.
  SPECSYNC_DETAIL_COLD explicit InverseForms(const BlockCholesky<size>& factor,
                                             Vector selected = {})
      : factor_(factor),
        pattern_(factor.pattern()),
        rows_(pattern_.rows().data()),
        selected_(std::move(selected)),
        slot_(Buffer<int>::filled(pattern_.size(), Pattern::none)),
        pending_(Buffer<int>::with_room(pattern_.size())) {}
  SPECSYNC_DETAIL_COLD ~InverseForms() = default;

  SPECSYNC_DETAIL_APART Small<size, size> of(const SparseColumns& load) {
    blocks_.shrink_to(0);
    for (Index k = 0; k < load.nodes.size(); ++k) {
      double* x = block_of(pattern_.position_of(load.nodes[k]));
      const double* given = &load.blocks[k * size * size];
      for (int a = 0; a < size * size; ++a) x[a % size * height + a / size] += given[a];
    }
    Block form{};
    while (!pending_.empty() && !are_all_selected()) eliminate_first(form);
    add_selected(form);
    return form.template part<size, size>(0, 0);
  }

 private:
  static constexpr int height = padded<size>;
  using Block = Small<height, size>;
  static constexpr auto subtract = subtract_times_transposed<size>;

  /// Of the right-hand side. It is transposed, so that it multiplies from the left.
  SPECSYNC_DETAIL_APART double* block_of(int column) {
    if (slot_[column] == Pattern::none) {
      slot_[column] = static_cast<int>(blocks_.size());
      blocks_.push_back({});
      pending_.push_back(-column);
      std::push_heap(pending_.begin(), pending_.end());
    }
    return blocks_[slot_[column]].values;
  }

  /// The rows of one column are all joined to each other in the factor.
  bool are_all_selected() const {
    const Index* start = &pattern_.starts()[-pending_[0]];
    if (selected_.empty() || start[1] - start[0] < pending_.size()) return false;
    Index count = 0;
    for (Index p = start[0]; p < start[1]; ++p) count += slot_[rows_[p]] != Pattern::none ? 1 : 0;
    return count == pending_.size();
  }

  void eliminate_first(Block& form) {
    const int column = -pending_[0];
    std::pop_heap(pending_.begin(), pending_.end());
    pending_.pop_back();
    const Index* start = &pattern_.starts()[column];
    Block negated{};
    subtract(negated.values, block_of(column), factor_.factor_block(start[0]));
    slot_[column] = Pattern::none;
    const Block known = -1 * negated;
    subtract(form.values, known.values, negated.values);
    for (Index p = start[0] + 1; p < start[1]; ++p) {
      if (slot_[rows_[p]] == Pattern::none) block_of(rows_[p]);
    }
    vectorized([=, blocks = blocks_.data(), slot = slot_.data(), first = factor_.factor_block(0),
                rows = rows_] {
      for (Index p = start[0] + 1; p < start[1]; ++p) {
        subtract_product<size, Right::transposed>(blocks[slot[rows[p]]].values, known.values,
                                                  first + p * Block::count);
      }
    });
  }

  /// Adds x^T Z x for the pending blocks x, as its lower triangle and the transpose of that.
  void add_selected(Block& form) {
    std::sort_heap(pending_.begin(), pending_.end());
    Block half{};
    for (Index k = 0; k < pending_.size(); ++k) {
      const int column = -pending_[k];
      const double* own = blocks_[slot_[column]].values;
      const Index diagonal = pattern_.starts()[column];
      Block image{};
      subtract(image.values, own, &selected_[diagonal * Block::count]);
      vectorized([&] {
        Block sum = 0.5 * image;
        for (Index later = k - 1, p = diagonal; later >= 0; --later) {
          while (rows_[p] != -pending_[later]) ++p;
          subtract_product<size, Right::plain>(sum.values, blocks_[slot_[rows_[p]]].values,
                                               &selected_[p * Block::count]);
        }
        image = sum;
      });
      subtract(half.values, image.values, own);
    }
    for (int a = 0; a < size * size; ++a) {
      form(a % size, a / size) += half(a % size, a / size) + half(a / size, a % size);
    }
    for (const int negated_column : pending_) slot_[-negated_column] = Pattern::none;
    pending_.shrink_to(0);
  }

  const BlockCholesky<size>& factor_;
  const Pattern& pattern_;
  const int* rows_;
  Vector selected_;
  Buffer<int> slot_;     ///< by column: its place in blocks_, while it is pending
  Buffer<int> pending_;  ///< a heap of negated columns, so that the first is on top
  Buffer<Block> blocks_;
};

}  // namespace specsync::detail
