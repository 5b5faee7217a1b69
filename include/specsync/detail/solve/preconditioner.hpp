#pragma once

#include <optional>

#include "specsync/detail/solve/gauss_newton_factor.hpp"
#include "specsync/detail/solve/local_model.hpp"
#include "specsync/detail/solve/polynomial_inverse.hpp"
#include "specsync/detail/solve/problem.hpp"

namespace specsync::detail {

/// An approximate inverse of the Hessian. It starts as what is at hand: the eigensolver's factor,
/// or a polynomial on the matrix-free route. Once conjugate gradients have spent on that what a
/// better one would cost, it changes to the better one.
template <int d, int rows>
class Preconditioner {
 public:
  explicit Preconditioner(Problem<d>& problem) : problem_(problem) {}

  /// Call at each new point.
  void update(const LocalModel<d, rows>& model) {
    if (problem_.route() == Route::matrix_free) {
      if (!polynomial_) polynomial_.emplace(problem_, problem_.unit());
      polynomial_->adapt();
      if (uses_ > problem_.matrix_free_budget()) problem_.fall_back_to_factor();
    } else if constexpr (rows == padded<d>) {
      if (uses_ < GaussNewtonFactor<d>::price_in_solves(problem_)) return;
      uses_ = 0;
      if (!gauss_newton_) gauss_newton_.emplace(problem_);
      if (!gauss_newton_->factorize(model.point(), 1e-10 * problem_.unit())) gauss_newton_.reset();
    }
  }

  void apply(const LocalModel<d, rows>& model, const Stack<rows>& in, Stack<rows>& out) {
    ++uses_;
    if (problem_.route() == Route::matrix_free) {
      polynomial_->apply(in.data(), out.data());
      model.project(out);
      return;
    }
    out = in;
    remove_gauge(model.point(), out);
    if constexpr (rows == padded<d>) {
      if (gauss_newton_) gauss_newton_->solve(model.point(), out);
    }
    if (!gauss_newton_) {
      problem_.shifted_inverse().template solve<rows>(out.data(), out.data());
      model.project(out);
    }
    remove_gauge(model.point(), out);
  }

 private:
  /// Turning all poses alike changes nothing, and a nearly singular factor would magnify it.
  static void remove_gauge(const Stack<rows>& point, Stack<rows>& vector) {
    if constexpr (rows == padded<d>) {
      vectorized([&] {
        alignas(32) Eigen::Matrix<double, rows, rows> turn =
            Eigen::Matrix<double, rows, rows>::Zero();
        for (Eigen::Index at = 0; at < point.size(); at += Eigen::Index{rows} * d) {
          multiply<rows, d, rows, Store::add, Right::transposed>(turn.data(), vector.data() + at,
                                                                 point.data() + at);
        }
        turn = (turn - turn.transpose()).eval() * (0.5 * d / static_cast<double>(point.cols()));
        for (Eigen::Index at = 0; at < point.size(); at += rows) {
          multiply<rows, rows, 1, Store::subtract>(vector.data() + at, turn.data(),
                                                   point.data() + at);
        }
      });
    }
  }

  Problem<d>& problem_;
  int uses_ = 0;
  std::optional<PolynomialInverse<d, rows>> polynomial_;
  std::optional<GaussNewtonFactor<d>> gauss_newton_;
};

}  // namespace specsync::detail
