#pragma once

#include <algorithm>

#include "specsync/detail/factors/residual.hpp"

namespace specsync::detail {

enum class Accuracy {
  rough,  ///< enough for a start
  fine,
  comparable,  ///< enough to compare its minimum with others
  glimpse,     ///< enough to reach the floor of a valley
};

template <int d>
struct ArgumentFit {
  Frame<d> value;
  double chi2 = huge;       ///< that, if it could not be evaluated
  PoseMatrix<d> hessian{};  ///< by its twist there
  Twist<d> slope{};
};

/// A step off a pose, at which a range or a bearing has no derivative.
inline constexpr Small<3> aside{{0.8, 0.5, 0.3}};

/// Levenberg-Marquardt on one block, of which `model_at` gives the model at any value. Those values
/// are made up, so a residual that fails on them is not at fault.
template <int d>
SPECSYNC_DETAIL_COLD ArgumentFit<d> fit_block(const Frame<d>& start,
                                              Callback<ArgumentFit<d>(const Frame<d>&)> model_at,
                                              Accuracy accuracy) {
  const int max_steps = accuracy == Accuracy::glimpse ? 6 : 30;  // half a turn takes six
  constexpr double settled = 1e-8;  // a decrease of chi2: a ten-thousandth of a standard deviation
  constexpr double small_share = 1e-3;  // of chi2, which is all that a comparison needs
  constexpr double least_damping = 1e-12;
  // One residual alone is met by full steps. Several that disagree need a finer hand.
  const bool is_of_several = accuracy >= Accuracy::comparable;
  const double growth = is_of_several ? 10 : 1e3;
  ArgumentFit<d> fit{start};
  Frame<d> trial = start;
  double damping = is_of_several ? 0.1 : least_damping;
  for (int k = 0; k < max_steps; ++k) {
    bool is_better = false;
    try {
      const ArgumentFit<d> model = model_at(trial);
      is_better = model.chi2 < fit.chi2;
      if (is_better) fit = model;
    } catch (const ResidualError&) {
      if (fit.chi2 == huge && k > 0) break;
    }
    damping = is_better ? std::max(least_damping, damping / growth) : damping * growth;
    if (fit.chi2 == huge) {
      fit.value.translation = trial.translation += aside.template part<d>(0);
      continue;
    }
    const auto step_at = [&](double own) {
      return damped_solution<d>(fit.hessian, -1 * fit.slope, own);
    };
    const Twist<d> step = step_at(damping);
    const double least = settled + (is_of_several ? small_share * fit.chi2 : 0);
    if (!(-step.dot(fit.slope) > least) &&
        !(is_of_several && is_better && -step_at(least_damping).dot(fit.slope) > least)) {
      break;
    }
    trial = retract(fit.value, step);
    constexpr double straight = 0.01;  // radians; after a smaller turn its square is left
    if (accuracy == Accuracy::rough && k > 0 && angular_part<d>(step).norm() < straight) {
      fit.value = trial;
      break;
    }
    // The position may be far off, as in UTM. A lever arm would make a turn of that.
    if (k > 0 || angular_part<d>(step).norm() < pi) continue;
    PoseMatrix<d> of_shift{};
    of_shift.set_part(0, 0, fit.hessian.template part<d, d>(0, 0));
    trial = retract(
        fit.value,
        damped_solution<d>(of_shift, twist_of<d>(-1 * linear_part<d>(fit.slope), {}), damping));
  }
  return fit;
}

/// Where a residual puts one of its arguments, given the others, from the value that `at` has for
/// it.
template <int d>
SPECSYNC_DETAIL_COLD ArgumentFit<d> fit_argument(const Residual<d>& residual, int argument,
                                                 ArgumentValues<d> at, Accuracy accuracy) {
  const OwnResidualModel<d> model(residual, nullptr);
  const auto model_at = [&](const Frame<d>& value) {
    const double chi2 = model.linearize({}, [&](int k) { return k == argument ? value : at(k); });
    return ArgumentFit<d>{value, chi2, model.hessian(argument, argument), model.slope(argument)};
  };
  return fit_block<d>(at(argument), model_at, accuracy);
}

}  // namespace specsync::detail
