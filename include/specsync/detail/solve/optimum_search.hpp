#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <utility>
#include <vector>

#include "specsync/detail/solve/certificate.hpp"
#include "specsync/detail/solve/initializers.hpp"

namespace specsync::detail {

/// Refines and certifies, and keeps the best rotations and the best lower bound it has met.
template <int d>
class OptimumSearch {
 public:
  OptimumSearch(Problem<d>& problem, const RefineOptions& options, Monitor& monitor)
      : problem_(problem), options_(options), monitor_(monitor) {}

  /// `localized` says that the start is unlikely to be a good one.
  void run(const Stack<d>& start, bool localized, Goal goal) {
    const bool escape = options_.escape_local_minima;
    const bool certifying = goal == Goal::certified_optimum;
    std::vector<Method> others{Method::rotation_only, Method::chordal};
    Stack<d> first = start;
    std::optional<Stack<d>> postponed;
    if (escape && localized) {
      // The cheaper start goes first, since a certificate for it would spare the other.
      postponed = other_start(others.back());
      others.pop_back();
      if (postponed && problem_.cost(*postponed) < problem_.cost(first)) {
        std::swap(*postponed, first);
      }
    }
    descend_from(first);
    if (certifying) certify_best();
    if (!escape || !(certifying || localized) || !best_.converged) return;

    const auto open = [&] { return !certified_ && !monitor_.cancelled(); };
    const auto try_start = [&](const std::optional<Stack<d>>& other) {
      if (other && descend_from(*other) && certifying) certify_best();
    };
    if (open()) try_start(postponed);
    for (const Method method : others) {
      if (open()) try_start(other_start(method));
    }
    if (open() && certifying) climb_staircase();
  }

  Descent<d>& best() { return best_; }
  int iterations() const { return iterations_; }
  bool certified() const { return certified_; }
  std::optional<double> lower_bound() const { return lower_bound_; }

 private:
  static constexpr int max_rank = 6;

  /// A start that cannot be had is no reason to give up what has been found.
  std::optional<Stack<d>> other_start(Method method) {
    try {
      return initialize(problem_, method).rotations;
    } catch (const NumericalError&) {
      return std::nullopt;
    }
  }

  /// True if it led to a different and better minimum.
  bool descend_from(const Stack<d>& start) {
    Descent<d> descent = refine_rotations(problem_, start, options_, monitor_);
    monitor_.book(&Timings::refinement);
    iterations_ += descent.iterations;
    const bool better = descent.cost < best_.cost * (1 - 100 * options_.tolerance);
    if (descent.cost < best_.cost || best_.point.size() == 0) best_ = std::move(descent);
    return better;
  }

  template <int rows>
  Certificate certify_point(const Stack<rows>& point, double cost) {
    if (!monitor_.proceed(Stage::certificate, 0, best_.cost)) return {};
    Certificate certificate =
        certify<d, rows>(problem_, point, cost, options_.certificate_tolerance);
    monitor_.book(&Timings::certificate);
    lower_bound_ = std::max(lower_bound_.value_or(0), certificate.lower_bound);
    return certificate;
  }

  void certify_best() {
    certificate_ = certify_point(with_rows<padded<d>, d>(best_.point), best_.cost);
    certified_ = certificate_.holds ||
                 lower_bound_.value_or(0) >= best_.cost * (1 - options_.certificate_tolerance);
  }

  /// The Riemannian staircase. With one more row the failed certificate's eigenvector becomes a way
  /// down, and the minimum up there is rounded to a new start.
  void climb_staircase() {
    Descent<max_rank> lifted{with_rows<max_rank, d>(best_.point), best_.cost};
    Eigen::RowVectorXd direction = certificate_.descent_direction;
    RefineOptions rough = options_;
    rough.tolerance = std::max(options_.tolerance, 1e-3 * options_.certificate_tolerance);
    for (int row = d; row < max_rank && !certified_ && direction.size() > 0; ++row) {
      auto start = leave_saddle(lifted, row, direction);
      if (!start) return;
      lifted = descend<d, max_rank>(problem_, std::move(*start), rough, monitor_);
      iterations_ += lifted.iterations;
      descend_from(round_lifted(lifted.point));
      direction = certify_point(lifted.point, lifted.cost).descent_direction;
      certify_best();
    }
  }

  std::optional<Stack<max_rank>> leave_saddle(const Descent<max_rank>& saddle, int row,
                                              const Eigen::RowVectorXd& direction) const {
    const LocalModel<d, max_rank> model(problem_, saddle.point);
    Stack<max_rank> tangent = Stack<max_rank>::Zero(max_rank, problem_.size());
    tangent.row(row) = direction * (2 / direction.cwiseAbs().maxCoeff());
    for (int attempt = 0; attempt < 20; ++attempt, tangent /= 2) {
      Stack<max_rank> moved = model.retract(tangent);
      if (problem_.cost(moved) < saddle.cost) return moved;
    }
    return std::nullopt;
  }

  /// Projects onto the d principal directions of the rows, and then onto the rotations.
  Stack<d> round_lifted(const Stack<max_rank>& point) const {
    const Eigen::MatrixXd gram = point.lazyProduct(point.transpose());
    const Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> axes(gram);
    const Eigen::Matrix<double, d, max_rank> principal =
        axes.eigenvectors().rightCols(d).transpose();
    return round_to_rotations<d>(principal.lazyProduct(point), problem_.settings().threads);
  }

  Problem<d>& problem_;
  RefineOptions options_;
  Monitor& monitor_;
  Descent<d> best_;
  Certificate certificate_;
  std::optional<double> lower_bound_;
  bool certified_ = false;
  int iterations_ = 0;
};

}  // namespace specsync::detail
