#pragma once

#include "specsync/detail/graph/proxies.hpp"

namespace specsync::detail {

/// A measurement as factor descent gives it, and its way to an ordinary one.
template <int d>
class Recovered {
 public:
  static constexpr int size = pose_freedom<d>;

  /// `met` has no error where the map is. `pull` is the information times the error that it should
  /// have there.
  SPECSYNC_DETAIL_COLD Recovered(const Observation<d>& met, const PoseMatrix<d>& information,
                                 const Twist<d>& pull)
      : own_(met), information_(information), pull_(pull) {
    clean();
  }

  /// For a relative pose that leaves motions free. A landmark leaves only a point that two poses
  /// share, and at that point scalar weights fit it.
  SPECSYNC_DETAIL_COLD void move_to_lever() {
    const Frame<d> step{from_eigen(own_.rotation), from_eigen(own_.translation)};
    Observation<d> moved =
        observation_like<d>({step, 0, in_rotated_axes<d>(step.rotation, information_)}, own_.kind);
    moved.from = own_.from;
    moved.to = own_.to;
    const Twist<d> at_lever = adjoint_transport<d>(pull_, -1 * from_eigen(moved.lever));
    pull_ =
        in_world_axes<d>({from_eigen(moved.rotation).transposed() * step.rotation, {}}, at_lever);
    own_ = moved;
    information_ = from_eigen(moved.information);
    clean();
  }

  /// Its translation's error is `reach` at most.
  SPECSYNC_DETAIL_COLD Observation<d> measurement(double reach) {
    const bool is_direction = own_.kind == ObservationKind::direction_prior;
    if (is_direction) {
      set_direction();
    } else {
      set_mean(error_within(reach));
    }
    clean();
    own_.information = to_eigen(information_);
    own_.weights = scalar_weights_of<d>(own_.information);
    if (is_direction) own_.weights = {own_.weights.tau, 0};
    check_observation(own_);
    return own_;
  }

 private:
  static constexpr double most_turn = 0.5;  // radians, within which an error is about linear

  /// Roundoff on an axis that it does not measure would pass for information.
  SPECSYNC_DETAIL_COLD void clean() {
    constexpr double roundoff = 1e-14;  // of the block's
    const double of_shifts = information_.template part<d, d>(0, 0).trace();
    const double of_turns = information_.template part<size - d, size - d>(d, d).trace();
    for (int k = 0; k < size; ++k) {
      if (information_(k, k) > roundoff * (k < d ? of_shifts : of_turns)) continue;
      for (int other = 0; other < size; ++other) {
        information_(k, other) = information_(other, k) = 0;
      }
      pull_[k] = 0;
    }
    information_ = 0.5 * (information_ + information_.transposed());
  }

  /// Where it knows next to nothing, the least pull would take an error of many turns. So as in a
  /// trust region, the weakest directions give up their pull until the error is within bounds.
  SPECSYNC_DETAIL_COLD Twist<d> error_within(double reach) const {
    constexpr double growth = 3;
    constexpr int most_rounds = 100;  // in which the damping passes any information
    Weights damping{1e-13, 1e-13};  // as shares of the blocks' traces: at first, just for roundoff
    const double of_shifts = information_.template part<d, d>(0, 0).trace();
    const double of_turns = information_.template part<size - d, size - d>(d, d).trace();
    for (int round = 0; round < most_rounds; ++round) {
      PoseMatrix<d> damped = information_;
      for (int k = 0; k < size; ++k) {
        damped(k, k) += k < d ? damping.tau * of_shifts : damping.kappa * of_turns;
      }
      const Twist<d> error = damped_solution<d>(damped, pull_, 0);
      const bool shifts_far = linear_part<d>(error).norm() > reach;
      const bool turns_far = angular_part<d>(error).norm() > most_turn;
      if (!shifts_far && !turns_far) return error;
      damping.tau *= shifts_far ? growth : 1;
      damping.kappa *= turns_far ? growth : 1;
    }
    return {};
  }

  /// An error of the rotation turns the axes of all errors, which the information makes up for.
  SPECSYNC_DETAIL_COLD void set_mean(const Twist<d>& error) {
    const Small<d, d> axes = from_eigen(own_.rotation);
    const Small<d, d> turn = exponential(-1 * angular_part<d>(error));
    (from_eigen(own_.translation) - axes * linear_part<d>(error)).store(own_.translation.data());
    reorthogonalized(axes * turn).store(own_.rotation.data());
    auto back = PoseMatrix<d>::identity();
    back.set_part(0, 0, turn);
    if constexpr (d == 3) {
      back.set_part(d, d, inverse(inverse_left_jacobian(-1 * angular_part<d>(error))));
    }
    information_ = back.transposed() * information_ * back;
  }

  /// It gets as much information along the direction as across it, as callers give it.
  SPECSYNC_DETAIL_COLD void set_direction() {
    const Small<d> axis = from_eigen(own_.lever);
    const Small<d, d> along = times_transposed(axis, axis);
    const Small<d, d> across = Small<d, d>::identity() - along;
    const Small<d, d> of_tilts = across * information_.template part<d, d>(0, 0) * across;
    (information_ = {}).set_part(0, 0, of_tilts + of_tilts.trace() / (d - 1) * along);
    pull_ = twist_of<d>(across * linear_part<d>(pull_), {});
    set_directions(own_, from_eigen(own_.rotation) * axis,
                   axis - linear_part<d>(error_within(most_turn)));
  }

  Observation<d> own_;
  PoseMatrix<d> information_;
  Twist<d> pull_;
};

}  // namespace specsync::detail
