#pragma once

#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "specsync/detail/online/batch_view.hpp"

// An update that the batch solver makes.

namespace specsync::detail {

/// An answer for the next version of a graph.
template <int d>
struct BatchAnswer {
  Status status = Status::success;
  std::string message = {};
  std::vector<Warning> warnings = {};
  std::vector<Frame<d>> values = {};  ///< by node
  Buffer<bool> is_held_back = {};     ///< by edge
  double noise_scale = 1;
};

/// The batch call puts what nothing measures by convention. This moves each map back along those
/// motions, so that its lowest pose stays where it was.
template <int d>
class FrameKeeper {
 public:
  FrameKeeper(const OnlineGraph<d>& graph, std::vector<Frame<d>>& values)
      : graph_(graph), values_(values) {}

  SPECSYNC_DETAIL_COLD void keep_without_world(const Component& component) {
    Frame<d> motion;
    for (const Id id : component.ids) {
      const int node = graph_.slot_of(NodeKind::pose, id);
      if (!graph_.nodes[node].is_solved) continue;
      motion = graph_.answer[node] * values_[node].inverse();
      break;
    }
    for (const Id id : component.ids) move(NodeKind::pose, id, motion);
    for (const Id id : component.landmark_ids) move(NodeKind::landmark, id, motion);
  }

  SPECSYNC_DETAIL_COLD void keep_in_world(const PoseGraph<d>& input, const Result<d>& result) {
    const IndexedGraph<d> kept =
        without_rejected(index_graph(input, index_poses(input), Terms::all), result);
    const FreeMotions<d> free(kept, values_for(kept, graph_, values_));
    auto motions = Buffer<Frame<d>>::filled(free.pieces.count(), {});
    for (int piece = 0; piece < motions.size(); ++piece) {
      const int node = graph_.slot_of(NodeKind::pose, kept.ids()[free.pieces.lowest_pose(piece)]);
      if (graph_.nodes[node].is_solved) {
        motions[piece] = motion_back(free[piece], values_[node], graph_.answer[node]);
      }
    }
    for (int node = 0; node < kept.nodes(); ++node) {
      const int piece = free.pieces.of(node);
      if (piece != absent) move(kept.kind(node), kept.ids()[node], motions[piece]);
    }
  }

 private:
  void move(NodeKind kind, Id id, const Frame<d>& motion) {
    Frame<d>& value = values_[graph_.slot_of(kind, id)];
    value = {kind == NodeKind::pose ? motion.rotation * value.rotation : value.rotation,
             motion * value.translation};
  }

  static Frame<d> motion_back(const Freedom<d>& free, const Frame<d>& now, const Frame<d>& before) {
    Frame<d> motion;
    // Against measured points a turn may be free to first order only.
    if (free.is_adrift()) {
      const RotationVector<d> turn =
          free.turns.projector * logarithm(times_transposed(before.rotation, now.rotation));
      const double angle = turn.norm();
      motion.rotation =
          from_quaternion(std::cos(angle / 2), std::sin(angle / 2) / (angle + tiny) * turn);
    }
    motion.translation = free.shifts.projector * (before.translation - motion * now.translation);
    return motion;
  }

  const OnlineGraph<d>& graph_;
  std::vector<Frame<d>>& values_;
};

template <int d>
SPECSYNC_DETAIL_COLD Options<d> restart_options(const OnlineGraph<d>& graph,
                                                const BatchGraph<d>& batch,
                                                const OnlineOptions& online) {
  Options<d> options = batch_options<d>(online);
  options.full_information = true;
  options.robust = {online.robust.enabled, online.robust.threshold, Trust::nothing};
  for (Index k = 0; k < batch.measurements.size(); ++k) {
    if (graph.edges[batch.measurements[k]].is_trusted) options.robust.trusted.push_back(k);
  }
  for (Index k = 0; k < batch.observations.size(); ++k) {
    if (graph.edges[batch.observations[k]].is_trusted) {
      options.robust.trusted_observations.push_back(k);
    }
  }
  return options;
}

/// The spectral start may lead to a worse minimum than the last answer does, or to an equal one
/// with another map. So a descent from that answer competes, if there is one.
template <int d>
SPECSYNC_DETAIL_COLD Result<d> best_minimum(const PoseGraph<d>& graph, Options<d> options,
                                            PoseMap<d> last, double tolerance) {
  Result<d> cold = spectral_init(graph, options);
  if (last.empty() || cold.status == Status::cancelled) return cold;
  options.start = std::move(last);
  options.refine.escape_local_minima = false;
  options.refine.max_iterations = patient_iterations;
  Result<d> warm = spectral_init(graph, options);
  const auto cost = [](const Result<d>& result) {
    return result.ok() ? result.robust_cost.value_or(result.chi2.value_or(0)) : huge;
  };
  if (!warm.ok()) return std::move(warm.status == Status::cancelled ? warm : cold);
  const double margin = warm.converged() ? 1 + tolerance : 1 - tolerance;
  return std::move(cost(warm) < margin * cost(cold) ? warm : cold);
}

/// The last poses, or none where the cost cannot tell the better map: it does not compare two
/// choices of measurements, nor of where to hold open axes.
template <int d>
SPECSYNC_DETAIL_COLD PoseMap<d> rival_start(const OnlineGraph<d>& graph,
                                            const OnlineOptions& online) {
  const auto has_open_axes = [](const OnlineEdge<d>& edge) {
    return edge.serial > 0 && edge.open_axes() != 0;
  };
  const auto is_out_of_range = [](const Frame<d>& frame) {
    return frame.translation.norm() > max_magnitude;
  };
  const bool competes = !online.robust.enabled &&
                        std::none_of(graph.edges.begin(), graph.edges.end(), has_open_axes) &&
                        std::none_of(graph.answer.begin(), graph.answer.end(), is_out_of_range);
  return competes ? poses_of(graph) : PoseMap<d>();
}

/// With all nodes where they were, or are to be fixed.
template <int d>
SPECSYNC_DETAIL_COLD BatchAnswer<d> unmoved(const OnlineGraph<d>& graph) {
  BatchAnswer<d> answer;
  for (int slot = 0; slot < graph.node_slots(); ++slot) {
    const OnlineNode<d>& node = graph.nodes[slot];
    answer.values.push_back(
        node.fixed_at.value_or(node.is_solved ? graph.answer[slot] : Frame<d>{}));
  }
  answer.is_held_back = Buffer<bool>::zeros(graph.edge_slots());
  return answer;
}

template <int d>
SPECSYNC_DETAIL_COLD BatchAnswer<d> solve_in_batch(const OnlineGraph<d>& graph,
                                                   const OnlineOptions& online) {
  // The batch call refuses a graph whose measurements say nothing.
  const auto says_anything = [](const OnlineEdge<d>& edge) {
    return edge.serial > 0 && !edge.is_leaving && edge.axes > 0;
  };
  if (std::none_of(graph.edges.begin(), graph.edges.end(), says_anything)) return unmoved(graph);
  const BatchGraph<d> batch(graph, Version::next, true);
  Result<d> result = best_minimum(batch.graph, restart_options(graph, batch, online),
                                  rival_start(graph, online), online.tolerance);
  if (!result.ok()) return {result.status, std::move(result.message)};
  BatchAnswer<d> answer = unmoved(graph);
  answer.warnings = std::move(result.warnings);
  for (const Id id : result.ids) {
    answer.values[graph.slot_of(NodeKind::pose, id)] = Frame<d>::of(result.pose(id));
  }
  for (const Id id : result.landmark_ids) {
    answer.values[graph.slot_of(NodeKind::landmark, id)].translation =
        from_eigen(result.landmark(id));
  }
  FrameKeeper<d> keeper(graph, answer.values);
  const auto in_world = [](const Component& component) { return component.in_world_frame; };
  if (std::any_of(result.components.begin(), result.components.end(), in_world)) {
    keeper.keep_in_world(batch.graph, result);
  } else {
    for (const Component& component : result.components) keeper.keep_without_world(component);
  }
  for (const std::size_t k : result.rejected) answer.is_held_back[batch.measurements[k]] = true;
  for (const std::size_t k : result.rejected_observations) {
    answer.is_held_back[batch.observations[k]] = true;
  }
  answer.noise_scale = result.noise_scale.value_or(1);
  return answer;
}

}  // namespace specsync::detail
