#pragma once

#include <memory>

#include "specsync/detail/gauge/gauge.hpp"
#include "specsync/detail/linalg/extended_cholesky.hpp"

namespace specsync::detail {

/// The factor of the Gauss-Newton matrix J^T W J over the nodes' twists.
template <int d>
class GaussNewtonFactor {
 public:
  static constexpr int size = pose_freedom<d>;

  /// Given a support, it factors only that part, as a preconditioner. Both must outlive it.
  explicit GaussNewtonFactor(const Pattern& pattern, const bool* couples = nullptr)
      : pattern_(pattern), couples_(couples) {}
  SPECSYNC_DETAIL_COLD ~GaussNewtonFactor() = default;

  /// `damping` is beside the gauge's own. False if the matrix is not definite.
  SPECSYNC_DETAIL_COLD bool factorize(const Buffer<Edge<d>>& edges,
                                      const Linearization<d>& linearized, const Gauge<d>& gauge,
                                      double damping = 0) {
    extended_.reset();
    if (standard_) {
      standard_->set_zero();
    } else {
      standard_ = std::make_unique<BlockCholesky<size>>(pattern_);
    }
    assemble(edges, linearized.edges.data(), couples_, *standard_);
    for (const auto& model : linearized.residuals) {
      assemble(model, couples_ == nullptr && model.edge < edges.size(), *standard_);
    }
    for (const GaugePrior<d>& prior : gauge.priors) {
      standard_->diagonal(prior.node).add(prior.hessian);
    }
    damping += gauge.damping;
    bool is_translation_invariant = damping == 0;
    for (const GaugePrior<d>& prior : gauge.priors) {
      is_translation_invariant &= prior.hessian.template part<d, d>(0, 0).trace() == 0;
    }
    if (is_translation_invariant) return standard_->factorize(gauge.fixed);
    constexpr double share_of_trace = 1e-6;  // so that an axis with a zero diagonal is damped too
    for (int node = 0; node < pattern_.size() && damping > 0; ++node) {
      double trace = tiny;
      for (int k = 0; k < size; ++k) trace += standard_->diagonal(node)(k, k);
      for (int k = 0; k < size; ++k) {
        standard_->diagonal(node)(k, k) +=
            damping * (standard_->diagonal(node)(k, k) + share_of_trace * trace);
      }
    }
    return standard_->factorize({gauge.fixed.masks, 0});
  }

  /// With the least damping that lets it succeed.
  SPECSYNC_DETAIL_COLD void factorize_damped(const Buffer<Edge<d>>& edges,
                                             const Linearization<d>& linearized,
                                             const Gauge<d>& gauge) {
    constexpr double least_damping = 1e-15;  // a few roundoffs
    constexpr double most_damping = 100;     // beyond it, the diagonal dominates any finite matrix
    constexpr double growth = 100;
    for (double damping = least_damping; damping < most_damping; damping *= growth) {
      if (factorize(edges, linearized, gauge, damping)) return;
    }
    throw NumericalError("the Gauss-Newton matrix cannot be factored");
  }

  /// A semidefinite matrix is accepted, and what it leaves free is fixed.
  SPECSYNC_DETAIL_COLD bool factorize_extended(const Buffer<Edge<d>>& edges,
                                               const Linearization<d>& linearized,
                                               const Gauge<d>& gauge) {
    standard_.reset();
    extended_.reset();  // so that two never take memory at once
    extended_ = std::make_unique<ExtendedCholesky>(pattern_, size);
    for (Index e = 0; e < edges.size(); ++e) {
      const Edge<d>& edge = edges[e];
      for_each_square<size>(linearized[e].hessian, [&](double weight, const Twist<d>& row) {
        const Twist<d> from = -1 * adjoint_transport<d>(row, linearized[e].from_arm);
        const Twist<d> to = adjoint_transport<d>(row, linearized[e].to_arm);
        extended_->add_square(weight, edge.from, from.values, edge.to, to.values);
      });
    }
    for (const auto& model : linearized.residuals) {
      if (model.edge < edges.size()) add_extended(model);
    }
    for (const GaugePrior<d>& prior : gauge.priors) {
      for (int k = 0; k < size * size; ++k) {
        extended_->add_entry(prior.node, k % size, k / size, prior.hessian[k]);
      }
    }
    return extended_->factorize(gauge.fixed, ExtendedCholesky::Singular::accept);
  }

  SPECSYNC_DETAIL_COLD void solve(double* x) const {
    if (standard_) return standard_->solve(x);
    extended_->solve([x](int node, int unknown) { return twist_at<d>(x, node) + unknown; });
  }

  /// One of them is null.
  const BlockCholesky<size>* standard() const { return standard_.get(); }
  const ExtendedCholesky* extended() const { return extended_.get(); }

 private:
  SPECSYNC_DETAIL_COLD void add_extended(const ResidualModel<d>& model) {
    for (int a = 0; a < model.arguments(); ++a) {
      for (int b = 0; b <= a; ++b) {
        for (int row = 0; row < model.rows() && std::min(model.nodes[a], model.nodes[b]) >= 0;
             ++row) {
          extended_->add_product(model.weight, model.nodes[a], model.gradient(row, a).values,
                                 model.nodes[b], model.gradient(row, b).values);
        }
      }
    }
  }

  const Pattern& pattern_;
  const bool* couples_;
  std::unique_ptr<BlockCholesky<size>> standard_;
  std::unique_ptr<ExtendedCholesky> extended_;
};

}  // namespace specsync::detail
