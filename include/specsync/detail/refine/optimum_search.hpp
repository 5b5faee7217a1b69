#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <utility>

#include "specsync/detail/estimate/initialize.hpp"
#include "specsync/detail/refine/newton.hpp"
#include "specsync/detail/refine/staircase.hpp"

namespace specsync::detail {

template <int d>
struct Optimum {
  Placement<d> placement;
  Descent descent;  ///< that led to it
  double initial_cost = 0;
  int iterations = 0;  ///< over all starts
  std::optional<double> lower_bound = std::nullopt;
  bool certified = false;
  bool swamped = false;  ///< rounding kept a certificate from holding
};

/// Refines and certifies, and keeps the best placement and the best lower bound that it has met.
template <int d>
class OptimumSearch {
 public:
  SPECSYNC_DETAIL_COLD OptimumSearch(Problem<d>& problem, const RefineOptions& options, Goal goal,
                                     const Buffer<Brake<d>>& brakes)
      : problem_(problem),
        options_(options),
        monitor_(problem.monitor()),
        certifying_(goal == Goal::certified_optimum),
        plan_{{options.max_iterations, options.tolerance}, &monitor_, Stage::refinement, brakes} {}

  /// Descends from one start. Takes the estimate's placements.
  SPECSYNC_DETAIL_COLD Optimum<d> run_once(Estimate<d>& estimate) {
    try_first_start(estimate);
    return std::move(best_);
  }

  /// The same, and then from other starts and at higher ranks if need be.
  SPECSYNC_DETAIL_COLD Optimum<d> run(Estimate<d>& estimate) {
    const bool has_world = problem_.network().has_world;
    const bool localized = estimate.has_localized();
    try_first_start(estimate);
    // A low limit asks for a polish. A high one that is reached says that the start was poor.
    const bool stuck = !best_.descent.converged && options_.max_iterations >= 50;
    if (!options_.escape_local_minima ||
        !(best_.descent.converged ? certifying_ || localized : stuck)) {
      return std::move(best_);
    }

    // With priors a failed certificate seldom passes later, so it gets little more than the time
    // that the first descent took. Otherwise it gets some seconds too.
    const double in_seconds = 1e8 / static_cast<double>(problem_.pattern()->blocks());
    budget_ = has_world ? 4 * best_.descent.work : std::max(30 * best_.descent.work, in_seconds);
    if (is_open()) try_start(std::move(estimate.runner_up));
    if (is_open() && !has_world) try_start(other_start(Method::rotation_only));
    if (is_open() && !localized && has_chordal_start()) try_start(other_start(Method::chordal));
    if (is_open() && certifying_ && !direction_.empty()) climb_staircase();
    return std::move(best_);
  }

 private:
  static constexpr double work_of_failed_certificate = 40;

  bool is_open() const {
    return !best_.certified && !best_.swamped && !monitor_.cancelled() && budget_ > 0;
  }

  bool has_chordal_start() const {
    return !problem_.network().has_world && problem_.route() == Route::factored;
  }

  SPECSYNC_DETAIL_COLD void try_first_start(Estimate<d>& estimate) {
    best_.initial_cost = problem_.fit(estimate.placement);
    double cost = best_.initial_cost;
    if (options_.escape_local_minima && estimate.has_localized() && has_chordal_start()) {
      // The cheaper start goes first, since a certificate for it would spare the other.
      estimate.runner_up = other_start(Method::chordal);
      const double other =
          estimate.runner_up.rotations.empty() ? huge : problem_.fit(estimate.runner_up);
      if (other < cost) std::swap(estimate.runner_up, estimate.placement);
      cost = std::min(cost, other);
    }
    descend_from(std::move(estimate.placement), cost);
  }

  /// A start that cannot be had is no reason to give up what has been found.
  SPECSYNC_DETAIL_COLD Placement<d> other_start(Method method) try {
    return initialize(method, problem_).placement;
  } catch (const NumericalError&) {
    return {};
  } catch (const Cancelled&) {
    return {};
  }

  SPECSYNC_DETAIL_COLD void try_start(Placement<d> placement) {
    if (placement.rotations.empty()) return;
    const double cost = problem_.fit(placement);
    descend_from(std::move(placement), cost);
  }

  SPECSYNC_DETAIL_COLD void descend_from(Placement<d> placement, double cost) {
    plan_.limits.max_work = budget_;
    const Descent descent = descend(problem_, IsotropicMetric<d>(), placement, cost, plan_);
    monitor_.book(&Timings::refinement);
    budget_ -= descent.work;
    best_.iterations += descent.iterations;
    const bool differs = descent.cost < best_.descent.cost * (1 - 100 * options_.tolerance);
    if (descent.cost >= best_.descent.cost && !best_.placement.rotations.empty()) return;
    best_.placement = std::move(placement);
    best_.descent = descent;
    if (certifying_ && differs) direction_ = certify(best_.placement.rotations);
  }

  /// Returns a direction of negative curvature, if it fails and finds one.
  SPECSYNC_DETAIL_COLD Vector certify(const Vector& point) try {
    const double cost = best_.descent.cost;
    if (!monitor_.proceed(Stage::certificate, 0, cost)) return {};
    const double slack = options_.certificate_tolerance * cost;
    // No cost is negative, so one that is zero but for rounding needs no proof.
    const double zero =
        1e-13 * problem_.scales().weakest + 4 * problem_.cost_of_storage(best_.placement);
    Certificate certificate{true};
    if (cost > zero && best_.lower_bound.value_or(0) < cost - slack) {
      certificate = Certifier<d>(problem_, point, cost - slack, slack).run();
    }
    monitor_.book(&Timings::certificate);
    budget_ -= work_of_failed_certificate;
    best_.lower_bound = std::max(best_.lower_bound.value_or(0), certificate.lower_bound);
    best_.certified = certificate.holds;
    best_.swamped = certificate.swamped;
    return std::move(certificate.descent_direction);
  } catch (const Cancelled&) {
    return {};
  }

  /// The minimum at each higher rank gives a better bound, and is rounded to a new start.
  SPECSYNC_DETAIL_COLD void climb_staircase() {
    LiftedModel<d> model(problem_, best_.placement.rotations);
    Vector direction = direction_;
    while (is_open() && model.raise_rank(direction)) {
      model.work = 0;
      const double tolerance =
          std::max(options_.tolerance, std::min(1e-8, 1e-3 * options_.certificate_tolerance));
      const Descent lifted =
          trust_region(model, model.cost(), {options_.max_iterations, tolerance, 0, budget_ / 2},
                       monitor_, Stage::refinement);
      budget_ -= lifted.work;
      best_.iterations += lifted.iterations;
      try_start(model.rounded());
      if (!best_.certified) direction = certify(model.point());
    }
  }

  Problem<d>& problem_;
  RefineOptions options_;
  Monitor& monitor_;
  bool certifying_;
  DescentPlan<d> plan_;
  double budget_ = huge;  ///< the work that the search may still spend
  Optimum<d> best_;
  Vector direction_;  ///< from the best placement's failed certificate
};

}  // namespace specsync::detail
