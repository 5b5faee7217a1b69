#pragma once

#include <cstring>

// A default x86-64 build has SSE2 only, and a header must not ask for more: mixing -march flags
// across object files crashes Eigen code. So the hot loops are compiled twice and chosen at run
// time.
#if defined(__GNUC__) && defined(__x86_64__) && !defined(__AVX2__) && !defined(SPECSYNC_NO_DISPATCH)
#define SPECSYNC_DETAIL_DISPATCH
#endif

#ifdef __GNUC__
#define SPECSYNC_DETAIL_INLINE __attribute__((always_inline)) inline
#else
#define SPECSYNC_DETAIL_INLINE inline
#endif

namespace specsync::detail {

#ifdef SPECSYNC_DETAIL_DISPATCH
template <class Body>
__attribute__((target("avx2,fma"), flatten)) void run_with_avx2(const Body& body) {
  body();
}
#endif

/// Runs `body`, and all that it inlines, with the widest instructions that pay on this processor.
template <class Body>
void vectorized(const Body& body) {
#ifdef SPECSYNC_DETAIL_DISPATCH
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return run_with_avx2(body);
#endif
  body();
}

/// The number of rows at which `rows` vectors are best processed together.
template <int rows>
inline constexpr int padded = rows == 3 ? 4 : rows;

/// A type that holds `width` doubles in one register.
template <int width>
struct Register {
  using Type = double;
};

#ifdef __GNUC__
template <>
struct Register<2> {
  using Type = double __attribute__((vector_size(16)));
};

template <>
struct Register<4> {
  using Type = double __attribute__((vector_size(32)));
};
#endif

enum class Store { assign, add, subtract };
enum class Right { plain, transposed };

/// out = left * right (or +=, -=) on column-major blocks: left is rows x inner, out rows x cols.
/// `out` may be `left`.
template <int rows, int inner, int cols, Store store, Right form = Right::plain>
SPECSYNC_DETAIL_INLINE void multiply(double* out, const double* left, const double* right) {
  using Lanes = typename Register<rows % 4 == 0 ? 4 : 2 - rows % 2>::Type;
  constexpr int width = sizeof(Lanes) / sizeof(out[0]);
  for (int row = 0; row < rows; row += width) {
    // std::array would drop the vector attribute.
    Lanes columns[inner];  // NOLINT(modernize-avoid-c-arrays)
    for (int k = 0; k < inner; ++k) std::memcpy(&columns[k], left + k * rows + row, sizeof(Lanes));
    for (int col = 0; col < cols; ++col) {
      Lanes sum{};
      if constexpr (store != Store::assign) std::memcpy(&sum, out + col * rows + row, sizeof sum);
      for (int k = 0; k < inner; ++k) {
        const double factor = right[form == Right::plain ? col * inner + k : k * cols + col];
        if constexpr (store == Store::subtract) {
          sum -= columns[k] * factor;
        } else if (store == Store::assign && k == 0) {
          sum = columns[k] * factor;
        } else {
          sum += columns[k] * factor;
        }
      }
      std::memcpy(out + col * rows + row, &sum, sizeof sum);
    }
  }
}

/// out = factor * in (or +=, -=) on a rows x cols block.
template <int rows, int cols, Store store>
SPECSYNC_DETAIL_INLINE void scale(double* out, const double* in, double factor) {
  for (int col = 0; col < cols; ++col) {
    multiply<rows, 1, 1, store>(out + col * rows, in + col * rows, &factor);
  }
}

}  // namespace specsync::detail
