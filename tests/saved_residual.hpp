#pragma once

#include <specsync/residual.hpp>
#include <string>
#include <vector>

namespace specsync::testing {

/// A pose's position as a receiver with an unknown bias sees it. The saved samples have this one,
/// so its name and its fields must stay.
template <int d>
struct Beacon {
  using Variables = specsync::Variables<Pose<d>, Translation<d>>;
  static constexpr int size = d;
  static constexpr const char* name = "Beacon";

  Translation<d> position = Translation<d>::Zero();
  float weight = 0;
  std::string label = {};
  std::vector<int> channels = {};
  double gain = 1;  ///< which is not saved

  template <class P, class Point>
  Point operator()(const P& pose, const Point& bias) const {
    Point error;
    for (int k = 0; k < d; ++k) error[k] = gain * weight * (pose(k, d) + bias[k] - position[k]);
    return error;
  }

  template <class Archive>
  void saved_fields(Archive& archive) {
    archive(position, weight, label, channels);
  }
};

}  // namespace specsync::testing
