#pragma once

#include <algorithm>
#include <map>
#include <set>
#include <string>
#include <string_view>
#include <vector>

#include "specsync/detail/io/open3d_writer.hpp"

// What writing a file changes besides its vertices' values.

namespace specsync::detail {

template <int d>
Warning renumbering_in(const GraphFile<d>& file) {
  const IdIndex landmarks = index_landmarks(factors_of(file.graph));
  if (landmarks.size() == 0) return {};
  const auto renumbered = renumbered_landmarks(index_poses(factors_of(file.graph)), landmarks,
                                               scan_vertices<d>(file.text, file.name));
  if (renumbered.empty()) return {};
  return {WarningKind::renumbered_landmarks, renumbered.size(), 0,
          text("the output renumbers ", counted(renumbered.size(), "landmark"),
               " whose id is also a pose's (first: ", renumbered.begin()->first, " to ",
               renumbered.begin()->second, "); comments at its end list them")};
}

/// The edges that are declared to be odometry, or to be none though their ids suggest it.
template <int d>
std::size_t count_declared(const PoseGraph<d>& graph) {
  const FactorStore<d>& store = store_of(graph);
  if (!store.has_had_odometry_claims()) return 0;
  const Odometry odometry(graph);
  std::size_t count = 0;
  for (int slot = 0; slot < store.slots(); ++slot) {
    const OdometryClaim claim = store.odometry_claim(slot);
    if (claim == OdometryClaim::by_ids || store.kind(slot) == FactorKind::residual) continue;
    const Edge<d> edge = store.edge(slot);
    const bool by_ids =
        edge.is_relative_pose() && odometry.joins(edge.measurement->from, edge.measurement->to);
    count += by_ids || claim == OdometryClaim::yes ? 1 : 0;
  }
  return count;
}

/// The fixed poses that alone hold their map in the world. In a file, such a FIX only sets the
/// frame.
template <int d>
std::size_t count_lone_fixes(const PoseGraph<d>& graph) {
  if (graph.fixed_poses().empty()) return 0;
  FileComponents<d> components(graph, {}, FileComponents<d>::Fixes::ignored);
  std::map<int, std::size_t> holds{{components.of_world(), 2}};
  for (const auto& fixed : graph.fixed_poses()) ++holds[components.of_pose(fixed.first)];
  std::size_t count = 0;
  for (const auto& entry : holds) count += entry.second == 1 ? 1 : 0;
  return count;
}

inline void add_loss(Warning& lost, std::size_t count, const char* before, const char* noun) {
  if (count > 0) {
    lost.message += text(lost.count > 0 ? ", nor " : " ", before, counted(count, noun));
  }
  lost.count += count;
}

template <int d>
std::size_t count_ranges_and_bearings(const PoseGraph<d>& graph) {
  std::size_t count = 0;
  for (std::size_t k = 0; k < graph.residual_count(); ++k) {
    count += range_or_bearing(graph, k) ? 1 : 0;
  }
  return count;
}

/// Of what the format has no place for. `skipped` is how many records of a file the graph lacks.
template <int d>
SPECSYNC_DETAIL_COLD Warning losses_of(const PoseGraph<d>& graph, GraphFormat format,
                                       std::size_t skipped = 0) {
  const FactorStore<d>& store = store_of(graph);
  std::size_t variables = 0;
  std::size_t kernels = 0;
  std::size_t trusted = 0;
  std::size_t not_in_open3d = 0;
  std::size_t joint_summaries = 0;
  std::size_t similarities = 0;
  std::size_t planar_levers = 0;
  for (const auto& entry : store.variables.blocks) variables += entry.second.blocks > 0 ? 1 : 0;
  for (int slot = 0; slot < store.slots(); ++slot) {
    kernels += store.kernel(slot).loss != Loss::none ? 1 : 0;
    trusted += store.is_trusted(slot) ? 1 : 0;
    if (store.kind(slot) == FactorKind::residual) {
      joint_summaries += store.residual(slot)->references() != nullptr ? 1 : 0;
      similarities += store.residual(slot)->similarity() != nullptr ? 1 : 0;
      continue;
    }
    const Edge<d> edge = store.edge(slot);
    planar_levers += d == 2 && is_prior(edge.kind()) && edge.to_arm().squared_norm() > 0 ? 1 : 0;
    not_in_open3d += is_open3d_edge(edge) ? 0 : 1;
  }
  Warning lost{WarningKind::lost_in_file, 0, 0, "the file cannot hold"};
  const auto add = [&](std::size_t count, const char* before, const char* noun) {
    add_loss(lost, count, before, noun);
  };
  const std::size_t ranges = count_ranges_and_bearings(graph);
  add(graph.residual_count() - joint_summaries - similarities - ranges, "the caller's ",
      "residual");
  add(similarities, "the similarities' ", "measurement");
  add(joint_summaries, "the joint summaries' ", "residual");
  add(variables, "the caller's ", "variable");
  add(kernels, "", "kernel");
  add(store.held_back, "the verdict against ", "measurement");
  if (format == GraphFormat::g2o) {
    add(trusted, "the trust in ", "measurement");
    add(count_declared(graph), "what is odometry among ", "edge");
    add(count_lone_fixes(graph), "more than the frame of ", "fixed pose");
    add(planar_levers, "more than the first order of the lever arm of ", "prior");
  } else {
    add(not_in_open3d, "the priors, sightings and lever arms of ", "measurement");
    add(ranges, "the ranges and bearings of ", "measurement");
    add(graph.fixed_poses().size(), "the fixing of ", "pose");
    add(skipped, "", "skipped record");
  }
  lost.message += "; solving it may give another map";
  return lost;
}

/// Of the ids that are not Open3D's, which counts its nodes from 0.
template <int d>
Warning renumbering_for_open3d(const PoseGraph<d>& graph, const PoseMap<d>& others) {
  Buffer<Id> mentioned;
  for (const auto& entry : others) mentioned.push_back(entry.first);
  const IdIndex used = index_poses(factors_of(graph));
  for (const Id id : used.ids()) mentioned.push_back(id);
  const IdIndex all(mentioned);
  const std::vector<Id>& ids = all.ids();
  if (ids.empty() || ids.back() < ids.size()) return {};
  return {WarningKind::renumbered_poses, ids.size(), 0,
          text("Open3D's nodes have no ids, so the output numbers the poses from 0 to ",
               ids.size() - 1, " by ascending id")};
}

inline std::vector<Warning> those_that_apply(std::vector<Warning> warnings) {
  const auto is_void = [](const Warning& warning) { return warning.count == 0; };
  warnings.erase(std::remove_if(warnings.begin(), warnings.end(), is_void), warnings.end());
  return warnings;
}

template <int d>
SPECSYNC_DETAIL_COLD std::vector<Warning> warnings_on_writing_open3d(const GraphFile<d>& file) {
  std::size_t skipped = 0;
  for (const Warning& warning : file.warnings) {
    for (const WarningKind kind :
         {WarningKind::self_loop, WarningKind::weightless_edge, WarningKind::negative_id,
          WarningKind::skipped_tags, WarningKind::unreadable_record, WarningKind::landmark_first}) {
      skipped += warning.kind == kind ? warning.count : 0;
    }
  }
  return those_that_apply(
      {renumbering_for_open3d(file.graph, scan_vertices<d>(file.text, file.name).poses),
       losses_of(file.graph, GraphFormat::open3d, skipped)});
}

template <int d>
SPECSYNC_DETAIL_COLD std::vector<Warning> warnings_on_writing(const GraphFile<d>& file) {
  Warning euler{
      WarningKind::euler_information, 0, 0,
      "the information of edges with Euler angles is written as it stands, for the "
      "translation and then the rotation vector; when they read EDGE3, g2o converts it and "
      "GTSAM takes the rotation first, so both weigh the output differently from the input"};
  Warning converted{WarningKind::converted_tags, 0, 0, "the output has g2o's tags in place of"};
  const auto count = [](Warning& warning, const Record& record) {
    if (warning.count++ == 0) warning.first_line = record.line;
  };
  std::set<std::string_view> names;
  for (RecordScanner scanner(file.text, file.name, vocabulary_of(file.options)); scanner.next();) {
    const Record& record = scanner.record();
    if (record.kind != LineKind::known_tag || !is_usable<d>(record, record.tag->role)) continue;
    if (record.tag->layout == Layout::euler && record.noise_fields() > 0) count(euler, record);
    if (record.tag->dialect == Dialect::g2o) continue;
    count(converted, record);
    names.insert(record.tag->name);
  }
  for (const std::string_view name : names) converted.message.append(" ").append(name) += ',';
  converted.message +=
      " so the tool that wrote the input may not read all of it: TORO and iSAM know none of them, "
      "GTSAM skips EDGE_SE2_XY (and EDGE_SE3_TRACKXYZ, if it is from before August 2026), and "
      "Vertigo's switches are gone";
  if (!file.pyfg_text.empty()) {
    converted = {WarningKind::converted_tags, 1, 0,
                 "the output is g2o text, with ids for names, information for covariances, and the "
                 "times of the poses alone; a name that ends in .pyfg keeps the input's format"};
  }
  return those_that_apply(
      {renumbering_in(file), euler, converted, losses_of(file.graph, GraphFormat::g2o)});
}

}  // namespace specsync::detail
