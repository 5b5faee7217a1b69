#pragma once

#include <algorithm>
#include <cmath>
#include <map>
#include <string>
#include <vector>

#include "specsync/detail/io/graph_text.hpp"
#include "specsync/detail/io/similarity_records.hpp"
#include "specsync/detail/io/writer_warnings.hpp"
#include "specsync/similarity_file.hpp"

namespace specsync::detail {

/// The file with new vertices, which come first, and with what is rejected as comments at its end.
SPECSYNC_DETAIL_COLD inline std::string rewritten(const SimilarityFile& file,
                                                  SimilarityMap vertices,
                                                  const WriteOptions& options) {
  const GraphFile<3>& rigid = file.rigid;
  std::map<std::size_t, bool> is_rejected;  // by the line of each measurement
  for (const auto* lines : {&rigid.lines, &rigid.observation_lines}) {
    for (const std::size_t line : *lines) is_rejected[line] = false;
  }
  for (const std::size_t k : options.rejected) is_rejected[rigid.lines.at(k)] = true;
  for (const std::size_t k : options.rejected_observations) {
    is_rejected[rigid.observation_lines.at(k)] = true;
  }
  const FactorList<3> factors = factors_of(file.graph);
  int next_edge = factors.edges();
  std::map<Id, CameraNumbers> cameras;
  std::string records;
  std::string notes;
  for (RecordScanner scanner(file.text, rigid.name, Vocabulary::whole); scanner.next();) {
    const Record& line = scanner.record();
    const std::optional<SimilarityRecord> own = SimilarityRecord::of(line, rigid.name);
    const auto measurement = is_rejected.find(line.line);
    const bool measures = measurement != is_rejected.end();
    const RelativeSimilarity* edge =
        own && measures ? RelativeSimilarity::of(factors.residual(next_edge++)) : nullptr;
    const std::size_t remark = std::min(line.source.find('#'), line.source.size());
    if (measures && measurement->second) {
      notes.append("# rejected: ").append(line.source) += '\n';
      continue;
    }
    const bool is_vertex = own && !own->is_edge();
    const bool is_as_g2o =
        edge != nullptr && own->has_triangle && line.plain && line.word == similarity_edge_tag;
    if (is_vertex) {
      cameras.emplace(own->ids[0], own->camera);
      vertices.emplace(own->ids[0], own->value);
    } else if (edge != nullptr && !is_as_g2o) {
      append_similarity_edge(records, *edge);
    } else if (!options.bare || measures || line.is(Role::mount) ||
               (line.is(Role::fix) && rigid.frame_vertices.empty())) {
      records.append(line.source.substr(0, options.bare ? remark : line.source.size())) += '\n';
      continue;
    }
    if (remark < line.source.size()) notes.append(line.source.substr(remark)) += '\n';
  }
  std::string out;
  for (const auto& [id, value] : vertices) {
    append_similarity_vertex(out, id, value, cameras.emplace(id, default_camera).first->second);
  }
  return out + records + (options.bare ? "" : notes);
}

/// A prior of a summary, with its lever in the world's unit.
SPECSYNC_DETAIL_COLD inline Observation<3> rigid_prior(const SimilarityFactor& prior,
                                                       double scale) {
  const MeasuredSimilarity<3>& own = prior.measured;
  // It is taken at that scale, and its errors of position are in the world's axes.
  auto axes = PoseMatrix<3>::identity();
  axes.set_part(0, 0, own.frame.rotation);
  const PoseMatrix<3> information = axes.transposed() * prior.information().part<6, 6>(0, 0) * axes;
  Observation<3> rigid{
      {0, prior[0].id, to_eigen(own.frame.rotation), to_eigen(own.frame.translation), {}},
      ObservationKind::pose_prior,
      to_eigen(scale * own.lever),
      to_eigen(0.5 * (information + information.transposed()))};
  rigid.weights = scalar_weights_of<3>(rigid.information);
  return rigid;
}

SPECSYNC_DETAIL_COLD inline std::string similarity_text(const PoseGraph<3>& graph,
                                                        const SimilarityMap& vertices) {
  std::string out;
  for (const auto& [id, value] : vertices) append_similarity_vertex(out, id, value, default_camera);
  PoseGraph<3> priors;
  for (const auto& [id, pose] : graph.fixed_poses()) priors.fix_pose(id, pose);
  for (const Observation<3>& each : graph.observations()) {
    if (is_prior_on_pose(each)) priors.add_observation(each);
  }
  const FactorList<3> factors = factors_of(graph);
  for (int source = factors.edges(); source < factors.size(); ++source) {
    const SimilarityFactor* factor = SimilarityFactor::of(factors.residual(source));
    if (factor == nullptr) continue;
    const auto vertex = vertices.find((*factor)[0].id);
    if (vertex == vertices.end()) {
      throw InputError(text("the vertices to write lack id ", (*factor)[0].id));
    }
    if (!factor->measured.is_prior) {
      append_similarity_edge(out, *RelativeSimilarity::of(*factor));
    } else if ((factor->measured.informed & pose_unknowns<3>) != 0) {
      priors.add_observation(rigid_prior(*factor, vertex->second.scale));
    }
  }
  return out + GraphText<3>(priors, {}, {}).run();
}

/// What those records cannot hold.
SPECSYNC_DETAIL_COLD inline Warning similarity_losses(const PoseGraph<3>& graph) {
  std::size_t others = graph.size();
  std::size_t levers = 0;
  std::size_t scales = 0;
  std::size_t kernels = 0;
  for (const Observation<3>& each : graph.observations()) {
    others += is_prior_on_pose(each) ? 0 : 1;
  }
  const FactorList<3> factors = factors_of(graph);
  for (int source = 0; source < factors.size(); ++source) {
    kernels += factors.store.kernel(factors.slot(source)).loss != Loss::none ? 1 : 0;
    if (source < factors.edges()) continue;
    const MeasuredSimilarity<3>* own = factors.residual(source).similarity();
    if (own == nullptr) ++others;
    if (own != nullptr && own->is_prior) {
      ++((own->informed & pose_unknowns<3>) != 0 ? levers : scales);
    }
  }
  Warning lost{WarningKind::lost_in_file, 0, 0, "the file cannot hold"};
  add_loss(lost, others, "", "other measurement");
  add_loss(lost, scales > 1 ? scales : 0, "the scale of ",
           "prior");  // the vertices keep what one says
  add_loss(lost, levers, "more than the first order of the lever arm of ", "prior");
  add_loss(lost, kernels, "", "kernel");
  add_loss(lost, factors.store.held_back, "the verdict against ", "measurement");
  return lost;
}

}  // namespace specsync::detail
