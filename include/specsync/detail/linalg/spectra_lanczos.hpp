#pragma once

#include <algorithm>
#include <cmath>
#include <utility>

#include "specsync/detail/linalg/spectra_run.hpp"

namespace specsync::detail {

/// Collects the eigenpairs of largest magnitude from runs of Spectra, each with those before it
/// deflated.
template <class Run = SpectraRun<>>
class SpectraLanczos {
 public:
  /// Room for `capacity` pairs, beginning with those that are `known`.
  SPECSYNC_DETAIL_COLD SpectraLanczos(Operator apply, Index size, int capacity, Arena* arena,
                                      const RitzPairs& known = {})
      : apply_(apply),
        size_(size),
        arena_(arena),
        found_{known.values, known.residuals, Vector(capacity * size, arena)} {
    for (int k = 0; k < known.count(); ++k) {
      copy_rows(1, size, known.vectors.data() + k, known.count(), vector(k), 1);
    }
  }

  int count() const { return found_.count(); }
  double value(int k) const { return found_.values[k]; }
  double residual(int k) const { return found_.residuals[k]; }

  /// Which pair has the least value.
  int least() const {
    return static_cast<int>(std::min_element(found_.values.begin(), found_.values.end()) -
                            found_.values.begin());
  }

  /// Appends up to `wanted` pairs from one run on a fresh start, the largest first. False if it
  /// does not converge; pairs() then has its rough values.
  SPECSYNC_DETAIL_COLD bool append(int wanted, double tolerance, int max_products) {
    Vector input(count() > 0 ? size_ : 0, arena_);
    const auto deflated = [&](const double* in, double* out) {
      if (input.empty()) return apply_(in, out);
      copy_scaled(1, in, input.data(), size_);
      deflate(input.data());
      apply_(input.data(), out);
      deflate(out);
    };
    // Nothing checks that a lone pair is the largest. To pass for it this soon, another would need
    // a start with this little of the right one.
    constexpr double unlikely_part = 1e-8;
    const double early_tolerance = wanted > 1 ? tolerance : std::min(tolerance, unlikely_part);
    Run run(deflated, size_, wanted);
    converged_ =
        run.converge(fresh_start(vector(count())), {tolerance, early_tolerance, max_products});
    const RitzPairs& pairs = run.pairs();
    if (converged_) run.write_vectors(vector(count()));
    const int deflated_pairs = count();
    for (int k = 0; k < pairs.count(); ++k) {
      if (converged_) orthonormalize(vector(count()));
      found_.residuals.push_back(pairs.residuals[k] + product_roundoff * std::abs(pairs.values[0]) +
                                 error_of_deflation(pairs.values[k], deflated_pairs));
      found_.values.push_back(pairs.values[k]);
    }
    found_.next = std::max(found_.next, pairs.next);
    return converged_;
  }

  /// Whether it can show that no eigenvalue that has not been found reaches `bar`. A generic start
  /// x has a part of at most 1 / p(bar) along such an eigenvector, for each Lanczos polynomial p
  /// with no root beyond `bar`. A part far under the usual is too unlikely (van Dorsselaer,
  /// Hochstenbach and van der Vorst).
  SPECSYNC_DETAIL_COLD bool is_rest_below(double bar) {
    if (count() == size_) return true;
    Vector current(size_, arena_);
    Vector previous = Vector::zeros(size_, arena_);
    Vector image(size_, arena_);
    fresh_start(current.data());
    double largest = 0;
    double beta = 0;
    double p = 1;
    double previous_p = 0;
    constexpr double miss_chance = 1e-4;
    constexpr int max_steps = 30;  // about what computing the next pair would take
    for (int step = 1; step <= max_steps && p > 0; ++step) {
      apply_(current.data(), image.data());
      axpby(1, image, -beta, previous);
      deflate(previous.data());
      const double alpha = dot(current, previous);
      axpby(-alpha, current, 1, previous);
      const double next = (bar - alpha) * p - beta * previous_p;
      beta = std::sqrt(dot(previous, previous));
      if (!is_finite(beta)) break;
      largest = std::max(largest, alpha);
      const bool is_shown = miss_chance * next > std::sqrt(static_cast<double>(size_)) * beta;
      if (is_shown && (step > 1 || beta == 0)) {
        found_.next = std::max(found_.next, largest);
        return true;
      }
      if (beta == 0) break;
      previous_p = std::exchange(p, next / beta);
      axpby(0, previous, 1 / beta, previous);
      std::swap(current, previous);
    }
    return false;
  }

  /// Whether there is an estimate of the eigenvalue that follows those found.
  bool knows_next() const { return found_.next > 0; }

  SPECSYNC_DETAIL_COLD void drop(int k) {
    const int last = count() - 1;
    found_.next = value(k);
    found_.values[k] = value(last);
    found_.residuals[k] = residual(last);
    copy_scaled(1, vector(last), vector(k), size_);
    found_.values.shrink_to(last);
    found_.residuals.shrink_to(last);
  }

  /// By descending value.
  SPECSYNC_DETAIL_COLD RitzPairs pairs() {
    RitzPairs sorted{{}, {}, Vector(converged_ ? count() * size_ : 0, arena_), found_.next};
    Vector descending = found_.values;
    axpby(0, descending, -1, descending);
    for (const int k : ascending_order(descending)) {
      if (converged_) copy_rows(1, size_, vector(k), 1, &sorted.vectors[sorted.count()], count());
      sorted.values.push_back(value(k));
      sorted.residuals.push_back(residual(k));
    }
    return sorted;
  }

 private:
  double* vector(int k) { return &found_.vectors[k * size_]; }

  SPECSYNC_DETAIL_COLD void deflate(double* x) {
    for (int k = 0; k < count(); ++k) axpby(-dot(vector(k), x, size_), vector(k), 1, x, size_);
  }

  /// How far the errors of the first `deflated_pairs` can move a later value. That is of second
  /// order, except within a cluster. The last step of a run has damped the part along smaller ones.
  double error_of_deflation(double later, int deflated_pairs) const {
    double sum = 0;
    for (int k = 0; k < deflated_pairs; ++k) {
      const double coupling = residual(k) * (later < value(k) ? std::abs(later / value(k)) : 1);
      const double gap = std::abs(value(k) - later);
      sum += gap > coupling ? coupling * (coupling / gap) : coupling;
    }
    return sum;
  }

  void orthonormalize(double* x) {
    deflate(x);
    axpby(0, x, 1 / std::sqrt(dot(x, x, size_)), x, size_);
  }

  SPECSYNC_DETAIL_COLD const double* fresh_start(double* x) {
    fill_generic(x, size_, ++starts_);
    orthonormalize(x);
    return x;
  }

  Operator apply_;
  Index size_;
  Arena* arena_;
  RitzPairs found_;  ///< with its vectors one after the other
  bool converged_ = true;
  std::uint64_t starts_ = 0;
};

/// The `count` largest pairs of a positive semidefinite operator, with all copies of repeated ones,
/// or the one of largest magnitude of any symmetric operator. The `known` ones are taken to be the
/// largest. If they do not converge there are no vectors, and the values are rough or missing.
template <class Lanczos = SpectraLanczos<>>
SPECSYNC_DETAIL_COLD RitzPairs largest_by_spectra(Operator apply, Index size, int count,
                                                  double tolerance, int max_products, Arena* arena,
                                                  const RitzPairs& known = {}) {
  Lanczos lanczos(apply, size, count + 1, arena, known);
  // Each run adds a pair, or puts a missed one in the place of the least.
  for (int runs = 0; runs <= 2 * count; ++runs) {
    const int first = lanczos.count();
    if (!lanczos.append(std::max(1, count - first), tolerance, max_products)) break;
    const double ceiling = lanczos.value(first);  // of all that are yet to be found
    if (known.count() > 0 && ceiling > 2 * known.values[known.count() - 1]) return {};
    if (count == 1) return lanczos.pairs();
    if (lanczos.count() < count) continue;
    if (lanczos.count() > count) lanczos.drop(lanczos.least());
    const double bar = lanczos.value(lanczos.least()) + lanczos.residual(lanczos.least());
    const bool is_complete = ceiling <= bar * (1 + tolerance);
    if (is_complete && lanczos.knows_next()) return lanczos.pairs();
    // The check also estimates the next eigenvalue, so a complete set without one runs it too.
    if (lanczos.is_rest_below(bar) || is_complete) return lanczos.pairs();
  }
  RitzPairs rough = lanczos.pairs();
  rough.vectors = {};
  return rough;
}

}  // namespace specsync::detail
