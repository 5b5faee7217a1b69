#pragma once

#include <algorithm>
#include <cstddef>
#include <iterator>
#include <map>
#include <optional>
#include <set>
#include <specsync/online.hpp>
#include "report.hpp"

namespace examples {

/// Keeps the newest poses in a solver, and the landmarks that they see. Surveyed ones stay.
template <int d>
class Window {
 public:
  /// Without a width it keeps all. The solver may have a map already.
  Window(specsync::OnlineSolver<d>& solver, std::optional<std::size_t> width)
      : solver_(solver), width_(width) {
    if (!width_) return;
    const specsync::PoseGraph<d> graph = solver.graph();
    for (const auto& entry : solver.poses()) poses_.insert(entry.first);
    for (const auto& entry : graph.fixed_landmarks()) surveyed_.insert(entry.first);
    for (const auto& observation : graph.observations()) admit(observation, observation.kind);
    for (const auto& other : ranges_and_bearings_of(graph)) admit(other.second);
  }

  /// False for a measurement of a pose that is gone.
  bool admit(const specsync::Measurement<d>& given, specsync::ObservationKind kind) {
    if (!width_) return true;
    const bool has_from = !is_prior(kind);
    const bool has_to = !is_of_landmark(kind);
    if ((has_from && is_gone(given.from)) || (has_to && is_gone(given.to))) return false;
    if (has_from) poses_.insert(given.from);
    if (has_to) poses_.insert(given.to);
    if (!has_to && !has_from) surveyed_.insert(given.to);
    if (!has_to && has_from) last_seen_[given.to] = std::max(last_seen_[given.to], given.from);
    return true;
  }

  bool admit(const specsync::RangeOrBearing<d>& given) {
    using Kind = specsync::ObservationKind;
    specsync::Measurement<d> ends;
    ends.from = given.from;
    ends.to = given.to;
    return admit(ends, given.ends_at_landmark() ? Kind::sighting : Kind::relative_pose);
  }

  /// Before an update, which has those poses once it is done.
  void slide() {
    while (width_ && poses_.size() > *width_) {
      marginalize([&](auto summary) { solver_.marginalize_pose(*poses_.begin(), summary); });
      poses_.erase(poses_.begin());
    }
    for (auto seen = last_seen_.begin(); seen != last_seen_.end();) {
      const bool stays = !is_gone(seen->second);
      if (!stays && surveyed_.count(seen->first) == 0) {
        marginalize([&](auto summary) { solver_.marginalize_landmark(seen->first, summary); });
      }
      seen = stays ? std::next(seen) : last_seen_.erase(seen);
    }
  }

 private:
  bool is_gone(specsync::Id pose) const {
    return poses_.size() >= *width_ && pose < *poses_.begin();
  }

  template <class Call>
  static void marginalize(const Call& call) try {
    call(specsync::Summary::joint);
  } catch (const specsync::InputError&) {
    return;  // it has left already, with the last measurement that named it
  }

  specsync::OnlineSolver<d>& solver_;
  std::optional<std::size_t> width_;
  std::set<specsync::Id> poses_;
  std::map<specsync::Id, specsync::Id> last_seen_;  ///< the pose, by landmark
  std::set<specsync::Id> surveyed_;
};

}  // namespace examples
