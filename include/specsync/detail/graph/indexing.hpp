#pragma once

#include <array>

#include "specsync/detail/base/callback.hpp"
#include "specsync/detail/graph/proxies.hpp"
#include "specsync/detail/graph/surrogate_weights.hpp"

// From a caller's ids and kinds of measurement to the solvers' nodes and their one kind of edge.

namespace specsync::detail {

/// A copy of an edge's measurement that can be changed.
template <int d>
SPECSYNC_DETAIL_COLD Observation<d> observation_of(const Edge<d>& edge,
                                                   const FactorStore<d>* input) {
  if (edge.is_observation()) return edge.observation();
  return {*edge.measurement, ObservationKind::relative_pose, to_eigen(Small<d>{}),
          input->information(*edge.measurement)};
}

/// The same graph with copies of all its measurements, which `change(edge, copy)` may alter.
template <int d>
SPECSYNC_DETAIL_COLD IndexedGraph<d> with_own_measurements(
    IndexedGraph<d> graph, Callback<void(const Edge<d>&, Observation<d>&)> change) {
  MeasurementCopies<d> copies;
  copies.reserve(graph.edges.size() + graph.constants.size());
  for (Buffer<Edge<d>>* edges : {&graph.edges, &graph.constants}) {
    for (Edge<d>& edge : *edges) {
      Observation<d>& copy = copies.add(observation_of(edge, graph.input));
      copy.weights = edge.weights;
      change(edge, copy);
      edge.weights = copy.weights;
      edge.point_to(copy);
    }
  }
  graph.copies = copies;
  graph.input = nullptr;
  return graph;
}

/// Fills an empty graph from an input that has landmarks, priors, fixed vertices or residuals.
template <int d>
class WholeGraphIndexer {
 public:
  SPECSYNC_DETAIL_COLD WholeGraphIndexer(IndexedGraph<d>& graph, const FactorList<d>& input,
                                         const IdIndex& poses)
      : graph_(graph),
        input_(input),
        poses_(poses),
        landmarks_(index_landmarks(input_)),
        pose_nodes_(poses.size()),
        landmark_nodes_(landmarks_.size()) {}

  SPECSYNC_DETAIL_COLD void run() {
    add_nodes();
    Buffer<Edge<d>> edges = list_edges();
    if (input_.edges() == input_.size()) return add_edges(edges);
    const std::shared_ptr<ResidualTable<d>> table = list_residuals();
    const Proxies<d> proxies(graph_, *table, edges);
    const OdometryRule rule(poses_);
    for (Edge<d>& edge : edges) {
      const auto ids = edge.is_proxy() ? (*table)[edge].residual->pose_pair() : std::nullopt;
      if (ids && (*table)[edge].residual->type.may_be_odometry) {
        edge.odometry = rule.joins((*ids)[0], poses_[(*ids)[0]], (*ids)[1], poses_[(*ids)[1]]);
      }
    }
    add_edges(edges);
    table->origin = graph_.origin;
    graph_.residuals = table;
    if (table->scaling != nullptr) table->scaling->rescale(graph_, nullptr);
  }

 private:
  SPECSYNC_DETAIL_COLD void add_edges(const Buffer<Edge<d>>& edges) {
    graph_.origin = median_world_point(edges);
    for (const Edge<d>& edge : edges) {
      if (graph_.touches_world(edge) || edge.is_proxy()) {
        graph_.add_edge(edge, mounted_on_world(edge));
      } else {
        graph_.edges.push_back(edge);
      }
    }
  }

  /// Stands for the world's node, until that is numbered.
  static constexpr int fixed = absent;

  bool is_used(ObservationKind kind) const {
    return graph_.terms != Terms::rotation ||
           (!is_of_landmark(kind) && kind != ObservationKind::position_prior);
  }

  SPECSYNC_DETAIL_COLD void add_nodes() {
    const bool has_positions = graph_.terms != Terms::rotation;
    graph_.reserve_nodes(poses_.size() + 1 + landmarks_.size());
    for (int k = 0; k < poses_.size(); ++k) {
      const Id id = poses_.ids()[k];
      pose_nodes_[k] =
          input_.fixed.poses.count(id) > 0 ? fixed : graph_.add_node(NodeKind::pose, id);
    }
    bool has_world = input_.edges() < input_.size() || !input_.fixed.poses.empty() ||
                     (has_positions && !input_.fixed.landmarks.empty());
    for (int source = 0; source < input_.edges() && !has_world; ++source) {
      const ObservationKind kind = input_.edge(source).kind();
      has_world = is_prior(kind) && is_used(kind);
    }
    if (has_world) graph_.add_node(NodeKind::world);
    for (int k = 0; k < landmarks_.size() && has_positions; ++k) {
      const Id id = landmarks_.ids()[k];
      landmark_nodes_[k] =
          input_.fixed.landmarks.count(id) > 0 ? fixed : graph_.add_node(NodeKind::landmark, id);
    }
  }

  /// They point to the input's measurements.
  SPECSYNC_DETAIL_COLD Buffer<Edge<d>> list_edges() const {
    const OdometryRule rule(poses_);
    auto edges = Buffer<Edge<d>>::with_room(input_.size(), graph_.arena());
    for (int source = 0; source < input_.edges(); ++source) {
      Edge<d> edge = input_.edge(source);
      const Measurement<d>& given = *edge.measurement;
      const ObservationKind kind = edge.kind();
      if (!is_used(kind)) continue;
      const int from = is_prior(kind) ? fixed : pose_nodes_[poses_[given.from]];
      const int to = is_of_landmark(kind) ? landmark_nodes_[landmarks_[given.to]]
                                          : pose_nodes_[poses_[given.to]];
      edge.from = from == fixed ? graph_.world() : from;
      edge.to = to == fixed ? graph_.world() : to;
      if (graph_.touches_world(edge)) edge.shape = shape_of(kind, graph_.is_landmark(edge.to));
      edge.odometry = kind == ObservationKind::relative_pose &&
                      rule.joins(given.from, poses_[given.from], given.to, poses_[given.to]);
      edges.push_back(edge);
    }
    return edges;
  }

  SPECSYNC_DETAIL_COLD IdIndex add_scales(ResidualTable<d>& table) {
    IdIndex scales = index_scales(input_);
    for (const Id id : scales.ids()) {
      graph_.add_node(NodeKind::scale, id);
      table.initial_values.push_back(scale_frame<d>(input_.scales[id]));
      table.unknowns.push_back(scale_unknowns);
    }
    table.scales = scales.size();
    table.scaling = scales.size() == 0 ? nullptr : input_.store.scaling;
    table.given_scales = input_.scales;
    return scales;
  }

  /// It adds the variables' nodes.
  SPECSYNC_DETAIL_COLD std::shared_ptr<ResidualTable<d>> list_residuals() {
    auto table = std::make_shared<ResidualTable<d>>();
    Buffer<Id> mentioned;
    add_arguments(input_, NodeKind::variable, mentioned);
    const IdIndex variables(mentioned);
    for (const Id id : variables.ids()) {
      graph_.add_node(NodeKind::variable, id);
      table->initial_values.push_back(input_.variables->blocks.at(id).value);
      table->unknowns.push_back(input_.variables->blocks.at(id).unknowns);
    }
    const IdIndex scales = add_scales(*table);
    table->landmarks = input_.landmarks;
    table->first_source = input_.edges();
    for (int source = input_.edges(); source < input_.size(); ++source) {
      table->entries.push_back({&input_.residual(source), input_.store.handle(input_.slot(source)),
                                static_cast<int>(table->nodes.size())});
      for (const auto& [kind, id, unknowns] : input_.residual(source)) {
        int node = graph_.first_variable() + variables[id];
        if (kind == NodeKind::scale) node = graph_.nodes() - scales.size() + scales[id];
        if (kind == NodeKind::pose) node = pose_nodes_[poses_[id]];
        if (kind == NodeKind::landmark) node = landmark_nodes_[landmarks_[id]];
        table->nodes.push_back(node == fixed ? ~static_cast<int>(table->constants.size()) : node);
        if (node != fixed) continue;
        table->constants.push_back(
            kind == NodeKind::pose
                ? Frame<d>::of(input_.fixed.poses.at(id))
                : Frame<d>{Small<d, d>::identity(), from_eigen(input_.fixed.landmarks.at(id))});
      }
    }
    return table;
  }

  /// The edge's measurement, with a fixed vertex as a sensor that is mounted on the world.
  SPECSYNC_DETAIL_COLD Observation<d> mounted_on_world(const Edge<d>& edge) const {
    Observation<d> copy = observation_of(edge, graph_.input);
    if (edge.is_proxy()) return copy;
    if (graph_.is_world(edge.from) && !is_prior(copy.kind)) {
      mount_from(copy, Frame<d>::of(input_.fixed.poses.at(copy.from)));
    }
    if (graph_.is_world(edge.to) && is_of_landmark(copy.kind)) {
      copy.lever = input_.fixed.landmarks.at(copy.to);
    } else if (graph_.is_world(edge.to)) {
      mount_to(copy, Frame<d>::of(input_.fixed.poses.at(copy.to)));
    }
    return copy;
  }

  /// It serves as the origin, since UTM coordinates would take ten digits from a square.
  SPECSYNC_DETAIL_COLD Small<d> median_world_point(const Buffer<Edge<d>>& edges) const {
    std::array<Vector, d> coordinates;
    for (const Edge<d>& edge : edges) {
      if (!graph_.touches_world(edge) || edge.shape == Shape::direction) continue;
      if (edge.is_proxy() && edge.weights.tau == 0) continue;
      const Observation<d> mounted = mounted_on_world(edge);
      for (int axis = 0; axis < d; ++axis) {
        if (mounted.information(axis, axis) <= 0) continue;
        if (graph_.is_world(edge.from)) coordinates[axis].push_back(mounted.translation[axis]);
        if (graph_.is_world(edge.to)) coordinates[axis].push_back(mounted.lever[axis]);
      }
    }
    Small<d> point;
    for (int axis = 0; axis < d; ++axis) point[axis] = median(coordinates[axis]);
    return point;
  }

  IndexedGraph<d>& graph_;
  const FactorList<d>& input_;
  const IdIndex& poses_;
  IdIndex landmarks_;
  Buffer<int> pose_nodes_;
  Buffer<int> landmark_nodes_;
};

/// The input as a graph, with the weights of the other terms set to zero. The edges point
/// into the store wherever they can, so that a call does not copy its measurements.
template <int d>
SPECSYNC_DETAIL_APART IndexedGraph<d> index_graph(const FactorList<d>& input, const IdIndex& poses,
                                                  Terms terms, Arena* arena = nullptr) {
  IndexedGraph<d> graph;
  graph.input = &input.store;
  graph.terms = terms;
  graph.edges = Buffer<Edge<d>>::with_room(input.size(), arena);
  if (input.count(FactorKind::measurement) == input.size() && input.fixed.poses.empty() &&
      input.fixed.landmarks.empty()) {
    graph.reserve_nodes(poses.size());
    for (const Id id : poses.ids()) graph.add_node(NodeKind::pose, id);
    const OdometryRule rule(poses);
    for (int source = 0; source < input.size(); ++source) {
      const Measurement<d>& given = *input.edge(source).measurement;
      const int from = poses[given.from];
      const int to = poses[given.to];
      graph.edges.push_back({from, to, given.weights, &given, source, Shape::rigid,
                             rule.joins(given.from, from, given.to, to)});
    }
  } else {
    WholeGraphIndexer<d>(graph, input, poses).run();
  }

  bool lacks_weights = graph.has_world();
  for (Buffer<Edge<d>>* edges : {&graph.edges, &graph.constants}) {
    for (Edge<d>& edge : *edges) {
      if (input.store.has_had_odometry_claims()) {
        edge.odometry =
            is_odometry(input.store.odometry_claim(input.slot(edge.source)), edge.odometry);
      }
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

/// All of a graph but the caller's residuals.
template <int d>
IndexedGraph<d> index_graph(const PoseGraph<d>& graph, Terms terms = Terms::all) {
  FactorList<d> input = factors_of(graph);
  input.drop_residuals();
  return index_graph(input, index_poses(input), terms);
}

}  // namespace specsync::detail
