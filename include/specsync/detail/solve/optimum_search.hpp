#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <utility>

#include "specsync/detail/solve/newton.hpp"
#include "specsync/detail/solve/staircase.hpp"
#include "specsync/detail/start/initialize.hpp"

namespace specsync::detail {

/// A start that cannot be had is empty, and no reason to give up what has been found.
template <int d>
SPECSYNC_DETAIL_COLD Values<d> other_start(Method method, Problem<d>& problem) try {
  return initialize(method, problem).values;
} catch (const NumericalError&) {
  return {};
} catch (const Cancelled&) {
  return {};
}

/// What a search from a local minimum has found.
template <int d>
struct Optimum {
  Values<d> values;    ///< empty unless they are better than that minimum
  Descent descent;     ///< that led to the best
  int iterations = 0;  ///< over all further starts
  std::optional<double> lower_bound = std::nullopt;
  bool certified = false;
  bool is_probable = false;       ///< certified by eigenvalues, which no factor backs
  bool lost_to_roundoff = false;  ///< roundoff kept a certificate from holding
};

/// Tests a local minimum for global optimality, and where that is in doubt tries other starts and
/// higher ranks. It keeps the best values and the best lower bound that it meets.
template <int d>
class OptimumSearch {
 public:
  /// `descent` led to `minimum`, which must outlive the search.
  SPECSYNC_DETAIL_COLD OptimumSearch(Problem<d>& problem, const RefineOptions& options, Goal goal,
                                     const Buffer<GaugePrior<d>>& priors, const Values<d>& minimum,
                                     const Descent& descent)
      : problem_(problem),
        options_(options),
        monitor_(problem.monitor()),
        certifying_(goal == Goal::certified_optimum),
        plan_{{options.max_iterations, options.tolerance}, &monitor_, Stage::refinement, priors},
        minimum_(minimum),
        best_{{}, descent} {}

  /// `runner_up` is a start that is yet to be tried, or empty. `localized` is of the first start.
  SPECSYNC_DETAIL_COLD Optimum<d> run(const Values<d>& runner_up, bool localized,
                                      bool has_tried_chordal) {
    if (certifying_) direction_ = certify(minimum_.rotations);
    const bool in_doubt = best_.descent.converged() ? certifying_ || localized
                                                    : options_.max_iterations >= patient_iterations;
    if (!options_.escape_local_minima || !in_doubt) return std::move(best_);
    budget_ = first_budget();
    if (is_open()) try_start(runner_up);
    if (!problem_.graph().has_world()) {
      if (is_open()) try_start(other_start(Method::rotation_only, problem_));
      if (is_open() && !has_tried_chordal && problem_.route() == Route::factored) {
        try_start(other_start(Method::chordal, problem_));
      }
    }
    if (is_open() && certifying_ && !direction_.empty()) climb_staircase();
    return std::move(best_);
  }

 private:
  /// A few factors for the bisection, and a run of Lanczos.
  static constexpr double work_of_failed_certificate = 40;

  const Values<d>& best_values() const { return best_.values.empty() ? minimum_ : best_.values; }

  bool is_open() const {
    return !best_.certified && !best_.lost_to_roundoff && !monitor_.cancelled() && budget_ > 0;
  }

  /// In multiples of the first descent's work. With priors a failed certificate seldom passes
  /// later, so the search gets little. Otherwise it gets a few seconds at least.
  double first_budget() const {
    constexpr double with_priors = 4;
    constexpr double without_priors = 30;
    constexpr double blocks_in_seconds = 1e8;
    if (problem_.graph().has_world()) return with_priors * best_.descent.work;
    return std::max(without_priors * best_.descent.work,
                    blocks_in_seconds / static_cast<double>(problem_.pattern()->blocks()));
  }

  SPECSYNC_DETAIL_COLD void try_start(Values<d> values) {
    if (values.empty()) return;
    plan_.limits.max_work = budget_;
    Descent descent;
    try {
      const double cost = problem_.fit(values);
      descent = descend(problem_, IsotropicCost<d>(), values, cost, plan_);
    } catch (const NumericalError&) {
      return;  // the other starts may fare better
    }
    monitor_.record_time(&Timings::refinement);
    budget_ -= descent.work;
    best_.iterations += descent.iterations;
    if (!is_finite(descent.cost) || descent.cost >= best_.descent.cost) return;
    constexpr double same_minimum = 100;  // tolerances by which two descents to it may differ
    const bool differs =
        descent.cost < best_.descent.cost * (1 - same_minimum * options_.tolerance);
    if (!differs && best_.descent.converged() && !descent.converged()) return;
    best_.values = std::move(values);
    best_.descent = descent;
    if (certifying_ && differs) direction_ = certify(best_.values.rotations);
  }

  /// No cost is negative, so one that is zero but for roundoff needs no proof.
  SPECSYNC_DETAIL_COLD bool is_zero(double cost) const {
    constexpr double of_weakest_edge = 1e-13;  // an error of 2e-7 rad on it
    constexpr double of_representation = 4;    // twice the error that storing the poses leaves
    const auto is_within = [&](double reach) {
      return cost <= of_weakest_edge * problem_.scales().weakest +
                         of_representation * problem_.representation_cost(best_values(), reach);
    };
    if (!is_within(std::sqrt(huge))) return false;
    // A map is no larger than its edges end to end. Positions that have strayed beyond that must
    // not excuse their own cost.
    double length = 0;
    for (const Edge<d>& edge : problem_.graph().edges) {
      length += edge.from_arm().norm() + edge.to_arm().norm();
    }
    return is_within(length);
  }

  /// Returns a direction of negative curvature, if it fails and finds one.
  SPECSYNC_DETAIL_COLD Vector certify(const Vector& point) try {
    const double cost = best_.descent.cost;
    if (!monitor_.proceed(Stage::certificate, 0, cost)) return {};
    const double slack = options_.certificate_tolerance * cost;
    Certificate certificate{true};
    if (!is_zero(cost)) certificate = Certifier<d>(problem_, point, cost - slack, slack).run();
    monitor_.record_time(&Timings::certificate);
    budget_ -= work_of_failed_certificate;
    // The eigenvalue of an earlier failure may give a bound that the cost has since come down to.
    const bool is_bounded = best_.lower_bound && *best_.lower_bound >= cost - slack;
    best_.lower_bound = std::max(best_.lower_bound.value_or(0), certificate.lower_bound);
    best_.certified = certificate.holds || is_bounded;
    best_.is_probable = certificate.holds ? certificate.is_probable : is_bounded;
    best_.lost_to_roundoff = certificate.lost_to_roundoff && !best_.certified;
    return std::move(certificate.descent_direction);
  } catch (const Cancelled&) {
    return {};
  }

  /// The minimum at each higher rank gives a better bound, and is projected to a new start.
  SPECSYNC_DETAIL_COLD void climb_staircase() try {
    // A lifted minimum serves only the certificate, which needs it far finer than its own
    // tolerance.
    constexpr double loosest = 1e-8;
    constexpr double share_of_certificate = 1e-3;
    const double tolerance =
        std::max(options_.tolerance,
                 std::min(loosest, share_of_certificate * options_.certificate_tolerance));
    LiftedModel<d> model(problem_, best_values().rotations);
    Vector direction = direction_;
    while (is_open() && model.raise_rank(direction)) {
      model.work = 0;
      const Descent lifted =
          trust_region(model, model.cost(), {options_.max_iterations, tolerance, 0, budget_ / 2},
                       monitor_, Stage::refinement);
      budget_ -= lifted.work;
      best_.iterations += lifted.iterations;
      try_start(model.projected());
      if (!best_.certified) direction = certify(model.point());
    }
  } catch (const NumericalError&) {
    return;  // what the lower ranks have shown still holds
  }

  Problem<d>& problem_;
  RefineOptions options_;
  Monitor& monitor_;
  bool certifying_;
  DescentPlan<d> plan_;
  const Values<d>& minimum_;
  Optimum<d> best_;
  double budget_ = 0;  ///< the work that the search may still spend
  Vector direction_;   ///< from the failed certificate of the best values
};

}  // namespace specsync::detail
