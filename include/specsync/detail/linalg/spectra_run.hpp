#pragma once

#include <Spectra/LinAlg/Lanczos.h>

#include <algorithm>
#include <cmath>
#include <memory>
#include <type_traits>

#include "specsync/detail/base/symmetric_eigen.hpp"
#include "specsync/detail/linalg/spectra_operator.hpp"

namespace specsync::detail {

/// The vectors of a Lanczos basis for a few pairs, as is usual with ARPACK.
inline constexpr Index spectra_basis = 20;

// Before Spectra 1.2, its Lanczos also names the scalar.
template <template <class, class> class Lanczos>
Lanczos<double, SpectraOperator>* with_our_operator();
template <template <class> class Lanczos>
Lanczos<SpectraOperator>* with_our_operator();
using SpectraFactorization = std::remove_pointer_t<decltype(with_our_operator<Spectra::Lanczos>())>;

struct RunLimits {
  double tolerance;        ///< of the relative residuals
  double early_tolerance;  ///< the same, until the basis has been filled once
  int max_products;
};

/// One run of Spectra's implicitly restarted Lanczos method, for the pairs of largest magnitude.
/// SymEigsSolver tests them only when the basis is full, which wastes a third of the products on a
/// pose graph. So this extends the same factorization A V = V H + f e^T, and tests them as it
/// goes.
///
/// It is a template only so that Spectra is compiled where the solver is, and not in every file
/// that includes this one.
template <class Factorization = SpectraFactorization>
class SpectraRun : private Factorization {
  using Arnoldi = typename Factorization::Arnoldi;  // its base, which holds V and f

 public:
  SpectraRun(Operator apply, Index size, int wanted)
      : Factorization(SpectraOperator(apply, size, scale_), basis_for(size, wanted)),
        size_(size),
        wanted_(wanted),
        basis_(basis_for(size, wanted)) {}

  /// Iterates from a unit vector. If that converges, write_vectors() gives the vectors. There may
  /// be fewer pairs than wanted: a run sees a single direction of each eigenspace, and cannot
  /// resolve what its first pair dwarfs.
  SPECSYNC_DETAIL_COLD bool converge(const double* start, const RunLimits& limits) {
    this->Arnoldi::m_fac_V.resize(size_, basis_);
    prefer_huge_pages(this->Arnoldi::m_fac_V.data(), sizeof(double) * basis_ * size_);
    Eigen::Map<const Eigen::VectorXd> first(start, size_);
    Index products = 0;
    this->init(first, products);
    orthogonalize_first_residual();
    for (double tolerance = limits.early_tolerance; measure();) {
      const bool is_full = order() == basis_;
      if (is_full) tolerance = limits.tolerance;
      if (is_within(tolerance)) return true;
      if (products >= limits.max_products) break;
      if (is_full) restart();
      allow_overlap(limits.early_tolerance);
      const Index steps = std::min(steps_between_tests(), limits.max_products - products);
      this->factorize_from(order(), std::min(order() + steps, basis_), products);
    }
    return false;
  }

  /// The latest values, without vectors.
  const RitzPairs& pairs() const { return pairs_; }

  /// x A / value for each Ritz vector x, one after the other. That is one more step at no cost,
  /// since the residual is at hand, and it damps the rough error to which a cost is most sensitive.
  SPECSYNC_DETAIL_COLD void write_vectors(double* out) const {
    Dense parts(pairs_.count(), order() + 1);
    for (int k = 0; k < pairs_.count(); ++k) {
      parts.add(ritz_->vectors.part(by_magnitude_[k], 0, 1, order()), 1, k);
      const double value = ritz_->values[by_magnitude_[k]];
      if (value != 0) parts(k, order()) = parts(k, order() - 1) / value;
    }
    combine(parts, out);
  }

 private:
  static Index basis_for(Index size, int wanted) {
    constexpr Index short_basis = 16;  // about as much memory as the block solver takes
    const Index usual = size > long_vector ? short_basis : spectra_basis;
    return std::min(size, std::max(usual, 2 * Index{wanted} + 3));
  }

  Index order() const { return this->subspace_dim(); }

  /// A test should take no longer than the products before it, which matters for short vectors.
  Index steps_between_tests() const {
    constexpr Index work_per_entry = 3;  // of a product, where a test takes the order cubed
    return 1 + order() * order() * order() / (work_per_entry * size_);
  }

  /// Spectra does so from the second step on. Beside a dominant pair the first needs it most.
  SPECSYNC_DETAIL_COLD void orthogonalize_first_residual() {
    double* f = this->Arnoldi::m_fac_f.data();
    const double overlap = dot(this->matrix_V().data(), f, size_);
    axpby(-overlap, this->matrix_V().data(), 1, f, size_);
    this->Arnoldi::m_fac_H(0, 0) += overlap;
    this->Arnoldi::m_beta = std::sqrt(dot(f, f, size_));
  }

  /// Finds the Ritz pairs of the basis so far. False if the arithmetic has overflowed.
  SPECSYNC_DETAIL_COLD bool measure() {
    const Dense projected =
        Dense(basis_, basis_, this->matrix_H().data()).part(0, 0, order(), order());
    pairs_ = {};
    if (!projected.is_finite() || !is_finite(this->f_norm() * scale_.unit)) return false;
    ritz_ = std::make_unique<SymmetricEigen>(projected);
    Vector keys(order());
    for (Index k = 0; k < order(); ++k) keys[k] = -std::abs(ritz_->values[k]);
    by_magnitude_ = ascending_order(keys);
    for (const int k : by_magnitude_) {
      const double value = scale_.unit * ritz_->values[k];
      if (pairs_.count() > 0 && std::abs(value) <= resolvable * std::abs(pairs_.values[0])) break;
      if (pairs_.count() == wanted_) {
        pairs_.next = value;
        break;
      }
      pairs_.values.push_back(value);
      pairs_.residuals.push_back(scale_.unit * this->f_norm() *
                                     std::abs(ritz_->vectors(k, order() - 1)) +
                                 scale_.harmless_overlap * std::abs(pairs_.values[0]));
    }
    return true;
  }

  bool is_within(double tolerance) const {
    for (int k = 0; k < pairs_.count(); ++k) {
      if (pairs_.residuals[k] > tolerance * std::abs(pairs_.values[k])) return false;
    }
    return true;
  }

  /// An overlap adds at most that share of the first value to each residual.
  void allow_overlap(double tolerance) {
    if (pairs_.count() < wanted_ || pairs_.values[0] == 0) return;
    constexpr double share_of_tolerance = 1e-4;
    scale_.harmless_overlap =
        share_of_tolerance * tolerance * std::abs(pairs_.values[wanted_ - 1] / pairs_.values[0]);
  }

  /// Keeps the wanted pairs and half of the others. The rest are the shifts of as many QR steps.
  SPECSYNC_DETAIL_COLD void restart() {
    const Index kept = std::min((wanted_ + basis_) / 2, basis_ - 1);
    Spectra::TridiagQR<double> step(basis_);
    Eigen::MatrixXd turn = Eigen::MatrixXd::Identity(basis_, basis_);
    // The largest shift goes first, which is the more stable order.
    for (Index dropped = kept; dropped < basis_; ++dropped) {
      step.compute(this->matrix_H(), ritz_->values[by_magnitude_[dropped]]);
      step.apply_YQ(turn);
      this->compress_H(step);
    }
    // As compress_V(), but in place: a second basis would not fit beside a large factor.
    Dense parts(kept + 1, basis_ + 1);
    parts.add(Dense(basis_, kept + 1, turn.data()).transposed());
    parts.scale_row(kept, this->matrix_H()(kept, kept - 1));
    parts(kept, basis_) = turn(basis_ - 1, kept - 1);
    combine(parts, this->Arnoldi::m_fac_V.data());
    copy_scaled(1, this->Arnoldi::m_fac_V.data() + kept * size_, this->Arnoldi::m_fac_f.data(),
                size_);
    this->Arnoldi::m_beta =
        std::sqrt(dot(this->Arnoldi::m_fac_f.data(), this->Arnoldi::m_fac_f.data(), size_));
  }

  /// One vector for each row of `parts`, whose last column is for f and whose others are for the
  /// basis. `out` may be the basis.
  SPECSYNC_DETAIL_COLD void combine(const Dense& parts, double* out) const {
    constexpr Index tile = 512;  // the sums stay in the first-level cache
    const Index last = parts.cols() - 1;
    Vector sums(parts.rows() * tile);
    for (Index at = 0; at < size_; at += tile) {
      const Index length = std::min(tile, size_ - at);
      sums.set_zero();
      for (Index col = 0; col <= last; ++col) {
        const double* in =
            col < last ? this->matrix_V().data() + col * size_ : this->vector_f().data();
        for (Index row = 0; row < parts.rows(); ++row) {
          axpby(parts(row, col), in + at, 1, &sums[row * tile], length);
        }
      }
      for (Index row = 0; row < parts.rows(); ++row) {
        std::copy_n(&sums[row * tile], length, out + row * size_ + at);
      }
    }
  }

  OperatorScale scale_;
  Index size_;
  int wanted_;
  Index basis_;
  std::unique_ptr<SymmetricEigen> ritz_;
  Buffer<int> by_magnitude_;  ///< the places of the Ritz pairs, from the largest on
  RitzPairs pairs_;
};

}  // namespace specsync::detail
