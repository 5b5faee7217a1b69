#pragma once

#include <vector>

#include "specsync/detail/online/online_graph.hpp"
#include "specsync/pose_graph.hpp"

namespace specsync::detail {

/// Between a PoseGraph and an online graph.
template <int d>
struct GraphExchange {
  /// Returns the handles, in the order that the measurements were added.
  SPECSYNC_DETAIL_COLD static std::vector<Handle> add(const PoseGraph<d>& given,
                                                      OnlineGraph<d>& to) {
    const FactorStore<d>& store = given.store_;
    if (to.store.size() + store.size() > max_measurements) {
      throw InputError(text("a graph holds at most ", max_measurements, " edges"));
    }
    if (!store.variables.blocks.empty()) {
      if (to.store.variables.next_id() > 0) {
        throw InputError("the graph has variables, and the solver has given their ids to its own");
      }
      to.store.variables = store.variables;
    }
    if (store.scaling != nullptr) to.store.scaling = store.scaling;
    std::vector<Handle> handles;
    handles.reserve(store.size());
    for (int slot = 0; slot < store.slots(); ++slot) {
      const auto keep = [&] { return to.store.add_copy(store, slot, store.kernel(slot)); };
      handles.push_back(store.kind(slot) == FactorKind::residual
                            ? to.add(*store.residual(slot), keep)
                            : to.add(*store.edge(slot).measurement, store.edge(slot).kind(), keep));
    }
    for (const auto& [id, pose] : given.fixed_poses()) {
      to.fix(to.node_for(NodeKind::pose, id), Frame<d>::of(pose));
    }
    for (const auto& [id, position] : given.fixed_landmarks()) {
      to.fix(to.node_for(NodeKind::landmark, id),
             Frame<d>{Small<d, d>::identity(), from_eigen(position)});
    }
    return handles;
  }

  /// Each measurement has the kernel that is in force.
  SPECSYNC_DETAIL_COLD static PoseGraph<d> copy_of(const OnlineGraph<d>& graph, Version version) {
    PoseGraph<d> copy;
    copy.store_.variables = graph.store.variables;
    copy.store_.scaling = graph.store.scaling;
    for (const int e : graph.edges_in(version)) {
      const OnlineEdge<d>& edge = graph.edges[e];
      copy.store_.add_copy(graph.store, e, edge.kernel);
      copy.store_.held_back += edge.standing == Standing::held_back ? 1 : 0;
    }
    copy.fixed_ = graph.fixed_in(version);
    return copy;
  }
};

}  // namespace specsync::detail
