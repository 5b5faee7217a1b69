// Reruns the paper's four sweeps on the Cube: the actual errors beside their bounds.

#include <array>
#include <filesystem>
#include <specsync/simulation.hpp>
#include <specsync/specsync.hpp>
#include <specsync/staged_file.hpp>

#include "common/chart.hpp"
#include "common/command_line.hpp"
#include "common/status_line.hpp"

namespace examples {
namespace {

using specsync::CubeOptions;

struct Sweep {
  Chart chart;
  CubeOptions (*cube_at)(double position);
};

std::vector<Sweep> paper_sweeps() {
  return {{{"tau = 150, p = 0.2, 1000 poses",
            "kappa",
            Scale::logarithmic,
            {1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7}},
           [](double kappa) {
             return CubeOptions{10, 0.2, {kappa, 150}};
           }},
          {{"kappa = 1e5, p = 0.25, 1000 poses",
            "tau",
            Scale::logarithmic,
            {1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6}},
           [](double tau) {
             return CubeOptions{10, 0.25, {1e5, tau}};
           }},
          {{"kappa = 1e5, tau = 150, 1000 poses",
            "loop-closure probability",
            Scale::linear,
            {0, 0.1, 0.2, 0.4, 0.6, 0.8, 1}},
           [](double probability) {
             return CubeOptions{10, probability, {1e5, 150}};
           }},
          {{"kappa = 1e5, tau = 150, p = 0.2",
            "poses",
            Scale::logarithmic,
            {8, 27, 64, 125, 216, 512, 1000}},
           [](double poses) {
             return CubeOptions{static_cast<int>(std::lround(std::cbrt(poses))), 0.2, {1e5, 150}};
           }}};
}

const std::array<Series, 6>& curves() {
  static const std::array<Series, 6> all{{{"optimum error", {"#999999", 6}},
                                          {"rotation-only error", {"#e8890c", 2}},
                                          {"spectral error", {"#1f5fbf", 2}},
                                          {"rotation-only bound", {"#e8890c", 2, 1, true}},
                                          {"spectral bound", {"#1f5fbf", 2, 1, true}},
                                          {"ceiling sqrt(2dn)", {"#222222", 1, 1, true}}}};
  return all;
}

using Values = Eigen::Array<double, 6, 1>;

/// One value for each of curves().
Values measure(const CubeOptions& settings) {
  const specsync::Simulation<3> cube = specsync::make_cube<3>(settings);
  const auto solve = [&](specsync::Method method, specsync::Goal goal) {
    specsync::Options<3> options;
    options.method = method;
    options.safeguard = false;
    options.goal = goal;
    options.bounds.truth = cube.truth;
    const auto result = specsync::spectral_init<3>(cube.graph, options);
    if (!result.ok()) throw specsync::NumericalError(result.message);
    if (goal == specsync::Goal::certified_optimum && !result.certified) {
      std::cerr << "warning: the optimum for seed " << settings.seed << " at kappa "
                << settings.weights.kappa << " is not certified\n";
    }
    return *result.components.front().bounds;
  };
  const specsync::Bounds spectral =
      solve(specsync::Method::spectral, specsync::Goal::initialization);
  const specsync::Bound& bound = spectral.truth->full.initialization_to_truth;
  Values values;
  values << solve(specsync::Method::spectral, specsync::Goal::certified_optimum).truth->error,
      solve(specsync::Method::rotation_only, specsync::Goal::initialization).truth->error,
      spectral.truth->error, spectral.truth->rotation_only.initialization_to_truth.value,
      bound.value, bound.ceiling;
  return values;
}

void run_sweeps(const std::filesystem::path& folder, int trials) {
  std::filesystem::create_directories(folder);
  std::string csv = "sweep,value,seed";
  for (const Series& curve : curves()) csv += ',' + curve.name;
  Svg svg(960, 760);
  StatusLine status;
  Eigen::Vector2d corner(60, 35);
  for (auto [chart, cube_at] : paper_sweeps()) {
    chart.series.assign(curves().begin(), curves().end());
    for (const double position : chart.positions) {
      Values logs = Values::Zero();
      CubeOptions settings = cube_at(position);
      for (int trial = 1; trial <= trials; ++trial) {
        status.show(text(chart.axis, " = ", position, ", trial ", trial, " of ", trials));
        settings.seed = trial;
        const Values values = measure(settings);
        csv += text('\n', chart.axis, ',', position, ',', trial);
        for (const double value : values) csv += text(',', value);
        logs += values.log();
      }
      for (Eigen::Index k = 0; k < logs.size(); ++k) {
        chart.series[k].values.push_back(std::exp(logs[k] / trials));
      }
    }
    draw_chart(svg, chart, corner, {390, 260});
    corner += corner.x() < 480 ? Eigen::Vector2d(475, 0) : Eigen::Vector2d(-475, 340);
  }
  for (int k = 0; k < Values::SizeAtCompileTime; ++k) {
    const auto [column, row] = std::div(k, 3);
    svg.legend_entry({280 + 230 * column, 700 + 20 * row}, curves()[k].stroke, curves()[k].name);
  }
  specsync::StagedFile(folder / "cube_sweeps.csv", csv + '\n').commit();
  specsync::StagedFile(folder / "cube_sweeps.svg", svg.finish()).commit();
}

}  // namespace
}  // namespace examples

int main(int argc, char** argv) {
  std::string folder = ".";
  int trials = 5;
  const auto declare = [&](CLI::App& app) {
    app.option_defaults()->always_capture_default();
    app.add_option("-o,--output", folder, "The folder for cube_sweeps.csv and cube_sweeps.svg");
    app.add_option("--trials", trials, "Seeds for each point; the plot shows their geometric mean")
        ->check(CLI::PositiveNumber);
  };
  return examples::run_program(
      argc, argv, "Reruns the paper's sweeps over kappa, tau, loop closures and size.", declare,
      [&] {
        examples::run_sweeps(folder, trials);
        std::cout << "wrote cube_sweeps.csv and cube_sweeps.svg in " << folder << '\n';
      });
}
