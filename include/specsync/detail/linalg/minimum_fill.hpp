#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <utility>

#include "specsync/detail/linalg/adjacency.hpp"

namespace specsync::detail {

/// An order of elimination, in runs of nodes whose columns have the same rows below the run.
struct Elimination {
  Buffer<int> order;
  Buffer<int> run_end;  ///< for each step: the last step of its run

  Elimination(int size, Arena* arena)
      : order(Buffer<int>::with_room(size, arena)), run_end(Buffer<int>::with_room(size, arena)) {}

  /// Makes one run of the nodes that have been added to the order since the last.
  void close_run() {
    while (run_end.size() < order.size()) run_end.push_back(static_cast<int>(order.size()) - 1);
  }
};

/// Greedy elimination on the quotient graph, with the approximate degrees of Amestoy, Davis and
/// Duff, by the least mean fill of Rothberg and Eisenstat. An eliminated node becomes an element,
/// which stands for the clique on its variables. Variables with the same neighbours merge.
class MinimumFill {
 public:
  SPECSYNC_DETAIL_APART explicit MinimumFill(const Adjacency& graph)
      : size_(graph.size()),
        nodes_(size_, graph.arena()),
        queue_((1 + resolution) * Index{size_} + 1, graph.arena()),
        lists_(2 * Index{graph.entries()} + size_, graph.arena()),
        twins_(Buffer<Twin>::zeros(Index{1} << twin_bits, graph.arena())) {
    for (int k = 0; k < queue_.size(); ++k) queue_[k] = {k, k};
    // A hub's list would be scanned at nearly every step, so it stays out until the end.
    constexpr double hub_factor = 10;  // as Amestoy, Davis and Duff have it
    const int hub = static_cast<int>(hub_factor * std::sqrt(size_));
    for (int v = 0; v < size_; ++v) {
      const int degree = graph.degree(v);
      nodes_[v] = {used_, 0, degree, 0, degree > hub ? 0 : 1, degree, v, size_};
      for (const int other : graph[v]) lists_[used_++] = other;
      if (degree <= hub) enqueue(v, resolution * degree);
      left_ += degree <= hub ? 1 : 0;
    }
  }

  /// Appends `names[node]` for each node. Call it once.
  SPECSYNC_DETAIL_APART void run(const Buffer<int>& names, Elimination& result) {
    auto hubs = Buffer<int>::with_room(size_ - left_);
    for (int v = 0; v < size_; ++v) {
      if (nodes_[v].weight == 0) hubs.push_back(names[v]);
    }
    auto pivots = Buffer<int>::with_room(size_, nodes_.arena());
    while (left_ > 0) {
      while (queue_[size_ + least_].next >= size_) ++least_;
      pivots.push_back(queue_[size_ + least_].next);
      eliminate(pivots[pivots.size() - 1]);
    }
    for (const int pivot : postorder(pivots)) {
      int member = pivot;
      do {
        result.order.push_back(names[member]);
        member = nodes_[member].next_member;
      } while (member != pivot);
      result.close_run();
    }
    for (const int hub : hubs) {
      result.order.push_back(hub);
      result.close_run();
    }
  }

 private:
  struct Node {
    Index start;      ///< of its list: a variable's elements and then its variables
    Index mark;       ///< of an element: stamp_ plus its weight outside the pivot's element
    int length;       ///< of the list
    int elements;     ///< in the list
    int weight;       ///< the nodes that a variable stands for; negated in the pivot's element
    int degree;       ///< a bound on a variable's; the weight of an element, or 0 once absorbed
    int next_member;  ///< in the ring of the nodes that have merged
    int absorber;     ///< of an element: the last pivot to touch it, or size_
  };

  /// A ring for each score, whose head is at size_ + score.
  struct QueueLink {
    int previous;
    int next;
  };

  /// The last variable whose list had a hash. A false match could only cost some fill.
  struct Twin {
    std::uint64_t hash;
    int node;
  };
  static constexpr unsigned twin_bits = 10;  ///< the table stays in the first-level cache
  static constexpr int resolution = 4;       ///< scores to a degree

  static std::uint64_t hash_of(int node) {
    const std::uint64_t bits = (static_cast<std::uint64_t>(node) + 1) * 0x9E3779B97F4A7C15U;
    return bits * (bits >> 32U);
  }

  /// The root of the fill, since the pairs within the pivot's element are joined already.
  static int score(const Node& variable, int clique) {
    const auto fill = static_cast<float>(square(variable.degree) - square(clique));
    const float mean = fill / std::sqrt(static_cast<float>(variable.weight));
    return static_cast<int>(resolution * std::sqrt(mean));
  }

  void enqueue(int v, int score) {
    const int head = size_ + score;
    queue_[v] = {head, queue_[head].next};
    queue_[queue_[head].next].previous = v;
    queue_[head].next = v;
    least_ = std::min(least_, score);
  }

  void dequeue(int v) {
    const QueueLink link = queue_[v];
    queue_[link.previous].next = link.next;
    queue_[link.next].previous = link.previous;
  }

  void merge(int v, int into) {
    std::swap(nodes_[v].next_member, nodes_[into].next_member);
    nodes_[v].weight = nodes_[v].length = 0;
  }

  /// Each element right after those that it has absorbed, whose columns are then still in the
  /// cache.
  Buffer<int> postorder(const Buffer<int>& pivots) const {
    auto room =
        Buffer<int>::zeros(size_ + 1, nodes_.arena());  // a subtree's size, and then its end
    for (const int pivot : pivots) room[nodes_[pivot].absorber] += ++room[pivot];
    Buffer<int> order(pivots.size(), nodes_.arena());
    for (Index k = pivots.size() - 1; k >= 0; --k) {
      int& end = room[nodes_[pivots[k]].absorber];
      order[end - 1] = pivots[k];
      end -= std::exchange(room[pivots[k]], end - 1);
    }
    return order;
  }

  void eliminate(int pivot) {
    if (used_ + left_ >= lists_.size()) compact();
    Node& element = nodes_[pivot];
    dequeue(pivot);
    left_ -= std::exchange(element.weight, 0);
    form_element(pivot);
    int* const first = &lists_[element.start];
    const int* const last = first + element.length;
    for (const int* v = first; v != last; ++v) {
      dequeue(*v);
      const Node variable = nodes_[*v];
      for (int k = 0; k < variable.elements; ++k) {
        Node& other = nodes_[lists_[variable.start + k]];
        other.mark = std::min(other.mark, stamp_ + other.degree) + variable.weight;
        other.absorber = pivot;
      }
    }
    for (const int* v = first; v != last; ++v) prune(*v, pivot);
    stamp_ -= 2 * Index{size_};
    int* kept = first;
    for (const int* v = first; v != last; ++v) {
      Node& variable = nodes_[*v];
      if (variable.weight == 0) continue;
      variable.weight = -variable.weight;
      const int clique = element.degree - variable.weight;
      variable.degree = std::min(variable.degree + clique, left_ - variable.weight);
      enqueue(*v, score(variable, clique));
      *kept++ = *v;
    }
    element.length = static_cast<int>(kept - first);
    used_ += element.length;
  }

  /// Its variables are the pivot's and those of the pivot's elements, which it absorbs. The loops
  /// over lists have no branch on what they read, since none could be predicted.
  void form_element(int pivot) {
    Node& element = nodes_[pivot];
    int* next = &lists_[used_];
    int total = 0;
    const auto gather = [&](Index start, int length) {
      for (int k = 0; k < length; ++k) {
        const int v = *next = lists_[start + k];
        const int weight = std::max(nodes_[v].weight, 0);
        nodes_[v].weight -= 2 * weight;
        next += weight > 0 ? 1 : 0;
        total += weight;
      }
    };
    for (int k = 0; k < element.elements; ++k) {
      Node& absorbed = nodes_[lists_[element.start + k]];
      gather(absorbed.start, absorbed.length);
      absorbed.length = absorbed.degree = 0;
      absorbed.absorber = pivot;
    }
    gather(element.start + element.elements, element.length - element.elements);
    element.start = used_;
    element.length = static_cast<int>(next - &lists_[used_]);
    element.degree = total;
  }

  /// Replaces by the pivot's element all that it covers in a variable's list, which is at least one
  /// entry. The degree is left without that element's share.
  void prune(int v, int pivot) {
    Node& variable = nodes_[v];
    int* const list = &lists_[variable.start];
    int length = 0;
    int outside = 0;
    std::uint64_t hash = hash_of(pivot);
    const auto keep = [&](int entry, int weight) {
      const int kept = weight > 0 ? 1 : 0;
      list[length] = entry;
      length += kept;
      outside += weight & -kept;
      hash += hash_of(entry) & static_cast<std::uint64_t>(-kept);
    };
    const int old_elements = variable.elements;
    const int old_length = variable.length;
    for (int k = 0; k < old_elements; ++k) {
      keep(list[k], static_cast<int>(nodes_[list[k]].mark - stamp_));
    }
    int elements = length;
    for (int k = old_elements; k < old_length; ++k) keep(list[k], nodes_[list[k]].weight);
    Twin& twin = twins_[static_cast<Index>(hash >> (64 - twin_bits))];
    if (length == 0) {  // eliminating it with the pivot adds no fill
      left_ += variable.weight;
      nodes_[pivot].degree += variable.weight;
      merge(v, pivot);
    } else if (twin.hash == hash && twin.node != v && nodes_[twin.node].weight < 0) {
      nodes_[twin.node].weight += variable.weight;
      merge(v, twin.node);
    } else {
      length = std::min(length, old_length - 1);  // it is so already, but after a false match
      elements = std::min(elements, length);
      twin = {hash, v};
      list[length] = list[elements];
      list[elements] = pivot;
      variable.elements = elements + 1;
      variable.length = length + 1;
      variable.degree = std::min(variable.degree, outside);
    }
  }

  SPECSYNC_DETAIL_COLD void compact() {
    Index live = 0;
    for (const Node& node : nodes_) live += node.length;
    Buffer<int> lists(2 * (live + size_), lists_.arena());
    used_ = 0;
    for (Node& node : nodes_) {
      const Index start = std::exchange(node.start, used_);
      for (int k = 0; k < node.length; ++k) lists[used_++] = lists_[start + k];
    }
    lists_ = std::move(lists);
  }

  int size_;
  Buffer<Node> nodes_;
  Buffer<QueueLink> queue_;
  Buffer<int> lists_;
  Buffer<Twin> twins_;
  Index used_ = 0;               ///< of lists_
  Index stamp_ = -Index{size_};  ///< falls at each step, so that old marks lie above new ones
  int left_ = 0;                 ///< the weight of all variables
  int least_ = 0;                ///< no score is lower
};

}  // namespace specsync::detail
