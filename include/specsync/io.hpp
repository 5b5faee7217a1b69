#pragma once

#include <filesystem>
#include <new>
#include <string>
#include <utility>
#include <vector>

#include "specsync/detail/io/reader.hpp"
#include "specsync/detail/io/text_file.hpp"
#include "specsync/detail/io/writer.hpp"
#include "specsync/graph_file.hpp"
#include "specsync/staged_file.hpp"

// g2o, TORO, iSAM and Vertigo files; docs/formats.md has the rules. All faults throw FileError.

namespace specsync {

/// Reads a graph from the bytes of a file. `name` appears in messages.
inline AnyGraphFile parse_graph(std::string bytes, const std::string& name,
                                const ReadOptions& options = {}) {
  try {
    std::string text = detail::decode(std::move(bytes), name);
    if (detail::dimension_of(text, name) == 2) {
      return detail::GraphReader<2>(std::move(text), name, options).read();
    }
    return detail::GraphReader<3>(std::move(text), name, options).read();
  } catch (const std::bad_alloc&) {
    throw FileError(name + ": there is not enough memory to read it");
  }
}

/// Reads a 2D or 3D graph, whichever the file holds. The path "-" is standard input.
inline AnyGraphFile read_any_graph(const std::filesystem::path& path,
                                   const ReadOptions& options = {}) {
  return parse_graph(detail::read_bytes(path), detail::display_name(path), options);
}

template <int d>
GraphFile<d> read_graph(const std::filesystem::path& path, const ReadOptions& options = {}) {
  AnyGraphFile file = read_any_graph(path, options);
  if (auto* wanted = std::get_if<GraphFile<d>>(&file)) return std::move(*wanted);
  throw FileError(detail::text(path.string(), ": holds a ", 5 - d, "D graph, not a ", d, "D one"));
}

/// The usable vertices of a file that has been read. Of repeated ones the first counts.
template <int d>
PoseMap<d> vertices(const GraphFile<d>& file) {
  return detail::scan_vertices<d>(file.text, file.name).poses;
}

/// The usable vertices of a file that need not have edges, such as a ground truth.
template <int d>
PoseMap<d> read_poses(const std::filesystem::path& path) {
  const std::string name = detail::display_name(path);
  PoseMap<d> poses =
      detail::scan_vertices<d>(detail::decode(detail::read_bytes(path), name), name).poses;
  if (poses.empty()) throw FileError(detail::text(name, ": holds no usable ", d, "D vertex"));
  return poses;
}

/// Each measurement's whole information matrix, for a solver downstream. Its rotation block refers
/// to the rotation vector. It is as the file has it, and so may be indefinite.
template <int d>
std::vector<Information<d>> information_matrices(const GraphFile<d>& file) {
  std::vector<Information<d>> matrices;
  detail::EdgeInterpreter<d> interpreter(file.text, file.name, file.options);
  for (detail::RecordScanner scanner(file.text, file.name);
       matrices.size() < file.lines.size() && scanner.next();) {
    if (scanner.record().line != file.lines[matrices.size()]) continue;
    matrices.push_back(interpreter.information(scanner.record()));
  }
  return matrices;
}

/// Moves each component rigidly so that its FIX vertex, else its lowest id, keeps the pose that the
/// file gave it.
template <int d>
PoseMap<d> in_file_frame(const GraphFile<d>& file, PoseMap<d> poses,
                         const WriteOptions& options = {}) {
  detail::move_to_file_frame(file, options, poses);
  return poses;
}

/// The file as g2o text with `poses`, in the file's frame, as its vertices. Other lines are kept.
template <int d>
std::string format_graph(const GraphFile<d>& file, PoseMap<d> poses,
                         const WriteOptions& options = {}) {
  return detail::GraphRewriter<d>(file, in_file_frame(file, std::move(poses), options), options)
      .run();
}

/// A graph built in memory as g2o text, with information matrices that give back its weights.
template <int d>
std::string format_graph(const PoseGraph<d>& graph, const PoseMap<d>& poses) {
  std::string text;
  for (const auto& [id, pose] : poses) detail::append_vertex(text, id, pose);
  for (const auto& edge : graph.measurements()) {
    Information<d> information = (d - 1) * edge.weights.kappa * Information<d>::Identity();
    information.diagonal().template head<d>().setConstant(edge.weights.tau);
    detail::append_edge<d>(text, edge.from, edge.to, make_pose<d>(edge.rotation, edge.translation),
                           information);
  }
  return text;
}

/// Writes format_graph(arguments...) and replaces the file atomically.
template <class... Arguments>
void write_graph(const std::filesystem::path& path, Arguments&&... arguments) {
  StagedFile(path, format_graph(std::forward<Arguments>(arguments)...)).commit();
}

}  // namespace specsync
