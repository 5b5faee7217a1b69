#pragma once

#include <algorithm>
#include <memory>
#include <utility>

#include "specsync/detail/linalg/extended_cholesky.hpp"
#include "specsync/detail/model/monitor.hpp"
#include "specsync/detail/model/quadratic_form.hpp"
#include "specsync/options.hpp"

namespace specsync::detail {

struct Settings {
  EigenOptions eigen;
  int threads;
  Monitor* monitor;
};

/// A data matrix, and the route and arithmetic that its solvers have chosen.
template <int d>
class Problem : public QuadraticForm<d> {
 public:
  SPECSYNC_DETAIL_COLD Problem(const Network<d>& network, std::shared_ptr<const Pattern> pattern,
                               const Settings& settings, Terms terms = Terms::all)
      : QuadraticForm<d>(network, std::move(pattern), terms,
                         settings.eigen.route != Route::factored),
        settings_(settings),
        route_(settings.eigen.route) {
    if (route_ == Route::automatic) {
      route_ = factor_price() > steps_to_converge ? Route::matrix_free : Route::factored;
    }
  }

  const Settings& settings() const { return settings_; }
  Monitor& monitor() const { return *settings_.monitor; }
  Route route() const { return route_; }
  void fall_back_to_factor() { route_ = Route::factored; }

  /// The most precise that any stage has needed.
  Arithmetic arithmetic() const { return arithmetic_; }
  void note(Arithmetic used) { arithmetic_ = std::max(arithmetic_, used); }

  int block_size() const { return this->has_translations() ? d + 1 : d; }
  bool affords_extended() const {
    return ExtendedCholesky::is_affordable(*this->pattern(), block_size());
  }

  /// How far a factorization can move the cost of any rotations.
  double rounding(Arithmetic arithmetic = Arithmetic::standard) const {
    return this->scales().rounding * (arithmetic == Arithmetic::extended ? 16 * epsilon : 1);
  }

  /// At most the share by which rounding can change the softest way to bend the graph.
  double fragility() const { return rounding() * this->scales().compliance; }

  /// The cost that storing poses in doubles leaves behind, however exact the data.
  SPECSYNC_DETAIL_COLD double cost_of_storage(const Placement<d>& placement) const {
    double sum = this->scales().total;
    for (const Edge<d>& edge : this->network().edges) {
      sum += edge.weights.tau * placement.translation(edge.to).squared_norm();
    }
    return 16 * square(epsilon) * sum;
  }

  /// How many steps to spend before falling back: if the route was our choice, a few times what
  /// the factor would have cost.
  int matrix_free_budget() const {
    const double limit = settings_.eigen.max_products;
    if (settings_.eigen.route == Route::matrix_free) return static_cast<int>(limit);
    return static_cast<int>(std::min(limit, 4 * factor_price()));
  }

 private:
  /// What a well-connected graph takes without the factor.
  static constexpr double steps_to_converge = 50;

  /// The factorization's time in matrix-free steps, from costs measured in nanoseconds.
  double factor_price() const {
    const Pattern& pattern = *this->pattern();
    const auto edges = static_cast<double>(this->network().edges.size());
    return 0.3 * block_size() * block_size() * pattern.work() /
           (150 * edges + 250.0 * pattern.size());
  }

  Settings settings_;
  Route route_;
  Arithmetic arithmetic_ = Arithmetic::standard;
};

}  // namespace specsync::detail
