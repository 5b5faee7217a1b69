#pragma once

#include <Eigen/Eigenvalues>
#include <algorithm>
#include <limits>
#include <optional>

#include "specsync/detail/linalg/block_lanczos.hpp"
#include "specsync/detail/linalg/lobpcg.hpp"
#include "specsync/detail/linalg/spectra_lanczos.hpp"
#include "specsync/detail/solve/polynomial_inverse.hpp"
#include "specsync/detail/solve/problem.hpp"
#include "specsync/result.hpp"

namespace specsync::detail {

inline constexpr double epsilon = std::numeric_limits<double>::epsilon();

/// An operator whose largest eigenpairs are the smallest of Q, on the problem's route:
/// unit (Q + shift I)^-1, or I - Q / ceiling.
template <int d>
class SpectralTransform {
 public:
  explicit SpectralTransform(Problem<d>& problem)
      : problem_(problem), inverted_(problem.route() == Route::factored) {
    if (inverted_) {
      problem.shifted_inverse();
    } else {
      ceiling_ = std::max(problem.dominating_diagonal().maxCoeff(), problem.unit());
    }
  }

  template <int rows>
  RowOperator on() const {
    return [this](const double* in, double* out) {
      if (inverted_) {
        return problem_.shifted_inverse().template solve<rows>(in, out, problem_.unit());
      }
      problem_.template multiply_by<rows>(in, out);
      Eigen::Map<Eigen::VectorXd> image(out, rows * problem_.size());
      image = Eigen::Map<const Eigen::VectorXd>(in, image.size()) - image * (1 / ceiling_);
    };
  }

  double eigenvalue(double value) const {
    return inverted_ ? problem_.unit() / value - problem_.shift() : ceiling_ * (1 - value);
  }

  /// The d largest pairs, by the block method that suits the route; none if it stalls.
  RitzPairs block_iteration(int max_products) const {
    const auto& [options, threads] = problem_.settings();
    if (inverted_) {
      return BlockLanczos<d>(problem_.size(), threads)
          .largest(on<padded<d>>(), options.tolerance, max_products);
    }
    PolynomialInverse<d, padded<d>> preconditioner(problem_, problem_.unit());
    const RowOperator precondition = [&](const double* in, double* out) {
      preconditioner.adapt();
      preconditioner.apply(in, out);
    };
    const RowOperator product = [&](const double* in, double* out) {
      problem_.template multiply_by<padded<d>>(in, out);
    };
    // Here a residual is mostly rough error, which overstates that of the vector by far.
    RitzPairs pairs = Lobpcg<d>(problem_.size(), threads)
                          .smallest(product, precondition, 10 * options.tolerance,
                                    residual_floor() * ceiling_, max_products);
    pairs.values = 1 - pairs.values.array() / ceiling_;
    pairs.residuals /= ceiling_;
    return pairs;
  }

  /// The relative residual to ask of Spectra.
  double tolerance() const {
    return inverted_ ? problem_.settings().eigen.tolerance : residual_floor();
  }

 private:
  double residual_floor() const {
    return std::max(1e-5 * problem_.settings().eigen.tolerance, 100 * epsilon);
  }

  Problem<d>& problem_;
  bool inverted_;
  double ceiling_ = 0;
};

template <int d>
Eigenpairs dense_eigenpairs(const Problem<d>& problem, int count) {
  const Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> solver(problem.dense());
  if (solver.info() != Eigen::Success) throw NumericalError("the dense eigensolver failed");
  const double rounding = 8 * epsilon * solver.eigenvalues().cwiseAbs().maxCoeff();
  return {solver.eigenvalues().head(count), Eigen::VectorXd::Constant(count, rounding),
          solver.eigenvectors().leftCols(count).transpose(), problem.route(), 0};
}

/// Nothing if the iteration stalls on the problem's route.
template <int d>
std::optional<Eigenpairs> iterate_eigenpairs(Problem<d>& problem, int count) {
  const SpectralTransform<d> transform(problem);
  const EigenOptions& options = problem.settings().eigen;
  const bool factored = problem.route() == Route::factored;
  RitzPairs pairs;
  if (options.solver == Eigensolver::block) {
    pairs =
        transform.block_iteration(factored ? options.max_products : problem.matrix_free_budget());
    if (!factored && pairs.count() == 0) return std::nullopt;
    // Beside a near-zero eigenvalue of Q the inverse resolves the others only once it is deflated.
    Eigen::Index resolved = std::min<Eigen::Index>(pairs.count(), count);
    while (factored && resolved > 1 && pairs.values[resolved - 1] < 1e-4 * pairs.values[0]) {
      --resolved;
    }
    pairs.values.conservativeResize(resolved);
    pairs.residuals.conservativeResize(resolved);
    pairs.vectors.conservativeResize(resolved, Eigen::NoChange);
  }
  const RowOperator apply = transform.template on<1>();
  while (pairs.count() < count) {
    if (!append_dominant_pair(apply, problem.size(), transform.tolerance(), options.max_products,
                              pairs)) {
      return std::nullopt;
    }
    // The largest pair outside those found must not beat them, or one of them was not the largest.
    const Eigen::Index last = pairs.count() - 1;
    if (last > 0 &&
        pairs.values[last] > 1.01 * (pairs.values[last - 1] + pairs.residuals[last - 1]) &&
        transform.eigenvalue(pairs.values[last - 1]) > 1e-10 * problem.unit()) {
      throw NumericalError("the eigensolver missed an eigenpair; tighten eigen.tolerance");
    }
  }

  Eigenpairs result{Eigen::VectorXd(count), Eigen::VectorXd(count), std::move(pairs.vectors),
                    problem.route(), pairs.products};
  for (int k = 0; k < count; ++k) {
    result.values[k] = transform.eigenvalue(pairs.values[k]);
    result.errors[k] = result.values[k] -
                       transform.eigenvalue(pairs.values[k] + pairs.residuals[k]) +
                       8 * epsilon * problem.unit();
  }
  std::sort(result.values.begin(), result.values.end());  // only copies can be out of order
  return result;
}

template <int d>
Eigenpairs smallest_eigenpairs(Problem<d>& problem, int count) {
  constexpr Eigen::Index dense_up_to = 36;
  if (problem.size() <= std::max<Eigen::Index>(dense_up_to, count + 20)) {
    return dense_eigenpairs(problem, count);
  }
  auto pairs = iterate_eigenpairs(problem, count);
  if (!pairs && problem.route() == Route::matrix_free) {
    problem.fall_back_to_factor();
    pairs = iterate_eigenpairs(problem, count);
  }
  if (!pairs) {
    throw NumericalError(text("the eigensolver did not converge in eigen.max_products = ",
                              problem.settings().eigen.max_products, " products"));
  }
  return std::move(*pairs);
}

/// n (lambda_1 + ... + lambda_d), the value of the spectral relaxation, less the eigenvalues'
/// errors.
template <int d>
double relaxation_value(const Eigenpairs& pairs) {
  const double poses = static_cast<double>(pairs.vectors.cols()) / d;
  return std::max(0.0, poses * (pairs.values - pairs.errors).head(d).sum());
}

}  // namespace specsync::detail
