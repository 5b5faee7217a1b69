#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <cmath>
#include <cstdint>
#include <random>

#include "specsync/diagnostics.hpp"
#include "specsync/pose_graph.hpp"

namespace specsync {

/// A seeded source of random numbers. The standard fixes the engine's output but not that of its
/// distributions, so these are our own: a seed gives the same values with every standard library.
class Random {
 public:
  explicit Random(std::uint64_t seed) : engine_(seed) {}

  /// Uniform on [0, 1).
  double uniform() { return static_cast<double>(engine_() >> 11U) * 0x1p-53; }

  /// Standard normal, by Marsaglia's polar method. It accepts three draws in four.
  double normal() {
    while (true) {
      const double x = 2 * uniform() - 1;
      const double y = 2 * uniform() - 1;
      const double square = x * x + y * y;
      if (square > 0 && square < 1) return x * std::sqrt(-2 * std::log(square) / square);
    }
  }

  template <int size>
  Eigen::Matrix<double, size, 1> normal_vector() {
    Eigen::Matrix<double, size, 1> vector;
    for (int k = 0; k < size; ++k) vector[k] = normal();
    return vector;
  }

 private:
  std::mt19937_64 engine_;
};

/// An exact sample of the Langevin density exp(kappa tr R) on SO(d); kappa = 0 is uniform.
///
/// In unit quaternions (w, v), or half angles in the plane, the density is exp(-4 kappa |v|^2).
/// It is sampled by rejection from a normalized Gaussian that is narrower in v. At any kappa it
/// accepts two draws in five or more.
template <int d>
SPECSYNC_DETAIL_COLD Rotation<d> sample_langevin(double kappa, Random& random) {
  static_assert(d == 2 || d == 3, "specsync works in the plane (d = 2) and in space (d = 3) only");
  detail::require(kappa >= 0 && kappa < 1e100, "kappa", kappa, "finite and not negative");
  constexpr int q = d == 2 ? 2 : 4;
  // Any b in (0, q] gives a valid envelope; the root of b^2 + (8 kappa - q) b = 8 kappa is best.
  const double slope = 8 * kappa - q;
  const double root = std::sqrt(slope * slope + 32 * kappa);
  const double b = slope > 0 ? 16 * kappa / (root + slope) : (root - slope) / 2;
  while (true) {
    const double w = random.normal();
    detail::RotationVector<d> v;
    for (double& entry : v.values) entry = random.normal() / std::sqrt(1 + 8 * kappa / b);
    const double energy = 4 * kappa * v.squared_norm() / (w * w + v.squared_norm());
    const double log_ratio = (q - b) / 2 - energy + q / 2.0 * std::log((b + 2 * energy) / q);
    if (random.uniform() >= std::exp(log_ratio)) continue;
    return detail::to_eigen(detail::from_quaternion(w, v));
  }
}

namespace detail {

/// The paper's generative model. A part with zero weight carries no information and stays exact.
template <int d>
SPECSYNC_DETAIL_COLD void add_noise(Measurement<d>& measurement, Random& random) {
  const auto [kappa, tau] = measurement.weights;
  if (kappa > 0) {
    const Rotation<d> noise = sample_langevin<d>(kappa, random);
    (from_eigen(measurement.rotation) * from_eigen(noise)).store(measurement.rotation.data());
  }
  for (int k = 0; tau > 0 && k < d; ++k) {
    measurement.translation[k] += random.normal() / std::sqrt(tau);
  }
}

}  // namespace detail
}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
