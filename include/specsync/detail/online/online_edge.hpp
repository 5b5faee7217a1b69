#pragma once

#include <cstdint>

#include "specsync/detail/linalg/pattern.hpp"
#include "specsync/detail/model/held_axes.hpp"

namespace specsync::detail {

enum class Standing : std::uint8_t { waiting, in_use, held_back };

/// One measurement of an online solver.
template <int d>
struct OnlineEdge {
  static constexpr int size = pose_freedom<d>;

  int from = 0;
  int to = 0;
  Shape shape = Shape::rigid;
  Standing standing = Standing::waiting;  ///< after the last update
  bool is_plain = false;                  ///< whether a PoseGraph has it among its measurements()
  bool is_trusted = false;
  bool is_leaving = false;
  int axes = 0;              ///< how many numbers it measures
  std::uint64_t serial = 0;  ///< 0 in an unused slot
  Kernel kernel;             ///< the one in force
  Kernel own_kernel;
  PoseMatrix<d> whitening{};  ///< C, with C^T C the information
  Observation<d> measurement;

  OnlineEdge() = default;
  SPECSYNC_DETAIL_APART OnlineEdge(const Observation<d>& given, bool plain, Kernel given_kernel)
      : shape(plain ? Shape::rigid : shape_of(given.kind, is_of_landmark(given.kind))),
        is_plain(plain),
        own_kernel(given_kernel),
        measurement(given) {
    for_each_square<size>(information(), [&](double weight, const Twist<d>& row) {
      whitening.set_part(axes++, 0, std::sqrt(weight) * row.transposed());
    });
    if (shape == Shape::direction) axes = std::min(axes, d - 1);
  }

  /// As the model has it. It points into this.
  Edge<d> edge() const {
    return {from, to, measurement.weights, &measurement, 0, shape, false, Weighting::scalar, true};
  }

  int other_end(int node) const { return node == from ? to : from; }

  /// Whether it determines that end, given the other.
  bool determines(int end) const {
    return shape == Shape::point ? end == to && axes == d : axes == size;
  }

  /// Without what is negative, or on errors that its shape does not have.
  PoseMatrix<d> information() const {
    const PoseMatrix<d> whole = semidefinite(from_eigen(measurement.information));
    if (shape == Shape::rigid || shape == Shape::mounted) return whole;
    PoseMatrix<d> of_point{};
    of_point.set_part(0, 0, whole.template part<d, d>(0, 0));
    return of_point;
  }

  /// A bit for each axis of its ends' relative pose that it has any real information on.
  SPECSYNC_DETAIL_COLD unsigned informed_axes() const {
    if (shape == Shape::direction) return unknowns_from(d, size - d);
    return axes_of(informed_by<d>(information()));
  }

  /// Firm information on the axes that a relative pose leaves open in a block that it has some
  /// information on, with the weights that HeldAxes gives it.
  SPECSYNC_DETAIL_COLD PoseMatrix<d> hold() const {
    const PoseMatrix<d> given = information();
    PoseMatrix<d> open = PoseMatrix<d>::identity() - informed_by<d>(given);
    const Weights measured{mean_of_informed(given, d, size), mean_of_informed(given, 0, d)};
    for (int k = 0; k < size * size; ++k) {
      open[k] *= hold_firmness * (k % size < d ? measured.tau : measured.kappa);
    }
    return open;
  }

  /// A bit for each axis of that.
  SPECSYNC_DETAIL_COLD unsigned open_axes() const {
    if (axes == size || measurement.kind != ObservationKind::relative_pose) return 0;
    unsigned open = axes_of(PoseMatrix<d>::identity() - informed_by<d>(information()));
    for (const unsigned block : {unknowns_from(0, d), unknowns_from(d, size - d)}) {
      if ((informed_axes() & block) == 0) open &= ~block;
    }
    return open;
  }

 private:
  static unsigned axes_of(const PoseMatrix<d>& projector) {
    unsigned mask = 0;
    for (int k = 0; k < size; ++k) mask |= projector(k, k) > off_axis_share ? 1U << k : 0;
    return mask;
  }
};

}  // namespace specsync::detail
