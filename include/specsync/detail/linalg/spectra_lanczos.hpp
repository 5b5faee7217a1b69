#pragma once

#include <Spectra/SymEigsSolver.h>

#include <algorithm>
#include <cmath>
#include <optional>
#include <stdexcept>
#include <utility>

#include "specsync/detail/linalg/krylov.hpp"

namespace specsync::detail {

/// The vectors of a Lanczos basis for one pair, as is usual with ARPACK.
inline constexpr Index spectra_basis = 20;

/// Finds the eigenpairs of largest magnitude with Spectra, deflating those found before.
/// It is a template only so that Spectra is compiled where the solver is, and not in every file
/// that includes this one.
template <int d>
class SpectraLanczos {
 public:
  /// Room for `capacity` pairs, beginning with those that are `known`.
  SPECSYNC_DETAIL_COLD SpectraLanczos(Operator apply, Index size, int capacity, Arena* arena,
                                      const RitzPairs& known = {})
      : apply_(apply),
        size_(size),
        arena_(arena),
        values_(Vector::with_room(capacity)),
        residuals_(Vector::with_room(capacity)),
        vectors_(capacity * size, arena),
        input_(size, arena) {
    for (int k = 0; k < known.count(); ++k) {
      values_.push_back(known.values[k]);
      residuals_.push_back(known.residuals[k]);
      copy_rows(1, size, known.vectors.data() + k, known.count(), vector(k), 1);
    }
  }

  int count() const { return static_cast<int>(values_.size()); }
  double value(int k) const { return values_[k]; }
  double residual(int k) const { return residuals_[k]; }

  /// Appends up to `wanted` pairs from one run on a fresh start. One run sees a single direction of
  /// each eigenspace, and cannot resolve what its first pair dwarfs. False if it does not converge.
  SPECSYNC_DETAIL_COLD bool append(int wanted, Index basis, double tolerance, int max_products) {
    Vector start = fresh_start();
    Vector image(size_, arena_);
    perform_op(start.data(), image.data());
    const double length = std::sqrt(dot(image, image));
    if (!is_finite(length)) return false;
    // Spectra's thresholds are absolute, and it breaks down on a start that is an eigenvector.
    axpby(-dot(start, image), start, 1, image);
    constexpr double mere_roundoff = 1e-14;
    if (dot(image, image) <= square(mere_roundoff * length)) return take(start.data());
    unit_ = length;
    basis = std::min(size_, basis);
    Spectra::SymEigsSolver<SpectraLanczos> solver(*this, wanted, basis);
    try {
      solver.init(start.data());
      solver.compute(Spectra::SortRule::LargestMagn, 2 * Index{max_products} / basis + 1, tolerance,
                     Spectra::SortRule::LargestMagn);
    } catch (const std::runtime_error&) {
      return false;
    }
    if (solver.info() != Spectra::CompInfo::Successful) return false;
    unit_ = 1;
    Eigen::MatrixXd found = solver.eigenvectors();
    const int before = count();
    for (int k = 0; k < wanted && take(found.data() + k * size_); ++k) {
      if (k > 0 && residual(count() - 1) > 2 * tolerance * std::abs(value(count() - 1))) {
        drop(count() - 1);
        break;
      }
    }
    return count() > before;
  }

  /// An estimate of the largest eigenvalue that has not been found, if it can show that none
  /// reaches `bar`. A generic start x has a part of at most 1 / p(bar) along such an eigenvector,
  /// for each Lanczos polynomial p with no root beyond `bar`. A part far under the usual is too
  /// unlikely (van Dorsselaer, Hochstenbach and van der Vorst).
  SPECSYNC_DETAIL_COLD std::optional<double> rest_below(double bar) {
    Vector current = fresh_start();
    Vector previous = Vector::zeros(size_, arena_);
    Vector image(size_, arena_);
    double largest = 0;
    double beta = 0;
    double p = 1;
    double previous_p = 0;
    constexpr double miss_chance = 1e-4;
    constexpr int max_steps = 30;  // about what computing the next pair would take
    for (int step = 1; step <= max_steps && p > 0; ++step) {
      perform_op(current.data(), image.data());
      const double alpha = dot(current, image);
      axpby(-alpha, current, 1, image);
      axpby(1, image, -beta, previous);
      const double next = (bar - alpha) * p - beta * previous_p;
      beta = std::sqrt(dot(previous, previous));
      if (!is_finite(beta)) break;
      largest = std::max(largest, alpha);
      const bool is_shown = miss_chance * next > std::sqrt(static_cast<double>(size_)) * beta;
      if (is_shown && (step > 1 || beta == 0)) return largest;
      if (beta == 0) break;
      previous_p = std::exchange(p, next / beta);
      axpby(0, previous, 1 / beta, previous);
      std::swap(current, previous);
    }
    return std::nullopt;
  }

  SPECSYNC_DETAIL_COLD void drop(int k) {
    const int last = count() - 1;
    values_[k] = values_[last];
    residuals_[k] = residuals_[last];
    copy_scaled(1, vector(last), vector(k), size_);
    values_.shrink_to(last);
    residuals_.shrink_to(last);
  }

  /// By descending value.
  SPECSYNC_DETAIL_COLD RitzPairs pairs() const {
    RitzPairs sorted{Vector::with_room(count()), Vector::with_room(count()),
                     Vector(count() * size_, arena_)};
    Vector descending = values_;
    axpby(0, descending, -1, descending);
    for (const int k : ascending_order(descending)) {
      copy_rows(1, size_, &vectors_[k * size_], 1, &sorted.vectors[sorted.count()], count());
      sorted.values.push_back(values_[k]);
      sorted.residuals.push_back(residuals_[k]);
    }
    return sorted;
  }

  // What Spectra asks of an operator.
  using Scalar = double;
  Index rows() const { return size_; }
  Index cols() const { return size_; }
  SPECSYNC_DETAIL_APART void perform_op(const double* in, double* out) const {
    copy_scaled(1 / unit_, in, input_.data(), size_);
    deflate(input_.data());
    apply_(input_.data(), out);
    deflate(out);
  }

 private:
  double* vector(int k) { return &vectors_[k * size_]; }
  void normalize(double* x) const { copy_scaled(1 / std::sqrt(dot(x, x, size_)), x, x, size_); }

  SPECSYNC_DETAIL_COLD Vector fresh_start() {
    Vector start(size_, arena_);
    fill_generic(start.data(), size_, ++runs_);
    deflate(start.data());
    normalize(start.data());
    unit_ = 1;
    return start;
  }

  void deflate(double* x) const {
    for (Index k = 0; k < count(); ++k) {
      const double* found = &vectors_[k * size_];
      axpby(-dot(found, x, size_), found, 1, x, size_);
    }
  }

  /// Measures a vector's residual, and keeps its image, which is one step better. That matters
  /// beside a huge eigenvalue, whose error in the vector would otherwise leak through the
  /// deflation.
  SPECSYNC_DETAIL_COLD bool take(double* x) {
    deflate(x);
    normalize(x);
    double* image = vector(count());
    perform_op(x, image);
    const double value = dot(x, image, size_);
    if (!is_finite(value)) return false;
    if (value == 0) copy_scaled(1, x, image, size_);
    axpby(value == 0 ? 0 : 1, image, -value, x, size_);
    deflate(image);
    normalize(image);
    values_.push_back(value);
    residuals_.push_back(std::sqrt(dot(x, x, size_)));
    return true;
  }

  Operator apply_;
  Index size_;
  Arena* arena_;
  Vector values_;
  Vector residuals_;
  Vector vectors_;  ///< one after the other
  mutable Vector input_;
  double unit_ = 1;
  std::uint64_t runs_ = 0;
};

/// The `count` largest pairs of a positive semidefinite operator, with all copies of repeated ones;
/// none if they do not converge. The `known` ones are taken to be the largest.
template <int d>
SPECSYNC_DETAIL_COLD RitzPairs largest_by_spectra(Operator apply, Index size, int count,
                                                  double tolerance, int max_products, Arena* arena,
                                                  const RitzPairs& known = {}) {
  SpectraLanczos<d> lanczos(apply, size, count + 1, arena, known);
  const int wanted = count - known.count();
  const bool at_once =
      wanted > 1 && lanczos.append(wanted, 2 * Index{wanted} + 3, tolerance, max_products);
  while (lanczos.count() < count) {
    if (!lanczos.append(1, spectra_basis, tolerance, max_products)) return {};
    const bool beats_known = known.count() > 0 && lanczos.value(lanczos.count() - 1) >
                                                      2 * known.values[known.count() - 1];
    if (beats_known) return {};
  }
  // A pair that was missed is the largest of the rest. A few products mostly show that none was.
  double next = 0;
  bool complete = !at_once;
  // Each round but the last replaces one pair by a missed one.
  for (int round = 0; !complete; ++round) {
    if (round > count) return {};
    int least = 0;
    for (int k = 1; k < count; ++k) least = lanczos.value(k) < lanczos.value(least) ? k : least;
    const double bar = lanczos.value(least) + lanczos.residual(least);
    if (const std::optional<double> rest = lanczos.rest_below(bar)) {
      next = *rest;
      break;
    }
    if (!lanczos.append(1, spectra_basis, tolerance, max_products)) return {};
    complete = lanczos.value(count) <= bar * (1 + tolerance);
    const int spare = lanczos.value(count) > lanczos.value(least) ? least : count;
    next = lanczos.value(spare);
    lanczos.drop(spare);
  }
  RitzPairs pairs = lanczos.pairs();
  pairs.next = next;
  return pairs;
}

}  // namespace specsync::detail
