#pragma once

#include <cstdint>

#include "specsync/detail/graph/indexing.hpp"
#include "specsync/options.hpp"

// Which measurements are beyond doubt, and which get a kernel. Both solvers go by this.

namespace specsync::detail {

enum class Credit : std::uint8_t {
  doubted,
  presumed,  ///< to be true, as odometry that only the ids suggest. Enough evidence outvotes it.
  trusted,
};

/// Between views, neighbouring ids mean nothing.
inline Credit credit_of_odometry(Trust trust, OdometryClaim claim, bool has_translations) {
  if (trust == Trust::nothing) return Credit::doubted;
  if (trust == Trust::odometry || claim == OdometryClaim::yes) return Credit::trusted;
  return has_translations ? Credit::presumed : Credit::doubted;
}

inline Kernel kernel_in_force(Kernel own, bool is_trusted, Kernel by_default) {
  return own.loss != Loss::none || is_trusted ? own : by_default;
}

/// What those rules come to in one batch call. It takes no room unless the call doubts anything.
struct Credence {
  Buffer<Credit> credits;  ///< by source
  Buffer<Kernel> kernels;  ///< the same; empty if there are none

  template <int d>
  SPECSYNC_DETAIL_COLD Credence(const FactorList<d>& input, const Options<d>& options) {
    bool has_kernels = options.kernel.loss != Loss::none;
    for (int source = 0; input.store.has_had_kernels() && source < input.size(); ++source) {
      has_kernels = has_kernels || input.store.kernel(input.slot(source)).loss != Loss::none;
    }
    if (has_kernels) kernels = Buffer<Kernel>::filled(input.size(), {});
    if (!has_kernels && !options.robust.enabled) return;
    for (const bool is_listed :
         input.marks({{&options.robust.trusted, &options.robust.trusted_observations, nullptr}})) {
      credits.push_back(is_listed ? Credit::trusted : Credit::doubted);
    }
  }

  /// Fills in the edges of one connected component.
  template <int d>
  SPECSYNC_DETAIL_COLD void settle(const IndexedGraph<d>& component, const FactorList<d>& input,
                                   const Options<d>& options) {
    if (credits.empty()) return;
    bool has_translations = false;
    for (const auto* edges : {&component.edges, &component.constants}) {
      for (const Edge<d>& edge : *edges) {
        has_translations |= edge.weights.tau > 0 || edge.is_proxy();
      }
      for (const Edge<d>& edge : *edges) {
        const int slot = input.slot(edge.source);
        Credit& credit = credits[edge.source];
        if (input.store.is_trusted(slot)) credit = Credit::trusted;
        if (edge.odometry && credit != Credit::trusted) {
          credit = credit_of_odometry(options.robust.trust, input.store.odometry_claim(slot),
                                      has_translations);
        }
        if (credit == Credit::doubted && input.store.is_presumed(slot)) credit = Credit::presumed;
        if (kernels.empty()) continue;
        kernels[edge.source] =
            kernel_in_force(input.store.kernel(slot), credit != Credit::doubted, options.kernel);
      }
    }
  }
};

}  // namespace specsync::detail
