#pragma once

#include <memory>
#include <vector>

#include "specsync/detail/factors/residual.hpp"
#include "specsync/measurement.hpp"

namespace specsync::detail {

/// A factor as marginalization takes and gives it.
template <int d>
struct Term {
  std::vector<int> nodes;           ///< of the graph; for an observation, `from` and `to`
  Observation<d> observation = {};  ///< a plain relative pose too; unless there is a residual
  std::shared_ptr<const Residual<d>> residual = nullptr;
  double weight = 1;  ///< of its kernel
  bool is_summary = true;
};

}  // namespace specsync::detail
