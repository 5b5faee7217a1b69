#pragma once

#include <algorithm>
#include <memory>
#include <utility>
#include <vector>

#include "specsync/covariances.hpp"
#include "specsync/detail/graph/given_values.hpp"
#include "specsync/detail/graph/result_access.hpp"
#include "specsync/detail/solve/component_marginals.hpp"

namespace specsync::detail {

/// The first axes of a matrix. `open` has a bit for each that is unconstrained.
template <int count, int d>
SPECSYNC_DETAIL_COLD Covariance<count> covariance_but_for(unsigned open,
                                                          const PoseMatrix<d>& finite) {
  Covariance<count> covariance;
  for (int a = 0; a < count; ++a) {
    covariance.unconstrained[a] = (open >> a & 1U) != 0;
    for (int b = 0; b <= a; ++b) {
      const bool is_open = covariance.unconstrained[a] || covariance.unconstrained[b];
      covariance.matrix(a, b) = covariance.matrix(b, a) = is_open ? 0 : finite(a, b);
    }
    if (covariance.unconstrained[a]) set_infinite(covariance.matrix(a, a));
  }
  return covariance;
}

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
        components_(components),
        frame_(result.covariance_frame),
        variables_(result.variables) {
    for (Index i = 0; i < frames_.size(); ++i) {
      frames_[i] = {Small<d, d>::at(result.rotations.data() + i * d * d),
                    Small<d>::at(result.translations.data() + i * d)};
    }
  }

  /// The graph's buffers must be on the heap.
  SPECSYNC_DETAIL_COLD void set_component(int number, const IndexedGraph<d>& graph,
                                          Values<d> values) {
    components_[number] = std::make_unique<ComponentMarginals<d>>(graph, std::move(values));
    for (int node = 0; node < graph.nodes(); ++node) {
      if (node < graph.poses()) poses_[place_of(graph.ids()[node], ids_)] = {number, node};
      if (node >= graph.first_variable()) {
        (node < graph.first_scale() ? variable_ids_ : scale_ids_).push_back(graph.ids()[node]);
      }
      if (graph.is_landmark(node)) {
        landmarks_[place_of(graph.ids()[node], landmark_ids_)] = {number, node};
      }
    }
    if (graph.has_world()) world_ = {number, graph.world()};
    if (graph.residuals) first_variable_ = graph.first_variable();
  }

  /// Whether some direction is unconstrained.
  SPECSYNC_DETAIL_COLD bool is_singular() const {
    bool any = false;
    for (const auto& component : components_) any = any || component->is_singular();
    return any;
  }

  /// Whether the poses are at a minimum of chi2, as far as anyone would care.
  SPECSYNC_DETAIL_COLD bool is_at_minimum() const {
    constexpr double share = 1e-4;  // a step of a hundredth of the residuals
    constexpr double exact = 1e-9;  // for data that have none
    bool all = true;
    for (const auto& component : components_) {
      all = all && component->decrease <= share * component->chi2 + exact;
    }
    return all;
  }

  SPECSYNC_DETAIL_COLD Covariance<size> pose(Id id) const override {
    const int i = required_place(id, ids_, "pose");
    const bool in_body = frame_ == CovarianceFrame::body;
    return in_axes_of<size>(in_body ? frames_[i].rotation : Small<d, d>::identity(),
                            marginal_at(poses_[i]));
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
    Marginal<d> marginal{{}, PoseMatrix<d>::identity(a.component == b.component ? 0 : 1)};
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

  Marginal<d> marginal_at(Place place) const {
    return place.component == absent ? Marginal<d>{}
                                     : components_[place.component]->of_node(place.node);
  }

  /// The null vectors have entries near 1. This says whether they have more than roundoff on an
  /// axis.
  static bool is_free(double on_axis, double on_all) {
    constexpr double relative_floor = 1e-14;
    constexpr double absolute_floor = 1e-18;
    return on_axis > relative_floor * on_all + absolute_floor;
  }

  SPECSYNC_DETAIL_COLD std::vector<double> of_blocks(Id first, const unsigned* unknowns,
                                                     int blocks) const override {
    variables_.require(first, unknowns, blocks);
    const int count = count_unknowns(unknowns, blocks);
    const int place = place_of(first, variable_ids_);
    if (place == absent) return unconstrained_entries(count);
    Buffer<int> nodes(blocks);
    for (int k = 0; k < blocks; ++k) nodes[k] = first_variable_ + place + k;
    return entries_of(
        VariableRows<d>(std::move(nodes), unknowns, components_[world_.component]->at).rows());
  }

  SPECSYNC_DETAIL_COLD std::vector<double> of_similarity(Id id) const override {
    const int i = required_place(id, ids_, "pose");
    const int scale = first_variable_ + static_cast<int>(variable_ids_.size()) +
                      required_place(id, scale_ids_, "pose with a scale");
    const bool in_body = frame_ == CovarianceFrame::body;
    std::vector<double> entries =
        entries_of(SimilarityRows<d>(poses_[i].node, scale,
                                     in_body ? frames_[i].rotation : Small<d, d>::identity())
                       .rows());
    const Covariance<size> of_pose = pose(id);  // which knows the map's free motions
    for (int a = 0; a < size; ++a) {
      if (of_pose.unconstrained[a]) leave_open(a, size + 1, entries);
    }
    return entries;
  }

  static void leave_open(int a, int count, std::vector<double>& entries) {
    for (int b = 0; b < count; ++b) entries[a * count + b] = entries[b * count + a] = 0;
    set_infinite(entries[a * count + a]);
  }

  SPECSYNC_DETAIL_COLD std::vector<double> entries_of(const Rows<d>& rows) const {
    const ComponentMarginals<d>& component = *components_[world_.component];
    const int count = rows.count;
    const auto part_of = [&](ExtendedCholesky::Part part) {
      return rows.covariance(
          [&](const SparseColumns& load) { return component.form_of(load, part); });
    };
    const Dense finite = part_of(ExtendedCholesky::Part::inverse);
    const Dense free = part_of(ExtendedCholesky::Part::null_space);
    std::vector<double> entries(finite.data(), finite.data() + count * count);
    for (int a = 0; a < count; ++a) {
      if (is_free(free(a, a), std::sqrt(free.squared_norm()))) leave_open(a, count, entries);
    }
    return entries;
  }

  template <int count>
  SPECSYNC_DETAIL_COLD static Covariance<count> in_axes_of(const Small<d, d>& rotation,
                                                           const Marginal<d>& marginal) {
    const PoseMatrix<d> finite = in_rotated_axes<d>(rotation.transposed(), marginal.finite);
    const PoseMatrix<d> free = in_rotated_axes<d>(rotation.transposed(), marginal.free);
    const PoseMatrix<d> held = in_rotated_axes<d>(rotation.transposed(), marginal.held);
    // The sum for a relative pose can overflow, though each pose's own variance is a double.
    const bool has_overflowed =
        !all_finite(finite.values, size * size) || !all_finite(free.values, size * size);
    unsigned open = 0;
    for (int a = 0; a < count; ++a) {
      const bool is_open =
          has_overflowed || is_free(free(a, a), free.trace()) || held(a, a) > off_axis_share;
      open |= is_open ? 1U << a : 0;
    }
    return covariance_but_for<count, d>(open, finite);
  }

  std::vector<Id> ids_;
  std::vector<Id> landmark_ids_;
  Buffer<Place> poses_;
  Buffer<Place> landmarks_;
  Buffer<Frame<d>> frames_;
  Place world_;
  std::vector<std::unique_ptr<ComponentMarginals<d>>> components_;
  CovarianceFrame frame_;
  VariableTable<d> variables_;
  std::vector<Id> variable_ids_;  ///< of the blocks that are nodes, from this one on
  std::vector<Id> scale_ids_;     ///< of the nodes after those
  int first_variable_ = 0;
};

/// At a result's poses, for the measurements that it kept and with the weights of their kernels.
template <int d>
SPECSYNC_DETAIL_COLD std::shared_ptr<const Marginals<d>> marginals_of(const FactorList<d>& input,
                                                                      const IdIndex& poses,
                                                                      Terms terms,
                                                                      const Kernel* kernels,
                                                                      const Result<d>& result) {
  IndexedGraph<d> whole = index_graph(input, poses, terms);
  whole.kernels = kernels;
  const Buffer<bool> rejected = input.marks(rejected_lists(result));
  Vector switches(whole.edges.size());
  for (Index e = 0; e < switches.size(); ++e) switches[e] = rejected[whole.edges[e].source] ? 0 : 1;
  const std::vector<IndexedGraph<d>> parts =
      split_components(with_switches(std::move(whole), switches));
  auto marginals = std::make_shared<Marginals<d>>(result, parts.size());
  int number = 0;
  const auto value_of = [&](NodeKind kind, Id id) { return value_in(result, kind, id); };
  for (const IndexedGraph<d>& graph : parts) {
    marginals->set_component(number++, graph, values_by<d>(graph, value_of));
  }
  return marginals;
}

}  // namespace specsync::detail
