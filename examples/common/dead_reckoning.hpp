#pragma once

#include <specsync/spectral_init.hpp>

namespace examples {

/// The measurements between consecutive ids, composed. Method::odometry differs in that it fits the
/// translations to all edges; here it only places the start of each unbroken stretch.
template <int d>
specsync::PoseMap<d> dead_reckoning(const specsync::PoseGraph<d>& graph) {
  specsync::PoseMap<d> steps;  // by the id they lead to
  for (const auto& edge : graph.measurements()) {
    const specsync::Pose<d> step = specsync::make_pose<d>(edge.rotation, edge.translation);
    if (edge.from + 1 == edge.to) steps.emplace(edge.to, step);
    if (edge.to + 1 == edge.from) steps.emplace(edge.from, step.inverse());
  }
  specsync::Options<d> options;
  options.method = specsync::Method::odometry;
  specsync::PoseMap<d> poses = specsync::spectral_init<d>(graph, options).poses();
  for (const auto& [id, step] : steps) poses.at(id) = poses.at(id - 1) * step;
  return poses;
}

}  // namespace examples
