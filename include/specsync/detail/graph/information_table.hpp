#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>

#include "specsync/detail/base/buffer.hpp"
#include "specsync/weights.hpp"

namespace specsync::detail {

/// The information matrices of a graph's measurements. One that the scalar weights give back takes
/// no room, and neither does a repeat of the last.
template <int d>
class InformationTable {
 public:
  /// Indices must ascend.
  SPECSYNC_DETAIL_APART void set(std::size_t index, const Information<d>& matrix, Weights weights) {
    const Triangle given = triangle_of(matrix);
    const Triangle implied = triangle_of(isotropic_information<d>(weights));
    constexpr double roundoff = 4 * epsilon;  // of deriving the weights
    bool differs = false;
    for (std::size_t k = 0; k < given.size(); ++k) {
      differs = differs || std::abs(given[k] - implied[k]) > roundoff * implied[k];
    }
    if (!differs) return;
    if (triangles_.empty() || triangles_[triangles_.size() - 1] != given) triangles_.append(given);
    while (numbered() < index) numbers_.append(0);
    numbers_.append(static_cast<std::uint32_t>(triangles_.size()));
  }

  SPECSYNC_DETAIL_APART Information<d> get(std::size_t index, Weights weights) const {
    if (index >= numbered() || numbers_[index] == 0) return isotropic_information<d>(weights);
    const double* entry = triangles_[numbers_[index] - 1].data();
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

  std::size_t numbered() const { return static_cast<std::size_t>(numbers_.size()); }

  static Triangle triangle_of(const Information<d>& matrix) {
    Triangle triangle;
    double* entry = triangle.data();
    for (int row = 0; row < size; ++row) {
      for (int col = row; col < size; ++col) *entry++ = matrix(row, col);
    }
    return triangle;
  }

  Buffer<Triangle> triangles_;
  Buffer<std::uint32_t> numbers_;  ///< each measurement's triangle, counted from 1; or 0
};

}  // namespace specsync::detail
