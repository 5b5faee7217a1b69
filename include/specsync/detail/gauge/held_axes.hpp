#pragma once

#include <array>

#include "specsync/detail/cost/informed_axes.hpp"
#include "specsync/detail/graph/indexing.hpp"
#include "specsync/detail/linalg/pattern.hpp"

namespace specsync::detail {

/// A direction counts as lying in a subspace if no more than this share of its square lies outside.
/// That is 10 degrees, which allows for the slopes that a ground robot meets.
inline constexpr double off_axis_share = 0.03;

/// Times the weight of the measured axes. A chain of softer holds buckles under the others' push.
inline constexpr double hold_firmness = 1e3;

/// The unit twist along or about one of a body's axes, in the world's.
template <int d>
SPECSYNC_DETAIL_COLD Twist<d> body_axis(const Small<d, d>& rotation, int axis) {
  Twist<d> twist{};
  twist[axis] = 1;
  if (d == 3 || axis < d) {
    twist.set_part(axis - axis % d, 0, rotation.template part<d>(0, axis % d));
  }
  return twist;
}

/// Holds the axes on which a pose, or a group of them, has no information. Otherwise a planar
/// robot's map would fold out of its plane, which shortens it at no cost.
///
/// For each of the body's axes, the measurements that inform it join the nodes into groups. The
/// measurements that leave it open then join the groups, firmly and as the start has them.
/// They form no loop, so a hold never works against a measurement. Holds are no part of chi2.
template <int d>
class HeldAxes {
 public:
  static constexpr int size = pose_freedom<d>;

  SPECSYNC_DETAIL_COLD HeldAxes(const IndexedGraph<d>& graph, const Values<d>& start) {
    bool any = false;
    for (const Edge<d>& edge : graph.edges) any = any || can_hold(edge);
    if (!any) return;
    Buffer<PoseMatrix<d>> informed(graph.edges.size());
    for (Index e = 0; e < informed.size(); ++e) {
      informed[e] = informed_twists(graph, graph.edges[e], Matrices::whole, start);
      // A residual that no edge is like may measure any axis.
      if (graph.edges[e].origin == Origin::loose_proxy) informed[e] = PoseMatrix<d>::identity();
    }
    auto weights = Buffer<PoseMatrix<d>>::zeros(graph.edges.size());
    masks_ = Buffer<std::uint8_t>::zeros(graph.nodes());
    for (int axis = 0; axis < size; ++axis) hold_axis({graph, start, informed, axis}, weights);
    for (Index e = 0; e < weights.size(); ++e) {
      if (weights[e].trace() > 0) {
        holds_.push_back({e, hold_at(start, graph, graph.edges[e], weights[e])});
      }
    }
  }
  SPECSYNC_DETAIL_COLD ~HeldAxes() = default;

  int count() const { return count_; }

  /// The cost function, which is for the same edges, refers to this until they are switched off.
  void switch_in(ChiSquared<d>& chi2, const Buffer<Edge<d>>& edges, bool are_on = true) const {
    for (const HeldEdge& held : holds_) {
      chi2.set_hold(edges[held.edge], are_on ? &held.hold : nullptr);
    }
  }

  /// The body's axes that only holds join to the world, or else to the first pose.
  unsigned mask(int node) const { return masks_.empty() ? 0 : masks_[node]; }

  /// The sum of v v^T over the directions that are held on those axes, in the world's.
  SPECSYNC_DETAIL_COLD PoseMatrix<d> directions(unsigned mask) const {
    PoseMatrix<d> sum{};
    for (int axis = 0; axis < size; ++axis) {
      if ((mask >> axis & 1U) != 0) sum += directions_[axis];
    }
    return sum;
  }

 private:
  struct HeldEdge {
    Index edge;
    Hold<d> hold;
  };

  /// One of the body's axes, as the edges see it.
  struct Axis {
    const IndexedGraph<d>& graph;
    const Values<d>& at;
    const Buffer<PoseMatrix<d>>& informed;
    int index;

    bool is_turn() const { return index >= d; }
    bool concerns(const Edge<d>& edge) const { return !is_turn() || edge.has_rotation(); }

    SPECSYNC_DETAIL_COLD Twist<d> direction(const Edge<d>& edge) const {
      const int body = graph.kind(edge.to) == NodeKind::pose ? edge.to : edge.from;
      return body_axis(at.rotation(body), index);
    }
  };

  static bool can_hold(const Edge<d>& edge) {
    return edge.weighting != Weighting::scalar && !is_prior(edge.kind());
  }

  SPECSYNC_DETAIL_COLD static DisjointSets groups_on(const Axis& axis) {
    const IndexedGraph<d>& graph = axis.graph;
    DisjointSets groups(graph.nodes());
    auto has_fix = Buffer<bool>::zeros(graph.nodes());
    for (Index e = 0; e < graph.edges.size(); ++e) {
      const Edge<d>& edge = graph.edges[e];
      const Twist<d> direction = axis.direction(edge);
      if (2 * direction.dot(axis.informed[e] * direction) > 1) groups.join(edge.from, edge.to);
      if (edge.kind() == ObservationKind::position_prior) has_fix[edge.to] = true;
    }
    // Fixes on enough of its poses turn a group too.
    auto fixes = Buffer<int>::zeros(graph.nodes());
    for (int node = 0; node < graph.nodes() && axis.is_turn(); ++node) {
      fixes[groups.find(node)] += has_fix[node] ? 1 : 0;
    }
    for (int node = 0; node < graph.nodes(); ++node) {
      if (fixes[node] >= d) groups.join(node, graph.world());
    }
    return groups;
  }

  SPECSYNC_DETAIL_COLD void hold_axis(const Axis& axis, Buffer<PoseMatrix<d>>& weights) {
    const IndexedGraph<d>& graph = axis.graph;
    DisjointSets groups = groups_on(axis);
    // What the edges that leave a group say of its motions. In other axes they may yet inform this.
    auto boundary = Buffer<PoseMatrix<d>>::zeros(graph.nodes());
    auto crossings = Vector::zeros(graph.nodes());
    for (Index e = 0; e < graph.edges.size(); ++e) {
      const Edge<d>& edge = graph.edges[e];
      if (groups.find(edge.from) == groups.find(edge.to)) continue;
      for (const int end : {edge.from, edge.to}) {
        boundary[groups.find(end)] += axis.informed[e];
        ++crossings[groups.find(end)];
      }
    }
    DisjointSets joined = groups;
    auto group_weight = Vector::zeros(graph.nodes());
    const auto add_hold = [&](Index e, const Twist<d>& direction, double weight) {
      const Edge<d>& edge = graph.edges[e];
      if (weight == 0 || !joined.join(edge.from, edge.to)) return;
      const PoseMatrix<d> square = times_transposed(direction, direction);
      weights[e] += weight * square;
      group_weight[joined.find(edge.to)] = weight;
      ++count_;
      PoseMatrix<d>& known = directions_[axis.index];
      if (direction.dot(known * direction) < 1 - off_axis_share) known += square;
    };
    for (Index e = 0; e < graph.edges.size(); ++e) {
      const Edge<d>& edge = graph.edges[e];
      if (!can_hold(edge) || !axis.concerns(edge) ||
          joined.find(edge.from) == joined.find(edge.to)) {
        continue;
      }
      Twist<d> open = axis.direction(edge);
      open -= axis.informed[e] * open;
      open = 1 / open.norm() * open;
      const auto can_slide = [&](int node) {
        const int group = groups.find(node);
        return open.dot(boundary[group] * open) < off_axis_share * crossings[group];
      };
      if (!can_slide(edge.from) && !can_slide(edge.to)) continue;
      const Weights measured = weights_of_informed(graph, edge);
      add_hold(e, open, hold_firmness * (axis.is_turn() ? measured.kappa : measured.tau));
    }
    // Fixes seem to tilt a planar robot's map as a whole, but do not where its heights are free.
    for (Index e = 0; e < graph.edges.size() && axis.is_turn(); ++e) {
      const Edge<d>& edge = graph.edges[e];
      if (edge.kind() != ObservationKind::position_prior) continue;
      add_hold(e, axis.direction(edge), group_weight[joined.find(edge.to)]);
    }
    const int anchor = groups.find(graph.has_world() ? graph.world() : 0);
    for (int node = 0; node < graph.nodes(); ++node) {
      if (groups.find(node) != anchor && group_weight[joined.find(node)] > 0) {
        masks_[node] = static_cast<std::uint8_t>(masks_[node] | 1U << axis.index);
      }
    }
  }

  /// A measurement like the edge's, which the start meets exactly.
  SPECSYNC_DETAIL_COLD Hold<d> hold_at(const Values<d>& start, const IndexedGraph<d>& graph,
                                       const Edge<d>& edge, const PoseMatrix<d>& weights) {
    Observation<d>& hold = copies_.add(observation_of(edge, graph.input));
    const Frame<d> back = start.frame(edge.from).inverse();
    const Small<d, d> frame = start.rotation(edge.has_rotation() ? edge.to : edge.from);
    (back.rotation * frame).store(hold.rotation.data());
    (back * start.to_point(edge)).store(hold.translation.data());
    return {&hold, whitening_of(in_rotated_axes<d>(frame.transposed(), weights))};
  }

  MeasurementCopies<d> copies_;
  Buffer<HeldEdge> holds_;
  Buffer<std::uint8_t> masks_;
  std::array<PoseMatrix<d>, size> directions_{};
  int count_ = 0;
};

/// While it lives, chi2 holds the axes that nothing measures as the values have them.
template <int d>
class Holding {
 public:
  SPECSYNC_DETAIL_COLD Holding(const IndexedGraph<d>& graph, const Values<d>& at,
                               ChiSquared<d>& chi2)
      : holds_(graph, at), edges_(graph.edges), chi2_(chi2) {
    holds_.switch_in(chi2_, edges_);
    // Far above the roundoff of a factor, and too little to slow it.
    constexpr double slight = 1e-9;
    chi2_.damping = slight;
  }
  Holding(const Holding&) = delete;
  Holding& operator=(const Holding&) = delete;
  SPECSYNC_DETAIL_COLD ~Holding() {
    chi2_.damping = 0;
    holds_.switch_in(chi2_, edges_, false);
  }

 private:
  HeldAxes<d> holds_;
  const Buffer<Edge<d>>& edges_;
  ChiSquared<d>& chi2_;
};

/// What one measurement says of the axes of its ends' relative pose. A graph that grows is held
/// edge by edge, by this.
template <int d>
struct MeasuredAxes {
  static constexpr int size = pose_freedom<d>;
  PoseMatrix<d> informed;  ///< the projector onto the errors that it has information on
  unsigned open = 0;       ///< a bit for each, of a relative pose, in a block that has information
  PoseMatrix<d> hold{};    ///< firm information on those

  SPECSYNC_DETAIL_COLD MeasuredAxes(const Edge<d>& edge, const PoseMatrix<d>& whitening) {
    const PoseMatrix<d> information = whitening.transposed() * whitening;
    informed = informed_by<d>(information);
    hold = PoseMatrix<d>::identity() - informed;
    for (int k = 0; k < size; ++k) {
      const double weight = mean_of_informed(information, k < d ? 0 : d, k < d ? d : size);
      open |= hold(k, k) > off_axis_share && weight > 0 && edge.is_relative_pose() ? 1U << k : 0;
      hold.set_part(0, k, hold_firmness * weight * hold.template part<size>(0, k));
    }
  }
};

}  // namespace specsync::detail
