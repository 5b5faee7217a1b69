#pragma once

#include <set>
#include <string>
#include <vector>

#include "specsync/detail/io/file_frame.hpp"
#include "specsync/detail/io/pyfg_reader.hpp"

namespace specsync::detail {

/// The lines of the measurements that are rejected.
template <int d>
std::set<std::size_t> rejected_lines(const GraphFile<d>& file, const WriteOptions& options) {
  std::set<std::size_t> lines;
  for (const std::size_t k : options.rejected) lines.insert(file.lines[k]);
  for (const std::size_t k : options.rejected_observations) lines.insert(file.observation_lines[k]);
  for (const std::size_t k : options.rejected_residuals) lines.insert(file.residual_lines[k]);
  return lines;
}

/// A PyFactorGraph file again, with new vertices. Those that it lacks come first, at the time 0.
template <int d>
SPECSYNC_DETAIL_COLD std::string pyfg_text(const GraphFile<d>& file, const FileFrame<d>& frame) {
  if (file.pyfg_text.empty()) throw InputError(file.name + ": is not in PyFactorGraph's format");
  std::string out;
  const auto append_vertex = [&](Id id, bool is_pose, std::string_view time) {
    const std::string name = text(' ', letter_of(id), id & ((Id{1} << symbol_shift) - 1));
    if (is_pose) {
      out.append(d == 2 ? "VERTEX_SE2 " : "VERTEX_SE3:QUAT ").append(time) += name;
      append_pose(out, frame.poses.at(id));
    } else {
      out.append(d == 2 ? "VERTEX_XY" : "VERTEX_XYZ") += name;
      append_point<d>(out, frame.landmarks.at(id));
    }
  };
  const auto append_missing = [&](const IdIndex& used, const auto& given, bool is_pose) {
    for (const Id id : used.ids()) {
      if (given.count(id) > 0) continue;
      append_vertex(id, is_pose, "0");
      out += '\n';
    }
  };
  append_missing(frame.components.poses, frame.given.poses, true);
  append_missing(frame.components.landmarks, frame.given.landmarks, false);
  const std::set<std::size_t> rejected = rejected_lines(file, frame.options);
  const bool bare = frame.options.bare;
  std::string notes;
  for (PyfgScanner scanner(file.pyfg_text, file.name); scanner.next();) {
    if (rejected.count(scanner.line) > 0) {
      notes.append("# rejected: ").append(scanner.source) += '\n';
      continue;
    }
    if (scanner.tag == nullptr) {
      if (!bare) out.append(scanner.source) += '\n';
      continue;
    }
    const bool is_pose = scanner.tag->role == Role::vertex;
    const IdIndex& used = is_pose ? frame.components.poses : frame.components.landmarks;
    if ((is_pose || scanner.tag->role == Role::landmark) && used[scanner.id(0)] != absent) {
      append_vertex(scanner.id(0), is_pose, scanner.fields[1]);
    } else {
      out += scanner.tag->name;  // its own reader takes only single blanks
      for (std::size_t k = 1; k < scanner.fields.size(); ++k) (out += ' ') += scanner.fields[k];
    }
    if (!bare && !scanner.comment().empty()) (out += ' ') += scanner.comment();
    out += '\n';
  }
  return bare ? out : out + notes;
}

}  // namespace specsync::detail
