#pragma once

#include <Eigen/Eigenvalues>
#include <algorithm>
#include <cmath>

#include "specsync/detail/linalg/block_basis.hpp"
#include "specsync/detail/linalg/krylov.hpp"

namespace specsync::detail {

/// Knyazev's locally optimal block preconditioned conjugate gradients, for the `count` smallest
/// eigenpairs. Like block Lanczos it starts from a generic block, and so finds repeated ones.
template <int count>
class Lobpcg {
 public:
  static constexpr int width = padded<count>;

  Lobpcg(Eigen::Index size, int threads) : basis_(2 * images, size, threads) {}

  /// In ascending order; no pairs if they do not converge in `max_products`. A residual must fall
  /// to `tolerance` times the largest wanted eigenvalue, or to `floor`.
  RitzPairs smallest(const RowOperator& apply, const RowOperator& precondition, double tolerance,
                     double floor, int max_products) {
    const Eigen::Index length = basis_.block_length();
    for (int block = 0; block < 2 * images; ++block) std::fill_n(basis_[block], length, 0.0);
    fill_generic(basis_[search], length, 0);
    RitzPairs pairs;
    while (pairs.products < max_products) {
      apply(basis_[search], basis_[images + search]);
      ++pairs.products;
      const Eigen::VectorXd values = advance();
      if (values.size() < width) break;

      const int residual = images + search;  // that image has served
      std::copy_n(basis_[images], length, basis_[residual]);
      const Square scaling = values.head(width).asDiagonal();
      const Square gram = basis_.overlaps(residual, residual, residual + 1, scaling);
      const Eigen::VectorXd residuals = gram.diagonal().head(count).cwiseSqrt();
      if (residuals.maxCoeff() <= std::max(tolerance * values[count - 1], floor)) {
        return {values.head(count), residuals, basis_.template extract_rows<count>(),
                pairs.products};
      }
      precondition(basis_[residual], basis_[search]);
    }
    return pairs;
  }

 private:
  using Square = typename BlockBasis<width>::Square;
  // The blocks are the estimate, the last step and the new search direction, then their images.
  static constexpr int search = 2;
  static constexpr int images = 3;
  static constexpr int order = images * width;

  /// The Rayleigh-Ritz step on the three blocks. Returns the Ritz values.
  Eigen::VectorXd advance() {
    Eigen::MatrixXd gram(order, order);
    Eigen::MatrixXd projected(order, order);
    for (int b = 0; b < images; ++b) {
      gram.block(b * width, 0, width, (b + 1) * width) = basis_.overlaps(b, 0, b + 1);
      projected.block(b * width, 0, width, (b + 1) * width) = basis_.overlaps(images + b, 0, b + 1);
    }
    gram.triangularView<Eigen::StrictlyUpper>() = gram.transpose();
    projected.triangularView<Eigen::StrictlyUpper>() = projected.transpose();
    if (!gram.allFinite() || !projected.allFinite()) return {};

    // An orthonormal basis of their span, without the directions that are all but dependent.
    const Eigen::VectorXd unit = gram.diagonal().cwiseMax(1e-280).cwiseSqrt().cwiseInverse();
    const Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> spread(
        Eigen::MatrixXd(unit.asDiagonal() * gram * unit.asDiagonal()));
    const Eigen::Index rank = (spread.eigenvalues().array() > 1e-10).count();
    if (rank < width) return {};
    const Eigen::MatrixXd frame =
        unit.asDiagonal() * spread.eigenvectors().rightCols(rank) *
        spread.eigenvalues().tail(rank).cwiseSqrt().cwiseInverse().asDiagonal();
    const Eigen::MatrixXd half = projected.lazyProduct(frame);
    const Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> ritz(
        Eigen::MatrixXd(frame.transpose().lazyProduct(half)));

    Eigen::MatrixXd mixing(2 * width, order);
    mixing.topRows(width) = frame.lazyProduct(ritz.eigenvectors().leftCols(width)).transpose();
    mixing.bottomRows(width) = mixing.topRows(width);
    mixing.bottomLeftCorner(width, width).setZero();
    basis_.template recombine<2>(0, mixing);
    basis_.template recombine<2>(images, mixing);
    return ritz.eigenvalues();
  }

  BlockBasis<width> basis_;
};

}  // namespace specsync::detail
