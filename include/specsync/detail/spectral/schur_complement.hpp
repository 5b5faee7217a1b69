#pragma once

#include <algorithm>
#include <memory>
#include <utility>

#include "specsync/detail/spectral/numerics/translation_solver.hpp"

namespace specsync::detail {

/// The paper's data matrix Q = L + Sigma - V^T L_tau^+ V, never formed: the Schur complement of M
/// on the rotations. So tr(Y Q Y^T) is the cost of the blocks Y with the translations that are best
/// for them. The graph must outlive it.
template <int d>
class SchurComplement {
 public:
  /// `terms` is all or rotation. The pattern must cover the graph's edges.
  SPECSYNC_DETAIL_COLD SchurComplement(const IndexedGraph<d>& graph,
                                       std::shared_ptr<const Pattern> pattern,
                                       Terms terms = Terms::all, bool may_iterate = true)
      : graph_(graph), pattern_(std::move(pattern)), may_iterate_(may_iterate) {
    for (Index e = 0; terms != Terms::rotation && !has_translations_ && e < graph.edges.size();
         ++e) {
      has_translations_ = graph.edges[e].weights.tau > 0;
    }
    scales_ = scales_of(graph, *pattern_, has_translations_);
  }
  SPECSYNC_DETAIL_COLD ~SchurComplement() = default;

  const IndexedGraph<d>& graph() const { return graph_; }
  const std::shared_ptr<const Pattern>& pattern() const { return pattern_; }
  const Scales& scales() const { return scales_; }
  double unit() const { return scales_.unit; }
  Arena* arena() const { return graph_.arena(); }
  bool has_translations() const { return has_translations_; }

  /// The columns of Q, and those of M: the rotations' and then the translations'.
  Index size() const { return Index{d} * graph_.frames(); }
  Index joint_size() const { return size() + (has_translations_ ? graph_.nodes() : 0); }

  /// This and the solver are made on first use.
  SPECSYNC_DETAIL_COLD const Buffer<int>& anchors() const {
    if (anchors_.empty()) anchors_ = translation_anchors(graph_, *pattern_);
    return anchors_;
  }

  SPECSYNC_DETAIL_COLD TranslationSolver<d>& translation_solver() const {
    if (!solver_) {
      solver_ = std::make_unique<TranslationSolver<d>>(graph_, *pattern_, anchors(), scales_,
                                                       may_iterate_);
    }
    return *solver_;
  }

  /// Replaces the translations, if there are any, by the best for the blocks. Returns the edges'
  /// translation residuals.
  SPECSYNC_DETAIL_APART Vector fit_translations(const double* blocks, Vector& translations,
                                                int extra_passes = 0) const {
    if (translations.empty()) translations = Vector::zeros(Index{d} * graph_.nodes(), arena());
    if (!has_translations_) return {};
    Vector residuals(d * graph_.edges.size(), arena());
    run_flat([&] {
      double* residual = residuals.data();
      for (const Edge<d>& edge : graph_.edges) {
        edge.template translation_residual<d>(blocks, translations.data()).store(residual);
        residual += d;
      }
    });
    translation_solver().minimize(residuals, translations, extra_passes);
    return residuals;
  }

  /// Fits the translations to the rotations, and returns the cost.
  double fit(Values<d>& values) const {
    fit_translations(values.rotations.data(), values.translations);
    return total_cost(graph_.edges, values.rotations.data(),
                      has_translations_ ? values.translations.data() : nullptr);
  }

  /// tr(Y Q Y^T) for d rows.
  SPECSYNC_DETAIL_COLD double cost(const double* blocks) const {
    Vector translations;
    fit_translations(blocks, translations);
    return total_cost(graph_.edges, blocks, has_translations_ ? translations.data() : nullptr);
  }

  /// out = in Q. It sums the edges' residuals, which unlike the terms of the Schur complement do
  /// not cancel. `guess` may be near the best translations.
  SPECSYNC_DETAIL_APART void multiply(const double* in, double* out, Vector guess = {},
                                      int extra_passes = 0) const {
    const Vector residuals = fit_translations(in, guess, extra_passes);
    std::fill_n(out, d * size(), 0.0);
    run_flat([&] {
      for (Index e = 0; e < graph_.edges.size(); ++e) {
        const Edge<d>& edge = graph_.edges[e];
        add_connection_product(edge, in, out);
        if (has_translations_) {
          edge.add_lever_gradient(edge.weights.tau * Small<d>::at(&residuals[e * d]), out);
        }
      }
    });
  }

  /// The same for one row.
  SPECSYNC_DETAIL_COLD void multiply_row(const double* in, double* out) const {
    Vector rows = Vector::zeros(2 * d * size(), arena());
    copy_rows(1, size(), in, 1, rows.data(), d);
    multiply(rows.data(), &rows[d * size()]);
    copy_rows(1, size(), &rows[d * size()], d, out, 1);
  }

  /// A number that no eigenvalue of Q exceeds.
  double ceiling() const {
    double most = unit();
    for (const double entry : scales_.diagonal) most = std::max(most, 2 * entry);
    return most;
  }

 private:
  const IndexedGraph<d>& graph_;
  std::shared_ptr<const Pattern> pattern_;
  bool may_iterate_;
  bool has_translations_ = false;
  Scales scales_;
  mutable Buffer<int> anchors_;
  mutable std::unique_ptr<TranslationSolver<d>> solver_;
};

/// out -= in D on `rows` rows, for a block-diagonal D of `count` blocks.
template <int rows, int d>
SPECSYNC_DETAIL_APART void subtract_times_blocks(const double* in, const double* blocks,
                                                 Index count, double* out) {
  for (Index i = 0; i < count; ++i) {
    multiply<rows, d, d, Store::subtract>(out + i * rows * d, in + i * rows * d,
                                          blocks + i * d * d);
  }
}

}  // namespace specsync::detail
