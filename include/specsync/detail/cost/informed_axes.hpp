#pragma once

#include "specsync/detail/cost/chi_squared.hpp"

// Which motions a measurement says anything of, however much or little.

namespace specsync::detail {

/// The projector onto the errors that an edge has information on.
template <int d>
SPECSYNC_DETAIL_COLD PoseMatrix<d> informed_errors(const IndexedGraph<d>& graph,
                                                   const Edge<d>& edge, Matrices matrices) {
  if (edge.weighting != Weighting::scalar && uses_whole_matrix(edge, matrices)) {
    return informed_by<d>(graph.information(edge));
  }
  PoseMatrix<d> projector = scalar_information(edge);
  for (int k = 0; k < pose_freedom<d>; ++k) projector(k, k) = projector(k, k) > 0 ? 1 : 0;
  return projector;
}

/// A matrix over an edge's errors, as one over the relative twist of its ends in the world's axes.
template <int d>
SPECSYNC_DETAIL_APART PoseMatrix<d> over_twists(const PoseMatrix<d>& matrix, const Edge<d>& edge,
                                                const Values<d>& at) {
  // Scalar weights are the same in any axes.
  if (edge.weighting == Weighting::scalar && edge.shape != Shape::direction) return matrix;
  const PoseMatrix<d> jacobian = jacobian_of(edge, at, {});
  return jacobian.transposed() * matrix * jacobian;
}

template <int d>
PoseMatrix<d> informed_twists(const IndexedGraph<d>& graph, const Edge<d>& edge, Matrices matrices,
                              const Values<d>& at) {
  return over_twists(informed_errors(graph, edge, matrices), edge, at);
}

/// How many numbers it measures.
template <int d>
int measured_axes(const IndexedGraph<d>& graph, const Edge<d>& edge, Matrices matrices) {
  if (edge.is_proxy() && uses_residuals(graph, matrices)) {
    return (*graph.residuals)[edge].residual->axes();
  }
  const int of_rotation = edge.shape == Shape::direction ? d - 1 : rotation_freedom<d>;
  if (edge.weighting == Weighting::scalar || !uses_whole_matrix(edge, matrices)) {
    return (edge.weights.tau > 0 ? d : 0) + (edge.weights.kappa > 0 ? of_rotation : 0);
  }
  const auto rank = static_cast<int>(std::lround(informed_errors(graph, edge, matrices).trace()));
  return edge.shape == Shape::direction ? std::min(rank, of_rotation) : rank;
}

}  // namespace specsync::detail
