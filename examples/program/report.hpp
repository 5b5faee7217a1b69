#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <map>
#include <optional>
#include <specsync/evaluation.hpp>
#include <specsync/odometry.hpp>
#include <specsync/online_types.hpp>
#include <specsync/result.hpp>
#include <string>
#include <utility>
#include <vector>

#include "arguments.hpp"

namespace examples {

/// By their indices among the graph's residuals.
template <int d>
std::vector<std::pair<std::size_t, specsync::RangeOrBearing<d>>> ranges_and_bearings_of(
    const specsync::PoseGraph<d>& graph) {
  std::vector<std::pair<std::size_t, specsync::RangeOrBearing<d>>> all;
  for (std::size_t k = 0; k < graph.residual_count(); ++k) {
    if (const auto own = specsync::range_or_bearing(graph, k)) all.emplace_back(k, *own);
  }
  return all;
}

template <int d>
specsync::WriteOptions write_options(const specsync::Result<d>& result,
                                     const Arguments& arguments) {
  return {result.rejected, arguments.rotation_averaging, result.rejected_observations,
          arguments.bare, result.rejected_residuals};
}

struct Rejected {
  std::size_t line;
  specsync::MeasurementError error;
};

struct Weighted {
  std::size_t line;
  double weight;
};

/// How the measurements of one kind fared in rejection.
struct KindCount {
  std::string key;   ///< in JSON
  const char* name;  ///< in the summary
  std::size_t total = 0;
  std::size_t rejected = 0;
};

/// How much a graph has beside its plain relative poses.
struct Census {
  std::size_t other_edges = 0;
  std::size_t sightings = 0;
  std::size_t priors = 0;
  std::size_t fixed = 0;
  std::size_t ranges = 0;
  std::size_t bearings = 0;
};

/// The seconds of a replay's updates, each with the reading of the newest pose.
struct ReplayTimes {
  std::size_t updates;
  std::size_t batch_solves;  ///< in an update, or beside them
  double total;
  double median;
  double quantile_99;
  double worst;
  std::map<specsync::ReviewCause, std::size_t> causes;  ///< of the batch solves
};

template <int d>
struct Solved {
  specsync::Result<d> result;
  std::optional<ReplayTimes> replay = std::nullopt;
  specsync::PoseMap<d> live = {};  ///< each pose after its own update, if that is wanted
  bool is_whole = true;            ///< whether it is of just the measurements that were read
  std::string state = {};          ///< the online solver's, if that is to be saved
};

/// What both the summary and the JSON are made from.
template <int d>
struct Report {
  const Arguments& arguments;
  const specsync::GraphFile<d>& file;
  const specsync::Result<d>& result;
  double read_seconds;
  std::optional<ReplayTimes> replay;

  std::vector<specsync::Warning> warnings() const {
    std::vector<specsync::Warning> all = file.warnings;
    all.insert(all.end(), result.warnings.begin(), result.warnings.end());
    return all;
  }

  specsync::WriteOptions write_options() const {
    return examples::write_options(result, arguments);
  }

  /// Of every kind of measurement, by line.
  std::vector<Rejected> rejected() const {
    std::vector<Rejected> all;
    all.reserve(result.rejected_errors.size());
    for (const std::size_t index : result.rejected) {
      all.push_back({file.lines[index], result.rejected_errors[all.size()]});
    }
    for (const std::size_t index : result.rejected_observations) {
      all.push_back({file.observation_lines[index], result.rejected_errors[all.size()]});
    }
    for (const std::size_t index : result.rejected_residuals) {
      const auto own = specsync::range_or_bearing(file.graph, index);
      if (!own) continue;
      const double chi2 = evaluate(file.graph, result, file.graph.residual_handle(index)).chi2;
      const double error = std::sqrt(chi2 / own->information());
      constexpr double degrees_per_radian = 180 / EIGEN_PI;
      all.push_back(
          {file.residual_lines[index],
           {own->is_bearing() ? 0 : error, own->is_bearing() ? degrees_per_radian * error : 0}});
    }
    std::sort(all.begin(), all.end(),
              [](const Rejected& a, const Rejected& b) { return a.line < b.line; });
    return all;
  }

  /// The measurements that count for less than their information, by line.
  std::vector<Weighted> downweighted() const {
    std::vector<Weighted> all;
    const auto add = [&](const std::vector<double>& weights, const auto& lines) {
      for (std::size_t k = 0; k < std::min(weights.size(), lines.size()); ++k) {
        if (weights[k] < 1) all.push_back({lines[k], weights[k]});
      }
    };
    add(result.kernel_weights, file.lines);
    add(result.observation_kernel_weights, file.observation_lines);
    add(result.residual_kernel_weights, file.residual_lines);
    std::sort(all.begin(), all.end(),
              [](const Weighted& a, const Weighted& b) { return a.line < b.line; });
    return all;
  }

  /// Of the kinds that the graph has.
  std::vector<KindCount> counts_by_kind() const {
    // In the order of ObservationKind, and then the odometry.
    std::vector<KindCount> counts;
    while (const char* name = plural_name(static_cast<specsync::ObservationKind>(counts.size()))) {
      counts.push_back({name, name});
      std::replace(counts.back().key.begin(), counts.back().key.end(), ' ', '_');
    }
    counts.push_back({"odometry", "odometry edges"});
    const specsync::Odometry odometry(file.graph);
    const auto count_of = [&](const specsync::Measurement<d>& edge,
                              specsync::ObservationKind kind) -> KindCount& {
      const bool is_step =
          kind == specsync::ObservationKind::relative_pose && odometry.joins(edge.from, edge.to);
      return is_step ? counts.back() : counts.at(static_cast<std::size_t>(kind));
    };
    const auto& edges = file.graph.measurements();
    const auto& others = file.graph.observations();
    for (const auto& edge : edges) ++count_of(edge, specsync::ObservationKind::relative_pose).total;
    for (const auto& other : others) {
      count_of(other, other.kind).total += is_used(other.kind) ? 1 : 0;
    }
    for (const std::size_t k : result.rejected) {
      ++count_of(edges[k], specsync::ObservationKind::relative_pose).rejected;
    }
    for (const std::size_t k : result.rejected_observations) {
      ++count_of(others[k], others[k].kind).rejected;
    }
    KindCount ranges{"ranges", "ranges", census().ranges};
    KindCount bearings{"bearings", "bearings", census().bearings};
    for (const std::size_t k : result.rejected_residuals) {
      const auto own = specsync::range_or_bearing(file.graph, k);
      if (own) ++(own->is_bearing() ? bearings : ranges).rejected;
    }
    counts.insert(counts.end(), {ranges, bearings});
    counts.erase(std::remove_if(counts.begin(), counts.end(),
                                [](const KindCount& count) { return count.total == 0; }),
                 counts.end());
    return counts;
  }

  /// Rotation averaging uses nothing that only measures a position.
  bool is_used(specsync::ObservationKind kind) const {
    return !arguments.rotation_averaging ||
           (!is_of_landmark(kind) && kind != specsync::ObservationKind::position_prior);
  }

  Census census() const {
    using specsync::ObservationKind;
    const bool placed = !arguments.rotation_averaging;
    Census counts;
    counts.fixed = file.graph.fixed_poses().size() + file.frame_vertices.size() +
                   (placed ? file.graph.fixed_landmarks().size() : 0);
    for (const auto& observation : file.graph.observations()) {
      const ObservationKind kind = observation.kind;
      if (!is_used(kind)) continue;
      ++(is_prior(kind)
             ? counts.priors
             : (kind == ObservationKind::sighting ? counts.sightings : counts.other_edges));
    }
    for (const auto& other : ranges_and_bearings_of(file.graph)) {
      if (placed) ++(other.second.is_bearing() ? counts.bearings : counts.ranges);
    }
    return counts;
  }

  bool is_extended() const {
    return std::any_of(result.components.begin(), result.components.end(),
                       [](const auto& component) {
                         return component.arithmetic == specsync::Arithmetic::extended;
                       });
  }
};

}  // namespace examples
