#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <cstdint>

namespace specsync {

/// Names one measurement of one PoseGraph or OnlineSolver until it is removed, and never another
/// one after that.
struct Handle {
  std::uint64_t serial = 0;  ///< counts the measurements from 1, in the order they were added
  int slot = 0;              ///< where it is kept
  std::uint32_t owner = 0;   ///< tells graphs and solvers apart; a copy of a graph keeps it

  friend bool operator==(Handle a, Handle b) { return a.serial == b.serial; }
  friend bool operator!=(Handle a, Handle b) { return a.serial != b.serial; }
  friend bool operator<(Handle a, Handle b) { return a.serial < b.serial; }
};

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
