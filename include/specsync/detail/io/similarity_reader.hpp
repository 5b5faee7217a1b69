#pragma once

#include <map>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "specsync/detail/io/reader.hpp"
#include "specsync/detail/io/similarity_records.hpp"
#include "specsync/similarity_file.hpp"

namespace specsync::detail {

inline PoseGraph<3> rigid_graph_of(const PoseGraph<3>& graph) {
  PoseGraph<3> rigid;
  for (const SimilarityMeasurement& edge : similarities_in(graph)) {
    rigid.add(edge.from, edge.to, edge.from_S_to.pose);
  }
  for (const Observation<3>& observation : graph.observations()) rigid.add_observation(observation);
  for (const auto& [id, pose] : graph.fixed_poses()) rigid.fix_pose(id, pose);
  return rigid;
}

/// It takes the similarities, and leaves rigid records in their lines. So the rigid reader does all
/// else, by its own rules.
class SimilarityReader {
 public:
  SimilarityReader(std::string text, const std::string& name) : name_(name) {
    file_.text = std::move(text);
  }

  SPECSYNC_DETAIL_COLD SimilarityFile read(const ReadOptions& options) {
    if (options.noise != Noise::information) {
      throw FileError(name_ +
                      ": the records of similarities hold information, and no other kind of noise");
    }
    for (RecordScanner scanner(file_.text, name_, Vocabulary::whole); scanner.next();) {
      take(scanner.record());
    }
    if (file_.graph.empty()) throw FileError(text(name_, ": has no usable ", similarity_edge_tag));
    file_.rigid = read_records<3>(std::move(rigid_text_), name_, options, Source::poses);
    for (const Warning& warning : warnings_.list()) file_.rigid.warnings.push_back(warning);
    const PoseGraph<3>& rigid = file_.rigid.graph;
    for (std::size_t k = 0; k < rigid.observations().size(); ++k) {
      const Observation<3>& prior = rigid.observations()[k];
      if (!is_prior_on_pose(prior)) refuse_mixture(file_.rigid.observation_lines[k]);
      file_.graph.add_observation(prior);
    }
    for (const auto& [id, pose] : rigid.fixed_poses()) file_.graph.fix_pose(id, pose);
    hold_scales();
    file_.rigid.graph = rigid_graph_of(file_.graph);
    return std::move(file_);
  }

 private:
  /// Its lengths might be in metres, or in the camera's unit.
  [[noreturn]] void refuse_mixture(std::size_t line) const {
    refuse_line(name_, line,
                "a rigid edge, pose, sighting, range or bearing cannot stand among similarities, "
                "since the file does not say in which unit it is; write it as a similarity, or as "
                "a prior");
  }

  SPECSYNC_DETAIL_COLD void take(const Record& line) {
    for (const Role role : {Role::edge, Role::vertex, Role::range, Role::bearing}) {
      if (line.is(role)) refuse_mixture(line.line);
    }
    const std::optional<SimilarityRecord> record = SimilarityRecord::of(line, name_);
    if (!record) {
      rigid_text_.append(line.source) += '\n';
    } else if (record->is_edge()) {
      take_edge(*record, line.line);
    } else {
      file_.vertices.emplace(record->ids[0], record->value);
      append_vertex(rigid_text_, record->ids[0], record->value.pose);
    }
  }

  void take_edge(const SimilarityRecord& edge, std::size_t line) try {
    rigid_text_ += "EDGE_SE3:QUAT";
    for (const Id id : edge.ids) append_field(rigid_text_, id);
    rigid_text_ += " 0 0 0 0 0 0 1 1 0 0 0 0 0 1 0 0 0 0 1 0 0 0 1 0 0 1 0 1\n";
    if (edge.ids[0] == edge.ids[1]) return;  // the rigid reader warns of it
    if (!edge.information) warnings_.note(WarningKind::missing_information, line);
    const SimilarityInformation information =
        edge.information.value_or(SimilarityInformation::Identity());
    file_.graph.add_similarity(edge.ids[0], edge.ids[1], edge.value, information);
    stiffest_ = std::max(stiffest_, from_eigen(information).part<3, 3>(3, 3).trace());
  } catch (const InputError& cause) {
    refuse_line(name_, line, cause.what());
  }

  /// As in g2o, a fixed vertex keeps its scale. A map that no prior locates has the size that its
  /// lowest vertex gives it.
  SPECSYNC_DETAIL_COLD void hold_scales() {
    const GraphFile<3>& rigid = file_.rigid;
    PoseGraph<3> relative;
    for (const Measurement<3>& edge : rigid.graph.measurements()) relative.add(edge);
    FileComponents<3> maps(relative, {});
    const auto map_of = [&](Id id) { return maps.poses[id] == absent ? absent : maps.of_pose(id); };
    std::set<int> sized{absent};
    for (const Observation<3>& prior : rigid.graph.observations()) {
      if (prior.kind == ObservationKind::position_prior ||
          prior.kind == ObservationKind::pose_prior) {
        sized.insert(map_of(prior.to));
      }
    }
    for (const PoseMap<3>* fixed : {&rigid.graph.fixed_poses(), &rigid.frame_vertices}) {
      for (const auto& entry : *fixed) {
        sized.insert(map_of(entry.first));
        if (map_of(entry.first) != absent) hold_scale(entry.first);
      }
    }
    for (const Id id : maps.poses.ids()) {
      const auto given = file_.vertices.find(id);
      if (sized.insert(map_of(id)).second && given != file_.vertices.end() &&
          given->second.scale != 1) {
        hold_scale(id);
      }
    }
  }

  void hold_scale(Id id) {
    const double information = firm_share * (stiffest_ > 0 ? stiffest_ : 1);
    file_.graph.trust(file_.graph.add_scale_prior(id, file_.vertices.at(id).scale, information));
    file_.held_scales[id] = information;
  }

  const std::string& name_;
  SimilarityFile file_;
  std::string rigid_text_;
  ReaderWarnings warnings_;
  double stiffest_ = 0;  ///< the most information that an edge has on its turn
};

}  // namespace specsync::detail
