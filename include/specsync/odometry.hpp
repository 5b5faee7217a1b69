#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <vector>

#include "specsync/detail/graph/id_index.hpp"

namespace specsync {

/// Which edges are odometry, unless set_odometry() says otherwise: those between poses whose ids
/// are neighbours in ascending order, whatever the stride. A gap of over 100 typical strides, or of
/// over 10 that ends on a multiple of 100, is where another robot's ids begin.
class Odometry {
 public:
  template <int d>
  explicit Odometry(const PoseGraph<d>& graph)
      : index_(detail::index_poses(detail::factors_of(graph))), rule_(index_) {}

  /// In either order. False if one is no pose of the graph.
  bool joins(Id a, Id b) const { return rule_.joins(a, index_[a], b, index_[b]); }

 private:
  detail::IdIndex index_;
  detail::OdometryRule rule_;
};

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
