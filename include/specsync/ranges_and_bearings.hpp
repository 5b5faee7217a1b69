#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <cstddef>
#include <optional>
#include <variant>

#include "specsync/pose_graph.hpp"

// Reads a graph's ranges and bearings back.

namespace specsync {

/// A range or a bearing, with the ids that it joins.
template <int d>
struct RangeOrBearing {
  Id from = 0;  ///< a pose
  Id to = 0;
  std::variant<Range<d>, PoseRange<d>, Bearing<d>> residual = {};

  bool is_bearing() const { return std::holds_alternative<Bearing<d>>(residual); }
  bool ends_at_landmark() const { return !std::holds_alternative<PoseRange<d>>(residual); }

  /// Null for a bearing.
  const Range<d>* range() const {
    const auto* between = std::get_if<PoseRange<d>>(&residual);
    return between != nullptr ? &between->from : std::get_if<Range<d>>(&residual);
  }

  double information() const {
    return is_bearing() ? std::get<Bearing<d>>(residual).information : range()->information;
  }

  /// To a PoseGraph or an OnlineSolver.
  template <class Graph>
  Handle add_to(Graph& graph, Kernel kernel = {}) const {
    return std::visit(
        [&](const auto& own) {
          return graph.add_residual(own, {from, to}, kernel);
        },
        residual);
  }
};

/// The graph's residual of that index. Nothing if it is of another type, or names a variable.
template <int d>
std::optional<RangeOrBearing<d>> range_or_bearing(const PoseGraph<d>& graph, std::size_t index) {
  using detail::function_in;
  const detail::Residual<d>& any =
      *detail::store_of(graph).residual(graph.residual_handle(index).slot);
  if (any.type.arguments != 2 || is_variable(any[0].kind) || is_variable(any[1].kind)) return {};
  if (const auto* own = function_in<Range<d>>(any)) return {{any[0].id, any[1].id, *own}};
  if (const auto* own = function_in<PoseRange<d>>(any)) return {{any[0].id, any[1].id, *own}};
  if (const auto* own = function_in<Bearing<d>>(any)) return {{any[0].id, any[1].id, *own}};
  return {};
}

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
