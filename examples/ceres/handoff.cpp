// Minimizes chi2 or a robust cost with Ceres from several starts, and then with specsync alone.

#include <specsync/io.hpp>
#include <specsync/spectral_init.hpp>

#include "common/command_line.hpp"
#include "common/dead_reckoning.hpp"
#include "pose_graph_problem.hpp"

namespace examples {
namespace {

template <int d>
void compare_starts(const specsync::GraphFile<d>& file, specsync::Kernel kernel) {
  const auto print_row = [&](const char* name, const specsync::PoseMap<d>& start, double seconds) {
    const CeresResult<d> summary = solve_with_ceres(file.graph, start, kernel);
    std::cout << "| " << name << " | "
              << summary.num_successful_steps + summary.num_unsuccessful_steps - 1 << " | "
              << std::round(1000 * (seconds + summary.total_time_in_seconds)) << " | "
              << 2 * summary.final_cost << " |" << std::endl;
  };
  const bool is_robust = kernel.loss != specsync::Loss::none;
  std::cout << "| Solver and start | Iterations | ms, with the start | "
            << (is_robust ? "Robust cost" : "chi2") << " |\n|---|---|---|---|\n";

  const specsync::PoseMap<d> odometry = dead_reckoning(file.graph);
  print_row("Ceres from odometry", odometry, 0);

  const specsync::PoseMap<d> vertices = specsync::vertices(file);
  if (std::all_of(odometry.begin(), odometry.end(),
                  [&](const auto& pose) { return vertices.count(pose.first) > 0; })) {
    print_row("Ceres from the file's vertices", vertices, 0);
  }

  const auto ours = specsync::spectral_init<d>(file.graph);
  if (!ours.ok()) throw specsync::NumericalError(ours.message);
  print_row("Ceres from spectral_init", ours.poses(), ours.seconds.total);

  specsync::Options<d> options;
  options.full_information = true;
  options.kernel = kernel;
  options.threads = 1;
  const auto finished = specsync::spectral_init<d>(file.graph, options);
  if (!finished.ok()) throw specsync::NumericalError(finished.message);
  std::cout << "| full_information | " << finished.iterations << " | "
            << std::round(1000 * finished.seconds.total) << " | "
            << finished.robust_cost.value_or(finished.chi2.value_or(0)) << " |" << std::endl;
}

}  // namespace
}  // namespace examples

int main(int argc, char** argv) {
  std::string path;
  specsync::Kernel kernel;
  return examples::run_program(
      argc, argv, "Minimizes chi2 with Ceres from three starts, and with specsync alone.",
      [&](CLI::App& app) {
        app.add_option("graph", path, "A pose-graph file")->required();
        examples::add_kernel_flags(app, kernel);
      },
      [&] {
        std::visit([&](const auto& file) { examples::compare_starts(file, kernel); },
                   specsync::read_any_graph(path));
      });
}
