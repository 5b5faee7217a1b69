// Hands a start to Ceres, and compares it with the starts that are otherwise at hand.

#include <specsync/io.hpp>
#include <specsync/spectral_init.hpp>

#include "common/command_line.hpp"
#include "common/dead_reckoning.hpp"
#include "pose_graph_problem.hpp"

namespace examples {
namespace {

template <int d>
void compare_starts(const specsync::GraphFile<d>& file) {
  const auto information = specsync::information_matrices(file);
  const auto print_row = [&](const char* name, const specsync::PoseMap<d>& start, double seconds) {
    const ceres::Solver::Summary summary = solve_with_ceres(file.graph, information, start);
    std::cout << "| " << name << " | "
              << summary.num_successful_steps + summary.num_unsuccessful_steps - 1 << " | "
              << std::round(1000 * (seconds + summary.total_time_in_seconds)) << " | "
              << summary.final_cost << " |" << std::endl;
  };
  std::cout
      << "| Start | Ceres's iterations | ms, with the start | Final cost |\n|---|---|---|---|\n";

  const specsync::PoseMap<d> odometry = dead_reckoning(file.graph);
  print_row("odometry", odometry, 0);

  const specsync::PoseMap<d> vertices = specsync::vertices(file);
  if (std::all_of(odometry.begin(), odometry.end(),
                  [&](const auto& pose) { return vertices.count(pose.first) > 0; })) {
    print_row("the file's vertices", vertices, 0);
  }

  const auto ours = specsync::spectral_init<d>(file.graph);
  if (!ours.ok()) throw specsync::NumericalError(ours.message);
  print_row("spectral_init", ours.poses(), ours.seconds.total);
}

}  // namespace
}  // namespace examples

int main(int argc, char** argv) {
  std::string path;
  return examples::run_program(
      argc, argv,
      "Solves a pose graph with Ceres from odometry, the file's vertices and our start.",
      [&](CLI::App& app) { app.add_option("graph", path, "A pose-graph file")->required(); },
      [&] {
        std::visit([](const auto& file) { examples::compare_starts(file); },
                   specsync::read_any_graph(path));
      });
}
