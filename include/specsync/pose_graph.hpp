#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <cstddef>
#include <string>
#include <type_traits>
#include <vector>

#include "specsync/detail/base/callback.hpp"
#include "specsync/detail/base/huge_pages.hpp"
#include "specsync/detail/graph/information_table.hpp"
#include "specsync/detail/graph/kernel_table.hpp"
#include "specsync/detail/graph/measurement_checks.hpp"
#include "specsync/detail/graph/mounting.hpp"
#include "specsync/diagnostics.hpp"
#include "specsync/measurement.hpp"

namespace specsync {

/// Keeps every index of a pose or an edge, and the ordering's workspace, within 32 bits.
inline constexpr std::size_t max_measurements = 100'000'000;

/// Measurements of poses and landmarks that are named by ids. Reversed and repeated edges are
/// ordinary, and so is information that leaves some axes open. Each call that adds one takes a
/// robust kernel as its last argument. A call that throws InputError leaves the graph as it was.
template <int d>
class PoseGraph {
  static_assert(d == 2 || d == 3, "specsync works in the plane (d = 2) and in space (d = 3) only");

 public:
  /// Adds a relative pose. Its scalar weights come from the diagonal blocks of its information.
  void add(Id from, Id to, const Pose<d>& from_T_to, const Information<d>& information,
           Kernel kernel = {}) {
    add_weighted(measured(from, to, from_T_to), information, kernel);
  }

  /// The same from a Measurement, whose own weights are replaced.
  void add_weighted(Measurement<d> measurement, const Information<d>& information,
                    Kernel kernel = {}) {
    checked(measurement, [&] { measurement.weights = detail::checked_weights<d>(information); });
    add_with_matrix(measurement, information, kernel);
  }

  /// Adds a relative pose with its weights given directly.
  void add(Id from, Id to, const Pose<d>& from_T_to, Weights weights = {}, Kernel kernel = {}) {
    Measurement<d> measurement = measured(from, to, from_T_to);
    measurement.weights = weights;
    add(measurement, kernel);
  }

  /// Adds a relative rotation, as in rotation averaging.
  void add_rotation(Id from, Id to, const Rotation<d>& from_R_to, double kappa = 1,
                    Kernel kernel = {}) {
    add({from, to, from_R_to, detail::to_eigen(detail::Small<d>{}), {kappa, 0}}, kernel);
  }

  SPECSYNC_DETAIL_APART void add(Measurement<d> measurement, Kernel kernel = {}) {
    checked(measurement, [&] {
      require_two_poses(measurement);
      detail::check_measurement(measurement);
      detail::check_kernel(kernel);
    });
    measurements_.push_back(measurement);
    kernels_.set(size() - 1, kernel);
  }

  /// The same, with a whole matrix beside the weights, which stay as they are. It may be
  /// indefinite. If they are still the default and the matrix says otherwise, a result warns of
  /// that: the call that was meant is then add_weighted().
  SPECSYNC_DETAIL_APART void add(const Measurement<d>& measurement,
                                 const Information<d>& information, Kernel kernel = {}) {
    add_with_matrix(measurement, information, kernel);
    if (detail::ignores_information<d>(measurement.weights, information)) ++unweighted_count_;
  }

  /// An Observation is a Measurement too, but the two calls above would lose its kind and its
  /// lever. This is add_observation(), unless it is a plain relative pose. (As a template, it
  /// leaves a braced list to those calls.)
  template <class Given, std::enable_if_t<std::is_base_of_v<Observation<d>, Given>, bool> = true>
  void add(const Given& observation, Kernel kernel = {}) {
    if (is_plain(observation) && observation.information.isZero(0)) {
      add(static_cast<const Measurement<d>&>(observation), kernel);
    } else {
      add(observation, observation.information, kernel);
    }
  }

  /// The same, with that matrix in place of its own.
  template <class Given, std::enable_if_t<std::is_base_of_v<Observation<d>, Given>, bool> = true>
  void add(const Given& observation, const Information<d>& information, Kernel kernel = {}) {
    if (is_plain(observation)) {
      return add(static_cast<const Measurement<d>&>(observation), information, kernel);
    }
    add_observation({observation, observation.kind, observation.lever, information}, kernel);
  }

  /// Adds the relative pose of two sensors, which are mounted on the poses at body_T_sensor.
  void add_between_sensors(Id from, Id to, const Pose<d>& from_T_to,
                           const Information<d>& information, const Pose<d>& from_mount,
                           const Pose<d>& to_mount, Kernel kernel = {}) {
    observe(ObservationKind::relative_pose, measured(from, to, from_T_to), information, kernel,
            from_mount, to_mount);
  }

  /// Adds a landmark's position as a pose, or a sensor on it, sees it.
  void add_sighting(Id pose, Id landmark, const Translation<d>& position,
                    const PointInformation<d>& information,
                    const Pose<d>& body_T_sensor = Pose<d>::Identity(), Kernel kernel = {}) {
    observe(ObservationKind::sighting, measured(pose, landmark, shift(position)),
            embedded(information, 0), kernel, body_T_sensor);
  }

  void add_sighting(Id pose, Id landmark, const Translation<d>& position,
                    const PointInformation<d>& information, Kernel kernel) {
    add_sighting(pose, landmark, position, information, Pose<d>::Identity(), kernel);
  }

  void add_pose_prior(Id pose, const Pose<d>& world_T_sensor, const Information<d>& information,
                      const Pose<d>& body_T_sensor = Pose<d>::Identity(), Kernel kernel = {}) {
    observe(ObservationKind::pose_prior, measured(0, pose, world_T_sensor), information, kernel,
            Pose<d>::Identity(), body_T_sensor);
  }

  void add_pose_prior(Id pose, const Pose<d>& world_T_body, const Information<d>& information,
                      Kernel kernel) {
    add_pose_prior(pose, world_T_body, information, Pose<d>::Identity(), kernel);
  }

  /// Adds a GPS fix: where in the world the body's point `antenna` is.
  void add_position_prior(Id pose, const Translation<d>& position,
                          const PointInformation<d>& information,
                          const Translation<d>& antenna = Translation<d>::Zero(),
                          Kernel kernel = {}) {
    observe(ObservationKind::position_prior, measured(0, pose, shift(position)),
            embedded(information, 0), kernel, Pose<d>::Identity(), shift(antenna));
  }

  void add_position_prior(Id pose, const Translation<d>& position,
                          const PointInformation<d>& information, Kernel kernel) {
    add_position_prior(pose, position, information, Translation<d>::Zero(), kernel);
  }

  void add_rotation_prior(Id pose, const Rotation<d>& world_R_body,
                          const RotationInformation<d>& information, Kernel kernel = {}) {
    observe(ObservationKind::rotation_prior, {0, pose, world_R_body, Translation<d>::Zero(), {}},
            embedded(information, d), kernel);
  }

  /// Says that a direction in the world, such as gravity's, is `seen` so in the body's frame. Both
  /// are normalized.
  void add_direction_prior(Id pose, const Translation<d>& in_world, const Translation<d>& seen,
                           const PointInformation<d>& information, Kernel kernel = {}) {
    Observation<d> prior;
    prior.kind = ObservationKind::direction_prior;
    prior.to = pose;
    prior.information = embedded(information, 0);
    checked(prior, [&] {
      prior.weights = {detail::checked_weights<d>(prior.information).tau, 0};
      if (detail::set_directions(prior, detail::from_eigen(in_world), detail::from_eigen(seen))) {
        return;
      }
      throw InputError("a direction is zero or not finite");
    });
    add_observation(prior, kernel);
  }

  /// Adds a landmark's position in the world, as of a surveyed marker.
  void add_landmark_prior(Id landmark, const Translation<d>& position,
                          const PointInformation<d>& information, Kernel kernel = {}) {
    observe(ObservationKind::landmark_prior, measured(0, landmark, shift(position)),
            embedded(information, 0), kernel);
  }

  /// Adds any of these, field by field.
  void add_observation(Observation<d> observation, Kernel kernel = {}) {
    checked(observation, [&] {
      if (observation.kind == ObservationKind::relative_pose) require_two_poses(observation);
      detail::check_observation(observation);
      detail::check_kernel(kernel);
    });
    observations_.push_back(observation);
    observation_kernels_.set(observations_.size() - 1, kernel);
  }

  /// Holds a pose exactly there. A second call for the same id replaces the first.
  void fix_pose(Id id, const Pose<d>& world_T_body) {
    const detail::Frame<d> frame = detail::checked_frame(world_T_body, "fixed pose ", id);
    fixed_poses_[id] = detail::pose_from<d>(frame.rotation.values, frame.translation.values);
  }

  void fix_landmark(Id id, const Translation<d>& position) {
    detail::checked_frame(shift(position), "fixed landmark ", id);
    fixed_landmarks_[id] = position;
  }

  void reserve(std::size_t count) { detail::reserve_large(measurements_, count); }

  /// The plain relative poses, in the order they were added. Options and results name a measurement
  /// by its index here.
  const std::vector<Measurement<d>>& measurements() const { return measurements_; }
  std::size_t size() const { return measurements_.size(); }
  bool empty() const { return measurements_.empty() && observations_.empty(); }

  /// A measurement's matrix: the one given, else the diagonal one of its weights.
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
  using Check = detail::Callback<void()>;

  static bool is_plain(const Observation<d>& observation) {
    return observation.kind == ObservationKind::relative_pose &&
           detail::from_eigen(observation.lever).squared_norm() == 0;
  }

  SPECSYNC_DETAIL_APART void add_with_matrix(const Measurement<d>& measurement,
                                             const Information<d>& information, Kernel kernel) {
    checked(measurement, [&] { detail::check_information(information.data(), pose_freedom<d>); });
    add(measurement, kernel);
    information_.set(size() - 1, information, measurement.weights);
  }

  static Measurement<d> measured(Id from, Id to, const Pose<d>& pose) {
    Measurement<d> measurement;
    measurement.from = from;
    measurement.to = to;
    detail::split_pose<d>(pose, measurement.rotation.data(), measurement.translation.data());
    return measurement;
  }

  static Pose<d> shift(const Translation<d>& position) {
    return detail::pose_from<d>(detail::Small<d, d>::identity().values, position.data());
  }

  template <class Block>
  static Information<d> embedded(const Block& block, int first) {
    detail::PoseMatrix<d> matrix{};
    matrix.set_part(first, first, detail::from_eigen(block));
    return detail::to_eigen(matrix);
  }

  static void require_two_poses(const Measurement<d>& measurement) {
    if (measurement.from == measurement.to) {
      throw InputError("it is a self loop, but must join two poses");
    }
  }

  void observe(ObservationKind kind, const Measurement<d>& measurement,
               const Information<d>& information, Kernel kernel,
               const Pose<d>& from_mount = Pose<d>::Identity(),
               const Pose<d>& to_mount = Pose<d>::Identity()) {
    Observation<d> observation{measurement, kind, Translation<d>::Zero(), information};
    checked(observation, [&] {
      observation.weights = detail::checked_weights<d>(information);
      detail::check_measurement<d>(observation);
      detail::mount_from(observation,
                         detail::checked_frame(from_mount, "the mount on pose ", measurement.from));
      detail::mount_to(observation,
                       detail::checked_frame(to_mount, "the mount on pose ", measurement.to));
    });
    add_observation(observation, kernel);
  }

  /// Runs the check, and names the measurement in its error.
  SPECSYNC_DETAIL_APART void checked(const Measurement<d>& measurement, Check check) const try {
    require_room();
    check();
  } catch (const InputError& cause) {
    throw InputError(detail::text("measurement ", size(), " (", measurement.from, " -> ",
                                  measurement.to, "): ", cause.what()));
  }

  void checked(const Observation<d>& observation, Check check) const try {
    require_room();
    check();
  } catch (const InputError& cause) {
    const std::string from = is_prior(observation.kind) ? "world" : detail::text(observation.from);
    throw InputError(detail::text("observation ", observations_.size(), " (", from, " -> ",
                                  is_of_landmark(observation.kind) ? "landmark " : "",
                                  observation.to, "): ", cause.what()));
  }

  void require_room() const {
    if (size() + observations_.size() < max_measurements) return;
    throw InputError(detail::text("a graph holds at most ", max_measurements, " edges"));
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
