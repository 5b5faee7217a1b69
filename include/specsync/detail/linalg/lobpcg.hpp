#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/linalg/block_basis.hpp"
#include "specsync/detail/linalg/krylov.hpp"

namespace specsync::detail {

/// The eigenproblem x A = lambda x B, where B keeps the first `weighed` of the columns and zeroes
/// the others. Its eigenpairs are those of A's Schur complement on the first columns.
struct Pencil {
  Operator apply;
  Operator precondition;
  Index columns;
  Index weighed;
  double shift;  ///< such that A + shift B is positive semidefinite
};

/// Knyazev's locally optimal block preconditioned conjugate gradients, for the smallest eigenpairs
/// of a pencil. Like block Lanczos it starts from a generic block, and so finds repeated ones.
template <int width>
class Lobpcg {
 public:
  Lobpcg(const Pencil& pencil, int threads, Arena* arena)
      : pencil_(pencil), basis_(pencil.columns, threads, arena) {}

  /// The block, or nothing if its first `count` vectors do not converge in `max_steps`. For each
  /// residual r, r P^-1 r^T must fall to `target` of the largest wanted eigenvalue.
  SPECSYNC_DETAIL_COLD Vector smallest(int count, Callback<double(double)> target, int max_steps) {
    const Index length = basis_.block_length();
    const int residual = images + search;  // that image has served by the time it is needed
    for (int block = 0; block < 2 * images; ++block) std::fill_n(basis_[block], length, 0.0);
    fill_generic(basis_[residual], pencil_.weighed * width, 0);
    pencil_.precondition(basis_[residual], basis_[search]);
    for (int step = 0; step < max_steps; ++step) {
      pencil_.apply(basis_[search], basis_[images + search]);
      const Dense values = rayleigh_ritz();
      if (values.rows() == 0) break;
      std::copy_n(basis_[images], length, basis_[residual]);
      basis_.leading_overlaps(pencil_.weighed, residual, 0, 0, values);
      pencil_.precondition(basis_[residual], basis_[search]);
      const Dense energies = basis_.overlaps(residual, search, search + 1);
      bool converged = step > 0;
      for (int k = 0; k < count; ++k) {
        converged = converged && energies(k, k) <= target(values(count - 1, count - 1));
      }
      if (converged) return basis_.extract_rows(width);
    }
    return {};
  }

 private:
  // The blocks are the estimate, the last step and the new search direction, then their images.
  static constexpr int search = 2;
  static constexpr int images = 3;
  static constexpr int order = images * width;

  /// Replaces the estimate by the best in the span of the three blocks. B is singular, so it finds
  /// the largest eigenvalues of B against A + shift B. Returns the Ritz values, on a diagonal.
  SPECSYNC_DETAIL_COLD Dense rayleigh_ritz() {
    Dense mass(order, order);
    Dense metric(order, order);
    for (int b = 0; b < images; ++b) {
      mass.add(basis_.leading_overlaps(pencil_.weighed, b, 0, b + 1), 1, b * width);
      metric.add(basis_.overlaps(images + b, 0, b + 1), 1, b * width);
    }
    metric.add(mass, pencil_.shift);
    if (!metric.is_finite()) return {};
    Dense unit(order, order);
    for (int j = 0; j < order; ++j) {
      unit(j, j) = metric(j, j) > 0 ? 1 / std::sqrt(metric(j, j)) : 0;
      for (int i = 0; i < j; ++i) {
        mass(i, j) = mass(j, i);
        metric(i, j) = metric(j, i);
      }
    }

    // An orthonormal basis of their span, without the directions that are all but dependent.
    constexpr double dependent = 1e-10;  // scaling such a direction up would leave under six digits
    SymmetricEigen spread(unit * metric * unit);
    for (int k = 0; k < order; ++k) {
      spread.vectors.scale_row(k,
                               spread.values[k] > dependent ? 1 / std::sqrt(spread.values[k]) : 0);
    }
    const Dense frame = spread.vectors * unit;
    const SymmetricEigen ritz(frame * mass * frame.transposed());
    if (!(ritz.values[width - 1] > 0)) return {};

    Dense best = ritz.vectors.part(0, 0, width, order) * frame;
    Dense values(width, width);
    for (int k = 0; k < width; ++k) {
      best.scale_row(k, 1 / std::sqrt(ritz.values[k]));
      values(k, k) = 1 / ritz.values[k] - pencil_.shift;
    }
    Dense mixing(2 * width, order);
    mixing.add(best);
    mixing.add(best.part(0, width, width, 2 * width), 1, width, width);
    basis_.recombine(0, mixing);
    basis_.recombine(images, mixing);
    return values;
  }

  const Pencil& pencil_;
  BlockBasis<width> basis_;
};

}  // namespace specsync::detail
