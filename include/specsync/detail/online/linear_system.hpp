#pragma once

#include <algorithm>
#include <array>
#include <utility>

#include "specsync/detail/gauge/step_priors.hpp"
#include "specsync/detail/linalg/back_substitution.hpp"
#include "specsync/detail/online/linear_models.hpp"

namespace specsync::detail {

/// The Gauss-Newton system of a graph that changes. Each node has one linearization point for all
/// its edges, so that the system stays blind to rigid motions, as the cost is.
///
/// New leaves and edges go in without a new factor until that would be the cheaper way. Any other
/// change marks the top of the clique tree, which solve() then replaces.
template <int d>
class LinearSystem {
 public:
  static constexpr int size = pose_freedom<d>;
  using Prediction = typename LowRankUpdates<d>::Prediction;

  /// The graph must outlive it.
  explicit LinearSystem(const OnlineGraph<d>& graph) : graph_(graph), models_(graph) {
    make_room();
  }

  Values<d> points;  ///< of linearization

  void make_room() {
    while (nodes_.size() < graph_.node_slots()) {
      nodes_.push_back({});
      points.push_back({});
    }
    while (edges_.size() < graph_.edge_slots()) edges_.push_back({});
    models_.make_room();
    tree_.make_room(nodes_.size());
    updates_.make_room(nodes_.size());
    solver_.make_room(nodes_.size());
  }

  bool is_free(int node) const { return nodes_[node].is_free; }
  bool has_edge(int e) const { return edges_[e].is_present; }
  const LinearModels<d>& models() const { return models_; }
  const BackSubstitution<d>& solution() const { return solver_; }

  /// The measured numbers less the unknowns, if all of those were determined.
  double redundancy() const { return redundancy_; }

  /// Whether the trees are out of date, so that solve() must come before any question about them.
  bool has_new_topology() const { return has_new_topology_; }

  /// Makes a node an unknown, or a constant. The caller then linearizes its edges anew.
  void set_node(int node, const Frame<d>& point, bool is_free) {
    points.set_frame(node, point);
    solver_.reset(node);
    invalidate(node);
    if (nodes_[node].is_free == is_free) return;
    has_new_topology_ = true;
    set_free(node, is_free);
    nodes_[node].is_anchor = false;
    if (!is_free) return;
    loose_nodes_.push_back(node);
    for (const int e : graph_.nodes[node].edges) loose_edges_.push_back(e);
  }

  void relinearize(int e, double weight) {
    const bool was_grounded = models_.is_grounded(e);
    models_.linearize(e, points, weight);
    has_new_topology_ |= models_.is_grounded(e) != was_grounded;
    invalidate_ends(e);
  }

  /// Adds a free node by its first edge. It goes to `changed` if its step is known at once.
  void add_node(int node, const Frame<d>& point, int e, Buffer<int>& changed) {
    const OnlineEdge<d>& edge = graph_.edges[e];
    const int neighbour = edge.other_end(node);
    // A lower id than the anchor's takes its place, which a leaf cannot.
    if (needs_factor_ || !edge.determines(node) || !is_free(neighbour) || younger_end(e) != node ||
        (is_pose(node) && graph_.nodes[node].id < graph_.nodes[neighbour].id)) {
      set_node(node, point, true);
      return add_edge(e, 1);
    }
    points.set_frame(node, point);
    set_free(node, true);
    enter(e, 1);
    const int leaf = tree_.add_leaf(node, neighbour, e, assembler());
    solver_.run(tree_, updates_, Buffer<int>::filled(1, leaf), 0, changed);
    // A longer tail of leaves would slow the questions about the newest pose.
    constexpr int most_leaves = 64;
    if (++leaves_ >= most_leaves) needs_factor_ = true;
  }

  void add_edge(int e, double weight) {
    enter(e, weight);
    loose_edges_.push_back(e);
    // A residual may join the tree of a variable to another, or give it an edge to the ground.
    if (graph_.edges[e].residual != nullptr && !has_new_topology_) {
      has_new_topology_ = joins_trees(e);
    }
    // Each low-rank update makes the next ones dearer.
    constexpr double most_work = 0.3;  // of a new top's
    if (!needs_factor_ && updates_.work() <= most_work * tree_.top_work() &&
        add_low_rank(e, weight)) {
      for (const int end : graph_.edges[e].ends()) tree_.mark(end);
      has_new_updates_ = true;
      return;
    }
    invalidate_ends(e);
  }

  void remove_edge(int e) {
    count(e, -1);
    edges_[e] = {};
    invalidate_ends(e);
    has_new_topology_ = true;
  }

  /// Appends the nodes whose step changes. Each may keep one that costs `tolerance`.
  void solve(double tolerance, Buffer<int>& changed) {
    Buffer<int> roots;
    if (needs_factor_) {
      roots = factorize();
    } else if (has_new_updates_) {
      updates_.solve();
      for (const int c : tree_.top()) {
        if (tree_[c].parent == absent) roots.push_back(c);
      }
    }
    has_new_updates_ = false;
    if (!roots.empty()) solver_.run(tree_, updates_, std::move(roots), tolerance, changed);
  }

  /// Factors the system, but takes no step: the points are a minimum already.
  void rest() {
    factorize();
    for (int node = 0; node < nodes_.size(); ++node) {
      if (is_free(node)) tree_[tree_.clique_of(node)].is_fresh = false;
    }
  }

  /// The covariance of factor times the linear part of a model, between those nodes.
  Prediction predict(Link ends, const EdgeModel<d>& model, double factor = 1) {
    SparseColumns map{Buffer<int>::with_room(2), Vector::with_room(2 * size * size)};
    if (is_free(ends.from)) map.add(ends.from, -factor * model.jacobian_at(false).transposed());
    if (is_free(ends.to)) map.add(ends.to, factor * model.jacobian_at(true).transposed());
    return updates_.predict(tree_, map);
  }

  PoseMatrix<d> inverse_form(const SparseColumns& map) {
    return updates_.predict(tree_, map).covariance;
  }

  /// With `ground` for each of the others.
  Buffer<int> free_among(Adjacency::Neighbours nodes) const {
    auto list = Buffer<int>::with_room(nodes.size());
    for (const int node : nodes) list.push_back(is_free(node) ? node : ground);
    return list;
  }

  /// Whether nothing says how the frames of the two nodes' maps lie to each other.
  bool are_apart(Link ends) const {
    const auto frame_of = [&](int node) {
      const int root = is_free(node) ? tree_.root_of(node) : ground;
      return root == ground || tree_[root].anchoring.is_grounded ? ground : root;
    };
    return frame_of(ends.from) != frame_of(ends.to);
  }

  /// The same for any two poses or landmarks of an edge that it does not have, or one and the
  /// world.
  bool joins_maps(const OnlineEdge<d>& edge) const {
    if (edge.residual == nullptr) return are_apart({edge.from, edge.to});
    int before = OnlineResidual<d>(graph_, edge, points).is_grounded ? graph_.world : absent;
    for (const int end : edge.ends()) {
      if (graph_.nodes[end].kind == NodeKind::variable) continue;
      if (before != absent && are_apart({before, end})) return true;
      before = end;
    }
    return false;
  }

  /// A bit for each axis on which an edge has a hold.
  unsigned held_axes() const {
    unsigned mask = 0;
    for (int k = 0; k < size; ++k) mask |= holds_[k] > 0 ? 1U << k : 0;
    return mask;
  }

  /// The axes on which the edge would get a hold. One that is the first to join a node to an older
  /// one must do so on all axes, or a planar robot's map would fold out of its plane.
  unsigned axes_to_hold(int e) const {
    return nodes_[younger_end(e)].determining_edges == 0 ? graph_.edges[e].open_axes() : 0;
  }

  /// Whether a node's covariance owes nothing to what only keeps the system definite.
  bool is_determined(const PoseMatrix<d>& covariance, int node) const {
    constexpr double most_share = 1e-4;  // of the information
    double of_shift = 0;
    double of_turn = 0;
    for (int k = 0; k < size; ++k) {
      if ((graph_.nodes[node].unknowns >> k & 1U) != 0) {
        (k < d ? of_shift : of_turn) += covariance(k, k);
      }
    }
    return held_axes() == 0 && !tree_.is_singular() && all_finite(covariance.values, size * size) &&
           of_shift * strongest_weak_.tau + of_turn * strongest_weak_.kappa < most_share;
  }

 private:
  struct NodeState {
    bool is_free = false;
    bool is_anchor = false;     ///< kept where it is, since nothing else gives its map a frame
    int determining_edges = 0;  ///< that determine it from an older node
  };

  struct EdgeState {
    bool is_present = false;
    bool is_gathered = false;
    std::uint8_t held_axes = 0;
  };

  bool is_pose(int node) const { return graph_.nodes[node].kind == NodeKind::pose; }
  Link ends_of(int e) const { return {graph_.edges[e].from, graph_.edges[e].to}; }
  int younger_end(int e) const {
    int youngest = graph_.world;
    for (const int end : graph_.edges[e].ends()) {
      youngest = graph_.nodes[end].birth >= graph_.nodes[youngest].birth ? end : youngest;
    }
    return youngest;
  }
  Anchoring anchoring_of(int node) const {
    return {is_pose(node) ? node : absent, graph_.nodes[node].id};
  }

  void invalidate(int node) {
    tree_.mark(node);
    needs_factor_ = true;
  }

  void invalidate_ends(int e) {
    for (const int end : graph_.edges[e].ends()) invalidate(end);
  }

  void set_free(int node, bool is_free) {
    nodes_[node].is_free = is_free;
    redundancy_ -= (is_free ? 1 : -1) * count_unknowns(graph_.nodes[node].unknowns);
  }

  /// False if a new factor is needed.
  bool add_low_rank(int e, double weight) {
    const double root = std::sqrt(weight);
    if (graph_.edges[e].residual == nullptr) {
      return updates_.add(predict(ends_of(e), models_.edge(e), root),
                          root * models_.edge(e).residual);
    }
    const OnlineResidual<d>& model = models_.residual(e);
    if (has_new_topology_) return false;
    const Buffer<int> nodes = free_among(graph_.edges[e].ends());
    const Rows<d> rows{model.rows(), {nodes.begin(), nodes.end()}, model.gradients};
    for (int first = 0; first < rows.count; first += size) {
      std::array<int, size> picked;
      Twist<d> errors{};
      for (int k = 0; k < size; ++k) {
        picked[k] = first + k;
        if (picked[k] < rows.count) errors[k] = root * model.errors()[picked[k]];
      }
      if (!updates_.add(updates_.predict(tree_, rows.columns(picked, root)), errors)) return false;
    }
    return true;
  }

  bool joins_trees(int e) const {
    int root = absent;
    for (const int end : graph_.edges[e].ends()) {
      if (!is_free(end)) continue;
      const int own = tree_.root_of(end);
      if ((root != absent && own != root) ||
          (is_grounded(e) && !tree_[own].anchoring.is_grounded)) {
        return true;
      }
      root = own;
    }
    return false;
  }

  bool is_grounded(int e) const {
    const Adjacency::Neighbours ends = graph_.edges[e].ends();
    return std::any_of(ends.begin(), ends.end(), [&](int end) { return !is_free(end); }) ||
           models_.is_grounded(e);
  }

  void enter(int e, double weight) {
    models_.enter(e, points, weight);
    edges_[e] = {true, false, static_cast<std::uint8_t>(axes_to_hold(e))};
    count(e, 1);
  }

  void count(int e, int sign) {
    const OnlineEdge<d>& edge = graph_.edges[e];
    const int node = younger_end(e);
    redundancy_ += sign * edge.axes;
    int axes = edge.axes;
    for (int k = 0; k < size; ++k) {
      if ((edges_[e].held_axes >> k & 1U) == 0) continue;
      holds_[k] += sign;
      ++axes;
    }
    if (edge.determines(node) || (axes >= size && edge.residual == nullptr)) {
      nodes_[node].determining_edges += sign;
    }
  }

  SPECSYNC_DETAIL_APART Buffer<int> factorize() {
    Top top = gather_top();
    while (has_new_topology_ && move_anchors(top)) top = gather_top();
    updates_.clear();
    loose_nodes_.shrink_to(0);
    loose_edges_.shrink_to(0);
    needs_factor_ = has_new_topology_ = false;
    leaves_ = 0;
    return tree_.replace_top(top, assembler());
  }

  Top gather_top() {
    Buffer<int> nodes;
    Buffer<std::uint64_t> births;
    Top top{{}, {}, tree_.orphans()};
    const auto add_node = [&](int node) {
      if (!is_free(node)) return;
      nodes.push_back(node);
      births.push_back(graph_.nodes[node].birth);
    };
    const auto add_edge = [&](int e) {
      if (!has_edge(e) || edges_[e].is_gathered) return;
      const auto first = static_cast<int>(top.ends.size());
      for (const int end : graph_.edges[e].ends()) {
        if (is_free(end)) top.ends.push_back(end);
      }
      const int count = static_cast<int>(top.ends.size()) - first;
      if (count == 0) return;
      edges_[e].is_gathered = true;
      top.edges.push_back({e, first, count, is_grounded(e)});
    };
    for (const int c : tree_.top()) {
      for (int k = 0; k < tree_[c].own; ++k) add_node(tree_[c].nodes[k]);
      for (const int e : tree_[c].edges) add_edge(e);
    }
    for (const int node : loose_nodes_) add_node(node);
    for (const int e : loose_edges_) add_edge(e);
    for (const TreeEdge& gathered : top.edges) edges_[gathered.edge].is_gathered = false;
    top.nodes = ascending_order(births);
    for (int& k : top.nodes) k = nodes[k];
    return top;
  }

  /// Makes the lowest pose of each map without an edge to the ground its anchor. True if that takes
  /// more cliques into the top.
  bool move_anchors(const Top& top) {
    auto anchorings = Buffer<Anchoring>::with_room(top.nodes.size());
    for (const int node : top.nodes) anchorings.push_back(anchoring_of(node));
    anchorings = tree_.join_anchorings(top, std::move(anchorings));
    const Index cliques = tree_.top().size();
    const auto review = [&](int node, int connected) {
      const bool is_anchor = anchorings[tree_.place_of(connected)].anchor() == node;
      if (node != absent && std::exchange(nodes_[node].is_anchor, is_anchor) != is_anchor) {
        tree_.mark(node);
      }
    };
    for (const int node : top.nodes) review(node, node);
    for (const int c : top.orphans) review(tree_[c].anchoring.lowest, tree_[c].nodes.back());
    return tree_.top().size() > cliques;
  }

  auto assembler() {
    return [this](Clique<d>& clique, const Buffer<int>& places) { assemble(clique, places); };
  }

  SPECSYNC_DETAIL_APART void assemble(Clique<d>& clique, const Buffer<int>& places) {
    const auto place_of = [&](int node) { return is_free(node) ? places[node] : ground; };
    vectorized_if<d == 3>([&] {
      for (const int e : clique.edges) {
        models_.add_to(clique.front, e, place_of, edges_[e].held_axes != 0 ? &points : nullptr);
        clique.anchoring.is_grounded |= is_grounded(e);
      }
    });
    for (int k = 0; k < clique.own; ++k) {
      const int node = clique.nodes[k];
      clique.anchoring.join(anchoring_of(node));
      if (!is_pose(node)) clique.front.add_prior(k, {1, 1}, {}, ~graph_.nodes[node].unknowns);
      if (nodes_[node].is_anchor || nodes_[node].determining_edges == 0) {
        clique.front.add_prior(k, prior_of(node), solver_.step(node));
      }
    }
  }

  SPECSYNC_DETAIL_COLD Weights prior_of(int node) {
    constexpr int sample = 32;  // a hub's first edges say enough
    NodeInformation<d> information;
    int count = 0;
    for (const int e : graph_.nodes[node].edges) {
      if (has_edge(e)) {
        information.add(models_.hessian_at(e, node), younger_end(e) == node);
      }
      if (has_edge(e) && ++count == sample) break;
    }
    if (nodes_[node].is_anchor) return information.firm_prior();
    const Weights weak = information.weak_prior(graph_.nodes[node].unknowns);
    strongest_weak_ = {std::max(strongest_weak_.kappa, weak.kappa),
                       std::max(strongest_weak_.tau, weak.tau)};
    return weak;
  }

  const OnlineGraph<d>& graph_;
  Buffer<NodeState> nodes_;
  Buffer<EdgeState> edges_;
  LinearModels<d> models_;
  CliqueTree<d> tree_;
  LowRankUpdates<d> updates_;
  BackSubstitution<d> solver_;
  Buffer<int> loose_nodes_;  ///< that no clique has yet, as with the edges
  Buffer<int> loose_edges_;
  double redundancy_ = 0;
  int leaves_ = 0;  ///< since the last factorization
  bool needs_factor_ = false;
  bool has_new_topology_ = false;
  bool has_new_updates_ = false;
  std::array<int, size> holds_{};  ///< how many edges have one on each axis
  Weights strongest_weak_{0, 0};
};

}  // namespace specsync::detail
