#pragma once

#include <algorithm>
#include <array>
#include <numeric>
#include <string>

#include "specsync/detail/pipeline/diagnosis.hpp"
#include "specsync/detail/pipeline/goodness_of_fit.hpp"
#include "specsync/detail/pipeline/solution.hpp"

// The warning that a map is ruined.

namespace specsync::detail {

/// To three digits, for a message.
SPECSYNC_DETAIL_COLD inline double rounded(double value) {
  if (!(value > tiny)) return 0;
  const double unit = std::pow(10, std::floor(std::log10(value)) - 2);
  return unit * std::round(value / unit);
}

template <int d>
SPECSYNC_DETAIL_COLD std::string describe_worst(const Suspects& suspects,
                                                const Misfits<d>& misfits) {
  std::string list;
  for (const Index e : suspects.worst) {
    if (e == absent) break;
    const Edge<d>& edge = misfits.graph.edges[e];
    const MeasurementError error = error_in_units(edge, misfits.at);
    list = text(list, list.empty() ? "the worst misfit is at " : "; then ",
                name_of(misfits.graph, edge), ": ",
                edge.is_proxy()
                    ? text("a chi2 of ", rounded(misfits.costs[e]))
                    : text(rounded(error.metres), " m and ", rounded(error.degrees), " degrees"));
  }
  return list;
}

/// The rotations that only points measure. They may be undetermined, and the redundancy higher.
template <int d>
SPECSYNC_DETAIL_COLD Index doubtful_unknowns(const Problem<d>& problem) {
  const IndexedGraph<d>& graph = problem.graph();
  if (problem.scales().all_positive) return 0;
  // The redundancy allows for the turn of the whole, and for that against the world.
  const int groups = connected_sets(graph, JoinedBy::rotation).count() - graph.points();
  return Index{rotation_freedom<d>} * std::max(0, groups - (graph.has_world() ? 2 : 1));
}

SPECSYNC_DETAIL_COLD inline void warn_of_torn_odometry(WarningLog& warnings,
                                                       const std::string& step) {
  warnings.add(WarningKind::suspect_closures, 1, "the kernels discount a step of the odometry",
               {" (first: ", step,
                "); if that did not slip, false measurements have torn the map there, and it "
                "should have no kernel"});
}

/// A kernel is there to discount a measurement that noise does not explain. That is cause for alarm
/// only if it cuts the odometry, or most of its kind go the same way. This turns each edge's chi2
/// into what the tests below should see of it, and returns the measured numbers that are left out.
template <int d>
SPECSYNC_DETAIL_COLD Index discount_by_kernels(WarningLog& warnings, const Problem<d>& problem,
                                               Vector& costs) {
  const IndexedGraph<d>& graph = problem.graph();
  CountsBySensor with_kernel{};
  CountsBySensor discounted{};
  std::array<Index, sensors> example{};
  Index axes_left_out = 0;
  for (Index e = 0; e < costs.size(); ++e) {
    const Edge<d>& edge = graph.edges[e];
    const Kernel kernel = graph.kernel(edge);
    if (kernel.loss == Loss::none) continue;
    const auto kind = edge.sensor();
    const int axes = measured_axes(graph, edge, Matrices::whole);
    const bool is_discounted = costs[e] > std::max(plausible_edge_chi2(axes), square(kernel.width));
    costs[e] = is_discounted ? 0 : kernel.cost(costs[e]);
    ++with_kernel[kind];
    if (!is_discounted) continue;
    if (discounted[kind]++ == 0) example[kind] = e;
    axes_left_out += axes;
    if (edge.odometry && problem.has_translations()) {
      warn_of_torn_odometry(warnings, name_of(graph, edge));
    }
  }
  for (std::size_t kind = 0; kind < example.size(); ++kind) {
    if (2 * discounted[kind] <= with_kernel[kind]) continue;
    warnings.add(WarningKind::most_rejected, discounted[kind],
                 "the kernels discount most measurements of one kind",
                 {" (", discounted[kind], " of ", with_kernel[kind],
                  "; first: ", name_of(graph, graph.edges[example[kind]]),
                  "); check their information and the front end"},
                 static_cast<double>(discounted[kind]));
  }
  return axes_left_out;
}

/// The two classical tests: chi2 against the redundancy, and each residual against its own noise.
template <int d>
SPECSYNC_DETAIL_COLD void warn_of_misfit(WarningLog& warnings, const Problem<d>& problem,
                                         const Misfits<d>& misfits, const Component& summary,
                                         const Options<d>& options, Index freedoms) {
  const Vector& costs = misfits.costs;
  const bool is_chained =
      options.method == Method::odometry && summary.convergence == Convergence::no_descent;
  if (is_chained || (costs.size() < misfits.graph.nodes() && !misfits.graph.residuals)) {
    return;  // no closure has been fitted
  }
  // A descent that goes on for so long has false measurements to blame, and not its start.
  const bool at_minimum =
      summary.convergence == Convergence::converged || summary.iterations >= patient_iterations;
  const double least_cost = at_minimum ? std::accumulate(costs.begin(), costs.end(), 0.0)
                                       : summary.lower_bound.value_or(0);
  const std::optional<double> chi2 = implausible_chi2(problem, misfits, least_cost, at_minimum,
                                                      freedoms + doubtful_unknowns(problem));
  // A start that leaves measurements out strains the others, and rejection has judged each already.
  const bool judges_each =
      !options.robust.enabled && (at_minimum || problem.scales().left_out == 0);
  Suspects suspects = judges_each ? suspects_in(misfits, at_minimum) : Suspects{};
  if (!chi2 && suspects.count == 0) return;
  const std::size_t count = std::max<std::size_t>(suspects.count, 1);
  if (suspects.count == 0) {  // the misfit is spread out, and those with the most are the best lead
    for (Index e = 0; e < costs.size(); ++e) suspects.add(e, costs);
  }
  const bool is_exact = misfits.matrices == Matrices::whole && at_minimum;
  const std::string ratio =
      chi2 ? text(", or to information that is overconfident: chi2 per degree of freedom is ",
                  is_exact ? "" : "at least ",
                  rounded(*chi2 / static_cast<double>(std::max<Index>(freedoms, 1))),
                  ", where noise gives 1")
           : "";
  warnings.add(
      WarningKind::suspect_closures, count, "the residuals point to false measurements",
      {ratio, " (", describe_worst(suspects, misfits),
       options.robust.enabled ? "), even after rejection" : "); try --robust (robust.enabled)"},
      costs[suspects.worst[0]]);
}

}  // namespace specsync::detail
