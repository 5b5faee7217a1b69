#pragma once

#include <cmath>
#include <specsync/odometry.hpp>
#include <specsync/pose_graph.hpp>
#include <specsync/random.hpp>
#include <specsync/result.hpp>
#include <vector>

namespace examples {

/// Appends false closures until they are that share of all closures. Those of one group join two
/// stretches of the trajectory and agree with each other, as when a front end mistakes one corridor
/// for another.
template <int d>
specsync::PoseGraph<d> spoil(specsync::PoseGraph<d> graph, const specsync::Result<d>& clean,
                             double share, std::size_t group, specsync::Random& random) {
  std::vector<specsync::Weights> closures;
  const specsync::Odometry odometry(graph);
  for (const auto& edge : graph.measurements()) {
    if (!odometry.joins(edge.from, edge.to)) closures.push_back(edge.weights);
  }
  if (closures.empty()) throw specsync::InputError("the graph has no loop closures");
  const auto count = static_cast<std::size_t>(
      std::round(static_cast<double>(closures.size()) * share / (1 - share)));
  const auto pick = [&](std::size_t size) {
    return static_cast<std::size_t>(random.uniform() * static_cast<double>(size));
  };
  const std::vector<specsync::Id>& ids = clean.ids;
  if (ids.size() < 2 * group + 4) {
    throw specsync::InputError("the graph is too small for such groups");
  }
  for (const std::size_t wanted = graph.size() + count; graph.size() < wanted;) {
    const std::size_t from = pick(ids.size() - group);
    const std::size_t to = pick(ids.size() - group);
    if (to <= from + group) continue;
    const specsync::Rotation<d> turn = specsync::sample_langevin<d>(0, random);
    const specsync::Pose<d> claim = specsync::make_pose<d>(turn, random.normal_vector<d>());
    const specsync::Pose<d> slip = clean.pose(ids[from]) * claim * clean.pose(ids[to]).inverse();
    for (std::size_t k = 0; k < group && graph.size() < wanted; ++k) {
      graph.add(ids[from + k], ids[to + k],
                clean.pose(ids[from + k]).inverse() * slip * clean.pose(ids[to + k]),
                closures[pick(closures.size())]);
    }
  }
  return graph;
}

}  // namespace examples
