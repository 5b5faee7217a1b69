#pragma once

#include <algorithm>
#include <cmath>
#include <utility>

#include "specsync/detail/linalg/block_cholesky.hpp"
#include "specsync/detail/similarity/factors.hpp"
#include "specsync/detail/solve/trust_region.hpp"

// The general solver has a pose and its scale in two blocks of six, and so takes several times the
// work that their seven unknowns need. This is the model for a graph of relative similarities
// alone.

namespace specsync::detail {

struct SimilarityLink : Link {
  const RelativeSimilarity* factor;
};

class SimilarityModel final : public LocalModel {
 public:
  static constexpr int size = 7;
  static constexpr int stride = padded<size>;

  /// The edges join all the nodes. All three must outlive it.
  SimilarityModel(const Pattern& pattern, const Buffer<SimilarityLink>& edges,
                  Buffer<ScaledFrame>& point)
      : edges_(edges),
        point_(point),
        trial_(point.size(), pattern.arena()),
        shrinks_(point.size(), pattern.arena()),
        linear_(edges.size(), pattern.arena()),
        gradient_(stride * point.size(), pattern.arena()),
        factor_(pattern),
        laplacian_(pattern),
        fit_(fit_at(point)) {}

  struct Fit {
    double chi2 = 0;
    double worst = 0;  ///< of one edge
  };

  /// Of the point in hand.
  const Fit& fit() const { return fit_; }

  /// Throws NumericalError if anything is undetermined.
  SPECSYNC_DETAIL_APART const Vector& expand(bool near_minimum) override {
    linearize();
    // A factor that takes many solves' time serves on, as long as the steps are short.
    constexpr double cheap = 10;  // products of blocks, for each edge
    const bool is_dear = factor_.pattern().work() > cheap * static_cast<double>(edges_.size());
    is_exactly_preconditioned = !is_well_preconditioned || !is_dear || !near_minimum;
    if (is_exactly_preconditioned) factorize();
    is_well_preconditioned = true;
    return gradient_;
  }

  SPECSYNC_DETAIL_APART void hessian(const double* in, double* out) override {
    std::fill_n(out, gradient_.size(), 0.0);
    vectorized([&] {
      for (Index e = 0; e < edges_.size(); ++e) {
        add_pull(e, linear_[e].hessian * relative_step(e, in).part<size>(0), out);
      }
    });
  }

  void precondition(const double* in, double* out) override {
    std::copy_n(in, gradient_.size(), out);
    factor_.solve(out);
  }

  /// Turns and growth carry far points along curves. So, as in the rigid model, the translations
  /// are fitted to what the step meant each edge to have.
  SPECSYNC_DETAIL_APART double try_step(const Vector& step) override {
    Buffer<Small<3, 3>> turns(point_.size(), gradient_.arena());  // with their growth
    auto loads = Vector::zeros(3 * point_.size(), gradient_.arena());
    vectorized([&] {
      for (Index node = 0; node < point_.size(); ++node) {
        const auto own = Column::at(&step[node * stride]);
        const Small<3, 3> turn = cayley(own.part<3>(3));
        turns[node] = std::exp(own[6]) * turn;
        trial_[node] = {{turn * point_[node].frame.rotation, {}}, point_[node].log_scale + own[6]};
      }
      for (Index e = 0; e < edges_.size(); ++e) {
        const Small<3> meant =
            turns[edges_[e].from] * (linear_[e].arm + relative_step(e, step.data()).part<3>(0));
        (linear_[e].tau * meant).add_to(&loads[3 * edges_[e].to]);
        (linear_[e].tau * meant).subtract_from(&loads[3 * edges_[e].from]);
      }
    });
    laplacian_.solve(SplitRows<3, 1, 0>{nullptr, loads.data()});
    for (Index node = 0; node < point_.size(); ++node) {
      trial_[node].frame.translation = Small<3>::at(&loads[3 * node]);
    }
    return (trial_fit_ = fit_at(trial_)).chi2;
  }

  void accept() override {
    std::swap(point_, trial_);
    fit_ = trial_fit_;
  }

 private:
  using Column = Small<stride>;
  using Block = Small<stride, size>;  ///< its last row is zero

  /// By an edge's relative step.
  struct Linear {
    Block hessian;
    Small<3> arm;
    double tau;  ///< in the Laplacian, as it was last factored
  };

  void set_shrinks(const Buffer<ScaledFrame>& at) {
    for (Index node = 0; node < at.size(); ++node) shrinks_[node] = std::exp(-at[node].log_scale);
  }

  SPECSYNC_DETAIL_APART Fit fit_at(const Buffer<ScaledFrame>& at) {
    set_shrinks(at);
    Fit fit;
    vectorized([&] {
      for (const SimilarityLink& edge : edges_) {
        const SimilarityVector error =
            edge.factor->error(at[edge.from], at[edge.to], shrinks_[edge.from]);
        const double chi2 = (edge.factor->whitening * error).squared_norm();
        fit = {fit.chi2 + chi2, std::max(fit.worst, chi2)};
      }
    });
    return fit;
  }

  /// That of `to` less that of `from`, at the place of `to`.
  SPECSYNC_DETAIL_INLINE Column relative_step(Index e, const double* steps) const {
    const auto from = Column::at(steps + Index{edges_[e].from} * stride);
    Column step = Column::at(steps + Index{edges_[e].to} * stride) - from;
    const Small<3>& arm = linear_[e].arm;
    step.set_part(0, 0, step.part<3>(0) - cross(from.part<3>(3), arm) - from[6] * arm);
    return step;
  }

  /// The adjoint of that.
  SPECSYNC_DETAIL_INLINE void add_pull(Index e, const Column& pull, double* sums) const {
    const Small<3> force = pull.part<3>(0);
    const Small<3> moment = cross(linear_[e].arm, force);
    pull.add_to(sums + Index{edges_[e].to} * stride);
    (pull + Column{{0, 0, 0, moment[0], moment[1], moment[2], force.dot(linear_[e].arm)}})
        .subtract_from(sums + Index{edges_[e].from} * stride);
  }

  /// matrix X, where X takes a step at the base of the arm to the one at its end.
  SPECSYNC_DETAIL_INLINE static Block transported(Block matrix, const Small<3>& arm) {
    Small<3, 4> levers;
    levers.set_part(0, 0, lever(arm));
    levers.set_part(0, 3, arm);
    multiply<stride, 3, 4, Store::add>(matrix.values + 3 * stride, matrix.values, levers.values);
    return matrix;
  }

  SPECSYNC_DETAIL_INLINE static Block transposed(const Block& matrix) {
    auto mirrored = Block::zero();
    mirrored.set_part(0, 0, matrix.part<size, size>(0, 0).transposed());
    return mirrored;
  }

  SPECSYNC_DETAIL_APART void linearize() {
    set_shrinks(point_);
    gradient_.set_zero();
    vectorized([&] {
      for (Index e = 0; e < edges_.size(); ++e) {
        const SimilarityLink& edge = edges_[e];
        SimilarityMatrix derivative;
        const SimilarityVector error =
            edge.factor->error(point_[edge.from], point_[edge.to], shrinks_[edge.from], derivative);
        auto back = Block::zero();
        back.set_part(0, 0, derivative.transposed());
        const Block rows = times_transposed(back, edge.factor->whitening);
        multiply<stride, size, size, Store::assign, Right::transposed, stride>(
            linear_[e].hessian.values, rows.values, rows.values);
        linear_[e].arm = point_[edge.to].frame.translation - point_[edge.from].frame.translation;
        add_pull(e, rows * (edge.factor->whitening * error), gradient_.data());
      }
    });
  }

  SPECSYNC_DETAIL_APART void factorize() {
    factor_.set_zero();
    laplacian_.set_zero();
    vectorized([&] {
      factor_.assemble(
          edges_, nullptr, [&](Index e, const BlockCholesky<size>::LinkBlocks& blocks) {
            const Linear& linear = linear_[e];
            const Block to_from = transported(linear.hessian, linear.arm);
            const Block from_to = transposed(to_from);
            linear.hessian.add_to(blocks.to.values);
            transported(from_to, linear.arm).add_to(blocks.from.values);
            (blocks.between.row_step == 1 ? from_to : to_from).subtract_from(blocks.between.values);
          });
    });
    laplacian_.assemble(edges_, nullptr, [&](Index e, const BlockCholesky<1>::LinkBlocks& blocks) {
      blocks.between(0, 0) -= linear_[e].tau = linear_[e].hessian.part<3, 3>(0, 0).trace();
    });
    const Pattern& pattern = factor_.pattern();
    const int last = pattern.order()[pattern.size() - 1];
    FixedUnknowns gauge{Buffer<std::uint8_t>::zeros(pattern.size()), 1};
    gauge.fix(last, 1);
    const bool is_joined = laplacian_.factorize(gauge);
    gauge.translation_invariant = shift_unknowns<3>;
    gauge.fix(last, unknowns_from(0, size));
    if (!is_joined || !factor_.factorize(gauge)) {
      throw NumericalError("the Gauss-Newton matrix is singular");
    }
  }

  const Buffer<SimilarityLink>& edges_;
  Buffer<ScaledFrame>& point_;
  Buffer<ScaledFrame> trial_;
  Vector shrinks_;  ///< 1 over each scale
  Buffer<Linear> linear_;
  Vector gradient_;
  BlockCholesky<size> factor_;
  BlockCholesky<1> laplacian_;
  Fit fit_;
  Fit trial_fit_;
};

}  // namespace specsync::detail
