#pragma once

#include <utility>
#include <vector>

#include "specsync/detail/online/online_graph.hpp"
#include "specsync/spectral_init.hpp"

// An online graph as the batch call takes it, and its answer as the batch call gives one.

namespace specsync::detail {

template <int d>
struct BatchGraph {
  PoseGraph<d> graph;
  Buffer<int> measurements;  ///< the slot of each
  Buffer<int> observations;

  SPECSYNC_DETAIL_COLD BatchGraph(const OnlineGraph<d>& source, Version version,
                                  bool with_held_back) {
    for (const int e : source.edges_in(version)) {
      const OnlineEdge<d>& edge = source.edges[e];
      if (!with_held_back && edge.standing == Standing::held_back) continue;
      if (edge.is_plain) {
        graph.add(static_cast<const Measurement<d>&>(edge.measurement),
                  edge.measurement.information, edge.kernel);
      } else {
        graph.add_observation(edge.measurement, edge.kernel);
      }
      (edge.is_plain ? measurements : observations).append(e);
    }
    for (int slot = 0; slot < source.node_slots(); ++slot) {
      const OnlineNode<d>& node = source.nodes[slot];
      if (version == Version::last ? !node.is_fixed : !node.fixed_at) continue;
      const Frame<d>& at = version == Version::last ? source.answer[slot] : *node.fixed_at;
      if (node.kind == NodeKind::pose) {
        graph.fix_pose(node.id, at.pose());
      } else {
        graph.fix_landmark(node.id, to_eigen(at.translation));
      }
    }
  }

  int slot_of(int source) const {
    return source < measurements.size() ? measurements[source]
                                        : observations[source - measurements.size()];
  }
};

template <int d>
SPECSYNC_DETAIL_COLD PoseMap<d> poses_of(const OnlineGraph<d>& graph) {
  PoseMap<d> poses;
  for (int slot = 0; slot < graph.node_slots(); ++slot) {
    const OnlineNode<d>& node = graph.nodes[slot];
    if (node.is_solved && node.kind == NodeKind::pose) {
      poses.emplace(node.id, graph.answer[slot].pose());
    }
  }
  return poses;
}

template <int d>
Options<d> batch_options(const OnlineOptions& online) {
  Options<d> options;
  options.threads = online.threads;
  options.progress = online.progress;
  options.covariance_frame = online.covariance_frame;
  return options;
}

/// `frames` are by the online graph's nodes.
template <int d>
SPECSYNC_DETAIL_COLD Values<d> values_for(const IndexedGraph<d>& component,
                                          const OnlineGraph<d>& graph,
                                          const std::vector<Frame<d>>& frames) {
  auto values = Values<d>::identity(component);
  for (int node = 0; node < component.nodes(); ++node) {
    if (component.is_world(node)) continue;
    const Frame<d>& frame = frames[graph.slot_of(component.kind(node), component.ids()[node])];
    values.set_translation(node, frame.translation - component.origin);
    if (!component.is_landmark(node)) values.set_rotation(node, frame.rotation);
  }
  return values;
}

template <int d>
SPECSYNC_DETAIL_COLD Rejection<d> held_back_in(const IndexedGraph<d>& component,
                                               const BatchGraph<d>& batch,
                                               const OnlineGraph<d>& graph) {
  const Values<d> values = values_for(component, graph, graph.answer);
  auto shares = Vector::filled(component.edges.size(), 1);
  Buffer<RejectedEdge> rejected;
  CountsByKind candidates{};
  for (Index e = 0; e < shares.size(); ++e) {
    const Edge<d>& edge = component.edges[e];
    const OnlineEdge<d>& source = graph.edges[batch.slot_of(edge.source)];
    candidates[static_cast<std::size_t>(edge.kind())] += source.is_trusted ? 0 : 1;
    if (source.standing != Standing::held_back) continue;
    shares[e] = 0;
    rejected.append({edge.source, edge.kind(), error_in_units(edge, values)});
  }
  return {with_shares(component, shares), std::move(rejected), candidates};
}

/// The last answer as it stands, after the batch call's closing stage. `scale` is that of the
/// variances.
template <int d>
SPECSYNC_DETAIL_COLD Result<d> diagnose_answer(const OnlineGraph<d>& graph,
                                               const OnlineOptions& online, double scale,
                                               bool with_covariances) {
  const BatchGraph<d> batch(graph, Version::last, true);
  Options<d> options = batch_options<d>(online);
  options.progress = nullptr;
  options.full_information = true;
  options.robust = online.robust;
  options.covariances = with_covariances;
  require_measurements(batch.graph);
  Call<d> call(batch.graph, options);
  while (call.has_next()) {
    const IndexedGraph<d> component = call.next();
    if (call.is_unscreened()) {
      Rejection<d> rejection = held_back_in(component, batch, graph);
      rejection.noise_scale = scale;
      if (call.take(std::move(rejection))) continue;
    }
    const Problem<d> problem = call.problem_of(component);
    Solution<d> solution(problem, options);
    Values<d> values = values_for(component, graph, graph.answer);
    const double cost = total_cost(component.edges, values);
    solution.take(Chi2Minimum<d>{std::move(values), {cost, 0, Convergence::converged}, cost});
    try {
      solution.take(diagnose(problem, solution, options));
    } catch (const NumericalError& error) {
      call.note_failure(component, error);
    }
    call.add(problem, solution, Framing::as_given);
  }
  return call.finish();
}

}  // namespace specsync::detail
