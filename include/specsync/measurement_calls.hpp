#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <cstddef>
#include <memory>
#include <string>
#include <type_traits>

#include "specsync/bearing.hpp"
#include "specsync/detail/base/callback.hpp"
#include "specsync/detail/factors/measurement_checks.hpp"
#include "specsync/detail/factors/mounting.hpp"
#include "specsync/detail/factors/typed_residual.hpp"
#include "specsync/detail/graph/factor_store.hpp"
#include "specsync/diagnostics.hpp"
#include "specsync/measurement.hpp"
#include "specsync/range.hpp"

namespace specsync {

/// Keeps every index of a pose or an edge, and the ordering's workspace, within 32 bits.
inline constexpr std::size_t max_measurements = 100'000'000;

namespace detail {

/// For the calls that <specsync/similarity.hpp> completes.
template <int d>
struct SimilarityCalls;

/// The calls that add a measurement to a PoseGraph or an OnlineSolver. Each takes a robust kernel
/// as its last argument. One that throws InputError has changed nothing.
///
/// All are in metres and radians. A pose's Information has the translation first and then the
/// rotation, a point's is in the order x y (z), and each call says in which axes.
///
/// They check the measurement, hand it to `Keeper::keep()`, and return what that does. The
/// keeper's `store()` has all that it was given, and its `next_number()` names a measurement in an
/// error.
template <int d, class Keeper, class Receipt>
class MeasurementCalls {
  static_assert(d == 2 || d == 3, "specsync works in the plane (d = 2) and in space (d = 3) only");

 public:
  /// Adds inverse(world_T_from) * world_T_to, in metres. The information is in the axes of `to`:
  /// translation first, then rotation in radians. Its diagonal blocks give the scalar weights.
  Receipt add(Id from, Id to, const Pose<d>& from_T_to, const Information<d>& information,
              Kernel kernel = {}) {
    return add_weighted(measured(from, to, from_T_to), information, kernel);
  }

  /// The same from a Measurement, whose own weights are replaced.
  Receipt add_weighted(Measurement<d> measurement, const Information<d>& information,
                       Kernel kernel = {}) {
    checked(measurement, [&] { measurement.weights = checked_weights<d>(information); });
    return add_plain(measurement, &information, kernel);
  }

  /// Adds the same relative pose with its weights given directly: tau is 1 / variance of each
  /// coordinate, and kappa is that of the heading in 2D, or half that of each angle in 3D.
  Receipt add(Id from, Id to, const Pose<d>& from_T_to, Weights weights = {}, Kernel kernel = {}) {
    Measurement<d> measurement = measured(from, to, from_T_to);
    measurement.weights = weights;
    return add(measurement, kernel);
  }

  /// Adds inverse(world_R_from) * world_R_to, as in rotation averaging, with kappa as above.
  Receipt add_rotation(Id from, Id to, const Rotation<d>& from_R_to, double kappa = 1,
                       Kernel kernel = {}) {
    return add({from, to, from_R_to, to_eigen(Small<d>{}), {kappa, 0}}, kernel);
  }

  /// Adds either of those, field by field.
  Receipt add(const Measurement<d>& measurement, Kernel kernel = {}) {
    return add_plain(measurement, nullptr, kernel);
  }

  /// The same, with a whole matrix beside the weights, which stay as they are. It may be
  /// indefinite. If they are still the default and the matrix says otherwise, a result warns of
  /// that: the call that was meant is then add_weighted().
  Receipt add(const Measurement<d>& measurement, const Information<d>& information,
              Kernel kernel = {}) {
    return add_plain(measurement, &information, kernel);
  }

  /// An Observation is a Measurement too, but the two calls above would lose its kind and its
  /// lever. This is add_observation(), unless it is a plain relative pose. (As a template, it
  /// leaves a braced list to those calls.)
  template <class Given, std::enable_if_t<std::is_base_of_v<Observation<d>, Given>, bool> = true>
  Receipt add(const Given& observation, Kernel kernel = {}) {
    if (is_plain(observation) && observation.information.isZero(0)) {
      return add(static_cast<const Measurement<d>&>(observation), kernel);
    }
    return add(observation, observation.information, kernel);
  }

  /// The same, with that matrix in place of its own.
  template <class Given, std::enable_if_t<std::is_base_of_v<Observation<d>, Given>, bool> = true>
  Receipt add(const Given& observation, const Information<d>& information, Kernel kernel = {}) {
    if (is_plain(observation)) {
      return add(static_cast<const Measurement<d>&>(observation), information, kernel);
    }
    return add_observation({observation, observation.kind, observation.lever, information}, kernel);
  }

  /// Adds the relative pose of two sensors, each mounted on its pose at body_T_sensor. The
  /// information is in the second sensor's axes: translation in metres, then rotation in radians.
  Receipt add_between_sensors(Id from, Id to, const Pose<d>& from_T_to,
                              const Information<d>& information, const Pose<d>& from_mount,
                              const Pose<d>& to_mount, Kernel kernel = {}) {
    return observe(ObservationKind::relative_pose, measured(from, to, from_T_to), information,
                   kernel, from_mount, to_mount);
  }

  /// Adds a landmark's position in the frame of the sensor, which by default is the body's. The
  /// information is in that frame's axes too, in 1 / m^2.
  Receipt add_sighting(Id pose, Id landmark, const Translation<d>& position,
                       const PointInformation<d>& information,
                       const Pose<d>& body_T_sensor = Pose<d>::Identity(), Kernel kernel = {}) {
    return observe(ObservationKind::sighting, measured(pose, landmark, shift(position)),
                   embedded(information, 0), kernel, body_T_sensor);
  }

  Receipt add_sighting(Id pose, Id landmark, const Translation<d>& position,
                       const PointInformation<d>& information, Kernel kernel) {
    return add_sighting(pose, landmark, position, information, Pose<d>::Identity(), kernel);
  }

  /// Adds the pose of a sensor, by default the body, in the world. The information is in the
  /// sensor's axes and not the world's: translation in metres, then rotation in radians.
  Receipt add_pose_prior(Id pose, const Pose<d>& world_T_sensor, const Information<d>& information,
                         const Pose<d>& body_T_sensor = Pose<d>::Identity(), Kernel kernel = {}) {
    return observe(ObservationKind::pose_prior, measured(0, pose, world_T_sensor), information,
                   kernel, Pose<d>::Identity(), body_T_sensor);
  }

  Receipt add_pose_prior(Id pose, const Pose<d>& world_T_body, const Information<d>& information,
                         Kernel kernel) {
    return add_pose_prior(pose, world_T_body, information, Pose<d>::Identity(), kernel);
  }

  /// Adds a GPS fix: where in the world the point `antenna` of the body's frame is. The world must
  /// be Cartesian, as UTM or east-north-up are. The information is in the world's axes, in 1 / m^2.
  Receipt add_position_prior(Id pose, const Translation<d>& position,
                             const PointInformation<d>& information,
                             const Translation<d>& antenna = Translation<d>::Zero(),
                             Kernel kernel = {}) {
    return observe(ObservationKind::position_prior, measured(0, pose, shift(position)),
                   embedded(information, 0), kernel, Pose<d>::Identity(), shift(antenna));
  }

  Receipt add_position_prior(Id pose, const Translation<d>& position,
                             const PointInformation<d>& information, Kernel kernel) {
    return add_position_prior(pose, position, information, Translation<d>::Zero(), kernel);
  }

  /// Adds the body's attitude. The information is of the heading in 2D, and of the rotation vector
  /// in the body's axes in 3D, in 1 / rad^2.
  Receipt add_rotation_prior(Id pose, const Rotation<d>& world_R_body,
                             const RotationInformation<d>& information, Kernel kernel = {}) {
    return observe(ObservationKind::rotation_prior,
                   {0, pose, world_R_body, Translation<d>::Zero(), {}}, embedded(information, d),
                   kernel);
  }

  /// Says that a direction in the world, such as gravity's, is `seen` so in the body's frame. Both
  /// are normalized. The information is of that unit vector in the body's axes, so about 1 / rad^2.
  Receipt add_direction_prior(Id pose, const Translation<d>& in_world, const Translation<d>& seen,
                              const PointInformation<d>& information, Kernel kernel = {}) {
    Observation<d> prior;
    prior.kind = ObservationKind::direction_prior;
    prior.to = pose;
    prior.information = embedded(information, 0);
    checked(prior, [&] {
      prior.weights = {checked_weights<d>(prior.information).tau, 0};
      if (set_directions(prior, from_eigen(in_world), from_eigen(seen))) {
        return;
      }
      throw InputError("a direction is zero or not finite");
    });
    return add_observation(prior, kernel);
  }

  /// Adds a landmark's position in the world, as of a surveyed marker. The information is in the
  /// world's axes, in 1 / m^2.
  Receipt add_landmark_prior(Id landmark, const Translation<d>& position,
                             const PointInformation<d>& information, Kernel kernel = {}) {
    return observe(ObservationKind::landmark_prior, measured(0, landmark, shift(position)),
                   embedded(information, 0), kernel);
  }

  /// Adds any of these, field by field. Observation gives the frames.
  Receipt add_observation(Observation<d> observation, Kernel kernel = {}) {
    checked(observation, [&] {
      if (observation.kind == ObservationKind::relative_pose) require_two_poses(observation);
      check_observation(observation);
      check_kernel(kernel);
    });
    return keeper().keep(observation, kernel);
  }

  /// Adds the distance from the point `antenna` of a pose's frame to a landmark. The information is
  /// in 1 / m^2. This and the next two add residuals, and results number them so.
  Handle add_range(Id pose, Id landmark, double range, double information,
                   const Translation<d>& antenna = Translation<d>::Zero(), Kernel kernel = {}) {
    return add_residual(Range<d>{range, information, antenna}, {pose, landmark}, kernel);
  }
  Handle add_range(Id pose, Id landmark, double range, double information, Kernel kernel) {
    return add_range(pose, landmark, range, information, Translation<d>::Zero(), kernel);
  }

  /// The same between the antennas of two poses.
  Handle add_pose_range(Id from, Id to, double range, double information,
                        const Translation<d>& from_antenna = Translation<d>::Zero(),
                        const Translation<d>& to_antenna = Translation<d>::Zero(),
                        Kernel kernel = {}) {
    return add_residual(PoseRange<d>{{range, information, from_antenna}, to_antenna}, {from, to},
                        kernel);
  }
  Handle add_pose_range(Id from, Id to, double range, double information, Kernel kernel) {
    return add_residual(PoseRange<d>{{range, information}}, {from, to}, kernel);
  }

  /// Adds the direction to a landmark, of any length, in the frame of the sensor. That is by
  /// default the body's. The information is of the angle, in 1 / rad^2.
  Handle add_bearing(Id pose, Id landmark, const Translation<d>& direction, double information,
                     const Pose<d>& body_T_sensor = Pose<d>::Identity(), Kernel kernel = {}) {
    const Frame<d> mount = checked_frame(body_T_sensor, "the mount on pose ", pose);
    return add_residual(Bearing<d>{to_eigen(mount.rotation * from_eigen(direction)), information,
                                   to_eigen(mount.translation)},
                        {pose, landmark}, kernel);
  }
  Handle add_bearing(Id pose, Id landmark, const Translation<d>& direction, double information,
                     Kernel kernel) {
    return add_residual(Bearing<d>{direction, information}, {pose, landmark}, kernel);
  }

  /// Adds inverse(world_S_from) * world_S_to, where each of the two poses has a scale. This and the
  /// next need <specsync/similarity.hpp>, which says what the arguments may be.
  template <class Measured, class Matrix>
  Handle add_similarity(Id from, Id to, const Measured& from_S_to, const Matrix& information,
                        Kernel kernel = {}) {
    return add_any(SimilarityCalls<d>::relative(from, to, from_S_to, information), kernel, [] {});
  }

  /// Adds the length in the world of a pose's own unit. The information is of its logarithm.
  template <class = void>
  Handle add_scale_prior(Id pose, double scale, double information, Kernel kernel = {}) {
    return add_any(SimilarityCalls<d>::scale_prior(pose, scale, information), kernel, [] {});
  }

  /// Adds an unknown of the caller's own, with its initial value: a double, a vector of doubles of
  /// a fixed size, a Rotation<d> or a Pose<d>.
  template <class Value>
  auto add_variable(const Value& initial) {
    if constexpr (std::is_base_of_v<Eigen::EigenBase<Value>, Value>) {
      using Plain = Eigen::Matrix<double, Value::RowsAtCompileTime, Value::ColsAtCompileTime>;
      return Variable<Plain>{keeper().store().variables.add(Plain(initial))};
    } else {
      return Variable<Value>{keeper().store().variables.add(initial)};
    }
  }

  /// Adds a copy of the caller's own residual; docs/residuals.md says what that struct has.
  /// `variables` names each of its variables in turn: a pose or a landmark by its id, and any other
  /// as add_variable() returned it.
  template <class Function>
  Handle add_residual(Function residual, const typename TypedResidual<d, Function>::Keys& variables,
                      Kernel kernel = {}) {
    using Typed = TypedResidual<d, Function>;
    const auto typed = std::make_shared<const Typed>(std::move(residual), variables);
    return add_any(typed, kernel, [&] {
      Typed::require_variables(variables, keeper().store().variables);
      typed->validate();
    });
  }

 private:
  using Check = Callback<void()>;

  Keeper& keeper() { return static_cast<Keeper&>(*this); }

  static bool is_plain(const Observation<d>& observation) {
    return observation.kind == ObservationKind::relative_pose &&
           from_eigen(observation.lever).squared_norm() == 0;
  }

  /// Without a matrix, the weights say all.
  SPECSYNC_DETAIL_APART Receipt add_plain(Measurement<d> measurement,
                                          const Information<d>* information, Kernel kernel) {
    checked(measurement, [&] {
      if (information != nullptr) check_information(information->data(), pose_freedom<d>);
      require_two_poses(measurement);
      check_measurement(measurement);
      check_kernel(kernel);
    });
    return keeper().keep(measurement, information, kernel);
  }

  SPECSYNC_DETAIL_APART Handle add_any(const std::shared_ptr<const Residual<d>>& residual,
                                       Kernel kernel, Check check_variables) {
    try {
      require_room();
      check_variables();
      check_kernel(kernel);
      residual->require_distinct();
    } catch (const InputError& cause) {
      throw InputError(text(residual->describe({}), ": ", cause.what()));
    }
    return keeper().keep(residual, kernel);
  }

  static Measurement<d> measured(Id from, Id to, const Pose<d>& pose) {
    Measurement<d> measurement;
    measurement.from = from;
    measurement.to = to;
    split_pose<d>(pose, measurement.rotation.data(), measurement.translation.data());
    return measurement;
  }

  static Pose<d> shift(const Translation<d>& position) {
    return pose_from<d>(Small<d, d>::identity().values, position.data());
  }

  template <class Block>
  static Information<d> embedded(const Block& block, int first) {
    PoseMatrix<d> matrix{};
    matrix.set_part(first, first, from_eigen(block));
    return to_eigen(matrix);
  }

  static void require_two_poses(const Measurement<d>& measurement) {
    if (measurement.from == measurement.to) {
      throw InputError("it is a self loop, but must join two poses");
    }
  }

  Receipt observe(ObservationKind kind, const Measurement<d>& measurement,
                  const Information<d>& information, Kernel kernel,
                  const Pose<d>& from_mount = Pose<d>::Identity(),
                  const Pose<d>& to_mount = Pose<d>::Identity()) {
    Observation<d> observation{measurement, kind, Translation<d>::Zero(), information};
    checked(observation, [&] {
      observation.weights = checked_weights<d>(information);
      check_measurement<d>(observation);
      mount_from(observation, checked_frame(from_mount, "the mount on pose ", measurement.from));
      mount_to(observation, checked_frame(to_mount, "the mount on pose ", measurement.to));
    });
    return add_observation(observation, kernel);
  }

  /// Runs the check, and names the measurement in its error.
  SPECSYNC_DETAIL_APART void checked(const Measurement<d>& measurement, Check check) try {
    require_room();
    check();
  } catch (const InputError& cause) {
    throw InputError(text("measurement ", keeper().next_number(FactorKind::measurement), " (",
                          measurement.from, " -> ", measurement.to, "): ", cause.what()));
  }

  void checked(const Observation<d>& observation, Check check) try {
    require_room();
    check();
  } catch (const InputError& cause) {
    const std::string from = is_prior(observation.kind) ? "world" : text(observation.from);
    throw InputError(text("observation ", keeper().next_number(FactorKind::observation), " (", from,
                          " -> ", is_of_landmark(observation.kind) ? "landmark " : "",
                          observation.to, "): ", cause.what()));
  }

  void require_room() {
    if (keeper().store().size() < max_measurements) return;
    throw InputError(text("a graph holds at most ", max_measurements, " edges"));
  }
};

}  // namespace detail
}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
