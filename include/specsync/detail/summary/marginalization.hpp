#pragma once

#include <algorithm>
#include <map>
#include <queue>
#include <utility>
#include <vector>

#include "specsync/detail/online/landmark_places.hpp"
#include "specsync/detail/summary/joint_summary.hpp"
#include "specsync/detail/summary/sparse_summary.hpp"

namespace specsync::detail {

/// Marginalizes nodes of a graph that has no changes waiting, at its last answer. The summaries
/// that take the place of their edges then wait for an update.
template <int d>
class Marginalization {
 public:
  /// `kernel_weight(e)` is the share of its information that an edge in use has at that answer.
  /// With a share of 0 it is forgotten.
  Marginalization(OnlineGraph<d>& graph, Callback<double(int)> kernel_weight)
      : graph_(graph), kernel_weight_(kernel_weight) {}

  SPECSYNC_DETAIL_COLD ~Marginalization() = default;

  /// If it throws, the graph says what it did before.
  SPECSYNC_DETAIL_COLD void run(const std::map<int, Summary>& summary_by_node) {
    // The node with the fewest terms goes first, which keeps the blankets small.
    std::priority_queue<std::pair<Index, int>> queue;
    const auto urgency = [&](int node) { return -terms_on(node).size(); };
    for (const auto& entry : summary_by_node) queue.emplace(urgency(entry.first), entry.first);
    while (!queue.empty()) {
      const auto [then, node] = queue.top();
      queue.pop();
      if (urgency(node) < then) {
        queue.emplace(urgency(node), node);
      } else {
        eliminate(node, summary_by_node.at(node));
      }
    }
    try {
      for (const auto& [number, term] : terms_) add_to_graph(term);
    } catch (...) {
      for (const int e : graph_.waiting.arriving) graph_.remove_edge(e);
      throw;
    }
    for (const int e : absorbed_) {
      graph_.edges[e].is_exchanged = true;
      graph_.remove_edge(e);
    }
    for (const auto& entry : summary_by_node) graph_.remove_marginalized(entry.first);
  }

 private:
  /// A term's number is its edge's slot, or above all those.
  bool is_edge(int number) const { return number < graph_.edge_slots(); }

  bool is_summary(int number) const { return !is_edge(number) || graph_.store.is_summary(number); }

  /// The terms that are left of it.
  SPECSYNC_DETAIL_COLD Buffer<int>& terms_on(int node) {
    const auto [place, is_new] = terms_by_node_.try_emplace(node);
    if (is_new) {
      for (const int e : graph_.nodes[node].edges) place->second.push_back(e);
    }
    return place->second;
  }

  Adjacency::Neighbours ends_of(int number) const {
    if (is_edge(number)) return graph_.edges[number].ends();
    const std::vector<int>& nodes = terms_.at(number).nodes;
    return {nodes.data(), nodes.data() + nodes.size()};
  }

  /// Removes a term. It goes to the list unless it is held back, or its kernel discounts it.
  SPECSYNC_DETAIL_COLD void take(int number, std::vector<Term<d>>& taken) {
    const Adjacency::Neighbours ends = ends_of(number);
    for (const int end : ends) {
      if (end == graph_.world) continue;
      Buffer<int>& list = terms_on(end);
      list.shrink_to(std::remove(list.begin(), list.end(), number) - list.begin());
    }
    if (!is_edge(number)) return taken.push_back(std::move(terms_.extract(number).mapped()));
    absorbed_.push_back(number);
    const OnlineEdge<d>& edge = graph_.edges[number];
    if (edge.standing == Standing::held_back || edge.axes == 0) return;
    Term<d> term{{ends.begin(), ends.end()}};
    term.weight = kernel_weight_(number);
    if (term.weight == 0) return;
    term.is_summary = graph_.store.is_summary(number);
    constexpr double at_width = 0.5;  // of Cauchy's kernel
    if (term.weight < at_width && !edge.odometry && graph_.fit_of(number).chi2 > edge.plausible) {
      return;
    }
    if (edge.residual != nullptr) {
      term.residual = graph_.store.residual(number);
    } else {
      term.observation = graph_.store.observation(number);
    }
    taken.push_back(std::move(term));
  }

  /// The nearest pose among the neighbours. Without one it is a pose that sees one of them, so that
  /// the summary still turns with the map.
  SPECSYNC_DETAIL_COLD int anchor_for(int node, const Buffer<int>& neighbours, Summary summary) {
    int anchor = absent;
    double least = huge;
    const auto consider = [&](int other) {
      const OnlineNode<d>& own = graph_.nodes[other];
      const double distance =
          (graph_.answer[other].translation - graph_.answer[node].translation).norm();
      if (own.kind != NodeKind::pose || (own.is_fixed && summary == Summary::joint) ||
          !(distance < least)) {
        return;
      }
      anchor = other;
      least = distance;
    };
    for (const int other : neighbours) consider(other);
    for (const int other : neighbours) {
      if (anchor != absent || graph_.nodes[other].kind != NodeKind::landmark) continue;
      for (const int number : terms_on(other)) {
        if (is_edge(number) && graph_.edges[number].standing == Standing::held_back) continue;
        for (const int end : ends_of(number)) consider(end);
      }
    }
    return anchor;
  }

  /// The other pose of a term that joins just two, with their scales. Else `absent`.
  SPECSYNC_DETAIL_COLD int pose_beyond(int pose, int number) const {
    int other = absent;
    for (const int end : ends_of(number)) {
      const NodeKind kind = graph_.nodes[end].kind;
      if (kind == NodeKind::scale && end != pose) continue;
      if (kind != NodeKind::pose || (end != pose && std::exchange(other, end) != absent)) {
        return absent;
      }
    }
    return other;
  }

  /// Appends poses by way of which earlier summaries join neighbours that they do not join
  /// directly. What is new can then go into those. Else each visit to a place would join other
  /// pairs there.
  SPECSYNC_DETAIL_COLD void add_bridges(Buffer<int>& neighbours) {
    const auto count = static_cast<int>(neighbours.size());
    DisjointSets joined(count);
    std::map<int, Buffer<int>> reached;  // from each pose beyond, the places of the neighbours
    for (int k = 0; k < count; ++k) {
      for (const int number : terms_on(neighbours[k])) {
        const int other = is_summary(number) ? pose_beyond(neighbours[k], number) : absent;
        if (other == absent) continue;
        const auto place =
            std::find(neighbours.begin(), neighbours.end(), other) - neighbours.begin();
        if (place < count) joined.join(k, static_cast<int>(place));
        if (place == count) reached[other].push_back(k);
      }
    }
    for (const auto& [bridge, places] : reached) {
      bool is_needed = false;
      for (const int k : places) is_needed = joined.join(places[0], k) || is_needed;
      for (const int node : {bridge, graph_.scale_of(bridge)}) {
        if (is_needed && node != absent) neighbours.push_back(node);
      }
    }
  }

  SPECSYNC_DETAIL_COLD void eliminate(int node, Summary summary) {
    std::vector<Term<d>> taken;
    const int scale = graph_.scale_of(node);
    for (const int going : {node, scale}) {
      while (going != absent && !terms_on(going).empty()) take(terms_on(going)[0], taken);
    }
    Buffer<int> neighbours;
    const auto is_within = [&](int end) {
      return end == graph_.world ||
             std::find(neighbours.begin(), neighbours.end(), end) != neighbours.end();
    };
    for (const Term<d>& term : taken) {
      for (const int end : term.nodes) {
        if (end != node && end != scale && !is_within(end)) neighbours.push_back(end);
      }
    }
    if (neighbours.empty()) return;
    if (summary == Summary::sparse) add_bridges(neighbours);
    // Earlier summaries among the neighbours go into this one, so that they do not pile up.
    for (const int neighbour : neighbours) {
      for (const int number : Buffer<int>(terms_on(neighbour))) {
        const Adjacency::Neighbours ends = ends_of(number);
        if (is_summary(number) && std::all_of(ends.begin(), ends.end(), is_within)) {
          take(number, taken);
        }
      }
    }
    for (Term<d>& term : summarize(node, neighbours, taken, summary)) {
      const int number = graph_.edge_slots() + summaries_++;
      for (const int end : term.nodes) {
        if (end != graph_.world) terms_on(end).push_back(number);
      }
      terms_.emplace(number, std::move(term));
    }
  }

  SPECSYNC_DETAIL_COLD std::vector<Term<d>> summarize(int node, const Buffer<int>& neighbours,
                                                      const std::vector<Term<d>>& terms,
                                                      Summary summary) {
    const auto blanket_for = [&](Summary kind) {
      return Blanket<d>(graph_, node, anchor_for(node, neighbours, kind), terms, kind);
    };
    if (summary == Summary::joint) {
      // A fix is not linear in the logarithm of a scale. As a prior with a lever arm it is exact.
      const Blanket<d> blanket = blanket_for(summary);
      if (!blanket.has_scaled_priors()) return joint_summary(blanket);
    }
    const Blanket<d> blanket = blanket_for(Summary::sparse);
    Buffer<int> degrees;
    for (const auto& member : blanket.members) {
      degrees.push_back(
          member.node == graph_.world ? 0 : static_cast<int>(terms_on(member.node).size()));
    }
    auto ordinary = SparseSummary<d>(blanket, std::move(degrees)).run();
    return ordinary ? std::move(*ordinary) : joint_summary(blanket_for(Summary::joint));
  }

  SPECSYNC_DETAIL_COLD void add_to_graph(const Term<d>& term) {
    const Observation<d>& own = term.observation;
    const bool is_plain =
        own.kind == ObservationKind::relative_pose && from_eigen(own.lever).squared_norm() == 0;
    const auto keep = [&] {
      if (term.residual) return graph_.store.add(term.residual, {});
      return is_plain ? graph_.store.add(own, &own.information, {}) : graph_.store.add(own, {});
    };
    const Handle handle =
        term.residual ? graph_.add(*term.residual, keep) : graph_.add(own, own.kind, keep);
    graph_.store.mark_summary(handle.slot);
    graph_.edges[handle.slot].is_exchanged = true;
  }

  OnlineGraph<d>& graph_;
  Callback<double(int)> kernel_weight_;
  std::map<int, Buffer<int>> terms_by_node_;  ///< of the nodes that it has come to
  std::map<int, Term<d>> terms_;              ///< the summaries that are left, by number
  int summaries_ = 0;
  Buffer<int> absorbed_;  ///< edges
};

/// Of an online solver's graph. A summary would make a landmark's place final. So the ranges and
/// bearings of one that is not determined yet are forgotten.
template <int d>
SPECSYNC_DETAIL_COLD void summarize_going(OnlineGraph<d>& graph) {
  std::map<int, bool> are_determined;
  const auto kernel_weight = [&](int e) {
    if (const int landmark = graph.sighted_landmark(e); landmark != absent) {
      const auto [known, is_new] = are_determined.try_emplace(landmark);
      if (is_new) known->second = is_determined(graph, landmark);
      if (!known->second) {
        graph.edges[e].is_forgotten = true;
        return 0.0;
      }
    }
    const Kernel kernel = graph.edges[e].kernel;
    return kernel.loss == Loss::none ? 1 : kernel.weight(graph.fit_of(e).chi2);
  };
  Marginalization<d>(graph, kernel_weight).run(std::map<int, Summary>(graph.going));
}

#ifdef SPECSYNC_DETAIL_EXTERN_LIFELONG
extern template void summarize_going(OnlineGraph<2>&);
extern template void summarize_going(OnlineGraph<3>&);
#endif

}  // namespace specsync::detail
