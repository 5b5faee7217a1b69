// Compares our robust kernels with Ceres from odometry, and with rejection, under false closures.

#include <iomanip>
#include <specsync/io.hpp>
#include <specsync/projection.hpp>
#include <specsync/spectral_init.hpp>

#include "common/command_line.hpp"
#include "common/dead_reckoning.hpp"
#include "common/false_closures.hpp"
#include "pose_graph_problem.hpp"

namespace examples {
namespace {

struct Experiment {
  std::string graph;
  std::string truth;
  double false_share = 0.1;
  std::size_t group = 1;
  double width = specsync::Kernel{}.width;
};

/// The root mean square distance from the true positions, after a rigid alignment.
template <int d>
double map_error(const specsync::PoseMap<d>& poses, const specsync::PoseMap<d>& truth) {
  const auto count = static_cast<double>(truth.size());
  specsync::Translation<d> centre = specsync::Translation<d>::Zero();
  specsync::Translation<d> true_centre = centre;
  for (const auto& [id, pose] : truth) {
    if (poses.count(id) == 0) {
      throw specsync::InputError("the graph has no pose " + std::to_string(id));
    }
    centre += poses.at(id).translation() / count;
    true_centre += pose.translation() / count;
  }
  specsync::Rotation<d> correlation = specsync::Rotation<d>::Zero();
  for (const auto& [id, pose] : truth) {
    correlation +=
        (pose.translation() - true_centre) * (poses.at(id).translation() - centre).transpose();
  }
  const specsync::Rotation<d> turn = specsync::project_to_rotation<d>(correlation);
  const specsync::Pose<d> alignment = specsync::make_pose<d>(turn, true_centre - turn * centre);
  double sum = 0;
  for (const auto& [id, pose] : truth) {
    sum += (alignment * poses.at(id).translation() - pose.translation()).squaredNorm();
  }
  return std::sqrt(sum / count);
}

template <int d>
specsync::Result<d> solved(const specsync::PoseGraph<d>& graph, specsync::Options<d> options) {
  options.full_information = true;
  options.threads = 1;
  specsync::Result<d> result = specsync::spectral_init<d>(graph, options);
  if (!result.ok()) throw specsync::NumericalError(result.message);
  return result;
}

template <int d>
void print_table(specsync::PoseGraph<d> graph, const Experiment& experiment) {
  const specsync::Result<d> as_given = solved(graph, {});
  const specsync::PoseMap<d> truth =
      experiment.truth.empty() ? as_given.poses() : specsync::read_poses<d>(experiment.truth);
  specsync::Random random(1);
  graph = spoil(graph, as_given, experiment.false_share, experiment.group, random);
  const auto print_cells = [&](const specsync::PoseMap<d>& poses, double seconds) {
    std::cout << std::fixed << std::setprecision(2) << " | " << map_error(poses, truth) << " | "
              << seconds;
  };
  std::cout << "| Loss | Our error | Seconds | Ceres's error | Seconds | Ceres's cost over ours | "
               "We warn |\n"
               "|---|---|---|---|---|---|---|\n";
  const specsync::PoseMap<d> odometry = dead_reckoning(graph);
  for (const auto loss :
       {specsync::Loss::huber, specsync::Loss::cauchy, specsync::Loss::geman_mcclure}) {
    specsync::Options<d> options;
    options.kernel = {loss, experiment.width};
    const specsync::Result<d> ours = solved(graph, options);
    const CeresResult<d> theirs = solve_with_ceres(graph, odometry, options.kernel);
    std::cout << "| " << name_of(loss, losses());
    print_cells(ours.poses(), ours.seconds.total);
    print_cells(theirs.poses, theirs.total_time_in_seconds);
    std::cout << " | " << 2 * theirs.final_cost / ours.robust_cost.value_or(0) << " | "
              << (ours.warnings.empty() ? "no" : "yes") << " |" << std::endl;
  }
  specsync::Options<d> options;
  options.robust.enabled = true;
  const specsync::Result<d> screened = solved(graph, options);
  std::cout << "| rejection";
  print_cells(screened.poses(), screened.seconds.total);
  std::cout << " | | | | " << (screened.warnings.empty() ? "no" : "yes") << " |\n";
}

}  // namespace
}  // namespace examples

int main(int argc, char** argv) {
  examples::Experiment experiment;
  const auto declare = [&](CLI::App& app) {
    app.option_defaults()->always_capture_default();
    app.add_option("graph", experiment.graph, "A pose-graph file")->required();
    app.add_option("--truth", experiment.truth,
                   "A file of true vertices; by default the graph's own minimum");
    app.add_option("--false-share", experiment.false_share,
                   "Of all closures, once false ones are added")
        ->check(CLI::Range(0.0, 0.99));
    app.add_option("--group", experiment.group, "The size of a run of false closures that agree")
        ->check(CLI::PositiveNumber);
    app.add_option("--kernel-width", experiment.width, "In standard deviations");
  };
  return examples::run_program(
      argc, argv, "Prints the map's error in metres, and the time, for each kernel and for Ceres.",
      declare, [&] {
        std::visit([&](const auto& file) { examples::print_table(file.graph, experiment); },
                   specsync::read_any_graph(experiment.graph));
      });
}
