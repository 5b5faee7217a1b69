#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/model/surrogate_weights.hpp"
#include "specsync/detail/refine/gauss_newton_factor.hpp"

namespace specsync::detail {

/// Moves all nodes rigidly so that the world, or else the first pose, is at the identity.
template <int d>
SPECSYNC_DETAIL_APART void move_to_reference(const IndexedGraph<d>& graph, Values<d>& values) {
  if (graph.frames() == 0) return;
  const int reference = graph.has_world() ? graph.world() : 0;
  const Small<d, d> rotation = values.rotation(reference).transposed();
  const Small<d> origin = values.translation(reference);
  for (int i = 0; i < graph.frames(); ++i) {
    values.set_rotation(i, rotation * values.rotation(i));
  }
  for (int node = 0; node < graph.nodes(); ++node) {
    values.set_translation(node, rotation * (values.translation(node) - origin));
  }
  values.set_frame(reference, {});
}

/// The rigid motions that the priors leave open to each piece of the graph that only they join to
/// the world. The convention for them refers to the piece's lowest pose: it is at the origin if no
/// position is given, and has the identity rotation if no direction is. About one free axis it is
/// rotated upright, or if that axis is vertical to a heading of zero.
template <int d>
class FreeDirections {
 public:
  static constexpr int angles = rotation_freedom<d>;
  using AngularMatrix = Small<angles, angles>;

  struct Piece {
    int first;
    double total = 0;  ///< of the world's points: their weight, count, centre and residual
    double count = 0;
    Small<d> centre{};
    double residual = 0;
    AngularMatrix by_points{};  ///< the information on a rotation about the centre
    AngularMatrix by_directions{};
    int free_angles = 0;
    RotationVector<d> axis{};  ///< if one rotation is free
    bool exact = true;         ///< else only the priors' noise would decide that rotation

    /// Within 25 degrees, so that a rotation about it reads as a heading.
    bool axis_is_vertical() const {
      constexpr double least_cosine = 0.9;
      return std::abs(axis[angles - 1]) > least_cosine;
    }
  };

  FreeDirections() = default;

  /// The values show how noisy the priors are.
  SPECSYNC_DETAIL_COLD FreeDirections(const Problem<d>& problem, const Values<d>& at)
      : graph_(&problem.graph()),
        has_translations_(problem.has_translations()),
        piece_of_(graph_->nodes()) {
    DisjointSets sets = connected_sets(*graph_, JoinedBy::relative);
    pieces_ = Buffer<Piece>::with_room(sets.count());
    for (int node = 0; node < graph_->nodes(); ++node) {
      const int root = sets.find(node);
      piece_of_[node] = root >= graph_->poses()
                            ? absent
                            : (root == node ? static_cast<int>(pieces_.size()) : piece_of_[root]);
      if (root == node && piece_of_[node] != absent) pieces_.push_back({node});
    }
    for (const Edge<d>& edge : graph_->edges) {
      const int piece = std::max(piece_of_[edge.from], piece_of_[edge.to]);
      if (graph_->touches_world(edge) && piece != absent) take(edge, at, pieces_[piece]);
    }
    for (Piece& piece : pieces_) find_free_angles(piece);
  }

  const Buffer<Piece>& pieces() const { return pieces_; }
  bool lacks_position(const Piece& piece) const { return has_translations_ && piece.total == 0; }

  bool are_exact() const {
    return std::all_of(pieces_.begin(), pieces_.end(),
                       [](const Piece& piece) { return piece.exact; });
  }

  /// They keep a descent from rotating the pieces about their free axes.
  SPECSYNC_DETAIL_COLD Buffer<GaugePrior<d>> priors(double unit) const {
    constexpr double firm = 1e6;  // where noise pulls at the axis, the prior must outweigh it
    auto priors = Buffer<GaugePrior<d>>::with_room(pieces_.size());
    for (const Piece& piece : pieces_) {
      if (piece.free_angles == 0) continue;
      const AngularMatrix axes = piece.free_angles == angles
                                     ? AngularMatrix::identity()
                                     : times_transposed(piece.axis, piece.axis);
      priors.push_back({piece.first, (piece.exact ? 1 : firm) * unit * axes});
    }
    return priors;
  }

  /// Rotations that are not exactly free change the cost a little, and so are made only on request.
  SPECSYNC_DETAIL_COLD void apply_convention(Values<d>& values, bool also_inexact) const {
    if (pieces_.empty()) return;
    move_to_reference(*graph_, values);
    Buffer<Frame<d>> motions(pieces_.size());
    for (Index k = 0; k < pieces_.size(); ++k) {
      const Piece& piece = pieces_[k];
      const Frame<d> first = values.frame(piece.first);
      const Small<d, d> rotation =
          piece.exact || also_inexact ? convention(piece, first.rotation) : Small<d, d>::identity();
      motions[k] = {rotation, lacks_position(piece)
                                  ? -1 * (rotation * first.translation + graph_->origin)
                                  : piece.centre - rotation * piece.centre};
    }
    for (int node = 0; node < graph_->nodes(); ++node) {
      if (piece_of_[node] != absent) values.move(node, motions[piece_of_[node]]);
    }
  }

 private:
  static AngularMatrix inertia(const Small<d>& arm) { return lever(arm).transposed() * lever(arm); }

  SPECSYNC_DETAIL_COLD void take(const Edge<d>& edge, const Values<d>& at, Piece& piece) const {
    const bool from_world = graph_->is_world(edge.from);
    const auto [kappa, tau] = edge.weights;
    if (edge.shape == Shape::direction) {
      piece.by_directions += inertia(edge.rotation() * edge.axis());
    } else if (kappa > 0) {
      piece.by_directions += AngularMatrix::identity();
    }
    if (tau == 0) return;
    const Small<d> offset = (from_world ? edge.from_arm() : edge.to_arm()) - piece.centre;
    const double share = tau / (piece.total += tau);
    piece.by_points += tau * (1 - share) * inertia(offset);
    piece.centre += share * offset;
    piece.residual += tau * (at.to_point(edge) - at.from_point(edge)).squared_norm();
    piece.count += edge.has_surrogate_weight ? surrogate_share_of_prior : 1;
  }

  /// Points decide a rotation only if they spread about its axis by more than their noise.
  SPECSYNC_DETAIL_COLD static void find_free_angles(Piece& piece) {
    const double spread = piece.by_points.trace();
    // No spread at all: the roundoff of the sum, that of the points (1e-10 m), or an underflow.
    constexpr double sum_roundoff = 1e-12;
    constexpr double point_roundoff = 1e-20;
    constexpr double underflow = 1e-280;
    const double none = sum_roundoff * spread + point_roundoff * piece.total + underflow;
    // The spread of points that differ by noise alone: by their weights, with room for chance, or
    // by their residuals if those are less. A thousandth of the whole spread decides nothing.
    constexpr double per_point = 3;
    constexpr double for_chance = 6;
    constexpr double least_share = 1e-3;
    const double by_weights = per_point * piece.count + for_chance * std::min(piece.count, 1.0);
    const double by_residuals = std::max(2 * piece.residual, least_share * spread);
    const double noise = std::max(none, std::min(by_weights, by_residuals));
    constexpr double decisive = 1e9;  // any direction decides the axes that it has a part in
    const AngularMatrix information =
        1 / noise * piece.by_points +
        decisive / std::max(1.0, piece.by_directions.trace()) * piece.by_directions;
    const SymmetricEigen axes{Dense(information)};
    for (int k = 0; k < angles; ++k) {
      piece.free_angles += axes.values[k] <= 1 ? 1 : 0;
      piece.axis[k] = axes.vectors(angles - 1, k);
    }
    if (piece.free_angles > 1) piece.free_angles = angles;
    const double decided =
        piece.free_angles == angles ? spread : piece.axis.dot(piece.by_points * piece.axis);
    piece.exact = piece.free_angles == 0 || decided <= none;
  }

  static Small<d, d> convention(const Piece& piece, const Small<d, d>& first) {
    if (piece.free_angles == angles) return first.transposed();
    if constexpr (d == 3) {
      if (piece.free_angles == 1) {
        const Small<3>& a = piece.axis;
        const int k = piece.axis_is_vertical() ? 0 : 2;
        Small<3> goal{};
        goal[k] = 1;
        const Small<3> own = first * goal;
        const double half =
            std::atan2(a.dot(cross(own, goal)), own.dot(goal) - a.dot(own) * a[k]) / 2;
        return from_quaternion(std::cos(half), std::sin(half) * a);
      }
    }
    return Small<d, d>::identity();
  }

  const IndexedGraph<d>* graph_ = nullptr;
  bool has_translations_ = false;
  Buffer<int> piece_of_;
  Buffer<Piece> pieces_;
};

}  // namespace specsync::detail
