#pragma once

#include <algorithm>

#include "specsync/detail/model/components.hpp"

namespace specsync::detail {

/// What a prior says on its unmeasured axes is arbitrary. This share of its other axes' weight
/// places a part of the graph as a whole, and does not bend it.
inline constexpr double surrogate_share_of_prior = 1e-4;

/// The harmonic mean of the positive entries on a stretch of the diagonal, or 0.
template <int size>
double mean_of_informed(const Small<size, size>& matrix, int first, int last) {
  double count = 0;
  double variance = 0;
  for (int k = first; k < last; ++k) {
    count += matrix(k, k) > 0 ? 1 : 0;
    variance += matrix(k, k) > 0 ? 1 / matrix(k, k) : 0;
  }
  return count > 0 ? count / variance : 0;
}

/// An information block with an unmeasured axis has the scalar weight 0. Where the graph would fall
/// apart without such blocks, they take the weight of their measured axes, those with the most
/// first.
template <int d>
SPECSYNC_DETAIL_COLD void add_surrogate_weights(IndexedGraph<d>& graph) {
  constexpr int size = pose_freedom<d>;
  auto informed_axes = Buffer<int>::zeros(graph.edges.size());
  for (Index e = 0; e < graph.edges.size(); ++e) {
    const Edge<d>& edge = graph.edges[e];
    if (edge.weights.kappa > 0 && edge.weights.tau > 0) continue;
    const PoseMatrix<d> information = graph.information(edge);
    for (int k = 0; k < size; ++k) informed_axes[e] += information(k, k) > 0 ? 1 : 0;
  }
  for (const JoinedBy by : {JoinedBy::rotation, JoinedBy::translation}) {
    if (graph.terms == (by == JoinedBy::rotation ? Terms::translation : Terms::rotation)) continue;
    for (int axes = size; axes > 0; --axes) {
      if (std::count(informed_axes.begin(), informed_axes.end(), axes) == 0) continue;
      DisjointSets sets = connected_sets(graph, by);
      for (Index e = 0; e < graph.edges.size(); ++e) {
        Edge<d>& edge = graph.edges[e];
        double& weight = by == JoinedBy::rotation ? edge.weights.kappa : edge.weights.tau;
        if (informed_axes[e] != axes || weight > 0 || sets.find(edge.from) == sets.find(edge.to)) {
          continue;
        }
        const bool direction = edge.shape == Shape::direction;
        if (by == JoinedBy::rotation ? !edge.has_rotation() : direction) continue;
        const PoseMatrix<d> information = graph.information(edge);
        weight = by == JoinedBy::rotation && !direction
                     ? mean_of_informed(information, d, size) / (d - 1)
                     : mean_of_informed(information, 0, d);
        if (is_prior(edge.kind())) weight *= surrogate_share_of_prior;
        edge.has_surrogate_weight = edge.has_surrogate_weight || weight > 0;
      }
    }
  }
}

}  // namespace specsync::detail
