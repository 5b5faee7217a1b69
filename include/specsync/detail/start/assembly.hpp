#pragma once

#include <algorithm>
#include <optional>
#include <utility>

#include "specsync/detail/start/rigid_parts.hpp"

// Puts together the parts that only ranges, bearings or the like join, as structure from motion
// does: landmarks are triangulated from the trajectories that have a place, and trajectories are
// resected from all that has.

namespace specsync::detail {

template <int d>
class Assembly {
 public:
  using Filter = typename RigidParts<d>::Filter;

  /// Both must outlive it.
  SPECSYNC_DETAIL_COLD Assembly(const IndexedGraph<d>& graph, const RigidParts<d>& parts)
      : graph_(graph), parts_(parts), states_(Buffer<State>::filled(graph.nodes(), {})) {
    for (const int part : parts.movable) states_[part].is_placed = false;
  }

  SPECSYNC_DETAIL_COLD Assembly(const Assembly&) = default;
  SPECSYNC_DETAIL_COLD ~Assembly() = default;

  /// Places all that those edges reach. It may be called again with more. The world must be at the
  /// identity.
  SPECSYNC_DETAIL_COLD void extend(Values<d>& values, Filter counts) {
    for (;;) {
      Buffer<int> doubtful;
      if (place_determined(values, counts, doubtful)) continue;
      if (doubtful.empty() && !seed(counts)) break;
      // A landmark is of little use to others while it is in doubt, so it waits for them.
      const bool has_trajectory = !doubtful.empty() && !parts_.is_landmark(doubtful[0]);
      for (const int part : doubtful) {
        states_[part].is_placed = !has_trajectory || !parts_.is_landmark(part);
      }
    }
    constexpr int most_sweeps = 3;
    for (int k = 0; k < most_sweeps && revise(values, counts, k > 0); ++k) {
    }
  }

  /// Moves the parts that have a lower minimum elsewhere, among those with new edges, or all that
  /// are in doubt. True if there are any.
  SPECSYNC_DETAIL_COLD bool revise(Values<d>& values, Filter counts, bool all) {
    bool has_moved = false;
    for (const int part : parts_.movable) {
      State& state = states_[part];
      const int edges = count_edges(part, counts);
      if (!state.is_placed || part == origin_ ||
          ((!all || state.is_beyond_doubt) && edges == state.edges)) {
        continue;
      }
      state.edges = edges;
      const bool was_determined = state.is_determined;
      const std::optional<Places<d>> places = search(part, values, counts);
      if (!places || (was_determined && !places->is_elsewhere)) continue;
      parts_.move(part, places->best, values);
      has_moved = has_moved || (places->is_elsewhere && !places->is_loose(places->variance()));
    }
    return has_moved;
  }

 private:
  struct State {
    bool is_placed = true;
    bool is_determined = false;
    bool is_beyond_doubt = false;
    int edges = 0;  ///< that its last search had
  };

  /// Whether it counts, and all of its other ends have their places.
  bool is_usable(int e, int part, Filter counts) const {
    bool is_ready = counts(e);
    parts_.for_each_end(e, [&](int node) {
      const int other = parts_.of(node);
      is_ready = is_ready && (other == absent || other == part || states_[other].is_placed);
    });
    return is_ready;
  }

  SPECSYNC_DETAIL_COLD int count_edges(int part, Filter counts, bool rangelike_only = false) const {
    int count = 0;
    for (const int e : parts_.border(part)) {
      if (rangelike_only && !is_rangelike(graph_, graph_.edges[e])) continue;
      count += is_usable(e, part, counts) ? 1 : 0;
    }
    return count;
  }

  /// It notes how sure the place is.
  SPECSYNC_DETAIL_COLD std::optional<Places<d>> search(int part, const Values<d>& values,
                                                       Filter counts) {
    const std::optional<Places<d>> places = parts_.search(
        part, values, [&](int e) { return is_usable(e, part, counts); }, nullptr, tolerant_kernel);
    states_[part].is_determined = places && places->is_determined(places->variance());
    states_[part].is_beyond_doubt = places && !places->rival && places->is_beyond_doubt();
    return places;
  }

  /// Searches where there are new edges. True if that has determined a part. Those in doubt are
  /// left at their best, and listed.
  SPECSYNC_DETAIL_COLD bool place_determined(Values<d>& values, Filter counts,
                                             Buffer<int>& doubtful) {
    bool has_placed = false;
    for (const bool landmarks : {true, false}) {
      for (const int part : parts_.movable) {
        State& state = states_[part];
        if (state.is_placed || parts_.is_landmark(part) != landmarks) continue;
        const int edges = count_edges(part, counts);
        if (edges == std::exchange(state.edges, edges)) continue;
        const std::optional<Places<d>> places = search(part, values, counts);
        if (!places) continue;
        parts_.move(part, places->best, values);
        state.is_placed = state.is_determined;
        has_placed = has_placed || state.is_placed;
      }
    }
    for (const int part : parts_.movable) {
      if (states_[part].is_placed || states_[part].edges == 0) continue;
      if (parts_.is_landmark(part) || count_edges(part, counts, true) > 0) doubtful.push_back(part);
    }
    return has_placed;
  }

  /// Takes a trajectory as it is: the one with the most priors, or else the longest. False if none
  /// is left that those edges reach.
  SPECSYNC_DETAIL_COLD bool seed(Filter counts) {
    int best = absent;
    const auto merit_of = [&](int part) {
      return std::pair(states_[part].edges, parts_.members(part).size());
    };
    for (const int part : parts_.movable) {
      if (states_[part].is_placed || parts_.is_landmark(part)) continue;
      const Buffer<int> border = parts_.border(part);
      if (std::none_of(border.begin(), border.end(), counts)) continue;
      if (best == absent || merit_of(part) > merit_of(best)) best = part;
    }
    if (best == absent) return false;
    if (origin_ == absent && states_[best].edges == 0) origin_ = best;
    return states_[best].is_placed = true;
  }

  const IndexedGraph<d>& graph_;
  const RigidParts<d>& parts_;
  Buffer<State> states_;  ///< by part
  int origin_ = absent;   ///< the first trajectory that nothing has placed
};

/// Places what no scalar weight does. Beside a caller's start, that is only the landmarks that no
/// earlier answer has. The world must be at the identity.
template <int d>
SPECSYNC_DETAIL_COLD void assemble_parts(const IndexedGraph<d>& graph, Values<d>& values,
                                         bool has_given_poses = false) {
  if (!graph.residuals || (graph.landmarks() == 0 && !has_rangelike(graph))) return;
  RigidParts<d> parts(graph);
  const LandmarkMap<d>* given = graph.residuals->landmarks;
  const auto is_given = [&](int part) {
    if (!parts.is_landmark(part)) return has_given_poses;
    return given != nullptr && given->count(graph.ids()[part]) > 0;
  };
  Buffer<int>& movable = parts.movable;
  movable.shrink_to(std::remove_if(movable.begin(), movable.end(), is_given) - movable.begin());
  Assembly<d>(graph, parts).extend(values, EveryEdge{});
}

}  // namespace specsync::detail
