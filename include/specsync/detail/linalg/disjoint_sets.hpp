#pragma once

#include <algorithm>

#include "specsync/detail/base/buffer.hpp"

namespace specsync::detail {

/// Union-find in which a set is named by its lowest member.
class DisjointSets {
 public:
  SPECSYNC_DETAIL_APART explicit DisjointSets(int size, Arena* arena = nullptr)
      : parent_(size, arena), count_(size) {
    for (int member = 0; member < size; ++member) parent_[member] = member;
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
  Buffer<int> parent_;
  int count_;
};

}  // namespace specsync::detail
