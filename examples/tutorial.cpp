// The code of docs/tutorial.md. It writes a graph for each step into the current folder.

#include <cmath>
#include <cstdio>
#include <specsync/io.hpp>
#include <specsync/random.hpp>
#include <specsync/specsync.hpp>

namespace {

using specsync::Id;

/// Stands in for the sensors of a robot that drives round a block of 60 m by 40 m, and a bit
/// further.
class Robot {
 public:
  static constexpr Id last = 230;

  Robot() {
    truth_[0] = Eigen::Translation2d(690'000, 5'330'000) * Eigen::Rotation2Dd(0.5);
    for (Id id = 1; id <= last; ++id) {
      const bool turns = id % 100 == 0 || id % 100 == 60;
      truth_[id] = truth_[id - 1] * Eigen::Translation2d(1, 0) *
                   Eigen::Rotation2Dd(turns ? static_cast<double>(EIGEN_PI) / 2 : 0);
    }
  }

  /// With errors of 5 cm and 0.02 rad.
  Eigen::Isometry2d measure(Id from, Id to) {
    const Eigen::Vector3d noise = random_.normal_vector<3>();
    return truth_[from].inverse() * truth_[to] * Eigen::Translation2d(0.05 * noise.head<2>()) *
           Eigen::Rotation2Dd(0.02 * noise.z());
  }

  /// With an error of 0.5 m.
  Eigen::Vector2d read_gps(Id id) {
    return truth_[id].translation() + 0.5 * random_.normal_vector<2>();
  }

  /// Prints the root mean square error of the positions. A map without GPS is laid on the truth by
  /// its first pose.
  void report(const char* step, const specsync::Result<2>& result) const {
    const Eigen::Isometry2d world_T_map =
        result.components[0].in_world_frame ? Eigen::Isometry2d::Identity() : truth_.at(0);
    double sum = 0;
    for (const auto& [id, pose] : truth_) {
      sum += (world_T_map * result.pose(id).translation() - pose.translation()).squaredNorm();
    }
    std::printf("%s: %.2f m off\n", step, std::sqrt(sum / (last + 1)));
  }

 private:
  specsync::PoseMap<2> truth_;
  specsync::Random random_{3};
};

}  // namespace

int main() {
  Robot robot;

  const Eigen::Vector3d sigma(0.05, 0.05, 0.02);  // x and y in metres, heading in radians
  const Eigen::Matrix3d information = sigma.cwiseAbs2().cwiseInverse().asDiagonal();
  specsync::PoseGraph<2> graph;
  for (Id id = 1; id <= Robot::last; ++id) {
    graph.add(id - 1, id, robot.measure(id - 1, id), information);
  }
  specsync::Result<2> result = specsync::spectral_init<2>(graph);
  robot.report("odometry", result);

  for (Id id = 0; id <= 30; id += 10) {
    graph.add(id, id + 200, robot.measure(id, id + 200), information);
  }
  specsync::write_graph("closures.g2o", graph, result.poses());
  specsync::Options<2> options;
  options.goal = specsync::Goal::certified_optimum;
  result = specsync::spectral_init<2>(graph, options);
  robot.report(result.certified ? "closures, certified" : "closures", result);

  const Eigen::Matrix2d gps_information = Eigen::Matrix2d::Identity() / (0.5 * 0.5);
  for (Id id = 0; id <= Robot::last; id += 10) {
    graph.add_position_prior(id, robot.read_gps(id), gps_information);
  }
  specsync::write_graph("gps.g2o", graph, result.poses());
  options = {};
  options.full_information = true;
  result = specsync::spectral_init<2>(graph, options);
  robot.report("GPS", result);

  graph.add(30, 130, Eigen::Isometry2d::Identity(), information);  // two streets look alike
  graph.add_position_prior(85, robot.read_gps(85) + Eigen::Vector2d(15, 0), gps_information);
  result = specsync::spectral_init<2>(graph, options);
  robot.report("two false measurements", result);
  for (const specsync::Warning& warning : result.warnings) std::puts(warning.message.c_str());
  specsync::write_graph("spoiled.g2o", graph, result.poses());

  options.robust.enabled = true;
  options.covariances = true;
  result = specsync::spectral_init<2>(graph, options);
  if (!result.ok()) return 1;
  robot.report("rejection", result);
  std::printf("rejected %zu closure and %zu fix\n", result.rejected.size(),
              result.rejected_observations.size());
  std::printf("chi2 per degree of freedom: %.2f\n", *result.chi2_per_degree_of_freedom());
  const Eigen::Vector2d end = result.pose(Robot::last).translation();
  const Eigen::Matrix3d covariance = result.covariances->pose(Robot::last).matrix;
  std::printf("the robot is at %.1f E %.1f N, with a sigma of %.2f m sideways\n", end.x(), end.y(),
              std::sqrt(covariance(1, 1)));
}
