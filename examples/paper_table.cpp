// Prints the paper's benchmark table, in Markdown, for any graphs.

#include <iomanip>
#include <specsync/evaluation.hpp>
#include <specsync/io.hpp>
#include <specsync/spectral_init.hpp>

#include "common/command_line.hpp"
#include "common/dead_reckoning.hpp"
#include "common/text.hpp"

namespace examples {
namespace {

template <int d>
void print_rows(const specsync::GraphFile<d>& file) {
  using specsync::Method;
  std::string costs;
  std::string times;
  std::string iterations;
  for (const Method method :
       {Method::odometry, Method::chordal, Method::rotation_only, Method::spectral}) {
    specsync::Options<d> options;
    options.method = method;
    options.safeguard = false;
    const auto start = specsync::spectral_init<d>(file.graph, options);
    options.goal = specsync::Goal::local_minimum;
    options.refine.escape_local_minima = false;
    const auto refined = specsync::spectral_init<d>(file.graph, options);
    if (!refined.ok()) throw specsync::NumericalError(refined.message);
    costs += text(' ', start.cost);
    if (method == Method::odometry) {
      costs += text(" (", specsync::cost(file.graph, dead_reckoning(file.graph)).total, ')');
    }
    costs += " |";
    times += text(' ', std::setprecision(3), 1000 * start.seconds.total, " |");
    iterations += text(' ', refined.iterations, " to ", refined.cost, " |");
  }
  specsync::Options<d> options;
  options.goal = specsync::Goal::certified_optimum;
  const auto best = specsync::spectral_init<d>(file.graph, options);
  std::cout << "| " << std::filesystem::path(file.name).stem().string() << " | cost |" << costs
            << ' ' << best.cost << (best.certified ? "" : " (not certified)") << " |\n| | ms |"
            << times << text(' ', std::setprecision(3), 1000 * best.seconds.total)
            << " |\n| | iterations |" << iterations << " |" << std::endl;
}

}  // namespace
}  // namespace examples

int main(int argc, char** argv) {
  std::vector<std::string> paths;
  return examples::run_program(
      argc, argv,
      "Prints each method's cost, time and trust-region iterations beside the optimum. In brackets "
      "is the cost of odometry with its translations chained too.",
      [&](CLI::App& app) { app.add_option("graphs", paths, "Pose-graph files")->required(); },
      [&] {
        std::cout << "| Graph | | Odometry | Chordal | Rotation only | Spectral | Optimum "
                     "|\n|---|---|---|---|---|---|---|\n";
        for (const std::string& path : paths) {
          std::visit([](const auto& file) { examples::print_rows(file); },
                     specsync::read_any_graph(path));
        }
      });
}
