#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/base/callback.hpp"
#include "specsync/detail/model/network.hpp"

// A step moves each node by a twist (u, w) in the world's axes: t by u, and R to exp(w) R. A cost
// depends only on where each edge's `to` end lies relative to its `from` end. So to second order
// every edge is a spring that is strained by the relative twist at one point x,
//
//     strain = (u_j + w_j x (x - t_j) - u_i - w_i x (x - t_i),  w_j - w_i)
//
// and whose cost changes by 2 wrench^T strain + strain^T stiffness strain.

namespace specsync::detail {

/// A shift and a turn, or a force and a moment.
template <int d>
using Twist = Small<pose_freedom<d>>;

template <int d>
inline Twist<d> twist_of(const Small<d>& shift, const Turn<d>& turn) {
  Twist<d> twist;
  twist.set_part(0, 0, shift);
  twist.set_part(d, 0, turn);
  return twist;
}

template <int d>
inline Small<d> shift_of(const Twist<d>& twist) {
  return twist.template part<d>(0);
}

template <int d>
inline Turn<d> turn_of(const Twist<d>& twist) {
  return twist.template part<turn_size<d>>(d);
}

/// A wrench at the end of an arm, as one at its root.
template <int d>
inline Twist<d> at_root(const Twist<d>& wrench, const Small<d>& arm) {
  return twist_of<d>(shift_of<d>(wrench), turn_of<d>(wrench) + cross(arm, shift_of<d>(wrench)));
}

/// matrix X, where X takes a twist at the root of an arm to the one at its end.
template <int d>
inline PoseMatrix<d> times_transport(PoseMatrix<d> matrix, const Small<d>& arm) {
  constexpr int size = pose_freedom<d>;
  const auto levers = lever(arm);
  multiply<size, d, turn_size<d>, Store::add>(matrix.values + size * d, matrix.values,
                                              levers.values);
  return matrix;
}

template <int d>
struct Spring {
  PoseMatrix<d> stiffness;  ///< positive semidefinite
  Twist<d> wrench;
  Small<d> from_arm;  ///< x - t_i
  Small<d> to_arm;    ///< x - t_j

  /// Sets the arms, for x at the `to` end's point.
  void attach(const Edge<d>& edge, const Placement<d>& at) {
    to_arm = edge.shape == Shape::mounted ? at.rotation(edge.to) * edge.to_arm() : Small<d>{};
    from_arm = edge.template span<d>(at.translations.data()) + to_arm;
  }
};

/// A vector of twists has this many numbers for each node.
template <int d>
inline constexpr int twist_stride = padded<pose_freedom<d>>;

template <int d, class Number>
Number* twist_at(Number* twists, int node) {
  return twists + Index{node} * twist_stride<d>;
}

template <int d>
struct Strain {
  Small<d> shift;
  Turn<d> from_turn;
  Turn<d> to_turn;

  Twist<d> twist() const { return twist_of<d>(shift, to_turn - from_turn); }
};

template <int d>
SPECSYNC_DETAIL_INLINE Strain<d> strain_of(const Edge<d>& edge, const Spring<d>& spring,
                                           const double* twists) {
  const double* from = twist_at<d>(twists, edge.from);
  const double* to = twist_at<d>(twists, edge.to);
  Strain<d> strain{Small<d>::at(to) - Small<d>::at(from), Turn<d>::at(from + d),
                   Turn<d>::at(to + d)};
  strain.shift -= cross(strain.from_turn, spring.from_arm);
  if (edge.shape == Shape::mounted) strain.shift += cross(strain.to_turn, spring.to_arm);
  return strain;
}

/// The sum of the springs' wrenches at each node.
template <int d>
SPECSYNC_DETAIL_FLAT void gather_gradient(const Buffer<Edge<d>>& edges,
                                          const Buffer<Spring<d>>& springs, Vector& gradient) {
  gradient.set_zero();
  for (Index e = 0; e < edges.size(); ++e) {
    const Spring<d>& spring = springs[e];
    at_root<d>(spring.wrench, spring.to_arm).add_to(twist_at<d>(gradient.data(), edges[e].to));
    at_root<d>(spring.wrench, spring.from_arm)
        .subtract_from(twist_at<d>(gradient.data(), edges[e].from));
  }
}

/// A cost of placements: the isotropic one, or chi2.
template <int d>
class Metric {
 public:
  virtual ~Metric() = default;

  /// The sum over the edges. Each one's cost goes to `costs` too, if that is not null.
  virtual double cost(const Buffer<Edge<d>>& edges, const Placement<d>& at,
                      double* costs) const = 0;
  virtual void linearize(const Buffer<Edge<d>>& edges, const Placement<d>& at,
                         Spring<d>* springs) const = 0;

  /// Whether the best translations follow from the rotations by one Laplacian solve.
  virtual bool is_isotropic() const = 0;
};

template <int d>
class IsotropicMetric final : public Metric<d> {
 public:
  bool is_isotropic() const override { return true; }

  double cost(const Buffer<Edge<d>>& edges, const Placement<d>& at, double* costs) const override {
    return total_cost(edges, at, costs);
  }

  void linearize(const Buffer<Edge<d>>& edges, const Placement<d>& at,
                 Spring<d>* springs) const override {
    vectorized_if<d == 3>([&] {
      for (Index e = 0; e < edges.size(); ++e) set_spring(edges[e], at, springs[e]);
    });
  }

 private:
  using TurnMatrix = Small<turn_size<d>, turn_size<d>>;

  static void set_spring(const Edge<d>& edge, const Placement<d>& at, Spring<d>& spring) {
    const auto [kappa, tau] = edge.weights;
    spring.attach(edge, at);
    Turn<d> moment{};
    TurnMatrix turning{};
    if (edge.has_turn()) {
      const Small<d, d> to = at.rotation(edge.to);
      // With E = R_j (R_i Z)^T and P = I, this is I - E^T.
      const Small<d, d> error =
          times_transposed(edge.template turn_misfit<d>(at.rotations.data()), to);
      moment = skew_part(error);
      turning = edge.shape == Shape::direction ? direction_stiffness(to * edge.axis())
                                               : rotation_stiffness(error);
    }
    const Small<d> misfit =
        edge.template shift_misfit<d>(at.rotations.data(), at.translations.data());
    spring.wrench = twist_of<d>(tau * misfit, kappa * moment);
    spring.stiffness = PoseMatrix<d>::identity(tau);
    spring.stiffness.set_part(d, d, kappa * turning);
  }

  static TurnMatrix direction_stiffness(const Small<d>& direction) {
    return lever(direction).transposed() * lever(direction);
  }

  /// The exact curvature tr(E) I - sym(E), whose least eigenvalue 2 cos(angle) is kept positive.
  static TurnMatrix rotation_stiffness(const Small<d, d>& error) {
    const double least = 2 - error.trace();
    const double lifted = std::max(least, 0.2);
    if constexpr (d == 2) {
      return {{lifted}};
    } else {
      return TurnMatrix::identity(lifted) + 0.5 * (error + error.transposed());
    }
  }
};

/// Adds the springs' Gauss-Newton matrix. `couples` says which edges get their off-diagonal block,
/// and is null for all.
template <int d, class Matrix>
SPECSYNC_DETAIL_APART void assemble(const Buffer<Edge<d>>& edges, const Spring<d>* springs,
                                    const bool* couples, Matrix& matrix) {
  const auto add = [&](Index e, const typename Matrix::LinkBlocks& blocks) {
    const Spring<d>& spring = springs[e];
    PoseMatrix<d> coupling = times_transport<d>(spring.stiffness, spring.from_arm).transposed();
    blocks.from.add(times_transport<d>(coupling, spring.from_arm));
    PoseMatrix<d> to = spring.stiffness;
    if (edges[e].shape == Shape::mounted) {
      coupling = times_transport<d>(coupling, spring.to_arm);
      to = times_transport<d>(times_transport<d>(to, spring.to_arm).transposed(), spring.to_arm);
    }
    blocks.to.add(to);
    blocks.between.add(-1 * coupling);
  };
  vectorized_if<d == 3>([&] { matrix.assemble(edges, couples, add); });
}

/// Visits the terms weight v v^T of a semidefinite matrix, by Cholesky steps on the pivot that has
/// lost least. What remains once all have lost their digits is rounding, and is dropped.
template <int size>
SPECSYNC_DETAIL_COLD void for_each_square(const Small<size, size>& matrix,
                                          Callback<void(double, const Small<size>&)> visit) {
  Small<size, size> rest = matrix;
  for (int step = 0; step < size; ++step) {
    int pivot = 0;
    double kept = 0;
    for (int k = 0; k < size; ++k) {
      if (!(matrix(k, k) > 0) || rest(k, k) <= kept * matrix(k, k)) continue;
      pivot = k;
      kept = rest(k, k) / matrix(k, k);
    }
    if (kept < 1e-14) return;
    const Small<size> column = rest.template part<size>(0, pivot);
    visit(1 / column[pivot], column);
    rest -= times_transposed(1 / column[pivot] * column, column);
  }
}

}  // namespace specsync::detail
