#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/base/sorting.hpp"
#include "specsync/detail/online/linear_system.hpp"

namespace specsync::detail {

/// A trust region for the few steps that the data barely determine, such as the heading of a parked
/// robot, or a shift across a range. There the second derivatives that Gauss-Newton leaves out
/// outweigh those that it has, and its steps overshoot. A restraint follows its node while that
/// gains anything, so it does not move the minimum.
template <int d>
class Restraints {
 public:
  explicit Restraints(LinearSystem<d>& system) : system_(system) {}

  /// So that the node's turn, or the shift across that edge, shrinks by that factor. False, with
  /// nothing done, if its variance is no more than `least_variance`.
  SPECSYNC_DETAIL_COLD bool tighten(int node, double factor, double least_variance,
                                    int e = absent) {
    const Restraint present = system_.restraint(node);
    const Restraint own{present.edge == e ? present.weight : 0, e};
    const Softness softness = softness_of(node, own);
    if (!(softness.unrestrained > least_variance) || !(softness.restrained > tiny)) return false;
    system_.set_restraint(node, {own.weight + (factor - 1) / softness.restrained, e});
    return true;
  }

  /// The nodes whose restraints keep the cost above the minimum by more than `slack`, and so should
  /// be linearized anew. Restraints that the data have come to outweigh are dropped.
  SPECSYNC_DETAIL_COLD Buffer<int> review(double slack) {
    constexpr double least_share = 0.1;  // of the information on any of its axes
    Buffer<int> stale;
    const Buffer<int> nodes = system_.restrained();
    for (const int node : nodes) {
      if (system_.graph().nodes[node].kind == NodeKind::landmark) continue;
      const Restraint present = system_.restraint(node);
      const Softness softness = softness_of(node, present);
      const Twist<d> step = step_of(node, present.edge);
      double weight = present.weight;
      const double pull = weight * step.norm();
      // The cost is periodic, so a pull gains no more than it would over a radian.
      const double radius =
          present.edge == absent ? 1 : system_.arm_between(places_of(present.edge)).norm();
      const bool is_stale =
          std::min(square(pull) * softness.unrestrained, 2 * pull * radius) > slack;
      if (is_stale) stale.push_back(node);
      if (is_stale && keeps_course(node, step)) weight /= 2;
      if (weight * softness.of_all_axes < least_share && !is_stale) weight = 0;
      if (weight != present.weight) system_.set_restraint(node, {weight, present.edge});
    }
    return stale;
  }

  /// For a landmark that its ranges or bearings hardly determine. Its restraint is about
  /// the curvature that Gauss-Newton leaves out, and it keeps that while it has not far more
  /// information.
  SPECSYNC_DETAIL_COLD void fit_to(int landmark) {
    constexpr std::size_t sample = 32;
    constexpr double of_curvature = 3;  // standard deviations of its sum
    constexpr double outweighed = 10;
    constexpr double least_chi2 = 0.01;  // for each residual, since the first ones are met exactly
    const std::vector<int>& edges = system_.graph().nodes[landmark].edges;
    if (edges.empty()) return;
    const std::size_t count = std::min(sample, edges.size());
    const double weight_of_one = static_cast<double>(edges.size()) / static_cast<double>(count);
    PoseMatrix<d> information{};
    double squared_curvature = 0;
    int newest = absent;
    for (std::size_t k = 0; k < count; ++k) {
      const int e = edges[edges.size() - 1 - spread_index(k, count, edges.size())];
      if (!system_.is_factored(e)) continue;
      const PoseMatrix<d> own = weight_of_one * system_.models().hessian_at(e, landmark);
      information += own;
      if (!system_.graph().edges[e].is_rangelike()) continue;
      if (newest == absent) newest = e;
      const OnlineResidual<d>& model = system_.models().residual(e);
      const Small<d> arm = system_.arm_between(places_of(e));
      const double chi2 = std::clamp(model.weight * square(model.errors()[0]), least_chi2, 1.0);
      squared_curvature += chi2 * own.trace() / (arm.squared_norm() + 1 / (own.trace() + tiny));
    }
    double weight = of_curvature * std::sqrt(squared_curvature);
    Small<d, d> spare =
        information.template part<d, d>(0, 0) - Small<d, d>::identity(outweighed * weight);
    if (factor_in_place(spare.values, d)) weight = 0;
    const double present = system_.restraint(landmark).weight;
    if (weight > 2 * present || 2 * weight < present) {
      system_.set_restraint(landmark, {weight, newest});
    }
  }

  RotationVector<d> turn_of(int node) const {
    return angular_part<d>(system_.solution().step(node));
  }

 private:
  /// Variances of what a restraint acts on: along its step, and the sum over all axes.
  struct Softness {
    double restrained;
    double unrestrained;
    double of_all_axes;
  };

  Link places_of(int e) const { return system_.graph().edges[e].places(); }

  /// The part of the step that a restraint on that edge, or on none, acts on.
  Twist<d> step_of(int node, int e) const {
    if (e == absent) return twist_of<d>({}, turn_of(node));
    const Link ends = places_of(e);
    const Twist<d> from = system_.solution().step(ends.from);
    return twist_of<d>(linear_part<d>(system_.solution().step(ends.to) - from) -
                           cross(angular_part<d>(from), system_.arm_between(ends)),
                       {});
  }

  Softness softness_of(int node, Restraint restraint) {
    const bool turns = restraint.edge == absent;
    const PoseMatrix<d> covariance =
        system_.predict(turns ? Link{OnlineGraph<d>::world, node} : places_of(restraint.edge))
            .covariance;
    const Twist<d> step = step_of(node, restraint.edge);
    const double variance = step.dot(covariance * step) / (step.squared_norm() + tiny);
    double sum = 0;
    for (int k = turns ? d : 0; k < (turns ? pose_freedom<d> : d); ++k) sum += covariance(k, k);
    return {variance, variance / std::max(1 - restraint.weight * variance, epsilon), sum};
  }

  /// Whether it goes the same way as at its last review.
  bool keeps_course(int node, const Twist<d>& step) {
    while (courses_.size() <= node) courses_.push_back({});
    return std::exchange(courses_[node], step).dot(step) > 0;
  }

  LinearSystem<d>& system_;
  Buffer<Twist<d>> courses_;  ///< by node
};

}  // namespace specsync::detail
