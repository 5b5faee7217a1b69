#pragma once

#include "specsync/detail/factors/mounting.hpp"
#include "specsync/detail/io/interpretation.hpp"

namespace specsync::detail {

/// A landmark's sighting, a prior or an edge between sensors. Throws an InputError that names the
/// cause. A block that is not positive definite gets no scalar weight.
template <int d>
Observation<d> observation_from(const Record& record, const Pose<d>& pose,
                                const Information<d>& information, const PoseMap<d>& mounts) {
  const Tag& tag = *record.tag;
  const int vertices = tag.vertex_fields();
  const Weights weights{rotation_weight<d>(information).value_or(0),
                        translation_weight<d>(information).value_or(0)};
  Observation<d> observation{{vertices == 2 ? record.ids[0] : 0, record.ids[vertices - 1],
                              pose.linear(), pose.translation(), weights},
                             tag.kind,
                             Translation<d>::Zero(),
                             information};
  if (tag.kind == ObservationKind::direction_prior) {
    observation.weights = {weights.tau, 0};
    observation.translation.setZero();
    if (!set_directions(observation, Small<d>::at(record.numbers.data()),
                        Small<d>::at(record.numbers.data() + d))) {
      throw InputError("a direction is zero");
    }
  }
  // g2o ignores the offset of a position prior.
  for (int k = 0; k < tag.mounts && tag.kind != ObservationKind::position_prior; ++k) {
    (k == 0 && vertices == 2
         ? mount_from<d>
         : mount_to<d>)(observation, declared_mount(mounts, record.ids[vertices + k]));
  }
  return observation;
}

}  // namespace specsync::detail
