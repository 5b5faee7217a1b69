// Writes the paper's Cube dataset as g2o. Its vertices are the ground truth.

#include <specsync/io.hpp>
#include <specsync/simulation.hpp>

#include "common/command_line.hpp"

namespace {

template <int d>
void write_cube(const specsync::CubeOptions& options, const std::string& path) {
  const specsync::Simulation<d> cube = specsync::make_cube<d>(options);
  if (path.empty()) {
    std::cout << specsync::format_graph(cube.graph, cube.truth);
  } else {
    specsync::write_graph(path, cube.graph, cube.truth);
  }
}

}  // namespace

int main(int argc, char** argv) {
  specsync::CubeOptions options;
  std::string path;
  bool planar = false;
  const auto declare = [&](CLI::App& app) {
    app.option_defaults()->always_capture_default();
    app.add_option("-o,--output", path, "The file to write, in place of standard output");
    app.add_option("--side", options.side, "Poses along each axis");
    app.add_option("--loop-closure-probability", options.loop_closure_probability,
                   "For each pair of neighbours");
    app.add_option("--kappa", options.weights.kappa, "Concentration of the rotation noise");
    app.add_option("--tau", options.weights.tau, "Precision of the translation noise");
    app.add_option("--seed", options.seed, "The same seed gives the same graph");
    app.add_flag("--planar", planar, "A 2D square in place of the cube");
  };
  return examples::run_program(
      argc, argv, "Writes a Cube as g2o, with the ground truth as its vertices.", declare,
      [&] { planar ? write_cube<2>(options, path) : write_cube<3>(options, path); });
}
