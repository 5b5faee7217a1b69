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
    if (matrices_.empty() || matrices_[last_].users == 0 || matrices_[last_].triangle != given) {
      if (unused_.empty()) {
        matrices_.push_back({given, 0});
        unused_.push_back(static_cast<int>(matrices_.size()) - 1);
      }
      matrices_[last_ = unused_.pop_back()].triangle = given;
    }
    ++matrices_[numbers_[index] = last_].users;
  }

  /// So that the index can be set anew.
  void clear(int index) {
    if (index >= numbers_.size() || numbers_[index] == absent) return;
    if (matrices_[numbers_[index]].users == 1) unused_.push_back(numbers_[index]);
    --matrices_[std::exchange(numbers_[index], absent)].users;
  }

  SPECSYNC_DETAIL_APART Information<d> get(Index index, Weights weights) const {
    if (index >= numbers_.size() || numbers_[index] == absent) {
      return isotropic_information<d>(weights);
    }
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
  Buffer<int> unused_;   ///< numbers
  int last_ = 0;
};

}  // namespace specsync::detail
