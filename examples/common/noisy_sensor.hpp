#pragma once

#include <cmath>
#include <specsync/simulation.hpp>

namespace examples {

/// A pose as a sensor with those weights measures it.
inline Eigen::Isometry3d with_noise(const Eigen::Isometry3d& pose, specsync::Weights weights,
                                    specsync::Random& random) {
  const specsync::Rotation<3> turn = specsync::sample_langevin<3>(weights.kappa, random);
  return pose * specsync::make_pose<3>(turn, random.normal_vector<3>() / std::sqrt(weights.tau));
}

}  // namespace examples
