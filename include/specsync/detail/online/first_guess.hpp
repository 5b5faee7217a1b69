#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "specsync/detail/factors/residual_fit.hpp"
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

/// The same for a relative similarity, whose scales have their values.
template <int d>
Frame<d> placed_by_similarity(const OnlineEdge<d>& edge, int end, const Values<d>& at) {
  Frame<d> step = edge.similarity->frame;
  step.translation = std::exp(at.translation(edge.arguments[1])[0]) * step.translation;
  Frame<d> value = end == edge.arguments[2] ? at.frame(edge.arguments[0]) * step
                                            : at.frame(edge.arguments[2]) * step.inverse();
  value.rotation = reorthogonalized(value.rotation);
  return value;
}

/// The same for any other residual. It begins at `anchor`, which is another of its ends or the
/// world.
template <int d>
Frame<d> placed_by_residual(const OnlineEdge<d>& edge, int end, int anchor, const Values<d>& at,
                            const Small<d, d>& newest) {
  const auto k = static_cast<int>(std::find(edge.arguments.begin(), edge.arguments.end(), end) -
                                  edge.arguments.begin());
  Frame<d> start = at.frame(anchor);
  if (anchor == OnlineGraph<d>::world) start.rotation = newest;
  if ((*edge.residual)[k].kind == NodeKind::landmark) start.rotation = Small<d, d>::identity();
  Frame<d> value =
      fit_argument<d>(
          *edge.residual, k,
          [&](int other) { return other == k ? start : at.frame(edge.arguments[other]); },
          Accuracy::fine)
          .value;
  value.rotation = reorthogonalized(value.rotation);
  return value;
}

/// Adds the graph's new nodes to the smoother, along a spanning forest of the best edges.
template <int d>
class FirstGuesses {
 public:
  /// `newest` is the rotation of the pose that was placed last, and is kept so.
  FirstGuesses(Smoother<d>& smoother, Small<d, d>& newest)
      : graph_(smoother.graph()), smoother_(smoother), newest_(newest) {}

  void run(const Changes& changes) {
    for (const int node : changes.touched) {
      const OnlineNode<d>& variable = graph_.nodes[node];
      if (variable.kind == NodeKind::variable && !is_placed(node) &&
          variable.is_in(Version::next)) {
        smoother_.set_node(node, graph_.variable_value(variable.id), true);
      }
    }
    for (const int e : changes.arriving) offer(e);
    spread();
    // The lowest id of a new map is its origin, unless the last answer has a place for it.
    for (const int node : changes.touched) {
      for (const int e : graph_.nodes[node].edges) {
        if (graph_.nodes[node].kind == NodeKind::scale && !is_placed(node)) place_scales(e);
      }
      if (is_placed(node) || !graph_.nodes[node].is_in(Version::next)) continue;
      smoother_.set_node(node, graph_.nodes[node].is_solved ? graph_.answer[node] : Frame<d>{},
                         true);
      for (const int e : graph_.nodes[node].edges) offer(e);
      spread();
    }
  }

 private:
  /// From the worst to the best.
  enum class Merit { held_back, partial_prior, partial, prior, doubted, trusted };

  struct Offer {
    Merit merit;
    std::uint64_t birth;  ///< of the placed end: the newest has drifted least from the new node
    int edge;
    int node;  ///< the end that it would place
    int anchor;

    bool operator<(const Offer& other) const {
      if (merit != other.merit) return merit < other.merit;
      return birth != other.birth ? birth < other.birth : edge > other.edge;
    }
  };

  bool is_placed(int node) const { return smoother_.has_node(node); }

  void offer(int e) {
    const OnlineEdge<d>& edge = graph_.edges[e];
    int node = absent;
    int placed = graph_.world;  // the newest
    for (const int end : edge.ends()) {
      const OnlineNode<d>& other = graph_.nodes[end];
      if (other.kind == NodeKind::scale) continue;
      if (!is_placed(end) && std::exchange(node, end) != absent) return;
      if (end != node && other.kind != NodeKind::variable &&
          other.birth > graph_.nodes[placed].birth) {
        placed = end;
      }
    }
    if (edge.is_leaving || edge.axes == 0 || node == absent) return;
    const bool is_whole = edge.residual != nullptr
                              ? edge.axes >= count_unknowns(graph_.nodes[node].unknowns)
                              : edge.determines(node);
    Merit merit = is_whole ? Merit::doubted : Merit::partial;
    if (is_whole && !graph_.is_doubted(e)) merit = Merit::trusted;
    if (placed == graph_.world) merit = is_whole ? Merit::prior : Merit::partial_prior;
    if (edge.standing == Standing::held_back) merit = Merit::held_back;
    offers_.push_back({merit, graph_.nodes[placed].birth, e, node, placed});
    std::push_heap(offers_.begin(), offers_.end());
  }

  /// A new one is as the edge has it, beside one that is known.
  SPECSYNC_DETAIL_COLD void place_scales(int e) {
    const OnlineEdge<d>& edge = graph_.edges[e];
    const auto offset_of = [&](int end) {
      return edge.similarity != nullptr && end == edge.arguments[3] ? edge.similarity->log_scale
                                                                    : 0;
    };
    double first = 0;
    for (const bool places : {false, true}) {
      for (const int end : edge.ends()) {
        if (graph_.nodes[end].kind != NodeKind::scale || edge.is_leaving) continue;
        if (is_placed(end)) first = smoother_.values().translation(end)[0] - offset_of(end);
        if (is_placed(end) || !places) continue;
        smoother_.set_node(end, scale_frame<d>(first + offset_of(end)), true);
      }
    }
  }

  void spread() {
    while (!offers_.empty()) {
      const Offer best = offers_[0];
      std::pop_heap(offers_.begin(), offers_.end());
      offers_.pop_back();
      const OnlineEdge<d>& edge = graph_.edges[best.edge];
      const int node = best.node;
      if (is_placed(node)) continue;
      if (edge.residual != nullptr) place_scales(best.edge);
      smoother_.add_node(node, best.edge, [&](const Values<d>& at) {
        if (edge.similarity != nullptr) return placed_by_similarity(edge, node, at);
        return edge.residual != nullptr ? placed_by_residual(edge, node, best.anchor, at, newest_)
                                        : placed_by(edge, node, at, newest_);
      });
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
