// Initializes, and on request refines, certifies and bounds, the pose graph in a file.

#include <array>
#include <iostream>
#include <list>
#include <optional>
#include <set>
#include <specsync/io.hpp>
#include <specsync/spectral_init.hpp>
#include <variant>

#include "arguments.hpp"
#include "common/status_line.hpp"
#include "extras.hpp"
#include "json_report.hpp"
#include "plot.hpp"
#include "replay.hpp"
#include "summary.hpp"

#ifndef EXAMPLES_BUILD_SCRIPT
#include "similarity_records.hpp"
#endif

namespace examples {
namespace {

std::string describe(const specsync::Progress& progress) {
  constexpr std::array stages{"initializing",         "rejecting outliers", "refining",
                              "certifying",           "bounding",           "minimizing chi2",
                              "computing covariances"};
  return text(stages.at(static_cast<std::size_t>(progress.stage)),
              progress.iteration > 0 ? text(", step ", progress.iteration) : "",
              progress.products > 0 ? text(", product ", progress.products) : "",
              progress.cost ? text(", cost ", *progress.cost) : "");
}

template <int d>
specsync::Result<d> solve(const specsync::PoseGraph<d>& graph, const Arguments& arguments,
                          StatusLine& status) {
  specsync::Options<d> options;
  options.method = arguments.method;
  if (arguments.rotation_averaging) options.objective = specsync::Objective::rotations;
  options.goal = arguments.goal();
  options.eigen = arguments.eigen;
  options.safeguard = !arguments.no_safeguard;
  options.refine = arguments.refinement;
  options.robust = arguments.robust;
  options.kernel = arguments.kernel;
  options.bounds = {arguments.bounds, std::nullopt, arguments.noise_samples, arguments.seed};
  if (!arguments.truth.empty()) options.bounds.truth = specsync::read_poses<d>(arguments.truth);
  options.threads = arguments.threads;
  options.full_information = arguments.full_information;
  options.covariances = !arguments.covariances.empty();
  options.covariance_frame = arguments.covariance_frame;
  options.progress = [&](const specsync::Progress& progress) {
    status.show(describe(progress));
    return true;
  };
  return specsync::spectral_init<d>(graph, options);
}

template <int d>
std::string format_output(Records<d>& records, const Solved<d>& solved,
                          const Arguments& arguments) {
  if constexpr (has_extras) {
    if (!solved.is_whole || arguments.keep_every) {
      return records.format_remainder(solved.result, arguments);
    }
  }
  return records.format_whole(solved.result, arguments);
}

/// Stages all files before it replaces any, so that a failure changes nothing.
template <int d>
void write_files(const Records<d>& records, const Report<d>& report, const Solved<d>& solved,
                 const std::string& graph, const specsync::TimeMap& times) {
  const auto& [arguments, file, result, read_seconds, replay] = report;
  const specsync::WriteOptions writing = report.write_options();
  std::list<specsync::StagedFile> staged;
  if (!arguments.output.empty() && arguments.output != "-") {
    staged.emplace_back(arguments.output, graph);
  }
  if (!arguments.plot.empty()) staged.emplace_back(arguments.plot, plot_svg(report));
  if (!arguments.covariances.empty()) {
    staged.emplace_back(arguments.covariances, records.format_covariances(result, writing));
  }
  if (!arguments.trajectory.empty()) {
    staged.emplace_back(
        arguments.trajectory,
        specsync::format_trajectory(specsync::in_file_frame(file, result.poses(), writing),
                                    arguments.trajectory_format, times));
  }
  if (!arguments.live.empty()) {
    const specsync::PoseMap<d> live =
        solved.is_whole ? specsync::in_file_frame(file, solved.live, writing) : solved.live;
    staged.emplace_back(arguments.live,
                        specsync::format_trajectory(live, specsync::TrajectoryFormat::tum, times));
  }
  if (!arguments.save.empty()) staged.emplace_back(arguments.save, solved.state);
  if (arguments.output == "-") std::cout << graph;
  for (specsync::StagedFile& each : staged) each.commit();
}

/// Ascending.
template <int d>
std::vector<specsync::Id> pose_ids_of(const specsync::PoseGraph<d>& graph) {
  std::set<specsync::Id> ids;
  for (const auto& fixed : graph.fixed_poses()) ids.insert(fixed.first);
  for (const auto& edge : graph.measurements()) ids.insert({edge.from, edge.to});
  for (const auto& other : graph.observations()) {
    if (!is_prior(other.kind)) ids.insert(other.from);
    if (!is_of_landmark(other.kind)) ids.insert(other.to);
  }
  for (const auto& other : ranges_and_bearings_of(graph)) {
    ids.insert(
        {other.second.from, other.second.ends_at_landmark() ? other.second.from : other.second.to});
  }
  return {ids.begin(), ids.end()};
}

/// Those of --times, or else the file's own if each pose has one.
template <int d>
specsync::TimeMap times_of(const specsync::GraphFile<d>& file, const Arguments& arguments) {
  if (arguments.times.empty() && file.times.empty()) return {};
  const std::vector<specsync::Id> ids = pose_ids_of(file.graph);
  if (!arguments.times.empty()) return specsync::read_times(arguments.times, ids);
  const auto has_time = [&](specsync::Id id) { return file.times.count(id) > 0; };
  return std::all_of(ids.begin(), ids.end(), has_time) ? file.times : specsync::TimeMap();
}

template <int d>
void process(Records<d>&& records, const Arguments& arguments, double read_seconds,
             std::optional<StatusLine>& status) {
  specsync::GraphFile<d>& file = records.file;
  // Only the output files need the text, which takes more memory than the graph.
  if (arguments.outputs().empty()) std::string().swap(file.text);
  // Covariances are relative to the fixed vertices, and a part of the map may lack the frame's.
  if (!arguments.covariances.empty() || arguments.may_leave_poses_out()) {
    for (const auto& [id, pose] : std::exchange(file.frame_vertices, {})) {
      for (auto* graph : {&file.graph, &records.graph()}) graph->fix_pose(id, pose);
    }
  }
  const specsync::TimeMap times = times_of(file, arguments);
  Solved<d> solved = arguments.replay ? Replay<d>(records, arguments).run(*status)
                                      : Solved<d>{solve(records.graph(), arguments, *status)};
  if (!arguments.replay) records.restate(solved.result);
  const specsync::Result<d>& result = solved.result;
  const std::string graph =
      result.ok() && !arguments.output.empty() ? format_output(records, solved, arguments) : "";
  status.reset();
  const Report<d> report{arguments, file, result, read_seconds, solved.replay};
  for (const auto& warning : report.warnings()) std::cerr << "warning: " << warning.message << '\n';
  if (!result.ok()) throw specsync::NumericalError(result.message);
  write_files(records, report, solved, graph, times);
  std::ostream& out = arguments.output == "-" ? std::cerr : std::cout;
  if (arguments.json) {
    print_json(out, report);
  } else {
    print_summary(out, report);
  }
}

/// Only -o may replace the graph's file, only --save the state, and none the times. No two outputs
/// may share one.
void require_distinct_files(const Arguments& arguments) {
  const auto same_file = [](const std::string& a, const std::string& b) {
    std::error_code missing;
    const auto resolved = [&](const std::string& path) {
      return std::filesystem::weakly_canonical(std::filesystem::absolute(path, missing), missing);
    };
    if (std::filesystem::is_other(a, missing)) return false;
    return std::filesystem::equivalent(a, b, missing) || (resolved(a) == resolved(b) && !missing);
  };
  const std::vector<Output> outputs = arguments.outputs();
  for (std::size_t k = 0; k < outputs.size(); ++k) {
    bool clashes = outputs[k].flag != "-o" && same_file(outputs[k].path, arguments.graph);
    clashes = clashes || (!arguments.times.empty() && same_file(outputs[k].path, arguments.times));
    clashes = clashes || (outputs[k].flag != "--save" && !arguments.load.empty() &&
                          same_file(outputs[k].path, arguments.load));
    for (std::size_t other = 0; other < k; ++other) {
      clashes = clashes || same_file(outputs[k].path, outputs[other].path);
    }
    if (clashes) {
      throw specsync::InputError(outputs[k].flag +
                                 " names an input file or another output, which it would replace");
    }
  }
}

void run(const Arguments& arguments, char** argv) {
  if (arguments.may_leave_poses_out() || arguments.keep_every) require_extras(argv);
  require_distinct_files(arguments);
  std::optional<StatusLine> status(std::in_place);
  const Stopwatch reading;
  specsync::GraphBytes bytes(arguments.graph);
  if (bytes.has_similarities()) {
#ifdef EXAMPLES_BUILD_SCRIPT
    give_back(arguments.graph, bytes.text, argv);
    require_extras(argv);
#else
    auto file =
        specsync::parse_similarity_graph(std::move(bytes.text), bytes.name, arguments.reading);
    process(SimilarityRecords(file, arguments), arguments, reading.seconds(), status);
#endif
    return;
  }
  specsync::AnyGraphFile file =
      specsync::parse_graph(std::move(bytes.text), bytes.name, arguments.reading);
  const double seconds = reading.seconds();
  std::visit([&](auto& graph) { process(Records(graph), arguments, seconds, status); }, file);
}

}  // namespace
}  // namespace examples

int main(int argc, char** argv) {
  examples::Arguments arguments;
  return examples::run_program(
      argc, argv, "Estimates the poses of a 2D or 3D pose graph, with no initial guess.",
      [&](CLI::App& app) { examples::declare_flags(app, arguments); },
      [&] { examples::run(arguments, argv); });
}
