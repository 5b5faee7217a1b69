#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <algorithm>
#include <map>
#include <vector>

#include "specsync/detail/graph/result_access.hpp"
#include "specsync/detail/online/graph_exchange.hpp"
#include "specsync/detail/summary/marginalization.hpp"
#include "specsync/result.hpp"
#include "specsync/summary.hpp"

namespace specsync {

/// The graph without those poses and landmarks, but with what their measurements said of the rest.
/// `solved` is spectral_init()'s result for the graph. Its poses are where the measurements are
/// linearized, and its verdicts become final: what it rejected is left out, and a measurement that
/// goes counts with its kernel's weight. The ranges and bearings of a landmark that it has not
/// determined are forgotten with their poses. The summaries come last, and are trusted.
///
/// Throws InputError for an unknown id or another graph's result, and NumericalError on overflow.
template <int d>
PoseGraph<d> marginalized(const PoseGraph<d>& graph, const Result<d>& solved,
                          const std::vector<Id>& poses, const std::vector<Id>& landmarks = {},
                          Summary summary = Summary::sparse) {
  using namespace detail;
  require_enumerator("summary", summary, Summary::joint);
  if (!solved.ok()) throw InputError(text("the result is no solution: ", solved.message));
  OnlineGraph<d> own;
  GraphExchange<d>::add(graph, own);
  own.prepare({});
  for (int slot = 1; slot < own.node_slots(); ++slot) {
    const OnlineNode<d>& node = own.nodes[slot];
    own.answer[slot] = node.fixed_at ? *node.fixed_at : value_in(solved, node.kind, node.id);
  }
  auto weights = Vector::filled(own.edge_slots(), 1);
  for (const FactorKind kind : factor_kinds) {
    const Buffer<int>& slots = own.store.slots_by_index()[kind];
    const auto slot_of = [&](std::size_t index) {
      if (index >= static_cast<std::size_t>(slots.size())) {
        throw InputError("the result is of another graph, which has more measurements");
      }
      return slots[static_cast<Index>(index)];
    };
    for (const int e : slots) {
      own.edges[e].standing = Standing::in_use;
      own.edges[e].odometry = own.is_step(e);
    }
    for (const std::size_t index : *rejected_lists(solved)[kind]) {
      own.edges[slot_of(index)].standing = Standing::held_back;
    }
    const std::vector<double>& given = *kernel_weight_lists(solved)[kind];
    for (std::size_t index = 0; index < given.size(); ++index) {
      weights[slot_of(index)] = given[index];
    }
  }
  own.commit();
  std::map<int, Summary> going;
  for (const Id id : poses) going[own.require_node(NodeKind::pose, id, Version::last)] = summary;
  for (const Id id : landmarks) {
    going[own.require_node(NodeKind::landmark, id, Version::last)] = summary;
  }
  const auto weight_of = [&](int e) {
    const int landmark = own.sighted_landmark(e);
    const std::vector<Id>& open = solved.undetermined_landmarks;
    const bool is_open =
        landmark != absent && std::binary_search(open.begin(), open.end(), own.nodes[landmark].id);
    return is_open ? 0 : weights[e];
  };
  Marginalization<d>(own, weight_of).run(going);
  for (int e = 0; e < weights.size(); ++e) {
    if (own.edges[e].standing == Standing::held_back) own.remove_edge(e);
  }
  return GraphExchange<d>::copy_of(own, Version::next);
}

#ifdef SPECSYNC_DETAIL_EXTERN_LIFELONG
extern template PoseGraph<2> marginalized(const PoseGraph<2>&, const Result<2>&,
                                          const std::vector<Id>&, const std::vector<Id>&, Summary);
extern template PoseGraph<3> marginalized(const PoseGraph<3>&, const Result<3>&,
                                          const std::vector<Id>&, const std::vector<Id>&, Summary);
#endif

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
