#pragma once

#include "specsync/detail/graph/indexing.hpp"
#include "specsync/options.hpp"

// Which measurements are beyond doubt, and which get a kernel. Both solvers go by this.

namespace specsync::detail {

/// Between views, neighbouring ids mean nothing.
inline bool trusts_odometry(Trust trust, bool has_translations) {
  return trust == Trust::odometry || (trust == Trust::automatic && has_translations);
}

inline Kernel kernel_in_force(Kernel own, bool is_trusted, Kernel by_default) {
  return own.loss != Loss::none || is_trusted ? own : by_default;
}

/// What those rules come to in one batch call. It takes no room unless the call doubts anything.
struct Credence {
  Buffer<bool> trusted;    ///< by source
  Buffer<Kernel> kernels;  ///< the same; empty if there are none

  template <int d>
  SPECSYNC_DETAIL_COLD Credence(const FactorList<d>& input, const Options<d>& options) {
    bool has_kernels = options.kernel.loss != Loss::none;
    for (int source = 0; input.store.has_had_kernels() && source < input.size(); ++source) {
      has_kernels = has_kernels || input.store.kernel(input.slot(source)).loss != Loss::none;
    }
    if (has_kernels) kernels = Buffer<Kernel>::filled(input.size(), {});
    if (!has_kernels && !options.robust.enabled) return;
    trusted =
        input.marks({{&options.robust.trusted, &options.robust.trusted_observations, nullptr}});
  }

  /// Fills in the edges of one connected component.
  template <int d>
  SPECSYNC_DETAIL_COLD void settle(const IndexedGraph<d>& component, const FactorList<d>& input,
                                   const Options<d>& options) {
    if (trusted.empty()) return;
    bool has_translations = false;
    for (const auto* edges : {&component.edges, &component.constants}) {
      for (const Edge<d>& edge : *edges) {
        has_translations |= edge.weights.tau > 0 || edge.is_proxy();
      }
      for (const Edge<d>& edge : *edges) {
        const int slot = input.slot(edge.source);
        bool& is_trusted = trusted[edge.source];
        is_trusted = is_trusted || input.store.is_trusted(slot) ||
                     (edge.odometry && trusts_odometry(options.robust.trust, has_translations));
        if (kernels.empty()) continue;
        kernels[edge.source] =
            kernel_in_force(input.store.kernel(slot), is_trusted, options.kernel);
      }
    }
  }
};

}  // namespace specsync::detail
