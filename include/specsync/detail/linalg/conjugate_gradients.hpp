#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/linalg/krylov.hpp"

namespace specsync::detail {

/// When conjugate gradients stop. With the residual r and z = P^-1 r, they drive r^T z, which is
/// about the decrease that is still to be had, below a target.
struct CgLimits {
  Callback<double(double first_rz)> target;
  int max_steps;
  double radius = std::sqrt(huge);  ///< of the trust region, in the norm of P
  bool p_is_h = false;  ///< but for roundoff, so that a first step of length 1 is the last
};

struct CgStep {
  Vector x;
  double decrease = 0;  ///< of the model
  double length = 0;    ///< in the norm of P
  int steps = 0;
  bool converged = false;
  bool at_boundary = false;
};

/// Minimizes 2 g^T x + x^T H x by the truncated conjugate gradients of Steihaug and Toint.
SPECSYNC_DETAIL_COLD inline CgStep conjugate_gradients(const Vector& g, Operator hessian,
                                                       Operator precondition,
                                                       const CgLimits& limits) {
  CgStep step{Vector::zeros(g.size(), g.arena())};
  Vector r = g;
  Vector z(g.size(), g.arena());  // also H p
  precondition(r.data(), z.data());
  Vector p = z;  // the step goes along -p
  double rz = dot(r, z);
  const double target = limits.target(rz);
  // The inner products of x and p in the norm of P, by their recurrences.
  double xx = 0;
  double xp = 0;
  double pp = rz;
  while (is_finite(rz) && rz > target && step.steps < limits.max_steps) {
    ++step.steps;
    hessian(p.data(), z.data());
    const double curvature = dot(p, z);
    const double room = std::sqrt(std::max(0.0, square(limits.radius) - xx));
    const double lean = xp / room;
    const double to_boundary = room / (lean + std::sqrt(lean * lean + pp));
    step.at_boundary = !(curvature * to_boundary > rz);
    const double alpha = step.at_boundary ? to_boundary : rz / curvature;
    axpby(-alpha, p, 1, step.x);
    step.decrease += alpha * (2 * rz - alpha * curvature);
    xx += alpha * (2 * xp + alpha * pp);
    if (step.at_boundary) break;
    constexpr double unit_step = 1e-8;  // its square is the share of the decrease that is left
    if (limits.p_is_h && step.steps == 1 && std::abs(alpha - 1) < unit_step) {
      rz = 0;
      break;
    }
    axpby(-alpha, z, 1, r);
    precondition(r.data(), z.data());
    const double beta = dot(r, z) / rz;
    rz *= beta;
    axpby(1, z, beta, p);
    xp = beta * (xp + alpha * pp);
    pp = rz + beta * beta * pp;
  }
  step.converged = is_finite(rz) && rz <= target;
  step.length = std::sqrt(xx);
  return step;
}

}  // namespace specsync::detail
