#include "common/dead_reckoning.hpp"

#include "support.hpp"

namespace specsync::testing {
namespace {

TEST(DeadReckoning, ChainsNeighbouringIdsAndIgnoresTheClosures) {
  for (const Id stride : {1, 10}) {
    PoseGraph<2> graph;
    const auto add = [&](Id from, Id to, double metres) {
      graph.add(stride * from, stride * to, Pose<2>(Eigen::Translation2d(metres, 0)));
    };
    add(0, 1, 1);
    add(2, 1, -1);
    add(0, 2, 8);
    EXPECT_NEAR(examples::dead_reckoning(graph).at(2 * stride).translation().x(), 2, 1e-9);

    add(0, 3, 20);  // the chain breaks after pose 2, so this places the next stretch
    add(3, 4, 1);
    const PoseMap<2> poses = examples::dead_reckoning(graph);
    EXPECT_NEAR(poses.at(2 * stride).translation().x(), 2, 1e-9);
    EXPECT_NEAR(poses.at(4 * stride).translation().x(), 21, 1e-9);
  }
}

}  // namespace
}  // namespace specsync::testing
