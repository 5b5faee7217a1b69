#pragma once

#include "specsync/detail/gauge/free_motions.hpp"

// Where the answer lies along the motions that no measurement resists.

namespace specsync::detail {

/// Moves all nodes rigidly so that the world, or else the first pose, is at the identity.
template <int d>
SPECSYNC_DETAIL_APART void move_to_reference(const IndexedGraph<d>& graph, Values<d>& values) {
  if (graph.frames() == 0) return;
  const int reference = graph.has_world() ? graph.world() : 0;
  const Small<d, d> rotation = values.rotation(reference).transposed();
  const Small<d> origin = values.translation(reference);
  for (int i = 0; i < graph.frames(); ++i) {
    values.set_rotation(i, rotation * values.rotation(i));
  }
  for (int node = 0; node < graph.nodes(); ++node) {
    values.set_translation(node, rotation * (values.translation(node) - origin));
  }
  values.set_frame(reference, {});
}

template <int d>
SPECSYNC_DETAIL_APART void require_finite(const Values<d>& values) {
  if (!values.is_finite()) throw NumericalError("the arithmetic overflowed");
}

/// A free motion may yet change a residual: it can be free to first order only, and a variable that
/// lies in the world is left behind. This takes the moved values only if it has not.
template <int d>
SPECSYNC_DETAIL_COLD void move_if_harmless(const IndexedGraph<d>& graph, Values<d>& values,
                                           Callback<void(Values<d>&)> move) {
  if (!graph.residuals) return move(values);
  Values<d> moved = values;
  move(moved);
  double before = 0;
  double change = 0;
  try {
    for (const Edge<d>& edge : graph.edges) {
      if (!edge.is_proxy()) continue;
      const double chi2 = graph.residuals->evaluate(edge, values);
      before += chi2;
      change += std::abs(graph.residuals->evaluate(edge, moved) - chi2);
    }
  } catch (const UndefinedResidual&) {
    return;
  }
  constexpr double roundoff = 1e-7;  // of a chi2 in UTM; or a chi2 itself, on exact data
  if (change <= roundoff * (before + 1)) values = std::move(moved);
}

/// Puts the world at the identity, and what the priors leave free where the convention has it.
template <int d>
SPECSYNC_DETAIL_COLD void follow_convention(const IndexedGraph<d>& graph, Values<d>& values,
                                            Matrices matrices) {
  require_finite(values);
  if (!graph.has_world() || values.empty()) return;
  move_to_reference(graph, values);
  if (graph.residuals && values.variables.empty()) {
    values.variables = graph.residuals->initial_values;
  }
  const FreeMotions<d> free(graph, values, matrices);
  if (free.dimension() == 0) return;
  if (!uses_residuals(graph, matrices)) {
    free.turn_by_convention(values);
    return free.shift_by_convention(values);
  }
  move_if_harmless<d>(graph, values, [&](Values<d>& at) { free.turn_by_convention(at); });
  move_if_harmless<d>(graph, values, [&](Values<d>& at) { free.shift_by_convention(at); });
}

template <int d>
void follow_convention(const IndexedGraph<d>& graph, Values<d>& values) {
  follow_convention(graph, values, gauge_matrices(graph));
}

/// The free motion that takes a pose from the one value towards the other.
template <int d>
SPECSYNC_DETAIL_COLD Frame<d> motion_back(const Freedom<d>& free, const Frame<d>& now,
                                          const Frame<d>& before) {
  Frame<d> motion;
  // Against measured points a turn may be free to first order only.
  if (free.is_adrift()) {
    motion.rotation = exponential(free.turns.projector *
                                  logarithm(times_transposed(before.rotation, now.rotation)));
  }
  motion.translation = free.shifts.projector * (before.translation - motion * now.translation);
  return motion;
}

/// In place of the convention: moves each piece as it is free to, so that its lowest pose that had
/// a value before stays there.
template <int d>
SPECSYNC_DETAIL_COLD void keep_frames(const IndexedGraph<d>& graph, const PoseMap<d>& before,
                                      Values<d>& values) {
  const FreeMotions<d> free(graph, values, gauge_matrices(graph));
  auto motions = Buffer<Frame<d>>::filled(free.pieces.count(), {});
  auto is_known = Buffer<bool>::zeros(motions.size());
  for (int i = 0; i < graph.poses(); ++i) {
    const int piece = free.pieces.of(i);
    const auto found =
        piece != absent && is_known[piece] ? before.end() : before.find(graph.ids()[i]);
    if (found == before.end()) continue;
    Frame<d> then = Frame<d>::of(found->second);
    then.translation -= graph.origin;
    if (piece == absent) {  // without a world, the whole is free
      const Frame<d> motion = then * values.frame(i).inverse();
      for (int node = 0; node < graph.nodes(); ++node) values.move(node, motion);
      return;
    }
    motions[piece] = motion_back(free[piece], values.frame(i), then);
    is_known[piece] = true;
  }
  move_if_harmless<d>(graph, values, [&](Values<d>& at) { free.pieces.move(at, motions); });
}

}  // namespace specsync::detail
