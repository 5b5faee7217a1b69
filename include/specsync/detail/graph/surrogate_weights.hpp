#pragma once

#include <algorithm>

#include "specsync/detail/factors/information.hpp"
#include "specsync/detail/graph/components.hpp"

// An information block with an unmeasured axis has the scalar weight 0. This file keeps the
// isotropic problem in one piece all the same, and marks the measurements that it misses.

namespace specsync::detail {

/// The weights that an edge would have if its unmeasured axes were like the others.
template <int d>
SPECSYNC_DETAIL_COLD Weights weights_of_informed(const IndexedGraph<d>& graph,
                                                 const Edge<d>& edge) {
  const PoseMatrix<d> information = graph.information(edge);
  const double of_position = mean_of_informed(information, 0, d);
  if (edge.shape == Shape::direction) return {of_position, 0};
  return {edge.has_rotation() ? mean_of_informed(information, d, pose_freedom<d>) / (d - 1) : 0,
          of_position};
}

/// Where the graph would fall apart without blocks that have an unmeasured axis, they take the
/// weight of their measured axes, those with the most first. Relative poses must hold together
/// without help, since fixes or sightings alone do not say how the poses are turned.
template <int d>
SPECSYNC_DETAIL_COLD void add_surrogate_weights(IndexedGraph<d>& graph) {
  // What a prior says on its unmeasured axes is arbitrary. So only one is taken for each part of
  // the graph, and with a share of its weight that bends nothing.
  constexpr double share_of_prior = 1e-4;
  constexpr int size = pose_freedom<d>;
  auto informed_axes = Buffer<int>::zeros(graph.edges.size());
  for (Index e = 0; e < graph.edges.size(); ++e) {
    const Edge<d>& edge = graph.edges[e];
    if (edge.weights.kappa > 0 && edge.weights.tau > 0) continue;
    const Weights informed = weights_of_informed(graph, edge);
    if ((edge.weights.kappa > 0 || informed.kappa == 0) &&
        (edge.weights.tau > 0 || informed.tau == 0)) {
      continue;
    }
    const PoseMatrix<d> information = graph.information(edge);
    for (int k = 0; k < size; ++k) informed_axes[e] += information(k, k) > 0 ? 1 : 0;
  }
  for (const bool rotation : {true, false}) {
    if (graph.terms == (rotation ? Terms::translation : Terms::rotation)) continue;
    double Weights::*const weight = rotation ? &Weights::kappa : &Weights::tau;
    for (int round = 0; round < 2 * size; ++round) {
      const int axes = size - round % size;
      if (std::count(informed_axes.begin(), informed_axes.end(), axes) == 0) continue;
      const auto takes_part = [&](const Edge<d>& edge) {
        return round >= size || edge.is_relative_pose();
      };
      DisjointSets sets(graph.nodes());
      for (const Edge<d>& edge : graph.edges) {
        if (takes_part(edge) && (rotation ? edge.constrains_rotation() : edge.weights.tau > 0)) {
          sets.join(edge.from, edge.to);
        }
      }
      for (Index e = 0; e < graph.edges.size(); ++e) {
        Edge<d>& edge = graph.edges[e];
        if (informed_axes[e] != axes || edge.weights.*weight > 0 || !takes_part(edge) ||
            sets.find(edge.from) == sets.find(edge.to)) {
          continue;
        }
        edge.weights.*weight = weights_of_informed(graph, edge).*weight;
        if (edge.weights.*weight == 0) continue;
        edge.weighting = std::max(edge.weighting, Weighting::surrogate);
        if (!is_prior(edge.kind())) continue;
        edge.weights.*weight *= share_of_prior;
        edge.weighting = Weighting::left_out;
        sets.join(edge.from, edge.to);
      }
    }
  }
}

/// Whether a block of its information has no weight, or it is a fix whose weight is set by one
/// very poor axis.
template <int d>
SPECSYNC_DETAIL_COLD bool is_left_out(const IndexedGraph<d>& graph, const Edge<d>& edge) {
  const auto [kappa, tau] = edge.weights;
  const bool places = graph.terms != Terms::rotation && edge.shape != Shape::direction;
  if (kappa == 0 || (places && tau == 0)) {
    const Weights informed = weights_of_informed(graph, edge);
    if (kappa == 0 && informed.kappa > 0 && graph.terms != Terms::translation) return true;
    if (tau == 0 && informed.tau > 0) return true;
  }
  // An axis that is ten times as precise as the weight says. Ordinary GPS stays below three.
  constexpr double lopsided_ratio = 100;
  for (int k = 0; k < d && places && is_prior(edge.kind()); ++k) {
    if (edge.observation().information(k, k) > lopsided_ratio * tau) return true;
  }
  return false;
}

/// Marks the edges that are left out, and removes those that say nothing. Their nodes stay.
template <int d>
SPECSYNC_DETAIL_COLD void mark_left_out(IndexedGraph<d>& graph) {
  for (Buffer<Edge<d>>* edges : {&graph.edges, &graph.constants}) {
    Index kept = 0;
    for (Edge<d>& edge : *edges) {
      if (is_left_out(graph, edge)) edge.weighting = Weighting::left_out;
      if (edge.weights.kappa > 0 || edge.weights.tau > 0 || edge.weighting == Weighting::left_out ||
          edge.is_proxy()) {
        (*edges)[kept++] = edge;
      }
    }
    edges->shrink_to(kept);
  }
}

/// The graph with each edge's weights scaled by its switch, and without the edges that are off.
template <int d>
SPECSYNC_DETAIL_COLD IndexedGraph<d> with_switches(IndexedGraph<d> graph, const Vector& switches) {
  Index kept = 0;
  bool leaves_out = false;
  for (Index e = 0; e < switches.size(); ++e) {
    if (switches[e] == 0) continue;
    Edge<d>& edge = graph.edges[kept++] = graph.edges[e];
    edge.weights = {switches[e] * edge.weights.kappa, switches[e] * edge.weights.tau};
    leaves_out = leaves_out || edge.weighting == Weighting::left_out;
  }
  graph.edges.shrink_to(kept);
  if (graph.residuals && graph.residuals->scaling != nullptr) {
    Vector of_kept;
    for (const double value : switches) {
      if (value != 0) of_kept.push_back(value);
    }
    graph.residuals->scaling->rescale(graph, of_kept.data());
  }
  // The one prior whose surrogate weight joined a piece to the world may be gone.
  if (leaves_out && kept < switches.size()) add_surrogate_weights(graph);
  return graph;
}

template <int d>
SPECSYNC_DETAIL_APART std::size_t count_weighted(const Buffer<Edge<d>>& edges,
                                                 Weighting weighting) {
  std::size_t count = 0;
  for (const Edge<d>& edge : edges) count += edge.weighting == weighting ? 1 : 0;
  return count;
}

}  // namespace specsync::detail
