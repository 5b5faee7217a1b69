#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/factors/edge_model.hpp"
#include "specsync/detail/graph/indexed_graph.hpp"

// The linearized cost of many edges: its gradient, and its Gauss-Newton matrix.

namespace specsync::detail {

template <int d>
struct Linearization {
  Buffer<LinearizedEdge<d>> edges;  ///< a residual's proxy has only its arms and its hold here
  ResidualModels<d> residuals;

  const LinearizedEdge<d>& operator[](Index e) const { return edges[e]; }

  LinearizedEdge<d>* room_for(const Buffer<Edge<d>>& list) {
    if (edges.size() != list.size()) edges = Buffer<LinearizedEdge<d>>(list.size(), list.arena());
    return edges.data();
  }
};

template <int d>
SPECSYNC_DETAIL_COLD void add_gradient(const ResidualModels<d>& models, double* gradient) {
  for (const ResidualModel<d>& model : models) {
    for (int row = 0; row < model.rows(); ++row) {
      model.add_row(row, model.weight * model.errors()[row], gradient);
    }
  }
}

/// Adds a gradient by an edge's relative twist to that by each node's twist.
template <int d>
SPECSYNC_DETAIL_INLINE void add_pull(const Edge<d>& edge, const LinearizedEdge<d>& linear,
                                     const Twist<d>& pull, Vector& gradient) {
  adjoint_transport<d>(pull, linear.to_arm).add_to(twist_at<d>(gradient.data(), edge.to));
  adjoint_transport<d>(pull, linear.from_arm)
      .subtract_from(twist_at<d>(gradient.data(), edge.from));
}

/// The gradient of the whole cost by each node's twist.
template <int d>
SPECSYNC_DETAIL_FLAT void gather_gradient(const Buffer<Edge<d>>& edges,
                                          const Linearization<d>& linearized, Vector& gradient) {
  gradient.set_zero();
  for (Index e = 0; e < edges.size(); ++e) {
    add_pull(edges[e], linearized[e], linearized[e].gradient, gradient);
  }
  add_gradient(linearized.residuals, gradient.data());
}

/// Adds one edge's part of the Gauss-Newton matrix to the blocks of its link.
template <int d, class LinkBlocks>
SPECSYNC_DETAIL_INLINE void add_hessian(Shape shape, const LinearizedEdge<d>& linear,
                                        const LinkBlocks& blocks) {
  PoseMatrix<d> coupling = times_transport<d>(linear.hessian, linear.from_arm).transposed();
  blocks.from.add(times_transport<d>(coupling, linear.from_arm));
  PoseMatrix<d> to = linear.hessian;
  if (shape == Shape::mounted) {
    coupling = times_transport<d>(coupling, linear.to_arm);
    to = times_transport<d>(times_transport<d>(to, linear.to_arm).transposed(), linear.to_arm);
  }
  blocks.to.add(to);
  blocks.between.add(-1 * coupling);
}

/// Adds the edges' Gauss-Newton matrix. `couples` says which edges get their off-diagonal block,
/// and is null for all.
template <int d, class Matrix>
SPECSYNC_DETAIL_APART void assemble(const Buffer<Edge<d>>& edges,
                                    const LinearizedEdge<d>* linearized, const bool* couples,
                                    Matrix& matrix) {
  const auto add = [&](Index e, const typename Matrix::LinkBlocks& blocks) {
    add_hessian(edges[e].shape, linearized[e], blocks);
  };
  vectorized_if<d == 3>([&] { matrix.assemble(edges, couples, add); });
}

/// The same for one residual, without the blocks between its nodes unless it `couples` them.
template <int d, class Matrix>
SPECSYNC_DETAIL_APART void assemble(const ResidualModel<d>& model, bool couples, Matrix& matrix) {
  for (int a = 0; a < model.arguments(); ++a) {
    if (model.nodes[a] < 0) continue;
    matrix.diagonal(model.nodes[a]).add(model.hessian(a, a));
    for (int b = 0; couples && b < a; ++b) {
      if (model.nodes[b] >= 0) {
        matrix.between({model.nodes[a], model.nodes[b]}).add(model.hessian(a, b));
      }
    }
  }
}

}  // namespace specsync::detail
