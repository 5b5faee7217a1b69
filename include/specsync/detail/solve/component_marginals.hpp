#pragma once

#include <memory>
#include <utility>

#include "specsync/detail/gauge/free_motions.hpp"
#include "specsync/detail/gauge/held_axes.hpp"
#include "specsync/detail/solve/gauss_newton_factor.hpp"
#include "specsync/detail/solve/row_covariance.hpp"

namespace specsync::detail {

/// A covariance of twists.
template <int d>
struct Marginal {
  PoseMatrix<d> finite{};
  PoseMatrix<d> free{};  ///< the sum of v v^T over the directions v that are free
  PoseMatrix<d> held{};  ///< the same, of the unit directions that are held
};

/// The covariances in one component, in the world's axes. The world, or else the first pose, is
/// fixed.
template <int d>
class ComponentMarginals {
 public:
  static constexpr int size = pose_freedom<d>;

  /// Throws NumericalError if the matrix is too near singular for doubles, and too heavy for more.
  SPECSYNC_DETAIL_COLD ComponentMarginals(const IndexedGraph<d>& graph, Values<d> values)
      : at(std::move(values)),
        pattern_(analyse(graph, 0)),
        factor_(*pattern_),
        holds_(graph, at),
        motions_(graph, at, gauge_matrices(graph)) {
    Linearization<d> linearized;
    ChiSquared<d> objective(graph);
    objective.set_kernels(graph.kernels);
    holds_.switch_in(objective, graph.edges);
    objective.linearize(graph.edges, at, linearized);
    factorize(graph, linearized);
    chi2 = objective.cost(graph.edges, at, nullptr);
    Vector gradient(Index{twist_stride<d>} * graph.nodes());
    gather_gradient(graph.edges, linearized, gradient);
    Vector step = gradient;
    factor_.solve(step.data());
    decrease = dot(gradient, step);
  }

  SPECSYNC_DETAIL_COLD bool is_singular() const {
    bool any = holds_.count() > 0 || !free_.empty();
    for (int piece = 0; piece < motions_.pieces.count(); ++piece) {
      any = any || (motions_[piece].dimension() > 0 && !motions_[piece].is_adrift());
    }
    return any;
  }

  SPECSYNC_DETAIL_COLD Marginal<d> of_node(int node) const {
    const Index first = Index{node} * size * size;
    Marginal<d> marginal =
        completed(&finite_[first], free_.empty() ? nullptr : &free_[first], holds_.mask(node));
    const int piece = motions_.pieces.of(node);
    if (piece != absent && !motions_[piece].is_adrift()) {
      add_free_motions(piece, at.translation(node), marginal);
    }
    return marginal;
  }

  /// Of the relative twist of two nodes, at the point x.
  SPECSYNC_DETAIL_COLD Marginal<d> of_relative_twist(int from, int to, const Small<d>& x) const {
    SparseColumns load;
    for (const int node : {from, to}) {
      const auto sign = PoseMatrix<d>::identity(node == from ? -1 : 1);
      load.add(node, times_transport<d>(sign, x - at.translation(node)).transposed());
    }
    Marginal<d> marginal = completed(form_of(load, ExtendedCholesky::Part::inverse).values,
                                     form_of(load, ExtendedCholesky::Part::null_space).values,
                                     holds_.mask(from) | holds_.mask(to));
    // The poses of one piece move together.
    const WorldPieces<d>& pieces = motions_.pieces;
    for (const int piece : {pieces.of(from), pieces.of(to)}) {
      if (piece != absent && pieces.of(from) != pieces.of(to)) add_free_motions(piece, x, marginal);
    }
    return marginal;
  }

  /// Of the finite part, or of the directions that are free.
  SPECSYNC_DETAIL_COLD PoseMatrix<d> form_of(const SparseColumns& load,
                                             ExtendedCholesky::Part part) const {
    if (const ExtendedCholesky* extended = factor_.extended()) {
      return PoseMatrix<d>::at(extended->inverse_form(load, part).data());
    }
    return part == ExtendedCholesky::Part::inverse
               ? InverseForms<size>(*factor_.standard()).of(load)
               : PoseMatrix<d>{};
  }

  Values<d> at;
  double chi2 = 0;
  double decrease = 0;  ///< of chi2, that a Gauss-Newton step promises

 private:
  SPECSYNC_DETAIL_COLD void factorize(const IndexedGraph<d>& graph,
                                      const Linearization<d>& linearized) {
    double of_turns = 0;
    double of_shifts = 0;
    const auto note = [&](const PoseMatrix<d>& hessian) {
      of_shifts = std::max(of_shifts, hessian.template part<d, d>(0, 0).trace());
      of_turns = std::max(of_turns, hessian.template part<size - d, size - d>(d, d).trace());
    };
    for (const LinearizedEdge<d>& linear : linearized.edges) note(linear.hessian);
    for (const auto& model : linearized.residuals) {
      for (int k = 0; k < model.arguments(); ++k) note(model.hessian(k, k));
    }
    has_translations_ = of_shifts > 0;
    const Gauge<d> gauge = covariance_gauge(graph, motions_, pattern_->order()[graph.nodes() - 1],
                                            {of_turns, of_shifts});
    double error = huge;
    if (factor_.factorize(graph.edges, linearized, gauge)) {
      finite_ = inverse_diagonal(*factor_.standard());
      error = relative_roundoff(graph, linearized);
    }
    const bool affordable = ExtendedCholesky::is_affordable(*pattern_, size);
    // Four digits are wanted, and two will do where double-double would take too long.
    constexpr double wanted_error = 1e-4;
    constexpr double tolerable_error = 1e-2;
    if (error < (affordable ? wanted_error : tolerable_error)) return;
    if (!affordable || !factor_.factorize_extended(graph.edges, linearized, gauge)) {
      throw NumericalError(
          "the information is singular or nearly so, and the graph too densely joined to find "
          "where");
    }
    finite_ = factor_.extended()->inverse_diagonal(ExtendedCholesky::Part::inverse);
    if (factor_.extended()->is_singular()) {
      free_ = factor_.extended()->inverse_diagonal(ExtendedCholesky::Part::null_space);
    }
    if (!all_finite(finite_.data(), finite_.size()) || !all_finite(free_.data(), free_.size())) {
      throw NumericalError("a variance is too large for a double");
    }
  }

  SPECSYNC_DETAIL_COLD Marginal<d> completed(const double* finite, const double* free,
                                             unsigned held) const {
    Marginal<d> marginal{PoseMatrix<d>::at(finite),
                         free != nullptr ? PoseMatrix<d>::at(free) : PoseMatrix<d>{},
                         holds_.directions(held)};
    for (int k = 0; !has_translations_ && k < d; ++k) marginal.free(k, k) = 1;
    return marginal;
  }

  SPECSYNC_DETAIL_COLD void add_free_motions(int piece, const Small<d>& x,
                                             Marginal<d>& marginal) const {
    const PoseMatrix<d> twists = motions_[piece].twists_at(x);
    marginal.free += twists * twists.transposed();
  }

  /// The share by which roundoff can change the inverse: epsilon times the sum of H_kk Z_kk.
  SPECSYNC_DETAIL_COLD double relative_roundoff(const IndexedGraph<d>& graph,
                                                const Linearization<d>& linearized) const {
    double sum = 0;
    for (Index e = 0; e < graph.edges.size(); ++e) {
      const PoseMatrix<d>& hessian = linearized[e].hessian;
      const double of_position = hessian.template part<d, d>(0, 0).trace();
      for (const bool from : {true, false}) {
        const double* variances =
            &finite_[Index{from ? graph.edges[e].from : graph.edges[e].to} * size * size];
        const double lever =
            of_position * (from ? linearized[e].from_arm : linearized[e].to_arm).squared_norm();
        for (int k = 0; k < size; ++k) {
          sum += (hessian(k, k) + (k < d ? 0 : lever)) * std::abs(variances[k * (size + 1)]);
        }
      }
    }
    for (const auto& model : linearized.residuals) {
      for (int k = 0; k < model.arguments(); ++k) {
        const PoseMatrix<d> hessian = model.hessian(k, k);
        for (int a = 0; a < size && model.nodes[k] >= 0; ++a) {
          sum += hessian(a, a) * std::abs(finite_[(Index{model.nodes[k]} * size + a) * size + a]);
        }
      }
    }
    return is_finite(sum) ? epsilon * sum : huge;
  }

  std::shared_ptr<const Pattern> pattern_;
  GaussNewtonFactor<d> factor_;
  HeldAxes<d> holds_;
  FreeMotions<d> motions_;
  bool has_translations_ = false;
  Vector finite_;
  Vector free_;
};

}  // namespace specsync::detail
