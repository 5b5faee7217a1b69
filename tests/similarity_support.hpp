#pragma once

#include <specsync/similarity_io.hpp>

#include "common/monocular_drive.hpp"
#include "residual_support.hpp"

namespace specsync::testing {

using examples::MonocularDrive;
using Vector7 = Eigen::Matrix<double, 7, 1>;

inline Eigen::Matrix4d matrix_of(const Similarity& value) {
  Eigen::Matrix4d matrix = value.pose.matrix();
  matrix.topLeftCorner<3, 3>() *= value.scale;
  return matrix;
}

inline Similarity similarity_of_log(const Vector7& x) {
  return detail::similarity_from(detail::similarity_exponential(detail::from_eigen(x)));
}

inline Vector7 log_of(const Similarity& value) {
  return detail::to_eigen(detail::logarithm(detail::scaled_frame_of(value)));
}

/// The step of the covariances.
inline Similarity stepped(const Similarity& at, const Vector7& step) {
  return {at.pose * pose_of_step<3>(step.head<6>()), at.scale * std::exp(step[6])};
}

/// The most by which any pose is off, as a matrix.
template <class One, class Other>
double largest_gap(const One& one, const Other& other) {
  double most = 0;
  for (const auto& entry : one.poses()) {
    const Id id = entry.first;
    most = std::max(
        most, (matrix_of(similarity_of(one, id)) - matrix_of(similarity_of(other, id))).norm());
  }
  return most;
}

/// A small town, whose corners are 10 m apart.
inline MonocularDrive town_drive(std::uint64_t seed, Id poses = 120) {
  return {poses, 0.02, seed, 10};
}

/// Where GPS has that town: far off, turned, and seven times as large.
inline Similarity town_on_earth() {
  return {Eigen::Translation3d(utm) * Eigen::AngleAxisd(2, Eigen::Vector3d(1, 2, 3).normalized()),
          7};
}

template <class Graph>
void add_town_fix(Graph& graph, const MonocularDrive& drive, Id id, Random& random) {
  const Eigen::Vector3d place =
      town_on_earth() * Eigen::Vector3d(drive.truth[id].pose.translation());
  graph.add_position_prior(id, place + random.normal_vector<3>(), Eigen::Matrix3d::Identity());
}

template <class Graph>
Handle add_edge_to(Graph& graph, const SimilarityMeasurement& edge, Kernel kernel = {}) {
  return graph.add_similarity(edge.from, edge.to, edge.from_S_to, edge.information, kernel);
}

}  // namespace specsync::testing
