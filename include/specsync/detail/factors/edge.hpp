#pragma once

#include <cstdint>

#include "specsync/detail/factors/mounting.hpp"

// The one kind of term that the solvers know. With the measured rotation Z, the lever arms a and b,
// and the projector P, an edge from i to j costs
//
//     kappa |(R_j - R_i Z) P|_F^2  +  tau |t_j + R_j b - t_i - R_i a|^2
//
// Both residuals are linear in the blocks, which may have any number of rows. The cost, the product
// with Q, the assembly of its factor and the linearization are all written in terms of this file.

namespace specsync::detail {

/// Which parts of that formula an edge needs.
enum class Shape : std::uint8_t {
  rigid,      ///< b = 0 and P = I: a plain relative pose
  mounted,    ///< P = I
  direction,  ///< P = u u^T, and no translation
  point,      ///< j is a landmark, and has no rotation
};

/// Of any measurement but a plain relative pose.
constexpr Shape shape_of(ObservationKind kind, bool ends_at_landmark) {
  if (kind == ObservationKind::direction_prior) return Shape::direction;
  return ends_at_landmark ? Shape::point : Shape::mounted;
}

/// How well an edge's two scalar weights stand for its information matrix.
enum class Weighting : std::uint8_t {
  scalar,     ///< as the paper has it
  surrogate,  ///< it leaves axes open, and they too take the weight of the others
  left_out,   ///< the weights miss what it measures, as of GPS without height
};

/// What an edge points to.
enum class Origin : std::uint8_t {
  measurement,
  observation,
  /// An observation that stands for one of the caller's residuals wherever a cost must be
  /// quadratic.
  proxy,
  /// The same for a residual that no observation is like. Any weight that it has is made up, to
  /// place its ends.
  loose_proxy,
};

/// Each kind of observation, and then all residuals.
inline constexpr std::size_t sensors = observation_kinds + 1;

inline const char* plural_name_of(std::size_t sensor) {
  return sensor < observation_kinds ? plural_name(static_cast<ObservationKind>(sensor))
                                    : "residuals";
}

/// The measured values are most of a graph's memory, so an edge only points to them. IndexedGraph
/// says where they lie.
template <int d>
struct Edge {
  int from;
  int to;
  Weights weights;
  const Measurement<d>* measurement;
  int source;  ///< its place in the call's FactorList, or in the online solver its slot
  Shape shape = Shape::rigid;
  bool odometry = false;
  Weighting weighting = Weighting::scalar;
  Origin origin = Origin::measurement;  ///< `measurement` only if the shape is rigid

  bool is_observation() const { return origin != Origin::measurement; }
  bool is_proxy() const { return origin >= Origin::proxy; }

  void point_to(const Observation<d>& copy) {
    measurement = &copy;
    origin = std::max(origin, Origin::observation);
  }

  const Observation<d>& observation() const {
    assert(is_observation());
    return static_cast<const Observation<d>&>(*measurement);
  }

  Small<d, d> rotation() const { return from_eigen(measurement->rotation); }
  Small<d> from_arm() const { return from_eigen(measurement->translation); }
  Small<d> to_arm() const {
    return shape == Shape::mounted ? from_eigen(observation().lever) : Small<d>{};
  }
  /// Where it puts `to` in the frame of `from`, if it has a whole rotation.
  Frame<d> step() const { return {rotation(), from_arm() - rotation() * to_arm()}; }
  Small<d> axis() const { return from_eigen(observation().lever); }

  bool has_rotation() const { return shape != Shape::point; }
  bool constrains_rotation() const {
    return weights.kappa > 0 && (d == 2 || shape != Shape::direction);
  }
  ObservationKind kind() const {
    return shape == Shape::rigid ? ObservationKind::relative_pose : observation().kind;
  }
  std::size_t sensor() const {
    return is_proxy() ? observation_kinds : static_cast<std::size_t>(kind());
  }
  bool is_relative_pose() const { return kind() == ObservationKind::relative_pose; }

  /// (R_j - R_i Z) P.
  template <int rows>
  SPECSYNC_DETAIL_INLINE Small<rows, d> rotation_residual(const double* rotations) const {
    const Small<rows, d> residual =
        block<rows>(rotations, to) - block<rows>(rotations, from) * rotation();
    return shape == Shape::direction ? times_transposed(residual * axis(), axis()) : residual;
  }

  /// R_j b - R_i a, to which t_j - t_i is added.
  template <int rows>
  SPECSYNC_DETAIL_INLINE Small<rows> lever_residual(const double* rotations) const {
    const Small<rows> reach = block<rows>(rotations, from) * from_arm();
    return shape == Shape::mounted ? block<rows>(rotations, to) * to_arm() - reach : -1 * reach;
  }

  template <int rows>
  SPECSYNC_DETAIL_INLINE Small<rows> span(const double* translations) const {
    return Small<rows>::at(translations + Index{to} * rows) -
           Small<rows>::at(translations + Index{from} * rows);
  }

  template <int rows>
  SPECSYNC_DETAIL_INLINE Small<rows> translation_residual(const double* rotations,
                                                          const double* translations) const {
    return span<rows>(translations) + lever_residual<rows>(rotations);
  }

  // The adjoints of those three maps: they add a weighted residual's share of the gradient.

  template <int rows>
  SPECSYNC_DETAIL_INLINE void add_rotation_gradient(const Small<rows, d>& weighted,
                                                    double* rotations) const {
    weighted.add_to(rotations + Index{to} * rows * d);
    times_transposed(weighted, rotation()).subtract_from(rotations + Index{from} * rows * d);
  }

  template <int rows>
  SPECSYNC_DETAIL_INLINE void add_lever_gradient(const Small<rows>& weighted,
                                                 double* rotations) const {
    times_transposed(weighted, from_arm()).subtract_from(rotations + Index{from} * rows * d);
    if (shape == Shape::mounted) {
      times_transposed(weighted, to_arm()).add_to(rotations + Index{to} * rows * d);
    }
  }

  template <int rows>
  SPECSYNC_DETAIL_INLINE void add_position_gradient(const Small<rows>& weighted,
                                                    double* translations) const {
    weighted.add_to(translations + Index{to} * rows);
    weighted.subtract_from(translations + Index{from} * rows);
  }

  /// `translations` is null where they are no part of the cost.
  double cost(const double* rotations, const double* translations) const {
    const double of_rotation =
        has_rotation() ? weights.kappa * rotation_residual<d>(rotations).squared_norm() : 0;
    if (translations == nullptr) return of_rotation;
    return of_rotation +
           weights.tau * translation_residual<d>(rotations, translations).squared_norm();
  }

  /// The same maps as matrices. With X = [R t], the residuals are X_j B - X_i A, and these are A
  /// and B for size = d + 1. For size = d they leave the translations out.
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

  /// Of that column of the residuals.
  double weight_of(int column) const { return column < d ? weights.kappa : weights.tau; }

 private:
  template <int rows>
  SPECSYNC_DETAIL_INLINE static Small<rows, d> block(const double* rotations, int node) {
    return Small<rows, d>::at(rotations + Index{node} * rows * d);
  }
};

/// With its ends yet to be numbered.
template <int d>
Edge<d> edge_of(const Observation<d>& observation, int source) {
  Edge<d> edge{absent,       absent, observation.weights,
               &observation, source, shape_of(observation.kind, is_of_landmark(observation.kind))};
  edge.origin = Origin::observation;
  return edge;
}

}  // namespace specsync::detail
