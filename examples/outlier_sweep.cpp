// Adds false loop closures to a clean graph and measures how many the robust option finds.

#include <iomanip>
#include <specsync/io.hpp>
#include <specsync/spectral_init.hpp>

#include "common/command_line.hpp"
#include "common/false_closures.hpp"

namespace examples {
namespace {

template <int d>
void print_rows(const specsync::GraphFile<d>& file, std::size_t group, int trials) {
  specsync::Options<d> options;
  options.goal = specsync::Goal::local_minimum;
  const auto clean = specsync::spectral_init<d>(file.graph, options);
  options.robust.enabled = true;

  std::cout << "| " << std::filesystem::path(file.name).stem().string() << " | " << group << " |";
  for (const double share : {0.0, 0.1, 0.3, 0.5, 0.7}) {
    double added = 0;
    double found = 0;
    double rejected = 0;
    double seconds = 0;
    for (int trial = 1; trial <= trials; ++trial) {
      specsync::Random random(trial);
      const specsync::PoseGraph<d> spoiled = spoil(file.graph, clean, share, group, random);
      added += static_cast<double>(spoiled.size() - file.graph.size());
      const auto result = specsync::spectral_init<d>(spoiled, options);
      for (const std::size_t index : result.rejected) found += index >= file.graph.size() ? 1 : 0;
      rejected += static_cast<double>(result.rejected.size());
      seconds += result.seconds.total;
    }
    std::cout << std::fixed << std::setprecision(1) << ' '
              << (rejected > 0 ? 100 * found / rejected : 100) << " / "
              << (added > 0 ? 100 * found / added : 100) << " / " << std::setprecision(2)
              << seconds / trials << " |" << std::flush;
  }
  std::cout << '\n';
}

}  // namespace
}  // namespace examples

int main(int argc, char** argv) {
  std::vector<std::string> paths;
  std::vector<std::size_t> groups{1, 5, 20};
  int trials = 3;
  const auto declare = [&](CLI::App& app) {
    app.option_defaults()->always_capture_default();
    app.add_option("graphs", paths, "Pose-graph files without false closures")->required();
    app.add_option("--groups", groups, "Sizes of mutually consistent groups")
        ->check(CLI::PositiveNumber);
    app.add_option("--trials", trials, "Seeds for each cell")->check(CLI::PositiveNumber);
  };
  return examples::run_program(
      argc, argv, "Prints precision (%) / recall (%) / seconds against false closures.", declare,
      [&] {
        std::cout << "| Graph | Group | 0% false | 10% | 30% | 50% | 70% "
                     "|\n|---|---|---|---|---|---|---|\n";
        for (const std::string& path : paths) {
          const specsync::AnyGraphFile any = specsync::read_any_graph(path);
          for (const std::size_t group : groups) {
            std::visit([&](const auto& file) { examples::print_rows(file, group, trials); }, any);
          }
        }
      });
}
