#pragma once

#include <algorithm>
#include <iterator>
#include <specsync/odometry.hpp>
#include <specsync/spectral_init.hpp>
#include <vector>

namespace examples {

/// The relative poses of a graph, whether or not they have scalar weights.
template <int d>
std::vector<specsync::Measurement<d>> relative_poses(const specsync::PoseGraph<d>& graph) {
  std::vector<specsync::Measurement<d>> edges = graph.measurements();
  for (specsync::Observation<d> other : graph.observations()) {
    if (other.kind != specsync::ObservationKind::relative_pose) continue;
    other.translation -= other.rotation * other.lever;
    edges.push_back(other);
  }
  return edges;
}

/// The odometry, composed. Method::odometry differs in that it fits the translations to all edges;
/// here it only places the start of each stretch of a broken chain.
template <int d>
specsync::PoseMap<d> dead_reckoning(const specsync::PoseGraph<d>& graph) {
  specsync::Options<d> options;
  options.method = specsync::Method::odometry;
  specsync::PoseMap<d> poses = specsync::spectral_init<d>(graph, options).poses();
  const specsync::Odometry odometry(graph);
  specsync::PoseMap<d> steps;  // by the id they lead to
  for (const auto& edge : relative_poses(graph)) {
    if (!odometry.joins(edge.from, edge.to)) continue;
    const specsync::Pose<d> step = specsync::make_pose<d>(edge.rotation, edge.translation);
    steps.emplace(std::max(edge.from, edge.to), edge.from < edge.to ? step : step.inverse());
  }
  for (const auto& [id, step] : steps) poses.at(id) = std::prev(poses.find(id))->second * step;
  return poses;
}

}  // namespace examples
