#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

#include "specsync/detail/base/buffer.hpp"

// All keys are mapped to integers of the same order. The standard algorithms are then compiled
// once, and a NaN cannot break the ordering that they rely on.

namespace specsync::detail {

inline constexpr std::uint64_t sign_bit = std::uint64_t{1} << 63U;

inline std::uint64_t sort_key(std::uint64_t value) { return value; }
inline std::uint64_t sort_key(int value) { return static_cast<std::uint64_t>(value) ^ sign_bit; }
inline std::uint64_t sort_key(double value) {
  std::uint64_t bits = 0;
  std::memcpy(&bits, &value, sizeof bits);
  return bits > sign_bit ? ~bits : bits | sign_bit;
}

struct KeyedIndex {
  std::uint64_t key;
  int index;

  bool operator<(const KeyedIndex& other) const {
    return key != other.key ? key < other.key : index < other.index;
  }
};

template <class Key>
SPECSYNC_DETAIL_COLD Buffer<KeyedIndex> keyed_indices(const Buffer<Key>& keys) {
  Buffer<KeyedIndex> keyed(keys.size());
  for (int k = 0; k < keys.size(); ++k) keyed[k] = {sort_key(keys[k]), k};
  return keyed;
}

SPECSYNC_DETAIL_APART inline Buffer<int> sorted_indices(Buffer<KeyedIndex> keyed) {
  std::sort(keyed.begin(), keyed.end());
  Buffer<int> order(keyed.size());
  for (Index k = 0; k < order.size(); ++k) order[k] = keyed[k].index;
  return order;
}

/// The indices of `keys` by ascending key, and by ascending index among equals.
template <class Key>
SPECSYNC_DETAIL_COLD Buffer<int> ascending_order(const Buffer<Key>& keys) {
  return sorted_indices(keyed_indices(keys));
}

/// The value that `share` < 1 of the others lie below, or 0 if there is none.
SPECSYNC_DETAIL_APART inline double quantile(const Vector& values, double share) {
  if (values.empty()) return 0;
  Buffer<KeyedIndex> keyed = keyed_indices(values);
  KeyedIndex* rank = &keyed[static_cast<Index>(share * static_cast<double>(values.size()))];
  std::nth_element(keyed.begin(), rank, keyed.end());
  return values[rank->index];
}

inline double median(const Vector& values) { return quantile(values, 0.5); }

/// The k-th of a sample of `count` among `size` indices, of which 0 is the first. They go by the
/// golden ratio, since a stride may meet the same one of several beacons each time.
inline std::size_t spread_index(std::size_t k, std::size_t count, std::size_t size) {
  constexpr double golden = 0.6180339887498949;
  const double share = std::fmod(golden * static_cast<double>(k), 1);
  return count >= size ? k : static_cast<std::size_t>(share * static_cast<double>(size));
}

}  // namespace specsync::detail
