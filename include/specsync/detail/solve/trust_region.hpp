#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/base/monitor.hpp"
#include "specsync/detail/linalg/conjugate_gradients.hpp"

namespace specsync::detail {

/// Work is counted in solves with a factor. A sweep over all edges takes about this many.
inline constexpr double work_of_a_sweep = 3;

/// By the share of its promised decrease that a step achieved.
enum class StepQuality { poor, fair, good, better_than_promised };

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
  /// Hears how well it has foreseen that cost. True if it wants to be built anew.
  virtual bool adapt(StepQuality /*quality*/) { return false; }

  /// The effort so far.
  double work = 0;
  /// Whether the preconditioner is so near H that r^T P^-1 r is about the decrease to be had.
  bool is_well_preconditioned = false;
  bool is_exactly_preconditioned = false;
  /// Of conjugate gradients. Beyond this, a new model gains more than further steps on the old one.
  static constexpr int most_steps = 300;
  int max_steps = most_steps;
};

/// A lower limit on the iterations asks for a polish. A descent that reaches this one is in
/// trouble.
inline constexpr int patient_iterations = 50;

struct DescentLimits {
  int max_iterations;
  double tolerance;       ///< the share of the cost that a step must promise
  double negligible = 0;  ///< a cost that is mere roundoff
  double max_work = huge;
};

struct Descent {
  double cost = huge;
  int iterations = 0;
  Convergence convergence = Convergence::cut_short;
  double work = 0;
  bool was_curbed = false;  ///< whether the radius cut the last step short

  bool converged() const { return convergence == Convergence::converged; }
};

inline StepQuality quality_of(const CgStep& step, double achieved) {
  constexpr double poor = 0.25;
  constexpr double good = 0.75;
  if (achieved < poor * step.decrease) return StepQuality::poor;
  if (achieved > (2 - good) * step.decrease) return StepQuality::better_than_promised;
  return achieved > good * step.decrease ? StepQuality::good : StepQuality::fair;
}

/// The usual rule (Nocedal and Wright).
inline double next_radius(double radius, const CgStep& step, StepQuality quality) {
  constexpr double shrinkage = 4;
  constexpr double growth = 2.5;
  if (quality == StepQuality::poor) return step.length / shrinkage;
  return quality >= StepQuality::good && step.at_boundary ? growth * radius : radius;
}

/// The Riemannian trust-region method. It never raises the cost.
SPECSYNC_DETAIL_COLD inline Descent trust_region(LocalModel& model, double cost,
                                                 const DescentLimits& limits, Monitor& monitor,
                                                 Stage stage) {
  // A step that gains less than this share of the cost is near enough for Newton's model.
  constexpr double small_gain = 0.2;
  // And after one that gains less than this, the convergence is superlinear.
  constexpr double final_gain = 1e-4;
  // Conjugate gradients reduce the squared residual by a factor in this range.
  constexpr double least_forcing = 1e-6;
  constexpr double most_forcing = 1e-2;
  // They leave this share of a negligible decrease, and less where the preconditioner may hide
  // some.
  constexpr double leftover_share = 0.1;
  constexpr double cautious_share = 1e-3;

  Descent descent{cost};
  bool converged = cost <= limits.negligible;
  const Vector* gradient = nullptr;
  double radius = std::sqrt(cost);  // a step's squared norm is about the cost it removes
  double gain = huge;
  bool stalled = false;
  while (!converged && descent.iterations < limits.max_iterations && model.work < limits.max_work &&
         monitor.proceed(stage, descent.iterations, descent.cost)) {
    const double negligible = limits.tolerance * descent.cost + limits.negligible;
    if (gradient == nullptr) gradient = &model.expand(gain < small_gain * descent.cost);
    double leftover = 0;
    const auto target = [&](double rz) {
      // Solving more exactly as the gradient shrinks makes the convergence superlinear.
      const double forcing = std::clamp(rz / descent.cost, least_forcing, most_forcing);
      leftover =
          std::max(forcing * rz,
                   (model.is_well_preconditioned ? leftover_share : cautious_share) * negligible);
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
    converged = step.decrease <= negligible && !stalled;
    if (stalled) gradient = nullptr;
    if (step.decrease <= 0) break;

    ++descent.iterations;
    descent.was_curbed = step.at_boundary;
    const double trial = model.try_step(step.x);
    const double achieved = is_finite(trial) ? descent.cost - trial : -descent.cost;
    const StepQuality quality = quality_of(step, achieved);
    radius = next_radius(radius, step, quality);
    if (model.adapt(quality)) gradient = nullptr;
    if (achieved <= 0) continue;
    model.accept();
    gradient = nullptr;
    // The gains shrink at least as fast as they have, so the next one can be foreseen.
    const bool foreseen = gain < huge && step.converged && model.is_well_preconditioned &&
                          leftover + achieved * (achieved / gain) <= negligible &&
                          achieved < final_gain * trial;
    gain = achieved;
    descent.cost = trial;
    converged = converged || foreseen || trial <= limits.negligible;
  }
  if (converged) {
    descent.convergence = Convergence::converged;
  } else if (descent.iterations >= limits.max_iterations) {
    descent.convergence = Convergence::iteration_limit;
  }
  descent.work = model.work;
  return descent;
}

}  // namespace specsync::detail
