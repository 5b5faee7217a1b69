#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/spectral/eigenpairs.hpp"

namespace specsync::detail {

/// The blocks of SymBlockDiag(X^T Y), for two points of `size` columns each. A point of a higher
/// rank is a list of panels of d rows.
template <int d>
SPECSYNC_DETAIL_APART Vector symmetric_blocks(const double* x, const double* y, Index size,
                                              Index panels, Arena* arena) {
  Vector blocks = Vector::zeros(d * size, arena);
  for (Index at = 0; at < panels * d * size; at += d * size) {
    for (Index k = 0; k < d * size; k += Index{d} * d) {
      const Small<d, d> product =
          Small<d, d>::at(x + at + k).transposed() * Small<d, d>::at(y + at + k);
      (0.5 * (product + product.transposed())).add_to(&blocks[k]);
    }
  }
  return blocks;
}

struct Certificate {
  bool holds = false;
  bool lost_to_roundoff = false;  ///< roundoff kept it from holding
  double lower_bound = 0;
  Vector descent_direction = {};  ///< of negative curvature, if it failed and one is known
  bool is_probable = false;       ///< it holds by a Ritz value, which no factor backs
};

/// For any block-diagonal Lambda and any rotations R, the cost is tr(R (Q - Lambda) R^T) + tr
/// Lambda, and so at least tr Lambda + d n lambda_min(Q - Lambda). That holds whatever roundoff has
/// done to Lambda, so only the eigenvalue needs an allowance. At an optimum of a tight relaxation,
/// with Lambda = SymBlockDiag(X^T X Q), the trace is the cost and the eigenvalue zero.
template <int d>
class Certifier {
 public:
  /// Tries to prove, by the multipliers of `point`, that no rotations cost less than `target`.
  SPECSYNC_DETAIL_COLD Certifier(Problem<d>& problem, const Vector& point, double target,
                                 double least_slack)
      : problem_(problem), size_(static_cast<double>(problem.size())), target_(target) {
    const Index panel = d * problem.size();
    Vector gradient(point.size(), problem.arena());
    const int extra_passes = problem.roundoff() > least_slack ? 1 : 0;
    for (Index at = 0; at < point.size(); at += panel) {
      problem.multiply(&point[at], &gradient[at], {}, extra_passes);
    }
    multipliers_ = symmetric_blocks<d>(point.data(), gradient.data(), problem.size(),
                                       point.size() / panel, problem.arena());
    sum_up();
    // With less of the slack left, the point is not stationary.
    constexpr double usable_share = 0.01;
    can_hold_ = trace_ - target >= usable_share * least_slack;
    slack_ = can_hold_ ? trace_ - target : least_slack;
  }

  SPECSYNC_DETAIL_COLD Certificate run() {
    if (!is_finite(trace_)) return {};
    if (problem_.route() != Route::matrix_free || is_tiny(problem_.size(), d)) return by_factor();
    constexpr double accuracy = 0.05;  // of the eigenvalue, as a share of what the slack allows it
    const Spectrum<d> least =
        MatrixFreeEigensolver<d>(problem_, problem_.settings().eigen, multipliers_.data())
            .by_lobpcg(1, 0, accuracy * slack_ / size_);
    if (!least.converged()) return by_factor();
    // A Ritz value is never below the least eigenvalue, so it can refute the certificate. Less its
    // residual it is below some eigenvalue, but only probably below the least.
    Certificate likely = from_eigenvalue(least.values[0] - least.errors[0], 0, least.vectors);
    if (size_ * least.values[0] < -slack_) return likely;
    likely.is_probable = true;
    if (likely.holds && !problem_.affords_factor()) return likely;
    Certificate proved = by_factor();
    return std::move(likely.holds && proved.lost_to_roundoff ? likely : proved);
  }

 private:
  SPECSYNC_DETAIL_COLD Certificate by_factor() {
    // Doubles decide, unless their roundoff could take the slack or outweigh the softest mode.
    const double coarse = roundoff(Arithmetic::standard);
    if (!problem_.affords_extended() ||
        (coarse <= slack_ / 2 && problem_.relative_roundoff() < 1)) {
      return by_factorization(Arithmetic::standard, slack_);
    }
    constexpr double clear_margin = 30;  // a failure by this many roundoffs is a true one
    Certificate rough =
        by_factorization(Arithmetic::standard, std::max(slack_, clear_margin * coarse));
    const bool decided =
        rough.holds || (!rough.descent_direction.empty() && problem_.relative_roundoff() < 1);
    return decided ? rough : by_factorization(Arithmetic::extended, slack_);
  }

  SPECSYNC_DETAIL_APART void sum_up() {
    DoubleDouble trace{};
    for (Index k = 0; k < problem_.size(); ++k) {
      const DoubleDouble sum = DoubleDouble::sum(trace.high, multipliers_[k * d + k % d]);
      trace = {sum.high, trace.low + sum.low};
    }
    trace_ = trace.high + trace.low;
    for (const double entry : multipliers_) largest_ = std::max(largest_, d * std::abs(entry));
  }

  double roundoff(Arithmetic arithmetic) const {
    constexpr double of_trace = 4 * epsilon;  // for the few sums that take it to a bound
    return problem_.roundoff(arithmetic) + of_trace * std::abs(trace_);
  }

  Certificate from_eigenvalue(double least, double allowance, const Vector& direction) const {
    const double bound = trace_ + size_ * std::min(least, 0.0) - allowance;
    const bool holds = can_hold_ && bound >= target_;
    return {holds, false, std::max(0.0, bound), holds ? Vector() : direction};
  }

  /// Q - Lambda + shift I has a Cholesky factor if and only if lambda_min is above -shift.
  SPECSYNC_DETAIL_COLD Certificate by_factorization(Arithmetic arithmetic, double slack) {
    problem_.note(arithmetic);
    const double allowance = roundoff(arithmetic);
    const bool lost_to_roundoff = allowance > slack / 2;
    JointFactor<d> factor(problem_, arithmetic);
    const auto is_definite = [&](double shift) {
      return factor.factorize({shift, multipliers_.data()});
    };
    double low = (lost_to_roundoff ? allowance : slack - allowance) / size_;
    if (is_definite(low)) {
      const bool holds = can_hold_ && !lost_to_roundoff && slack <= slack_;
      return {holds, lost_to_roundoff,
              std::max(0.0, holds ? target_ : trace_ - size_ * low - allowance)};
    }
    // Q is semidefinite, so Lambda bounds the shift. Bisection brings it near enough for Lanczos.
    double high = 2 * std::max(largest_, low);
    bool factored = false;
    constexpr double near_enough = 16;
    constexpr int max_bisections = 10;  // which bring the whole range of doubles down to that
    for (int step = 0; step < max_bisections && high > near_enough * low &&
                       problem_.monitor().proceed(Stage::certificate);
         ++step) {
      const double middle = std::sqrt(low) * std::sqrt(high);
      factored = is_definite(middle);
      (factored ? high : low) = middle;
    }
    if (!factored && !is_definite(high)) return {};
    const auto inverse = [&](const double* in, double* out) {
      problem_.monitor().count_product();
      factor.solve_row(in, out, high);
    };
    constexpr int max_products = 200;  // so near the shift, a pair that converges at all needs few
    const RitzPairs pair = largest_by_spectra(
        inverse, problem_.size(), 1, problem_.settings().eigen.tolerance,
        std::min(max_products, problem_.settings().eigen.max_products), problem_.arena());
    const double least =
        pair.converged() ? high / (pair.values[0] + pair.residuals[0]) - high : -high;
    // The factor that failed outweighs an eigenvalue that says otherwise.
    Certificate certificate = from_eigenvalue(std::min(least, -low), allowance, pair.vectors);
    certificate.holds = false;
    return certificate;
  }

  Problem<d>& problem_;
  double size_;
  double target_;
  Vector multipliers_;
  double trace_ = 0;
  double largest_ = 0;  ///< no eigenvalue of Lambda exceeds it
  double slack_;        ///< how much of the trace the eigenvalue and roundoff may take
  bool can_hold_;
};

}  // namespace specsync::detail
