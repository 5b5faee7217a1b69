#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/base/sorting.hpp"
#include "specsync/detail/graph/indexed_graph.hpp"
#include "specsync/detail/robust/criterion.hpp"

// Any step between two closures or fixes explains a slip equally well. But the right one was
// measured as an unusual motion, and a wrong one leaves an unusual motion in the map.

namespace specsync::detail {

/// How far the robot usually moves and turns in one step of the odometry.
template <int d>
class UsualMotion {
 public:
  SPECSYNC_DETAIL_COLD explicit UsualMotion(const IndexedGraph<d>& graph) {
    Vector lengths;
    Vector turns;
    for (const Edge<d>& edge : graph.edges) {
      if (!edge.odometry) continue;
      lengths.push_back(edge.step().translation.norm());
      turns.push_back(chord_of(edge.rotation()));
    }
    constexpr double most = 0.9;         // of the steps, since a robot may stand still for long
    constexpr double slight_turn = 0.1;  // four degrees, which even a straight drive has at times
    length_ = quantile(lengths, most) + tiny;
    turn_ = std::max(quantile(turns, most), slight_turn);
  }

  double length() const { return length_; }

  /// How many times more unusual the step is between those poses than it was measured.
  SPECSYNC_DETAIL_APART double oddity_left(const Edge<d>& step, const Frame<d>& from,
                                           const Frame<d>& to) const {
    return oddity_of(from.inverse() * to) / oddity_of(step.step());
  }

  double oddity_left(const Edge<d>& step, const Values<d>& at) const {
    return oddity_left(step, at.frame(step.from), at.frame(step.to));
  }

 private:
  static double chord_of(const Small<d, d>& turn) {
    return (turn - Small<d, d>::identity()).norm();
  }

  SPECSYNC_DETAIL_APART double oddity_of(const Frame<d>& motion) const {
    return 1 + std::min(square(motion.translation.norm() / length_), huge) +
           square(chord_of(motion.rotation) / turn_);
  }

  double length_;
  double turn_;
};

/// Whether neighbouring ids are joined so much more often than others that they must be the order
/// of a trajectory. Those of unordered scans are not.
template <int d>
SPECSYNC_DETAIL_COLD bool ids_follow_trajectory(const IndexedGraph<d>& graph) {
  const double neighbours = std::max(graph.poses() - 1, 1);
  const double others = neighbours * (neighbours - 1) / 2;
  double steps = 0;
  double closures = 0;
  for (const Edge<d>& edge : graph.edges) {
    if (std::max(edge.from, edge.to) < graph.poses()) ++(edge.odometry ? steps : closures);
  }
  steps = std::min(steps, neighbours);
  closures = std::min(closures, others);
  const double lead = surprise_of(steps + closures, neighbours + others) -
                      surprise_of(steps, neighbours) - surprise_of(closures, others);
  return steps * others > closures * neighbours && lead > usual_threshold(1);
}

}  // namespace specsync::detail
