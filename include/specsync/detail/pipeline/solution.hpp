#pragma once

#include <algorithm>
#include <optional>
#include <string>
#include <utility>

#include "specsync/detail/cost/chi_squared.hpp"
#include "specsync/detail/pipeline/warnings.hpp"
#include "specsync/detail/solve/optimum_search.hpp"
#include "specsync/detail/spectral/bounds.hpp"

// The results of the stages of spectral_init(), and the Solution that takes them.

namespace specsync::detail {

/// Whether the first estimate only starts a descent. Else it is the answer.
template <int d>
bool descends(const Options<d>& options) {
  return options.goal != Goal::initialization || options.full_information;
}

template <int d>
bool wants_bounds(const BoundsOptions<d>& options) {
  return options.enabled || options.truth || options.noise_samples > 0;
}

/// The matrices of the cost that a call's descents end on. `scalar` stands for the isotropic cost,
/// which will not do if it leaves measurements out.
template <int d>
Matrices final_matrices(const Problem<d>& problem, const Options<d>& options) {
  if (options.full_information) return Matrices::whole;
  const bool refines = options.goal != Goal::initialization;
  return refines && problem.scales().left_out > 0 ? Matrices::where_partial : Matrices::scalar;
}

/// Whether the call refines and certifies under the isotropic cost.
template <int d>
bool seeks_isotropic_optimum(const Problem<d>& problem, const Options<d>& options) {
  return options.goal != Goal::initialization && problem.scales().left_out == 0 &&
         problem.graph().kernels == nullptr && !problem.graph().residuals;
}

/// Whether the call may leave the minimum that its start leads to.
template <int d>
bool explores(const Options<d>& options) {
  return options.refine.escape_local_minima && options.refine.max_iterations > 0;
}

/// Whether a caller's start is taken with its translations. Else they are fitted to its rotations.
template <int d>
bool keeps_given_translations(const Problem<d>& problem, const Options<d>& options) {
  return options.full_information || problem.scales().left_out > 0;
}

/// The chordal estimate, as a rival to one whose eigenvectors have localized.
template <int d>
struct ChordalRival {
  Values<d> values;  ///< empty if it was not asked for, or cannot be had
  bool is_cheaper = false;
};

template <int d>
struct LocalMinimum {
  Values<d> values;
  Descent descent = {};
  double initial_cost = 0;
};

template <int d>
struct Chi2Minimum {
  Values<d> values;
  Descent descent = {};
  double initial_cost = 0;  ///< isotropic, and before any refinement
};

template <int d>
struct RobustMinimum {
  Chi2Minimum<d> minimum;
  WarningLog warnings;
};

/// What ranges and bearings leave open.
template <int d>
struct Determination {
  Buffer<int> undetermined;  ///< poses and landmarks, perhaps more than once
  Buffer<int> unturned;      ///< poses whose rotation no residual depends on
  Values<d> values;          ///< empty unless a part has found a better place
  Convergence convergence = Convergence::converged;  ///< of the descent from there
};

template <int d>
struct BoundsReport {
  std::optional<Bounds> bounds = std::nullopt;
  Spectrum<d> spectrum = {};  ///< the d + 1 smallest pairs of Q
  std::size_t withheld = 0;   ///< eigenvalues that did not converge
};

/// What the values that are returned cost.
struct Fit {
  double cost = 0;      ///< isotropic
  double constant = 0;  ///< the same, of the edges between fixed vertices
  std::optional<double> chi2 = std::nullopt;
  std::size_t degrees_of_freedom = 0;  ///< of chi2
  std::optional<double> robust_cost = std::nullopt;
  /// With that: of the edges, and then of those between fixed vertices.
  Vector kernel_weights = {};
};

struct Diagnosis {
  Fit fit;
  WarningLog warnings = {};
  /// Else the isotropic cost misrepresents measurements, and its optimum is no answer.
  bool honours_all = true;
  bool floats = false;  ///< its world is there only for residuals, which have not needed it
};

/// What is left after a stage has failed, or the caller has cancelled.
template <int d>
struct Fallback {
  Values<d> values;  ///< empty if those so far will do
  Fit fit = {};
};

/// What is known of one component. A stage only reads it, and returns a result of its own. That is
/// taken here once the stage has succeeded, so a failure leaves all as it was.
template <int d>
class Solution {
 public:
  SPECSYNC_DETAIL_COLD Solution(const Problem<d>& problem, const Options<d>& options)
      : problem_(problem), options_(options) {
    const IndexedGraph<d>& graph = problem.graph();
    if (descends(options)) summary.convergence = Convergence::cut_short;
    if (!graph.edges.empty()) return;
    values = Values<d>::identity(graph);  // which is as good as any
    summary.certified =
        options.goal == Goal::certified_optimum && graph.kernels == nullptr && !graph.residuals;
    if (descends(options)) summary.convergence = Convergence::converged;
  }
  SPECSYNC_DETAIL_COLD ~Solution() = default;

  Values<d> values;     ///< the best so far; the translations may be missing before a descent
  Values<d> runner_up;  ///< a start that is yet to be tried, if there is one
  bool has_localized = false;
  bool has_chordal_rival = false;      ///< as the values' start, or as the runner-up
  Descent descent;                     ///< on the isotropic cost, that led to the values
  std::optional<double> initial_cost;  ///< once a descent has left it
  bool floats = false;                 ///< as in Diagnosis
  Buffer<int> undetermined;            ///< as in Determination
  Buffer<int> unturned;
  Fit fit;
  Component summary;  ///< without its ids and costs
  WarningLog warnings;

  /// Whether the translations are yet to be fitted to the rotations.
  bool lacks_translations() const {
    return !initial_cost && !problem_.graph().has_world() && !is_as_given();
  }

  /// Whether the translations are to be the best for the rotations, under the isotropic cost.
  bool has_fitted_translations() const {
    return !is_as_given() && !minimizes_chi2_ && problem_.scales().left_out == 0 &&
           !problem_.graph().residuals;
  }

  SPECSYNC_DETAIL_COLD void take(Estimate<d>&& estimate) {
    has_localized = estimate.has_localized();
    values = std::move(estimate.values);
    runner_up = std::move(estimate.runner_up);
    summary.start = estimate.start;
    summary.safeguarded = estimate.safeguarded;
    summary.lower_bound = estimate.lower_bound;
    summary.smallest_singular_value = estimate.smallest_singular_value;
    summary.eigensolver = estimate.spectrum.solver;
    list_eigenvalues(estimate.spectrum);
    if (!estimate.spectrum.lost_to_roundoff) return;
    warn_of_roundoff(
        warnings, RoundoffHarm::eigenvectors,
        "rounding may have spoiled the eigenvectors: the weights span too many orders of "
        "magnitude for double precision, and the graph is too densely joined for more");
  }

  /// The cheaper start goes first, since a certificate for it would spare the other.
  SPECSYNC_DETAIL_COLD void take(ChordalRival<d>&& rival) {
    if (rival.values.empty()) return;
    has_chordal_rival = true;
    runner_up = std::move(rival.values);
    if (!rival.is_cheaper) return;
    std::swap(values, runner_up);
    summary.safeguarded = true;
  }

  SPECSYNC_DETAIL_COLD void take(Values<d>&& result) {
    if (!result.empty()) values = std::move(result);
  }

  SPECSYNC_DETAIL_COLD void take(LocalMinimum<d>&& result) {
    take(std::move(result.values));
    initial_cost = result.initial_cost;
    summary.iterations += result.descent.iterations;
    take_descent(result.descent);
  }

  SPECSYNC_DETAIL_COLD void take(Optimum<d>&& result) {
    take(std::move(result.values));
    summary.iterations += result.iterations;
    take_descent(result.descent);
    summary.certified = result.certified;
    summary.certificate_is_probable = result.is_probable;
    raise_lower_bound(result.lower_bound);
    if (!result.lost_to_roundoff) return;
    warn_of_roundoff(
        warnings, RoundoffHarm::certificate,
        "the certificate is withheld, since rounding could exceed its tolerance: the weights "
        "span too many orders of magnitude, or the cost is too near zero");
  }

  SPECSYNC_DETAIL_COLD void take(Chi2Minimum<d>&& result) {
    take(std::move(result.values));
    initial_cost = result.initial_cost;
    summary.iterations += result.descent.iterations;
    summary.convergence = result.descent.convergence;
    minimizes_chi2_ = true;
  }

  SPECSYNC_DETAIL_COLD void take(RobustMinimum<d>&& result) {
    take(std::move(result.minimum));
    warnings.add(result.warnings);
  }

  SPECSYNC_DETAIL_COLD void take(Determination<d>&& result) {
    if (!result.values.empty()) summary.convergence = result.convergence;
    take(std::move(result.values));
    undetermined = std::move(result.undetermined);
    unturned = std::move(result.unturned);
  }

  SPECSYNC_DETAIL_COLD void take(BoundsReport<d>&& result) {
    summary.bounds = std::move(result.bounds);
    warnings.add(WarningKind::bound_withheld, result.withheld, "a bound is left out",
                 {", since its eigenvalue did not converge in eigen.max_products = ",
                  options_.eigen.max_products, " products"});
    if (result.spectrum.lost_to_roundoff) {
      warn_of_roundoff(
          warnings, RoundoffHarm::bounds,
          "the bounds are weakened by rounding: the weights span too many orders of magnitude");
    }
    if (!result.spectrum.converged()) return;
    list_eigenvalues(result.spectrum);
    raise_lower_bound(result.spectrum.relaxation_value(problem_.graph().frames()));
  }

  SPECSYNC_DETAIL_COLD void take(Diagnosis&& result) {
    take_fit(result.fit);
    warnings.add(result.warnings);
    floats = result.floats;
    if (!result.honours_all) summary.certified = summary.certificate_is_probable = false;
  }

  SPECSYNC_DETAIL_COLD void take(Fallback<d>&& result) {
    if (!result.values.empty()) {
      withdraw_claims_on_values();
      if (summary.convergence != Convergence::no_descent) {
        summary.convergence = Convergence::cut_short;
      }
    }
    take(std::move(result.values));
    take_fit(result.fit);
  }

 private:
  bool is_as_given() const {
    return summary.start == Start::given && keeps_given_translations(problem_, options_);
  }

  void take_descent(const Descent& latest) {
    descent = latest;
    if (!options_.full_information) summary.convergence = latest.convergence;
  }

  /// Every bound has its allowance for roundoff, so one above the cost shows a fault.
  SPECSYNC_DETAIL_COLD void take_fit(const Fit& final_fit) {
    fit = final_fit;
    if (problem_.graph().residuals) {  // these were of the proxies
      summary.lower_bound.reset();
      summary.eigenvalues.clear();
    }
    if (!summary.lower_bound || *summary.lower_bound <= fit.cost) return;
    warn_of_roundoff(
        warnings, RoundoffHarm::poses, "the lower bound ",
        {*summary.lower_bound, " is above the cost ", fit.cost,
         ", so an eigenpair was missed or rounding exceeded its allowance; no bound or "
         "certificate is given, and the poses are in doubt"});
    summary.lower_bound.reset();
    withdraw_claims_on_values();
  }

  SPECSYNC_DETAIL_COLD void withdraw_claims_on_values() {
    summary.bounds.reset();
    summary.certified = summary.certificate_is_probable = false;
  }

  SPECSYNC_DETAIL_COLD void list_eigenvalues(const Spectrum<d>& spectrum) {
    const Buffer<int> order = ascending_order(spectrum.values);
    summary.eigenvalues = std::vector<double>(order.size());
    for (Index k = 0; k < order.size(); ++k) summary.eigenvalues[k] = spectrum.values[order[k]];
  }

  void raise_lower_bound(std::optional<double> bound) {
    if (bound) summary.lower_bound = std::max(*bound, summary.lower_bound.value_or(0));
  }

  const Problem<d>& problem_;
  const Options<d>& options_;
  bool minimizes_chi2_ = false;
};

}  // namespace specsync::detail
