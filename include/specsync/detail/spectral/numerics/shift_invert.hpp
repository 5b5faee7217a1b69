#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <utility>

#include "specsync/detail/linalg/block_lanczos.hpp"
#include "specsync/detail/linalg/spectra_lanczos.hpp"
#include "specsync/detail/spectral/numerics/joint_factor.hpp"
#include "specsync/detail/spectral/numerics/problem.hpp"
#include "specsync/detail/spectral/numerics/spectrum.hpp"
#include "specsync/detail/spectral/projection.hpp"

namespace specsync::detail {

/// Roundoff that is this small beside the measurements' own noise does not show in the poses.
inline constexpr double harmless_share_of_noise = 1e-4;

/// A relative error that does not show in the poses.
inline constexpr double slight_error = 1e-6;

/// Whether a matrix is too small for a Krylov basis.
inline bool is_tiny(Index size, int count) {
  constexpr Index block_basis = 36;  // block Lanczos's 28 vectors, and two blocks to spare
  return size <= std::max(block_basis, count + spectra_basis);
}

/// The factored route: the smallest eigenpairs of Q are the largest of unit (Q + shift I)^-1.
template <int d>
class ShiftInvert {
 public:
  ShiftInvert(Problem<d>& problem, int count, const EigenOptions& options)
      : problem_(problem), options_(options), size_(problem.size()), count_(count) {}

  SPECSYNC_DETAIL_COLD Spectrum<d> run() {
    factorize(Arithmetic::standard);
    RitzPairs pairs = iterate();
    // The dense method does not iterate, so only roundoff can make it fail.
    const auto dense_has_failed = [&] { return is_tiny(size_, count_) && !pairs.converged(); };
    bool is_lost = is_lost_to_roundoff(pairs);
    if ((is_lost || dense_has_failed()) && problem_.affords_extended()) {
      factorize(Arithmetic::extended);
      pairs = iterate();
      is_lost = false;
    }
    if (dense_has_failed()) {
      throw NumericalError(
          "the weights span too many orders of magnitude to find the eigenvectors");
    }
    for (int shifts = 0; !pairs.converged() && products_ < options_.max_products && may_close_in_;
         ++shifts) {
      if (shifts == max_shifts) break;
      close_in(pairs);
      pairs = iterate();
      is_lost = factor_->arithmetic() == Arithmetic::standard && is_lost_to_roundoff(pairs);
    }
    return pairs.converged() ? spectrum_of(std::move(pairs), is_lost) : Spectrum<d>{};
  }

 private:
  static constexpr int patience = 60;  ///< products, before a better shift is sought
  /// Each new shift is at least four times as near, so doubles can tell no more than these apart.
  static constexpr int max_shifts = 26;
  /// A shift keeps this many roundoffs away from an eigenvalue.
  static constexpr double safe_distance = 1e3;

  double eigenvalue(double ritz_value) const { return problem_.unit() / ritz_value - shift_; }
  double roundoff() const {
    return problem_.roundoff(factor_->arithmetic()) / static_cast<double>(size_);
  }

  /// With the least shift that outweighs roundoff: a larger one would blur a small eigengap.
  SPECSYNC_DETAIL_COLD void factorize(Arithmetic arithmetic) {
    factor_ = std::make_unique<JointFactor<d>>(problem_, arithmetic);
    const double least = (arithmetic == Arithmetic::standard ? 1 : safe_distance) * roundoff();
    constexpr double least_share = 1e-40;  // below even a double-double's roundoff
    shift_ = factor_->factorize_from({std::max(least, least_share * problem_.unit())});
    // A shift that had to be raised shows how much roundoff the last attempt met.
    noise_ = std::max(roundoff(), shift_ / JointFactor<d>::shift_growth);
    problem_.note(arithmetic);
  }

  /// Roundoff does no harm if it is far below the measurements' own noise, which the eigenvalues
  /// show, or very far below the eigengap.
  SPECSYNC_DETAIL_COLD bool is_lost_to_roundoff(const RitzPairs& pairs) const {
    const int last = std::min(count_, d) - 1;
    if (pairs.count() <= last) {
      return pairs.count() > 0 && !pairs.converged() &&
             noise_ > harmless_share_of_noise * eigenvalue(pairs.values[0]);
    }
    constexpr double harmless_share_of_gap = 1e-8;  // about the angle by which a vector is then off
    const double top = eigenvalue(pairs.values[last]);
    const double next = pairs.count() > last + 1 ? pairs.values[last + 1] : pairs.next;
    if (!(noise_ > harmless_share_of_noise * top && next > 0)) return false;
    const double gap = eigenvalue(next) - top;
    if (!(noise_ > harmless_share_of_gap * gap)) return false;
    return !pairs.converged() || count_ != d || !are_shown_exact(pairs.vectors, gap);
  }

  /// On exact data the vectors' own cost tells, since it is summed without cancellation. Over the
  /// gap it bounds their squared error, which must be slight beside their smallest block.
  SPECSYNC_DETAIL_COLD bool are_shown_exact(const Vector& vectors, double gap) const {
    const int n = problem_.graph().frames();
    const double least = std::sqrt(n) * smallest_block_singular_value<d>(vectors.data(), n);
    return problem_.cost(vectors.data()) < square(slight_error * least) * gap;
  }

  /// Eigenvalues that cluster far from zero, as along a uniform corridor, come apart under a shift
  /// to just below them. The factorization proves that it is below.
  SPECSYNC_DETAIL_COLD void close_in(const RitzPairs& pairs) {
    may_close_in_ = false;
    if (pairs.count() == 0) return;
    const double least = eigenvalue(pairs.values[0]);
    double distance =
        least - eigenvalue(pairs.values[0] + pairs.residuals[0]) + safe_distance * noise_;
    for (int attempt = 0; attempt < max_shifts && !may_close_in_ && distance < (least + shift_) / 4;
         ++attempt, distance *= 4) {
      may_close_in_ = factor_->factorize({distance - least});
      if (may_close_in_) shift_ = distance - least;
    }
    if (!may_close_in_) shift_ = factor_->factorize_from({shift_});
  }

  SPECSYNC_DETAIL_COLD RitzPairs iterate() {
    if (is_tiny(size_, count_)) return of_tiny_matrix();
    if (options_.solver != Eigensolver::block) {
      solver_ = EigensolverUsed::spectra;
      return by_spectra({}, options_.tolerance,
                        may_close_in_ ? d * patience : options_.max_products);
    }
    solver_ = EigensolverUsed::block;
    const RitzPairs known = by_block_lanczos(may_close_in_ ? patience : options_.max_products);
    const bool lacks_pairs = known.converged() && known.count() < count_;
    return lacks_pairs ? by_spectra(known, options_.tolerance, options_.max_products) : known;
  }

  SPECSYNC_DETAIL_COLD RitzPairs of_tiny_matrix() {
    if (options_.solver != Eigensolver::block && count_ <= d && size_ > count_) {
      solver_ = EigensolverUsed::spectra;
      constexpr double nearly_exact = 1e-10;  // as the dense method is; here that costs nothing
      RitzPairs pairs =
          by_spectra({}, std::min(options_.tolerance, nearly_exact), options_.max_products);
      if (pairs.converged()) return pairs;
    }
    solver_ = EigensolverUsed::dense;
    return by_dense_inverse();
  }

  void count_product() {
    ++products_;
    problem_.monitor().count_product();
  }

  SPECSYNC_DETAIL_COLD RitzPairs by_block_lanczos(int max_products) {
    const int first = products_;
    const auto apply = [&](const double* in, double* out) {
      count_product();
      factor_->solve_block(in, out, problem_.unit());
    };
    const auto proceed = [&](const RitzPairs& pairs) {
      constexpr int telling_products = 6;  // after which the Ritz values show the magnitudes
      const bool hopeless = products_ - first >= telling_products &&
                            factor_->arithmetic() == Arithmetic::standard &&
                            is_lost_to_roundoff(pairs) && problem_.affords_extended();
      return !hopeless && products_ < std::min(options_.max_products, first + max_products);
    };
    return BlockLanczos<padded<d>>(size_, problem_.settings().threads, problem_.arena())
        .largest(std::min(count_, d), apply, options_.tolerance, proceed);
  }

  SPECSYNC_DETAIL_COLD RitzPairs by_spectra(const RitzPairs& known, double tolerance,
                                            int max_products) {
    const auto apply = [&](const double* in, double* out) {
      count_product();
      factor_->solve_row(in, out, problem_.unit());
    };
    return largest_by_spectra(apply, size_, count_, tolerance,
                              std::min(max_products, options_.max_products), problem_.arena(),
                              known);
  }

  /// Nothing, if no shift lets doubles resolve all the wanted pairs.
  SPECSYNC_DETAIL_COLD RitzPairs by_dense_inverse() {
    constexpr double least_share = 1e-7;  // of the first eigenvalue: it leaves the last nine digits
    constexpr double aim = 1e-4;      // the share of the first that a new shift brings the last to
    constexpr int max_attempts = 64;  // each raises the shift a thousandfold or more
    for (int attempt = 0; attempt < max_attempts; ++attempt) {
      Dense inverse(size_, size_);
      for (Index k = 0; k < size_; ++k) {
        inverse(k, k) = 1;
        factor_->solve_row(&inverse(0, k), &inverse(0, k), problem_.unit() / 2);
      }
      inverse.add(inverse.transposed());
      if (!inverse.is_finite()) break;
      const SymmetricEigen eigen(inverse);
      const double floor = product_roundoff * eigen.values[0];
      if (eigen.values[count_ - 1] < least_share * eigen.values[0]) {
        shift_ = factor_->factorize_from(
            {aim * problem_.unit() / std::max(eigen.values[count_ - 1], floor)});
        continue;
      }
      RitzPairs pairs{eigen.values, Vector::filled(count_, floor), Vector(count_ * size_),
                      count_ < size_ ? eigen.values[count_] : 0};
      pairs.values.shrink_to(count_);
      copy_rows(count_, size_, eigen.vectors.data(), size_, pairs.vectors.data(), count_);
      return pairs;
    }
    return {};
  }

  SPECSYNC_DETAIL_COLD Spectrum<d> spectrum_of(RitzPairs pairs, bool lost_to_roundoff) {
    Spectrum<d> spectrum{Vector(count_), Vector(count_), std::move(pairs.vectors),
                         products_,      solver_,        lost_to_roundoff};
    for (int k = 0; k < count_; ++k) {
      constexpr double ritz_accuracy = 1e-9;  // of a value that the first all but dwarfs
      const double residual = pairs.residuals[k] + ritz_accuracy * pairs.values[k];
      spectrum.values[k] = eigenvalue(pairs.values[k]);
      spectrum.errors[k] = spectrum.values[k] - eigenvalue(pairs.values[k] + residual) +
                           roundoff() * std::max(1.0, exposure(&spectrum.vectors[k]));
    }
    return spectrum;
  }

  /// How much more of the roundoff falls on a unit vector than on one that is spread evenly.
  SPECSYNC_DETAIL_APART double exposure(const double* row) const {
    const Scales& scales = problem_.scales();
    double sum = 0;
    for (Index k = 0; k < size_; ++k) sum += scales.error[k / d] * square(row[k * count_]);
    return scales.roundoff > 0 ? sum * static_cast<double>(size_) / scales.roundoff : 0;
  }

  Problem<d>& problem_;
  EigenOptions options_;
  Index size_;
  int count_;
  std::unique_ptr<JointFactor<d>> factor_;
  double shift_ = 0;
  double noise_ = 0;  ///< in an eigenvalue, from roundoff
  int products_ = 0;
  bool may_close_in_ = true;
  EigensolverUsed solver_ = EigensolverUsed::none;  ///< of the latest pairs
};

}  // namespace specsync::detail
