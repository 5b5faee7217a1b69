#pragma once

#include <cmath>
#include <cstddef>
#include <optional>
#include <string>
#include <vector>

#include "specsync/detail/huge_pages.hpp"
#include "specsync/diagnostics.hpp"
#include "specsync/types.hpp"
#include "specsync/weights.hpp"

namespace specsync {

/// Keeps every index of a pose or an edge, and the ordering's workspace, within 32 bits.
inline constexpr std::size_t max_measurements = 100'000'000;

/// The largest weight or coordinate, so that the squares of their products stay finite.
inline constexpr double max_magnitude = 1e50;

/// A noisy value of inverse(world_T_from) * world_T_to.
template <int d>
struct Measurement {
  Id from = 0;
  Id to = 0;
  Rotation<d> rotation = Rotation<d>::Identity();
  Translation<d> translation = Translation<d>::Zero();
  Weights weights;
};

namespace detail {

/// Single-precision sources miss orthogonality by about 1e-7, six printed digits by 1e-6.
inline constexpr double rotation_tolerance = 1e-4;

template <int d>
double orthogonality_defect(const Rotation<d>& matrix) {
  return (matrix.transpose() * matrix - Rotation<d>::Identity()).norm();
}

/// Why `matrix` is no rotation, if it is none.
template <int d>
std::optional<std::string> rotation_fault(const Rotation<d>& matrix) {
  const double defect = orthogonality_defect<d>(matrix);
  if (defect <= rotation_tolerance && matrix.determinant() > 0) return std::nullopt;
  if (!matrix.allFinite()) return "the rotation is not finite";
  if (defect <= rotation_tolerance) return "the rotation has determinant -1: it is a reflection";
  return text("the rotation is not orthogonal: |R^T R - I| is ", defect, ", but must be at most ",
              rotation_tolerance);
}

/// Removes the defect that rotation_fault() tolerates, by Newton-Schulz steps.
template <int d>
Rotation<d> orthogonalized(Rotation<d> matrix) {
  for (int step = 0; step < 2 && orthogonality_defect<d>(matrix) > 1e-14; ++step) {
    matrix = matrix * (1.5 * Rotation<d>::Identity() - 0.5 * matrix.transpose() * matrix);
  }
  return matrix;
}

}  // namespace detail

/// Relative poses or rotations between poses named by ids. Reversed and repeated edges are
/// ordinary. A call that throws InputError leaves the graph as it was.
template <int d>
class PoseGraph {
  static_assert(d == 2 || d == 3, "specsync works in the plane (d = 2) and in space (d = 3) only");

 public:
  /// Adds a relative pose, weighted by the diagonal blocks of its information matrix.
  void add(Id from, Id to, const Pose<d>& from_T_to, const Information<d>& information) {
    if (!information.allFinite()) refuse(from, to, "the information is not finite");
    if (!detail::is_symmetric(information)) refuse(from, to, "the information is not symmetric");
    const double least = information.diagonal().minCoeff();
    if (least < 0) refuse(from, to, "the information has the negative diagonal entry ", least);
    const auto kappa = detail::rotation_weight<d>(information);
    const auto tau = detail::translation_weight<d>(information);
    if (!kappa || !tau) {
      refuse(from, to, "the information's ", kappa ? "translation" : "rotation",
             " block is not positive definite");
    }
    add(from, to, from_T_to, Weights{*kappa, *tau});
  }

  /// Adds a relative pose with its weights given directly.
  void add(Id from, Id to, const Pose<d>& from_T_to, Weights weights = {}) {
    add({from, to, from_T_to.linear(), from_T_to.translation(), weights});
  }

  /// Adds a relative rotation, as in rotation averaging.
  void add_rotation(Id from, Id to, const Rotation<d>& from_R_to, double kappa = 1) {
    add({from, to, from_R_to, Translation<d>::Zero(), {kappa, 0}});
  }

  void add(Measurement<d> measurement) {
    const Id from = measurement.from;
    const Id to = measurement.to;
    if (size() == max_measurements) refuse(from, to, "a graph holds at most ", size(), " edges");
    if (from == to) refuse(from, to, "it is a self loop, but must join two poses");
    if (const auto fault = detail::rotation_fault<d>(measurement.rotation)) {
      refuse(from, to, *fault);
    }
    const auto check = [&](const char* name, double value, double least) {
      if (value >= least && value <= max_magnitude) return;
      refuse(from, to, name, " is ", value, ", but must be finite, from ", least, " to ",
             max_magnitude);
    };
    for (int k = 0; k < d; ++k) {
      check("a coordinate of the translation", measurement.translation[k], -max_magnitude);
    }
    check("the weight kappa", measurement.weights.kappa, 0);
    check("the weight tau", measurement.weights.tau, 0);
    measurement.rotation = detail::orthogonalized<d>(measurement.rotation);
    measurements_.push_back(measurement);
  }

  void reserve(std::size_t count) { detail::reserve_large(measurements_, count); }

  /// In the order they were added. Options and results name a measurement by its index here.
  const std::vector<Measurement<d>>& measurements() const { return measurements_; }
  std::size_t size() const { return measurements_.size(); }
  bool empty() const { return measurements_.empty(); }

 private:
  template <class... Parts>
  [[noreturn]] void refuse(Id from, Id to, const Parts&... cause) const {
    throw InputError(detail::text("measurement ", size(), " (", from, " -> ", to, "): ", cause...));
  }

  std::vector<Measurement<d>> measurements_;
};

}  // namespace specsync
