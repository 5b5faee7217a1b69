#pragma once

#include <algorithm>

#include "specsync/detail/linalg/block_cholesky.hpp"

// The logarithms of the scales add up along the edges, so one solve on the graph's Laplacian gives
// their least squares.

namespace specsync::detail {

/// That x[to] - x[from] is the value.
struct Difference {
  int from;
  int to;
  double value;
  double weight;
};

/// The pattern has their links, which join all its nodes. The last to be eliminated gets 0.
/// One without a weight is taken as it is where no other says better.
SPECSYNC_DETAIL_APART inline Vector fit_differences(const Pattern& pattern,
                                                    const Buffer<Difference>& differences) {
  constexpr double faint = 1e-6;
  double least = huge;
  for (const Difference& each : differences) {
    if (each.weight > 0) least = std::min(least, each.weight);
  }
  BlockCholesky<1> laplacian(pattern);
  auto x = Vector::zeros(pattern.size());
  for (const auto& [from, to, value, given] : differences) {
    const double weight = given > 0 ? given : faint * std::min(least, 1.0);
    laplacian.between({from, to})(0, 0) -= weight;  // the diagonal follows from the row's sum
    x[to] += weight * value;
    x[from] -= weight * value;
  }
  FixedUnknowns gauge{Buffer<std::uint8_t>::zeros(pattern.size()), 1};
  gauge.fix(pattern.order()[pattern.size() - 1], 1);
  if (laplacian.factorize(gauge)) {
    laplacian.solve(SplitRows<1, 1, 0>{nullptr, x.data()});
    if (all_finite(x.data(), x.size())) return x;
  }
  return Vector::zeros(pattern.size());  // the descent may yet do
}

}  // namespace specsync::detail
