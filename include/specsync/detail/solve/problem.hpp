#pragma once

#include <memory>
#include <optional>
#include <utility>

#include "specsync/detail/solve/joint_factor.hpp"
#include "specsync/options.hpp"

namespace specsync::detail {

struct Settings {
  EigenOptions eigen;
  int threads = 0;
};

/// A data matrix, the route chosen for it, and the factor that its solvers share.
template <int d>
class Problem : public QuadraticForm<d> {
 public:
  Problem(const Network<d>& network, std::shared_ptr<const Pattern> pattern,
          const Settings& settings, Terms terms = Terms::all)
      : QuadraticForm<d>(network, std::move(pattern), terms),
        settings_(settings),
        route_(settings.eigen.route),
        unit_(typical_weight(network, &Weights::kappa)) {
    if (unit_ == 0) unit_ = std::max(typical_weight(network, &Weights::tau), 1e-100);
    if (route_ == Route::automatic) {
      route_ = factor_price() > products_to_converge ? Route::matrix_free : Route::factored;
    }
  }

  const Settings& settings() const { return settings_; }
  Route route() const { return route_; }
  void fall_back_to_factor() { route_ = Route::factored; }

  /// The scale of Q, which makes every threshold independent of the scale of the weights.
  double unit() const { return unit_; }

  /// How many products to spend before falling back: if the route was our choice, a few times what
  /// the factor would have cost.
  int matrix_free_budget() const {
    const double limit = settings_.eigen.max_products;
    if (settings_.eigen.route == Route::matrix_free) return static_cast<int>(limit);
    return static_cast<int>(std::min(limit, 4 * factor_price()));
  }

  /// The factor of Q + shift() I, computed on first use.
  JointFactor<d>& shifted_inverse() {
    if (shift_ > 0) return *factor_;
    if (!factor_) factor_.emplace(*this);
    // The least shift that outweighs rounding: a larger one would blur a small eigengap.
    double shift = 1e-10 * unit_;
    for (int attempt = 0; attempt < 8; ++attempt, shift *= 100) {
      if (factor_->factorize([&](int) { return shift * Rotation<d>::Identity(); })) {
        shift_ = shift;
        return *factor_;
      }
    }
    throw NumericalError("the weights span too many orders of magnitude to be factored");
  }

  double shift() const { return shift_; }

  /// Lends the factor's storage to another matrix; shifted_inverse() will then factor anew.
  JointFactor<d>& borrow_factor() {
    if (!factor_) factor_.emplace(*this);
    shift_ = 0;
    return *factor_;
  }

 private:
  /// What a well-connected graph takes without the factor.
  static constexpr double products_to_converge = 50;

  /// The factorization's time in matrix-free steps, from costs measured in nanoseconds.
  double factor_price() const {
    const Pattern& pattern = *this->pattern();
    const double block = this->has_translations() ? d + 1 : d;
    const double solve = this->has_translations() ? static_cast<double>(pattern.blocks()) : 0;
    const auto edges = static_cast<double>(this->network().edges.size());
    return 0.3 * block * block * pattern.work() / (solve + 150 * edges + 250.0 * pattern.size());
  }

  Settings settings_;
  Route route_;
  double unit_;
  double shift_ = 0;
  std::optional<JointFactor<d>> factor_;
};

}  // namespace specsync::detail
