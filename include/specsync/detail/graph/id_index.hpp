#pragma once

#include <algorithm>
#include <limits>
#include <vector>

#include "specsync/detail/workspace.hpp"
#include "specsync/pose_graph.hpp"

namespace specsync::detail {

/// Numbers the ids that a graph's edges touch 0..n-1, in ascending order.
class IdIndex {
 public:
  template <int d>
  explicit IdIndex(const PoseGraph<d>& graph) {
    if (graph.empty()) return;
    Id highest = 0;
    for (const auto& edge : graph.measurements()) {
      lowest_ = std::min({lowest_, edge.from, edge.to});
      highest = std::max({highest, edge.from, edge.to});
    }
    // A table is quicker than a search, but its size must follow the graph's and not the ids'.
    if (highest - lowest_ < 8 * graph.size()) {
      table_.assign(highest - lowest_ + 1, absent);
      for (const auto& edge : graph.measurements()) {
        table_[edge.from - lowest_] = table_[edge.to - lowest_] = 0;
      }
      ids_.reserve(table_.size());
      for (std::size_t k = 0; k < table_.size(); ++k) {
        if (table_[k] == absent) continue;
        table_[k] = size();
        ids_.push_back(lowest_ + k);
      }
    } else {
      for (const auto& edge : graph.measurements()) ids_.insert(ids_.end(), {edge.from, edge.to});
      std::sort(ids_.begin(), ids_.end());
      ids_.erase(std::unique(ids_.begin(), ids_.end()), ids_.end());
    }
  }

  static constexpr int absent = -1;

  int operator[](Id id) const {
    if (!table_.empty()) return id - lowest_ < table_.size() ? table_[id - lowest_] : absent;
    const auto found = std::lower_bound(ids_.begin(), ids_.end(), id);
    return found != ids_.end() && *found == id ? static_cast<int>(found - ids_.begin()) : absent;
  }

  int size() const { return static_cast<int>(ids_.size()); }
  const std::vector<Id>& ids() const { return ids_; }

 private:
  Id lowest_ = std::numeric_limits<Id>::max();
  Workspace<int> table_;
  std::vector<Id> ids_;
};

}  // namespace specsync::detail
