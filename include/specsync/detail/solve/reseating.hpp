#pragma once

#include <algorithm>
#include <vector>

#include "specsync/detail/graph/network.hpp"

namespace specsync::detail {

/// A pose with many false edges can settle on one of them while its true ones, which agree with
/// each other, are all rejected. This tries the pose where each of `edges` (all that touch it)
/// would put it, and moves it to where their truncated cost is least. True if that clearly beats
/// where it was.
template <int d>
bool reseat(int pose, const std::vector<const Edge<d>*>& edges, double threshold,
            Placement<d>& poses) {
  auto rotation = block_at<d>(poses.rotations, pose);
  auto translation = poses.translations.col(pose);
  const auto truncated_cost = [&] {
    double sum = 0;
    for (const Edge<d>* edge : edges) {
      sum += std::min(threshold, edge_cost(*edge, poses.rotations, poses.translations));
    }
    return sum;
  };
  Pose<d> best = make_pose<d>(rotation, translation);
  double least = truncated_cost() - threshold / 4;
  bool moved = false;
  constexpr std::size_t max_trials = 64;
  for (std::size_t k = 0; k < edges.size(); k += edges.size() / max_trials + 1) {
    const Edge<d>& edge = *edges[k];
    const int other = edge.to == pose ? edge.from : edge.to;
    const Pose<d> step = make_pose<d>(edge.rotation(), edge.translation());
    const Pose<d> seat =
        make_pose<d>(block_at<d>(poses.rotations, other), poses.translations.col(other)) *
        (edge.to == pose ? step : step.inverse());
    rotation = seat.linear();
    translation = seat.translation();
    if (const double cost = truncated_cost(); cost < least) {
      least = cost;
      best = seat;
      moved = true;
    }
  }
  rotation = best.linear();
  translation = best.translation();
  return moved;
}

}  // namespace specsync::detail
