#pragma once

#include <cmath>
#include <specsync/random.hpp>
#include <vector>

#include "residuals/calibration.hpp"
#include "residuals/floor_plane.hpp"
#include "residuals/smoothness.hpp"

namespace examples {

/// A simulated drive in laps of a winding, hilly road, with a keyframe about every metre. Each
/// measurement has the noise that it states.
class Drive {
 public:
  static constexpr specsync::Id lap = 250;
  static constexpr double metres = 0.02;  // the standard deviations of odometry and closures
  static constexpr double radians = 0.003;
  static constexpr double scale = 1.03;
  const Eigen::Vector3d lever{0.4, -0.2, 1.1};
  const Eigen::Translation3d utm{690'000, 5'330'000, 500};  ///< the GPS position of the origin

  explicit Drive(specsync::Id poses, std::uint64_t seed = 1) {
    specsync::Random random(seed);
    for (specsync::Id id = 0; id < poses; ++id) {
      const double angle = 2 * M_PI * static_cast<double>(id) / lap;
      const double radius = 40 + 3 * std::sin(5 * angle) + 0.1 * angle;
      const double heading = angle + M_PI / 2 - std::atan(15 * std::cos(5 * angle) / radius);
      truth_.push_back(Eigen::Translation3d(radius * std::cos(angle), radius * std::sin(angle),
                                            2 + std::sin(7 * angle)) *
                       turn({0, 0, heading}) *
                       turn({0.15 * std::sin(11 * angle), -0.17 * std::cos(7 * angle), 0}));
      noise_.push_back(random.normal_vector<18>());
    }
  }

  specsync::Id size() const { return truth_.size(); }
  const Eigen::Isometry3d& truth(specsync::Id id) const { return truth_[id]; }

  static specsync::Information<3> information() {
    Eigen::Vector<double, 6> deviations(metres, metres, metres, radians, radians, radians);
    return deviations.cwiseAbs2().cwiseInverse().asDiagonal();
  }

  // Each of these ends at that pose.
  Eigen::Isometry3d odometry(specsync::Id id) const { return between(id - 1, id, 0); }
  Eigen::Isometry3d closure(specsync::Id id) const { return between(id - lap, id, 6); }
  static bool has_closure(specsync::Id id) { return id >= lap && id % 10 == 0; }

  ScaledOdometry wheels(specsync::Id id) const {
    Eigen::Isometry3d step = odometry(id);
    step.translation() /= scale;
    return {step, metres, radians};
  }

  AntennaFix fix(specsync::Id id) const {
    constexpr double deviation = 0.05;
    return {utm * (truth_[id] * lever) + deviation * noise_[id].segment<3>(12), deviation};
  }

  FloorPlane floor(specsync::Id id) const {
    const Eigen::Vector3d up = truth_[id].linear().row(2);
    return {up + 0.01 * Eigen::Vector3d(noise_[id][15], noise_[id][16], 0),
            truth_[id].translation().z() + 0.02 * noise_[id][17]};
  }

 private:
  static Eigen::AngleAxisd turn(const Eigen::Vector3d& vector) {
    return {vector.norm(), vector.normalized()};
  }

  Eigen::Isometry3d between(specsync::Id from, specsync::Id to, int first) const {
    return truth_[from].inverse() * truth_[to] *
           Eigen::Translation3d(metres * noise_[to].segment<3>(first)) *
           turn(radians * noise_[to].segment<3>(first + 3));
  }

  std::vector<Eigen::Isometry3d> truth_;
  std::vector<Eigen::Vector<double, 18>> noise_;
};

enum class Example { floor_plane, calibration, smoothness };

/// Gives one example's measurements to a PoseGraph, an OnlineSolver or a CeresGraph.
template <class Graph>
class ExampleFeed {
 public:
  ExampleFeed(Example example, const Drive& drive, Graph& graph)
      : lever(graph.add_variable(Eigen::Vector3d(0, 0, 0))),
        scale(graph.add_variable(1.0)),
        example_(example),
        drive_(drive),
        graph_(graph) {}

  const specsync::Variable<Eigen::Vector3d> lever;
  const specsync::Variable<double> scale;

  void add_keyframe(specsync::Id id) const {
    if (Drive::has_closure(id)) {
      graph_.add(id - Drive::lap, id, drive_.closure(id), Drive::information());
    }
    if (example_ == Example::calibration) {
      if (id > 0) graph_.add_residual(drive_.wheels(id), {id - 1, id, scale});
      if (id % 5 == 0) graph_.add_residual(drive_.fix(id), {id, lever});
      return;
    }
    if (id > 0) graph_.add(id - 1, id, drive_.odometry(id), Drive::information());
    if (example_ == Example::smoothness) {
      if (id > 1) graph_.add_residual(Smoothness{0.05}, {id - 2, id - 1, id});
    } else if (id > 0) {
      graph_.add_residual(drive_.floor(id), {id});
    } else {
      graph_.fix_pose(id, drive_.truth(id));  // the floor says nothing of x, y and the heading
    }
  }

 private:
  Example example_;
  const Drive& drive_;
  Graph& graph_;
};

}  // namespace examples
