#pragma once

#include <algorithm>
#include <memory>
#include <utility>

#include "specsync/detail/base/monitor.hpp"
#include "specsync/detail/linalg/extended_cholesky.hpp"
#include "specsync/detail/spectral/schur_complement.hpp"
#include "specsync/options.hpp"

namespace specsync::detail {

/// For eigenvectors that are not themselves the answer, and for the matrix-free route.
inline EigenOptions quickest(EigenOptions options) {
  if (!options.spectra_alone) options.solver = Eigensolver::block;
  return options;
}

struct Settings {
  EigenOptions eigen;
  int threads;
  Monitor* monitor;
};

/// A connected graph as the stages take it: with its data matrix, and the route and
/// arithmetic that have proved necessary. It holds no values, and is valid whatever becomes of a
/// stage.
template <int d>
class Problem : public SchurComplement<d> {
 public:
  SPECSYNC_DETAIL_COLD Problem(const IndexedGraph<d>& graph, std::shared_ptr<const Pattern> pattern,
                               const Settings& settings, Terms terms = Terms::all)
      : SchurComplement<d>(graph, std::move(pattern), terms,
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

  /// Whether a factor of M in doubles takes a few seconds at most.
  bool affords_factor() const {
    constexpr double max_multiplications = 2e10;
    return this->pattern()->work() * block_size() * block_size() * block_size() <
           max_multiplications;
  }

  /// How far a factorization can move the cost of any rotations.
  double roundoff(Arithmetic arithmetic = Arithmetic::standard) const {
    // A double-double operation errs by a few units in its last place.
    constexpr double extended_gain = 16 * epsilon;
    return this->scales().roundoff * (arithmetic == Arithmetic::extended ? extended_gain : 1);
  }

  /// At most the share by which roundoff can change the least nonzero eigenvalue of Q.
  double relative_roundoff() const { return roundoff() * this->scales().resistance; }

  /// The cost that storing poses in doubles leaves behind, however exact the data. No position
  /// counts as farther out than `reach`.
  SPECSYNC_DETAIL_COLD double representation_cost(const Values<d>& values,
                                                  double reach = std::sqrt(huge)) const {
    double sum = this->scales().total;
    for (const Edge<d>& edge : this->graph().edges) {
      sum += edge.weights.tau * std::min(values.translation(edge.to).squared_norm(), square(reach));
    }
    constexpr double residual_error = 4 * epsilon;  // a few operations on two rounded ends
    return square(residual_error) * sum;
  }

  /// How many steps to spend before falling back: if the route was our choice, a few times what the
  /// factor would have cost.
  int matrix_free_budget() const {
    const double limit = settings_.eigen.max_products;
    if (settings_.eigen.route == Route::matrix_free) return static_cast<int>(limit);
    constexpr double factors_worth = 4;
    return static_cast<int>(std::min(limit, factors_worth * factor_price()));
  }

 private:
  /// What a well-connected graph takes without the factor.
  static constexpr double steps_to_converge = 50;

  /// The factorization's time in matrix-free steps, from costs measured in nanoseconds.
  double factor_price() const {
    const Pattern& pattern = *this->pattern();
    const auto edges = static_cast<double>(this->graph().edges.size());
    constexpr double factor_per_entry = 0.3;
    constexpr double step_per_edge = 150;
    constexpr double step_per_node = 250;
    return factor_per_entry * block_size() * block_size() * pattern.work() /
           (step_per_edge * edges + step_per_node * pattern.size());
  }

  Settings settings_;
  Route route_;
  Arithmetic arithmetic_ = Arithmetic::standard;
};

}  // namespace specsync::detail
