#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <algorithm>
#include <cmath>

#include "specsync/detail/factors/typed_residual.hpp"
#include "specsync/variable.hpp"

// Helpers for the caller's own residuals, which add_residual() takes. docs/residuals.md has the
// rules.

namespace specsync {

/// The logarithm of a rotation in space, for any type of number: its axis times its angle. Unlike
/// Eigen::AngleAxis, it has the right derivatives at the identity.
template <class Derived>
Eigen::Matrix<typename Derived::Scalar, 3, 1> rotation_vector(
    const Eigen::MatrixBase<Derived>& rotation) {
  using T = typename Derived::Scalar;
  using std::atan2;
  using std::sqrt;
  Eigen::Quaternion<T> quaternion{Eigen::Matrix<T, 3, 3>(rotation)};
  if (quaternion.w() < 0) quaternion.coeffs() = -quaternion.coeffs();
  const T squared_sine = quaternion.vec().squaredNorm();
  constexpr double linear = 1e-16;  // below it, the half angle equals its sine in doubles
  if (squared_sine < linear) return 2.0 * quaternion.vec();
  const T sine = sqrt(squared_sine);
  return 2.0 * atan2(sine, quaternion.w()) / sine * quaternion.vec();
}

/// The entry of a Jacobian that differs most from central differences.
struct JacobianCheck {
  bool ok = true;  ///< whether it is within 1e-4 of the largest in its row
  int row = 0;
  int column = 0;
  double given = 0;
  double numeric = 0;
};

/// Checks a residual's jacobian() at those values, one for each of its variables.
template <int d, class Residual, class... Values>
JacobianCheck check_jacobian(const Residual& residual, const Values&... values) {
  using Typed = detail::TypedResidual<d, Residual>;
  constexpr double step = 1e-4;       // it errs by its square, and leaves five digits in UTM
  constexpr double tolerance = 1e-4;  // for that
  const typename Typed::Frames frames = Typed::split(values...);
  detail::Small<Typed::rows> errors;
  const auto given = Typed::jacobian_at(residual, frames, errors);
  auto numeric = given;
  for (int k = 0, col = 0; k < Typed::blocks * pose_freedom<d>; ++k) {
    const int block = k / pose_freedom<d>;
    const int axis = k % pose_freedom<d>;
    if ((Typed::unknowns[block] >> axis & 1U) == 0) continue;
    const auto errors_after = [&](double length) {
      detail::Twist<d> twist{};
      twist[axis] = length;
      typename Typed::Frames moved = frames;
      moved[block] = detail::retract(frames[block], detail::in_world_axes(frames[block], twist));
      return Typed::errors_at(residual, moved);
    };
    numeric.set_part(0, col++, 0.5 / step * (errors_after(step) - errors_after(-step)));
  }
  JacobianCheck check;
  double worst = -1;
  for (int row = 0; row < Typed::rows; ++row) {
    // A row of zeros still has the roundoff of the others.
    double largest = tolerance * numeric.norm() + detail::tiny;
    for (int col = 0; col < Typed::freedom; ++col) {
      largest = std::max(largest, std::abs(numeric(row, col)));
    }
    for (int col = 0; col < Typed::freedom; ++col) {
      double error = std::abs(given(row, col) - numeric(row, col)) / largest;
      if (!detail::is_finite(error)) error = detail::huge;
      if (error > worst) check = {error <= tolerance, row, col, given(row, col), numeric(row, col)};
      worst = std::max(worst, error);
    }
  }
  return check;
}

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
