#pragma once

#include <map>
#include <optional>
#include <set>
#include <string>
#include <utility>

#include "specsync/detail/io/file_frame.hpp"
#include "specsync/detail/io/records.hpp"

namespace specsync::detail {

/// Spells a graph that was built in memory. A landmark that is not given is put where it is first
/// seen.
template <int d>
class GraphText {
 public:
  GraphText(const PoseGraph<d>& graph, const PoseMap<d>& poses, const LandmarkMap<d>& landmarks)
      : graph_(graph),
        poses_(poses),
        given_(landmarks),
        renumbered_(renumbered_landmarks<d>(index_poses(factors_of(graph)),
                                            index_landmarks(factors_of(graph)),
                                            {poses, {}, {}, {}})) {}

  SPECSYNC_DETAIL_COLD std::string run() {
    for (const auto& [id, pose] : poses_) append_vertex(out_, id, pose);
    for (const auto& fixed : graph_.fixed_poses()) out_ += text("FIX ", fixed.first, '\n');
    for (const auto& [id, position] : graph_.fixed_landmarks()) {
      const Id written = declared(id, position);
      out_ += text("FIX ", written, '\n');
    }
    for (std::size_t k = 0; k < graph_.size(); ++k) {
      const Measurement<d>& edge = graph_.measurements()[k];
      append_edge<d>(out_, edge.from, edge.to, make_pose<d>(edge.rotation, edge.translation),
                     graph_.information(k));
    }
    for (const Observation<d>& seen : graph_.observations()) {
      if (is_of_landmark(seen.kind)) {
        append_of_landmark(seen);
      } else if (seen.kind == ObservationKind::direction_prior) {
        append_direction(seen);
      } else if (is_plain_fix(seen)) {
        append_fix(seen);
      } else {
        append_of_pose(seen);
      }
    }
    for (std::size_t k = 0; k < graph_.residual_count(); ++k) {
      auto own = range_or_bearing(graph_, k);
      if (!own) continue;
      if (own->ends_at_landmark()) own->to = declared(own->to, own->from, point_meeting(*own));
      append_range_or_bearing<d>(out_, *own,
                                 [&](const Translation<d>& lever) { return offset(lever); });
    }
    for (const auto& [id, written] : renumbered_) {
      out_ += text("# landmark ", written, " was ", id, '\n');
    }
    return std::move(out_);
  }

 private:
  Id declared(Id landmark, const Translation<d>& position) {
    const Id written = renumbered_.count(landmark) > 0 ? renumbered_.at(landmark) : landmark;
    if (landmarks_.insert(landmark).second) append_landmark<d>(out_, written, position);
    return written;
  }

  /// For one that is seen there from that pose, or else from the world.
  Id declared(Id landmark, std::optional<Id> pose, const Translation<d>& seen) {
    if (given_.count(landmark) > 0) return declared(landmark, given_.at(landmark));
    const auto from = pose ? poses_.find(*pose) : poses_.end();
    return declared(landmark, from == poses_.end() ? seen : from->second * seen);
  }

  /// The id of a sensor offset at the end of `lever`. The identity is declared once, and so is
  /// one that repeats the last.
  Id offset(const Translation<d>& lever) {
    if (lever.isZero(0) && std::exchange(has_identity_, true)) return 0;
    if (!lever.isZero(0) && std::exchange(last_lever_, lever) == lever) return offsets_;
    const Id id = lever.isZero(0) ? 0 : ++offsets_;
    append_mount<d>(out_, id, make_pose<d>(Rotation<d>::Identity(), lever));
    return id;
  }

  SPECSYNC_DETAIL_COLD void append_of_landmark(const Observation<d>& seen) {
    const Id id = declared(seen.to, is_prior(seen.kind) ? std::nullopt : std::optional(seen.from),
                           seen.translation);
    if (is_prior(seen.kind)) {
      out_ += text(d == 2 ? "EDGE_PRIOR_XY " : "EDGE_POINTXYZ_PRIOR ", id);
    } else {
      const std::string sensor = d == 2 ? "" : text(' ', offset(Translation<d>::Zero()));
      out_ += text(d == 2 ? "EDGE_SE2_XY " : "EDGE_SE3_TRACKXYZ ", seen.from, ' ', id, sensor);
    }
    append_position(seen);
  }

  void append_position(const Observation<d>& seen) {
    append_point<d>(out_, seen.translation);
    append_triangle(out_,
                    in_rotated_axes<d>(from_eigen(seen.rotation), from_eigen(seen.information)), d);
  }

  /// g2o's position priors have no lever arm. Any other is written as a pose prior.
  static bool is_plain_fix(const Observation<d>& seen) {
    return seen.kind == ObservationKind::position_prior && seen.lever.isZero(0) &&
           seen.information.bottomRows(pose_freedom<d> - d).isZero(0);
  }

  void append_fix(const Observation<d>& seen) {
    const std::string sensor = d == 2 ? "" : text(' ', offset(Translation<d>::Zero()));
    out_ += text(d == 2 ? "EDGE_PRIOR_SE2_XY " : "EDGE_SE3_XYZ_PRIOR ", seen.to, sensor);
    append_position(seen);
  }

  void append_direction(const Observation<d>& seen) {
    if (d == 2) throw InputError("no g2o record holds a direction prior in 2D");
    out_ += text("EDGE_SE3_PRIORVEC ", seen.to);
    append_point<d>(out_, seen.rotation * seen.lever);
    append_point<d>(out_, seen.lever);
    append_triangle(out_, seen.information, d);
  }

  /// No planar record has a lever arm. This says the same to first order, at the prior's own
  /// heading or else at the pose's.
  Observation<d> without_lever(Observation<d> prior) const {
    const Small<d, d> axes = from_eigen(prior.rotation);
    if (prior.information(d, d) == 0) {
      const auto pose = poses_.find(prior.to);
      if (pose == poses_.end()) throw InputError(text("the poses to write lack id ", prior.to));
      prior.rotation = to_eigen(Frame<d>::of(pose->second).rotation);
    }
    const Small<d> arm = from_eigen(prior.lever);
    const Small<d, d> rotation = from_eigen(prior.rotation);
    const PoseMatrix<d> at_lever =
        in_rotated_axes<d>(rotation.transposed() * axes, from_eigen(prior.information));
    prior.information =
        to_eigen(times_transport<d>(times_transport<d>(at_lever, arm).transposed(), arm));
    prior.translation = to_eigen(from_eigen(prior.translation) - rotation * arm);
    prior.lever = to_eigen(Small<d>{});
    return prior;
  }

  SPECSYNC_DETAIL_COLD void append_of_pose(const Observation<d>& seen) {
    if (!is_prior(seen.kind)) {
      const Id from = offset(Translation<d>::Zero());
      const Id to = offset(seen.lever);
      out_ += text(d == 2 ? "EDGE_SE2_OFFSET " : "EDGE_SE3_OFFSET ", seen.from, ' ', seen.to, ' ',
                   from, ' ', to);
    } else if (d == 3) {
      const Id sensor = offset(seen.lever);
      out_ += text("EDGE_SE3_PRIOR ", seen.to, ' ', sensor);
    } else {
      if (!seen.lever.isZero(0)) return append_of_pose(without_lever(seen));
      out_ += text("EDGE_PRIOR_SE2 ", seen.to);
    }
    append_pose<d>(out_, make_pose<d>(seen.rotation, seen.translation));
    append_triangle(out_, seen.information, pose_freedom<d>);
  }

  const PoseGraph<d>& graph_;
  const PoseMap<d>& poses_;
  const LandmarkMap<d>& given_;
  std::map<Id, Id> renumbered_;
  std::set<Id> landmarks_;  ///< that are written
  bool has_identity_ = false;
  Id offsets_ = 0;
  Translation<d> last_lever_ = Translation<d>::Zero();
  std::string out_;
};

}  // namespace specsync::detail
