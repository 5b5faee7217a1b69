#pragma once

#include "specsync/detail/linalg/block_cholesky.hpp"
#include "specsync/detail/spectral/numerics/scales.hpp"

// The paper's matrices (its Appendix A), edge by edge. The rotation connection Laplacian L has the
// block -kappa R_ij for each edge, and the sum of a pose's kappa on its diagonal. With the
// Laplacian L_tau of the weights tau, the whole cost is tr([R t] M [R t]^T), where
//
//     M = [ L + Sigma   V^T   ]
//         [ V           L_tau ]

namespace specsync::detail {

/// Adds an edge's part of Y L, for d rows.
template <int d>
SPECSYNC_DETAIL_INLINE void add_connection_product(const Edge<d>& edge, const double* y,
                                                   double* out) {
  if (!edge.has_rotation()) return;
  edge.add_rotation_gradient(edge.weights.kappa * edge.template rotation_residual<d>(y), out);
}

/// With W = diag(kappa I, tau), an edge adds A W A^T, B W B^T and -A W B^T.
template <int size, int d, class LinkBlocks>
SPECSYNC_DETAIL_COLD void add_general(const Edge<d>& edge, const LinkBlocks& blocks) {
  const auto [a, b] = edge.template sides<size>();
  for (int k = 0; k < size * size * size; ++k) {
    const int row = k % size;
    const int col = k / size % size;
    const int term = k / size / size;
    blocks.from(row, col) += edge.weight_of(term) * a(row, term) * a(col, term);
    blocks.to(row, col) += edge.weight_of(term) * b(row, term) * b(col, term);
    blocks.between(row, col) -= edge.weight_of(term) * a(row, term) * b(col, term);
  }
}

/// The same for B = I and an orthogonal Z, on the triangles that the factorization reads.
template <int size, int d, class LinkBlocks>
void add_rigid(const Edge<d>& edge, const LinkBlocks& blocks) {
  constexpr int height = padded<size>;
  const auto [kappa, tau] = edge.weights;
  const Small<d, d> rotation = edge.rotation();
  Small<d + 1> lever;
  lever.set_part(0, 0, edge.from_arm());
  lever[d] = 1;
  double* from = blocks.from.values;
  SPECSYNC_DETAIL_UNROLL
  for (int col = 0; col < size; ++col) {
    blocks.to.values[col * height + col] += col < d ? kappa : tau;
    if (col < d) from[col * height + col] += kappa;
    for (int row = col; size > d && row < size; ++row) {
      from[col * height + row] += tau * lever[row] * lever[col];
    }
  }
  for (int k = 0; k < d * d; ++k) blocks.between(k % d, k / d) -= kappa * rotation[k];
  for (int row = 0; size > d && row < size; ++row) blocks.between(row, d) -= tau * lever[row];
}

/// Adds an edge to the blocks of L, for size = d, or to those of M, for size = d + 1.
template <int size, int d, class LinkBlocks>
void add_blocks(const Edge<d>& edge, const LinkBlocks& blocks) {
  const bool is_rigid = edge.shape == Shape::rigid || edge.shape == Shape::point;
  is_rigid ? add_rigid<size>(edge, blocks) : add_general<size>(edge, blocks);
}

/// Adds the Laplacian of one kind of weight; given `couples`, only that of a Support.
template <int d>
SPECSYNC_DETAIL_APART void assemble_laplacian(const IndexedGraph<d>& graph, double Weights::*kind,
                                              const bool* couples, BlockCholesky<1>& matrix) {
  matrix.assemble(graph.edges, couples, [&](Index e, const BlockCholesky<1>::LinkBlocks& blocks) {
    const double weight = graph.edges[e].weights.*kind;
    blocks.between(0, 0) -= weight;
    if (couples == nullptr) return;  // the row sums give its diagonal
    blocks.from(0, 0) += (1 + Support::regularization) * weight + tiny;
    blocks.to(0, 0) += (1 + Support::regularization) * weight + tiny;
  });
}

}  // namespace specsync::detail
