#pragma once

#include <algorithm>
#include <iterator>
#include <specsync/spectral_init.hpp>

namespace examples {

/// The measurements between neighbouring ids, composed. Method::odometry differs in that it fits
/// the translations to all edges; here it only places the start of each stretch of a broken chain.
template <int d>
specsync::PoseMap<d> dead_reckoning(const specsync::PoseGraph<d>& graph) {
  specsync::PoseMap<d> poses;
  for (const auto& edge : graph.measurements()) {
    poses[edge.from] = poses[edge.to] = specsync::Pose<d>::Identity();
  }
  const auto previous = [&](specsync::Id id) { return std::prev(poses.find(id)); };

  specsync::PoseMap<d> steps;  // by the id they lead to
  for (const auto& edge : graph.measurements()) {
    const auto [low, high] = std::minmax(edge.from, edge.to);
    if (previous(high)->first != low) continue;
    const specsync::Pose<d> step = specsync::make_pose<d>(edge.rotation, edge.translation);
    steps.emplace(high, edge.from == low ? step : step.inverse());
  }
  if (steps.size() + 1 < poses.size()) {
    specsync::Options<d> options;
    options.method = specsync::Method::odometry;
    poses = specsync::spectral_init<d>(graph, options).poses();
  }
  for (const auto& [id, step] : steps) poses.at(id) = previous(id)->second * step;
  return poses;
}

}  // namespace examples
