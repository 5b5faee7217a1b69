#pragma once

#include <algorithm>
#include <cstdint>

#include "specsync/detail/base/vectors.hpp"
#include "specsync/detail/linalg/ordering.hpp"

namespace specsync::detail {

/// The symbolic analysis of a Cholesky factor with one block for each node and each link. It serves
/// every block size, and every matrix on a subset of the links. Columns are numbered in the order
/// of elimination, and their blocks are stored one after the other:
///
///        0 1 2 3
///     0 [0      ]        starts = 0 2 5 7 8
///     1 [. 2    ]        rows   = 0 2 | 1 2 3 | 2 3 | 3
///     2 [1 3 5  ]
///     3 [. 4 6 7]        A column's first row below the diagonal is its parent.
class Pattern {
 public:
  static constexpr int none = -1;

  /// The nodes of `late` are eliminated last, as they are listed, and do not sway the others'
  /// order.
  SPECSYNC_DETAIL_APART Pattern(int size, const Buffer<Link>& links, const Buffer<int>& late = {})
      : graph_(size, links),
        elimination_(late.empty() ? elimination_order(graph_) : order_ending_in(late, size, links)),
        position_(size, arena()),
        parent_(Buffer<int>::filled(size, none, arena())),
        row_length_(size, arena()),
        start_(Buffer<Index>::zeros(size + 1, arena())) {
    assert(order().size() == size);
    Buffer<int> earlier(size, arena());  // columns in the same run
    for (int k = 0; k < size; ++k) {
      position_[order()[k]] = k;
      row_length_[k] = earlier[k] = k > 0 && run_end(k - 1) >= k ? earlier[k - 1] + 1 : 0;
    }
    for_each_entry([&](int row, int column) {
      parent_[column] = parent_[column] == none ? row : parent_[column];
      ++start_[column + 1];
      row_length_[row] += earlier[column] + 1;
    });
    for (int k = 0; k < size; ++k) {
      if (run_end(k) > k) parent_[k] = k + 1;
      const Index below = start_[run_end(k) + 1] + run_end(k) - k;
      work_ += 0.5 * static_cast<double>(below * (below + 1));
      start_[k + 1] = start_[k] + below + 1;
    }
    find_panels();
  }

  Arena* arena() const { return graph_.arena(); }
  int size() const { return graph_.size(); }
  const Buffer<int>& order() const { return elimination_.order; }
  int position_of(int node) const { return position_[node]; }

  /// The number of blocks in the factor, and of block products that computing it takes.
  Index blocks() const { return start_[size()]; }
  double work() const { return work_; }

  /// How often the factorization updates a node's diagonal block.
  int updates_of(int node) const { return row_length_[position_[node]]; }

  const Buffer<Index>& starts() const { return start_; }

  /// A panel is a few neighbouring columns that have the same rows below it, and so can be applied
  /// in one pass. Each column has its place in one.
  struct PanelPlace {
    std::uint8_t earlier;  ///< columns
    bool is_last;
  };
  static constexpr int widest_panel = 16;  ///< its first rows stay in the first-level cache
  const Buffer<PanelPlace>& panels() const { return panels_; }

  /// Listed on first use, since a heavy factor may never be computed.
  SPECSYNC_DETAIL_APART const Buffer<int>& rows() const {
    if (rows_.empty()) {
      rows_ = Buffer<int>(blocks(), arena());
      Buffer<Index> last = start_;
      for (int k = 0; k < size(); ++k) rows_[last[k]] = k;
      for_each_entry([&](int row, int column) { rows_[++last[column]] = row; });
      for (int k = size() - 1; k >= 0; --k) {
        if (run_end(k) > k) {
          std::copy(&rows_[start_[k + 1]], rows_.data() + start_[k + 2], &rows_[start_[k] + 1]);
        }
      }
    }
    return rows_;
  }

  /// Of a block below the diagonal. rows() must have been called.
  Index block_index(int row, int column) const {
    const int* first = rows_.data() + start_[column] + 1;
    for (Index length = start_[column + 1] - start_[column] - 1; length > 1;) {
      const Index half = length / 2;
      first += first[half] <= row ? half : 0;
      length -= half;
    }
    assert(first < rows_.data() + start_[column + 1] && *first == row);
    return first - rows_.data();
  }

  /// The columns that a forward solve reaches from the given nodes, ascending: their ancestors.
  /// `slot` must be all `none`. It then holds each column's place in the list.
  SPECSYNC_DETAIL_COLD Buffer<int> reach(const Buffer<int>& nodes, Buffer<int>& slot) const {
    Index count = 0;
    for (const int node : nodes) {
      for (int k = position_[node]; k != none && slot[k] == none; k = parent_[k], ++count) {
        slot[k] = 0;
      }
    }
    auto found = Buffer<int>::with_room(count);
    for (const int node : nodes) {
      for (int k = position_[node]; k != none && slot[k] == 0; k = parent_[k]) {
        slot[k] = 1;
        found.push_back(k);
      }
    }
    Buffer<int> columns = ascending_order(found);
    for (int place = 0; place < count; ++place) {
      slot[columns[place] = found[columns[place]]] = place;
    }
    return columns;
  }

 private:
  SPECSYNC_DETAIL_APART static Elimination order_ending_in(const Buffer<int>& late, int size,
                                                           const Buffer<Link>& links) {
    auto is_late = Buffer<bool>::zeros(size, links.arena());
    for (const int node : late) is_late[node] = true;
    auto others = Buffer<Link>::with_room(links.size(), links.arena());
    for (const Link& link : links) {
      if (!is_late[link.from] && !is_late[link.to]) others.push_back(link);
    }
    const Elimination rest = elimination_order(Adjacency(size, others));
    Elimination all(size, links.arena());
    for (int k = 0; k < size; ++k) {
      if (!is_late[rest.order[k]]) all.order.push_back(rest.order[k]);
      if (rest.run_end[k] == k) all.close_run();
    }
    for (const int node : late) {
      all.order.push_back(node);
      all.close_run();
    }
    return all;
  }

  int run_end(int column) const { return elimination_.run_end[column]; }

  void find_panels() {
    panels_ = Buffer<PanelPlace>(size(), arena());
    const auto length = [&](int k) { return start_[k + 1] - start_[k]; };
    for (int k = 0, earlier = 0; k < size(); ++k) {
      const bool goes_on =
          earlier + 1 < widest_panel && parent_[k] == k + 1 && length(k) > length(k + 1);
      panels_[k] = {static_cast<std::uint8_t>(earlier), !goes_on};
      earlier = goes_on ? earlier + 1 : 0;
    }
  }

  /// Visits row by row the entries below each run's last column, by climbing the elimination tree.
  template <class Visitor>
  void for_each_entry(const Visitor& visit) const {
    auto last_row = Buffer<int>::filled(size(), none, arena());
    for (int row = 0; row < size(); ++row) {
      last_row[run_end(row)] = row;
      for (const int neighbour : graph_[order()[row]]) {
        for (int k = run_end(std::min(position_[neighbour], row)); last_row[k] != row;
             k = run_end(parent_[k])) {
          last_row[k] = row;
          visit(row, k);
        }
      }
    }
  }

  Adjacency graph_;
  Elimination elimination_;
  Buffer<int> position_;
  Buffer<int> parent_;
  Buffer<int> row_length_;
  Buffer<Index> start_;
  mutable Buffer<int> rows_;
  Buffer<PanelPlace> panels_;
  double work_ = 0;
};

/// What a factorization knows of its matrix besides the entries. Each mask has a bit for each of a
/// node's unknowns.
struct FixedUnknowns {
  /// For each node: the unknowns that stay at zero, as if their rows and columns were struck.
  Buffer<std::uint8_t> masks;
  /// The unknowns that can change alike at all nodes at no cost, as positions can. One of those is
  /// fixed only at the node of its group that is eliminated last.
  unsigned translation_invariant = 0;

  bool is_fixed(int node, int unknown) const { return (masks[node] >> unknown & 1) != 0; }
  void fix(int node, unsigned unknowns) {
    masks[node] = static_cast<std::uint8_t>(masks[node] | unknowns);
  }
};

}  // namespace specsync::detail
