#pragma once

#include "online_support.hpp"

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
    const P error = (from * measured.template cast<T>()).inverse() * to;
    Eigen::Vector<T, size> vector;
    vector.template head<d>() = error.translation();
    if constexpr (d == 2) {
      using std::atan2;
      vector[2] = atan2(error(1, 0), error(0, 0));
    } else {
      vector.template tail<3>() = rotation_vector(error.linear());
    }
    return std::sqrt(weight) * vector;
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
    return matrix * (VectorXd(2 + length) << pose.translation(), vector).finished() - measured;
  }

  Eigen::Matrix<double, rows, 3 + length> jacobian(const Pose<2>& pose,
                                                   const Vector& /*vector*/) const {
    MatrixXd all(rows, 3 + length);
    all << matrix.leftCols(2) * MatrixXd(pose.linear()), VectorXd::Zero(rows),
        matrix.rightCols(length);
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

  template <class P, class Point>
  Point operator()(const P& pose, const Point& point) const {
    return 10.0 * (pose.inverse() * point - seen);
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
