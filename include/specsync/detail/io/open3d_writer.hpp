#pragma once

#include <string>
#include <utility>
#include <vector>

#include "specsync/detail/io/file_frame.hpp"
#include "specsync/detail/io/open3d_reader.hpp"
#include "specsync/odometry.hpp"

namespace specsync::detail {

/// Whether Open3D has an edge for it.
template <int d>
bool is_open3d_edge(const Edge<d>& edge) {
  return edge.is_relative_pose() && edge.to_arm().squared_norm() == 0;
}

/// Spells poses and their relative poses as Open3D's JSON. The nodes are numbered from 0, by
/// ascending id. A planar graph lies at z = 0.
template <int d>
class Open3dText {
 public:
  /// `is_left_out` is by source, or empty. The others must outlive it.
  Open3dText(const PoseGraph<d>& graph, const PoseMap<d>& poses, Buffer<bool> is_left_out)
      : factors_(factors_of(graph)),
        odometry_(graph),
        poses_(poses),
        is_left_out_(std::move(is_left_out)) {
    for (const auto& entry : poses) ids_.push_back(entry.first);
  }

  SPECSYNC_DETAIL_COLD std::string run() {
    out_ = "{\n  \"class_name\": \"PoseGraph\",\n  \"edges\": [";
    for (int source = 0; source < factors_.edges(); ++source) {
      const Edge<d> edge = factors_.edge(source);
      if (is_open3d_edge(edge) && (is_left_out_.empty() || !is_left_out_[source])) append(edge);
    }
    if (out_.back() == '[') {
      throw InputError("Open3D's format holds only relative poses, and there is none to write");
    }
    out_ += "\n  ],\n  \"nodes\": [";
    for (const auto& entry : poses_) {
      begin_item("PoseGraphNode");
      append_matrix("pose", in_space(entry.second).matrix());
      out_ += text(", ", version, '}');
    }
    out_ += text("\n  ],\n  ", version, "\n}\n");
    return std::move(out_);
  }

 private:
  static constexpr const char* version = R"("version_major": 1, "version_minor": 0)";

  void begin_item(const char* class_name) {
    out_ += text(out_.back() == '[' ? "" : ",", "\n    {\"class_name\": \"", class_name, '"');
  }

  template <class Matrix>
  void append_matrix(const char* key, const Matrix& matrix) {
    out_ += text(", \"", key, "\": [");
    for (Index k = 0; k < matrix.size(); ++k) {
      append_field(out_, matrix.data()[k]);
      out_ += k + 1 < matrix.size() ? "," : " ]";
    }
  }

  int node_of(Id id) const {
    const int place = place_of(id, ids_);
    if (place == absent) throw InputError(text("the poses to write lack id ", id));
    return place;
  }

  /// Open3D solves for all six axes, so those out of the plane are as sure as those in it.
  static Information<3> information_in_space(const Information<d>& given) {
    if constexpr (d == 3) {
      return given;
    } else {
      Information<3> spatial = Information<3>::Zero();
      const auto axis = [](int planar) { return planar < 2 ? planar : 5; };
      for (int k = 0; k < 9; ++k) spatial(axis(k % 3), axis(k / 3)) = given(k % 3, k / 3);
      spatial(2, 2) = (given(0, 0) + given(1, 1)) / 2;
      spatial(3, 3) = spatial(4, 4) = given(2, 2);
      return spatial;
    }
  }

  void append(const Edge<d>& edge) {
    const Measurement<d>& given = *edge.measurement;
    const int slot = factors_.slot(edge.source);
    const bool is_certain =
        factors_.store.is_trusted(slot) ||
        is_odometry(factors_.store.odometry_claim(slot), odometry_.joins(given.from, given.to));
    begin_item("PoseGraphEdge");
    out_ += text(", \"source_node_id\": ", node_of(given.to),
                 ", \"target_node_id\": ", node_of(given.from),
                 ", \"uncertain\": ", is_certain ? "false" : "true", ", \"confidence\": 1.0");
    append_matrix("transformation",
                  in_space(make_pose<d>(given.rotation, given.translation)).matrix());
    append_matrix("information",
                  with_halves_swapped(information_in_space(factors_.store.information(slot))));
    out_ += text(", ", version, '}');
  }

  FactorList<d> factors_;
  Odometry odometry_;
  const PoseMap<d>& poses_;
  Buffer<bool> is_left_out_;
  std::vector<Id> ids_;
  std::string out_;
};

/// The file's vertices that no edge touches keep their values.
template <int d>
std::string open3d_text(const GraphFile<d>& file, FileFrame<d> frame) {
  frame.poses.merge(frame.given.poses);
  const Buffer<bool> is_rejected =
      factors_of(file.graph)
          .marks({{&frame.options.rejected, &frame.options.rejected_observations, nullptr}});
  return Open3dText<d>(file.graph, frame.poses, is_rejected).run();
}

}  // namespace specsync::detail
