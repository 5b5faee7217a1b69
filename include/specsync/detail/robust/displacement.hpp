#pragma once

#include "specsync/detail/robust/judge.hpp"

// Whether another map differs from that of a hypothesis by more than noise explains.

namespace specsync::detail {

/// The relative twist that takes an edge's ends from the one values to the other.
template <int d>
SPECSYNC_DETAIL_APART Twist<d> twist_between(const Edge<d>& edge, const Values<d>& one,
                                             const Values<d>& other) {
  const Frame<d> alignment = one.frame(edge.from) * other.frame(edge.from).inverse();
  const Small<d, d> turn =
      edge.has_rotation()
          ? times_transposed(alignment.rotation * other.rotation(edge.to), one.rotation(edge.to))
          : Small<d, d>::identity();
  return twist_of<d>(alignment * other.to_point(edge) - one.to_point(edge), logarithm(turn));
}

/// The untrusted edge whose ends have moved most against each other, or `absent` if noise at that
/// scale explains it. In standard deviations, a pull moves nothing more than its own edge.
template <int d>
SPECSYNC_DETAIL_COLD int most_displaced_edge(const Judge<d>& judge, const Hypothesis<d>& hypothesis,
                                             double scale, const Values<d>& other) {
  const Buffer<Edge<d>>& edges = judge.graph.edges;
  Linearization<d> linearized;
  judge.fit.objective().linearize(edges, hypothesis.values, linearized);
  // Measurements that agree exactly say nothing of the noise, so their weights are believed.
  if (scale <= judge.criterion.least_scale) scale = 1;
  int worst = absent;
  double excess = 1;
  for (int e = 0; e < edges.size(); ++e) {
    if (!judge.doubts(e) || edges[e].is_proxy()) continue;
    const Twist<d> twist = twist_between(edges[e], hypothesis.values, other);
    // To let go of a true measurement in the tail is a kernel's job, unless the map then moves far.
    const Candidate& candidate = judge.candidates[e];
    const double limit =
        scale * (hypothesis.keeps(e) ? far_chi2(candidate) : plausible_edge_chi2(candidate.axes));
    double chi2 = twist.dot(linearized[e].hessian * twist);
    if (chi2 > excess * limit && !hypothesis.keeps(e) && hypothesis.influence) {
      chi2 = hypothesis.influence->innovation_chi2(e, twist);
    }
    if (!(chi2 > excess * limit)) continue;
    worst = e;
    excess = chi2 / limit;
  }
  return worst;
}

}  // namespace specsync::detail
