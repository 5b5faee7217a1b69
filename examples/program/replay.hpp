#pragma once

#include <algorithm>
#include <map>
#include <numeric>
#include <optional>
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

inline ReplayTimes summarize(std::vector<double> seconds,
                             std::map<specsync::ReviewCause, std::size_t> causes) {
  std::size_t batch_solves = 0;
  for (const auto& cause : causes) batch_solves += cause.second;
  std::sort(seconds.begin(), seconds.end());
  const auto quantile = [&](double share) {
    return seconds[static_cast<std::size_t>(share * static_cast<double>(seconds.size()))];
  };
  return {seconds.size(),   batch_solves,   std::accumulate(seconds.begin(), seconds.end(), 0.0),
          quantile(0.5),    quantile(0.99), seconds.back(),
          std::move(causes)};
}

/// Stands in for a second thread, which takes so many updates for each review.
template <int d>
class LaggingReviews {
 public:
  LaggingReviews(specsync::OnlineSolver<d>& solver, std::size_t lag) : solver_(solver), lag_(lag) {}

  /// All that the robot's own thread does for one update.
  specsync::UpdateReport update() {
    const bool is_back = snapshot_ && ++age_ >= lag_;
    specsync::UpdateReport report = is_back ? solver_.adopt(*snapshot_) : solver_.update();
    if (is_back) snapshot_.reset();
    if (!report.review_due || snapshot_) return report;
    snapshot_ = solver_.snapshot();
    age_ = 0;
    return report;
  }

  /// What the other thread does. True if a review has begun.
  bool solve() {
    if (!snapshot_ || age_ > 0) return false;
    has_failed_ = snapshot_->solve() != specsync::Status::success;
    return true;
  }

  /// Whether a review is still out, after the last keyframe.
  bool can_hurry() {
    age_ = lag_ + 1;
    return snapshot_ && !has_failed_;
  }

 private:
  specsync::OnlineSolver<d>& solver_;
  std::size_t lag_;
  std::optional<typename specsync::OnlineSolver<d>::Snapshot> snapshot_;
  std::size_t age_ = 0;
  bool has_failed_ = false;
};

template <int d>
Solved<d> replay(const specsync::PoseGraph<d>& graph, const Arguments& arguments,
                 StatusLine& status) {
  specsync::OnlineOptions options;
  options.robust = arguments.robust;
  options.kernel = arguments.kernel;
  options.covariance_frame = arguments.covariance_frame;
  options.threads = arguments.threads;
  options.defer_reviews = arguments.review_lag.has_value();
  specsync::OnlineSolver<d> solver(options);
  LaggingReviews<d> reviews(solver, arguments.review_lag.value_or(0));
  for (const auto& [id, position] : graph.fixed_landmarks()) solver.fix_landmark(id, position);
  const auto vouch = [&](specsync::Handle given, specsync::Handle added) {
    if (graph.is_trusted(given)) solver.trust(added);
    if (const auto declared = graph.declared_odometry(given)) solver.set_odometry(added, *declared);
  };
  Keyframe replayed;
  specsync::UpdateReport report;
  std::vector<double> seconds;
  std::map<specsync::ReviewCause, std::size_t> causes;
  specsync::PoseMap<d> live;
  const auto count_review = [&] {
    if (reviews.solve() || report.used_batch_solver) ++causes[report.cause];
  };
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
    report = reviews.update();  // if it fails, the next one tries again
    const auto pose = solver.has_pose(id) ? std::optional(solver.pose(id)) : std::nullopt;
    seconds.push_back(stopwatch.seconds());
    if (pose && !arguments.live.empty()) {
      live.emplace_hint(live.end(), id, *pose);
      // The first pose of a drive has no update of its own.
      for (const std::size_t k : keyframe.measurements) {
        const auto& edge = graph.measurements()[k];
        const specsync::Id older = std::min(edge.from, edge.to);
        live.try_emplace(older, solver.pose(older));
      }
    }
    count_review();
    replayed.measurements.insert(replayed.measurements.end(), keyframe.measurements.begin(),
                                 keyframe.measurements.end());
    replayed.observations.insert(replayed.observations.end(), keyframe.observations.begin(),
                                 keyframe.observations.end());
  }
  // The second review has all measurements. A third would only repeat it.
  for (int left = 2; left > 0 && reviews.can_hurry(); --left) {
    const Stopwatch stopwatch;
    report = reviews.update();
    seconds.push_back(stopwatch.seconds());
    count_review();
  }
  constexpr int most_updates = 100;  // each takes a step at least
  for (int k = 0; k < most_updates && report.ok() && !report.converged; ++k) {
    report = solver.update();
  }
  if (!report.ok()) throw specsync::NumericalError(report.message);
  specsync::Result<d> result = solver.result(!arguments.covariances.empty());
  restore_order(result, replayed);
  if (!arguments.live.empty()) live.merge(result.poses());  // those whose own update failed
  const ReplayTimes times = summarize(std::move(seconds), std::move(causes));
  result.seconds = {};
  result.seconds.total = times.total;
  return {std::move(result), times, std::move(live)};
}

}  // namespace examples
