#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "specsync/detail/gauge/residual_motions.hpp"
#include "specsync/detail/linalg/echelon.hpp"
#include "specsync/detail/online/online_graph.hpp"
#include "specsync/detail/summary/conditional.hpp"
#include "specsync/detail/summary/term.hpp"

namespace specsync::detail {

/// What some terms say of a node's neighbours (its Markov blanket) once it is eliminated, as rows
/// of least squares in the coordinates of a Conditional. The references are the graph's last
/// answer.
///
/// The node's offset from the anchor is small however uncertain the map is. Only that is
/// linearized, so a wrong attitude costs a little of the weights, and nothing of the mean.
template <int d>
class Blanket {
 public:
  static constexpr int size = pose_freedom<d>;
  // Two of the members.
  static constexpr int world = 0;
  static constexpr int dropped = 1;

  struct Member {
    int node;              ///< of the graph
    unsigned unknowns;     ///< of its offset
    bool is_moving;        ///< else it is a constant
    int first_column = 0;  ///< of those unknowns
  };

  /// The world, the node that goes with its scale, its neighbours, and the anchor after its scale.
  std::vector<Member> members;
  int first_neighbour = 0;
  Values<d> values;      ///< by member
  int anchor = absent;   ///< a member, unless there is no pose
  int first_motion = 0;  ///< its column
  int first_row = 0;     ///< after those that only determine the node
  Echelon system;        ///< the last column is the constant
  /// The body's axes that no relative pose among the terms measures.
  unsigned open = 0;

  /// A term with members as its nodes.
  struct Part : Term<d> {
    Dense rows;
    bool is_grounded;  ///< whether it measures against the world or a constant
  };
  std::vector<Part> parts;
  /// The lengths of the terms' arms and errors, summed. No mean of theirs is further off.
  double reach = 0;

  /// A joint summary takes fixed neighbours as constants, so that a known map does not fill it.
  /// `anchor_node` is a pose that is no constant, or `absent`.
  SPECSYNC_DETAIL_COLD Blanket(const OnlineGraph<d>& graph, int node, int anchor_node,
                               const std::vector<Term<d>>& terms, Summary summary)
      : graph_(graph) {
    const auto list = [&](int slot) {
      if (member_of(slot) != absent) return;
      const OnlineNode<d>& own = graph.nodes[slot];
      const bool is_constant =
          slot == graph.world || (own.is_fixed && (slot == node || summary == Summary::joint));
      members.push_back(
          {slot, is_constant || slot == anchor_node ? 0 : own.unknowns, !is_constant});
      values.push_back(graph.answer[slot]);
    };
    list(graph.world);
    list(node);
    if (graph.scale_of(node) != absent) list(graph.scale_of(node));
    first_neighbour = static_cast<int>(members.size());
    const int its_scale = anchor_node != absent ? graph.scale_of(anchor_node) : absent;
    bool is_scaled = false;
    for (const Term<d>& term : terms) {
      for (const int end : term.nodes) {
        is_scaled = is_scaled || end == its_scale;
        if (end != anchor_node && end != its_scale) list(end);
      }
    }
    if (is_scaled) list(its_scale);
    if (anchor_node != absent) list(anchor_node);
    anchor = member_of(anchor_node);
    anchor_scale_ = member_of(its_scale);

    const int rows = hold_open_axes(terms, summary);
    for (Member& member : members) {
      member.first_column = first_motion;
      first_motion += count_unknowns(member.unknowns);
    }
    Dense matrix(rows, columns());
    int row = 0;
    for (const Term<d>& term : terms) row += add_rows(term, matrix, row);
    eliminate(std::move(matrix));
  }

  SPECSYNC_DETAIL_COLD ~Blanket() = default;

  int columns() const { return first_motion + motion_size<d> + 1; }
  const OnlineNode<d>& node_of(int member) const { return graph_.nodes[members[member].node]; }

  /// The member that is a pose's scale, or `absent`.
  int scale_of(int member) const { return member_of(graph_.scale_of(members[member].node)); }
  const Scaling<d>* scaling() const { return graph_.store.scaling; }

  /// Whether it has a scale, and measures against the world.
  bool has_scaled_priors() const {
    const auto is_scale = [&](const Member& member) {
      return graph_.nodes[member.node].kind == NodeKind::scale;
    };
    return std::any_of(members.begin(), members.end(), is_scale) &&
           std::any_of(parts.begin(), parts.end(),
                       [](const Part& part) { return part.is_grounded; });
  }

  /// Of a residual on the graph's nodes, to first order.
  SPECSYNC_DETAIL_COLD Dense rows_of(const Term<d>& term) const {
    Dense matrix(term.residual->type.rows, columns());
    add_residual_rows(term, matrix, 0);
    return matrix;
  }

  /// Sets `size` rows from `top` on to an edge's errors, to first order, as `whitening` weighs
  /// them.
  SPECSYNC_DETAIL_COLD void add_rows(const Edge<d>& edge, const PoseMatrix<d>& whitening,
                                     Dense& matrix, int top) const {
    const EdgeModel<d> model = EdgeModel<d>::at(edge, whitening, values);
    const bool moves_from = members[edge.from].is_moving;
    const bool moves_to = members[edge.to].is_moving;
    // A fix may move the node along an open axis. Only by a slope would a relative pose feel that.
    const unsigned unseen = moves_from == moves_to ? open & shift_unknowns<d> : 0;
    for (int row = 0; row < size; ++row) {
      const Twist<d> slope = model.jacobian.template part<1, size>(row).transposed();
      matrix(top + row, columns() - 1) = model.residual[row];
      set_offset(matrix, top + row, edge.from, -1 * adjoint_transport<d>(slope, model.from_arm),
                 unseen);
      set_offset(matrix, top + row, edge.to, adjoint_transport<d>(slope, model.to_arm), unseen);
      if (moves_from == moves_to) continue;
      MotionForm<d> form;
      if (edge.shape == Shape::direction) {
        const Small<d> weights = whitening.template part<1, d>(row).transposed();
        form.turn =
            times_transposed(edge.rotation() * edge.axis(), values.rotation(edge.to) * weights);
      } else {
        form.add((moves_to ? 1 : -1) * slope, arm_to(edge.to) + model.to_arm);
      }
      set_motion(matrix, top + row, form);
    }
  }

 private:
  int member_of(int node) const {
    for (std::size_t k = 0; k < members.size(); ++k) {
      if (members[k].node == node) return static_cast<int>(k);
    }
    return absent;
  }

  Small<d> arm_to(int member) const {
    return values.translation(member) - values.translation(anchor == absent ? world : anchor);
  }

  SPECSYNC_DETAIL_COLD OnlineEdge<d> edge_in(const Term<d>& term) const {
    OnlineEdge<d> edge(edge_of(term.observation, absent), term.observation.information);
    edge.from = member_of(term.nodes[0]);
    edge.to = member_of(term.nodes[1]);
    edge.whitening = std::sqrt(term.weight) * edge.whitening;
    return edge;
  }

  /// `ends` gets its members, which the model points to.
  SPECSYNC_DETAIL_COLD OwnResidualModel<d> model_of(const Term<d>& term, Buffer<int>& ends) const {
    for (const int node : term.nodes) ends.push_back(member_of(node));
    OwnResidualModel<d> model(*term.residual, ends.data());
    model.linearize({}, [&](int k) { return values.frame(ends[k]); });
    return model;
  }

  /// Axes that nothing measures stay as they are, as in the solvers. Else a planar robot's node
  /// would leave its plane to meet every measurement. Returns the number of rows.
  SPECSYNC_DETAIL_COLD int hold_open_axes(const std::vector<Term<d>>& terms, Summary summary) {
    int rows = 0;
    unsigned ever_open = 0;
    unsigned always_open = pose_unknowns<d>;
    for (const Term<d>& term : terms) {
      rows += term.residual ? term.residual->type.rows : size;
      if (term.residual || term.observation.kind != ObservationKind::relative_pose) continue;
      const Weights weights = term.observation.weights;
      const unsigned own = weights.kappa > 0 && weights.tau > 0 ? 0 : edge_in(term).open_axes();
      ever_open |= own;
      always_open &= own;
    }
    if (ever_open == 0) return rows;
    for (const Term<d>& term : terms) ever_open &= ~informed_axes(term);
    if (node_of(dropped).kind == NodeKind::pose) members[dropped].unknowns &= ~ever_open;
    open = summary == Summary::sparse ? always_open : 0;
    for (std::size_t k = dropped + 1; k < members.size(); ++k) {
      if (node_of(static_cast<int>(k)).kind == NodeKind::pose) members[k].unknowns &= ~open;
    }
    return rows;
  }

  /// Of the node that goes.
  SPECSYNC_DETAIL_COLD unsigned informed_axes(const Term<d>& term) const {
    const auto place = std::find(term.nodes.begin(), term.nodes.end(), members[dropped].node);
    if (place == term.nodes.end()) return 0;
    PoseMatrix<d> hessian;
    if (term.residual) {
      Buffer<int> ends;
      const auto k = static_cast<int>(place - term.nodes.begin());
      hessian = model_of(term, ends).hessian(k, k);
    } else {
      const OnlineEdge<d> edge = edge_in(term);
      const PoseMatrix<d> jacobian = jacobian_of<d>(edge, values, {});
      hessian = jacobian.transposed() * edge.measured_axes().informed * jacobian;
    }
    hessian = in_rotated_axes<d>(values.rotation(dropped).transposed(), hessian);
    const double of_shifts = hessian.template part<d, d>(0, 0).trace();
    unsigned axes = 0;
    for (int k = 0; k < size; ++k) {
      const double of_block = k < d ? of_shifts : hessian.trace() - of_shifts;
      axes |= hessian(k, k) > off_axis_share * of_block + tiny ? 1U << k : 0;
    }
    return axes;
  }

  SPECSYNC_DETAIL_COLD void set_offset(Dense& matrix, int row, int member, const Twist<d>& gradient,
                                       unsigned unseen = 0) const {
    const Twist<d> own = in_own_axes(values.frame(member), gradient);
    for (int axis = 0, col = members[member].first_column; axis < size; ++axis) {
      if ((members[member].unknowns >> axis & 1U) == 0) continue;
      matrix(row, col++) += (unseen >> axis & 1U) != 0 ? 0 : own[axis];
    }
    if (anchor_scale_ != absent && members[member].is_moving &&
        !is_variable(node_of(member).kind)) {
      matrix(row, members[anchor_scale_].first_column) +=
          linear_part<d>(gradient).dot(arm_to(member));
    }
  }

  /// From a form in the world's axes.
  SPECSYNC_DETAIL_COLD void set_motion(Dense& matrix, int row, const MotionForm<d>& form) const {
    if (anchor == absent) return;
    const Small<d, d> back = values.rotation(anchor).transposed();
    const Motion<d> own =
        MotionForm<d>{back * form.shift, times_transposed(back * form.turn, back)}.row();
    for (int k = 0; k < motion_size<d>; ++k) {
      matrix(row, first_motion + k) = (open >> k & 1U) != 0 ? 0 : own[k];
    }
  }

  SPECSYNC_DETAIL_COLD int add_rows(const Term<d>& term, Dense& matrix, int top) {
    int rows = size;
    if (term.residual) {
      rows = add_residual_rows(term, matrix, top);
      reach = huge;  // its errors have no known unit
    } else {
      const OnlineEdge<d> edge = edge_in(term);
      add_rows(edge, edge.whitening, matrix, top);
      reach += linear_part<d>(error_of<d>(edge, values)).norm();
      if (edge.from != world) reach += edge.from_arm().norm();
    }
    // One such as gravity says nothing of the others if their tilts are not tied to the node's.
    const unsigned informed = open != 0 ? informed_axes(term) : 0;
    if (informed != 0 && (informed & ~open) == 0) {
      matrix.add(matrix.part(top, first_motion, rows, size), -1, top, first_motion);
    }
    parts.push_back({term, matrix.part(top, 0, rows, columns()),
                     matrix.part(top, first_motion, rows, size).squared_norm() > 0});
    for (int& node : parts.back().nodes) node = member_of(node);
    return rows;
  }

  SPECSYNC_DETAIL_COLD int add_residual_rows(const Term<d>& term, Dense& matrix, int top) const {
    Buffer<int> ends;
    const OwnResidualModel<d> model = model_of(term, ends);
    const auto is_moving = [&](int member) { return members[member].is_moving; };
    const bool has_constants = !std::all_of(ends.begin(), ends.end(), is_moving);
    const auto* earlier = term.residual->references() != nullptr
                              ? static_cast<const Conditional<d>*>(term.residual.get())
                              : nullptr;
    const bool is_exact = earlier != nullptr && earlier->numbers.has_anchor && !has_constants;
    Buffer<RigidRow<d>> scratch;
    const bool turns_with_map =
        !is_exact && !has_constants && is_relative<d>(model, values, Feigned::keep, scratch);
    const double root = std::sqrt(term.weight);
    for (int row = 0; row < model.rows(); ++row) {
      matrix(top + row, columns() - 1) = root * model.errors()[row];
      MotionForm<d> form;
      RigidRow<d> of_shifts;
      for (int k = 0; k < model.arguments(); ++k) {
        const Twist<d> gradient = root * model.gradient(row, k);
        set_offset(matrix, top + row, ends[k], gradient);
        if (!is_moving(ends[k]) || is_variable(node_of(ends[k]).kind)) continue;
        form.add(gradient, arm_to(ends[k]));
        of_shifts.add(twist_of<d>(linear_part<d>(gradient), {}));
      }
      of_shifts.clean();
      form.shift = linear_part<d>(of_shifts.gradient);
      if (is_exact) form = carried_over(*earlier, row, ends.back());
      if (!turns_with_map) set_motion(matrix, top + row, form);
    }
    return model.rows();
  }

  /// An earlier summary's form in the motion of its anchor, as one in the motion of the present
  /// one.
  SPECSYNC_DETAIL_COLD MotionForm<d> carried_over(const Conditional<d>& earlier, int row,
                                                  int its_anchor) const {
    const MotionForm<d> own = earlier.form_of(row);
    const Small<d, d>& axes = earlier.numbers.references.back().rotation;
    MotionForm<d> form{{}, times_transposed(axes * own.turn, values.rotation(its_anchor))};
    form.add(twist_of<d>(axes * own.shift, {}), arm_to(its_anchor));
    return form;
  }

  SPECSYNC_DETAIL_COLD void eliminate(Dense matrix) {
    if (!matrix.is_finite()) throw NumericalError("the arithmetic overflowed");
    system = Echelon(std::move(matrix));
    // Of the longest column of the same node and unit. It is 1e-18 of the information.
    constexpr double roundoff = 1e-9;
    auto floors = Vector::zeros(columns());
    const auto set_floors = [&](int first, int count) {
      double longest = 0;
      for (int k = 0; k < count; ++k) longest = std::max(longest, system.length_of(first + k));
      std::fill_n(floors.data() + first, count, roundoff * longest);
    };
    for (const Member& member : members) {
      const int shifts = count_unknowns(member.unknowns & shift_unknowns<d>);
      set_floors(member.first_column, shifts);
      set_floors(member.first_column + shifts, count_unknowns(member.unknowns) - shifts);
    }
    // The anchor's is a sum over all the arms, which may cancel.
    for (const Member& member : members) {
      if (anchor_scale_ == absent || member.unknowns == 0) continue;
      double& floor = floors[members[anchor_scale_].first_column];
      const bool is_scale = graph_.nodes[member.node].kind == NodeKind::scale;
      floor = std::max(floor, floors[member.first_column] *
                                  (is_scale ? 1 : arm_to(member_of(member.node)).norm()));
    }
    set_floors(first_motion, d);
    set_floors(first_motion + d, d * d);
    for (const Member& member : members) {
      system.reduce(member.first_column, member.first_column + count_unknowns(member.unknowns),
                    floors);
      if (&member == &members[first_neighbour - 1]) first_row = system.rank();
    }
    system.reduce(first_motion, first_motion + size, floors);
    system.reduce(first_motion + size, first_motion + motion_size<d>, floors);
  }

  const OnlineGraph<d>& graph_;
  int anchor_scale_ = absent;  ///< a member, whose unit the offsets are in
};

}  // namespace specsync::detail
