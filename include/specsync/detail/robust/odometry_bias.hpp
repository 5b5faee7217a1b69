#pragma once

#include <array>
#include <cmath>

#include "specsync/detail/geometry/variable_kinds.hpp"
#include "specsync/detail/solve/gauss_newton_factor.hpp"

// Odometry drifts further than its weights say, since a gyro's bias or a worn wheel errs alike in
// every step. Over n steps that grows with n, and the noise only with its root.

namespace specsync::detail {

/// What the likeliest bias takes off chi2, and what its freedom adds to log det H.
struct BiasFit {
  double explained_chi2 = 0;
  double log_det = 0;
};

/// The errors that all steps have in common: one in the scale of their lengths, one in that of
/// their turns, a steady turn about each of the body's axes, and in space a steady climb. These
/// unknowns are eliminated from the linearized cost after the nodes, which takes one solve for
/// each.
template <int d>
class OdometryBias {
 public:
  static constexpr int size = pose_freedom<d>;

  /// They must outlive it.
  OdometryBias(const IndexedGraph<d>& graph, const Linearization<d>& linearized,
               const Values<d>& at)
      : graph_(graph), linearized_(linearized), at_(at) {}
  SPECSYNC_DETAIL_COLD ~OdometryBias() = default;

  /// The factor is that of the linearized edges.
  SPECSYNC_DETAIL_COLD BiasFit fit(const GaussNewtonFactor<d>& factor) {
    for (Vector& column : yields_) column = Vector::zeros(Index{twist_stride<d>} * graph_.nodes());
    const Twist<d> prior = load_steps();
    for (int k = 0; k < size; ++k) {
      factor.solve(yields_[k].data());
      hessian_(k, k) = prior[k];
    }
    add_what_is_left();
    if (!factor_in_place(hessian_.values, size)) return {};
    substitute_forward(hessian_.values, size, gradient_.values);
    BiasFit result{gradient_.squared_norm()};
    for (int k = 0; k < size; ++k) result.log_det += std::log(square(hessian_(k, k)) / prior[k]);
    return result;
  }

 private:
  static constexpr int of_length = 0;
  static constexpr int of_turn = 1;

  // The standard deviations.
  static constexpr double scale_error = 0.02;     // as of worn wheels, or an uncalibrated gyro
  static constexpr double share_of_noise = 0.25;  // much more would show within a few steps

  /// From the unknowns to an edge's relative twist, while the nodes stay.
  SPECSYNC_DETAIL_APART PoseMatrix<d> response_of(const Edge<d>& edge) const {
    if (!edge.odometry || graph_.touches_world(edge)) return {};
    const Frame<d> step = edge.step();
    auto response = PoseMatrix<d>::identity(edge.to > edge.from ? 1 : -1);
    response.set_part(0, of_length, twist_of<d>(step.translation, {}));
    response.set_part(0, of_turn, twist_of<d>({}, logarithm(step.rotation)));
    const Frame<d> body = at_.value(edge.from);
    for (int k = 0; k < size; ++k) {
      response.set_part(0, k, in_world_axes(body, response.template part<size>(0, k)));
    }
    return response;
  }

  /// Puts each unknown's pull on the nodes into `yields_`, and returns its prior information.
  SPECSYNC_DETAIL_COLD Twist<d> load_steps() {
    Twist<d> information{};
    double steps = 0;
    for (Index e = 0; e < graph_.edges.size(); ++e) {
      const Edge<d>& edge = graph_.edges[e];
      if (!edge.odometry) continue;
      const PoseMatrix<d> response = response_of(edge);
      const PoseMatrix<d> pulls = linearized_[e].hessian * response;
      for (int k = 0; k < size; ++k) {
        const Twist<d> pull = pulls.template part<size>(0, k);
        add_pull(edge, linearized_[e], pull, yields_[k]);
        information[k] += pull.dot(response.template part<size>(0, k));
      }
      ++steps;
    }
    for (double& axis : information.values) {
      axis = axis > tiny ? axis / (steps * square(share_of_noise)) : 1;
    }
    information[of_length] = information[of_turn] = 1 / square(scale_error);
    return information;
  }

  /// The Schur complement as a sum of squares, which roundoff cannot make indefinite.
  SPECSYNC_DETAIL_COLD void add_what_is_left() {
    for (Index e = 0; e < graph_.edges.size(); ++e) {
      const Edge<d>& edge = graph_.edges[e];
      PoseMatrix<d> left = response_of(edge);
      for (int k = 0; k < size; ++k) {
        relative_twist(edge, linearized_[e], yields_[k].data()).twist().subtract_from(&left(0, k));
      }
      const PoseMatrix<d> adjoint = left.transposed();
      hessian_ += adjoint * (linearized_[e].hessian * left);
      gradient_ += adjoint * linearized_[e].gradient;
    }
    for (const ResidualModel<d>& model : linearized_.residuals) {
      for (int row = 0; row < model.rows(); ++row) {
        Twist<d> left;
        for (int k = 0; k < size; ++k) left[k] = -model.change(row, yields_[k].data());
        hessian_ += model.weight * times_transposed(left, left);
        gradient_ += model.weight * model.errors()[row] * left;
      }
    }
  }

  const IndexedGraph<d>& graph_;
  const Linearization<d>& linearized_;
  const Values<d>& at_;
  std::array<Vector, size> yields_;  ///< minus the nodes' twists, for a unit of each unknown
  PoseMatrix<d> hessian_{};
  Twist<d> gradient_{};
};

}  // namespace specsync::detail
