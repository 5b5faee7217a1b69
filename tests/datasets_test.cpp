#include <cstdlib>

#include "file_support.hpp"

namespace specsync::testing {
namespace {

void expect_published(const std::string& name, double chordal, double spectral, double optimum) {
  const char* folder = std::getenv("SPECSYNC_DATASETS");
  if (folder == nullptr || *folder == '\0') GTEST_SKIP() << "SPECSYNC_DATASETS names no folder";
  const PoseGraph<3> graph = read_graph<3>(std::filesystem::path(folder) / name).graph;
  EXPECT_NEAR(spectral_init<3>(graph, with<3>(Method::chordal)).cost, chordal, 1e-4 * chordal);
  EXPECT_NEAR(spectral_init<3>(graph).cost, spectral, 1e-4 * spectral);
  const Result<3> result =
      spectral_init<3>(graph, with<3>(Method::spectral, Goal::certified_optimum));
  EXPECT_NEAR(result.initial_cost, spectral, 1e-4 * spectral);
  EXPECT_NEAR(result.cost, optimum, 1e-4 * optimum);
  EXPECT_TRUE(result.certified);
}

TEST(Datasets, SpectraAgreesWithTheBlockSolverOnAll) {
  const char* folder = std::getenv("SPECSYNC_DATASETS");
  if (folder == nullptr || *folder == '\0') GTEST_SKIP() << "SPECSYNC_DATASETS names no folder";
  for (const auto& entry : std::filesystem::directory_iterator(folder)) {
    if (entry.path().extension() != ".g2o") continue;
    const auto compare = [&](const auto& file) {
      const DataMatrix q(file.graph);
      const auto d = static_cast<int>(q.size() / q.ids().size());
      const VectorXd by_spectra =
          q.smallest_eigenpairs(d, {Route::automatic, Eigensolver::spectra}).values;
      const VectorXd by_block =
          q.smallest_eigenpairs(d, {Route::automatic, Eigensolver::block}).values;
      EXPECT_LT((by_spectra - by_block).norm(), 1e-5 * by_spectra.norm() + 1e-9) << entry.path();
    };
    std::visit(compare, read_any_graph(entry.path()));
  }
}

TEST(Datasets, Sphere) { expect_published("sphere2500.g2o", 1971.17, 1742.75, 1687.0); }
TEST(Datasets, Torus) { expect_published("torus3D.g2o", 24669.2, 24272.7, 24227.0); }
TEST(Datasets, Garage) { expect_published("parking-garage.g2o", 1.4154, 2.6872, 1.2625); }

}  // namespace
}  // namespace specsync::testing
