#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/linalg/krylov.hpp"

namespace specsync::detail {

/// What a run learns about its operator.
struct OperatorScale {
  /// Spectra's thresholds are absolute, so the first product, of a unit vector, becomes the unit.
  double unit = 0;
  /// The cosine up to which a new vector counts as orthogonal to the basis. Spectra's own is one
  /// roundoff, which costs two more passes over the basis at nearly every step.
  double harmless_overlap = 0;
};

/// An operator and its inner product, as Spectra's Lanczos factorization takes them.
class SpectraOperator {
 public:
  using Scalar = double;

  SpectraOperator(Operator apply, Index size, OperatorScale& scale)
      : apply_(apply), size_(size), scale_(&scale) {}

  Index rows() const { return size_; }

  SPECSYNC_DETAIL_APART void perform_op(const double* in, double* out) const {
    apply_(in, out);
    if (scale_->unit == 0) scale_->unit = std::sqrt(dot(out, out, size_));
    if (scale_->unit != 0) return axpby(0, out, 1 / scale_->unit, out, size_);
    // Spectra would divide by zero. The start is an eigenvector as it stands.
    scale_->unit = 1;
    copy_scaled(1, in, out, size_);
  }

  template <class X, class Y>
  double inner_product(const X& x, const Y& y) const {
    return dot(x.data(), y.data(), size_);
  }

  template <class X>
  double norm(const X& x) const {
    return std::sqrt(inner_product(x, x));
  }

  /// overlaps = basis^T x, or zeros if they are all harmless.
  template <class Basis, class X, class Overlaps>
  void adjoint_product(const Basis& basis, const X& x, Overlaps&& overlaps) const {
    measure_overlaps(basis.data(), basis.cols(), x.data(), overlaps.data());
  }

  /// Its name before Spectra 1.1.
  template <class Basis, class X, class Overlaps>
  void trans_product(const Basis& basis, const X& x, Overlaps&& overlaps) const {
    adjoint_product(basis, x, overlaps);
  }

 private:
  SPECSYNC_DETAIL_COLD void measure_overlaps(const double* basis, Index count, const double* x,
                                             double* overlaps) const {
    const double harmless = scale_->harmless_overlap * std::sqrt(dot(x, x, size_));
    bool are_harmless = true;
    for (Index k = 0; k < count; ++k) {
      overlaps[k] = dot(basis + k * size_, x, size_);
      are_harmless = are_harmless && std::abs(overlaps[k]) < harmless;
    }
    if (are_harmless) std::fill_n(overlaps, count, 0.0);
  }

  Operator apply_;
  Index size_;
  OperatorScale* scale_;
};

}  // namespace specsync::detail
