#pragma once

#include <array>
#include <cstdint>

#include "specsync/detail/geometry/frame.hpp"

// The kinds of variable. The solvers know only *blocks*: nodes whose value is a Frame, and whose
// unknowns are some of a pose's. A variable of any kind is one or more of them, so a new kind is
// one more specialization of VariableKind, in any header.

namespace specsync::detail {

/// The world is one more frame. Priors are edges from it, and fixed vertices are mounted on it. A
/// `variable` is one block of a variable of the caller's. A `scale` is a pose's, and has its id.
enum class NodeKind : std::uint8_t { pose, world, landmark, variable, scale };

/// Whether it stays as it is when the map moves rigidly.
constexpr bool is_variable(NodeKind kind) { return kind >= NodeKind::variable; }

inline constexpr unsigned scale_unknowns = 1;

/// The value of a scale's node.
template <int d>
Frame<d> scale_frame(double log_scale) {
  return {Small<d, d>::identity(), {{log_scale}}};
}

template <int d>
inline constexpr unsigned shift_unknowns = unknowns_from(0, d);
template <int d>
inline constexpr unsigned turn_unknowns = unknowns_from(d, rotation_freedom<d>);
template <int d>
inline constexpr unsigned pose_unknowns = shift_unknowns<d> | turn_unknowns<d>;

constexpr int count_unknowns(unsigned mask) {
  int count = 0;
  for (; mask != 0; mask >>= 1U) count += static_cast<int>(mask & 1U);
  return count;
}

constexpr int count_unknowns(const unsigned* masks, int blocks) {
  int count = 0;
  for (int k = 0; k < blocks; ++k) count += count_unknowns(masks[k]);
  return count;
}

/// A kind has
///
/// - `unknowns`: a mask for each of its blocks,
/// - `split(value, frames)`, which sets the parts of the blocks that it uses, and
/// - `join(blocks)`, the reverse, for any type of number: `blocks[k].translation(row)` and
///   `blocks[k].rotation(row, col)` are of the type `Block::Number`.
template <int d, class Value>
struct VariableKind {
  static_assert(
      sizeof(Value) == 0,
      "a variable is a double, a vector of doubles of a fixed size, a Rotation<d> or a Pose<d>");
};

template <int d>
struct VariableKind<d, double> {
  static constexpr std::array<unsigned, 1> unknowns{1};
  static void split(double value, Frame<d>* frames) { frames[0].translation[0] = value; }

  template <class Block>
  static auto join(const Block* blocks) {
    return blocks[0].translation(0);
  }
};

template <int d, int size>
struct VariableKind<d, Eigen::Matrix<double, size, 1>> {
  static_assert(size > 0, "a vector that is a variable has a fixed size");

  static constexpr auto unknowns = [] {
    std::array<unsigned, (size + d - 1) / d> masks{};
    for (int k = 0; k < size; ++k) masks[k / d] |= 1U << k % d;
    return masks;
  }();

  static void split(const Eigen::Matrix<double, size, 1>& value, Frame<d>* frames) {
    for (int k = 0; k < size; ++k) frames[k / d].translation[k % d] = value[k];
  }

  template <class Block>
  static auto join(const Block* blocks) {
    Eigen::Matrix<typename Block::Number, size, 1> value;
    for (int k = 0; k < size; ++k) value[k] = blocks[k / d].translation(k % d);
    return value;
  }
};

template <int d>
struct VariableKind<d, Rotation<d>> {
  static constexpr std::array<unsigned, 1> unknowns{turn_unknowns<d>};
  static void split(const Rotation<d>& value, Frame<d>* frames) {
    frames[0].rotation = from_eigen(value);
  }

  template <class Block>
  static auto join(const Block* blocks) {
    Eigen::Matrix<typename Block::Number, d, d> value;
    for (int k = 0; k < d * d; ++k) value(k % d, k / d) = blocks[0].rotation(k % d, k / d);
    return value;
  }
};

template <int d>
struct VariableKind<d, Pose<d>> {
  static constexpr std::array<unsigned, 1> unknowns{pose_unknowns<d>};
  static void split(const Pose<d>& value, Frame<d>* frames) { frames[0] = Frame<d>::of(value); }

  template <class Block>
  static auto join(const Block* blocks) {
    Eigen::Transform<typename Block::Number, d, Eigen::Isometry> value;
    for (int k = 0; k < d * d; ++k) value(k % d, k / d) = blocks[0].rotation(k % d, k / d);
    for (int k = 0; k < d; ++k) value(k, d) = blocks[0].translation(k);
    return value;
  }
};

template <int d, class Value>
inline constexpr int blocks_in = static_cast<int>(VariableKind<d, Value>::unknowns.size());

template <int d, class Value>
inline constexpr int freedom_of = count_unknowns(VariableKind<d, Value>::unknowns.data(),
                                                 blocks_in<d, Value>);

/// A block as join() takes it, for doubles.
template <int d>
struct PlainBlock {
  using Number = double;
  Frame<d> frame;

  double translation(int row) const { return frame.translation[row]; }
  double rotation(int row, int col) const { return frame.rotation(row, col); }
};

/// Callers see a step in the block's own axes: t + R u and R exp(w). This takes a step, or a
/// gradient by one, from those axes to the world's.
template <int d>
SPECSYNC_DETAIL_INLINE Twist<d> in_world_axes(const Frame<d>& block, const Twist<d>& own) {
  if constexpr (d == 2) {
    return twist_of<d>(block.rotation * linear_part<d>(own), angular_part<d>(own));
  } else {
    return twist_of<d>(block.rotation * linear_part<d>(own), block.rotation * angular_part<d>(own));
  }
}

}  // namespace specsync::detail
