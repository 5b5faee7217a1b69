#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/linalg/block_basis.hpp"
#include "specsync/detail/linalg/krylov.hpp"

namespace specsync::detail {

/// Thick-restart block Lanczos for the largest eigenpairs of a positive definite operator. A single
/// vector sees one direction of each eigenspace, and so can miss a copy of a repeated eigenvalue. A
/// generic block sees as many copies as it has vectors.
template <int width>
class BlockLanczos {
 public:
  /// `size` must exceed the basis, which has at most 28 vectors.
  BlockLanczos(Index size, int threads, Arena* arena)
      : max_blocks_((size > long_vector ? short_order : max_order) / width),
        basis_(size, threads, arena) {}

  /// Up to `count` <= width pairs: those dwarfed by the first are resolved only once it is
  /// deflated, and are left out. It goes on until their relative residuals reach `tolerance`, or
  /// until `proceed`, given the Ritz values so far, declines. That must bound the products.
  SPECSYNC_DETAIL_COLD RitzPairs largest(int count, Operator apply, double tolerance,
                                         Callback<bool(const RitzPairs&)> proceed) {
    RitzPairs pairs;
    fill_generic(basis_[0], basis_.block_length(), 0);
    if (!normalize(0, basis_.overlaps(0, 0, 1))) return pairs;
    Dense projected(max_order, max_order);
    bool converging = false;
    int first_coupled = 0;  // in exact arithmetic a product has no part along earlier blocks
    for (int blocks = 1, products = 1;; ++blocks, ++products) {
      apply(basis_[blocks - 1], basis_[blocks]);
      const int order = blocks * width;
      const Dense coupled = basis_.overlaps(blocks, first_coupled, blocks);
      projected.add(coupled, 1, order - width, first_coupled * width);
      Dense gram = basis_.overlaps(blocks, blocks, blocks + 1, coupled, first_coupled);
      if (!gram.is_finite()) return {};
      // Orthogonality is lost by cancellation, as pairs converge, and steadily over the restarts;
      // only then is a full pass due.
      Dense margin = gram;
      for (int k = 0; k < width; ++k) margin(k, k) -= cancellation * coupled.squared_norm();
      if (!factor_in_place(margin.data(), width) || converging || products > safe_products) {
        const Dense leftover = basis_.overlaps(blocks, 0, blocks);
        gram = basis_.overlaps(blocks, blocks, blocks + 1, leftover);
        projected.add(leftover, 1, order - width);
      }

      const SymmetricEigen ritz(projected.part(0, 0, order, order));
      const Dense tails = ritz.vectors.part(0, order - width, width, width);
      const Dense squares = tails * gram * tails.transposed();
      pairs = {Vector::with_room(count), Vector::with_room(count), {}};
      bool converged = products > 1;
      for (int k = 0; k < count && (k == 0 || ritz.values[k] > resolvable * ritz.values[0]); ++k) {
        pairs.values.push_back(ritz.values[k]);
        pairs.residuals.push_back(std::sqrt(std::abs(squares(k, k))));
        converged = converged && pairs.residuals[k] < tolerance * ritz.values[k];
      }
      if (order > pairs.count()) pairs.next = ritz.values[pairs.count()];
      if (converged) {
        pairs.vectors = purified(ritz, pairs.count());
        return pairs;
      }

      for (int k = 0; k < width; ++k) {
        converging = converging || squares(k, k) < square(nearly_converged * ritz.values[0]);
      }
      if (!proceed(pairs) || !normalize(blocks, gram)) return pairs;
      first_coupled = blocks - 1;
      if (blocks == max_blocks_) {
        basis_.recombine(0, ritz.vectors.part(0, 0, kept_order, order));
        blocks = kept_order / width;
        basis_.swap(max_blocks_, blocks);
        projected = Dense(max_order, max_order);
        for (int k = 0; k < kept_order; ++k) projected(k, k) = ritz.values[k];
        first_coupled = 0;
      }
    }
  }

 private:
  /// The vectors in a basis. More would make the dense eigenproblem dearer than a solve.
  static constexpr int max_order = 24;
  static constexpr int short_order = 16;  ///< for long vectors
  static constexpr int kept_order = 8;    ///< at a restart: the wanted vectors, and as many again
  /// Products before roundoff can have built up to a loss of orthogonality.
  static constexpr int safe_products = 12;
  /// A product that keeps less than this share of its squared length has lost three digits.
  static constexpr double cancellation = 1e-6;
  /// From a relative residual near the root of epsilon, copies of the pair appear (Paige).
  static constexpr double nearly_converged = 1e-7;

  /// Makes a block orthonormal, given its Gram matrix. Where its rows are dependent, the magnified
  /// roundoff noise becomes a new direction. Where there is not even noise, a generic block does.
  SPECSYNC_DETAIL_COLD bool normalize(int block, Dense gram) {
    constexpr double gram_roundoff = 1e-15;    // the least eigenvalue that the Gram matrix can show
    constexpr double well_conditioned = 1e-4;  // one pass then leaves an error of 1e-12
    constexpr int max_passes = 6;  // three suffice, also after a generic block has stepped in
    for (int pass = 0; pass < max_passes; ++pass) {
      SymmetricEigen spread(gram);
      const double top = spread.values[0];
      if (top > 0) {
        for (int k = 0; k < width; ++k) {
          spread.vectors.scale_row(k,
                                   1 / std::sqrt(std::max(spread.values[k], gram_roundoff * top)));
        }
        basis_.recombine(block, spread.vectors);
        if (spread.values[width - 1] > well_conditioned * top) return true;
      } else {
        fill_generic(basis_[block], basis_.block_length(), block);
      }
      gram = basis_.overlaps(block, block, block + 1,
                             block > 0 ? basis_.overlaps(block, 0, block) : Dense());
    }
    return false;
  }

  /// x A / value for each Ritz vector x. That is one more step at no cost, since the residual is at
  /// hand, and it damps the rough error to which a cost is most sensitive.
  Vector purified(const SymmetricEigen& ritz, int count) {
    const Index order = ritz.vectors.cols();
    Dense extended(width, order + width);
    extended.add(ritz.vectors.part(0, 0, width, order));
    for (int k = 0; k < count; ++k) {
      extended.add(ritz.vectors.part(k, order - width, 1, width), 1 / ritz.values[k], k, order);
    }
    basis_.recombine(0, extended);
    return basis_.extract_rows(count);
  }

  int max_blocks_;
  BlockBasis<width> basis_;
};

}  // namespace specsync::detail
