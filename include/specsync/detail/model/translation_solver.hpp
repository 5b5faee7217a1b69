#pragma once

#include <cmath>
#include <memory>

#include "specsync/detail/linalg/block_cholesky.hpp"
#include "specsync/detail/linalg/conjugate_gradients.hpp"
#include "specsync/detail/model/scales.hpp"

namespace specsync::detail {

/// Holds the translations' unknowns, from `first` on, at one node of each group that positive tau
/// ties together. It is the node eliminated last, so that no long lever arms enter the factor.
template <int d>
SPECSYNC_DETAIL_APART Gauge translation_gauge(const Network<d>& network, const Pattern& pattern,
                                              int first, int count) {
  Gauge gauge{Buffer<std::uint8_t>::zeros(network.nodes(), network.arena()),
              unknowns_from(first, count)};
  DisjointSets sets = groups(network, Tie::translation);
  auto anchored = Buffer<bool>::zeros(sets.count() > 1 ? network.nodes() : 1);
  for (int k = network.nodes() - 1, left = sets.count(); left > 0; --k) {
    const int node = pattern.order()[k];
    if (std::exchange(anchored[sets.find(node)], true)) continue;
    gauge.hold(node, gauge.sliding);
    --left;
  }
  return gauge;
}

/// Adds the Laplacian of one kind of weight. Given `couples`, as of a Support, its diagonal is
/// raised by a trace, since nothing else holds a piece that is all stiff.
template <int d>
SPECSYNC_DETAIL_APART void assemble_laplacian(const Network<d>& network, double Weights::*kind,
                                              const bool* couples, BlockCholesky<1>& matrix) {
  matrix.assemble(network.edges, couples, [&](Index e, const BlockCholesky<1>::LinkBlocks& blocks) {
    const double weight = network.edges[e].weights.*kind;
    blocks.between(0, 0) -= weight;
    if (couples == nullptr) return;  // the row sums give its diagonal
    blocks.from(0, 0) += (1 + 1e-15) * weight + 1e-200;
    blocks.to(0, 0) += (1 + 1e-15) * weight + 1e-200;
  });
}

/// Solves with the Laplacian of the weights tau: by its factor, or where that would be heavy by
/// conjugate gradients.
template <int d>
class TranslationSolver {
 public:
  SPECSYNC_DETAIL_COLD TranslationSolver(const Network<d>& network, const Pattern& pattern,
                                         const Scales& scales, bool may_iterate)
      : network_(network), pattern_(pattern), target_(1e-19 * scales.arm_energy) {
    // A solve errs by about this many steps. Each further pass, on the edges' misfits, mends that.
    const double error = epsilon * scales.tau_spread * std::pow(network.nodes(), 1.5);
    passes_ = 1 + (error > 1e-5 ? 1 : 0) + (error > 1e2 ? 1 : 0);
    // From costs measured in nanoseconds.
    price_ = 0.4 * pattern.work() /
             (6.0 * static_cast<double>(network.edges.size()) + 12.0 * network.nodes());
    if (may_iterate && price_ > 3000) support_ = support_of(network);
    factorize();
  }

  bool iterates() const { return support_.pattern != nullptr; }

  /// Moves the translations so that the edges' misfits, which move with them, cost least. The
  /// forces tau misfit then balance to their own precision, however stiff an edge or far the
  /// origin.
  SPECSYNC_DETAIL_APART void balance(Vector& misfits, Vector& translations, int extra_passes = 0) {
    Vector step(translations.size(), network_.arena());
    for (int pass = 0; pass < passes_ + extra_passes; ++pass) {
      step.set_zero();
      const double* given = misfits.data();
      for (const Edge<d>& edge : network_.edges) {
        edge.pull_span(-edge.weights.tau * Small<d>::at(given), step.data());
        given += d;
      }
      if (!iterates() || !iterate(step)) solve(step.data());
      axpby(1, step, 1, translations);
      double* misfit = misfits.data();
      for (const Edge<d>& edge : network_.edges) {
        edge.template span<d>(step.data()).add_to(misfit);
        misfit += d;
      }
    }
  }

 private:
  SPECSYNC_DETAIL_APART void factorize() {
    const bool whole = !iterates();
    factor_ = std::make_unique<BlockCholesky<1>>(whole ? pattern_ : *support_.pattern);
    assemble_laplacian(network_, &Weights::tau, whole ? nullptr : support_.couples.data(),
                       *factor_);
    if (factor_->factorize(whole ? translation_gauge(network_, pattern_, 0, 1)
                                 : Gauge{Buffer<std::uint8_t>::zeros(network_.nodes())})) {
      return;
    }
    if (whole) throw NumericalError("the weights tau are too small to be factored");
    give_up_iterating();
  }

  void give_up_iterating() {
    factor_.reset();
    support_ = {};
    factorize();
  }

  void solve(double* x) const { factor_->solve(SplitRows<d, 1, 0>{nullptr, x}); }

  /// False if it has stalled, and the whole factor has taken over.
  SPECSYNC_DETAIL_APART bool iterate(Vector& x) {
    const auto laplacian = [&](const double* in, double* out) {
      std::fill_n(out, x.size(), 0.0);
      for (const Edge<d>& edge : network_.edges) {
        edge.pull_span(edge.weights.tau * edge.template span<d>(in), out);
      }
    };
    const auto precondition = [&](const double* in, double* out) {
      std::copy_n(in, x.size(), out);
      solve(out);
    };
    const auto target = [&](double first) {
      return std::max(1e-24 * first, std::min(1e-6 * first, target_ / (passes_ > 1 ? 1e14 : 1)));
    };
    const CgStep step = conjugate_gradients(x, laplacian, precondition,
                                            {target, static_cast<int>(std::min(price_, 2e4))});
    if (step.converged) {
      copy_scaled(-1, step.x.data(), x.data(), x.size());
    } else {
      give_up_iterating();
    }
    return step.converged;
  }

  const Network<d>& network_;
  const Pattern& pattern_;
  double target_;
  double price_;  ///< of the whole factor, in steps of conjugate gradients
  int passes_;
  Support support_;
  std::unique_ptr<BlockCholesky<1>> factor_;
};

}  // namespace specsync::detail
