#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/linalg/lobpcg.hpp"
#include "specsync/detail/linalg/spectra_lanczos.hpp"
#include "specsync/detail/spectral/numerics/problem.hpp"
#include "specsync/detail/spectral/numerics/spectrum.hpp"
#include "specsync/detail/spectral/numerics/two_grid.hpp"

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
    // Eigenvalues may be zero, so the residuals have a floor: a share of the weights that is far
    // below the tolerance, but above the roundoff of a product.
    constexpr double floor_share = 1e-5;
    constexpr double attainable = 100 * epsilon;
    const double floor = std::max(floor_share * options_.tolerance, attainable);
    Spectrum<d> spectrum;
    if (quickest(options_).solver == Eigensolver::block) {
      spectrum = by_lobpcg(std::min(count, d), tolerance_slack * options_.tolerance,
                           tolerance_slack * floor * problem_.scales().weakest);
      if (!spectrum.converged() || !has_small_residuals(spectrum)) return {};
      if (count <= d) return spectrum;
    }
    return by_spectra(spectrum, count, floor);
  }

  /// The residuals aim at `tolerance` times the largest wanted eigenvalue, or at `floor`.
  SPECSYNC_DETAIL_COLD Spectrum<d> by_lobpcg(int count, double tolerance, double floor) {
    constexpr double stiff_ratio = 1e3;  // a few stiff edges must not set the scale
    const double typical = std::min(problem_.scales().total / problem_.graph().frames(),
                                    stiff_ratio * problem_.unit());
    // Makes the pencil definite, and keeps its eigenvalues apart.
    constexpr double shift_share = 1e-5;
    double shift = shift_share * typical;
    for (Index k = 0; multipliers_ != nullptr && k < d * problem_.size(); ++k) {
      shift = std::max(shift, 2 * d * std::abs(multipliers_[k]));
    }
    const auto apply = [&](const double* in, double* out) {
      count_product();
      multiply(in, out);
    };
    const auto precondition = [&](const double* in, double* out) {
      // A dense view graph converges on the diagonal alone, before the coarse level is paid for.
      constexpr int diagonal_steps = 4;
      if (products_ >= diagonal_steps) return joint_.cycle(in, out);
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
  /// An error in a vector enters the cost squared, so this slower route may stop a digit earlier.
  static constexpr double tolerance_slack = 10;
  /// How far a true residual may exceed the one that an iteration has aimed at.
  static constexpr double residual_margin = 1e3;

  Index length() const { return width * columns_; }

  void count_product() {
    ++products_;
    problem_.monitor().count_product();
  }

  void multiply(const double* in, double* out) const {
    std::fill_n(out, length(), 0.0);
    joint_.add_product(in, out);
    if (multipliers_ != nullptr) {
      subtract_times_blocks<width, d>(in, multipliers_, problem_.graph().frames(), out);
    }
  }

  /// LOBPCG judges its residuals through the preconditioner, so the true ones have the last word.
  bool has_small_residuals(const Spectrum<d>& spectrum) const {
    const double largest = std::abs(spectrum.values[spectrum.values.size() - 1]);
    const double bar = options_.tolerance * (residual_margin * largest + problem_.scales().weakest);
    return next_above(spectrum.errors, bar + tolerance_slack * roundoff(), 0) ==
           spectrum.errors.size();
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
                         products_, EigensolverUsed::lobpcg};
    Vector x(size);
    Vector y(size);
    for (int k = 0; k < count; ++k) {
      copy_rows(1, size, &rows[k], d, x.data(), 1);
      copy_rows(1, size, &image[k], d, y.data(), 1);
      spectrum.values[k] = dot(x, y) / dot(x, x);
      axpby(-spectrum.values[k], x, 1, y);
      spectrum.errors[k] = std::sqrt(dot(y, y) / dot(x, x)) + roundoff();
      copy_rows(1, size, x.data(), 1, &spectrum.vectors[k], count);
    }
    return spectrum;
  }

  /// Of a product with a unit vector that is spread evenly.
  double roundoff() const {
    return product_roundoff * problem_.scales().total / problem_.graph().frames();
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
      pairs.residuals[k] = ceiling * (pairs.residuals[k] + product_roundoff);
    }
    // The tolerance follows the ceiling, which one stiff edge can raise beyond all use.
    const bool accurate =
        pairs.converged() &&
        tolerance * ceiling <= tolerance_slack * options_.tolerance * pairs.values[count - 1] +
                                   residual_margin * tolerance * problem_.scales().weakest;
    if (!accurate) return {};
    return {pairs.values, pairs.residuals, pairs.vectors, products_,
            found.converged() ? found.solver : EigensolverUsed::spectra};
  }

  const Problem<d>& problem_;
  EigenOptions options_;
  const double* multipliers_;
  Index columns_;
  TwoGrid<d> joint_;
  int products_ = 0;
};

}  // namespace specsync::detail
