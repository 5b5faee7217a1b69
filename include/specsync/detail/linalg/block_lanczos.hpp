#pragma once

#include <Eigen/Cholesky>
#include <Eigen/Eigenvalues>
#include <algorithm>
#include <cmath>

#include "specsync/detail/linalg/block_basis.hpp"
#include "specsync/detail/linalg/krylov.hpp"

namespace specsync::detail {

/// Thick-restart block Lanczos for the `count` largest eigenpairs of a positive definite operator.
/// A single vector sees one direction of each eigenspace, and so can miss a copy of a repeated
/// eigenvalue. A generic block of at least `count` vectors sees every copy that is wanted.
template <int count>
class BlockLanczos {
 public:
  static constexpr int width = padded<count>;

  /// `size` must exceed the basis, which has at most 28 vectors.
  BlockLanczos(Eigen::Index size, int threads)
      : max_blocks_((size > large ? 16 : max_order) / width),
        basis_(max_blocks_ + 1, size, threads) {}

  /// No pairs if their relative residuals do not reach `tolerance` in `max_products`.
  RitzPairs largest(const RowOperator& apply, double tolerance, int max_products) {
    RitzPairs pairs;
    fill_generic(basis_[0], basis_.block_length(), 0);
    if (!normalize(0, basis_.overlaps(0, 0, 1))) return pairs;
    Eigen::MatrixXd projected = Eigen::MatrixXd::Zero(max_order, max_order);
    bool converging = false;
    int first_coupled = 0;  // in exact arithmetic a product has no part along earlier blocks
    for (int blocks = 1; pairs.products < max_products; ++blocks) {
      apply(basis_[blocks - 1], basis_[blocks]);
      ++pairs.products;
      const int order = blocks * width;
      auto coupling = projected.block(order - width, 0, width, order);
      const Squares coupled = basis_.overlaps(blocks, first_coupled, blocks);
      coupling.rightCols(coupled.cols()) = coupled;
      Square gram = basis_.overlaps(blocks, blocks, blocks + 1, coupled, first_coupled);
      if (!gram.allFinite()) break;
      // Orthogonality is lost by cancellation, as pairs converge, and steadily over the restarts;
      // only then is a full pass due.
      const bool cancelled = !is_definite(gram - 1e-6 * coupled.squaredNorm() * Square::Identity());
      if (cancelled || converging || pairs.products > safe_products) {
        const Squares leftover = basis_.overlaps(blocks, 0, blocks);
        gram = basis_.overlaps(blocks, blocks, blocks + 1, leftover);
        coupling += leftover;
      }

      const Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> ritz(
          Eigen::MatrixXd(projected.topLeftCorner(order, order)));
      const Eigen::VectorXd values = ritz.eigenvalues().reverse();
      const Eigen::MatrixXd mixing = ritz.eigenvectors().rowwise().reverse().transpose();
      const Square tails = mixing.template topRightCorner<width, width>();
      const Square squares = tails * gram * tails.transpose();
      const Eigen::VectorXd residuals = squares.diagonal().head(count).cwiseAbs().cwiseSqrt();
      if ((residuals.array() < tolerance * values.head(count).array()).all()) {
        return {values.head(count), residuals, purified(mixing, values), pairs.products};
      }

      converging = converging || squares.diagonal().minCoeff() < 1e-14 * values[0] * values[0];
      if (!normalize(blocks, gram)) break;
      first_coupled = blocks - 1;
      if (blocks == max_blocks_) {
        basis_.template recombine<kept_order / width>(0, mixing.topRows(kept_order));
        blocks = kept_order / width;
        basis_.swap(max_blocks_, blocks);
        projected.setZero();
        projected.diagonal().head(kept_order) = values.head(kept_order);
        first_coupled = 0;
      }
    }
    return pairs;
  }

 private:
  using Square = typename BlockBasis<width>::Square;
  using Squares = typename BlockBasis<width>::Squares;
  static constexpr int max_order = 24;
  static constexpr int kept_order = 8;
  static constexpr int safe_products = 12;
  static constexpr Eigen::Index large = 200'000;  // from here, memory costs more than restarts

  static bool is_definite(const Square& matrix) { return matrix.llt().info() == Eigen::Success; }

  /// Makes a block orthonormal, given its Gram matrix. Where its rows are dependent, the magnified
  /// rounding noise becomes a new direction. False if there is not even noise.
  bool normalize(int block, Square gram) {
    for (int attempt = 0; attempt < 5; ++attempt) {
      const Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> spread{Eigen::MatrixXd(gram)};
      const Eigen::Matrix<double, width, 1> squares = spread.eigenvalues();
      const Square axes = spread.eigenvectors();
      const double top = squares[width - 1];
      if (!(top > 0)) return false;
      basis_.transform(
          block,
          squares.cwiseMax(1e-15 * top).cwiseSqrt().cwiseInverse().asDiagonal() * axes.transpose());
      if (squares[0] > 1e-4 * top) return true;
      gram = basis_.overlaps(block, block, block + 1,
                             block > 0 ? basis_.overlaps(block, 0, block) : Squares());
    }
    return false;
  }

  /// x A / value for each Ritz vector x. That is one more step at no cost, since the residual is
  /// at hand, and it damps the rough error to which a cost is most sensitive.
  Eigen::MatrixXd purified(const Eigen::MatrixXd& mixing, const Eigen::VectorXd& values) {
    Eigen::MatrixXd extended = Eigen::MatrixXd::Zero(width, mixing.cols() + width);
    extended.leftCols(mixing.cols()) = mixing.topRows(width);
    for (int k = 0; k < count; ++k) {
      extended.row(k).tail(width) = mixing.row(k).tail(width) / values[k];
    }
    basis_.template recombine<1>(0, extended);
    return basis_.template extract_rows<count>();
  }

  int max_blocks_;
  BlockBasis<width> basis_;
};

}  // namespace specsync::detail
