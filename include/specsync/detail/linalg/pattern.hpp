#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <cstdint>

#include "specsync/detail/linalg/ordering.hpp"
#include "specsync/detail/workspace.hpp"

namespace specsync::detail {

/// The symbolic analysis of a Cholesky factor with one block for each node and each link. It serves
/// every block size, and every matrix on a subset of the links.
class Pattern {
 public:
  explicit Pattern(Adjacency graph)
      : graph_(std::move(graph)),
        order_(elimination_order(graph_)),
        position_(size()),
        parent_(size(), none),
        start_(size() + 1, 0) {
    for (int k = 0; k < size(); ++k) position_[order_[k]] = k;
    for_each_entry([&](int row, int column) {
      if (parent_[column] == none) parent_[column] = row;
      ++start_[column + 1];
    });
    for (int k = 0; k < size(); ++k) {
      const auto below = static_cast<double>(start_[k + 1]);
      work_ += below * (below + 1) / 2;
      start_[k + 1] += start_[k] + 1;
    }
    find_panels();
  }

  int size() const { return graph_.size(); }
  const Workspace<int>& order() const { return order_; }
  int position_of(int node) const { return position_[node]; }

  /// The number of blocks in the factor, and of block products that computing it takes.
  Eigen::Index blocks() const { return start_.back(); }
  double work() const { return work_; }

  /// Column k holds the blocks starts()[k] to starts()[k + 1], its diagonal block first.
  const Workspace<Eigen::Index>& starts() const { return start_; }

  /// A panel is panel_width neighbouring columns that have the same rows below it, and so can be
  /// applied in one pass. For each column: the number of later columns in its panel, or no_panel.
  const Workspace<std::int8_t>& panels() const { return panels_; }
  static constexpr int panel_width = 4;
  static constexpr std::int8_t no_panel = -1;

  /// The row of each block. Listed on first use, since a heavy factor may never be computed.
  const Workspace<int>& rows() const {
    if (rows_.empty()) {
      rows_.resize(blocks());
      Workspace<Eigen::Index> last(start_);
      for (int k = 0; k < size(); ++k) rows_[last[k]] = k;
      for_each_entry([&](int row, int column) { rows_[++last[column]] = row; });
    }
    return rows_;
  }

  Eigen::Index block_index(int row, int column) const {
    const auto first = rows().begin();
    return std::lower_bound(first + start_[column] + 1, first + start_[column + 1], row) - first;
  }

 private:
  static constexpr int none = -1;

  void find_panels() {
    panels_.assign(size(), no_panel);
    const auto length = [&](int k) { return start_[k + 1] - start_[k]; };
    for (int k = 0, run = 0; k < size(); ++k) {
      run = run > 0 && parent_[k - 1] == k && length(k - 1) == length(k) + 1 ? run + 1 : 1;
      if (run < panel_width) continue;
      for (std::int8_t later = 0; later < panel_width; ++later) panels_[k - later] = later;
      run = 0;
    }
  }

  /// Visits the entries below the diagonal row by row, by climbing the elimination tree.
  template <class Visitor>
  void for_each_entry(const Visitor& visit) const {
    Workspace<int> last_row(size(), none);
    for (int row = 0; row < size(); ++row) {
      for (const int neighbour : graph_[order_[row]]) {
        for (int k = position_[neighbour]; k < row && last_row[k] != row; k = parent_[k]) {
          last_row[k] = row;
          visit(row, k);
        }
      }
    }
  }

  Adjacency graph_;
  Workspace<int> order_;
  Workspace<int> position_;
  Workspace<int> parent_;
  Workspace<Eigen::Index> start_;
  mutable Workspace<int> rows_;
  Workspace<std::int8_t> panels_;
  double work_ = 0;
};

}  // namespace specsync::detail
