#pragma once

#include <algorithm>
#include <memory>
#include <utility>

#include "specsync/detail/solve/gauss_newton_factor.hpp"
#include "specsync/detail/solve/trust_region.hpp"
#include "specsync/detail/spectral/numerics/problem.hpp"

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
                                            const Gauge<d>& gauge)
      : problem_(problem), graph_(problem.graph()), gauge_(gauge) {
    const Pattern& pattern = *problem.pattern();
    const auto edges = static_cast<double>(graph_.edges.size());
    const double factor = times.per_product * pattern.work() + times.assembly_per_edge * edges +
                          times.pivot_per_node * pattern.size();
    const double solve = times.solve_per_block * static_cast<double>(pattern.blocks());
    const double rest = times.step_per_edge * edges + times.step_per_node * pattern.size();
    const bool factored = problem.route() == Route::factored;
    price_ = factor / (rest + (factored ? solve : 0));
    if (d == 3 && factored && isotropic && !problem.has_translations() && gauge.priors.empty() &&
        !graph_.has_world()) {
      factor_laplacian();
    }
    if (!factored) support_ = support_of(graph_);
  }

  /// Call at each new point, with the mean angle by which the rotations have changed since the
  /// last. Returns the work that it took.
  SPECSYNC_DETAIL_COLD double update(const Linearization<d>& linearized, double mean_angle,
                                     bool near_minimum, bool roundoff_is_coarse) {
    angle_since_factor_ += mean_angle;
    if (support_.pattern && uses_ < price_) {
      if (!factor_) {
        factor_ =
            std::make_unique<GaussNewtonFactor<d>>(*support_.pattern, support_.couples.data());
      }
      // Only a gauge for residuals is damped, and it suits any part of the matrix.
      Gauge<d> local = gauge_;
      if (gauge_.damping == 0) {
        local.fixed = absent_unknowns(graph_, problem_.has_translations(), false);
      }
      if (graph_.has_world() && !local.priors.empty()) {
        local.fixed.fix(graph_.world(), unknowns_from(d, rotation_freedom<d>));
      }
      factor_->factorize_damped(graph_.edges, linearized, local);
      return work_of_a_sweep;
    }
    const bool is_stale = !near_minimum && (price_ < cheap_price || roundoff_is_coarse ||
                                            angle_since_factor_ > stale_angle);
    if (!std::exchange(has_expired_, false) && uses_ < price_ &&
        (laplacian_ || (is_factor() && !is_stale))) {
      return 0;
    }
    if (!std::exchange(is_factor_, true)) {
      laplacian_.reset();
      factor_ = std::make_unique<GaussNewtonFactor<d>>(*problem_.pattern());
      support_ = {};
    }
    uses_ = 0;
    angle_since_factor_ = 0;
    const bool needs_extended =
        roundoff_is_coarse && problem_.relative_roundoff() > tolerable_roundoff;
    const bool affordable = ExtendedCholesky::is_affordable(*problem_.pattern(), pose_freedom<d>);
    if (!(needs_extended && affordable) && factor_->factorize(graph_.edges, linearized, gauge_)) {
      return price_;
    }
    if (affordable && factor_->factorize_extended(graph_.edges, linearized, gauge_)) {
      problem_.note(Arithmetic::extended);
    } else {
      factor_->factorize_damped(graph_.edges, linearized, gauge_);
    }
    return price_;
  }

  /// How many more steps of conjugate gradients it is worth.
  int patience() const {
    constexpr double least_steps = 8;  // fewer would give no step worth trying
    return static_cast<int>(
        std::clamp(price_ - uses_ + least_steps, least_steps, double{LocalModel::most_steps}));
  }

  void expire() { has_expired_ = true; }  ///< the gauge has changed
  bool is_factor() const { return is_factor_; }

  SPECSYNC_DETAIL_COLD void apply(const double* in, double* out) {
    ++uses_;
    std::copy_n(in, Index{stride} * graph_.nodes(), out);
    if constexpr (d == 3) {
      if (laplacian_) return apply_laplacian(out);
    }
    factor_->solve(out);
  }

 private:
  /// Measured, in nanoseconds.
  struct Times {
    double per_product;  ///< of two blocks, in the factorization
    double assembly_per_edge;
    double pivot_per_node;
    double solve_per_block;
    double step_per_edge;  ///< the rest of a step of conjugate gradients
    double step_per_node;
  };
  static constexpr Times times =
      d == 2 ? Times{4, 20, 40, 5, 10, 15} : Times{22, 70, 130, 13, 22, 33};

  /// Far from a minimum, a factor that costs fewer steps than this is renewed at every point.
  static constexpr double cheap_price = 15;
  /// A more expensive one is reused while the mean change of the rotations is under this, in
  /// radians.
  static constexpr double stale_angle = 0.03;
  /// The relative error of a factor beyond which it preconditions too poorly.
  static constexpr double tolerable_roundoff = 1e-2;

  /// Without translations, the Hessian is nearly three copies of the Laplacian of 2 kappa.
  SPECSYNC_DETAIL_COLD void factor_laplacian() {
    const Pattern& pattern = *problem_.pattern();
    laplacian_ = std::make_unique<BlockCholesky<1>>(pattern);
    assemble_laplacian(graph_, &Weights::kappa, nullptr, *laplacian_);
    FixedUnknowns gauge{Buffer<std::uint8_t>::zeros(pattern.size()), 1};
    gauge.fix(pattern.order()[pattern.size() - 1], 1);
    if (!laplacian_->factorize(gauge)) laplacian_.reset();
  }

  void apply_laplacian(double* x) {
    if (blocks_.empty()) blocks_ = Vector(problem_.size(), graph_.arena());
    copy_rows(d, graph_.nodes(), x + d, stride, blocks_.data(), d);
    laplacian_->solve(SplitRows<d, 1, 0>{nullptr, blocks_.data()});
    axpby(0, blocks_, 0.5, blocks_);
    copy_rows(d, graph_.nodes(), blocks_.data(), d, x + d, stride);
  }

  Problem<d>& problem_;
  const IndexedGraph<d>& graph_;
  const Gauge<d>& gauge_;
  double price_;  ///< of a Gauss-Newton factor, in steps of conjugate gradients
  int uses_ = 0;
  double angle_since_factor_ = 0;
  Support support_;
  bool is_factor_ = false;
  bool has_expired_ = false;
  std::unique_ptr<BlockCholesky<1>> laplacian_;
  Vector blocks_;
  std::unique_ptr<GaussNewtonFactor<d>> factor_;
};

}  // namespace specsync::detail
