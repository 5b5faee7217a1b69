#pragma once

#include <Eigen/Eigenvalues>
#include <algorithm>
#include <cmath>
#include <filesystem>
#include <specsync/io.hpp>
#include <specsync/spectral_init.hpp>
#include <string>
#include <utility>
#include <vector>

#include "common/dead_reckoning.hpp"
#include "common/svg.hpp"
#include "report.hpp"

namespace examples {

using Points = Eigen::Matrix2Xd;

/// A 2D map as it is. A 3D one from above its best-fitting plane, tilted the more the less flat it
/// is.
template <int d>
Points flatten(const specsync::Stack<d>& positions) {
  if constexpr (d == 2) {
    return positions;
  } else {
    const specsync::Stack<3> centred = positions.colwise() - positions.rowwise().mean();
    Eigen::SelfAdjointEigenSolver<Eigen::Matrix3d> spread;
    spread.computeDirect(centred.lazyProduct(centred.transpose()));
    const Eigen::Vector3d extent = spread.eigenvalues().cwiseMax(1e-300).cwiseSqrt();
    const double depth = extent[0] / extent[2];
    const auto pointing_up = [](const Eigen::Vector3d& axis) -> Eigen::Vector3d {
      return axis.maxCoeff() < -axis.minCoeff() ? -axis : axis;
    };
    // A round or cubic map has no plane of its own, so its z axis serves.
    const Eigen::Vector3d up =
        depth > 0.6 ? Eigen::Vector3d::UnitZ() : pointing_up(spread.eigenvectors().col(0));
    const Eigen::Vector3d right = depth > 0.6 ? Eigen::Vector3d(std::cos(0.5), std::sin(0.5), 0)
                                              : pointing_up(spread.eigenvectors().col(2));
    const double tilt = std::min(1.1, 25 * depth);
    Eigen::Matrix<double, 2, 3> camera;
    camera << right.transpose(),
        (std::cos(tilt) * up.cross(right) + std::sin(tilt) * up).transpose();
    return camera.lazyProduct(centred);
  }
}

struct Segment {
  Eigen::Index from;
  Eigen::Index to;
};

/// A graph's edges by how they are drawn, between indices into its sorted ids.
struct Skeleton {
  std::vector<bool> follows_previous;
  std::vector<Segment> closures;
  std::vector<Segment> rejected;
};

template <int d>
Skeleton skeleton_of(const Report<d>& report) {
  const std::vector<specsync::Id>& ids = report.result.ids;
  const std::vector<std::size_t>& rejected = report.result.rejected;
  const auto index = [&](specsync::Id id) {
    return std::lower_bound(ids.begin(), ids.end(), id) - ids.begin();
  };
  Skeleton skeleton{std::vector<bool>(ids.size()), {}, {}};
  for (std::size_t k = 0; k < report.file.graph.size(); ++k) {
    const auto& edge = report.file.graph.measurements()[k];
    const Segment segment{index(std::min(edge.from, edge.to)), index(std::max(edge.from, edge.to))};
    if (std::binary_search(rejected.begin(), rejected.end(), k)) {
      skeleton.rejected.push_back(segment);
    } else if (segment.to == segment.from + 1) {
      skeleton.follows_previous[segment.to] = true;
    } else {
      skeleton.closures.push_back(segment);
    }
  }
  return skeleton;
}

inline constexpr Stroke trajectory_stroke{"#1f5fbf", 1};
inline constexpr Stroke closure_stroke{"#2a9d5c", 0.7, 0.6};
inline constexpr Stroke rejected_stroke{"#e03131", 0.7, 0.5};
inline constexpr double panel_size = 480;

/// Drops points that add less than a pixel, and coarsens until few enough remain.
inline Path trajectory_path(const Points& pixels, const std::vector<bool>& follows_previous) {
  constexpr std::size_t max_bytes = 300'000;
  for (double grain = 0.5;; grain *= 1.5) {
    Path path;
    Eigen::Vector2d pen = pixels.col(0);
    bool started = false;
    for (Eigen::Index i = 1; i < pixels.cols() && path.data().size() <= max_bytes; ++i) {
      if (!follows_previous[i]) {
        pen = pixels.col(i);
        started = false;
        continue;
      }
      const bool last = i + 1 == pixels.cols() || !follows_previous[i + 1];
      const Eigen::Vector2d step = pixels.col(i) - pen;
      if (step.norm() < grain && !(last && started)) continue;
      if (!std::exchange(started, true)) path.move_to(pen);
      path.line_to(pen = pixels.col(i));
    }
    if (path.data().size() <= max_bytes) return path;
  }
}

inline Path segments_path(const Points& pixels, const std::vector<Segment>& segments) {
  constexpr std::size_t max_segments = 4000;
  Path path;
  for (std::size_t k = 0; k < segments.size(); k += (segments.size() - 1) / max_segments + 1) {
    path.move_to(pixels.col(segments[k].from)).line_to(pixels.col(segments[k].to));
  }
  return path;
}

inline void draw_panel(Svg& svg, double left, const std::string& title, Points points,
                       const Skeleton& skeleton) {
  const Eigen::Vector2d low = points.rowwise().minCoeff();
  const Eigen::Vector2d high = points.rowwise().maxCoeff();
  const double span = std::max((high - low).maxCoeff(), 1e-9);
  const double scale = (panel_size - 40) / span;
  const Eigen::Vector2d centre(left + panel_size / 2, 50 + panel_size / 2);
  for (auto point : points.colwise()) {
    point = centre + Eigen::Vector2d(scale, -scale).cwiseProduct(point - (low + high) / 2);
  }
  svg.label({centre.x(), 52}, title, Align::middle, 15);
  svg.draw(segments_path(points, skeleton.rejected), rejected_stroke);
  svg.draw(segments_path(points, skeleton.closures), closure_stroke);
  svg.draw(trajectory_path(points, skeleton.follows_previous), trajectory_stroke);

  const double decade = std::pow(10, std::floor(std::log10(span / 4)));
  double length = decade;
  for (const double round : {2, 5}) length = round * decade <= span / 4 ? round * decade : length;
  const Eigen::Vector2d bar(left + 20, panel_size + 55);
  svg.line(bar, bar + Eigen::Vector2d(length * scale, 0), {"#222", 2});
  svg.label(bar + Eigen::Vector2d(length * scale + 8, 4), text(length, " m"));
}

/// The file's vertices (odometry, if it has no useful ones) beside `after`.
template <int d>
std::string plot_svg(const Report<d>& report, const specsync::PoseMap<d>& after) {
  const std::vector<specsync::Id>& ids = report.result.ids;
  const auto points_of = [&](const specsync::PoseMap<d>& poses) {
    specsync::Stack<d> positions(d, ids.size());
    for (Eigen::Index i = 0; i < positions.cols(); ++i) {
      positions.col(i) = poses.at(ids[i]).translation();
    }
    return flatten<d>(positions);
  };
  const Skeleton skeleton = skeleton_of(report);
  const specsync::PoseMap<d> given = specsync::vertices(report.file);
  const bool complete =
      std::all_of(ids.begin(), ids.end(), [&](specsync::Id id) { return given.count(id) > 0; });
  const bool useful = complete && !points_of(given).isZero(0);

  Svg svg(2 * panel_size, panel_size + 100);
  svg.label({panel_size, 24}, std::filesystem::path(report.file.name).filename().string(),
            Align::middle, 17);
  draw_panel(
      svg, 0, useful ? "before: the file's vertices" : "before: odometry",
      points_of(useful ? given
                       : specsync::in_file_frame(report.file, dead_reckoning(report.file.graph))),
      skeleton);
  draw_panel(svg, panel_size, text("after: cost ", report.result.cost), points_of(after), skeleton);
  const double row = panel_size + 85;
  svg.legend_entry({220, row}, trajectory_stroke, text("trajectory (", ids.size(), " poses)"));
  svg.legend_entry({460, row}, closure_stroke,
                   text("loop closures (", skeleton.closures.size(), ")"));
  if (!skeleton.rejected.empty()) {
    svg.legend_entry({680, row}, rejected_stroke,
                     text("rejected (", skeleton.rejected.size(), ")"));
  }
  return svg.finish();
}

}  // namespace examples
