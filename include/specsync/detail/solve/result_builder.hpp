#pragma once

#include <algorithm>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "specsync/detail/graph/network.hpp"
#include "specsync/detail/linalg/kernels.hpp"
#include "specsync/detail/solve/monitor.hpp"
#include "specsync/result.hpp"

namespace specsync::detail {

/// Below this singular value a block of the eigenvectors has all but vanished.
inline bool has_localized(const Component& component) {
  return component.smallest_singular_value.value_or(1) < 0.05;
}

/// Collects the components' solutions into one result, and words its warnings.
template <int d>
class ResultBuilder {
 public:
  ResultBuilder(const PoseGraph<d>& graph, const std::vector<Id>& ids) : graph_(graph) {
    result_.ids = ids;
  }

  void add(const Network<d>& network, Component component, Placement<d> placement) {
    move_first_to_identity(placement);
    if (network.ids.size() == result_.ids.size()) {
      result_.rotations = std::move(placement.rotations);
      result_.translations = std::move(placement.translations);
    } else {
      scatter(network.ids, placement);
    }
    list_loose_poses(network, &Weights::kappa, result_.undetermined_rotations);
    const auto measures_position = [](const Edge<d>& edge) { return edge.weights.tau > 0; };
    if (std::any_of(network.edges.begin(), network.edges.end(), measures_position)) {
      list_loose_poses(network, &Weights::tau, result_.undetermined_positions);
    }
    component.ids = network.ids;
    result_.components.push_back(std::move(component));
  }

  void reject(const Edge<d>& edge) { result_.rejected.push_back(index_in(graph_, edge)); }
  void count_candidates(std::size_t count) { candidates_ += count; }
  void count_splits(std::size_t count) { splits_ += count; }
  void count_unsettled() { ++unsettled_; }
  void count_unconverged() { ++unconverged_; }

  void fail(const std::string& message) {
    result_.status = Status::numerical_failure;
    result_.message = message;
  }

  Result<d> finish(Goal goal, Monitor& monitor) {
    std::stable_sort(result_.components.begin(), result_.components.end(),
                     [](const auto& a, const auto& b) { return a.ids.size() > b.ids.size(); });
    std::sort(result_.rejected.begin(), result_.rejected.end());
    std::sort(result_.undetermined_rotations.begin(), result_.undetermined_rotations.end());
    std::sort(result_.undetermined_positions.begin(), result_.undetermined_positions.end());
    add_up();
    word_warnings(goal);
    if (monitor.cancelled() && result_.ok()) {
      result_.status = Status::cancelled;
      result_.message = "cancelled by the progress callback";
    }
    monitor.book(&Timings::total);
    result_.seconds = monitor.seconds();
    return std::move(result_);
  }

 private:
  static void move_first_to_identity(Placement<d>& placement) {
    const Rotation<d> turn = block_at<d>(placement.rotations, 0).transpose();
    const Translation<d> origin = placement.translations.col(0);
    const auto apply = [](const Rotation<d>& left, Stack<d>& columns) {
      for (Eigen::Index k = 0; k < columns.cols(); ++k) {
        Translation<d> turned;
        multiply<d, d, 1, Store::assign>(turned.data(), left.data(), &columns(0, k));
        copy<d, 1>(&columns(0, k), turned.data());
      }
    };
    placement.translations.colwise() -= origin;
    apply(turn, placement.rotations);
    apply(turn, placement.translations);
    block_at<d>(placement.rotations, 0).setIdentity();
  }

  void scatter(const std::vector<Id>& ids, const Placement<d>& placement) {
    const auto n = static_cast<Eigen::Index>(result_.ids.size());
    result_.rotations.resize(d, d * n);
    result_.translations.resize(d, n);
    for (Eigen::Index i = 0; i < placement.translations.cols(); ++i) {
      const auto& all = result_.ids;
      const Eigen::Index place = std::lower_bound(all.begin(), all.end(), ids[i]) - all.begin();
      block_at<d>(result_.rotations, place) = block_at<d>(placement.rotations, i);
      result_.translations.col(place) = placement.translations.col(i);
    }
  }

  static void list_loose_poses(const Network<d>& network, double Weights::*weight,
                               std::vector<Id>& loose) {
    DisjointSets sets = groups_by(network, weight);
    if (sets.count() == 1) return;
    std::vector<int> members(network.size());
    for (int i = 0; i < network.size(); ++i) ++members[sets.find(i)];
    const auto bulk = std::max_element(members.begin(), members.end()) - members.begin();
    for (int i = 0; i < network.size(); ++i) {
      if (sets.find(i) != bulk) loose.push_back(network.ids[i]);
    }
  }

  void add_up() {
    double lower_bound = 0;
    bool bounded = false;
    result_.certified = true;
    for (const Component& component : result_.components) {
      result_.cost += component.cost;
      result_.initial_cost += component.initial_cost;
      result_.iterations += component.iterations;
      result_.certified = result_.certified && component.certified;
      lower_bound += component.lower_bound.value_or(0);
      bounded = bounded || component.lower_bound;
    }
    if (bounded) result_.lower_bound = lower_bound;
  }

  template <class... Parts>
  void warn(WarningKind kind, std::size_t count, const Parts&... parts) {
    if (count > 0) result_.warnings.push_back({kind, count, 0, text(parts...)});
  }

  void word_warnings(Goal goal) {
    const std::vector<Component>& components = result_.components;
    if (components.size() > 1) {
      warn(WarningKind::several_components, components.size(), "the graph has ", components.size(),
           " connected components; each is solved in its own frame");
    }
    if (const auto& ids = result_.undetermined_rotations; !ids.empty()) {
      warn(WarningKind::undetermined_rotation, ids.size(), "the rotation of ",
           counted(ids.size(), "pose"), " (first: id ", ids[0],
           ") may be undetermined: only edges with kappa = 0 tie it to the rest");
    }
    if (const auto& ids = result_.undetermined_positions; !ids.empty()) {
      warn(WarningKind::undetermined_position, ids.size(), "the position of ",
           counted(ids.size(), "pose"), " (first: id ", ids[0],
           ") is undetermined: only edges with tau = 0 tie it to the rest");
    }
    std::size_t localized = 0;
    double least = 1;
    for (const Component& component : components) {
      if (!has_localized(component) || component.certified) continue;
      ++localized;
      least = std::min(least, *component.smallest_singular_value);
    }
    warn(WarningKind::localized, localized,
         "the eigenvectors have localized (smallest block singular value ", least,
         "), so the estimate may be poor: ",
         goal == Goal::initialization ? "refine it" : "only a certificate can rule that out");
    warn(WarningKind::iteration_limit, unconverged_,
         "refinement reached its iteration limit before it converged");
    warn(WarningKind::rejection_split_graph, splits_, "rejection split the graph into ",
         counted(splits_, "more component"), ": no consistent edges join them");
    if (2 * result_.rejected.size() > candidates_) {
      warn(WarningKind::most_rejected, result_.rejected.size(),
           "most loop closures were rejected (", result_.rejected.size(), " of ", candidates_,
           "); if the information is overconfident, raise the threshold");
    }
    warn(WarningKind::rejection_unsettled, unsettled_,
         "outlier rejection did not settle, so edges near the threshold may be misjudged");
  }

  const PoseGraph<d>& graph_;
  Result<d> result_;
  std::size_t candidates_ = 0;
  std::size_t splits_ = 0;
  std::size_t unsettled_ = 0;
  std::size_t unconverged_ = 0;
};

}  // namespace specsync::detail
