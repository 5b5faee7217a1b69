#pragma once

#include <array>

#include "specsync/detail/base/callback.hpp"
#include "specsync/detail/model/surrogate_weights.hpp"

// From a caller's ids and kinds of measurement to the solvers' nodes and their one kind of edge.

namespace specsync::detail {

/// By Edge::source: whether a measurement or an observation is in those lists.
template <int d>
SPECSYNC_DETAIL_COLD Buffer<bool> listed_sources(const PoseGraph<d>& input,
                                                 const std::vector<std::size_t>& measurements,
                                                 const std::vector<std::size_t>& observations) {
  auto listed = Buffer<bool>::zeros(input.size() + input.observations().size());
  for (const std::size_t index : measurements) listed[index] = true;
  for (const std::size_t index : observations) listed[input.size() + index] = true;
  return listed;
}

/// A copy of an edge's measurement that can be changed.
template <int d>
SPECSYNC_DETAIL_COLD Observation<d> observation_of(const Edge<d>& edge, const PoseGraph<d>* input) {
  if (edge.is_observation) return edge.observation();
  return {*edge.measurement, ObservationKind::relative_pose, to_eigen(Small<d>{}),
          input->information(edge.source)};
}

/// The same graph with copies of all its measurements, which `change(edge, copy)` may alter.
template <int d>
SPECSYNC_DETAIL_COLD IndexedGraph<d> with_own_measurements(
    IndexedGraph<d> graph, Callback<void(const Edge<d>&, Observation<d>&)> change) {
  MeasurementStore<d> store;
  store.reserve(graph.edges.size() + graph.constants.size());
  for (Buffer<Edge<d>>* edges : {&graph.edges, &graph.constants}) {
    for (Edge<d>& edge : *edges) {
      Observation<d>& copy = store.add(observation_of(edge, graph.input));
      copy.weights = edge.weights;
      change(edge, copy);
      edge.weights = copy.weights;
      edge.measurement = &copy;
      edge.is_observation = true;
    }
  }
  graph.store = store;
  graph.input = nullptr;
  return graph;
}

/// Fills an empty graph from an input that has landmarks, priors or fixed vertices.
template <int d>
class WholeGraphIndexer {
 public:
  SPECSYNC_DETAIL_COLD WholeGraphIndexer(IndexedGraph<d>& graph, const IdIndex& poses)
      : graph_(graph),
        input_(*graph.input),
        poses_(poses),
        landmarks_(index_landmarks(input_)),
        pose_nodes_(poses.size()),
        landmark_nodes_(landmarks_.size()) {}

  SPECSYNC_DETAIL_COLD void run() {
    add_nodes();
    const Buffer<Edge<d>> edges = list_edges();
    graph_.origin = median_world_point(edges);
    for (const Edge<d>& edge : edges) {
      if (graph_.touches_world(edge)) {
        graph_.add_edge(edge, mounted_on_world(edge));
      } else {
        graph_.edges.push_back(edge);
      }
    }
  }

 private:
  /// Stands for the world's node, until that is numbered.
  static constexpr int fixed = absent;

  bool is_used(const Observation<d>& observation) const {
    return graph_.terms != Terms::rotation || (!is_of_landmark(observation.kind) &&
                                               observation.kind != ObservationKind::position_prior);
  }

  SPECSYNC_DETAIL_COLD void add_nodes() {
    const bool has_positions = graph_.terms != Terms::rotation;
    graph_.reserve_nodes(poses_.size() + 1 + landmarks_.size());
    for (int k = 0; k < poses_.size(); ++k) {
      const Id id = poses_.ids()[k];
      pose_nodes_[k] =
          input_.fixed_poses().count(id) > 0 ? fixed : graph_.add_node(NodeKind::pose, id);
    }
    bool has_world =
        !input_.fixed_poses().empty() || (has_positions && !input_.fixed_landmarks().empty());
    for (const Observation<d>& observation : input_.observations()) {
      has_world = has_world || (is_prior(observation.kind) && is_used(observation));
    }
    if (has_world) graph_.add_node(NodeKind::world);
    for (int k = 0; k < landmarks_.size() && has_positions; ++k) {
      const Id id = landmarks_.ids()[k];
      landmark_nodes_[k] =
          input_.fixed_landmarks().count(id) > 0 ? fixed : graph_.add_node(NodeKind::landmark, id);
    }
  }

  /// They point to the input's measurements.
  SPECSYNC_DETAIL_COLD Buffer<Edge<d>> list_edges() const {
    const auto plain = static_cast<int>(input_.size());
    const int total = plain + static_cast<int>(input_.observations().size());
    const OdometryRule rule(poses_);
    auto edges = Buffer<Edge<d>>::with_room(total, graph_.arena());
    for (int source = 0; source < total; ++source) {
      const Observation<d>* other =
          source < plain ? nullptr : &input_.observations()[source - plain];
      if (other != nullptr && !is_used(*other)) continue;
      const Measurement<d>& given = other != nullptr ? *other : input_.measurements()[source];
      const ObservationKind kind = other != nullptr ? other->kind : ObservationKind::relative_pose;
      const int from = is_prior(kind) ? fixed : pose_nodes_[poses_[given.from]];
      const int to = is_of_landmark(kind) ? landmark_nodes_[landmarks_[given.to]]
                                          : pose_nodes_[poses_[given.to]];
      Edge<d> edge{from == fixed ? graph_.world() : from, to == fixed ? graph_.world() : to,
                   given.weights, &given, source};
      if (other != nullptr || graph_.touches_world(edge)) {
        edge.shape = shape_of(kind, graph_.is_landmark(edge.to));
      }
      edge.odometry = kind == ObservationKind::relative_pose &&
                      rule.joins(given.from, poses_[given.from], given.to, poses_[given.to]);
      edge.is_observation = other != nullptr;
      edges.push_back(edge);
    }
    return edges;
  }

  /// The edge's measurement, with a fixed vertex as a sensor that is mounted on the world.
  SPECSYNC_DETAIL_COLD Observation<d> mounted_on_world(const Edge<d>& edge) const {
    Observation<d> copy = observation_of(edge, &input_);
    if (graph_.is_world(edge.from) && !is_prior(copy.kind)) {
      mount_from(copy, Frame<d>::of(input_.fixed_poses().at(copy.from)));
    }
    if (graph_.is_world(edge.to) && is_of_landmark(copy.kind)) {
      copy.lever = input_.fixed_landmarks().at(copy.to);
    } else if (graph_.is_world(edge.to)) {
      mount_to(copy, Frame<d>::of(input_.fixed_poses().at(copy.to)));
    }
    return copy;
  }

  /// It serves as the origin, since UTM coordinates would take ten digits from a square.
  SPECSYNC_DETAIL_COLD Small<d> median_world_point(const Buffer<Edge<d>>& edges) const {
    std::array<Vector, d> coordinates;
    for (const Edge<d>& edge : edges) {
      if (!graph_.touches_world(edge) || edge.shape == Shape::direction) continue;
      const Observation<d> mounted = mounted_on_world(edge);
      for (int axis = 0; axis < d; ++axis) {
        if (mounted.information(axis, axis) <= 0) continue;
        if (graph_.is_world(edge.from)) coordinates[axis].append(mounted.translation[axis]);
        if (graph_.is_world(edge.to)) coordinates[axis].append(mounted.lever[axis]);
      }
    }
    Small<d> point;
    for (int axis = 0; axis < d; ++axis) point[axis] = median(coordinates[axis]);
    return point;
  }

  IndexedGraph<d>& graph_;
  const PoseGraph<d>& input_;
  const IdIndex& poses_;
  IdIndex landmarks_;
  Buffer<int> pose_nodes_;
  Buffer<int> landmark_nodes_;
};

/// The input as a sorted graph, with the weights of the other terms set to zero. The edges point
/// into the input wherever they can, so that a call does not copy its measurements.
template <int d>
SPECSYNC_DETAIL_APART IndexedGraph<d> index_graph(const PoseGraph<d>& input, const IdIndex& poses,
                                                  Terms terms, Arena* arena = nullptr) {
  IndexedGraph<d> graph;
  graph.input = &input;
  graph.terms = terms;
  graph.edges = Buffer<Edge<d>>::with_room(input.size() + input.observations().size(), arena);
  if (input.observations().empty() && input.fixed_poses().empty() &&
      input.fixed_landmarks().empty()) {
    graph.reserve_nodes(poses.size());
    for (const Id id : poses.ids()) graph.add_node(NodeKind::pose, id);
    const OdometryRule rule(poses);
    int source = 0;
    for (const Measurement<d>& given : input.measurements()) {
      const int from = poses[given.from];
      const int to = poses[given.to];
      graph.edges.push_back({from, to, given.weights, &given, source++, Shape::rigid,
                             rule.joins(given.from, from, given.to, to)});
    }
  } else {
    WholeGraphIndexer<d>(graph, poses).run();
  }

  bool lacks_weights = graph.has_world();
  for (Buffer<Edge<d>>* edges : {&graph.edges, &graph.constants}) {
    for (Edge<d>& edge : *edges) {
      if (terms == Terms::translation) edge.weights.kappa = 0;
      if (terms == Terms::rotation) edge.weights.tau = 0;
      lacks_weights |= edge.weights.kappa == 0 || (terms == Terms::all && edge.weights.tau == 0);
    }
  }
  if (lacks_weights) {
    add_surrogate_weights(graph);
    mark_left_out(graph);
  }
  return graph;
}

}  // namespace specsync::detail
