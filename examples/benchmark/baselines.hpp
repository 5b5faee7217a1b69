#pragma once

#include <Eigen/SparseCholesky>
#include <fstream>
#include <specsync/specsync.hpp>
#include <sstream>
#include <string>
#include <vector>

#ifdef SPECSYNC_HAVE_SPQR
#include <Eigen/SPQRSupport>
#endif

// What the library is measured against, written the way an Eigen user would.

namespace examples {

using Sparse = Eigen::SparseMatrix<double>;

template <int d>
specsync::Rotation<d> project_by_jacobi_svd(const specsync::Rotation<d>& block) {
  const Eigen::JacobiSVD<specsync::Rotation<d>> svd(block,
                                                    Eigen::ComputeFullU | Eigen::ComputeFullV);
  specsync::Translation<d> signs = specsync::Translation<d>::Ones();
  signs[d - 1] = (svd.matrixU() * svd.matrixV().transpose()).determinant();
  return svd.matrixU() * signs.asDiagonal() * svd.matrixV().transpose();
}

/// The least-squares solution of a x = b.
using LeastSquares = Eigen::MatrixXd (*)(const Sparse& a, const Eigen::MatrixXd& b);

inline Eigen::MatrixXd by_normal_equations(const Sparse& a, const Eigen::MatrixXd& b) {
  const Eigen::MatrixXd right = a.transpose() * b;
  return Eigen::SimplicialLDLT<Sparse>(a.transpose() * a).solve(right);
}

#ifdef SPECSYNC_HAVE_SPQR
/// Sparse QR, as in SE-Sync; but one factor serves all d columns here, which is kinder to it.
inline Eigen::MatrixXd by_spqr(const Sparse& a, const Eigen::MatrixXd& b) {
  const Eigen::SPQR<Sparse> factor(a);
  Eigen::MatrixXd x(a.cols(), b.cols());
  for (Eigen::Index k = 0; k < b.cols(); ++k) x.col(k) = factor.solve(Eigen::VectorXd(b.col(k)));
  return x;
}
#endif

/// Chordal rotations and their translations, for a connected graph with the ids 0..n-1. Returns the
/// translations, one to a row.
template <int d>
Eigen::MatrixXd chordal_baseline(const specsync::PoseGraph<d>& graph, int n, LeastSquares solve) {
  const auto m = static_cast<int>(graph.size());
  std::vector<Eigen::Triplet<double>> turn_entries;
  std::vector<Eigen::Triplet<double>> shift_entries;
  for (int e = 0; e < m; ++e) {
    const auto& edge = graph.measurements()[e];
    const auto from = static_cast<int>(edge.from);
    const auto to = static_cast<int>(edge.to);
    const double root = std::sqrt(edge.weights.kappa);
    for (int a = 0; a < d; ++a) {
      turn_entries.emplace_back(e * d + a, to * d + a, root);
      for (int b = 0; b < d; ++b) {
        turn_entries.emplace_back(e * d + a, from * d + b, -root * edge.rotation(b, a));
      }
    }
    shift_entries.emplace_back(e, to, std::sqrt(edge.weights.tau));
    shift_entries.emplace_back(e, from, -std::sqrt(edge.weights.tau));
  }
  Sparse turns(Eigen::Index{m} * d, Eigen::Index{n} * d);
  turns.setFromTriplets(turn_entries.begin(), turn_entries.end());
  const Eigen::MatrixXd transposes =
      solve(turns.rightCols(turns.cols() - d), -Eigen::MatrixXd(turns.leftCols(d)));
  std::vector<specsync::Rotation<d>> rotations{specsync::Rotation<d>::Identity()};
  for (Eigen::Index row = 0; row < transposes.rows(); row += d) {
    rotations.push_back(project_by_jacobi_svd<d>(transposes.middleRows<d>(row).transpose()));
  }

  Eigen::MatrixXd steps(m, d);
  for (int e = 0; e < m; ++e) {
    const auto& edge = graph.measurements()[e];
    steps.row(e) = std::sqrt(edge.weights.tau) * rotations[edge.from] * edge.translation;
  }
  Sparse shifts(m, n);
  shifts.setFromTriplets(shift_entries.begin(), shift_entries.end());
  return solve(shifts.rightCols(n - 1), steps);
}

/// Parses every number of a g2o file and builds nothing, so it flatters this way of reading.
inline double read_by_streams(const std::string& path) {
  std::ifstream file(path);
  double sum = 0;
  for (std::string line; std::getline(file, line);) {
    std::istringstream fields(line);
    std::string tag;
    fields >> tag;
    for (double value = 0; fields >> value;) sum += value;
  }
  return sum;
}

}  // namespace examples
