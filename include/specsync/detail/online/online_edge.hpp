#pragma once

#include <cstdint>

#include "specsync/detail/gauge/held_axes.hpp"

namespace specsync::detail {

enum class Standing : std::uint8_t { waiting, in_use, held_back };

/// What an online solver has derived from the factor in one slot.
template <int d>
struct OnlineEdge : Edge<d> {
  static constexpr int size = pose_freedom<d>;

  Standing standing = Standing::waiting;  ///< after the last update
  bool is_leaving = false;
  int axes = 0;   ///< how many numbers it measures
  Kernel kernel;  ///< the one in force
  PoseMatrix<d> whitening{};

  OnlineEdge() = default;

  SPECSYNC_DETAIL_APART OnlineEdge(const Edge<d>& edge, const Information<d>& information)
      : Edge<d>(edge) {
    PoseMatrix<d> matrix = from_eigen(information);
    if (edge.shape == Shape::point || edge.shape == Shape::direction) {
      const auto of_point = semidefinite(matrix).template part<d, d>(0, 0);
      (matrix = {}).set_part(0, 0, of_point);
    }
    whitening = whitening_of(matrix);
    for (int row = 0; row < size; ++row) {
      axes += whitening.template part<1, size>(row).squared_norm() > 0 ? 1 : 0;
    }
    if (edge.shape == Shape::direction) axes = std::min(axes, d - 1);
  }

  int other_end(int node) const { return node == this->from ? this->to : this->from; }

  /// Whether it determines that end, given the other.
  bool determines(int end) const {
    return this->shape == Shape::point ? end == this->to && axes == d : axes == size;
  }

  EdgeModel<d> model_at(const Values<d>& values, double weight = 1) const {
    return EdgeModel<d>::at(*this, whitening, values, weight);
  }

  MeasuredAxes<d> measured_axes() const { return {*this, whitening}; }
  unsigned open_axes() const {
    return axes == size || !this->is_relative_pose() ? 0 : measured_axes().open;
  }
};

}  // namespace specsync::detail
