#pragma once

#include <algorithm>
#include <string>
#include <utility>
#include <vector>

#include "specsync/detail/pipeline/diagnosis.hpp"
#include "specsync/result.hpp"

namespace specsync::detail {

/// Collects the components' solutions into one result.
template <int d>
class ResultBuilder {
 public:
  SPECSYNC_DETAIL_COLD ResultBuilder(const PoseGraph<d>& graph, const IdIndex& poses, Terms terms)
      : graph_(graph), poses_(poses) {
    result.ids = poses.ids();
    if (terms != Terms::rotation) result.landmark_ids = index_landmarks(graph).ids();
    result.landmarks.resize(d, static_cast<Index>(result.landmark_ids.size()));
  }

  Result<d> result;
  std::size_t candidates = 0;  ///< for rejection: the measurements that were not trusted

  SPECSYNC_DETAIL_COLD void add(const Network<d>& network, Component component,
                                Placement<d>& placement) {
    move_to_reference(network, placement);
    if (result.rotations.size() == 0) {
      result.rotations.resize(d, Index{d} * poses_.size());
      result.translations.resize(d, poses_.size());
      prefer_huge_pages(result.rotations.data(), sizeof(double) * result.rotations.size());
    }
    scatter(network, placement);
    component.ids = network.ids;
    component.landmark_ids = network.landmark_ids;
    component.in_world_frame = network.has_world;
    if (network.has_world) add_fixed(component, network.terms);
    if (!component.ids.empty() || !component.landmark_ids.empty()) {
      components_.push_back(std::move(component));
    }
  }

  void list_loose_poses(const Network<d>& network) {
    for (const Tie tie : {Tie::rotation, Tie::translation}) list_loose_poses(network, tie);
  }

  SPECSYNC_DETAIL_COLD void reject(const Edge<d>& edge, MeasurementError error) {
    if (errors_.empty()) {
      errors_ =
          Buffer<MeasurementError>::filled(graph_.size() + graph_.observations().size(), {-1, 0});
    }
    errors_[edge.source] = error;
  }

  SPECSYNC_DETAIL_COLD void finish() {
    Buffer<int> smallness(components_.size());
    for (Index k = 0; k < smallness.size(); ++k) {
      smallness[k] = -static_cast<int>(components_[k].ids.size());
    }
    for (const int k : ascending_order(smallness)) {
      result.components.push_back(std::move(components_[k]));
    }
    for (std::size_t k = 0; k < static_cast<std::size_t>(errors_.size()); ++k) {
      if (errors_[k].metres < 0) continue;
      (k < graph_.size() ? result.rejected : result.rejected_observations)
          .push_back(k < graph_.size() ? k : k - graph_.size());
      result.rejected_errors.push_back(errors_[k]);
    }
    for (Index i = 0; i < loose_.size(); ++i) {
      if (loose_[i].rotation) result.undetermined_rotations.push_back(result.ids[i]);
      if (loose_[i].position) result.undetermined_positions.push_back(result.ids[i]);
    }
    add_up();
    word_warnings();
  }

 private:
  struct Looseness {
    bool rotation;
    bool position;
  };

  void set_pose(Index i, const Frame<d>& frame) {
    frame.rotation.store(result.rotations.data() + i * d * d);
    frame.translation.store(result.translations.data() + i * d);
  }

  SPECSYNC_DETAIL_APART void scatter(const Network<d>& network, const Placement<d>& placement) {
    const bool placed = network.terms != Terms::rotation;
    for (int i = 0; i < network.world(); ++i) {
      set_pose(
          poses_[network.ids[i]],
          {placement.rotation(i), placed ? placement.translation(i) + network.origin : Small<d>{}});
    }
    for (int node = network.frames(); node < network.nodes(); ++node) {
      const Index k = place_of(network.landmark_ids[node - network.frames()], result.landmark_ids);
      (placement.translation(node) + network.origin).store(result.landmarks.data() + k * d);
    }
  }

  SPECSYNC_DETAIL_COLD void add_fixed(Component& component, Terms terms) {
    for (const auto& [id, pose] : graph_.fixed_poses()) {
      set_pose(poses_[id], Frame<d>::of(pose));
      component.ids.push_back(id);
    }
    for (const auto& [id, position] : graph_.fixed_landmarks()) {
      if (terms == Terms::rotation) break;
      from_eigen(position).store(result.landmarks.data() +
                                 Index{place_of(id, result.landmark_ids)} * d);
      component.landmark_ids.push_back(id);
    }
    for (std::vector<Id>* ids : {&component.ids, &component.landmark_ids}) {
      Buffer<Id> all(ids->size());
      std::copy(ids->begin(), ids->end(), all.begin());
      *ids = IdIndex(all).ids();
    }
  }

  /// The poses that are not tied to the bulk of their component, nor to its world. Enough points
  /// and directions tie a rotation too.
  SPECSYNC_DETAIL_COLD void list_loose_poses(const Network<d>& network, Tie tie) {
    DisjointSets sets = groups(network, tie);
    if (sets.count() == 1 || (tie == Tie::translation && sets.count() == network.nodes())) return;
    auto members = Buffer<int>::zeros(network.nodes());
    auto points = Buffer<int>::zeros(network.nodes());
    for (int i = 0; i < network.world(); ++i) ++members[sets.find(i)];
    for (const Edge<d>& edge : network.edges) {
      if (tie != Tie::rotation || edge.is_relative_pose()) continue;
      ++points[sets.find(edge.from)];
      ++points[sets.find(edge.to)];
    }
    auto bulk = std::max_element(members.begin(), members.end()) - members.begin();
    if (network.has_world && members[sets.find(network.world())] > 0) {
      bulk = sets.find(network.world());
    }
    for (int i = 0; i < network.world(); ++i) {
      if (sets.find(i) == bulk || points[sets.find(i)] >= d) continue;
      if (loose_.empty()) loose_ = Buffer<Looseness>::zeros(poses_.size());
      Looseness& loose = loose_[poses_[network.ids[i]]];
      (tie == Tie::rotation ? loose.rotation : loose.position) = true;
    }
  }

  void add_up() {
    result.certified = true;
    for (const Component& component : result.components) {
      result.cost += component.cost;
      result.initial_cost += component.initial_cost;
      result.iterations += component.iterations;
      result.certified = result.certified && component.certified;
      if (component.lower_bound) {
        result.lower_bound = result.lower_bound.value_or(0) + *component.lower_bound;
      }
    }
  }

  void word_warnings() {
    const std::size_t components = result.components.size();
    warn(result.warnings, WarningKind::several_components, components > 1 ? components : 0,
         {"the graph has ", components, " connected components; each is solved in its own frame"});
    if (const auto& ids = result.undetermined_rotations; !ids.empty()) {
      warn(result.warnings, WarningKind::undetermined_rotation, ids.size(),
           {"the rotation of ", counted(ids.size(), "pose"), " (first: id ", ids[0],
            ") may be undetermined: only edges with kappa = 0 tie it to the rest"});
    }
    if (const auto& ids = result.undetermined_positions; !ids.empty()) {
      warn(result.warnings, WarningKind::undetermined_position, ids.size(),
           {"the position of ", counted(ids.size(), "pose"), " (first: id ", ids[0],
            ") is undetermined: only edges with tau = 0 tie it to the rest"});
    }
    const std::size_t rejected = result.rejected_errors.size();
    warn(result.warnings, WarningKind::most_rejected, 2 * rejected > candidates ? rejected : 0,
         {"most loop closures were rejected (", rejected, " of ", candidates,
          "); if the information is overconfident, raise the threshold"});
  }

  const PoseGraph<d>& graph_;
  const IdIndex& poses_;
  std::vector<Component> components_;
  Buffer<MeasurementError> errors_;  ///< by source; negative for what is kept
  Buffer<Looseness> loose_;
};

}  // namespace specsync::detail
