#pragma once

#include <algorithm>

#include "specsync/detail/base/small.hpp"

// The inner loops of a block Cholesky factorization: finished columns update a later one.

namespace specsync::detail {

/// The last `length` blocks in each column of a panel, from the row of the target on.
///
///     [ . . . ]
///     [ a b c ]  <- rows[0]      target(rows[q]) -= (its row of the tails) (their first row)^T
///     [ d e f ]  <- rows[1]
///           ^ last
struct Tails {
  const double* last;
  Index length;
  Index step;  ///< in blocks, from there to the column before, whose own step is one more
  int width;
  const int* rows;
};

template <int size>
class ColumnUpdate {
 public:
  static constexpr int height = padded<size>;  ///< a column of a block fills its registers
  static constexpr Index area = Index{height} * size;

  /// Whether two blocks go through update_pair(), which takes half of their columns at a time.
  static constexpr bool in_pairs = size == 6 && Register<4>::lanes == 4;
  /// The doubles that sums may keep in registers. With more, GCC spills them, even on NEON.
  static constexpr int room = 12 * register_lanes;
  /// The rows that go together, to keep the multipliers busy. The last group reads beyond the
  /// tails.
  static constexpr int group =
      in_pairs ? 2 : std::clamp<int>(room / area, 1, size == 1 ? 8 : (size > 3 ? 2 : 3));

  /// The target's block for a row lies `offset[row]` blocks from `origin`.
  static void apply(const Tails& tails, double* origin, const int* offset) {
    const auto place = [&](Index q) { return origin + offset[tails.rows[q]] * area; };
    if (tails.width == 1) {
      const auto first = Small<height, size>::at(tails.last);
      for (Index q = 0; q < tails.length; ++q) {
        multiply<height, size, size, Store::subtract, Right::transposed, height>(
            place(q), tails.last + q * area, first.values);
      }
      return;
    }
    for (Index q = 0; q < tails.length; q += group) {
      if constexpr (in_pairs) {
        double* second = q + 1 < tails.length ? place(q + 1) : nullptr;
        for (Index col = 0; col < size; col += 3) update_pair(tails, q, col, place(q), second);
      } else if constexpr (size > 6) {  // in two parts, whose sums fit the registers
        update_group<0, 4>(tails, q, place);
        update_group<4, size - 4>(tails, q, place);
      } else {
        update_group<0, size>(tails, q, place);
      }
    }
  }

 private:
  /// Visits each column at two distances from the start of its tail.
  template <class Visitor>
  static void for_each_column(const Tails& tails, Index left, Index right, const Visitor& visit) {
    const double* column = tails.last;
    for (Index step = tails.step; step < tails.step + tails.width; column -= step++ * area) {
      visit(opaque(column + left), opaque(column + right));
    }
  }

  /// By rank-one steps, so that the sums stay in registers and share each broadcast.
  template <int first_col, int cols, class Place>
  static void update_group(const Tails& tails, Index q, const Place& place) {
    constexpr int rows = group * height;
    auto sums = Small<rows, cols>::zero();
    for_each_column(tails, q * area, first_col, [&](const double* own, const double* first) {
      SPECSYNC_DETAIL_UNROLL
      for (Index at = 0; at < area; at += height) {
        Small<rows> left;
        if constexpr (size == 1) {
          left = Small<rows>::at(own);
        } else {
          SPECSYNC_DETAIL_UNROLL
          for (Index g = 0; g < group; ++g) {
            copy<height, 1>(left.values + g * height, own + g * area + at);
          }
        }
        multiply<rows, 1, cols, Store::add>(sums.values, left.values, first + at);
      }
    });
    SPECSYNC_DETAIL_UNROLL
    for (Index g = 0; g < group; ++g) {
      if (g > 0 && q + g >= tails.length) break;
      double* target = place(q + g) + first_col * height;
      SPECSYNC_DETAIL_UNROLL
      for (Index col = 0; col < cols; ++col) {
        scale<height, 1, Store::subtract>(target + col * height,
                                          sums.values + col * rows + g * height, 1);
      }
    }
  }

  /// Three columns of two 6 x 6 blocks, whose last two rows share a register.
  static void update_pair(const Tails& tails, Index q, Index first_col, double* upper,
                          double* lower) {
    using Four = typename Register<size - 2>::Type;
    using Two = typename Register<size - 4>::Type;
    // NOLINTBEGIN(modernize-avoid-c-arrays): std::array would drop the attributes of Four
    Four sums[3][3] = {};
    for_each_column(tails, q * area, first_col, [&](const double* own, const double* first) {
      for (Index at = 0; at < area; at += height) {
        const Two a = *reinterpret_cast<const Two*>(own + at + 4);
        const Two b = *reinterpret_cast<const Two*>(own + area + at + 4);
        const Four ends = {a[0], a[1], b[0], b[1]};
        SPECSYNC_DETAIL_UNROLL
        for (Index col = 0; col < 3; ++col) {
          sums[0][col] += *reinterpret_cast<const Four*>(own + at) * first[at + col];
          sums[1][col] += *reinterpret_cast<const Four*>(own + area + at) * first[at + col];
          sums[2][col] += ends * first[at + col];
        }
      }
    });
    // NOLINTEND(modernize-avoid-c-arrays)
    SPECSYNC_DETAIL_UNROLL
    for (Index col = 0; col < 3; ++col) {
      const Index at = (first_col + col) * height;
      *reinterpret_cast<Four*>(upper + at) -= sums[0][col];
      *reinterpret_cast<Two*>(upper + at + 4) -= Two{sums[2][col][0], sums[2][col][1]};
      if (lower == nullptr) continue;
      *reinterpret_cast<Four*>(lower + at) -= sums[1][col];
      *reinterpret_cast<Two*>(lower + at + 4) -= Two{sums[2][col][2], sums[2][col][3]};
    }
  }
};

}  // namespace specsync::detail
