// Times graphs with ranges or bearings from no guess, beside Ceres from the truth.

#include <algorithm>
#include <filesystem>
#include <iomanip>
#include <specsync/io.hpp>
#include <specsync/spectral_init.hpp>

#include "common/command_line.hpp"
#include "pose_graph_problem.hpp"

namespace examples {
namespace {

/// The root mean square of the positions' errors, after the best rigid motion.
template <int d>
double aligned_error(const specsync::PoseMap<d>& poses, const specsync::PoseMap<d>& truth) {
  Eigen::MatrixXd found(d, poses.size());
  Eigen::MatrixXd real(d, poses.size());
  Eigen::Index k = 0;
  for (const auto& [id, pose] : poses) {
    found.col(k) = pose.translation();
    real.col(k++) = truth.at(id).translation();
  }
  const Eigen::MatrixXd moved = Eigen::umeyama(found, real, false) * found.colwise().homogeneous();
  return (moved.topRows(d) - real).norm() / std::sqrt(k);
}

template <int d>
void print_row(const specsync::GraphFile<d>& file, int repeats) {
  const specsync::PoseMap<d> truth = specsync::vertices(file);
  specsync::Options<d> options;
  options.threads = 1;
  specsync::Result<d> result;
  double ours = HUGE_VAL;
  for (int k = 0; k < repeats; ++k) {
    result = specsync::spectral_init<d>(file.graph, options);
    if (!result.ok()) throw specsync::NumericalError(result.message);
    ours = std::min(ours, result.seconds.total);
  }
  // With its default damping and with next to none. The quicker counts.
  CeresResult<d> peer;
  peer.total_time_in_seconds = HUGE_VAL;
  for (int k = 0; k < 2 * repeats; ++k) {
    ceres::Solver::Options settings = ceres_options();
    constexpr double wide_radius = 1e12;
    if (k % 2 == 1) settings.initial_trust_region_radius = wide_radius;
    CeresResult<d> run =
        solve_with_ceres(file.graph, truth, {}, specsync::landmark_vertices(file), settings);
    if (run.total_time_in_seconds < peer.total_time_in_seconds) peer = std::move(run);
  }
  constexpr double ms = 1000;
  std::cout << "| " << std::filesystem::path(file.name).stem().string() << " | "
            << result.ids.size() << " | " << file.graph.residual_count() << std::fixed
            << std::setprecision(0) << " | " << ms * ours << " | "
            << ms * peer.total_time_in_seconds << std::setprecision(3) << " | "
            << aligned_error(result.poses(), truth) << " | " << aligned_error(peer.poses, truth)
            << " | " << 2 * peer.final_cost / result.chi2.value() << " |\n"
            << std::flush;
}

}  // namespace
}  // namespace examples

int main(int argc, char** argv) {
  std::vector<std::string> files;
  int repeats = 3;
  const auto declare = [&](CLI::App& app) {
    app.add_option("graphs", files, "Files with ranges or bearings, whose vertices are the truth")
        ->required();
    app.option_defaults()->always_capture_default();
    app.add_option("--repeats", repeats, "The quickest run counts")->check(CLI::PositiveNumber);
  };
  return examples::run_program(
      argc, argv,
      "Prints the milliseconds and the error on each graph, and Ceres's from the truth.", declare,
      [&] {
        std::cout
            << "| Graph | Poses | Ranges or bearings | Our ms | Ceres's | Our error, m | Ceres's | "
               "Its chi2 over ours |\n|---|---|---|---|---|---|---|---|\n";
        for (const std::string& path : files) {
          std::visit([&](const auto& file) { examples::print_row(file, repeats); },
                     specsync::read_any_graph(path));
        }
      });
}
