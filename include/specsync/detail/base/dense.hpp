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

/// The eigenvalues of a symmetric matrix, largest first, and its eigenvectors as rows. Householder
/// reflections make it tridiagonal, and the QR algorithm with Wilkinson's shift diagonal.
class SymmetricEigen {
 public:
  /// Reads the lower triangle.
  SPECSYNC_DETAIL_COLD explicit SymmetricEigen(Dense matrix) : n_(matrix.rows()), basis_(n_, n_) {
    double largest = 0;
    for (Index j = 0; j < n_; ++j) {
      for (Index i = j; i < n_; ++i) largest = std::max(largest, std::abs(matrix(i, j)));
    }
    const double unit = largest > 0 ? largest : 1;
    for (Index j = 0; j < n_; ++j) {
      basis_(j, j) = 1;
      for (Index i = j; i < n_; ++i) matrix(j, i) = matrix(i, j) /= unit;
    }
    tridiagonalize(matrix);
    diagonalize(matrix);
    Vector descending(n_);
    for (Index k = 0; k < n_; ++k) descending[k] = -matrix(k, k);
    values = Vector::with_room(n_);
    vectors = Dense(n_, n_);
    for (const int k : ascending_order(descending)) {
      copy_rows(1, n_, &basis_(0, k), 1, &vectors(values.size(), 0), n_);
      values.push_back(unit * matrix(k, k));
    }
  }

  Vector values;
  Dense vectors;

 private:
  SPECSYNC_DETAIL_COLD void tridiagonalize(Dense& a) {
    Vector image(n_);
    for (Index k = 0; k + 2 < n_; ++k) {
      const Index rest = n_ - k - 1;
      double* v = &a(k + 1, k);  // the reflection is I - beta v v^T
      const double tail = dot(v + 1, v + 1, rest - 1);
      if (tail < 1e-200) continue;
      const double length = -std::copysign(std::sqrt(v[0] * v[0] + tail), v[0]);
      v[0] -= length;
      const double beta = 2 / (v[0] * v[0] + tail);
      double* w = image.data();
      for (Index j = 0; j < rest; ++j) w[j] = beta * dot(&a(k + 1, k + 1 + j), v, rest);
      axpby(-beta / 2 * dot(w, v, rest), v, 1, w, rest);
      for (Index j = 0; j < rest; ++j) {
        axpby(-w[j], v, 1, &a(k + 1, k + 1 + j), rest);
        axpby(-v[j], w, 1, &a(k + 1, k + 1 + j), rest);
      }
      image.set_zero();
      for (Index j = 0; j < rest; ++j) axpby(v[j], &basis_(0, k + 1 + j), 1, w, n_);
      for (Index j = 0; j < rest; ++j) axpby(-beta * v[j], w, 1, &basis_(0, k + 1 + j), n_);
      v[0] = length;
    }
  }

  /// Works on the diagonal and the entries just below it.
  SPECSYNC_DETAIL_APART void diagonalize(Dense& t) {
    const auto splits_before = [&](Index k) {
      return std::abs(t(k, k - 1)) <=
             epsilon * (std::abs(t(k, k)) + std::abs(t(k - 1, k - 1))) + 1e-100;
    };
    for (Index last = n_ - 1, sweeps = 0; last > 0 && sweeps < 60 * n_; ++sweeps) {
      while (last > 0 && splits_before(last)) --last;
      if (last == 0) break;
      Index first = last - 1;
      while (first > 0 && !splits_before(first)) --first;
      const double half = (t(last - 1, last - 1) - t(last, last)) / 2;
      const double coupling = square(t(last, last - 1));
      const double root = std::copysign(std::sqrt(half * half + coupling), half);
      double x = t(first, first) - t(last, last) + coupling / (half + root);
      double bulge = t(first + 1, first);
      for (Index k = first; k < last; ++k) {
        const double radius = std::sqrt(x * x + bulge * bulge);
        if (!(radius > 0)) break;
        const double c = x / radius;
        const double s = bulge / radius;
        if (k > first) t(k, k - 1) = radius;
        const double lean = s * (t(k + 1, k + 1) - t(k, k)) + 2 * c * t(k + 1, k);
        t(k, k) += s * lean;
        t(k + 1, k + 1) -= s * lean;
        x = t(k + 1, k) = c * lean - t(k + 1, k);
        if (k + 1 < last) {
          bulge = s * t(k + 2, k + 1);
          t(k + 2, k + 1) *= c;
        }
        double* left = &basis_(0, k);
        double* right = &basis_(0, k + 1);
        for (Index row = 0; row < n_; ++row) {
          const double before = left[row];
          left[row] = c * before + s * right[row];
          right[row] = c * right[row] - s * before;
        }
      }
    }
  }

  Index n_;
  Dense basis_;  ///< the eigenvectors as columns, unsorted
};

/// Replaces the lower triangle by its Cholesky factor. False unless each pivot keeps more than the
/// share `floor` of its diagonal entry.
SPECSYNC_DETAIL_APART inline bool factor_in_place(double* matrix, int n, double floor = 0) {
  for (int j = 0; j < n; ++j) {
    double* column = matrix + j * n;
    const double least = floor * std::abs(column[j]);
    for (int i = j; i < n; ++i) {
      for (int k = 0; k < j; ++k) column[i] -= matrix[k * n + i] * matrix[k * n + j];
    }
    if (!(column[j] > least)) return false;
    const double root = std::sqrt(column[j]);
    for (int i = j; i < n; ++i) column[i] /= root;
  }
  return true;
}

}  // namespace specsync::detail
