#pragma once

#include <algorithm>
#include <optional>
#include <utility>
#include <vector>

#include "specsync/detail/solve/bounds.hpp"
#include "specsync/detail/solve/optimum_search.hpp"
#include "specsync/detail/solve/outlier_rejection.hpp"
#include "specsync/detail/solve/result_builder.hpp"

namespace specsync::detail {

enum class Screening { pending, done };

/// What the components of one call share.
template <int d>
struct Call {
  const Options<d>& options;
  TrustedEdges<d> trusted;
  Monitor& monitor;
  ResultBuilder<d> builder;
};

/// Takes one connected network through the stages that the options ask for.
template <int d>
class ComponentSolver {
 public:
  ComponentSolver(const Network<d>& network, Call<d>& call)
      : network_(network),
        options_(call.options),
        trusted_(call.trusted),
        monitor_(call.monitor),
        builder_(call.builder),
        problem_(network, analyse(network), {options_.eigen, options_.threads}) {
    monitor_.book(&Timings::analysis);
  }

  /// Adds the solution to the builder. If screening for outliers rejects edges, it returns the
  /// components of the rest instead, to be solved in their turn.
  std::vector<Network<d>> solve(Screening screening) {
    if (network_.edges.empty()) {
      placement_ = {Rotation<d>::Identity(), Translation<d>::Zero()};
      report_.certified = options_.goal == Goal::certified_optimum;
    } else {
      try {
        estimate_rotations();
        if (screening == Screening::pending && !monitor_.cancelled()) {
          auto parts = reject_outliers();
          if (!parts.empty()) return parts;
        }
        if (options_.goal != Goal::initialization) refine();
        recover_translations();
        evaluate_bounds();
      } catch (const NumericalError& error) {
        salvage(error);
      }
    }
    report_.route = problem_.route();
    builder_.add(network_, std::move(report_), std::move(placement_));
    return {};
  }

 private:
  void estimate_rotations() {
    const Method method =
        monitor_.proceed(Stage::initialization) ? options_.method : Method::odometry;
    Estimate<d> estimate =
        options_.start ? Estimate<d>{placement_of(network_.ids, *options_.start, "start").rotations}
                       : initialize(problem_, method);
    placement_.rotations = std::move(estimate.rotations);
    report_.lower_bound = estimate.lower_bound;
    report_.eigenvalues = std::move(estimate.eigenvalues);
    report_.smallest_singular_value = estimate.smallest_singular_value;
    monitor_.book(&Timings::initialization);
  }

  std::vector<Network<d>> reject_outliers() {
    const Rejection rejection =
        OutlierRejection<d>(problem_, trusted_, options_.robust.threshold, monitor_)
            .run(placement_.rotations);
    monitor_.book(&Timings::rejection);
    builder_.count_candidates(rejection.candidates);
    if (!rejection.settled && !monitor_.cancelled()) builder_.count_unsettled();
    const auto& rejected = rejection.rejected;
    if (std::find(rejected.begin(), rejected.end(), true) == rejected.end()) return {};
    Network<d> kept{network_.ids, {}};
    for (std::size_t e = 0; e < rejected.size(); ++e) {
      if (rejected[e]) {
        builder_.reject(network_.edges[e]);
      } else {
        kept.edges.push_back(network_.edges[e]);
      }
    }
    auto parts = split_components(std::move(kept));
    builder_.count_splits(parts.size() - 1);
    return parts;
  }

  void refine() {
    initial_cost_ = problem_.cost(placement_.rotations);
    OptimumSearch<d> search(problem_, options_.refine, monitor_);
    search.run(placement_.rotations, has_localized(report_), options_.goal);
    placement_.rotations = std::move(search.best().point);
    report_.iterations = search.iterations();
    report_.certified = search.certified();
    raise_lower_bound(search.lower_bound());
    if (!search.best().converged && !monitor_.cancelled()) builder_.count_unconverged();
    monitor_.book(&Timings::refinement);
  }

  void recover_translations() {
    placement_.translations = problem_.translations(placement_.rotations);
    const double claimed = report_.lower_bound.value_or(0);
    settle_cost();
    const double rounding = 1e-6 * problem_.unit() * static_cast<double>(problem_.size());
    if (claimed > 1.01 * report_.cost + rounding) {
      report_.lower_bound.reset();
      throw NumericalError("the estimate costs less than its eigenvalues allow, so one was missed");
    }
    monitor_.book(&Timings::translations);
  }

  void evaluate_bounds() {
    const BoundsOptions<d>& bounds = options_.bounds;
    if (!bounds.enabled && !bounds.truth && bounds.noise_samples == 0) return;
    if (!monitor_.proceed(Stage::bounds, 0, report_.cost)) return;
    const Eigenpairs pairs = smallest_eigenpairs(problem_, d + 1);
    report_.eigenvalues.assign(pairs.values.begin(), pairs.values.end());
    raise_lower_bound(std::min(report_.cost, relaxation_value<d>(pairs)));
    report_.bounds =
        BoundEvaluator<d>(problem_, bounds, monitor_).evaluate(pairs, placement_, report_.cost);
    monitor_.book(&Timings::bounds);
  }

  void salvage(const NumericalError& error) {
    builder_.fail(text("the component of id ", network_.ids[0], ": ", error.what()));
    if (placement_.rotations.size() == 0) placement_.rotations = odometry_rotations(network_);
    try {
      placement_.translations = problem_.translations(placement_.rotations);
    } catch (const NumericalError&) {
      placement_.translations.setZero(d, network_.size());
    }
    settle_cost();
  }

  void settle_cost() {
    report_.cost = total_cost(network_, placement_.rotations, placement_.translations);
    report_.initial_cost = initial_cost_.value_or(report_.cost);
    // Where the bound is tight, rounding can lift it above the cost.
    if (report_.lower_bound) report_.lower_bound = std::min(*report_.lower_bound, report_.cost);
  }

  void raise_lower_bound(std::optional<double> bound) {
    if (bound) report_.lower_bound = std::max(*bound, report_.lower_bound.value_or(0));
  }

  const Network<d>& network_;
  const Options<d>& options_;
  const TrustedEdges<d>& trusted_;
  Monitor& monitor_;
  ResultBuilder<d>& builder_;
  Problem<d> problem_;
  Placement<d> placement_;
  Component report_;
  std::optional<double> initial_cost_;
};

template <int d>
void solve_component(const Network<d>& network, Call<d>& call) {
  const Screening screening = call.options.robust.enabled ? Screening::pending : Screening::done;
  const auto remainder = ComponentSolver<d>(network, call).solve(screening);
  for (const Network<d>& inliers : remainder) {
    ComponentSolver<d>(inliers, call).solve(Screening::done);
  }
}

}  // namespace specsync::detail
