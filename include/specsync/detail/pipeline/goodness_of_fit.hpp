#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <optional>

#include "specsync/detail/gauge/redundancy.hpp"
#include "specsync/detail/solve/chi2_descent.hpp"

// Whether noise explains the residuals.

namespace specsync::detail {

/// The factor by which an edge's scalar weights S overstate its residual r, against its matrix W.
///
/// At an isotropic minimum the gradients S r balance. So by duality no poses have a chi2 below
/// (sum of r^T S r)^2 / (sum of r^T S W^-1 S r), to first order. This is the ratio of the two
/// terms.
template <int d>
SPECSYNC_DETAIL_APART double overstatement(const IndexedGraph<d>& graph, const Edge<d>& edge,
                                           const Values<d>& at) {
  constexpr int size = pose_freedom<d>;
  const Twist<d> error = error_of(edge, at);
  const PoseMatrix<d> scalar = scalar_information(edge);
  PoseMatrix<d> whole = graph.given_information(edge);
  Twist<d> gradient;
  for (int k = 0; k < size; ++k) {
    gradient[k] = scalar(k, k) * error[k];
    if (whole(k, k) == 0) whole(k, k) = scalar(k, k) + tiny;
  }
  const double cost = error.dot(gradient);
  bool is_definite = true;
  const double dual = inverse_form(whole, gradient, [&](int /*k*/, double entry) {
    is_definite = is_definite && entry > 0;
    return is_definite ? entry : huge;
  });
  return cost > 0 && is_definite ? dual / cost : 1;
}

/// The residuals of a component, under the cost that its values were found by.
template <int d>
struct Misfits {
  const IndexedGraph<d>& graph;
  const Values<d>& at;
  Matrices matrices;
  const Vector& costs;  ///< by edge

  double overstatement_of(Index e) const {
    const Edge<d>& edge = graph.edges[e];
    return uses_whole_matrix(edge, matrices) ? 1 : overstatement(graph, edge, at);
  }

  /// The same for the whole cost. The least cost over it is a lower bound on chi2.
  SPECSYNC_DETAIL_COLD double mean_overstatement() const {
    double weighted = 0;
    double total = tiny;
    for (Index e = 0; e < costs.size(); ++e) {
      weighted += costs[e] * overstatement_of(e);
      total += costs[e];
    }
    return weighted / total + tiny;
  }

  /// The median of a sample of the edges, or of those in it that are of one kind.
  SPECSYNC_DETAIL_COLD double usual_cost(std::optional<std::size_t> sensor) const {
    constexpr Index sample_size = 128;  // enough for the median's order of magnitude
    const Index stride = (costs.size() / sample_size) | 1;  // odd, since kinds often alternate
    auto sample = Vector::with_room(costs.size() / stride + 1);
    for (Index e = 0; e < costs.size(); e += stride) {
      if (!sensor || graph.edges[e].sensor() == *sensor) sample.push_back(costs[e]);
    }
    return median(sample);
  }
};

/// The chi2 that a descent from the values reaches, to about a percent. 0 if it fails.
template <int d>
SPECSYNC_DETAIL_COLD double rough_least_chi2(const Problem<d>& given, Values<d> values) try {
  Problem<d> problem(given.graph(), given.pattern(), given.settings());
  ChiSquared<d> chi2(given.graph());
  Monitor silent;
  constexpr DescentLimits rough{patient_iterations, 1e-3};
  const Descent descent = descend_on_chi2<d>(problem, chi2, values, {rough, &silent});
  return descent.convergence == Convergence::cut_short ? 0 : descent.cost;
} catch (const NumericalError&) {
  return 0;
}

/// The least chi2, or a lower bound on it, if noise does not explain that much. No values cost less
/// than `least_cost`, and those in hand may have reached it.
template <int d>
SPECSYNC_DETAIL_COLD std::optional<double> implausible_chi2(const Problem<d>& problem,
                                                            const Misfits<d>& misfits,
                                                            double least_cost, bool is_reached,
                                                            Index freedoms) {
  const double limit = plausible_chi2(freedoms);
  // Scalar weights understate a misfit by half at most, as that of GPS in the horizontal.
  const double doubtful = (limit + static_cast<double>(freedoms)) / 2;
  if (least_cost <= doubtful) return std::nullopt;
  double chi2 = least_cost / misfits.mean_overstatement();
  if (chi2 <= limit && is_reached && misfits.matrices != Matrices::whole &&
      problem.has_translations()) {
    // In the plane the isotropic cost counts an angle twice, which is no reason for doubt.
    const double twice =
        d == 2 ? total_cost(misfits.graph.edges, misfits.at.rotations.data(), nullptr) / 2 : 0;
    if (least_cost - twice > doubtful) chi2 = rough_least_chi2(problem, misfits.at);
  }
  return chi2 > limit ? std::optional(chi2) : std::nullopt;
}

/// The measurements that noise does not explain.
struct Suspects {
  std::size_t count = 0;
  std::array<Index, 3> worst{absent, absent, absent};  ///< edges, by descending cost

  SPECSYNC_DETAIL_COLD void add(Index edge, const Vector& costs) {
    ++count;
    for (Index& listed : worst) {
      if (edge != absent && (listed == absent || costs[edge] > costs[listed])) {
        std::swap(edge, listed);
      }
    }
  }
};

/// Those that cost more than their information allows. Those that are rotated by more than any
/// noise explains count too, since the weights may be mere defaults.
template <int d>
SPECSYNC_DETAIL_COLD Suspects suspects_in(const Misfits<d>& misfits, bool at_minimum) {
  const auto& [graph, at, matrices, costs] = misfits;
  constexpr double notable = 4;  // times the median: the least that a suspect costs
  // More than a mere start leaves on an edge, times the median of all and of its kind. Its drift
  // may fall on one kind alone.
  constexpr double gross = 1000;
  constexpr double gross_in_kind = 20;
  const double usual = misfits.usual_cost(std::nullopt);
  std::array<std::optional<double>, sensors> usual_in_kind;
  const double least = std::max(plausible_edge_chi2(1), at_minimum ? 0 : gross * usual);
  double mean_overstatement = 0;
  Suspects suspects;
  for (Index e = next_above(costs, notable * usual, 0); e < costs.size();
       e = next_above(costs, notable * usual, e + 1)) {
    const Edge<d>& edge = graph.edges[e];
    if (edge.weighting != Weighting::scalar && !uses_whole_matrix(edge, matrices)) continue;
    bool is_suspect = costs[e] > 2 * edge.weights.kappa && is_grossly_turned(edge, at);
    if (!is_suspect && costs[e] > least) {
      std::optional<double>& in_kind = usual_in_kind[edge.sensor()];
      if (!in_kind) in_kind = at_minimum ? 0 : misfits.usual_cost(edge.sensor());
      if (costs[e] <= gross_in_kind * *in_kind) continue;
      const double excess = costs[e] / plausible_edge_chi2(measured_axes(graph, edge, matrices));
      if (excess > std::max(1.0, misfits.overstatement_of(e))) {
        // Weights that are too stiff pass their strain on to other edges.
        if (mean_overstatement == 0) mean_overstatement = misfits.mean_overstatement();
        is_suspect = excess > mean_overstatement;
      }
    }
    if (is_suspect) suspects.add(e, costs);
  }
  return suspects;
}

}  // namespace specsync::detail
