// Initializes, and on request refines, certifies and bounds, the pose graph in a file.

#include <array>
#include <iostream>
#include <optional>
#include <specsync/io.hpp>
#include <specsync/spectral_init.hpp>
#include <variant>

#include "arguments.hpp"
#include "common/status_line.hpp"
#include "json_report.hpp"
#include "plot.hpp"
#include "summary.hpp"

namespace examples {
namespace {

std::string describe(const specsync::Progress& progress) {
  constexpr std::array stages{"initializing", "rejecting outliers", "refining", "certifying",
                              "bounding"};
  return text(stages.at(static_cast<std::size_t>(progress.stage)),
              progress.iteration > 0 ? text(", step ", progress.iteration) : "",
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
  options.refine = arguments.refinement;
  options.robust = arguments.robust;
  options.bounds = {arguments.bounds, std::nullopt, arguments.noise_samples, arguments.seed};
  if (!arguments.truth.empty()) options.bounds.truth = specsync::read_poses<d>(arguments.truth);
  options.threads = arguments.threads;
  options.progress = [&](const specsync::Progress& progress) {
    status.show(describe(progress));
    return true;
  };
  return specsync::spectral_init<d>(graph, options);
}

/// Stages both files before it replaces either, so that a failure changes nothing.
template <int d>
void write_files(const Report<d>& report) {
  const Arguments& arguments = report.arguments;
  const specsync::WriteOptions writing{report.result.rejected, arguments.rotation_averaging};
  std::optional<specsync::StagedFile> graph;
  std::optional<specsync::StagedFile> plot;
  const std::string contents =
      arguments.output.empty()
          ? ""
          : specsync::format_graph(report.file, report.result.poses(), writing);
  if (!arguments.output.empty() && arguments.output != "-") {
    graph.emplace(arguments.output, contents);
  }
  if (!arguments.plot.empty()) {
    plot.emplace(
        arguments.plot,
        plot_svg(report, specsync::in_file_frame(report.file, report.result.poses(), writing)));
  }
  if (arguments.output == "-") std::cout << contents;
  if (graph) graph->commit();
  if (plot) plot->commit();
}

template <int d>
void process(specsync::GraphFile<d>& file, const Arguments& arguments, double read_seconds,
             std::optional<StatusLine>& status) {
  // Only the output files need the text, which takes more memory than the graph.
  if (arguments.output.empty() && arguments.plot.empty()) std::string().swap(file.text);
  const specsync::Result<d> result = solve(file.graph, arguments, *status);
  status.reset();
  const Report<d> report{arguments, file, result, read_seconds};
  for (const auto& warning : report.warnings()) std::cerr << "warning: " << warning.message << '\n';
  if (!result.ok()) throw specsync::NumericalError(result.message);
  write_files(report);
  std::ostream& out = arguments.output == "-" ? std::cerr : std::cout;
  if (arguments.json) {
    print_json(out, report);
  } else {
    print_summary(out, report);
  }
}

void run(const Arguments& arguments) {
  const auto same_file = [](const std::string& a, const std::string& b) {
    std::error_code missing;
    return !a.empty() && (a == b || std::filesystem::equivalent(a, b, missing));
  };
  if (same_file(arguments.plot, arguments.graph) || same_file(arguments.plot, arguments.output)) {
    throw specsync::InputError("--plot names the graph's file, which the drawing would replace");
  }
  std::optional<StatusLine> status(std::in_place);
  const Stopwatch reading;
  specsync::AnyGraphFile file = specsync::read_any_graph(arguments.graph, arguments.reading);
  const double seconds = reading.seconds();
  std::visit([&](auto& graph) { process(graph, arguments, seconds, status); }, file);
}

}  // namespace
}  // namespace examples

int main(int argc, char** argv) {
  examples::Arguments arguments;
  return examples::run_program(
      argc, argv, "Estimates the poses of a 2D or 3D pose graph, with no initial guess.",
      [&](CLI::App& app) { examples::declare_flags(app, arguments); },
      [&] { examples::run(arguments); });
}
