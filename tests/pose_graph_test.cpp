#include "support.hpp"

namespace specsync::testing {
namespace {

TEST(PoseGraph, TakesItsWeightsFromTheDiagonalBlocks) {
  PoseGraph<2> planar;
  planar.add(0, 1, Pose<2>::Identity(), (Information<2>() << 2, 1, 9, 1, 2, 9, 9, 9, 7).finished());
  EXPECT_DOUBLE_EQ(planar.measurements()[0].weights.tau, 1.5);
  EXPECT_DOUBLE_EQ(planar.measurements()[0].weights.kappa, 7);

  PoseGraph<3> spatial;
  spatial.add(0, 1, Pose<3>::Identity(), Eigen::Vector<double, 6>(1, 2, 2, 4, 8, 8).asDiagonal());
  EXPECT_DOUBLE_EQ(spatial.measurements()[0].weights.tau, 1.5);
  EXPECT_DOUBLE_EQ(spatial.measurements()[0].weights.kappa, 3);
}

TEST(PoseGraph, RefusesBadMeasurementsByNameAndStaysAsItWas) {
  PoseGraph<2> graph;
  const Pose<2> still = Pose<2>::Identity();
  const Rotation<2> one = Rotation<2>::Identity();
  EXPECT_REFUSED(InputError, graph.add(4, 4, still), "measurement 0 (4 -> 4): it is a self loop");
  EXPECT_REFUSED(InputError, graph.add(0, 1, still, (Weights{-2, 1})), "kappa is -2");
  EXPECT_REFUSED(InputError, graph.add(0, 1, still, (Weights{1, NAN})), "tau is nan");
  EXPECT_REFUSED(InputError, graph.add(0, 1, make_pose<2>(one, {INFINITY, 0})),
                 "translation is inf");
  EXPECT_REFUSED(InputError, graph.add_rotation(0, 1, 2 * one), "not orthogonal");
  EXPECT_REFUSED(InputError, graph.add_rotation(0, 1, NAN * one), "not finite");
  EXPECT_REFUSED(InputError, graph.add_rotation(0, 1, Eigen::Vector2d(1, -1).asDiagonal()),
                 "reflection");
  Information<2> information = Information<2>::Identity();
  information(0, 1) = 2;
  EXPECT_REFUSED(InputError, graph.add(0, 1, still, information), "not symmetric");
  information(1, 0) = 2;
  EXPECT_REFUSED(InputError, graph.add(0, 1, still, information),
                 "translation block is not positive");
  EXPECT_REFUSED(InputError, graph.add(0, 1, still, -information), "negative diagonal");
  EXPECT_TRUE(graph.empty());
}

TEST(PoseGraph, AddKeepsAllOfAnObservation) {
  PoseGraph<2> first;
  first.add_position_prior(7, {100, 200}, 4 * PointInformation<2>::Identity(), {1, 0});
  const Observation<2> fix = first.observations()[0];
  PoseGraph<2> copy;
  copy.add(fix);
  copy.add(fix, 2 * fix.information);
  ASSERT_TRUE(copy.measurements().empty() && copy.observations().size() == 2);
  for (const Observation<2>& added : copy.observations()) {
    EXPECT_TRUE(added.kind == ObservationKind::position_prior && added.lever == fix.lever);
  }
  EXPECT_EQ(copy.observations()[1].information(0, 0), 8);

  Observation<2> plain;
  plain.to = 1;
  copy.add(plain);
  copy.add({1, 2, Rotation<2>::Identity(), {1, 0}, {2, 3}});
  EXPECT_EQ(copy.size(), 2U);
  EXPECT_EQ(copy.information(0), Information<2>::Identity());
}

TEST(PoseGraph, MendsSinglePrecisionRotations) {
  Random random(1);
  PoseGraph<3> graph;
  graph.add_rotation(0, 1, sample_langevin<3>(0, random).cast<float>().cast<double>());
  EXPECT_TRUE(graph.measurements()[0].rotation.isUnitary(1e-14));
}

}  // namespace
}  // namespace specsync::testing
