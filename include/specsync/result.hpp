#pragma once

#include <algorithm>
#include <cstddef>
#include <optional>
#include <string>
#include <vector>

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
};

/// One connected component. Its lowest id is placed at the identity.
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
};

/// Costs, bounds and the certificate refer to the measurements that were not rejected.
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

  bool ok() const { return status == Status::success; }

  /// world_T_body. Throws InputError if no measurement touches `id`.
  Pose<d> pose(Id id) const {
    const auto found = std::lower_bound(ids.begin(), ids.end(), id);
    if (found == ids.end() || *found != id) throw InputError(detail::text("no pose has id ", id));
    const Eigen::Index i = found - ids.begin();
    return make_pose<d>(detail::block_at<d>(rotations, i), translations.col(i));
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
};

}  // namespace specsync
