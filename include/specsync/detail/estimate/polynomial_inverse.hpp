#pragma once

#include <algorithm>
#include <memory>

#include "specsync/detail/model/joint_factor.hpp"

namespace specsync::detail {

/// A positive definite approximation of a form's M^-1 that needs no heavy factor: Chebyshev's
/// iteration on P^-1 M, where P is the part of M on its Support. The form must outlive it.
template <int d>
class PolynomialInverse {
 public:
  SPECSYNC_DETAIL_COLD explicit PolynomialInverse(const QuadraticForm<d>& form)
      : form_(form), length_(width * form.joint_size()), support_(support_of(form.network())) {
    if (support_.is_diagonal() && !form.has_translations()) return;
    factor_ = std::make_unique<JointFactor<d>>(form, Arithmetic::standard, &support_);
    factor_->factorize_from({1e-6 * form.scales().weakest});
  }

  bool has_stiff_edges() const { return !support_.is_diagonal(); }

  /// x <- x P^-1.
  SPECSYNC_DETAIL_APART void divide(double* x) const {
    if (factor_) return factor_->solve_jointly(x, x + width * form_.size());
    for (Index i = 0; i < form_.network().frames(); ++i) {
      const double diagonal = form_.scales().diagonal[i] + 1e-6 * form_.scales().weakest;
      scale<width, d, Store::assign>(x + i * width * d, x + i * width * d, 1 / diagonal);
    }
  }

  /// It solves with P^-1 M + low I, whose spectrum lies within 1 of `centre`.
  SPECSYNC_DETAIL_COLD void apply(int degree, const double* in, double* out) {
    std::copy_n(in, length_, out);
    divide(out);
    if (degree == 1) return;
    if (scratch_.empty()) scratch_ = Vector(3 * length_, form_.arena());
    const double low = 2.0 / (degree * degree);
    const double centre = 1 + low;
    double rho = 1 / centre;
    copy_scaled(1, out, residual(), length_);
    copy_scaled(rho, out, step(), length_);
    copy_scaled(rho, out, out, length_);
    for (int k = 1; k < degree; ++k) {
      form_.multiply_jointly(step(), image());
      divide(image());
      const double next = 1 / (2 * centre - rho);
      advance(low, next * rho, 2 * next, out);
      rho = next;
    }
  }

 private:
  static constexpr int width = padded<d>;

  double* residual() { return scratch_.data(); }
  double* step() { return residual() + length_; }
  double* image() { return step() + length_; }

  SPECSYNC_DETAIL_APART void advance(double low, double inertia, double gain, double* sum) {
    double* r = residual();
    double* p = step();
    const double* q = image();
    for (Index k = 0, n = length_; k < n; ++k) {
      r[k] -= q[k] + low * p[k];
      p[k] = inertia * p[k] + gain * r[k];
      sum[k] += p[k];
    }
  }

  const QuadraticForm<d>& form_;
  Index length_;
  Support support_;
  std::unique_ptr<JointFactor<d>> factor_;  ///< of P, unless that is a multiple of I at each frame
  Vector scratch_;
};

}  // namespace specsync::detail
