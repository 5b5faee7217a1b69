#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/refine/gauss_newton_factor.hpp"

namespace specsync::detail {

/// Moves all nodes rigidly so that the world, or else the first pose, is at the identity.
template <int d>
SPECSYNC_DETAIL_APART void move_to_reference(const Network<d>& network, Placement<d>& placement) {
  if (network.frames() == 0) return;
  const int reference = network.has_world ? network.world() : 0;
  const Small<d, d> turn = placement.rotation(reference).transposed();
  const Small<d> origin = placement.translation(reference);
  for (int i = 0; i < network.frames(); ++i) {
    placement.set_rotation(i, turn * placement.rotation(i));
  }
  for (int node = 0; node < network.nodes(); ++node) {
    placement.set_translation(node, turn * (placement.translation(node) - origin));
  }
  placement.set_frame(reference, {});
}

/// The rigid motions that the priors leave open to each piece that only they tie to the world. The
/// convention for them refers to the piece's lowest pose: it is at the origin if no position is
/// given, and has the identity rotation if no direction is. About one free axis it is turned
/// upright, or if that axis is vertical to a heading of zero.
template <int d>
class FreeDirections {
 public:
  static constexpr int turns = turn_size<d>;
  using TurnMatrix = Small<turns, turns>;

  struct Piece {
    int first;
    double total = 0;  ///< of the world's points: their weight, count, centre and misfit
    double count = 0;
    Small<d> centre{};
    double misfit = 0;
    TurnMatrix by_points{};  ///< the information on a turn about the centre
    TurnMatrix by_directions{};
    int free_turns = 0;
    Turn<d> axis{};     ///< if one turn is free
    bool exact = true;  ///< else only the priors' noise would decide that turn
  };

  FreeDirections() = default;

  /// The placement shows how noisy the priors are.
  SPECSYNC_DETAIL_COLD FreeDirections(const Problem<d>& problem, const Placement<d>& at)
      : network_(&problem.network()),
        has_translations_(problem.has_translations()),
        piece_of_(network_->nodes()) {
    DisjointSets sets = groups(*network_, Tie::relative);
    pieces_ = Buffer<Piece>::with_room(sets.count());
    for (int node = 0; node < network_->nodes(); ++node) {
      const int root = sets.find(node);
      piece_of_[node] = root >= network_->world()
                            ? absent
                            : (root == node ? static_cast<int>(pieces_.size()) : piece_of_[root]);
      if (root == node && piece_of_[node] != absent) pieces_.push_back({node});
    }
    for (const Edge<d>& edge : network_->edges) {
      const int piece = std::max(piece_of_[edge.from], piece_of_[edge.to]);
      if (network_->touches_world(edge) && piece != absent) take(edge, at, pieces_[piece]);
    }
    for (Piece& piece : pieces_) find_free_turns(piece);
  }

  const Buffer<Piece>& pieces() const { return pieces_; }
  bool lacks_position(const Piece& piece) const { return has_translations_ && piece.total == 0; }

  bool are_exact() const {
    return std::all_of(pieces_.begin(), pieces_.end(),
                       [](const Piece& piece) { return piece.exact; });
  }

  /// They keep a descent from turning the pieces about their free axes.
  SPECSYNC_DETAIL_COLD Buffer<Brake<d>> brakes(double unit) const {
    auto brakes = Buffer<Brake<d>>::with_room(pieces_.size());
    for (const Piece& piece : pieces_) {
      if (piece.free_turns == 0) continue;
      const TurnMatrix axes = piece.free_turns == turns ? TurnMatrix::identity()
                                                        : times_transposed(piece.axis, piece.axis);
      brakes.push_back({piece.first, (piece.exact ? 1 : 1e6) * unit * axes});
    }
    return brakes;
  }

  /// Turns that are not exactly free change the cost a little, and so are made only on request.
  SPECSYNC_DETAIL_COLD void apply_convention(Placement<d>& placement, bool also_inexact) const {
    if (pieces_.empty()) return;
    move_to_reference(*network_, placement);
    Buffer<Frame<d>> motions(pieces_.size());
    for (Index k = 0; k < pieces_.size(); ++k) {
      const Piece& piece = pieces_[k];
      const Frame<d> first = placement.frame(piece.first);
      const Small<d, d> turn =
          piece.exact || also_inexact ? convention(piece, first.rotation) : Small<d, d>::identity();
      motions[k] = {turn, lacks_position(piece) ? -1 * (turn * first.translation + network_->origin)
                                                : piece.centre - turn * piece.centre};
    }
    for (int node = 0; node < network_->nodes(); ++node) {
      if (piece_of_[node] != absent) placement.move(node, motions[piece_of_[node]]);
    }
  }

 private:
  static TurnMatrix inertia(const Small<d>& arm) { return lever(arm).transposed() * lever(arm); }

  SPECSYNC_DETAIL_COLD void take(const Edge<d>& edge, const Placement<d>& at, Piece& piece) const {
    const bool from_world = network_->is_world(edge.from);
    const auto [kappa, tau] = edge.weights;
    if (edge.shape == Shape::direction) {
      piece.by_directions += inertia(edge.rotation() * edge.axis());
    } else if (kappa > 0) {
      piece.by_directions += TurnMatrix::identity();
    }
    if (tau == 0) return;
    const Small<d> offset = (from_world ? edge.from_arm() : edge.to_arm()) - piece.centre;
    const double share = tau / (piece.total += tau);
    piece.by_points += tau * (1 - share) * inertia(offset);
    piece.centre += share * offset;
    piece.misfit += tau * (at.to_point(edge) - at.from_point(edge)).squared_norm();
    piece.count += edge.lent ? 1e-4 : 1;
  }

  /// Points decide a turn only if they spread about its axis by more than their noise.
  SPECSYNC_DETAIL_COLD static void find_free_turns(Piece& piece) {
    const double spread = piece.by_points.trace();
    const double none = 1e-12 * spread + 1e-20 * piece.total + 1e-280;
    const double noise = std::max(none, std::min(3 * piece.count + 6 * std::min(piece.count, 1.0),
                                                 std::max(2 * piece.misfit, 1e-3 * spread)));
    const TurnMatrix information =
        1 / noise * piece.by_points +
        1e9 / std::max(1.0, piece.by_directions.trace()) * piece.by_directions;
    const SymmetricEigen axes{Dense(information)};
    for (int k = 0; k < turns; ++k) {
      piece.free_turns += axes.values[k] <= 1 ? 1 : 0;
      piece.axis[k] = axes.vectors(turns - 1, k);
    }
    if (piece.free_turns > 1) piece.free_turns = turns;
    const double decided =
        piece.free_turns == turns ? spread : piece.axis.dot(piece.by_points * piece.axis);
    piece.exact = piece.free_turns == 0 || decided <= none;
  }

  static Small<d, d> convention(const Piece& piece, const Small<d, d>& first) {
    if (piece.free_turns == turns) return first.transposed();
    if constexpr (d == 3) {
      if (piece.free_turns == 1) {
        const Small<3>& a = piece.axis;
        const int k = std::abs(a[2]) > 0.9 ? 0 : 2;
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

  const Network<d>* network_ = nullptr;
  bool has_translations_ = false;
  Buffer<int> piece_of_;
  Buffer<Piece> pieces_;
};

}  // namespace specsync::detail
