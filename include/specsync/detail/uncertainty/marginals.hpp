#pragma once

#include <algorithm>
#include <limits>
#include <memory>
#include <utility>
#include <vector>

#include "specsync/covariances.hpp"
#include "specsync/detail/model/chi_squared.hpp"
#include "specsync/detail/model/lowering.hpp"
#include "specsync/detail/refine/gauss_newton_factor.hpp"

namespace specsync::detail {

/// A covariance of twists: its finite part, and the sum of v v^T over the directions v that are
/// free.
struct Marginal {
  Dense finite;
  Dense free;
  unsigned open_axes =
      0;  ///< of the body, on which no measurement has information; they count as held
};

/// The covariances in one component, in the world's axes. The world, or else the first pose, is
/// held.
template <int d>
class ComponentMarginals {
 public:
  static constexpr int size = pose_freedom<d>;

  /// Throws NumericalError if the matrix is too near singular for doubles, and too heavy for more.
  SPECSYNC_DETAIL_COLD ComponentMarginals(const Network<d>& network, Placement<d> placement)
      : at(std::move(placement)), pattern_(analyse(network, 0)), factor_(*pattern_) {
    Buffer<Spring<d>> springs(network.edges.size());
    ChiSquared<d> chi2(network);
    open_axes_ = chi2.hold_open_axes(network, at, 0);
    chi2.linearize(network.edges, at, springs.data());
    for (const Spring<d>& spring : springs) {
      has_translations_ =
          has_translations_ || spring.stiffness.template part<d, d>(0, 0).trace() > 0;
    }
    Gauge gauge{Buffer<std::uint8_t>::zeros(network.nodes()), unknowns_from(0, d)};
    hold_absent_unknowns(network, has_translations_, gauge);
    gauge.hold(pattern_->order()[network.nodes() - 1], unknowns_from(0, size));
    double error = huge;
    if (factor_.factorize(network.edges, springs, {}, gauge)) {
      finite_ = inverse_diagonal(*factor_.standard());
      error = rounding_of(network, springs);
    }
    const bool affordable = ExtendedCholesky::is_affordable(*pattern_, size);
    if (error < (affordable ? 1e-4 : 1e-2)) return;
    if (!affordable || !factor_.factorize_extended(network.edges, springs, {}, gauge)) {
      throw NumericalError(
          "the information is singular or nearly so, and the graph too densely joined to find "
          "where");
    }
    finite_ = factor_.extended()->inverse_diagonal(ExtendedCholesky::Part::inverse);
    if (factor_.extended()->is_singular()) {
      free_ = factor_.extended()->inverse_diagonal(ExtendedCholesky::Part::null_space);
    }
  }

  bool is_singular() const { return open_axes_ != 0 || !free_.empty(); }

  SPECSYNC_DETAIL_COLD Marginal of_node(int node) const {
    const Index first = Index{node} * size * size;
    return completed({Dense(size, size, &finite_[first]),
                      free_.empty() ? Dense(size, size) : Dense(size, size, &free_[first])});
  }

  /// Of the strain between two nodes, at the point x.
  SPECSYNC_DETAIL_COLD Marginal of_strain(int from, int to, const Small<d>& x) const {
    Load load{Buffer<int>(2), Vector(2 * size * size)};
    for (const int end : {0, 1}) {
      load.nodes[end] = end == 0 ? from : to;
      const auto sign = PoseMatrix<d>::identity(end == 0 ? -1 : 1);
      times_transport<d>(sign, x - at.translation(load.nodes[end]))
          .transposed()
          .store(&load.blocks[end * size * size]);
    }
    if (const ExtendedCholesky* extended = factor_.extended()) {
      return completed({extended->inverse_form(load, ExtendedCholesky::Part::inverse),
                        extended->inverse_form(load, ExtendedCholesky::Part::null_space)});
    }
    auto slot = Buffer<int>::filled(pattern_->size(), Pattern::none);
    double work = 0;
    return completed({inverse_form(*factor_.standard(), load, slot, work), Dense(size, size)});
  }

  Placement<d> at;

 private:
  Marginal completed(Marginal marginal) const {
    for (int k = 0; !has_translations_ && k < d; ++k) marginal.free(k, k) = 1;
    marginal.open_axes = marginal.finite.squared_norm() > 0 ? open_axes_ : 0;
    return marginal;
  }

  /// The share by which rounding can change the inverse: epsilon times the sum of H_kk Z_kk.
  SPECSYNC_DETAIL_COLD double rounding_of(const Network<d>& network,
                                          const Buffer<Spring<d>>& springs) const {
    double sum = 0;
    for (Index e = 0; e < springs.size(); ++e) {
      const PoseMatrix<d>& stiffness = springs[e].stiffness;
      const double pull = stiffness.template part<d, d>(0, 0).trace();
      for (const bool from : {true, false}) {
        const double* variances =
            &finite_[Index{from ? network.edges[e].from : network.edges[e].to} * size * size];
        const double lever = pull * (from ? springs[e].from_arm : springs[e].to_arm).squared_norm();
        for (int k = 0; k < size; ++k) {
          sum += (stiffness(k, k) + (k < d ? 0 : lever)) * std::abs(variances[k * (size + 1)]);
        }
      }
    }
    return is_finite(sum) ? epsilon * sum : huge;
  }

  std::shared_ptr<const Pattern> pattern_;
  GaussNewtonFactor<d> factor_;
  bool has_translations_ = false;
  unsigned open_axes_ = 0;
  Vector finite_;
  Vector free_;
};

template <int d>
class Marginals final : public Covariances<d> {
 public:
  static constexpr int size = pose_freedom<d>;

  SPECSYNC_DETAIL_COLD explicit Marginals(const Result<d>& result)
      : ids_(result.ids),
        landmark_ids_(result.landmark_ids),
        poses_(Buffer<Place>::filled(ids_.size(), {})),
        landmarks_(Buffer<Place>::filled(landmark_ids_.size(), {})),
        frames_(ids_.size()) {
    for (Index i = 0; i < frames_.size(); ++i) {
      frames_[i] = {Small<d, d>::at(result.rotations.data() + i * d * d),
                    Small<d>::at(result.translations.data() + i * d)};
    }
  }

  /// The network's buffers must be on the heap. Returns whether some direction is unconstrained.
  SPECSYNC_DETAIL_COLD bool add(const Network<d>& network, Placement<d> placement) {
    const auto number = static_cast<int>(components_.size());
    components_.push_back(std::make_unique<ComponentMarginals<d>>(network, std::move(placement)));
    for (int node = 0; node < network.nodes(); ++node) {
      if (node < network.world()) poses_[place_of(network.ids[node], ids_)] = {number, node};
      if (node >= network.frames()) {
        landmarks_[place_of(network.landmark_ids[node - network.frames()], landmark_ids_)] = {
            number, node};
      }
    }
    if (network.has_world) world_ = {number, network.world()};
    return components_.back()->is_singular();
  }

  SPECSYNC_DETAIL_COLD Covariance<size> pose(Id id) const override {
    const int i = required_place(id, ids_, "pose");
    return in_axes_of<size>(frames_[i].rotation, marginal_at(poses_[i]));
  }

  SPECSYNC_DETAIL_COLD Covariance<d> landmark(Id id) const override {
    return in_axes_of<d>(Small<d, d>::identity(),
                         marginal_at(landmarks_[required_place(id, landmark_ids_, "landmark")]));
  }

  SPECSYNC_DETAIL_COLD Covariance<size> relative(Id from, Id to) const override {
    const int i = required_place(to, ids_, "pose");
    Place a = poses_[required_place(from, ids_, "pose")];
    Place b = poses_[i];
    const bool is_fixed = b.component == absent;
    if (a.component == absent) a = world_;
    if (is_fixed) b = world_;
    Marginal marginal{Dense(size, size),
                      Dense(PoseMatrix<d>::identity(a.component == b.component ? 0 : 1))};
    if (a.component == b.component && a.node != b.node) {
      const ComponentMarginals<d>& component = *components_[a.component];
      // The component's own frame differs from the result's by a shift alone.
      const Small<d> x = is_fixed ? component.at.translation(a.node) + frames_[i].translation -
                                        frames_[place_of(from, ids_)].translation
                                  : component.at.translation(b.node);
      marginal = component.of_strain(a.node, b.node, x);
    }
    return in_axes_of<size>(frames_[i].rotation, marginal);
  }

 private:
  /// Absent for a fixed vertex.
  struct Place {
    int component = absent;
    int node = absent;
  };

  Marginal marginal_at(Place place) const {
    return place.component == absent ? Marginal{Dense(size, size), Dense(size, size)}
                                     : components_[place.component]->of_node(place.node);
  }

  template <int count>
  SPECSYNC_DETAIL_COLD static Covariance<count> in_axes_of(const Small<d, d>& rotation,
                                                           const Marginal& marginal) {
    const PoseMatrix<d> finite =
        in_turned_axes<d>(rotation.transposed(), PoseMatrix<d>::at(marginal.finite.data()));
    const PoseMatrix<d> free =
        in_turned_axes<d>(rotation.transposed(), PoseMatrix<d>::at(marginal.free.data()));
    Covariance<count> covariance;
    for (int a = 0; a < count; ++a) {
      covariance.unconstrained[a] =
          free(a, a) > 1e-14 * free.trace() + 1e-18 || (marginal.open_axes >> a & 1U) != 0;
      for (int b = 0; b <= a; ++b) {
        const bool open = covariance.unconstrained[a] || covariance.unconstrained[b];
        covariance.matrix(a, b) = covariance.matrix(b, a) = open ? 0 : finite(a, b);
      }
      if (covariance.unconstrained[a]) set_infinite(covariance.matrix(a, a));
    }
    return covariance;
  }

  std::vector<Id> ids_;
  std::vector<Id> landmark_ids_;
  Buffer<Place> poses_;
  Buffer<Place> landmarks_;
  Buffer<Frame<d>> frames_;
  Place world_;
  std::vector<std::unique_ptr<ComponentMarginals<d>>> components_;
};

/// At a result's poses, for the measurements that it kept. Sets `singular` if a direction is free.
template <int d>
SPECSYNC_DETAIL_COLD std::shared_ptr<const Covariances<d>> marginals_of(const PoseGraph<d>& graph,
                                                                        const IdIndex& poses,
                                                                        Terms terms,
                                                                        const Result<d>& result,
                                                                        bool& singular) {
  Network<d> whole = make_network(graph, poses, terms, Weightless::keep);
  auto rejected = Buffer<bool>::zeros(graph.size() + graph.observations().size());
  for (const std::size_t index : result.rejected) rejected[index] = true;
  for (const std::size_t index : result.rejected_observations) {
    rejected[graph.size() + index] = true;
  }
  Index kept = 0;
  for (const Edge<d>& edge : whole.edges) {
    if (!rejected[edge.source]) whole.edges[kept++] = edge;
  }
  whole.edges.shrink_to(kept);
  auto marginals = std::make_shared<Marginals<d>>(result);
  for (const Network<d>& network : split_components(std::move(whole))) {
    auto placement = Placement<d>::at_rest(network);
    for (int i = 0; i < network.world(); ++i) {
      const Index place = poses[network.ids[i]];
      placement.set_frame(i,
                          {Small<d, d>::at(result.rotations.data() + place * d * d),
                           Small<d>::at(result.translations.data() + place * d) - network.origin});
    }
    for (int node = network.frames(); node < network.nodes(); ++node) {
      const Index place =
          place_of(network.landmark_ids[node - network.frames()], result.landmark_ids);
      placement.set_translation(node,
                                Small<d>::at(result.landmarks.data() + place * d) - network.origin);
    }
    singular = marginals->add(network, std::move(placement)) || singular;
  }
  return marginals;
}

}  // namespace specsync::detail
