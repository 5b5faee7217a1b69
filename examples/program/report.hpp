#pragma once

#include <algorithm>
#include <cstddef>
#include <specsync/result.hpp>
#include <vector>

#include "arguments.hpp"

namespace examples {

struct Rejected {
  std::size_t line;
  specsync::MeasurementError error;
};

/// How much a graph has beside its plain relative poses.
struct Census {
  std::size_t other_edges = 0;
  std::size_t sightings = 0;
  std::size_t priors = 0;
  std::size_t fixed = 0;
};

/// What both the summary and the JSON are made from.
template <int d>
struct Report {
  const Arguments& arguments;
  const specsync::GraphFile<d>& file;
  const specsync::Result<d>& result;
  double read_seconds;

  std::vector<specsync::Warning> warnings() const {
    std::vector<specsync::Warning> all = file.warnings;
    all.insert(all.end(), result.warnings.begin(), result.warnings.end());
    return all;
  }

  specsync::WriteOptions write_options() const {
    return {result.rejected, arguments.rotation_averaging, result.rejected_observations,
            arguments.bare};
  }

  /// Of every kind of measurement, by line.
  std::vector<Rejected> rejected() const {
    std::vector<Rejected> all;
    for (const std::size_t index : result.rejected) {
      all.push_back({file.lines[index], result.rejected_errors[all.size()]});
    }
    for (const std::size_t index : result.rejected_observations) {
      all.push_back({file.observation_lines[index], result.rejected_errors[all.size()]});
    }
    std::sort(all.begin(), all.end(),
              [](const Rejected& a, const Rejected& b) { return a.line < b.line; });
    return all;
  }

  /// Rotation averaging uses nothing that only measures a position.
  Census census() const {
    using specsync::ObservationKind;
    const bool placed = !arguments.rotation_averaging;
    Census counts;
    counts.fixed = file.graph.fixed_poses().size() + file.frame_vertices.size() +
                   (placed ? file.graph.fixed_landmarks().size() : 0);
    for (const auto& observation : file.graph.observations()) {
      const ObservationKind kind = observation.kind;
      if (!placed && (is_of_landmark(kind) || kind == ObservationKind::position_prior)) continue;
      ++(is_prior(kind)
             ? counts.priors
             : (kind == ObservationKind::sighting ? counts.sightings : counts.other_edges));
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
