#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <filesystem>
#include <new>
#include <string>
#include <utility>
#include <vector>

#include "specsync/detail/io/similarity_reader.hpp"
#include "specsync/detail/io/similarity_writer.hpp"
#include "specsync/io.hpp"
#include "specsync/similarity_file.hpp"

// g2o's files of similarities; docs/similarities.md has the rules. All faults of a file throw
// FileError.

namespace specsync {

/// From the bytes of a file. `name` appears in messages.
inline SimilarityFile parse_similarity_graph(std::string bytes, const std::string& name,
                                             const ReadOptions& options = {}) try {
  return detail::SimilarityReader(detail::decode(std::move(bytes), name), name).read(options);
} catch (const std::bad_alloc&) {
  throw FileError(name + ": there is not enough memory to read it");
}

/// The path "-" is standard input.
inline SimilarityFile read_similarity_graph(const std::filesystem::path& path,
                                            const ReadOptions& options = {}) {
  return parse_similarity_graph(detail::read_bytes(path), detail::display_name(path), options);
}

/// The graph as SimilarityFile::rigid has it: with a relative pose for each similarity, in the unit
/// of its first pose and with the default weights. It tells what is joined to what.
inline PoseGraph<3> without_scales(const PoseGraph<3>& graph) {
  return detail::rigid_graph_of(graph);
}

namespace detail {

/// With what the result has rejected, as indices into the rigid graph.
inline WriteOptions with_rejected(WriteOptions options, const SimilarityFile& file,
                                  const Result<3>& result) {
  for (const std::size_t k : result.rejected_residuals) {
    if (k < file.rigid.lines.size()) options.rejected.push_back(k);
  }
  for (const std::size_t k : result.rejected_observations) {
    options.rejected_observations.push_back(k);
  }
  return options;
}

}  // namespace detail

/// As for a GraphFile. The result has the file's scale already.
inline SimilarityMap in_file_frame(const SimilarityFile& file, const Result<3>& result) {
  SimilarityMap all;
  for (const auto& [id, pose] :
       in_file_frame(file.rigid, result.poses(), detail::with_rejected({}, file, result))) {
    all.emplace_hint(all.end(), id, Similarity{pose, result.scale(id)});
  }
  return all;
}

/// The file with the result's vertices, in its frame, and with what was rejected as comments.
inline std::string format_graph(const SimilarityFile& file, const Result<3>& result,
                                const WriteOptions& options = {}) {
  return detail::rewritten(file, in_file_frame(file, result),
                           detail::with_rejected(options, file, result));
}

/// What format_similarity_graph() loses.
inline std::vector<Warning> similarity_output_warnings(const PoseGraph<3>& graph) {
  return detail::those_that_apply({detail::similarity_losses(graph)});
}

/// A graph built in memory, with its similarities, priors and fixed poses. A comment lists what
/// else it has.
inline std::string format_similarity_graph(const PoseGraph<3>& graph,
                                           const SimilarityMap& vertices) {
  const Warning lost = detail::similarity_losses(graph);
  return detail::similarity_text(graph, vertices) +
         (lost.count > 0 ? detail::text("# Warning: ", lost.message, '\n') : "");
}

/// One line for each pose: SIMILARITY, its id, and the upper triangle of Covariances::similarity().
/// In the world's axes, it is in those of the written graph.
inline std::string format_covariances(const SimilarityFile& file, const Result<3>& result) {
  if (!result.covariances) {
    throw InputError("the result has no covariances; set Options::covariances");
  }
  const detail::IdIndex scaled = detail::index_scales(detail::factors_of(file.graph));
  std::string text;
  for (const auto& [id, written] : in_file_frame(file, result)) {
    const Rotation<3> turn =
        result.covariance_frame == CovarianceFrame::world
            ? Rotation<3>(written.pose.linear() * result.pose(id).linear().transpose())
            : Rotation<3>::Identity();
    if (scaled[id] == detail::absent) {
      detail::append_covariance(text, "POSE", id,
                                detail::turned<3>(turn, result.covariances->pose(id)));
    } else {
      detail::append_covariance(text, "SIMILARITY", id,
                                detail::turned<3>(turn, result.covariances->similarity(id)));
    }
  }
  return text;
}

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
