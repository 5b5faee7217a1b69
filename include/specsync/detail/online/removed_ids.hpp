#pragma once

#include <algorithm>
#include <iterator>
#include <map>

#include "specsync/types.hpp"

namespace specsync::detail {

/// A set of ids, as ranges.
class RemovedIds {
 public:
  bool contains(Id id) const {
    const auto next = last_by_first_.upper_bound(id);
    return next != last_by_first_.begin() && std::prev(next)->second >= id;
  }

  /// The last id of each, by its first.
  const std::map<Id, Id>& ranges() const { return last_by_first_; }

  void insert(Id first, Id last) {
    auto range = last_by_first_.emplace(first, last).first;
    if (range != last_by_first_.begin() && std::prev(range)->second >= first - 1) --range;
    range->second = std::max(range->second, last);
    auto next = std::next(range);
    for (; next != last_by_first_.end() && next->first - 1 <= range->second;
         next = last_by_first_.erase(next)) {
      range->second = std::max(range->second, next->second);
    }
  }

  /// One that it contains.
  void erase(Id id) {
    const auto range = std::prev(last_by_first_.upper_bound(id));
    if (id < range->second) last_by_first_.emplace(id + 1, range->second);
    if (id == range->first) {
      last_by_first_.erase(range);
    } else {
      range->second = id - 1;
    }
  }

 private:
  std::map<Id, Id> last_by_first_;
};

}  // namespace specsync::detail
