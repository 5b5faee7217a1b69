#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/estimate/spectrum.hpp"
#include "specsync/detail/linalg/lobpcg.hpp"
#include "specsync/detail/linalg/spectra_lanczos.hpp"
#include "specsync/detail/model/joint_factor.hpp"
#include "specsync/detail/model/problem.hpp"

namespace specsync::detail {

/// The matrix-free route to the smallest eigenpairs of Q, or of Q - Lambda. LOBPCG works on the
/// rotations and translations jointly, so that no step needs a solve with the Laplacian.
template <int d>
class MatrixFreeEigensolver {
 public:
  SPECSYNC_DETAIL_COLD MatrixFreeEigensolver(const Problem<d>& problem, const EigenOptions& options,
                                             const double* multipliers = nullptr)
      : problem_(problem),
        options_(options),
        multipliers_(multipliers),
        support_(support_of(problem.network())),
        diagonal_(problem, Arithmetic::standard, &support_) {
    diagonal_.factorize_from({1e-6 * problem.scales().weakest});
  }

  /// Not converged if it stalls.
  SPECSYNC_DETAIL_COLD Spectrum<d> smallest(int count) {
    const double floor = std::max(1e-5 * options_.tolerance, 100 * epsilon);
    Spectrum<d> spectrum;
    if (options_.solver == Eigensolver::block) {
      spectrum = by_lobpcg(std::min(count, d), 10 * options_.tolerance,
                           10 * floor * problem_.scales().weakest);
      if (!spectrum.converged() || count <= d) return spectrum;
    }
    return by_spectra(spectrum, count, floor);
  }

  /// The residuals aim at `tolerance` times the largest wanted eigenvalue, or at `floor`.
  SPECSYNC_DETAIL_COLD Spectrum<d> by_lobpcg(int count, double tolerance, double floor) {
    const double typical =
        std::min(problem_.scales().total / problem_.network().frames(), 1e3 * problem_.unit());
    double shift = 1e-5 * typical;
    for (Index k = 0; multipliers_ != nullptr && k < d * problem_.size(); ++k) {
      shift = std::max(shift, 2 * d * std::abs(multipliers_[k]));
    }
    const auto apply = [&](const double* in, double* out) {
      count_product();
      multiply(in, out);
    };
    const auto precondition = [&](const double* in, double* out) { chebyshev(in, out); };
    const auto target = [&](double value) {
      return square(std::max(tolerance * value, floor)) / typical;
    };
    const Pencil pencil{apply, precondition, problem_.joint_size(), problem_.size(), shift};
    Vector block = Lobpcg<width>(pencil, problem_.settings().threads, problem_.arena())
                       .smallest(count, target, problem_.matrix_free_budget());
    if (block.empty()) return {};
    if (!support_.is_diagonal()) close_stiff_edges(block);
    return measured(block, count);
  }

 private:
  static constexpr int width = padded<d>;

  Index length() const { return width * problem_.joint_size(); }
  void divide(double* x) const { diagonal_.solve_jointly(x, x + width * problem_.size()); }

  void count_product() {
    ++products_;
    problem_.monitor().count_product();
  }

  void multiply(const double* in, double* out) const {
    problem_.multiply_jointly(in, out);
    if (multipliers_ != nullptr)
      subtract_times_blocks<width, d>(in, multipliers_, problem_.network().frames(), out);
  }

  /// A positive definite approximation of M^-1: Chebyshev's iteration on P^-1 M + low I, whose
  /// spectrum lies within 1 of `centre`. At first it only divides by P, which is all that a dense
  /// view graph needs.
  SPECSYNC_DETAIL_COLD void chebyshev(const double* in, double* out) {
    const int degree = products_ < 6 ? 1 : std::min(16, 4 + products_ / 8 * 4);
    std::copy_n(in, length(), out);
    divide(out);
    if (degree == 1) return;
    if (scratch_.empty()) scratch_ = Vector(3 * length(), problem_.arena());
    double* residual = scratch_.data();
    double* step = residual + length();
    double* image = step + length();
    const double low = 2.0 / (degree * degree);
    const double centre = 1 + low;
    double rho = 1 / centre;
    copy_scaled(1, out, residual, length());
    copy_scaled(rho, out, step, length());
    copy_scaled(rho, out, out, length());
    for (int k = 1; k < degree; ++k) {
      problem_.multiply_jointly(step, image);
      divide(image);
      const double next = 1 / (2 * centre - rho);
      advance(low, next * rho, 2 * next, out);
      rho = next;
    }
  }

  SPECSYNC_DETAIL_APART void advance(double low, double inertia, double gain, double* sum) {
    const Index n = length();
    double* residual = scratch_.data();
    double* step = residual + n;
    const double* image = step + n;
    for (Index k = 0; k < n; ++k) {
      residual[k] -= image[k] + low * step[k];
      step[k] = inertia * step[k] + gain * residual[k];
      sum[k] += step[k];
    }
  }

  /// A stiff edge magnifies a harmless error in the residual. One step with P, which is exact on
  /// such edges, removes it.
  SPECSYNC_DETAIL_COLD void close_stiff_edges(Vector& block) const {
    Vector residual(length(), problem_.arena());
    multiply(block.data(), residual.data());
    for (int row = 0; row < width; ++row) {
      double value = 0;
      for (Index k = row; k < length(); k += width) value += block[k] * residual[k];
      for (Index k = row; k < width * problem_.size(); k += width) residual[k] -= value * block[k];
    }
    divide(residual.data());
    axpby(-1, residual, 1, block);
  }

  /// The Rayleigh quotients and residuals under Q itself.
  SPECSYNC_DETAIL_COLD Spectrum<d> measured(const Vector& block, int count) const {
    const Index size = problem_.size();
    Vector rows(d * size, problem_.arena());
    Vector image(d * size, problem_.arena());
    Vector translations(d * (problem_.joint_size() - size), problem_.arena());
    copy_rows(d, size, block.data(), width, rows.data(), d);
    copy_rows(d, translations.size() / d, block.data() + width * size, width, translations.data(),
              d);
    problem_.multiply(rows.data(), image.data(), translations);
    if (multipliers_ != nullptr)
      subtract_times_blocks<d, d>(rows.data(), multipliers_, size / d, image.data());
    Spectrum<d> spectrum{Vector(count), Vector(count), Vector(count * size, problem_.arena()),
                         products_};
    Vector x(size);
    Vector y(size);
    for (int k = 0; k < count; ++k) {
      copy_rows(1, size, &rows[k], d, x.data(), 1);
      copy_rows(1, size, &image[k], d, y.data(), 1);
      spectrum.values[k] = dot(x, y) / dot(x, x);
      axpby(-spectrum.values[k], x, 1, y);
      spectrum.errors[k] = std::sqrt(dot(y, y) / dot(x, x)) + rounding();
      copy_rows(1, size, x.data(), 1, &spectrum.vectors[k], count);
    }
    return spectrum;
  }

  /// Of a product with a unit vector that is spread evenly.
  double rounding() const {
    return 8 * epsilon * problem_.scales().total / problem_.network().frames();
  }

  /// On I - Q / ceiling.
  SPECSYNC_DETAIL_COLD Spectrum<d> by_spectra(const Spectrum<d>& found, int count,
                                              double tolerance) {
    const double ceiling = problem_.ceiling();
    const auto apply = [&](const double* in, double* out) {
      count_product();
      problem_.multiply_row(in, out);
      axpby(1, in, -1 / ceiling, out, problem_.size());
    };
    RitzPairs pairs{found.values, found.errors, found.vectors};
    for (int k = 0; k < pairs.count(); ++k) {
      pairs.values[k] = 1 - found.values[k] / ceiling;
      pairs.residuals[k] /= ceiling;
    }
    pairs =
        largest_by_spectra(apply, problem_.size(), count, tolerance, options_.max_products, pairs);
    for (int k = 0; k < pairs.count(); ++k) {
      pairs.values[k] = ceiling * (1 - pairs.values[k]);
      pairs.residuals[k] = ceiling * (pairs.residuals[k] + 8 * epsilon);
    }
    // The tolerance follows the ceiling, which one stiff edge can raise beyond all use.
    const bool sharp = pairs.converged() &&
                       tolerance * ceiling <= 10 * options_.tolerance * pairs.values[count - 1] +
                                                  1e3 * tolerance * problem_.scales().weakest;
    return sharp ? Spectrum<d>{pairs.values, pairs.residuals, pairs.vectors, products_}
                 : Spectrum<d>{};
  }

  const Problem<d>& problem_;
  EigenOptions options_;
  const double* multipliers_;
  Support support_;
  JointFactor<d> diagonal_;  ///< P
  Vector scratch_;
  int products_ = 0;
};

}  // namespace specsync::detail
