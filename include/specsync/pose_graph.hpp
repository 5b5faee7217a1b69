#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <cstddef>
#include <vector>

#include "specsync/detail/base/huge_pages.hpp"
#include "specsync/detail/graph/information_table.hpp"
#include "specsync/measurement_calls.hpp"

namespace specsync {

/// Measurements of poses and landmarks that are named by ids. Reversed and repeated edges are
/// ordinary, and so is information that leaves some axes open. measurement_calls.hpp has the calls
/// that add them. A call that throws InputError leaves the graph as it was.
template <int d>
class PoseGraph : public detail::MeasurementCalls<d, PoseGraph<d>, void> {
 public:
  /// Holds a pose exactly there. A second call for the same id replaces the first.
  void fix_pose(Id id, const Pose<d>& world_T_body) {
    fixed_poses_[id] = detail::checked_frame(world_T_body, "fixed pose ", id).pose();
  }

  /// The same for a position in the world, in metres.
  void fix_landmark(Id id, const Translation<d>& position) {
    detail::checked_point<d>(position, "fixed landmark ", id);
    fixed_landmarks_[id] = position;
  }

  void reserve(std::size_t count) { detail::reserve_large(measurements_, count); }

  /// The plain relative poses, in the order they were added. Options and results name a measurement
  /// by its index here.
  const std::vector<Measurement<d>>& measurements() const { return measurements_; }
  std::size_t size() const { return measurements_.size(); }
  bool empty() const { return measurements_.empty() && observations_.empty(); }

  /// A measurement's matrix: the one given, else the diagonal one of its weights. It is in the axes
  /// of `to`, with the translation first.
  Information<d> information(std::size_t index) const {
    detail::require(index < size(), "the index", index, "below the graph's size");
    return information_.get(index, measurements_[index].weights);
  }

  /// All the other measurements, in the order they were added.
  const std::vector<Observation<d>>& observations() const { return observations_; }
  const PoseMap<d>& fixed_poses() const { return fixed_poses_; }
  const LandmarkMap<d>& fixed_landmarks() const { return fixed_landmarks_; }

  /// The kernel that a measurement or an observation was added with.
  Kernel kernel(std::size_t index) const {
    detail::require(index < size(), "the index", index, "below the graph's size");
    return kernels_.get(index);
  }

  Kernel observation_kernel(std::size_t index) const {
    detail::require(index < observations_.size(), "the index", index,
                    "below the number of observations");
    return observation_kernels_.get(index);
  }

  bool has_kernels() const { return !kernels_.empty() || !observation_kernels_.empty(); }

  /// How many measurements have kept the default weights beside a matrix that says otherwise.
  std::size_t unweighted_count() const { return unweighted_count_; }

 private:
  friend class detail::MeasurementCalls<d, PoseGraph, void>;

  std::size_t count() const { return size() + observations_.size(); }
  std::size_t next_number(bool is_observation) const {
    return is_observation ? observations_.size() : size();
  }

  void keep(const Measurement<d>& measurement, const Information<d>* information, Kernel kernel) {
    measurements_.push_back(measurement);
    kernels_.set(size() - 1, kernel);
    if (information == nullptr) return;
    information_.set(size() - 1, *information, measurement.weights);
    if (detail::ignores_information<d>(measurement.weights, *information)) ++unweighted_count_;
  }

  void keep(const Observation<d>& observation, Kernel kernel) {
    observations_.push_back(observation);
    observation_kernels_.set(observations_.size() - 1, kernel);
  }

  std::vector<Measurement<d>> measurements_;
  detail::InformationTable<d> information_;
  std::vector<Observation<d>> observations_;
  PoseMap<d> fixed_poses_;
  LandmarkMap<d> fixed_landmarks_;
  std::size_t unweighted_count_ = 0;
  detail::KernelTable kernels_;
  detail::KernelTable observation_kernels_;
};

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
