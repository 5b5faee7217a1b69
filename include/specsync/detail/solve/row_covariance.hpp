#pragma once

#include <algorithm>
#include <array>
#include <utility>

#include "specsync/detail/factors/residual.hpp"
#include "specsync/detail/factors/values.hpp"
#include "specsync/detail/linalg/selected_inverse.hpp"
#include "specsync/detail/solve/added_chi2.hpp"

// The covariance of a residual's prediction or of a variable, which may be larger than a block.

namespace specsync::detail {

/// B^T H^-1 B for as many columns as a pose has unknowns.
template <int d>
using InverseForm = Callback<PoseMatrix<d>(const SparseColumns&)>;

/// Rows of any number on some nodes: `gradient(row, k)` is by the twist of node k.
template <int d>
struct Rows {
  int count;
  Adjacency::Neighbours nodes;  ///< negative ones are fixed
  const Twist<d>* gradients;

  static Rows of(const ResidualModel<d>& model) {
    return {model.rows(), {model.nodes, model.nodes + model.arguments()}, model.gradients};
  }

  /// With the row `picked[col]` as each column, or zeros for one beyond the last.
  SPECSYNC_DETAIL_COLD SparseColumns columns(const std::array<int, pose_freedom<d>>& picked,
                                             double factor = 1) const {
    SparseColumns load;
    for (Index k = 0; k < nodes.size(); ++k) {
      if (nodes.first[k] < 0) continue;
      PoseMatrix<d> block{};
      for (int col = 0; col < pose_freedom<d>; ++col) {
        if (picked[col] < count) {
          block.set_part(0, col, factor * gradients[picked[col] * nodes.size() + k]);
        }
      }
      load.add(nodes.first[k], block);
    }
    return load;
  }

  /// J H^-1 J^T. More rows than one form takes are cut into groups of half that, and taken in
  /// pairs.
  SPECSYNC_DETAIL_COLD Dense covariance(InverseForm<d> form) const {
    constexpr int size = pose_freedom<d>;
    const int group = count <= size ? size : size / 2;
    Dense whole(count, count);
    for (int first = 0; first == 0 || first + group < count; first += group) {
      for (int second = first + group; second == first + group || second < count; second += group) {
        std::array<int, size> picked;
        for (int k = 0; k < size; ++k) picked[k] = k < group ? first + k : second + k - group;
        const PoseMatrix<d> part = form(columns(picked));
        for (int k = 0; k < size * size; ++k) {
          if (std::max(picked[k % size], picked[k / size]) < count) {
            whole(picked[k % size], picked[k / size]) = part[k];
          }
        }
      }
    }
    return whole;
  }
};

/// What a residual with those errors adds to chi2.
template <int d>
SPECSYNC_DETAIL_COLD Added added_by_rows(const Rows<d>& rows, Vector errors, InverseForm<d> form,
                                         Fitted fitted) {
  Dense identity(rows.count, rows.count);
  for (int k = 0; k < rows.count; ++k) identity(k, k) = 1;
  Vector scratch(Index{rows.count} * (rows.count + 2));
  const double chi2 = dot(errors, errors);
  return added_by_offset(chi2, {rows.count, identity.data(), errors.data()},
                         rows.covariance(form).data(), fitted, scratch.data());
}

/// The rows that pick the unknowns of a variable, each in its block's own axes.
template <int d>
struct VariableRows {
  Buffer<int> nodes;
  Buffer<Twist<d>> gradients;

  SPECSYNC_DETAIL_COLD VariableRows(Buffer<int> blocks, const unsigned* unknowns,
                                    const Values<d>& at)
      : nodes(std::move(blocks)) {
    for (Index k = 0; k < nodes.size() * pose_freedom<d>; ++k) {
      const Index block = k / pose_freedom<d>;
      Twist<d> step{};
      step[static_cast<int>(k % pose_freedom<d>)] = 1;
      if ((unknowns[block] >> k % pose_freedom<d> & 1U) == 0) continue;
      for (Index other = 0; other < nodes.size(); ++other) {
        gradients.push_back(other == block ? in_world_axes(at.value(nodes[block]), step)
                                           : Twist<d>{});
      }
    }
  }

  Rows<d> rows() const {
    return {static_cast<int>(gradients.size() / nodes.size()),
            {nodes.begin(), nodes.end()},
            gradients.data()};
  }
};

/// The same for a pose, in those axes, and for its scale. A fixed pose is `absent`.
template <int d>
struct SimilarityRows {
  std::array<int, 2> nodes;
  std::array<Twist<d>, 2 * similarity_freedom<d>> gradients{};

  SPECSYNC_DETAIL_COLD SimilarityRows(int pose, int scale, const Small<d, d>& axes)
      : nodes{pose, scale} {
    for (int k = 0; k < pose_freedom<d>; ++k) {
      gradients[2 * k][k] = 1;
      gradients[2 * k] = in_world_axes<d>({axes, {}}, gradients[2 * k]);
    }
    gradients.back()[0] = 1;
  }

  Rows<d> rows() const {
    return {similarity_freedom<d>, {nodes.data(), nodes.data() + nodes.size()}, gradients.data()};
  }
};

}  // namespace specsync::detail
