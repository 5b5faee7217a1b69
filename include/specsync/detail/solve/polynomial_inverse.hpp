#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/solve/quadratic_form.hpp"

namespace specsync::detail {

/// A positive definite approximation of Q^-1 that needs no factor: a few Chebyshev steps on the
/// connection Laplacian, whose products are far cheaper than those of Q. At first it only divides
/// by the diagonal, which is all that a dense view graph needs.
template <int d, int rows>
class PolynomialInverse {
 public:
  PolynomialInverse(const QuadraticForm<d>& form, double unit)
      : laplacian_(form.network(), form.pattern(), Terms::rotation),
        inverse_diagonal_(2 / laplacian_.dominating_diagonal().array().max(1e-6 * unit)),
        residual_(rows, form.size()),
        step_(rows, form.size()),
        image_(rows, form.size()) {
    // The Laplacian resembles Q only down to the level of the translational terms.
    const double share =
        form.dominating_diagonal().sum() / (2 / inverse_diagonal_.array()).sum() - 1;
    full_degree_ = static_cast<int>(std::clamp(2 / std::sqrt(std::max(share, 1e-4)), 2.0, 12.0));
  }

  /// Raises the degree if the iteration has proved slow. Conjugate gradients must restart after it.
  void adapt() {
    if (uses_ >= 10) degree_ = full_degree_;
  }

  void apply(const double* in, double* out) {
    ++uses_;
    // It solves with D^-1 L + low I, whose spectrum lies within 1 of `centre`.
    const double low = 2.0 / (degree_ * degree_);
    const double centre = 1 + low;
    for_each_pose([&](Eigen::Index at, double inverse) {
      scale<rows, d, Store::assign>(residual_.data() + at, in + at, inverse);
      scale<rows, d, Store::assign>(step_.data() + at, in + at, inverse / centre);
      copy<rows, d>(out + at, step_.data() + at);
    });
    double ratio = 1 / centre;
    for (int k = 1; k < degree_; ++k) {
      laplacian_.template multiply_by<rows>(step_.data(), image_.data());
      const double next = 1 / (2 * centre - ratio);
      for_each_pose([&](Eigen::Index at, double inverse) {
        double* residual = residual_.data() + at;
        double* step = step_.data() + at;
        scale<rows, d, Store::subtract>(residual, image_.data() + at, inverse);
        scale<rows, d, Store::subtract>(residual, step, low);
        scale<rows, d, Store::assign>(step, step, next * ratio);
        scale<rows, d, Store::add>(step, residual, 2 * next);
        scale<rows, d, Store::add>(out + at, step, 1);
      });
      ratio = next;
    }
  }

 private:
  template <class Body>
  void for_each_pose(const Body& body) const {
    vectorized([&] {
      for (Eigen::Index i = 0; i < inverse_diagonal_.size(); ++i) {
        body(i * rows * d, inverse_diagonal_[i]);
      }
    });
  }

  QuadraticForm<d> laplacian_;
  Eigen::VectorXd inverse_diagonal_;
  Stack<rows> residual_;
  Stack<rows> step_;
  Stack<rows> image_;
  int uses_ = 0;
  int degree_ = 1;
  int full_degree_ = 1;
};

}  // namespace specsync::detail
