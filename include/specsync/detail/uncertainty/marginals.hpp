#pragma once

#include <algorithm>
#include <limits>
#include <memory>
#include <utility>
#include <vector>

#include "specsync/covariances.hpp"
#include "specsync/detail/model/chi_squared.hpp"
#include "specsync/detail/model/indexing.hpp"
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
  SPECSYNC_DETAIL_COLD ComponentMarginals(const IndexedGraph<d>& graph, Values<d> values)
      : at(std::move(values)), pattern_(analyse(graph, 0)), factor_(*pattern_) {
    Buffer<LinearizedEdge<d>> linearized(graph.edges.size());
    ChiSquared<d> chi2(graph);
    open_axes_ = chi2.hold_open_axes(graph, at, 0);
    chi2.linearize(graph.edges, at, linearized.data());
    for (const LinearizedEdge<d>& linear : linearized) {
      has_translations_ = has_translations_ || linear.hessian.template part<d, d>(0, 0).trace() > 0;
    }
    Gauge gauge{Buffer<std::uint8_t>::zeros(graph.nodes()), unknowns_from(0, d)};
    hold_absent_unknowns(graph, has_translations_, gauge);
    gauge.hold(pattern_->order()[graph.nodes() - 1], unknowns_from(0, size));
    double error = huge;
    if (factor_.factorize(graph.edges, linearized, {}, gauge)) {
      finite_ = inverse_diagonal(*factor_.standard());
      error = relative_roundoff(graph, linearized);
    }
    const bool affordable = ExtendedCholesky::is_affordable(*pattern_, size);
    // Four digits are wanted, and two will do where double-double would take too long.
    constexpr double wanted_error = 1e-4;
    constexpr double tolerable_error = 1e-2;
    if (error < (affordable ? wanted_error : tolerable_error)) return;
    if (!affordable || !factor_.factorize_extended(graph.edges, linearized, {}, gauge)) {
      throw NumericalError(
          "the information is singular or nearly so, and the graph too densely joined to find "
          "where");
    }
    finite_ = factor_.extended()->inverse_diagonal(ExtendedCholesky::Part::inverse);
    if (factor_.extended()->is_singular()) {
      free_ = factor_.extended()->inverse_diagonal(ExtendedCholesky::Part::null_space);
    }
    if (!all_finite(finite_.data(), finite_.size()) || !all_finite(free_.data(), free_.size())) {
      throw NumericalError("a variance is too large for a double");
    }
  }

  bool is_singular() const { return open_axes_ != 0 || !free_.empty(); }

  SPECSYNC_DETAIL_COLD Marginal of_node(int node) const {
    const Index first = Index{node} * size * size;
    return completed({Dense(size, size, &finite_[first]),
                      free_.empty() ? Dense(size, size) : Dense(size, size, &free_[first])});
  }

  /// Of the relative twist of two nodes, at the point x.
  SPECSYNC_DETAIL_COLD Marginal of_relative_twist(int from, int to, const Small<d>& x) const {
    SparseColumns load{Buffer<int>(2), Vector(2 * size * size)};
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

  Values<d> at;

 private:
  Marginal completed(Marginal marginal) const {
    for (int k = 0; !has_translations_ && k < d; ++k) marginal.free(k, k) = 1;
    marginal.open_axes = marginal.finite.squared_norm() > 0 ? open_axes_ : 0;
    return marginal;
  }

  /// The share by which roundoff can change the inverse: epsilon times the sum of H_kk Z_kk.
  SPECSYNC_DETAIL_COLD double relative_roundoff(const IndexedGraph<d>& graph,
                                                const Buffer<LinearizedEdge<d>>& linearized) const {
    double sum = 0;
    for (Index e = 0; e < linearized.size(); ++e) {
      const PoseMatrix<d>& hessian = linearized[e].hessian;
      const double of_position = hessian.template part<d, d>(0, 0).trace();
      for (const bool from : {true, false}) {
        const double* variances =
            &finite_[Index{from ? graph.edges[e].from : graph.edges[e].to} * size * size];
        const double lever =
            of_position * (from ? linearized[e].from_arm : linearized[e].to_arm).squared_norm();
        for (int k = 0; k < size; ++k) {
          sum += (hessian(k, k) + (k < d ? 0 : lever)) * std::abs(variances[k * (size + 1)]);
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

  SPECSYNC_DETAIL_COLD Marginals(const Result<d>& result, std::size_t components)
      : ids_(result.ids),
        landmark_ids_(result.landmark_ids),
        poses_(Buffer<Place>::filled(ids_.size(), {})),
        landmarks_(Buffer<Place>::filled(landmark_ids_.size(), {})),
        frames_(ids_.size()),
        components_(components) {
    for (Index i = 0; i < frames_.size(); ++i) {
      frames_[i] = {Small<d, d>::at(result.rotations.data() + i * d * d),
                    Small<d>::at(result.translations.data() + i * d)};
    }
  }

  /// The graph's buffers must be on the heap.
  SPECSYNC_DETAIL_COLD void set_component(int number, const IndexedGraph<d>& graph,
                                          Values<d> values) {
    components_[number].emplace(graph, std::move(values));
    for (int node = 0; node < graph.nodes(); ++node) {
      if (node < graph.poses()) poses_[place_of(graph.ids()[node], ids_)] = {number, node};
      if (node >= graph.frames()) {
        landmarks_[place_of(graph.ids()[node], landmark_ids_)] = {number, node};
      }
    }
    if (graph.has_world()) world_ = {number, graph.world()};
    is_singular_ = is_singular_ || components_[number]->is_singular();
  }

  /// Whether some direction is unconstrained.
  bool is_singular() const { return is_singular_; }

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
      marginal = component.of_relative_twist(a.node, b.node, x);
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
        in_rotated_axes<d>(rotation.transposed(), PoseMatrix<d>::at(marginal.finite.data()));
    const PoseMatrix<d> free =
        in_rotated_axes<d>(rotation.transposed(), PoseMatrix<d>::at(marginal.free.data()));
    // An axis is free if the null vectors, which have entries near 1, have more than roundoff on
    // it.
    constexpr double relative_floor = 1e-14;
    constexpr double absolute_floor = 1e-18;
    Covariance<count> covariance;
    for (int a = 0; a < count; ++a) {
      covariance.unconstrained[a] = free(a, a) > relative_floor * free.trace() + absolute_floor ||
                                    (marginal.open_axes >> a & 1U) != 0;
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
  bool is_singular_ = false;
  std::vector<Owner<ComponentMarginals<d>>> components_;
};

/// At a result's poses, for the measurements that it kept.
template <int d>
SPECSYNC_DETAIL_COLD std::shared_ptr<const Marginals<d>> marginals_of(const PoseGraph<d>& input,
                                                                      const IdIndex& poses,
                                                                      Terms terms,
                                                                      const Result<d>& result) {
  IndexedGraph<d> whole = index_graph(input, poses, terms, Weightless::keep);
  auto rejected = Buffer<bool>::zeros(input.size() + input.observations().size());
  for (const std::size_t index : result.rejected) rejected[index] = true;
  for (const std::size_t index : result.rejected_observations) {
    rejected[input.size() + index] = true;
  }
  Index kept = 0;
  for (const Edge<d>& edge : whole.edges) {
    if (!rejected[edge.source]) whole.edges[kept++] = edge;
  }
  whole.edges.shrink_to(kept);
  const std::vector<IndexedGraph<d>> parts = split_components(std::move(whole));
  auto marginals = std::make_shared<Marginals<d>>(result, parts.size());
  int number = 0;
  for (const IndexedGraph<d>& graph : parts) {
    auto values = Values<d>::identity(graph);
    for (int i = 0; i < graph.poses(); ++i) {
      const Index place = poses[graph.ids()[i]];
      values.set_frame(i, {Small<d, d>::at(result.rotations.data() + place * d * d),
                           Small<d>::at(result.translations.data() + place * d) - graph.origin});
    }
    for (int node = graph.frames(); node < graph.nodes(); ++node) {
      const Index place = place_of(graph.ids()[node], result.landmark_ids);
      values.set_translation(node,
                             Small<d>::at(result.landmarks.data() + place * d) - graph.origin);
    }
    marginals->set_component(number++, graph, std::move(values));
  }
  return marginals;
}

}  // namespace specsync::detail
