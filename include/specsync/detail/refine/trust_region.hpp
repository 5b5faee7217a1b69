#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/linalg/conjugate_gradients.hpp"
#include "specsync/detail/model/monitor.hpp"

namespace specsync::detail {

/// A cost on a manifold, with its model cost + 2 g^T x + x^T H x at the point in hand.
class LocalModel {
 public:
  virtual ~LocalModel() = default;

  /// Builds the model, and returns g. `near_minimum` says that the last step gained little.
  virtual const Vector& expand(bool near_minimum) = 0;
  virtual void hessian(const double* in, double* out) = 0;
  virtual void precondition(const double* in, double* out) = 0;

  /// The cost after a step, which accept() then makes the point in hand.
  virtual double try_step(const Vector& step) = 0;
  virtual void accept() = 0;

  /// The effort so far, in about the time of a solve with a factor.
  double work = 0;
  /// Whether the preconditioner is so near H that r^T P^-1 r is about the decrease to be had.
  bool is_well_preconditioned = false;
  bool is_exactly_preconditioned = false;
  int max_steps = 300;  ///< of conjugate gradients on this model
};

struct DescentLimits {
  int max_iterations;
  double tolerance;       ///< the share of the cost that a step must promise
  double negligible = 0;  ///< a cost that is mere rounding
  double max_work = huge;
};

struct Descent {
  double cost = huge;
  int iterations = 0;
  bool converged = false;
  double work = 0;
};

/// The Riemannian trust-region method. It never raises the cost.
SPECSYNC_DETAIL_COLD inline Descent trust_region(LocalModel& model, double cost,
                                                 const DescentLimits& limits, Monitor& monitor,
                                                 Stage stage) {
  Descent descent{cost, 0, cost <= limits.negligible};
  const Vector* gradient = nullptr;
  double radius = std::sqrt(cost);  // a step's squared norm is about the cost it removes
  double gain = huge;
  bool stalled = false;
  while (!descent.converged && descent.iterations < limits.max_iterations &&
         model.work < limits.max_work && monitor.proceed(stage, descent.iterations, descent.cost)) {
    const double negligible = limits.tolerance * descent.cost + limits.negligible;
    if (gradient == nullptr) gradient = &model.expand(gain < 0.2 * descent.cost);
    double leftover = 0;
    const auto target = [&](double rz) {
      // Solving more exactly as the gradient shrinks makes the convergence superlinear.
      const double forcing = std::clamp(rz / descent.cost, 1e-6, 1e-2);
      leftover = std::max(forcing * rz, (model.is_well_preconditioned ? 0.1 : 1e-3) * negligible);
      return leftover;
    };
    const auto hessian = [&](const double* in, double* out) { model.hessian(in, out); };
    const auto precondition = [&](const double* in, double* out) { model.precondition(in, out); };
    const CgStep step =
        conjugate_gradients(*gradient, hessian, precondition,
                            {target, model.max_steps, radius, model.is_exactly_preconditioned});
    if (!is_finite(step.decrease) || (step.steps == 0 && !step.converged)) break;
    // An old preconditioner can stall on stiff edges, so a tiny unfinished step is tried once more.
    stalled = !stalled && step.decrease > 0 && step.decrease <= negligible && !step.converged;
    descent.converged = step.decrease <= negligible && !stalled;
    if (stalled) gradient = nullptr;
    if (step.decrease <= 0) break;

    ++descent.iterations;
    const double trial = model.try_step(step.x);
    const double achieved = is_finite(trial) ? descent.cost - trial : -descent.cost;
    if (achieved < 0.25 * step.decrease) radius = step.length / 4;
    if (achieved > 0.75 * step.decrease && step.at_boundary) radius *= 2.5;
    if (achieved <= 0) continue;
    model.accept();
    gradient = nullptr;
    // The gains shrink at least as fast as they have, so the next one can be foreseen.
    const bool foreseen = gain < huge && step.converged && model.is_well_preconditioned &&
                          leftover + achieved * (achieved / gain) <= negligible &&
                          achieved < 1e-4 * trial;
    gain = achieved;
    descent.cost = trial;
    descent.converged = descent.converged || foreseen || trial <= limits.negligible;
  }
  descent.work = model.work;
  return descent;
}

}  // namespace specsync::detail
