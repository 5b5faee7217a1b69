#pragma once

#include "specsync/detail/cost/chi_squared.hpp"
#include "specsync/detail/graph/indexing.hpp"
#include "specsync/detail/spectral/numerics/problem.hpp"

namespace specsync::detail {

/// Replaces an error by the part that a block of information W measures, W error / weight, and
/// returns that weight. It is the mean of W's eigenvalues, each counted by its size.
template <int size>
SPECSYNC_DETAIL_COLD double keep_measured(const Small<size, size>& information,
                                          Small<size>& error) {
  const Small<size, size> shares = 1 / (information.trace() + tiny) * information;
  const double share = shares.squared_norm();
  error = 1 / (share + tiny) * (shares * error);
  return share * information.trace();
}

/// An isotropic problem that honours the measurements that scalar weights leave out. They take
/// what they do not measure from the values, and can then have the weight of what they do: a fix
/// without height gets that of its pose.
template <int d>
struct Imputed {
  SPECSYNC_DETAIL_COLD Imputed(const Problem<d>& given, const Values<d>& at)
      : graph(with_own_measurements<d>(given.graph(),
                                       [&](const Edge<d>& edge, Observation<d>& copy) {
                                         if (edge.weighting == Weighting::left_out &&
                                             edge.from != edge.to) {
                                           impute(given.graph(), edge, at, copy);
                                         }
                                       })),
        problem(graph, given.pattern(), given.settings()) {}
  SPECSYNC_DETAIL_COLD ~Imputed() = default;

  const IndexedGraph<d> graph;
  Problem<d> problem;

 private:
  SPECSYNC_DETAIL_COLD static void impute(const IndexedGraph<d>& graph, const Edge<d>& edge,
                                          const Values<d>& at, Observation<d>& copy) {
    constexpr int angles = rotation_freedom<d>;
    const PoseMatrix<d> information = semidefinite(graph.information(edge));
    const Twist<d> error = error_of(edge, at);
    Small<d> shift = linear_part<d>(error);
    const double tau = keep_measured(information.template part<d, d>(0, 0), shift);
    if (edge.shape == Shape::direction) {
      copy.weights.kappa = tau;
      return;
    }
    // A block without information keeps the weight that it has.
    if (tau > 0) copy.weights.tau = tau;
    (edge.rotation() * (linear_part<d>(error) - shift)).add_to(copy.translation.data());
    if (!edge.has_rotation()) return;
    RotationVector<d> turn = angular_part<d>(error);
    const double kappa = keep_measured(information.template part<angles, angles>(d, d), turn) / 2;
    if (kappa > 0) copy.weights.kappa = kappa;
    (at.rotation(edge.from).transposed() * at.rotation(edge.to) * exponential(-1 * turn))
        .store(copy.rotation.data());
  }
};

}  // namespace specsync::detail
