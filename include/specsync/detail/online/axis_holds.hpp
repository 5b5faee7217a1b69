#pragma once

#include <array>
#include <cstdint>
#include <utility>

#include "specsync/detail/online/online_graph.hpp"

namespace specsync::detail {

/// HeldAxes for a graph that changes. For each of the body's axes, the edges that inform it join
/// the nodes into groups. The oldest node of a group is held to an older one, along its first edge
/// that leaves the axis open. So the holds form no loop, and one goes when two groups become one.
///
/// It does no work while no edge leaves an axis open. `System` is the LinearSystem that it is for.
template <int d, class System>
class AxisHolds {
 public:
  static constexpr int size = pose_freedom<d>;

  explicit AxisHolds(const System& system) : system_(system) {}

  /// The nodes whose part of the system has changed since the list was last emptied.
  Buffer<int> changed;

  int count() const { return count_; }

  /// Whether a map's tilt is held in the world, although it has fixes that bear on that.
  bool holds_tilt_among_fixes() const { return to_world_ > 0 && has_fixes_; }

  /// The system has the edge already.
  void enter(int e) {
    const unsigned open = graph().edges[e].open_axes();
    if (open == 0 && open_edges_ == 0 && !is_stale_) return;
    make_room();
    edges_[e] = {static_cast<std::uint8_t>(open)};
    if (open != 0 && open_edges_++ == 0) is_stale_ = true;
    if (is_stale_) return;
    join_by(e);
    for (const int end : graph().edges[e].ends()) choose_holds(end);
  }

  void leave(int e) {
    if (open_edges_ == 0) return;
    is_stale_ = true;
    open_edges_ -= edges_[e].open != 0 ? 1 : 0;
    edges_[e] = {};
  }

  /// For a node with edges that is fixed or released.
  void note_new_ground() { is_stale_ = is_stale_ || open_edges_ > 0; }

  /// Groups can only grow, so after anything else they are formed anew.
  SPECSYNC_DETAIL_COLD void refresh() {
    if (!is_stale_) return;
    make_room();
    for (int node = 0; node < nodes_.size(); ++node) {
      for (Member& member : nodes_[node]) {
        member.parent = node;
        member.fixes = 0;
      }
    }
    has_fixes_ = false;
    for (int e = 0; e < edges_.size(); ++e) {
      if (system_.is_factored(e)) join_by(e);
    }
    for (int node = 0; node < nodes_.size(); ++node) choose_holds(node);
    is_stale_ = false;
  }

  /// Adds the holds along that edge to its linear model.
  void add_along(int e, LinearizedEdge<d>& linear) const {
    if (count_ > 0 && edges_[e].open != 0) add_holds_along(e, linear);
  }

  /// A node that has nothing older to be held to keeps its tilt in the world. Fixes seem to measure
  /// that, but do not where the heights are free.
  SPECSYNC_DETAIL_COLD PoseMatrix<d> to_world(int node) const {
    PoseMatrix<d> sum{};
    for (int k = d; k < size && node < nodes_.size(); ++k) {
      const Member& member = nodes_[node][k];
      if (!member.is_to_world) continue;
      sum += graph().edges[member.hold].measured_axes().hold(k, k) * square_of(direction(node, k));
    }
    return sum;
  }

  /// The sum of v v^T over the directions in which only holds determine the node.
  SPECSYNC_DETAIL_COLD PoseMatrix<d> held_directions(int node, bool is_grounded) {
    PoseMatrix<d> sum{};
    for (int k = 0; k < size && count_ > 0 && node < nodes_.size(); ++k) {
      const Member& oldest = nodes_[group_of(node, k)][k];
      if (oldest.hold == absent || (oldest.is_to_world && !is_grounded)) continue;
      sum += square_of(direction(node, k));
    }
    return sum;
  }

  /// The same over those in which a new edge would take the place of a hold.
  SPECSYNC_DETAIL_COLD PoseMatrix<d> released_by(const OnlineEdge<d>& edge) {
    PoseMatrix<d> sum{};
    if (count_ == 0) return sum;
    make_room();
    const unsigned axes = joined_axes(edge);
    for (int k = 0; k < size; ++k) {
      const Link groups{group_of(edge.from, k), group_of(edge.to, k)};
      const bool has_hold =
          nodes_[groups.from][k].hold != absent || nodes_[groups.to][k].hold != absent;
      if ((axes >> k & 1U) != 0 && groups.from != groups.to && has_hold) {
        sum += square_of(direction(body_of(edge), k));
      }
    }
    return sum;
  }

 private:
  /// A node, on one axis.
  struct Member {
    int parent;
    int fixes = 0;      ///< of position in the group that it is the oldest of
    int hold = absent;  ///< the edge
    double target = 0;  ///< at which that keeps its weighted error
    bool is_to_world = false;
  };

  struct EdgeAxes {
    std::uint8_t open = 0;
    std::uint8_t joined = 0;
    bool knows_joined = false;
  };

  static PoseMatrix<d> square_of(const Twist<d>& v) { return times_transposed(v, v); }

  void make_room() {
    while (edges_.size() < graph().edge_slots()) edges_.push_back({});
    while (nodes_.size() < graph().node_slots()) {
      std::array<Member, size> members;
      members.fill({static_cast<int>(nodes_.size())});
      nodes_.push_back(members);
    }
  }

  int body_of(const OnlineEdge<d>& edge) const {
    return graph().nodes[edge.to].kind == NodeKind::pose ? edge.to : edge.from;
  }

  Twist<d> direction(int node, int k) const { return body_axis(system_.points.rotation(node), k); }

  /// In doubt an axis counts as informed, since a hold must never work against a measurement.
  SPECSYNC_DETAIL_COLD unsigned joined_axes(const OnlineEdge<d>& edge) const {
    if (edge.residual != nullptr || edge.axes == size) return pose_unknowns<d>;
    const MeasuredAxes<d> measured = edge.measured_axes();
    const PoseMatrix<d> jacobian = jacobian_of<d>(edge, system_.points, {});
    unsigned axes = 0;
    for (int k = 0; k < size; ++k) {
      const Twist<d> error = jacobian * direction(body_of(edge), k);
      axes |= error.dot(measured.informed * error) > off_axis_share ? 1U << k : 0;
    }
    return axes & ~measured.open;
  }

  int group_of(int node, int k) {
    if (!system_.is_free(node)) return graph().world;
    while (nodes_[node][k].parent != node) {
      int& parent = nodes_[node][k].parent;
      node = parent = nodes_[parent][k].parent;
    }
    return node;
  }

  void join(int a, int b, int k) {
    a = group_of(a, k);
    b = group_of(b, k);
    if (a == b) return;
    if (graph().nodes[a].birth > graph().nodes[b].birth) std::swap(a, b);
    nodes_[b][k].parent = a;
    nodes_[a][k].fixes += nodes_[b][k].fixes;
    if (!is_stale_) set_hold(b, k, absent);
  }

  SPECSYNC_DETAIL_APART void join_by(int e) {
    const OnlineEdge<d>& edge = graph().edges[e];
    if (!std::exchange(edges_[e].knows_joined, true)) {
      edges_[e].joined = static_cast<std::uint8_t>(joined_axes(edge));
    }
    const int first = *edge.ends().begin();
    const bool is_fix = edge.residual == nullptr && edge.kind() == ObservationKind::position_prior;
    has_fixes_ = has_fixes_ || is_fix;
    for (int k = 0; k < size; ++k) {
      for (const int end : edge.ends()) {
        if ((edges_[e].joined >> k & 1U) != 0) join(first, end, k);
        if (k < d || !system_.is_free(end)) continue;
        // Fixes on enough of its poses turn a group too.
        int& fixes = nodes_[group_of(end, k)][k].fixes;
        fixes += is_fix ? 1 : 0;
        if (fixes >= d) join(graph().world, end, k);
      }
    }
  }

  SPECSYNC_DETAIL_APART void choose_holds(int node) {
    for (int k = 0; k < size; ++k) {
      const bool is_oldest = system_.is_free(node) && group_of(node, k) == node;
      set_hold(node, k, is_oldest ? edge_to_hold(node, k) : absent);
    }
  }

  int edge_to_hold(int node, int k) {
    int to_younger = absent;
    for (const int e : graph().nodes[node].edges) {
      if (!system_.is_factored(e) || (edges_[e].open >> k & 1U) == 0) continue;
      if (group_of(graph().edges[e].other_end(node), k) == node) continue;
      if (graph().younger_end(e) == node) return e;
      if (k >= d && to_younger == absent) to_younger = e;
    }
    return to_younger;
  }

  void set_hold(int node, int k, int e) {
    Member& member = nodes_[node][k];
    if (member.hold == e) return;
    for (const int each : {member.hold, e}) {
      if (each == absent) continue;
      for (const int end : graph().edges[each].ends()) changed.push_back(end);
    }
    count_ += (e != absent ? 1 : 0) - (member.hold != absent ? 1 : 0);
    member.hold = e;
    to_world_ -= member.is_to_world ? 1 : 0;
    member.is_to_world = e != absent && graph().younger_end(e) != node;
    to_world_ += member.is_to_world ? 1 : 0;
    if (e == absent || member.is_to_world) return;
    const PoseMatrix<d> hold = graph().edges[e].measured_axes().hold;
    member.target = hold.template part<size>(0, k).dot(system_.present_error(e));
  }

  SPECSYNC_DETAIL_COLD void add_holds_along(int e, LinearizedEdge<d>& linear) const {
    const std::array<Member, size>& members = nodes_[graph().younger_end(e)];
    const auto is_along = [&](const Member& member) { return member.hold == e; };
    if (std::none_of(members.begin(), members.end(), is_along)) return;
    const OnlineEdge<d>& edge = graph().edges[e];
    const PoseMatrix<d> hold = edge.measured_axes().hold;
    const Twist<d> error = error_of<d>(edge, system_.points);
    const PoseMatrix<d> adjoint = jacobian_of<d>(edge, system_.points, error).transposed();
    for (int k = 0; k < size; ++k) {
      if (!is_along(members[k])) continue;
      const Twist<d> row = hold.template part<size>(0, k);
      const Twist<d> slope = adjoint * row;
      linear.hessian += times_transposed(1 / row[k] * slope, slope);
      linear.gradient += (row.dot(error) - members[k].target) / row[k] * slope;
    }
  }

  const OnlineGraph<d>& graph() const { return system_.graph(); }

  const System& system_;
  Buffer<std::array<Member, size>> nodes_;
  Buffer<EdgeAxes> edges_;
  int open_edges_ = 0;
  int count_ = 0;
  int to_world_ = 0;  ///< of those
  bool has_fixes_ = false;
  bool is_stale_ = false;
};

}  // namespace specsync::detail
