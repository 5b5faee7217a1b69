#pragma once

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
  std::size_t candidates = 0;  ///< the edges that were not trusted
  double noise_scale = 1;
  WarningLog warnings = {};
};

/// By Edge::source: whether the options name the measurement as trusted.
template <int d>
SPECSYNC_DETAIL_COLD Buffer<bool> listed_as_trusted(const PoseGraph<d>& input,
                                                    const RobustOptions& options) {
  auto listed = Buffer<bool>::zeros(input.size() + input.observations().size());
  for (const std::size_t index : options.trusted) listed[index] = true;
  for (const std::size_t index : options.trusted_observations) listed[input.size() + index] = true;
  return listed;
}

/// `listed` is from listed_as_trusted().
template <int d>
SPECSYNC_DETAIL_COLD Rejection<d> reject_outliers(Problem<d>& problem, const Solution<d>& so_far,
                                                  const Options<d>& options,
                                                  const Buffer<bool>& listed) {
  const IndexedGraph<d>& graph = problem.graph();
  const Trust trust = options.robust.trust;
  const bool trusts_odometry =
      trust == Trust::odometry || (trust == Trust::automatic && problem.has_translations());
  Rejection<d> result{graph};
  auto trusted = Buffer<bool>::with_room(graph.edges.size());
  Index candidates = 0;
  for (const Edge<d>& edge : graph.edges) {
    trusted.push_back((trusts_odometry && edge.odometry) || listed[edge.source]);
    candidates += trusted[trusted.size() - 1] ? 0 : 1;
  }
  result.candidates = static_cast<std::size_t>(candidates);
  const bool none =
      trusts_odometry && candidates == graph.edges.size() && candidates >= graph.nodes();
  result.warnings.add(
      WarningKind::nothing_trusted, none ? 1 : 0,
      "no edge joins neighbouring ids, so none is trusted as odometry and any may be rejected");

  const Matrices matrices = options.full_information        ? Matrices::whole
                            : problem.scales().left_out > 0 ? Matrices::where_partial
                                                            : Matrices::scalar;
  OutlierSearch<d> search(problem, std::move(trusted), options.robust.threshold, matrices);
  const Hypothesis<d> verdict = search.run(completed_values(problem, so_far));
  problem.monitor().record_time(&Timings::rejection);
  if (problem.monitor().cancelled()) throw Cancelled{};
  require_finite(verdict.values);
  result.noise_scale = search.scale;
  result.warnings.add(
      WarningKind::rejection_unsettled, search.settled ? 0 : 1,
      "outlier rejection did not settle, so edges near the threshold may be misjudged");

  result.kept.edges.shrink_to(0);
  for (Index e = 0; e < graph.edges.size(); ++e) {
    const Edge<d>& edge = graph.edges[e];
    // A view or a landmark is of no use on its own, so it keeps the edge that fits it best.
    const bool is_kept_for_connectivity =
        verdict.beliefs[e].scaffold &&
        (!problem.has_translations() || std::max(edge.from, edge.to) >= graph.poses());
    if (is_kept_for_connectivity) {
      result.warnings.add(WarningKind::weakly_attached, 1,
                          "a vertex hangs by one measurement that its others contradict",
                          {" (first: ", name_of(edge), "), and may be misplaced"});
    }
    if (verdict.beliefs[e].kept() || is_kept_for_connectivity) {
      result.kept.edges.push_back(edge);
    } else {
      result.rejected.append({edge.source, error_in_units(edge, verdict.values)});
    }
  }
  // The one prior whose surrogate weight joined a piece to the world may be gone.
  if (problem.scales().left_out > 0) add_surrogate_weights(result.kept);
  return result;
}

}  // namespace specsync::detail
