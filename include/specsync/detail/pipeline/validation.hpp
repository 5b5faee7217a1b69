#pragma once

#include "specsync/options.hpp"
#include "specsync/pose_graph.hpp"

namespace specsync::detail {

inline void require_share(const char* name, double value) {
  require(value > 0 && value < 1, name, value, "above 0 and below 1");
}

inline void validate(const EigenOptions& options) {
  require_enumerator("eigen.route", options.route, Route::matrix_free);
  require_enumerator("eigen.solver", options.solver, Eigensolver::spectra);
  constexpr double finest = 1e-14;   // the roundoff of a product
  constexpr double coarsest = 1e-3;  // beyond it, an iteration can stop at the wrong pairs
  require(options.tolerance >= finest && options.tolerance <= coarsest, "eigen.tolerance",
          options.tolerance, "from 1e-14 to 1e-3");
  require(options.max_products > 0, "eigen.max_products", options.max_products, "positive");
}

/// The options that the online solver has too.
template <class AnyOptions>
void validate_shared(const AnyOptions& options) {
  require_enumerator("robust.trust", options.robust.trust, Trust::nothing);
  if (const auto threshold = options.robust.threshold) {
    require(*threshold > 0, "robust.threshold", *threshold, "positive and finite");
  }
  check_kernel(options.kernel);
  require_enumerator("covariance_frame", options.covariance_frame, CovarianceFrame::world);
  require(options.threads >= 0, "threads", options.threads, "at least 0");
}

template <int d>
void require_measurements(const FactorList<d>& input) {
  if (input.size() == 0) throw InputError("the graph is empty, but needs at least one measurement");
}

/// For rotation averaging, which has no use for them. Any other residual is left for validate().
template <int d>
SPECSYNC_DETAIL_COLD void drop_rangelike(FactorList<d>& input) {
  for (int source = input.edges(); source < input.size(); ++source) {
    if (!input.residual(source).is_rangelike()) return;
  }
  if (input.edges() > 0) input.drop_residuals();
}

template <int d>
SPECSYNC_DETAIL_COLD void validate(const FactorList<d>& input, const Options<d>& options) {
  require_measurements(input);
  require_enumerator("method", options.method, Method::odometry);
  require_enumerator("objective", options.objective, Objective::rotations);
  require_enumerator("goal", options.goal, Goal::certified_optimum);
  if (options.objective == Objective::rotations && input.edges() < input.size()) {
    throw InputError(
        "a graph with residuals needs Objective::poses, since they may depend on positions");
  }
  validate_shared(options);
  validate(options.eigen);
  const RefineOptions& refine = options.refine;
  require(refine.max_iterations >= 0, "refine.max_iterations", refine.max_iterations, "at least 0");
  require_share("refine.tolerance", refine.tolerance);
  require_share("refine.certificate_tolerance", refine.certificate_tolerance);
  const int samples = options.bounds.noise_samples;
  require(samples >= 0, "bounds.noise_samples", samples, "at least 0");
  const auto count = [&](FactorKind kind) { return static_cast<std::size_t>(input.count(kind)); };
  for (const std::size_t index : options.robust.trusted) {
    require(index < count(FactorKind::measurement), "an index in robust.trusted", index,
            "below the graph's size");
  }
  for (const std::size_t index : options.robust.trusted_observations) {
    require(index < count(FactorKind::observation), "an index in robust.trusted_observations",
            index, "below the number of observations");
  }
}

}  // namespace specsync::detail
