#pragma once

#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "specsync/detail/factors/residual.hpp"
#include "specsync/detail/summary/anchor_motion.hpp"

namespace specsync::detail {

/// One piece of a joint summary: what is known of its first argument, given the others. Its errors
/// are linear in the *offset* of each argument from its reference, and in the motion of the last,
/// which is the *anchor*. An offset is a twist in the argument's own axes. That of a pose or a
/// landmark is as the anchor sees it, so no motion of the whole map changes it. If the anchor's
/// scale is the argument before it, that is in the anchor's unit, so that no change of size does
/// either.
template <int d>
class Conditional final : public Residual<d> {
 public:
  /// Each row has a column for each unknown of the offsets, then the motion's, and last a constant.
  struct Numbers {
    std::vector<Argument> arguments;
    std::vector<Frame<d>> references;
    bool has_anchor = false;  ///< else all offsets are as the world sees them
    Dense rows;
  };

  SPECSYNC_DETAIL_COLD explicit Conditional(Numbers given)
      : Residual<d>(type_, given.arguments.data()),
        numbers(std::move(given)),
        type_{"summary", static_cast<int>(numbers.rows.rows()),
              static_cast<int>(numbers.arguments.size())} {}

  const Numbers numbers;

  /// The arguments that have one.
  int offsets() const { return type_.arguments - (numbers.has_anchor ? 1 : 0); }

  SPECSYNC_DETAIL_COLD MotionForm<d> form_of(int row) const {
    Motion<d> coefficients;
    const Index first = numbers.rows.cols() - 1 - motion_size<d>;
    for (int k = 0; k < motion_size<d>; ++k) coefficients[k] = numbers.rows(row, first + k);
    return MotionForm<d>::of(coefficients);
  }

  const Frame<d>* references() const override { return numbers.references.data(); }

 private:
  double compute(ArgumentValues<d> at, double* errors) const override {
    Vector own(errors == nullptr ? type_.rows : 0);
    return linearize(at, errors == nullptr ? own.data() : errors, nullptr);
  }

  SPECSYNC_DETAIL_COLD double linearize(ArgumentValues<d> at, double* errors,
                                        Twist<d>* gradients) const override {
    const int last = type_.arguments - 1;
    const Frame<d> anchor = numbers.has_anchor ? at(last) : Frame<d>{};
    const Frame<d> origin = numbers.has_anchor ? numbers.references.back() : Frame<d>{};
    const Small<d, d> turn = times_transposed(anchor.rotation, origin.rotation);
    const Small<d, d> own_turn = origin.rotation.transposed() * anchor.rotation;
    const bool is_scaled = numbers.has_anchor && last > 0 &&
                           (*this)[last - 1].kind == NodeKind::scale &&
                           (*this)[last - 1].id == (*this)[last].id;
    const double shrink =
        is_scaled
            ? std::exp(numbers.references[last - 1].translation[0] - at(last - 1).translation[0])
            : 1;
    if (gradients != nullptr) std::fill_n(gradients, type_.rows * type_.arguments, Twist<d>{});
    for (int row = 0; row < type_.rows; ++row) {
      errors[row] = numbers.rows(row, numbers.rows.cols() - 1);
      if (!numbers.has_anchor) continue;
      const MotionForm<d> form = form_of(row);
      const Small<d> pull = origin.rotation * form.shift;
      errors[row] += pull.dot(anchor.translation - origin.translation) +
                     form.turn.dot(own_turn - Small<d, d>::identity());
      if (gradients == nullptr) continue;
      gradients[row * type_.arguments + last] = twist_of<d>(
          pull, skew_part(times_transposed(origin.rotation * form.turn, anchor.rotation)));
    }
    for (int k = 0, col = 0; k < offsets(); col += count_unknowns((*this)[k++].unknowns)) {
      const Frame<d> value = at(k);
      const Frame<d>& reference = numbers.references[k];
      const bool is_carried = numbers.has_anchor && !is_variable((*this)[k].kind);
      const Small<d> arm = value.translation - anchor.translation;
      // Where it would be with no offset, as a frame and from the anchor.
      const Frame<d> carried = is_carried
                                   ? Frame<d>{turn * reference.rotation,
                                              turn * (reference.translation - origin.translation)}
                                   : reference;
      const Small<d, d> back = carried.rotation.transposed();
      const bool turns = ((*this)[k].unknowns & turn_unknowns<d>) != 0;
      const Twist<d> offset = twist_of<d>(
          back * ((is_carried ? shrink * arm : value.translation) - carried.translation),
          turns ? logarithm(back * value.rotation) : RotationVector<d>{});
      for (int row = 0; row < type_.rows; ++row) {
        Twist<d> slope = coefficients_of(row, col, (*this)[k].unknowns);
        errors[row] += slope.dot(offset);
        if (gradients == nullptr) continue;
        if constexpr (d == 3) {
          slope.set_part(
              d, 0, inverse_left_jacobian(-1 * angular_part<d>(offset)) * angular_part<d>(slope));
        }
        Twist<d>* own = gradients + row * type_.arguments;
        if (is_carried) slope.set_part(0, 0, shrink * linear_part<d>(slope));
        own[k] += in_world_axes(carried, slope);
        if (is_carried) own[last] -= adjoint_transport<d>(own[k], arm);
        if (is_carried && is_scaled) own[last - 1][0] -= linear_part<d>(own[k]).dot(arm);
      }
    }
    return dot(errors, errors, type_.rows);
  }

  Twist<d> coefficients_of(int row, int col, unsigned unknowns) const {
    Twist<d> twist{};
    for (int axis = 0; axis < pose_freedom<d>; ++axis) {
      if ((unknowns >> axis & 1U) != 0) twist[axis] = numbers.rows(row, col++);
    }
    return twist;
  }

  typename Residual<d>::Type type_;
};

}  // namespace specsync::detail
