#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <Eigen/SparseCore>
#include <vector>

#include "specsync/detail/graph/id_index.hpp"
#include "specsync/pose_graph.hpp"

// Of the graph's measurements(). Rows and columns follow its poses, by ascending id.

namespace specsync {
namespace detail {

template <int size, int d, class Transport>
Eigen::SparseMatrix<double> laplacian(const PoseGraph<d>& graph, double Weights::*which,
                                      const Transport& transport) {
  const IdIndex index = index_poses(factors_of(graph));
  std::vector<Eigen::Triplet<double>> entries;
  for (const auto& edge : graph.measurements()) {
    const double weight = edge.weights.*which;
    const int from = size * index[edge.from];
    const int to = size * index[edge.to];
    for (int a = 0; a < size; ++a) {
      entries.emplace_back(from + a, from + a, weight);
      entries.emplace_back(to + a, to + a, weight);
      for (int b = 0; b < size; ++b) {
        entries.emplace_back(from + a, to + b, -weight * transport(edge, a, b));
        entries.emplace_back(to + b, from + a, -weight * transport(edge, a, b));
      }
    }
  }
  const Eigen::Index order = Eigen::Index{size} * index.size();
  Eigen::SparseMatrix<double> matrix(order, order);
  matrix.setFromTriplets(entries.begin(), entries.end());
  return matrix;
}

inline constexpr auto no_transport = [](const auto&, int, int) { return 1.0; };

}  // namespace detail

/// dn x dn, with the block -kappa R_ij for each edge.
template <int d>
Eigen::SparseMatrix<double> connection_laplacian(const PoseGraph<d>& graph) {
  return detail::laplacian<d>(graph, &Weights::kappa,
                              [](const auto& edge, int a, int b) { return edge.rotation(a, b); });
}

/// n x n, of the graph weighted by kappa.
template <int d>
Eigen::SparseMatrix<double> rotation_weight_laplacian(const PoseGraph<d>& graph) {
  return detail::laplacian<1>(graph, &Weights::kappa, detail::no_transport);
}

/// n x n, of the graph weighted by tau.
template <int d>
Eigen::SparseMatrix<double> translation_weight_laplacian(const PoseGraph<d>& graph) {
  return detail::laplacian<1>(graph, &Weights::tau, detail::no_transport);
}

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
