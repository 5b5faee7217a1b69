#pragma once

#include <algorithm>
#include <memory>

#include "specsync/detail/linalg/extended_cholesky.hpp"
#include "specsync/detail/spectral/schur_complement.hpp"
#include "specsync/result.hpp"

namespace specsync::detail {

/// A block-diagonal matrix over the frames: shift I - Lambda, with a prior that anchors one of
/// them.
struct DiagonalTerm {
  double shift = 0;
  const double* multipliers = nullptr;  ///< the blocks of Lambda, if any
  int anchor = 0;
  double anchor_weight = 0;
};

/// Applies (Q + D)^-1 for a block-diagonal D, by a factor of M + D. Given a support, it factors
/// only that part of M, as a preconditioner. The form and the support must outlive it.
template <int d>
class JointFactor {
 public:
  static constexpr int width = padded<d>;
  /// From one attempt of factorize_from() to the next: few attempts, and little overshoot.
  static constexpr double shift_growth = 100;

  JointFactor(const SchurComplement<d>& form, Arithmetic arithmetic,
              const Support* support = nullptr)
      : form_(form), graph_(form.graph()), arithmetic_(arithmetic), support_(support) {}
  SPECSYNC_DETAIL_COLD ~JointFactor() = default;

  Arithmetic arithmetic() const { return arithmetic_; }

  /// False if Q + D is not positive definite.
  SPECSYNC_DETAIL_COLD bool factorize(const DiagonalTerm& diagonal) {
    if (arithmetic_ == Arithmetic::extended) return factorize_extended(diagonal);
    return form_.has_translations() ? factorize(with_translations_, diagonal)
                                    : factorize(rotations_alone_, diagonal);
  }

  /// Raises the shift until it outweighs roundoff, and returns it.
  SPECSYNC_DETAIL_COLD double factorize_from(DiagonalTerm diagonal) {
    // The shift goes from the roundoff of a typical weight to ten thousand times that weight.
    constexpr double least_share = 1e-16;

    constexpr int attempts = 12;
    for (int attempt = 0; attempt < attempts; ++attempt) {
      if (factorize(diagonal)) return diagonal.shift;
      diagonal.shift = std::max(shift_growth * diagonal.shift, least_share * form_.unit());
    }
    throw NumericalError("the weights span too many orders of magnitude to be factored");
  }

  /// [rotations translations] <- itself (M + D)^-1, on `width` rows.
  SPECSYNC_DETAIL_APART void solve_jointly(double* rotations, double* translations) const {
    if (extended_) {
      for (int row = 0; row < width; ++row) {
        solve_extended(rotations + row, translations + row, width);
      }
      return;
    }
    // The factor has room for a landmark's rotation, which it fixes at zero.
    const Index length = width * form_.size();
    Vector whole;
    if (graph_.nodes() > graph_.frames()) {
      whole = Vector::zeros(Index{width} * d * graph_.nodes(), form_.arena());
      copy_scaled(1, rotations, whole.data(), length);
    }
    double* first = whole.empty() ? rotations : whole.data();
    with_translations_ ? with_translations_->solve(SplitRows<width, d + 1, d>{first, translations})
                       : rotations_alone_->solve(SplitRows<width, d, d>{first, nullptr});
    if (!whole.empty()) copy_scaled(1, first, rotations, length);
  }

  /// out = factor in (Q + D)^-1, on `width` rows. `out` may be `in`.
  SPECSYNC_DETAIL_COLD void solve_block(const double* in, double* out, double factor = 1) const {
    copy_scaled(factor, in, out, width * form_.size());
    solve_jointly(out, zeroed_scratch(Index{width} * graph_.nodes()));
  }

  /// The same on one row.
  SPECSYNC_DETAIL_APART void solve_row(const double* in, double* out, double factor = 1) const {
    if (extended_) {
      copy_scaled(factor, in, out, form_.size());
      return solve_extended(out, zeroed_scratch(graph_.nodes()), 1);
    }
    const int height = with_translations_ ? padded<d + 1> : padded<d>;
    double* x = zeroed_scratch(Index{height} * graph_.nodes());
    for (Index i = 0; i < graph_.frames(); ++i) {
      (factor * Small<d>::at(in + i * d)).store(x + i * height);
    }
    with_translations_ ? with_translations_->solve(x) : rotations_alone_->solve(x);
    for (Index i = 0; i < graph_.frames(); ++i) Small<d>::at(x + i * height).store(out + i * d);
  }

 private:
  template <int size>
  using LinkBlocks = typename BlockCholesky<size>::LinkBlocks;

  const Pattern& pattern() const {
    return support_ != nullptr ? *support_->pattern : *form_.pattern();
  }

  double* zeroed_scratch(Index size) const {
    if (scratch_.size() != size) scratch_ = Vector(size, form_.arena());
    scratch_.set_zero();
    return scratch_.data();
  }

  SPECSYNC_DETAIL_COLD FixedUnknowns gauge() const {
    FixedUnknowns gauge =
        form_.has_translations() && support_ == nullptr
            ? translation_gauge(pattern(), form_.anchors(), d, 1)
            : FixedUnknowns{Buffer<std::uint8_t>::zeros(graph_.nodes(), form_.arena())};
    for (int node = graph_.frames(); node < graph_.nodes(); ++node) {
      gauge.fix(node, unknowns_from(0, d));
    }
    return gauge;
  }

  template <int size>
  SPECSYNC_DETAIL_APART bool factorize(std::unique_ptr<BlockCholesky<size>>& storage,
                                       const DiagonalTerm& diagonal) {
    if (storage) {
      storage->set_zero();
    } else {
      storage = std::make_unique<BlockCholesky<size>>(pattern());
    }
    BlockCholesky<size>& matrix = *storage;
    matrix.assemble(graph_.edges, support_ != nullptr ? support_->couples.data() : nullptr,
                    [&](Index e, const LinkBlocks<size>& blocks) {
                      add_blocks<size>(graph_.edges[e], blocks);
                    });
    for (int i = 0; i < graph_.frames(); ++i) {
      const auto own = matrix.diagonal(i);
      for (int k = 0; k < d; ++k) {
        own(k, k) += diagonal.shift + (i == diagonal.anchor ? diagonal.anchor_weight : 0);
      }
      for (int k = 0; diagonal.multipliers != nullptr && k < d * d; ++k) {
        own(k % d, k / d) -= diagonal.multipliers[Index{i} * d * d + k];
      }
    }
    for (int node = 0; support_ != nullptr && size > d && node < graph_.nodes(); ++node) {
      double& entry = matrix.diagonal(node)(size - 1, size - 1);
      entry += Support::regularization * entry + tiny;
    }
    return matrix.factorize(gauge());
  }

  SPECSYNC_DETAIL_COLD bool factorize_extended(const DiagonalTerm& diagonal) {
    const int size = form_.has_translations() ? d + 1 : d;
    extended_.reset();  // so that two never take memory at once
    extended_ = std::make_unique<ExtendedCholesky>(pattern(), size);
    for (const Edge<d>& edge : graph_.edges) {
      const auto sides = edge.template sides<d + 1>();
      const Small<d + 1, d + 1> from = -1 * sides.from;
      for (int col = 0; col < size; ++col) {
        extended_->add_square(edge.weight_of(col), edge.from, from.values + col * (d + 1), edge.to,
                              sides.to.values + col * (d + 1));
      }
    }
    for (int i = 0; i < graph_.frames(); ++i) {
      for (int k = 0; k < d; ++k) extended_->add_entry(i, k, k, diagonal.shift);
      for (int k = 0; k < d && i == diagonal.anchor; ++k) {
        extended_->add_entry(i, k, k, diagonal.anchor_weight);
      }
      for (int k = 0; k < d * d && diagonal.multipliers != nullptr; ++k) {
        extended_->add_entry(i, k % d, k / d, -diagonal.multipliers[Index{i} * d * d + k]);
      }
    }
    return extended_->factorize(gauge());
  }

  SPECSYNC_DETAIL_COLD void solve_extended(double* rotations, double* translations,
                                           Index stride) const {
    extended_->solve([&](int node, int unknown) -> double* {
      if (unknown == d) return translations + node * stride;
      return node < graph_.frames() ? rotations + (Index{node} * d + unknown) * stride : nullptr;
    });
  }

  const SchurComplement<d>& form_;
  const IndexedGraph<d>& graph_;
  Arithmetic arithmetic_;
  const Support* support_;
  std::unique_ptr<BlockCholesky<d + 1>> with_translations_;
  std::unique_ptr<BlockCholesky<d>> rotations_alone_;
  std::unique_ptr<ExtendedCholesky> extended_;
  mutable Vector scratch_;
};

}  // namespace specsync::detail
