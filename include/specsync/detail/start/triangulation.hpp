#pragma once

#include <algorithm>
#include <vector>

#include "specsync/detail/factors/residual_fit.hpp"
#include "specsync/detail/graph/indexed_graph.hpp"

// A landmark that has only bearings, ranges or the like is in no quadratic cost. Once the poses
// have a start, it is solved from its residuals.

namespace specsync::detail {

/// Moves it to the lowest minimum that is reached from where it is, or from a point that one of the
/// views allows. Those are the proxies of its residuals.
template <int d>
SPECSYNC_DETAIL_COLD void triangulate_landmark(const IndexedGraph<d>& graph, int landmark,
                                               const Buffer<int>& views, Values<d>& values) {
  constexpr Index poses_tried = 4;
  constexpr double within_noise = 3;  // chi2 for each error, below which no other start is tried
  const ResidualTable<d>& table = *graph.residuals;
  std::vector<OwnResidualModel<d>> models;
  double good_enough = 0;
  for (const int e : views) {
    models.emplace_back(*table[graph.edges[e]].residual, table.nodes_of(graph.edges[e]).first);
    good_enough += within_noise * models.back().rows();
  }
  // To the views from `first` to before `last`.
  const auto fit_from = [&](const Small<d>& point, Index first, Index last) {
    const auto model_at = [&](const Frame<d>& value) {
      values.set_translation(landmark, value.translation);
      ArgumentFit<d> sum{value, 0};
      for (Index v = first; v < last; ++v) {
        const ResidualModel<d>& model = models[v];
        sum.chi2 += table.evaluate(graph.edges[views[v]], values, &model);
        const auto k = static_cast<int>(
            std::find(model.nodes, model.nodes + model.arguments(), landmark) - model.nodes);
        sum.hessian += model.hessian(k, k);
        sum.slope += model.slope(k);
      }
      return sum;
    };
    return fit_block<d>({Small<d, d>::identity(), point}, model_at, Accuracy::fine);
  };
  ArgumentFit<d> best = fit_from(values.translation(landmark), 0, views.size());
  // The last first, since what lies before it is likely before the others too.
  for (Index v = views.size() - 1; v >= 0; v -= (views.size() - 1) / poses_tried + 1) {
    const Frame<d> pose = table.pose_of(graph.edges[views[v]], values);
    for (const double side : {1, -1}) {
      if (best.chi2 < good_enough) break;
      const ArgumentFit<d> own = fit_from(pose * (side * aside.template part<d>(0)), v, v + 1);
      const ArgumentFit<d> fit = fit_from(own.value.translation, 0, views.size());
      if (fit.chi2 < best.chi2) best = fit;
    }
  }
  values.set_translation(landmark, best.value.translation);
}

/// Places each landmark that neither a scalar weight nor an earlier answer does. The world must be
/// at the identity.
template <int d>
SPECSYNC_DETAIL_COLD void triangulate(const IndexedGraph<d>& graph, Values<d>& values) {
  constexpr Index most_views = 32;  // evenly through all: more would not make a better start
  if (!graph.residuals || graph.landmarks() == 0) return;
  auto is_placed = Buffer<bool>::zeros(graph.nodes());
  for (const Edge<d>& edge : graph.edges) {
    if (edge.weights.tau > 0 && edge.origin != Origin::loose_proxy) is_placed[edge.to] = true;
  }
  const LandmarkMap<d>* given = graph.residuals->landmarks;
  for (int node = graph.frames(); given != nullptr && node < graph.first_variable(); ++node) {
    if (given->count(graph.ids()[node]) > 0) is_placed[node] = true;
  }
  Buffer<Link> links;
  Buffer<int> edges;
  for (int e = 0; e < graph.edges.size(); ++e) {
    if (!graph.edges[e].is_proxy()) continue;
    for (const int node : graph.residuals->nodes_of(graph.edges[e])) {
      if (node < 0 || !graph.is_landmark(node) || is_placed[node]) continue;
      links.push_back({node, graph.world()});
      edges.push_back(e);
    }
  }
  const Incidence touching(graph.nodes(), links);
  for (int node = graph.frames(); node < graph.first_variable(); ++node) {
    const Adjacency::Neighbours all = touching[node];
    Buffer<int> views;
    for (Index k = 0; k < all.size(); k += all.size() / most_views + 1) {
      views.push_back(edges[all.first[k]]);
    }
    if (!views.empty()) triangulate_landmark(graph, node, views, values);
  }
}

}  // namespace specsync::detail
