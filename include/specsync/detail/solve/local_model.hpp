#pragma once

#include <array>

#include "specsync/detail/solve/quadratic_form.hpp"
#include "specsync/projection.hpp"

namespace specsync::detail {

template <int rows>
double inner(const Stack<rows>& a, const Stack<rows>& b) {
  return a.reshaped().dot(b.reshaped());
}

/// Rotations, with a zero row below them where that fills a register.
template <int d>
using PaddedStack = Stack<padded<d>>;

template <int rows, int d>
Stack<rows> with_rows(const Stack<d>& blocks) {
  Stack<rows> taller = Stack<rows>::Zero(rows, blocks.cols());
  taller.template topRows<d>() = blocks;
  return taller;
}

/// The second-order model of tr(X Q X^T) at a point X whose rows x d blocks have orthonormal
/// columns: f + 2 <gradient, V> + <V, hessian(V)>. With rows = padded<d> the blocks are rotations.
template <int d, int rows>
class LocalModel {
 public:
  using Point = Stack<rows>;

  LocalModel(const QuadraticForm<d>& form, const Point& point)
      : form_(form), point_(point), gradient_(form.times(point)), multipliers_(d, point.cols()) {
    for_each_block([&](Eigen::Index at) {
      double* multiplier = multipliers_.data() + at / rows * d;
      remove_normal_part(gradient_.data() + at, point_.data() + at, multiplier);
    });
  }

  const Point& point() const { return point_; }
  const Point& gradient() const { return gradient_; }

  /// Lambda = SymBlockDiag(Q X^T X), its blocks side by side.
  const Stack<d>& multipliers() const { return multipliers_; }

  void project(Point& vector) const {
    for_each_block([&](Eigen::Index at) {
      std::array<double, area> unused;
      remove_normal_part(vector.data() + at, point_.data() + at, unused.data());
    });
  }

  /// out = in (Q - Lambda).
  template <int count>
  void multiply_by_slack(const double* in, double* out) const {
    form_.template multiply_by<count>(in, out);
    vectorized([&] {
      for (Eigen::Index at = 0; at < point_.cols(); at += d) {
        multiply<count, d, d, Store::subtract>(out + at * count, in + at * count,
                                               multipliers_.data() + at * d);
      }
    });
  }

  void hessian(const Point& tangent, Point& out) const {
    multiply_by_slack<rows>(tangent.data(), out.data());
    project(out);
  }

  Point retract(const Point& tangent) const {
    Point moved = point_ + tangent;
    for (Eigen::Index i = 0; i < moved.cols() / d; ++i) {
      auto block = block_at<d>(moved, i);
      if constexpr (rows == padded<d>) {
        block.template topRows<d>() = project_to_rotation<d>(block.template topRows<d>());
      } else {
        Eigen::SelfAdjointEigenSolver<Rotation<d>> gram;
        gram.computeDirect(block.transpose() * block);
        block = block * gram.operatorInverseSqrt();
        // The closed form is short of digits where eigenvalues nearly coincide.
        block = block * (1.5 * Rotation<d>::Identity() - 0.5 * block.transpose() * block);
      }
    }
    return moved;
  }

 private:
  static constexpr int area = d * d;
  static constexpr int used_rows = rows - (rows == padded<d> ? padded<d> - d : 0);

  template <class Body>
  void for_each_block(const Body& body) const {
    vectorized([&] {
      for (Eigen::Index at = 0; at < point_.size(); at += Eigen::Index{rows} * d) body(at);
    });
  }

  /// vector -= block * symmetric, where symmetric = sym(block^T vector).
  static void remove_normal_part(double* vector, const double* block, double* symmetric) {
    for (int a = 0; a < d; ++a) {
      for (int b = a; b < d; ++b) {
        double sum = 0;
        for (int r = 0; r < used_rows; ++r) {
          sum += block[a * rows + r] * vector[b * rows + r] +
                 block[b * rows + r] * vector[a * rows + r];
        }
        symmetric[a * d + b] = symmetric[b * d + a] = sum / 2;
      }
    }
    multiply<rows, d, d, Store::subtract>(vector, block, symmetric);
  }

  const QuadraticForm<d>& form_;
  Point point_;
  Point gradient_;
  Stack<d> multipliers_;
};

}  // namespace specsync::detail
