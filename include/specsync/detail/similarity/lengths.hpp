#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <utility>

#include "specsync/detail/base/sorting.hpp"
#include "specsync/detail/graph/given_values.hpp"
#include "specsync/detail/similarity/factors.hpp"
#include "specsync/detail/similarity/log_scales.hpp"

// A camera alone cannot tell a map's size. GPS, or a rigid edge, says how far apart two poses are,
// and that is a measurement of the scale between them.

namespace specsync::detail {

/// A graph's relative similarities, between its scales, which are numbered from 0.
class ScaleGraph {
 public:
  SPECSYNC_DETAIL_COLD explicit ScaleGraph(const IndexedGraph<3>& whole)
      : graph(whole), table(*whole.residuals) {
    for (int e = 0; e < graph.edges.size(); ++e) {
      if (!graph.edges[e].is_proxy() || relative(e) == nullptr) continue;
      const int* nodes = table.nodes_of(graph.edges[e]).first;
      edges.push_back(e);
      links.push_back({nodes[1] - graph.first_scale(), nodes[3] - graph.first_scale()});
    }
  }

  const IndexedGraph<3>& graph;
  const ResidualTable<3>& table;
  Buffer<int> edges;   ///< of the whole
  Buffer<Link> links;  ///< the same

  int count() const { return table.scales; }
  Id id_of(int scale) const { return graph.ids()[graph.first_scale() + scale]; }
  const RelativeSimilarity* relative(int e) const {
    return RelativeSimilarity::of(*table[graph.edges[e]].residual);
  }

  /// Of the pose with that id, or `absent`.
  int scale_of(Id id) const {
    const Id* first = graph.ids().data() + graph.first_scale();
    const Id* found = std::lower_bound(first, first + count(), id);
    return found != first + count() && *found == id ? static_cast<int>(found - first) : absent;
  }
};

/// Each scale's pose as the odometry has it, or else another edge. It drifts, but near poses are at
/// about the right distance.
struct Reckoning {
  Buffer<ScaledFrame> frames;
  Buffer<int> roots;  ///< of the tree that each is in

  SPECSYNC_DETAIL_COLD Reckoning(const ScaleGraph& scales, const Vector& log_scales)
      : frames(scales.count()), roots(Buffer<int>::filled(scales.count(), absent)) {
    DisjointSets sets(scales.count());
    Buffer<Link> tree;
    Buffer<int> sources;
    for (const bool of_odometry : {true, false}) {
      for (Index k = 0; k < scales.links.size(); ++k) {
        const Link link = scales.links[k];
        if (scales.graph.edges[scales.edges[k]].odometry != of_odometry ||
            !sets.join(link.from, link.to)) {
          continue;
        }
        tree.push_back(link);
        sources.push_back(scales.edges[k]);
      }
    }
    const Incidence incidence(scales.count(), tree);
    for (int root = 0; root < scales.count(); ++root) {
      if (roots[root] != absent) continue;
      frames[roots[root] = root] = {{}, log_scales[root]};
      for (auto open = Buffer<int>::filled(1, root); !open.empty();) {
        const int known = open.pop_back();
        for (const int k : incidence[known]) {
          const int next = tree[k].from == known ? tree[k].to : tree[k].from;
          if (std::exchange(roots[next], root) != absent) continue;
          const ScaledFrame step = scales.relative(sources[k])->value();
          frames[next] = {(frames[known] * (next == tree[k].to ? step : step.inverse())).frame,
                          log_scales[next]};
          open.push_back(next);
        }
      }
    }
  }
};

/// What the lengths say of single log scales, as differences from the node `ground`.
class KnownLengths {
 public:
  SPECSYNC_DETAIL_COLD KnownLengths(const ScaleGraph& scales, const Reckoning& reckoning,
                                    const double* switches)
      : scales_(scales), reckoning_(reckoning), switches_(switches) {
    for (int e = 0; e < scales.graph.edges.size(); ++e) take(e);
    pair_places();
    // A false fix spoils the lengths on both sides of it.
    constexpr Index reach = 2;
    for (Index k = 0; k < ratios_.size(); ++k) {
      Vector around;
      for (Index other = std::max<Index>(k - reach, 0);
           other <= k + reach && other < ratios_.size(); ++other) {
        if (reckoning.roots[ratios_[other].to] == reckoning.roots[ratios_[k].to]) {
          around.push_back(ratios_[other].value);
        }
      }
      const int scale = ratios_[k].to;
      found.push_back(
          {ground(), scale, reckoning.frames[scale].log_scale + median(around), ratios_[k].weight});
    }
  }

  int ground() const { return scales_.count(); }
  Buffer<Difference> found;

 private:
  struct Place {
    int scale;
    Small<3> point;  ///< in the world; 0 on the axes that are not measured
    double variance;
    double share;  ///< its edge's switch
  };

  static constexpr double least_deviations = 10;  ///< of a length that is worth having

  SPECSYNC_DETAIL_COLD void take(int e) {
    const IndexedGraph<3>& graph = scales_.graph;
    const Edge<3>& edge = graph.edges[e];
    const double share = switches_ != nullptr ? switches_[e] : 1;
    if (edge.is_proxy()) return take_residual(edge, share);
    if (edge.shape == Shape::direction || !edge.has_rotation()) return;
    const PoseMatrix<3> information = graph.information(edge);
    const double precision = mean_of_informed(information, 0, 3);
    const auto scale_of = [&](int node) {
      return graph.is_world(node) ? absent : scales_.scale_of(graph.ids()[node]);
    };
    const int from = scale_of(edge.from);
    const int to = scale_of(edge.to);
    if (precision == 0 || to == absent) return;
    if (graph.is_world(edge.from)) {
      Small<3> point = edge.from_arm();
      for (int k = 0; k < 3; ++k) point[k] = information(k, k) > 0 ? point[k] : 0;
      places_.push_back({to, point, 1 / precision, share});
    } else if (from != absent) {
      add_length({from, to}, edge.step().translation.norm(), 1 / precision, share);
    }
  }

  SPECSYNC_DETAIL_COLD void take_residual(const Edge<3>& edge, double share) {
    const ResidualTable<3>& table = scales_.table;
    const SimilarityFactor* factor = SimilarityFactor::of(*table[edge].residual);
    if (factor == nullptr) return;
    const int* nodes = table.nodes_of(edge).first;
    for (int k = 0; k < factor->type.arguments; k += 2) {
      if (nodes[k] >= 0) continue;
      places_.push_back({nodes[k + 1] - scales_.graph.first_scale(),
                         table.constants[~nodes[k]].translation - scales_.graph.origin, 0, 1});
    }
    if (!factor->measured.is_prior) return;
    const int scale = nodes[1] - scales_.graph.first_scale();
    const SimilarityMatrix information = factor->information();
    if (const double precision = mean_of_informed(information, 0, 3); precision > 0) {
      places_.push_back(
          {scale, factor->measured.frame.translation - scales_.graph.origin, 1 / precision, share});
    }
    if (information(6, 6) > 0) {
      found.push_back({ground(), scale, factor->measured.log_scale, share * information(6, 6)});
    }
  }

  /// Each with the next that is far enough from it.
  SPECSYNC_DETAIL_COLD void pair_places() {
    Buffer<int> keys;
    for (const Place& place : places_) keys.push_back(place.scale);
    const Buffer<int> order = ascending_order(keys);
    for (Index first = 0, next = 1; next < order.size(); ++next) {
      const Place& a = places_[order[first]];
      const Place& b = places_[order[next]];
      if (reckoning_.roots[a.scale] != reckoning_.roots[b.scale] ||
          add_length({a.scale, b.scale}, (b.point - a.point).norm(), a.variance + b.variance,
                     std::min(a.share, b.share))) {
        first = next;
      }
    }
  }

  /// False if it is too short.
  bool add_length(Link ends, double length, double variance, double share) {
    const double reckoned = (reckoning_.frames[ends.to].frame.translation -
                             reckoning_.frames[ends.from].frame.translation)
                                .norm();
    if (square(length) <= square(least_deviations) * variance || !(reckoned > tiny) ||
        !is_finite(reckoned) || reckoning_.roots[ends.from] != reckoning_.roots[ends.to]) {
      return false;
    }
    // That allows for the reckoning's drift and for lever arms too.
    const int middle = (ends.from + ends.to) / 2;
    ratios_.push_back({ground(),
                       reckoning_.roots[middle] == reckoning_.roots[ends.to] ? middle : ends.to,
                       std::log(length / reckoned), share * square(least_deviations)});
    return true;
  }

  const ScaleGraph& scales_;
  const Reckoning& reckoning_;
  const double* switches_;
  Buffer<Place> places_;
  Buffer<Difference> ratios_;  ///< the logarithm of a length over its reckoning
};

}  // namespace specsync::detail
