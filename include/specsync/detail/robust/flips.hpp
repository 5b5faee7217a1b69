#pragma once

#include <algorithm>
#include <cmath>
#include <memory>

#include "specsync/detail/robust/weighted_fit.hpp"

// A map can bend until each of a group of false closures fits. What gives them away is how much the
// rest would relax without them. Likewise a true closure that drift keeps far from fitting costs
// little once the map may bend to it. Both follow from the Gauss-Newton matrix H, without a solve.

namespace specsync::detail {

/// Measurements that stand or fall together, each set under its lowest edge: those that are all
/// kept or all rejected, and join the same two stretches of the trajectory.
template <int d>
SPECSYNC_DETAIL_COLD DisjointSets clusters_of(const IndexedGraph<d>& graph,
                                              const Buffer<Belief>& beliefs,
                                              const Buffer<bool>& trusted) {
  constexpr int reach = 3;
  const auto near_end = [&](int e) { return std::min(graph.edges[e].from, graph.edges[e].to); };
  const auto far_end = [&](int e) { return std::max(graph.edges[e].from, graph.edges[e].to); };
  const auto m = static_cast<int>(graph.edges.size());
  Buffer<Id> keys(m);
  for (int e = 0; e < m; ++e) {
    keys[e] =
        trusted[e] ? ~Id{0} : static_cast<Id>(far_end(e)) << 32U | static_cast<Id>(near_end(e));
  }
  const Buffer<int> order = ascending_order(keys);
  DisjointSets sets(m);
  for (int a = 0; a < m && !trusted[order[a]]; ++a) {
    const int e = order[a];
    const bool is_pose = far_end(e) < graph.poses();
    for (int b = a + 1; b < (is_pose ? m : std::min(m, a + 2)) && !trusted[order[b]]; ++b) {
      const int other = order[b];
      if (far_end(other) - far_end(e) > (is_pose && far_end(other) < graph.poses() ? reach : 0)) {
        break;
      }
      const bool close =
          graph.is_world(far_end(e)) || std::abs(near_end(other) - near_end(e)) <= reach;
      if (close && beliefs[e].kept() == beliefs[other].kept()) sets.join(e, other);
    }
  }
  return sets;
}

/// A cluster, and what it costs the map to hold it.
struct Flip {
  int cluster;
  int size = 0;
  double price = 0;   ///< of rejecting it
  double burden = 0;  ///< the least cost with it, less the least cost without it
};

template <int d>
class BurdenPredictor {
 public:
  static constexpr int size = pose_freedom<d>;

  SPECSYNC_DETAIL_COLD BurdenPredictor(const WeightedFit<d>& fit, const Hypothesis<d>& hypothesis)
      : graph_(fit.graph()),
        hypothesis_(hypothesis),
        linearized_(graph_.edges.size(), graph_.arena()),
        costs_(linearized_.size(), graph_.arena()),
        pattern_(covering_pattern(fit, hypothesis)),
        factor_(*pattern_),
        slot_(Buffer<int>::filled(graph_.nodes(), Pattern::none)) {
    fit.quadratic().linearize(graph_.edges, hypothesis.values, linearized_.data());
    fit.quadratic().cost(graph_.edges, hypothesis.values, costs_.data());
    const IndexedGraph<d> kept = fit.weighted(hypothesis);
    auto used = Buffer<LinearizedEdge<d>>::with_room(kept.edges.size(), graph_.arena());
    for (Index e = 0; e < linearized_.size(); ++e) {
      if (hypothesis.beliefs[e].share() > 0) used.push_back(linearized_[e]);
    }
    const QuadraticForm<d> form(kept, pattern_);
    const Gauge gauge = twist_gauge(form);
    if (!factor_.factorize(kept.edges, used, with_weak_priors(form), gauge)) {
      factor_.factorize_damped(kept.edges, used, {}, gauge);
    }
    move_to_minimum(kept.edges, used);
  }

  /// The blocks of the factor that predictions have visited.
  double work = 0;

  /// It takes the cluster as one rigid spring with the stiffness S and the wrench g, against the
  /// compliance Z = (J^T S)^T H^-1 (J^T S). The burden is what no rigid motion can mend, plus g^T
  /// (S - Z)^-1 g for a cluster that is kept, or g^T (S + Z)^-1 g for one that is not.
  SPECSYNC_DETAIL_COLD double burden(Adjacency::Neighbours members) {
    const Values<d>& at = hypothesis_.values;
    const Small<d> centre = at.to_point(graph_.edges[*members.first]);
    const auto leader =
        static_cast<double>(graph_.edges[*members.first].to - graph_.edges[*members.first].from);
    SparseColumns load{Buffer<int>::with_room(2 * members.size()),
                       Vector(2 * members.size() * size * size)};
    PoseMatrix<d> stiffness{};
    Twist<d> wrench{};
    double cost = 0;
    for (const int e : members) {
      const Edge<d>& edge = graph_.edges[e];
      const LinearizedEdge<d>& spring = linearized_[e];
      const double sign = leader * (edge.to - edge.from) > 0 ? 1 : -1;
      const Small<d> arm = at.to_point(edge) - centre;
      const PoseMatrix<d> response = carried(sign * spring.hessian, arm).transposed();
      stiffness += sign * carried(response, arm);
      wrench += sign * adjoint_transport<d>(spring.gradient, arm);
      cost += costs_[e];
      for (const bool to : {true, false}) {
        carried((to ? 1 : -1) * response, to ? spring.to_arm : spring.from_arm)
            .transposed()
            .store(&load.blocks[load.nodes.size() * size * size]);
        load.nodes.push_back(to ? edge.to : edge.from);
      }
    }
    const Dense compliance = inverse_form(*factor_.standard(), load, slot_, work);

    // In axes that make S the identity, Z's eigenvalues are the leverages.
    Dense unit(size, size);
    for (int k = 0; k < size; ++k) {
      unit(k, k) = stiffness(k, k) > 0 ? 1 / std::sqrt(stiffness(k, k)) : 0;
    }
    SymmetricEigen axes(unit * Dense(stiffness) * unit);
    for (int k = 0; k < size; ++k) {
      axes.vectors.scale_row(k, axes.values[k] > 1e-10 ? 1 / std::sqrt(axes.values[k]) : 0);
    }
    const Dense whitening = axes.vectors * unit;
    const SymmetricEigen leverages(whitening * compliance * whitening.transposed());
    const Dense misfit = leverages.vectors * whitening * Dense(wrench);
    const bool kept = hypothesis_.beliefs[*members.first].kept();
    for (int k = 0; k < size; ++k) {
      const double yielding = kept ? 1 - leverages.values[k] : 1 + leverages.values[k];
      if (yielding > 1e-8) {
        cost += square(misfit(k, 0)) * (1 / yielding - 1);  // else it is a bridge
      }
    }
    return cost;
  }

 private:
  /// The edges that keep the graph connected may have changed since the last solve.
  SPECSYNC_DETAIL_COLD static std::shared_ptr<const Pattern> covering_pattern(
      const WeightedFit<d>& fit, const Hypothesis<d>& hypothesis) {
    for (const Belief& belief : hypothesis.beliefs) {
      if (!belief.in_pattern && belief.share() > 0) return analyse(fit.weighted(hypothesis));
    }
    return hypothesis.pattern;
  }

  SPECSYNC_DETAIL_APART static PoseMatrix<d> carried(const PoseMatrix<d>& matrix,
                                                     const Small<d>& arm) {
    return times_transport<d>(matrix, arm);
  }

  /// The formulas hold at a minimum, so the springs take one Gauss-Newton step.
  SPECSYNC_DETAIL_APART void move_to_minimum(const Buffer<Edge<d>>& edges,
                                             const Buffer<LinearizedEdge<d>>& used) {
    Vector step(Index{twist_stride<d>} * graph_.nodes(), graph_.arena());
    gather_gradient(edges, used, step);
    factor_.solve(step.data());
    for (Index e = 0; e < linearized_.size(); ++e) {
      LinearizedEdge<d>& spring = linearized_[e];
      const Twist<d> strain = -1 * relative_twist(graph_.edges[e], spring, step.data()).twist();
      const Twist<d> change = spring.hessian * strain;
      costs_[e] += strain.dot(2 * spring.gradient + change);
      spring.gradient += change;
    }
  }

  const IndexedGraph<d>& graph_;
  const Hypothesis<d>& hypothesis_;
  Buffer<LinearizedEdge<d>> linearized_;
  Vector costs_;
  std::shared_ptr<const Pattern> pattern_;
  GaussNewtonFactor<d> factor_;
  Buffer<int> slot_;
};

}  // namespace specsync::detail
