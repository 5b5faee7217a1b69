#pragma once

#include <map>
#include <utility>

#include "specsync/detail/io/file_components.hpp"
#include "specsync/detail/io/interpretation.hpp"
#include "specsync/detail/io/range_records.hpp"
#include "specsync/result.hpp"

namespace specsync::detail {

/// g2o has one space of ids. A landmark whose id is a pose's too gets the first free one above all
/// the poses'.
template <int d>
std::map<Id, Id> renumbered_landmarks(const IdIndex& poses, const IdIndex& landmarks,
                                      const Vertices<d>& given) {
  const auto is_pose = [&](Id id) { return poses[id] != absent || given.poses.count(id) > 0; };
  std::map<Id, Id> renumbered;
  Id next = poses.size() > 0 ? poses.ids().back() : 0;
  for (const Id id : landmarks.ids()) {
    if (!is_pose(id)) continue;
    for (++next; is_pose(next) || landmarks[next] != absent || given.landmarks.count(next) > 0;) {
      ++next;
    }
    renumbered[id] = next;
  }
  return renumbered;
}

/// An estimate as it is written: in the file's frame, and with the file's ids.
template <int d>
class FileFrame {
 public:
  FileFrame(const GraphFile<d>& file, WriteOptions writing, PoseMap<d> estimated_poses,
            const LandmarkMap<d>& estimated_landmarks)
      : options(std::move(writing)),
        components(file.graph, options),
        given(scan_vertices<d>(file.text, file.name)),
        poses(std::move(estimated_poses)),
        renumbered(renumbered_landmarks(components.poses, components.landmarks, given)) {
    for (const Id id : components.poses.ids()) {
      // Rotation averaging knows nothing of a pose that has only ranges or bearings.
      if (options.keep_positions && file.graph.residual_count() > 0) {
        poses.emplace(id, given_pose(id));
      }
      if (poses.count(id) == 0) throw InputError(text("the poses to write lack id ", id));
    }
    move_poses();
    for (const auto& [id, pose] : file.graph.fixed_poses()) poses[id] = pose;
    if (components.landmarks.size() > 0) place_landmarks(file.graph, estimated_landmarks);
  }

  Id written_id(Id landmark) const {
    const auto found = renumbered.find(landmark);
    return found == renumbered.end() ? landmark : found->second;
  }

  Rotation<d> turn_of_pose(Id id) {
    const auto motion = motions_.find(components.of_pose(id));
    return (motion == motions_.end() ? Pose<d>::Identity() : motion->second).linear();
  }

  Rotation<d> turn_of_landmark(Id id) const { return landmark_motions_.at(id).linear(); }

  WriteOptions options;
  FileComponents<d> components;
  Vertices<d> given;
  PoseMap<d> poses;
  LandmarkMap<d> landmarks;
  std::map<Id, Id> renumbered;

 private:
  Pose<d> given_pose(Id id) const {
    const auto found = given.poses.find(id);
    return found == given.poses.end() ? Pose<d>::Identity() : found->second;
  }

  void move_poses() {
    std::map<int, Id> anchors;  // by component
    for (const Id id : given.fixed) {
      if (components.poses[id] != absent) anchors.emplace(components.of_pose(id), id);
    }
    for (const Id id : components.poses.ids()) {
      const int root = components.of_pose(id);
      Pose<d>& pose = poses[id];
      if (root != components.of_world()) {
        const Id anchor = anchors.emplace(root, id).first->second;  // the lowest id comes first
        if (motions_.count(root) == 0) {
          motions_[root] = given_pose(anchor) * poses[anchor].inverse();
        }
        pose = id == anchor ? given_pose(id) : motions_[root] * pose;
      }
      if (options.keep_positions) pose.translation() = given_pose(id).translation();
    }
  }

  /// One that is not estimated goes to the weighted mean of where it is seen. With only ranges or
  /// bearings it keeps its vertex, if it has one.
  SPECSYNC_DETAIL_COLD void place_landmarks(const PoseGraph<d>& graph,
                                            const LandmarkMap<d>& estimated) {
    std::map<Id, double> totals;
    for (std::size_t k = 0; k < graph.observations().size(); ++k) {
      const Observation<d>& seen = graph.observations()[k];
      if (!is_of_landmark(seen.kind)) continue;
      const Translation<d> position =
          is_prior(seen.kind) ? seen.translation : poses.at(seen.from) * seen.translation;
      const double weight = (components.rejected_observations[k] ? 0 : seen.weights.tau) + tiny;
      Translation<d>& mean = landmarks.emplace(seen.to, position).first->second;
      mean += weight / (totals[seen.to] += weight) * (position - mean);
    }
    for (std::size_t k = 0; k < graph.residual_count(); ++k) {
      const auto own = range_or_bearing(graph, k);
      if (!own || !own->ends_at_landmark()) continue;
      const auto vertex = given.landmarks.find(own->to);
      landmarks.emplace(own->to, vertex != given.landmarks.end()
                                     ? vertex->second
                                     : poses.at(own->from) * point_meeting(*own));
    }
    for (const Id id : components.landmarks.ids()) {
      const auto motion = motions_.find(components.of_landmark(id));
      landmark_motions_[id] = motion == motions_.end() ? Pose<d>::Identity() : motion->second;
      if (estimated.count(id) > 0) landmarks[id] = landmark_motions_[id] * estimated.at(id);
      if (options.keep_positions && given.landmarks.count(id) > 0) {
        landmarks[id] = given.landmarks.at(id);
      }
    }
    for (const auto& [id, position] : graph.fixed_landmarks()) landmarks[id] = position;
  }

  std::map<int, Pose<d>> motions_;  ///< by component
  PoseMap<d> landmark_motions_;
};

template <int d>
FileFrame<d> frame_of(const GraphFile<d>& file, const Result<d>& result, WriteOptions options) {
  const auto append = [](const std::vector<std::size_t>& more, std::vector<std::size_t>& list) {
    list.insert(list.end(), more.begin(), more.end());
  };
  append(result.rejected, options.rejected);
  append(result.rejected_observations, options.rejected_observations);
  append(result.rejected_residuals, options.rejected_residuals);
  return {file, std::move(options), result.poses(), result.landmark_positions()};
}

}  // namespace specsync::detail
