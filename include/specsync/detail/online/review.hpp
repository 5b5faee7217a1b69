#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <utility>

#include "specsync/detail/online/restart.hpp"
#include "specsync/detail/online/verdicts.hpp"

namespace specsync::detail {

/// What a smoother begins with: some of a graph's nodes and edges.
template <int d>
struct Outset {
  struct Node {
    int slot;
    Frame<d> value;
    bool is_free;
  };

  Buffer<Node> nodes;
  Buffer<int> edges;

  /// All of a version.
  static Outset of(const OnlineGraph<d>& graph, Version version,
                   const std::vector<Frame<d>>& values, Callback<bool(int)> is_held_back) {
    Outset all;
    for (int slot = 0; slot < graph.node_slots(); ++slot) {
      const OnlineNode<d>& node = graph.nodes[slot];
      if (node.is_in(version)) {
        all.nodes.push_back({slot, values[slot], !node.is_fixed_in(version)});
      }
    }
    for (const int e : graph.edges_in(version)) {
      if (!is_held_back(e)) all.edges.push_back(e);
    }
    return all;
  }

  /// It has no factor yet.
  SPECSYNC_DETAIL_APART std::unique_ptr<Smoother<d>> smoother(const OnlineGraph<d>& graph,
                                                              double tolerance) const {
    auto made = std::make_unique<Smoother<d>>(graph, tolerance);
    for (const Node& node : nodes) made->set_node(node.slot, node.value, node.is_free);
    for (const int e : edges) {
      const OnlineEdge<d>& edge = graph.edges[e];
      if (edge.axes == 0) continue;
      made->add_edge(e,
                     edge.kernel.loss == Loss::none ? 1 : edge.kernel.weight(made->chi2_of(edge)),
                     edge.faint_below);
    }
    for (const Node& node : nodes) {
      if (graph.has_had_rangelike && node.is_free &&
          graph.nodes[node.slot].kind == NodeKind::landmark) {
        made->restraints().fit_to(node.slot);
      }
    }
    return made;
  }

  /// For values that are a minimum.
  std::unique_ptr<Smoother<d>> resting_smoother(const OnlineGraph<d>& graph,
                                                double tolerance) const {
    auto made = smoother(graph, tolerance);
    made->rest();
    return made;
  }

  Index size() const { return nodes.size() + edges.size(); }
};

/// A batch solve of a copy of the graph's last version, while the graph itself goes on.
template <int d>
class Review {
 public:
  /// `updates` counts those that the graph has been through.
  SPECSYNC_DETAIL_COLD Review(const OnlineGraph<d>& graph, OnlineOptions options,
                              const Verdicts& verdicts_then, std::uint64_t updates_then,
                              std::uint32_t of_solver, ReviewCause cause)
      : verdicts(verdicts_then),
        updates(updates_then),
        solver(of_solver),
        graph_(graph.copy()),
        options_(std::move(options)),
        cause_(cause) {
    graph_->start.clear();
  }

  Verdicts verdicts;
  const std::uint64_t updates;
  const std::uint32_t solver;
  std::optional<BatchAnswer<d>> answer;

  /// The answer is factored and the copy is freed here, and not on the thread that must not wait.
  SPECSYNC_DETAIL_COLD Status solve(std::function<bool(const Progress&)> progress) {
    if (!graph_) return answer->status;
    options_.progress = std::move(progress);
    BatchAnswer<d> found = solve_in_batch(*graph_, Version::last, options_, cause_);
    if (found.status == Status::success) {
      const auto is_held_back = [&](int e) { return found.is_held_back[e]; };
      const Outset<d> all = Outset<d>::of(*graph_, Version::last, found.values, is_held_back);
      smoother_ = all.resting_smoother(*graph_, options_.tolerance);
      size_ = all.size();
    }
    answer = std::move(found);
    if (answer->status != Status::success) return answer->status;
    serials_ = Buffer<std::uint64_t>::zeros(graph_->edge_slots());
    const Buffer<int> edges = graph_->edges_in(Version::last);
    for (const int e : edges) serials_[e] = graph_->store.handle(e).serial;
    nodes_.shrink_to(0);
    for (const OnlineNode<d>& node : graph_->nodes) {
      nodes_.push_back({node.is_solved ? node.birth : 0, node.is_fixed});
    }
    verdicts.note_review(answer->noise_scale, answer->warnings, static_cast<double>(edges.size()));
    graph_.reset();
    return Status::success;
  }

  /// What is left of the answer in a graph that has no changes waiting. `since` gets the rest.
  SPECSYNC_DETAIL_COLD Outset<d> outset_in(const OnlineGraph<d>& now, Changes& since) const {
    Outset<d> outset;
    const auto is_reviewed = [&](int e) { return has_had(now, e); };
    const auto was_there = [&](int slot) {
      return slot < nodes_.size() && nodes_[slot].birth == now.nodes[slot].birth;
    };
    // A summary among reviewed nodes stands for edges that the review had.
    const auto is_covered = [&](int e) {
      const Adjacency::Neighbours ends = now.edges[e].ends();
      return is_reviewed(e) ||
             (now.store.is_summary(e) && std::all_of(ends.begin(), ends.end(), was_there));
    };
    for (const int e : now.edges_in(Version::last)) {
      if (!is_covered(e)) {
        since.arriving.push_back(e);
      } else if (!is_reviewed(e) || !answer->is_held_back[e]) {
        outset.edges.push_back(e);
      }
    }
    for (int slot = 0; slot < now.node_slots(); ++slot) {
      const OnlineNode<d>& node = now.nodes[slot];
      if (!node.is_solved) continue;
      const bool was_fixed = was_there(slot) && nodes_[slot].is_fixed;
      const bool is_known = (was_fixed && node.is_fixed) ||
                            std::any_of(node.edges.begin(), node.edges.end(), is_covered);
      if (is_known) outset.nodes.push_back({slot, answer->values[slot], !was_fixed});
      if (!is_known || was_fixed || node.is_fixed) since.touched.push_back(slot);
    }
    now.sort_nodes(since.touched);
    return outset;
  }

  /// For that outset. The review's own serves once, if nothing of it has been removed.
  std::unique_ptr<Smoother<d>> take_smoother(const OnlineGraph<d>& now, const Outset<d>& outset) {
    const auto is_reviewed = [&](int e) { return has_had(now, e); };
    if (!smoother_ || outset.size() != size_ ||
        !std::all_of(outset.edges.begin(), outset.edges.end(), is_reviewed)) {
      return outset.smoother(now, options_.tolerance);
    }
    smoother_->system().move_to(now);
    return std::move(smoother_);
  }

 private:
  struct NodeThen {
    std::uint64_t birth;
    bool is_fixed;
  };

  bool has_had(const OnlineGraph<d>& now, int e) const {
    return e < serials_.size() && serials_[e] == now.store.handle(e).serial;
  }

  std::unique_ptr<OnlineGraph<d>> graph_;  ///< until it is solved
  OnlineOptions options_;
  ReviewCause cause_;
  Buffer<std::uint64_t> serials_;  ///< by slot
  Buffer<NodeThen> nodes_;
  std::unique_ptr<Smoother<d>> smoother_;  ///< at the answer
  Index size_ = 0;                         ///< of its outset
};

}  // namespace specsync::detail
