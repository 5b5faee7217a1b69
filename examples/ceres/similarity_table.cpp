// Times the final poses of graphs of similarities, beside Ceres from the odometry.

#include <algorithm>
#include <iomanip>
#include <specsync/similarity_io.hpp>
#include <specsync/spectral_init.hpp>

#include "common/command_line.hpp"
#include "common/monocular_drive.hpp"
#include "pose_graph_problem.hpp"
#include "similarity_problem.hpp"

namespace examples {
namespace {

void print_row(const std::string& name, const specsync::PoseGraph<3>& graph, int repeats) {
  specsync::Options<3> options;
  options.threads = 1;
  options.full_information = true;
  double chi2 = 0;
  double ours = HUGE_VAL;
  for (int k = 0; k < repeats; ++k) {
    const specsync::Result<3> result = specsync::spectral_init<3>(graph, options);
    if (!result.ok()) throw specsync::NumericalError(result.message);
    chi2 = *result.chi2;
    ours = std::min(ours, result.seconds.total);
  }
  // With its default damping, Ceres takes about three times as long.
  ceres::Solver::Options undamped = ceres_options();
  undamped.initial_trust_region_radius = undamped.max_trust_region_radius;
  double theirs = HUGE_VAL;
  double to_near = HUGE_VAL;
  double their_chi2 = 0;
  for (int k = 0; k < repeats; ++k) {
    const ceres::Solver::Summary peer = solve_similarities_with_ceres(graph, undamped);
    theirs = std::min(theirs, peer.total_time_in_seconds);
    their_chi2 = 2 * peer.final_cost;
    constexpr double near_ratio = 1.01;
    for (const ceres::IterationSummary& step : peer.iterations) {
      if (2 * step.cost <= near_ratio * chi2) {
        to_near = std::min(to_near, step.cumulative_time_in_seconds);
      }
    }
  }
  constexpr double ms = 1000;
  std::cout << std::fixed << std::setprecision(1) << "| " << name << " | " << ms * ours << " | "
            << ms * theirs << " | " << theirs / ours << " | " << ms * to_near << " | "
            << std::setprecision(5) << their_chi2 / chi2 << " |\n"
            << std::flush;
}

}  // namespace
}  // namespace examples

int main(int argc, char** argv) {
  std::vector<std::string> files;
  specsync::Id poses = 100'000;
  int repeats = 3;
  const auto declare = [&](CLI::App& app) {
    app.add_option("graphs", files, "Files of similarities");
    app.option_defaults()->always_capture_default();
    app.add_option("--poses", poses, "Of the simulated drive")->check(CLI::Range(100, 10'000'000));
    app.add_option("--repeats", repeats, "The quickest run counts")->check(CLI::PositiveNumber);
  };
  return examples::run_program(
      argc, argv, "Prints the milliseconds to the minimum of each graph, and Ceres's.", declare,
      [&] {
        std::cout << "| Graph | Our ms | Ceres's | Ratio | Its time to within 1% | Its chi2 over "
                     "ours |\n|---|---|---|---|---|---|\n";
        for (const std::string& file : files) {
          examples::print_row(file, specsync::read_similarity_graph(file).graph, repeats);
        }
        constexpr double drift = 0.003;
        examples::print_row("drive", examples::MonocularDrive(poses, drift, 1).graph(), repeats);
      });
}
