#pragma once

#include <algorithm>
#include <optional>
#include <utility>

#include "specsync/detail/pipeline/alarm.hpp"
#include "specsync/detail/pipeline/range_start.hpp"
#include "specsync/detail/pipeline/rejection.hpp"
#include "specsync/detail/robust/displacement.hpp"
#include "specsync/detail/robust/kernel_descent.hpp"

// The stage that minimizes chi2 under robust kernels.

namespace specsync::detail {

/// Keeps the lowest of the minima that its starts lead to.
template <int d>
class RobustDescents {
 public:
  SPECSYNC_DETAIL_COLD RobustDescents(Problem<d>& problem, const RefineOptions& options)
      : problem_(problem), options_(options), robust_(problem.graph()) {
    robust_.set_kernels(problem.graph().kernels);
  }
  SPECSYNC_DETAIL_COLD ~RobustDescents() = default;

  Chi2Minimum<d> best;

  double cost(const Values<d>& values) const {
    return robust_.cost(problem_.graph().edges, values, nullptr);
  }

  /// True if it leads to a new best. A start that is still behind after a while is given up, and so
  /// is one that breaks down or lies outside a residual's domain.
  SPECSYNC_DETAIL_COLD bool descend_from(Values<d> values) try {
    const bool is_first = best.values.empty();
    const int limit = options_.max_iterations;
    follow_convention(problem_.graph(), values);
    Descent descent = run(values, is_first ? limit : std::min(limit, patient_iterations));
    if (!is_first && descent.cost >= (1 - options_.tolerance) * best.descent.cost) return false;
    if (descent.convergence == Convergence::iteration_limit && descent.iterations < limit) {
      descent = run(values, limit - descent.iterations);
    }
    follow_convention(problem_.graph(), values);
    descent.iterations = best.descent.iterations;
    best = {std::move(values), descent};
    return true;
  } catch (const NumericalError&) {
    if (best.values.empty()) throw;
    return false;
  } catch (const UndefinedResidual&) {
    if (best.values.empty()) throw;
    return false;
  }

 private:
  SPECSYNC_DETAIL_COLD Descent run(Values<d>& values, int max_iterations) {
    const Descent descent = descend_on_kernels<d>(
        problem_, robust_, values,
        {{max_iterations, options_.tolerance}, &problem_.monitor(), Stage::full_information});
    best.descent.iterations += descent.iterations;
    problem_.monitor().record_time(&Timings::full_information);
    return descent;
  }

  Problem<d>& problem_;
  const RefineOptions& options_;
  ChiSquared<d> robust_;
};

/// Of a minimum that the kernels have taken far from the map that rejection would give.
template <int d>
SPECSYNC_DETAIL_COLD void warn_of_displacement(WarningLog& warnings, const Judge<d>& judge,
                                               const Edge<d>& edge, const Values<d>& agreed,
                                               const Values<d>& minimum) {
  const Twist<d> twist = twist_between(edge, agreed, minimum);
  warnings.add(WarningKind::suspect_closures, 1,
               "the kernels' minimum is far from the map of the measurements that agree",
               {" (at ", name_of(judge.graph, edge), " by ",
                judge.has_translations ? rounded(linear_part<d>(twist).norm()) : 0, " m and ",
                rounded(degrees_per_radian * angular_part<d>(twist).norm()),
                " degrees): a wide kernel lets false ones pull, and a narrow one lets true ones "
                "go; try another, or --robust (robust.enabled)"},
               huge);
}

/// The search only fits roughly, and from maps that false measurements have bent. This solves for
/// the edges that it keeps as a call without kernels would.
template <int d>
SPECSYNC_DETAIL_COLD Values<d> least_squares_of_kept(Problem<d>& whole, const Solution<d>& so_far,
                                                     const Hypothesis<d>& hypothesis,
                                                     const Options<d>& options) {
  const bool keeps_all = std::count(hypothesis.switches.begin(), hypothesis.switches.end(), 0) == 0;
  if (keeps_all && !so_far.has_localized) return minimize_chi2(whole, so_far, options).values;
  const IndexedGraph<d> kept = with_switches(whole.graph(), hypothesis.switches);
  Problem<d> problem(kept, analyse(kept), whole.settings());
  Solution<d> solution(problem, options);
  solution.take(estimate_rotations(problem, options));
  if (starts_on_ranges(kept, solution.summary.start, options)) {
    solution.take(start_on_ranges(problem, solution, options));
  }
  solution.take(safeguard(problem, solution, options));
  solution.take(recover_translations(problem, solution, options));
  return minimize_chi2(problem, solution, options).values;
}

/// Descends from the map that outlier rejection would give, with the kernels as its candidates.
template <int d>
SPECSYNC_DETAIL_COLD void descend_from_search(RobustDescents<d>& descents, Problem<d>& problem,
                                              const Solution<d>& so_far, const Options<d>& options,
                                              WarningLog& warnings) {
  const IndexedGraph<d>& graph = problem.graph();
  auto credits = Buffer<Credit>::with_room(graph.edges.size());
  for (const Edge<d>& edge : graph.edges) {
    credits.push_back(graph.kernel(edge).loss == Loss::none ? Credit::trusted : Credit::doubted);
  }
  Judge<d> judge(problem, preferred_matrices(problem), std::move(credits), std::nullopt,
                 so_far.values);
  const Verdict<d> verdict =
      search_outliers(problem, judge, rough_matrices(problem), so_far.values);
  problem.monitor().record_time(&Timings::rejection);
  Values<d> solved = least_squares_of_kept(problem, so_far, verdict.hypothesis, options);
  descents.descend_from(descents.cost(solved) < descents.cost(verdict.hypothesis.values)
                            ? solved
                            : verdict.hypothesis.values);
  if (options.start) {
    Values<d> given = given_estimate(graph, *options.start).values;
    if (!given.empty()) descents.descend_from(std::move(given));
  }
  const auto most_displaced = [&] {
    return most_displaced_edge(judge, verdict.hypothesis, verdict.scale, descents.best.values);
  };
  int displaced = most_displaced();
  // A cost that has led so far from that map has many minima, and odometry may lead to a lower.
  if (displaced != absent) {
    Values<d> chained = chained_values(graph);
    place_landmarks(graph, chained);
    if (descents.descend_from(std::move(chained))) displaced = most_displaced();
  }
  if (displaced != absent) {
    warn_of_displacement(warnings, judge, graph.edges[displaced], verdict.hypothesis.values,
                         descents.best.values);
  }
  const CloseCalls& calls = verdict.close_calls;
  const Buffer<int>& disputed = calls.dispute.edges.empty() ? calls.bridges : calls.dispute.edges;
  if (disputed.empty()) return;
  warnings.add(WarningKind::close_call, 1, "the map rests on a close call",
               {": the evidence hardly decides whether ", name_of(graph, graph.edges[disputed[0]]),
                " is false, and the other choice would move part of the map"});
}

template <int d>
SPECSYNC_DETAIL_COLD RobustMinimum<d> minimize_robust_cost(Problem<d>& problem,
                                                           const Solution<d>& so_far,
                                                           const Options<d>& options) {
  RobustDescents<d> descents(problem, options.refine);
  WarningLog warnings;
  if (explores(options)) {
    descend_from_search(descents, problem, so_far, options, warnings);
  } else {
    descents.descend_from(so_far.values);
  }
  descents.best.initial_cost = isotropic_cost(problem.graph().edges, so_far.values);
  return {std::move(descents.best), std::move(warnings)};
}

}  // namespace specsync::detail
