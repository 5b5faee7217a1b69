#pragma once

#include "online_support.hpp"

// These use plain loops, since Eigen's expressions compile anew for each number of derivatives.

namespace specsync::testing {

/// The library's own relative pose, for an information of `weight` times the identity.
template <int d>
struct Between {
  using Variables = specsync::Variables<Pose<d>, Pose<d>>;
  static constexpr int size = pose_freedom<d>;
  Pose<d> measured;
  double weight;

  template <class P, class T = typename P::Scalar>
  Eigen::Vector<T, size> operator()(const P& from, const P& to) const {
    const Pose<d> back = measured.inverse();
    Eigen::Matrix<T, d, d + 1> error;  // inverse(from measured) to
    for (int k = 0; k < d * (d + 1); ++k) {
      const int col = k / d;
      error(k % d, col) = col == d ? back(k % d, d) : 0;
      for (int j = 0; j < d * d; ++j) {
        error(k % d, col) += back(k % d, j / d) * from(j % d, j / d) *
                             (col == d ? to(j % d, d) - from(j % d, d) : to(j % d, col));
      }
    }
    Eigen::Vector<T, size> vector;
    if constexpr (d == 2) {
      using std::atan2;
      vector[2] = atan2(error(1, 0), error(0, 0));
    } else {
      const Eigen::Vector3<T> turn = rotation_vector(Eigen::Matrix3<T>(error.data()));
      for (int k = 0; k < d; ++k) vector[d + k] = turn[k];
    }
    for (int k = 0; k < size; ++k) {
      vector[k] = std::sqrt(weight) * (k < d ? error(k, d) : vector[k]);
    }
    return vector;
  }
};

/// Any number of rows A x - b on a planar pose's position and on a vector, with a Jacobian by hand.
template <int rows, int length>
struct Linear {
  using Vector = Eigen::Vector<double, length>;
  using Variables = specsync::Variables<Pose<2>, Vector>;
  static constexpr int size = rows;
  MatrixXd matrix;
  VectorXd measured;

  Eigen::Vector<double, rows> operator()(const Pose<2>& pose, const Vector& vector) const {
    Eigen::Vector<double, rows> errors;
    for (int row = 0; row < rows; ++row) {
      errors[row] = -measured[row];
      for (int k = 0; k < 2 + length; ++k) {
        errors[row] += matrix(row, k) * (k < 2 ? pose(k, 2) : vector[k - 2]);
      }
    }
    return errors;
  }

  Eigen::Matrix<double, rows, 3 + length> jacobian(const Pose<2>& pose,
                                                   const Vector& /*vector*/) const {
    Eigen::Matrix<double, rows, 3 + length> all;
    for (int row = 0; row < rows; ++row) {
      for (int k = 0; k < 2; ++k) {
        all(row, k) = matrix(row, 0) * pose(0, k) + matrix(row, 1) * pose(1, k);
      }
      for (int k = 2; k < 3 + length; ++k) all(row, k) = k == 2 ? 0 : matrix(row, k - 1);
    }
    return all;
  }
};

/// Any function of a planar pose's x and of a number.
struct OfX {
  using Variables = specsync::Variables<Pose<2>, double>;
  using Number = detail::Dual<4>;
  static constexpr int size = 1;
  static constexpr const char* name = "OfX";
  std::function<Number(Number, Number)> function;

  template <class P, class T>
  T operator()(const P& pose, const T& number) const {
    if constexpr (std::is_same_v<T, double>) {
      return function(pose(0, 2), number).value;
    } else {
      return function(pose(0, 2), number);
    }
  }
};

/// A landmark or a variable, as a planar pose sees it.
struct Sees {
  using Variables = specsync::Variables<Pose<2>, Translation<2>>;
  static constexpr int size = 2;
  Translation<2> seen;
  double scale = 10;  ///< one over the standard deviation

  template <class P, class Point>
  Point operator()(const P& pose, const Point& point) const {
    Point error;
    for (int k = 0; k < 2; ++k) {
      error[k] = scale * (pose(0, k) * (point[0] - pose(0, 2)) +
                          pose(1, k) * (point[1] - pose(1, 2)) - seen[k]);
    }
    return error;
  }
};

/// Poses 0..n-1, a metre apart along x, with a standard deviation of 0.1 on each axis of a step.
template <class Graph>
void add_straight_drive(Graph& graph, Id n) {
  for (Id i = 1; i < n; ++i) {
    graph.add(i - 1, i, Pose<2>(Eigen::Translation2d(1, 0)), 100 * Information<2>::Identity());
  }
}

template <int d>
Options<d> covariance_options() {
  Options<d> options = with_full_information<d>();
  options.covariances = true;
  return options;
}

}  // namespace specsync::testing
