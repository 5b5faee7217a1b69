#pragma once

#include <memory>

#include "specsync/detail/model/cost_function.hpp"
#include "specsync/detail/model/problem.hpp"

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

  /// `damping` is added to the diagonal, as a share of it. False if the matrix is not definite.
  SPECSYNC_DETAIL_COLD bool factorize(const Buffer<Edge<d>>& edges,
                                      const Buffer<LinearizedEdge<d>>& linearized,
                                      const Buffer<GaugePrior<d>>& priors, const Gauge& gauge,
                                      double damping = 0) {
    extended_.reset();
    if (standard_) {
      standard_->set_zero();
    } else {
      standard_ = std::make_unique<BlockCholesky<size>>(pattern_);
    }
    assemble(edges, linearized.data(), couples_, *standard_);
    for (const GaugePrior<d>& prior : priors) standard_->diagonal(prior.node).add(prior.hessian);
    bool is_translation_invariant = damping == 0;
    for (const GaugePrior<d>& prior : priors) {
      is_translation_invariant &= prior.hessian.template part<d, d>(0, 0).trace() == 0;
    }
    if (is_translation_invariant) return standard_->factorize(gauge);
    constexpr double share_of_trace = 1e-6;  // so that an axis with a zero diagonal is damped too
    for (int node = 0; node < pattern_.size() && damping > 0; ++node) {
      double trace = tiny;
      for (int k = 0; k < size; ++k) trace += standard_->diagonal(node)(k, k);
      for (int k = 0; k < size; ++k) {
        standard_->diagonal(node)(k, k) +=
            damping * (standard_->diagonal(node)(k, k) + share_of_trace * trace);
      }
    }
    return standard_->factorize({gauge.held, 0});
  }

  /// With the least damping that lets it succeed.
  SPECSYNC_DETAIL_COLD void factorize_damped(const Buffer<Edge<d>>& edges,
                                             const Buffer<LinearizedEdge<d>>& linearized,
                                             const Buffer<GaugePrior<d>>& priors,
                                             const Gauge& gauge) {
    constexpr double least_damping = 1e-15;  // a few roundoffs
    constexpr double most_damping = 100;     // beyond it, the diagonal dominates any finite matrix
    constexpr double growth = 100;
    for (double damping = least_damping; damping < most_damping; damping *= growth) {
      if (factorize(edges, linearized, priors, gauge, damping)) return;
    }
    throw NumericalError("the Gauss-Newton matrix cannot be factored");
  }

  /// A semidefinite matrix is accepted, and what it leaves free is held.
  SPECSYNC_DETAIL_COLD bool factorize_extended(const Buffer<Edge<d>>& edges,
                                               const Buffer<LinearizedEdge<d>>& linearized,
                                               const Buffer<GaugePrior<d>>& priors,
                                               const Gauge& gauge) {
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
    for (const GaugePrior<d>& prior : priors) {
      for (int k = 0; k < size * size; ++k) {
        extended_->add_entry(prior.node, k % size, k / size, prior.hessian[k]);
      }
    }
    return extended_->factorize(gauge, ExtendedCholesky::Singular::accept);
  }

  SPECSYNC_DETAIL_COLD void solve(double* x) const {
    if (standard_) return standard_->solve(x);
    extended_->solve([x](int node, int unknown) { return twist_at<d>(x, node) + unknown; });
  }

  /// One of them is null.
  const BlockCholesky<size>* standard() const { return standard_.get(); }
  const ExtendedCholesky* extended() const { return extended_.get(); }

 private:
  const Pattern& pattern_;
  const bool* couples_;
  std::unique_ptr<BlockCholesky<size>> standard_;
  std::unique_ptr<ExtendedCholesky> extended_;
};

/// Holds the twists that are no unknowns: a landmark's rotation, and all translations if none is
/// measured.
template <int d>
SPECSYNC_DETAIL_COLD void hold_absent_unknowns(const IndexedGraph<d>& graph, bool has_translations,
                                               Gauge& gauge) {
  if (!has_translations) gauge.translation_invariant = 0;
  for (int node = 0; node < graph.nodes(); ++node) {
    if (!has_translations) gauge.hold(node, unknowns_from(0, d));
    if (graph.is_landmark(node)) gauge.hold(node, unknowns_from(d, rotation_freedom<d>));
  }
}

/// Those, and the rigid motion of the whole, at the frame that is eliminated last.
template <int d>
SPECSYNC_DETAIL_COLD Gauge twist_gauge(const QuadraticForm<d>& form) {
  const IndexedGraph<d>& graph = form.graph();
  const Pattern& pattern = *form.pattern();
  Gauge gauge = translation_gauge(pattern, form.anchors(), 0, d);
  hold_absent_unknowns(graph, form.has_translations(), gauge);
  int last = graph.nodes() - 1;
  while (pattern.order()[last] >= graph.frames()) --last;
  gauge.hold(pattern.order()[last], unknowns_from(d, rotation_freedom<d>));
  return gauge;
}

/// The given priors, and a weak rotation prior on each group of frames that no rotation measurement
/// connects to the others.
template <int d>
SPECSYNC_DETAIL_COLD Buffer<GaugePrior<d>> with_weak_priors(
    const QuadraticForm<d>& form, const Buffer<GaugePrior<d>>& given = {}) {
  const IndexedGraph<d>& graph = form.graph();
  DisjointSets sets = connected_sets(graph, JoinedBy::rotation);
  const int groups = sets.count() - graph.landmarks();
  auto priors = Buffer<GaugePrior<d>>::with_room(given.size() + groups);
  for (const GaugePrior<d>& prior : given) priors.push_back(prior);
  // Too weak to bend any edge, and yet above the roundoff of the frame's own block.
  constexpr double of_weakest_edge = 1e-9;
  constexpr double of_own_block = 1e-14;
  for (int i = 0; groups > 1 && i < graph.frames(); ++i) {
    const double weight =
        of_weakest_edge * form.scales().weakest + of_own_block * form.scales().diagonal[i];
    PoseMatrix<d> hessian{};
    for (int k = d; k < pose_freedom<d>; ++k) hessian(k, k) = weight;
    if (sets.find(i) == i) priors.push_back({i, hessian});
  }
  return priors;
}

}  // namespace specsync::detail
