// Times the examples of residuals beside Ceres, which gets the same structs.

#include <algorithm>
#include <chrono>
#include <iomanip>
#include <specsync/online.hpp>

#include "common/command_line.hpp"
#include "residual_problem.hpp"

namespace examples {
namespace {

struct Updates {
  double mean = 0;  ///< in seconds
  double worst = 0;
};

Updates time_updates(Example example, const Drive& drive) {
  specsync::OnlineOptions options;
  options.threads = 1;
  specsync::OnlineSolver<3> solver(options);
  const ExampleFeed feed(example, drive, solver);
  Updates updates;
  for (specsync::Id id = 0; id < drive.size(); ++id) {
    const auto started = std::chrono::steady_clock::now();
    feed.add_keyframe(id);
    const specsync::UpdateReport report = solver.update();
    if (!report.ok()) throw specsync::NumericalError(report.message);
    const std::chrono::duration<double> taken = std::chrono::steady_clock::now() - started;
    updates = {updates.mean + taken.count() / static_cast<double>(drive.size()),
               std::max(updates.worst, taken.count())};
  }
  return updates;
}

void print_row(const char* name, Example example, const Drive& drive, int repeats) {
  specsync::PoseGraph<3> graph;
  const ExampleFeed feed(example, drive, graph);
  for (specsync::Id id = 0; id < drive.size(); ++id) feed.add_keyframe(id);
  specsync::Options<3> options;
  options.threads = 1;
  double ours = HUGE_VAL;
  double theirs = HUGE_VAL;
  double chi2_ratio = 0;
  for (int k = 0; k < repeats; ++k) {
    const specsync::Result<3> result = specsync::spectral_init<3>(graph, options);
    if (!result.ok()) throw specsync::NumericalError(result.message);
    const CeresDrive peer =
        solve_drive_with_ceres(example, drive, ceres::Solver::Options().function_tolerance, false);
    ours = std::min(ours, result.seconds.total);
    theirs = std::min(theirs, peer.total_time_in_seconds);
    chi2_ratio = 2 * peer.final_cost / *result.chi2;
  }
  const Updates updates = time_updates(example, drive);
  constexpr double ms = 1000;
  std::cout << std::fixed << std::setprecision(0) << "| " << name << " | " << ms * ours << " | "
            << ms * theirs << " | " << std::setprecision(1) << theirs / ours << " | "
            << std::setprecision(5) << chi2_ratio << " | " << std::setprecision(2)
            << ms * updates.mean << " | " << std::setprecision(0) << ms * updates.worst << " |\n";
}

}  // namespace
}  // namespace examples

int main(int argc, char** argv) {
  specsync::Id poses = 10'000;
  int repeats = 3;
  const auto declare = [&](CLI::App& app) {
    app.option_defaults()->always_capture_default();
    app.add_option("--poses", poses, "Of the simulated drive")->check(CLI::Range(100, 10'000'000));
    app.add_option("--repeats", repeats, "The quickest run counts")->check(CLI::PositiveNumber);
  };
  return examples::run_program(
      argc, argv,
      "Prints the milliseconds to the minimum for each example of a residual, and Ceres's.",
      declare, [&] {
        const examples::Drive drive(poses);
        std::cout << "| Example | Our ms | Ceres's | Ratio | Its chi2 over ours | Mean update, ms "
                     "| Worst |\n|---|---|---|---|---|---|---|\n";
        examples::print_row("floor plane", examples::Example::floor_plane, drive, repeats);
        examples::print_row("lever arm and scale", examples::Example::calibration, drive, repeats);
        examples::print_row("smoothness", examples::Example::smoothness, drive, repeats);
      });
}
