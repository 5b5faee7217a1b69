#pragma once

#include <algorithm>
#include <memory>
#include <utility>
#include <vector>

#include "specsync/detail/graph/adjacency.hpp"
#include "specsync/detail/graph/disjoint_sets.hpp"
#include "specsync/detail/graph/id_index.hpp"
#include "specsync/detail/model/edge.hpp"

namespace specsync::detail {

/// A graph as the solvers see it. Its nodes are numbered
///
///     [ the poses that may move, by id | the world, if any | the landmarks that may move, by id ]
///     [ the frames, which have a rotation                  ]
///
/// Priors are edges from the world, and fixed vertices are mounted on it.
template <int d>
struct Network {
  const PoseGraph<d>* graph = nullptr;  ///< must outlive the network
  Terms terms = Terms::all;
  std::vector<Id> ids = {};
  bool has_world = false;
  std::vector<Id> landmark_ids = {};
  Buffer<Edge<d>> edges = {};
  Buffer<Edge<d>> constants = {};  ///< from the world to itself: they only add to the cost
  Small<d> origin{};               ///< subtracted from all positions in the world
  /// The measurements that are not the graph's own.
  std::shared_ptr<const std::vector<Observation<d>>> restated = nullptr;

  int world() const { return static_cast<int>(ids.size()); }
  int frames() const { return world() + (has_world ? 1 : 0); }
  int nodes() const { return frames() + static_cast<int>(landmark_ids.size()); }
  bool is_world(int node) const { return has_world && node == world(); }
  bool touches_world(const Edge<d>& edge) const { return is_world(edge.from) || is_world(edge.to); }
  Arena* arena() const { return edges.arena(); }

  /// In rotation averaging, without the translations' part.
  SPECSYNC_DETAIL_APART PoseMatrix<d> information(const Edge<d>& edge) const {
    auto matrix = from_eigen(edge.shape == Shape::rigid ? graph->information(edge.source)
                                                        : edge.observation().information);
    if (terms != Terms::rotation || edge.shape == Shape::direction) return matrix;
    PoseMatrix<d> rest{};
    rest.set_part(d, d, matrix.template part<turn_size<d>, turn_size<d>>(d, d));
    return rest;
  }

  // Compiled once, instead of at each use.
  Network() = default;
  SPECSYNC_DETAIL_COLD Network(const Network&) = default;
  SPECSYNC_DETAIL_COLD Network(Network&&) noexcept = default;
  SPECSYNC_DETAIL_COLD ~Network() = default;
};

/// A value for each node of a network.
template <int d>
struct Placement {
  Vector rotations;     ///< d x d for each frame
  Vector translations;  ///< d for each node

  /// All at the identity.
  SPECSYNC_DETAIL_COLD static Placement at_rest(const Network<d>& network) {
    Placement placement{Vector::zeros(Index{network.frames()} * d * d, network.arena()),
                        Vector::zeros(Index{network.nodes()} * d, network.arena())};
    for (Index k = 0; k < Index{network.frames()} * d; ++k) placement.rotations[k * d + k % d] = 1;
    return placement;
  }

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

  /// Moves one node rigidly.
  SPECSYNC_DETAIL_APART void move(int node, const Frame<d>& motion) {
    if (Index{node} * d * d < rotations.size()) {
      set_rotation(node, motion.rotation * rotation(node));
    }
    set_translation(node, motion * translation(node));
  }

  /// Where an edge with a whole rotation puts one of its ends, given the other.
  SPECSYNC_DETAIL_APART Frame<d> predicted(const Edge<d>& edge, int end) const {
    const Frame<d> step{edge.rotation(), edge.from_arm() - edge.rotation() * edge.to_arm()};
    return end == edge.to ? frame(edge.from) * step : frame(edge.to) * step.inverse();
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
double total_cost(const Buffer<Edge<d>>& edges, const Placement<d>& placement,
                  double* costs = nullptr) {
  return total_cost(edges, placement.rotations.data(), placement.translations.data(), costs);
}

template <int d>
SPECSYNC_DETAIL_APART Buffer<Link> links_of(const Network<d>& network) {
  auto links = Buffer<Link>::with_room(network.edges.size(), network.arena());
  for (const Edge<d>& edge : network.edges) links.push_back({edge.from, edge.to});
  return links;
}

/// Which edges make nodes hang together.
enum class Tie {
  any,
  rotation,     ///< those that fix the whole relative rotation
  translation,  ///< those with a positive tau
  relative,     ///< those that do not touch the world
};

template <int d>
SPECSYNC_DETAIL_FLAT DisjointSets groups(const Network<d>& network, Tie tie) {
  DisjointSets sets(network.nodes(), network.arena());
  for (const Edge<d>& edge : network.edges) {
    if (sets.count() == 1) break;
    if (tie == Tie::rotation && !edge.ties_rotations()) continue;
    if (tie == Tie::translation && edge.weights.tau == 0) continue;
    if (tie == Tie::relative && network.touches_world(edge)) continue;
    sets.join(edge.from, edge.to);
  }
  return sets;
}

/// Whether edges with a positive kappa tie all frames together.
template <int d>
bool rotations_are_tied(const Network<d>& network) {
  return groups(network, Tie::rotation).count() == 1 + network.nodes() - network.frames();
}

/// The connected components, largest first.
template <int d>
SPECSYNC_DETAIL_COLD std::vector<Network<d>> split_components(Network<d> whole) {
  DisjointSets sets = groups(whole, Tie::any);
  std::vector<Network<d>> parts;
  if (sets.count() == 1) {
    parts.push_back(std::move(whole));
    return parts;
  }
  const int n = whole.nodes();
  auto smallness = Buffer<int>::zeros(n);
  auto edge_count = Buffer<int>::zeros(n);
  for (int node = 0; node < n; ++node) --smallness[sets.find(node)];
  for (const Edge<d>& edge : whole.edges) ++edge_count[sets.find(edge.from)];
  Buffer<int> part_of(n);
  for (const int root : ascending_order(smallness)) {
    if (smallness[root] == 0) break;
    part_of[root] = static_cast<int>(parts.size());
    parts.push_back(Network<d>());
    Network<d>& part = parts.back();
    part.graph = whole.graph;
    part.terms = whole.terms;
    part.restated = whole.restated;
    part.edges = Buffer<Edge<d>>::with_room(edge_count[root], whole.arena());
  }
  Buffer<int> place(n);
  for (int node = 0; node < n; ++node) {
    Network<d>& part = parts[part_of[sets.find(node)]];
    place[node] = part.nodes();
    if (node < whole.world()) {
      part.ids.push_back(whole.ids[node]);
    } else if (node >= whole.frames()) {
      part.landmark_ids.push_back(whole.landmark_ids[node - whole.frames()]);
    } else {
      part.has_world = true;
      part.constants = whole.constants;
      part.origin = whole.origin;
    }
  }
  for (Edge<d> edge : whole.edges) {
    Network<d>& part = parts[part_of[sets.find(edge.from)]];
    edge.from = place[edge.from];
    edge.to = place[edge.to];
    part.edges.push_back(edge);
  }
  for (Network<d>& part : parts) {
    for (Edge<d>& edge : part.constants) edge.from = edge.to = part.world();
  }
  return parts;
}

}  // namespace specsync::detail
