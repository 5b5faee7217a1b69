#pragma once

#include <cmath>

#include "specsync/detail/base/small.hpp"

namespace specsync::detail {

/// A number with its derivatives by n unknowns: forward automatic differentiation. Its functions
/// are found by their argument, so a residual calls `sqrt(x)` after `using std::sqrt`.
template <int n>
struct Dual {
  /// In whole pairs, so that each is stored as it is loaded.
  Small<2, (n + 1) / 2> slopes;
  double value;

  Dual() = default;
  SPECSYNC_DETAIL_INLINE Dual(double constant)
      : slopes(decltype(slopes)::zero()), value(constant) {}

  /// f(x), given f and its derivative at x.
  SPECSYNC_DETAIL_INLINE static Dual chain(double f, double slope, const Dual& x) {
    Dual y;
    scale<2, (n + 1) / 2, Store::assign>(y.slopes.values, x.slopes.values, slope);
    y.value = f;
    return y;
  }

  /// The same for f(a, b).
  SPECSYNC_DETAIL_INLINE static Dual chain(double f, double by_a, const Dual& a, double by_b,
                                           const Dual& b) {
    Dual y = chain(f, by_a, a);
    scale<2, (n + 1) / 2, Store::add>(y.slopes.values, b.slopes.values, by_b);
    return y;
  }

  friend Dual operator+(const Dual& x) { return x; }
  friend Dual operator-(const Dual& x) { return chain(-x.value, -1, x); }
  friend Dual operator+(const Dual& a, const Dual& b) {
    return chain(a.value + b.value, 1, a, 1, b);
  }
  friend Dual operator+(const Dual& a, double b) { return chain(a.value + b, 1, a); }
  friend Dual operator+(double a, const Dual& b) { return b + a; }
  friend Dual operator-(const Dual& a, const Dual& b) {
    return chain(a.value - b.value, 1, a, -1, b);
  }
  friend Dual operator-(const Dual& a, double b) { return chain(a.value - b, 1, a); }
  friend Dual operator-(double a, const Dual& b) { return chain(a - b.value, -1, b); }
  friend Dual operator*(const Dual& a, const Dual& b) {
    return chain(a.value * b.value, b.value, a, a.value, b);
  }
  friend Dual operator*(const Dual& a, double b) { return chain(a.value * b, b, a); }
  friend Dual operator*(double a, const Dual& b) { return b * a; }
  friend Dual operator/(const Dual& a, double b) { return chain(a.value / b, 1 / b, a); }
  friend Dual operator/(double a, const Dual& b) {
    return chain(a / b.value, -a / square(b.value), b);
  }
  friend Dual operator/(const Dual& a, const Dual& b) {
    const double ratio = a.value / b.value;
    return chain(ratio, 1 / b.value, a, -ratio / b.value, b);
  }

  Dual& operator+=(const Dual& other) { return *this = *this + other; }
  Dual& operator-=(const Dual& other) { return *this = *this - other; }
  Dual& operator*=(const Dual& other) { return *this = *this * other; }
  Dual& operator/=(const Dual& other) { return *this = *this / other; }

  friend bool operator==(const Dual& a, const Dual& b) { return a.value == b.value; }
  friend bool operator!=(const Dual& a, const Dual& b) { return a.value != b.value; }
  friend bool operator<(const Dual& a, const Dual& b) { return a.value < b.value; }
  friend bool operator>(const Dual& a, const Dual& b) { return a.value > b.value; }
  friend bool operator<=(const Dual& a, const Dual& b) { return a.value <= b.value; }
  friend bool operator>=(const Dual& a, const Dual& b) { return a.value >= b.value; }

  friend bool isfinite(const Dual& x) { return is_finite(x.value); }
  friend Dual abs(const Dual& x) { return x.value < 0 ? -x : x; }
  friend Dual floor(const Dual& x) { return std::floor(x.value); }
  friend Dual sqrt(const Dual& x) { return chain(std::sqrt(x.value), 0.5 / std::sqrt(x.value), x); }
  friend Dual exp(const Dual& x) { return chain(std::exp(x.value), std::exp(x.value), x); }
  friend Dual log(const Dual& x) { return chain(std::log(x.value), 1 / x.value, x); }
  friend Dual sin(const Dual& x) { return chain(std::sin(x.value), std::cos(x.value), x); }
  friend Dual cos(const Dual& x) { return chain(std::cos(x.value), -std::sin(x.value), x); }
  friend Dual tan(const Dual& x) { return sin(x) / cos(x); }
  friend Dual tanh(const Dual& x) {
    return chain(std::tanh(x.value), 1 - square(std::tanh(x.value)), x);
  }
  friend Dual asin(const Dual& x) {
    return chain(std::asin(x.value), 1 / std::sqrt(1 - square(x.value)), x);
  }
  friend Dual acos(const Dual& x) {
    return chain(std::acos(x.value), -1 / std::sqrt(1 - square(x.value)), x);
  }
  friend Dual atan(const Dual& x) {
    return chain(std::atan(x.value), 1 / (1 + square(x.value)), x);
  }
  friend Dual hypot(const Dual& x, const Dual& y) { return sqrt(x * x + y * y); }
  friend Dual pow(const Dual& x, const Dual& power) { return exp(power * log(x)); }
  friend Dual pow(const Dual& x, double power) {
    return chain(std::pow(x.value, power), power * std::pow(x.value, power - 1), x);
  }
  friend Dual atan2(const Dual& y, const Dual& x) {
    const double squared = square(x.value) + square(y.value);
    return chain(std::atan2(y.value, x.value), x.value / squared, y, -y.value / squared, x);
  }
};

}  // namespace specsync::detail

// NOLINTBEGIN(readability-identifier-naming): these names are Eigen's
template <int n>
struct Eigen::NumTraits<specsync::detail::Dual<n>> : Eigen::NumTraits<double> {
  using Real = specsync::detail::Dual<n>;
  using NonInteger = Real;
  using Nested = Real;
  using Literal = Real;
};

template <int n, class Operation>
struct Eigen::ScalarBinaryOpTraits<specsync::detail::Dual<n>, double, Operation> {
  using ReturnType = specsync::detail::Dual<n>;
};

template <int n, class Operation>
struct Eigen::ScalarBinaryOpTraits<double, specsync::detail::Dual<n>, Operation> {
  using ReturnType = specsync::detail::Dual<n>;
};
// NOLINTEND(readability-identifier-naming)
