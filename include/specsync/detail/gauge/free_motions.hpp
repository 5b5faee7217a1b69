#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/cost/informed_axes.hpp"
#include "specsync/detail/gauge/residual_motions.hpp"

namespace specsync::detail {

/// A subspace of shifts or of turns.
template <int size>
struct Subspace {
  int dimension = 0;
  Small<size, size> projector{};
  /// What spans it if it has one dimension; else what lies outside, if that has one.
  Small<size> axis{};
  Small<size, size> inverse_outside{};  ///< the pseudoinverse of the matrix, on the rest

  Subspace() = default;

  /// Where the eigenvalues of the matrix do not exceed the limit.
  SPECSYNC_DETAIL_COLD Subspace(const Small<size, size>& matrix, double limit) {
    const SymmetricEigen eigen{Dense(matrix)};
    for (int k = 0; k < size; ++k) dimension += eigen.values[k] <= limit ? 1 : 0;
    for (int k = 0; k < size; ++k) {
      Small<size> vector;
      for (int row = 0; row < size; ++row) vector[row] = eigen.vectors(k, row);
      const bool is_inside = k >= size - dimension;
      (is_inside ? projector : inverse_outside) +=
          times_transposed((is_inside ? 1 : 1 / eigen.values[k]) * vector, vector);
      if (k == (dimension == 1 ? size - 1 : 0)) axis = vector;
    }
  }

  /// Within 25 degrees, so that a turn about it reads as a heading.
  bool axis_is_vertical() const {
    constexpr double least_cosine = 0.9;
    return std::abs(axis[size - 1]) > least_cosine;
  }
};

/// The rigid motions of one piece that its edges to the world say nothing, or too little, of.
template <int d>
struct Freedom {
  static constexpr int angles = rotation_freedom<d>;
  /// The share of a sum of squares that is its roundoff.
  static constexpr double roundoff = 1e-12;

  Small<d> centre{};
  Subspace<d> shifts;
  Subspace<angles> turns;
  Small<d, angles> shift_per_turn{};  ///< of the centre, that keeps the measured points in place

  Freedom() = default;

  /// A turn is free unless points give it more information than `by_points`, or measurements of
  /// rotations more than `by_turns`.
  SPECSYNC_DETAIL_COLD Freedom(const RigidInformation<d>& model, double by_points, double by_turns)
      : centre(model.centre) {
    const auto of_shifts = model.hessian.template part<d, d>(0, 0);
    const auto coupling = model.hessian.template part<d, angles>(0, d);
    shifts = Subspace<d>(of_shifts, roundoff * of_shifts.trace() + tiny);
    shift_per_turn = -1 * (shifts.inverse_outside * coupling);
    const Small<angles, angles> of_points = model.hessian.template part<angles, angles>(d, d) -
                                            model.direct + coupling.transposed() * shift_per_turn;
    turns = Subspace<angles>(1 / by_points * of_points + 1 / by_turns * model.direct, 1);
  }

  int dimension() const { return shifts.dimension + turns.dimension; }

  /// Whether nothing says where the piece is. Its lowest pose then defines its frame.
  bool is_adrift() const { return shifts.dimension == d; }

  /// The columns span the free twists of the piece's point x.
  SPECSYNC_DETAIL_COLD PoseMatrix<d> twists_at(const Small<d>& x) const {
    PoseMatrix<d> twists{};
    twists.set_part(0, 0, shifts.projector);
    twists.set_part(0, d, (shift_per_turn + lever(x - centre)) * turns.projector);
    twists.set_part(d, d, turns.projector);
    return twists;
  }

  /// The free turn that takes the piece's lowest pose to its conventional rotation: the identity if
  /// all turns are free, a heading of zero about a vertical axis, and otherwise upright.
  SPECSYNC_DETAIL_COLD Small<d, d> conventional_turn(const Small<d, d>& lowest) const {
    if (turns.dimension == angles) return lowest.transposed();
    if constexpr (d == 3) {
      const Small<3>& a = turns.axis;
      if (turns.dimension == 2) {
        return from_quaternion(1 + tiny + a.dot(lowest * a), cross(lowest * a, a));
      }
      if (turns.dimension == 1) {
        const int k = turns.axis_is_vertical() ? 0 : 2;
        Small<3> goal{};
        goal[k] = 1;
        const Small<3> own = lowest * goal;
        const double half =
            std::atan2(a.dot(cross(own, goal)), own.dot(goal) - a.dot(own) * a[k]) / 2;
        return from_quaternion(std::cos(half), std::sin(half) * a);
      }
    }
    return Small<d, d>::identity();
  }
};

/// Some of a piece's edges to the world. They mostly leave nothing free, and then neither do all.
template <int d>
SPECSYNC_DETAIL_COLD Buffer<Edge<d>> few_of(const Buffer<Edge<d>>& edges) {
  constexpr Index few = 16;
  Buffer<Edge<d>> some;
  for (Index e = 0; e < edges.size(); e += edges.size() / few + 1) some.push_back(edges[e]);
  return some;
}

/// The matrices under which a graph's gauge is found.
template <int d>
Matrices gauge_matrices(const IndexedGraph<d>& graph) {
  return graph.residuals ? Matrices::where_partial : Matrices::where_left_out;
}

/// A prior on a step of one node that nothing else constrains. It is no part of any cost.
template <int d>
struct GaugePrior {
  int node;
  PoseMatrix<d> hessian;
};

/// The rigid motions of each piece on which J^T W J has no information. That depends on which axes
/// are measured and on where the points lie, and not on the weights or the noise.
template <int d>
class FreeMotions {
 public:
  /// Only turn_by_convention() and shift_by_convention() need the graph to be still there.
  SPECSYNC_DETAIL_COLD FreeMotions(const IndexedGraph<d>& graph, const Values<d>& at,
                                   Matrices matrices = Matrices::where_left_out)
      : pieces(graph),
        graph_(graph),
        matrices_(matrices),
        has_residuals_(uses_residuals(graph, matrices)),
        freedoms_(pieces.count()) {
    for (int piece = 0; piece < pieces.count(); ++piece) {
      const Buffer<Edge<d>> links = pieces.links(piece).edges;
      const Buffer<Edge<d>> residuals =
          has_residuals_ ? pieces.residuals(piece) : Buffer<Edge<d>>();
      freedoms_[piece] = freedom_under(few_of(links), few_of(residuals), piece, at);
      if (freedoms_[piece].dimension() > 0) {
        freedoms_[piece] = freedom_under(links, residuals, piece, at);
      }
    }
  }
  SPECSYNC_DETAIL_COLD ~FreeMotions() = default;

  WorldPieces<d> pieces;
  const Freedom<d>& operator[](int piece) const { return freedoms_[piece]; }

  /// Of all pieces together.
  int dimension() const {
    int sum = 0;
    for (const Freedom<d>& free : freedoms_) sum += free.dimension();
    return sum;
  }

  /// They keep the pieces from moving freely. One that is adrift needs none on its position, since
  /// the gauge fixes that, unless there are residuals.
  SPECSYNC_DETAIL_COLD Buffer<GaugePrior<d>> priors(Weights weights) const {
    Buffer<GaugePrior<d>> priors;
    for (int piece = 0; piece < pieces.count(); ++piece) {
      const Freedom<d>& free = freedoms_[piece];
      PoseMatrix<d> hessian{};
      if (!free.is_adrift() || has_residuals_) {
        hessian.set_part(0, 0, weights.tau * free.shifts.projector);
      }
      hessian.set_part(d, d, weights.kappa * free.turns.projector);
      if (hessian.trace() > 0) priors.push_back({pieces.lowest_pose(piece), hessian});
    }
    return priors;
  }

  /// The convention gives each piece's lowest pose its conventional rotation, and then zeros for
  /// its free coordinates. The values are those that this was made from, with the world at the
  /// identity.
  SPECSYNC_DETAIL_COLD void turn_by_convention(Values<d>& values) const {
    auto motions = Buffer<Frame<d>>::filled(pieces.count(), {});
    for (int piece = 0; piece < pieces.count(); ++piece) {
      if (freedoms_[piece].turns.dimension > 0) motions[piece] = harmless_turn(piece, values);
    }
    pieces.move(values, motions);
  }

  SPECSYNC_DETAIL_COLD void shift_by_convention(Values<d>& values) const {
    auto motions = Buffer<Frame<d>>::filled(pieces.count(), {});
    for (int piece = 0; piece < pieces.count(); ++piece) {
      const Small<d> lowest = values.translation(pieces.lowest_pose(piece)) + graph_.origin;
      motions[piece].translation -= freedoms_[piece].shifts.projector * lowest;
    }
    pieces.move(values, motions);
  }

 private:
  SPECSYNC_DETAIL_COLD Freedom<d> freedom_under(const Buffer<Edge<d>>& links,
                                                const Buffer<Edge<d>>& residuals, int piece,
                                                const Values<d>& at) const {
    RigidInformation<d> model(links, at);
    if (!residuals.empty()) {
      model.centre = at.translation(pieces.lowest_pose(piece));
      ResidualMotions<d>(graph_, residuals, at).add_to(model);
    }
    for (const Edge<d>& edge : links) {
      if (has_residuals_ && edge.is_proxy()) continue;
      model.add(informed_twists(graph_, edge, matrices_, at), at.to_point(edge));
    }
    constexpr double same_point = 1e-20;  // the square of a distance that is roundoff, in metres
    const double of_shifts = model.hessian.template part<d, d>(0, 0).trace();
    const double of_turns =
        model.hessian.template part<pose_freedom<d> - d, pose_freedom<d> - d>(d, d).trace();
    // The points' part is found as a difference, and so has the roundoff of both.
    const double by_points = Freedom<d>::roundoff * of_turns + same_point * of_shifts;
    return {model, by_points + tiny, Freedom<d>::roundoff * model.direct.trace() + tiny};
  }

  /// The conventional turn, or none if that raises the cost. A turn can be free to first order
  /// only, as the tilt of a flat map is under fixes without height.
  SPECSYNC_DETAIL_COLD Frame<d> harmless_turn(int piece, Values<d>& values) const {
    const Freedom<d>& free = freedoms_[piece];
    const IndexedGraph<d> links = pieces.links(piece);
    const Small<d, d> turn = free.conventional_turn(values.rotation(pieces.lowest_pose(piece)));
    Frame<d> motion{turn, free.centre - turn * free.centre};
    if (has_residuals_) return motion;  // move_if_harmless() judges it
    const ChiSquared<d> chi2(links, matrices_);
    Small<d> displaced{};
    double scale = 0;
    for (const Edge<d>& edge : links.edges) {
      const Small<d> point = values.to_point(edge);
      const PoseMatrix<d> informed = informed_twists(links, edge, matrices_, values);
      displaced += informed.template part<d, d>(0, 0) * (motion * point - point);
      scale += chi2.whitening(edge).squared_norm() * (1 + point.squared_norm());
    }
    motion.translation -= free.shifts.inverse_outside * displaced;
    const double before = chi2.cost(links.edges, values, nullptr);
    values.set_frame(graph_.world(), motion.inverse());
    const double after = chi2.cost(links.edges, values, nullptr);
    values.set_frame(graph_.world(), {});
    constexpr double digits_lost = 1e-9;  // in a cost, and in a coordinate
    const double slack = digits_lost * before + square(digits_lost) * scale;
    return is_finite(after) && after <= before + slack ? motion : Frame<d>{};
  }

  const IndexedGraph<d>& graph_;
  Matrices matrices_;
  bool has_residuals_;
  Buffer<Freedom<d>> freedoms_;
};

/// A measured rotation with less says next to nothing: it is a standard deviation of 80 degrees,
/// and below the default weights.
inline constexpr double least_turn_information = 0.5;

/// The turns of a piece that are free or that noise alone may have decided, as the roll about a
/// straight road is. `links` are its edges to the world.
template <int d>
SPECSYNC_DETAIL_COLD Freedom<d> loose_motions(const IndexedGraph<d>& links, const Values<d>& at) {
  constexpr double least_of_points = 8;  // a standard deviation of 20 degrees

  constexpr Matrices matrices = Matrices::where_left_out;
  double axes = 0;
  double of_rotation = 0;
  for (const Edge<d>& edge : links.edges) {
    axes += measured_axes(links, edge, matrices);
    of_rotation += edge.constrains_rotation() && edge.weighting == Weighting::scalar
                       ? 2 * edge.weights.kappa
                       : 0;
  }
  if (of_rotation > least_turn_information) return {};
  // A map that has bent towards the noise of its fixes, or drifted from them, seems to be held by
  // them. It can feign as much information as that has changed their chi2, give or take two
  // standard deviations.
  const auto under = [&](const Buffer<Edge<d>>& some, bool are_all) {
    RigidInformation<d> model(some, at);
    double chi2 = 0;
    for (const Edge<d>& edge : some) {
      const PoseMatrix<d> information = information_under(matrices, links, edge);
      model.add(over_twists(information, edge, at), at.to_point(edge));
      if (are_all) chi2 += chi2_of(edge, information, at);
    }
    return Freedom<d>(model, least_of_points + std::abs(axes - chi2) + 2 * std::sqrt(2 * axes),
                      least_turn_information);
  };
  const Freedom<d> loose = under(few_of(links.edges), false);
  return loose.turns.dimension == 0 ? loose : under(links.edges, true);
}

}  // namespace specsync::detail
