#pragma once

#include <specsync/residual.hpp>

namespace examples {

/// Three poses at even times have about one velocity.
struct Smoothness {
  using Variables = specsync::Variables<specsync::Pose<3>, specsync::Pose<3>, specsync::Pose<3>>;
  static constexpr int size = 3;

  double deviation;  ///< of the change from one step to the next, in metres

  template <class Pose>
  Eigen::Vector3<typename Pose::Scalar> operator()(const Pose& before, const Pose& now,
                                                   const Pose& after) const {
    return (after.translation() - 2.0 * now.translation() + before.translation()) / deviation;
  }
};

}  // namespace examples
