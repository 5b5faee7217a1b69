#pragma once

#include <algorithm>
#include <utility>
#include <vector>

#include "specsync/detail/base/callback.hpp"
#include "specsync/detail/linalg/disjoint_sets.hpp"
#include "specsync/detail/linalg/dissection.hpp"
#include "specsync/detail/linalg/front.hpp"

namespace specsync::detail {

/// What decides the frame of a set of connected nodes.
struct Anchoring {
  int lowest = absent;  ///< the pose with the lowest id
  Id id = 0;            ///< of that
  bool is_grounded = false;
  bool is_located = false;  ///< by an edge to the ground that says something of a position

  void join(const Anchoring& other) {
    is_grounded = is_grounded || other.is_grounded;
    is_located = is_located || other.is_located;
    if (other.lowest == absent || (lowest != absent && id <= other.id)) return;
    lowest = other.lowest;
    id = other.id;
  }

  /// The pose that is fixed, since nothing else gives the set a frame; or `absent`.
  int anchor() const { return is_grounded ? absent : lowest; }
};

/// The priors that only keep the system definite, in a set of nodes.
struct WeakPriors {
  int node = absent;  ///< one that has such a prior
  bool are_several = false;
  Weights strongest{0, 0};

  void join(const WeakPriors& other) {
    if (other.node == absent) return;
    are_several = node != absent || other.are_several;
    node = other.node;
    strongest = {std::max(strongest.kappa, other.strongest.kappa),
                 std::max(strongest.tau, other.strongest.tau)};
  }
};

/// Nodes that are eliminated together.
template <int d>
struct Clique {
  std::vector<int> nodes;  ///< its own, and then those of its ancestors that they are joined to
  int own = 0;
  std::vector<int> edges;  ///< those whose first end to be eliminated is here
  Front<d> front = {};
  Anchoring anchoring = {};  ///< of it and all below it
  WeakPriors weak = {};      ///< the same
  int parent = absent;
  int first_child = absent;
  int next_sibling = absent;
  bool is_marked = false;  ///< to be eliminated anew
  bool is_fresh = true;    ///< no step has been solved from it yet
  bool is_singular = false;

  int count() const { return static_cast<int>(nodes.size()); }
};

/// An edge, by those of its ends that are nodes of the tree.
struct TreeEdge {
  int edge;
  int first;  ///< in Top::ends
  int count;
  bool is_grounded;
};

/// What is to be eliminated anew.
struct Top {
  Buffer<int> nodes;  ///< from the oldest on
  Buffer<TreeEdge> edges;
  Buffer<int> orphans;  ///< the roots of the subtrees that hang from it
  Buffer<int> ends = {};

  Adjacency::Neighbours ends_of(const TreeEdge& edge) const {
    return {ends.data() + edge.first, ends.data() + edge.first + edge.count};
  }
};

/// A Cholesky factor as a forest of cliques, one tree for each connected set of nodes. A change
/// touches only the cliques from its nodes up to the root. That *top* is ordered and eliminated
/// anew, from its own edges and the Schur complements of the subtrees that hang from it.
template <int d>
class CliqueTree {
 public:
  /// Adds a clique's edges and priors to its front, given each node's place in it. It also sets the
  /// anchoring and the weak priors of those.
  using Assemble = Callback<void(Clique<d>&, const Buffer<int>&)>;

  void make_room(Index nodes) {
    while (clique_of_.size() < nodes) {
      clique_of_.push_back(absent);
      place_.push_back(absent);
    }
  }

  Clique<d>& operator[](int clique) { return cliques_[clique]; }
  const Clique<d>& operator[](int clique) const { return cliques_[clique]; }
  int clique_of(int node) const { return clique_of_[node]; }  ///< or `absent`

  int root_of(int node) const {
    int clique = clique_of_[node];
    while (cliques_[clique].parent != absent) clique = cliques_[clique].parent;
    return clique;
  }

  /// Takes the node's clique and its ancestors into the top.
  void mark(int node) {
    for (int c = clique_of_[node]; c != absent && !cliques_[c].is_marked; c = cliques_[c].parent) {
      cliques_[c].is_marked = true;
      top_.push_back(c);
      top_work_ += work_of(cliques_[c]);
    }
  }

  const Buffer<int>& top() const { return top_; }
  double top_work() const { return top_work_; }  ///< of eliminating it, in products of blocks
  bool is_singular() const { return singular_cliques_ > 0; }

  Buffer<int> orphans() const {
    Buffer<int> found;
    for (const int c : top_) {
      for (int child = cliques_[c].first_child; child != absent;
           child = cliques_[child].next_sibling) {
        if (!cliques_[child].is_marked) found.push_back(child);
      }
    }
    return found;
  }

  /// Hangs a new node from its neighbour, by an edge that determines it and so tells nothing of any
  /// other node. Returns its clique.
  int add_leaf(int node, int neighbour, int edge, Assemble assemble) {
    const int c = new_clique(2, 1, clique_of_[neighbour]);
    cliques_[c].nodes[0] = node;
    cliques_[c].nodes[1] = neighbour;
    cliques_[c].edges.push_back(edge);
    clique_of_[node] = c;
    eliminate(cliques_[c], assemble);
    mark(node);
    return c;
  }

  /// For each of the top's nodes, the anchoring of all that it will be connected to. `anchorings`
  /// are the nodes' own. place_of() then finds a node among them.
  Buffer<Anchoring> join_anchorings(const Top& top, Buffer<Anchoring> anchorings) {
    const auto count = static_cast<int>(top.nodes.size());
    for (int k = 0; k < count; ++k) place_[top.nodes[k]] = k;
    DisjointSets sets(count);
    for (const TreeEdge& edge : top.edges) {
      const int first = place_[top.ends[edge.first]];
      anchorings[first].is_grounded |= edge.is_grounded;
      for (const int end : top.ends_of(edge)) sets.join(first, place_[end]);
    }
    for (const int c : top.orphans) {
      const Clique<d>& orphan = cliques_[c];
      const int first = place_[orphan.nodes.back()];
      anchorings[first].join(orphan.anchoring);
      for (int k = orphan.own; k < orphan.count(); ++k) sets.join(first, place_[orphan.nodes[k]]);
    }
    for (int k = 0; k < count; ++k) anchorings[sets.find(k)].join(anchorings[k]);
    for (int k = 0; k < count; ++k) anchorings[k] = anchorings[sets.find(k)];
    return anchorings;
  }

  int place_of(int node) const { return place_[node]; }

  /// Returns the new roots.
  SPECSYNC_DETAIL_APART Buffer<int> replace_top(const Top& top, Assemble assemble) {
    const Buffer<int>& nodes = top.nodes;
    free_top();
    if (nodes.empty()) return {};
    const auto count = static_cast<int>(nodes.size());
    for (int k = 0; k < count; ++k) place_[nodes[k]] = k;
    const Buffer<Link> links = links_in_top(top);
    const Pattern pattern(count, links, AgeDissection(count, links).late);
    for (int k = 0; k < count; ++k) place_[nodes[k]] = pattern.position_of(k);
    const Buffer<int> created = add_cliques(pattern, nodes);
    distribute_edges(top);
    for (const int orphan : top.orphans) {
      attach(orphan, home_of(separator_of(orphan)));
    }
    Buffer<int> roots;
    for (Index k = created.size() - 1; k >= 0; --k) {
      eliminate(cliques_[created[k]], assemble);
      if (cliques_[created[k]].parent == absent) roots.push_back(created[k]);
    }
    return roots;
  }

 private:
  static double work_of(const Clique<d>& clique) {
    // Ordering a node and assembling its edges take as long as so many products.
    constexpr double per_node = d == 2 ? 200 : 80;
    const auto all = static_cast<double>(clique.count());
    const double rest = all - clique.own;
    return per_node * clique.own + (all * all * all - rest * rest * rest) / 6 + all * all;
  }

  std::vector<Vector>& spares_of(const Clique<d>& clique) {
    const auto size_class = static_cast<std::size_t>(Front<d>::size_class(clique.count()));
    if (spares_.size() <= size_class) spares_.resize(size_class + 1);
    return spares_[size_class];
  }

  void free_top() {
    for (std::vector<Vector>& spares : spares_) spares.clear();
    for (const int c : top_) {
      Clique<d>& clique = cliques_[c];
      for (int k = 0; k < clique.own; ++k) clique_of_[clique.nodes[k]] = absent;
      spares_of(clique).push_back(clique.front.release());
      singular_cliques_ -= clique.is_singular ? 1 : 0;
      clique.edges.clear();
      clique = {std::move(clique.nodes), 0, std::move(clique.edges)};
      unused_.push_back(c);
    }
    top_.shrink_to(0);
    top_work_ = 0;
  }

  int new_clique(Index nodes, int own, int parent) {
    if (unused_.empty()) {
      unused_.push_back(static_cast<int>(cliques_.size()));
      cliques_.emplace_back();
    }
    const int c = unused_.pop_back();
    cliques_[c].nodes.resize(nodes);
    cliques_[c].own = own;
    if (parent != absent) attach(c, parent);
    return c;
  }

  void attach(int child, int parent) {
    cliques_[child].parent = parent;
    cliques_[child].next_sibling = std::exchange(cliques_[parent].first_child, child);
  }

  /// The nodes of its ancestors that a clique is joined to.
  Adjacency::Neighbours separator_of(int c) const {
    const std::vector<int>& nodes = cliques_[c].nodes;
    return {nodes.data() + cliques_[c].own, nodes.data() + nodes.size()};
  }

  /// The clique of the first of them to be eliminated.
  int home_of(Adjacency::Neighbours nodes) const {
    return clique_of_[*std::min_element(nodes.begin(), nodes.end(),
                                        [&](int a, int b) { return place_[a] < place_[b]; })];
  }

  /// An orphan's Schur complement joins all the nodes that it has in the top.
  Buffer<Link> links_in_top(const Top& top) const {
    auto links = Buffer<Link>::with_room(2 * top.edges.size());
    for (const TreeEdge& edge : top.edges) link_all(top.ends_of(edge), links);
    for (const int orphan : top.orphans) link_all(separator_of(orphan), links);
    for (Link& link : links) link = {place_[link.from], place_[link.to]};
    return links;
  }

  /// Groups the columns into cliques, and returns those with each parent before its children.
  Buffer<int> add_cliques(const Pattern& pattern, const Buffer<int>& nodes) {
    const Buffer<Index>& start = pattern.starts();
    const Buffer<int>& rows = pattern.rows();
    const auto length = [&](int col) { return static_cast<int>(start[col + 1] - start[col]); };
    const auto node_at = [&](int col) { return nodes[pattern.order()[col]]; };
    auto created = Buffer<int>::with_room(nodes.size());
    for (int last = pattern.size() - 1; last >= 0;) {
      // A few blocks of zeros cost less than one more clique.
      constexpr double most_zeros = 0.3;  // of a column, and one more
      const auto fits = [&](int col) {
        const int zeros = length(last) + last - col - length(col);
        return length(col) > 1 && rows[start[col] + 1] <= last &&
               zeros <= 1 + most_zeros * length(col);
      };
      int first = last;
      while (first > 0 && fits(first - 1)) --first;
      const int parent = length(last) > 1 ? clique_of_[node_at(rows[start[last] + 1])] : absent;
      const int c = new_clique(length(last) + last - first, last + 1 - first, parent);
      int* next = cliques_[c].nodes.data();
      for (int col = first; col <= last; ++col) clique_of_[*next++ = node_at(col)] = c;
      for (Index p = start[last] + 1; p < start[last + 1]; ++p) *next++ = node_at(rows[p]);
      created.push_back(c);
      last = first - 1;
    }
    return created;
  }

  void distribute_edges(const Top& top) {
    for (const TreeEdge& edge : top.edges) {
      cliques_[home_of(top.ends_of(edge))].edges.push_back(edge.edge);
    }
  }

  SPECSYNC_DETAIL_APART void eliminate(Clique<d>& clique, Assemble assemble) {
    const int count = clique.count();
    while (counting_.size() <= count) {
      counting_.push_back(static_cast<int>(counting_.size()));
      child_places_.push_back(0);
    }
    for (int k = 0; k < count; ++k) place_[clique.nodes[k]] = k;
    std::vector<Vector>& spares = spares_of(clique);
    if (spares.empty()) spares.emplace_back();
    clique.front = Front<d>(count, std::move(spares.back()));
    spares.pop_back();
    assemble(clique, place_);
    vectorized([&] {
      for (int c = clique.first_child; c != absent; c = cliques_[c].next_sibling) {
        const Clique<d>& child = cliques_[c];
        for (Index k = child.own; k < child.count(); ++k) {
          child_places_[k - child.own] = place_[child.nodes[k]];
        }
        clique.front.add_schur_complement(child.front, child.own, child_places_.data());
        clique.anchoring.join(child.anchoring);
        clique.weak.join(child.weak);
      }
      clique.is_singular = !clique.front.eliminate(clique.own, counting_.data());
    });
    singular_cliques_ += clique.is_singular ? 1 : 0;
  }

  std::vector<Clique<d>> cliques_;
  Buffer<int> unused_;
  std::vector<std::vector<Vector>> spares_;  ///< the last top's storage, by size class
  Buffer<int> clique_of_;                    ///< by node
  Buffer<int> top_;
  double top_work_ = 0;
  int singular_cliques_ = 0;
  Buffer<int> place_;  ///< by node: in the top, in its order, or in the front in hand
  Buffer<int> counting_;
  Buffer<int> child_places_;
};

}  // namespace specsync::detail
