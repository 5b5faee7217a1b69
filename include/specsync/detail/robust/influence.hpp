#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <utility>

#include "specsync/detail/linalg/selected_inverse.hpp"
#include "specsync/detail/robust/weighted_fit.hpp"

// A map can bend until a false closure fits, and drift can keep a true one far from fitting. So a
// measurement's raw cost misleads. What counts is how much the least chi2 differs with and without
// it, and that follows from the Gauss-Newton matrix H without a solve.

namespace specsync::detail {

/// What keeping some edges adds, against rejecting them.
struct Added {
  double chi2 = 0;
  double log_det = 0;  ///< of H. It is large where the edges are much surer than the rest.

  int axes = 0;          ///< on which the rest can test them
  double of_offset = 0;  ///< the part of chi2 that is for their common offset
  double shift = 0;      ///< the chi2 by which their residuals fall as the map bends to them
};

template <int d>
class Influence {
 public:
  static constexpr int size = pose_freedom<d>;

  /// The values are near a minimum for the edges that have a share, and are from the fit's last
  /// solve.
  SPECSYNC_DETAIL_COLD Influence(WeightedFit<d>& fit, const Vector& shares, const Values<d>& at,
                                 Vector costs)
      : graph_(fit.graph()),
        pattern_(fit.pattern()),
        factor_(*pattern_),
        linearized_(graph_.edges.size(), graph_.arena()),
        costs_(std::move(costs)),
        step_(Index{twist_stride<d>} * graph_.nodes(), graph_.arena()) {
    const IndexedGraph<d> kept = with_shares(graph_, shares);
    const Problem<d> problem(kept, pattern_, fit.settings());
    fit.objective().linearize(graph_.edges, at, linearized_.data());
    auto used = Buffer<LinearizedEdge<d>>::with_room(kept.edges.size(), graph_.arena());
    for (Index e = 0; e < shares.size(); ++e) {
      if (shares[e] > 0) used.push_back(linearized_[e]);
    }
    if (count_weighted(kept.edges, Weighting::scalar) < static_cast<std::size_t>(used.size())) {
      const Holding<d> holding(kept, at, fit.chi2());
      fit.objective().linearize(kept.edges, at, used.data());
    }
    const Buffer<GaugePrior<d>> priors =
        with_weak_priors(problem, gauge_priors(problem, at, Matrices::where_left_out));
    const Gauge gauge = twist_gauge(problem);
    if (!factor_.factorize(kept.edges, used, priors, gauge)) {
      factor_.factorize_damped(kept.edges, used, priors, gauge);
    }
    gather_gradient(kept.edges, used, step_);
    factor_.solve(step_.data());
  }
  SPECSYNC_DETAIL_COLD ~Influence() = default;

  double log_det() const { return factor_.standard()->log_determinant(); }

  /// For edges that are all kept or all rejected. It is exact for one edge. Of several it tests one
  /// common offset of their later ends, and takes their misfit among themselves as it stands.
  ///
  /// By that offset they have the Hessian S and the gradient g, and the map yields to them by
  /// Z = (J^T S)^T H^-1 (J^T S). The offset adds g^T (S - Z)^-1 g if they are kept, and the same
  /// with a plus if not.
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
    Added added;
    add_offset({hessian, gradient}, {hessian + yield_to_load(), gradient}, added);
    return added.of_offset;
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
    Added added;
    for (const int e : members) {
      const Edge<d>& edge = graph_.edges[e];
      const LinearizedEdge<d>& linear = linearized_[e];
      // The formulas hold only at the very minimum, which is one Gauss-Newton step away.
      const Twist<d> motion = -1 * relative_twist(edge, linear, step_.data()).twist();
      const Twist<d> slope = linear.gradient + linear.hessian * motion;
      added.chi2 += costs_[e] + motion.dot(linear.gradient + slope);
      const double sign = edge.to > edge.from ? 1 : -1;
      const Small<d> arm = at.to_point(edge) - centre;
      const PoseMatrix<d> response = carried(linear.hessian, arm, sign);
      hessian += carried(response, arm, sign);
      gradient += sign * adjoint_transport<d>(slope, arm);
      add_load(e, response);
    }
    const double sign = are_kept ? -1 : 1;
    add_offset({hessian, gradient}, {hessian + sign * yield_to_load(), gradient}, added);
    added.log_det *= sign;
    return added;
  }

  /// x^T hessian x + 2 gradient^T x, whose unknowns are eliminated one by one.
  struct Quadratic {
    PoseMatrix<d> hessian;
    Twist<d> gradient;

    /// Returns the decrease.
    SPECSYNC_DETAIL_APART double eliminate(int k) {
      for (int row = k + 1; row < size; ++row) {
        const double ratio = hessian(row, k) / hessian(k, k);
        gradient[row] -= ratio * gradient[k];
        for (int col = k + 1; col <= row; ++col) hessian(row, col) -= ratio * hessian(col, k);
      }
      return square(gradient[k]) / hessian(k, k);
    }
  };

  /// (sign matrix X)^T, where X carries a twist along the arm.
  SPECSYNC_DETAIL_APART static PoseMatrix<d> carried(const PoseMatrix<d>& matrix,
                                                     const Small<d>& arm, double sign) {
    return sign * times_transport<d>(matrix, arm).transposed();
  }

  static void add_offset(Quadratic rigid, Quadratic yielding, Added& added) {
    // A pivot that has lost more than this is roundoff: the edges or the rest say nothing there.
    constexpr double least_share = 1e-8;
    const PoseMatrix<d> whole = rigid.hessian;
    double determinant = 1;
    for (int k = 0; k < size; ++k) {
      if (!(rigid.hessian(k, k) > least_share * whole(k, k))) continue;
      const double ratio = yielding.hessian(k, k) / rigid.hessian(k, k);
      added.chi2 -= rigid.eliminate(k);
      if (!(ratio > least_share)) continue;
      const double on_axis = yielding.eliminate(k);
      added.of_offset += on_axis;
      added.shift += on_axis * (std::max(ratio, 1 / ratio) - 1);
      determinant *= ratio;
      ++added.axes;
    }
    added.chi2 = std::max(added.chi2, 0.0) + added.of_offset;
    added.log_det = std::log(determinant);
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
