#pragma once

#include "specsync/detail/base/platform.hpp"

namespace specsync::detail {

/// Hides a value from the optimizer, which under -ffast-math would cancel the error terms below.
SPECSYNC_DETAIL_INLINE double opaque(double value) {
#if defined(__GNUC__) && defined(__SSE2_MATH__)
  __asm__("" : "+x"(value));
#elif defined(__GNUC__) && defined(__aarch64__)
  __asm__("" : "+w"(value));
#else
  const volatile double stored = value;
  value = stored;
#endif
  return value;
}

/// The unevaluated sum of two doubles, good to 31 digits (Dekker).
struct DoubleDouble {
  double high;
  double low;

  /// Knuth's two-sum.
  SPECSYNC_DETAIL_INLINE static DoubleDouble sum(double a, double b) {
    const double rounded = opaque(opaque(a) + opaque(b));
    const double part = opaque(rounded - a);
    return {rounded, opaque(a - opaque(rounded - part)) + opaque(b - part)};
  }

  SPECSYNC_DETAIL_INLINE static DoubleDouble product(double a, double b) {
    const double rounded = opaque(opaque(a) * opaque(b));
    const double a_top = top_half(a);
    const double b_top = top_half(b);
    const double a_rest = opaque(a - a_top);
    const double b_rest = opaque(b - b_top);
    const double error = opaque(opaque(a_top * b_top - rounded) + a_top * b_rest);
    return {rounded, opaque(error + a_rest * b_top) + a_rest * b_rest};
  }

  /// this + a b. It is the only arithmetic that the extended factor needs, and is compiled once.
  SPECSYNC_DETAIL_APART DoubleDouble plus_product(DoubleDouble a, DoubleDouble b) const {
    const DoubleDouble term = product(a.high, b.high);
    const DoubleDouble head = sum(high, term.high);
    return sum(head.high, opaque(head.low) +
                              opaque(low + (opaque(term.low) + (a.high * b.low + a.low * b.high))));
  }

  DoubleDouble operator-() const { return {-high, -low}; }
  DoubleDouble operator*(DoubleDouble other) const {
    return DoubleDouble{}.plus_product(*this, other);
  }

  /// By one step of Newton's method.
  DoubleDouble reciprocal() const {
    const DoubleDouble guess{1 / high, 0};
    return guess.plus_product(guess, DoubleDouble{1, 0}.plus_product(-guess, *this));
  }

 private:
  /// The leading 26 bits, whose products are exact.
  SPECSYNC_DETAIL_INLINE static double top_half(double value) {
    std::uint64_t bits = 0;
    std::memcpy(&bits, &value, sizeof bits);
    bits = (bits + (std::uint64_t{1} << 26U)) >> 27U << 27U;
    std::memcpy(&value, &bits, sizeof bits);
    return value;
  }
};

}  // namespace specsync::detail
