#pragma once

#include <cstdint>

#include "specsync/detail/linalg/low_rank.hpp"

namespace specsync::detail {

/// Solves L^T step = z from the roots down, as far as anything changes. What a node's row of that
/// system misses, squared, is exactly what its stale step adds to the linearized cost. So a step
/// stays as it is while that is within a tolerance, and a subtree whose ancestors stay is skipped.
template <int d>
class BackSubstitution {
 public:
  static constexpr int size = pose_freedom<d>;
  static constexpr int height = padded<size>;

  void make_room(Index nodes) {
    while (steps_.size() < nodes) {
      steps_.push_back({});
      solved_for_.push_back({});
      changed_in_.push_back(0);
    }
  }

  const double* steps() const { return steps_.data()->values; }  ///< with twist_stride
  Twist<d> step(int node) const { return steps_[node].template part<size>(0); }

  void reset(int node) {
    steps_[node] = {};
    solved_for_[node] = {};
  }

  /// Begins with the cliques of `waiting`, and appends the nodes whose step changes.
  SPECSYNC_DETAIL_APART void run(CliqueTree<d>& tree, const LowRankUpdates<d>& updates,
                                 Buffer<int> waiting, double tolerance, Buffer<int>& changed) {
    ++sweep_;
    vectorized([&] {
      while (!waiting.empty()) {
        Clique<d>& clique = tree[waiting.pop_back()];
        if (!is_affected(clique)) continue;
        for (int col = clique.own - 1; col >= 0; --col) {
          // The last node of a tree has all its freedom, so a cheap error there may be a large one.
          const bool is_last = col + 1 == clique.count();
          if (solve_column(clique, col, updates, is_last ? 0 : tolerance)) {
            changed.push_back(clique.nodes[col]);
          }
        }
        clique.is_fresh = false;
        for (int c = clique.first_child; c != absent; c = tree[c].next_sibling) {
          waiting.push_back(c);
        }
      }
    });
  }

 private:
  using Steps = ColumnSteps<size>;

  /// L_kk^T x, from the inverse of L_kk. It is zero for an unknown that is fixed.
  static Twist<d> times_pivot(const double* inverse, Twist<d> x) {
    for (int c = size - 1; c >= 0; --c) {
      for (int r = c + 1; r < size; ++r) x[c] -= inverse[c * height + r] * x[r];
      x[c] = inverse[c * (height + 1)] > 0 ? x[c] / inverse[c * (height + 1)] : 0;
    }
    return x;
  }

  bool is_affected(const Clique<d>& clique) const {
    bool any = clique.is_fresh || clique.is_marked;
    for (Index k = clique.own; !any && k < clique.count(); ++k) {
      any = changed_in_[clique.nodes[k]] == sweep_;
    }
    return any;
  }

  bool solve_column(const Clique<d>& clique, int col, const LowRankUpdates<d>& updates,
                    double tolerance) {
    const double* blocks = clique.front.column(col);
    auto products = Small<height, size>::zero();
    for (Index i = clique.count() - 1; i > col; --i) {
      multiply_lanes<height, size>(products.values, blocks + (i - col) * Steps::area,
                                   steps_[clique.nodes[i]].values);
    }
    const int node = clique.nodes[col];
    Twist<d> rest = clique.front.right_hand_side(col) - Steps::column_sums(products);
    if (clique.is_marked) rest += updates.shift(node);
    if (clique.is_fresh) solved_for_[node] = times_pivot(blocks, step(node));
    if ((rest - solved_for_[node]).squared_norm() <= tolerance) return false;
    solved_for_[node] = rest;
    Steps::solve_pivot(blocks, rest, steps_[node].values);
    changed_in_[node] = sweep_;
    return true;
  }

  Buffer<Small<height>> steps_;  ///< by node, as are the next two
  Buffer<Twist<d>> solved_for_;  ///< L_kk^T times the step
  Buffer<std::uint64_t> changed_in_;
  std::uint64_t sweep_ = 0;
};

}  // namespace specsync::detail
