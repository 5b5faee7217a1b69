#pragma once

#include <algorithm>
#include <optional>
#include <utility>
#include <vector>

#include "specsync/detail/bounds/bounds.hpp"
#include "specsync/detail/pipeline/call.hpp"
#include "specsync/detail/refine/optimum_search.hpp"
#include "specsync/detail/robust/outlier_search.hpp"

namespace specsync::detail {

/// The stages of spectral_init() for one connected network, and what they hand to each other.
template <int d>
class ComponentSolver {
 public:
  SPECSYNC_DETAIL_COLD ComponentSolver(Network<d> network, Call<d>& call)
      : network_(std::move(network)),
        call_(call),
        options_(call.options),
        monitor_(call.monitor),
        warnings_(call.builder.result.warnings),
        problem_(network_, analyse(network_), {options_.eigen, options_.threads, &monitor_}) {
    monitor_.book(&Timings::analysis);
  }
  SPECSYNC_DETAIL_COLD ~ComponentSolver() = default;

  Problem<d>& q() { return problem_; }
  bool has_edges() const { return !network_.edges.empty(); }

  /// Whether the paper's estimator is asked for, and applies as it stands.
  bool is_papers_case() const {
    return options_.method == Method::spectral && !options_.start && !network_.has_world &&
           (problem_.scales().all_positive || rotations_are_tied(network_));
  }

  SPECSYNC_DETAIL_COLD Estimate<d> other_estimate() {
    return options_.start && !network_.ids.empty() ? given_estimate(network_, *options_.start)
                                                   : initialize(options_.method, problem_);
  }

  SPECSYNC_DETAIL_COLD void start_from(Estimate<d> estimate) {
    estimate_ = std::move(estimate);
    report_.start = estimate_.start;
    report_.lower_bound = estimate_.lower_bound;
    report_.smallest_singular_value = estimate_.smallest_singular_value;
    report_eigenvalues(estimate_.spectrum);
    warn(warnings_, WarningKind::rounding, estimate_.spectrum.swamped ? 1 : 0,
         {"rounding may have spoiled the eigenvectors: the weights span too many orders of "
          "magnitude for double precision, and the graph is too densely joined for more"});
    if (network_.has_world) {
      fit_unless_given();
      free_ = FreeDirections<d>(problem_, placement());
      free_.apply_convention(placement(), !starts_at_given_poses());
    }
    monitor_.book(&Timings::initialization);
  }

  /// True if it has rejected edges. The components of the rest then wait for their own turn.
  SPECSYNC_DETAIL_COLD bool reject_outliers() {
    fit_unless_given();
    OutlierSearch<d> search(problem_, call_.trusted_edges(problem_), options_.robust.threshold,
                            options_.full_information);
    const Hypothesis<d> verdict = search.run(placement());
    monitor_.book(&Timings::rejection);
    if (monitor_.cancelled()) return false;
    Result<d>& result = call_.builder.result;
    if (!options_.robust.threshold && !result.noise_scale) result.noise_scale = search.scale;
    warn(warnings_, WarningKind::rejection_unsettled, search.settled ? 0 : 1,
         {"outlier rejection did not settle, so edges near the threshold may be misjudged"});
    Network<d> kept = network_;
    kept.edges.shrink_to(0);
    for (Index e = 0; e < network_.edges.size(); ++e) {
      const Edge<d>& edge = network_.edges[e];
      // A view or a landmark is of no use on its own, so it keeps the edge that fits it best.
      const bool attaches = verdict.beliefs[e].scaffold &&
                            (!problem_.has_translations() || edge.to >= network_.world() ||
                             edge.from >= network_.world());
      if (attaches) {
        warn(warnings_, WarningKind::weakly_attached, 1,
             {"a vertex hangs by one measurement that its others contradict (first: ",
              name_of(edge), "), and may be misplaced"});
      }
      if (verdict.beliefs[e].kept() || attaches) {
        kept.edges.push_back(edge);
      } else {
        call_.builder.reject(edge, error_in_units(edge, verdict.placement));
      }
    }
    if (kept.edges.size() == network_.edges.size()) return false;
    const std::size_t splits = call_.postpone(std::move(kept)) - 1;
    warn(warnings_, WarningKind::rejection_split_graph, splits,
         {"rejection split the graph into more components: no consistent edges join them"});
    return true;
  }

  SPECSYNC_DETAIL_COLD void refine() {
    RefineOptions options = options_.refine;
    options.escape_local_minima = options.escape_local_minima && free_.are_exact();
    Optimum<d> optimum =
        OptimumSearch<d>(problem_, options, options_.goal, free_.brakes(problem_.unit()))
            .run(estimate_);
    report_.certified = optimum.certified;
    raise_lower_bound(optimum.lower_bound);
    warn(warnings_, WarningKind::rounding, optimum.swamped ? 1 : 0,
         {"the certificate is withheld, since rounding could exceed its tolerance: the weights "
          "span too many orders of magnitude, or the cost is too near zero"});
    warn_if_unconverged(optimum.descent, "refinement");
    take(optimum);
    free_.apply_convention(placement(), false);
    monitor_.book(&Timings::refinement);
  }

  SPECSYNC_DETAIL_COLD void recover_translations() {
    if (!initial_cost_ && !starts_at_given_poses()) {
      problem_.fit_translations(placement().rotations.data(), placement().translations);
    }
    free_.apply_convention(placement(), false);
    monitor_.book(&Timings::translations);
  }

  SPECSYNC_DETAIL_COLD void minimize_chi2() {
    if (!initial_cost_) initial_cost_ = total_cost(network_.edges, placement());
    // Far from the isotropic optimum, that cost is the safer guide.
    const bool is_near = *initial_cost_ < 2 * report_.lower_bound.value_or(0);
    if (options_.goal == Goal::initialization && !options_.start && !is_near) {
      RefineOptions rough = options_.refine;
      rough.tolerance = 1e-2;
      Optimum<d> optimum =
          OptimumSearch<d>(problem_, rough, Goal::local_minimum, free_.brakes(problem_.unit()))
              .run_once(estimate_);
      take(optimum);
    }
    ChiSquared<d> chi2(network_);
    chi2.hold_open_axes(network_, placement());
    const DescentLimits limits{options_.refine.max_iterations, options_.refine.tolerance};
    const Descent descent =
        descend<d>(problem_, chi2, placement(), chi2.cost(network_.edges, placement(), nullptr),
                   {limits, &monitor_, Stage::full_information, free_.brakes(problem_.unit())});
    report_.iterations += descent.iterations;
    warn_if_unconverged(descent, "the descent on chi2");
    free_.apply_convention(placement(), false);
    monitor_.book(&Timings::full_information);
  }

  SPECSYNC_DETAIL_COLD void evaluate_bounds() {
    const double cost = total_cost(network_.edges, placement());
    if (network_.frames() < 2 || !monitor_.proceed(Stage::bounds, 0, cost)) return;
    BoundEvaluator<d> evaluator(problem_, options_.bounds);
    report_.bounds = evaluator.evaluate(placement(), cost);
    warn(warnings_, WarningKind::bound_withheld, evaluator.withheld,
         {"a bound is left out, since its eigenvalue did not converge in eigen.max_products = ",
          options_.eigen.max_products, " products"});
    warn(warnings_, WarningKind::rounding, evaluator.spectrum.swamped ? 1 : 0,
         {"the bounds are weakened by rounding: the weights span too many orders of magnitude"});
    if (evaluator.spectrum.converged()) {
      report_eigenvalues(evaluator.spectrum);
      raise_lower_bound(evaluator.spectrum.relaxation_value(network_.frames()));
    }
    monitor_.book(&Timings::bounds);
  }

  /// Leaves valid poses after a stage has broken off, by odometry if there are no better.
  SPECSYNC_DETAIL_COLD void salvage(const char* cause = nullptr) {
    if (cause != nullptr) {
      call_.fail(
          text("the component of id ", network_.ids.empty() ? 0 : network_.ids[0], ": ", cause));
    }
    broke_off_ = true;
    if (placement().rotations.empty()) placement() = chained_placement(network_);
    try {
      fit_unless_given();
    } catch (const NumericalError&) {
      placement() = chained_placement(network_);
    }
  }

  /// Checks the claims against the cost of what is returned, and adds it all to the result.
  SPECSYNC_DETAIL_COLD void report() {
    if (!has_edges()) {
      placement() = Placement<d>::at_rest(network_);
      report_.certified = options_.goal == Goal::certified_optimum;
    }
    Vector costs(network_.edges.size(), network_.arena());
    double cost = total_cost(network_.edges, placement(), costs.data());
    if (!is_finite(cost)) {
      placement() = {};
      report_.certified = false;
      salvage("the arithmetic overflowed");
      cost = total_cost(network_.edges, placement(), costs.data());
    }
    check_claims(cost);
    if (has_edges() && !broke_off_) diagnose(cost, costs);
    const double constant = total_cost(network_.constants, placement());
    report_.cost = cost + constant;
    report_.initial_cost = initial_cost_.value_or(cost) + constant;
    if (report_.lower_bound) *report_.lower_bound += constant;
    report_.route = problem_.route();
    report_.arithmetic = problem_.arithmetic();
    if (options_.full_information) report_chi2();
    if (!problem_.scales().all_positive || network_.has_world) {
      call_.builder.list_loose_poses(network_);
    }
    call_.builder.add(network_, std::move(report_), placement());
  }

 private:
  Placement<d>& placement() { return estimate_.placement; }

  bool starts_at_given_poses() const {
    return options_.full_information && estimate_.start == Start::given;
  }

  void fit_unless_given() {
    if (!starts_at_given_poses()) problem_.fit(placement());
  }

  void take(Optimum<d>& optimum) {
    placement() = std::move(optimum.placement);
    initial_cost_ = optimum.initial_cost;
    report_.iterations += optimum.iterations;
  }

  SPECSYNC_DETAIL_COLD void report_eigenvalues(const Spectrum<d>& spectrum) {
    report_.eigenvalues.clear();
    for (const int k : ascending_order(spectrum.values)) {
      report_.eigenvalues.push_back(spectrum.values[k]);
    }
  }

  void raise_lower_bound(std::optional<double> bound) {
    if (bound) report_.lower_bound = std::max(*bound, report_.lower_bound.value_or(0));
  }

  void warn_if_unconverged(const Descent& descent, const char* what) {
    const bool at_limit = descent.iterations >= options_.refine.max_iterations;
    warn(warnings_, WarningKind::iteration_limit, descent.converged || monitor_.cancelled() ? 0 : 1,
         {what, at_limit ? " reached its iteration limit" : " was cut short",
          " before it converged"});
  }

  /// Every bound has its allowance for rounding, so one above the cost shows a fault.
  void check_claims(double cost) {
    if (report_.lower_bound.value_or(0) <= cost) return;
    warn(warnings_, WarningKind::rounding, 1,
         {"the lower bound ", *report_.lower_bound, " is above the cost ", cost,
          ", so an eigenpair was missed or rounding exceeded its allowance; no bound or "
          "certificate is given, and the poses are in doubt"});
    report_.lower_bound.reset();
    report_.bounds.reset();
    report_.certified = false;
  }

  SPECSYNC_DETAIL_COLD void diagnose(double cost, const Vector& costs) {
    const bool refined = options_.goal != Goal::initialization || options_.full_information;
    const bool localized =
        estimate_.has_localized() && !report_.certified && !options_.full_information;
    const bool is_far = !refined && report_.lower_bound &&
                        cost > 3 * *report_.lower_bound + 1e3 * problem_.rounding();
    const bool is_chained = options_.method == Method::odometry && !refined;  // it fits no closure
    if (!options_.robust.enabled && !is_chained) {
      warn_of_suspects(warnings_, network_, placement(), costs);
    }
    if (localized) {
      warn(warnings_, WarningKind::localized, 1,
           {"the eigenvectors have localized (smallest block singular value ",
            *report_.smallest_singular_value, "), so the estimate may be poor: ",
            refined ? "only a certificate can rule that out"
                    : "refine it, by --refine (Goal::local_minimum)"});
    } else if (is_far) {
      warn(warnings_, WarningKind::far_from_bound, 1,
           {"the cost ", cost, " is far above its lower bound ", *report_.lower_bound,
            "; --refine (Goal::local_minimum) may lower it much"});
    }
    warn_of_free_directions(warnings_, network_, free_);
    warn_of_partial_information(warnings_, network_);
  }

  /// A certificate is about the isotropic cost, and so at most about the descent's start.
  SPECSYNC_DETAIL_COLD void report_chi2() {
    const ChiSquared<d> chi2(network_);
    Result<d>& result = call_.builder.result;
    result.start_certified =
        std::exchange(report_.certified, false) && (result.start_certified || !result.chi2);
    result.chi2 = result.chi2.value_or(0) + chi2.cost(network_.edges, placement(), nullptr) +
                  chi2.cost(network_.constants, placement(), nullptr);
  }

  Network<d> network_;
  Call<d>& call_;
  const Options<d>& options_;
  Monitor& monitor_;
  std::vector<Warning>& warnings_;
  Problem<d> problem_;
  Estimate<d> estimate_;  ///< its placement is the best so far
  FreeDirections<d> free_;
  Component report_;
  std::optional<double> initial_cost_;  ///< once a descent has left it
  bool broke_off_ = false;
};

}  // namespace specsync::detail
