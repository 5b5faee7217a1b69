#pragma once

#include <specsync/io.hpp>
#include <specsync/marginalize.hpp>
#include <specsync/online_file.hpp>
#include <string>
#include <vector>

#include "arguments.hpp"
#include "common/text.hpp"
#include "extras.hpp"
#include "report.hpp"

namespace examples {

/// A file's measurements. The reports, the plot and the trajectories see them as those of `file`.
/// This is for rigid ones, and has a seam wherever those of similarities differ.
template <int d>
class Records {
 public:
  explicit Records(specsync::GraphFile<d>& read) : file(read) {}
  Records(const Records&) = delete;
  Records& operator=(const Records&) = delete;
  virtual ~Records() = default;

  specsync::GraphFile<d>& file;

  /// The one to solve.
  virtual specsync::PoseGraph<d>& graph() { return file.graph; }

  virtual void load(specsync::OnlineSolver<d>& solver, const std::string& path) const {
    if constexpr (has_extras) specsync::load(solver, path, specsync::with_ranges_and_bearings);
  }

  /// Of the file's relative poses.
  virtual specsync::Handle add_edge(specsync::OnlineSolver<d>& solver, std::size_t k) const {
    return solver.add(file.graph.measurements()[k], file.graph.information(k));
  }

  /// What else is known of that range of poses, beside the file's observations.
  virtual void add_priors(specsync::OnlineSolver<d>& /*solver*/, specsync::Id /*first*/,
                          specsync::Id /*last*/) const {}

  /// Puts the result of graph() in the terms of `file`.
  virtual void restate(specsync::Result<d>& /*result*/) {}

  /// The same for a replay, whose graph is returned in those terms too.
  virtual specsync::PoseGraph<d> restate(specsync::PoseGraph<d> own,
                                         specsync::Result<d>& /*result*/) {
    return own;
  }

  virtual std::string format_covariances(const specsync::Result<d>& result,
                                         const specsync::WriteOptions& writing) const {
    return specsync::format_covariances(file, result, writing);
  }

  /// For -o. What it loses goes to the file's warnings.
  virtual std::string format_whole(const specsync::Result<d>& result, const Arguments& arguments) {
    const specsync::GraphFormat format = specsync::format_for(arguments.output, file);
    warn(specsync::output_warnings(file, format));
    const specsync::WriteOptions writing{{}, arguments.rotation_averaging, {}, arguments.bare};
    if (format == specsync::GraphFormat::pyfg) return specsync::format_pyfg(file, result, writing);
    return format == specsync::GraphFormat::open3d ? specsync::format_open3d(file, result, writing)
                                                   : specsync::format_graph(file, result, writing);
  }

  /// The same where the input's text cannot serve: after --keep-every, or a replay of a part.
  std::string format_remainder(const specsync::Result<d>& result, const Arguments& arguments) {
    specsync::PoseMap<d> poses =
        specsync::in_file_frame(file, result.poses(), write_options(result, arguments));
    std::vector<specsync::Id> going;
    for (std::size_t k = 0; k < result.ids.size(); ++k) {
      if (k % arguments.keep_every.value_or(1) == 0) continue;
      going.push_back(result.ids[k]);
      poses.erase(going.back());
    }
    std::string lines = format_without(going, poses, result, arguments);
    if (specsync::format_for(arguments.output) == specsync::GraphFormat::open3d) return lines;
    for (const auto& vertex : file.frame_vertices) {
      if (poses.count(vertex.first) > 0) lines += text("FIX ", vertex.first, '\n');
    }
    for (std::size_t at = 0; arguments.bare && (at = lines.find('#', at)) != std::string::npos;) {
      lines.erase(at, lines.find('\n', at) + 1 - at);
    }
    return lines;
  }

 protected:
  void warn(const std::vector<specsync::Warning>& warnings) {
    file.warnings.insert(file.warnings.end(), warnings.begin(), warnings.end());
  }

 private:
  virtual std::string format_without(const std::vector<specsync::Id>& going,
                                     const specsync::PoseMap<d>& poses,
                                     const specsync::Result<d>& result,
                                     const Arguments& arguments) {
    specsync::PoseGraph<d> left;
    if constexpr (has_extras) left = specsync::marginalized(file.graph, result, going);
    const specsync::GraphFormat format = specsync::format_for(arguments.output);
    warn(specsync::output_warnings(left, format));
    if (format == specsync::GraphFormat::open3d) return specsync::format_open3d(left, poses);
    if (d == 3 && arguments.reading.rotation_error == specsync::RotationError::quaternion) {
      warn({{specsync::WarningKind::converted_tags, 1, 0,
             "the output's information refers to the rotation vector, and not to the quaternion as "
             "the input's does"}});
    }
    return specsync::format_graph(left, poses, specsync::landmarks_in_file_frame(file, result));
  }
};

}  // namespace examples
