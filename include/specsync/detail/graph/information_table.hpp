#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

#include "specsync/detail/base/buffer.hpp"
#include "specsync/weights.hpp"

namespace specsync::detail {

/// The information matrices of a graph's measurements. One that the scalar weights give back takes
/// no room, and neither does a repeat of the last.
template <int d>
class InformationTable {
 public:
  SPECSYNC_DETAIL_APART void set(int index, const Information<d>& matrix, Weights weights) {
    const Triangle given = triangle_of(matrix);
    const Triangle implied = triangle_of(isotropic_information<d>(weights));
    constexpr double roundoff = 4 * epsilon;  // of deriving the weights
    bool differs = false;
    for (std::size_t k = 0; k < given.size(); ++k) {
      differs = differs || std::abs(given[k] - implied[k]) > roundoff * implied[k];
    }
    if (!differs) return;
    while (numbers_.size() <= index) numbers_.push_back(absent);
    if (last_ == absent || matrices_[last_].triangle != given) {
      if (unused_ == absent) {
        matrices_.push_back({given, 0, absent});
        unused_ = static_cast<int>(matrices_.size()) - 1;
      }
      last_ = std::exchange(unused_, matrices_[unused_].next_unused);
      matrices_[last_].triangle = given;
    }
    ++matrices_[numbers_[index] = last_].users;
  }

  /// So that the index can be set anew. It cannot throw.
  void clear(int index) {
    const int number = index < numbers_.size() ? std::exchange(numbers_[index], absent) : absent;
    if (number == absent || --matrices_[number].users > 0) return;
    matrices_[number].next_unused = std::exchange(unused_, number);
    last_ = absent;
  }

  SPECSYNC_DETAIL_APART Information<d> get(Index index, Weights weights) const {
    if (index >= numbers_.size() || numbers_[index] == absent)
      return isotropic_information<d>(weights);
    const double* entry = matrices_[numbers_[index]].triangle.data();
    Information<d> matrix;
    SPECSYNC_DETAIL_UNROLL
    for (int row = 0; row < size; ++row) {
      for (int col = row; col < size; ++col) matrix(row, col) = matrix(col, row) = *entry++;
    }
    return matrix;
  }

 private:
  static constexpr int size = pose_freedom<d>;
  using Triangle = std::array<double, size*(size + 1) / 2>;

  struct Shared {
    Triangle triangle;
    int users;
    int next_unused;
  };

  static Triangle triangle_of(const Information<d>& matrix) {
    Triangle triangle;
    double* entry = triangle.data();
    for (int row = 0; row < size; ++row) {
      for (int col = row; col < size; ++col) *entry++ = matrix(row, col);
    }
    return triangle;
  }

  Buffer<Shared> matrices_;
  Buffer<int> numbers_;  ///< of each measurement's matrix, or `absent`
  int last_ = absent;
  int unused_ = absent;
};

}  // namespace specsync::detail
