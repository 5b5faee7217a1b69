#pragma once

#include <algorithm>
#include <vector>

#include "specsync/detail/online/online_graph.hpp"

namespace specsync::detail {

/// Tells which nodes have moved since they were last told of. It takes no room until it is asked.
template <int d>
class Movements {
 public:
  /// So that note() cannot throw.
  void make_room(const OnlineGraph<d>& graph) {
    if (told_.empty()) return;
    make_room_for(graph.nodes.size(), unseen_);
    told_.resize(graph.nodes.size());
  }

  void note(int node) {
    if (!told_.empty() && !std::exchange(told_[node].is_unseen, true)) unseen_.push_back(node);
  }

  SPECSYNC_DETAIL_COLD Moved take(const OnlineGraph<d>& graph, double metres, double radians) {
    if (told_.empty()) told_.resize(1);
    make_room(graph);
    // What has stood still since the last call was within its limits.
    for (int node = 0; (metres < metres_ || radians < radians_) && node < graph.node_slots();
         ++node) {
      note(node);
    }
    Moved moved;
    std::vector<int> slots;
    for (const int slot : unseen_) {
      const OnlineNode<d>& node = graph.nodes[slot];
      const Frame<d>& now = graph.answer[slot];
      const Told& told = told_[slot];
      if (!node.is_solved || is_variable(node.kind) ||
          (told.birth == node.birth &&
           (now.translation - told.value.translation).norm() <= metres &&
           logarithm(times_transposed(now.rotation, told.value.rotation)).norm() <= radians)) {
        continue;
      }
      slots.push_back(slot);
      (node.kind == NodeKind::pose ? moved.poses : moved.landmarks).push_back(node.id);
    }
    for (const int slot : slots) told_[slot] = {graph.answer[slot], graph.nodes[slot].birth};
    for (const int slot : unseen_) told_[slot].is_unseen = false;
    unseen_.clear();
    metres_ = metres;
    radians_ = radians;
    for (std::vector<Id>* ids : {&moved.poses, &moved.landmarks}) {
      std::sort(ids->begin(), ids->end());
    }
    return moved;
  }

 private:
  struct Told {
    Frame<d> value;
    std::uint64_t birth = 0;  ///< of the node that had the slot then
    bool is_unseen = false;
  };

  std::vector<Told> told_;   ///< by node
  std::vector<int> unseen_;  ///< the nodes that have changed since the last call
  double metres_ = huge;
  double radians_ = huge;
};

}  // namespace specsync::detail
