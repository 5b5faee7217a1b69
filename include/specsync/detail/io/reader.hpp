#pragma once

#include <algorithm>
#include <map>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "specsync/detail/io/file_components.hpp"
#include "specsync/detail/io/id_kinds.hpp"
#include "specsync/detail/io/observation_reader.hpp"
#include "specsync/detail/io/range_records.hpp"
#include "specsync/detail/io/reader_warnings.hpp"

namespace specsync::detail {

/// Calls `visit(word)` with the first word of each line, until that returns false. Only those are
/// looked at, since a million vertices may come first.
template <class Visit>
void for_each_tag(const std::string& text, const std::string& name, const Visit& visit) {
  for (std::size_t at = 0; at < text.size();) {
    const std::string_view line = std::string_view(text).substr(at, text.find('\n', at) - at);
    if (line.size() > max_line_bytes) {
      refuse_long_line(name, 1 + std::count(text.data(), text.data() + at, '\n'));
    }
    at += line.size() + 1;
    const std::string_view word = FieldCursor(line).word();
    if (!(is_plain(word) ? visit(word) : visit(FieldCursor(make_plain(line).text).word()))) return;
  }
}

/// That of the first pose edge, else of the first other measurement.
inline std::optional<int> dimension_of(const std::string& text, const std::string& name) {
  std::optional<int> dimension;
  for_each_tag(text, name, [&](std::string_view word) {
    const Tag* tag = find_tag(word);
    const bool is_edge = tag != nullptr && tag->role == Role::edge;
    if (is_edge || (tag != nullptr && tag->measures() && !dimension)) {
      dimension = tag->dimension();
    }
    return !is_edge;
  });
  return dimension;
}

inline bool has_similarity_edges(const std::string& text, const std::string& name) {
  bool found = false;
  for_each_tag(text, name, [&](std::string_view word) {
    return !(found = is_spelled(similarity_edge_tag, word));
  });
  return found;
}

/// Where the records come from.
enum class Source {
  poses,
  rotations,  ///< so it is no oddity that they say nothing of positions
  open3d,     ///< so they have no lines of their own
};

template <int d>
class GraphReader {
 public:
  GraphReader(std::string text, const std::string& name, const ReadOptions& options)
      : file_{{}, {}, {}, name, std::move(text), options},
        interpreter_(file_.text, file_.name, options) {}

  GraphFile<d> read(Source source) {
    source_ = source;
    // A guess that is too high costs nothing: untouched pages are never mapped.
    constexpr std::size_t bytes_per_edge = d == 2 ? 64 : 128;
    file_.graph.reserve(std::min(file_.text.size() / bytes_per_edge, max_measurements));
    for (RecordScanner scanner(file_.text, file_.name, vocabulary_of(file_.options));
         scanner.next();) {
      take(scanner.record());
    }
    if (source == Source::open3d && !vertices_.empty()) warnings_.first_node = vertices_[0].line;
    if (!damage_.empty()) repair_damaged();
    if (!file_.graph.observations().empty()) follow_declarations();
    for (const RangeOrBearing<d>& residual : residuals_) residual.add_to(file_.graph);
    if (file_.graph.size() < store_of(file_.graph).size() || !landmarks_.empty()) {
      note_shared_ids();
    }
    if (file_.graph.empty()) refuse_empty();
    check_vertices();
    if (!fixes_.empty()) fix_vertices();
    file_.warnings = warnings_.list();
    return std::move(file_);
  }

 private:
  /// An edge with an information block that is not positive definite.
  struct Damage {
    std::size_t index;
    bool rotation;
    bool translation;
  };

  /// Scanned on first use, since they may follow the records that need them.
  const Vertices<d>& declared() {
    if (!declared_) declared_ = scan_vertices<d>(file_.text, file_.name);
    return *declared_;
  }

  void take(const Record& record) {
    if (record.kind == LineKind::blank) return;
    if (record.is(Role::fix)) {
      for (const Id id : record.ids) fixes_.push_back({id, record.line});
    } else if (record.kind == LineKind::stray_numbers) {
      warnings_.note(WarningKind::stray_numbers, record.line);
    } else if (record.is(Role::edge) && record.tag->dimension() != d) {
      refuse_line(file_.name, record.line, record.tag->name, " is a ", 5 - d,
                  "D edge, but the edges before it are ", d, "D");
    } else if (record.kind == LineKind::unknown_tag || record.tag->dimension() != d) {
      warnings_.note_skipped_tag(record.word, record.line);
      const bool is_landmark = record.tag != nullptr && record.tag->role == Role::landmark &&
                               record.tag->dimension() == d;
      if (is_landmark) warnings_.note(WarningKind::landmarks_left_behind, record.line);
    } else if (record.kind == LineKind::unreadable) {
      warnings_.note_unreadable(record.fault, record.line);
    } else if (record.negative_id) {
      warnings_.note(WarningKind::negative_id, record.line);
    } else if (record.is(Role::vertex) || record.is(Role::landmark)) {
      (record.is(Role::vertex) ? vertices_ : landmarks_).push_back({record.ids[0], record.line});
      if (!record.annotation.empty()) take_time(record);
    } else if (record.is(Role::mount)) {
      take_mount(record);
    } else if (record.tag->measures()) {
      take_measurement(record);
    }
  }

  void take_time(const Record& vertex) {
    FieldCursor fields(vertex.annotation);
    if (fields.word() != "|" || fields.word() != "time") return;
    const std::optional<double> time = parse_number(fields.word());
    if (time && is_finite(*time)) file_.times.emplace(vertex.ids[0], *time);
  }

  void take_mount(const Record& record) {
    const auto mount = pose_of<d>(record);
    if (!mount) return;
    note_if(differ(*mount, mounts_.emplace(record.ids[0], *mount).first->second),
            WarningKind::ignored_offset, record);
  }

  static bool differ(const Pose<d>& a, const Pose<d>& b) {
    constexpr double same_pose = 1e-4;  // as it is printed with fewer digits
    return (a.matrix() - b.matrix()).norm() > same_pose;
  }

  void take_measurement(const Record& record) try {
    const Tag& tag = *record.tag;
    if (note_if(tag.kind == ObservationKind::relative_pose && record.ids[0] == record.ids[1],
                WarningKind::self_loop, record)) {
      return;
    }
    const auto pose = pose_of<d>(record);
    if (!pose) throw InputError("the edge's quaternion is zero");
    const Information<d> information = interpreter_.information(record);
    if (tag.freedom() > 0 &&
        !note_if(record.noise_fields() == 0, WarningKind::missing_information, record)) {
      note_if(tag.has_either_order() && interpreter_.order() == NoiseOrder::ambiguous,
              WarningKind::ambiguous_order, record);
      note_if(tag.has_disputed_noise() && file_.options.noise == Noise::information,
              WarningKind::ambiguous_noise, record);
    }
    if (tag.is_residual()) return take_residual(record, information(0, 0));
    record.is(Role::edge) ? take_edge(record, *pose, information)
                          : take_observation(record, *pose, information);
  } catch (const InputError& error) {
    if (record.is(Role::edge)) refuse_line(file_.name, record.line, error.what());
    warnings_.note_unreadable(error.what(), record.line);
  }

  bool note_if(bool applies, WarningKind kind, const Record& record) {
    if (applies) warnings_.note(kind, record.line);
    return applies;
  }

  void take_edge(const Record& edge, const Pose<d>& pose, const Information<d>& information) {
    const std::optional<double> kappa = rotation_weight<d>(information);
    const std::optional<double> tau = translation_weight<d>(information);
    if (kappa == 0.0 && tau == 0.0) {
      if (!note_if(file_.options.poses_only, WarningKind::weightless_edge, edge)) {
        take_observation(edge, pose, information);
      }
      return;
    }
    note_if(source_ != Source::rotations && (kappa == 0.0 || tau == 0.0),
            WarningKind::zero_information, edge);
    if (!kappa || !tau) damage_.push_back({file_.graph.size(), !kappa, !tau});
    file_.graph.add({edge.ids[0],
                     edge.ids[1],
                     pose.linear(),
                     pose.translation(),
                     {kappa.value_or(0), tau.value_or(0)}},
                    information);
    file_.lines.push_back(edge.line);
  }

  void take_observation(const Record& record, const Pose<d>& pose,
                        const Information<d>& information) {
    const bool informs =
        information.diagonal().maxCoeff() > 0 && information.diagonal().minCoeff() >= 0;
    if (note_if(!informs, WarningKind::weightless_edge, record)) return;
    const PoseMap<d> none;
    file_.graph.add_observation(observation_from<d>(
        record, pose, information, record.tag->mounts > 0 ? declared().mounts : none));
    file_.observation_lines.push_back(record.line);
    note_if(record.is(Role::edge), WarningKind::zero_information, record);
    if (record.tag->kind != ObservationKind::position_prior || record.tag->mounts == 0) return;
    const auto mount = declared().mounts.find(record.ids[1]);
    note_if(mount != declared().mounts.end() && !mount->second.translation().isZero(0),
            WarningKind::ignored_offset, record);
  }

  void take_residual(const Record& record, double information) {
    if (record.is(Role::range) && record.numbers[0] < 0) {
      refuse_line(file_.name, record.line, "the range is ", record.numbers[0],
                  ", but cannot be negative");
    }
    if (note_if(information <= 0, WarningKind::weightless_edge, record)) return;
    const PoseMap<d> none;
    residuals_.push_back(range_or_bearing_from<d>(
        record, information, record.tag->mounts > 0 ? declared().mounts : none));
    file_.residual_lines.push_back(record.line);
  }

  /// Gives each observation the kind that its vertices call for.
  SPECSYNC_DETAIL_COLD void follow_declarations() {
    const IdKinds kinds(file_.graph, vertices_, landmarks_);
    const auto fits = [&](const Observation<d>& seen) { return kinds.kind_of(seen) == seen.kind; };
    if (!std::all_of(file_.graph.observations().begin(), file_.graph.observations().end(), fits)) {
      const PoseGraph<d> graph = std::exchange(file_.graph, {});
      const std::vector<std::size_t> lines = std::exchange(file_.observation_lines, {});
      for (std::size_t k = 0; k < graph.size(); ++k) {
        file_.graph.add(graph.measurements()[k], graph.information(k));
      }
      for (std::size_t k = 0; k < lines.size(); ++k) {
        Observation<d> seen = graph.observations()[k];
        const auto kind = kinds.kind_of(seen);
        if (!kind) {
          warnings_.note(WarningKind::landmark_first, lines[k]);
          continue;
        }
        seen.kind = *kind;
        file_.graph.add_observation(seen);
        file_.observation_lines.push_back(lines[k]);
      }
    }
  }

  SPECSYNC_DETAIL_COLD void note_shared_ids() {
    const IdKinds kinds(file_.graph, vertices_, landmarks_);
    const IdIndex used = index_poses(factors_of(file_.graph));
    const auto note_if_pose = [&](Id id, std::size_t line) {
      if (kinds.is_pose(id) || used[id] != absent) warnings_.note(WarningKind::shared_id, line);
    };
    for (const auto& [id, line] : landmarks_) note_if_pose(id, line);
    for (std::size_t k = 0; k < file_.observation_lines.size(); ++k) {
      const Observation<d>& seen = file_.graph.observations()[k];
      if (is_of_landmark(seen.kind)) note_if_pose(seen.to, file_.observation_lines[k]);
    }
    for (std::size_t k = 0; k < residuals_.size(); ++k) {
      if (residuals_[k].ends_at_landmark()) note_if_pose(residuals_[k].to, file_.residual_lines[k]);
    }
  }

  double median(double Weights::*weight) const {
    std::vector<double> positive;
    for (const auto& edge : file_.graph.measurements()) {
      if (edge.weights.*weight > 0) positive.push_back(edge.weights.*weight);
    }
    if (positive.empty()) return 0;
    const auto upper = positive.begin() + static_cast<std::ptrdiff_t>(positive.size() / 2);
    std::nth_element(positive.begin(), upper, positive.end());
    return positive.size() % 2 == 1 ? *upper
                                    : (*upper + *std::max_element(positive.begin(), upper)) / 2;
  }

  SPECSYNC_DETAIL_COLD void repair_damaged() {
    const Weights typical{median(&Weights::kappa), median(&Weights::tau)};
    const PoseGraph<d> graph = std::exchange(file_.graph, {});
    const std::vector<std::size_t> lines = std::exchange(file_.lines, {});
    auto damage = damage_.begin();
    for (std::size_t k = 0; k < graph.size(); ++k) {
      Measurement<d> edge = graph.measurements()[k];
      if (damage != damage_.end() && damage->index == k) {
        if (damage->rotation) edge.weights.kappa = typical.kappa;
        if (damage->translation) edge.weights.tau = typical.tau;
        const bool weightless = edge.weights.kappa == 0 && edge.weights.tau == 0;
        warnings_.note(weightless ? WarningKind::weightless_edge : WarningKind::damaged_information,
                       lines[k]);
        ++damage;
        if (weightless) continue;
      }
      file_.graph.add(edge, graph.information(k));
      file_.lines.push_back(lines[k]);
    }
    for (const Observation<d>& observation : graph.observations()) {
      file_.graph.add_observation(observation);
    }
  }

  void check_vertices() {
    const auto check = [&](const std::vector<Declaration>& declarations, const IdIndex& used) {
      bool ascending = true;
      for (std::size_t k = 0; k < declarations.size(); ++k) {
        if (used[declarations[k].id] == absent) {
          warnings_.note(WarningKind::unused_vertex, declarations[k].line);
        }
        ascending = ascending && (k == 0 || declarations[k - 1].id < declarations[k].id);
      }
      return ascending;
    };
    const bool poses_ascend = check(vertices_, index_poses(factors_of(file_.graph)));
    if (check(landmarks_, index_landmarks(factors_of(file_.graph))) && poses_ascend) {
      return;  // so none is repeated
    }
    for (RecordScanner scanner(file_.text, file_.name); scanner.next();) {
      const Record& record = scanner.record();
      if (!is_usable<d>(record, Role::vertex)) continue;
      const auto pose = pose_of<d>(record);
      const auto first = declared().poses.find(record.ids[0]);
      if (!pose || first == declared().poses.end()) continue;
      note_if(differ(*pose, first->second), WarningKind::conflicting_vertex, record);
    }
  }

  /// The only FIX of a component without priors constrains nothing, so it is left to the writer.
  SPECSYNC_DETAIL_COLD void fix_vertices() {
    FileComponents<d> components(file_.graph, {});
    std::map<int, std::size_t> holds{{components.of_world(), 1}};  // by component
    PoseMap<d> poses;
    for (const auto& [id, line] : fixes_) {
      if (components.landmarks[id] != absent && declared().landmarks.count(id) > 0) {
        file_.graph.fix_landmark(id, declared().landmarks.at(id));
        ++holds[components.of_landmark(id)];
      }
      if (components.poses[id] == absent || declared().poses.count(id) == 0) continue;
      if (!poses.emplace(id, declared().poses.at(id)).second) continue;
      if (++holds[components.of_pose(id)] > 1 && file_.options.poses_only) {
        warnings_.note(WarningKind::ignored_fix, line);
      }
    }
    for (const auto& [id, pose] : poses) {
      if (holds[components.of_pose(id)] == 1) {
        file_.frame_vertices[id] = pose;
      } else if (!file_.options.poses_only) {
        file_.graph.fix_pose(id, pose);
      }
    }
  }

  [[noreturn]] void refuse_empty() const {
    if (warnings_.has_only(WarningKind::stray_numbers) && vertices_.empty()) {
      throw FileError(file_.name +
                      ": is a bare list of numbers, such as a trajectory; a graph's lines begin "
                      "with tags like EDGE_SE2");
    }
    if (has_similarity_edges(file_.text, file_.name)) {
      throw FileError(file_.name +
                      ": is a graph of similarities, which read_similarity_graph() reads");
    }
    std::string message = file_.name + ": has no usable pose edge";
    for (const Warning& warning : warnings_.list()) message += "; " + warning.message;
    throw FileError(message);
  }

  GraphFile<d> file_;
  EdgeInterpreter<d> interpreter_;
  Source source_ = Source::poses;
  ReaderWarnings warnings_;
  std::vector<Declaration> vertices_;
  std::vector<Declaration> landmarks_;
  std::vector<Declaration> fixes_;
  std::vector<Damage> damage_;
  std::vector<RangeOrBearing<d>> residuals_;  ///< they go last, since repairs build the graph anew
  PoseMap<d> mounts_;                         ///< so far
  std::optional<Vertices<d>> declared_;
};

template <int d>
GraphFile<d> read_records(std::string text, const std::string& name, const ReadOptions& options,
                          Source source) {
  return GraphReader<d>(std::move(text), name, options).read(source);
}

}  // namespace specsync::detail
