#pragma once

#include "specsync/detail/online/first_guess.hpp"
#include "specsync/detail/online/gate.hpp"

namespace specsync::detail {

/// Gives a smoother the changes that wait in its graph. It stops where the batch solver is needed,
/// and the smoother is then of no further use.
template <int d>
class LocalUpdate {
 public:
  LocalUpdate(const OnlineGraph<d>& graph, const OnlineOptions& options, Smoother<d>& smoother,
              Verdicts& verdicts)
      : graph_(graph),
        options_(options),
        smoother_(smoother),
        system_(smoother.system()),
        verdicts_(verdicts),
        monitor_(&options.progress) {}

  /// Of the new measurements that should fit: what they have added to the cost, and the most that
  /// noise would.
  double added_cost = 0;
  double plausible_cost = 0;

  /// False if the batch solver is needed, as with the steps below. Throws Cancelled if the caller
  /// does.
  bool run(Small<d, d>& newest) {
    const double cost_before = smoother_.total().cost;
    const double redundancy_before = system_.redundancy();
    smoother_.begin_update();
    // A guess that is mostly new, and has loops, is no better than odometry.
    const auto arriving = static_cast<Index>(graph_.arriving.size());
    if (arriving > smoother_.edge_count() && arriving > graph_.new_nodes() + 1) return false;
    // These go first, so that a map does not fall apart when one replaces another edge.
    for (const int e : graph_.arriving) {
      const OnlineEdge<d>& edge = graph_.edges[e];
      if (is_solved(edge) && !is_doubted(edge) && !add_closing(e)) {
        return false;
      }
    }
    if (!remove_edges() || !change_nodes()) return false;
    FirstGuesses<d>(graph_, smoother_, newest).run();
    for (const bool doubted : {false, true}) {
      for (const int e : graph_.arriving) {
        if (is_doubted(graph_.edges[e]) == doubted && !add_closing(e)) return false;
      }
    }
    if (verdicts_.is_review_due(options_.robust.enabled && !options_.robust.threshold)) {
      return false;
    }
    if (!settle()) return false;
    added_cost = smoother_.total().cost - cost_before;
    return !is_surprise(cost_before, redundancy_before);
  }

 private:
  /// A jump of the cost may be the mark of a local minimum. One that is small beside the whole is
  /// not worth the batch solver's time.
  bool is_surprise(double cost, double redundancy) const {
    constexpr double least_share = 0.01;
    constexpr double least_redundancy = 30;  // from which on the noise shows its scale
    constexpr double heavy_tail = 10;        // for noise that the weights overstate
    const double scale = redundancy < least_redundancy ? 1 : cost / redundancy;
    return plausible_cost > 0 && added_cost > least_share * cost + smoother_.total().roundoff &&
           added_cost / plausible_cost > std::max(scale, std::min(1.0, heavy_tail * scale));
  }

  /// Whether the last update had all its ends.
  bool is_solved(const OnlineEdge<d>& edge) const {
    return std::all_of(edge.ends().begin(), edge.ends().end(), [&](int node) {
      return node == graph_.world || graph_.nodes[node].is_solved;
    });
  }

  bool is_doubted(const OnlineEdge<d>& edge) const {
    return may_hold_back(edge) || edge.kernel.loss != Loss::none;
  }

  /// The batch call never rejects an edge between fixed nodes either.
  bool may_hold_back(const OnlineEdge<d>& edge) const {
    const auto is_fixed = [&](int node) {
      return node == graph_.world || graph_.nodes[node].fixed_at;
    };
    return options_.robust.enabled && !graph_.store.is_trusted(edge.source) &&
           !std::all_of(edge.ends().begin(), edge.ends().end(), is_fixed);
  }

  bool settle() {
    is_settled_ = true;
    return smoother_.settle(monitor_);
  }

  /// Which holds are needed depends on the whole graph, and the batch solver knows how.
  bool bears_on_holds(const OnlineEdge<d>& edge) const {
    return system_.held_axes() != 0 && (system_.held_axes() & edge.informed_axes()) != 0;
  }

  bool remove_edges() {
    for (const int e : graph_.leaving) {
      if (!system_.has_edge(e)) continue;
      smoother_.remove_edge(e);
      if (bears_on_holds(graph_.edges[e])) return false;
    }
    return true;
  }

  bool change_nodes() {
    for (const int slot : graph_.touched) {
      if (!graph_.nodes[slot].fixed_at || !system_.is_free(slot)) continue;
      if (system_.are_apart({graph_.world, slot})) return false;
    }
    for (const int slot : graph_.touched) {
      const OnlineNode<d>& node = graph_.nodes[slot];
      if (node.is_solved && (node.fixed_at || node.is_fixed) && node.staying > 0 &&
          system_.held_axes() != 0) {
        return false;
      }
      if (node.fixed_at) {
        if (node.is_solved) plausible_cost += plausible_edge_chi2(pose_freedom<d>);
        smoother_.set_node(slot, *node.fixed_at, false);
      } else if (node.is_solved && (node.is_fixed || node.staying == 0)) {
        smoother_.set_node(slot, graph_.answer[slot], node.staying > 0);
      }
    }
    return true;
  }

  /// Whether that new misfit makes a majority against a node that has no trusted edge, such as a
  /// landmark whose first sighting was false.
  bool is_outvoted(int node, int misfit) const {
    int lead = 0;
    for (const int e : graph_.nodes[node].edges) {
      const OnlineEdge<d>& edge = graph_.edges[e];
      if (e == misfit || edge.is_leaving) continue;
      if (!is_doubted(edge)) return false;
      lead += smoother_.chi2_of(edge) <= verdicts_.limit(edge.axes, options_.robust) ? 1 : -1;
    }
    return system_.is_free(node) && lead == 0;
  }

  /// Adds an edge between two nodes that have their places, unless it is in already or is held
  /// back.
  bool add_closing(int e) {
    const OnlineEdge<d>& edge = graph_.edges[e];
    if (edge.is_leaving || edge.axes == 0 || system_.has_edge(e)) return true;
    if (system_.has_new_topology() && !settle()) return false;
    if (system_.joins_maps(edge) || bears_on_holds(edge) || system_.axes_to_hold(e) != 0) {
      return false;
    }
    double weight = 1;
    if (is_doubted(edge)) {
      const double limit = verdicts_.limit(edge.axes, options_.robust);
      // The map can only give way, so an edge adds no more than it costs now.
      const bool is_clear = smoother_.chi2_of(edge) <= limit;
      if (!is_clear && !is_settled_ && !settle()) return false;
      const double chi2 = smoother_.chi2_of(edge);
      const Added innovation = is_clear ? Added{} : innovation_of(smoother_, edge);
      const double added = is_clear ? chi2 : innovation.of_offset;
      if (added > limit && may_pivot(innovation, chi2)) return false;
      verdicts_.note(edge.sensor(), added <= limit);
      for (const int end : edge.ends()) {
        if (added > limit && is_outvoted(end, e)) return false;
      }
      if (added > limit && may_hold_back(edge)) return true;
      // At its own weight, an edge that closes a long loop would never begin to pull.
      if (is_clear || added >= edge.kernel.cost(chi2)) weight = edge.kernel.weight(chi2);
    }
    plausible_cost += is_doubted(edge) ? huge : plausible_edge_chi2(edge.axes);
    smoother_.add_edge(e, weight);
    is_settled_ = false;
    return true;
  }

  const OnlineGraph<d>& graph_;
  const OnlineOptions& options_;
  Smoother<d>& smoother_;
  LinearSystem<d>& system_;
  Verdicts& verdicts_;
  Monitor monitor_;
  bool is_settled_ = false;
};

}  // namespace specsync::detail
