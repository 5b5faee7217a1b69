#include "whole_support.hpp"

namespace specsync::testing {
namespace {

SUITE_IN_2D_AND_3D(IndexedGraphs);

/// The same graph, built edge by edge from the last, with each node added when it is first needed.
template <int d>
detail::IndexedGraph<d> grown_backwards(const detail::IndexedGraph<d>& batch) {
  detail::IndexedGraph<d> grown;
  grown.origin = batch.origin;
  std::map<int, int> nodes;
  const auto node_for = [&](int node) {
    if (nodes.count(node) == 0) nodes[node] = grown.add_node(batch.kind(node), batch.ids()[node]);
    return nodes[node];
  };
  std::vector<const Measurement<d>*> addresses;
  for (Eigen::Index e = batch.edges.size() - 1; e >= 0; --e) {
    detail::Edge<d> edge = batch.edges[e];
    Observation<d> measurement = detail::observation_of(edge, batch.input);
    if (edge.shape != detail::Shape::direction) {
      if (batch.is_world(edge.from)) measurement.translation += detail::to_eigen(batch.origin);
      if (batch.is_world(edge.to)) measurement.lever += detail::to_eigen(batch.origin);
    }
    edge.from = node_for(edge.from);
    edge.to = node_for(edge.to);
    grown.add_edge(edge, measurement);
    addresses.push_back(grown.edges[grown.edges.size() - 1].measurement);
  }
  for (const auto& [before, after] : nodes) {
    EXPECT_TRUE(grown.kind(after) == batch.kind(before) &&
                grown.ids()[after] == batch.ids()[before]);
  }
  for (Eigen::Index e = 0; e < grown.edges.size(); ++e) {
    EXPECT_EQ(grown.edges[e].measurement, addresses[e]);
  }
  return grown;
}

/// What a Gauss-Newton step on chi2 gains, with the world held.
template <int d>
double newton_decrement(const detail::IndexedGraph<d>& graph, const detail::Values<d>& values) {
  using namespace detail;
  Buffer<LinearizedEdge<d>> linearized(graph.edges.size());
  ChiSquared<d>(graph).linearize(graph.edges, values, linearized.data());
  Vector gradient(Index{twist_stride<d>} * graph.nodes());
  gather_gradient(graph.edges, linearized, gradient);
  Gauge gauge{Buffer<std::uint8_t>::zeros(graph.nodes())};
  hold_absent_unknowns(graph, true, gauge);
  gauge.hold(graph.world(), unknowns_from(0, pose_freedom<d>));
  const auto pattern = analyse(graph);
  GaussNewtonFactor<d> factor(*pattern);
  EXPECT_TRUE(factor.factorize(graph.edges, linearized, {}, gauge));
  Vector step = gradient;
  factor.solve(step.data());
  return dot(step, gradient);
}

TYPED_TEST(IndexedGraphs, GrowInAnyOrderAndOutliveTheirInput) {
  constexpr int d = TypeParam::value;
  using namespace detail;
  const WholeScene<d> scene = whole_scene<d>(1, Noisy::yes);
  const IndexedGraph<d> batch = index_graph(scene.graph, index_poses(scene.graph), Terms::all);
  const IndexedGraph<d> grown = [&] {
    const auto brief = std::make_unique<PoseGraph<d>>(scene.graph);
    return grown_backwards(index_graph(*brief, index_poses(*brief), Terms::all));
  }();
  ASSERT_TRUE(batch.is_sorted() && !grown.is_sorted());
  ASSERT_GT(grown.frames(), batch.frames()) << "no landmark comes before a pose";
  const auto at_truth = [&](const IndexedGraph<d>& graph) {
    return values_of(graph, scene.truth, "truth");
  };
  const double cost = total_cost(batch.edges, at_truth(batch));
  const double decrement = newton_decrement(batch, at_truth(batch));
  EXPECT_NEAR(total_cost(grown.edges, at_truth(grown)), cost, 1e-9 * cost);
  EXPECT_NEAR(newton_decrement(grown, at_truth(grown)), decrement, 1e-8 * decrement);

  const std::vector<IndexedGraph<d>> parts = split_components(grown);
  ASSERT_EQ(parts.size(), 1U);
  EXPECT_TRUE(parts[0].is_sorted());
  EXPECT_TRUE(std::equal(batch.ids().begin(), batch.ids().end(), parts[0].ids().begin(),
                         parts[0].ids().end()));
  EXPECT_NEAR(total_cost(parts[0].edges, at_truth(batch)), cost, 1e-9 * cost);
}

TEST(IndexedGraph, OfABatchCopiesNoPlainMeasurement) {
  const PoseGraph<2> graph = noisy_scene<2>(Shape::cycle, 5, 1).graph;
  const auto indexed = detail::index_graph(graph, detail::index_poses(graph), Terms::all);
  for (const auto& edge : indexed.edges) {
    EXPECT_EQ(edge.measurement, &graph.measurements()[edge.source]);
  }
}

}  // namespace
}  // namespace specsync::testing
