// Times the stages, the whole call and the baselines on one thread.
//
//   benchmark [--benchmark_filter=REGEX] [GRAPH...]      with no graph, on a Cube

#include <benchmark/benchmark.h>

#include <iostream>
#include <memory>
#include <specsync/io.hpp>
#include <specsync/simulation.hpp>

#include "baselines.hpp"

namespace examples {
namespace {

template <class Work>
void add(const std::string& name, const Work& work) {
  const auto repeat = [work](benchmark::State& state) {
    while (state.KeepRunning()) benchmark::DoNotOptimize(work());
  };
  benchmark::RegisterBenchmark(name.c_str(), repeat)->Unit(benchmark::kMillisecond)->UseRealTime();
}

template <int d>
void add_stages(const std::string& name,
                const std::shared_ptr<const specsync::PoseGraph<d>>& graph) {
  const specsync::DataMatrix<d> q(*graph);
  const auto y = std::make_shared<const specsync::Stack<d>>(q.smallest_eigenpairs(d).vectors);
  add(name + "/stage/data_matrix", [=] { return specsync::DataMatrix<d>(*graph).size(); });
  add(name + "/stage/eigenpairs", [=] { return q.smallest_eigenpairs(d).products; });
  add(name + "/stage/eigenpairs_block", [=] {
    return q.smallest_eigenpairs(d, {specsync::Route::automatic, specsync::Eigensolver::block})
        .products;
  });
  add(name + "/stage/rounding", [=] { return specsync::round_to_rotations<d>(*y, 1).sum(); });
  add(name + "/stage/rounding_jacobi_svd", [=] {
    double sum = 0;
    for (Eigen::Index k = 0; k < y->cols(); k += d) {
      sum += project_by_jacobi_svd<d>(y->template middleCols<d>(k)).sum();
    }
    return sum;
  });
  add(name + "/stage/translations", [=] { return q.translations(*y).sum(); });

  const auto n = static_cast<int>(q.ids().size());
  if (q.ids().back() + 1 != q.ids().size()) return;  // the baselines need the ids 0..n-1
  add(name + "/baseline/chordal_eigen",
      [=] { return chordal_baseline(*graph, n, by_normal_equations).sum(); });
#ifdef SPECSYNC_HAVE_SPQR
  add(name + "/baseline/chordal_spqr", [=] { return chordal_baseline(*graph, n, by_spqr).sum(); });
#endif
}

/// The graph as it was before its last 1% of poses.
template <int d>
specsync::PoseGraph<d> without_newest_poses(const specsync::PoseGraph<d>& graph) {
  specsync::Id newest = 0;
  for (const auto& edge : graph.measurements()) newest = std::max({newest, edge.from, edge.to});
  specsync::PoseGraph<d> earlier;
  for (const auto& edge : graph.measurements()) {
    if (std::max(edge.from, edge.to) <= newest - newest / 100) earlier.add(edge);
  }
  return earlier;
}

template <int d>
void add_graph(const std::string& name, const specsync::PoseGraph<d>& given) {
  const auto graph = std::make_shared<const specsync::PoseGraph<d>>(given);
  const auto add_call = [&](const char* label, specsync::Method method, specsync::Goal goal) {
    specsync::Options<d> options;
    options.method = method;
    options.goal = goal;
    options.threads = 1;
    add(name + label, [=] { return specsync::spectral_init<d>(*graph, options).cost; });
  };
  add_call("/call/spectral", specsync::Method::spectral, specsync::Goal::initialization);
  add_call("/call/chordal", specsync::Method::chordal, specsync::Goal::initialization);
  add_call("/call/certified", specsync::Method::spectral, specsync::Goal::certified_optimum);
  specsync::Options<d> options;
  options.threads = 1;
  const auto add_options = [&](const char* label) {
    add(name + label,
        [graph, options] { return specsync::spectral_init<d>(*graph, options).cost; });
  };
  options.eigen.solver = specsync::Eigensolver::block;
  add_options("/call/spectral_block");
  options.eigen = {};
  options.goal = specsync::Goal::local_minimum;
  add_options("/call/refined");
  options.start = specsync::spectral_init<d>(without_newest_poses(given), options).poses();
  add_options("/call/refined_after_growth");
  options.start.reset();
  options.goal = specsync::Goal::initialization;
  options.robust.enabled = true;
  add_options("/call/robust");
  options.robust.enabled = false;
  options.full_information = true;
  add_options("/call/full_information");
  options.covariances = true;
  add_options("/call/covariances");
  add_stages<d>(name, graph);
}

}  // namespace
}  // namespace examples

int main(int argc, char** argv) try {
  benchmark::Initialize(&argc, argv);
  if (argc == 1) examples::add_graph("cube", specsync::make_cube<3>().graph);
  for (const std::string& path : std::vector<std::string>(argv + 1, argv + argc)) {
    const std::string name = std::filesystem::path(path).stem().string();
    std::visit([&](const auto& file) { examples::add_graph(name, file.graph); },
               specsync::read_any_graph(path));
    examples::add(name + "/read/specsync", [=] { return specsync::read_any_graph(path).index(); });
    examples::add(name + "/read/streams", [=] { return examples::read_by_streams(path); });
  }
  benchmark::RunSpecifiedBenchmarks();
  return 0;
} catch (const std::exception& error) {
  std::cerr << "error: " << error.what() << '\n';
  return 2;
}
