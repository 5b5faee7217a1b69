#pragma once

#include <Eigen/Core>
#include <cassert>
#include <cstdint>
#include <cstring>

#if !EIGEN_VERSION_AT_LEAST(3, 4, 0)
#error "specsync needs Eigen 3.4 or later. With GTSAM, build it with GTSAM_USE_SYSTEM_EIGEN=ON."
#endif
#ifdef EIGEN_DEFAULT_TO_ROW_MAJOR
#error "specsync needs Eigen's column-major default: do not define EIGEN_DEFAULT_TO_ROW_MAJOR."
#endif
#if !defined(__cpp_exceptions) && !defined(_CPPUNWIND)
#error "specsync reports bad input by exceptions: do not build with -fno-exceptions."
#endif

// COLD marks code that runs a few times in a call. It is compiled for size and never inlined, which
// takes a fraction of the time. APART keeps a hot function from being compiled at each caller, and
// FLAT also inlines all that it calls. UNROLL keeps a small array in registers, also at -O2.
#ifdef __GNUC__
#define SPECSYNC_DETAIL_INLINE __attribute__((always_inline)) inline
#define SPECSYNC_DETAIL_APART __attribute__((noinline))
#define SPECSYNC_DETAIL_FLAT __attribute__((flatten, noinline))
#define SPECSYNC_DETAIL_UNROLL _Pragma("GCC unroll 8")
// GCC's costlier passes gain nothing there, and take a tenth of the compile time.
#if !defined(__clang__) && __GNUC__ >= 12 && defined(__OPTIMIZE__) && !defined(__OPTIMIZE_SIZE__)
#define SPECSYNC_DETAIL_COLD __attribute__((cold, noinline, optimize("O1")))
#else
#define SPECSYNC_DETAIL_COLD __attribute__((cold, noinline))
#endif
#else
#define SPECSYNC_DETAIL_INLINE inline
#define SPECSYNC_DETAIL_APART
#define SPECSYNC_DETAIL_FLAT
#define SPECSYNC_DETAIL_UNROLL
#define SPECSYNC_DETAIL_COLD
#endif

namespace specsync::detail {

using Index = Eigen::Index;

/// Flags such as -mavx2 and -fsanitize=address change how Eigen lays out and frees its objects.
/// This type is in the name of each entry to a solver that is compiled once, so that a caller with
/// other flags fails to link, and does not crash.
template <int fixed_alignment, int heap_alignment, int is_malloc_aligned, int has_debug_containers>
struct NeedsTheSameMarchAndSanitizerFlagsAsItsCaller {};

#ifdef _GLIBCXX_DEBUG
#define SPECSYNC_DETAIL_DEBUG_CONTAINERS 1
#else
#define SPECSYNC_DETAIL_DEBUG_CONTAINERS 0
#endif

using BuildFlags = NeedsTheSameMarchAndSanitizerFlagsAsItsCaller<
    EIGEN_MAX_STATIC_ALIGN_BYTES, EIGEN_DEFAULT_ALIGN_BYTES, EIGEN_MALLOC_ALREADY_ALIGNED,
    SPECSYNC_DETAIL_DEBUG_CONTAINERS>;

/// In place of an index.
inline constexpr int absent = -1;

inline constexpr double epsilon = 0x1p-52;

/// Stands in for infinity, which -ffast-math does not honour.
inline constexpr double huge = 1e300;

/// Keeps a divisor or a pivot positive. It is far below any real weight, and far above underflow.
inline constexpr double tiny = 1e-200;

inline constexpr double pi = 3.141592653589793;

/// By the bits, since -ffast-math folds std::isfinite and every comparison with a NaN. Adding one
/// to an exponent carries only if it is all ones, and unlike a comparison that vectorizes.
inline bool all_finite(const double* values, Index count) {
  constexpr std::uint64_t all_ones = 0x7FF;
  std::uint64_t sums = 0;
  for (Index k = 0; k < count; ++k) {
    std::uint64_t bits = 0;
    std::memcpy(&bits, values + k, sizeof bits);
#ifdef __FAST_MATH__
    const volatile std::uint64_t unseen = bits;
    bits = unseen;
#endif
    sums |= (bits >> 52U & all_ones) + 1;
  }
  return sums <= all_ones;
}

inline bool is_finite(const double& value) { return all_finite(&value, 1); }

inline void set_infinite(double& value) {
  constexpr std::uint64_t bits = std::uint64_t{0x7FF} << 52U;
  std::memcpy(&value, &bits, sizeof bits);
}

/// Hides how a pointer was computed. GCC would otherwise give each address in an unrolled loop an
/// offset of its own, and run out of registers.
inline const double* opaque(const double* pointer) {
#ifdef __GNUC__
  __asm__("" : "+r"(pointer));
#endif
  return pointer;
}

SPECSYNC_DETAIL_INLINE void prefetch([[maybe_unused]] const void* address) {
#ifdef __GNUC__
  __builtin_prefetch(address);
#endif
}

/// The mask of `count` unknowns from `first` on.
constexpr unsigned unknowns_from(int first, int count) { return ((1U << count) - 1) << first; }

inline double square(double value) { return value * value; }

}  // namespace specsync::detail
