#pragma once

#include <algorithm>
#include <array>

#include "specsync/detail/model/springs.hpp"

namespace specsync::detail {

/// An edge's error in the frame F = R_i Z of its measurement: the shift misfit, and the rotation
/// vector of F^T R_j. For a direction it is R_j^T F u - u.
template <int d>
SPECSYNC_DETAIL_APART Twist<d> error_of(const Edge<d>& edge, const Placement<d>& at) {
  const Small<d, d> inverse = (at.rotation(edge.from) * edge.rotation()).transposed();
  const Small<d, d> turn =
      edge.has_turn() ? inverse * at.rotation(edge.to) : Small<d, d>::identity();
  if (edge.shape == Shape::direction) {
    return twist_of<d>(turn.transposed() * edge.axis() - edge.axis(), {});
  }
  const Small<d> misfit =
      edge.template shift_misfit<d>(at.rotations.data(), at.translations.data());
  return twist_of<d>(inverse * misfit, logarithm(turn));
}

/// The derivative of that error by the strain.
template <int d>
PoseMatrix<d> jacobian_of(const Edge<d>& edge, const Placement<d>& at, const Twist<d>& error) {
  const Small<d, d> frame = at.rotation(edge.from) * edge.rotation();
  PoseMatrix<d> jacobian{};
  if (edge.shape == Shape::direction) {
    jacobian.set_part(0, d, -1 * (at.rotation(edge.to).transposed() * lever(frame * edge.axis())));
    return jacobian;
  }
  jacobian.set_part(0, 0, frame.transposed());
  if constexpr (d == 2) {
    jacobian(d, d) = edge.has_turn() ? 1 : 0;
  } else if (edge.has_turn()) {
    jacobian.set_part(d, d, times_transposed(inverse_left_jacobian(turn_of<d>(error)), frame));
  }
  return jacobian;
}

/// The matrix with its negative eigenvalues set to zero.
template <int size>
SPECSYNC_DETAIL_APART Small<size, size> semidefinite(const Small<size, size>& matrix) {
  Small<size, size> trial = matrix;
  for (int k = 0; k < size; ++k) {
    if (trial.template part<size>(0, k).squared_norm() == 0) trial(k, k) = 1;
  }
  if (factor_in_place(trial.values, size)) return matrix;
  const SymmetricEigen eigen{Dense(matrix)};
  for (int k = 0; k < size && eigen.values[size - 1 - k] < 0; ++k) {
    Small<size> axis;
    for (int row = 0; row < size; ++row) axis[row] = eigen.vectors(size - 1 - k, row);
    trial = (k == 0 ? matrix : trial) - times_transposed(eigen.values[size - 1 - k] * axis, axis);
  }
  return eigen.values[size - 1] < 0 ? trial : matrix;
}

/// The information as it was given, or what the scalar weights make of it.
enum class Matrices { whole, scalar };

/// The sum of e^T W e for the edges of one network.
template <int d>
class ChiSquared final : public Metric<d> {
 public:
  static constexpr int size = pose_freedom<d>;

  SPECSYNC_DETAIL_COLD explicit ChiSquared(const Network<d>& network,
                                           Matrices matrices = Matrices::whole)
      : matrices_(Buffer<PoseMatrix<d>>::with_room(network.edges.size() + network.constants.size(),
                                                   network.arena())) {
    int last = 0;
    for (const auto* edges : {&network.edges, &network.constants}) {
      for (const Edge<d>& edge : *edges) last = std::max(last, edge.source);
    }
    // Sources lie close together in one component, unless the components are interleaved.
    first_ = network.edges.empty() || !network.constants.empty() ? 0 : network.edges[0].source;
    entries_ = Buffer<Entry>(last + 1 - first_, network.arena());
    PoseMatrix<d> previous{};
    for (const auto* edges : {&network.edges, &network.constants}) {
      for (const Edge<d>& edge : *edges) {
        const PoseMatrix<d> given =
            matrices == Matrices::whole ? network.information(edge) : scalar_information(edge);
        if (matrices_.empty() ||
            !std::equal(given.values, given.values + size * size, previous.values)) {
          matrices_.push_back(semidefinite(given));
        }
        previous = given;
        entries_[edge.source - first_] = {static_cast<int>(matrices_.size()) - 1, none, 1};
      }
    }
  }

  bool is_isotropic() const override { return false; }

  /// Scales an edge's information.
  void set_share(const Edge<d>& edge, double share) {
    entries_[edge.source - first_].share = share;
  }

  /// Keeps the axes that no measurement informs where they are at `start`, by springs that are no
  /// part of chi2. Otherwise a planar robot's map would warp to trade on its slight tilts. Other
  /// open axes of edges with lent weights get a trace of stiffness, so that the steps stay finite.
  /// Returns the mask of the former axes.
  SPECSYNC_DETAIL_COLD unsigned hold_open_axes(const Network<d>& network, const Placement<d>& start,
                                               double damping = 1e-9) {
    unsigned held = 0;
    Index lent = 0;
    for (const Edge<d>& edge : network.edges) lent += edge.lent ? 1 : 0;
    if (lent == 0) return held;
    std::array<bool, size> informed{};
    for (const Edge<d>& edge : network.edges) {
      for (int k = 0; k < size; ++k) {
        informed[k] |= edge.shape == Shape::direction ? k >= d : information(edge)(k, k) > 0;
      }
    }
    holds_ = Buffer<Hold>::with_room(lent);
    for (const Edge<d>& edge : network.edges) {
      if (!edge.lent || edge.shape == Shape::direction) continue;
      Hold hold{error_of(edge, start), {}, {}};
      for (int k = 0; k < size; ++k) {
        const double weight = k < d ? edge.weights.tau : edge.weights.kappa;
        hold.weights[k] = informed[k] ? 0 : weight;
        hold.damping[k] = damping * weight;
        held |= hold.weights[k] > 0 ? 1U << k : 0;
      }
      entries_[edge.source - first_].hold = static_cast<int>(holds_.size());
      holds_.push_back(hold);
    }
    return held;
  }

  void release_axes() { holds_ = {}; }

  double cost(const Buffer<Edge<d>>& edges, const Placement<d>& at, double* costs) const override {
    double sum = 0;
    for (const Edge<d>& edge : edges) {
      const Twist<d> error = error_of(edge, at);
      double cost = error.dot(information(edge) * error);
      if (const Hold* hold = hold_of(edge)) {
        for (int k = 0; k < size; ++k) cost += hold->weights[k] * square(error[k] - hold->error[k]);
      }
      cost = std::max(0.0, cost * entries_[edge.source - first_].share);
      if (costs != nullptr) *costs++ = cost;
      sum += cost;
    }
    return sum;
  }

  void linearize(const Buffer<Edge<d>>& edges, const Placement<d>& at,
                 Spring<d>* springs) const override {
    for (const Edge<d>& edge : edges) {
      const Twist<d> error = error_of(edge, at);
      PoseMatrix<d> weights = information(edge);
      Twist<d> pull = weights * error;
      if (const Hold* hold = hold_of(edge)) {
        for (int k = 0; k < size; ++k) {
          pull[k] += hold->weights[k] * (error[k] - hold->error[k]);
          weights(k, k) += hold->weights[k] + hold->damping[k];
        }
      }
      const PoseMatrix<d> jacobian = jacobian_of(edge, at, error);
      const PoseMatrix<d> adjoint = entries_[edge.source - first_].share * jacobian.transposed();
      springs->attach(edge, at);
      springs->wrench = adjoint * pull;
      (springs++)->stiffness = adjoint * weights * jacobian;
    }
  }

  const PoseMatrix<d>& information(const Edge<d>& edge) const {
    return matrices_[entries_[edge.source - first_].matrix];
  }

 private:
  static constexpr int none = -1;

  struct Entry {
    int matrix;
    int hold;
    double share;
  };

  struct Hold {
    Twist<d> error;
    Twist<d> weights;
    Twist<d> damping;
  };

  static PoseMatrix<d> scalar_information(const Edge<d>& edge) {
    const auto [kappa, tau] = edge.weights;
    auto matrix = PoseMatrix<d>::identity(edge.shape == Shape::direction ? 0 : 2 * kappa);
    matrix.set_part(0, 0, Small<d, d>::identity(edge.shape == Shape::direction ? kappa : tau));
    return matrix;
  }

  const Hold* hold_of(const Edge<d>& edge) const {
    const int index = holds_.empty() ? none : entries_[edge.source - first_].hold;
    return index == none ? nullptr : &holds_[index];
  }

  Buffer<PoseMatrix<d>> matrices_;
  int first_;
  Buffer<Entry> entries_;  ///< by source, from first_ on
  Buffer<Hold> holds_;
};

}  // namespace specsync::detail
