#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/gauge/free_motions.hpp"
#include "specsync/detail/gauge/held_axes.hpp"
#include "specsync/detail/spectral/schur_complement.hpp"

// At a minimum, chi2 follows the chi-squared law whose degrees of freedom are the redundancy.

namespace specsync::detail {

/// The measured numbers, less the unknowns that they determine. `free` is under the same matrices,
/// as far as the gauge goes.
template <int d>
SPECSYNC_DETAIL_APART Index redundancy(const SchurComplement<d>& form, const Values<d>& at,
                                       Matrices matrices, const FreeMotions<d>& free) {
  const IndexedGraph<d>& graph = form.graph();
  Index count = free.dimension() - Index{rotation_freedom<d>} * (graph.frames() - 1);
  for (const Edge<d>& edge : graph.edges) count += measured_axes(graph, edge, matrices);
  if (matrices != Matrices::scalar) count += HeldAxes<d>(graph, at).count();
  if (uses_residuals(graph, matrices)) {
    for (const unsigned unknowns : graph.residuals->unknowns) count -= count_unknowns(unknowns);
    return std::max<Index>(count - Index{d} * (graph.first_variable() - 1), 0);
  }
  if (form.has_translations()) {
    const bool is_joined = form.scales().all_positive;
    count -= Index{d} * (graph.nodes() -
                         (is_joined ? 1 : connected_sets(graph, JoinedBy::translation).count()));
  }
  // The positions of a piece that is adrift are such a group.
  for (int piece = 0; piece < free.pieces.count(); ++piece) {
    count -= free[piece].is_adrift() ? d : 0;
  }
  return std::max<Index>(count, 0);
}

template <int d>
Index redundancy(const SchurComplement<d>& form, const Values<d>& at, Matrices matrices) {
  const Matrices of_gauge = matrices == Matrices::scalar ? matrices : gauge_matrices(form.graph());
  return redundancy(form, at, matrices, FreeMotions<d>(form.graph(), at, of_gauge));
}

/// What chi2 exceeds as seldom as a normal variable exceeds `deviations` (Wilson and Hilferty).
SPECSYNC_DETAIL_COLD inline double chi2_quantile(double freedoms, double deviations) {
  const double variance = 2 / (9 * std::max(freedoms, 1.0));
  return std::max(freedoms, 1.0) * std::pow(1 - variance + deviations * std::sqrt(variance), 3);
}

/// The most that a sound graph's chi2 comes to.
inline double plausible_chi2(Index freedoms) {
  constexpr double deviations = 5;  // one graph in three million
  // On a large graph that would be a few percent, and nobody knows their noise so well.
  constexpr double least_ratio = 1.25;
  const auto expected = static_cast<double>(freedoms);
  return std::max(chi2_quantile(expected, deviations), least_ratio * expected);
}

/// The most that one sound measurement's chi2 comes to, in a graph of many.
inline double plausible_edge_chi2(int axes) {
  constexpr double deviations = 5.5;  // one measurement in fifty million
  return chi2_quantile(axes, deviations);
}

/// Whether an edge's rotation is off by more than any noise explains, whatever its weights claim.
template <int d>
SPECSYNC_DETAIL_APART bool is_grossly_turned(const Edge<d>& edge, const Values<d>& at) {
  // An error of 60 degrees costs 2 kappa. A loose prior may say itself that it is so unsure.
  const bool is_loose = is_prior(edge.kind()) && 2 * edge.weights.kappa < least_turn_information;
  return edge.weighting == Weighting::scalar && !is_loose && !edge.is_proxy() &&
         edge.constrains_rotation() &&
         edge.cost(at.rotations.data(), nullptr) > 2 * edge.weights.kappa;
}

}  // namespace specsync::detail
