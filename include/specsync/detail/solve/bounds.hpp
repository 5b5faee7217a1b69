#pragma once

#include <algorithm>
#include <cmath>
#include <optional>

#include "specsync/detail/solve/eigenpairs.hpp"
#include "specsync/detail/solve/monitor.hpp"
#include "specsync/guarantees.hpp"
#include "specsync/orbit_distance.hpp"
#include "specsync/random.hpp"

namespace specsync::detail {

/// |A - B|_2, rounded up by the residual.
template <int d>
double distance_between(const QuadraticForm<d>& a, const QuadraticForm<d>& b,
                        const EigenOptions& options) {
  Eigen::VectorXd other(a.size());
  const RowOperator difference = [&](const double* in, double* out) {
    a.template multiply_by<1>(in, out);
    b.template multiply_by<1>(in, other.data());
    Eigen::Map<Eigen::VectorXd>(out, other.size()) -= other;
  };
  // Between equal matrices there is only rounding noise, on which Lanczos cannot converge.
  Eigen::VectorXd probe(a.size());
  Eigen::VectorXd image(a.size());
  fill_generic(probe.data(), probe.size(), 0);
  difference(probe.data(), image.data());
  const double noise = 100 * epsilon * other.norm();
  if (image.norm() <= 10 * noise) return image.norm();

  RitzPairs pair;
  const double tolerance = std::max(options.tolerance, noise / image.norm());
  if (!append_dominant_pair(difference, a.size(), tolerance, options.max_products, pair)) {
    throw NumericalError("the norm of the perturbation did not converge");
  }
  return std::abs(pair.values[0]) + pair.residuals[0];
}

/// lambda_{d+1} of a noiseless network, rounded down by its error.
template <int d>
double spectral_gap(Problem<d>& exact) {
  const Eigenpairs pairs = smallest_eigenpairs(exact, d + 1);
  return std::max(0.0, pairs.values[d] - pairs.errors[d]);
}

/// The network as if every pose were the identity. Its Q is d copies of the weights' Laplacian.
template <int d>
Network<d> at_rest(const Network<d>& network) {
  return remeasured(network, [](const Edge<d>&, Measurement<d>& resting) {
    resting.rotation.setIdentity();
    resting.weights.tau = 0;
  });
}

/// Whatever costs at most f lies within sqrt(2 (f - p) / (lambda_{d+1} - lambda_d)) of the exact
/// eigenvectors; docs/method.md has the proof. `pairs` are the d + 1 smallest.
template <int d>
Bound distance_to_optimum(const QuadraticForm<d>& form, const Eigenpairs& pairs,
                          const Stack<d>& rotations, double cost) {
  const double poses = static_cast<double>(rotations.cols()) / d;
  Bound bound;
  bound.ceiling = 2 * std::sqrt(poses);
  const double gap = pairs.values[d] - pairs.errors[d] - pairs.values[d - 1];
  if (!(gap > 0)) return bound;
  const Stack<d> y = std::sqrt(poses) * pairs.vectors.topRows(d);
  const double relaxed = relaxation_value<d>(pairs);
  const auto reach = [&](double at_most) {
    return std::sqrt(2 * std::max(0.0, at_most - relaxed) / gap);
  };
  const double y_cost =
      form.cost(y);  // the computed Y is not exact, and its cost tells by how much
  bound.value = orthogonal_orbit_distance<d>(rotations, y).distance + reach(y_cost) + reach(cost);
  return bound;
}

/// Evaluates the guarantees for a connected network of at least two poses.
template <int d>
class BoundEvaluator {
 public:
  BoundEvaluator(const Problem<d>& problem, const BoundsOptions<d>& options, Monitor& monitor)
      : problem_(problem), options_(options), monitor_(monitor) {}

  Bounds evaluate(const Eigenpairs& pairs, const Placement<d>& estimate, double cost) {
    const Network<d>& network = problem_.network();
    Bounds bounds;
    bounds.distance_to_optimum = distance_to_optimum<d>(problem_, pairs, estimate.rotations, cost);
    const Network<d> resting = at_rest(network);
    Problem<d> weight_laplacian(resting, problem_.pattern(), problem_.settings());
    const bool tied = groups_by(network, &Weights::kappa).count() == 1;
    const double connectivity = tied ? spectral_gap(weight_laplacian) : 0;
    bounds.algebraic_connectivity = connectivity;
    if (!options_.truth && options_.noise_samples == 0) return bounds;

    const Placement<d> truth =
        options_.truth ? placement_of(network.ids, *options_.truth, "bounds.truth") : estimate;
    const Network<d> exact = noiseless(network, truth);
    Problem<d> true_q(exact, problem_.pattern(), problem_.settings());
    const double gap = true_q.has_translations() ? spectral_gap(true_q) : connectivity;
    if (options_.truth) {
      const QuadraticForm<d> laplacian(network, problem_.pattern(), Terms::rotation);
      const QuadraticForm<d> true_laplacian(exact, problem_.pattern(), Terms::rotation);
      const PerturbationBounds full = between(problem_, true_q, gap);
      bounds.truth = {
          rotation_orbit_distance<d>(truth.rotations, estimate.rotations).distance, full,
          perturbation_bounds<d>(network.ids.size(), full.perturbation_norm, connectivity),
          between(laplacian, true_laplacian, connectivity)};
    }
    bounds.simulated_rotation_only = simulate(weight_laplacian, connectivity);
    bounds.simulated =
        true_q.has_translations() ? simulate(true_q, gap) : bounds.simulated_rotation_only;
    return bounds;
  }

 private:
  PerturbationBounds between(const QuadraticForm<d>& measured, const QuadraticForm<d>& exact,
                             double gap) const {
    const double norm = distance_between(measured, exact, problem_.settings().eigen);
    return perturbation_bounds<d>(exact.network().ids.size(), norm, gap);
  }

  BoundDistribution simulate(const QuadraticForm<d>& exact, double gap) {
    Random random(options_.seed);
    BoundDistribution distribution;
    for (int k = 0; k < options_.noise_samples && monitor_.proceed(Stage::bounds, k); ++k) {
      const Network<d> noisy = remeasured(
          exact.network(), [&](const Edge<d>&, Measurement<d>& copy) { add_noise(copy, random); });
      const QuadraticForm<d> measured(noisy, exact.pattern());
      distribution.samples.push_back(between(measured, exact, gap).initialization_to_truth);
    }
    std::sort(distribution.samples.begin(), distribution.samples.end(),
              [](const Bound& a, const Bound& b) { return a.value < b.value; });
    return distribution;
  }

  const Problem<d>& problem_;
  const BoundsOptions<d>& options_;
  Monitor& monitor_;
};

}  // namespace specsync::detail
