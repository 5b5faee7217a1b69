#pragma once

#include "specsync/detail/model/indexing.hpp"
#include "specsync/options.hpp"

// Which measurements are beyond doubt, and which get a kernel.

namespace specsync::detail {

/// Between views, neighbouring ids mean nothing.
inline bool trusts_odometry(Trust trust, bool has_translations) {
  return trust == Trust::odometry || (trust == Trust::automatic && has_translations);
}

template <int d>
bool uses_kernels(const PoseGraph<d>& input, const Options<d>& options) {
  return input.has_kernels() || options.kernel.loss != Loss::none;
}

/// By Edge::source: a measurement's own kernel, else that of the options unless it is trusted.
/// `listed` says which the options name as trusted.
template <int d>
SPECSYNC_DETAIL_COLD Buffer<Kernel> kernels_of(const IndexedGraph<d>& graph,
                                               const Options<d>& options,
                                               const Buffer<bool>& listed) {
  const PoseGraph<d>& input = *graph.input;
  bool has_translations = false;
  for (const Edge<d>& edge : graph.edges) has_translations |= edge.weights.tau > 0;
  const bool spares_odometry = trusts_odometry(options.robust.trust, has_translations);
  auto kernels = Buffer<Kernel>::filled(listed.size(), {});
  for (const auto* edges : {&graph.edges, &graph.constants}) {
    for (const Edge<d>& edge : *edges) {
      const auto index = static_cast<std::size_t>(edge.source);
      const Kernel own = index < input.size() ? input.kernel(index)
                                              : input.observation_kernel(index - input.size());
      const bool is_trusted = listed[edge.source] || (spares_odometry && edge.odometry);
      kernels[edge.source] = own.loss != Loss::none || is_trusted ? own : options.kernel;
    }
  }
  return kernels;
}

}  // namespace specsync::detail
