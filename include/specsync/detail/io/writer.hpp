#pragma once

#include <algorithm>
#include <optional>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "specsync/detail/io/file_frame.hpp"
#include "specsync/detail/io/records.hpp"
#include "specsync/detail/io/text_file.hpp"

namespace specsync::detail {

/// Writes a file again with new vertices. A record that g2o can already read is copied as it is.
/// Our own comments go last, since some readers stop at the first one.
template <int d>
class GraphRewriter {
 public:
  GraphRewriter(const GraphFile<d>& file, FileFrame<d> frame)
      : file_(file),
        frame_(std::move(frame)),
        components_(frame_.components),
        interpreter_(file.text, file.name, file.options),
        written_(components_.poses.size() + components_.landmarks.size()) {}

  std::string run() {
    constexpr std::size_t bytes_per_vertex = 64 * d;  // with all their digits
    out_.reserve(file_.text.size() + bytes_per_vertex * frame_.poses.size());
    for (RecordScanner scanner(file_.text, file_.name, vocabulary_of(file_.options));
         scanner.next();) {
      const Record& record = scanner.record();
      if (is_usable<d>(record, Role::vertex)) {
        rewrite_vertex(record);
      } else if (is_usable<d>(record, Role::landmark) &&
                 components_.landmarks[record.ids[0]] != absent) {
        keep_comment(record);
        declare_landmark(record.ids[0]);
      } else if (is_usable<d>(record, Role::mount)) {
        keep_comment(record);
        if (frame_.given.mounts.count(record.ids[0]) > 0) declare_mount(record.ids[0]);
      } else if (record.is(Role::edge) && !record.negative_id) {
        rewrite_edge(record);
      } else if (record.is(Role::fix)) {
        rewrite_fix(record);
      } else if (is_next(file_.observation_lines, observation_, record)) {
        rewrite_other(record, is_of_landmark(file_.graph.observations()[observation_].kind),
                      components_.rejected_observations[observation_]);
        ++observation_;
      } else if (is_next(file_.residual_lines, residual_, record)) {
        rewrite_other(record, is_of_landmark(record.tag->kind),
                      components_.rejected_residuals[residual_++]);
      } else if (!frame_.options.bare) {
        copy(out_, record.source);
      }
    }
    if (frame_.options.bare) return std::move(out_);
    // A stray line that has come first must not pass for the signature of another format.
    if (is_compressed(out_) || wide_encoding_of(out_) != nullptr) out_.insert(0, "\n");
    for (const auto& [id, written] : frame_.renumbered) {
      notes_ += text("# landmark ", written, " was ", id, '\n');
    }
    return std::move(out_.append(notes_));
  }

 private:
  static void copy(std::string& out, std::string_view lines, const char* prefix = "") {
    for (bool last = false; !last;) {
      const std::size_t end = lines.find('\n');
      last = end == std::string_view::npos;
      out.append(prefix).append(lines.substr(0, end)) += '\n';
      if (!last) lines.remove_prefix(end + 1);
    }
  }

  void copy_record(const Record& record) {
    copy(out_,
         frame_.options.bare ? record.source.substr(0, record.source.find('#')) : record.source);
  }

  /// For a record that is spelled anew.
  void keep_comment(const Record& record) {
    for (std::string_view rest = record.source;
         !frame_.options.bare && rest.find('#') != std::string_view::npos;) {
      rest.remove_prefix(rest.find('#'));
      const std::string_view comment = rest.substr(0, rest.find_first_of("\r\n"));
      copy(out_, comment);
      rest.remove_prefix(comment.size());
    }
  }

  static bool is_next(const std::vector<std::size_t>& lines, std::size_t next,
                      const Record& record) {
    return next < lines.size() && lines[next] == record.line;
  }

  // g2o needs a vertex or an offset before its first use, and only once.

  bool is_new(int place) {
    const bool unwritten = !written_[place];
    written_[place] = true;
    return unwritten;
  }

  void declare(Id id) {
    const int place = components_.poses[id];
    if (place != absent && is_new(place)) write_vertex(id, frame_.poses.at(id));
  }

  void write_vertex(Id id, const Pose<d>& pose) {
    append_vertex(out_, id, pose);
    const auto annotation = frame_.given.annotations.find(id);
    if (annotation != frame_.given.annotations.end()) extend_line(annotation->second);
  }

  void keep_link_type(const Record& record) {
    if (record.link_type) extend_line(text(' ', *record.link_type));
  }

  /// With what only the input's own tool reads.
  void extend_line(const std::string& extra) {
    if (!frame_.options.bare) out_.insert(out_.size() - 1, extra);
  }

  void declare_landmark(Id id) {
    if (!is_new(components_.poses.size() + components_.landmarks[id])) return;
    append_landmark<d>(out_, frame_.written_id(id), frame_.landmarks.at(id));
  }

  /// One that the file lacks is the identity.
  void declare_mount(Id id) {
    if (!mounts_.insert(id).second) return;
    const auto found = frame_.given.mounts.find(id);
    append_mount<d>(out_, id,
                    found == frame_.given.mounts.end() ? Pose<d>::Identity() : found->second);
  }

  static bool is_g2o(const Record& record) {
    return record.plain && record.tag->dialect == Dialect::g2o;
  }

  bool g2o_reads(const Record& record) const {
    return is_g2o(record) && record.noise_fields() == record.tag->triangle_fields() &&
           file_.options.noise == Noise::information && !(record.link_type && frame_.options.bare);
  }

  void rewrite_vertex(const Record& vertex) {
    const auto pose = pose_of<d>(vertex);
    const bool estimated = components_.poses[vertex.ids[0]] != absent;
    if (!estimated && (is_g2o(vertex) || !pose)) return copy_record(vertex);
    keep_comment(vertex);
    if (estimated) return declare(vertex.ids[0]);
    write_vertex(vertex.ids[0], *pose);
  }

  SPECSYNC_DETAIL_COLD void rewrite_fix(const Record& fix) {
    std::vector<Id> ids;
    for (const Id id : fix.ids) {
      const bool is_landmark = components_.landmarks[id] != absent;
      declare(id);
      if (is_landmark) declare_landmark(id);
      const bool fixes_pose = file_.graph.fixed_poses().count(id) > 0;
      const bool fixes_landmark = file_.graph.fixed_landmarks().count(id) > 0;
      if (!frame_.options.bare || fixes_pose || (fixes_landmark && frame_.written_id(id) == id)) {
        ids.push_back(id);
      }
      if (fixes_landmark && frame_.written_id(id) != id) ids.push_back(frame_.written_id(id));
    }
    if (fix.plain && ids == fix.ids) return copy_record(fix);
    keep_comment(fix);
    if (ids.empty()) return;
    out_ += "FIX";
    for (const Id id : ids) append_field(out_, id);
    out_ += '\n';
  }

  void rewrite_edge(const Record& edge) {
    declare(edge.ids[0]);
    declare(edge.ids[1]);
    const bool measured = is_next(file_.lines, measurement_, edge);
    const bool observed = is_next(file_.observation_lines, observation_, edge);
    if ((measured && components_.rejected[measurement_++]) ||
        (observed && components_.rejected_observations[observation_++])) {
      return copy(notes_, edge.source, "# rejected: ");
    }
    if (frame_.options.bare && !measured && !observed) return;
    // The reader never interpreted a self loop, so it may make no sense.
    if (g2o_reads(edge) || edge.ids[0] == edge.ids[1]) return copy_record(edge);
    if (edge.tag->dialect == Dialect::switchable || edge.tag->dialect == Dialect::max_mixture) {
      copy(notes_, edge.source, "# was: ");  // the only trace of its switch or weight
    } else {
      keep_comment(edge);
    }
    append_edge<d>(out_, edge.ids[0], edge.ids[1], *pose_of<d>(edge),
                   interpreter_.written_information(edge));
    keep_link_type(edge);
  }

  /// Any measurement but a plain relative pose.
  void rewrite_other(const Record& record, bool ends_at_landmark, bool is_rejected) {
    const Tag& tag = *record.tag;
    std::vector<Id> ids = record.ids;
    const int target = tag.vertex_fields() - 1;
    if (target > 0) declare(ids[0]);
    if (ends_at_landmark) {
      declare_landmark(ids[target]);
      ids[target] = frame_.written_id(ids[target]);
    } else {
      declare(ids[target]);
    }
    if (is_rejected) return copy(notes_, record.source, "# rejected: ");
    const bool foreign = tag.dialect != Dialect::g2o;  // a sighting by iSAM or GTSAM
    if (foreign && d == 3) ids.push_back(free_mount());
    for (std::size_t k = target + 1; k < ids.size(); ++k) declare_mount(ids[k]);
    if (g2o_reads(record) && ids == record.ids) return copy_record(record);
    keep_comment(record);
    out_ += foreign ? (d == 2 ? "EDGE_SE2_XY" : "EDGE_SE3_TRACKXYZ") : tag.name;
    for (const Id id : ids) append_field(out_, id);
    if (foreign) append_point<d>(out_, pose_of<d>(record)->translation());
    for (int k = 0; !foreign && k < tag.pose_fields(); ++k) append_field(out_, record.numbers[k]);
    append_triangle(out_, interpreter_.written_information(record), foreign ? d : tag.freedom());
    keep_link_type(record);
  }

  Id free_mount() const {
    Id id = 0;
    while (frame_.given.mounts.count(id) > 0) ++id;
    return id;
  }

  const GraphFile<d>& file_;
  FileFrame<d> frame_;
  const FileComponents<d>& components_;
  EdgeInterpreter<d> interpreter_;
  std::vector<bool> written_;  ///< the poses, and then the landmarks
  std::set<Id> mounts_;        ///< that are written
  std::size_t measurement_ = 0;
  std::size_t observation_ = 0;
  std::size_t residual_ = 0;
  std::string out_;
  std::string notes_;
};

}  // namespace specsync::detail
