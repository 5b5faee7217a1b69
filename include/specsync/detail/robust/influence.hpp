#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <utility>

#include "specsync/detail/linalg/selected_inverse.hpp"
#include "specsync/detail/robust/odometry_bias.hpp"
#include "specsync/detail/robust/weighted_fit.hpp"
#include "specsync/detail/solve/row_covariance.hpp"

namespace specsync::detail {

template <int d>
class Influence {
 public:
  static constexpr int size = pose_freedom<d>;

  /// The values are near a minimum for the edges that are switched on, and are from the fit's last
  /// solve.
  SPECSYNC_DETAIL_COLD Influence(WeightedFit<d>& fit, const Vector& switches, const Values<d>& at,
                                 Vector costs)
      : graph_(fit.graph()),
        pattern_(fit.pattern()),
        factor_(*pattern_),
        costs_(std::move(costs)),
        step_(Index{twist_stride<d>} * graph_.nodes(), graph_.arena()) {
    const IndexedGraph<d> kept = with_switches(graph_, switches);
    const Problem<d> problem(kept, pattern_, fit.settings());
    fit.objective().linearize(graph_.edges, at, linearized_);
    Linearization<d> used;
    linearize_kept(fit, kept, switches, at, used);
    const Buffer<GaugePrior<d>> priors = gauge_priors(problem, at, gauge_matrices(kept));
    const Gauge<d> gauge =
        kept.residuals ? residual_gauge(kept, priors) : descent_gauge(problem, priors);
    if (!factor_.factorize(kept.edges, used, gauge)) {
      factor_.factorize_damped(kept.edges, used, gauge);
    }
    gather_gradient(kept.edges, used, step_);
    factor_.solve(step_.data());
    for (int node = graph_.first_scale(); node < graph_.nodes(); ++node) {
      log_scales_ += at.value(node).translation[0];
    }
  }
  SPECSYNC_DETAIL_COLD ~Influence() = default;

  /// With each pose's steps in its own unit. Else a larger map would seem the likelier.
  double log_det() const { return factor_.standard()->log_determinant() + 2 * d * log_scales_; }

  /// The arguments are those that it was made with.
  SPECSYNC_DETAIL_COLD BiasFit fit_bias(WeightedFit<d>& fit, const Vector& switches,
                                        const Values<d>& at) const {
    const IndexedGraph<d> kept = with_switches(graph_, switches);
    Linearization<d> used;
    linearize_kept(fit, kept, switches, at, used);
    return OdometryBias<d>(kept, used, at).fit(factor_);
  }

  /// For edges that are all kept or all rejected. It is exact for one edge. Of several it tests one
  /// common offset of their later ends, and takes their misfit among themselves as it stands.
  SPECSYNC_DETAIL_APART Added added_by(Adjacency::Neighbours members, bool are_kept,
                                       const Values<d>& at) {
    if (known_.empty()) known_ = Buffer<Added>::filled(costs_.size(), {0, 0, absent});
    if (members.size() > 1) return predict(members, are_kept, at);
    Added& known = known_[*members.first];
    if (known.axes == absent) {
      known = graph_.edges[*members.first].is_proxy() ? predict_residual(*members.first, are_kept)
                                                      : predict(members, are_kept, at);
    }
    return known;
  }

  /// The chi2 of a rejected edge's relative twist, under its own noise and the map's together.
  SPECSYNC_DETAIL_COLD double innovation_chi2(int e, const Twist<d>& twist) {
    const PoseMatrix<d>& hessian = linearized_[e].hessian;
    const Twist<d> gradient = hessian * twist;
    load_.clear();
    add_load(e, hessian);
    return added_by_offset(0, hessian, gradient, yield_to(load_), Fitted::without).of_offset;
  }

 private:
  SPECSYNC_DETAIL_COLD void linearize_kept(WeightedFit<d>& fit, const IndexedGraph<d>& kept,
                                           const Vector& switches, const Values<d>& at,
                                           Linearization<d>& used) const {
    if (graph_.residuals || count_weighted(kept.edges, Weighting::scalar) <
                                static_cast<std::size_t>(kept.edges.size())) {
      const Holding<d> holding(kept, at, fit.chi2());
      fit.objective().linearize(kept.edges, at, used);
    } else {
      LinearizedEdge<d>* next = used.room_for(kept.edges);
      for (Index e = 0; e < switches.size(); ++e) {
        if (switches[e] > 0) *next++ = linearized_[e];
      }
    }
  }

  SPECSYNC_DETAIL_APART void add_load(int e, const PoseMatrix<d>& response) {
    load_.add(graph_.edges[e].to, carried(response, linearized_[e].to_arm, 1));
    load_.add(graph_.edges[e].from, carried(response, linearized_[e].from_arm, -1));
  }

  SPECSYNC_DETAIL_APART PoseMatrix<d> yield_to(const SparseColumns& load) {
    if (!forms_) {
      forms_ = std::make_unique<InverseForms<size>>(*factor_.standard(),
                                                    selected_inverse(*factor_.standard()));
    }
    return forms_->of(load);
  }

  SPECSYNC_DETAIL_APART Added predict(Adjacency::Neighbours members, bool are_kept,
                                      const Values<d>& at) {
    load_.clear();
    const Small<d> centre = at.to_point(graph_.edges[*members.first]);
    PoseMatrix<d> hessian{};
    Twist<d> gradient{};
    double chi2 = 0;
    for (const int e : members) {
      const Edge<d>& edge = graph_.edges[e];
      const LinearizedEdge<d>& linear = linearized_[e];
      // The formulas hold only at the very minimum, which is one Gauss-Newton step away.
      const Twist<d> motion = -1 * relative_twist(edge, linear, step_.data()).twist();
      const Twist<d> slope = linear.gradient + linear.hessian * motion;
      chi2 += costs_[e] + motion.dot(linear.gradient + slope);
      const double sign = edge.to > edge.from ? 1 : -1;
      const Small<d> arm = at.to_point(edge) - centre;
      const PoseMatrix<d> response = carried(linear.hessian, arm, sign);
      hessian += carried(response, arm, sign);
      gradient += sign * adjoint_transport<d>(slope, arm);
      add_load(e, response);
    }
    return added_by_offset(chi2, hessian, gradient, yield_to(load_),
                           are_kept ? Fitted::with : Fitted::without);
  }

  SPECSYNC_DETAIL_COLD Added predict_residual(int e, bool is_kept) {
    const ResidualModel<d>& model = linearized_.residuals.of_edge(e);
    Vector errors(model.rows());
    for (int row = 0; row < model.rows(); ++row) {
      errors[row] = model.errors()[row] - model.change(row, step_.data());
    }
    const auto form = [&](const SparseColumns& load) { return yield_to(load); };
    return added_by_rows<d>(Rows<d>::of(model), std::move(errors), form,
                            is_kept ? Fitted::with : Fitted::without);
  }

  /// (sign matrix X)^T, where X carries a twist along the arm.
  SPECSYNC_DETAIL_APART static PoseMatrix<d> carried(const PoseMatrix<d>& matrix,
                                                     const Small<d>& arm, double sign) {
    return sign * times_transport<d>(matrix, arm).transposed();
  }

  const IndexedGraph<d>& graph_;
  std::shared_ptr<const Pattern> pattern_;
  GaussNewtonFactor<d> factor_;
  Linearization<d> linearized_;
  Vector costs_;
  Vector step_;
  double log_scales_ = 0;  ///< their sum
  std::unique_ptr<InverseForms<size>> forms_;
  SparseColumns load_;
  Buffer<Added> known_;  ///< of single edges, where their axes are not `absent`
};

}  // namespace specsync::detail
