#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <vector>

#include "specsync/detail/model/chi_squared.hpp"
#include "specsync/detail/model/lowering.hpp"
#include "specsync/detail/model/placing.hpp"

// What any poses cost. Fixed vertices count where the graph fixes them. A landmark that is not
// given is put where it is best for the isotropic cost. A missing pose throws InputError.

namespace specsync {

struct Costs {
  double total = 0;
  std::vector<double> measurements;  ///< by index, as in the graph
  std::vector<double> observations;
};

namespace detail {

template <int d>
Costs costs_under(const Metric<d>& metric, const Network<d>& network, const PoseMap<d>& poses,
                  const LandmarkMap<d>& landmarks) {
  Placement<d> placement = placement_of(network, poses, "poses");
  place_landmarks(network, placement, &landmarks);
  const auto plain = static_cast<int>(network.graph->size());
  Costs costs{0, std::vector<double>(plain),
              std::vector<double>(network.graph->observations().size())};
  for (const auto* edges : {&network.edges, &network.constants}) {
    Vector each(edges->size());
    costs.total += metric.cost(*edges, placement, each.data());
    for (Index e = 0; e < each.size(); ++e) {
      const int source = (*edges)[e].source;
      (source < plain ? costs.measurements[source] : costs.observations[source - plain]) = each[e];
    }
  }
  return costs;
}

}  // namespace detail

/// The isotropic cost, which the estimate, the bounds and the certificate are about.
template <int d>
Costs cost(const PoseGraph<d>& graph, const PoseMap<d>& poses,
           const LandmarkMap<d>& landmarks = {}) {
  const auto network = detail::make_network(graph, detail::index_poses(graph), Terms::all);
  return detail::costs_under(detail::IsotropicMetric<d>(), network, poses, landmarks);
}

/// The sum of e^T W e under the whole information matrices.
template <int d>
Costs chi2(const PoseGraph<d>& graph, const PoseMap<d>& poses,
           const LandmarkMap<d>& landmarks = {}) {
  const auto network =
      detail::make_network(graph, detail::index_poses(graph), Terms::all, detail::Weightless::keep);
  return detail::costs_under(detail::ChiSquared<d>(network), network, poses, landmarks);
}

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
