#pragma once

#include <algorithm>

#include "specsync/detail/robust/consensus.hpp"

// The errors around a graph's triangles show the scale of the noise without any map.

namespace specsync::detail {

/// For each of its three edges.
struct TriangleError {
  double chi2;
  double axes;
};

/// A sample, with some from each corner.
template <int d>
SPECSYNC_DETAIL_COLD Buffer<TriangleError> triangle_errors(Judge<d>& judge) {
  // In all. That takes milliseconds, and holds dozens of true triangles if one edge in ten is true.
  constexpr Index most_visits = 2'000'000;
  constexpr Index most_triangles = 100'000;
  const IndexedGraph<d>& graph = judge.graph;
  const auto is_side = [&](int e) {
    const Edge<d>& edge = graph.edges[e];
    return edge.shape == Shape::rigid && !edge.is_proxy() && edge.constrains_rotation();
  };
  const auto other_end = [&](int e, int node) {
    return graph.edges[e].from + graph.edges[e].to - node;
  };
  const auto step_from = [&](int node, int e) {
    return graph.edges[e].from == node ? graph.edges[e].step() : graph.edges[e].step().inverse();
  };
  Buffer<TriangleError> errors;
  const auto add = [&](int third, const Frame<d>& by_others) {
    constexpr double sides = 3;
    const Edge<d>& edge = graph.edges[third];
    const Twist<d> error = error_between(edge, edge.rotation(), by_others.rotation,
                                         by_others.translation - edge.from_arm());
    errors.push_back({(judge.fit.chi2().whitening(edge) * error).squared_norm() / sides,
                      static_cast<double>(judge.candidates[third].axes)});
  };
  const Incidence touching(graph.nodes(), links_of(graph));
  auto side_to = Buffer<int>::filled(graph.nodes(), absent);
  for (int corner = 0; corner < graph.poses(); ++corner) {
    for (const int e : touching[corner]) {
      if (is_side(e) && judge.doubts(e)) side_to[other_end(e, corner)] = e;
    }
    const Index enough = errors.size() + most_triangles / graph.poses();
    Index visits_left = most_visits / graph.poses();
    for (const int first : touching[corner]) {
      const int middle = other_end(first, corner);
      if (visits_left < 0 || errors.size() > enough) break;
      if (middle < corner || !is_side(first)) continue;
      visits_left -= touching[middle].size();
      for (const int second : touching[middle]) {
        const int last = other_end(second, middle);
        const int third = side_to[last];
        if (last < middle || third == absent || !is_side(second)) continue;
        const Frame<d> around = step_from(corner, first) * step_from(middle, second);
        add(third, graph.edges[third].from == corner ? around : around.inverse());
      }
    }
    for (const int e : touching[corner]) side_to[other_end(e, corner)] = absent;
  }
  return errors;
}

/// The scale of the smallest errors, if they refute the given one; else 0.
template <int d>
SPECSYNC_DETAIL_COLD double scale_of_triangles(Judge<d>& judge, double given) {
  const Buffer<TriangleError> errors = triangle_errors(judge);
  Vector scales(errors.size());
  for (Index k = 0; k < scales.size(); ++k) scales[k] = errors[k].chi2 / errors[k].axes;
  Consensus smallest{given, 0, 0, static_cast<double>(errors.size())};
  Consensus best = smallest;
  double chi2 = 0;
  for (const int k : ascending_order(scales)) {
    chi2 += errors[k].chi2;
    smallest.redundancy += errors[k].axes;
    smallest.scale = std::max(chi2 / smallest.redundancy, judge.criterion.least_scale);
    ++smallest.picked;
    if (smallest.lead_over(given) > best.lead_over(given)) best = smallest;
  }
  return best.refutes(given) ? best.scale : 0;
}

}  // namespace specsync::detail
