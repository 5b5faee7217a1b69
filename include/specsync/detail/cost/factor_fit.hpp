#pragma once

#include <algorithm>

#include "specsync/detail/factors/edge_model.hpp"
#include "specsync/detail/graph/factor_store.hpp"
#include "specsync/measurement_fit.hpp"

namespace specsync::detail {

/// How the factor in a slot fits. `value_of(kind, id)` is in the world's true coordinates.
template <int d>
SPECSYNC_DETAIL_COLD MeasurementFit fit_of_factor(const FactorStore<d>& store, int slot,
                                                  Callback<Frame<d>(NodeKind, Id)> value_of) {
  MeasurementFit fit;
  if (store.kind(slot) == FactorKind::residual) {
    const Residual<d>& residual = *store.residual(slot);
    fit.residual.resize(residual.type.rows);
    const auto at = [&](int k) { return value_of(residual[k].kind, residual[k].id); };
    fit.chi2 = residual.evaluate(store.handle(slot), at, fit.residual.data());
    return fit;
  }
  Edge<d> edge = store.edge(slot);
  const ObservationKind kind = edge.kind();
  Values<d> ends;
  ends.push_back(is_prior(kind) ? Frame<d>{} : value_of(NodeKind::pose, edge.measurement->from));
  ends.push_back(
      value_of(is_of_landmark(kind) ? NodeKind::landmark : NodeKind::pose, edge.measurement->to));
  edge.from = 0;
  edge.to = 1;
  const Twist<d> error = error_of(edge, ends);
  fit.chi2 = (whitening_of(from_eigen(store.information(slot))) * error).squared_norm();
  const bool is_of_point = is_of_landmark(kind) || kind == ObservationKind::position_prior ||
                           edge.shape == Shape::direction;
  const int first = kind == ObservationKind::rotation_prior ? d : 0;
  fit.residual.resize(is_of_point ? d : pose_freedom<d> - first);
  std::copy_n(error.values + first, fit.residual.size(), fit.residual.data());
  return fit;
}

}  // namespace specsync::detail
