#pragma once

#include <algorithm>
#include <cstddef>
#include <optional>
#include <utility>

#include "specsync/detail/graph/trust.hpp"
#include "specsync/detail/pipeline/diagnosis.hpp"
#include "specsync/detail/pipeline/stages.hpp"
#include "specsync/detail/robust/outlier_search.hpp"

// The stage that rejects false measurements.

namespace specsync::detail {

struct RejectedEdge {
  int source;
  std::size_t sensor;
  MeasurementError error;
};

template <int d>
struct Rejection {
  IndexedGraph<d> kept;
  Buffer<RejectedEdge> rejected = {};
  CountsBySensor candidates = {};  ///< the edges that were not trusted
  double noise_scale = 1;
  WarningLog warnings = {};
};

template <int d>
SPECSYNC_DETAIL_COLD Rejection<d> rejection_by(const Vector& switches, const Buffer<bool>& trusted,
                                               const IndexedGraph<d>& graph, const Values<d>& at) {
  Rejection<d> result{with_switches(graph, switches)};
  for (Index e = 0; e < graph.edges.size(); ++e) {
    const Edge<d>& edge = graph.edges[e];
    result.candidates[edge.sensor()] += trusted[e] ? 0 : 1;
    if (switches[e] == 0) {
      result.rejected.push_back({edge.source, edge.sensor(), error_in_units(edge, at)});
    }
  }
  return result;
}

/// By edge.
template <int d>
SPECSYNC_DETAIL_COLD Buffer<bool> trusted_edges(const Problem<d>& problem, Trust trust,
                                                const Buffer<bool>& by_source,
                                                WarningLog& warnings) {
  const IndexedGraph<d>& graph = problem.graph();
  const bool spares_odometry = trusts_odometry(trust, problem.has_translations());
  auto trusted = Buffer<bool>::with_room(graph.edges.size());
  for (const Edge<d>& edge : graph.edges) {
    trusted.push_back(by_source[edge.source]);
  }
  const bool none = spares_odometry && trusted.size() >= graph.nodes() &&
                    std::count(trusted.begin(), trusted.end(), true) == 0;
  warnings.add(
      WarningKind::nothing_trusted, none ? 1 : 0,
      "no edge joins neighbouring ids, so none is trusted as odometry and any may be rejected");
  return trusted;
}

/// Two trajectories that only contradicting closures join may as well be apart. Anything else is of
/// no use on its own, so it hangs by the measurement that fits it best.
template <int d>
SPECSYNC_DETAIL_COLD void settle_bridges(const Problem<d>& problem, Verdict<d>& verdict,
                                         WarningLog& warnings) {
  if (verdict.close_calls.bridges.empty()) return;
  const IndexedGraph<d>& graph = problem.graph();
  DisjointSets trajectories = trajectories_of(graph);
  auto poses = Buffer<int>::zeros(graph.nodes());
  for (int i = 0; i < graph.poses(); ++i) ++poses[trajectories.find(i)];
  for (const int e : verdict.close_calls.bridges) {
    const Link ends{trajectories.find(graph.edges[e].from), trajectories.find(graph.edges[e].to)};
    if (problem.has_translations() && !graph.has_world() && ends.from != ends.to &&
        std::min(poses[ends.from], poses[ends.to]) > 1) {
      verdict.hypothesis.switches[e] = 0;
    } else {
      warnings.add(WarningKind::weakly_attached, 1,
                   "a vertex hangs by one measurement that its others contradict",
                   {" (first: ", name_of(graph, graph.edges[e]), "), and may be misplaced"});
    }
  }
}

/// The matrices that are nearest to the isotropic cost, and yet leave no measurement out.
template <int d>
Matrices rough_matrices(const Problem<d>& problem) {
  return problem.scales().left_out > 0 || problem.graph().residuals ? Matrices::where_partial
                                                                    : Matrices::scalar;
}

/// Those to judge by, if the choice is ours. Views in space have a far quicker isotropic descent.
template <int d>
Matrices preferred_matrices(const Problem<d>& problem) {
  return d == 2 || problem.has_translations() ? Matrices::whole : rough_matrices(problem);
}

template <int d>
SPECSYNC_DETAIL_COLD Rejection<d> reject_outliers(Problem<d>& problem, const Solution<d>& so_far,
                                                  const Options<d>& options,
                                                  const Buffer<bool>& by_source) {
  const IndexedGraph<d>& graph = problem.graph();
  const std::optional<double>& threshold = options.robust.threshold;
  const Matrices rough = rough_matrices(problem);
  // A caller's threshold is for the call's own cost.
  Matrices matrices = threshold ? rough : preferred_matrices(problem);
  if (options.full_information) matrices = Matrices::whole;
  WarningLog warnings;
  const Values<d> estimate = completed_values(problem, so_far);
  Judge<d> judge(problem, matrices,
                 trusted_edges(problem, options.robust.trust, by_source, warnings), threshold,
                 estimate);
  Verdict<d> verdict = search_outliers(problem, judge, rough, estimate);
  const Hypothesis<d>& hypothesis = verdict.hypothesis;
  problem.monitor().record_time(&Timings::rejection);
  if (problem.monitor().cancelled()) throw Cancelled{};
  require_finite(hypothesis.values);

  warnings.add(WarningKind::rejection_unsettled, verdict.is_settled ? 0 : 1,
               "outlier rejection did not settle, so edges near the threshold may be misjudged");
  if (const int e = verdict.close_calls.edge; e != absent) {
    warnings.add(
        WarningKind::close_call, 1, "the map rests on a close call",
        {": ", name_of(graph, graph.edges[e]), hypothesis.keeps(e) ? " was kept" : " was rejected",
         ", but the evidence hardly favours that, and the other choice would move part of the "
         "map"});
  }
  settle_bridges(problem, verdict, warnings);
  Rejection<d> result = rejection_by(hypothesis.switches, judge.trusted, graph, hypothesis.values);
  result.noise_scale = verdict.scale;
  result.warnings.add(warnings);
  return result;
}

}  // namespace specsync::detail
