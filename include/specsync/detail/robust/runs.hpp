#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/base/sorting.hpp"
#include "specsync/detail/cost/chi_squared.hpp"
#include "specsync/detail/graph/trust.hpp"
#include "specsync/detail/linalg/disjoint_sets.hpp"

// A front end that mistakes one corridor for another makes a run of false closures, and multipath
// makes a burst of false fixes. The members of such a run all have the same offset.

namespace specsync::detail {

/// The sets of poses that odometry joins. Each other node is on its own.
template <int d>
SPECSYNC_DETAIL_COLD DisjointSets trajectories_of(const IndexedGraph<d>& graph) {
  DisjointSets sets(graph.nodes());
  for (const Edge<d>& edge : graph.edges) {
    if (edge.odometry) sets.join(edge.from, edge.to);
  }
  return sets;
}

/// For each edge: the one before it in its run, or `absent`. That is the nearest earlier edge of
/// its kind that joins the same two stretches, or the same stretch to the same landmark or the
/// world.
template <int d>
SPECSYNC_DETAIL_COLD Buffer<int> predecessors_in(const IndexedGraph<d>& graph,
                                                 const Buffer<Credit>& credits) {
  constexpr int window = 32;  // edges of other runs that may lie between two of one run
  // A run goes on over gaps of this many times the usual one, which its closest quarter shows.
  constexpr double longest_gap = 4;
  const auto ends_of = [&](int e) {
    const Edge<d>& edge = graph.edges[e];
    return Link{std::min(edge.from, edge.to), std::max(edge.from, edge.to)};
  };
  Buffer<int> members;
  Buffer<Id> keys;
  for (int e = 0; e < graph.edges.size(); ++e) {
    if (credits[e] != Credit::doubted || graph.edges[e].odometry || graph.edges[e].is_proxy()) {
      continue;
    }
    constexpr unsigned node_bits = 30;
    const auto kind = static_cast<Id>(graph.edges[e].kind());
    members.push_back(e);
    keys.push_back((kind << node_bits | static_cast<Id>(ends_of(e).to)) << node_bits |
                   static_cast<Id>(ends_of(e).from));
  }
  Buffer<int> order = ascending_order(keys);
  for (int& place : order) place = members[place];
  DisjointSets trajectories = trajectories_of(graph);
  auto predecessors = Buffer<int>::filled(graph.edges.size(), absent);
  for (Index first = 0, last = 0; first < order.size(); first = last) {
    const ObservationKind kind = graph.edges[order[first]].kind();
    Vector gaps;
    for (; last < order.size() && graph.edges[order[last]].kind() == kind; ++last) {
      const Link own = ends_of(order[last]);
      int least = graph.nodes() * 2;
      for (Index k = last - 1; k >= std::max(first, last - window); --k) {
        const Link other = ends_of(order[k]);
        if (own.to - other.to >= least) break;
        const int gap = own.to - other.to + std::abs(own.from - other.from);
        if (gap >= least || trajectories.find(own.from) != trajectories.find(other.from) ||
            trajectories.find(own.to) != trajectories.find(other.to)) {
          continue;
        }
        least = gap;
        predecessors[order[last]] = order[k];
      }
      gaps.push_back(least);
    }
    const double reach = longest_gap * std::max(1.0, quantile(gaps, 0.25));
    for (Index k = first; k < last; ++k) {
      if (gaps[k - first] > reach) predecessors[order[k]] = absent;
    }
  }
  return predecessors;
}

/// The error that an edge has left once its later end takes on the offset of another edge's. Two
/// edges `are_opposed` if just one of them points to its later end.
template <int d>
SPECSYNC_DETAIL_APART Twist<d> error_beside(const Edge<d>& edge, const Edge<d>& other,
                                            const Values<d>& at, bool are_opposed) {
  Frame<d> offset;
  if (other.weights.kappa > 0 || other.is_relative_pose()) {
    offset.rotation =
        times_transposed(at.rotation(other.from) * other.rotation(), at.rotation(other.to));
  }
  offset.translation = at.from_point(other) - offset.rotation * at.to_point(other);
  if (are_opposed) offset = offset.inverse();
  const Small<d, d> frame = at.rotation(edge.from) * edge.rotation();
  return error_between(edge, frame,
                       edge.has_rotation() ? offset.rotation * at.rotation(edge.to) : frame,
                       offset * at.to_point(edge) - at.from_point(edge));
}

/// The same where nodes are numbered in the order of time.
template <int d>
Twist<d> error_beside(const Edge<d>& edge, const Edge<d>& other, const Values<d>& at) {
  return error_beside(edge, other, at, (edge.to > edge.from) != (other.to > other.from));
}

}  // namespace specsync::detail
