#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include "specsync/types.hpp"

namespace specsync {

/// An unknown of the caller's own, as add_variable() returns it. `Value` is a double, a vector of
/// doubles of a fixed size, a Rotation<d> or a Pose<d>.
template <class Value>
struct Variable {
  Id id = ~Id{0};
};

/// The types of a residual's variables, in the order that it takes them.
template <class... Values>
struct Variables {};

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
