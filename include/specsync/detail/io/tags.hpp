#pragma once

#include <algorithm>
#include <array>
#include <string_view>

namespace specsync::detail {

enum class Role { vertex, edge, fix };

enum class PoseLayout {
  planar,      ///< x y theta
  quaternion,  ///< x y z qx qy qz qw
  euler,       ///< x y z roll pitch yaw
};

enum class Dialect {
  g2o,
  other,
  either_order,  ///< six noise numbers, in g2o's order or in TORO's
  odometry,      ///< the same, and its writers disagree on what the numbers mean
  switchable,    ///< a switch id follows the two pose ids
};

struct Tag {
  std::string_view name;
  Role role;
  PoseLayout layout;
  Dialect dialect;

  constexpr int dimension() const { return layout == PoseLayout::planar ? 2 : 3; }
  constexpr int freedom() const { return layout == PoseLayout::planar ? 3 : 6; }
  constexpr int pose_fields() const { return layout == PoseLayout::quaternion ? 7 : freedom(); }
  constexpr int triangle_fields() const { return freedom() * (freedom() + 1) / 2; }
  constexpr int id_fields() const {
    return (role == Role::edge ? 2 : 1) + (dialect == Dialect::switchable ? 1 : 0);
  }
  constexpr bool has_either_order() const {
    return dialect == Dialect::either_order || dialect == Dialect::odometry;
  }

  /// Whether `count` numbers after the ids make a record: an edge's noise is absent, a triangle or
  /// a square.
  constexpr bool takes(int count) const {
    const int noise = count - pose_fields();
    return noise == 0 ||
           (role == Role::edge && (noise == triangle_fields() || noise == freedom() * freedom()));
  }
};

/// A new tag is one more entry. Entries that share a name are told apart by their field counts.
inline constexpr std::array tags{
    Tag{"EDGE_SE2", Role::edge, PoseLayout::planar, Dialect::g2o},
    Tag{"EDGE_SE3:QUAT", Role::edge, PoseLayout::quaternion, Dialect::g2o},
    Tag{"VERTEX_SE2", Role::vertex, PoseLayout::planar, Dialect::g2o},
    Tag{"VERTEX_SE3:QUAT", Role::vertex, PoseLayout::quaternion, Dialect::g2o},
    Tag{"FIX", Role::fix, PoseLayout::planar, Dialect::g2o},
    Tag{"VERTEX", Role::vertex, PoseLayout::planar, Dialect::other},
    Tag{"VERTEX2", Role::vertex, PoseLayout::planar, Dialect::other},
    Tag{"VERTEX3", Role::vertex, PoseLayout::euler, Dialect::other},
    Tag{"EDGE", Role::edge, PoseLayout::planar, Dialect::either_order},
    Tag{"EDGE2", Role::edge, PoseLayout::planar, Dialect::either_order},
    Tag{"ODOMETRY", Role::edge, PoseLayout::planar, Dialect::odometry},
    Tag{"EDGE3", Role::edge, PoseLayout::euler, Dialect::other},
    Tag{"EDGE_SE3", Role::edge, PoseLayout::euler, Dialect::other},
    Tag{"EDGE_SE3", Role::edge, PoseLayout::quaternion, Dialect::other},
    Tag{"EDGE_SE2_SWITCHABLE", Role::edge, PoseLayout::planar, Dialect::switchable},
    Tag{"EDGE_SE3_SWITCHABLE", Role::edge, PoseLayout::quaternion, Dialect::switchable},
};

/// In any letter case; null if unknown.
inline const Tag* find_tag(std::string_view word) {
  const auto same_letter = [](char upper, char c) {
    return c == upper || (upper >= 'A' && upper <= 'Z' && c == upper + ('a' - 'A'));
  };
  for (const Tag& tag : tags) {
    if (std::equal(tag.name.begin(), tag.name.end(), word.begin(), word.end(), same_letter)) {
      return &tag;
    }
  }
  return nullptr;
}

/// The entry of that name that takes `count` numbers, or null.
inline const Tag* tag_taking(const Tag* named, int count) {
  for (const Tag* tag = named; tag != tags.data() + tags.size() && tag->name == named->name;
       ++tag) {
    if (tag->takes(count)) return tag;
  }
  return nullptr;
}

}  // namespace specsync::detail
