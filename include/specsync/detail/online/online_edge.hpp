#pragma once

#include <cstdint>

#include "specsync/detail/factors/residual.hpp"
#include "specsync/detail/gauge/held_axes.hpp"

namespace specsync::detail {

enum class Standing : std::uint8_t { waiting, in_use, held_back };

/// What an online solver has derived from the factor in one slot.
template <int d>
struct OnlineEdge : Edge<d> {
  static constexpr int size = pose_freedom<d>;

  /// One of the caller's, on `arguments`. Of the Edge, only its source and its origin then count.
  const Residual<d>* residual = nullptr;
  std::array<int, 2> pair{};  ///< else `from` and `to` once more

  Standing standing = Standing::waiting;  ///< after the last update
  bool is_leaving = false;
  bool is_exchanged = false;  ///< it arrives or leaves by a marginalization
  bool is_forgotten = false;  ///< it leaves so, and no summary has it
  bool is_suspect = false;    ///< it came with an update that may have led to another minimum
  bool has_appealed = false;  ///< it has called for a review of its being held back
  int axes = 0;               ///< how many numbers it measures
  double plausible = 0;       ///< the most chi2 that noise gives it
  double faint_below = 0;     ///< a weight at which it is nothing beside the map that it met
  Kernel kernel;              ///< the one in force
  PoseMatrix<d> whitening{};

  const MeasuredSimilarity<d>* similarity = nullptr;  ///< if its residual is a relative one
  Buffer<int> arguments;

  OnlineEdge() = default;

  OnlineEdge(const Residual<d>& own, int slot)
      : Edge<d>{absent, absent, {0, 0}, nullptr, slot},
        residual(&own),
        axes(own.axes()),
        similarity(own.relative_similarity()) {
    this->origin = Origin::proxy;
  }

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

  Adjacency::Neighbours ends() const {
    if (residual != nullptr) return {arguments.begin(), arguments.end()};
    return {pair.data(), pair.data() + pair.size()};
  }

  void set_ends(Buffer<int> nodes) {
    if (residual != nullptr) {
      arguments = std::move(nodes);
    } else {
      pair = {this->from = nodes[0], this->to = nodes[1]};
    }
  }

  double chi2_at(const Values<d>& values, Handle handle) const {
    if (residual == nullptr) return (whitening * error_of<d>(*this, values)).squared_norm();
    return residual->evaluate(handle, [&](int k) { return values.frame(arguments[k]); });
  }

  bool is_rangelike() const { return residual != nullptr && residual->is_rangelike(); }

  /// Of such a one: a pose, and the landmark or the other pose.
  Link places() const {
    Link ends{absent, absent};
    for (int k = 0; k < arguments.size(); ++k) {
      const NodeKind kind = (*residual)[k].kind;
      if (is_variable(kind)) continue;
      (kind == NodeKind::pose && ends.from == absent ? ends.from : ends.to) = arguments[k];
    }
    return ends;
  }

  int other_end(int node) const { return node == this->from ? this->to : this->from; }

  /// Whether it is sure to determine that end, given the other.
  bool determines(int end) const {
    if (residual != nullptr) return false;
    return this->shape == Shape::point ? end == this->to && axes == d : axes == size;
  }

  EdgeModel<d> model_at(const Values<d>& values, double weight = 1) const {
    return EdgeModel<d>::at(*this, whitening, values, weight);
  }

  MeasuredAxes<d> measured_axes() const { return {*this, whitening}; }
  bool has_translation() const {
    double sum = 0;
    for (int k = 0; k < d; ++k) sum += information_on(k, whitening);
    return residual != nullptr || (this->shape != Shape::direction && sum > 0);
  }
  unsigned open_axes() const {
    return axes == size || residual != nullptr || !this->is_relative_pose() ? 0
                                                                            : measured_axes().open;
  }
};

}  // namespace specsync::detail
