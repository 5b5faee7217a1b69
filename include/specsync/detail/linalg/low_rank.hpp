#pragma once

#include <array>
#include <utility>
#include <vector>

#include "specsync/detail/linalg/clique_tree.hpp"
#include "specsync/detail/linalg/selected_inverse.hpp"

// Measurements that the factor L does not have yet, by Woodbury's identity. In the coordinates
// z = L^T step, the factor says z = y with unit covariance. Whitened measurements J step = -r say
// V z = -r, with V = J L^-T. Together they give
//
//     z = y + V^T S^-1 (-r - V y),   with the covariance I - V^T S^-1 V,   where S = I + V V^T.
//
// V is zero but on the paths from the measurements' nodes to the root.

namespace specsync::detail {

template <int d>
class LowRankUpdates {
 public:
  static constexpr int size = pose_freedom<d>;
  static constexpr int height = padded<size>;
  using Block = Small<height, size>;
  using Steps = ColumnSteps<size>;

  /// What the factor and the measurements here say of a linear map of the steps, which is given by
  /// its transpose.
  struct Prediction {
    Buffer<int> nodes;
    Buffer<Block> blocks;     ///< its row of V, for those nodes
    Buffer<Block> couplings;  ///< its row of the Cholesky factor of S, left of the diagonal
    Twist<d> mean{};
    PoseMatrix<d> covariance{};
    double variance_in_factor = 0;  ///< the trace of the covariance, by the factor alone
  };

  void make_room(Index nodes) {
    while (scratch_.size() < nodes) {
      scratch_.push_back({});
      slot_.push_back(absent);
      shifts_.push_back({});
    }
  }

  Index count() const { return static_cast<Index>(rows_.size()); }
  double work() const { return work_; }  ///< products of blocks that a new factor would have spared
  const Twist<d>& shift(int node) const { return shifts_[node]; }  ///< z - y

  SPECSYNC_DETAIL_APART Prediction predict(const CliqueTree<d>& tree, const SparseColumns& map) {
    const Buffer<int> path = path_of(tree, map);
    Index length = 0;
    for (const int c : path) length += tree[c].own;
    Prediction row{Buffer<int>::with_room(length), Buffer<Block>::with_room(length),
                   Buffer<Block>::with_room(count())};
    for (Index k = 0; k < map.nodes.size(); ++k) {
      scratch_[map.nodes[k]].set_part(0, 0,
                                      PoseMatrix<d>::at(&map.blocks[k * size * size]).transposed());
    }
    vectorized([&] {
      auto negated = Block::zero();
      for (const int c : path) solve_forward(tree[c], row, negated);
      for (int k = 0; k < size; ++k) row.variance_in_factor -= negated(k, k);
      couple(row);
      for (const Block& coupling : row.couplings) subtract(negated, -1 * coupling, coupling.values);
      row.covariance = -1 * negated.template part<size, size>(0, 0);
    });
    return row;
  }

  /// The covariance between two predictions, with nothing added in between.
  SPECSYNC_DETAIL_COLD PoseMatrix<d> covariance_between(const Prediction& a, const Prediction& b) {
    auto negated = Block::zero();
    for (int k = 0; k < a.nodes.size(); ++k) slot_[a.nodes[k]] = k;
    for (Index k = 0; k < b.nodes.size(); ++k) {
      const int slot = slot_[b.nodes[k]];
      if (slot != absent) subtract(negated, a.blocks[slot], b.blocks[k].values);
    }
    for (const int node : a.nodes) slot_[node] = absent;
    for (Index j = 0; j < count(); ++j) {
      subtract(negated, -1 * a.couplings[j], b.couplings[j].values);
    }
    return -1 * negated.template part<size, size>(0, 0);
  }

  /// Adds the measurement that the map equals -residual. False, with nothing added, if that is so
  /// much surer than the factor that S would lose too many digits.
  SPECSYNC_DETAIL_APART bool add(Prediction prediction, const Twist<d>& residual) {
    constexpr double most_variance = 1e9;  // which leaves seven digits
    Block pivot{};
    pivot.set_part(0, 0, PoseMatrix<d>::identity() + prediction.covariance);
    if (!(prediction.variance_in_factor < most_variance) ||
        !Steps::invert_cholesky_factor(pivot.values, 0)) {
      return false;
    }
    const Twist<d> innovation = (pivot * (-1 * residual - prediction.mean)).template part<size>(0);
    rows_.push_back({std::move(prediction), pivot, innovation});
    return true;
  }

  /// Brings shift() up to date.
  SPECSYNC_DETAIL_APART void solve() {
    zero_shifts();
    Buffer<Twist<d>> rests(count());
    for (Index j = 0; j < count(); ++j) rests[j] = rows_[j].innovation;
    vectorized([&] {
      for (Index j = count() - 1; j >= 0; --j) {
        const Prediction& row = rows_[j].prediction;
        Small<height> force{};
        Steps::solve_pivot(rows_[j].inverse_pivot.values, rests[j], force.values);
        for (Index i = 0; i < j; ++i) rests[i] -= adjoint(row.couplings[i], force);
        for (Index k = 0; k < row.nodes.size(); ++k) {
          shifts_[row.nodes[k]] += adjoint(row.blocks[k], force);
        }
        work_ += static_cast<double>(row.nodes.size()) / 2;
      }
    });
  }

  void clear() {
    zero_shifts();
    rows_.clear();
    work_ = 0;
  }

 private:
  struct Row {
    Prediction prediction;
    Block inverse_pivot;
    Twist<d> innovation;  ///< whitened
  };

  static void subtract(Block& out, const Block& left, const double* right) {
    subtract_product<size, Right::transposed>(out.values, left.values, right);
  }

  static Twist<d> adjoint(const Block& block, const Small<height>& vector) {
    auto products = Block::zero();
    multiply_lanes<height, size>(products.values, block.values, vector.values);
    return Steps::column_sums(products);
  }

  void zero_shifts() {
    for (const Row& row : rows_) {
      for (const int node : row.prediction.nodes) shifts_[node] = Twist<d>::zero();
    }
  }

  /// The cliques from the map's nodes up, each before its parent.
  Buffer<int> path_of(const CliqueTree<d>& tree, const SparseColumns& map) {
    Buffer<int> path;  // backwards, with a mark on the first node of each
    for (Index k = map.nodes.size() - 1; k >= 0; --k) {
      const Index known = path.size();
      for (int c = tree.clique_of(map.nodes[k]); c != absent && slot_[tree[c].nodes[0]] == absent;
           c = tree[c].parent) {
        path.push_back(c);
        slot_[tree[c].nodes[0]] = 0;
      }
      std::reverse(path.begin() + known, path.end());
    }
    for (const int c : path) slot_[tree[c].nodes[0]] = absent;
    std::reverse(path.begin(), path.end());
    return path;
  }

  /// Leaves zeros in the scratch of the clique's own nodes.
  void solve_forward(const Clique<d>& clique, Prediction& row, Block& negated_covariance) {
    const int* nodes = clique.nodes.data();
    Block* scratch = scratch_.data();
    const Index count = clique.count();
    for (int col = 0; col < clique.own; ++col) {
      Block known = scratch[nodes[col]];
      if (std::all_of(known.values, known.values + Block::count, [](double x) { return x == 0; })) {
        continue;
      }
      scratch[nodes[col]] = Block::zero();
      const double* block = clique.front.column(col);
      Steps::template times_triangle<height, Right::transposed>(known.values, known.values, block);
      for (Index i = col + 1; i < count; ++i) {
        subtract(scratch[nodes[i]], known, block += Block::count);
      }
      subtract(negated_covariance, known, known.values);
      row.mean += (known * clique.front.right_hand_side(col)).template part<size>(0);
      row.nodes.push_back(nodes[col]);
      row.blocks.push_back(known);
    }
  }

  void couple(Prediction& row) {
    for (int k = 0; k < row.nodes.size(); ++k) slot_[row.nodes[k]] = k;
    for (const auto& [earlier, inverse_pivot, innovation] : rows_) {
      auto negated = Block::zero();
      for (Index k = 0; k < earlier.nodes.size(); ++k) {
        const int slot = slot_[earlier.nodes[k]];
        if (slot != absent) subtract(negated, row.blocks[slot], earlier.blocks[k].values);
      }
      Block coupling = -1 * negated;
      for (Index i = 0; i < earlier.couplings.size(); ++i) {
        subtract(coupling, row.couplings[i], earlier.couplings[i].values);
      }
      Steps::template times_triangle<height, Right::transposed>(coupling.values, coupling.values,
                                                                inverse_pivot.values);
      row.couplings.push_back(coupling);
      row.mean += (coupling * innovation).template part<size>(0);
      work_ += static_cast<double>(earlier.nodes.size() + earlier.couplings.size());
    }
    for (const int node : row.nodes) slot_[node] = absent;
  }

  std::vector<Row> rows_;
  double work_ = 0;
  Buffer<Twist<d>> shifts_;  ///< by node, as are the next two
  Buffer<Block> scratch_;
  Buffer<int> slot_;
};

}  // namespace specsync::detail
