#pragma once

#include "specsync/detail/graph/indexed_graph.hpp"
#include "specsync/result.hpp"

// A result in the terms of the solvers' graphs.

namespace specsync::detail {

/// Pointers to its lists of what was rejected.
template <class AnyResult>
auto rejected_lists(AnyResult& result) {
  return ByFactorKind<decltype(&result.rejected)>{
      {&result.rejected, &result.rejected_observations}};
}

template <int d>
SPECSYNC_DETAIL_COLD Frame<d> value_in(const Result<d>& result, NodeKind kind, Id id) {
  if (kind == NodeKind::pose) return Frame<d>::of(result.pose(id));
  return {Small<d, d>::identity(), from_eigen(result.landmark(id))};
}

}  // namespace specsync::detail
