#pragma once

#include <algorithm>
#include <optional>
#include <utility>

#include "specsync/detail/pipeline/stages.hpp"
#include "specsync/detail/pipeline/start.hpp"
#include "specsync/detail/robust/weighted_fit.hpp"
#include "specsync/detail/start/assembly.hpp"
#include "specsync/detail/start/local_sightings.hpp"

// Ranges and bearings close no loop in the spectral start. This stage takes that start to the
// valley of chi2 that they call for, before any measurement is judged.

namespace specsync::detail {

/// In radians. A descent that turns no pose further keeps to its valley.
inline constexpr double safe_bend = 0.25;

template <int d>
struct RangeMinimum {
  Values<d> values;
  double cost = huge;
  double bend = 0;  ///< the most that one descent has turned a pose against its trajectory's first
};

template <int d>
class RangeDescents {
 public:
  /// All descents are under a kernel, since a landmark in the wrong place would drag the poses
  /// along. The costs that they report have it only if `is_wary` says that some measurements may be
  /// false.
  SPECSYNC_DETAIL_COLD RangeDescents(const Problem<d>& problem, const RigidParts<d>& parts,
                                     bool is_wary)
      : graph_(problem.graph()),
        parts_(parts),
        monitor_(problem.monitor(), Stage::initialization),
        fit_(problem, Matrices::whole, monitor_),
        is_wary_(is_wary),
        kernels_(Buffer<Kernel>::filled(
            graph_.residuals->first_source + graph_.residuals->entries.size(), {})) {
    for (const Edge<d>& edge : graph_.edges) {
      if (is_rangelike(graph_, edge)) kernels_[edge.source] = tolerant_kernel;
    }
    fit_.chi2().set_kernels(kernels_.data());
  }

  SPECSYNC_DETAIL_COLD ~RangeDescents() = default;

  int iterations = 0;

  /// With the trajectories taken as rigid at first.
  SPECSYNC_DETAIL_COLD RangeMinimum<d> descend_at_once(Values<d> values) {
    Assembly<d> assembly(graph_, parts_);
    assembly.extend(values, EveryEdge{});
    const Values<d> rigid = values;
    Buffer<int> admitted;
    for (int e = 0; e < graph_.edges.size(); ++e) {
      if (is_rangelike(graph_, graph_.edges[e])) admitted.push_back(e);
    }
    auto switches = Vector::filled(graph_.edges.size(), 1);
    muffle_nearest(admitted, values, switches);
    descend(switches, values, approach);
    const double cost = descend_and_revise(assembly, values);
    const double bend = bend_between(rigid, values, 1);
    return {std::move(values), cost, bend};
  }

  /// Admits the residuals along the trajectories, as a robot would have met them. A stretch is so
  /// short that its drift turns it little.
  SPECSYNC_DETAIL_COLD RangeMinimum<d> descend_by_stretches(Values<d> values) {
    constexpr double shortest = 1.0 / 128;       // of the whole, which bounds the time
    constexpr double lost_bend = 3 * safe_bend;  // such a stretch is tried again, and shorter
    const Vector progress = progress_of_edges();
    std::optional<Assembly<d>> assembly(std::in_place, graph_, parts_);
    Vector switches(progress.size());
    for (double stretch = 4 * shortest, reached = 0; reached < 1;) {
      const double next = reached + stretch;
      Buffer<int> admitted;
      for (int e = 0; e < switches.size(); ++e) {
        switches[e] = progress[e] <= next ? 1 : 0;
        if (progress[e] <= next && progress[e] > reached) admitted.push_back(e);
      }
      if (admitted.empty()) {
        reached = next;
        continue;
      }
      Assembly<d> extended = *assembly;
      Values<d> before = values;
      extended.extend(before, [&](int e) { return switches[e] > 0; });
      Values<d> after = before;
      muffle_nearest(admitted, before, switches);
      descend(switches, after, approach);
      const double bend = bend_between(before, after, next);
      if (bend < lost_bend || stretch == shortest) {
        reached = next;
        values = std::move(after);
        assembly.emplace(extended);
      }
      stretch = std::max(shortest, stretch * std::clamp(safe_bend / (bend + tiny), 0.5, 2.0));
    }
    const double cost = descend_and_revise(*assembly, values);
    return {std::move(values), cost};
  }

  /// Where the beacons lie near a plane, a stretch that bends may settle at its mirror image. With
  /// the ranges softened it can cross back, and its odometry takes it there.
  SPECSYNC_DETAIL_COLD RangeMinimum<d> descend_softened(Values<d> values) {
    constexpr double softened = 1e-2;  // of the information: ten times the deviation
    Vector switches(graph_.edges.size());
    for (int e = 0; e < switches.size(); ++e) {
      switches[e] = is_rangelike(graph_, graph_.edges[e]) ? softened : 1;
    }
    descend(switches, values, {approach.max_iterations, rough.tolerance});
    Assembly<d> assembly(graph_, parts_);
    assembly.extend(values, EveryEdge{});
    const double cost = descend_and_revise(assembly, values);
    return {std::move(values), cost};
  }

 private:
  static constexpr DescentLimits rough{15, 1e-3};    ///< in the right valley it takes fewer steps
  static constexpr DescentLimits approach{8, 1e-2};  ///< for a descent that another follows

  /// A trajectory that drift has put on the wrong side of a beacon nearby cannot cross over. So of
  /// those residuals, the ones whose ends are nearest wait until the others have moved it.
  SPECSYNC_DETAIL_COLD void muffle_nearest(const Buffer<int>& edges, const Values<d>& at,
                                           Vector& switches) const {
    constexpr double near_share = 0.3;  // of the median distance
    constexpr double muffled = 1e-4;    // of its information: it still holds what nothing else does
    Vector distances;
    for (const int e : edges) distances.push_back(length_of_sight(graph_, graph_.edges[e], at));
    Vector all = distances;
    const double least = near_share * median(all);
    for (Index k = 0; k < edges.size(); ++k) {
      if (distances[k] < least) switches[edges[k]] = muffled;
    }
  }

  SPECSYNC_DETAIL_COLD double descend(const Vector& switches, Values<d>& values,
                                      DescentLimits limits) {
    const Descent descent = fit_.solve(switches, values, limits, Restart::never);
    if (monitor_.cancelled()) throw Cancelled{};
    iterations += descent.iterations;
    return descent.cost;
  }

  /// Once the trajectories have their shape, a part may fit better elsewhere.
  SPECSYNC_DETAIL_COLD double descend_and_revise(Assembly<d>& assembly, Values<d>& values) {
    constexpr int most_rounds = 4;
    const auto all = Vector::filled(graph_.edges.size(), 1);
    double cost = descend(all, values, rough);
    for (int round = 1; round < most_rounds; ++round) {
      Values<d> revised = values;
      if (!assembly.revise(revised, EveryEdge{}, true)) break;
      values = std::move(revised);
      cost = descend(all, values, rough);
    }
    return is_wary_ ? cost : ChiSquared<d>(graph_).cost(graph_.edges, values, nullptr);
  }

  /// How far along its trajectory a pose is: above 0, and up to 1.
  double progress_of(int pose) const {
    const Adjacency::Neighbours members = parts_.members(parts_.of(pose));
    const auto rank_of = [&](int node) {
      return static_cast<double>(std::lower_bound(members.begin(), members.end(), node) -
                                 members.begin());
    };
    return (rank_of(pose) + 1) / rank_of(graph_.poses());
  }

  /// That of its latest pose for a rangelike residual, and else 0.
  SPECSYNC_DETAIL_COLD Vector progress_of_edges() const {
    auto progress = Vector::zeros(graph_.edges.size());
    for (int e = 0; e < progress.size(); ++e) {
      if (!is_rangelike(graph_, graph_.edges[e])) continue;
      parts_.for_each_end(e, [&](int node) {
        if (node >= 0 && node < graph_.poses()) {
          progress[e] = std::max(progress[e], progress_of(node));
        }
      });
    }
    return progress;
  }

  /// The most that a pose has turned against the first of its trajectory, up to that progress.
  SPECSYNC_DETAIL_COLD double bend_between(const Values<d>& before, const Values<d>& after,
                                           double reached) const {
    const auto turn_of = [&](int pose) {
      return times_transposed(after.rotation(pose), before.rotation(pose));
    };
    double most = 0;
    for (int pose = 0; pose < graph_.poses(); ++pose) {
      if (progress_of(pose) > reached) continue;
      most = std::max(most,
                      logarithm(times_transposed(turn_of(pose), turn_of(parts_.of(pose)))).norm());
    }
    return most;
  }

  const IndexedGraph<d>& graph_;
  const RigidParts<d>& parts_;
  Monitor monitor_;
  WeightedFit<d> fit_;
  bool is_wary_;
  Buffer<Kernel> kernels_;  ///< by source
};

/// The poses that the method gives with local sightings, after a rough descent. Empty if there are
/// none.
template <int d>
SPECSYNC_DETAIL_COLD Values<d> start_on_local_sightings(const Problem<d>& whole,
                                                        const RigidParts<d>& parts,
                                                        Values<d> values, Options<d> options) {
  LocalSightings<d> sightings(whole.graph(), parts, values);
  IndexedGraph<d> sighted = sightings.run();
  if (sightings.count == 0) return {};
  options.start.reset();
  for (const IndexedGraph<d>& part : split_components(std::move(sighted))) {
    if (part.edges.empty()) continue;
    Problem<d> problem(part, analyse(part), whole.settings());
    Solution<d> solution(problem, options);
    solution.take(estimate_rotations(problem, options));
    solution.take(safeguard(problem, solution, options));
    Values<d> own = refine_roughly(problem, solution, options).values;
    copy_poses(part, own, whole.graph(), values);
  }
  place_landmarks(whole.graph(), values);
  return values;
}

/// A descent that has far to go, or that ends in a misfit, may have lost its way. Each dearer start
/// is tried only after such a one.
template <int d>
SPECSYNC_DETAIL_COLD LocalMinimum<d> start_on_ranges(Problem<d>& problem, const Solution<d>& so_far,
                                                     const Options<d>& options) {
  constexpr double far_bend = 1;  // radians
  const IndexedGraph<d>& graph = problem.graph();
  const RigidParts<d> parts(graph);
  RangeDescents<d> descents(problem, parts, options.robust.enabled || graph.kernels != nullptr);
  LocalMinimum<d> result = refine_roughly(problem, so_far, options);
  RangeMinimum<d> best = descents.descend_at_once(result.values);
  const double plausible = plausible_chi2(redundancy(problem, best.values, Matrices::whole));
  const auto is_sound = [&](const RangeMinimum<d>& one) {
    return one.cost <= plausible && one.bend <= far_bend;
  };
  bool is_done = is_sound(best);
  const bool is_safe = is_done && best.bend <= safe_bend;
  const auto try_next = [&](Callback<RangeMinimum<d>()> descend) {
    try {
      RangeMinimum<d> other = descend();
      constexpr double same_cost = 0.01;  // two starts that agree on it have both found their way
      is_done = is_sound(other) || std::abs(other.cost - best.cost) < same_cost * best.cost;
      if (other.cost < best.cost) best = std::move(other);
    } catch (const NumericalError&) {
      return;
    } catch (const UndefinedResidual&) {
      return;
    }
  };
  if (!is_done) {
    try_next([&] {
      Values<d> sighted = start_on_local_sightings(problem, parts, result.values, options);
      return sighted.empty() ? RangeMinimum<d>{} : descents.descend_at_once(std::move(sighted));
    });
  }
  if (!is_done) try_next([&] { return descents.descend_by_stretches(result.values); });
  if (!is_safe) try_next([&] { return descents.descend_softened(best.values); });
  result.values = std::move(best.values);
  follow_convention(graph, result.values);
  result.descent.iterations += descents.iterations;
  problem.monitor().record_time(&Timings::initialization);
  return result;
}

}  // namespace specsync::detail
