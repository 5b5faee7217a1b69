#pragma once

#include <algorithm>

#include "specsync/detail/factors/residual.hpp"

namespace specsync::detail {

enum class Accuracy {
  rough,  ///< enough for a start
  fine,
};

template <int d>
struct ArgumentFit {
  Frame<d> value;
  PoseMatrix<d> hessian{};  ///< by its twist there; zero if the residual could not be evaluated
};

/// Where a residual puts one of its arguments, given the others: by Levenberg-Marquardt from the
/// value that `at` has for it. These values are made up, so a residual that fails on them is not at
/// fault.
template <int d>
SPECSYNC_DETAIL_COLD ArgumentFit<d> fit_argument(const Residual<d>& residual, int argument,
                                                 ArgumentValues<d> at, Accuracy accuracy) {
  constexpr int max_steps = 30;     // half a turn takes six
  constexpr double settled = 1e-8;  // a decrease of chi2: a ten-thousandth of a standard deviation
  constexpr double least_damping = 1e-12;
  constexpr double growth = 1e3;
  // Off the start, where a range or a bearing has no derivative.
  constexpr Small<3> aside{{0.8, 0.5, 0.3}};
  const OwnResidualModel<d> model(residual, nullptr);
  ArgumentFit<d> fit{at(argument)};
  Frame<d> trial = fit.value;
  Twist<d> slope{};
  double least = huge;
  double damping = least_damping;
  for (int k = 0; k < max_steps; ++k) {
    double chi2 = huge;
    try {
      chi2 = model.linearize({}, [&](int other) { return other == argument ? trial : at(other); });
    } catch (const ResidualError&) {
      if (least == huge && k > 0) break;
    }
    damping = chi2 < least ? std::max(least_damping, damping / growth) : damping * growth;
    if (chi2 < least) {
      least = chi2;
      fit = {trial, model.hessian(argument, argument)};
      slope = model.slope(argument);
    } else if (least == huge) {
      fit.value.translation = trial.translation += aside.template part<d>(0);
      continue;
    }
    const Twist<d> step = damped_solution<d>(fit.hessian, -1 * slope, damping);
    if (!(-step.dot(slope) > settled)) break;
    trial = retract(fit.value, step);
    constexpr double straight = 0.01;  // radians; after a smaller turn its square is left
    if (accuracy == Accuracy::rough && k > 0 && angular_part<d>(step).norm() < straight) {
      return {trial, fit.hessian};
    }
    // The position may be far off, as in UTM. A lever arm would make a turn of that.
    if (k > 0 || angular_part<d>(step).norm() < pi) continue;
    PoseMatrix<d> of_shift{};
    of_shift.set_part(0, 0, fit.hessian.template part<d, d>(0, 0));
    trial = retract(fit.value, damped_solution<d>(
                                   of_shift, twist_of<d>(-1 * linear_part<d>(slope), {}), damping));
  }
  return fit;
}

}  // namespace specsync::detail
