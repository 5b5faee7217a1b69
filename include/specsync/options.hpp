#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <cstddef>
#include <cstdint>
#include <functional>
#include <optional>
#include <vector>

#include "specsync/kernel.hpp"
#include "specsync/types.hpp"

namespace specsync {

enum class Method {
  spectral,       ///< the paper's estimator: eigenvectors of the whole data matrix Q
  rotation_only,  ///< eigenvectors of the rotation connection Laplacian
  unweighted,     ///< the same with every kappa equal to 1 (Moreira et al.)
  chordal,        ///< linear least squares on the rotations, with the lowest id held fixed
  odometry,       ///< chains neighbouring ids, with a spanning tree where the chain is broken
};

enum class Objective {
  poses,      ///< pose-graph SLAM
  rotations,  ///< rotation averaging: translations are in neither the matrix nor the cost
};

enum class Route {
  automatic,    ///< decided from the symbolic analysis, before any factor is paid for
  factored,     ///< shift-invert through a Cholesky factor: for trajectories and surfaces
  matrix_free,  ///< products with Q alone: for lattices and view graphs, whose factor fills in
};

enum class Eigensolver {
  block,  ///< all d vectors at once, which is quicker; LOBPCG on the matrix-free route
  /// Spectra, with a check that no pair was missed. It leaves to the block solver the matrix-free
  /// route, and an estimate that only starts a descent.
  spectra,
};

struct EigenOptions {
  /// A matrix-free iteration that stalls falls back to the factor, even if it was forced.
  Route route = Route::automatic;
  Eigensolver solver = Eigensolver::spectra;
  /// The relative residual of an eigenpair. The cost is far more accurate than this.
  double tolerance = 1e-5;
  /// Products with the matrix or its inverse, for each attempt.
  int max_products = 3000;
  /// With Eigensolver::spectra: leave nothing to the block solver, however slow that is.
  bool spectra_alone = false;
};

enum class Goal {
  initialization,     ///< stop at the method's estimate
  local_minimum,      ///< continue by the Riemannian trust-region method
  certified_optimum,  ///< and then test global optimality
};

struct RefineOptions {
  /// Trust-region steps from each start. Two or three make a cheap polish.
  int max_iterations = 500;
  /// Stops when a step promises less than this share of the cost.
  double tolerance = 1e-10;
  /// Certified means that no estimate is better by more than this share of the cost.
  double certificate_tolerance = 1e-5;
  /// Where the eigenvectors localize or the certificate fails, try other starts and a higher rank.
  /// Turn it off to study one start on its own.
  bool escape_local_minima = true;
};

template <int d>
struct BoundsOptions {
  bool enabled = false;
  /// The true poses, which the paper's bounds need. Giving them enables the bounds.
  std::optional<PoseMap<d>> truth = std::nullopt;
  /// How often to simulate the noise for a distribution over the paper's bounds. More than 0
  /// enables the bounds.
  int noise_samples = 0;
  std::uint64_t seed = 1;
};

enum class Trust {
  /// Declared odometry. What only the ids suggest to be odometry gets no kernel, and is rejected
  /// only on strong evidence; in rotation averaging it is like any other edge.
  automatic,
  odometry,  ///< all of it, as declared or as Odometry infers it
  nothing,
};

struct RobustOptions {
  bool enabled = false;
  /// The most that a true measurement adds to the cost. By default the evidence decides, and the
  /// scale of the noise is estimated where the weights are absent or miscalibrated.
  std::optional<double> threshold = std::nullopt;
  /// What is trusted is never rejected, and does not get Options::kernel.
  Trust trust = Trust::automatic;
  /// Further measurements that are trusted, as indices into the graph.
  std::vector<std::size_t> trusted = {};
  /// The same for the graph's observations.
  std::vector<std::size_t> trusted_observations = {};
};

enum class Stage {
  initialization,
  rejection,
  refinement,
  certificate,
  bounds,
  full_information,
  covariances
};

struct Progress {
  Stage stage = Stage::initialization;
  int iteration = 0;           ///< within the stage
  std::optional<double> cost;  ///< of the component in hand, where one is known
  int products = 0;            ///< of the eigensolver, while it runs
};

/// The axes of a pose's covariance, whose order is translation and then rotation.
enum class CovarianceFrame {
  body,   ///< of the step (u, w) in t + R u and R exp(w)
  world,  ///< of the step (u, w) in t + u and exp(w) R, as ROS has it
};

/// The defaults give exactly the paper's estimator, unless its eigenvectors localize.
template <int d>
struct Options {
  Method method = Method::spectral;
  Objective objective = Objective::poses;
  Goal goal = Goal::initialization;
  /// The caller's own world_T_body, in place of the method's estimate. Poses that it lacks are
  /// chained on to the others, and a component that it lacks gets the method's. The translations
  /// matter only to a descent on chi2. Where there are priors or fixed vertices it competes with
  /// Start::aligned, unless refine.escape_local_minima is off.
  std::optional<PoseMap<d>> start = std::nullopt;
  EigenOptions eigen = {};
  RefineOptions refine = {};
  BoundsOptions<d> bounds = {};
  RobustOptions robust = {};
  /// An upper limit, in programs built with OpenMP; 0 leaves it to OpenMP.
  int threads = 0;
  /// Called on the calling thread before each stage and step. Return false to cancel.
  std::function<bool(const Progress&)> progress = nullptr;
  /// Finishes by minimizing chi2 under the whole information matrices.
  bool full_information = false;
  /// Gives the covariances at the returned poses, under the whole information matrices.
  bool covariances = false;
  CovarianceFrame covariance_frame = CovarianceFrame::body;
  /// For each measurement that has no kernel of its own and that `robust` does not trust: by
  /// default all but the odometry. Any kernel, here or in the graph, implies full_information.
  Kernel kernel = {};
  /// Where the eigenvectors localize, takes the chordal estimate if that costs less. It stands
  /// aside for bounds on an unrefined estimate, and for a descent without
  /// refine.escape_local_minima.
  bool safeguard = true;
};

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
