#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <utility>

#include "specsync/detail/solve/eigenpairs.hpp"
#include "specsync/detail/solve/monitor.hpp"
#include "specsync/detail/solve/preconditioner.hpp"

namespace specsync::detail {

/// The cost below which residuals are mere rounding.
template <int d>
double negligible_cost(const Problem<d>& problem) {
  return 1e-20 * problem.unit() * static_cast<double>(problem.size());
}

template <int rows>
struct Step {
  Stack<rows> tangent;
  double promised = 0;  ///< the model's decrease
  double length = 0;    ///< in the preconditioner's norm
  bool at_boundary = false;
};

/// Steihaug's truncated conjugate gradients, within `radius` in the preconditioner's norm.
template <int d, int rows>
Step<rows> truncated_newton_step(const LocalModel<d, rows>& model,
                                 Preconditioner<d, rows>& preconditioner, double radius,
                                 double cost, double negligible_decrease) {
  constexpr int max_steps = 300;
  Stack<rows> residual = model.gradient();
  Stack<rows> image(rows, residual.cols());
  preconditioner.apply(model, residual, image);
  Stack<rows> direction = -image;
  Step<rows> step{Stack<rows>::Zero(rows, residual.cols())};
  double progress = inner(residual, image);
  // Solving more exactly as the gradient shrinks makes the convergence superlinear.
  const double target = std::max(progress * std::clamp(std::sqrt(progress / cost), 1e-4, 1e-2),
                                 1e-3 * negligible_decrease);
  // The preconditioner's inner products of the step and the direction, by their recurrences.
  double step_step = 0;
  double step_direction = 0;
  double direction_direction = progress;
  for (int k = 0; k < max_steps && progress > target; ++k) {
    model.hessian(direction, image);
    const double curvature = inner(direction, image);
    const double room = radius * radius - step_step;
    const double to_boundary =
        room /
        (step_direction + std::sqrt(step_direction * step_direction + direction_direction * room));
    step.at_boundary = !(curvature * to_boundary > progress);
    const double stride = step.at_boundary ? to_boundary : progress / curvature;
    step.tangent += stride * direction;
    step.promised += stride * (2 * progress - stride * curvature);
    step_step += stride * (2 * step_direction + stride * direction_direction);
    if (step.at_boundary) break;
    residual += stride * image;
    preconditioner.apply(model, residual, image);
    const double ratio = inner(residual, image) / progress;
    progress *= ratio;
    direction = ratio * direction - image;
    step_direction = ratio * (step_direction + stride * direction_direction);
    direction_direction = progress + ratio * ratio * direction_direction;
  }
  step.length = std::sqrt(step_step);
  return step;
}

template <int rows>
struct Descent {
  Stack<rows> point;
  double cost = 0;
  int iterations = 0;
  bool converged = false;
};

/// The Riemannian trust-region method. It never raises the cost.
template <int d, int rows>
Descent<rows> descend(Problem<d>& problem, Stack<rows> start, const RefineOptions& options,
                      Monitor& monitor) {
  Descent<rows> descent{std::move(start)};
  descent.cost = problem.cost(descent.point);
  Preconditioner<d, rows> preconditioner(problem);
  std::optional<LocalModel<d, rows>> model;
  double radius = std::sqrt(descent.cost);  // a step's squared norm is about the cost it removes
  while (!descent.converged && descent.iterations < options.max_iterations &&
         monitor.proceed(Stage::refinement, descent.iterations, descent.cost)) {
    const double negligible = options.tolerance * descent.cost + negligible_cost(problem);
    if (!model) model.emplace(problem, descent.point);
    preconditioner.update(*model);
    const Step<rows> step = truncated_newton_step(*model, preconditioner, radius,
                                                  descent.cost + negligible, negligible);
    descent.converged = !(step.promised > negligible);
    if (!(step.promised > 0) || !step.tangent.allFinite()) break;

    ++descent.iterations;
    Stack<rows> candidate = model->retract(step.tangent);
    const double cost = problem.cost(candidate);
    const double agreement = (descent.cost - cost) / step.promised;
    if (agreement < 0.25) radius = step.length / 4;
    if (agreement > 0.75 && step.at_boundary) radius *= 2.5;
    if (cost < descent.cost) {
      descent.point = std::move(candidate);
      descent.cost = cost;
      model.reset();
    }
  }
  return descent;
}

template <int d>
Descent<d> refine_rotations(Problem<d>& problem, const Stack<d>& start,
                            const RefineOptions& options, Monitor& monitor) {
  const auto descent =
      descend<d, padded<d>>(problem, with_rows<padded<d>, d>(start), options, monitor);
  return {descent.point.template topRows<d>(), descent.cost, descent.iterations, descent.converged};
}

}  // namespace specsync::detail
