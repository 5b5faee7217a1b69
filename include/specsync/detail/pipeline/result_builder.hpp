#pragma once

#include <algorithm>
#include <array>
#include <string>
#include <utility>
#include <vector>

#include "specsync/detail/graph/result_access.hpp"
#include "specsync/detail/pipeline/rejection.hpp"
#include "specsync/result.hpp"

namespace specsync::detail {

/// Collects the components' solutions into one result.
template <int d>
class ResultBuilder {
 public:
  SPECSYNC_DETAIL_COLD ResultBuilder(const FactorList<d>& input, const IdIndex& poses, Terms terms)
      : input_(input), poses_(poses) {
    result.ids = poses.ids();
    result.variables = *input.variables;
    if (terms != Terms::rotation) result.landmark_ids = index_landmarks(input).ids();
    result.landmarks.resize(d, static_cast<Index>(result.landmark_ids.size()));
  }

  SPECSYNC_DETAIL_COLD ~ResultBuilder() = default;

  Result<d> result;
  WarningLog warnings;

  /// Leaves the solution without its values and its summary.
  SPECSYNC_DETAIL_COLD void add(const Problem<d>& problem, Solution<d>& solution) {
    const IndexedGraph<d>& graph = problem.graph();
    add_values(graph, std::exchange(solution.values, {}));
    warnings.add(solution.warnings);
    if (!problem.scales().all_positive || graph.has_world()) {
      for (const JoinedBy by : {JoinedBy::rotation, JoinedBy::translation}) {
        list_undetermined(graph, by);
      }
    }
    for (const int node : solution.undetermined) {
      if (graph.is_landmark(node)) {
        undetermined_landmarks_.push_back(graph.ids()[node]);
      } else {
        flags_of(graph, node).by_ranges = true;
      }
    }
    for (const int pose : solution.unturned) flags_of(graph, pose).rotation = true;
    Component& component = solution.summary;
    const Fit& fit = solution.fit;
    component.cost = fit.cost + fit.constant;
    component.initial_cost = solution.initial_cost.value_or(fit.cost) + fit.constant;
    if (component.lower_bound) *component.lower_bound += fit.constant;
    component.route = problem.route();
    component.arithmetic = problem.arithmetic();
    if (fit.chi2) {
      // A certificate is about the isotropic cost, and so at most about the descent's start.
      result.start_certified =
          std::exchange(component.certified, false) && (result.start_certified || !result.chi2);
      result.chi2 = result.chi2.value_or(0) + *fit.chi2;
      result.degrees_of_freedom += fit.degrees_of_freedom;
    }
    if (fit.robust_cost) add_kernel_weights(graph, fit);
    add_ids(graph, component);
    if (solution.floats && input_.fixed.poses.empty() && input_.fixed.landmarks.empty()) {
      component.in_world_frame = false;
    }
    if (!component.ids.empty() || !component.landmark_ids.empty()) {
      components_.push_back(std::move(component));
    }
  }

  SPECSYNC_DETAIL_COLD void add(const Rejection<d>& rejection, const RobustOptions& options) {
    for (std::size_t kind = 0; kind < sensors; ++kind) {
      doubted_[kind] += rejection.doubted[kind];
      lost_[kind] += rejection.lost[kind];
    }
    warnings.add(rejection.warnings);
    if (!options.threshold && !result.noise_scale) result.noise_scale = rejection.noise_scale;
    for (const RejectedEdge& edge : rejection.rejected) rejected_.push_back(edge);
  }

  /// The message is that of the first failure.
  SPECSYNC_DETAIL_COLD void fail(const std::string& message) {
    if (result.ok()) result.message = message;
    result.status = Status::numerical_failure;
  }

  SPECSYNC_DETAIL_COLD void finish() {
    Buffer<int> negated_size(components_.size());
    for (Index k = 0; k < negated_size.size(); ++k) {
      negated_size[k] = -static_cast<int>(components_[k].ids.size());
    }
    for (const int k : ascending_order(negated_size)) {
      result.components.push_back(std::move(components_[k]));
    }
    Buffer<int> sources(rejected_.size());
    for (Index k = 0; k < sources.size(); ++k) sources[k] = rejected_[k].source;
    for (const int k : ascending_order(sources)) {
      rejected_lists(result)[input_.kind(sources[k])]->push_back(input_.index(sources[k]));
      if (sources[k] < input_.edges()) result.rejected_errors.push_back(rejected_[k].error);
      if (result.robust_cost) kernel_weight(sources[k]) = 0;
    }
    for (Index i = 0; i < undetermined_.size(); ++i) {
      const auto [rotation, position, by_ranges] = undetermined_[i];
      if (rotation) result.undetermined_rotations.push_back(result.ids[i]);
      if (position || by_ranges) result.undetermined_positions.push_back(result.ids[i]);
      warnings.add(WarningKind::undetermined_trajectory, by_ranges ? 1 : 0,
                   "ranges or bearings allow a trajectory another place about as well",
                   {" (first: that of pose ", result.ids[i], ')'});
      if (position) unplaced_.push_back(result.ids[i]);
    }
    if (!undetermined_landmarks_.empty()) {
      result.undetermined_landmarks = IdIndex(undetermined_landmarks_).ids();
    }
    add_up();
    add_warnings();
  }

 private:
  struct Undetermined {
    bool rotation;
    bool position;
    bool by_ranges;  ///< its position is
  };

  Undetermined& flags_of(const IndexedGraph<d>& graph, int pose) {
    if (undetermined_.empty()) undetermined_ = Buffer<Undetermined>::zeros(poses_.size());
    return undetermined_[poses_[graph.ids()[pose]]];
  }

  void set_pose(Index i, const Frame<d>& frame) {
    frame.rotation.store(result.rotations.data() + i * d * d);
    frame.translation.store(result.translations.data() + i * d);
  }

  SPECSYNC_DETAIL_APART void add_values(const IndexedGraph<d>& graph, const Values<d>& values) {
    if (result.rotations.size() == 0) {
      result.rotations.resize(d, Index{d} * poses_.size());
      result.translations.resize(d, poses_.size());
      prefer_huge_pages(result.rotations.data(), sizeof(double) * result.rotations.size());
    }
    const bool placed = graph.terms != Terms::rotation;
    for (int i = 0; i < graph.poses(); ++i) {
      set_pose(poses_[graph.ids()[i]],
               {values.rotation(i), placed ? values.translation(i) + graph.origin : Small<d>{}});
    }
    for (int node = graph.first_variable(); node < graph.first_scale(); ++node) {
      result.variables.blocks.at(graph.ids()[node]).value = values.value(node);
    }
    for (int node = graph.first_scale(); node < graph.nodes(); ++node) {
      result.scales.resize(result.ids.size(), 1);
      const int i = poses_[graph.ids()[node]];
      if (i != absent) result.scales[i] = std::exp(values.value(node).translation[0]);
    }
    for (int node = graph.frames(); node < graph.first_variable(); ++node) {
      const Index k = place_of(graph.ids()[node], result.landmark_ids);
      (values.translation(node) + graph.origin).store(result.landmarks.data() + k * d);
    }
  }

  std::vector<double>& kernel_weights(FactorKind kind) {
    return *kernel_weight_lists(result)[kind];
  }

  double& kernel_weight(int source) {
    return kernel_weights(input_.kind(source))[input_.index(source)];
  }

  SPECSYNC_DETAIL_COLD void add_kernel_weights(const IndexedGraph<d>& graph, const Fit& fit) {
    for (const FactorKind kind : factor_kinds) {
      if (!result.robust_cost) kernel_weights(kind) = std::vector<double>(input_.count(kind), 1);
    }
    result.robust_cost = result.robust_cost.value_or(0) + *fit.robust_cost;
    const double* weight = fit.kernel_weights.data();
    for (const auto* edges : {&graph.edges, &graph.constants}) {
      for (const Edge<d>& edge : *edges) kernel_weight(edge.source) = *weight++;
    }
  }

  /// The world's component has the fixed vertices, whose values go to the result here.
  SPECSYNC_DETAIL_COLD void add_ids(const IndexedGraph<d>& graph, Component& component) {
    const Id* ids = graph.ids().data();
    component.ids = std::vector<Id>(ids, ids + graph.poses());
    component.landmark_ids = std::vector<Id>(ids + graph.frames(), ids + graph.first_variable());
    component.in_world_frame = graph.has_world();
    if (!graph.has_world()) return;
    for (const auto& [id, pose] : input_.fixed.poses) {
      set_pose(poses_[id], Frame<d>::of(pose));
      component.ids.push_back(id);
    }
    for (const auto& [id, position] : input_.fixed.landmarks) {
      if (graph.terms == Terms::rotation) break;
      from_eigen(position).store(result.landmarks.data() +
                                 Index{place_of(id, result.landmark_ids)} * d);
      component.landmark_ids.push_back(id);
    }
    for (std::vector<Id>* list : {&component.ids, &component.landmark_ids}) {
      Buffer<Id> all(list->size());
      for (Index k = 0; k < all.size(); ++k) all[k] = (*list)[k];
      const Buffer<int> order = ascending_order(all);
      for (Index k = 0; k < all.size(); ++k) (*list)[k] = all[order[k]];
    }
  }

  /// The poses that are not connected to the bulk of their component, nor to its world. Enough
  /// points and directions determine a rotation too.
  SPECSYNC_DETAIL_COLD void list_undetermined(const IndexedGraph<d>& graph, JoinedBy by) {
    DisjointSets sets = connected_sets(graph, by);
    join_by_residuals(graph, sets);
    if (sets.count() == 1 || (by == JoinedBy::translation && sets.count() == graph.nodes())) return;
    auto members = Buffer<int>::zeros(graph.nodes());
    auto points = Buffer<int>::zeros(graph.nodes());
    for (int i = 0; i < graph.poses(); ++i) ++members[sets.find(i)];
    for (const Edge<d>& edge : graph.edges) {
      if (by != JoinedBy::rotation || edge.is_relative_pose()) continue;
      ++points[sets.find(edge.from)];
      ++points[sets.find(edge.to)];
    }
    auto bulk = std::max_element(members.begin(), members.end()) - members.begin();
    if (graph.has_world() && members[sets.find(graph.world())] > 0) {
      bulk = sets.find(graph.world());
    }
    for (int i = 0; i < graph.poses(); ++i) {
      if (sets.find(i) == bulk || points[sets.find(i)] >= d) continue;
      Undetermined& flags = flags_of(graph, i);
      (by == JoinedBy::rotation ? flags.rotation : flags.position) = true;
    }
  }

  void add_up() {
    result.certified = true;
    for (const Component& component : result.components) {
      result.cost += component.cost;
      result.initial_cost += component.initial_cost;
      result.iterations += component.iterations;
      result.certified = result.certified && component.certified;
      result.convergence = std::max(result.convergence, component.convergence);
      result.certificate_is_probable =
          result.certificate_is_probable || component.certificate_is_probable;
      if (component.lower_bound) {
        result.lower_bound = result.lower_bound.value_or(0) + *component.lower_bound;
      }
    }
    if (input_.edges() < input_.size()) result.lower_bound.reset();
    result.certificate_is_probable =
        result.certificate_is_probable && (result.certified || result.start_certified);
  }

  SPECSYNC_DETAIL_COLD void add_warnings() {
    const std::size_t components = result.components.size();
    warnings.add(WarningKind::several_components, components > 1 ? components : 0, "the graph has ",
                 {components, " connected components; each is solved in its own frame"});
    if (const auto& ids = result.undetermined_rotations; !ids.empty()) {
      warnings.add(
          WarningKind::undetermined_rotation, ids.size(), "the rotation of ",
          {counted(ids.size(), "pose"), " (first: id ", ids[0],
           ") may be undetermined: only ranges, or edges with kappa = 0, tie it to the rest"});
    }
    if (const auto& ids = unplaced_; !ids.empty()) {
      warnings.add(WarningKind::undetermined_position, ids.size(), "the position of ",
                   {counted(ids.size(), "pose"), " (first: id ", ids[0],
                    ") is undetermined: only edges with tau = 0 tie it to the rest"});
    }
    if (const auto& ids = result.undetermined_landmarks; !ids.empty()) {
      warnings.add(
          WarningKind::undetermined_landmark, ids.size(), "ranges or bearings do not determine ",
          {counted(ids.size(), "landmark"), " (first: id ", ids[0],
           "): another place fits about as well, such as a mirror image or a greater depth"});
    }
    for (std::size_t kind = 0; kind < sensors; ++kind) {
      warn_if_most_rejected(warnings, kind, lost_[kind], doubted_[kind]);
    }
    warnings.add(
        WarningKind::probable_certificate, result.certificate_is_probable ? 1 : 0,
        "the optimum is probable and not proved: the certificate rests on an iterative eigenvalue, "
        "which no factorization backs; on the matrix-free route, --route factored (eigen.route) "
        "asks for one");
  }

  const FactorList<d>& input_;
  const IdIndex& poses_;
  std::vector<Component> components_;
  CountsBySensor doubted_{};  ///< as in Rejection
  CountsBySensor lost_{};
  Buffer<RejectedEdge> rejected_;
  Buffer<Undetermined> undetermined_;
  Buffer<Id> unplaced_;  ///< the poses that no tau reaches
  Buffer<Id> undetermined_landmarks_;
};

}  // namespace specsync::detail
