#pragma once

#include <algorithm>
#include <utility>

#include "specsync/detail/geometry/frame.hpp"
#include "specsync/detail/linalg/column_steps.hpp"
#include "specsync/detail/linalg/pattern.hpp"
#include "specsync/weights.hpp"

namespace specsync::detail {

/// Stands for the world and all fixed nodes at once.
inline constexpr int ground = -1;

/// The dense matrix of one clique in a multifrontal Cholesky factorization. Its blocks are stored
/// as BlockCholesky's are. With two of four nodes eliminated:
///
///     [ L       ]
///     [ L L     ]      L: columns of the factor
///     [ L L S   ]      S: the Schur complement, which the parent takes
///     [ L L S S ]
///     [ g g g g ]      g: d rows of the coupling to the ground, and then the right-hand side
///
/// With the ground, each column's positions sum to zero, as ColumnSteps::restore_row_sums() needs.
template <int d>
class Front {
 public:
  static constexpr int size = pose_freedom<d>;
  using Steps = ColumnSteps<size>;
  static constexpr int height = Steps::height;
  static constexpr Index area = Steps::area;

  Front() = default;

  /// All zero. `storage` is empty, or was released by a front of the same size_class().
  Front(int nodes, Vector storage) : nodes_(size_class(nodes)), values_(std::move(storage)) {
    if (values_.empty()) values_ = Vector(numbers());
    nodes_ = nodes;
    std::fill_n(values_.data(), numbers(), 0.0);
  }

  /// Large fronts seldom come twice in one size.
  static int size_class(int nodes) {
    constexpr int step = 8;
    return nodes <= 4 * step ? nodes : static_cast<int>(round_up(nodes, step));
  }

  Vector release() { return std::move(values_); }

  /// The blocks from the diagonal down.
  const double* column(int col) const { return values_.data() + start(col) * area; }

  /// Once the column is eliminated, that is L^-1 of it.
  Twist<d> right_hand_side(int col) const {
    const double* row = values_.data() + (start(col + 1) - 1) * area + d;
    Twist<d> entries;
    for (int k = 0; k < size; ++k) entries[k] = row[k * height];
    return entries;
  }

  /// Calls `add(blocks)` for a link, whose ends are given by their places here. One may be the
  /// ground.
  template <class Add>
  void add_link(Link ends, const Add& add) {
    const bool is_grounded = ends.from == ground || ends.to == ground;
    auto unused = Small<height, size>::zero();
    auto coupling = Small<height, size>::zero();
    const auto diagonal = [&](int place) {
      return view(place == ground ? unused.values : block(place, place), false);
    };
    const int low = std::min(ends.from, ends.to);
    const int high = std::max(ends.from, ends.to);
    add(typename Steps::LinkBlocks{diagonal(ends.from), diagonal(ends.to),
                                   is_grounded ? view(coupling.values, ends.to == ground)
                                               : view(block(high, low), ends.from == low)});
    if (is_grounded) add_to_ground(high, coupling.template part<d, size>(0, 0));
  }

  /// To the right-hand side. The ground takes any.
  void add_load(int place, const Twist<d>& load) {
    if (place == ground) return;
    double* row = block(nodes_, place) + d;
    for (int k = 0; k < size; ++k) row[k * height] += load[k];
  }

  /// Pulls a node towards that step, with those weights on its turn and its shift.
  void add_prior(int place, Weights weights, Twist<d> step, unsigned unknowns = ~0U) {
    double* own = block(place, place);
    Small<d, size> coupling{};
    for (int k = 0; k < size; ++k) {
      const double weight = (unknowns >> k & 1U) == 0 ? 0 : (k < d ? weights.tau : weights.kappa);
      if (k < d) coupling(k, k) = -weight;
      own[k * (height + 1)] += weight;
      step[k] *= weight;
    }
    add_to_ground(place, coupling);
    add_load(place, step);
  }

  /// `places` has the place here of each node of the child, from its first that is not eliminated.
  void add_schur_complement(const Front& child, int eliminated, const int* places) {
    const int count = child.nodes_ - eliminated;
    const double* source = child.column(eliminated);
    for (int j = 0; j < count; ++j) {
      for (int i = j; i <= count; ++i, source += area) {
        const int row = i < count ? places[i] : nodes_;
        if (row >= places[j]) {
          scale<height, size, Store::add>(block(row, places[j]), source, 1);
        } else {
          view(block(places[j], row), true)
              .add(Small<height, size>::at(source).template part<size, size>(0, 0));
        }
      }
    }
  }

  /// Eliminates the first nodes. `counting` is 0, 1, 2, ... for all rows. False if unknowns had to
  /// be fixed, since roundoff left them no pivot.
  bool eliminate(int count, const int* counting) {
    const auto update = [&](int target, int first, int last) {
      const Tails tails{block(target, last), length(target), length(last), last + 1 - first,
                        counting + target};
      ColumnUpdate<size>::apply(tails, block(target, target) - target * area, counting);
    };
    bool is_definite = true;
    for (int first = 0; first < count; first += Pattern::widest_panel) {
      const int last = std::min(count, first + Pattern::widest_panel) - 1;
      for (int col = first; col < nodes_; ++col) {
        if (col > first) update(col, first, std::min(col - 1, last));
        if (col > last) continue;
        double* pivot = block(col, col);
        Steps::restore_row_sums(pivot, length(col), unknowns_from(0, d));
        const auto before = Small<height, size>::at(pivot);
        if (Steps::finish(pivot, length(col), 0)) continue;
        finish_singular(col, before);
        is_definite = false;
      }
    }
    return is_definite;
  }

 private:
  using View = typename Steps::View;

  Index numbers() const { return (start(nodes_) + ColumnUpdate<size>::group - 1) * area; }
  int length(int col) const { return nodes_ + 1 - col; }
  Index start(Index col) const { return col * (2 * nodes_ + 3 - col) / 2; }
  double* block(int row, int col) { return values_.data() + (start(col) + row - col) * area; }

  static View view(double* values, bool is_transposed) {
    return {values, is_transposed ? height : 1, is_transposed ? 1 : height};
  }

  void add_to_ground(int place, const Small<d, size>& coupling) {
    double* target = block(nodes_, place);
    for (int k = 0; k < d * size; ++k) target[k / d * height + k % d] += coupling[k];
  }

  SPECSYNC_DETAIL_COLD void finish_singular(int col, const Small<height, size>& pivot) {
    unsigned fixed = unknowns_from(0, size);
    for (int k = 0; k < size; ++k) {
      Small<height, size> trial = pivot;
      if (Steps::invert_cholesky_factor(trial.values, fixed ^ 1U << k)) fixed ^= 1U << k;
    }
    pivot.store(block(col, col));
    Steps::finish(block(col, col), length(col), fixed);
  }

  int nodes_ = 0;
  Vector values_;
};

}  // namespace specsync::detail
