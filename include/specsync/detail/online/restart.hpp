#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "specsync/detail/online/batch_view.hpp"
#include "specsync/detail/start/rigid_fit.hpp"

// The batch solver on an online graph.

namespace specsync::detail {

/// An answer for one version of a graph.
template <int d>
struct BatchAnswer {
  Status status;
  std::string message;
  std::vector<Warning> warnings;
  double noise_scale;
  std::vector<Frame<d>> values = {};  ///< by node
  Buffer<bool> is_held_back = {};     ///< by edge
};

/// By how much a new map must undercut the cost of a descent from the last answer. Nothing if the
/// cost cannot tell the better of the two, as between two choices of measurements.
///
/// Where to hold open axes is a choice too. The last one stays unless the cost is clearly against
/// it, or a mistake may have made it: among a few fixes, noise would tip a planar robot's map.
template <int d>
SPECSYNC_DETAIL_COLD std::optional<double> lead_to_win(const OnlineGraph<d>& graph,
                                                       const FactorList<d>& input,
                                                       const OnlineOptions& online,
                                                       ReviewCause cause) {
  bool can_compare = !online.robust.enabled;
  for (const Frame<d>& frame : graph.answer) {
    can_compare = can_compare && frame.translation.norm() <= max_magnitude;
  }
  if (!can_compare) return std::nullopt;
  for (int source = 0; source < input.size(); ++source) {
    if (graph.edges[input.slot(source)].open_axes() == 0) continue;
    const bool starts_afresh = cause == ReviewCause::requested || cause == ReviewCause::removal;
    return starts_afresh ? std::nullopt : std::optional(strong_lead);
  }
  return 0;
}

/// Whether the kernels let the same measurements pull in both.
template <int d>
SPECSYNC_DETAIL_COLD bool discount_alike(const Result<d>& one, const Result<d>& other) {
  const auto are_alike = [](double a, double b) {
    constexpr double most_ratio = 10;  // more than noise makes of a true one's weight
    return std::max(a, b) <= most_ratio * std::min(a, b);
  };
  return std::all_of(factor_kinds.begin(), factor_kinds.end(), [&](FactorKind kind) {
    const std::vector<double>& some = *kernel_weight_lists(one)[kind];
    const std::vector<double>& others = *kernel_weight_lists(other)[kind];
    return std::equal(some.begin(), some.end(), others.begin(), others.end(), are_alike);
  });
}

/// The caller's start, and the last answer for each map that it names no pose of. Within one map
/// the two may be in different frames.
template <int d>
SPECSYNC_DETAIL_COLD PoseMap<d> start_with_other_maps(const OnlineGraph<d>& graph) {
  DisjointSets maps(graph.node_slots());
  for (const int e : graph.edges_in(Version::next)) {
    const Adjacency::Neighbours ends = graph.edges[e].ends();
    for (const int end : ends) {
      if (*ends.begin() != graph.world) maps.join(end, *ends.begin());
    }
  }
  PoseMap<d> start = graph.start;
  for (const auto& entry : start) {
    const int node = graph.find(NodeKind::pose, entry.first, Version::next);
    if (node != absent) maps.join(node, graph.world);
  }
  for (const auto& [id, pose] : graph.poses()) {
    if (maps.find(graph.slot_of(NodeKind::pose, id)) != maps.find(graph.world)) {
      start.emplace(id, pose);
    }
  }
  return start;
}

/// The spectral start may lead to a worse minimum than the last answer does, or to an equal one
/// with another map. So a descent from that answer competes, if there is one.
template <int d>
SPECSYNC_DETAIL_COLD Result<d> best_minimum(const OnlineGraph<d>& graph, const FactorList<d>& input,
                                            const OnlineOptions& online, ReviewCause cause) {
  const std::optional<double> lead = lead_to_win(graph, input, online, cause);
  Options<d> options = batch_options(graph, input, online);
  const PoseMap<d> last = graph.poses();
  if (!graph.start.empty()) {
    options.start = start_with_other_maps(graph);
    return solve(input, options, &*options.start);
  }
  Result<d> cold;
  try {
    cold = solve(input, options, &last);
    if (last.empty() || cold.status == Status::cancelled || !lead) {
      return cold;
    }
  } catch (const UndefinedResidual& error) {
    if (last.empty()) throw;
    // The last answer may well lie within the residual's domain.
    cold.status = Status::numerical_failure;
    cold.message = error.what();
  }
  options.start = last;
  options.refine.escape_local_minima = false;
  options.refine.max_iterations = patient_iterations;
  VariableTable<d> variables = graph.store.variables;
  for (auto& [id, block] : variables.blocks) block.value = graph.variable_value(id);
  LandmarkMap<d> landmarks;
  for (int slot = 0; slot < graph.node_slots() && input.edges() < input.size(); ++slot) {
    const OnlineNode<d>& node = graph.nodes[slot];
    if (node.is_solved && node.kind == NodeKind::landmark) {
      landmarks[node.id] = to_eigen(graph.answer[slot].translation);
    }
  }
  FactorList<d> from_last = input;
  from_last.landmarks = &landmarks;
  from_last.variables = &variables;
  from_last.scales.are_start = true;
  Result<d> warm = solve(from_last, options, &last);
  const auto cost = [](const Result<d>& result) {
    return result.ok() ? result.robust_cost.value_or(result.chi2.value_or(0)) : huge;
  };
  if (!warm.ok()) return std::move(warm.status == Status::cancelled ? warm : cold);
  const double margin = warm.converged() ? 1 + online.tolerance : 1 - online.tolerance;
  if (!(cost(warm) < margin * cost(cold) + lead.value_or(0))) return cold;
  // Between two places that ranges allow, the solvers agree on the one that the start points to.
  if (!cold.undetermined_landmarks.empty() &&
      cost(cold) - cost(warm) < worthwhile_gain(input.size() - input.edges(),
                                                cold.chi2_per_degree_of_freedom().value_or(1))) {
    return cold;
  }
  // To leave a drifted loop open can be cheaper. Only the search has weighed such a choice.
  if (cold.ok() && !discount_alike(cold, warm)) return cold;
  // A descent sees no rival, nor how far the kernels have taken it from the search's map.
  for (const Warning& warning : cold.warnings) {
    if (warning.kind == WarningKind::close_call ||
        (warning.kind == WarningKind::suspect_closures && cold.robust_cost)) {
      const auto is_same = [&](const Warning& own) { return own.kind == warning.kind; };
      std::vector<Warning>& list = warm.warnings;
      list.erase(std::remove_if(list.begin(), list.end(), is_same), list.end());
      list.push_back(warning);
    }
  }
  return warm;
}

template <int d>
SPECSYNC_DETAIL_COLD BatchAnswer<d> solve_in_batch(const OnlineGraph<d>& graph, Version version,
                                                   const OnlineOptions& online, ReviewCause cause) {
  const std::map<Id, double> scales = graph.log_scales();
  FactorList<d> input = graph.factors(version);
  input.scales.logs = &scales;
  // The batch call refuses a graph whose measurements say nothing.
  bool says_anything = false;
  for (int source = 0; source < input.size(); ++source) {
    says_anything = says_anything || graph.edges[input.slot(source)].axes > 0;
  }
  const Result<d> result = says_anything ? best_minimum(graph, input, online, cause) : Result<d>{};
  BatchAnswer<d> answer{result.status, result.message, {}, result.noise_scale.value_or(1)};
  if (!result.ok()) return answer;
  answer.warnings = result.warnings;
  for (int slot = 0; slot < graph.node_slots(); ++slot) {
    const OnlineNode<d>& node = graph.nodes[slot];
    Frame<d> value = node.is_solved ? graph.answer[slot] : Frame<d>{};
    if (version == Version::next) value = node.fixed_at.value_or(value);
    const bool is_solved = says_anything && node.is_in(version) && !node.is_fixed_in(version);
    answer.values.push_back(is_solved ? value_in(result, node.kind, node.id) : value);
  }
  answer.is_held_back = Buffer<bool>::zeros(graph.edge_slots());
  const Buffer<bool> rejected = input.marks(rejected_lists(result));
  for (int source = 0; source < input.size(); ++source) {
    answer.is_held_back[input.slot(source)] = rejected[source];
  }
  return answer;
}

}  // namespace specsync::detail
