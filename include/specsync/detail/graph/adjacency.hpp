#pragma once

#include <numeric>

#include "specsync/detail/workspace.hpp"

namespace specsync::detail {

struct Link {
  int from;
  int to;
};

/// Each node's distinct neighbours, in compressed rows.
class Adjacency {
 public:
  struct Neighbours {
    const int* first;
    const int* last;
    const int* begin() const { return first; }
    const int* end() const { return last; }
  };

  /// `links` holds anything with the members `from` and `to`.
  template <class Links>
  Adjacency(int size, const Links& links) : start_(size + 1, 0), neighbours_(2 * links.size()) {
    for (const auto& link : links) {
      ++start_[link.from + 1];
      ++start_[link.to + 1];
    }
    std::partial_sum(start_.begin(), start_.end(), start_.begin());
    Workspace<int> end(start_.begin(), start_.end() - 1);
    for (const auto& link : links) {
      neighbours_[end[link.from]++] = link.to;
      neighbours_[end[link.to]++] = link.from;
    }
    Workspace<int> last_seen_by(size, -1);
    int kept = 0;
    for (int node = 0; node < size; ++node) {
      const int first = start_[node];
      start_[node] = kept;
      for (int k = first; k < end[node]; ++k) {
        const int other = neighbours_[k];
        if (last_seen_by[other] != node) neighbours_[kept++] = other;
        last_seen_by[other] = node;
      }
    }
    start_[size] = kept;
  }

  int size() const { return static_cast<int>(start_.size()) - 1; }
  int degree(int node) const { return start_[node + 1] - start_[node]; }
  Neighbours operator[](int node) const {
    return {neighbours_.data() + start_[node], neighbours_.data() + start_[node + 1]};
  }

 private:
  Workspace<int> start_;
  Workspace<int> neighbours_;
};

}  // namespace specsync::detail
