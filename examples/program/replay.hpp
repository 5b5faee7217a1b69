#pragma once

#include <algorithm>
#include <map>
#include <numeric>
#include <specsync/online.hpp>
#include <vector>

#include "common/status_line.hpp"
#include "report.hpp"

// Feeds a graph to the online solver as a robot would have: one pose at a time, by ascending id.

namespace examples {

/// The indices of the measurements whose highest pose id is one keyframe's.
struct Keyframe {
  std::vector<std::size_t> measurements;
  std::vector<std::size_t> observations;
};

template <int d>
std::map<specsync::Id, Keyframe> keyframes_of(const specsync::PoseGraph<d>& graph) {
  std::map<specsync::Id, Keyframe> keyframes;
  for (const auto& fixed : graph.fixed_poses()) keyframes[fixed.first];
  for (std::size_t k = 0; k < graph.size(); ++k) {
    const auto& edge = graph.measurements()[k];
    keyframes[std::max(edge.from, edge.to)].measurements.push_back(k);
  }
  std::vector<std::size_t> without_pose;
  for (std::size_t k = 0; k < graph.observations().size(); ++k) {
    const auto& other = graph.observations()[k];
    const specsync::Id newest =
        std::max(is_prior(other.kind) ? 0 : other.from, is_of_landmark(other.kind) ? 0 : other.to);
    (other.kind == specsync::ObservationKind::landmark_prior ? without_pose
                                                             : keyframes[newest].observations)
        .push_back(k);
  }
  for (const std::size_t k : without_pose) {
    keyframes[keyframes.empty() ? 0 : keyframes.begin()->first].observations.push_back(k);
  }
  return keyframes;
}

/// Turns a result's indices from the order of the replay into that of the graph.
template <int d>
void restore_order(specsync::Result<d>& result, const Keyframe& replayed) {
  const std::vector<specsync::MeasurementError> errors = std::exchange(result.rejected_errors, {});
  auto next_error = errors.begin();
  const auto restore = [&](const std::vector<std::size_t>& order,
                           std::vector<std::size_t>& rejected, std::vector<double>& weights) {
    std::map<std::size_t, specsync::MeasurementError> by_index;
    for (const std::size_t k : std::exchange(rejected, {})) by_index[order[k]] = *next_error++;
    for (const auto& [index, error] : by_index) {
      rejected.push_back(index);
      result.rejected_errors.push_back(error);
    }
    const std::vector<double> given = weights;
    for (std::size_t k = 0; k < given.size(); ++k) weights[order[k]] = given[k];
  };
  restore(replayed.measurements, result.rejected, result.kernel_weights);
  restore(replayed.observations, result.rejected_observations, result.observation_kernel_weights);
}

inline ReplayTimes summarize(std::vector<double> seconds, std::size_t batch_solves) {
  std::sort(seconds.begin(), seconds.end());
  const auto quantile = [&](double share) {
    return seconds[static_cast<std::size_t>(share * static_cast<double>(seconds.size()))];
  };
  return {seconds.size(), batch_solves,   std::accumulate(seconds.begin(), seconds.end(), 0.0),
          quantile(0.5),  quantile(0.99), seconds.back()};
}

template <int d>
Solved<d> replay(const specsync::PoseGraph<d>& graph, const Arguments& arguments,
                 StatusLine& status) {
  specsync::OnlineOptions options;
  options.robust = arguments.robust;
  options.kernel = arguments.kernel;
  options.covariance_frame = arguments.covariance_frame;
  options.threads = arguments.threads;
  specsync::OnlineSolver<d> solver(options);
  for (const auto& [id, position] : graph.fixed_landmarks()) solver.fix_landmark(id, position);
  const auto vouch = [&](specsync::Handle given, specsync::Handle added) {
    if (graph.is_trusted(given)) solver.trust(added);
    if (const auto declared = graph.declared_odometry(given)) solver.set_odometry(added, *declared);
  };
  Keyframe replayed;
  specsync::UpdateReport report;
  std::vector<double> seconds;
  std::size_t batch_solves = 0;
  for (const auto& [id, keyframe] : keyframes_of(graph)) {
    status.show(text("replaying pose ", id));
    const Stopwatch stopwatch;
    if (graph.fixed_poses().count(id) > 0) solver.fix_pose(id, graph.fixed_poses().at(id));
    for (const std::size_t k : keyframe.measurements) {
      vouch(graph.handle(k), solver.add(graph.measurements()[k], graph.information(k)));
    }
    for (const std::size_t k : keyframe.observations) {
      vouch(graph.observation_handle(k), solver.add_observation(graph.observations()[k]));
    }
    report = solver.update();                  // if it fails, the next one tries again
    if (solver.has_pose(id)) solver.pose(id);  // as a robot would read it
    seconds.push_back(stopwatch.seconds());
    batch_solves += report.used_batch_solver ? 1 : 0;
    replayed.measurements.insert(replayed.measurements.end(), keyframe.measurements.begin(),
                                 keyframe.measurements.end());
    replayed.observations.insert(replayed.observations.end(), keyframe.observations.begin(),
                                 keyframe.observations.end());
  }
  if (!report.ok()) throw specsync::NumericalError(report.message);
  specsync::Result<d> result = solver.result(!arguments.covariances.empty());
  restore_order(result, replayed);
  const ReplayTimes times = summarize(std::move(seconds), batch_solves);
  result.seconds = {};
  result.seconds.total = times.total;
  return {std::move(result), times};
}

}  // namespace examples
