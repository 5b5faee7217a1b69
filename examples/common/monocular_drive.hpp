#pragma once

#include <algorithm>
#include <cmath>
#include <map>
#include <specsync/random.hpp>
#include <specsync/similarity.hpp>
#include <utility>
#include <vector>

namespace examples {

/// One camera on a street grid, a metre for each keyframe. Its unit drifts, while its odometry says
/// that it does not. It closes a loop wherever it comes back to a corner.
struct MonocularDrive {
  std::vector<specsync::Similarity> truth;
  std::vector<specsync::SimilarityMeasurement> edges;  ///< in the order of their later pose

  /// `drift` is the standard deviation of the log scale over one step.
  MonocularDrive(specsync::Id poses, double drift, std::uint64_t seed, int block = 50)
      : random_(seed) {
    deviations_ << 0.02, 0.02, 0.02, 0.003, 0.003, 0.003, drift;
    const int width = std::max(2, static_cast<int>(std::sqrt(static_cast<double>(poses) / block)));
    std::map<std::pair<int, int>, specsync::Id> last_visits;
    Eigen::Vector2i corner(0, 0);
    Eigen::Vector2i ahead(1, 0);
    for (specsync::Id id = 0; id < poses; ++id) {
      const int along = static_cast<int>(id % block);
      if (along == 0 && id > 0) ahead = next_street(corner += ahead, ahead, width);
      const Eigen::Vector2i place = block * corner + along * ahead;
      truth.push_back(
          {Eigen::Translation3d(place.x(), place.y(), 0) *
               Eigen::AngleAxisd(std::atan2(ahead.y(), ahead.x()), Eigen::Vector3d::UnitZ()),
           id == 0 ? 1 : truth.back().scale * std::exp(drift * random_.normal())});
      if (id > 0) {
        edges.push_back(measure(id - 1, id));
        edges.back().from_S_to.scale = 1;
      }
      if (along > 0) continue;
      const auto [visit, is_first] = last_visits.try_emplace({corner.x(), corner.y()}, id);
      if (!is_first) edges.push_back(measure(std::exchange(visit->second, id), id));
    }
  }

  specsync::SimilarityMeasurement measure(specsync::Id from, specsync::Id to) {
    const Eigen::Matrix<double, 7, 1> error = deviations_.cwiseProduct(random_.normal_vector<7>());
    const Eigen::Vector3d turn = error.segment<3>(3);
    const specsync::Similarity noise{
        Eigen::Translation3d(error.head<3>()) * Eigen::AngleAxisd(turn.norm(), turn.normalized()),
        std::exp(error[6])};
    return {from,
            to,
            truth[from].inverse() * truth[to] * noise,
            deviations_.cwiseAbs2().cwiseInverse().asDiagonal(),
            {}};
  }

  specsync::PoseGraph<3> graph() const {
    specsync::PoseGraph<3> all;
    for (const auto& edge : edges) {
      all.add_similarity(edge.from, edge.to, edge.from_S_to, edge.information);
    }
    return all;
  }

 private:
  /// Left, right or straight on.
  Eigen::Vector2i next_street(const Eigen::Vector2i& corner, const Eigen::Vector2i& ahead,
                              int width) {
    for (;;) {
      const int turn = static_cast<int>(3 * random_.uniform()) - 1;
      Eigen::Vector2i next =
          turn == 0 ? ahead : Eigen::Vector2i(-turn * ahead.y(), turn * ahead.x());
      if ((corner + next).minCoeff() >= 0 && (corner + next).maxCoeff() <= width) return next;
    }
  }

  specsync::Random random_;
  Eigen::Matrix<double, 7, 1> deviations_;
};

}  // namespace examples
