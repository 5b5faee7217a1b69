#pragma once

#include <cstdint>

#include "specsync/detail/graph/mounting.hpp"

// The one kind of term that the solvers know. With the measured rotation Z, the arms a and b, and
// the projector P, an edge from i to j costs
//
//     kappa |(R_j - R_i Z) P|_F^2  +  tau |t_j + R_j b - t_i - R_i a|^2
//
// Both misfits are linear in the blocks, which may have any number of rows. The cost, the product
// with Q, the assembly of its factor and the linearization are all written in terms of this file.

namespace specsync::detail {

/// Which parts of that formula an edge needs.
enum class Shape : std::uint8_t {
  rigid,      ///< b = 0 and P = I: a plain relative pose
  mounted,    ///< P = I
  direction,  ///< P = u u^T, and no translation
  point,      ///< j is a landmark, and has no rotation
};

/// The measured values are most of a graph's memory, so an edge only points to them.
template <int d>
struct Edge {
  int from;
  int to;
  Weights weights;
  const Measurement<d>* measurement;  ///< an Observation, unless the shape is rigid
  int source;  ///< its index among the graph's measurements, followed by its observations
  Shape shape = Shape::rigid;
  bool odometry = false;
  bool lent = false;  ///< whether a weight stands in for information that leaves axes open

  const Observation<d>& observation() const {
    assert(shape != Shape::rigid);
    return static_cast<const Observation<d>&>(*measurement);
  }

  Small<d, d> rotation() const { return from_eigen(measurement->rotation); }
  Small<d> from_arm() const { return from_eigen(measurement->translation); }
  Small<d> to_arm() const {
    return shape == Shape::mounted ? from_eigen(observation().lever) : Small<d>{};
  }
  Small<d> axis() const { return from_eigen(observation().lever); }

  bool has_turn() const { return shape != Shape::point; }
  bool ties_rotations() const { return weights.kappa > 0 && (d == 2 || shape != Shape::direction); }
  bool is_relative_pose() const {
    return shape == Shape::rigid || observation().kind == ObservationKind::relative_pose;
  }

  /// (R_j - R_i Z) P.
  template <int rows>
  SPECSYNC_DETAIL_INLINE Small<rows, d> turn_misfit(const double* rotations) const {
    const Small<rows, d> misfit =
        block<rows>(rotations, to) - block<rows>(rotations, from) * rotation();
    return shape == Shape::direction ? times_transposed(misfit * axis(), axis()) : misfit;
  }

  /// R_j b - R_i a, to which t_j - t_i is added.
  template <int rows>
  SPECSYNC_DETAIL_INLINE Small<rows> arms_misfit(const double* rotations) const {
    const Small<rows> reach = block<rows>(rotations, from) * from_arm();
    return shape == Shape::mounted ? block<rows>(rotations, to) * to_arm() - reach : -1 * reach;
  }

  template <int rows>
  SPECSYNC_DETAIL_INLINE Small<rows> span(const double* translations) const {
    return Small<rows>::at(translations + Index{to} * rows) -
           Small<rows>::at(translations + Index{from} * rows);
  }

  template <int rows>
  SPECSYNC_DETAIL_INLINE Small<rows> shift_misfit(const double* rotations,
                                                  const double* translations) const {
    return span<rows>(translations) + arms_misfit<rows>(rotations);
  }

  // The adjoints of those three maps: they add a weighted misfit's share of the gradient.

  template <int rows>
  SPECSYNC_DETAIL_INLINE void pull_turn(const Small<rows, d>& torque, double* rotations) const {
    torque.add_to(rotations + Index{to} * rows * d);
    times_transposed(torque, rotation()).subtract_from(rotations + Index{from} * rows * d);
  }

  template <int rows>
  SPECSYNC_DETAIL_INLINE void pull_arms(const Small<rows>& force, double* rotations) const {
    times_transposed(force, from_arm()).subtract_from(rotations + Index{from} * rows * d);
    if (shape == Shape::mounted) {
      times_transposed(force, to_arm()).add_to(rotations + Index{to} * rows * d);
    }
  }

  template <int rows>
  SPECSYNC_DETAIL_INLINE void pull_span(const Small<rows>& force, double* translations) const {
    force.add_to(translations + Index{to} * rows);
    force.subtract_from(translations + Index{from} * rows);
  }

  /// `translations` is null where they are no part of the cost.
  double cost(const double* rotations, const double* translations) const {
    const double turn = has_turn() ? weights.kappa * turn_misfit<d>(rotations).squared_norm() : 0;
    if (translations == nullptr) return turn;
    return turn + weights.tau * shift_misfit<d>(rotations, translations).squared_norm();
  }

  /// The same maps as matrices. With X = [R t], the misfits are X_j B - X_i A, and these are A and
  /// B for size = d + 1. For size = d they leave the translations out.
  template <int size>
  struct Sides {
    Small<size, size> from;
    Small<size, size> to;
  };

  template <int size>
  Sides<size> sides() const {
    Sides<size> sides{Small<size, size>::identity(), Small<size, size>::identity()};
    sides.from.set_part(0, 0, rotation());
    if (shape == Shape::direction) {
      const Small<d, d> projector = times_transposed(axis(), axis());
      sides.from.set_part(0, 0, rotation() * projector);
      sides.to.set_part(0, 0, projector);
    }
    if constexpr (size > d) {
      sides.from.set_part(0, d, from_arm());
      sides.to.set_part(0, d, to_arm());
    }
    return sides;
  }

  /// Of that column of the misfits.
  double weight_of(int column) const { return column < d ? weights.kappa : weights.tau; }

 private:
  template <int rows>
  SPECSYNC_DETAIL_INLINE static Small<rows, d> block(const double* rotations, int node) {
    return Small<rows, d>::at(rotations + Index{node} * rows * d);
  }
};

}  // namespace specsync::detail
