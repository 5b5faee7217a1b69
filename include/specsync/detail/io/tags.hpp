#pragma once

#include <algorithm>
#include <array>
#include <string_view>

#include "specsync/measurement.hpp"

namespace specsync::detail {

enum class Role { vertex, edge, fix, landmark, mount, observation, range, bearing };

/// The numbers that say where something is.
enum class Layout {
  planar,         ///< x y theta
  quaternion,     ///< x y z qx qy qz qw
  euler,          ///< x y z roll pitch yaw
  xy,             ///< x y
  xyz,            ///< x y z
  ground,         ///< x y, in space
  directions,     ///< in the world, and as seen
  scalar_first,   ///< qw qx qy qz
  bearing_range,  ///< and their standard deviations
  planar_number,  ///< a range or an angle
  number,         ///< a range in space
  ray,            ///< x y z, with the noise of an angle
};

struct LayoutSizes {
  int dimension;
  int fields;
  int freedom;  ///< the size of its noise matrix
};

constexpr LayoutSizes sizes_of(Layout layout) {
  constexpr std::array<LayoutSizes, 12> sizes{{{2, 3, 3},
                                               {3, 7, 6},
                                               {3, 6, 6},
                                               {2, 2, 2},
                                               {3, 3, 3},
                                               {3, 2, 2},
                                               {3, 6, 3},
                                               {3, 4, 3},
                                               {2, 4, 0},
                                               {2, 1, 1},
                                               {3, 1, 1},
                                               {3, 3, 1}}};
  return sizes[static_cast<int>(layout)];
}

enum class Dialect {
  g2o,  ///< or a plug-in's record that has no equal in g2o
  other,
  either_order,  ///< six noise numbers, in g2o's order or in TORO's
  isam_planar,   ///< the same, and its writers disagree on what the numbers mean
  isam,          ///< its writers disagree on what the noise numbers mean
  switchable,    ///< a switch id follows the two pose ids
  max_mixture,   ///< a mixture weight follows them
};

struct Tag {
  std::string_view name;
  Role role;
  Layout layout;
  Dialect dialect = Dialect::g2o;
  ObservationKind kind = ObservationKind::relative_pose;
  int mounts = 0;  ///< how many ids of sensor offsets follow the vertices'

  constexpr int dimension() const { return sizes_of(layout).dimension; }
  constexpr int freedom() const { return sizes_of(layout).freedom; }
  constexpr int pose_fields() const { return sizes_of(layout).fields; }
  constexpr int triangle_fields() const { return freedom() * (freedom() + 1) / 2; }
  constexpr bool is_residual() const { return role == Role::range || role == Role::bearing; }
  constexpr bool measures() const {
    return role == Role::edge || role == Role::observation || is_residual();
  }
  constexpr int vertex_fields() const { return measures() && !is_prior(kind) ? 2 : 1; }
  constexpr int id_fields() const {
    return vertex_fields() + mounts + (dialect == Dialect::switchable ? 1 : 0);
  }
  constexpr bool has_either_order() const {
    return dialect == Dialect::either_order || dialect == Dialect::isam_planar;
  }
  constexpr bool has_disputed_noise() const {
    return dialect == Dialect::isam_planar || dialect == Dialect::isam;
  }

  /// Whether it is read even when only the relative poses are.
  constexpr bool is_of_poses() const {
    return role == Role::vertex || role == Role::edge || role == Role::fix;
  }

  /// Whether `count` numbers after the ids make a record: the noise is absent, a triangle or a
  /// square.
  constexpr bool takes(int count) const {
    const int noise = count - pose_fields();
    return noise == 0 ||
           (measures() && (noise == triangle_fields() || noise == freedom() * freedom()));
  }
};

constexpr Tag observation_tag(std::string_view name, ObservationKind kind, Layout layout,
                              int mounts = 0, Dialect dialect = Dialect::g2o) {
  return {name, Role::observation, layout, dialect, kind, mounts};
}

/// To a landmark.
constexpr Tag sight_tag(std::string_view name, Role role, Layout layout, int mounts = 0) {
  return {name, role, layout, Dialect::g2o, ObservationKind::sighting, mounts};
}

constexpr Tag pose_range_tag(std::string_view name, Layout layout, int mounts = 0) {
  return {name, Role::range, layout, Dialect::g2o, ObservationKind::relative_pose, mounts};
}

/// A new tag is one more entry. Entries that share a name are told apart by their field counts.
inline constexpr std::array tags{
    Tag{"EDGE_SE2", Role::edge, Layout::planar},
    Tag{"EDGE_SE3:QUAT", Role::edge, Layout::quaternion},
    Tag{"VERTEX_SE2", Role::vertex, Layout::planar},
    Tag{"VERTEX_SE3:QUAT", Role::vertex, Layout::quaternion},
    Tag{"FIX", Role::fix, Layout::planar},
    Tag{"VERTEX", Role::vertex, Layout::planar, Dialect::other},
    Tag{"VERTEX2", Role::vertex, Layout::planar, Dialect::other},
    Tag{"VERTEX3", Role::vertex, Layout::euler, Dialect::other},
    Tag{"EDGE", Role::edge, Layout::planar, Dialect::either_order},
    Tag{"EDGE2", Role::edge, Layout::planar, Dialect::isam_planar},
    Tag{"ODOMETRY", Role::edge, Layout::planar, Dialect::isam_planar},
    Tag{"EDGE3", Role::edge, Layout::euler, Dialect::isam},
    Tag{"EDGE_SE3", Role::edge, Layout::euler, Dialect::other},
    Tag{"EDGE_SE3", Role::edge, Layout::quaternion, Dialect::other},
    Tag{"EDGE_SE2_SWITCHABLE", Role::edge, Layout::planar, Dialect::switchable},
    Tag{"EDGE_SE3_SWITCHABLE", Role::edge, Layout::quaternion, Dialect::switchable},
    Tag{"EDGE_SE2_MAXMIX", Role::edge, Layout::planar, Dialect::max_mixture},
    Tag{"VERTEX_XY", Role::landmark, Layout::xy},
    Tag{"VERTEX_TRACKXYZ", Role::landmark, Layout::xyz},
    Tag{"PARAMS_SE2OFFSET", Role::mount, Layout::planar},
    Tag{"PARAMS_SE3OFFSET", Role::mount, Layout::quaternion},
    observation_tag("EDGE_SE2_OFFSET", ObservationKind::relative_pose, Layout::planar, 2),
    observation_tag("EDGE_SE3_OFFSET", ObservationKind::relative_pose, Layout::quaternion, 2),
    observation_tag("EDGE_SE2_XY", ObservationKind::sighting, Layout::xy),
    observation_tag("EDGE_SE2_POINTXY_OFFSET", ObservationKind::sighting, Layout::xy, 1),
    observation_tag("EDGE_SE3_TRACKXYZ", ObservationKind::sighting, Layout::xyz, 1),
    observation_tag("LANDMARK", ObservationKind::sighting, Layout::xy, 0, Dialect::isam),
    observation_tag("POINT3", ObservationKind::sighting, Layout::xyz, 0, Dialect::isam),
    observation_tag("BR", ObservationKind::sighting, Layout::bearing_range, 0, Dialect::other),
    observation_tag("EDGE_PRIOR_SE2", ObservationKind::pose_prior, Layout::planar),
    observation_tag("EDGE_SE3_PRIOR", ObservationKind::pose_prior, Layout::quaternion, 1),
    observation_tag("EDGE_PRIOR_SE2_XY", ObservationKind::position_prior, Layout::xy),
    observation_tag("EDGE_SE3_XYZ_PRIOR", ObservationKind::position_prior, Layout::xyz, 1),
    observation_tag("EDGE_SE3_PRIORXYZ", ObservationKind::position_prior, Layout::xyz),
    observation_tag("EDGE_SE3_PRIORXY", ObservationKind::position_prior, Layout::ground),
    observation_tag("EDGE_SE3_PRIORVEC", ObservationKind::direction_prior, Layout::directions),
    observation_tag("EDGE_SE3_PRIORQUAT", ObservationKind::rotation_prior, Layout::scalar_first),
    observation_tag("EDGE_PRIOR_XY", ObservationKind::landmark_prior, Layout::xy),
    observation_tag("EDGE_POINTXYZ_PRIOR", ObservationKind::landmark_prior, Layout::xyz),

    sight_tag("EDGE_RANGE_SE2_XY", Role::range, Layout::planar_number),
    sight_tag("EDGE_RANGE_SE2_XY_OFFSET", Role::range, Layout::planar_number, 1),
    sight_tag("EDGE_RANGE_SE3_XYZ", Role::range, Layout::number),
    sight_tag("EDGE_RANGE_SE3_XYZ_OFFSET", Role::range, Layout::number, 1),
    pose_range_tag("EDGE_RANGE_SE2", Layout::planar_number),
    pose_range_tag("EDGE_RANGE_SE2_OFFSET", Layout::planar_number, 2),
    pose_range_tag("EDGE_RANGE_SE3", Layout::number),
    pose_range_tag("EDGE_RANGE_SE3_OFFSET", Layout::number, 2),
    sight_tag("EDGE_BEARING_SE2_XY", Role::bearing, Layout::planar_number),
    sight_tag("EDGE_BEARING_SE2_XY_OFFSET", Role::bearing, Layout::planar_number, 1),
    sight_tag("EDGE_BEARING_SE3_XYZ", Role::bearing, Layout::ray),
    sight_tag("EDGE_BEARING_SE3_XYZ_OFFSET", Role::bearing, Layout::ray, 1),
};

/// These two have a reader of their own.
inline constexpr std::string_view similarity_edge_tag = "EDGE_SIM3:EXPMAP";
inline constexpr std::string_view similarity_vertex_tag = "VERTEX_SIM3:EXPMAP";

/// In any letter case.
inline bool is_spelled(std::string_view name, std::string_view word) {
  const auto same_letter = [](char upper, char c) {
    return c == upper || (upper >= 'A' && upper <= 'Z' && c == upper + ('a' - 'A'));
  };
  return std::equal(name.begin(), name.end(), word.begin(), word.end(), same_letter);
}

/// Null if unknown.
inline const Tag* find_tag(std::string_view word) {
  for (const Tag& tag : tags) {
    if (is_spelled(tag.name, word)) return &tag;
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
