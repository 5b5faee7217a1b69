#pragma once

#include <algorithm>
#include <memory>
#include <utility>

#include "specsync/detail/refine/gauss_newton_factor.hpp"

namespace specsync::detail {

/// An approximate inverse of the Hessian: a Gauss-Newton factor, renewed once the point has moved
/// far or conjugate gradients have spent on it what a new one would cost. Until they have spent
/// that the first time, the matrix-free route uses the diagonal, and rotation averaging a scalar
/// factor.
template <int d>
class NewtonPreconditioner {
 public:
  static constexpr int stride = twist_stride<d>;

  SPECSYNC_DETAIL_COLD NewtonPreconditioner(Problem<d>& problem, bool isotropic,
                                            const Buffer<Brake<d>>& brakes)
      : problem_(problem), network_(problem.network()), brakes_(brakes) {
    // From costs measured in nanoseconds.
    const Pattern& pattern = *problem.pattern();
    const auto edges = static_cast<double>(network_.edges.size());
    const double factor = d == 2 ? 4 * pattern.work() + 20 * edges + 40.0 * pattern.size()
                                 : 22 * pattern.work() + 70 * edges + 130.0 * pattern.size();
    const double solve = (d == 2 ? 5 : 13) * static_cast<double>(pattern.blocks());
    const double rest = (d == 2 ? 1 : 2.2) * (10 * edges + 15.0 * pattern.size());
    const bool factored = problem.route() == Route::factored;
    price_ = factor / (rest + (factored ? solve : 0));
    if (d == 3 && factored && isotropic && !problem.has_translations() && brakes.empty() &&
        !network_.has_world) {
      factor_laplacian();
    }
    if (!factored) support_ = support_of(network_);
  }

  /// Call at each new point. Returns the work that it took.
  SPECSYNC_DETAIL_COLD double update(const Buffer<Spring<d>>& springs, bool moved_far,
                                     bool coarse) {
    if (support_.pattern != nullptr && uses_ < price_) {
      if (!factor_) {
        factor_ =
            std::make_unique<GaussNewtonFactor<d>>(*support_.pattern, support_.couples.data());
      }
      Gauge gauge{Buffer<std::uint8_t>::zeros(network_.nodes())};
      hold_absent_unknowns(network_, problem_.has_translations(), gauge);
      if (network_.has_world && !brakes_.empty()) {
        gauge.hold(network_.world(), unknowns_from(d, turn_size<d>));
      }
      factor_->factorize_damped(network_.edges, springs, brakes_, gauge);
      return 3;
    }
    if (uses_ < price_ && (laplacian_ || (is_factor() && !moved_far))) return 0;
    if (gauge_.held.empty()) {
      laplacian_.reset();
      factor_ = std::make_unique<GaussNewtonFactor<d>>(*problem_.pattern());
      support_ = {};
      gauge_ = twist_gauge(problem_);
    }
    uses_ = 0;
    const bool affordable = ExtendedCholesky::is_affordable(*problem_.pattern(), pose_freedom<d>);
    if (!(coarse && affordable) && factor_->factorize(network_.edges, springs, brakes_, gauge_)) {
      return price_;
    }
    if (affordable && factor_->factorize_extended(network_.edges, springs, brakes_, gauge_)) {
      problem_.note(Arithmetic::extended);
    } else {
      factor_->factorize_damped(network_.edges, springs, brakes_, gauge_);
    }
    return price_;
  }

  /// How many more steps of conjugate gradients it is worth.
  int patience() const { return static_cast<int>(std::clamp(price_ - uses_ + 8, 8.0, 300.0)); }

  bool is_cheap() const { return price_ < 15; }
  bool is_factor() const { return !gauge_.held.empty(); }

  SPECSYNC_DETAIL_COLD void apply(const double* in, double* out) {
    ++uses_;
    std::copy_n(in, Index{stride} * network_.nodes(), out);
    if constexpr (d == 3) {
      if (laplacian_) return apply_laplacian(out);
    }
    factor_->solve(out);
  }

 private:
  /// Without translations, the Hessian is nearly three copies of the Laplacian of 2 kappa.
  SPECSYNC_DETAIL_COLD void factor_laplacian() {
    const Pattern& pattern = *problem_.pattern();
    laplacian_ = std::make_unique<BlockCholesky<1>>(pattern);
    assemble_laplacian(network_, &Weights::kappa, nullptr, *laplacian_);
    Gauge gauge{Buffer<std::uint8_t>::zeros(pattern.size()), 1};
    gauge.hold(pattern.order()[pattern.size() - 1], 1);
    if (!laplacian_->factorize(gauge)) laplacian_.reset();
  }

  void apply_laplacian(double* x) {
    if (blocks_.empty()) blocks_ = Vector(problem_.size(), network_.arena());
    copy_rows(d, network_.nodes(), x + d, stride, blocks_.data(), d);
    laplacian_->solve(SplitRows<d, 1, 0>{nullptr, blocks_.data()});
    axpby(0, blocks_, 0.5, blocks_);
    copy_rows(d, network_.nodes(), blocks_.data(), d, x + d, stride);
  }

  Problem<d>& problem_;
  const Network<d>& network_;
  const Buffer<Brake<d>>& brakes_;
  double price_;  ///< of a Gauss-Newton factor, in steps of conjugate gradients
  int uses_ = 0;
  Support support_;
  Gauge gauge_;
  std::unique_ptr<BlockCholesky<1>> laplacian_;
  Vector blocks_;
  std::unique_ptr<GaussNewtonFactor<d>> factor_;
};

}  // namespace specsync::detail
