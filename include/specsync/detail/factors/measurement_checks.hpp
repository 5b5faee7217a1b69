#pragma once

#include <string>

#include "specsync/detail/base/symmetric_eigen.hpp"
#include "specsync/detail/factors/mounting.hpp"
#include "specsync/diagnostics.hpp"
#include "specsync/kernel.hpp"
#include "specsync/measurement.hpp"

// Each check throws an InputError that names the cause. The caller adds which measurement it is.

namespace specsync::detail {

/// Single-precision sources miss orthogonality by about 1e-7, six printed digits by 1e-6.
inline constexpr double rotation_tolerance = 1e-4;

/// Refuses what is no rotation, and mends a small defect.
template <int d>
SPECSYNC_DETAIL_APART void check_rotation(double* values) {
  if (!all_finite(values, d * d)) throw InputError("the rotation is not finite");
  auto matrix = Small<d, d>::at(values);
  const double defect = (matrix.transposed() * matrix - Small<d, d>::identity()).norm();
  if (!is_finite(defect) || defect > rotation_tolerance) {
    throw InputError(text("the rotation is not orthogonal: |R^T R - I| is ", defect,
                          ", but must be at most ", rotation_tolerance));
  }
  if (determinant(matrix) < 0) {
    throw InputError("the rotation has determinant -1: it is a reflection");
  }
  constexpr double exact = 1e-14;  // the roundoff of a product of rotations
  // Each step squares the defect, so there are two at most.
  for (double left = defect; left > exact; left *= left) matrix = reorthogonalized(matrix);
  matrix.store(values);
}

SPECSYNC_DETAIL_APART inline void check_range(const char* name, const double* values, int count,
                                              double least = -max_magnitude) {
  for (int k = 0; k < count; ++k) {
    if (is_finite(values[k]) && values[k] >= least && values[k] <= max_magnitude) continue;
    throw InputError(
        text(name, " is ", values[k], ", but must be finite, from ", least, " to ", max_magnitude));
  }
}

template <int d>
void check_measurement(Measurement<d>& measurement) {
  check_rotation<d>(measurement.rotation.data());
  check_range("a coordinate of the translation", measurement.translation.data(), d);
  check_range("the weight kappa", &measurement.weights.kappa, 1, 0);
  check_range("the weight tau", &measurement.weights.tau, 1, 0);
}

/// Of a measurement of one number, or of one that is as precise on each axis.
SPECSYNC_DETAIL_APART inline void check_precision(double information) {
  require(information > 0, "the information", information, "positive and finite");
  check_range("the information", &information, 1, 0);
}

SPECSYNC_DETAIL_APART inline void check_information(const double* matrix, int size) {
  if (!all_finite(matrix, size * size)) throw InputError("the information is not finite");
  if (!is_symmetric(matrix, size)) throw InputError("the information is not symmetric");
}

template <int d>
void check_observation(Observation<d>& observation) {
  const ObservationKind kind = observation.kind;
  require(plural_name(kind) != nullptr, "kind", static_cast<int>(kind), "one of its enumerators");
  check_measurement<d>(observation);
  check_range("a coordinate of the lever", observation.lever.data(), d);
  check_information(observation.information.data(), pose_freedom<d>);
  const auto [kappa, tau] = observation.weights;
  const double length = from_eigen(observation.lever).norm();
  if (is_of_landmark(kind)) {
    require(kappa == 0, "the weight kappa", kappa, "0 for a landmark");
    require(length == 0, "the lever's length", length, "0 for a landmark");
  } else if (kind == ObservationKind::direction_prior) {
    require(tau == 0, "the weight tau", tau, "0 for a direction");
    constexpr double length_tolerance = 1e-9;  // any vector that was normalized in doubles
    require(std::abs(length - 1) < length_tolerance, "the lever's length", length,
            "1 for a direction");
  }
}

inline void check_kernel(Kernel kernel) {
  require_enumerator("kernel.loss", kernel.loss, Loss::geman_mcclure);
  require(kernel.width > 0, "kernel.width", kernel.width, "positive and finite");
}

/// A pose that a caller gives. `name` and `id` begin the error's message.
template <int d>
SPECSYNC_DETAIL_APART Frame<d> checked_frame(const Pose<d>& pose, const char* name, Id id) try {
  auto frame = Frame<d>::of(pose);
  check_rotation<d>(frame.rotation.values);
  if (!all_finite(frame.translation.values, d)) throw InputError("the translation is not finite");
  check_range("a coordinate of the translation", frame.translation.values, d);
  return frame;
} catch (const InputError& cause) {
  throw InputError(text(name, id, ": ", cause.what()));
}

/// The same for a landmark, whose frame has no turn.
template <int d>
Frame<d> checked_point(const Translation<d>& position, const char* name, Id id) {
  return checked_frame(pose_from<d>(Small<d, d>::identity().values, position.data()), name, id);
}

/// The weight of a block that isotropic_precision() declines: 0 if it merely leaves an axis open.
SPECSYNC_DETAIL_COLD inline double weight_of_singular(const Dense& block, const char* name) {
  const Vector values = SymmetricEigen(block).values;
  constexpr double roundoff = 1e-12;  // of a singular block that the caller has rotated
  if (values[values.size() - 1] > -roundoff * values[0]) return 0;
  throw InputError(text("the information's ", name, " block is not positive definite"));
}

/// The scalar weights of a matrix that a caller gives.
template <int d>
SPECSYNC_DETAIL_APART Weights checked_weights(const Information<d>& information) {
  constexpr int size = pose_freedom<d>;
  check_information(information.data(), size);
  for (int k = 0; k < size; ++k) {
    if (information(k, k) >= 0) continue;
    throw InputError(text("the information has the negative diagonal entry ", information(k, k)));
  }
  const auto block = [&](int first, int count) {
    return Dense(size, size, information.data()).part(first, first, count, count);
  };
  const auto kappa = rotation_weight<d>(information);
  const auto tau = translation_weight<d>(information);
  return {kappa ? *kappa : weight_of_singular(block(d, size - d), "rotation"),
          tau ? *tau : weight_of_singular(block(0, d), "translation")};
}

}  // namespace specsync::detail
