#pragma once

#include <algorithm>
#include <vector>

#include "specsync/detail/base/vectors.hpp"
#include "specsync/pose_graph.hpp"

namespace specsync::detail {

/// The place of `id` among ascending ids.
SPECSYNC_DETAIL_APART inline int place_of(Id id, const std::vector<Id>& ids) {
  const auto found = std::lower_bound(ids.begin(), ids.end(), id);
  return found != ids.end() && *found == id ? static_cast<int>(found - ids.begin()) : absent;
}

SPECSYNC_DETAIL_APART inline int required_place(Id id, const std::vector<Id>& ids,
                                                const char* noun) {
  const int place = place_of(id, ids);
  if (place == absent) throw InputError(text("no ", noun, " has id ", id));
  return place;
}

/// Numbers distinct ids 0..n-1, in ascending order.
class IdIndex {
 public:
  SPECSYNC_DETAIL_APART explicit IdIndex(const Buffer<Id>& mentioned) {
    if (mentioned.empty()) return;
    Id highest = lowest_ = mentioned[0];
    for (const Id id : mentioned) {
      lowest_ = std::min(lowest_, id);
      highest = std::max(highest, id);
    }
    // A table is quicker than a search, but its size must follow the graph's and not the ids'.
    constexpr Id slots_per_mention = 4;
    if (highest - lowest_ < slots_per_mention * static_cast<Id>(mentioned.size())) {
      table_ =
          Buffer<int>::filled(static_cast<Index>(highest - lowest_ + 1), absent, mentioned.arena());
      for (const Id id : mentioned) table_[static_cast<Index>(id - lowest_)] = 0;
      ids_.reserve(table_.size());
      for (Index k = 0; k < table_.size(); ++k) {
        if (table_[k] == absent) continue;
        table_[k] = size();
        ids_.push_back(lowest_ + k);
      }
    } else {
      for (const int k : ascending_order(mentioned)) {
        if (ids_.empty() || ids_.back() != mentioned[k]) ids_.push_back(mentioned[k]);
      }
    }
  }

  int operator[](Id id) const {
    if (table_.empty()) return place_of(id, ids_);
    const Id offset = id - lowest_;
    return offset < static_cast<Id>(table_.size()) ? table_[static_cast<Index>(offset)] : absent;
  }

  int size() const { return static_cast<int>(ids_.size()); }
  const std::vector<Id>& ids() const { return ids_; }

 private:
  Id lowest_ = 0;
  Buffer<int> table_;
  std::vector<Id> ids_;
};

/// The rule that Odometry states.
class OdometryRule {
 public:
  SPECSYNC_DETAIL_COLD explicit OdometryRule(const IdIndex& index) {
    const std::vector<Id>& ids = index.ids();
    if (ids.empty() || ids.back() - ids.front() < ids.size()) return;
    Vector gaps(index.size() - 1);
    for (Index k = 0; k < gaps.size(); ++k) gaps[k] = static_cast<double>(ids[k + 1] - ids[k]);
    constexpr double lower_median = 0.49;  // of two gaps, the smaller is the stride
    stride_ = quantile(gaps, lower_median);
  }

  /// Given the ids, and their places in the index.
  bool joins(Id a, int a_place, Id b, int b_place) const {
    if (std::abs(a_place - b_place) != 1 || std::min(a_place, b_place) == absent) return false;
    const auto gap = static_cast<double>(std::max(a, b) - std::min(a, b));
    return gap <= short_gap * stride_ ||
           (gap <= long_gap * stride_ && std::max(a, b) % round_id != 0);
  }

 private:
  // Dropped keyframes leave gaps of a few strides. Another robot begins far on, or at a round id.
  static constexpr double short_gap = 10;
  static constexpr double long_gap = 100;
  static constexpr Id round_id = 100;

  double stride_ = 1;
};

/// Those of that kind, of all residuals.
template <int d>
SPECSYNC_DETAIL_COLD void add_arguments(const FactorList<d>& input, NodeKind kind,
                                        Buffer<Id>& ids) {
  for (int source = input.edges(); source < input.size(); ++source) {
    for (const Argument& argument : input.residual(source)) {
      if (argument.kind == kind) ids.push_back(argument.id);
    }
  }
}

/// The poses that are measured or fixed.
template <int d>
SPECSYNC_DETAIL_APART IdIndex index_poses(const FactorList<d>& input, Arena* arena = nullptr) {
  auto mentioned = Buffer<Id>::with_room(2 * input.size() + input.fixed.poses.size(), arena);
  for (int source = 0; source < input.edges(); ++source) {
    const Edge<d> edge = input.edge(source);
    if (!is_prior(edge.kind())) mentioned.push_back(edge.measurement->from);
    if (!is_of_landmark(edge.kind())) mentioned.push_back(edge.measurement->to);
  }
  add_arguments(input, NodeKind::pose, mentioned);
  for (const auto& fixed : input.fixed.poses) mentioned.push_back(fixed.first);
  return IdIndex(mentioned);
}

template <int d>
SPECSYNC_DETAIL_COLD IdIndex index_scales(const FactorList<d>& input) {
  Buffer<Id> mentioned;
  add_arguments(input, NodeKind::scale, mentioned);
  return IdIndex(mentioned);
}

/// The same for the landmarks.
template <int d>
SPECSYNC_DETAIL_COLD IdIndex index_landmarks(const FactorList<d>& input) {
  Buffer<Id> mentioned;
  for (int source = input.count(FactorKind::measurement); source < input.edges(); ++source) {
    const Edge<d> edge = input.edge(source);
    if (is_of_landmark(edge.kind())) mentioned.push_back(edge.measurement->to);
  }
  add_arguments(input, NodeKind::landmark, mentioned);
  for (const auto& fixed : input.fixed.landmarks) mentioned.push_back(fixed.first);
  return IdIndex(mentioned);
}

}  // namespace specsync::detail
