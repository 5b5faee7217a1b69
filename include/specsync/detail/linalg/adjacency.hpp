#pragma once

#include "specsync/detail/base/buffer.hpp"

namespace specsync::detail {

struct Link {
  int from;
  int to;
};

/// Each node's distinct neighbours, in compressed rows.
class Adjacency {
 public:
  struct Neighbours {
    const int* first;
    const int* last;
    const int* begin() const { return first; }
    const int* end() const { return last; }
    Index size() const { return last - first; }
  };

  SPECSYNC_DETAIL_APART Adjacency(int size, const Buffer<Link>& links)
      : start_(Buffer<int>::zeros(size + 1, links.arena())),
        neighbours_(2 * links.size(), links.arena()) {
    for (const Link& link : links) {
      assert(link.from != link.to);
      ++start_[link.from + 1];
      ++start_[link.to + 1];
    }
    for (int node = 0; node < size; ++node) start_[node + 1] += start_[node];
    Buffer<int> end = start_;
    for (const Link& link : links) {
      neighbours_[end[link.from]++] = link.to;
      neighbours_[end[link.to]++] = link.from;
    }
    auto last_seen_by = Buffer<int>::filled(size, -1, arena());
    int kept = 0;
    for (int node = 0; node < size; ++node) {
      const int first = start_[node];
      start_[node] = kept;
      for (int k = first; k < end[node]; ++k) {
        const int other = neighbours_[k];
        if (last_seen_by[other] != node) neighbours_[kept++] = other;
        last_seen_by[other] = node;
      }
    }
    start_[size] = kept;
  }

  Arena* arena() const { return start_.arena(); }
  int entries() const { return start_[size()]; }
  int size() const { return static_cast<int>(start_.size()) - 1; }
  int degree(int node) const { return start_[node + 1] - start_[node]; }
  Neighbours operator[](int node) const {
    return {neighbours_.data() + start_[node], neighbours_.data() + start_[node + 1]};
  }

 private:
  Buffer<int> start_;
  Buffer<int> neighbours_;
};

/// The links at each node, as indices into their list.
class Incidence {
 public:
  SPECSYNC_DETAIL_COLD Incidence(int size, const Buffer<Link>& links)
      : start_(Buffer<int>::zeros(size + 2)), links_(2 * links.size()) {
    for (const Link& link : links) {
      ++start_[link.from + 2];
      ++start_[link.to + 2];
    }
    for (int node = 1; node <= size; ++node) start_[node + 1] += start_[node];
    for (int k = 0; k < links.size(); ++k) {
      links_[start_[links[k].from + 1]++] = k;
      links_[start_[links[k].to + 1]++] = k;
    }
  }

  Adjacency::Neighbours operator[](int node) const {
    return {links_.data() + start_[node], links_.data() + start_[node + 1]};
  }

 private:
  Buffer<int> start_;
  Buffer<int> links_;
};

/// For each index, those that have it as their key. A key may be `absent`.
SPECSYNC_DETAIL_COLD inline Incidence listed_by(const Buffer<int>& keys) {
  const auto spare = static_cast<int>(keys.size());
  Buffer<Link> links(keys.size());
  for (Index e = 0; e < keys.size(); ++e) links[e] = {keys[e] == absent ? spare : keys[e], spare};
  return {spare + 1, links};
}

/// Joins each two of those nodes. Negative ones are none.
inline void link_all(Adjacency::Neighbours nodes, Buffer<Link>& links) {
  for (const int* a = nodes.first; a != nodes.last; ++a) {
    for (const int* b = a + 1; b != nodes.last && *a >= 0; ++b) {
      if (*b >= 0) links.push_back({*a, *b});
    }
  }
}

}  // namespace specsync::detail
