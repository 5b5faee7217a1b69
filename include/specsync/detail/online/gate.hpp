#pragma once

#include <cmath>

#include "specsync/detail/online/smoother.hpp"
#include "specsync/detail/solve/added_chi2.hpp"

// What an edge that the smoother does not have would add to chi2, to first order.

namespace specsync::detail {

/// The twist at a point whose screw motion turns by `turn` and takes the point along `chord`.
template <int d>
Twist<d> screw_through(const Small<d>& chord, const RotationVector<d>& turn) {
  if constexpr (d == 3) {
    return twist_of<d>(inverse_left_jacobian(turn) * chord, turn);
  } else {
    const Small<3, 3> in_space = inverse_left_jacobian({{0, 0, turn[0]}});
    return twist_of<d>(in_space.part<d, d>(0, 0) * chord, turn);
  }
}

/// An edge's whitened error, with the linear model that says how the map can mend it.
template <int d>
struct Mismatch {
  Twist<d> error;
  EdgeModel<d> model;

  /// A whole pose is off by one screw motion. A part of the map that can pivot makes just such a
  /// motion, so the linear model then holds for any angle.
  Mismatch(Smoother<d>& smoother, const OnlineEdge<d>& edge)
      : error(smoother.whitened_error(edge)), model(edge.model_at(smoother.system().points)) {
    if (edge.axes < pose_freedom<d>) return;
    const Values<d>& at = smoother.values();
    const Small<d, d> to_body = at.rotation(edge.to).transposed();
    const RotationVector<d> turn = logarithm(to_body * at.rotation(edge.from) * edge.rotation());
    const Small<d> chord = to_body * (at.from_point(edge) - at.to_point(edge));
    error = -1 * (edge.whitening * screw_through<d>(chord, turn));
    auto axes = PoseMatrix<d>::identity();
    const Small<d, d> at_point = smoother.system().points.rotation(edge.to).transposed();
    axes.set_part(0, 0, at_point);
    if constexpr (d == 3) axes.set_part(d, d, at_point);
    model.jacobian = edge.whitening * axes;
  }
};

template <int d>
SPECSYNC_DETAIL_APART Added innovation_of(Smoother<d>& smoother, const OnlineEdge<d>& edge) {
  LinearSystem<d>& system = smoother.system();
  if (system.joins_maps(edge)) return {};
  system.lift_restraints();
  if (edge.residual != nullptr) {
    const OnlineResidual<d> model(smoother.graph(), edge, system.points);
    const Buffer<int> nodes = system.free_among(edge.ends());
    Vector errors;
    smoother.errors_of(edge, errors);
    return added_by_rows<d>(
        {model.rows(), {nodes.begin(), nodes.end()}, model.gradients}, std::move(errors),
        [&](const SparseColumns& map) { return system.inverse_form(map); }, Fitted::without);
  }
  const Mismatch<d> mismatch(smoother, edge);
  const auto added_under = [&](const PoseMatrix<d>& covariance) {
    return added_by_offset(0, PoseMatrix<d>::identity(), mismatch.error, covariance,
                           Fitted::without);
  };
  const PoseMatrix<d> covariance = system.predict({edge.from, edge.to}, mismatch.model).covariance;
  Added added = added_under(covariance);
  // A hold gives way to the edge, and so knows nothing of it.
  const PoseMatrix<d> released = times_transposed(
      mismatch.model.jacobian * system.holds().released_by(edge), mismatch.model.jacobian);
  if (released.trace() > 0) {
    constexpr double unknown = 1e10;  // times the edge's variance, which leaves six digits
    added.of_offset = added_under(covariance + unknown / released.trace() * released).of_offset;
  }
  return added;
}

}  // namespace specsync::detail
