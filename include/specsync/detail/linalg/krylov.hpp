#pragma once

#include <Eigen/Core>
#include <cstdint>
#include <functional>

namespace specsync::detail {

/// out = in A for a symmetric A, on a fixed number of row vectors stored column by column.
using RowOperator = std::function<void(const double* in, double* out)>;

/// Approximate eigenpairs of an operator, the most wanted first. The vectors are rows.
struct RitzPairs {
  Eigen::VectorXd values;
  Eigen::VectorXd residuals;
  Eigen::MatrixXd vectors;
  int products = 0;

  Eigen::Index count() const { return values.size(); }
};

/// A start vector that is generic, yet the same on every run (the SplitMix64 sequence).
inline void fill_generic(double* values, Eigen::Index count, std::uint64_t seed) {
  for (Eigen::Index k = 0; k < count; ++k) {
    std::uint64_t bits = ((seed << 40U) + static_cast<std::uint64_t>(k) + 1) * 0x9E3779B97F4A7C15U;
    bits = (bits ^ (bits >> 30U)) * 0xBF58476D1CE4E5B9U;
    bits = (bits ^ (bits >> 27U)) * 0x94D049BB133111EBU;
    values[k] = static_cast<double>(static_cast<std::int64_t>(bits >> 11U)) * 0x1p-52 - 1;
  }
}

}  // namespace specsync::detail
