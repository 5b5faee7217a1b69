#pragma once

#include <utility>

#include "specsync/detail/pipeline/solution.hpp"
#include "specsync/detail/start/assembly.hpp"
#include "specsync/detail/start/imputation.hpp"
#include "specsync/detail/start/placement.hpp"

// The stages that give a component its first rotations and translations.

namespace specsync::detail {

/// Lets the measurements that scalar weights leave out bend a start, where that lowers chi2.
template <int d>
SPECSYNC_DETAIL_COLD void bend_to_left_out(const Problem<d>& problem, Method method,
                                           Values<d>& values) {
  const IndexedGraph<d>& graph = problem.graph();
  Imputed<d> imputed(problem, values);
  const ChiSquared<d> chi2(graph, Matrices::where_left_out);
  double least = chi2.cost(graph.edges, values, nullptr);
  const auto try_start = [&](Values<d> start) {
    imputed.problem.fit(start);
    move_to_reference(graph, start);
    const double cost = chi2.cost(graph.edges, start, nullptr);
    if (!is_finite(cost) || cost >= least) return;
    least = cost;
    values = std::move(start);
  };
  try {
    try_start(values);
    if (has_linear_start(method, problem)) {
      try_start(linear_estimate(imputed.problem, graph.world()));
    }
  } catch (const NumericalError&) {
    return;  // the start is still as good as it was
  }
}

/// Completes a start for a graph with a world, whose priors need the translations.
template <int d>
SPECSYNC_DETAIL_COLD void place_in_world(const Problem<d>& problem, Method method,
                                         Values<d>& values) {
  problem.fit_translations(values.rotations.data(), values.translations);
  require_finite(values);
  if (problem.scales().left_out > 0) {
    place_on_priors(problem.graph(), values);
    bend_to_left_out(problem, method, values);
  }
  // What residuals say beyond their proxies is left to the descent.
  follow_convention(problem.graph(), values, Matrices::where_left_out);
}

/// The caller's poses may be from before the first prior, and so in another frame, from which a
/// descent would not find its way. The aligned start then costs less, and goes first.
template <int d>
SPECSYNC_DETAIL_COLD void compete_with_aligned(Estimate<d>& given, Problem<d>& problem,
                                               const Options<d>& options) try {
  const IndexedGraph<d>& graph = problem.graph();
  Values<d> aligned = PieceAlignment<d>(options.method, problem).run();
  place_in_world(problem, options.method, aligned);
  assemble_parts(graph, aligned);
  const ChiSquared<d> chi2(graph,
                           options.full_information ? Matrices::whole : Matrices::where_left_out);
  if (chi2.cost(graph.edges, aligned, nullptr) < chi2.cost(graph.edges, given.values, nullptr)) {
    std::swap(given.values, aligned);
    given.start = Start::aligned;
  }
  given.runner_up = std::move(aligned);
} catch (const NumericalError&) {
  return;  // the caller's start may yet do
}

/// The caller's start. Empty if there is none for this component.
template <int d>
SPECSYNC_DETAIL_COLD Estimate<d> callers_start(Problem<d>& problem, const Options<d>& options) {
  const IndexedGraph<d>& graph = problem.graph();
  Estimate<d> given = given_estimate(graph, *options.start);
  if (given.values.empty() || !graph.has_world()) return given;
  if (graph.residuals) place_landmarks(graph, given.values, graph.residuals->landmarks);
  if (!keeps_given_translations(problem, options)) {
    problem.fit_translations(given.values.rotations.data(), given.values.translations);
  }
  follow_convention(graph, given.values);
  assemble_parts(graph, given.values, true);
  if (explores(options)) {
    compete_with_aligned(given, problem, options);
  }
  return given;
}

/// Whether the world is there only for residuals that give a start nothing to go by.
template <int d>
bool has_idle_world(const IndexedGraph<d>& graph) {
  const auto weighs_world = [&](const Edge<d>& edge) {
    return graph.touches_world(edge) && edge.weights.kappa + edge.weights.tau > 0;
  };
  return graph.residuals && std::none_of(graph.edges.begin(), graph.edges.end(), weighs_world);
}

/// Algorithm 1 where it applies as it stands, or else the best of the method's starts.
template <int d>
SPECSYNC_DETAIL_COLD Estimate<d> estimate_by_method(Problem<d>& problem, Method method) {
  const IndexedGraph<d>& graph = problem.graph();
  const bool is_papers_case = method == Method::spectral && !graph.has_world() &&
                              (problem.scales().all_positive || rotations_are_connected(graph));
  return is_papers_case ? spectral_estimate(problem) : initialize(method, problem);
}

/// The chordal estimate cannot localize. A graph with a world has already tried one of its kind.
template <int d>
SPECSYNC_DETAIL_COLD ChordalRival<d> safeguard(Problem<d>& problem, const Solution<d>& so_far,
                                               const Options<d>& options) {
  const bool wants_bare_estimate =
      !options.safeguard ||
      (descends(options) ? !options.refine.escape_local_minima : wants_bounds(options.bounds));
  if (!so_far.has_localized || wants_bare_estimate || problem.graph().has_world()) return {};
  ChordalRival<d> rival{other_start(Method::chordal, problem)};
  if (!rival.values.empty()) {
    rival.is_cheaper =
        problem.cost(rival.values.rotations.data()) < problem.cost(so_far.values.rotations.data());
  }
  problem.monitor().record_time(&Timings::initialization);
  return rival;
}

/// The values so far, with translations that belong to their rotations.
template <int d>
SPECSYNC_DETAIL_COLD Values<d> completed_values(const Problem<d>& problem,
                                                const Solution<d>& so_far) {
  Values<d> values = so_far.values;
  if (so_far.lacks_translations()) {
    problem.fit_translations(values.rotations.data(), values.translations);
  }
  return values;
}

/// From the values of a part, which are first moved to its reference, to those of the whole.
template <int d>
SPECSYNC_DETAIL_COLD void copy_poses(const IndexedGraph<d>& part, Values<d>& own,
                                     const IndexedGraph<d>& whole, Values<d>& all) {
  move_to_reference(part, own);
  for (int i = 0; i < part.poses(); ++i) {
    all.set_frame(whole.node_of_pose(part.ids()[i]), own.frame(i));
  }
}

/// Each part that the weights join gets the start that it would have as a graph of its own.
template <int d>
SPECSYNC_DETAIL_COLD Estimate<d> estimate_apart(Problem<d>& whole, const Options<d>& options) {
  IndexedGraph<d> weighted = whole.graph();
  weighted.residuals.reset();
  Vector switches(weighted.edges.size());
  for (Index e = 0; e < switches.size(); ++e) {
    const Edge<d>& edge = weighted.edges[e];
    switches[e] =
        !weighted.touches_world(edge) && edge.weights.kappa + edge.weights.tau > 0 ? 1 : 0;
  }
  Estimate<d> estimate{Values<d>::identity(whole.graph())};
  for (const IndexedGraph<d>& part :
       split_components(with_switches(std::move(weighted), switches))) {
    if (part.edges.empty()) break;
    Problem<d> problem(part, analyse(part), whole.settings());
    Solution<d> solution(problem, options);
    solution.take(estimate_by_method(problem, options.method));
    solution.take(safeguard(problem, solution, options));
    Values<d> values = completed_values(problem, solution);
    copy_poses(part, values, whole.graph(), estimate.values);
    estimate.start = std::max(estimate.start, solution.summary.start);
    estimate.safeguarded |= solution.summary.safeguarded;
    estimate.spectrum.solver = std::max(estimate.spectrum.solver, solution.summary.eigensolver);
  }
  place_landmarks(whole.graph(), estimate.values);
  return estimate;
}

/// Whether start_on_ranges() follows that start, and places its parts.
template <int d>
bool starts_on_ranges(const IndexedGraph<d>& graph, Start start, const Options<d>& options) {
  return start != Start::given && explores(options) && has_rangelike(graph);
}

/// The caller's start, or else the method's.
template <int d>
SPECSYNC_DETAIL_COLD Estimate<d> estimate_rotations(Problem<d>& problem,
                                                    const Options<d>& options) {
  if (!problem.monitor().proceed(Stage::initialization)) throw Cancelled{};
  const IndexedGraph<d>& graph = problem.graph();
  Estimate<d> estimate = options.start ? callers_start(problem, options) : Estimate<d>{};
  if (estimate.values.empty()) {
    estimate = has_idle_world(graph) ? estimate_apart(problem, options)
                                     : estimate_by_method(problem, options.method);
    if (graph.has_world()) place_in_world(problem, options.method, estimate.values);
    if (!starts_on_ranges(graph, estimate.start, options)) assemble_parts(graph, estimate.values);
  }
  require_finite(estimate.values);
  problem.monitor().record_time(&Timings::initialization);
  return estimate;
}

/// Of two estimates that the noise cannot tell apart, the upright one is the better guess.
template <int d>
SPECSYNC_DETAIL_COLD void prefer_upright(const Problem<d>& problem, Values<d>& values) {
  const IndexedGraph<d>& graph = problem.graph();
  const WorldPieces<d> pieces(graph);
  auto motions = Buffer<Frame<d>>::filled(pieces.count(), {});
  int turns = 0;
  for (int piece = 0; piece < pieces.count(); ++piece) {
    const Freedom<d> loose = loose_motions(pieces.links(piece), values);
    const Small<d, d> turn = loose.conventional_turn(values.rotation(pieces.lowest_pose(piece)));
    motions[piece] = {turn, loose.centre - turn * loose.centre};
    turns += loose.turns.dimension;
  }
  if (turns == 0) return;
  Values<d> upright = values;
  pieces.move(upright, motions);
  // What chance adds to a cost with 99.9% at most, and less if the weights overstate the noise.
  constexpr double chance = 11;
  const double cost = total_cost(graph.edges, values);
  if (!(problem.fit(upright) < cost + std::min(chance, cost))) return;
  follow_convention(graph, upright);
  values = std::move(upright);
}

template <int d>
SPECSYNC_DETAIL_COLD Values<d> recover_translations(const Problem<d>& problem,
                                                    const Solution<d>& so_far,
                                                    const Options<d>& options) {
  Values<d> values = completed_values(problem, so_far);
  require_finite(values);
  if (problem.graph().has_world() && !keeps_given_translations(problem, options) &&
      so_far.summary.start != Start::given) {
    prefer_upright(problem, values);
  }
  problem.monitor().record_time(&Timings::translations);
  return values;
}

}  // namespace specsync::detail
