#pragma once

#include <initializer_list>
#include <string>
#include <vector>

#include "specsync/diagnostics.hpp"

namespace specsync::detail {

/// Keeps one warning of each kind: the first one's words, and the sum of the counts.
SPECSYNC_DETAIL_COLD inline void warn(std::vector<Warning>& warnings, WarningKind kind,
                                      std::size_t count, std::initializer_list<Phrase> words) {
  if (count == 0) return;
  for (Warning& warning : warnings) {
    if (warning.kind != kind) continue;
    warning.count += count;
    return;
  }
  warnings.push_back({kind, count, 0, joined(words)});
}

}  // namespace specsync::detail
