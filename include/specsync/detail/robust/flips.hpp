#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/robust/weighted_fit.hpp"

// A map can bend until each of a group of false closures fits. What gives them away is how much the
// rest would relax without them. Likewise a true closure that drift keeps far from fitting costs
// little once the map may bend to it. Both follow from the Gauss-Newton matrix H, without a solve.

namespace specsync::detail {

/// Measurements that stand or fall together, each set under its lowest edge: those that are all
/// kept or all rejected, and join the same two stretches of the trajectory.
template <int d>
SPECSYNC_DETAIL_COLD DisjointSets clusters_of(const Network<d>& network,
                                              const Buffer<Belief>& beliefs,
                                              const Buffer<bool>& trusted) {
  constexpr int reach = 3;
  const auto near_end = [&](int e) { return std::min(network.edges[e].from, network.edges[e].to); };
  const auto far_end = [&](int e) { return std::max(network.edges[e].from, network.edges[e].to); };
  const auto m = static_cast<int>(network.edges.size());
  Buffer<Id> keys(m);
  for (int e = 0; e < m; ++e) {
    keys[e] =
        trusted[e] ? ~Id{0} : static_cast<Id>(far_end(e)) << 32U | static_cast<Id>(near_end(e));
  }
  const Buffer<int> order = ascending_order(keys);
  DisjointSets sets(m);
  for (int a = 0; a < m && !trusted[order[a]]; ++a) {
    const int e = order[a];
    const bool is_pose = far_end(e) < network.world();
    for (int b = a + 1; b < (is_pose ? m : std::min(m, a + 2)) && !trusted[order[b]]; ++b) {
      const int other = order[b];
      if (far_end(other) - far_end(e) > (is_pose && far_end(other) < network.world() ? reach : 0)) {
        break;
      }
      const bool close =
          network.is_world(far_end(e)) || std::abs(near_end(other) - near_end(e)) <= reach;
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
      : network_(fit.network()),
        hypothesis_(hypothesis),
        springs_(network_.edges.size(), network_.arena()),
        costs_(springs_.size(), network_.arena()),
        factor_(*hypothesis.pattern),
        slot_(Buffer<int>::filled(network_.nodes(), Pattern::none)) {
    fit.quadratic().linearize(network_.edges, hypothesis.placement, springs_.data());
    fit.quadratic().cost(network_.edges, hypothesis.placement, costs_.data());
    const Network<d> kept = fit.weighted(hypothesis);
    auto used = Buffer<Spring<d>>::with_room(kept.edges.size(), network_.arena());
    for (Index e = 0; e < springs_.size(); ++e) {
      if (hypothesis.beliefs[e].share() > 0) used.push_back(springs_[e]);
    }
    const QuadraticForm<d> form(kept, hypothesis.pattern);
    const Gauge gauge = twist_gauge(form);
    if (!factor_.factorize(kept.edges, used, loose_brakes(form), gauge)) {
      factor_.factorize_damped(kept.edges, used, {}, gauge);
    }
    move_to_minimum(kept.edges, used);
  }

  /// The blocks of the factor that predictions have visited.
  double work = 0;

  /// It takes the cluster as one rigid spring with the stiffness S and the wrench g, against the
  /// compliance Z = (J^T S)^T H^-1 (J^T S). The burden is what no rigid motion can mend, plus
  /// g^T (S - Z)^-1 g for a cluster that is kept, or g^T (S + Z)^-1 g for one that is not.
  SPECSYNC_DETAIL_COLD double burden(Adjacency::Neighbours members) {
    const Placement<d>& at = hypothesis_.placement;
    const Small<d> centre = at.to_point(network_.edges[*members.first]);
    const auto leader = static_cast<double>(network_.edges[*members.first].to -
                                            network_.edges[*members.first].from);
    Load load{Buffer<int>::with_room(2 * members.size()), Vector(2 * members.size() * size * size)};
    PoseMatrix<d> stiffness{};
    Twist<d> wrench{};
    double cost = 0;
    for (const int e : members) {
      const Edge<d>& edge = network_.edges[e];
      const Spring<d>& spring = springs_[e];
      const double sign = leader * (edge.to - edge.from) > 0 ? 1 : -1;
      const Small<d> arm = at.to_point(edge) - centre;
      const PoseMatrix<d> response = carried(sign * spring.stiffness, arm).transposed();
      stiffness += sign * carried(response, arm);
      wrench += sign * at_root<d>(spring.wrench, arm);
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
  SPECSYNC_DETAIL_APART static PoseMatrix<d> carried(const PoseMatrix<d>& matrix,
                                                     const Small<d>& arm) {
    return times_transport<d>(matrix, arm);
  }

  /// The formulas hold at a minimum, so the springs take one Gauss-Newton step.
  SPECSYNC_DETAIL_APART void move_to_minimum(const Buffer<Edge<d>>& edges,
                                             const Buffer<Spring<d>>& used) {
    Vector step(Index{twist_stride<d>} * network_.nodes(), network_.arena());
    gather_gradient(edges, used, step);
    factor_.solve(step.data());
    for (Index e = 0; e < springs_.size(); ++e) {
      Spring<d>& spring = springs_[e];
      const Twist<d> strain = -1 * strain_of(network_.edges[e], spring, step.data()).twist();
      const Twist<d> change = spring.stiffness * strain;
      costs_[e] += strain.dot(2 * spring.wrench + change);
      spring.wrench += change;
    }
  }

  const Network<d>& network_;
  const Hypothesis<d>& hypothesis_;
  Buffer<Spring<d>> springs_;
  Vector costs_;
  GaussNewtonFactor<d> factor_;
  Buffer<int> slot_;
};

}  // namespace specsync::detail
