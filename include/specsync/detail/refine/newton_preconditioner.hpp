#pragma once

#include <algorithm>
#include <memory>
#include <utility>

#include "specsync/detail/model/joint_factor.hpp"
#include "specsync/detail/refine/gauss_newton_factor.hpp"

namespace specsync::detail {

/// An approximate inverse of the Hessian. Where a Gauss-Newton factor is dear, it starts as what is
/// at hand: the eigensolver's factor, a scalar Laplacian's, or the diagonal on the matrix-free route. Once conjugate
/// gradients have spent on it what a new factor would cost, it makes that.
template <int d>
class NewtonPreconditioner {
 public:
  static constexpr int stride = twist_stride<d>;

  SPECSYNC_DETAIL_COLD NewtonPreconditioner(Problem<d>& problem, bool isotropic, const Buffer<Brake<d>>& brakes, std::unique_ptr<JointFactor<d>> inverse)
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
    if (d == 3 && factored && isotropic && brakes.empty() && !network_.has_world && problem.fragility() < 1e-2) {
      if (!problem.has_translations()) factor_laplacian();
      if (!laplacian_ && price_ > knob("PRICE", 8)) inverse_ = std::move(inverse);
    }

    if (!factored) support_ = support_of(network_);
  }

  /// Call at each new point. Returns the work that it took.
  SPECSYNC_DETAIL_COLD double update(const Buffer<Spring<d>>& springs, bool coarse) {
    if (support_.pattern != nullptr && uses_ < price_) {
      if (!factor_)
        factor_ =
            std::make_unique<GaussNewtonFactor<d>>(*support_.pattern, support_.couples.data());
      Gauge gauge{Buffer<std::uint8_t>::zeros(network_.nodes())};
      hold_absent_unknowns(network_, problem_.has_translations(), gauge);
      if (network_.has_world && !brakes_.empty())
        gauge.hold(network_.world(), unknowns_from(d, turn_size<d>));
      factor_->factorize_damped(network_.edges, springs, brakes_, gauge);
      return 3;
    }
    if (factor_ ? uses_ < price_ : (inverse_ || laplacian_) && uses_ < knob("RENT", 2) * price_) return 0;
    if (gauge_.held.empty()) {
      inverse_.reset();
      laplacian_.reset();
      factor_ = std::make_unique<GaussNewtonFactor<d>>(*problem_.pattern());
      support_ = {};
      gauge_ = twist_gauge(problem_);
    }
    uses_ = 0;
    const bool affordable = ExtendedCholesky::is_affordable(*problem_.pattern(), pose_freedom<d>);
    if (!(coarse && affordable) && factor_->factorize(network_.edges, springs, brakes_, gauge_))
      return price_;
    if (affordable && factor_->factorize_extended(network_.edges, springs, brakes_, gauge_)) {
      problem_.note(Arithmetic::extended);
    } else {
      factor_->factorize_damped(network_.edges, springs, brakes_, gauge_);
    }
    return price_;
  }

  bool is_factor() const { return !gauge_.held.empty(); }

  SPECSYNC_DETAIL_COLD void apply(const Placement<d>& at, const double* in, double* out) {
    ++uses_;
    std::copy_n(in, Index{stride} * network_.nodes(), out);
    if constexpr (d == 3) {
      if (inverse_) return apply_inverse(at, out);
      if (laplacian_) return apply_laplacian(out);
    }
    factor_->solve(out);
  }

 private:
  /// Without translations, the Hessian is nearly three copies of the Laplacian of 2 kappa.
  SPECSYNC_DETAIL_COLD void factor_laplacian() {
    const Pattern& pattern = *problem_.pattern();
    laplacian_ = std::make_unique<BlockCholesky<1>>(pattern);
    for (const Edge<d>& edge : network_.edges) laplacian_->add(edge.from, edge.to, {{-2 * edge.weights.kappa}});
    Gauge gauge{Buffer<std::uint8_t>::zeros(pattern.size()), 1};
    gauge.hold(pattern.order()[pattern.size() - 1], 1);
    if (!laplacian_->factorize(gauge)) laplacian_.reset();
  }

  void apply_laplacian(double* x) {
    if (blocks_.empty()) blocks_ = Vector(problem_.size(), network_.arena());
    copy_rows(d, network_.nodes(), x + d, stride, blocks_.data(), d);
    laplacian_->solve(SplitRows<d, 1, 0>{nullptr, blocks_.data(), 0});
    copy_rows(d, network_.nodes(), blocks_.data(), d, x + d, stride);
  }

  /// M^-1 between the maps from a moment g to the block hat(g) R / 2, and back. M is all but
  /// singular along the turns of the whole, which change no cost, so those are taken out.
  SPECSYNC_DETAIL_APART void apply_inverse(const Placement<d>& at, double* x) {
    constexpr Index width = padded<d>;
    const int frames = network_.frames();
    if (blocks_.empty())
      blocks_ = Vector(width * (problem_.size() + network_.nodes()), network_.arena());
    double* translations = &blocks_[width * problem_.size()];
    const auto twist = [x](Index node) { return Twist<d>::at(x + node * stride); };
    Turn<d> net{};
    for (int node = 0; node < network_.nodes(); ++node)
      net += turn_of<d>(at_root<d>(twist(node), at.translation(node)));
    for (int node = 0; node < network_.nodes(); ++node) {
      Small<width, d + 1> block{};
      block.set_part(0, d, shift_of<d>(twist(node)));
      block.template part<width>(0, d).store(translations + node * width);
      if (node >= frames) continue;
      block.set_part(0, 0,
                     hat(0.5 * (turn_of<d>(twist(node)) - 1.0 / frames * net)) * at.rotation(node));
      block.template part<width, d>(0, 0).store(&blocks_[node * width * d]);
    }
    inverse_->solve_jointly(blocks_.data(), translations);
    Turn<d> mean{};
    for (int i = 0; i < frames; ++i) {
      const Turn<d> turn =
          0.5 * skew_part(times_transposed(
                    Small<width, d>::at(&blocks_[i * width * d]).template part<d, d>(0, 0),
                    at.rotation(i)));
      turn.store(x + Index{i} * stride + d);
      mean += 1.0 / frames * turn;
    }
    for (int node = 0; node < network_.nodes(); ++node) {
      const Turn<d> turn =
          node < frames ? Turn<d>::at(x + Index{node} * stride + d) - mean : Turn<d>{};
      twist_of<d>(Small<d>::at(translations + node * width) - cross(mean, at.translation(node)),
                  turn)
          .store(x + Index{node} * stride);
    }
  }

  Problem<d>& problem_;
  const Network<d>& network_;
  const Buffer<Brake<d>>& brakes_;
  double price_;  ///< of a Gauss-Newton factor, in steps of conjugate gradients
  int uses_ = 0;
  Support support_;
  Gauge gauge_;
  std::unique_ptr<JointFactor<d>> inverse_;
  std::unique_ptr<BlockCholesky<1>> laplacian_;
  Vector blocks_;
  std::unique_ptr<GaussNewtonFactor<d>> factor_;
};

}  // namespace specsync::detail
