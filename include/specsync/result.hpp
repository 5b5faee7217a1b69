#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <algorithm>
#include <cstddef>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "specsync/covariances.hpp"
#include "specsync/detail/graph/id_index.hpp"
#include "specsync/diagnostics.hpp"
#include "specsync/guarantees.hpp"
#include "specsync/options.hpp"
#include "specsync/types.hpp"

namespace specsync {

enum class Status {
  success,            ///< includes an honest "not certified"
  cancelled,          ///< by the progress callback; the poses are the best so far
  numerical_failure,  ///< see the message; the poses are valid but may be mere odometry
};

/// Wall-clock seconds. The stages add up to nearly the total.
struct Timings {
  double total = 0;
  double analysis = 0;  ///< ids, components and the symbolic factorization
  double initialization = 0;
  double rejection = 0;
  double refinement = 0;
  double certificate = 0;
  double translations = 0;
  double bounds = 0;
  double full_information = 0;
  double covariances = 0;
};

/// Where a component's estimate came from. With priors or fixed vertices the cheapest one is taken.
enum class Start {
  method,      ///< Options::method
  given,       ///< Options::start
  world_held,  ///< one linear solve, with the world's frame held
  aligned,     ///< the relative poses alone, then moved rigidly onto the priors and landmarks
};

/// What found the eigenvectors.
enum class EigensolverUsed {
  none,     ///< the estimate needed none
  spectra,  ///< Spectra's Lanczos method
  block,    ///< block Lanczos
  lobpcg,
  dense,  ///< for a matrix that is too small for the others
};

enum class Arithmetic {
  standard,  ///< double precision
  extended,  ///< double-double, where rounding would have swamped the answer
};

/// How the descent that gave the poses ended, from the best case to the worst.
enum class Convergence {
  no_descent,       ///< none was asked for
  converged,        ///< at a local minimum, to refine.tolerance
  iteration_limit,  ///< at refine.max_iterations, short of a minimum
  cut_short,        ///< it stalled, failed or was cancelled, short of a minimum
};

/// One connected component. With priors or fixed vertices it is in the world's frame; otherwise its
/// lowest id is placed at the identity, unless a variable of the caller's that lies in the world
/// places it.
struct Component {
  std::vector<Id> ids;  ///< ascending
  double cost = 0;
  double initial_cost = 0;  ///< before refinement
  std::optional<double> lower_bound;
  bool certified = false;
  int iterations = 0;
  Route route = Route::factored;  ///< the one taken
  /// The smallest eigenvalues of the method's matrix; with bounds, the d + 1 smallest of Q.
  std::vector<double> eigenvalues;
  /// Over the blocks of the eigenvectors: near 1 if all is well, near 0 where they have localized.
  std::optional<double> smallest_singular_value;
  std::optional<Bounds> bounds;
  std::vector<Id> landmark_ids = {};  ///< ascending
  bool in_world_frame = false;
  Start start = Start::method;
  Arithmetic arithmetic = Arithmetic::standard;
  Convergence convergence = Convergence::no_descent;
  bool certificate_is_probable = false;
  EigensolverUsed eigensolver = EigensolverUsed::none;  ///< for the method's estimate
  /// Whether Options::safeguard has put the chordal estimate in the place of the method's.
  bool safeguarded = false;
};

/// How far a measurement is from what the poses predict.
struct MeasurementError {
  double metres = 0;
  double degrees = 0;
};

/// Costs, bounds and the certificate refer to the measurements that were not rejected. `cost`
/// and `initial_cost` leave the caller's residuals out. `chi2` has them, and there is then no bound
/// and no certificate.
template <int d>
struct Result {
  Status status = Status::success;
  std::string message;
  std::vector<Warning> warnings;

  std::vector<Id> ids;    ///< ascending; the order of the two stacks
  Stack<d> rotations;     ///< d x dn
  Stack<d> translations;  ///< d x n; zero in rotation averaging

  double cost = 0;
  double initial_cost = 0;            ///< before refinement
  std::optional<double> lower_bound;  ///< on the global optimum, where the method gives one
  bool certified = false;             ///< every component is, to refine.certificate_tolerance
  int iterations = 0;                 ///< trust-region steps, over all components and starts

  std::vector<Component> components;  ///< largest first
  std::vector<std::size_t> rejected;  ///< indices into the graph's measurements, ascending
  /// Poses that no chain of positive kappa, or tau, ties to the bulk of their component.
  std::vector<Id> undetermined_rotations;
  std::vector<Id> undetermined_positions;
  Timings seconds;

  std::vector<Id> landmark_ids = {};  ///< ascending
  Stack<d> landmarks = {};            ///< one column for each

  std::vector<std::size_t> rejected_observations = {};  ///< indices into those, ascending
  /// For each of `rejected`, and then for each of `rejected_observations`.
  std::vector<MeasurementError> rejected_errors = {};
  /// The factor on the variances that rejection found in the largest component: 1 if it believed
  /// the weights. Nothing with a threshold.
  std::optional<double> noise_scale = std::nullopt;

  /// With Options::full_information. That minimum is never `certified`.
  std::optional<double> chi2 = std::nullopt;
  /// Whether the descent on chi2 began at the certified optimum of the isotropic cost.
  bool start_certified = false;
  std::shared_ptr<const Covariances<d>> covariances = nullptr;  ///< with Options::covariances

  Convergence convergence = Convergence::no_descent;  ///< the worst of the components'
  /// Whether `certified` or `start_certified` rests on an iterative eigenvalue that no
  /// factorization backs. The optimum is then probable, and not proved.
  bool certificate_is_probable = false;

  /// With chi2: the measured numbers, less the unknowns that they determine.
  std::size_t degrees_of_freedom = 0;
  CovarianceFrame covariance_frame = CovarianceFrame::body;  ///< of covariances->pose()

  /// With kernels: the sum that was minimized. `chi2` is then the same sum without them.
  std::optional<double> robust_cost = std::nullopt;
  /// With kernels: Kernel::weight() of each measurement, by its index in the graph. It is 1 for one
  /// that has no kernel, and 0 for one that was rejected.
  std::vector<double> kernel_weights = {};
  std::vector<double> observation_kernel_weights = {};

  /// As the lists above, for the caller's residuals. They have no `rejected_errors`.
  std::vector<std::size_t> rejected_residuals = {};
  std::vector<double> residual_kernel_weights = {};
  detail::VariableTable<d> variables = {};  ///< read them by value()

  /// With similarities: each pose's scale, in the order of `ids`. Else it is empty.
  std::vector<double> scales = {};
  /// Ascending. Their ranges, bearings or the like allow another place about as well.
  std::vector<Id> undetermined_landmarks = {};

  /// Near 1 if the measurements are true and their information is right. Nothing without chi2, or
  /// if no measurement is redundant.
  std::optional<double> chi2_per_degree_of_freedom() const {
    if (!chi2 || degrees_of_freedom == 0) return std::nullopt;
    return *chi2 / static_cast<double>(degrees_of_freedom);
  }

  /// Whether the poses are usable. A descent may still have stopped short: see converged().
  bool ok() const { return status == Status::success; }
  bool converged() const { return convergence == Convergence::converged; }

  /// world_T_body. Throws InputError if no measurement touches `id`.
  Pose<d> pose(Id id) const {
    const Eigen::Index i = detail::required_place(id, ids, "pose");
    return detail::pose_from<d>(rotations.data() + i * d * d, translations.data() + i * d);
  }

  /// The length in the world of the pose's own unit. It is 1 for a pose that no similarity names.
  double scale(Id id) const {
    const int i = detail::required_place(id, ids, "pose");
    return scales.empty() ? 1 : scales[i];
  }

  /// Its position in the frame of the poses.
  Translation<d> landmark(Id id) const {
    return landmarks.col(detail::required_place(id, landmark_ids, "landmark"));
  }

  /// One that no residual uses has its initial value.
  template <class Value>
  Value value(Variable<Value> variable) const {
    return variables.template join<Value>(variable.id,
                                          [&](Id id) { return variables.blocks.at(id).value; });
  }

  LandmarkMap<d> landmark_positions() const {
    LandmarkMap<d> all;
    for (const Id id : landmark_ids) all.emplace_hint(all.end(), id, landmark(id));
    return all;
  }

  PoseMap<d> poses() const {
    PoseMap<d> all;
    for (const Id id : ids) all.emplace_hint(all.end(), id, pose(id));
    return all;
  }
};

/// The smallest eigenpairs of a data matrix, in ascending order.
struct Eigenpairs {
  Eigen::VectorXd values;
  Eigen::VectorXd errors;   ///< how far above the true eigenvalue each may lie, by its residual
  Eigen::MatrixXd vectors;  ///< orthonormal rows
  Route route = Route::factored;
  int products = 0;  ///< with the matrix or its inverse
  EigensolverUsed eigensolver = EigensolverUsed::none;
};

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
