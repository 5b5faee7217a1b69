#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <cstddef>
#include <stdexcept>
#include <string>
#include <type_traits>

#include "specsync/detail/base/text.hpp"
#include "specsync/handle.hpp"

namespace specsync {

/// A measurement, option or argument breaks a rule. The message names it, its value and the rule.
class InputError : public std::invalid_argument {
 public:
  using std::invalid_argument::invalid_argument;
};

/// One of the caller's residuals threw, or was not finite where the solver needed it. What it threw
/// is nested in this, as by std::throw_with_nested().
class ResidualError : public InputError {
 public:
  ResidualError(const std::string& message, Handle residual)
      : InputError(message), handle(residual) {}

  Handle handle;
};

/// A stage called on its own broke down. spectral_init() reports this as a status instead.
class NumericalError : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

/// A file cannot be read, understood or written. The message names the file, line and cause.
class FileError : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

enum class WarningKind {
  // From the reader.
  missing_information,
  zero_information,
  weightless_edge,
  damaged_information,
  ambiguous_order,
  ambiguous_noise,
  stray_numbers,
  self_loop,
  negative_id,
  skipped_tags,
  unused_vertex,
  // From the solver.
  several_components,
  undetermined_rotation,
  undetermined_position,
  localized,
  iteration_limit,
  rejection_split_graph,
  most_rejected,
  rejection_unsettled,
  rounding,                 ///< a claim is withheld, or the poses are in doubt, because of rounding
  bound_withheld,           ///< a bound did not converge
  far_from_bound,           ///< the cost is far above the lower bound
  suspect_closures,         ///< the residuals point to false measurements
  nothing_trusted,          ///< outlier rejection found no odometry
  weakly_attached,          ///< a vertex hangs by one measurement, and the others disagree with it
  free_direction,           ///< the priors leave a rigid motion open, or nearly so
  partial_information,      ///< measurements that leave axes open were needed to join the graph
  information_lost,         ///< the scalar weights are far from the information matrices
  unconstrained_direction,  ///< a covariance is infinite
  // From the reader and the writer.
  conflicting_vertex,
  ignored_fix,
  landmarks_left_behind,
  renumbered_landmarks,
  euler_information,
  unreadable_record,
  // From the solver.
  probable_certificate,    ///< the optimum is probable, and not proved
  measurements_left_out,   ///< scalar weights cannot stand for them, so nothing is certified
  covariance_off_minimum,  ///< the covariances are at poses that are no minimum of chi2
  close_call,  ///< another choice of false measurements is about as good, and gives another map
  // From the reader and the writer.
  shared_id,       ///< of a pose and a landmark
  landmark_first,  ///< a sighting that is in the landmark's axes, and so is skipped
  ignored_offset,  ///< of a sensor
  converted_tags,
  lost_in_file,  ///< the graph has what the format cannot hold
  // From the solver.
  decided_by_noise,   ///< one of the caller's variables is, and its covariance is too small
  odometry_outvoted,  ///< rejection took a step that the ids suggest to be odometry
  // From the writer.
  renumbered_poses,
  // From the online solver.
  removed_pose,  ///< a new measurement names it, so it begins anew without what was known of it
  review_due,    ///< the map waits for a review, which may change it
  marginalization_waits,  ///< it has failed, and the next update tries again
  // From the solver.
  undetermined_scale,  ///< of similarities
  undetermined_landmark,
  undetermined_trajectory,  ///< ranges or bearings allow it another place
};

/// Everything of one kind that the caller should know of. The message gives each of its causes, the
/// gravest first.
struct Warning {
  WarningKind kind{};
  std::size_t count = 0;       ///< how many lines, edges, poses or components it concerns
  std::size_t first_line = 0;  ///< counted from 1; 0 if it concerns no file
  std::string message;
};

namespace detail {

[[noreturn]] SPECSYNC_DETAIL_COLD inline void refuse_value(const char* name, Phrase value,
                                                           const char* rule) {
  throw InputError(joined({name, " is ", value, ", but must be ", rule}));
}

template <class Value>
void require(bool holds, const char* name, const Value& value, const char* rule) {
  if constexpr (std::is_same_v<Value, double>) holds = is_finite(value) && holds;
  if (!holds) refuse_value(name, value, rule);
}

template <class Enum>
void require_enumerator(const char* name, Enum value, Enum last) {
  require(value >= Enum{} && value <= last, name, static_cast<int>(value),
          "one of its enumerators");
}

}  // namespace detail
}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
