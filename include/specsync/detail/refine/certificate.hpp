#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/estimate/eigenpairs.hpp"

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
  bool swamped = false;  ///< rounding kept it from holding
  double lower_bound = 0;
  Vector descent_direction = {};  ///< of negative curvature, if it failed and one is known
};

/// For any block-diagonal Lambda and any rotations R, the cost is tr(R (Q - Lambda) R^T) + tr
/// Lambda, and so at least tr Lambda + d n lambda_min(Q - Lambda). That holds whatever rounding has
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
    const int extra_passes = problem.rounding() > least_slack ? 1 : 0;
    for (Index at = 0; at < point.size(); at += panel) {
      problem.multiply(&point[at], &gradient[at], {}, extra_passes);
    }
    multipliers_ = symmetric_blocks<d>(point.data(), gradient.data(), problem.size(),
                                       point.size() / panel, problem.arena());
    sum_up();
    can_hold_ = trace_ - target >= least_slack / 100;
    slack_ = can_hold_ ? trace_ - target : least_slack;
  }

  SPECSYNC_DETAIL_COLD Certificate run() {
    if (!is_finite(trace_)) return {};
    if (problem_.route() == Route::matrix_free && !is_tiny(problem_.size(), d)) {
      const Spectrum<d> least =
          MatrixFreeEigensolver<d>(problem_, problem_.settings().eigen, multipliers_.data())
              .by_lobpcg(1, 0, slack_ / size_ / 20);
      if (least.converged()) {
        Certificate certificate =
            from_eigenvalue(least.values[0] - least.errors[0], 0, least.vectors);
        if (certificate.holds || size_ * least.values[0] < -slack_) return certificate;
      }
    }
    // Doubles decide, unless their rounding could take the slack or outweigh the softest mode.
    const double coarse = rounding(Arithmetic::standard);
    if (!problem_.affords_extended() || (coarse <= slack_ / 2 && problem_.fragility() < 1)) {
      return by_factorization(Arithmetic::standard, slack_);
    }
    Certificate rough = by_factorization(Arithmetic::standard, std::max(slack_, 30 * coarse));
    const bool decided =
        rough.holds || (!rough.descent_direction.empty() && problem_.fragility() < 1);
    return decided ? rough : by_factorization(Arithmetic::extended, slack_);
  }

 private:
  SPECSYNC_DETAIL_APART void sum_up() {
    DoubleDouble trace{};
    for (Index k = 0; k < problem_.size(); ++k) {
      const DoubleDouble sum = DoubleDouble::sum(trace.high, multipliers_[k * d + k % d]);
      trace = {sum.high, trace.low + sum.low};
    }
    trace_ = trace.high + trace.low;
    for (const double entry : multipliers_) largest_ = std::max(largest_, d * std::abs(entry));
  }

  double rounding(Arithmetic arithmetic) const {
    return problem_.rounding(arithmetic) + 4 * epsilon * std::abs(trace_);
  }

  Certificate from_eigenvalue(double least, double allowance, const Vector& direction) const {
    const double bound = trace_ + size_ * std::min(least, 0.0) - allowance;
    const bool holds = can_hold_ && bound >= target_;
    return {holds, false, std::max(0.0, bound), holds ? Vector() : direction};
  }

  /// Q - Lambda + shift I has a Cholesky factor if and only if lambda_min is above -shift.
  SPECSYNC_DETAIL_COLD Certificate by_factorization(Arithmetic arithmetic, double slack) {
    problem_.note(arithmetic);
    const double allowance = rounding(arithmetic);
    const bool swamped = allowance > slack / 2;
    JointFactor<d> factor(problem_, arithmetic);
    const auto is_definite = [&](double shift) {
      return factor.factorize({shift, multipliers_.data()});
    };
    double low = (swamped ? allowance : slack - allowance) / size_;
    if (is_definite(low)) {
      const bool holds = can_hold_ && !swamped && slack <= slack_;
      return {holds, swamped, std::max(0.0, holds ? target_ : trace_ - size_ * low - allowance)};
    }
    // Q is semidefinite, so Lambda bounds the shift. Bisection brings it near enough for Lanczos.
    double high = 2 * std::max(largest_, low);
    bool factored = false;
    while (high > 16 * low && problem_.monitor().proceed(Stage::certificate)) {
      const double middle = std::sqrt(low * high);
      factored = is_definite(middle);
      (factored ? high : low) = middle;
    }
    if (!factored && !is_definite(high)) return {};
    const auto inverse = [&](const double* in, double* out) {
      problem_.monitor().count_product();
      factor.solve_row(in, out, high);
    };
    const RitzPairs pair =
        largest_by_spectra(inverse, problem_.size(), 1, problem_.settings().eigen.tolerance,
                           std::min(200, problem_.settings().eigen.max_products), problem_.arena());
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
  double slack_;        ///< how much of the trace the eigenvalue and rounding may take
  bool can_hold_;
};

}  // namespace specsync::detail
