#include "whole_support.hpp"

namespace specsync::testing {
namespace {

TEST(IndexedGraph, OfABatchCopiesNoPlainMeasurement) {
  const PoseGraph<2> graph = noisy_scene<2>(Shape::cycle, 5, 1).graph;
  const auto indexed = detail::index_graph(graph);
  for (const auto& edge : indexed.edges) {
    EXPECT_EQ(edge.measurement, &graph.measurements()[edge.source]);
  }
}

// Random additions and removals, against a plain map of what should be there.
TEST(FactorStore, KeepsEachFactorAsGivenInRoomThatFollowsItsSize) {
  struct Given {
    Id id;
    Information<2> information;
    double width;
  };
  detail::FactorStore<2> store;
  std::map<Handle, Given> expected;
  Random random(1);
  for (Id id = 1; id < 2000; ++id) {
    Information<2> information = Information<2>::Identity();
    information(0, 0) = static_cast<double>(1 + below(3, random));  // so that some are shared
    const Kernel kernel = id % 3 == 0 ? Kernel::huber(static_cast<double>(id)) : Kernel{};
    Observation<2> observation;
    observation.to = id;
    observation.information = information;
    const Handle added = below(2, random) == 0 ? store.add(observation, &information, kernel)
                                               : store.add(observation, kernel);
    expected[added] = {id, information, kernel.width};
    if (expected.size() > 20) {
      const auto gone = std::next(expected.begin(), static_cast<int>(below(20, random)));
      store.remove(store.require(gone->first));
      EXPECT_REFUSED(InputError, store.require(gone->first), "names no measurement");
      expected.erase(gone);
    }
    for (const auto& [handle, given] : expected) {
      const int slot = store.require(handle);
      ASSERT_EQ(store.edge(slot).measurement->to, given.id);
      ASSERT_EQ(store.information(slot), given.information);
      ASSERT_EQ(store.kernel(slot).width, given.width);
    }
  }
  EXPECT_EQ(store.slots(), 21);
  EXPECT_LE(store.measurements().size() + store.observations().size(), 42U);
}

}  // namespace
}  // namespace specsync::testing
