#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <utility>

#include "specsync/detail/linalg/selected_inverse.hpp"
#include "specsync/detail/robust/weighted_fit.hpp"
#include "specsync/detail/solve/added_chi2.hpp"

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
        linearized_(graph_.edges.size(), graph_.arena()),
        costs_(std::move(costs)),
        step_(Index{twist_stride<d>} * graph_.nodes(), graph_.arena()) {
    const IndexedGraph<d> kept = with_switches(graph_, switches);
    const Problem<d> problem(kept, pattern_, fit.settings());
    fit.objective().linearize(graph_.edges, at, linearized_.data());
    auto used = Buffer<LinearizedEdge<d>>::with_room(kept.edges.size(), graph_.arena());
    for (Index e = 0; e < switches.size(); ++e) {
      if (switches[e] > 0) used.push_back(linearized_[e]);
    }
    if (count_weighted(kept.edges, Weighting::scalar) < static_cast<std::size_t>(used.size())) {
      const Holding<d> holding(kept, at, fit.chi2());
      fit.objective().linearize(kept.edges, at, used.data());
    }
    const Gauge<d> gauge =
        descent_gauge(problem, gauge_priors(problem, at, Matrices::where_left_out));
    if (!factor_.factorize(kept.edges, used, gauge))
      factor_.factorize_damped(kept.edges, used, gauge);
    gather_gradient(kept.edges, used, step_);
    factor_.solve(step_.data());
  }
  SPECSYNC_DETAIL_COLD ~Influence() = default;

  double log_det() const { return factor_.standard()->log_determinant(); }

  /// For edges that are all kept or all rejected. It is exact for one edge. Of several it tests one
  /// common offset of their later ends, and takes their misfit among themselves as it stands.
  SPECSYNC_DETAIL_APART Added added_by(Adjacency::Neighbours members, bool are_kept,
                                       const Values<d>& at) {
    if (known_.empty()) known_ = Buffer<Added>::filled(costs_.size(), {0, 0, absent});
    if (members.size() > 1) return predict(members, are_kept, at);
    Added& known = known_[*members.first];
    if (known.axes == absent) known = predict(members, are_kept, at);
    return known;
  }

  /// The chi2 of a rejected edge's relative twist, under its own noise and the map's together.
  SPECSYNC_DETAIL_COLD double innovation_chi2(int e, const Twist<d>& twist) {
    const PoseMatrix<d>& hessian = linearized_[e].hessian;
    const Twist<d> gradient = hessian * twist;
    clear_load(1);
    add_load(e, hessian);
    return added_by_offset(0, hessian, gradient, yield_to_load(), Fitted::without).of_offset;
  }

 private:
  void clear_load(Index edges) {
    if (load_.blocks.size() < 2 * edges * size * size) {
      load_ = {Buffer<int>(2 * edges), Vector(2 * edges * size * size)};
    }
    load_.nodes.shrink_to(0);
  }

  SPECSYNC_DETAIL_APART void add_load(int e, const PoseMatrix<d>& response) {
    for (const bool to : {true, false}) {
      carried(response, to ? linearized_[e].to_arm : linearized_[e].from_arm, to ? 1 : -1)
          .store(&load_.blocks[load_.nodes.size() * size * size]);
      load_.nodes.push_back(to ? graph_.edges[e].to : graph_.edges[e].from);
    }
  }

  SPECSYNC_DETAIL_APART PoseMatrix<d> yield_to_load() {
    if (!forms_) {
      forms_ = std::make_unique<InverseForms<size>>(*factor_.standard(),
                                                    selected_inverse(*factor_.standard()));
    }
    return forms_->of(load_);
  }

  SPECSYNC_DETAIL_APART Added predict(Adjacency::Neighbours members, bool are_kept,
                                      const Values<d>& at) {
    clear_load(members.size());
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
    return added_by_offset(chi2, hessian, gradient, yield_to_load(),
                           are_kept ? Fitted::with : Fitted::without);
  }

  /// (sign matrix X)^T, where X carries a twist along the arm.
  SPECSYNC_DETAIL_APART static PoseMatrix<d> carried(const PoseMatrix<d>& matrix,
                                                     const Small<d>& arm, double sign) {
    return sign * times_transport<d>(matrix, arm).transposed();
  }

  const IndexedGraph<d>& graph_;
  std::shared_ptr<const Pattern> pattern_;
  GaussNewtonFactor<d> factor_;
  Buffer<LinearizedEdge<d>> linearized_;
  Vector costs_;
  Vector step_;
  std::unique_ptr<InverseForms<size>> forms_;
  SparseColumns load_;
  Buffer<Added> known_;  ///< of single edges, where their axes are not `absent`
};

}  // namespace specsync::detail
