#pragma once

#include <algorithm>
#include <memory>
#include <utility>
#include <vector>

#include "specsync/detail/graph/disjoint_sets.hpp"
#include "specsync/detail/graph/id_index.hpp"
#include "specsync/detail/workspace.hpp"
#include "specsync/pose_graph.hpp"

namespace specsync::detail {

/// The measured values are most of a graph's memory, so an edge only points to them.
template <int d>
struct Edge {
  int from;
  int to;
  Weights weights;
  const Measurement<d>* measurement;

  const Rotation<d>& rotation() const { return measurement->rotation; }
  const Translation<d>& translation() const { return measurement->translation; }
};

/// A graph as the solvers see it: its poses are 0..n-1, by ascending id.
template <int d>
struct Network {
  std::vector<Id> ids;
  Workspace<Edge<d>> edges;
  /// Holds the edges' measurements, unless they are the caller's.
  std::shared_ptr<const std::vector<Measurement<d>>> own_measurements = nullptr;

  int size() const { return static_cast<int>(ids.size()); }
};

/// The poses of a network, as stacks.
template <int d>
struct Placement {
  Stack<d> rotations;
  Stack<d> translations;
};

/// The graph with the weights of the other terms set to zero. Edges that are left without a weight
/// go, but their poses stay. The graph must outlive the network.
template <int d>
Network<d> make_network(const PoseGraph<d>& graph, Terms terms) {
  const IdIndex index(graph);
  Network<d> network{index.ids(), {}};
  network.edges.reserve(graph.size());
  for (const Measurement<d>& given : graph.measurements()) {
    const Weights weights{terms == Terms::translation ? 0 : given.weights.kappa,
                          terms == Terms::rotation ? 0 : given.weights.tau};
    if (weights.kappa == 0 && weights.tau == 0) continue;
    network.edges.push_back({index[given.from], index[given.to], weights, &given});
  }
  return network;
}

/// The index of an edge's measurement in the graph that its network was made from.
template <int d>
std::size_t index_in(const PoseGraph<d>& graph, const Edge<d>& edge) {
  return edge.measurement - graph.measurements().data();
}

/// The groups of poses that hang together by the edges that `joins` accepts.
template <int d, class Predicate>
DisjointSets groups(const Network<d>& network, const Predicate& joins) {
  DisjointSets sets(network.size());
  for (const auto& edge : network.edges) {
    if (joins(edge)) sets.join(edge.from, edge.to);
  }
  return sets;
}

template <int d>
DisjointSets groups_by(const Network<d>& network, double Weights::*weight) {
  return groups(network, [&](const Edge<d>& edge) { return edge.weights.*weight > 0; });
}

/// The connected components, largest first.
template <int d>
std::vector<Network<d>> split_components(Network<d> whole) {
  DisjointSets sets = groups(whole, [](const Edge<d>&) { return true; });
  std::vector<Network<d>> parts;
  if (sets.count() == 1) {
    parts.push_back(std::move(whole));
    return parts;
  }
  std::vector<std::size_t> part_of(whole.size());
  std::vector<int> place(whole.size());
  for (int i = 0; i < whole.size(); ++i) {
    const int root = sets.find(i);
    part_of[i] = root == i ? parts.size() : part_of[root];
    if (root == i) parts.push_back({{}, {}, whole.own_measurements});
    place[i] = parts[part_of[i]].size();
    parts[part_of[i]].ids.push_back(whole.ids[i]);
  }
  for (Edge<d> edge : whole.edges) {
    Network<d>& part = parts[part_of[edge.from]];
    edge.from = place[edge.from];
    edge.to = place[edge.to];
    part.edges.push_back(edge);
  }
  std::stable_sort(parts.begin(), parts.end(),
                   [](const Network<d>& a, const Network<d>& b) { return a.size() > b.size(); });
  return parts;
}

/// The median of a sample of the positive weights, or 0 if there is none. A few huge weights would
/// swamp a mean.
template <int d>
double typical_weight(const Network<d>& network, double Weights::*weight) {
  std::vector<double> sample;
  for (const std::size_t stride : {network.edges.size() / 256 + 1, std::size_t{1}}) {
    for (std::size_t k = 0; k < network.edges.size(); k += stride) {
      if (network.edges[k].weights.*weight > 0) sample.push_back(network.edges[k].weights.*weight);
    }
    if (sample.empty()) continue;
    const auto middle = sample.begin() + static_cast<std::ptrdiff_t>(sample.size() / 2);
    std::nth_element(sample.begin(), middle, sample.end());
    return *middle;
  }
  return 0;
}

/// Looks the ids up in poses that the caller gave as `name`.
template <int d>
Placement<d> placement_of(const std::vector<Id>& ids, const PoseMap<d>& poses, const char* name) {
  const auto n = static_cast<Eigen::Index>(ids.size());
  Placement<d> placement{Stack<d>(d, d * n), Stack<d>(d, n)};
  for (Eigen::Index i = 0; i < n; ++i) {
    const auto found = poses.find(ids[i]);
    if (found == poses.end()) throw InputError(text(name, " has no pose ", ids[i]));
    auto fault = rotation_fault<d>(found->second.linear());
    if (!found->second.translation().allFinite()) fault = "the translation is not finite";
    if (fault) throw InputError(text(name, ", pose ", ids[i], ": ", *fault));
    block_at<d>(placement.rotations, i) = orthogonalized<d>(found->second.linear());
    placement.translations.col(i) = found->second.translation();
  }
  return placement;
}

/// The same network with measurements of its own: copies that `change(edge, copy)` may alter.
template <int d, class Change>
Network<d> remeasured(Network<d> network, const Change& change) {
  auto copies = std::make_shared<std::vector<Measurement<d>>>();
  copies->reserve(network.edges.size());
  for (auto& edge : network.edges) {
    Measurement<d>& copy = copies->emplace_back(*edge.measurement);
    copy.weights = edge.weights;
    change(std::as_const(edge), copy);
    edge.weights = copy.weights;
    edge.measurement = &copy;
  }
  network.own_measurements = std::move(copies);
  return network;
}

/// The same network with the measurements that `truth` would give without noise.
template <int d>
Network<d> noiseless(const Network<d>& network, const Placement<d>& truth) {
  return remeasured(network, [&](const Edge<d>& edge, Measurement<d>& exact) {
    const Rotation<d> from_R_world = block_at<d>(truth.rotations, edge.from).transpose();
    exact.rotation = from_R_world * block_at<d>(truth.rotations, edge.to);
    exact.translation =
        from_R_world * (truth.translations.col(edge.to) - truth.translations.col(edge.from));
  });
}

/// An edge's share of the cost. The blocks may have more than d rows.
template <int d, int rows>
double edge_cost(const Edge<d>& edge, const Stack<rows>& rotations,
                 const Stack<rows>& translations) {
  const auto from = block_at<d>(rotations, edge.from);
  const double turn = (block_at<d>(rotations, edge.to) - from * edge.rotation()).squaredNorm();
  const double shift =
      (translations.col(edge.to) - translations.col(edge.from) - from * edge.translation())
          .squaredNorm();
  return edge.weights.kappa * turn + edge.weights.tau * shift;
}

template <int d, int rows>
double total_cost(const Network<d>& network, const Stack<rows>& rotations,
                  const Stack<rows>& translations) {
  double sum = 0;
  for (const auto& edge : network.edges) sum += edge_cost(edge, rotations, translations);
  return sum;
}

}  // namespace specsync::detail
