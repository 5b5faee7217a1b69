#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/online/linear_system.hpp"

namespace specsync::detail {

/// A trust region for the few turns that the data barely determine, such as the heading of a parked
/// robot. There the second derivatives that Gauss-Newton leaves out outweigh those that it has, and
/// its steps overshoot. A restraint is a prior that keeps one node from turning away from its
/// point. It follows the node while that gains anything, so it does not move the minimum.
template <int d>
class Restraints {
 public:
  explicit Restraints(LinearSystem<d>& system) : system_(system) {}

  /// So that the node's turn shrinks by that factor. False, with nothing done, if the variance of
  /// the turn is no more than `least_variance`.
  SPECSYNC_DETAIL_COLD bool tighten(int node, double factor, double least_variance) {
    const Softness softness = softness_of(node);
    if (!(softness.unrestrained > least_variance) || !(softness.restrained > tiny)) return false;
    system_.set_restraint(node, system_.restraint(node) + (factor - 1) / softness.restrained);
    return true;
  }

  /// The nodes whose restraints keep the cost above the minimum by more than `slack`, and so should
  /// be linearized anew. Restraints that the data have come to outweigh are dropped.
  SPECSYNC_DETAIL_COLD Buffer<int> review(double slack) {
    constexpr double least_share = 0.1;  // of the information on any turn of its node
    Buffer<int> stale;
    const Buffer<int> nodes = system_.restrained();
    for (const int node : nodes) {
      const Softness softness = softness_of(node);
      const RotationVector<d> turn = turn_of(node);
      double weight = system_.restraint(node);
      const double pull = weight * turn.norm();
      // The cost is periodic, so a pull gains no more than it would over a radian.
      const bool is_stale = std::min(square(pull) * softness.unrestrained, 2 * pull) > slack;
      if (is_stale) stale.push_back(node);
      if (is_stale && keeps_course(node, turn)) weight /= 2;
      if (weight * softness.of_all_turns < least_share && !is_stale) weight = 0;
      if (weight != system_.restraint(node)) system_.set_restraint(node, weight);
    }
    return stale;
  }

  RotationVector<d> turn_of(int node) const {
    return angular_part<d>(system_.solution().step(node));
  }

 private:
  /// Variances of a node's turn: about the axis of its step, and the sum over all axes.
  struct Softness {
    double restrained;
    double unrestrained;
    double of_all_turns;
  };

  Softness softness_of(int node) {
    constexpr int turns = rotation_freedom<d>;
    const auto covariance =
        system_.predict({OnlineGraph<d>::world, node}).covariance.template part<turns, turns>(d, d);
    const RotationVector<d> turn = turn_of(node);
    const double variance = turn.dot(covariance * turn) / (turn.squared_norm() + tiny);
    return {variance, variance / std::max(1 - system_.restraint(node) * variance, epsilon),
            covariance.trace()};
  }

  /// Whether it turns the same way as at its last review.
  bool keeps_course(int node, const RotationVector<d>& turn) {
    while (courses_.size() <= node) courses_.push_back({});
    return std::exchange(courses_[node], turn).dot(turn) > 0;
  }

  LinearSystem<d>& system_;
  Buffer<RotationVector<d>> courses_;  ///< by node
};

}  // namespace specsync::detail
