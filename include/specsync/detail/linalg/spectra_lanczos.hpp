#pragma once

#include <Spectra/SymEigsSolver.h>

#include <algorithm>
#include <stdexcept>
#include <utility>

#include "specsync/detail/linalg/krylov.hpp"

namespace specsync::detail {

/// An operator restricted to the complement of the pairs found so far, as Spectra wants it.
template <class Apply>
class DeflatedOperator {
 public:
  using Scalar = double;

  DeflatedOperator(const Apply& apply, Eigen::Index size, RitzPairs& found)
      : apply_(apply), size_(size), found_(found) {}

  Eigen::Index rows() const { return size_; }
  Eigen::Index cols() const { return size_; }
  void divide_by(double unit) { unit_ = unit; }

  void deflate(Eigen::Ref<Eigen::VectorXd> x) const {
    if (found_.count() > 0) x -= found_.vectors.transpose() * (found_.vectors * x);
  }

  void perform_op(const double* in, double* out) const {
    Eigen::VectorXd x = Eigen::Map<const Eigen::VectorXd>(in, size_) / unit_;
    deflate(x);
    apply_(x.data(), out);
    deflate(Eigen::Map<Eigen::VectorXd>(out, size_));
    ++found_.products;
  }

 private:
  const Apply& apply_;
  Eigen::Index size_;
  RitzPairs& found_;
  double unit_ = 1;
};

/// Appends the eigenpair of largest magnitude that is orthogonal to those in `found`. Asking
/// Spectra for one pair at a time, each from a fresh start, is what keeps it from missing a
/// repeated one. False if it does not converge to the relative `tolerance`.
template <class Apply>
bool append_dominant_pair(const Apply& apply, Eigen::Index size, double tolerance, int max_products,
                          RitzPairs& found) {
  DeflatedOperator<Apply> deflated(apply, size, found);
  Eigen::VectorXd vector(size);
  fill_generic(vector.data(), size, static_cast<std::uint64_t>(found.count()) + 1);
  deflated.deflate(vector);
  vector.normalize();
  Eigen::VectorXd image(size);
  deflated.perform_op(vector.data(), image.data());

  // Spectra's thresholds are absolute, and it breaks down on a start that is an eigenvector.
  const double unit = image.norm();
  if ((image - vector.dot(image) * vector).norm() > 1e-14 * unit) {
    deflated.divide_by(unit);
    const Eigen::Index basis = std::min<Eigen::Index>(size, 20);
    Spectra::SymEigsSolver<DeflatedOperator<Apply>> solver(deflated, 1, basis);
    try {
      solver.init(vector.data());
      solver.compute(Spectra::SortRule::LargestMagn, 2 * Eigen::Index{max_products} / basis,
                     tolerance);
    } catch (const std::runtime_error&) {
      return false;
    }
    if (solver.info() != Spectra::CompInfo::Successful) return false;
    vector = solver.eigenvectors().col(0);
    deflated.deflate(vector);
    vector.normalize();
    deflated.divide_by(1);
    deflated.perform_op(vector.data(), image.data());
  }
  if (!image.allFinite()) return false;

  const Eigen::Index k = found.count();
  found.values.conservativeResize(k + 1);
  found.residuals.conservativeResize(k + 1);
  found.vectors.conservativeResize(k + 1, size);
  found.values[k] = vector.dot(image);
  found.residuals[k] = (image - found.values[k] * vector).norm();
  // The image is one step better. That matters beside a huge eigenvalue, whose error in the vector
  // would otherwise leak through the deflation.
  found.vectors.row(k) = found.values[k] == 0 ? vector : image.normalized();
  return true;
}

}  // namespace specsync::detail
