#pragma once

#include <algorithm>
#include <array>
#include <limits>

#include "specsync/detail/base/symmetric_eigen.hpp"
#include "specsync/detail/model/cost_function.hpp"

namespace specsync::detail {

/// An edge's error in the frame F = R_i Z of its measurement: the translation residual, and the
/// rotation vector of F^T R_j. For a direction it is R_j^T F u - u.
template <int d>
SPECSYNC_DETAIL_APART Twist<d> error_of(const Edge<d>& edge, const Values<d>& at) {
  const Small<d, d> inverse = (at.rotation(edge.from) * edge.rotation()).transposed();
  const Small<d, d> rotation =
      edge.has_rotation() ? inverse * at.rotation(edge.to) : Small<d, d>::identity();
  if (edge.shape == Shape::direction) {
    return twist_of<d>(rotation.transposed() * edge.axis() - edge.axis(), {});
  }
  const Small<d> residual =
      edge.template translation_residual<d>(at.rotations.data(), at.translations.data());
  return twist_of<d>(inverse * residual, logarithm(rotation));
}

/// The derivative of that error by the relative twist.
template <int d>
PoseMatrix<d> jacobian_of(const Edge<d>& edge, const Values<d>& at, const Twist<d>& error) {
  const Small<d, d> frame = at.rotation(edge.from) * edge.rotation();
  PoseMatrix<d> jacobian{};
  if (edge.shape == Shape::direction) {
    jacobian.set_part(0, d, -1 * (at.rotation(edge.to).transposed() * lever(frame * edge.axis())));
    return jacobian;
  }
  jacobian.set_part(0, 0, frame.transposed());
  if constexpr (d == 2) {
    jacobian(d, d) = edge.has_rotation() ? 1 : 0;
  } else if (edge.has_rotation()) {
    jacobian.set_part(d, d, times_transposed(inverse_left_jacobian(angular_part<d>(error)), frame));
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
  if (!all_finite(matrix.values, size * size) || factor_in_place(trial.values, size)) return matrix;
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

/// The sum of e^T W e for the edges of one graph.
template <int d>
class ChiSquared final : public CostFunction<d> {
 public:
  static constexpr int size = pose_freedom<d>;
  /// Far above the roundoff of a factor, and too little to slow a descent.
  static constexpr double slight_damping = 1e-9;

  SPECSYNC_DETAIL_COLD explicit ChiSquared(const IndexedGraph<d>& graph,
                                           Matrices matrices = Matrices::whole)
      : matrices_(Buffer<PoseMatrix<d>>::with_room(graph.edges.size() + graph.constants.size(),
                                                   graph.arena())) {
    first_ = std::numeric_limits<int>::max();
    int last = 0;
    for (const auto* edges : {&graph.edges, &graph.constants}) {
      for (const Edge<d>& edge : *edges) {
        first_ = std::min(first_, edge.source);
        last = std::max(last, edge.source);
      }
    }
    // Sources lie close together in one component, unless the components are interleaved.
    first_ = std::min(first_, last);
    entries_ = Buffer<Entry>(last + 1 - first_, graph.arena());
    PoseMatrix<d> previous{};
    for (const auto* edges : {&graph.edges, &graph.constants}) {
      for (const Edge<d>& edge : *edges) {
        const PoseMatrix<d> given =
            matrices == Matrices::whole ? graph.information(edge) : scalar_information(edge);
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

  /// Holds the axes that no measurement informs where they are at `start`, by priors that are no
  /// part of chi2. Otherwise a planar robot's map would warp out of its plane to lower the cost.
  /// The other unmeasured axes of edges with surrogate weights get the share `damping` of that
  /// weight, so that the steps stay finite. Returns the mask of the axes that are held.
  SPECSYNC_DETAIL_COLD unsigned hold_open_axes(const IndexedGraph<d>& graph, const Values<d>& start,
                                               double damping = slight_damping) {
    unsigned held = 0;
    Index surrogates = 0;
    for (const Edge<d>& edge : graph.edges) surrogates += edge.has_surrogate_weight ? 1 : 0;
    if (surrogates == 0) return held;
    std::array<bool, size> informed{};
    for (const Edge<d>& edge : graph.edges) {
      for (int k = 0; k < size; ++k) {
        informed[k] |= edge.shape == Shape::direction ? k >= d : information(edge)(k, k) > 0;
      }
    }
    axis_priors_ = Buffer<AxisPrior>::with_room(surrogates);
    for (const Edge<d>& edge : graph.edges) {
      if (!edge.has_surrogate_weight || edge.shape == Shape::direction) continue;
      AxisPrior prior{error_of(edge, start), {}, {}};
      for (int k = 0; k < size; ++k) {
        const double weight = k < d ? edge.weights.tau : edge.weights.kappa;
        prior.weights[k] = informed[k] ? 0 : weight;
        prior.damping[k] = damping * weight;
        held |= prior.weights[k] > 0 ? 1U << k : 0;
      }
      entries_[edge.source - first_].prior = static_cast<int>(axis_priors_.size());
      axis_priors_.push_back(prior);
    }
    return held;
  }

  void release_axes() { axis_priors_ = {}; }

  double cost(const Buffer<Edge<d>>& edges, const Values<d>& at, double* costs) const override {
    double sum = 0;
    for (const Edge<d>& edge : edges) {
      const Twist<d> error = error_of(edge, at);
      double cost = error.dot(information(edge) * error);
      if (const AxisPrior* prior = prior_of(edge)) {
        for (int k = 0; k < size; ++k) {
          cost += prior->weights[k] * square(error[k] - prior->error[k]);
        }
      }
      cost = std::max(cost * entries_[edge.source - first_].share, 0.0);  // which keeps a NaN
      if (costs != nullptr) *costs++ = cost;
      sum += cost;
    }
    return sum;
  }

  void linearize(const Buffer<Edge<d>>& edges, const Values<d>& at,
                 LinearizedEdge<d>* linearized) const override {
    for (const Edge<d>& edge : edges) {
      const Twist<d> error = error_of(edge, at);
      PoseMatrix<d> weights = information(edge);
      Twist<d> weighted = weights * error;
      if (const AxisPrior* prior = prior_of(edge)) {
        for (int k = 0; k < size; ++k) {
          weighted[k] += prior->weights[k] * (error[k] - prior->error[k]);
          weights(k, k) += prior->weights[k] + prior->damping[k];
        }
      }
      const PoseMatrix<d> jacobian = jacobian_of(edge, at, error);
      const PoseMatrix<d> adjoint = entries_[edge.source - first_].share * jacobian.transposed();
      linearized->attach(edge, at);
      linearized->gradient = adjoint * weighted;
      (linearized++)->hessian = adjoint * weights * jacobian;
    }
  }

  const PoseMatrix<d>& information(const Edge<d>& edge) const {
    return matrices_[entries_[edge.source - first_].matrix];
  }

 private:
  static constexpr int none = -1;

  struct Entry {
    int matrix;
    int prior;
    double share;
  };

  struct AxisPrior {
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

  const AxisPrior* prior_of(const Edge<d>& edge) const {
    const int index = axis_priors_.empty() ? none : entries_[edge.source - first_].prior;
    return index == none ? nullptr : &axis_priors_[index];
  }

  Buffer<PoseMatrix<d>> matrices_;
  int first_;
  Buffer<Entry> entries_;  ///< by source, from first_ on
  Buffer<AxisPrior> axis_priors_;
};

}  // namespace specsync::detail
