#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <utility>
#include <vector>

#include "specsync/detail/base/symmetric_eigen.hpp"
#include "specsync/detail/gauge/held_axes.hpp"
#include "specsync/detail/pipeline/warnings.hpp"
#include "specsync/detail/solve/gauss_newton_factor.hpp"
#include "specsync/detail/spectral/numerics/problem.hpp"
#include "specsync/result.hpp"

// On flat ground nothing determines the height of a lever arm. But the estimated poses tilt with
// their noise, and J^T J takes that for information. The minimum then lies wherever the noise puts
// it, with a covariance that is far too small.

namespace specsync::detail {

/// How much of the information on a variable the noise would feign on its own.
///
/// Newton's Hessian exceeds Gauss-Newton's H by S, which is linear in the errors. So along a
/// direction v, errors of their size give the information (S v)^T H^-1 (S v), out of v^T H v.
template <int d>
class SpuriousInformation {
 public:
  /// The values are near a minimum of chi2. The problem must outlive it.
  SPECSYNC_DETAIL_COLD SpuriousInformation(const Problem<d>& problem, const Values<d>& at)
      : graph_(problem.graph()),
        at_(at),
        chi2_(graph_),
        holding_(graph_, at, chi2_),
        factor_(*problem.pattern()) {
    // Weights that changed with the step would pass for a part of S.
    for (const Edge<d>& edge : graph_.edges) {
      const Kernel kernel = graph_.kernel(edge);
      if (kernel.loss == Loss::none) continue;
      chi2_.set_switch(edge, kernel.weight(chi2_.plain_chi2(edge, at)));
    }
    chi2_.linearize(graph_.edges, at, linearized_);
    factor_.factorize_damped(
        graph_.edges, linearized_,
        residual_gauge(graph_, gauge_priors(problem, at, gauge_matrices(graph_))));
    // A pull that a descent may leave in a long chain turns with it, and would pass for S too.
    constexpr int polishing_steps = 3;  // the later ones ease what the first has strained
    for (int k = 0; k < polishing_steps; ++k) {
      Vector ascent = gradient_at(at_);
      factor_.solve(ascent.data());
      at_ = moved_by(-1, ascent);
    }
  }
  SPECSYNC_DETAIL_COLD ~SpuriousInformation() = default;

  /// The largest over that node's directions. Those that nothing determines at all are left out,
  /// since no noise moves them.
  SPECSYNC_DETAIL_COLD double share_in(int node) const {
    std::vector<Vector> excesses;
    for (const Twist<d>& load : unit_loads(node)) excesses.push_back(excess_under(load, node));
    const auto count = static_cast<Index>(excesses.size());
    Dense shares(count, count);
    for (Index j = 0; j < count; ++j) {
      Vector response = excesses[j];
      factor_.solve(response.data());
      for (Index i = j; i < count; ++i) shares(i, j) = dot(excesses[i], response);
    }
    return count == 0 ? 0 : SymmetricEigen(std::move(shares)).values[0];
  }

 private:
  SPECSYNC_DETAIL_COLD Values<d> moved_by(double step, const Vector& direction) const {
    Values<d> moved = at_;
    for (int node = 0; node < graph_.nodes(); ++node) {
      const auto twist = Twist<d>::at(twist_at<d>(direction.data(), node));
      moved.set_value(node, retract(at_.value(node), step * twist));
    }
    return moved;
  }

  SPECSYNC_DETAIL_COLD Vector gradient_at(const Values<d>& values) const {
    Linearization<d> there;
    chi2_.linearize(graph_.edges, values, there);
    Vector gradient(Index{twist_stride<d>} * graph_.nodes());
    gather_gradient(graph_.edges, there, gradient);
    return gradient;
  }

  /// The direction v whose H v is that load on the node.
  SPECSYNC_DETAIL_COLD Vector response_to(const Twist<d>& load, int node) const {
    Vector direction = Vector::zeros(Index{twist_stride<d>} * graph_.nodes());
    load.store(twist_at<d>(direction.data(), node));
    factor_.solve(direction.data());
    return direction;
  }

  /// The loads whose responses are orthonormal under H.
  SPECSYNC_DETAIL_COLD Buffer<Twist<d>> unit_loads(int node) const {
    constexpr int size = pose_freedom<d>;
    constexpr double undetermined = 1e10;  // an inflation of the variance that only damping limits
    Twist<d> units{};  // one over each deviation, if all other unknowns were known
    for (const ResidualModel<d>& model : linearized_.residuals) {
      for (int k = 0; k < model.arguments(); ++k) {
        if (model.nodes[k] != node) continue;
        const PoseMatrix<d> own = model.hessian(k, k);
        for (int axis = 0; axis < size; ++axis) units[axis] += own(axis, axis);
      }
    }
    for (double& unit : units.values) unit = std::sqrt(unit);
    Dense inflation(size, size);
    for (int j = 0; j < size; ++j) {
      Twist<d> load{};
      load[j] = units[j];
      const Vector response = response_to(load, node);
      for (int i = j; i < size; ++i) {
        inflation(i, j) = units[i] * twist_at<d>(response.data(), node)[i];
      }
    }
    const SymmetricEigen principal(std::move(inflation));
    Buffer<Twist<d>> loads;
    for (int k = 0; k < size; ++k) {
      const double factor = principal.values[k];
      if (factor < 1 / undetermined || factor > undetermined) continue;
      Twist<d> load;
      for (int i = 0; i < size; ++i) load[i] = units[i] * principal.vectors(k, i);
      loads.push_back(1 / std::sqrt(factor) * load);
    }
    return loads;
  }

  /// S v for the response v to a unit load. That may swing a long chain, which a straight step
  /// would strain. So the difference is central, and its step turns little.
  SPECSYNC_DETAIL_COLD Vector excess_under(const Twist<d>& load, int node) const {
    constexpr double most_turn = 1e-5;  // radians: the strain is then below any sensor's noise
    double step = 1e-3;                 // of a standard deviation: linear, and above roundoff
    const Vector direction = response_to(load, node);
    for (int frame = 0; frame < graph_.frames(); ++frame) {
      const double turn =
          angular_part<d>(Twist<d>::at(twist_at<d>(direction.data(), frame))).norm();
      if (step * turn > most_turn) step = most_turn / turn;
    }
    Vector excess = gradient_at(moved_by(step, direction));
    axpby(-0.5 / step, gradient_at(moved_by(-step, direction)), 0.5 / step, excess);
    load.subtract_from(twist_at<d>(excess.data(), node));
    return excess;
  }

  const IndexedGraph<d>& graph_;
  Values<d> at_;
  ChiSquared<d> chi2_;
  Holding<d> holding_;
  GaussNewtonFactor<d> factor_;
  Linearization<d> linearized_;
};

/// Along such a direction, each step of Gauss-Newton leaves about that share of the gain. So a
/// descent from afar that has ended soon spares the test.
inline bool may_rest_on_noise(const Component& summary) {
  constexpr int brisk_iterations = 10;  // at a share of a half they are more than twenty
  const bool was_brisk = summary.start != Start::given && summary.iterations > 0 &&
                         summary.iterations <= brisk_iterations;
  return summary.convergence == Convergence::converged && !was_brisk;
}

/// Of the variables that most residuals share. The values are near a minimum of chi2.
template <int d>
SPECSYNC_DETAIL_COLD void warn_of_spurious_information(WarningLog& warnings,
                                                       const Problem<d>& problem,
                                                       const Values<d>& at) try {
  constexpr Index most_tested = 4;  // each costs two linearizations for each of its unknowns
  constexpr int least_uses = 10;    // with fewer, the share is itself mostly noise
  constexpr double limit = 0.5;     // errors are then twice what the covariance says
  const IndexedGraph<d>& graph = problem.graph();
  const int first = graph.first_variable();
  auto negated_uses = Buffer<int>::zeros(graph.first_scale() - first);
  for (const int node : graph.residuals->nodes) {
    if (node >= first && node < graph.first_scale()) --negated_uses[node - first];
  }
  const Buffer<int> order = ascending_order(negated_uses);
  std::optional<SpuriousInformation<d>> spurious;
  for (Index k = 0; k < std::min(most_tested, order.size()); ++k) {
    if (-negated_uses[order[k]] < least_uses) break;
    if (!spurious) spurious.emplace(problem, at);
    const double share = spurious->share_in(first + order[k]);
    warnings.add(WarningKind::decided_by_noise, share > limit ? 1 : 0,
                 "the measurements hardly determine a direction of variable ",
                 {graph.ids()[first + order[k]],
                  ", so their noise has decided it, and its covariance is too small; the map may "
                  "have moved with it, and a prior on it would mend that"},
                 share);
  }
} catch (const ResidualError&) {
  return;  // the minimum is at the edge of a residual's domain, which then decides it
}

}  // namespace specsync::detail
