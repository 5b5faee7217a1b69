#pragma once

#include <algorithm>
#include <cmath>
#include <utility>

#include "specsync/detail/base/dense.hpp"

namespace specsync::detail {

/// Brings the rows of a least-squares problem to echelon form by Householder reflections, one range
/// of columns after another. Unlike a Schur complement of the normal equations, it keeps the digits
/// of a weak row beside a stiff one, and tells what is undetermined.
class Echelon {
 public:
  Echelon() = default;
  explicit Echelon(Dense rows) : matrix(std::move(rows)) {}

  Dense matrix;
  Buffer<int> pivots;  ///< the column of each finished row, which is zero below that

  int rank() const { return static_cast<int>(pivots.size()); }

  /// Of the rows that are not finished.
  double length_of(int col) const {
    const double* rest = matrix.data() + col * matrix.rows() + rank();
    return std::sqrt(dot(rest, rest, matrix.rows() - rank()));
  }

  /// The columns before `first` are finished. What is left of one counts as zero unless it is
  /// longer than its entry in `floors`.
  SPECSYNC_DETAIL_COLD void reduce(int first, int last, const Vector& floors) {
    for (;;) {
      int pivot = absent;
      double most = 1;
      for (int col = first; col < last; ++col) {
        const double excess = length_of(col) / (floors[col] + tiny);
        if (excess <= most) continue;
        pivot = col;
        most = excess;
      }
      if (pivot == absent) break;
      reflect(pivot, first);
    }
    for (int col = first; col < last; ++col) {
      for (Index row = rank(); row < matrix.rows(); ++row) matrix(row, col) = 0;
    }
  }

 private:
  void reflect(int pivot, int first) {
    const int top = rank();
    const Index height = matrix.rows() - top;
    double* v = &matrix(top, pivot);
    // The largest entry goes on top, or a stiff row would swamp the others.
    Index largest = 0;
    for (Index k = 1; k < height; ++k) {
      largest = std::abs(v[k]) > std::abs(v[largest]) ? k : largest;
    }
    for (Index col = first; col < matrix.cols(); ++col) {
      std::swap(matrix(top, col), matrix(top + largest, col));
    }
    const double diagonal = -std::copysign(length_of(pivot), v[0]);
    v[0] -= diagonal;
    const double scale = 1 / (diagonal * v[0]);
    for (Index col = first; col < matrix.cols(); ++col) {
      double* column = &matrix(top, col);
      if (col != pivot) axpby(scale * dot(v, column, height), v, 1, column, height);
    }
    std::fill_n(v, height, 0.0);
    v[0] = diagonal;
    pivots.push_back(pivot);
  }
};

}  // namespace specsync::detail
