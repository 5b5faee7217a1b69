#pragma once

#include <algorithm>
#include <cmath>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "specsync/detail/io/json_cursor.hpp"
#include "specsync/detail/io/other_formats.hpp"
#include "specsync/detail/io/reader.hpp"

// Open3D's pose graphs. Its matrices are column-major. An edge's transformation takes points from
// its source to its target, so it is our edge from the target to the source.

namespace specsync::detail {

/// Between our order, which has the translation first, and Open3D's. It is its own inverse.
inline Information<3> with_halves_swapped(const Information<3>& given) {
  Information<3> swapped;
  for (int k = 0; k < 36; ++k) swapped((k + 3) % 6, (k / 6 + 3) % 6) = given(k % 6, k / 6);
  return swapped;
}

/// A graph's text may begin with a stray bracket too, and JSON may be cut short.
inline bool is_json(const std::string& text, const std::string& name) {
  const std::string line = first_filled_line(text);
  const std::string_view first = FieldCursor(line).word();
  if (!starts_with(first, "{") && !starts_with(first, "[")) return false;
  return text[text.find_last_not_of(" \t\r\n")] == (first[0] == '{' ? '}' : ']') ||
         !dimension_of(text, name);
}

/// Turns the JSON into g2o text: a line for each edge in their order, and then one for each node.
class Open3dParser {
 public:
  Open3dParser(std::string_view json, const std::string& name) : json_(json, name) {
    const auto refuse_other = [&] {
      throw FileError(name + ": is JSON, but no pose graph as Open3D writes it");
    };
    if (json_.peek() != '{') refuse_other();
    json_.object([&](std::string_view key) {
      if (key == "edges") {
        json_.array([&] { take_edge(); });
      } else if (key == "nodes") {
        json_.array([&] { take_node(); });
      } else {
        take_other(key, "PoseGraph");
      }
    });
    json_.expect_end();
    if (nodes_ == 0 && is_uncertain.empty()) refuse_other();
    if (!is_uncertain.empty() && highest_id_ >= nodes_) {
      throw FileError(text(name, ": edges[", edge_of_highest_, "] names node ", highest_id_,
                           ", but the file has ", counted(nodes_, "node")));
    }
    records += vertices_;
  }

  std::string records;
  std::vector<bool> is_uncertain;  ///< by edge

 private:
  void take_other(std::string_view key, std::string_view class_name) {
    if (key == "class_name") {
      const std::string_view given = json_.string();
      if (given == class_name) return;
      json_.refuse(text("the JSON has a '", excerpt(given), "' where Open3D has a ", class_name));
    }
    if (key != "version_major") return json_.skip_value();
    if (json_.number() != 1.0) json_.refuse("only version 1 of Open3D's format is known");
  }

  /// Nothing if an entry is not finite, or is too large.
  template <int size>
  std::optional<Small<size, size>> take_matrix(const std::string& field) {
    const auto refuse = [&] {
      json_.refuse(text(field, " must be one list of ", size * size, " numbers, column by column"));
    };
    Small<size, size> matrix{};
    int count = 0;
    bool is_moderate = true;
    if (json_.peek() != '[') refuse();
    json_.array([&] {
      if (count == size * size || json_.peek() == '[') refuse();
      const std::optional<double> entry = json_.number();
      is_moderate = is_moderate && entry && std::abs(*entry) <= max_magnitude;
      matrix[count++] = entry.value_or(0);
    });
    if (count < size * size) refuse();
    return is_moderate ? std::optional(matrix) : std::nullopt;
  }

  static std::optional<Pose<3>> rigid_motion(const Small<4, 4>& matrix) {
    const Small<3, 3> rotation = matrix.part<3, 3>(0, 0);
    const Small<1, 4> defect = matrix.part<1, 4>(3, 0) - Small<1, 4>{{0, 0, 0, 1}};
    if (!is_printed_rotation(rotation) || defect.norm() > three_digits) return std::nullopt;
    return make_pose<3>(to_eigen(nearest_rotation(rotation)), to_eigen(matrix.part<3>(0, 3)));
  }

  /// A pose only sets the frame of the output, so one that makes no sense is the identity.
  void take_node() {
    std::optional<Pose<3>> pose;
    json_.object([&](std::string_view key) {
      if (key != "pose") return take_other(key, "PoseGraphNode");
      const auto matrix = take_matrix<4>(text("nodes[", nodes_, "].pose"));
      if (matrix) pose = rigid_motion(*matrix);
    });
    append_vertex<3>(vertices_, nodes_++, pose.value_or(Pose<3>::Identity()));
  }

  Id take_id(const std::string& field) {
    const std::optional<double> id = json_.number();
    if (!id || !is_exact_id(*id)) json_.refuse(field + " must be a whole number from 0");
    if (static_cast<Id>(*id) > highest_id_) {
      highest_id_ = static_cast<Id>(*id);
      edge_of_highest_ = is_uncertain.size();
    }
    return static_cast<Id>(*id);
  }

  template <int size>
  Small<size, size> take_finite_matrix(const std::string& field) {
    const auto matrix = take_matrix<size>(field);
    if (!matrix) json_.refuse(text(field, " has an entry that is no number up to ", max_magnitude));
    return *matrix;
  }

  void take_edge() {
    const std::string edge = text("edges[", is_uncertain.size(), "]");
    std::optional<Id> source;
    std::optional<Id> target;
    std::optional<Pose<3>> pose;
    std::optional<Information<3>> information;
    bool uncertain = false;  // as Open3D reads it
    json_.object([&](std::string_view key) {
      const std::string field = text(edge, '.', excerpt(key));
      if (key == "source_node_id") {
        source = take_id(field);
      } else if (key == "target_node_id") {
        target = take_id(field);
      } else if (key == "uncertain") {
        uncertain = json_.boolean();
      } else if (key == "transformation") {
        pose = rigid_motion(take_finite_matrix<4>(field));
        if (!pose) json_.refuse(field + " is no rigid motion, column by column");
      } else if (key == "information") {
        information = with_halves_swapped(to_eigen(take_finite_matrix<6>(field)));
        if (!is_symmetric(information->data(), 6)) json_.refuse(field + " is not symmetric");
      } else {
        take_other(key, "PoseGraphEdge");
      }
    });
    const auto require = [&](bool is_given, const char* key) {
      if (!is_given) json_.refuse(text(edge, " has no ", key));
    };
    require(source.has_value(), "source_node_id");
    require(target.has_value(), "target_node_id");
    require(pose.has_value(), "transformation");
    require(information.has_value(), "information");
    append_edge<3>(records, *target, *source, *pose, *information);
    is_uncertain.push_back(uncertain);
  }

  JsonCursor json_;
  std::string vertices_;
  Id nodes_ = 0;
  Id highest_id_ = 0;
  std::size_t edge_of_highest_ = 0;
};

/// Open3D's own odometry is certain. So an uncertain edge is none, whatever its ids.
inline GraphFile<3> read_open3d(std::string_view json, const std::string& name, bool poses_only) {
  Open3dParser parsed(json, name);
  GraphFile<3> file =
      read_records<3>(std::move(parsed.records), name,
                      {Noise::information, RotationError::angle, poses_only}, Source::open3d);
  const auto mark = [&](Handle edge, std::size_t line) {
    if (parsed.is_uncertain[line - 1]) {
      file.graph.set_odometry(edge, false);
    } else {
      file.graph.trust(edge);
    }
  };
  for (std::size_t k = 0; k < file.lines.size(); ++k) mark(file.graph.handle(k), file.lines[k]);
  for (std::size_t k = 0; k < file.observation_lines.size(); ++k) {
    mark(file.graph.observation_handle(k), file.observation_lines[k]);
  }
  return file;
}

}  // namespace specsync::detail
