#pragma once

#include <algorithm>

#include "specsync/detail/cost/linearization.hpp"

namespace specsync::detail {

/// What a descent minimizes: the isotropic one, or chi2.
template <int d>
class CostFunction {
 public:
  virtual ~CostFunction() = default;

  /// The sum over the edges. Each one's cost goes to `costs` too, if that is not null.
  virtual double cost(const Buffer<Edge<d>>& edges, const Values<d>& at, double* costs) const = 0;
  virtual void linearize(const Buffer<Edge<d>>& edges, const Values<d>& at,
                         Linearization<d>& linearization) const = 0;

  /// For each edge, the c in the term c g g^T that its linearized Hessian leaves out, where g is
  /// its gradient. Empty if there are no such terms.
  virtual Vector curvatures(const Buffer<Edge<d>>& /*edges*/, const Values<d>& /*at*/) const {
    return {};
  }

  /// Whether it has the caller's residuals, and not their proxies.
  virtual bool has_residuals() const { return false; }

  /// Whether the best translations follow from the rotations by one Laplacian solve.
  virtual bool is_isotropic() const = 0;
};

template <int d>
class IsotropicCost final : public CostFunction<d> {
 public:
  bool is_isotropic() const override { return true; }

  double cost(const Buffer<Edge<d>>& edges, const Values<d>& at, double* costs) const override {
    return total_cost(edges, at, costs);
  }

  void linearize(const Buffer<Edge<d>>& edges, const Values<d>& at,
                 Linearization<d>& linearization) const override {
    LinearizedEdge<d>* linearized = linearization.room_for(edges);
    vectorized_if<d == 3>([&] {
      for (Index e = 0; e < edges.size(); ++e) linearize_edge(edges[e], at, linearized[e]);
    });
  }

 private:
  using AngularMatrix = Small<rotation_freedom<d>, rotation_freedom<d>>;

  static void linearize_edge(const Edge<d>& edge, const Values<d>& at, LinearizedEdge<d>& linear) {
    const auto [kappa, tau] = edge.weights;
    linear.attach(edge, at);
    RotationVector<d> gradient{};
    AngularMatrix hessian{};
    if (edge.has_rotation()) {
      const Small<d, d> to = at.rotation(edge.to);
      // With E = R_j (R_i Z)^T and P = I, this is I - E^T.
      const Small<d, d> error =
          times_transposed(edge.template rotation_residual<d>(at.rotations.data()), to);
      gradient = skew_part(error);
      hessian = edge.shape == Shape::direction ? direction_hessian(to * edge.axis())
                                               : rotation_hessian(error);
    }
    const Small<d> residual =
        edge.template translation_residual<d>(at.rotations.data(), at.translations.data());
    linear.gradient = twist_of<d>(tau * residual, kappa * gradient);
    linear.hessian = PoseMatrix<d>::identity(tau);
    linear.hessian.set_part(d, d, kappa * hessian);
  }

  static AngularMatrix direction_hessian(const Small<d>& direction) {
    return lever(direction).transposed() * lever(direction);
  }

  /// The exact curvature tr(E) I - sym(E), whose least eigenvalue 2 cos(angle) is kept positive.
  static AngularMatrix rotation_hessian(const Small<d, d>& error) {
    const double least = 2 - error.trace();
    constexpr double least_curvature = 0.2;  // a tenth of that at no error; reached at 84 degrees
    const double lifted = std::max(least, least_curvature);
    if constexpr (d == 2) {
      return {{lifted}};
    } else {
      return AngularMatrix::identity(lifted) + 0.5 * (error + error.transposed());
    }
  }
};

}  // namespace specsync::detail
