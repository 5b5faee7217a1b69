#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <vector>

#include "specsync/detail/cost/chi_squared.hpp"
#include "specsync/detail/graph/given_values.hpp"
#include "specsync/detail/graph/indexing.hpp"

// What any poses (world_T_body) and landmarks (in the world) cost. Fixed vertices count where the
// graph fixes them. A landmark that is not given is put where it is best for the isotropic cost. A
// missing pose throws InputError.

namespace specsync {

struct Costs {
  double total = 0;
  std::vector<double> measurements;  ///< by index, as in the graph
  std::vector<double> observations;
};

namespace detail {

template <int d>
Costs costs_under(const CostFunction<d>& objective, const IndexedGraph<d>& graph,
                  const PoseMap<d>& poses, const LandmarkMap<d>& landmarks) {
  Values<d> values = values_of(graph, poses, "poses");
  place_landmarks(graph, values, &landmarks);
  const auto plain = static_cast<int>(graph.input->measurements().size());
  Costs costs{0, std::vector<double>(plain),
              std::vector<double>(graph.input->observations().size())};
  for (const auto* edges : {&graph.edges, &graph.constants}) {
    Vector each(edges->size());
    costs.total += objective.cost(*edges, values, each.data());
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
  const auto indexed = detail::index_graph(graph);
  return detail::costs_under(detail::IsotropicCost<d>(), indexed, poses, landmarks);
}

/// The sum of e^T W e under the whole information matrices.
template <int d>
Costs chi2(const PoseGraph<d>& graph, const PoseMap<d>& poses,
           const LandmarkMap<d>& landmarks = {}) {
  const auto indexed = detail::index_graph(graph);
  return detail::costs_under(detail::ChiSquared<d>(indexed), indexed, poses, landmarks);
}

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
