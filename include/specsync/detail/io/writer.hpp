#pragma once

#include <array>
#include <charconv>
#include <cmath>
#include <map>
#include <string>
#include <utility>
#include <vector>

#include "specsync/detail/graph/disjoint_sets.hpp"
#include "specsync/detail/graph/id_index.hpp"
#include "specsync/detail/io/interpretation.hpp"

namespace specsync::detail {

/// A blank and the shortest digits that read back exactly.
template <class Number>
void append_field(std::string& out, Number value) {
  std::array<char, 32> digits{' '};
  out.append(digits.data(),
             std::to_chars(digits.data() + 1, digits.data() + digits.size(), value).ptr);
}

template <int d>
void append_pose(std::string& out, const Pose<d>& pose) {
  for (int k = 0; k < d; ++k) append_field(out, pose.translation()[k]);
  if constexpr (d == 2) {
    append_field(out, std::atan2(pose(1, 0), pose(0, 0)));
  } else {
    const Eigen::Quaterniond turn = Eigen::Quaterniond(pose.linear()).normalized();
    for (int k = 0; k < 4; ++k) {
      append_field(out, turn.w() < 0 ? -turn.coeffs()[k] : turn.coeffs()[k]);
    }
  }
}

template <int d>
void append_vertex(std::string& out, Id id, const Pose<d>& pose) {
  out += d == 2 ? "VERTEX_SE2" : "VERTEX_SE3:QUAT";
  append_field(out, id);
  append_pose(out, pose);
  out += '\n';
}

template <int d>
void append_edge(std::string& out, Id from, Id to, const Pose<d>& pose,
                 const Information<d>& information) {
  out += d == 2 ? "EDGE_SE2" : "EDGE_SE3:QUAT";
  append_field(out, from);
  append_field(out, to);
  append_pose(out, pose);
  for (int row = 0; row < pose_freedom<d>; ++row) {
    for (int col = row; col < pose_freedom<d>; ++col) append_field(out, information(row, col));
  }
  out += '\n';
}

template <int d>
std::vector<bool> rejection_mask(const PoseGraph<d>& graph, const WriteOptions& options) {
  std::vector<bool> rejected(graph.size());
  for (const std::size_t index : options.rejected) {
    require(index < graph.size(), "an index in rejected", index, "below the graph's size");
    rejected[index] = true;
  }
  return rejected;
}

template <int d>
void move_to_file_frame(const GraphFile<d>& file, const WriteOptions& options, PoseMap<d>& poses) {
  const IdIndex index(file.graph);
  for (const Id id : index.ids()) {
    if (poses.count(id) == 0) throw InputError(text("the poses to write lack id ", id));
  }
  DisjointSets sets(index.size());
  const std::vector<bool> rejected = rejection_mask(file.graph, options);
  for (std::size_t k = 0; k < file.graph.size(); ++k) {
    const auto& edge = file.graph.measurements()[k];
    if (!rejected[k]) sets.join(index[edge.from], index[edge.to]);
  }

  const Vertices<d> given = scan_vertices<d>(file.text, file.name);
  const auto given_pose = [&](Id id) {
    const auto found = given.poses.find(id);
    return found == given.poses.end() ? Pose<d>::Identity() : found->second;
  };
  std::map<int, Id> fixed;  // by component
  for (const Id id : given.fixed) {
    if (index[id] != IdIndex::absent) fixed.emplace(sets.find(index[id]), id);
  }
  std::map<int, Pose<d>> motions;
  for (int i = 0; i < index.size(); ++i) {
    const int root = sets.find(i);  // the lowest id, so it comes first
    const Id id = index.ids()[i];
    const Id anchor = fixed.count(root) > 0 ? fixed[root] : index.ids()[root];
    if (root == i) motions[root] = given_pose(anchor) * poses[anchor].inverse();
    Pose<d>& pose = poses[id];
    pose = id == anchor ? given_pose(id) : motions[root] * pose;
    if (options.keep_positions) pose.translation() = given_pose(id).translation();
  }
}

/// Writes a file again with new vertices. An edge that g2o can already read is copied as it is.
template <int d>
class GraphRewriter {
 public:
  GraphRewriter(const GraphFile<d>& file, PoseMap<d> poses, const WriteOptions& options)
      : file_(file),
        poses_(std::move(poses)),
        rejected_(rejection_mask(file.graph, options)),
        interpreter_(file.text, file.name, file.options),
        index_(file.graph),
        written_(index_.size()) {}

  std::string run() {
    out_.reserve(file_.text.size() + 64 * d * poses_.size());
    for (RecordScanner scanner(file_.text, file_.name); scanner.next();) {
      const Record& record = scanner.record();
      if (is_vertex<d>(record)) {
        rewrite_vertex(record);
      } else if (record.is(Role::edge) && !record.negative_id) {
        rewrite_edge(record);
      } else if (record.is(Role::fix)) {
        rewrite_fix(record);
      } else {
        copy(record.source);
      }
    }
    return std::move(out_);
  }

 private:
  void copy(std::string_view lines, const char* prefix = "") {
    for (bool last = false; !last;) {
      const std::size_t end = lines.find('\n');
      last = end == std::string_view::npos;
      out_.append(prefix).append(lines.substr(0, end)) += '\n';
      if (!last) lines.remove_prefix(end + 1);
    }
  }

  /// For a record that is spelled anew.
  void keep_comment(const Record& record) {
    for (std::string_view rest = record.source; rest.find('#') != std::string_view::npos;) {
      rest.remove_prefix(rest.find('#'));
      const std::string_view comment = rest.substr(0, rest.find_first_of("\r\n"));
      copy(comment);
      rest.remove_prefix(comment.size());
    }
  }

  /// g2o needs a vertex before its first use, and only once.
  void declare(Id id) {
    if (index_[id] == IdIndex::absent || written_[index_[id]]) return;
    written_[index_[id]] = true;
    append_vertex(out_, id, poses_.at(id));
  }

  static bool is_g2o(const Record& record) {
    return record.plain && record.tag->dialect == Dialect::g2o;
  }

  void rewrite_vertex(const Record& vertex) {
    const auto pose = pose_of<d>(vertex);
    const bool estimated = index_[vertex.ids[0]] != IdIndex::absent;
    if (!estimated && (is_g2o(vertex) || !pose)) return copy(vertex.source);
    keep_comment(vertex);
    if (estimated) return declare(vertex.ids[0]);
    append_vertex(out_, vertex.ids[0], *pose);
  }

  void rewrite_fix(const Record& fix) {
    for (const Id id : fix.ids) declare(id);
    if (fix.plain) return copy(fix.source);
    keep_comment(fix);
    out_ += "FIX";
    for (const Id id : fix.ids) append_field(out_, id);
    out_ += '\n';
  }

  void rewrite_edge(const Record& edge) {
    declare(edge.ids[0]);
    declare(edge.ids[1]);
    const bool measured =
        measurement_ < file_.lines.size() && file_.lines[measurement_] == edge.line;
    if (measured && rejected_[measurement_++]) return copy(edge.source, "# rejected: ");
    const bool g2o_reads_it = is_g2o(edge) && edge.noise_fields() == edge.tag->triangle_fields() &&
                              file_.options.noise == Noise::information;
    // The reader never interpreted a self loop, so it may make no sense.
    if (g2o_reads_it || edge.ids[0] == edge.ids[1]) return copy(edge.source);
    if (edge.tag->dialect == Dialect::switchable) {
      copy(edge.source, "# was: ");  // the only trace of its switch
    } else {
      keep_comment(edge);
    }
    append_edge<d>(out_, edge.ids[0], edge.ids[1], *pose_of<d>(edge),
                   interpreter_.written_information(edge));
  }

  const GraphFile<d>& file_;
  PoseMap<d> poses_;
  std::vector<bool> rejected_;
  EdgeInterpreter<d> interpreter_;
  IdIndex index_;
  std::vector<bool> written_;
  std::size_t measurement_ = 0;
  std::string out_;
};

}  // namespace specsync::detail
