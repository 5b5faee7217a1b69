#include "recipes/ceres.hpp"
#include "whole_support.hpp"

namespace specsync::testing {
namespace {

SUITE_IN_2D_AND_3D(Recipes);

TYPED_TEST(Recipes, CeresInformationGivesItsCostAsOurChi2) {
  constexpr int d = TypeParam::value;
  Random random(1);
  for (int trial = 0; trial < 10; ++trial) {
    const Pose<d> from = random_pose<d>(random);
    const Pose<d> measured = random_pose<d>(random);
    const Pose<d> to =
        from * measured * pose_of_step<d>(0.1 * random.normal_vector<pose_freedom<d>>());
    const Pose<d> predicted = from.inverse() * to;
    Step<d> residual =
        step_of_pose<d>(d == 2 ? predicted * measured.inverse() : measured * predicted.inverse());
    residual.template head<d>() = predicted.translation() - measured.translation();
    const Information<d> information =
        Uncertainty<pose_freedom<d>>(random, random, Noisy::no).information;

    PoseGraph<d> graph;
    graph.add(0, 1, measured, recipes::information_from_ceres<d>(measured, information));
    const double theirs = residual.dot(information * residual);
    EXPECT_NEAR(chi2(graph, {{0, from}, {1, to}}).total, theirs, 1e-9 * theirs);
  }
}

}  // namespace
}  // namespace specsync::testing
