#pragma once

#include <memory>

#include "specsync/detail/model/problem.hpp"
#include "specsync/detail/model/springs.hpp"

namespace specsync::detail {

/// Resists the turns of one frame, where nothing else would. It is no part of any cost.
template <int d>
struct Brake {
  int node;
  Small<turn_size<d>, turn_size<d>> stiffness;
};

/// The factor of the springs' matrix J^T W J over the nodes' twists.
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
                                      const Buffer<Spring<d>>& springs,
                                      const Buffer<Brake<d>>& brakes, const Gauge& gauge,
                                      double damping = 0) {
    extended_.reset();
    if (standard_) {
      standard_->set_zero();
    } else {
      standard_ = std::make_unique<BlockCholesky<size>>(pattern_);
    }
    assemble(edges, springs.data(), couples_, *standard_);
    for (const Brake<d>& brake : brakes) standard_->diagonal(brake.node).add(embedded(brake));
    if (damping == 0) return standard_->factorize(gauge);
    for (int node = 0; node < pattern_.size(); ++node) {
      double trace = 1e-200;
      for (int k = 0; k < size; ++k) trace += standard_->diagonal(node)(k, k);
      for (int k = 0; k < size; ++k) {
        standard_->diagonal(node)(k, k) +=
            damping * (standard_->diagonal(node)(k, k) + 1e-6 * trace);
      }
    }
    return standard_->factorize({gauge.held, 0});
  }

  /// With the least damping that lets it succeed.
  SPECSYNC_DETAIL_COLD void factorize_damped(const Buffer<Edge<d>>& edges,
                                             const Buffer<Spring<d>>& springs,
                                             const Buffer<Brake<d>>& brakes, const Gauge& gauge) {
    for (double damping = 1e-15; !factorize(edges, springs, brakes, gauge, damping);
         damping *= 100) {
      if (damping > 1) throw NumericalError("the Gauss-Newton matrix cannot be factored");
    }
  }

  /// A semidefinite matrix is accepted, and what it leaves free is held.
  SPECSYNC_DETAIL_COLD bool factorize_extended(const Buffer<Edge<d>>& edges,
                                               const Buffer<Spring<d>>& springs,
                                               const Buffer<Brake<d>>& brakes, const Gauge& gauge) {
    standard_.reset();
    extended_ = std::make_unique<ExtendedCholesky>(pattern_, size);
    for (Index e = 0; e < springs.size(); ++e) {
      const Edge<d>& edge = edges[e];
      for_each_square<size>(springs[e].stiffness, [&](double weight, const Twist<d>& row) {
        const Twist<d> from = -1 * at_root<d>(row, springs[e].from_arm);
        const Twist<d> to = at_root<d>(row, springs[e].to_arm);
        extended_->add_square(weight, edge.from, from.values, edge.to, to.values);
      });
    }
    for (const Brake<d>& brake : brakes) {
      const PoseMatrix<d> block = embedded(brake);
      for (int k = 0; k < size * size; ++k) {
        extended_->add_entry(brake.node, k % size, k / size, block[k]);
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
  static PoseMatrix<d> embedded(const Brake<d>& brake) {
    PoseMatrix<d> block{};
    block.set_part(d, d, brake.stiffness);
    return block;
  }

  const Pattern& pattern_;
  const bool* couples_;
  std::unique_ptr<BlockCholesky<size>> standard_;
  std::unique_ptr<ExtendedCholesky> extended_;
};

/// Holds the twists that are no unknowns: a landmark's turn, and all shifts if none is measured.
template <int d>
SPECSYNC_DETAIL_COLD void hold_absent_unknowns(const Network<d>& network, bool has_translations,
                                               Gauge& gauge) {
  if (!has_translations) gauge.sliding = 0;
  for (int node = 0; node < network.nodes(); ++node) {
    if (!has_translations) gauge.hold(node, unknowns_from(0, d));
    if (node >= network.frames()) gauge.hold(node, unknowns_from(d, turn_size<d>));
  }
}

/// Those, and the rigid motion of the whole, at the frame that is eliminated last.
template <int d>
SPECSYNC_DETAIL_COLD Gauge twist_gauge(const QuadraticForm<d>& form) {
  const Network<d>& network = form.network();
  const Pattern& pattern = *form.pattern();
  Gauge gauge = translation_gauge(network, pattern, 0, d);
  hold_absent_unknowns(network, form.has_translations(), gauge);
  int last = network.nodes() - 1;
  while (pattern.order()[last] >= network.frames()) --last;
  gauge.hold(pattern.order()[last], unknowns_from(d, turn_size<d>));
  return gauge;
}

/// A slight brake on each group of frames that no kappa ties to the others, since its points may
/// leave it free to turn.
template <int d>
SPECSYNC_DETAIL_COLD Buffer<Brake<d>> loose_brakes(const QuadraticForm<d>& form,
                                                   const Buffer<Brake<d>>& given = {}) {
  const Network<d>& network = form.network();
  DisjointSets sets = groups(network, Tie::rotation);
  const int loose = sets.count() - (network.nodes() - network.frames());
  auto brakes = Buffer<Brake<d>>::with_room(given.size() + loose);
  for (const Brake<d>& brake : given) brakes.push_back(brake);
  for (int i = 0; loose > 1 && i < network.frames(); ++i) {
    const double stiffness = 1e-9 * form.scales().weakest + 1e-14 * form.scales().diagonal[i];
    if (sets.find(i) == i) {
      brakes.push_back({i, decltype(Brake<d>::stiffness)::identity(stiffness)});
    }
  }
  return brakes;
}

}  // namespace specsync::detail
