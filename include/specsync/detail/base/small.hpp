#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/base/simd.hpp"

namespace specsync::detail {

/// A small column-major matrix on plain loops. Each fixed-size Eigen expression instantiates dozens
/// of templates, which would be most of the library's compile time.
template <int rows, int cols = 1>
struct Small {
  static constexpr int count = rows * cols;
  double values[count];  // NOLINT(modernize-avoid-c-arrays): std::array's calls slow the compiler

  static Small at(const double* source) {
    Small matrix;
    copy<rows, cols>(matrix.values, source);
    return matrix;
  }

  static Small zero() {
    Small matrix;
    set_zero<rows, cols>(matrix.values);
    return matrix;
  }

  static Small identity(double diagonal = 1) {
    Small matrix = zero();
    for (int k = 0; k < std::min(rows, cols); ++k) matrix(k, k) = diagonal;
    return matrix;
  }

  void store(double* target) const { copy<rows, cols>(target, values); }
  void add_to(double* target) const { scale<rows, cols, Store::add>(target, values, 1); }
  void subtract_from(double* target) const {
    scale<rows, cols, Store::subtract>(target, values, 1);
  }

  double& operator[](int k) { return values[k]; }
  double operator[](int k) const { return values[k]; }
  double& operator()(int row, int col) { return values[col * rows + row]; }
  double operator()(int row, int col) const { return values[col * rows + row]; }

  template <int height, int width = 1>
  Small<height, width> part(int top, int left = 0) const {
    Small<height, width> block;
    for (int col = 0; col < width; ++col) {
      for (int row = 0; row < height; ++row) block(row, col) = (*this)(top + row, left + col);
    }
    return block;
  }

  template <int height, int width>
  void set_part(int top, int left, const Small<height, width>& block) {
    for (int col = 0; col < width; ++col) {
      for (int row = 0; row < height; ++row) (*this)(top + row, left + col) = block(row, col);
    }
  }

  Small<cols, rows> transposed() const {
    Small<cols, rows> mirrored;
    for (int col = 0; col < cols; ++col) {
      for (int row = 0; row < rows; ++row) mirrored.values[row * cols + col] = (*this)(row, col);
    }
    return mirrored;
  }

  double dot(const Small& other) const {
    double sum = values[0] * other[0];
    for (int k = 1; k < count; ++k) sum += values[k] * other[k];
    return sum;
  }

  double squared_norm() const { return dot(*this); }
  double norm() const { return std::sqrt(squared_norm()); }

  double trace() const {
    double sum = 0;
    for (int k = 0; k < rows; ++k) sum += (*this)(k, k);
    return sum;
  }

  Small& operator+=(const Small& other) {
    other.add_to(values);
    return *this;
  }
  Small& operator-=(const Small& other) {
    other.subtract_from(values);
    return *this;
  }
  friend Small operator+(Small a, const Small& b) { return a += b; }
  friend Small operator-(Small a, const Small& b) { return a -= b; }
  friend Small operator*(double factor, Small a) {
    scale<rows, cols, Store::assign>(a.values, a.values, factor);
    return a;
  }
};

template <int rows, int inner, int cols>
Small<rows, cols> operator*(const Small<rows, inner>& a, const Small<inner, cols>& b) {
  Small<rows, cols> product;
  multiply<rows, inner, cols, Store::assign>(product.values, a.values, b.values);
  return product;
}

/// a b^T.
template <int rows, int inner, int cols>
Small<rows, cols> times_transposed(const Small<rows, inner>& a, const Small<cols, inner>& b) {
  Small<rows, cols> product;
  multiply<rows, inner, cols, Store::assign, Right::transposed>(product.values, a.values, b.values);
  return product;
}

template <int rows, int cols, int options>
Small<rows, cols> from_eigen(const Eigen::Matrix<double, rows, cols, options, rows, cols>& matrix) {
  return Small<rows, cols>::at(matrix.data());
}

template <int rows, int cols>
Eigen::Matrix<double, rows, cols> to_eigen(const Small<rows, cols>& matrix) {
  Eigen::Matrix<double, rows, cols> converted;
  matrix.store(converted.data());
  return converted;
}

template <int d>
double determinant(const Small<d, d>& m) {
  if constexpr (d == 2) {
    return m(0, 0) * m(1, 1) - m(0, 1) * m(1, 0);
  } else {
    return m(0, 0) * (m(1, 1) * m(2, 2) - m(1, 2) * m(2, 1)) -
           m(0, 1) * (m(1, 0) * m(2, 2) - m(1, 2) * m(2, 0)) +
           m(0, 2) * (m(1, 0) * m(2, 1) - m(1, 1) * m(2, 0));
  }
}

/// x^T A^-1 x for a symmetric A, by elimination. `pivot_for(k, entry)` says what to divide by,
/// given what is left of diagonal entry k.
template <int size, class PivotFor>
double inverse_form(Small<size, size> matrix, Small<size> x, const PivotFor& pivot_for) {
  double sum = 0;
  SPECSYNC_DETAIL_UNROLL
  for (int k = 0; k < size; ++k) {
    const double reciprocal = 1 / pivot_for(k, matrix(k, k));
    sum += x[k] * reciprocal * x[k];
    SPECSYNC_DETAIL_UNROLL
    for (int col = 0; col < size; ++col) {
      if (col <= k) continue;  // with the loop begun at k + 1, GCC warns of a pass that never runs
      const double ratio = matrix(col, k) * reciprocal;
      x[col] -= ratio * x[k];
      for (int row = col; row < size; ++row) matrix(row, col) -= ratio * matrix(row, k);
    }
  }
  return sum;
}

/// By the cofactors.
template <int d>
Small<d, d> inverse(const Small<d, d>& m) {
  if constexpr (d == 2) {
    return 1 / determinant(m) * Small<2, 2>{{m(1, 1), -m(1, 0), -m(0, 1), m(0, 0)}};
  } else {
    Small<3, 3> adjugate;
    const auto at = [&](int row, int col) { return m(row % 3, col % 3); };
    for (int col = 0; col < 3; ++col) {
      for (int row = 0; row < 3; ++row) {
        adjugate(row, col) = at(col + 1, row + 1) * at(col + 2, row + 2) -
                             at(col + 2, row + 1) * at(col + 1, row + 2);
      }
    }
    return 1 / determinant(m) * adjugate;
  }
}

}  // namespace specsync::detail
