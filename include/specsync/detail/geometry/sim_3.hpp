#pragma once

#include <cmath>

#include "specsync/detail/geometry/dual.hpp"
#include "specsync/detail/geometry/frame.hpp"

// The group Sim(3). A similarity takes x to s R x + t. Its logarithm is (u, w, sigma), with
//
//     s = exp(sigma),   R = exp(w),   t = V u,
//     V = the mean of exp(x (sigma + hat(w))) over [0, 1]

namespace specsync::detail {

using SimilarityVector = Small<7>;
using SimilarityMatrix = Small<7, 7>;

struct ScaledFrame {
  Frame<3> frame;
  double log_scale = 0;

  Small<3> operator*(const Small<3>& point) const { return frame * (std::exp(log_scale) * point); }
  ScaledFrame operator*(const ScaledFrame& other) const {
    return {{frame.rotation * other.frame.rotation, *this * other.frame.translation},
            log_scale + other.log_scale};
  }
  ScaledFrame inverse() const {
    const Frame<3> back = frame.inverse();
    return {{back.rotation, std::exp(-log_scale) * back.translation}, -log_scale};
  }
};

/// a + b W + c W^2 for W = hat(w). Any function of sigma + W is one, since W^3 = -|w|^2 W.
template <class Number>
struct TurnPolynomial {
  Number a;
  Number b;
  Number c;

  TurnPolynomial times(const TurnPolynomial& other, const Number& squared_angle) const {
    return {a * other.a, a * other.b + b * other.a - squared_angle * (b * other.c + c * other.b),
            a * other.c + c * other.a + b * other.b - squared_angle * c * other.c};
  }

  TurnPolynomial inverse(const Number& squared_angle) const {
    const Number real = a - squared_angle * c;
    const Number scale = 1.0 / (real * real + squared_angle * b * b);
    return {1.0 / a, -b * scale, (b * b - c * real) * scale / a};
  }
};

inline Small<3> applied(const TurnPolynomial<double>& p, const Small<3>& w, const Small<3>& x) {
  const Small<3> across = cross(w, x);
  return p.a * x + p.b * across + p.c * cross(w, across);
}

/// V^-1, which is f(z) = z / (exp(z) - 1) at z = sigma + W. The closed form cancels wherever sigma
/// or the angle is small. So this sums Bernoulli's series for a small part of z, and doubles that
/// by f(2 z) = 2 f^2 / (2 f + z). `squared_size` is that of z.
template <class Number>
TurnPolynomial<Number> inverse_mean_motion(Number sigma, const Number& squared_angle,
                                           double squared_size) {
  using Polynomial = TurnPolynomial<Number>;
  constexpr double most_in_series = 0.01;  // the first term that is left out is then 2e-18
  constexpr int most_halvings = 16;        // exp(z) has overflowed by then
  double part = 1;
  int halvings = 0;
  while (squared_size * part * part > most_in_series && halvings < most_halvings) {
    part /= 2;
    ++halvings;
  }
  sigma = part * sigma;
  const Polynomial z_squared{sigma * sigma, 2 * part * sigma, Number(part * part)};
  constexpr double eighth = -1.0 / 1209600;
  Polynomial f{eighth * z_squared.a, eighth * z_squared.b, eighth * z_squared.c};
  for (const double coefficient : {1.0 / 30240, -1.0 / 720, 1.0 / 12}) {
    f.a = f.a + coefficient;
    f = f.times(z_squared, squared_angle);
  }
  f = {f.a + 1.0 - 0.5 * sigma, f.b - 0.5 * part, f.c};
  for (; halvings > 0; --halvings, part *= 2, sigma = 2.0 * sigma) {
    const Polynomial below{f.a + 0.5 * sigma, f.b + 0.5 * part, f.c};
    f = f.times(f, squared_angle).times(below.inverse(squared_angle), squared_angle);
  }
  return f;
}

inline TurnPolynomial<double> inverse_mean_motion(double sigma, const Small<3>& w) {
  return inverse_mean_motion(sigma, w.squared_norm(), square(sigma) + w.squared_norm());
}

inline SimilarityVector similarity_vector(const Small<3>& u, const Small<3>& w, double sigma) {
  return {{u[0], u[1], u[2], w[0], w[1], w[2], sigma}};
}

inline SimilarityVector logarithm(const ScaledFrame& value) {
  const Small<3> w = logarithm(value.frame.rotation);
  return similarity_vector(
      applied(inverse_mean_motion(value.log_scale, w), w, value.frame.translation), w,
      value.log_scale);
}

SPECSYNC_DETAIL_COLD inline ScaledFrame similarity_exponential(const SimilarityVector& x) {
  const Small<3> w = x.part<3>(3);
  const TurnPolynomial<double> mean = inverse_mean_motion(x[6], w).inverse(w.squared_norm());
  return {{exponential(w), applied(mean, w, x.part<3>(0))}, x[6]};
}

/// The logarithm, with its derivative by the step in t + u, exp(w) R and log s + sigma.
inline SimilarityVector logarithm(const ScaledFrame& value, SimilarityMatrix& derivative) {
  const Small<3>& t = value.frame.translation;
  const Small<3> w = logarithm(value.frame.rotation);
  Dual<2> sigma = value.log_scale;
  Dual<2> squared_angle = w.squared_norm();
  sigma.slopes[0] = squared_angle.slopes[1] = 1;
  const TurnPolynomial<Dual<2>> f =
      inverse_mean_motion(sigma, squared_angle, square(sigma.value) + squared_angle.value);
  const Small<3> once = cross(w, t);
  const Small<3> twice = cross(w, once);
  const auto slope = [&](int k) {
    return f.a.slopes[k] * t + f.b.slopes[k] * once + f.c.slopes[k] * twice;
  };
  const Small<3, 3> of_turn = inverse_left_jacobian(w);
  const Small<3, 3> of_shift = Small<3, 3>::identity(f.a.value - f.c.value * squared_angle.value) +
                               hat(f.b.value * w) + times_transposed(f.c.value * w, w);
  const Small<3, 3> by_turn = times_transposed(2 * slope(1) - 2 * f.c.value * t, w) +
                              times_transposed(f.c.value * w, t) +
                              Small<3, 3>::identity(f.c.value * w.dot(t)) - hat(f.b.value * t);
  derivative = SimilarityMatrix::identity();
  derivative.set_part(0, 0, of_shift);
  derivative.set_part(0, 3, by_turn * of_turn);
  derivative.set_part(0, 6, slope(0));
  derivative.set_part(3, 3, of_turn);
  return similarity_vector(f.a.value * t + f.b.value * once + f.c.value * twice, w, sigma.value);
}

/// exp(x + y) = exp(x) exp(right_jacobian(x) y), to first order in y.
SPECSYNC_DETAIL_COLD inline SimilarityMatrix right_jacobian(const SimilarityVector& x) {
  const ScaledFrame value = similarity_exponential(x);
  SimilarityMatrix of_log;
  logarithm(value, of_log);
  const Small<3, 3> of_shift =
      inverse(of_log.part<3, 3>(0, 0) * (std::exp(x[6]) * value.frame.rotation));
  const Small<3, 3> of_turn = inverse(of_log.part<3, 3>(3, 3));
  auto jacobian = SimilarityMatrix::identity();
  jacobian.set_part(0, 0, of_shift);
  jacobian.set_part(0, 3, -1 * (of_shift * of_log.part<3, 3>(0, 3) * of_turn));
  jacobian.set_part(0, 6, -1 * (of_shift * of_log.part<3>(0, 6)));
  jacobian.set_part(3, 3, value.frame.rotation.transposed() * of_turn);
  return jacobian;
}

}  // namespace specsync::detail
