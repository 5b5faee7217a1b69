#pragma once

#include <algorithm>
#include <array>
#include <utility>

#include "specsync/detail/gauge/step_priors.hpp"
#include "specsync/detail/linalg/back_substitution.hpp"
#include "specsync/detail/online/axis_holds.hpp"
#include "specsync/detail/online/linear_models.hpp"

namespace specsync::detail {

/// A prior that keeps a node from turning away from its point. On one of its rangelike edges, it
/// keeps that edge's two places from shifting against each other instead.
struct Restraint {
  double weight = 0;
  int edge = absent;
};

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
  explicit LinearSystem(const OnlineGraph<d>& graph) : models_(graph), holds_(*this) {
    make_room();
  }
  LinearSystem(const LinearSystem&) = delete;
  LinearSystem& operator=(const LinearSystem&) = delete;

  Values<d> points;  ///< of linearization

  void make_room() {
    while (nodes_.size() < graph().node_slots()) {
      nodes_.push_back({});
      points.push_back({});
    }
    while (edges_.size() < graph().edge_slots()) edges_.push_back({});
    models_.make_room();
    tree_.make_room(nodes_.size());
    updates_.make_room(nodes_.size());
    solver_.make_room(nodes_.size());
  }

  const OnlineGraph<d>& graph() const { return models_.graph(); }
  void move_to(const OnlineGraph<d>& other) { models_.move_to(other); }
  bool is_free(int node) const { return nodes_[node].is_free; }
  bool has_edge(int e) const { return edges_[e].is_present; }
  bool is_factored(int e) const { return has_edge(e) && edges_[e].faint_below == 0; }
  double faint_below(int e) const { return edges_[e].faint_below; }
  const LinearModels<d>& models() const { return models_; }
  const BackSubstitution<d>& solution() const { return solver_; }

  AxisHolds<d, LinearSystem>& holds() { return holds_; }
  bool is_singular() const { return tree_.is_singular(); }

  /// The top of a free node's tree, which knows what is true of all of that.
  const Clique<d>& root_of(int node) const { return tree_[tree_.root_of(node)]; }

  /// The measured numbers, less the unknowns that neither an anchor nor a hold determines.
  double redundancy() const { return redundancy_ + size * anchors_ + holds_.count(); }

  bool has_edges(int node) const {
    const std::vector<int>& edges = graph().nodes[node].edges;
    return std::any_of(edges.begin(), edges.end(), [&](int e) { return is_factored(e); });
  }

  /// An edge's error with the steps taken, to first order. A node that is in no clique yet has been
  /// placed against the points, and will follow the steps.
  SPECSYNC_DETAIL_COLD Twist<d> present_error(int e) const {
    const OnlineEdge<d>& edge = graph().edges[e];
    const Twist<d> error = error_of<d>(edge, points);
    if (tree_.clique_of(graph().younger_end(e)) == absent) return error;
    return error + jacobian_of<d>(edge, points, error) *
                       relative_twist<d>(edge, models_.edge(e), solver_.steps()).twist();
  }

  const Restraint& restraint(int node) const { return nodes_[node].restraint; }
  const Buffer<int>& restrained() const { return restrained_; }

  void set_restraint(int node, Restraint next) {
    invalidate_restrained(node);
    const bool has_one = next.weight > 0;
    const bool had_one =
        std::exchange(nodes_[node].restraint, has_one ? next : Restraint{}).weight > 0;
    if (!had_one && has_one) restrained_.push_back(node);
    if (had_one && !has_one) {
      *std::find(restrained_.begin(), restrained_.end(), node) = restrained_.back();
      restrained_.pop_back();
    }
    invalidate_restrained(node);
  }

  /// Until the next solve(), so that predictions are by the measurements alone.
  void lift_restraints() {
    if (restrained_.empty() || std::exchange(are_lifted_, true)) return;
    for (const int node : restrained_) invalidate_restrained(node);
    for (const int root : factorize()) unsolved_.push_back(tree_[root].nodes[0]);
  }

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
    set_anchor(node, false);
    set_restraint(node, {});
    if (has_edges(node)) holds_.note_new_ground();
    if (!is_free) return;
    loose_nodes_.push_back(node);
    for (const int e : graph().nodes[node].edges) loose_edges_.push_back(e);
  }

  void relinearize(int e, double weight) {
    const bool was_grounded = models_.is_grounded(e);
    models_.linearize(e, points, weight);
    has_new_topology_ |= models_.is_grounded(e) != was_grounded;
    if (!is_factored(e) && weight >= edges_[e].faint_below) {
      remove_edge(e);
      expect_new_topology();
      add_edge(e, weight);
    }
    invalidate_ends(e);
  }

  /// Adds a free node by its first edge. It goes to `changed` if its step is known at once.
  void add_node(int node, const Frame<d>& point, int e, Buffer<int>& changed) {
    const OnlineEdge<d>& edge = graph().edges[e];
    const int neighbour = edge.other_end(node);
    // A lower id than the anchor's takes its place, which a leaf cannot.
    if (needs_factor_ || !edge.determines(node) || !is_free(neighbour) ||
        graph().younger_end(e) != node ||
        (is_pose(node) && graph().nodes[node].id < graph().nodes[neighbour].id)) {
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
    if (graph().edges[e].residual != nullptr && !has_new_topology_) {
      has_new_topology_ = joins_trees(e);
    }
    if (!needs_factor_ && is_first_to_locate(e)) needs_factor_ = true;
    // Each low-rank update makes the next ones dearer.
    constexpr double most_work = 0.3;  // of a new top's
    if (!needs_factor_ && updates_.work() <= most_work * tree_.top_work() &&
        add_low_rank(e, weight)) {
      for (const int end : graph().edges[e].ends()) tree_.mark(end);
      has_new_updates_ = true;
      return;
    }
    invalidate_ends(e);
  }

  /// False closures would fill the factor in. So while an edge's weight is below `faint_below`,
  /// where it is nothing beside the rest, only its pull is in the system. It is no residual.
  void add_faint_edge(int e, double weight, double faint_below) {
    models_.enter(e, points, weight);
    edges_[e] = {true, false, faint_below};
    count(e, 1);
    invalidate_ends(e);
  }

  /// For a new edge that may join two trees.
  void expect_new_topology() { needs_factor_ = has_new_topology_ = true; }

  void remove_edge(int e) {
    for (const int end : graph().edges[e].ends()) {
      if (restraint(end).edge == e) set_restraint(end, {});
    }
    count(e, -1);
    if (is_factored(e)) holds_.leave(e);
    edges_[e] = {};
    invalidate_ends(e);
    has_new_topology_ = true;
  }

  /// Appends the nodes whose step changes. Each may keep one that costs `tolerance`.
  void solve(double tolerance, Buffer<int>& changed) {
    if (std::exchange(are_lifted_, false)) {
      for (const int node : restrained_) invalidate_restrained(node);
      while (!unsolved_.empty()) invalidate(unsolved_.pop_back());
    }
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

  /// The same for the step of `to`, less that of `from`, at the place of `to`.
  Prediction predict(Link ends) {
    return predict(ends, {{}, PoseMatrix<d>::identity(), arm_between(ends), {}, 1});
  }

  Small<d> arm_between(Link ends) const {
    return points.translation(ends.to) - points.translation(ends.from);
  }

  PoseMatrix<d> covariance_between(const Prediction& a, const Prediction& b) {
    return updates_.covariance_between(a, b);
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
    int before = OnlineResidual<d>(graph(), edge, points).is_grounded ? graph().world : absent;
    for (const int end : edge.ends()) {
      if (is_variable(graph().nodes[end].kind)) continue;
      if (before != absent && are_apart({before, end})) return true;
      before = end;
    }
    return false;
  }

 private:
  struct NodeState {
    bool is_free = false;
    bool is_anchor = false;     ///< kept where it is, since nothing else gives its map a frame
    int determining_edges = 0;  ///< that determine it from an older node
    int faint_edges = 0;
    Restraint restraint;
  };

  struct EdgeState {
    bool is_present = false;
    bool is_gathered = false;
    double faint_below = 0;
  };

  bool is_pose(int node) const { return graph().nodes[node].kind == NodeKind::pose; }
  Link ends_of(int e) const { return {graph().edges[e].from, graph().edges[e].to}; }
  Anchoring anchoring_of(int node) const {
    return {is_pose(node) ? node : absent, graph().nodes[node].id};
  }

  void invalidate(int node) {
    tree_.mark(node);
    needs_factor_ = true;
  }

  void invalidate_ends(int e) {
    for (const int end : graph().edges[e].ends()) invalidate(end);
  }

  void invalidate_restrained(int node) {
    invalidate(node);
    if (restraint(node).edge != absent) invalidate_ends(restraint(node).edge);
  }

  /// True if that is a change.
  bool set_anchor(int node, bool is_anchor) {
    if (std::exchange(nodes_[node].is_anchor, is_anchor) == is_anchor) return false;
    anchors_ += is_anchor ? 1 : -1;
    return true;
  }

  void invalidate_holds() {
    while (!holds_.changed.empty()) invalidate(holds_.changed.pop_back());
  }

  void set_free(int node, bool is_free) {
    nodes_[node].is_free = is_free;
    redundancy_ -= (is_free ? 1 : -1) * count_unknowns(graph().nodes[node].unknowns);
  }

  /// False if a new factor is needed.
  bool add_low_rank(int e, double weight) {
    const double root = std::sqrt(weight);
    if (graph().edges[e].residual == nullptr) {
      return updates_.add(predict(ends_of(e), models_.edge(e), root),
                          root * models_.edge(e).residual);
    }
    const OnlineResidual<d>& model = models_.residual(e);
    if (has_new_topology_) return false;
    const Buffer<int> nodes = free_among(graph().edges[e].ends());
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
    for (const int end : graph().edges[e].ends()) {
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
    const Adjacency::Neighbours ends = graph().edges[e].ends();
    return std::any_of(ends.begin(), ends.end(), [&](int end) { return !is_free(end); }) ||
           models_.is_grounded(e);
  }

  bool locates(int e) const { return is_grounded(e) && graph().edges[e].has_translation(); }

  bool is_first_to_locate(int e) const {
    const Adjacency::Neighbours ends = graph().edges[e].ends();
    return locates(e) && std::any_of(ends.begin(), ends.end(), [&](int end) {
             return is_free(end) && !root_of(end).anchoring.is_located;
           });
  }

  void enter(int e, double weight) {
    models_.enter(e, points, weight);
    edges_[e] = {true, false};
    count(e, 1);
    holds_.enter(e);
    invalidate_holds();
  }

  void count(int e, int sign) {
    const OnlineEdge<d>& edge = graph().edges[e];
    const int node = graph().younger_end(e);
    redundancy_ += sign * edge.axes;
    if (!is_factored(e)) {
      for (const int end : edge.ends()) nodes_[end].faint_edges += sign;
    } else if (edge.determines(node)) {
      nodes_[node].determining_edges += sign;
    } else if (edge.similarity != nullptr && edge.axes == similarity_freedom<d>) {
      for (const int end : {node, graph().scale_of(node)}) nodes_[end].determining_edges += sign;
    }
  }

  SPECSYNC_DETAIL_APART Buffer<int> factorize() {
    holds_.refresh();
    invalidate_holds();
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
      births.push_back(graph().nodes[node].birth);
    };
    const auto add_edge = [&](int e) {
      if (!is_factored(e) || edges_[e].is_gathered) return;
      const auto first = static_cast<int>(top.ends.size());
      for (const int end : graph().edges[e].ends()) {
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
      if (node != absent && set_anchor(node, is_anchor)) tree_.mark(node);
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
        models_.add_to(clique.front, e, place_of,
                       [&](LinearizedEdge<d>& linear) { holds_.add_along(e, linear); });
        if (!is_grounded(e)) continue;
        clique.anchoring.is_grounded = true;
        clique.anchoring.is_located |= graph().edges[e].has_translation();
      }
    });
    if (!restrained_.empty() && !are_lifted_) add_restraints_of_edges(clique, place_of);
    for (int k = 0; k < clique.own; ++k) {
      const int node = clique.nodes[k];
      const NodeState& state = nodes_[node];
      clique.anchoring.join(anchoring_of(node));
      if (!is_pose(node)) clique.front.add_prior(k, {1, 1}, {}, ~graph().nodes[node].unknowns);
      if (state.restraint.weight > 0 && state.restraint.edge == absent && !are_lifted_) {
        clique.front.add_prior(k, {state.restraint.weight, 0}, {});
      }
      if (state.is_anchor || state.determining_edges == 0) add_priors(clique, k);
      if (state.faint_edges == 0) continue;
      for (const int e : graph().nodes[node].edges) {
        if (has_edge(e) && !is_factored(e)) clique.front.add_load(k, models_.pull_on(e, node));
      }
    }
  }

  SPECSYNC_DETAIL_COLD void add_restraints_of_edges(Clique<d>& clique,
                                                    Callback<int(int)> place_of) {
    for (const int e : clique.edges) {
      double weight = 0;
      for (const int end : graph().edges[e].ends()) {
        weight += restraint(end).edge == e ? restraint(end).weight : 0;
      }
      if (weight == 0) continue;
      const Link ends = graph().edges[e].places();
      LinearizedEdge<d> linear{{}, {}, arm_between(ends), {}};
      linear.hessian.set_part(0, 0, Small<d, d>::identity(weight));
      clique.front.add_link({place_of(ends.from), place_of(ends.to)}, [&](const auto& blocks) {
        add_hessian(Shape::mounted, linear, blocks);
      });
    }
  }

  /// The scale of the pose that gives a map its frame is to give it its size, and so must not yield
  /// to roundoff, or to another that is undetermined.
  double firmness_of_scale(int scale) const {
    constexpr double firmer = 1e4;
    const int pose = graph().find(NodeKind::pose, graph().nodes[scale].id, Version::next);
    return pose != absent && (nodes_[pose].is_anchor || !is_free(pose)) ? firmer : 1;
  }

  /// For a node that the older ones may not determine.
  SPECSYNC_DETAIL_COLD void add_priors(Clique<d>& clique, int place) {
    const int node = clique.nodes[place];
    constexpr int sample = 32;  // a hub's first edges say enough
    NodeInformation<d> information;
    LinearizedEdge<d> held{holds_.to_world(node), {}, {}, {}};
    clique.front.add_link({ground, place},
                          [&](const auto& blocks) { blocks.to.add(held.hessian); });
    int count = 0;
    for (const int e : graph().nodes[node].edges) {
      if (!is_factored(e)) continue;
      const bool is_younger = graph().younger_end(e) == node;
      information.add(models_.hessian_at(e, node), is_younger);
      if (graph().nodes[node].kind == NodeKind::scale && graph().edges[e].similarity != nullptr) {
        information.add_turns(firmness_of_scale(node) *
                              models_.hessian_at(e, graph().younger_end(e)));
      }
      if (is_younger) holds_.add_along(e, held);
      if (++count == sample) break;
    }
    information.add_holds(held.hessian);
    const Weights prior = nodes_[node].is_anchor
                              ? information.firm_prior()
                              : information.weak_prior(graph().nodes[node].unknowns);
    clique.front.add_prior(place, prior, solver_.step(node));
    if (!nodes_[node].is_anchor && prior.tau > 0) clique.weak.join({node, false, prior});
  }

  Buffer<NodeState> nodes_;
  Buffer<EdgeState> edges_;
  LinearModels<d> models_;
  AxisHolds<d, LinearSystem> holds_;
  CliqueTree<d> tree_;
  LowRankUpdates<d> updates_;
  BackSubstitution<d> solver_;
  Buffer<int> loose_nodes_;  ///< that no clique has yet, as with the edges
  Buffer<int> loose_edges_;
  Buffer<int> restrained_;
  Buffer<int> unsolved_;  ///< a node in each root that lifting the restraints has made
  double redundancy_ = 0;
  int anchors_ = 0;
  int leaves_ = 0;  ///< since the last factorization
  bool needs_factor_ = false;
  bool has_new_topology_ = false;
  bool has_new_updates_ = false;
  bool are_lifted_ = false;
};

}  // namespace specsync::detail
