#pragma once

#include <algorithm>
#include <cstdint>

#include "specsync/detail/base/buffer.hpp"
#include "specsync/detail/base/small.hpp"
#include "specsync/detail/base/sorting.hpp"

// Operations on long arrays, each compiled once.

namespace specsync::detail {

SPECSYNC_DETAIL_APART inline double dot(const double* a, const double* b, Index length) {
  double sum = 0;
  vectorized([&] {
    using Lanes = Register<4>::Type;
    constexpr Index lanes = Register<4>::lanes;
    Lanes even{};
    Lanes odd{};
    Index k = 0;
    for (; k + 2 * lanes <= length; k += 2 * lanes) {
      even += *reinterpret_cast<const Lanes*>(a + k) * *reinterpret_cast<const Lanes*>(b + k);
      odd += *reinterpret_cast<const Lanes*>(a + k + lanes) *
             *reinterpret_cast<const Lanes*>(b + k + lanes);
    }
    Small<4> parts{};
    *reinterpret_cast<Lanes*>(parts.values) = even + odd;
    double total = parts[0] + parts[1] + parts[2] + parts[3];
    for (; k < length; ++k) total += a[k] * b[k];
    sum = total;
  });
  return sum;
}

inline double dot(const Vector& a, const Vector& b) {
  assert(a.size() == b.size());
  return dot(a.data(), b.data(), a.size());
}

/// y = alpha x + beta y. `y` may be `x`.
SPECSYNC_DETAIL_APART inline void axpby(double alpha, const double* x, double beta, double* y,
                                        Index length) {
  vectorized([=] {
    using Lanes = Register<4>::Type;
    constexpr Index lanes = Register<4>::lanes;
    Index k = 0;
    for (; k + lanes <= length; k += lanes) {
      *reinterpret_cast<Lanes*>(y + k) = alpha * *reinterpret_cast<const Lanes*>(x + k) +
                                         beta * *reinterpret_cast<const Lanes*>(y + k);
    }
    for (; k < length; ++k) y[k] = alpha * x[k] + beta * y[k];
  });
}

inline void axpby(double alpha, const Vector& x, double beta, Vector& y) {
  assert(x.size() == y.size());
  axpby(alpha, x.data(), beta, y.data(), y.size());
}

/// out = factor in. `out` may be `in`.
SPECSYNC_DETAIL_APART inline void copy_scaled(double factor, const double* in, double* out,
                                              Index length) {
  for (Index k = 0; k < length; ++k) out[k] = factor * in[k];
}

/// Copies `rows` rows between column-major matrices of different heights.
SPECSYNC_DETAIL_APART inline void copy_rows(int rows, Index cols, const double* in, Index in_height,
                                            double* out, Index out_height) {
  for (int row = 0; row < rows; ++row) {
    for (Index col = 0; col < cols; ++col) out[col * out_height + row] = in[col * in_height + row];
  }
}

/// A start vector that is generic, yet the same on every run (the SplitMix64 sequence).
SPECSYNC_DETAIL_APART inline void fill_generic(double* values, Index count, std::uint64_t seed) {
  for (Index k = 0; k < count; ++k) {
    std::uint64_t bits = ((seed << 40U) + static_cast<std::uint64_t>(k) + 1) * 0x9E3779B97F4A7C15U;
    bits = (bits ^ (bits >> 30U)) * 0xBF58476D1CE4E5B9U;
    bits = (bits ^ (bits >> 27U)) * 0x94D049BB133111EBU;
    values[k] = static_cast<double>(static_cast<std::int64_t>(bits >> 11U)) * 0x1p-52 - 1;
  }
}

/// The first index from `first` on whose value exceeds `bar`, or the size.
SPECSYNC_DETAIL_APART inline Index next_above(const Vector& values, double bar, Index first) {
  while (first < values.size() && values[first] <= bar) ++first;
  return first;
}

}  // namespace specsync::detail
