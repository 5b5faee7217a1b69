#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/estimate/spectrum.hpp"
#include "specsync/detail/estimate/two_grid.hpp"
#include "specsync/detail/linalg/lobpcg.hpp"
#include "specsync/detail/linalg/spectra_lanczos.hpp"
#include "specsync/detail/model/problem.hpp"

namespace specsync::detail {

/// The matrix-free route to the smallest eigenpairs of Q, or of Q - Lambda. LOBPCG works on the
/// rotations and translations jointly, since a product with M needs no solve.
template <int d>
class MatrixFreeEigensolver {
 public:
  SPECSYNC_DETAIL_COLD MatrixFreeEigensolver(const Problem<d>& problem, const EigenOptions& options,
                                             const double* multipliers = nullptr)
      : problem_(problem),
        options_(options),
        multipliers_(multipliers),
        columns_(problem.joint_size()),
        joint_(problem) {}

  /// Not converged if it stalls.
  SPECSYNC_DETAIL_COLD Spectrum<d> smallest(int count) {
    const double floor = std::max(1e-5 * options_.tolerance, 100 * epsilon);
    Spectrum<d> spectrum;
    if (options_.solver == Eigensolver::block) {
      spectrum = by_lobpcg(std::min(count, d), 10 * options_.tolerance,
                           10 * floor * problem_.scales().weakest);
      if (!spectrum.converged() || !is_sharp(spectrum)) return {};
      if (count <= d) return spectrum;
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
    const auto precondition = [&](const double* in, double* out) {
      // Dividing is all that a dense view graph needs.
      if (products_ >= 4) return joint_.cycle(in, out);
      std::copy_n(in, length(), out);
      joint_.divide(out);
    };
    const auto target = [&](double value) {
      return square(std::max(tolerance * value, floor)) / typical;
    };
    const Pencil pencil{apply, precondition, columns_, problem_.size(), shift};
    Vector block = Lobpcg<width>(pencil, problem_.settings().threads, problem_.arena())
                       .smallest(count, target, problem_.matrix_free_budget());
    if (block.empty()) return {};
    if (joint_.has_stiff_edges()) close_stiff_edges(block);
    return measured(block, count);
  }

 private:
  static constexpr int width = padded<d>;

  Index length() const { return width * columns_; }

  void count_product() {
    ++products_;
    problem_.monitor().count_product();
  }

  void multiply(const double* in, double* out) const {
    std::fill_n(out, length(), 0.0);
    joint_.add_product(in, out);
    if (multipliers_ != nullptr) {
      subtract_times_blocks<width, d>(in, multipliers_, problem_.network().frames(), out);
    }
  }

  /// LOBPCG judges its residuals through the preconditioner, so the true ones have the last word.
  bool is_sharp(const Spectrum<d>& spectrum) const {
    const double bar =
        1e3 * options_.tolerance *
        (std::abs(spectrum.values[spectrum.values.size() - 1]) + 1e-3 * problem_.scales().weakest);
    return next_above(spectrum.errors, bar + 10 * rounding(), 0) == spectrum.errors.size();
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
    joint_.divide(residual.data());
    axpby(-1, residual, 1, block);
  }

  /// The Rayleigh quotients and residuals under Q itself.
  SPECSYNC_DETAIL_COLD Spectrum<d> measured(const Vector& block, int count) const {
    const Index size = problem_.size();
    Vector rows(d * size, problem_.arena());
    Vector image(d * size, problem_.arena());
    Vector translations(d * (columns_ - size), problem_.arena());
    copy_rows(d, size, block.data(), width, rows.data(), d);
    copy_rows(d, translations.size() / d, block.data() + width * size, width, translations.data(),
              d);
    problem_.multiply(rows.data(), image.data(), translations);
    if (multipliers_ != nullptr) {
      subtract_times_blocks<d, d>(rows.data(), multipliers_, size / d, image.data());
    }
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
    pairs = largest_by_spectra(apply, problem_.size(), count, tolerance, options_.max_products,
                               problem_.arena(), pairs);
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
  Index columns_;
  TwoGrid<d> joint_;
  int products_ = 0;
};

}  // namespace specsync::detail
