#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <filesystem>
#include <new>
#include <optional>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#include "specsync/detail/io/graph_text.hpp"
#include "specsync/detail/io/open3d_writer.hpp"
#include "specsync/detail/io/other_formats.hpp"
#include "specsync/detail/io/pyfg_writer.hpp"
#include "specsync/detail/io/reader.hpp"
#include "specsync/detail/io/text_file.hpp"
#include "specsync/detail/io/times.hpp"
#include "specsync/detail/io/writer.hpp"
#include "specsync/detail/io/writer_warnings.hpp"
#include "specsync/graph_file.hpp"
#include "specsync/result.hpp"
#include "specsync/staged_file.hpp"

// g2o, TORO, iSAM, Vertigo, 1DSfM, Open3D and PyFactorGraph files; docs/formats.md has the rules.
// All faults throw FileError.

namespace specsync {
namespace detail {

inline AnyGraphFile read_tagged(std::string text, const std::string& name,
                                const ReadOptions& options) {
  if (dimension_of(text, name) != 3) {
    return read_records<2>(std::move(text), name, options, Source::poses);
  }
  return read_records<3>(std::move(text), name, options, Source::poses);
}

inline AnyGraphFile read_pyfg(std::string text, const std::string& name, bool poses_only) {
  AnyGraphFile file = read_tagged(PyfgConverter(text, name).records, name,
                                  {Noise::covariance, RotationError::angle, poses_only});
  std::visit([&](auto& own) { own.pyfg_text = std::move(text); }, file);
  return file;
}

/// In lower case.
inline std::string extension_of(const std::filesystem::path& path) {
  std::string extension = path.extension().string();
  for (char& c : extension) c = c >= 'A' && c <= 'Z' ? static_cast<char>(c - 'A' + 'a') : c;
  return extension;
}

}  // namespace detail

/// Reads a graph from the bytes of a file. `name` appears in messages.
inline AnyGraphFile parse_graph(std::string bytes, const std::string& name,
                                const ReadOptions& options = {}) {
  try {
    std::string text = detail::decode(std::move(bytes), name);
    if (detail::is_json(text, name)) return detail::read_open3d(text, name, options.poses_only);
    if (detail::is_pyfg(text, name)) {
      return detail::read_pyfg(std::move(text), name, options.poses_only);
    }
    if (detail::is_epipolar_list(text)) {
      return detail::read_records<3>(detail::epipolar_list_as_g2o(text, name), name, {},
                                     detail::Source::rotations);
    }
    return detail::read_tagged(std::move(text), name, options);
  } catch (const std::bad_alloc&) {
    throw FileError(name + ": there is not enough memory to read it");
  }
}

/// A file that has been read but not parsed, so that its kind can choose the parser.
struct GraphBytes {
  std::string name;
  std::string text;  ///< as UTF-8

  /// The path "-" is standard input.
  explicit GraphBytes(const std::filesystem::path& path)
      : name(detail::display_name(path)), text(detail::decode(detail::read_bytes(path), name)) {}

  /// Whether it is for parse_similarity_graph(), since parse_graph() would skip edges of it.
  bool has_similarities() const {
    return !detail::is_json(text, name) && detail::has_similarity_edges(text, name);
  }
};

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

/// The usable vertices, world_T_body, of a file that has been read. Of repeated ones the first
/// counts.
template <int d>
PoseMap<d> vertices(const GraphFile<d>& file) {
  return detail::scan_vertices<d>(file.text, file.name).poses;
}

/// The same for its landmarks.
template <int d>
LandmarkMap<d> landmark_vertices(const GraphFile<d>& file) {
  return detail::scan_vertices<d>(file.text, file.name).landmarks;
}

/// The usable vertices of a file that need not have edges, such as a ground truth.
template <int d>
PoseMap<d> read_poses(const std::filesystem::path& path) {
  const std::string name = detail::display_name(path);
  std::string text = detail::decode(detail::read_bytes(path), name);
  if (detail::is_json(text, name)) text = detail::Open3dParser(text, name).records;
  if (detail::is_pyfg(text, name)) text = detail::PyfgConverter(text, name).records;
  PoseMap<d> poses = detail::scan_vertices<d>(text, name).poses;
  if (poses.empty()) throw FileError(detail::text(name, ": holds no usable ", d, "D vertex"));
  return poses;
}

/// Each measurement's whole information matrix, for a solver downstream. The translation comes
/// first, and the rotation block refers to the rotation vector in radians. It is as the file has
/// it, and so may be indefinite.
template <int d>
std::vector<Information<d>> information_matrices(const GraphFile<d>& file) {
  std::vector<Information<d>> matrices;
  matrices.reserve(file.graph.size());
  for (std::size_t k = 0; k < file.graph.size(); ++k) matrices.push_back(file.graph.information(k));
  return matrices;
}

/// Moves each component rigidly so that its FIX vertex, else its lowest id, keeps the pose that the
/// file gave it. One with priors or fixed vertices is in that frame already.
template <int d>
PoseMap<d> in_file_frame(const GraphFile<d>& file, PoseMap<d> poses,
                         const WriteOptions& options = {}) {
  return detail::FileFrame<d>(file, options, std::move(poses), {}).poses;
}

/// The same for a result's landmarks.
template <int d>
LandmarkMap<d> landmarks_in_file_frame(const GraphFile<d>& file, const Result<d>& result,
                                       const WriteOptions& options = {}) {
  return detail::frame_of(file, result, options).landmarks;
}

/// The file as g2o text with `poses`, in the file's frame, as its vertices. Each landmark is put
/// where they see it. Other lines are kept.
template <int d>
std::string format_graph(const GraphFile<d>& file, PoseMap<d> poses,
                         const WriteOptions& options = {}) {
  return detail::GraphRewriter<d>(file, detail::FileFrame<d>(file, options, std::move(poses), {}))
      .run();
}

/// The same with a result's poses and landmarks, and with what it rejected as comments.
template <int d>
std::string format_graph(const GraphFile<d>& file, const Result<d>& result,
                         const WriteOptions& options = {}) {
  return detail::GraphRewriter<d>(file, detail::frame_of(file, result, options)).run();
}

/// A graph built in memory as g2o text. In 2D, g2o has no record for a direction prior, so that
/// throws InputError. output_warnings() tells what else is lost, and so does a comment in the text.
/// A landmark that is not given is put where its first measurement allows.
template <int d>
std::string format_graph(const PoseGraph<d>& graph, const PoseMap<d>& poses,
                         const LandmarkMap<d>& landmarks = {}) {
  const std::string records = detail::GraphText<d>(graph, poses, landmarks).run();
  const Warning lost = detail::losses_of(graph, GraphFormat::g2o);
  const std::string comment = lost.count > 0 ? detail::text("# Warning: ", lost.message, '\n') : "";
  // Some readers stop at a comment, so it comes first only if measurements are missing.
  return graph.residual_count() > detail::count_ranges_and_bearings(graph) ? comment + records
                                                                           : records + comment;
}

/// The same three as Open3D's JSON, which has only poses and relative poses. What is rejected is
/// left out, and what is trusted or odometry is not `uncertain`.
template <int d>
std::string format_open3d(const GraphFile<d>& file, PoseMap<d> poses,
                          const WriteOptions& options = {}) {
  return detail::open3d_text(file, detail::FileFrame<d>(file, options, std::move(poses), {}));
}

template <int d>
std::string format_open3d(const GraphFile<d>& file, const Result<d>& result,
                          const WriteOptions& options = {}) {
  return detail::open3d_text(file, detail::frame_of(file, result, options));
}

template <int d>
std::string format_open3d(const PoseGraph<d>& graph, const PoseMap<d>& poses,
                          const LandmarkMap<d>& /*landmarks*/ = {}) {
  return detail::Open3dText<d>(graph, poses, {}).run();
}

/// A file that was read as PyFactorGraph's in that format again, with its names and its times. Any
/// other throws InputError.
template <int d>
std::string format_pyfg(const GraphFile<d>& file, PoseMap<d> poses,
                        const WriteOptions& options = {}) {
  return detail::pyfg_text(file, detail::FileFrame<d>(file, options, std::move(poses), {}));
}

template <int d>
std::string format_pyfg(const GraphFile<d>& file, const Result<d>& result,
                        const WriteOptions& options = {}) {
  return detail::pyfg_text(file, detail::frame_of(file, result, options));
}

/// Open3D's for a name that ends in .json, in any letter case, and else g2o.
inline GraphFormat format_for(const std::filesystem::path& path) {
  return detail::extension_of(path) == ".json" ? GraphFormat::open3d : GraphFormat::g2o;
}

/// The same for writing that file. One of PyFactorGraph's stays so, if the name ends in .pyfg.
template <int d>
GraphFormat format_for(const std::filesystem::path& path, const GraphFile<d>& file) {
  const bool stays = !file.pyfg_text.empty() && detail::extension_of(path) == ".pyfg";
  return stays ? GraphFormat::pyfg : format_for(path);
}

/// What a file cannot hold of a graph built in memory, such as the caller's residuals and kernels.
template <int d>
std::vector<Warning> output_warnings(const PoseGraph<d>& graph,
                                     GraphFormat format = GraphFormat::g2o) {
  return detail::those_that_apply(
      {format == GraphFormat::open3d ? detail::renumbering_for_open3d<d>(graph, {}) : Warning{},
       detail::losses_of(graph, format)});
}

/// What changes, beyond the vertices, when a file is written.
template <int d>
std::vector<Warning> output_warnings(const GraphFile<d>& file,
                                     GraphFormat format = GraphFormat::g2o) {
  if (format == GraphFormat::pyfg) return {};
  return format == GraphFormat::open3d ? detail::warnings_on_writing_open3d(file)
                                       : detail::warnings_on_writing(file);
}

/// One line for each vertex: POSE or LANDMARK, its id in the written graph, and the upper triangle
/// of its covariance. Those in the world's axes are in the written graph's. The result must have
/// covariances.
template <int d>
SPECSYNC_DETAIL_COLD std::string format_covariances(const GraphFile<d>& file,
                                                    const Result<d>& result,
                                                    const WriteOptions& options = {}) {
  if (!result.covariances) {
    throw InputError("the result has no covariances; set Options::covariances");
  }
  std::string text;
  const bool in_world = result.covariance_frame == CovarianceFrame::world;
  std::optional<detail::FileFrame<d>> frame;
  if (in_world || !result.landmark_ids.empty()) {
    frame.emplace(detail::frame_of(file, result, options));
  }
  for (const Id id : result.ids) {
    const Covariance<pose_freedom<d>> covariance = result.covariances->pose(id);
    detail::append_covariance(
        text, "POSE", id,
        in_world ? detail::turned<d>(frame->turn_of_pose(id), covariance) : covariance);
  }
  for (const Id id : result.landmark_ids) {
    detail::append_covariance(
        text, "LANDMARK", frame->written_id(id),
        detail::turned<d>(frame->turn_of_landmark(id), result.covariances->landmark(id)));
  }
  return text;
}

/// The times of the poses with these ids, which ascend, as Result::ids do. The file has columns of
/// ids and times. Or else it has one line for each pose: a time, or a pose in TUM's format.
inline TimeMap read_times(const std::filesystem::path& path, const std::vector<Id>& ids) {
  const std::string name = detail::display_name(path);
  return detail::TimesReader(detail::decode(detail::read_bytes(path), name), name).times_of(ids);
}

/// One line for each world_T_body, by ascending id. Planar poses lie at z = 0. Without `times`, the
/// TUM format has the ids as times, or smaller numbers if doubles cannot tell those apart.
template <int d>
std::string format_trajectory(const PoseMap<d>& poses,
                              TrajectoryFormat format = TrajectoryFormat::tum,
                              const TimeMap& times = {}) {
  std::vector<Id> ids;
  for (const auto& entry : poses) ids.push_back(entry.first);
  const std::vector<Id> stamps = detail::distinct_stamps(std::move(ids));
  auto stamp = stamps.begin();
  std::string text;
  for (const auto& [id, pose] : poses) {
    if (times.empty()) {
      detail::append_trajectory_line<d>(text, *stamp++, pose, format);
      continue;
    }
    const auto time = times.find(id);
    if (time == times.end() || !detail::is_finite(time->second)) {
      throw InputError(detail::text("pose ", id, " has no finite time"));
    }
    detail::append_trajectory_line<d>(text, time->second, pose, format);
  }
  return text;
}

/// Writes format_graph(graph, arguments...), or another format as format_for() says. It replaces
/// the file atomically. For a PoseGraph it returns output_warnings(): what the file has lost.
template <class Graph, class... Arguments>
auto write_graph(const std::filesystem::path& path, const Graph& graph, Arguments&&... arguments) {
  if constexpr (std::is_base_of_v<GraphFile<2>, Graph> || std::is_base_of_v<GraphFile<3>, Graph>) {
    if (format_for(path, graph) == GraphFormat::pyfg) {
      return StagedFile(path, format_pyfg(graph, std::forward<Arguments>(arguments)...)).commit();
    }
  }
  StagedFile(path, format_for(path) == GraphFormat::open3d
                       ? format_open3d(graph, std::forward<Arguments>(arguments)...)
                       : format_graph(graph, std::forward<Arguments>(arguments)...))
      .commit();
  if constexpr (std::is_base_of_v<PoseGraph<2>, Graph> || std::is_base_of_v<PoseGraph<3>, Graph>) {
    return output_warnings(graph, format_for(path));
  }
}

// The tests and examples share one compiled copy.
#ifdef SPECSYNC_DETAIL_EXTERN_FILES
// NOLINTBEGIN(bugprone-macro-parentheses): `declare` is a keyword or two
#define SPECSYNC_DETAIL_FILE_TEMPLATES(declare, d)                                                 \
  declare GraphFile<d> detail::read_records(std::string, const std::string&, const ReadOptions&,   \
                                            detail::Source);                                       \
  declare class detail::TypedResidual<d, Range<d>>;                                                \
  declare class detail::TypedResidual<d, PoseRange<d>>;                                            \
  declare class detail::TypedResidual<d, Bearing<d>>;                                              \
  declare PoseMap<d> vertices(const GraphFile<d>&);                                                \
  declare PoseMap<d> read_poses<d>(const std::filesystem::path&);                                  \
  declare PoseMap<d> in_file_frame(const GraphFile<d>&, PoseMap<d>, const WriteOptions&);          \
  declare LandmarkMap<d> landmarks_in_file_frame(const GraphFile<d>&, const Result<d>&,            \
                                                 const WriteOptions&);                             \
  declare std::string format_graph(const GraphFile<d>&, PoseMap<d>, const WriteOptions&);          \
  declare std::string format_graph(const GraphFile<d>&, const Result<d>&, const WriteOptions&);    \
  declare std::string format_graph(const PoseGraph<d>&, const PoseMap<d>&, const LandmarkMap<d>&); \
  declare std::string format_pyfg(const GraphFile<d>&, const Result<d>&, const WriteOptions&);     \
  declare std::string format_open3d(const GraphFile<d>&, PoseMap<d>, const WriteOptions&);         \
  declare std::string format_open3d(const GraphFile<d>&, const Result<d>&, const WriteOptions&);   \
  declare std::string format_open3d(const PoseGraph<d>&, const PoseMap<d>&,                        \
                                    const LandmarkMap<d>&);                                        \
  declare std::vector<Warning> output_warnings(const GraphFile<d>&, GraphFormat);                  \
  declare std::vector<Warning> output_warnings(const PoseGraph<d>&, GraphFormat);                  \
  declare std::string format_covariances(const GraphFile<d>&, const Result<d>&,                    \
                                         const WriteOptions&);                                     \
  declare std::string format_trajectory<d>(const PoseMap<d>&, TrajectoryFormat, const TimeMap&)
// NOLINTEND(bugprone-macro-parentheses)
SPECSYNC_DETAIL_FILE_TEMPLATES(extern template, 2);
SPECSYNC_DETAIL_FILE_TEMPLATES(extern template, 3);
#endif

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
