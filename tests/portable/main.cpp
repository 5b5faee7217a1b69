// What other compilers, standard libraries and processors can get wrong. It needs no GoogleTest, so
// that it can be cross-compiled.

#ifdef _WIN32
#include <windows.h>
#endif

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <string>

// As <windows.h> has them, unless the standard library has set NOMINMAX.
#define min(a, b) (((a) < (b)) ? (a) : (b))
#define max(a, b) (((a) > (b)) ? (a) : (b))

#include <specsync/io.hpp>
#include <specsync/online.hpp>
#include <specsync/simulation.hpp>
#include <specsync/specsync.hpp>

static_assert(min(1, 2) + max(1, 2) == 3, "the caller's macros are restored");

namespace {

using namespace specsync;

int failures = 0;

void check(bool holds, const char* what) {
  std::printf("%s: %s\n", holds ? "ok" : "FAILED", what);
  failures += holds ? 0 : 1;
}

template <class Error, class Action>
bool is_refused(const Action& action) try {
  action();
  return false;
} catch (const Error&) {
  return true;
}

void check_solver() {
  PoseGraph<3> graph = make_cube<3>({4, 0.5, {200, 100}}).graph;
  Options<3> options;
  options.goal = Goal::certified_optimum;
  const Result<3> core = spectral_init<3>(graph, options);
  check(core.certified && std::abs(core.cost - 271.6749) < 1e-3,
        "the Cube is certified at its optimum");

  for (Id id = 0; id < 64; ++id) {
    graph.add(id, id + 100, Pose<3>(Eigen::Translation3d(0.1, 0.2, 0.3)), Weights{1e14, 1e14});
  }
  const Result<3> rig = spectral_init<3>(graph, options);
  check(rig.certified && std::abs(rig.cost / core.cost - 1) < 1e-8 &&
            rig.components[0].arithmetic == Arithmetic::extended,
        "double-double arithmetic solves a stiff rig");

  const double nan = std::strtod("nan", nullptr);
  const Pose<3> still = Pose<3>::Identity();
  check(is_refused<InputError>([&] {
          graph.add(0, 1, still, Weights{nan, 1});
        }) &&
            is_refused<InputError>(
                [&] { graph.add(0, 1, Pose<3>(Eigen::Translation3d(0, nan, 0))); }) &&
            is_refused<InputError>([&] { graph.add_rotation(0, 1, Rotation<3>::Constant(nan)); }) &&
            is_refused<InputError>([&] { graph.add(0, 1, still, Information<3>::Constant(nan)); }),
        "a NaN in a measurement is refused");
  options.refine.certificate_tolerance = nan;
  check(is_refused<InputError>([&] { spectral_init<3>(graph, options); }),
        "a NaN in an option is refused");
}

void check_online_solver() {
  const PoseGraph<3> graph = make_cube<3>({4, 0.5, {2000, 1000}}).graph;
  OnlineSolver<3> solver;
  for (const Measurement<3>& edge : graph.measurements()) {
    solver.add(edge);
    solver.update();
  }
  const double chi2 = solver.chi2();
  check(solver.review().ok() && std::abs(chi2 / solver.chi2() - 1) < 0.01,
        "the online solver follows the Cube");
}

void check_files() {
  const auto with_x = [](const std::string& x) {
    return std::get<GraphFile<2>>(parse_graph("EDGE_SE2 0 1 " + x + " 0 0\n", "test"));
  };
  check(!is_refused<FileError>([&] { with_x("1e-320"); }), "a subnormal number is read");
  for (const char* x : {"0x10", "nan", "inf", "1e999"}) {
    check(is_refused<FileError>([&] { with_x(x); }), "no finite decimal, so refused");
  }

  const Simulation<2> square = make_cube<2>({3});
  const std::filesystem::path path =
      std::filesystem::temp_directory_path() /
      ("specsync-portable-" + std::to_string(std::random_device()()));
  write_graph(path, square.graph, square.truth);
  const GraphFile<2> file = read_graph<2>(path);
  std::filesystem::remove(path);
  check(file.graph.measurements()[3].translation == square.graph.measurements()[3].translation,
        "written numbers read back exactly");
}

}  // namespace

int main() {
  check_solver();
  check_online_solver();
  check_files();
  return failures;
}
