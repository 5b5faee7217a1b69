#pragma once

#include <algorithm>
#include <optional>

#include "specsync/detail/solve/trust_region.hpp"

namespace specsync::detail {

/// For any block-diagonal Lambda and any rotations R, the cost is tr(R (Q - Lambda) R^T) + tr
/// Lambda, and so at least tr Lambda + d n lambda_min(Q - Lambda). A point's own multipliers have
/// its cost as their trace, so the point is optimal if that eigenvalue is not negative.
struct Certificate {
  bool holds = false;
  double lower_bound = 0;
  Eigen::RowVectorXd descent_direction =
      {};  ///< of negative curvature, if it failed and one is known
};

template <int d, int rows>
class Certifier {
 public:
  Certifier(Problem<d>& problem, const Stack<rows>& point, double cost, double tolerance)
      : problem_(problem),
        model_(problem, point),
        cost_(cost),
        size_(static_cast<double>(problem.size())),
        margin_(std::max(tolerance * cost / size_, rounding_margin(problem))) {}

  /// The shift of an eigenvalue that rounding alone can cause.
  static double rounding_margin(const Problem<d>& problem) { return 64 * epsilon * problem.unit(); }

  Certificate run() {
    if (cost_ <= size_ * rounding_margin(problem_)) return {true, 0};  // no cost is negative
    if (problem_.route() == Route::matrix_free) {
      if (const auto certificate = by_products()) return *certificate;
    }
    return by_factorization();
  }

 private:
  Certificate from_eigenvalue(double least, const RitzPairs& pair) const {
    Certificate certificate{least >= -margin_, std::max(0.0, cost_ + size_ * std::min(least, 0.0))};
    if (!certificate.holds && pair.count() > 0) certificate.descent_direction = pair.vectors.row(0);
    return certificate;
  }

  std::optional<Certificate> by_products() const {
    const double ceiling =
        problem_.dominating_diagonal().maxCoeff() + d * model_.multipliers().cwiseAbs().maxCoeff();
    const RowOperator flipped = [&](const double* in, double* out) {
      model_.template multiply_by_slack<1>(in, out);
      Eigen::Map<Eigen::VectorXd> image(out, problem_.size());
      image = ceiling * Eigen::Map<const Eigen::VectorXd>(in, image.size()) - image;
    };
    RitzPairs pair;
    const double tolerance = margin_ / (4 * ceiling);
    if (tolerance < 100 * epsilon ||
        !append_dominant_pair(flipped, problem_.size(), tolerance,
                              problem_.settings().eigen.max_products, pair)) {
      return std::nullopt;
    }
    return from_eigenvalue(ceiling - pair.values[0] - pair.residuals[0], pair);
  }

  /// Q - Lambda + shift I has a Cholesky factor if and only if lambda_min is above -shift.
  Certificate by_factorization() {
    JointFactor<d>& factor = problem_.borrow_factor();
    double shift = margin_;
    const auto addend = [&](int i) -> Rotation<d> {
      return shift * Rotation<d>::Identity() - block_at<d>(model_.multipliers(), i);
    };
    if (factor.factorize(addend)) return from_eigenvalue(-shift, {});
    for (int attempt = 0; attempt < 20; ++attempt) {
      shift *= 16;
      if (!factor.factorize(addend)) continue;
      const RowOperator inverse = [&](const double* in, double* out) {
        factor.template solve<1>(in, out, shift);
      };
      RitzPairs pair;
      const EigenOptions& options = problem_.settings().eigen;
      if (!append_dominant_pair(inverse, problem_.size(), options.tolerance, options.max_products,
                                pair)) {
        return from_eigenvalue(-shift, {});
      }
      return from_eigenvalue(shift / (pair.values[0] + pair.residuals[0]) - shift, pair);
    }
    return {};
  }

  Problem<d>& problem_;
  LocalModel<d, rows> model_;
  double cost_;
  double size_;
  double margin_;
};

template <int d, int rows>
Certificate certify(Problem<d>& problem, const Stack<rows>& point, double cost, double tolerance) {
  return Certifier<d, rows>(problem, point, cost, tolerance).run();
}

}  // namespace specsync::detail
