#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/base/vectors.hpp"

namespace specsync::detail {

/// A column-major matrix of a few dozen rows at most, as in a Rayleigh-Ritz step.
class Dense {
 public:
  Dense() = default;
  SPECSYNC_DETAIL_APART Dense(Index rows, Index cols)
      : rows_(rows), cols_(cols), values_(Vector::zeros(rows * cols)) {}
  SPECSYNC_DETAIL_APART Dense(Index rows, Index cols, const double* values) : Dense(rows, cols) {
    copy_scaled(1, values, data(), rows * cols);
  }
  template <int rows, int cols>
  explicit Dense(const Small<rows, cols>& matrix) : Dense(rows, cols, matrix.values) {}

  Index rows() const { return rows_; }
  Index cols() const { return cols_; }
  double* data() { return values_.data(); }
  const double* data() const { return values_.data(); }
  double& operator()(Index row, Index col) { return values_[col * rows_ + row]; }
  double operator()(Index row, Index col) const { return values_[col * rows_ + row]; }
  bool is_finite() const { return all_finite(data(), values_.size()); }
  double squared_norm() const { return dot(values_, values_); }

  SPECSYNC_DETAIL_COLD Dense part(Index top, Index left, Index rows, Index cols) const {
    assert(top + rows <= rows_ && left + cols <= cols_);
    Dense block(rows, cols);
    copy_rows(static_cast<int>(rows), cols, data() + left * rows_ + top, rows_, block.data(), rows);
    return block;
  }

  SPECSYNC_DETAIL_COLD void add(const Dense& block, double factor = 1, Index top = 0,
                                Index left = 0) {
    for (Index col = 0; col < block.cols_; ++col) {
      for (Index row = 0; row < block.rows_; ++row) {
        (*this)(top + row, left + col) += factor * block(row, col);
      }
    }
  }

  SPECSYNC_DETAIL_COLD Dense transposed() const {
    Dense mirrored(cols_, rows_);
    for (Index col = 0; col < cols_; ++col) {
      for (Index row = 0; row < rows_; ++row) {
        mirrored.data()[row * cols_ + col] = (*this)(row, col);
      }
    }
    return mirrored;
  }

  SPECSYNC_DETAIL_COLD Dense operator*(const Dense& right) const {
    assert(cols_ == right.rows_);
    Dense product(rows_, right.cols_);
    for (Index col = 0; col < right.cols_; ++col) {
      for (Index k = 0; k < cols_; ++k) {
        for (Index row = 0; row < rows_; ++row) {
          product(row, col) += (*this)(row, k) * right(k, col);
        }
      }
    }
    return product;
  }

  SPECSYNC_DETAIL_COLD void scale_row(Index row, double factor) {
    for (Index col = 0; col < cols_; ++col) (*this)(row, col) *= factor;
  }

 private:
  Index rows_ = 0;
  Index cols_ = 0;
  Vector values_;
};

/// Replaces the lower triangle by its Cholesky factor. False if a pivot is not positive.
SPECSYNC_DETAIL_APART inline bool factor_in_place(double* matrix, int n) {
  for (int j = 0; j < n; ++j) {
    double* column = matrix + j * n;

    for (int i = j; i < n; ++i) {
      for (int k = 0; k < j; ++k) column[i] -= matrix[k * n + i] * matrix[k * n + j];
    }
    if (!(column[j] > 0)) return false;
    const double root = std::sqrt(column[j]);
    for (int i = j; i < n; ++i) column[i] /= root;
  }
  return true;
}

/// x <- L^-1 x, for such a factor.
SPECSYNC_DETAIL_APART inline void substitute_forward(const double* factor, int n, double* x) {
  for (int col = 0; col < n; ++col) {
    x[col] /= factor[col * n + col];
    for (int row = col + 1; row < n; ++row) x[row] -= factor[col * n + row] * x[col];
  }
}

/// x <- L^-T x.
SPECSYNC_DETAIL_APART inline void substitute_backward(const double* factor, int n, double* x) {
  for (int row = n - 1; row >= 0; --row) {
    for (int k = row + 1; k < n; ++k) x[row] -= factor[row * n + k] * x[k];
    x[row] /= factor[row * n + row];
  }
}

}  // namespace specsync::detail
