// Any bytes are either refused with a FileError, or are written to a file that reads back to the
// same edges, and to JSON that reads back too. docs/contributing.md has the command.

#include <cstdint>
#include <cstdlib>
#include <specsync/similarity_io.hpp>

namespace {

template <int d>
void check_round_trip(const specsync::GraphFile<d>& file) {
  specsync::PoseMap<d> poses;
  for (const auto& edge : file.graph.measurements()) {
    poses[edge.from] = poses[edge.to] = specsync::Pose<d>::Identity();
  }
  for (const auto& seen : file.graph.observations()) {
    if (!is_prior(seen.kind)) poses[seen.from] = specsync::Pose<d>::Identity();
    if (!is_of_landmark(seen.kind)) poses[seen.to] = specsync::Pose<d>::Identity();
  }
  for (std::size_t k = 0; k < file.graph.residual_count(); ++k) {
    const auto seen = specsync::range_or_bearing(file.graph, k).value();
    poses[seen.from] = poses[seen.ends_at_landmark() ? seen.from : seen.to] =
        specsync::Pose<d>::Identity();
  }
  if (!file.pyfg_text.empty()) specsync::parse_graph(specsync::format_pyfg(file, poses), "written");
  const auto again = std::get<specsync::GraphFile<d>>(specsync::parse_graph(
      specsync::format_graph(file, poses), "written",
      {specsync::Noise::information, file.options.rotation_error, file.options.poses_only}));
  const auto same = [](const auto& a, const auto& b) {
    return a.from == b.from && a.to == b.to && a.translation == b.translation &&
           a.rotation.isApprox(b.rotation, 1e-9);
  };
  const auto& before = file.graph.measurements();
  const auto& after = again.graph.measurements();
  if (!std::equal(before.begin(), before.end(), after.begin(), after.end(), same)) std::abort();
  if (again.graph.observations().size() < file.graph.observations().size()) std::abort();
  if (again.graph.residual_count() < file.graph.residual_count()) std::abort();
  specsync::output_warnings(file);
  specsync::output_warnings(file, specsync::GraphFormat::open3d);
  if (!before.empty()) specsync::parse_graph(specsync::format_open3d(file, poses), "written");
  if (specsync::information_matrices(file).size() != before.size()) std::abort();
}

void check_similarities(const std::string& bytes) {
  specsync::SimilarityFile file;
  try {
    file = specsync::parse_similarity_graph(bytes, "fuzz");
  } catch (const specsync::FileError&) {
    return;
  }
  const auto again = specsync::parse_similarity_graph(
      specsync::detail::rewritten(file, {}, {{}, false, {}, bytes.size() % 2 == 0}), "written");
  if (similarities_in(again.graph).size() != similarities_in(file.graph).size() ||
      again.graph.observations().size() != file.graph.observations().size()) {
    std::abort();
  }
}

}  // namespace

// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer's entry point
extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  check_similarities({reinterpret_cast<const char*>(data), size});
  specsync::AnyGraphFile file;
  try {
    file = specsync::parse_graph(
        {reinterpret_cast<const char*>(data), size}, "fuzz",
        {static_cast<specsync::Noise>(size % 3), specsync::RotationError::angle, size % 7 == 0});
  } catch (const specsync::FileError&) {
    return 0;
  }
  std::visit([](const auto& graph) { check_round_trip(graph); }, file);
  return 0;
}
