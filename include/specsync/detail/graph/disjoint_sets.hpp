#pragma once

#include <algorithm>
#include <numeric>

#include "specsync/detail/workspace.hpp"

namespace specsync::detail {

/// Union-find in which a set is named by its lowest member.
class DisjointSets {
 public:
  explicit DisjointSets(int size) : parent_(size), count_(size) {
    std::iota(parent_.begin(), parent_.end(), 0);
  }

  int find(int member) {
    while (parent_[member] != member) member = parent_[member] = parent_[parent_[member]];
    return member;
  }

  /// False if the two were in one set already.
  bool join(int a, int b) {
    a = find(a);
    b = find(b);
    if (a == b) return false;
    parent_[std::max(a, b)] = std::min(a, b);
    --count_;
    return true;
  }

  int count() const { return count_; }

 private:
  Workspace<int> parent_;
  int count_;
};

}  // namespace specsync::detail
