// Hands a start to Ceres, and compares it with the starts that are otherwise at hand.

#include <specsync/io.hpp>
#include <specsync/spectral_init.hpp>

#include "common/command_line.hpp"
#include "pose_graph_problem.hpp"

namespace examples {
namespace {

/// Composes the measurements between consecutive ids; where one is missing, `fallback` bridges.
template <int d>
specsync::PoseMap<d> chained_odometry(const specsync::PoseGraph<d>& graph,
                                      const specsync::PoseMap<d>& fallback) {
  specsync::PoseMap<d> steps;  // by the id they lead to
  for (const auto& edge : graph.measurements()) {
    const specsync::Pose<d> step = specsync::make_pose<d>(edge.rotation, edge.translation);
    if (edge.from + 1 == edge.to) steps.emplace(edge.to, step);
    if (edge.to + 1 == edge.from) steps.emplace(edge.from, step.inverse());
  }
  specsync::PoseMap<d> poses;
  for (const auto& [id, pose] : fallback)
    poses[id] = steps.count(id) > 0 ? poses[id - 1] * steps[id] : pose;
  return poses;
}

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

  specsync::Options<d> options;
  options.method = specsync::Method::odometry;
  const auto odometry = specsync::spectral_init<d>(file.graph, options);
  print_row("odometry", chained_odometry(file.graph, odometry.poses()), 0);

  const specsync::PoseMap<d> vertices = specsync::vertices(file);
  if (std::all_of(odometry.ids.begin(), odometry.ids.end(),
                  [&](auto id) { return vertices.count(id) > 0; })) {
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
