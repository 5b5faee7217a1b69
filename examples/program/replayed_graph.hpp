#pragma once

#include <cstddef>
#include <map>
#include <optional>
#include <specsync/io.hpp>
#include <tuple>
#include <utility>
#include <vector>
#include "report.hpp"

// A replay's result is in terms of the solver's graph. This relates that to the file.

namespace examples {

/// For each of the solver's measurements of one list: its index in the file's, if it is there.
using Origins = std::vector<std::optional<std::size_t>>;

/// The two ids, and enough of the measured values to tell it from others between those.
using Fingerprint = std::tuple<specsync::Id, specsync::Id, double, double>;

template <class Measurement>
std::vector<std::optional<Fingerprint>> fingerprints_of(const std::vector<Measurement>& list) {
  std::vector<std::optional<Fingerprint>> all;
  all.reserve(list.size());
  for (const Measurement& each : list) {
    all.emplace_back(Fingerprint(each.from, each.to, each.translation[0], each.rotation(0, 1)));
  }
  return all;
}

/// Of its residuals.
template <int d>
std::vector<std::optional<Fingerprint>> fingerprints_of(const specsync::PoseGraph<d>& graph) {
  std::vector<std::optional<Fingerprint>> all(graph.residual_count());
  for (const auto& [k, each] : ranges_and_bearings_of(graph)) {
    const auto* bearing = std::get_if<specsync::Bearing<d>>(&each.residual);
    all[k] = {each.from, each.to, bearing != nullptr ? bearing->direction[1] : each.range()->range,
              static_cast<double>(each.residual.index())};
  }
  return all;
}

inline Origins origins_of(const std::vector<std::optional<Fingerprint>>& own,
                          const std::vector<std::optional<Fingerprint>>& in_file) {
  std::multimap<std::optional<Fingerprint>, std::size_t> unmatched;
  for (std::size_t k = 0; k < in_file.size(); ++k) unmatched.emplace(in_file[k], k);
  Origins origins;
  origins.reserve(own.size());
  for (const std::optional<Fingerprint>& each : own) {
    const auto found = unmatched.lower_bound(each);
    const bool is_there = each && found != unmatched.end() && found->first == each;
    origins.push_back(is_there ? std::optional(found->second) : std::nullopt);
    if (is_there) unmatched.erase(found);
  }
  return origins;
}

/// Turns a result's indices from the order of the replay into that of the file.
template <int d>
void restore_order(specsync::Result<d>& result, const Origins& measurements,
                   const Origins& observations, const Origins& residuals) {
  const std::vector<specsync::MeasurementError> errors = std::exchange(result.rejected_errors, {});
  auto next_error = errors.begin();
  const auto restore = [&](const Origins& order, std::vector<std::size_t>& rejected,
                           std::vector<double>& weights) {
    const bool has_errors = &order != &residuals;
    std::map<std::size_t, specsync::MeasurementError> by_index;
    for (const std::size_t k : std::exchange(rejected, {})) {
      by_index[order[k].value_or(0)] = has_errors ? *next_error++ : specsync::MeasurementError{};
    }
    for (const auto& [index, error] : by_index) {
      rejected.push_back(index);
      if (has_errors) result.rejected_errors.push_back(error);
    }
    const std::vector<double> given = weights;
    for (std::size_t k = 0; k < given.size(); ++k) weights[order[k].value_or(0)] = given[k];
  };
  restore(measurements, result.rejected, result.kernel_weights);
  restore(observations, result.rejected_observations, result.observation_kernel_weights);
  restore(residuals, result.rejected_residuals, result.residual_kernel_weights);
}

/// True if the solver has just the file's measurements; the result is then put in their order. Else
/// the solver's graph takes the file's place. What the file lacks has the line 0.
template <int d>
bool relate(specsync::GraphFile<d>& file, specsync::PoseGraph<d> own, specsync::Result<d>& result) {
  const auto match = [](const auto& own_list, const auto& in_file) {
    return origins_of(fingerprints_of(own_list), fingerprints_of(in_file));
  };
  const Origins measurements = match(own.measurements(), file.graph.measurements());
  const Origins observations = match(own.observations(), file.graph.observations());
  const Origins residuals = match(own, file.graph);
  bool is_whole = true;
  const auto lines_of = [&](const Origins& origins, const std::vector<std::size_t>& in_file) {
    is_whole = is_whole && origins.size() == in_file.size();
    std::vector<std::size_t> lines;
    lines.reserve(origins.size());
    for (const auto& origin : origins) {
      is_whole = is_whole && origin;
      lines.push_back(origin ? in_file[*origin] : 0);
    }
    return lines;
  };
  std::vector<std::size_t> lines = lines_of(measurements, file.lines);
  std::vector<std::size_t> observation_lines = lines_of(observations, file.observation_lines);
  std::vector<std::size_t> residual_lines = lines_of(residuals, file.residual_lines);
  if (is_whole) {
    restore_order(result, measurements, observations, residuals);
    return true;
  }
  file.graph = std::move(own);
  file.lines = std::move(lines);
  file.observation_lines = std::move(observation_lines);
  file.residual_lines = std::move(residual_lines);
  file.text = specsync::format_graph(specsync::PoseGraph<d>(), result.poses());  // keeps the frame
  return false;
}

}  // namespace examples
