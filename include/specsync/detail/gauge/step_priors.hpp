#pragma once

#include <algorithm>

#include "specsync/detail/base/dense.hpp"
#include "specsync/detail/geometry/variable_kinds.hpp"
#include "specsync/weights.hpp"

// Priors on a node's step keep the Gauss-Newton system definite. They are no part of the cost. The
// system is definite if the older nodes determine each node, so only the others need one.

namespace specsync::detail {

/// What some of a node's edges say of it.
template <int d>
class NodeInformation {
 public:
  static constexpr int size = pose_freedom<d>;

  void add(const PoseMatrix<d>& hessian, bool is_younger) {
    if (is_younger) from_older_ += hessian;
    all_ += hessian;
  }

  /// For a scale, whose roundoff is like that of a turn.
  void add_turns(const PoseMatrix<d>& of_pose) {
    all_(0, 0) +=
        slight.kappa / slight.tau * of_pose.template part<size - d, size - d>(d, d).trace();
  }

  void add_holds(const PoseMatrix<d>& hessian) { from_older_ += hessian; }

  /// It keeps an anchor in place, and adds no variance of its own.
  Weights firm_prior() const {
    constexpr double firm = 1e9;
    return {firm * scale().kappa, firm * scale().tau};
  }

  /// Zero if the older nodes determine it.
  Weights weak_prior(unsigned unknowns) const {
    const bool has_rotation = (unknowns & turn_unknowns<d>) != 0;
    constexpr double most_on_a_turn = 1e-3;  // however stiff its own edges, others may be loose
    PoseMatrix<d> trial = from_older_;
    const double of_shifts = trial.template part<d, d>(0, 0).trace();
    for (int k = 0; k < size; ++k) {
      const double roundoff = k < d ? epsilon * of_shifts : 0;  // of a residual in turned axes
      trial(k, k) = (unknowns >> k & 1U) != 0 ? (1 - slight.kappa) * trial(k, k) - roundoff : 1;
    }
    if (factor_in_place(trial.values, size)) return {0, 0};
    return {has_rotation ? std::min(slight.kappa * scale().kappa, most_on_a_turn) : 0,
            slight.tau * scale().tau};
  }

 private:
  /// Far above the roundoff of the factor, which is least for positions, and too little to slow it.
  static constexpr Weights slight{1e-9, 1e-12};

  /// Positive, whatever is measured.
  Weights scale() const {
    const double of_shift = all_.template part<d, d>(0, 0).trace();
    const double of_turn = all_.template part<size - d, size - d>(d, d).trace();
    const double any = of_shift + of_turn > 0 ? of_shift + of_turn : 1;
    return {of_turn > 0 ? of_turn : any, of_shift > 0 ? of_shift : any};
  }

  PoseMatrix<d> all_{};
  PoseMatrix<d> from_older_{};
};

}  // namespace specsync::detail
