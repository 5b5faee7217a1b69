#pragma once

#include <algorithm>
#include <map>
#include <numeric>
#include <optional>
#include <specsync/online_file.hpp>
#include <sstream>
#include <vector>

#include "common/status_line.hpp"
#include "records.hpp"
#include "replayed_graph.hpp"
#include "report.hpp"
#include "window.hpp"

// Feeds a graph to the online solver as a robot would have: one pose at a time, by ascending id.

namespace examples {

/// The indices of the measurements whose highest pose id is one keyframe's.
struct Keyframe {
  std::vector<std::size_t> measurements;
  std::vector<std::size_t> observations;
  std::vector<std::size_t> residuals;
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
  for (const auto& [k, other] : ranges_and_bearings_of(graph)) {
    keyframes[std::max(other.from, other.ends_at_landmark() ? 0 : other.to)].residuals.push_back(k);
  }
  for (const std::size_t k : without_pose) {
    keyframes[keyframes.empty() ? 0 : keyframes.begin()->first].observations.push_back(k);
  }
  return keyframes;
}

inline ReplayTimes summarize(std::vector<double> seconds,
                             std::map<specsync::ReviewCause, std::size_t> causes) {
  std::size_t batch_solves = 0;
  for (const auto& cause : causes) batch_solves += cause.second;
  std::sort(seconds.begin(), seconds.end());
  const auto quantile = [&](double share) {
    if (seconds.empty()) return 0.0;
    return seconds[static_cast<std::size_t>(share * static_cast<double>(seconds.size()))];
  };
  return {seconds.size(),   batch_solves,   std::accumulate(seconds.begin(), seconds.end(), 0.0),
          quantile(0.5),    quantile(0.99), seconds.empty() ? 0 : seconds.back(),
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
class Replay {
 public:
  Replay(Records<d>& records, const Arguments& arguments)
      : records_(records),
        file_(records.file),
        graph_(file_.graph),
        arguments_(arguments),
        solver_(solver_for(records, arguments)),
        reviews_(solver_, arguments.review_lag.value_or(0)),
        window_(solver_, arguments.window) {}

  /// Unless the solver ends with just the file's measurements, its graph takes the file's place.
  Solved<d> run(StatusLine& status) {
    const specsync::PoseMap<d> loaded = solver_.poses();
    specsync::Id next = 0;
    for (const auto& [id, keyframe] : keyframes_of(graph_)) {
      const specsync::Id first = std::exchange(next, id + 1);
      if (arguments_.until && id > *arguments_.until) break;
      if (!loaded.empty() && id <= loaded.rbegin()->first) continue;
      status.show(text("replaying pose ", id));
      records_.add_priors(solver_, first, id);
      feed(id, keyframe);
    }
    finish();
    if (late_ > 0) {
      file_.warnings.push_back({specsync::WarningKind::removed_pose, late_, 0,
                                text("the replay drops ", late_, " of the measurements, ",
                                     "since they name a pose that has left the window")});
    }
    Solved<d> solved{solver_.result(!arguments_.covariances.empty())};
    solved.replay = summarize(std::move(seconds_), std::move(causes_));
    solved.result.seconds = {};
    solved.result.seconds.total = solved.replay->total;
    solved.live = std::move(live_);
    // For those whose own update failed, or came before the state was saved.
    if (!arguments_.live.empty()) solved.live.merge(solved.result.poses());
    solved.is_whole =
        relate(file_, records_.restate(solver_.graph(), solved.result), solved.result);
    if (arguments_.save.empty()) return solved;
    std::ostringstream state;
    if constexpr (has_extras) specsync::save(solver_, state);
    solved.state = state.str();
    return solved;
  }

 private:
  static specsync::OnlineSolver<d> solver_for(const Records<d>& records,
                                              const Arguments& arguments) {
    specsync::OnlineOptions options;
    options.robust = arguments.robust;
    options.kernel = arguments.kernel;
    options.covariance_frame = arguments.covariance_frame;
    options.threads = arguments.threads;
    options.defer_reviews = arguments.review_lag.has_value();
    specsync::OnlineSolver<d> solver(options);
    if (!arguments.load.empty()) records.load(solver, arguments.load);
    for (const auto& [id, position] : records.file.graph.fixed_landmarks()) {
      solver.fix_landmark(id, position);
    }
    return solver;
  }

  void vouch(specsync::Handle given, specsync::Handle added) {
    if (graph_.is_trusted(given)) solver_.trust(added);
    if (const auto declared = graph_.declared_odometry(given)) {
      solver_.set_odometry(added, *declared);
    }
  }

  template <class... Ends>
  bool admit(const Ends&... ends) {
    const bool is_in_time = window_.admit(ends...);
    late_ += is_in_time ? 0 : 1;
    return is_in_time;
  }

  void feed(specsync::Id id, const Keyframe& keyframe) {
    const Stopwatch stopwatch;
    if (graph_.fixed_poses().count(id) > 0) solver_.fix_pose(id, graph_.fixed_poses().at(id));
    for (const std::size_t k : keyframe.measurements) {
      const auto& edge = graph_.measurements()[k];
      if (!admit(edge, specsync::ObservationKind::relative_pose)) continue;
      vouch(graph_.handle(k), records_.add_edge(solver_, k));
    }
    for (const std::size_t k : keyframe.observations) {
      const auto& other = graph_.observations()[k];
      if (admit(other, other.kind)) {
        vouch(graph_.observation_handle(k), solver_.add_observation(other));
      }
    }
    for (const std::size_t k : keyframe.residuals) {
      const auto other = specsync::range_or_bearing(graph_, k);
      if (other && admit(*other)) vouch(graph_.residual_handle(k), other->add_to(solver_));
    }
    if constexpr (has_extras) window_.slide();
    report_ = reviews_.update();  // if it fails, the next one tries again
    const auto pose = solver_.has_pose(id) ? std::optional(solver_.pose(id)) : std::nullopt;
    seconds_.push_back(stopwatch.seconds());
    count_review();
    if (!pose || arguments_.live.empty()) return;
    live_.emplace_hint(live_.end(), id, *pose);
    // The first pose of a drive has no update of its own.
    for (const std::size_t k : keyframe.measurements) {
      const auto& edge = graph_.measurements()[k];
      const specsync::Id older = std::min(edge.from, edge.to);
      if (solver_.has_pose(older)) live_.try_emplace(older, solver_.pose(older));
    }
  }

  void finish() {
    // The second review has all measurements. A third would only repeat it.
    for (int left = 2; left > 0 && reviews_.can_hurry(); --left) {
      const Stopwatch stopwatch;
      report_ = reviews_.update();
      seconds_.push_back(stopwatch.seconds());
      count_review();
    }
    constexpr int most_updates = 100;  // each takes a step at least
    for (int k = 0; k < most_updates && report_.ok() && !report_.converged; ++k) {
      report_ = solver_.update();
    }
    if (!report_.ok()) throw specsync::NumericalError(report_.message);
  }

  void count_review() {
    if (reviews_.solve() || report_.used_batch_solver) ++causes_[report_.cause];
  }

  Records<d>& records_;
  specsync::GraphFile<d>& file_;
  const specsync::PoseGraph<d>& graph_;
  const Arguments& arguments_;
  specsync::OnlineSolver<d> solver_;
  LaggingReviews<d> reviews_;
  Window<d> window_;
  specsync::UpdateReport report_;  ///< the last
  std::vector<double> seconds_;
  std::map<specsync::ReviewCause, std::size_t> causes_;
  specsync::PoseMap<d> live_;
  std::size_t late_ = 0;  ///< measurements of poses that had left the window
};

}  // namespace examples
