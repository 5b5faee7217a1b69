#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdlib>

#include "specsync/detail/base/platform.hpp"

// A default x86-64 build has SSE2 only, and a header must not ask for more: mixing -march flags
// across object files crashes Eigen code. So the hot loops are compiled twice and chosen at run
// time. Not on Windows, where GCC does not align the stack for AVX.
#if defined(__GNUC__) && defined(__x86_64__) && !defined(__AVX2__) && !defined(_WIN32) && \
    !defined(SPECSYNC_NO_DISPATCH)
#define SPECSYNC_DETAIL_DISPATCH
#endif

namespace specsync::detail {

/// The doubles in a register of the hot loops. GCC takes a wider type through the stack.
#if defined(SPECSYNC_DETAIL_DISPATCH) || defined(__AVX__)
inline constexpr int register_lanes = 4;
#else
inline constexpr int register_lanes = 2;
#endif

#ifdef SPECSYNC_DETAIL_DISPATCH
/// The sanitized tests reach every copy of a loop by setting SPECSYNC_SIMD to `portable` or
/// `avx2`. No other build reads the environment.
inline bool is_limited_to([[maybe_unused]] const char* instructions) {
#ifdef SPECSYNC_DETAIL_TEST_SIMD
  static const char* const limit = std::getenv("SPECSYNC_SIMD");
  return limit != nullptr && std::strcmp(limit, instructions) == 0;
#else
  return false;
#endif
}

inline bool has_avx2() {
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
         !is_limited_to("portable");
}

inline bool has_avx512() {
  return __builtin_cpu_supports("avx512vl") && has_avx2() && !is_limited_to("avx2");
}

template <class Body>
__attribute__((target("avx2,fma"), flatten)) void run_with_avx2(const Body& body) {
  body();
}

template <class Body>
__attribute__((target("avx2,fma,avx512f,avx512vl"), flatten)) void run_with_avx512(
    const Body& body) {
  body();
}

/// Few processors are left that need this copy, so it is compiled the cheap way.
template <class Body>
SPECSYNC_DETAIL_COLD void run_without_avx2(const Body& body) {
  body();
}
#endif

template <class Body>
SPECSYNC_DETAIL_FLAT void run_flat(const Body& body) {
  body();
}

/// Runs `body`, and all that it inlines, with the widest instructions that pay on this processor.
template <class Body>
void vectorized(const Body& body) {
#ifdef SPECSYNC_DETAIL_DISPATCH
  if (has_avx2()) return run_with_avx2(body);
  run_without_avx2(body);
#else
  run_flat(body);
#endif
}

/// As vectorized(), if the body's blocks are wide enough to gain by it.
template <bool wide, class Body>
void vectorized_if(const Body& body) {
  if constexpr (wide) {
    vectorized(body);
  } else {
    run_flat(body);
  }
}

/// The same for a body that multiplies by a new scalar at every step. AVX-512 does that in one
/// instruction, in registers of any width.
template <bool worthwhile, class Body>
void vectorized_with_broadcasts(const Body& body) {
#ifdef SPECSYNC_DETAIL_DISPATCH
  if constexpr (worthwhile) {
    if (has_avx512()) return run_with_avx512(body);
  }
#endif
  vectorized(body);
}

/// The number of rows at which `rows` vectors are best processed together.
template <int rows>
inline constexpr int padded = rows % 4 == 3 ? rows + 1 : rows;

/// A type that holds up to `width` doubles in one register, and may point into any array of
/// doubles. Loading it by memcpy instead would go through the stack in halves.
template <int width>
struct Register {
  static constexpr int lanes = 1;
  using Type = double;
};

#ifdef __GNUC__
template <>
struct Register<2> {
  static constexpr int lanes = 2;
  using Type __attribute__((vector_size(16), aligned(8), may_alias)) = double;
};

template <>
struct Register<4> {
  static constexpr int lanes = register_lanes;
  using Type __attribute__((vector_size(8 * register_lanes), aligned(8), may_alias)) = double;
};
#endif

/// For a column of `rows` numbers, from `row` on. Three go one by one: a pair and a single would
/// stall the next operation that pairs them differently.
template <int rows, int row>
using RegisterAt = Register<(rows - row >= 4 ? 4 : (rows == 3 ? 1 : std::min(rows - row, 2)))>;

enum class Store { assign, add, subtract };
enum class Right { plain, transposed };

/// out = left * right (or +=, -=) on column-major blocks: left is rows x inner, out rows x cols.
/// `out` may be `left`.
template <int rows, int inner, int cols, Store store, Right form = Right::plain,
          int right_stride = form == Right::plain ? inner : cols, int row = 0>
inline void multiply(double* out, const double* left, const double* right) {
  using Chosen = RegisterAt<rows, row>;
  using Lanes = typename Chosen::Type;
  // std::array and auto would drop the attributes of Lanes.
  Lanes columns[inner];  // NOLINT(modernize-avoid-c-arrays)
  SPECSYNC_DETAIL_UNROLL
  for (std::ptrdiff_t k = 0; k < inner; ++k) {
    columns[k] = *reinterpret_cast<const Lanes*>(left + k * rows + row);
  }
  SPECSYNC_DETAIL_UNROLL
  for (std::ptrdiff_t col = 0; col < cols; ++col) {
    // NOLINTNEXTLINE(modernize-use-auto)
    Lanes* const place = reinterpret_cast<Lanes*>(out + col * rows + row);
    constexpr bool plain = form == Right::plain;
    const std::ptrdiff_t step = plain ? std::ptrdiff_t{1} : right_stride;
    const double* const factors = right + (plain ? col * right_stride : col);
    Lanes sum = columns[0] * factors[0];
    if constexpr (store == Store::add) sum = *place + sum;
    if constexpr (store == Store::subtract) sum = *place - sum;
    SPECSYNC_DETAIL_UNROLL
    for (std::ptrdiff_t k = 1; k < inner; ++k) {
      sum = store == Store::subtract ? sum - columns[k] * factors[k * step]
                                     : sum + columns[k] * factors[k * step];
    }
    *place = sum;
  }
  constexpr int next = row + Chosen::lanes;
  if constexpr (next < rows) {
    multiply<rows, inner, cols, store, form, right_stride, next>(out, left, right);
  }
}

/// Adds to each column of `out` that column of `block` times `vector`, entry by entry.
template <int rows, int cols, int row = 0>
inline void multiply_lanes(double* out, const double* block, const double* vector) {
  using Chosen = RegisterAt<rows, row>;
  using Lanes = typename Chosen::Type;
  SPECSYNC_DETAIL_UNROLL
  for (std::ptrdiff_t at = row; at < rows * cols; at += rows) {
    *reinterpret_cast<Lanes*>(out + at) +=
        *reinterpret_cast<const Lanes*>(block + at) * *reinterpret_cast<const Lanes*>(vector + row);
  }
  if constexpr (row + Chosen::lanes < rows) {
    multiply_lanes<rows, cols, row + Chosen::lanes>(out, block, vector);
  }
}

/// out = factor * in (or +=, -=) on a rows x cols block, in the same registers as multiply().
template <int rows, int cols, Store store, int row = 0>
inline void scale(double* out, const double* in, double factor) {
  using Chosen = RegisterAt<rows, row>;
  using Lanes = typename Chosen::Type;
  SPECSYNC_DETAIL_UNROLL
  for (std::ptrdiff_t at = row; at < rows * cols; at += rows) {
    const Lanes value = *reinterpret_cast<const Lanes*>(in + at) * factor;
    if constexpr (store == Store::assign) *reinterpret_cast<Lanes*>(out + at) = value;
    if constexpr (store == Store::add) *reinterpret_cast<Lanes*>(out + at) += value;
    if constexpr (store == Store::subtract) *reinterpret_cast<Lanes*>(out + at) -= value;
  }
  if constexpr (row + Chosen::lanes < rows) {
    scale<rows, cols, store, row + Chosen::lanes>(out, in, factor);
  }
}

template <int rows, int cols>
inline void copy(double* out, const double* in) {
  scale<rows, cols, Store::assign>(out, in, 1);
}

/// Where `= {}` would become a slow string instruction, this becomes a few stores, or none.
template <int rows, int cols, int row = 0>
inline void set_zero(double* out) {
  using Chosen = RegisterAt<rows, row>;
  using Lanes = typename Chosen::Type;
  SPECSYNC_DETAIL_UNROLL
  for (std::ptrdiff_t at = row; at < rows * cols; at += rows) {
    *reinterpret_cast<Lanes*>(out + at) = Lanes{};
  }
  if constexpr (row + Chosen::lanes < rows) set_zero<rows, cols, row + Chosen::lanes>(out);
}

}  // namespace specsync::detail
