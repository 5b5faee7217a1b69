#pragma once

#include <cstddef>
#include <map>
#include <optional>
#include <specsync/io.hpp>
#include <tuple>
#include <utility>
#include <vector>

// A replay's result is in terms of the solver's graph. This relates that to the file.

namespace examples {

/// For each of the solver's measurements of one list: its index in the file's, if it is there.
using Origins = std::vector<std::optional<std::size_t>>;

template <class Measurement>
Origins origins_of(const std::vector<Measurement>& own, const std::vector<Measurement>& in_file) {
  const auto key_of = [](const Measurement& each) {
    return std::tuple(each.from, each.to, each.translation[0], each.rotation(0, 1));
  };
  std::multimap<decltype(key_of(own[0])), std::size_t> unmatched;
  for (std::size_t k = 0; k < in_file.size(); ++k) unmatched.emplace(key_of(in_file[k]), k);
  Origins origins;
  origins.reserve(own.size());
  for (const Measurement& each : own) {
    const auto found = unmatched.lower_bound(key_of(each));
    const bool is_there = found != unmatched.end() && found->first == key_of(each);
    origins.push_back(is_there ? std::optional(found->second) : std::nullopt);
    if (is_there) unmatched.erase(found);
  }
  return origins;
}

/// Turns a result's indices from the order of the replay into that of the file.
template <int d>
void restore_order(specsync::Result<d>& result, const Origins& measurements,
                   const Origins& observations) {
  const std::vector<specsync::MeasurementError> errors = std::exchange(result.rejected_errors, {});
  auto next_error = errors.begin();
  const auto restore = [&](const Origins& order, std::vector<std::size_t>& rejected,
                           std::vector<double>& weights) {
    std::map<std::size_t, specsync::MeasurementError> by_index;
    for (const std::size_t k : std::exchange(rejected, {})) {
      by_index[order[k].value_or(0)] = *next_error++;
    }
    for (const auto& [index, error] : by_index) {
      rejected.push_back(index);
      result.rejected_errors.push_back(error);
    }
    const std::vector<double> given = weights;
    for (std::size_t k = 0; k < given.size(); ++k) weights[order[k].value_or(0)] = given[k];
  };
  restore(measurements, result.rejected, result.kernel_weights);
  restore(observations, result.rejected_observations, result.observation_kernel_weights);
}

/// True if the solver has just the file's measurements; the result is then put in their order. Else
/// the solver's graph takes the file's place. What the file lacks has the line 0.
template <int d>
bool relate(specsync::GraphFile<d>& file, specsync::PoseGraph<d> own, specsync::Result<d>& result) {
  const Origins measurements = origins_of(own.measurements(), file.graph.measurements());
  const Origins observations = origins_of(own.observations(), file.graph.observations());
  bool is_whole = own.residual_count() == 0;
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
  if (is_whole) {
    restore_order(result, measurements, observations);
    return true;
  }
  file.graph = std::move(own);
  file.lines = std::move(lines);
  file.observation_lines = std::move(observation_lines);
  file.text = specsync::format_graph(specsync::PoseGraph<d>(), result.poses());  // keeps the frame
  return false;
}

}  // namespace examples
