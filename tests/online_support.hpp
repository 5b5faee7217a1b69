#pragma once

#include <map>
#include <specsync/online.hpp>

#include "drive_support.hpp"

namespace specsync::testing {

inline OnlineOptions with_tolerance(double tolerance) {
  OnlineOptions options;
  options.tolerance = tolerance;
  return options;
}

inline OnlineOptions rejecting() {
  OnlineOptions options;
  options.robust.enabled = true;
  return options;
}

inline bool warns(const UpdateReport& report, WarningKind kind) {
  return find_warning(report.warnings, kind) != nullptr;
}

inline const Information<2> sure = Eigen::Vector3d(2500, 2500, 1e4).asDiagonal();

inline Pose<2> planar(double x, double y = 0, double angle = 0) {
  return pose_of_step<2>({x, y, angle});
}

/// Exact steps of one metre, with an update after each.
inline void walk(OnlineSolver<2>& solver, Id first, Id last, double turn = 0) {
  for (Id id = first + 1; id <= last; ++id) {
    solver.add(id - 1, id, planar(1, 0, turn), sure);
    ASSERT_TRUE(solver.update().ok());
  }
}

/// What became of a graph that was fed to a solver one pose at a time.
struct Replayed {
  std::map<std::size_t, Handle> measurements;  ///< by their indices in the graph
  std::map<std::size_t, Handle> observations;
  std::map<Id, UpdateReport> reports;

  int batch_solves(Id first = 0) const {
    int count = 0;
    for (const auto& [id, report] : reports) {
      count += id >= first && report.used_batch_solver ? 1 : 0;
    }
    return count;
  }
};

template <int d>
Replayed replay_into(OnlineSolver<d>& solver, const PoseGraph<d>& graph,
                     const std::function<void(Id)>& after_update = nullptr) {
  Replayed replayed;
  std::map<Id, std::vector<std::size_t>> measurements;
  std::map<Id, std::vector<std::size_t>> observations;
  for (std::size_t k = 0; k < graph.size(); ++k) {
    measurements[std::max(graph.measurements()[k].from, graph.measurements()[k].to)].push_back(k);
  }
  for (std::size_t k = 0; k < graph.observations().size(); ++k) {
    const Observation<d>& other = graph.observations()[k];
    const Id newest =
        std::max(is_prior(other.kind) ? 0 : other.from, is_of_landmark(other.kind) ? 0 : other.to);
    observations[newest].push_back(k);
    measurements[newest];
  }
  for (const auto& [id, position] : graph.fixed_landmarks()) solver.fix_landmark(id, position);
  for (const auto& [id, indices] : measurements) {
    if (graph.fixed_poses().count(id) > 0) solver.fix_pose(id, graph.fixed_poses().at(id));
    for (const std::size_t k : indices) {
      replayed.measurements[k] =
          solver.add(graph.measurements()[k], graph.information(k), graph.kernel(k));
    }
    for (const std::size_t k : observations[id]) {
      replayed.observations[k] =
          solver.add_observation(graph.observations()[k], graph.observation_kernel(k));
    }
    const UpdateReport& report = replayed.reports[id] = solver.update();
    EXPECT_TRUE(report.ok()) << report.message;
    if (after_update) after_update(id);
  }
  return replayed;
}

template <int d>
double least_chi2(const PoseGraph<d>& graph) {
  return *spectral_init<d>(graph, with_full_information<d>()).chi2;
}

/// The largest difference between two covariances, in units of the standard deviations.
inline double covariance_gap(const MatrixXd& got, const MatrixXd& wanted) {
  const VectorXd scale = (wanted.diagonal().array() + 1e-7).rsqrt();
  return (scale.asDiagonal() * (got - wanted) * scale.asDiagonal()).cwiseAbs().maxCoeff();
}

}  // namespace specsync::testing
