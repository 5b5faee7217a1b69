#pragma once

#include <array>
#include <map>
#include <utility>

#include "specsync/detail/factors/measurement_checks.hpp"
#include "specsync/detail/geometry/variable_kinds.hpp"

namespace specsync::detail {

template <int d>
struct VariableBlock {
  Frame<d> value;
  unsigned unknowns = 0;
  int blocks = 0;  ///< of the variable that begins here; 0 in its others, and once it is removed
};

/// The values of the caller's variables. Their blocks have consecutive ids, and a variable has that
/// of its first.
template <int d>
class VariableTable {
 public:
  std::map<Id, VariableBlock<d>> blocks;

  Id next_id() const { return next_; }
  void skip_to(Id id) { next_ = id; }

  template <class Value>
  Id add(const Value& value) {
    std::array<Frame<d>, blocks_in<d, Value>> frames;
    VariableKind<d, Value>::split(value, frames.data());
    return add(frames.data(), VariableKind<d, Value>::unknowns.data(), blocks_in<d, Value>);
  }

  /// Throws InputError unless that is a variable of this kind.
  template <class Value>
  void require(Id id) const {
    require(id, VariableKind<d, Value>::unknowns.data(), blocks_in<d, Value>);
  }

  /// `value_of(id)` gives a block.
  template <class Value, class Lookup>
  Value join(Id id, const Lookup& value_of) const {
    require<Value>(id);
    std::array<PlainBlock<d>, blocks_in<d, Value>> parts;
    for (PlainBlock<d>& part : parts) part.frame = value_of(id++);
    return VariableKind<d, Value>::join(parts.data());
  }

  SPECSYNC_DETAIL_COLD void require(Id id, const unsigned* unknowns, int count) const {
    const auto first = blocks.find(id);
    bool fits = first != blocks.end() && first->second.blocks == count;
    for (int k = 0; fits && k < count; ++k) fits = blocks.at(id + k).unknowns == unknowns[k];
    if (fits) return;
    throw InputError(
        text("no variable of that type has id ", id, ": it was removed, or is from another graph"));
  }

  SPECSYNC_DETAIL_COLD Id add(const Frame<d>* frames, const unsigned* unknowns, int count) {
    std::map<Id, VariableBlock<d>> added;
    for (int k = 0; k < count; ++k) {
      added[next_ + k] = {checked_frame(frames[k].pose(), "the initial value of variable ", next_),
                          unknowns[k], k == 0 ? count : 0};
    }
    blocks.merge(added);
    return std::exchange(next_, next_ + count);
  }

 private:
  Id next_ = 0;
};

}  // namespace specsync::detail
