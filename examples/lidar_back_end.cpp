// The back end of a lidar SLAM system: keyframes, loop closures and GPS, as they come. The batch
// solver reviews the map on a second thread, so that no keyframe waits for it.

#include <chrono>
#include <cstdio>
#include <future>
#include <specsync/online.hpp>
#include <specsync/random.hpp>
#include <thread>
#include <utility>

namespace {

using Eigen::Isometry3d;
constexpr specsync::Id lap = 200;  // keyframes

/// Stands in for the sensors of a car that drives in circles.
struct FrontEnd {
  specsync::Random random{1};

  static Isometry3d truth(specsync::Id id) {
    const double angle = 2 * static_cast<double>(EIGEN_PI) * static_cast<double>(id) / lap;
    return Eigen::Translation3d(690'000, 5'330'000, 500) *
           Eigen::AngleAxisd(angle, Eigen::Vector3d::UnitZ()) * Eigen::Translation3d(0, -60, 0);
  }

  /// With errors of 2 cm and 2 mrad.
  Isometry3d match_scans(specsync::Id from, specsync::Id to) {
    const Eigen::Vector3d turn = 0.002 * random.normal_vector<3>();
    return truth(from).inverse() * truth(to) *
           Eigen::Translation3d(0.02 * random.normal_vector<3>()) *
           Eigen::AngleAxisd(turn.norm(), turn.normalized());
  }

  /// With an error of 1 m, and now and then a jump.
  Eigen::Vector3d read_gps(specsync::Id id) {
    return truth(id).translation() + (id % 130 == 0 ? 40 : 1) * random.normal_vector<3>();
  }
};

using Solver = specsync::OnlineSolver<3>;

/// Solves a snapshot on a thread of its own.
std::future<Solver::Snapshot> begin_review(const Solver& solver) {
  return std::async(std::launch::async, [snapshot = solver.snapshot()]() mutable {
    snapshot.solve();
    return std::move(snapshot);
  });
}

bool has_ended(const std::future<Solver::Snapshot>& review) {
  return review.valid() && review.wait_for(std::chrono::seconds(0)) == std::future_status::ready;
}

}  // namespace

int main() {
  const specsync::Information<3> of_match =
      Eigen::Vector<double, 6>(2500, 2500, 2500, 25e4, 25e4, 25e4).asDiagonal();
  FrontEnd front_end;
  specsync::OnlineOptions options;
  options.robust.enabled = true;
  options.covariance_frame = specsync::CovarianceFrame::world;
  options.defer_reviews = true;
  Solver solver(options);
  std::future<Solver::Snapshot> review;

  for (specsync::Id id = 1; id <= 3 * lap; ++id) {
    std::this_thread::sleep_for(std::chrono::milliseconds(1));  // as if for the next scan
    solver.add(id - 1, id, front_end.match_scans(id - 1, id), of_match);
    if (id >= 50 && id % 10 == 0) {
      solver.add_position_prior(id, front_end.read_gps(id), Eigen::Matrix3d::Identity());
    }
    if (id >= lap && id % 25 == 0) {
      solver.add(id - lap, id, front_end.match_scans(id - lap, id), of_match);
    }

    const specsync::UpdateReport report =
        has_ended(review) ? solver.adopt(review.get()) : solver.update();
    if (!report.ok()) return 1;
    if (report.review_due && !review.valid()) review = begin_review(solver);
    if (!report.held_back.empty()) {
      std::printf("keyframe %3d: held back a measurement\n", static_cast<int>(id));
    }
    const specsync::Moved to_redraw = solver.take_moved(0.1, 0.01);
    if (id % 100 != 0) continue;
    std::printf("keyframe %3d: %.1f m off, sigma %.1f m to the east, %zu scans to redraw\n",
                static_cast<int>(id),
                (solver.pose(id).translation() - FrontEnd::truth(id).translation()).norm(),
                std::sqrt(solver.pose_covariance(id).matrix(0, 0)), to_redraw.poses.size());
  }
}
