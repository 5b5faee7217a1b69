#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <array>
#include <vector>

#include "specsync/detail/geometry/variable_kinds.hpp"
#include "specsync/diagnostics.hpp"
#include "specsync/types.hpp"
#include "specsync/variable.hpp"

namespace specsync {

template <int size>
struct Covariance {
  /// An unconstrained axis has infinity on the diagonal, and zeros beside it.
  Eigen::Matrix<double, size, size> matrix;
  /// The axes along which the measurements allow a motion at no cost.
  std::array<bool, size> unconstrained{};
};

namespace detail {

SPECSYNC_DETAIL_COLD inline std::vector<double> unconstrained_entries(int size) {
  std::vector<double> entries(static_cast<std::size_t>(size) * size);
  for (int k = 0; k < size; ++k) set_infinite(entries[k * (size + 1)]);
  return entries;
}

/// From the entries of its matrix.
template <int size>
Covariance<size> covariance_from(const std::vector<double>& entries) {
  Covariance<size> covariance;
  for (int k = 0; k < size * size; ++k) covariance.matrix.data()[k] = entries[k];
  for (int k = 0; k < size; ++k) covariance.unconstrained[k] = !is_finite(entries[k * (size + 1)]);
  return covariance;
}

}  // namespace detail

/// The blocks of (J^T W J)^-1 at a result's poses. They are relative to the priors and fixed
/// vertices, or to the lowest id where none of those gives a position. They are in metres and
/// radians, with the translation first. Calls may run concurrently, and throw InputError for an
/// unknown id.
template <int d>
class Covariances {
 public:
  virtual ~Covariances() = default;

  /// Of the step in T exp(translation, rotation), in the body's frame; or in the world's axes, if
  /// Options::covariance_frame says so.
  virtual Covariance<pose_freedom<d>> pose(Id id) const = 0;

  /// In the frame of the poses.
  virtual Covariance<d> landmark(Id id) const = 0;

  /// Of the body-frame step on inverse(T_from) T_to. It is what gates a loop closure between the
  /// two.
  virtual Covariance<pose_freedom<d>> relative(Id from, Id to) const = 0;

  /// Of a pose that has a scale: pose(), and then the logarithm of the scale. Where nothing gives
  /// the map a size, they are relative to the scale of its lowest id.
  Covariance<pose_freedom<d> + 1> similarity(Id id) const {
    return detail::covariance_from<pose_freedom<d> + 1>(of_similarity(id));
  }

  /// Of one of the caller's: of a vector's entries, or of the step in R exp(w) or T exp(u, w).
  template <class Value>
  auto variable(Variable<Value> variable) const {
    const auto& unknowns = detail::VariableKind<d, Value>::unknowns;
    return detail::covariance_from<detail::freedom_of<d, Value>>(
        of_blocks(variable.id, unknowns.data(), detail::blocks_in<d, Value>));
  }

 private:
  virtual std::vector<double> of_blocks(Id first, const unsigned* /*unknowns*/,
                                        int /*count*/) const {
    throw InputError(detail::text("no variable has id ", first));
  }

  virtual std::vector<double> of_similarity(Id id) const {
    throw InputError(detail::text("pose ", id, " has no scale"));
  }
};

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
