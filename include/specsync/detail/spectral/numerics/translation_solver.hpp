#pragma once

#include <cmath>
#include <memory>

#include "specsync/detail/linalg/conjugate_gradients.hpp"
#include "specsync/detail/spectral/connection_laplacian.hpp"

namespace specsync::detail {

/// One node of each group that positive tau connects. It is the node eliminated last, so that no
/// long lever arms enter the factor.
template <int d>
SPECSYNC_DETAIL_APART Buffer<int> translation_anchors(const IndexedGraph<d>& graph,
                                                      const Pattern& pattern) {
  DisjointSets sets = connected_sets(graph, JoinedBy::translation);
  auto anchors = Buffer<int>::with_room(sets.count());
  auto anchored = Buffer<bool>::zeros(sets.count() > 1 ? graph.nodes() : 1);
  for (int k = graph.nodes() - 1; anchors.size() < sets.count(); --k) {
    const int node = pattern.order()[k];
    if (!std::exchange(anchored[sets.find(node)], true)) anchors.push_back(node);
  }
  return anchors;
}

/// Fixes the translations' unknowns, from `first` on, at those nodes.
SPECSYNC_DETAIL_APART inline FixedUnknowns translation_gauge(const Pattern& pattern,
                                                             const Buffer<int>& anchors, int first,
                                                             int count) {
  FixedUnknowns gauge{Buffer<std::uint8_t>::zeros(pattern.size(), pattern.arena()),
                      unknowns_from(first, count)};
  for (const int node : anchors) gauge.fix(node, gauge.translation_invariant);
  return gauge;
}

/// Solves with the Laplacian of the weights tau: by its factor, or where that would be heavy by
/// conjugate gradients.
template <int d>
class TranslationSolver {
 public:
  SPECSYNC_DETAIL_COLD TranslationSolver(const IndexedGraph<d>& graph, const Pattern& pattern,
                                         const Buffer<int>& anchors, const Scales& scales,
                                         bool may_iterate)
      : graph_(graph),
        pattern_(pattern),
        anchors_(anchors),
        target_(energy_share * scales.arm_energy) {
    // The relative error of a solve, which grows with the spread of tau and as n^1.5. Each pass of
    // iterative refinement on the edges' residuals gains some seven digits.
    const double error = epsilon * scales.tau_spread * std::pow(graph.nodes(), 1.5);
    constexpr double needs_two_passes = 1e-5;
    constexpr double needs_three_passes = 1e2;
    passes_ = 1 + (error > needs_two_passes ? 1 : 0) + (error > needs_three_passes ? 1 : 0);
    // Measured, in nanoseconds.
    constexpr double factor_per_product = 0.4;
    constexpr double step_per_edge = 6;
    constexpr double step_per_node = 12;
    price_ =
        factor_per_product * pattern.work() /
        (step_per_edge * static_cast<double>(graph.edges.size()) + step_per_node * graph.nodes());
    constexpr double steps_in_a_call = 3000;  // over all its solves
    if (may_iterate && price_ > steps_in_a_call) {
      support_ = support_of(graph);
      factor_ = factor_of(*support_.pattern, support_.couples.data());
    }
    if (!factor_) use_whole_factor();
  }

  bool iterates() const { return static_cast<bool>(support_.pattern); }

  /// Moves the translations so that the edges' residuals, which move with them, cost least. The
  /// gradient then vanishes to the residuals' own precision, however stiff an edge or far the
  /// origin.
  SPECSYNC_DETAIL_APART void minimize(Vector& residuals, Vector& translations,
                                      int extra_passes = 0) {
    Vector step(translations.size(), graph_.arena());
    for (int pass = 0; pass < passes_ + extra_passes; ++pass) {
      step.set_zero();
      const double* given = residuals.data();
      for (const Edge<d>& edge : graph_.edges) {
        edge.add_position_gradient(-edge.weights.tau * Small<d>::at(given), step.data());
        given += d;
      }
      if (!iterates() || !iterate(step)) solve(step.data());
      axpby(1, step, 1, translations);
      double* residual = residuals.data();
      for (const Edge<d>& edge : graph_.edges) {
        edge.template span<d>(step.data()).add_to(residual);
        residual += d;
      }
    }
  }

 private:
  /// The excess cost at which conjugate gradients stop, as a share of the sum of tau |arm|^2. It
  /// leaves the translations nine digits.
  static constexpr double energy_share = 1e-19;

  /// Of the whole Laplacian, or given `couples` of its support. Null if it breaks down.
  SPECSYNC_DETAIL_COLD std::unique_ptr<BlockCholesky<1>> factor_of(const Pattern& pattern,
                                                                   const bool* couples) const {
    auto factor = std::make_unique<BlockCholesky<1>>(pattern);
    assemble_laplacian(graph_, &Weights::tau, couples, *factor);
    const FixedUnknowns gauge = couples == nullptr
                                    ? translation_gauge(pattern, anchors_, 0, 1)
                                    : FixedUnknowns{Buffer<std::uint8_t>::zeros(graph_.nodes())};
    if (!factor->factorize(gauge)) factor.reset();
    return factor;
  }

  /// If it throws, the solver stays as it was.
  SPECSYNC_DETAIL_COLD void use_whole_factor() {
    std::unique_ptr<BlockCholesky<1>> whole = factor_of(pattern_, nullptr);
    if (!whole) throw NumericalError("the weights tau are too small to be factored");
    factor_ = std::move(whole);
    support_ = {};
  }

  void solve(double* x) const { factor_->solve(SplitRows<d, 1, 0>{nullptr, x}); }

  /// False if it has stalled, and the whole factor has taken over.
  SPECSYNC_DETAIL_APART bool iterate(Vector& x) {
    const auto laplacian = [&](const double* in, double* out) {
      std::fill_n(out, x.size(), 0.0);
      for (const Edge<d>& edge : graph_.edges) {
        edge.add_position_gradient(edge.weights.tau * edge.template span<d>(in), out);
      }
    };
    const auto precondition = [&](const double* in, double* out) {
      std::copy_n(in, x.size(), out);
      solve(out);
    };
    const auto target = [&](double first) {
      // These are squares of a residual.
      constexpr double least_reduction = 1e-6;
      constexpr double attainable_reduction = 1e-24;
      constexpr double gain_of_a_pass = 1e14;  // which a later pass must not stop short of
      return std::max(
          attainable_reduction * first,
          std::min(least_reduction * first, target_ / (passes_ > 1 ? gain_of_a_pass : 1)));
    };
    constexpr double hopeless_steps = 2e4;  // by then, roundoff has undone the conjugacy
    const CgStep step = conjugate_gradients(
        x, laplacian, precondition, {target, static_cast<int>(std::min(price_, hopeless_steps))});
    if (step.converged) {
      copy_scaled(-1, step.x.data(), x.data(), x.size());
    } else {
      use_whole_factor();
    }
    return step.converged;
  }

  const IndexedGraph<d>& graph_;
  const Pattern& pattern_;
  const Buffer<int>& anchors_;
  double target_;
  double price_;  ///< of the whole factor, in steps of conjugate gradients
  int passes_;
  Support support_;
  std::unique_ptr<BlockCholesky<1>> factor_;
};

}  // namespace specsync::detail
