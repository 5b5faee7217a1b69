// Adds false loop closures to a clean graph and measures how many the robust option finds.

#include <iomanip>
#include <specsync/io.hpp>
#include <specsync/odometry.hpp>
#include <specsync/random.hpp>
#include <specsync/spectral_init.hpp>

#include "common/command_line.hpp"

namespace examples {
namespace {

/// Appends `count` false closures. Those of one group join two stretches of the trajectory and
/// agree with each other, as when a front end mistakes one corridor for another.
template <int d>
specsync::PoseGraph<d> spoil(specsync::PoseGraph<d> graph,
                             const std::vector<specsync::Weights>& closures,
                             const specsync::Result<d>& clean, std::size_t count, std::size_t group,
                             specsync::Random& random) {
  const auto pick = [&](std::size_t size) {
    return static_cast<std::size_t>(random.uniform() * static_cast<double>(size));
  };
  const std::vector<specsync::Id>& ids = clean.ids;
  if (ids.size() < 2 * group + 4) {
    throw specsync::InputError("the graph is too small for such groups");
  }
  for (const std::size_t wanted = graph.size() + count; graph.size() < wanted;) {
    const std::size_t from = pick(ids.size() - group);
    const std::size_t to = pick(ids.size() - group);
    if (to <= from + group) continue;
    const specsync::Rotation<d> turn = specsync::sample_langevin<d>(0, random);
    const specsync::Pose<d> claim = specsync::make_pose<d>(turn, random.normal_vector<d>());
    const specsync::Pose<d> slip = clean.pose(ids[from]) * claim * clean.pose(ids[to]).inverse();
    for (std::size_t k = 0; k < group && graph.size() < wanted; ++k) {
      graph.add(ids[from + k], ids[to + k],
                clean.pose(ids[from + k]).inverse() * slip * clean.pose(ids[to + k]),
                closures[pick(closures.size())]);
    }
  }
  return graph;
}

template <int d>
void print_rows(const specsync::GraphFile<d>& file, std::size_t group, int trials) {
  std::vector<specsync::Weights> closures;
  const specsync::Odometry odometry(file.graph);
  for (const auto& edge : file.graph.measurements()) {
    if (!odometry.joins(edge.from, edge.to)) closures.push_back(edge.weights);
  }
  if (closures.empty()) throw specsync::InputError(file.name + " has no loop closures");
  specsync::Options<d> options;
  options.goal = specsync::Goal::local_minimum;
  const auto clean = specsync::spectral_init<d>(file.graph, options);
  options.robust.enabled = true;

  std::cout << "| " << std::filesystem::path(file.name).stem().string() << " | " << group << " |";
  for (const double share : {0.0, 0.1, 0.3, 0.5, 0.7}) {
    const double count = std::round(static_cast<double>(closures.size()) * share / (1 - share));
    double found = 0;
    double rejected = 0;
    double seconds = 0;
    for (int trial = 1; trial <= trials; ++trial) {
      specsync::Random random(trial);
      const auto result = specsync::spectral_init<d>(
          spoil(file.graph, closures, clean, static_cast<std::size_t>(count), group, random),
          options);
      for (const std::size_t index : result.rejected) found += index >= file.graph.size() ? 1 : 0;
      rejected += static_cast<double>(result.rejected.size());
      seconds += result.seconds.total;
    }
    std::cout << std::fixed << std::setprecision(1) << ' '
              << (rejected > 0 ? 100 * found / rejected : 100) << " / "
              << (count > 0 ? 100 * found / (count * trials) : 100) << " / " << std::setprecision(2)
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
