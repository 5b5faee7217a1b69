#pragma once

#include <algorithm>
#include <cstddef>
#include <optional>
#include <string>
#include <utility>

#include "specsync/detail/graph/trust.hpp"
#include "specsync/detail/pipeline/diagnosis.hpp"
#include "specsync/detail/pipeline/stages.hpp"
#include "specsync/detail/robust/outlier_search.hpp"

// The stage that rejects false measurements.

namespace specsync::detail {

struct RejectedEdge {
  int source;
  MeasurementError error;
};

template <int d>
struct Rejection {
  IndexedGraph<d> kept;
  Buffer<RejectedEdge> rejected = {};
  CountsBySensor doubted = {};  ///< the edges that were neither trusted nor presumed
  CountsBySensor lost = {};     ///< of those
  double noise_scale = 1;
  WarningLog warnings = {};
};

template <int d>
SPECSYNC_DETAIL_COLD Rejection<d> rejection_by(const Vector& switches,
                                               const Buffer<Credit>& credits,
                                               const IndexedGraph<d>& graph, const Values<d>& at) {
  Rejection<d> result{with_switches(graph, switches)};
  for (Index e = 0; e < graph.edges.size(); ++e) {
    const Edge<d>& edge = graph.edges[e];
    if (switches[e] == 0) result.rejected.push_back({edge.source, error_in_units(edge, at)});
    if (credits[e] != Credit::doubted) continue;
    ++result.doubted[edge.sensor()];
    result.lost[edge.sensor()] += switches[e] == 0 ? 1 : 0;
  }
  return result;
}

/// By edge.
template <int d>
SPECSYNC_DETAIL_COLD Buffer<Credit> credits_of_edges(const Problem<d>& problem, Trust trust,
                                                     const Buffer<Credit>& by_source,
                                                     WarningLog& warnings) {
  const IndexedGraph<d>& graph = problem.graph();
  const bool spares_odometry = credit_of_odometry(trust, OdometryClaim::by_ids,
                                                  problem.has_translations()) != Credit::doubted;
  auto credits = Buffer<Credit>::with_room(graph.edges.size());
  for (const Edge<d>& edge : graph.edges) credits.push_back(by_source[edge.source]);
  const bool none = spares_odometry && credits.size() >= graph.nodes() &&
                    std::count(credits.begin(), credits.end(), Credit::doubted) == credits.size();
  warnings.add(WarningKind::nothing_trusted, none ? 1 : 0,
               "no edge counts as odometry, so none is trusted and any may be rejected");
  return credits;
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

/// "1 -> 9, 2 -> 10 and 3 -> 11".
template <int d>
SPECSYNC_DETAIL_COLD std::string names_of(const IndexedGraph<d>& graph, const Buffer<int>& edges) {
  constexpr Index most_named = 5;
  std::string names;
  for (Index k = 0; k < std::min(edges.size(), most_named); ++k) {
    const char* separator = k + 1 < edges.size() ? ", " : " and ";
    names = text(names, k > 0 ? separator : "", name_of(graph, graph.edges[edges[k]]));
  }
  return edges.size() > most_named ? text(names, " and ", edges.size() - most_named, " more")
                                   : names;
}

template <int d>
SPECSYNC_DETAIL_COLD void warn_of_dispute(WarningLog& warnings, const IndexedGraph<d>& graph,
                                          const Hypothesis<d>& hypothesis, const Dispute& dispute) {
  if (dispute.edges.empty()) return;
  const std::string doubt =
      dispute.step == absent ? "the evidence hardly favours that, and the other choice"
                             : text("would fit had the step ",
                                    name_of(graph, graph.edges[dispute.step]), " slipped, which");
  warnings.add(WarningKind::close_call, dispute.edges.size(), "the map rests on a close call",
               {": ", names_of(graph, dispute.edges), dispute.edges.size() > 1 ? " were" : " was",
                hypothesis.keeps(dispute.edges[0]) ? " kept" : " rejected", ", but ", doubt,
                " would move part of the map"});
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
                                                  const Buffer<Credit>& by_source) {
  const IndexedGraph<d>& graph = problem.graph();
  const std::optional<double>& threshold = options.robust.threshold;
  const Matrices rough = rough_matrices(problem);
  // A caller's threshold is for the call's own cost.
  Matrices matrices = threshold ? rough : preferred_matrices(problem);
  if (options.full_information) matrices = Matrices::whole;
  WarningLog warnings;
  const Values<d> estimate = completed_values(problem, so_far);
  Judge<d> judge(problem, matrices,
                 credits_of_edges(problem, options.robust.trust, by_source, warnings), threshold,
                 estimate);
  Verdict<d> verdict = search_outliers(problem, judge, rough, estimate);
  const Hypothesis<d>& hypothesis = verdict.hypothesis;
  problem.monitor().record_time(&Timings::rejection);
  if (problem.monitor().cancelled()) throw Cancelled{};
  require_finite(hypothesis.values);

  warnings.add(WarningKind::rejection_unsettled, verdict.is_settled ? 0 : 1,
               "outlier rejection did not settle, so edges near the threshold may be misjudged");
  warn_of_dispute(warnings, graph, hypothesis, verdict.close_calls.dispute);
  if (const std::optional<std::size_t> sensor = verdict.close_calls.blurred_sensor) {
    warnings.add(
        WarningKind::close_call, 1, "the errors of the rejected ",
        {plural_name_of(*sensor), " run on into those of the kept ones, so false ones may be left"},
        -1);
  }
  for (Index e = 0; e < graph.edges.size(); ++e) {
    if (judge.doubts(e) || hypothesis.keeps(e)) continue;
    warnings.add(WarningKind::odometry_outvoted, 1, "other measurements have outvoted the odometry",
                 {" (first: ", name_of(graph, graph.edges[e]),
                  "). A step nearby may be the one that slipped; --trust odometry (robust.trust) "
                  "keeps them all"});
  }
  settle_bridges(problem, verdict, warnings);
  Rejection<d> result = rejection_by(hypothesis.switches, judge.credits, graph, hypothesis.values);
  result.noise_scale = verdict.scale;
  result.warnings.add(warnings);
  return result;
}

}  // namespace specsync::detail
