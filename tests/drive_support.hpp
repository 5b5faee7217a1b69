#pragma once

#include "whole_support.hpp"

namespace specsync::testing {

inline const Eigen::Vector3d utm(690'000, 5'330'000, 500);

/// A standard deviation that stands for no information.
inline constexpr double open_axis = 0;

/// A drive in space with noisy odometry, to which a test adds sensors.
class Drive {
 public:
  struct Route {
    Id poses = 200;
    double step = 2;
    double turn = 0.02;   ///< for each step; it changes its sign now and then
    double slope = 0.03;  ///< the steepest
    Step<3> sigma = (Step<3>() << 0.02, 0.02, 0.02, 2e-3, 2e-3, 2e-3).finished();
  };

  explicit Drive(std::uint64_t seed) : Drive(seed, Route{}) {}

  Drive(std::uint64_t seed, const Route& route) : random(seed) {
    double heading = 6 * random.uniform();
    Eigen::Vector3d position = utm;
    for (Id i = 0; i < route.poses; ++i) {
      const double pitch = route.slope * std::sin(static_cast<double>(i) / 25);
      truth[i] = Eigen::Translation3d(position) *
                 Eigen::AngleAxisd(heading, Eigen::Vector3d::UnitZ()) *
                 Eigen::AngleAxisd(pitch, Eigen::Vector3d::UnitY());
      position = truth[i] * Eigen::Vector3d(route.step, 0, 0);
      heading += i % 150 < 100 ? route.turn : -route.turn;
      if (i > 0) relate(i - 1, i, route.sigma);
    }
  }

  /// Of a robot whose odometry says nothing of height, roll and pitch.
  static Route planar() {
    return {200, 1, 0.02, 0,
            (Step<3>() << 0.03, 0.03, open_axis, open_axis, open_axis, 5e-3).finished()};
  }

  void relate(Id from, Id to, const Step<3>& sigma, const Step<3>& fault = Step<3>::Zero()) {
    graph.add(from, to,
              truth[from].inverse() * truth[to] * pose_of_step<3>(noise<6>(sigma) + fault),
              information<6>(sigma));
  }

  /// An open axis is given as zero.
  void fix(Id id, const Eigen::Vector3d& sigma,
           const Eigen::Vector3d& fault = Eigen::Vector3d::Zero()) {
    const Eigen::Vector3d seen = truth[id].translation() + noise<3>(sigma) + fault;
    graph.add_position_prior(id, (sigma.array() > 0).select(seen, 0), information<3>(sigma));
  }

  void fixes(Id stride, const Eigen::Vector3d& sigma, Id first = 0) {
    for (Id id = first; id < truth.size(); id += stride) fix(id, sigma);
  }

  void sense_direction(const Eigen::Vector3d& in_world) {
    const Eigen::Vector3d sigma = Eigen::Vector3d::Constant(0.01);
    for (const auto& [id, pose] : truth) {
      graph.add_direction_prior(id, in_world,
                                pose.linear().transpose() * in_world + noise<3>(sigma),
                                information<3>(sigma));
    }
  }

  /// The root mean square, in the horizontal.
  double error_of(const Result<3>& result) const {
    double sum = 0;
    for (const auto& [id, pose] : truth) {
      sum += (result.pose(id).translation() - pose.translation()).head<2>().squaredNorm();
    }
    return std::sqrt(sum / static_cast<double>(truth.size()));
  }

  Result<3> descent_from_truth() const {
    Options<3> options = with_full_information<3>();
    options.start = truth;
    options.refine.escape_local_minima = false;
    return spectral_init<3>(graph, options);
  }

  template <int size>
  static Eigen::Matrix<double, size, size> information(const Eigen::Vector<double, size>& sigma) {
    Eigen::Matrix<double, size, size> matrix = Eigen::Matrix<double, size, size>::Zero();
    for (int k = 0; k < size; ++k) matrix(k, k) = sigma[k] > 0 ? 1 / (sigma[k] * sigma[k]) : 0;
    return matrix;
  }

  template <int size>
  Eigen::Vector<double, size> noise(const Eigen::Vector<double, size>& sigma) {
    return sigma.cwiseProduct(random.normal_vector<size>());
  }

  Random random;
  PoseMap<3> truth;
  PoseGraph<3> graph;
};

}  // namespace specsync::testing
