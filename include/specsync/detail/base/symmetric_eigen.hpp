#pragma once

#include <Spectra/LinAlg/TridiagEigen.h>

#include <algorithm>
#include <cmath>
#include <stdexcept>

#include "specsync/detail/base/dense.hpp"
#include "specsync/diagnostics.hpp"

namespace specsync::detail {

/// The eigenvalues of a symmetric matrix, largest first, and its eigenvectors as rows. Spectra
/// solves the tridiagonal problem. The reduction to it is done here, since Eigen's takes as long to
/// compile as all of Spectra.
class SymmetricEigen {
 public:
  /// Reads the lower triangle. Throws NumericalError if it is not finite, or on no convergence.
  SPECSYNC_DETAIL_COLD explicit SymmetricEigen(Dense matrix)
      : values(matrix.rows()), vectors(matrix.rows(), matrix.rows()), n_(matrix.rows()) {
    const double scale = normalize(matrix);
    if (n_ == 1) {  // Spectra needs a subdiagonal
      values[0] = scale * matrix(0, 0);
      vectors(0, 0) = 1;
      return;
    }
    const Vector betas = tridiagonalize(matrix);
    diagonalize(matrix, scale);
    reflect_back(matrix, betas);
  }

  Vector values;
  Dense vectors;

 private:
  /// Mirrors the lower triangle, divided by its largest entry, and returns that.
  SPECSYNC_DETAIL_COLD double normalize(Dense& a) const {
    double largest = 0;
    for (Index j = 0; j < n_; ++j) {
      if (!all_finite(&a(j, j), n_ - j)) throw NumericalError("the arithmetic overflowed");
      for (Index i = j; i < n_; ++i) largest = std::max(largest, std::abs(a(i, j)));
    }
    for (Index j = 0; j < n_ && largest > 0; ++j) {
      for (Index i = j; i < n_; ++i) a(j, i) = a(i, j) /= largest;
    }
    return largest;
  }

  /// By Householder reflections I - beta v v^T. It leaves the tridiagonal matrix on and above the
  /// diagonal and each v below it, and returns each beta.
  SPECSYNC_DETAIL_COLD Vector tridiagonalize(Dense& a) const {
    Vector betas = Vector::zeros(n_);
    Vector image(n_);
    for (Index k = 0; k + 2 < n_; ++k) {
      const Index rest = n_ - k - 1;
      double* v = &a(k + 1, k);
      const double tail = dot(v + 1, v + 1, rest - 1);
      if (tail < tiny) continue;
      a(k, k + 1) = -std::copysign(std::sqrt(v[0] * v[0] + tail), v[0]);
      v[0] -= a(k, k + 1);
      const double beta = betas[k] = 2 / (v[0] * v[0] + tail);
      double* w = image.data();
      for (Index j = 0; j < rest; ++j) w[j] = beta * dot(&a(k + 1, k + 1 + j), v, rest);
      axpby(-beta / 2 * dot(w, v, rest), v, 1, w, rest);
      for (Index j = 0; j < rest; ++j) {
        axpby(-w[j], v, 1, &a(k + 1, k + 1 + j), rest);
        axpby(-v[j], w, 1, &a(k + 1, k + 1 + j), rest);
      }
    }
    return betas;
  }

  SPECSYNC_DETAIL_COLD void diagonalize(const Dense& a, double scale) try {
    Eigen::MatrixXd tridiagonal(n_, n_);
    copy_scaled(1, a.transposed().data(), tridiagonal.data(), n_ * n_);
    const Spectra::TridiagEigen<double> solver(
        tridiagonal);  // reads the diagonal and the one below
    Vector negated(n_);
    copy_scaled(-1, solver.eigenvalues().data(), negated.data(), n_);
    Index row = 0;
    for (const int k : ascending_order(negated)) {
      values[row] = -scale * negated[k];
      copy_rows(1, n_, solver.eigenvectors().data() + k * n_, 1, &vectors(row++, 0), n_);
    }
  } catch (const std::runtime_error&) {
    throw NumericalError("a small dense eigenproblem did not converge");
  }

  /// Turns the tridiagonal matrix's eigenvectors into those of the original.
  SPECSYNC_DETAIL_COLD void reflect_back(const Dense& a, const Vector& betas) {
    Vector image(n_);
    for (Index k = n_ - 3; k >= 0; --k) {
      image.set_zero();
      for (Index j = k + 1; j < n_; ++j) axpby(a(j, k), &vectors(0, j), 1, image.data(), n_);
      for (Index j = k + 1; j < n_; ++j) {
        axpby(-betas[k] * a(j, k), image.data(), 1, &vectors(0, j), n_);
      }
    }
  }

  Index n_;
};

}  // namespace specsync::detail
