#pragma once

#include <algorithm>

#include "specsync/detail/linalg/adjacency.hpp"

namespace specsync::detail {

/// Nested dissection by age, for nodes that are numbered from the oldest on. A fill-reducing order
/// alone would eliminate a trajectory from one end to the other, and a change at the first end
/// would then have to pass through all of it.
class AgeDissection {
 public:
  AgeDissection(int size, const Buffer<Link>& links)
      : youngest_neighbour_(size),
        crossings_(Buffer<int>::zeros(size + 1)),
        is_late_(Buffer<bool>::zeros(size)) {
    for (int node = 0; node < size; ++node) youngest_neighbour_[node] = node;
    for (const Link& link : links) {
      int& youngest = youngest_neighbour_[std::min(link.from, link.to)];
      youngest = std::max({youngest, link.from, link.to});
    }
    for (int node = 0; node < size; ++node) {
      crossings_[node] += 1 + (node > 0 ? crossings_[node - 1] : 0);
      --crossings_[youngest_neighbour_[node]];
    }
    dissect(0, size - 1);
    late.push_back(size - 1);
  }

  /// The separators, each after those that it separates, and then the newest node.
  Buffer<int> late;

 private:
  void dissect(int first, int end) {
    constexpr int shortest = 64;  // a shorter stretch is passed through quickly enough
    const int length = end - first;
    if (length < shortest) return;
    const int* counts = crossings_.data();
    int cut = first + length / 2;
    const int* least = std::min_element(counts + first + length / 4, counts + end - length / 4);
    if (*least < counts[cut]) cut = static_cast<int>(least - counts);
    // A mesh has separators of about that size, and the other ordering finds those.
    if (square(counts[cut]) > length) return;
    Buffer<int> separator;
    for (int node = first; node <= cut; ++node) {
      if (youngest_neighbour_[node] > cut && !std::exchange(is_late_[node], true)) {
        separator.push_back(node);
      }
    }
    dissect(first, cut + 1);
    dissect(cut + 1, end);
    for (const int node : separator) late.push_back(node);
  }

  Buffer<int> youngest_neighbour_;
  Buffer<int> crossings_;  ///< how many nodes up to this one have a neighbour beyond it
  Buffer<bool> is_late_;
};

}  // namespace specsync::detail
