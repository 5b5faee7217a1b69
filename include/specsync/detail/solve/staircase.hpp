#pragma once

#include <algorithm>
#include <cmath>
#include <utility>

#include "specsync/detail/solve/trust_region.hpp"
#include "specsync/detail/spectral/certificate.hpp"
#include "specsync/detail/spectral/projection.hpp"

namespace specsync::detail {

/// tr(X Q X^T) at a point X of a rank above d, whose blocks have orthonormal columns: a step of the
/// Riemannian staircase. The point is a list of panels of d rows, with zero rows beyond the rank.
template <int d>
class LiftedModel final : public LocalModel {
 public:
  /// Tight relaxations are solved at a rank of d + 2 or less in practice, and each rank costs a
  /// descent.
  static constexpr int max_rank = 6;

  SPECSYNC_DETAIL_COLD LiftedModel(Problem<d>& problem, const Vector& rotations)
      : problem_(problem),
        panel_(d * problem.size()),
        point_(rotations),
        support_(problem.route() == Route::factored ? Support{} : support_of(problem.graph())),
        inverse_(problem,
                 !support_.pattern && problem.relative_roundoff() > 1 && problem.affords_extended()
                     ? Arithmetic::extended
                     : Arithmetic::standard,
                 support_.pattern ? &support_ : nullptr) {
    cost_ = cost_of(point_);
    constexpr double shift_share = 1e-3;  // of the mean eigenvalue that the point has met
    inverse_.factorize_from({shift_share * cost_ / static_cast<double>(problem.size())});
  }

  const Vector& point() const { return point_; }
  double cost() const { return cost_; }

  /// With one more row, the eigenvector of a failed certificate is a way down. False if it is not.
  SPECSYNC_DETAIL_COLD bool raise_rank(const Vector& direction) {
    if (rank_ == max_rank || direction.empty()) return false;
    Vector taller = Vector::zeros((rank_ / d + 1) * panel_, problem_.arena());
    Vector step = taller;
    copy_scaled(1, point_.data(), taller.data(), point_.size());
    point_ = std::move(taller);
    copy_rows(1, direction.size(), direction.data(), 1, &step[rank_ / d * panel_ + rank_ % d], d);
    ++rank_;
    double largest = 0;
    for (const double entry : direction) largest = std::max(largest, std::abs(entry));
    constexpr int max_halvings = 20;  // a shorter step would gain less than roundoff
    for (int attempt = 0; attempt < max_halvings; ++attempt) {
      axpby(0, step, attempt == 0 ? 2 / largest : 0.5, step);
      if (try_step(step) >= cost_) continue;
      accept();
      return true;
    }
    return false;
  }

  /// Projects onto the d principal directions of the rows, and then onto the rotations.
  SPECSYNC_DETAIL_COLD Values<d> projected() const {
    const Index size = problem_.size();
    Dense rows(size, rank_);
    for (int k = 0; k < rank_; ++k) {
      copy_rows(1, size, &point_[k / d * panel_ + k % d], d, &rows(0, k), 1);
    }
    const Dense lifted = rows.transposed();
    const Dense principal = SymmetricEigen(lifted * rows).vectors.part(0, 0, d, rank_) * lifted;
    Values<d> values{Vector(panel_, problem_.arena()), {}};
    copy_scaled(1, principal.data(), values.rotations.data(), panel_);
    project_blocks<d>(values.rotations.data(), size / d, problem_.settings().threads);
    return values;
  }

  SPECSYNC_DETAIL_COLD const Vector& expand(bool /*near_minimum*/) override {
    gradient_ = Vector(point_.size(), problem_.arena());
    for (Index at = 0; at < point_.size(); at += panel_) {
      problem_.multiply(&point_[at], &gradient_[at]);
    }
    multipliers_ = project(gradient_.data());
    return gradient_;
  }

  /// The tangent part of in (Q - Lambda).
  SPECSYNC_DETAIL_COLD void hessian(const double* in, double* out) override {
    for (Index at = 0; at < point_.size(); at += panel_) {
      problem_.multiply(in + at, out + at);
      subtract_times_blocks<d, d>(in + at, multipliers_.data(), problem_.size() / d, out + at);
    }
    project(out);
  }

  SPECSYNC_DETAIL_COLD void precondition(const double* in, double* out) override {
    Vector rows = Vector::zeros(padded<d> * problem_.size(), problem_.arena());
    for (Index at = 0; at < point_.size(); at += panel_, work += work_of_a_sweep) {
      copy_rows(d, problem_.size(), in + at, d, rows.data(), padded<d>);
      inverse_.solve_block(rows.data(), rows.data());
      copy_rows(d, problem_.size(), rows.data(), padded<d>, out + at, d);
    }
    project(out);
  }

  SPECSYNC_DETAIL_COLD double try_step(const Vector& step) override {
    Vector moved = point_;
    axpby(1, step, 1, moved);
    Vector roots = blocks_of(moved.data(), moved.data());
    for (Index k = 0; k < panel_; k += Index{d} * d) {
      (-1 * inverse_root(Small<d, d>::at(&roots[k]))).store(&roots[k]);
    }
    trial_ = Vector::zeros(point_.size(), problem_.arena());
    for (Index at = 0; at < point_.size(); at += panel_, work += work_of_a_sweep) {
      subtract_times_blocks<d, d>(&moved[at], roots.data(), problem_.size() / d, &trial_[at]);
    }
    return trial_cost_ = cost_of(trial_);
  }

  void accept() override {
    std::swap(point_, trial_);
    cost_ = trial_cost_;
  }

 private:
  Vector blocks_of(const double* x, const double* y) const {
    return symmetric_blocks<d>(x, y, problem_.size(), point_.size() / panel_, problem_.arena());
  }

  double cost_of(const Vector& point) const {
    double sum = 0;
    for (Index at = 0; at < point.size(); at += panel_) sum += problem_.cost(&point[at]);
    return sum;
  }

  /// Removes the normal part X sym(X^T V) of a vector V, and returns those symmetric blocks.
  SPECSYNC_DETAIL_COLD Vector project(double* vector) const {
    Vector normal = blocks_of(point_.data(), vector);
    for (Index at = 0; at < point_.size(); at += panel_) {
      subtract_times_blocks<d, d>(&point_[at], normal.data(), problem_.size() / d, vector + at);
    }
    return normal;
  }

  /// An M with M^T gram M = I, by the Newton-Schulz iteration. No eigenvalue of gram is below 1.
  SPECSYNC_DETAIL_APART static Small<d, d> inverse_root(const Small<d, d>& gram) {
    auto root = Small<d, d>::identity(1 / std::sqrt(std::max(1.0, gram.trace() - (d - 1))));
    constexpr int max_steps = 60;  // each raises a small singular value by half: ten decades in all
    constexpr double settled = 1e-16;  // a squared defect that the step has just squared again
    for (int step = 0; step < max_steps; ++step) {
      const Small<d, d> defect = Small<d, d>::identity() - root.transposed() * gram * root;
      root += 0.5 * (root * defect);
      if (defect.squared_norm() < settled) break;
    }
    return root;
  }

  Problem<d>& problem_;
  Index panel_;  ///< the numbers in one panel
  int rank_ = d;
  Vector point_;
  double cost_;
  Vector trial_;
  double trial_cost_ = 0;
  Vector gradient_;
  Vector multipliers_;
  Support support_;
  JointFactor<d> inverse_;
};

}  // namespace specsync::detail
