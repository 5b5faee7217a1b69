#include <cstdint>
#include <optional>
#include <specsync/detail/base/buffer.hpp>

#include "support.hpp"

namespace specsync::testing {
namespace {

using detail::Arena;
using detail::Buffer;

TEST(Workspaces, AnArenaReusesTheFirstGapThatFits) {
  Arena arena;
  std::optional<Buffer<double>> first(std::in_place, 1000, &arena);
  const Buffer<double> second(1000, &arena);
  const double* gap = first->data();
  const std::size_t stride = 1000 + detail::red_zone / sizeof(double);
  EXPECT_EQ(second.data(), gap + stride);
  first.reset();
  EXPECT_EQ(Buffer<double>(1001, &arena).data(), gap + 2 * stride);
  EXPECT_EQ(Buffer<double>(999, &arena).data(), gap);
}

#ifdef SPECSYNC_DETAIL_ASAN
TEST(Workspaces, ArePoisonedBetweenBuffersAndAfterThem) {
  Arena arena;
  std::optional<Buffer<double>> first(std::in_place, 1024, &arena);
  const Buffer<double> second(1024, &arena);
  const Buffer<double> large(200'000);
  double* start = first->data();
  EXPECT_EQ(__asan_region_is_poisoned(start, 1024 * sizeof(double)), nullptr);
  EXPECT_TRUE(__asan_address_is_poisoned(first->end()) &&
              __asan_address_is_poisoned(second.begin() - 1) &&
              __asan_address_is_poisoned(second.end()) && __asan_address_is_poisoned(large.end()));
  first.reset();
  EXPECT_TRUE(__asan_address_is_poisoned(start));
}
#endif

TEST(Workspaces, AreEmptyOnceMovedFrom) {
  std::array<Buffer<int>, 2> sources{Buffer<int>::filled(3, 7), Buffer<int>::filled(4, 8)};
  Buffer<int> target = std::move(sources[0]);
  target = std::move(sources[1]);
  EXPECT_THAT(std::vector<int>(target.begin(), target.end()), ::testing::ElementsAre(8, 8, 8, 8));
  for (const Buffer<int>& source : sources) EXPECT_TRUE(source.empty() && source.data() == nullptr);
}

TEST(Workspaces, KeepTheirElementsAsTheyGrow) {
  Arena arena;
  auto buffer = Buffer<int>::with_room(0, &arena);
  for (int k = 0; k < 5000; ++k) buffer.push_back(k);
  for (int k = 0; k < 5000; ++k) ASSERT_EQ(buffer[k], k);
}

// The sizes overflow the arena, in bytes and in number, so that the heap has to serve.
TEST(Workspaces, AreAlignedAndNeverOverlap) {
  for (const Id longest : {2'000, 200'000}) {
    Arena arena;
    Random random(longest);
    std::vector<Buffer<std::size_t>> live(200);
    for (int step = 0; step < 600; ++step) {
      const std::size_t slot = below(live.size(), random);
      live[slot] = Buffer<std::size_t>::filled(1 + below(longest, random), slot, &arena);
      ASSERT_EQ(reinterpret_cast<std::uintptr_t>(live[slot].data()) % detail::cache_line, 0U);
    }
    for (std::size_t slot = 0; slot < live.size(); ++slot) {
      const auto intact = std::count(live[slot].begin(), live[slot].end(), slot);
      ASSERT_EQ(intact, live[slot].size());
    }
  }
}

TEST(Workspaces, WhatTheProgressCallbackBuildsOutlivesTheCall) {
  const PoseGraph<3> graph = noisy_scene<3>(Shape::loopy, 600, 1).graph;
  std::optional<DataMatrix<3>> q;
  double inner_cost = 0;
  Options<3> options;
  options.progress = [&](const Progress&) {
    q.emplace(PoseGraph<3>(graph));  // it outlives its graph, too
    inner_cost = spectral_init<3>(graph).cost;
    return true;
  };
  const Result<3> result = spectral_init<3>(graph, options);
  spectral_init<3>(noisy_scene<3>(Shape::loopy, 700, 2).graph);  // overwrites what was freed
  EXPECT_DOUBLE_EQ(inner_cost, result.cost);
  ASSERT_TRUE(q);
  EXPECT_NEAR(q->cost(result.rotations), result.cost, 1e-9 * result.cost);
}

}  // namespace
}  // namespace specsync::testing
