#pragma once

#include <cmath>
#include <map>
#include <random>
#include <specsync/online.hpp>
#include <specsync/specsync.hpp>
#include <vector>

// Seeded drives among beacons, with their truth.

namespace specsync::testing {

enum class Course { wandering, straight, straight_then_turning, parked, exploring };

struct BeaconRecipe {
  int poses = 300;  ///< of each robot
  int robots = 1;
  int beacons = 4;
  int surveyed = 0;  ///< of those
  Course course = Course::wandering;
  bool bearings = false;  ///< in place of ranges to the beacons
  int seen_every = 1;     ///< poses
  double reach = 1e9;
  double extent = 40;  ///< of the area
  double step_noise = 0.02;
  double turn_noise = 0.005;
  double gyro_bias = 0;  ///< for each step
  double noise = 0.1;    ///< of a range; a bearing has a twentieth
  double too_long = 0;   ///< the share of the ranges that are reflections
  bool has_lever = true;
  double offset = 0;  ///< of the whole, on each axis
};

template <int d>
class BeaconScene {
 public:
  static constexpr Id robot_stride = 1000000;

  struct Step {
    Id to;
    Pose<d> motion;
  };

  struct Sight {
    RangeOrBearing<d> given;
    bool is_false;
  };

  BeaconScene(const BeaconRecipe& chosen, unsigned seed) : recipe(chosen), random_(seed) {
    for (int robot = 0; robot < recipe.robots; ++robot) drive(robot * robot_stride);
    for (int k = 0; k < recipe.beacons; ++k) {
      const Pose<d>& beside = truth.at(static_cast<Id>((k + 0.5) * recipe.poses / recipe.beacons));
      Translation<d> place =
          anywhere(recipe.course == Course::exploring ? recipe.reach : recipe.extent);
      if (recipe.course == Course::wandering) {
        place.array() += recipe.offset;
      } else {
        place[1] += std::copysign(2.0, place[1]);  // clear of the course
        place = beside * place;
      }
      beacons[k] = place;
    }
    sights.resize(recipe.poses);
    for (int i = 0; i < recipe.poses; i += recipe.seen_every) look(i);
  }

  BeaconRecipe recipe;
  PoseMap<d> truth;
  LandmarkMap<d> beacons;
  std::vector<std::vector<Step>> steps;    ///< by time
  std::vector<std::vector<Sight>> sights;  ///< the same

  /// All of one time, to a graph or an online solver.
  template <class Graph>
  void add(Graph& graph, int time, bool with_false = true) const {
    for (int k = 0; k < recipe.surveyed && time == 0; ++k) graph.fix_landmark(k, beacons.at(k));
    Information<d> information = Information<d>::Identity() / std::pow(recipe.turn_noise, 2);
    information.diagonal().template head<d>().setConstant(1 / std::pow(recipe.step_noise, 2));
    for (const Step& step : steps[time]) graph.add(step.to - 1, step.to, step.motion, information);
    for (const Sight& sight : sights[time]) {
      if (with_false || !sight.is_false) sight.given.add_to(graph);
    }
  }

  PoseGraph<d> graph(bool with_false = true) const {
    PoseGraph<d> all;
    for (int time = 0; time < recipe.poses; ++time) add(all, time, with_false);
    return all;
  }

  /// The minimum that a descent from the truth finds, for the true measurements.
  Result<d> from_truth() const {
    Options<d> options;
    options.start = truth;
    options.refine.escape_local_minima = false;
    return spectral_init<d>(graph(false), options);
  }

  /// The root mean square, after the best rigid motion unless beacons are surveyed.
  double error_of(const PoseMap<d>& poses) const {
    Eigen::MatrixXd found(d, poses.size());
    Eigen::MatrixXd real(d, poses.size());
    int k = 0;
    for (const auto& [id, pose] : poses) {
      found.col(k) = pose.translation();
      real.col(k++) = truth.at(id).translation();
    }
    if (recipe.surveyed < d) {
      found =
          (Eigen::umeyama(found, real, false) * found.colwise().homogeneous()).topRows(d).eval();
    }
    return (found - real).norm() / std::sqrt(k);
  }

 private:
  double normal(double deviation) { return deviation * std::normal_distribution<>()(random_); }
  double uniform() { return std::uniform_real_distribution<>()(random_); }

  Translation<d> anywhere(double side) {
    Translation<d> point;
    for (int k = 0; k < d; ++k) point[k] = (uniform() - 0.5) * (k < 2 ? side : side / 4);
    return point;
  }

  static Rotation<d> turn(double yaw, [[maybe_unused]] double pitch = 0,
                          [[maybe_unused]] double roll = 0) {
    if constexpr (d == 2) {
      return Eigen::Rotation2Dd(yaw).toRotationMatrix();
    } else {
      return (Eigen::AngleAxisd(yaw, Eigen::Vector3d::UnitZ()) *
              Eigen::AngleAxisd(pitch, Eigen::Vector3d::UnitY()) *
              Eigen::AngleAxisd(roll, Eigen::Vector3d::UnitX()))
          .toRotationMatrix();
    }
  }

  void drive(Id first) {
    steps.resize(recipe.poses);
    const Translation<d> middle = Translation<d>::Constant(recipe.offset);
    double heading = 6.28 * uniform();
    double rate = 0;
    truth[first] = make_pose<d>(turn(heading), middle + anywhere(recipe.extent / 2));
    for (int i = 1; i < recipe.poses; ++i) {
      const Pose<d> last = truth[first + i - 1];
      const bool bends = recipe.course == Course::wandering || recipe.course == Course::exploring ||
                         (recipe.course == Course::straight_then_turning && 2 * i > recipe.poses);
      const Translation<d> home = last.inverse() * middle;
      rate = 0.9 * rate + normal(recipe.course == Course::exploring ? 0.01 : 0.03);
      if (recipe.course == Course::wandering && home.norm() > recipe.extent / 2 &&
          home[0] < home.norm() / 2) {
        rate = std::copysign(0.15, home[1]);
      }
      heading += bends ? rate : 0;
      const Rotation<d> attitude =
          turn(heading, bends ? 0.4 * std::cos(0.08 * i + static_cast<double>(first)) : 0);
      const double speed = recipe.course == Course::parked ? 0 : 0.5;
      truth[first + i] = make_pose<d>(attitude, last * (speed * Translation<d>::UnitX()));
      Translation<d> slip;
      for (int k = 0; k < d; ++k) slip[k] = normal(recipe.step_noise);
      Eigen::Vector3d swerve;
      for (int k = 0; k < 3; ++k) swerve[k] = normal(recipe.turn_noise);
      const Pose<d> error =
          make_pose<d>(turn(swerve[0] + recipe.gyro_bias, swerve[1], swerve[2]), slip);
      steps[i].push_back({first + i, last.inverse() * truth[first + i] * error});
    }
  }

  Translation<d> antenna_of(Id pose) const {
    const double side = pose / robot_stride % 2 == 0 ? 1 : -1;
    return recipe.has_lever ? Translation<d>(side * Eigen::Vector3d(0.3, -0.2, 0.5).head<d>())
                            : Translation<d>::Zero();
  }

  Range<d> range_to(Id pose, const Translation<d>& point, bool is_false) {
    const double distance = (point - truth.at(pose) * antenna_of(pose)).norm();
    const double detour = is_false ? 1 + 9 * uniform() : 0;
    return {std::abs(distance + detour + normal(recipe.noise)), 1 / std::pow(recipe.noise, 2),
            antenna_of(pose)};
  }

  void look(int time) {
    for (int robot = 0; robot < recipe.robots; ++robot) {
      const Id pose = robot * robot_stride + time;
      for (const auto& [id, place] : beacons) {
        Translation<d> seen = truth.at(pose).inverse() * place - antenna_of(pose);
        if (seen.norm() > recipe.reach) continue;
        const bool is_false = uniform() < recipe.too_long;
        if (!recipe.bearings) {
          sights[time].push_back({{pose, id, range_to(pose, place, is_false)}, is_false});
          continue;
        }
        const double deviation = recipe.noise / 20;
        seen.normalize();
        for (int k = 0; k < d; ++k) seen[k] += normal(is_false ? 1 : deviation);
        sights[time].push_back(
            {{pose, id, Bearing<d>{seen, 1 / (deviation * deviation), antenna_of(pose)}},
             is_false});
      }
      for (Id other = time; other < pose; other += robot_stride) {
        const bool is_false = uniform() < recipe.too_long;
        const Range<d> range = range_to(pose, truth.at(other) * antenna_of(other), is_false);
        sights[time].push_back({{pose, other, PoseRange<d>{range, antenna_of(other)}}, is_false});
      }
    }
  }

  std::mt19937 random_;
};

}  // namespace specsync::testing
