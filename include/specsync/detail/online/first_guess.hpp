#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "specsync/detail/online/smoother.hpp"

// Where new nodes begin. Each is placed by one edge from a node that has a place already.

namespace specsync::detail {

/// Where the edge puts that end. What it says nothing of is taken from `newest`.
template <int d>
Frame<d> placed_by(const OnlineEdge<d>& source, int end, const Values<d>& at,
                   const Small<d, d>& newest) {
  const Edge<d>& edge = source;
  if (edge.shape == Shape::point && end == edge.to) {
    return {Small<d, d>::identity(), at.from_point(edge)};
  }
  const bool turns =
      edge.shape == Shape::direction ||
      source.whitening.template part<pose_freedom<d>, rotation_freedom<d>>(0, d).squared_norm() > 0;
  const Small<d, d> rotation = reorthogonalized(turns ? at.predicted(edge, end).rotation : newest);
  return {rotation, end == edge.to ? at.from_point(edge) - rotation * edge.to_arm()
                                   : at.to_point(edge) - rotation * edge.from_arm()};
}

/// Adds the graph's new nodes to the smoother, along a spanning forest of the best edges.
template <int d>
class FirstGuesses {
 public:
  /// `newest` is the rotation of the pose that was placed last, and is kept so.
  FirstGuesses(const OnlineGraph<d>& graph, Smoother<d>& smoother, Small<d, d>& newest)
      : graph_(graph), smoother_(smoother), newest_(newest) {}

  void run() {
    for (const int e : graph_.arriving) offer(e);
    spread();
    // The lowest id of a new map is its origin.
    for (const int node : graph_.touched) {
      if (is_placed(node) || !graph_.nodes[node].is_in(Version::next)) continue;
      smoother_.set_node(node, {}, true);
      for (const int e : graph_.nodes[node].edges) offer(e);
      spread();
    }
  }

 private:
  /// From the worst to the best.
  enum class Merit { partial_prior, partial, prior, doubted, trusted };

  struct Offer {
    Merit merit;
    std::uint64_t birth;  ///< of the placed end: the newest has drifted least from the new node
    int edge;

    bool operator<(const Offer& other) const {
      if (merit != other.merit) return merit < other.merit;
      return birth != other.birth ? birth < other.birth : edge > other.edge;
    }
  };

  bool is_placed(int node) const {
    return node == graph_.world || graph_.nodes[node].fixed_at || smoother_.system().is_free(node);
  }

  void offer(int e) {
    const OnlineEdge<d>& edge = graph_.edges[e];
    if (edge.is_leaving || edge.axes == 0 || is_placed(edge.from) == is_placed(edge.to)) return;
    const int placed = is_placed(edge.from) ? edge.from : edge.to;
    const bool is_whole = edge.determines(edge.other_end(placed));
    Merit merit = is_whole ? Merit::doubted : Merit::partial;
    if (is_whole && graph_.store.is_trusted(e)) merit = Merit::trusted;
    if (placed == graph_.world) merit = is_whole ? Merit::prior : Merit::partial_prior;
    offers_.push_back({merit, graph_.nodes[placed].birth, e});
    std::push_heap(offers_.begin(), offers_.end());
  }

  void spread() {
    while (!offers_.empty()) {
      const int e = offers_[0].edge;
      std::pop_heap(offers_.begin(), offers_.end());
      offers_.pop_back();
      const OnlineEdge<d>& edge = graph_.edges[e];
      const int node = is_placed(edge.from) ? edge.to : edge.from;
      if (is_placed(node)) continue;
      smoother_.add_node(node, e,
                         [&](const Values<d>& at) { return placed_by(edge, node, at, newest_); });
      if (graph_.nodes[node].kind == NodeKind::pose) newest_ = smoother_.values().rotation(node);
      for (const int next : graph_.nodes[node].edges) offer(next);
    }
  }

  const OnlineGraph<d>& graph_;
  Smoother<d>& smoother_;
  Small<d, d>& newest_;
  Buffer<Offer> offers_;  ///< a heap
};

}  // namespace specsync::detail
