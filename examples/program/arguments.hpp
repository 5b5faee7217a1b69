#pragma once

#include <limits>
#include <specsync/graph_file.hpp>
#include <specsync/options.hpp>
#include <string>
#include <vector>

#include "common/command_line.hpp"

namespace examples {

struct Output {
  std::string flag;
  std::string path;
};

struct Arguments {
  std::string graph;
  std::string output;
  std::string plot;
  std::string truth;
  std::string covariances;
  std::string trajectory;
  std::string times;
  std::string live;
  std::string save;
  std::string load;
  specsync::TrajectoryFormat trajectory_format = specsync::TrajectoryFormat::tum;
  specsync::CovarianceFrame covariance_frame = specsync::CovarianceFrame::body;
  specsync::ReadOptions reading;
  specsync::Method method = specsync::Method::spectral;
  specsync::EigenOptions eigen;
  specsync::RefineOptions refinement;
  specsync::RobustOptions robust;
  specsync::Kernel kernel;
  int noise_samples = 0;
  std::uint64_t seed = 1;
  int threads = 0;
  std::optional<std::size_t> review_lag;
  std::optional<std::size_t> window;
  std::optional<std::size_t> keep_every;
  std::optional<specsync::Id> until;
  bool rotation_averaging = false;
  bool refine = false;
  bool certify = false;
  bool bounds = false;
  bool json = false;
  bool full_information = false;
  bool bare = false;
  bool replay = false;
  bool no_safeguard = false;

  std::vector<Output> outputs() const {
    std::vector<Output> given;
    for (const Output& each : {Output{"-o", output},
                               {"--plot", plot},
                               {"--covariances", covariances},
                               {"--trajectory", trajectory},
                               {"--live", live},
                               {"--save", save}}) {
      if (!each.path.empty()) given.push_back(each);
    }
    return given;
  }

  /// Whether the outputs may lack some of the file's poses.
  bool may_leave_poses_out() const { return window || until || !save.empty() || !load.empty(); }

  specsync::Goal goal() const {
    if (certify) return specsync::Goal::certified_optimum;
    return refine ? specsync::Goal::local_minimum : specsync::Goal::initialization;
  }
};

inline const std::map<std::string, specsync::Route>& routes() {
  static const std::map<std::string, specsync::Route> by_name{
      {"automatic", specsync::Route::automatic},
      {"factored", specsync::Route::factored},
      {"matrix-free", specsync::Route::matrix_free}};
  return by_name;
}

inline const std::map<std::string, specsync::Start>& starts() {
  static const std::map<std::string, specsync::Start> by_name{
      {"method", specsync::Start::method},
      {"given", specsync::Start::given},
      {"world-held", specsync::Start::world_held},
      {"aligned", specsync::Start::aligned}};
  return by_name;
}

inline const std::map<std::string, specsync::EigensolverUsed>& eigensolvers_used() {
  static const std::map<std::string, specsync::EigensolverUsed> by_name{
      {"none", specsync::EigensolverUsed::none},
      {"spectra", specsync::EigensolverUsed::spectra},
      {"block", specsync::EigensolverUsed::block},
      {"lobpcg", specsync::EigensolverUsed::lobpcg},
      {"dense", specsync::EigensolverUsed::dense}};
  return by_name;
}

inline void declare_flags(CLI::App& app, Arguments& to) {
  using namespace specsync;
  app.add_option(
         "graph", to.graph,
         "A g2o, TORO, iSAM, Vertigo, 1DSfM, Open3D or PyFactorGraph file; - reads standard input")
      ->required()
      ->type_name("FILE");

  app.option_defaults()->group("Output");
  CLI::Option* output =
      app.add_option("-o,--output", to.output,
                     "Write the graph with the estimated poses, as g2o or as "
                     "Open3D's .json, or as .pyfg if the input is; - is standard output")
          ->type_name("FILE");
  app.add_flag("--bare", to.bare, "Write no comments or unknown records, which some readers refuse")
      ->needs(output);
  app.add_option("--keep-every", to.keep_every,
                 "Marginalize all poses but each K-th, and write the graph that is left")
      ->type_name("K")
      ->check(CLI::PositiveNumber)
      ->needs(output);
  CLI::Option* trajectory =
      app.add_option("--trajectory", to.trajectory, "Write the poses for evaluation tools")
          ->type_name("FILE");
  add_choice(app, "--trajectory-format", to.trajectory_format,
             {{"tum", TrajectoryFormat::tum}, {"kitti", TrajectoryFormat::kitti}}, "Of that file")
      ->needs(trajectory);
  app.add_option("--times", to.times,
                 "For the tum format: lines of `id time`, or one time for each pose")
      ->type_name("FILE");
  CLI::Option* covariances =
      app.add_option("--covariances", to.covariances, "Write each pose's and landmark's covariance")
          ->type_name("FILE");
  add_choice(app, "--covariance-frame", to.covariance_frame,
             {{"body", CovarianceFrame::body}, {"world", CovarianceFrame::world}},
             "The axes of the poses' covariances (ROS: world)")
      ->needs(covariances);
  app.add_option("--plot", to.plot, "Draw the trajectory before and after")->type_name("FILE.svg");
  app.add_flag("--json", to.json, "Print one JSON object instead of the summary");

  app.option_defaults()->group("Solving");
  add_choice(app, "--method", to.method, methods(), "How to initialize");
  app.add_flag("--rotation-averaging", to.rotation_averaging, "Ignore the translations")
      ->excludes("--keep-every");
  app.add_flag("--refine", to.refine, "Continue to a local minimum");
  app.add_flag("--certify", to.certify, "Refine, then test global optimality");
  app.add_flag("--full-information", to.full_information,
               "Finish by minimizing chi2 under the whole information matrices");
  app.add_option_function<int>(
      "--max-iterations",
      [&to](int limit) {
        to.refinement.max_iterations = limit;
        to.refine = true;
      },
      "Refine by at most this many steps; 2 or 3 make a cheap polish");
  add_choice(app, "--route", to.eigen.route, routes(), "Whether to factor the matrix");
  add_choice(app, "--eigensolver", to.eigen.solver,
             {{"block", Eigensolver::block}, {"spectra", Eigensolver::spectra}},
             "Use this one throughout. Without it, Spectra finds an estimate that is the answer")
      ->default_str("")
      ->each([&to](const std::string& /*name*/) { to.eigen.spectra_alone = true; });
  app.add_flag("--no-safeguard", to.no_safeguard,
               "Keep the method's estimate even where its eigenvectors have localized");
  app.add_option("--threads", to.threads, "Upper limit on threads; 0 uses all");

  app.option_defaults()->group("False loop closures");
  CLI::Option* robust = app.add_flag("--robust", to.robust.enabled,
                                     "Reject false loop closures, sightings and priors");
  app.add_option_function<double>(
         "--threshold", [&to](double cost) { to.robust.threshold = cost; },
         "The most that a true measurement adds to the cost; by default the evidence decides")
      ->needs(robust);
  add_kernel_flags(app, to.kernel);
  CLI::Option* trust = add_choice(
      app, "--trust", to.robust.trust,
      {{"automatic", Trust::automatic}, {"odometry", Trust::odometry}, {"nothing", Trust::nothing}},
      "Whether the odometry is likely true (automatic), beyond doubt, or like any edge");
  app.callback([&to, trust] {
    const bool has_times_without_live = !to.times.empty() && to.live.empty();
    if (has_times_without_live && to.trajectory.empty()) {
      throw CLI::RequiresError("--times", "--trajectory or --live");
    }
    if (has_times_without_live && to.trajectory_format == TrajectoryFormat::kitti) {
      throw CLI::ExcludesError("--times", "--trajectory-format kitti");
    }
    if (trust->count() == 0 || to.robust.enabled || to.kernel.loss != Loss::none) return;
    throw CLI::RequiresError("--trust", "--robust or --kernel");
  });

  app.option_defaults()->group("Guarantees");
  app.add_flag("--bounds", to.bounds, "Bound the distance to the global optimum");
  app.add_option("--truth", to.truth, "Evaluate the paper's bounds against this file's vertices")
      ->type_name("FILE");
  app.add_option("--noise-samples", to.noise_samples,
                 "Simulate the noise for a distribution over them");
  app.add_option("--seed", to.seed, "Of that simulation");

  app.option_defaults()->group("Online");
  CLI::Option* replay =
      app.add_flag("--replay", to.replay,
                   "Feed the poses one by one to the online solver, and time its updates");
  for (const char* of_batch :
       {"--method", "--rotation-averaging", "--refine", "--certify", "--max-iterations", "--route",
        "--eigensolver", "--no-safeguard", "--bounds", "--truth", "--noise-samples"}) {
    replay->excludes(of_batch);
  }
  app.add_option(
         "--review-lag", to.review_lag,
         "Review beside the replay, as another thread would, and adopt each so many updates later")
      ->check(CLI::NonNegativeNumber)
      ->needs(replay);
  app.add_option("--live", to.live,
                 "Write each pose as it was after its own update, in the tum format")
      ->type_name("FILE")
      ->needs(replay);
  app.add_option("--window", to.window, "Keep the newest N poses, and marginalize the others")
      ->type_name("N")
      ->check(CLI::Range(2, std::numeric_limits<int>::max()).description(""))
      ->needs(replay);
  app.add_option("--until", to.until, "Stop after that pose")
      ->type_name("ID")
      ->check(CLI::NonNegativeNumber)
      ->needs(replay);
  app.add_option("--save", to.save, "Write the solver's state at the end")
      ->type_name("FILE")
      ->needs(replay);
  app.add_option("--load", to.load, "Begin from a saved state, and go on after its newest pose")
      ->type_name("FILE")
      ->needs(replay);

  app.option_defaults()->group("Reading");
  app.add_flag("--poses-only", to.reading.poses_only,
               "Skip landmarks, priors, ranges and bearings; FIX only sets the frame");
  add_choice(app, "--noise", to.reading.noise,
             {{"information", Noise::information},
              {"covariance", Noise::covariance},
              {"sqrt-information", Noise::sqrt_information}},
             "What the numbers after a measurement are");
  add_choice(app, "--rotation-error", to.reading.rotation_error,
             {{"angle", RotationError::angle}, {"quaternion", RotationError::quaternion}},
             "What 3D rotation information refers to (g2o itself: quaternion)");

  app.footer(R"(Examples:
  spectral_init map.g2o -o start.g2o                  a start for your own solver
  spectral_init map.g2o --certify -o best.g2o         the global optimum, with proof
  spectral_init map.g2o --full-information -o final.g2o --covariances sigma.txt
  spectral_init map.g2o --robust --refine --plot map.svg
  spectral_init map.g2o --kernel cauchy --kernel-width 1 -o final.g2o
  zcat map.g2o.gz | spectral_init - --bounds --json

Exit status: 0 done, 1 numerical failure, 2 bad usage or input.)");
}

}  // namespace examples
