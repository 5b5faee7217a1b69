#pragma once

#include <cmath>
#include <optional>
#include <vector>

#include "specsync/detail/base/symmetric_eigen.hpp"
#include "specsync/detail/online/linear_system.hpp"
#include "specsync/detail/solve/marginals.hpp"

namespace specsync::detail {

/// Covariances from an online solver's factor, less what its weak priors and holds have put in. The
/// answer is empty where that cannot be told apart, and only the batch call's covariances can.
template <int d>
class OnlineMarginals {
 public:
  static constexpr int size = pose_freedom<d>;

  explicit OnlineMarginals(LinearSystem<d>& system) : graph_(system.graph()), system_(system) {
    system.lift_restraints();
  }

  /// Of the step of `to`, less that of `from`, which may be the world.
  template <int count>
  std::optional<Covariance<count>> between(Link ends, CovarianceFrame frame) {
    const bool is_relative = ends.from != graph_.world;
    const int node = system_.is_free(ends.to) ? ends.to : ends.from;
    if (ends.from == ends.to || !system_.is_free(node)) return covariance_but_for<count, d>(0, {});
    if (!system_.has_edges(node) || (is_relative && system_.are_apart(ends))) {
      return covariance_but_for<count, d>(~0U, {});
    }
    const typename LinearSystem<d>::Prediction own = system_.predict(ends);
    Marginal<d> marginal{own.covariance};
    const bool is_plain = is_relative ? is_determined(ends.from) && is_determined(ends.to)
                                      : is_determined(node, own.covariance);
    if (!is_plain && !take_out_weak_prior(ends, own, marginal)) return std::nullopt;
    const bool is_grounded = system_.root_of(node).anchoring.is_grounded;
    for (const int end : {ends.from, ends.to}) {
      marginal.held += system_.holds().held_directions(end, is_grounded);
    }
    // A finite covariance turns with the body, from its point to its value. A free axis stays.
    Small<d, d> to_axes = system_.points.rotation(ends.to).transposed();
    if (frame == CovarianceFrame::world) {
      to_axes = is_plain ? graph_.answer[ends.to].rotation * to_axes : Small<d, d>::identity();
    }
    const PoseMatrix<d> finite = in_rotated_axes<d>(to_axes, marginal.finite);
    const PoseMatrix<d> free = in_rotated_axes<d>(to_axes, marginal.free);
    const PoseMatrix<d> held = in_rotated_axes<d>(to_axes, marginal.held);
    unsigned open = 0;
    for (int k = 0; k < size; ++k) {
      const bool is_free = free(k, k) > most_share * std::abs(finite(k, k)) + roundoff_of(free, k);
      open |= is_free || held(k, k) > off_axis_share ? 1U << k : 0;
    }
    return covariance_but_for<count, d>(open, finite);
  }

  /// Of a variable, as the entries of its matrix.
  std::vector<double> of_blocks(Id first, const unsigned* unknowns, int blocks) {
    Buffer<int> nodes;
    for (int k = 0; k < blocks; ++k) {
      const int node = graph_.find(NodeKind::variable, first + k, Version::last);
      if (node == absent || !system_.has_edges(node)) {
        return unconstrained_entries(count_unknowns(unknowns, blocks));
      }
      if (system_.holds().count() > 0 || !is_determined(node)) return {};
      nodes.push_back(node);
    }
    const Dense matrix =
        VariableRows<d>(nodes, unknowns, system_.points)
            .rows()
            .covariance([&](const SparseColumns& map) { return system_.inverse_form(map); });
    return {matrix.data(), matrix.data() + matrix.rows() * matrix.cols()};
  }

  /// The same of a pose that has a scale.
  SPECSYNC_DETAIL_COLD std::vector<double> of_similarity(int pose, CovarianceFrame frame) {
    constexpr int count = similarity_freedom<d>;
    const int scale = graph_.scale_of(pose);
    if (!system_.has_edges(scale) || system_.is_singular()) return {};
    const WeakPriors weak = system_.root_of(scale).weak;
    const bool is_plain = is_determined(pose) && is_determined(scale);
    if (!is_plain && (weak.are_several || weak.node == absent || !is_first_scale(weak.node))) {
      return {};
    }
    Small<d, d> axes = system_.points.rotation(pose);
    if (frame == CovarianceFrame::world) {
      axes = times_transposed(axes, graph_.answer[pose].rotation);
    }
    const SimilarityRows<d> own(system_.is_free(pose) ? pose : absent, scale, axes);
    // One more row, for the scale that has the weak prior.
    const std::array<int, 3> nodes{own.nodes[0], scale, is_plain ? absent : weak.node};
    std::array<Twist<d>, 3 * (count + 1)> gradients{};
    for (int k = 0; k < 2 * count; ++k) gradients[k / 2 * 3 + k % 2] = own.gradients[k];
    gradients.back()[0] = 1;
    const Dense all =
        Rows<d>{count + 1, {nodes.data(), nodes.data() + 3}, gradients.data()}.covariance(
            [&](const SparseColumns& map) { return system_.inverse_form(map); });
    Dense matrix = all.part(0, 0, count, count);
    if (!is_plain) {
      const double share = all(count, count) * weak.strongest.tau;
      if (share >= little && std::abs(share - 1) >= 1 - nearly_all) return {};
      const Dense response = all.part(0, count, count, 1);
      matrix.add(response * response.transposed(),
                 weak.strongest.tau * (share < little ? 1 / (1 - share) : -1 / share));
    }
    return {matrix.data(), matrix.data() + count * count};
  }

 private:
  // Shares of the information in one direction, that are a weak prior's.
  static constexpr double nearly_all = 0.99;
  static constexpr double little = 0.5;

  /// Whether it is the scale of its map's lowest pose, or of a fixed one. If that is free, it is
  /// the gauge.
  bool is_first_scale(int node) const {
    if (graph_.nodes[node].kind != NodeKind::scale) return false;
    const Anchoring& anchoring = system_.root_of(node).anchoring;
    return graph_.nodes[node].id <= anchoring.id;
  }

  /// Of a variance, that may be a weak prior's doing.
  static constexpr double most_share = 1e-4;

  /// What a free direction may seem to have on an axis that it does not touch.
  static double roundoff_of(const PoseMatrix<d>& free, int k) {
    const double of_shift = free.template part<d, d>(0, 0).trace();
    return size * epsilon * (k < d ? of_shift : free.trace() - of_shift);
  }

  bool is_determined(int node) {
    return !system_.is_free(node) ||
           is_determined(node, system_.predict({graph_.world, node}).covariance);
  }

  /// Whether the weak priors are nothing beside what is known of the node.
  bool is_determined(int node, const PoseMatrix<d>& covariance) {
    const Weights weak = system_.root_of(node).weak.strongest;
    double share = 0;
    for (int k = 0; k < size; ++k) {
      if ((graph_.nodes[node].unknowns >> k & 1U) == 0) continue;
      share += covariance(k, k) * (k < d ? weak.tau : weak.kappa);
    }
    return !system_.is_singular() && all_finite(covariance.values, size * size) &&
           share < most_share && is_determined(observer_of(node));
  }

  /// A pose that sees a landmark, and so shares its freedom to turn; else the world.
  int observer_of(int node) const {
    for (const int e : graph_.nodes[node].edges) {
      const OnlineEdge<d>& edge = graph_.edges[e];
      if (system_.is_factored(e) && edge.shape == Shape::point && edge.from != graph_.world &&
          edge.to == node) {
        return edge.from;
      }
    }
    return graph_.world;
  }

  /// Let W be the one weak prior, and C its node's covariance. Each eigenvalue of W^1/2 C W^1/2 is
  /// the share of the information in one direction that is the prior's. Where that is all, the
  /// direction is free. Where it is little, Woodbury's identity takes it out.
  SPECSYNC_DETAIL_COLD bool take_out_weak_prior(Link ends,
                                                const typename LinearSystem<d>::Prediction& own,
                                                Marginal<d>& marginal) {
    const Clique<d>& root = system_.root_of(system_.is_free(ends.to) ? ends.to : ends.from);
    const WeakPriors& weak = root.weak;
    if (weak.node == absent || weak.are_several || system_.is_singular() ||
        (system_.is_free(ends.from) && &system_.root_of(ends.from) != &root)) {
      return false;
    }
    PoseMatrix<d> root_weights{};
    for (int k = 0; k < size; ++k) {
      if ((graph_.nodes[weak.node].unknowns >> k & 1U) == 0) continue;
      root_weights(k, k) = std::sqrt(k < d ? weak.strongest.tau : weak.strongest.kappa);
    }
    const auto of_weak = system_.predict({graph_.world, weak.node});
    const PoseMatrix<d> shares = root_weights * of_weak.covariance * root_weights;
    const PoseMatrix<d> coupling = system_.covariance_between(own, of_weak) * root_weights;
    if (!is_finite(shares.squared_norm() + coupling.squared_norm())) return false;
    const SymmetricEigen eigen{Dense(shares)};
    const PoseMatrix<d> responses =
        times_transposed(coupling, PoseMatrix<d>::at(eigen.vectors.data()));
    // A map that nothing locates is in a frame of its own, in which its first pose is known.
    const bool is_adrift = root.anchoring.is_grounded && !root.anchoring.is_located;
    if (is_adrift && weak.node != root.anchoring.lowest) return false;
    // A residual may only seem to locate it.
    if (!is_adrift && shares.template part<d, d>(0, 0).trace() > d - little) return false;
    for (int k = 0; k < size; ++k) {
      const double share = eigen.values[k];
      const Twist<d> response = responses.template part<size>(0, k);
      const PoseMatrix<d> square = times_transposed(response, response);
      if (share < little) {
        marginal.finite += 1 / (1 - share) * square;
      } else if (std::abs(share - 1) < 1 - nearly_all) {
        marginal.finite -= 1 / share * square;
        if (!is_adrift && !is_first_scale(weak.node)) marginal.free += square;
      } else {
        return false;
      }
    }
    return true;
  }

  const OnlineGraph<d>& graph_;
  LinearSystem<d>& system_;
};

}  // namespace specsync::detail
