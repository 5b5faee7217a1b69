#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <optional>

#include "specsync/detail/graph/given_values.hpp"
#include "specsync/detail/graph/indexing.hpp"
#include "specsync/detail/spectral/eigenpairs.hpp"
#include "specsync/detail/spectral/orbit_distance.hpp"
#include "specsync/guarantees.hpp"
#include "specsync/random.hpp"

namespace specsync::detail {

/// Whatever costs at most f lies within sqrt(2 (f - p) / (lambda_{d+1} - lambda_d)) of the exact
/// eigenvectors; docs/method.md has the proof. `pairs` are the d + 1 smallest.
template <int d>
SPECSYNC_DETAIL_COLD double distance_to_optimum(const Problem<d>& problem, const Spectrum<d>& pairs,
                                                const Values<d>& estimate, double cost) {
  const int n = problem.graph().frames();
  const double gap = pairs.values[d] - pairs.errors[d] - pairs.values[d - 1] - pairs.errors[d - 1];
  if (!(gap > 0)) return Bound{}.value;
  Vector y(d * problem.size());
  copy_rows(d, problem.size(), pairs.vectors.data(), d + 1, y.data(), d);
  axpby(0, y, std::sqrt(n), y);
  const double floor = problem.representation_cost(estimate);
  const auto reach = [&](double computed) {
    const double at_most = square(std::sqrt(computed) + std::sqrt(floor));
    return std::sqrt(2 * std::max(0.0, at_most - pairs.relaxation_value(n)) / gap);
  };
  // The computed Y is not exact, and its cost tells by how much.
  return procrustes<d>(estimate.rotations.data(), y.data(), n, Group::orthogonal).distance +
         reach(problem.cost(y.data())) + reach(cost);
}

/// Evaluates the guarantees for a connected graph. What does not converge is left at the value that
/// says nothing.
template <int d>
class BoundEvaluator {
 public:
  BoundEvaluator(Problem<d>& problem, const BoundsOptions<d>& options)
      : problem_(problem), graph_(problem.graph()), options_(options) {}

  Spectrum<d> spectrum;  ///< the d + 1 smallest pairs of Q
  std::size_t withheld = 0;

  SPECSYNC_DETAIL_COLD Bounds evaluate(const Values<d>& estimate, double cost) {
    Bounds bounds;
    bounds.distance_to_optimum.ceiling = 2 * std::sqrt(graph_.frames());
    spectrum = leading_pairs(problem_);
    if (spectrum.converged()) {
      bounds.distance_to_optimum.value = distance_to_optimum(problem_, spectrum, estimate, cost);
    }
    // With every pose at the identity, Q is d copies of the weights' Laplacian.
    const IndexedGraph<d> unrotated =
        with_own_measurements<d>(graph_, [](const Edge<d>& edge, Observation<d>& copy) {
          copy.rotation = to_eigen(Small<d, d>::identity());
          copy.weights = {edge.shape == Shape::direction ? 0 : edge.weights.kappa, 0};
        });
    Problem<d> weight_laplacian(unrotated, problem_.pattern(), problem_.settings());
    const double connectivity =
        rotations_are_connected(unrotated) ? spectral_gap(weight_laplacian) : 0;
    bounds.algebraic_connectivity = connectivity;
    if (!options_.truth && options_.noise_samples == 0) return bounds;

    const Values<d> truth =
        options_.truth ? values_of(graph_, *options_.truth, "bounds.truth") : estimate;
    const IndexedGraph<d> exact =
        with_own_measurements<d>(graph_, [&](const Edge<d>& edge, Observation<d>& copy) {
          const Frame<d> inverse = truth.frame(edge.from).inverse();
          if (edge.has_rotation()) {
            (inverse.rotation * truth.rotation(edge.to)).store(copy.rotation.data());
          }
          (inverse.rotation * (truth.to_point(edge) - truth.translation(edge.from)))
              .store(copy.translation.data());
        });
    Problem<d> true_q(exact, problem_.pattern(), problem_.settings());
    const double gap =
        true_q.has_translations() || graph_.has_world() ? spectral_gap(true_q) : connectivity;
    if (options_.truth) {
      const SchurComplement<d> laplacian(graph_, problem_.pattern(), Terms::rotation);
      const SchurComplement<d> true_laplacian(exact, problem_.pattern(), Terms::rotation);
      const PerturbationBounds full = between(problem_, true_q, gap);
      bounds.truth = {procrustes<d>(truth.rotations.data(), estimate.rotations.data(),
                                    graph_.frames(), Group::rotations)
                          .distance,
                      full,
                      perturbation_bounds<d>(graph_.frames(), full.perturbation_norm, connectivity),
                      between(laplacian, true_laplacian, connectivity)};
    }
    simulate(weight_laplacian, connectivity, bounds.simulated_rotation_only);
    simulate(true_q.has_translations() ? true_q : weight_laplacian,
             true_q.has_translations() ? gap : connectivity, bounds.simulated);
    return bounds;
  }

 private:
  /// Within a cluster a residual falls slowly. A looser one still gives a bound, if a weaker one.
  SPECSYNC_DETAIL_COLD Spectrum<d> leading_pairs(Problem<d>& problem) {
    EigenOptions options = problem.settings().eigen;
    // A product costs a solve on the factored route, so that gives up sooner.
    constexpr int max_solves = 500;
    constexpr int max_plain_products = 3000;
    options.max_products = std::min(
        options.max_products, problem.route() == Route::factored ? max_solves : max_plain_products);
    constexpr double useless_tolerance = 0.2;  // an error this large leaves no gap to speak of
    constexpr double loosening = 30;           // three attempts from the default
    for (; options.tolerance < useless_tolerance; options.tolerance *= loosening) {
      try {
        return smallest_eigenpairs(problem, d + 1, options);
      } catch (const NumericalError&) {
        continue;
      }
    }
    ++withheld;
    return {};
  }

  /// lambda_{d+1} of a noiseless graph, rounded down by its error.
  SPECSYNC_DETAIL_COLD double spectral_gap(Problem<d>& exact) {
    const Spectrum<d> pairs = leading_pairs(exact);
    return pairs.converged() ? std::max(0.0, pairs.values[d] - pairs.errors[d]) : 0;
  }

  /// |A - B|_2, rounded up by the residual and by the products' roundoff.
  SPECSYNC_DETAIL_COLD double distance_between(const SchurComplement<d>& a,
                                               const SchurComplement<d>& b) {
    Vector other(a.size());
    const auto difference = [&](const double* in, double* out) {
      problem_.monitor().count_product();
      a.multiply_row(in, out);
      b.multiply_row(in, other.data());
      axpby(-1, other.data(), 1, out, other.size());
    };
    // Between equal matrices there is only roundoff noise, on which Lanczos cannot converge.
    Vector probe(a.size());
    Vector image(a.size());
    fill_generic(probe.data(), probe.size(), 0);
    difference(probe.data(), image.data());
    const double roundoff = product_roundoff * a.ceiling();
    constexpr double cancellation = 100 * epsilon;  // of a product that includes a solve
    constexpr double least_signal = 10;             // times the noise, for one digit of the norm
    const double noise = cancellation * std::sqrt(dot(other, other));
    const double length = std::sqrt(dot(image, image));
    if (length <= least_signal * noise) return length + roundoff;
    const EigenOptions& options = problem_.settings().eigen;
    const RitzPairs pair =
        largest_by_spectra(difference, a.size(), 1, std::max(options.tolerance, noise / length),
                           options.max_products, a.arena());
    if (pair.converged()) return std::abs(pair.values[0]) + pair.residuals[0] + roundoff;
    ++withheld;
    return std::max(a.ceiling(), b.ceiling());
  }

  PerturbationBounds between(const SchurComplement<d>& measured, const SchurComplement<d>& exact,
                             double gap) {
    return perturbation_bounds<d>(graph_.frames(), distance_between(measured, exact), gap);
  }

  SPECSYNC_DETAIL_COLD void simulate(const SchurComplement<d>& exact, double gap,
                                     BoundDistribution& distribution) {
    Random random(options_.seed);
    auto norms = Vector::with_room(options_.noise_samples);
    for (int k = 0; k < options_.noise_samples && problem_.monitor().proceed(Stage::bounds, k);
         ++k) {
      const IndexedGraph<d> noisy = with_own_measurements<d>(
          exact.graph(), [&](const Edge<d>&, Observation<d>& copy) { add_noise<d>(copy, random); });
      norms.push_back(distance_between(SchurComplement<d>(noisy, exact.pattern()), exact));
    }
    const Buffer<int> order = ascending_order(norms);
    distribution.samples = std::vector<Bound>(order.size());
    for (Index k = 0; k < order.size(); ++k) {
      distribution.samples[k] =
          perturbation_bounds<d>(graph_.frames(), norms[order[k]], gap).initialization_to_truth;
    }
  }

  Problem<d>& problem_;
  const IndexedGraph<d>& graph_;
  const BoundsOptions<d>& options_;
};

}  // namespace specsync::detail
