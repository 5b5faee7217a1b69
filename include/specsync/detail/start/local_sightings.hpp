#pragma once

#include <algorithm>
#include <optional>

#include "specsync/detail/base/sorting.hpp"
#include "specsync/detail/graph/surrogate_weights.hpp"
#include "specsync/detail/start/rigid_parts.hpp"

// Over a short stretch odometry hardly drifts. Where the ranges or bearings of such a stretch
// determine a landmark, they amount to a sighting, and sightings close loops in the spectral start.

namespace specsync::detail {

template <int d>
class LocalSightings {
 public:
  /// The values need be right only from each pose to the next. All must outlive it.
  SPECSYNC_DETAIL_COLD LocalSightings(const IndexedGraph<d>& graph, const RigidParts<d>& parts,
                                      const Values<d>& at)
      : graph_(graph), table_(*graph.residuals), parts_(parts), at_(at) {}

  /// The graph with them in place of all that is rangelike, and with no residuals.
  SPECSYNC_DETAIL_COLD IndexedGraph<d> run() {
    Vector switches(graph_.edges.size());
    for (int e = 0; e < switches.size(); ++e) {
      const Edge<d>& edge = graph_.edges[e];
      const bool is_range = is_rangelike(graph_, edge);
      switches[e] =
          is_range || (edge.is_proxy() && edge.weights.kappa + edge.weights.tau == 0) ? 0 : 1;
      if (is_range) list(e);
    }
    IndexedGraph<d> sighted = with_switches(graph_, switches);
    sighted.residuals.reset();
    sighted.kernels = nullptr;
    sort_views();
    for (Index first = 0, last = 0; first < views_.size(); first = last) {
      while (last < views_.size() && views_[last].id == views_[first].id) ++last;
      add_of_landmark(first, last, sighted);
    }
    return sighted;
  }

  int count = 0;  ///< of those that run() has found

 private:
  struct View {
    Id id;         ///< of the landmark
    int landmark;  ///< as the table has it
    int pose;
    int edge;
  };

  SPECSYNC_DETAIL_COLD void list(int e) {
    const Residual<d>& residual = *table_[graph_.edges[e]].residual;
    const int* nodes = table_.nodes_of(graph_.edges[e]).first;
    View view{0, 0, absent, e};
    bool has_landmark = false;
    for (int k = 0; k < residual.type.arguments; ++k) {
      if (residual[k].kind == NodeKind::pose) view.pose = nodes[k];
      if (residual[k].kind != NodeKind::landmark) continue;
      has_landmark = true;
      view.id = residual[k].id;
      view.landmark = nodes[k];
    }
    if (has_landmark && view.pose >= 0) views_.push_back(view);
  }

  /// By landmark, and then by pose.
  SPECSYNC_DETAIL_COLD void sort_views() {
    for (const bool by_landmark : {false, true}) {
      Buffer<Id> keys;
      for (const View& view : views_) {
        keys.push_back(by_landmark ? view.id : static_cast<Id>(view.pose));
      }
      const Buffer<View> before = std::exchange(views_, {});
      for (const int k : ascending_order(keys)) views_.push_back(before[k]);
    }
  }

  /// Each stretch is as short as will do, and ends where the landmark is out of sight for long.
  SPECSYNC_DETAIL_COLD void add_of_landmark(Index first, Index last, IndexedGraph<d>& sighted) {
    constexpr double long_gap = 10;  // times the usual one
    constexpr Index shortest = 4 * d;
    constexpr Index most_stretches = 128;  // which bounds the time for a beacon seen all along
    const Index stride = (last - first) / most_stretches;
    Vector gaps;
    for (Index k = first + 1; k < last; ++k) gaps.push_back(views_[k].pose - views_[k - 1].pose);
    const double most_gap = long_gap * std::max(1.0, median(gaps));
    const auto continues = [&](Index k) {
      return k < last && views_[k].pose - views_[k - 1].pose <= most_gap &&
             parts_.of(views_[k].pose) == parts_.of(views_[k - 1].pose);
    };
    for (Index length = shortest, end = first + 1; first < last;) {
      while (end - first < length && continues(end)) ++end;
      // One stretch alone would close no loop.
      const bool is_all = end - first == gaps.size() + 1 && views_[first].landmark >= 0;
      const bool has_found = !is_all && add_sighting(first, end, !continues(end), sighted);
      if (has_found || !continues(end)) {
        length = std::max(shortest, has_found ? (end - first) * 2 / 3 : 0);
        first = has_found && continues(end) ? std::max(end, first + stride) : end;
        end = first + 1;
      } else {
        length *= 2;
      }
    }
  }

  /// False unless those views determine their landmark. If no more follow, it will do that they
  /// leave two places: the sighting is then a vague one, halfway between.
  SPECSYNC_DETAIL_COLD bool add_sighting(Index first, Index last, bool is_final,
                                         IndexedGraph<d>& sighted) {
    constexpr double error_share = 0.05;  // of the distance: about the most that is beyond doubt
    const View& middle = views_[(first + last) / 2];
    const Frame<d> pose = at_.frame(middle.pose);
    // It begins beside the pose, wherever the rest of the map has put it.
    const Frame<d> start{Small<d, d>::identity(), pose * aside.part<d>(0) + graph_.origin};
    RigidFit<d> fit;
    for (Index k = first; k < last; ++k) {
      const Edge<d>& edge = graph_.edges[views_[k].edge];
      const Residual<d>& residual = *table_[edge].residual;
      const auto end_at = [&](int end) {
        if (residual[end].kind == NodeKind::landmark) {
          return FittedEnd<d>{start, NodeKind::landmark, true};
        }
        return held_end(graph_, at_, table_.nodes_of(edge).first[end], residual[end].kind);
      };
      fit.add(residual, end_at, tolerant_kernel);
    }
    const std::optional<Places<d>> places = fit.search();
    if (!places) return false;
    const bool is_sure = places->is_beyond_doubt();
    if (!is_sure && (!is_final || places->is_loose(places->variance()))) return false;
    const Small<d> best = places->best * start.translation;
    const Small<d> doubt =
        is_sure || !places->rival ? Small<d>{} : 0.5 * (*places->rival * start.translation - best);
    const Small<d> seen = pose.inverse() * (best + doubt - graph_.origin);
    Observation<d> sighting;
    sighting.kind = ObservationKind::sighting;
    sighting.translation = to_eigen(seen);
    sighting.weights = {
        0, 1 / (square(error_share) * seen.squared_norm() + doubt.squared_norm() + tiny)};
    sighting.information = isotropic_information<d>(sighting.weights);
    const bool is_fixed = middle.landmark < 0;
    if (is_fixed) sighting.lever = to_eigen(table_.constants[~middle.landmark].translation);
    sighted.add_edge(
        {middle.pose, is_fixed ? graph_.world() : middle.landmark, sighting.weights, nullptr,
         graph_.edges[middle.edge].source, shape_of(sighting.kind, !is_fixed)},
        sighting);
    ++count;
    return true;
  }

  const IndexedGraph<d>& graph_;
  const ResidualTable<d>& table_;
  const RigidParts<d>& parts_;
  const Values<d>& at_;
  Buffer<View> views_;
};

}  // namespace specsync::detail
