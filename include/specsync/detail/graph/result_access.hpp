#pragma once

#include "specsync/detail/graph/indexed_graph.hpp"
#include "specsync/result.hpp"

// A result in the terms of the solvers' graphs.

namespace specsync::detail {

/// Pointers to its lists of what was rejected.
template <class AnyResult>
auto rejected_lists(AnyResult& result) {
  return ByFactorKind<decltype(&result.rejected)>{
      {&result.rejected, &result.rejected_observations, &result.rejected_residuals}};
}

template <class AnyResult>
auto kernel_weight_lists(AnyResult& result) {
  return ByFactorKind<decltype(&result.kernel_weights)>{{&result.kernel_weights,
                                                         &result.observation_kernel_weights,
                                                         &result.residual_kernel_weights}};
}

template <int d>
SPECSYNC_DETAIL_COLD Frame<d> value_in(const Result<d>& result, NodeKind kind, Id id) {
  if (kind == NodeKind::pose) return Frame<d>::of(result.pose(id));
  if (kind == NodeKind::landmark) return {Small<d, d>::identity(), from_eigen(result.landmark(id))};
  if (kind == NodeKind::scale) return scale_frame<d>(std::log(result.scale(id)));
  const auto found = result.variables.blocks.find(id);
  if (found == result.variables.blocks.end()) throw InputError(text("no variable has id ", id));
  return found->second.value;
}

}  // namespace specsync::detail
