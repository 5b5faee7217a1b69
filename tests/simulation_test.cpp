#include "support.hpp"

namespace specsync::testing {
namespace {

SUITE_IN_2D_AND_3D(Sampling);

/// The mean of (d - tr R)^power under the Langevin density, by quadrature over the angle.
double langevin_moment(int d, double kappa, int power) {
  const double range = std::min(M_PI, 12 / std::sqrt(kappa + 1e-9));
  double mass = 0;
  double sum = 0;
  for (int k = 0; k < 4000; ++k) {
    const double deficit = 4 * std::pow(std::sin((k + 0.5) / 4000 * range / 2), 2);
    const double density = std::exp(-kappa * deficit) * (d == 3 ? deficit : 1);
    mass += density;
    sum += density * std::pow(deficit, power);
  }
  return sum / mass;
}

TYPED_TEST(Sampling, LangevinHasItsKnownMoments) {
  constexpr int d = TypeParam::value;
  constexpr int count = 20000;
  Random random(1);
  for (const double kappa : {0.0, 1e-6, 0.3, 1.0, 5.0, 200.0, 1e7}) {
    Eigen::Array2d moments = Eigen::Array2d::Zero();
    Rotation<d> mean = Rotation<d>::Zero();
    for (int k = 0; k < count; ++k) {
      const Rotation<d> rotation = sample_langevin<d>(kappa, random);
      moments += Eigen::Array2d(d - rotation.trace(), std::pow(d - rotation.trace(), 2)) / count;
      mean += rotation / count;
    }
    const double deficit = langevin_moment(d, kappa, 1);
    EXPECT_NEAR(moments[0] / deficit, 1, 0.04) << kappa;
    EXPECT_NEAR(moments[1] / langevin_moment(d, kappa, 2), 1, 0.1) << kappa;
    EXPECT_LT((mean - mean.trace() / d * Rotation<d>::Identity()).norm(),
              0.04 * std::sqrt(deficit));
  }
  EXPECT_REFUSED(InputError, sample_langevin<d>(-1, random), "kappa is -1");
}

TYPED_TEST(Sampling, TheCubeWalksItsLatticeWithTheStatedNoise) {
  constexpr int d = TypeParam::value;
  const int side = d == 2 ? 31 : 10;
  const auto [graph, truth] = make_cube<d>({side, 1, {1e3, 50}});
  EXPECT_EQ(graph.size(), d * (side - 1) * truth.size() / side);
  for (const auto& edge : graph.measurements()) {
    ASSERT_DOUBLE_EQ((truth.at(edge.from).translation() - truth.at(edge.to).translation()).norm(),
                     1);
  }
  EXPECT_NEAR(cost_of(graph, truth) / graph.size(), pose_freedom<d>, 0.25);
  EXPECT_EQ(make_cube<d>({side, 0}).graph.size(), truth.size() - 1);
}

TEST(Seed, GivesTheSameGraphEverywhere) {
  const PoseGraph<3> graph = make_cube<3>({4, 0.5, {100, 100}, 7}).graph;
  EXPECT_EQ(graph.size(), 110U);
  EXPECT_NEAR(graph.measurements().back().translation.x(), -0.28766738434092182, 1e-12);
}

}  // namespace
}  // namespace specsync::testing
