#pragma once

#include <algorithm>
#include <cstdint>
#include <deque>
#include <map>
#include <memory>
#include <optional>
#include <utility>
#include <vector>

#include "specsync/detail/cost/factor_fit.hpp"
#include "specsync/detail/gauge/redundancy.hpp"
#include "specsync/detail/graph/trust.hpp"
#include "specsync/detail/online/online_edge.hpp"
#include "specsync/detail/online/removed_ids.hpp"
#include "specsync/online_types.hpp"
#include "specsync/summary.hpp"

namespace specsync::detail {

/// So that the list can grow to that size without throwing.
template <class T>
void make_room_for(std::size_t size, std::vector<T>& list) {
  if (size > list.capacity()) list.reserve(2 * size);
}

/// The graph as the last update left it, or with the changes that wait for the next.
enum class Version { last, next };

template <int d>
struct OnlineNode {
  NodeKind kind = NodeKind::world;  ///< as in an unused slot
  Id id = 0;
  unsigned unknowns = 0;
  std::uint64_t birth = 0;  ///< the higher, the newer
  std::vector<int> edges;
  int staying = 0;         ///< of those, the ones that are not being removed
  bool is_solved = false;  ///< whether the last update had it
  bool is_fixed = false;   ///< in the last update
  bool is_touched = false;
  bool is_suspect = false;           ///< its fix is, as an edge can be
  std::optional<Frame<d>> fixed_at;  ///< from the next update on

  bool is_in(Version version) const {
    return version == Version::last ? is_solved : staying > 0 || fixed_at.has_value();
  }
  bool is_fixed_in(Version version) const {
    return version == Version::last ? is_fixed : fixed_at.has_value();
  }
};

/// What tells one version of a graph from an earlier one.
struct Changes {
  std::vector<int> arriving;
  std::vector<int> leaving;
  std::vector<int> touched;  ///< nodes that are new, or fixed or released, or that lose an edge

  bool empty() const { return arriving.empty() && leaving.empty() && touched.empty(); }
};

/// An online solver's factors, with the nodes that they join, and its last answer. All else is
/// derived from this. Nodes lie in slots that are used again, as factors do.
template <int d>
class OnlineGraph {
 public:
  static constexpr int world = 0;

  FactorStore<d> store;
  std::vector<OnlineNode<d>> nodes = std::vector<OnlineNode<d>>(1);
  std::deque<OnlineEdge<d>> edges;  ///< by slot; large, so moving them all would stall an update
  std::vector<Frame<d>> answer = std::vector<Frame<d>>(1);  ///< by node

  Changes waiting;  ///< for the next update
  /// The nodes that are to be marginalized, once those changes are in.
  std::map<int, Summary> going;
  PoseMap<d> start;  ///< that the next update is to begin from
  RemovedIds removed_poses;
  bool has_had_rangelike = false;

  /// A copy points to measurements of its own.
  SPECSYNC_DETAIL_COLD std::unique_ptr<OnlineGraph> copy() const {
    auto other = std::make_unique<OnlineGraph>(*this);
    other->point_edges_to_store();
    other->waiting.leaving.reserve(store.size());
    for (auto* list : {&other->unused_nodes_, &other->waiting.touched}) list->reserve(nodes.size());
    return other;
  }

  int node_slots() const { return static_cast<int>(nodes.size()); }
  int edge_slots() const { return store.slots(); }

  /// Of a relative similarity, it is a pose.
  int younger_end(int e) const {
    int youngest = world;
    for (const int end : edges[e].ends()) {
      if (nodes[end].kind == NodeKind::scale && edges[e].similarity != nullptr) continue;
      youngest = nodes[end].birth >= nodes[youngest].birth ? end : youngest;
    }
    return youngest;
  }

  /// The one that a range, a bearing or the like measures; else `absent`.
  int sighted_landmark(int e) const {
    const int node = edges[e].is_rangelike() ? edges[e].places().to : absent;
    return node != absent && nodes[node].kind == NodeKind::landmark ? node : absent;
  }

  /// One that is only on trial has none.
  Handle handle_of(const OnlineEdge<d>& edge) const {
    return edge.source == absent ? Handle{} : store.handle(edge.source);
  }

  bool is_doubted(int e) const { return !store.is_trusted(e) && !store.is_presumed(e); }

  /// Whether it is odometry, as declared or by the present ids.
  bool is_step(int e) const {
    return is_odometry(store.odometry_claim(e), joins_neighbours(edges[e]));
  }

  /// Poses come first, and each kind by its ids.
  void sort_nodes(std::vector<int>& list) const { std::sort(list.begin(), list.end(), by_id()); }

  int place_among(const std::vector<int>& sorted, int node) const {
    return static_cast<int>(std::lower_bound(sorted.begin(), sorted.end(), node, by_id()) -
                            sorted.begin());
  }

  /// Its node in that version, or `absent`.
  int find(NodeKind kind, Id id, Version version) const {
    const std::map<Id, int>& index = index_of(kind);
    const auto found = index.find(id);
    return found != index.end() && nodes[found->second].is_in(version) ? found->second : absent;
  }

  /// Of a pose, in either version; else `absent`.
  int scale_of(int node) const {
    const std::map<Id, int>& index = index_of(NodeKind::scale);
    const auto found =
        nodes[node].kind == NodeKind::pose ? index.find(nodes[node].id) : index.end();
    return found != index.end() ? found->second : absent;
  }

  /// Of a node that one of the versions has.
  int slot_of(NodeKind kind, Id id) const { return index_of(kind).at(id); }

  int require_node(NodeKind kind, Id id, Version version) const {
    const int node = find(kind, id, version);
    if (node != absent) return node;
    throw InputError(text("no ", kind == NodeKind::landmark ? "landmark" : "pose",
                          kind == NodeKind::scale ? " with a scale" : "", " has id ", id,
                          find(kind, id, Version::next) != absent ? " until the next update" : ""));
  }

  /// For one of this graph's, which may be spent.
  bool is_staying(Handle handle) const {
    return store.handle(handle.slot) == handle && !edges[handle.slot].is_leaving;
  }

  int require_edge(Handle handle) const {
    const int e = store.require(handle);
    if (edges[e].is_leaving) store.refuse(handle);
    return e;
  }

  /// `keep()` puts the measurement into the store.
  Handle add(const Measurement<d>& given, ObservationKind kind, Callback<Handle()> keep) {
    Buffer<int> ends(2);
    ends[0] = is_prior(kind) ? world : node_for(NodeKind::pose, given.from);
    ends[1] = node_for(is_of_landmark(kind) ? NodeKind::landmark : NodeKind::pose, given.to);
    return add(std::move(ends), keep);
  }

  Handle add(const Residual<d>& residual, Callback<Handle()> keep) {
    Buffer<int> ends;
    for (const Argument& argument : residual) ends.push_back(node_for(argument.kind, argument.id));
    return add(std::move(ends), keep);
  }

  void remove_edge(int e) {
    if (std::exchange(edges[e].is_leaving, true)) return;
    waiting.leaving.push_back(e);
    for (const int end : edges[e].ends()) {
      if (end == world) continue;
      --nodes[end].staying;
      touch(end);
    }
  }

  void remove_node(int node) {
    for (const int e : nodes[node].edges) remove_edge(e);
    fix(node, std::nullopt);
    going.erase(node);
    if (const int scale = scale_of(node); scale != absent) remove_node(scale);
  }

  /// The ids up to the next pose count as removed too if an edge leads there. So a window leaves
  /// one range behind, whatever the stride of its ids.
  void remove_pose(int node) {
    const Id id = nodes[node].id;
    const auto next = index_of(NodeKind::pose).upper_bound(id);
    const auto leads_there = [&](int e) {
      const Adjacency::Neighbours ends = edges[e].ends();
      return std::find(ends.begin(), ends.end(), next->second) != ends.end();
    };
    const bool is_joined =
        next != index_of(NodeKind::pose).end() &&
        std::any_of(nodes[node].edges.begin(), nodes[node].edges.end(), leads_there);
    if (nodes[node].is_solved) removed_poses.insert(id, is_joined ? next->first - 1 : id);
    remove_node(node);
  }

  /// With its residuals. Its value stays for the last version.
  void remove_variable(Id first) {
    int& blocks = store.variables.blocks.at(first).blocks;
    leaving_variables_[first] = blocks;
    for (Id id = first; id < first + blocks; ++id) {
      const int node = find(NodeKind::variable, id, Version::next);
      if (node != absent) remove_node(node);
    }
    blocks = 0;
  }

  /// The number of blocks of each, by its id.
  const std::map<Id, int>& leaving_variables() const { return leaving_variables_; }

  /// One that no residual uses simply goes.
  void marginalize_variable(Id first) {
    bool is_used = false;
    for (Id id = first; id < first + store.variables.blocks.at(first).blocks; ++id) {
      const int node = find(NodeKind::variable, id, Version::next);
      if (node != absent) going[node] = Summary::joint;
      is_used = is_used || node != absent;
    }
    if (!is_used) remove_variable(first);
  }

  /// For one whose edges have been summarized.
  void remove_marginalized(int node) {
    if (nodes[node].kind == NodeKind::pose) return remove_pose(node);
    remove_node(node);
    if (nodes[node].kind == NodeKind::landmark) return;
    auto first = store.variables.blocks.find(nodes[node].id);
    while (first->second.blocks == 0 && leaving_variables_.count(first->first) == 0) --first;
    if (first->second.blocks > 0) remove_variable(first->first);
  }

  /// In the last answer.
  SPECSYNC_DETAIL_COLD MeasurementFit fit_of(int e) const {
    return fit_of_factor<d>(store, e,
                            [&](NodeKind kind, Id id) { return answer[slot_of(kind, id)]; });
  }

  /// Of a block that the last answer has, or else as it starts.
  const Frame<d>& variable_value(Id id) const {
    const int node = find(NodeKind::variable, id, Version::last);
    return node != absent ? answer[node] : store.variables.blocks.at(id).value;
  }

  int node_for(NodeKind kind, Id id) {
    std::map<Id, int>& index = index_of(kind);
    const auto next = index.lower_bound(id);
    if (next != index.end() && next->first == id) return next->second;
    if (unused_nodes_.empty()) {
      make_room_for(nodes.size() + 1, nodes);
      make_room_for(nodes.size() + 1, answer);
      for (auto* list : {&unused_nodes_, &waiting.touched}) make_room_for(nodes.size() + 1, *list);
      unused_nodes_.push_back(node_slots());
      nodes.emplace_back();
      answer.emplace_back();
    }
    const int node = index.emplace_hint(next, id, unused_nodes_.back())->second;
    unused_nodes_.pop_back();
    nodes[node].kind = kind;
    nodes[node].id = id;
    nodes[node].unknowns = kind == NodeKind::pose ? pose_unknowns<d> : shift_unknowns<d>;
    if (kind == NodeKind::scale) nodes[node].unknowns = scale_unknowns;
    if (kind == NodeKind::variable) nodes[node].unknowns = store.variables.blocks.at(id).unknowns;
    touch(node);
    return node;
  }

  void fix(int node, const std::optional<Frame<d>>& at) {
    nodes[node].fixed_at = at;
    touch(node);
  }

  /// Makes it the newest.
  void give_birth(int node) { nodes[node].birth = ++births_; }

  /// Settles what depends on all the changes together. It may be repeated.
  void prepare(const OnlineOptions& options) {
    sort_nodes(waiting.touched);
    for (const int node : waiting.touched) {
      if (!nodes[node].is_solved) give_birth(node);
    }
    store.make_room_to_remove(static_cast<Index>(waiting.leaving.size()));
    const bool doubts = options.robust.enabled || options.kernel.loss != Loss::none;
    for (const int e : waiting.arriving) {
      OnlineEdge<d>& edge = edges[e];
      if (!doubts && store.kernel(e).loss == Loss::none) continue;
      const OdometryClaim claim = store.odometry_claim(e);
      edge.odometry = is_step(e);
      const Credit credit = credit_of_odometry(options.robust.trust, claim, edge.has_translation());
      const bool has_credit = edge.odometry && credit != Credit::doubted;
      if (has_credit && credit == Credit::trusted) store.trust(e);
      // Odometry comes where the graph grows or is mended. Elsewhere it is a closure.
      const bool is_timely = std::any_of(edge.ends().begin(), edge.ends().end(),
                                         [&](int end) { return nodes[end].is_touched; });
      store.presume(e, has_credit && is_timely && !store.is_trusted(e));
      edge.kernel = kernel_in_force(store.kernel(e), !is_doubted(e), options.kernel);
    }
  }

  /// Makes the next version the last, once the answer and the standings are set. It cannot throw.
  void commit() {
    start.clear();
    for (const int e : waiting.arriving) edges[e].is_exchanged = false;
    for (const int e : waiting.leaving) {
      for (const int end : edges[e].ends()) {
        std::vector<int>& list = nodes[end].edges;
        if (end != world) list.erase(std::find(list.begin(), list.end(), e));
      }
      store.remove(e);
    }
    for (const int slot : waiting.touched) {
      OnlineNode<d>& node = nodes[slot];
      node.is_touched = false;
      node.is_solved = node.is_in(Version::next);
      node.is_fixed = node.fixed_at.has_value();
      if (node.is_solved) continue;
      index_of(node.kind).erase(node.id);
      going.erase(slot);
      node = {};
      unused_nodes_.push_back(slot);
    }
    for (const auto& [first, blocks] : leaving_variables_) {
      for (Id id = first; id < first + blocks; ++id) store.variables.blocks.erase(id);
    }
    leaving_variables_.clear();
    for (std::vector<int>* list : {&waiting.arriving, &waiting.leaving, &waiting.touched}) {
      list->clear();
    }
  }

  /// The slots of that version's edges, in the order they were added.
  Buffer<int> edges_in(Version version) const {
    Buffer<int> slots;
    Buffer<std::uint64_t> serials;
    for (int e = 0; e < edge_slots(); ++e) {
      const OnlineEdge<d>& edge = edges[e];
      if (store.handle(e).serial == 0 ||
          (version == Version::next ? edge.is_leaving : edge.standing == Standing::waiting)) {
        continue;
      }
      slots.push_back(e);
      serials.push_back(store.handle(e).serial);
    }
    Buffer<int> order = ascending_order(serials);
    for (int& k : order) k = slots[k];
    return order;
  }

  /// That version as the batch solver takes it.
  SPECSYNC_DETAIL_COLD FactorList<d> factors(Version version, bool with_held_back = true) const {
    ByFactorKind<Buffer<int>> slots;
    for (const int e : edges_in(version)) {
      if (with_held_back || edges[e].standing != Standing::held_back) {
        slots[store.kind(e)].push_back(e);
      }
    }
    return {store, slots, fixed_in(version)};
  }

  SPECSYNC_DETAIL_COLD FixedVertices<d> fixed_in(Version version) const {
    FixedVertices<d> fixed;
    for (int slot = 0; slot < node_slots(); ++slot) {
      const OnlineNode<d>& node = nodes[slot];
      if (!node.is_fixed_in(version)) continue;
      const Frame<d>& at = version == Version::last ? answer[slot] : *node.fixed_at;
      if (node.kind == NodeKind::pose) fixed.poses[node.id] = at.pose();
      if (node.kind == NodeKind::landmark) fixed.landmarks[node.id] = to_eigen(at.translation);
    }
    return fixed;
  }

  /// Of the last answer.
  SPECSYNC_DETAIL_COLD PoseMap<d> poses() const {
    PoseMap<d> all;
    for (const auto& [id, slot] : index_of(NodeKind::pose)) {
      if (nodes[slot].is_solved) all.emplace_hint(all.end(), id, answer[slot].pose());
    }
    return all;
  }

  SPECSYNC_DETAIL_COLD std::map<Id, double> log_scales() const {
    std::map<Id, double> all;
    for (const auto& [id, slot] : index_of(NodeKind::scale)) {
      if (nodes[slot].is_solved) all.emplace_hint(all.end(), id, answer[slot].translation[0]);
    }
    return all;
  }

 private:
  struct ById {
    const std::vector<OnlineNode<d>>& nodes;

    bool operator()(int a, int b) const {
      return nodes[a].kind != nodes[b].kind ? nodes[a].kind < nodes[b].kind
                                            : nodes[a].id < nodes[b].id;
    }
  };
  ById by_id() const { return {nodes}; }

  std::map<Id, int>& index_of(NodeKind kind) { return indices_[static_cast<std::size_t>(kind)]; }
  const std::map<Id, int>& index_of(NodeKind kind) const {
    return indices_[static_cast<std::size_t>(kind)];
  }

  /// `keep()` puts a factor into the store.
  Handle add(Buffer<int> ends, Callback<Handle()> keep) {
    for (const int end : ends) make_room_for(nodes[end].edges.size() + 1, nodes[end].edges);
    make_room_for(waiting.arriving.size() + 1, waiting.arriving);
    make_room_for(store.size() + 1, waiting.leaving);
    if (edges.size() <= store.size()) edges.emplace_back();
    const auto room = [&] {
      return store.measurements().capacity() + store.observations().capacity();
    };
    const std::size_t room_before = room();
    const int e = keep().slot;
    edges[e] = is_edge(e) ? OnlineEdge<d>(store.edge(e), store.information(e))
                          : OnlineEdge<d>(*store.residual(e), e);
    edges[e].set_ends(std::move(ends));
    has_had_rangelike = has_had_rangelike || edges[e].is_rangelike();
    edges[e].plausible = plausible_edge_chi2(edges[e].axes);
    if (room() != room_before) point_edges_to_store();  // a list that grows moves its measurements
    waiting.arriving.push_back(e);
    for (const int end : edges[e].ends()) {
      if (end == world) continue;
      nodes[end].edges.push_back(e);
      ++nodes[end].staying;
    }
    return store.handle(e);
  }

  bool is_edge(int e) const { return store.kind(e) != FactorKind::residual; }

  void point_edges_to_store() {
    for (int e = 0; e < edge_slots(); ++e) {
      if (store.handle(e).serial > 0 && is_edge(e)) {
        edges[e].measurement = store.edge(e).measurement;
      }
    }
  }

  void touch(int node) {
    if (!std::exchange(nodes[node].is_touched, true)) waiting.touched.push_back(node);
  }

  /// By the batch call's rule, with the stride of the last few ids.
  bool joins_neighbours(const OnlineEdge<d>& edge) const {
    std::optional<std::array<Id, 2>> pair;
    if (edge.residual != nullptr) {
      if (edge.residual->type.may_be_odometry) pair = edge.residual->pose_pair();
    } else if (edge.is_relative_pose()) {
      pair = {edge.measurement->from, edge.measurement->to};
    }
    if (!pair) return false;
    const Id low = std::min((*pair)[0], (*pair)[1]);
    const Id high = std::max((*pair)[0], (*pair)[1]);
    if (high - low == 1) return true;
    const std::map<Id, int>& poses = index_of(NodeKind::pose);
    constexpr Index few = 16;
    Buffer<Id> ids;
    for (auto next = poses.upper_bound(high); next != poses.begin() && ids.size() < few;) {
      if (nodes[(--next)->second].is_in(Version::next)) ids.push_back(next->first);
    }
    const IdIndex index(ids);
    return OdometryRule(index).joins(low, index[low], high, index[high]);
  }

  std::array<std::map<Id, int>, 5> indices_;  ///< by NodeKind
  std::map<Id, int> leaving_variables_;
  std::vector<int> unused_nodes_;
  std::uint64_t births_ = 0;
};

}  // namespace specsync::detail
