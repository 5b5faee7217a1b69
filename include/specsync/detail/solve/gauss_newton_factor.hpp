#pragma once

#include "specsync/detail/solve/local_model.hpp"

namespace specsync::detail {

/// The factor of the Gauss-Newton matrix in the poses' own degrees of freedom, on Q's pattern.
/// Q^-1 lets a step shear and scale the blocks, so it preconditions poorly where long lever arms
/// make that much cheaper than turning them. This does not, but it holds near one point only.
///
/// The unknowns of a pose are its shift, and its turn w in the world frame: R moves by hat(w) R.
template <int d>
class GaussNewtonFactor {
 public:
  explicit GaussNewtonFactor(const QuadraticForm<d>& form)
      : form_(form), matrix_(*form.pattern()) {}

  /// The time of a factorization in conjugate-gradient steps, from costs measured in nanoseconds.
  static double price_in_solves(const QuadraticForm<d>& form) {
    const Pattern& pattern = *form.pattern();
    const auto blocks = static_cast<double>(pattern.blocks());
    return 8 + (d == 2 ? 4 : 20) * pattern.work() / (8 * blocks + 60.0 * pattern.size());
  }

  bool factorize(const PaddedStack<d>& point, double shift) {
    matrix_.set_zero();
    for (const auto& edge : form_.network().edges) {
      const auto [kappa, tau] = edge.weights;
      const Lever lever =
          lever_of(point.template block<d, d>(0, edge.from * d) * edge.translation());
      Block own = Block::Zero();
      own.diagonal().template head<d>().setConstant(tau);
      own.diagonal().template tail<turns>().setConstant(2 * kappa);
      matrix_.diagonal(edge.to) += own;
      own.template bottomLeftCorner<turns, d>() = tau * lever.transpose();
      matrix_.add(edge.from, edge.to, -own);
      own.template topRightCorner<d, turns>() = tau * lever;
      own.template bottomRightCorner<turns, turns>() += tau * lever.transpose() * lever;
      matrix_.diagonal(edge.from) += own;
    }
    for (int i = 0; i < form_.network().size(); ++i) {
      auto diagonal = matrix_.diagonal(i);
      diagonal.diagonal().template tail<turns>().array() += shift;
      if (!form_.has_translations()) diagonal.diagonal().template head<d>().setOnes();
    }
    form_.anchor(matrix_, 0, d);
    return matrix_.factorize();
  }

  /// Replaces a tangent vector at `point` by its solution.
  void solve(const PaddedStack<d>& point, PaddedStack<d>& vector) {
    const Pattern& pattern = *form_.pattern();
    work_.setZero(size, pattern.size());
    for (int i = 0; i < pattern.size(); ++i) {
      const Rotation<d> moment =
          vector.template block<d, d>(0, i * d) * point.template block<d, d>(0, i * d).transpose();
      auto turn = work_.col(pattern.position_of(i)).template tail<turns>();
      turn[turns - 1] = moment(1, 0) - moment(0, 1);
      if constexpr (d == 3) {
        turn.template head<2>() << moment(2, 1) - moment(1, 2), moment(0, 2) - moment(2, 0);
      }
    }
    matrix_.template solve<1>(work_.data());
    for (int i = 0; i < pattern.size(); ++i) {
      const auto turn = work_.col(pattern.position_of(i)).template tail<turns>();
      for (int k = i * d; k < (i + 1) * d; ++k) {
        vector.col(k).template head<d>() = lever_of(point.col(k).template head<d>()) * turn;
      }
    }
  }

 private:
  static constexpr int size = pose_freedom<d>;
  static constexpr int turns = size - d;
  using Block = typename BlockCholesky<size>::Block;
  using Lever = Eigen::Matrix<double, d, turns>;

  /// The matrix that takes a turn w to hat(w) v.
  static Lever lever_of(const Translation<d>& v) {
    if constexpr (d == 2) {
      return {-v.y(), v.x()};
    } else {
      return (Lever() << 0, v.z(), -v.y(), -v.z(), 0, v.x(), v.y(), -v.x(), 0).finished();
    }
  }

  const QuadraticForm<d>& form_;
  BlockCholesky<size> matrix_;
  Stack<size> work_;
};

}  // namespace specsync::detail
