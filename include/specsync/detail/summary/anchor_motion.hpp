#pragma once

#include "specsync/detail/geometry/variable_kinds.hpp"

// A pose's motion away from a reference, in coordinates that are linear in the entries of R and t.
// The error of a fix or of gravity is linear in those too, as the paper's cost is quadratic. So
// what is said in them holds for any turn, and has no linearization point.
//
// With Y = R_ref^T R - I, they are R_ref^T (t - t_ref), the skew part of Y, and its symmetric part.
// The first two are the twist to first order. The last, the *stretch*, is of second order.

namespace specsync::detail {

template <int d>
inline constexpr int motion_size = d*(d + 1);

template <int d>
using Motion = Small<motion_size<d>>;

/// The function shift^T R_ref^T (t - t_ref) + <turn, Y>.
template <int d>
struct MotionForm {
  Small<d> shift{};
  Small<d, d> turn{};

  /// From its coefficients of those coordinates.
  SPECSYNC_DETAIL_COLD static MotionForm of(const Motion<d>& row) {
    MotionForm form{row.template part<d>(0), hat(0.5 * row.template part<rotation_freedom<d>>(d))};
    for (int i = 0, k = pose_freedom<d>; i < d; ++i) {
      for (int j = i; j < d; ++j, ++k) {
        form.turn(i, j) += row[k] / 2;
        form.turn(j, i) += row[k] / 2;
      }
    }
    return form;
  }

  SPECSYNC_DETAIL_COLD Motion<d> row() const {
    Motion<d> row;
    row.set_part(0, 0, twist_of<d>(shift, skew_part(turn)));
    for (int i = 0, k = pose_freedom<d>; i < d; ++i) {
      for (int j = i; j < d; ++j, ++k) row[k] = i == j ? turn(i, i) : turn(i, j) + turn(j, i);
    }
    return row;
  }

  /// Adds a gradient by the twist at the end of that arm. It is exact for the shift.
  SPECSYNC_DETAIL_COLD void add(const Twist<d>& gradient, const Small<d>& arm) {
    shift += linear_part<d>(gradient);
    turn += times_transposed(linear_part<d>(gradient), arm) + hat(0.5 * angular_part<d>(gradient));
  }
};

/// The reverse of in_world_axes().
template <int d>
Twist<d> in_own_axes(const Frame<d>& block, const Twist<d>& in_world) {
  return in_world_axes<d>({block.rotation.transposed(), {}}, in_world);
}

}  // namespace specsync::detail
