#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/base/buffer.hpp"
#include "specsync/detail/factors/edge.hpp"

namespace specsync::detail {

/// A value for each node of a graph.
template <int d>
struct Values {
  Vector rotations;     ///< d x d for each frame
  Vector translations;  ///< d for each node
  /// For the last nodes, which are the caller's variables. Their translations are unused.
  Buffer<Frame<d>> variables = {};

  bool empty() const { return rotations.empty() && translations.empty(); }
  bool is_finite() const {
    return all_finite(rotations.data(), rotations.size()) &&
           all_finite(translations.data(), translations.size());
  }

  /// All at the identity, but for the variables, which are as they start.
  template <class Graph>
  SPECSYNC_DETAIL_COLD static Values identity(const Graph& graph) {
    Values values{Vector::zeros(Index{graph.frames()} * d * d, graph.arena()),
                  Vector::zeros(Index{graph.nodes()} * d, graph.arena())};
    for (Index k = 0; k < Index{graph.frames()} * d; ++k) values.rotations[k * d + k % d] = 1;
    if (graph.residuals) values.variables = graph.residuals->initial_values;
    return values;
  }

  Index variable_of(int node) const { return node - translations.size() / d + variables.size(); }
  bool has_rotation(int node) const { return Index{node} * d * d < rotations.size(); }
  Small<d, d> rotation(int node) const { return Small<d, d>::at(&rotations[Index{node} * d * d]); }
  Small<d> translation(int node) const { return Small<d>::at(&translations[Index{node} * d]); }
  Frame<d> frame(int node) const { return {rotation(node), translation(node)}; }

  void set_rotation(int node, const Small<d, d>& value) {
    value.store(&rotations[Index{node} * d * d]);
  }
  void set_translation(int node, const Small<d>& value) {
    value.store(&translations[Index{node} * d]);
  }
  void set_frame(int node, const Frame<d>& value) {
    set_rotation(node, value.rotation);
    set_translation(node, value.translation);
  }

  /// These two take a node of any kind. A landmark is a frame that does not turn.
  Frame<d> value(int node) const {
    if (const Index k = variable_of(node); k >= 0) return variables[k];
    return has_rotation(node) ? frame(node) : Frame<d>{Small<d, d>::identity(), translation(node)};
  }
  void set_value(int node, const Frame<d>& value) {
    if (const Index k = variable_of(node); k >= 0) {
      variables[k] = value;
      return;
    }
    if (has_rotation(node)) set_rotation(node, value.rotation);
    set_translation(node, value.translation);
  }

  /// For one more node, of a graph in which all have a rotation.
  void push_back(const Frame<d>& value) {
    for (const double entry : value.rotation.values) rotations.push_back(entry);
    for (const double entry : value.translation.values) translations.push_back(entry);
  }

  /// Moves one node rigidly. How a variable would move is not known, so it stays.
  SPECSYNC_DETAIL_APART void move(int node, const Frame<d>& motion) {
    if (variable_of(node) < 0) set_value(node, motion * value(node));
  }

  /// Where an edge with a whole rotation puts one of its ends, given the other.
  SPECSYNC_DETAIL_APART Frame<d> predicted(const Edge<d>& edge, int end) const {
    const Frame<d> step = edge.step();
    return end == edge.to ? frame(edge.from) * step : frame(edge.to) * step.inverse();
  }

  /// The side of a cube with the spread of the first nodes.
  SPECSYNC_DETAIL_COLD double extent(int nodes) const {
    const double count = std::max(nodes, 1);
    Small<d> mean{};
    for (int i = 0; i < nodes; ++i) mean += 1 / count * translation(i);
    double variance = 0;
    for (int i = 0; i < nodes; ++i) {
      variance += (translation(i) - mean).squared_norm() / (d * count);
    }
    constexpr double of_uniform = 12;  // the squared side, over the variance
    return std::sqrt(of_uniform * variance);
  }

  /// The two points that an edge's translation says are one.
  Small<d> from_point(const Edge<d>& edge) const { return frame(edge.from) * edge.from_arm(); }
  Small<d> to_point(const Edge<d>& edge) const {
    return edge.shape == Shape::mounted ? frame(edge.to) * edge.to_arm() : translation(edge.to);
  }
};

/// The sum of the edges' costs. Each goes to `costs` too, if that is not null.
template <int d>
SPECSYNC_DETAIL_FLAT double total_cost(const Buffer<Edge<d>>& edges, const double* rotations,
                                       const double* translations, double* costs = nullptr) {
  double sum = 0;
  for (const Edge<d>& edge : edges) {
    const double cost = edge.cost(rotations, translations);
    if (costs != nullptr) *costs++ = cost;
    sum += cost;
  }
  return sum;
}

template <int d>
double total_cost(const Buffer<Edge<d>>& edges, const Values<d>& values, double* costs = nullptr) {
  return total_cost(edges, values.rotations.data(), values.translations.data(), costs);
}

/// The same without the proxies, whose cost means nothing to the caller.
template <int d>
SPECSYNC_DETAIL_COLD double isotropic_cost(const Buffer<Edge<d>>& edges, const Values<d>& values,
                                           double* costs = nullptr) {
  if (edges.empty() || !edges.back().is_proxy()) return total_cost(edges, values, costs);
  Buffer<Edge<d>> own = edges;
  while (!own.empty() && own.back().is_proxy()) own.pop_back();
  return total_cost(own, values, costs);
}

}  // namespace specsync::detail
