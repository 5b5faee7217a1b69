#pragma once

#include <memory>
#include <utility>
#include <vector>

#include "specsync/detail/base/callback.hpp"
#include "specsync/detail/model/network.hpp"

// From a graph's kinds of measurement to the solvers' one kind of edge.

namespace specsync::detail {

/// Whether edges without a scalar weight stay, for the sake of their information matrices.
enum class Weightless { drop, keep };

template <int d>
Shape shape_of(const Observation<d>& observation, bool to_is_fixed) {
  if (observation.kind == ObservationKind::direction_prior) return Shape::direction;
  return is_of_landmark(observation.kind) && !to_is_fixed ? Shape::point : Shape::mounted;
}

/// A copy of an edge's measurement that can be changed.
template <int d>
SPECSYNC_DETAIL_COLD Observation<d> observation_of(const Edge<d>& edge, const PoseGraph<d>& graph) {
  if (edge.shape != Shape::rigid) return edge.observation();
  return {*edge.measurement, ObservationKind::relative_pose, to_eigen(Small<d>{}),
          graph.information(edge.source)};
}

/// The same network with measurements of its own: copies that `change(edge, copy)` may alter.
template <int d>
SPECSYNC_DETAIL_COLD Network<d> remeasured(Network<d> network,
                                           Callback<void(const Edge<d>&, Observation<d>&)> change) {
  auto copies = std::make_shared<std::vector<Observation<d>>>();
  copies->reserve(network.edges.size() + network.constants.size());
  for (Buffer<Edge<d>>* edges : {&network.edges, &network.constants}) {
    for (Edge<d>& edge : *edges) {
      copies->push_back(observation_of(edge, *network.graph));
      Observation<d>& copy = copies->back();
      copy.weights = edge.weights;
      change(edge, copy);
      edge.weights = copy.weights;
      edge.measurement = &copy;
    }
  }
  network.restated = std::move(copies);
  return network;
}

/// Numbers the vertices that may move, and mounts the fixed ones on the world.
template <int d>
class WholeGraphLowering {
 public:
  SPECSYNC_DETAIL_COLD WholeGraphLowering(Network<d>& network, const IdIndex& poses)
      : network_(network),
        graph_(*network.graph),
        poses_(poses),
        landmarks_(index_landmarks(graph_)),
        pose_nodes_(poses.size()),
        landmark_nodes_(landmarks_.size()) {
    for (int k = 0; k < poses.size(); ++k) {
      pose_nodes_[k] = graph_.fixed_poses().count(poses.ids()[k]) > 0 ? fixed : network.world();
      if (pose_nodes_[k] != fixed) network.ids.push_back(poses.ids()[k]);
    }
    network.has_world = !graph_.fixed_poses().empty() ||
                        (!graph_.fixed_landmarks().empty() && network.terms != Terms::rotation);
    for (const Observation<d>& observation : graph_.observations()) {
      network.has_world = network.has_world || (is_prior(observation.kind) && is_used(observation));
    }
    for (int k = 0; k < landmarks_.size() && network.terms != Terms::rotation; ++k) {
      const Id id = landmarks_.ids()[k];
      landmark_nodes_[k] = graph_.fixed_landmarks().count(id) > 0 ? fixed : network.nodes();
      if (landmark_nodes_[k] != fixed) network.landmark_ids.push_back(id);
    }
  }

  SPECSYNC_DETAIL_COLD void run() {
    const auto plain = static_cast<int>(graph_.size());
    const int total = plain + static_cast<int>(graph_.observations().size());
    const OdometryRule rule(poses_);
    Index at_world = 0;
    for (int source = 0; source < total; ++source) {
      const Observation<d>* other =
          source < plain ? nullptr : &graph_.observations()[source - plain];
      if (other != nullptr && !is_used(*other)) continue;
      const Measurement<d>& given = other != nullptr ? *other : graph_.measurements()[source];
      const ObservationKind kind = other != nullptr ? other->kind : ObservationKind::relative_pose;
      const int from = is_prior(kind) ? fixed : pose_nodes_[poses_[given.from]];
      const int to = is_of_landmark(kind) ? landmark_nodes_[landmarks_[given.to]]
                                          : pose_nodes_[poses_[given.to]];
      const bool odometry = kind == ObservationKind::relative_pose &&
                            rule.joins(given.from, poses_[given.from], given.to, poses_[given.to]);
      network_.edges.push_back({from, to, given.weights, &given, source,
                                other != nullptr ? shape_of(*other, to == fixed) : Shape::rigid,
                                odometry});
      at_world += from == fixed || to == fixed ? 1 : 0;
    }
    auto restated = std::make_shared<std::vector<Observation<d>>>();
    restated->reserve(at_world);
    for (Edge<d>& edge : network_.edges) {
      if (edge.from != fixed && edge.to != fixed) continue;
      restated->push_back(observation_of(edge, graph_));
      mount_on_world(edge, restated->back());
    }
    move_origin(*restated);
    network_.restated = std::move(restated);
  }

 private:
  static constexpr int fixed = -1;

  bool is_used(const Observation<d>& observation) const {
    return network_.terms != Terms::rotation ||
           (!is_of_landmark(observation.kind) &&
            observation.kind != ObservationKind::position_prior);
  }

  void mount_on_world(Edge<d>& edge, Observation<d>& copy) const {
    if (edge.from == fixed && !is_prior(copy.kind)) {
      mount_from(copy, Frame<d>::of(graph_.fixed_poses().at(copy.from)));
    }
    if (edge.to == fixed && is_of_landmark(copy.kind)) {
      copy.lever = graph_.fixed_landmarks().at(copy.to);
    } else if (edge.to == fixed) {
      mount_to(copy, Frame<d>::of(graph_.fixed_poses().at(copy.to)));
    }
    edge.shape = shape_of(copy, edge.to == fixed);
    edge.measurement = &copy;
    if (edge.from == fixed) edge.from = network_.world();
    if (edge.to == fixed) edge.to = network_.world();
  }

  /// To the median of the world's points, since UTM coordinates would take ten digits from a
  /// square.
  void move_origin(std::vector<Observation<d>>& restated) {
    for (int axis = 0; axis < d; ++axis) {
      auto coordinates = Buffer<double*>::with_room(2 * static_cast<Index>(restated.size()));
      auto measured = Vector::with_room(2 * static_cast<Index>(restated.size()));
      Observation<d>* copy = restated.data();
      for (const Edge<d>& edge : network_.edges) {
        if (!network_.touches_world(edge)) continue;
        for (const bool from : {true, false}) {
          if (edge.shape == Shape::direction || !network_.is_world(from ? edge.from : edge.to)) {
            continue;
          }
          coordinates.push_back(from ? &copy->translation[axis] : &copy->lever[axis]);
          if (copy->information(axis, axis) > 0) {
            measured.push_back(*coordinates[coordinates.size() - 1]);
          }
        }
        ++copy;
      }
      network_.origin[axis] = quantile(measured, 0.5);
      for (double* coordinate : coordinates) *coordinate -= network_.origin[axis];
    }
  }

  Network<d>& network_;
  const PoseGraph<d>& graph_;
  const IdIndex& poses_;
  IdIndex landmarks_;
  Buffer<int> pose_nodes_;
  Buffer<int> landmark_nodes_;
};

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

/// A block that leaves an axis open has the scalar weight 0. Where whole blocks leave the graph
/// apart, such blocks are lent the weight of their other axes, those with the most axes first. What
/// a prior says on its open axes is arbitrary, so it gets only enough to place a piece as a whole.
template <int d>
SPECSYNC_DETAIL_COLD void lend_weights(Network<d>& network) {
  constexpr int size = pose_freedom<d>;
  auto informed_axes = Buffer<int>::zeros(network.edges.size());
  for (Index e = 0; e < network.edges.size(); ++e) {
    const Edge<d>& edge = network.edges[e];
    if (edge.weights.kappa > 0 && edge.weights.tau > 0) continue;
    const PoseMatrix<d> information = network.information(edge);
    for (int k = 0; k < size; ++k) informed_axes[e] += information(k, k) > 0 ? 1 : 0;
  }
  for (const Tie tie : {Tie::rotation, Tie::translation}) {
    if (network.terms == (tie == Tie::rotation ? Terms::translation : Terms::rotation)) continue;
    for (int axes = size; axes > 0; --axes) {
      if (std::count(informed_axes.begin(), informed_axes.end(), axes) == 0) continue;
      DisjointSets sets = groups(network, tie);
      for (Index e = 0; e < network.edges.size(); ++e) {
        Edge<d>& edge = network.edges[e];
        double& weight = tie == Tie::rotation ? edge.weights.kappa : edge.weights.tau;
        if (informed_axes[e] != axes || weight > 0 || sets.find(edge.from) == sets.find(edge.to)) {
          continue;
        }
        const bool direction = edge.shape == Shape::direction;
        if (tie == Tie::rotation ? !edge.has_turn() : direction) continue;
        const PoseMatrix<d> information = network.information(edge);
        weight = tie == Tie::rotation && !direction
                     ? mean_of_informed(information, d, size) / (d - 1)
                     : mean_of_informed(information, 0, d);
        if (!edge.is_relative_pose() && is_prior(edge.observation().kind)) weight *= 1e-4;
        edge.lent = edge.lent || weight > 0;
      }
    }
  }
}

/// The graph with the weights of the other terms set to zero. Edges that are left with nothing to
/// say go, but their vertices stay.
template <int d>
SPECSYNC_DETAIL_APART Network<d> make_network(const PoseGraph<d>& graph, const IdIndex& poses,
                                              Terms terms, Weightless weightless = Weightless::drop,
                                              Arena* arena = nullptr) {
  Network<d> network;
  network.graph = &graph;
  network.terms = terms;
  network.edges = Buffer<Edge<d>>::with_room(graph.size() + graph.observations().size(), arena);
  if (graph.observations().empty() && graph.fixed_poses().empty() &&
      graph.fixed_landmarks().empty()) {
    network.ids = poses.ids();
    const OdometryRule rule(poses);
    int source = 0;
    for (const Measurement<d>& given : graph.measurements()) {
      const int from = poses[given.from];
      const int to = poses[given.to];
      network.edges.push_back({from, to, given.weights, &given, source++, Shape::rigid,
                               rule.joins(given.from, from, given.to, to)});
    }
  } else {
    WholeGraphLowering<d>(network, poses).run();
  }

  bool lacking = network.has_world;
  for (Edge<d>& edge : network.edges) {
    if (terms == Terms::translation) edge.weights.kappa = 0;
    if (terms == Terms::rotation) edge.weights.tau = 0;
    lacking |= edge.weights.kappa == 0 || (terms == Terms::all && edge.weights.tau == 0);
  }
  if (!lacking) return network;
  lend_weights(network);
  if (network.has_world) network.constants = Buffer<Edge<d>>::with_room(network.edges.size());
  Index kept = 0;
  for (const Edge<d>& edge : network.edges) {
    if (edge.weights.kappa == 0 && edge.weights.tau == 0 &&
        (weightless == Weightless::drop ||
         mean_of_informed(network.information(edge), 0, pose_freedom<d>) == 0)) {
      continue;
    }
    if (edge.from == edge.to) {
      network.constants.push_back(edge);
    } else {
      network.edges[kept++] = edge;
    }
  }
  network.edges.shrink_to(kept);
  return network;
}

}  // namespace specsync::detail
