#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <algorithm>
#include <vector>

#include "specsync/detail/cost/chi_squared.hpp"
#include "specsync/detail/cost/factor_fit.hpp"
#include "specsync/detail/graph/given_values.hpp"
#include "specsync/detail/graph/indexing.hpp"
#include "specsync/detail/graph/result_access.hpp"

// What any poses (world_T_body) and landmarks (in the world) cost. Fixed vertices count where the
// graph fixes them. A landmark that is not given is put where it is best for the isotropic cost. A
// missing pose throws InputError. Only evaluate() takes in the caller's residuals.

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

/// How one measurement of the graph fits the graph's result, under its whole matrix.
template <int d>
MeasurementFit evaluate(const PoseGraph<d>& graph, const Result<d>& result, Handle measurement) {
  const detail::FactorStore<d>& store = detail::store_of(graph);
  const int slot = store.require(measurement);
  const auto index = static_cast<std::size_t>(store.index(slot));
  MeasurementFit fit = detail::fit_of_factor<d>(store, slot, [&](detail::NodeKind kind, Id id) {
    return detail::value_in(result, kind, id);
  });
  const std::vector<std::size_t>& rejected = *detail::rejected_lists(result)[store.kind(slot)];
  const std::vector<double>& weights = *detail::kernel_weight_lists(result)[store.kind(slot)];
  fit.is_rejected = std::binary_search(rejected.begin(), rejected.end(), index);
  if (index < weights.size()) fit.kernel_weight = weights[index];
  if (fit.is_rejected) fit.kernel_weight = 0;
  return fit;
}

#ifdef SPECSYNC_DETAIL_EXTERN_FILES  // the tests and examples share one compiled copy
extern template MeasurementFit evaluate(const PoseGraph<2>&, const Result<2>&, Handle);
extern template MeasurementFit evaluate(const PoseGraph<3>&, const Result<3>&, Handle);
#endif

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
