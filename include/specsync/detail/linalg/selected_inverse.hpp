#pragma once

#include "specsync/detail/base/dense.hpp"
#include "specsync/detail/linalg/block_cholesky.hpp"

// Parts of A^-1 from its block Cholesky factor, without the whole.

namespace specsync::detail {

/// A thin matrix B with a few square blocks that are not zero. A node may come more than once.
struct SparseColumns {
  Buffer<int> nodes;
  Vector blocks;  ///< one for each entry of `nodes`
};

/// multiply() on padded blocks. The sweeps below share these copies of the kernel.
template <int size, Store store, Right form>
SPECSYNC_DETAIL_APART void accumulate_product(double* out, const double* left,
                                              const double* right) {
  vectorized(
      [=] { multiply<padded<size>, size, size, store, form, padded<size>>(out, left, right); });
}

/// B^T A^-1 B = |L^-1 B|^2, which touches only the ancestors of B's nodes. `slot` is scratch space
/// as for Pattern::reach(). Adds the number of blocks visited to `work`.
template <int size>
SPECSYNC_DETAIL_COLD Dense inverse_form(const BlockCholesky<size>& factor,
                                        const SparseColumns& load, Buffer<int>& slot,
                                        double& work) {
  constexpr int height = padded<size>;
  constexpr Index area = Index{height} * size;
  const Pattern& pattern = factor.pattern();
  const Buffer<int> columns = pattern.reach(load.nodes, slot);
  const int* rows = pattern.rows().data();
  Vector x =
      Vector::zeros(columns.size() * area);  // transposed, so that it multiplies from the left
  for (Index k = 0; k < load.blocks.size(); ++k) {
    const Index place = slot[pattern.position_of(load.nodes[k / (size * size)])];
    x[place * area + k % size * height + k / size % size] += load.blocks[k];
  }
  Small<height, size> form{};
  for (const int k : columns) {
    constexpr auto subtract = accumulate_product<size, Store::subtract, Right::transposed>;
    Small<height, size> negated{};
    subtract(negated.values, &x[slot[k] * area], factor.factor_block(pattern.starts()[k]));
    const Small<height, size> known = -1 * negated;
    subtract(form.values, known.values, negated.values);
    for (Index p = pattern.starts()[k] + 1; p < pattern.starts()[k + 1]; ++p, ++work) {
      subtract(&x[slot[rows[p]] * area], known.values, factor.factor_block(p));
    }
  }
  Pattern::forget(columns, slot);
  return Dense(form).part(0, 0, size, size);
}

/// The diagonal blocks of Z = A^-1, by node, from Takahashi's equations. With U = L_.k L_kk^-1
/// below the diagonal, Z_.k = -Z U and Z_kk = L_kk^-T L_kk^-1 - U^T Z_.k need Z only on the
/// factor's pattern, and only in later columns.
template <int size>
SPECSYNC_DETAIL_COLD Vector inverse_diagonal(const BlockCholesky<size>& factor) {
  constexpr int height = padded<size>;
  constexpr Index area = Index{height} * size;
  constexpr auto subtract = accumulate_product<size, Store::subtract, Right::transposed>;
  constexpr auto subtract_plain = accumulate_product<size, Store::subtract, Right::plain>;
  const auto transpose = [](double factor_by, const double* in, double* out) {
    for (int k = 0; k < size * size; ++k) {
      out[k / size * height + k % size] = factor_by * in[k % size * height + k / size];
    }
  };
  const Pattern& pattern = factor.pattern();
  const Buffer<Index>& start = pattern.starts();
  const int* rows = pattern.rows().data();
  Vector inverse = Vector::zeros(pattern.blocks() * area, pattern.arena());
  Vector diagonal(Index{pattern.size()} * size * size);
  for (int k = pattern.size() - 1; k >= 0; --k) {
    const Index below = start[k + 1] - start[k] - 1;
    const Index first = start[k] + 1;
    Vector scratch = Vector::zeros((2 * below + 2) * area);
    double* u = scratch.data();        // U^T, block by block
    double* z = u + below * area;      // Z_.k^T
    double* pivot = z + below * area;  // -L_kk^-T
    double* mirrored = pivot + area;
    transpose(-1, factor.factor_block(start[k]), pivot);
    for (Index p = 0; p < below; ++p) subtract(u + p * area, pivot, factor.factor_block(first + p));
    for (Index q = 0; q < below; ++q) {
      Index at = start[rows[first + q]];
      subtract(z + q * area, u + q * area, &inverse[at * area]);
      for (Index p = q + 1; p < below; ++p) {
        while (rows[at] != rows[first + p]) ++at;
        subtract(z + p * area, u + q * area, &inverse[at * area]);
        subtract_plain(z + q * area, u + p * area, &inverse[at * area]);
      }
    }
    double* own = &inverse[start[k] * area];
    copy_scaled(-1, pivot, mirrored, area);
    subtract(own, pivot, mirrored);
    for (Index p = 0; p < below; ++p) {
      subtract(own, u + p * area, z + p * area);
      transpose(1, z + p * area, &inverse[(first + p) * area]);
    }
    copy_rows(size, size, own, height, &diagonal[Index{pattern.order()[k]} * size * size], size);
  }
  return diagonal;
}

}  // namespace specsync::detail
