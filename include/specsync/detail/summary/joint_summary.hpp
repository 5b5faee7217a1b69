#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <utility>
#include <vector>

#include "specsync/detail/summary/blanket.hpp"

namespace specsync::detail {

/// Rows of the stretch alone tell a turn from its opposite while the attitude is unknown. No noise
/// wears them down, so on a long drive they would come to hold it where it is.
SPECSYNC_DETAIL_COLD inline Dense softened(const Dense& rows) {
  constexpr double least_deviation = 0.1;  // the stretch of a turn by 25 degrees
  const Dense left = rows.part(0, 0, rows.rows(), rows.cols() - 1);
  const SymmetricEigen eigen(left * left.transposed());
  Dense turned = eigen.vectors * rows;
  for (Index k = 0; k < rows.rows(); ++k) {
    const double excess = least_deviation * std::sqrt(std::max(eigen.values[k], 0.0));
    turned.scale_row(k, 1 / std::max(excess, 1.0));
  }
  return turned;
}

/// All that a blanket knows, as a Conditional for each neighbour of which it knows anything.
template <int d>
SPECSYNC_DETAIL_COLD std::vector<Term<d>> joint_summary(const Blanket<d>& blanket) {
  const Echelon& system = blanket.system;
  const auto count = static_cast<int>(blanket.members.size());
  const auto rows_before = [&](int col) {
    return static_cast<int>(std::count_if(system.pivots.begin(), system.pivots.end(),
                                          [col](int pivot) { return pivot < col; }));
  };
  std::vector<Term<d>> terms;
  for (int member = 0; member < count; ++member) {
    const int first = blanket.members[member].first_column;
    const int width = blanket.columns() - first;
    const int top = std::max(rows_before(first), blanket.first_row);
    const int end = member == blanket.anchor
                        ? system.rank()
                        : rows_before(first + count_unknowns(blanket.members[member].unknowns));
    if (end <= top) continue;
    typename Conditional<d>::Numbers numbers;
    numbers.has_anchor = blanket.anchor != absent;
    numbers.rows = system.matrix.part(top, first, end - top, width);
    if (const int stretch = rows_before(blanket.first_motion + pose_freedom<d>); stretch < end) {
      const Dense own = system.matrix.part(stretch, first, end - stretch, width);
      numbers.rows.add(own, -1, stretch - top);
      numbers.rows.add(softened(own), 1, stretch - top);
    }
    Term<d> term;
    for (int other = member; other < count; ++other) {
      if (!blanket.members[other].is_moving) continue;
      const OnlineNode<d>& node = blanket.node_of(other);
      term.nodes.push_back(blanket.members[other].node);
      numbers.arguments.push_back({node.kind, node.id, node.unknowns});
      numbers.references.push_back(blanket.values.frame(other));
    }
    term.residual = std::make_shared<const Conditional<d>>(std::move(numbers));
    terms.push_back(std::move(term));
  }
  return terms;
}

}  // namespace specsync::detail
