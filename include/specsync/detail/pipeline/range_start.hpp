#pragma once

#include <algorithm>
#include <optional>
#include <utility>

#include "specsync/detail/pipeline/stages.hpp"
#include "specsync/detail/pipeline/start.hpp"
#include "specsync/detail/robust/weighted_fit.hpp"
#include "specsync/detail/start/assembly.hpp"

// Ranges and bearings close no loop in the spectral start. This stage takes that start to the
// valley of chi2 that they call for, before any measurement is judged.

namespace specsync::detail {

template <int d>
class RangeDescents {
 public:
  /// `is_wary` says that some measurements may be false.
  SPECSYNC_DETAIL_COLD RangeDescents(const Problem<d>& problem, bool is_wary)
      : graph_(problem.graph()),
        parts_(graph_),
        monitor_(problem.monitor(), Stage::initialization),
        fit_(problem, Matrices::whole, monitor_) {
    for (const Edge<d>& edge : graph_.edges) {
      if (!is_wary || !is_rangelike(graph_, edge)) continue;
      if (kernels_.empty()) {
        kernels_ = Buffer<Kernel>::filled(
            graph_.residuals->first_source + graph_.residuals->entries.size(), {});
      }
      kernels_[edge.source] = tolerant_kernel;
    }
    fit_.chi2().set_kernels(kernels_.data());
  }

  SPECSYNC_DETAIL_COLD ~RangeDescents() = default;

  int iterations = 0;

  /// With the trajectories taken as rigid at first. Returns the cost.
  SPECSYNC_DETAIL_COLD double descend_at_once(Values<d>& values, double& bend) {
    const auto all = [](int /*e*/) { return true; };
    Assembly<d> assembly(graph_, parts_);
    assembly.extend(values, all);
    const Values<d> rigid = values;
    Buffer<int> admitted;
    for (int e = 0; e < graph_.edges.size(); ++e) {
      if (is_rangelike(graph_, graph_.edges[e])) admitted.push_back(e);
    }
    auto switches = Vector::filled(graph_.edges.size(), 1);
    muffle_nearest(admitted, values, switches);
    descend(switches, values, approach);
    const double cost = descend_and_revise(assembly, values);
    bend = bend_between(rigid, values, 1);
    return cost;
  }

  /// Admits the residuals along the trajectories, as a robot would have met them. A stretch is so
  /// short that its drift turns it little. Returns the cost, which is huge if it breaks down.
  SPECSYNC_DETAIL_COLD double descend_by_stretches(Values<d>& values) try {
    constexpr double shortest = 1.0 / 128;       // of the whole, which bounds the time
    constexpr double safe_bend = 0.25;           // radians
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
    return descend_and_revise(*assembly, values);
  } catch (const NumericalError&) {
    return huge;
  } catch (const UndefinedResidual&) {
    return huge;
  }

 private:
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
    constexpr DescentLimits rough{patient_iterations, 1e-3};
    const auto all = Vector::filled(graph_.edges.size(), 1);
    for (int round = 1;; ++round) {
      const double cost = descend(all, values, rough);
      Values<d> revised = values;
      if (round == most_rounds || !assembly.revise(
                                      revised, [](int /*e*/) { return true; }, true)) {
        return cost;
      }
      values = std::move(revised);
    }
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
        if (node >= 0 && node < graph_.poses())
          progress[e] = std::max(progress[e], progress_of(node));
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
  RigidParts<d> parts_;
  Monitor monitor_;
  WeightedFit<d> fit_;
  Buffer<Kernel> kernels_;  ///< by source
};

template <int d>
SPECSYNC_DETAIL_COLD LocalMinimum<d> start_on_ranges(Problem<d>& problem, const Solution<d>& so_far,
                                                     const Options<d>& options) {
  const IndexedGraph<d>& graph = problem.graph();
  LocalMinimum<d> result = refine_roughly(problem, so_far, options);
  Values<d> by_stretches = result.values;
  RangeDescents<d> descents(problem, options.robust.enabled || graph.kernels != nullptr);
  double bend = 0;
  const double cost = descents.descend_at_once(result.values, bend);
  constexpr double far_bend = 1;  // radians, beyond which a descent may have lost its way
  const bool misfits = cost > plausible_chi2(redundancy(problem, result.values, Matrices::whole));
  if ((bend > far_bend || misfits) && descents.descend_by_stretches(by_stretches) < cost) {
    result.values = std::move(by_stretches);
  }
  follow_convention(graph, result.values);
  result.descent.iterations += descents.iterations;
  problem.monitor().record_time(&Timings::initialization);
  return result;
}

}  // namespace specsync::detail
