#pragma once

#include <algorithm>
#include <cmath>
#include <filesystem>
#include <string>
#include <utility>
#include <vector>

#include "common/dead_reckoning.hpp"
#include "common/svg.hpp"
#include "scene.hpp"

namespace examples {

inline constexpr Stroke trajectory_stroke{"#1f5fbf", 1};
inline constexpr Stroke closure_stroke{"#2a9d5c", 0.7, 0.6};
inline constexpr Stroke rejected_stroke{"#e03131", 0.7, 0.5};
inline constexpr Stroke landmark_stroke{"#e8890c", 3.5};
inline constexpr Stroke fix_stroke{"#9c36b5", 3, 0.45};
inline constexpr Stroke fixed_stroke{"#111111", 3.5};
inline constexpr Stroke ellipse_stroke{"#666666", 0.7, 0.8};
inline constexpr double panel_size = 480;

/// One scene's place on the page.
class Panel {
 public:
  /// `span` is the width of the panel's square. `unit` follows a length.
  Panel(const Scene& scene, double left, double span, const char* unit)
      : scene_(scene),
        unit_(unit),
        left_(left),
        span_(span),
        scale_((panel_size - 40) / span),
        middle_(scene.extent().center()) {}

  void draw(Svg& svg, const std::string& title) const {
    svg.label({left_ + panel_size / 2, 52}, title, Align::middle, 15);
    svg.draw(segments(scene_.rejected), rejected_stroke);
    svg.draw(segments(scene_.closures), closure_stroke);
    svg.draw(dots(scene_.fixes), fix_stroke);
    svg.draw(dots(scene_.fixed), fixed_stroke);
    svg.draw(ellipses(), ellipse_stroke);
    svg.draw(trajectory(), trajectory_stroke);
    svg.draw(dots(scene_.landmarks), landmark_stroke);

    const double decade = std::pow(10, std::floor(std::log10(span_ / 4)));
    double length = decade;
    for (const double round : {2, 5}) {
      length = round * decade <= span_ / 4 ? round * decade : length;
    }
    const Point bar(left_ + 20, panel_size + 55);
    svg.line(bar, bar + Point(length * scale_, 0), {"#222", 2});
    svg.label(bar + Point(length * scale_ + 8, 4), text(length, unit_));
  }

 private:
  Point pixel(const Point& point) const {
    return Point(left_ + panel_size / 2, 50 + panel_size / 2) +
           Point(scale_, -scale_).cwiseProduct(point - middle_);
  }

  static std::size_t thinning(std::size_t count) { return (count - 1) / 3000 + 1; }

  /// Drops points that add less than a pixel, and coarsens until few enough remain.
  Path trajectory() const {
    constexpr std::size_t max_bytes = 200'000;
    const std::vector<bool>& follows_previous = scene_.follows_previous;
    for (double grain = 0.5;; grain *= 1.5) {
      Path path;
      Point pen = Point::Zero();
      bool started = false;
      for (std::size_t i = 0; i < scene_.poses.size() && path.data().size() <= max_bytes; ++i) {
        const Point next = pixel(scene_.poses[i]);
        if (!follows_previous[i]) {
          pen = next;
          started = false;
          continue;
        }
        const bool last = i + 1 == scene_.poses.size() || !follows_previous[i + 1];
        if ((next - pen).norm() < grain && !(last && started)) continue;
        if (!std::exchange(started, true)) path.move_to(pen);
        path.line_to(pen = next);
      }
      if (path.data().size() <= max_bytes) return path;
    }
  }

  Path segments(const std::vector<Segment>& all) const {
    Path path;
    for (std::size_t k = 0; k < all.size(); k += thinning(all.size())) {
      path.move_to(pixel(all[k].from)).line_to(pixel(all[k].to));
    }
    return path;
  }

  /// A line of no length, with round caps, is a dot.
  Path dots(const std::vector<Point>& all) const {
    Path path;
    for (std::size_t k = 0; k < all.size(); k += 2 * thinning(all.size()) - 1) {
      path.move_to(pixel(all[k])).line_to(pixel(all[k]));
    }
    return path;
  }

  /// At three standard deviations.
  Path ellipses() const {
    constexpr int corners = 32;
    Path path;
    for (const auto& [centre, covariance] : scene_.ellipses) {
      Eigen::SelfAdjointEigenSolver<Eigen::Matrix2d> axes;
      axes.computeDirect(covariance);
      const Point radii = 3 * axes.eigenvalues().cwiseMax(0).cwiseSqrt();
      if (radii.maxCoeff() > span_ / 2) continue;
      for (int k = 0; k <= corners; ++k) {
        const double angle = 2 * static_cast<double>(EIGEN_PI) * k / corners;
        const Point corner =
            pixel(centre + axes.eigenvectors() *
                               radii.cwiseProduct(Point(std::cos(angle), std::sin(angle))));
        k == 0 ? path.move_to(corner) : path.line_to(corner);
      }
    }
    return path;
  }

  const Scene& scene_;
  const char* unit_;
  double left_;
  double span_;
  double scale_;
  Point middle_;
};

inline void draw_legend(Svg& svg, const Scene& scene) {
  int entries = 0;
  const auto add = [&](const Stroke& stroke, const char* name, std::size_t count) {
    if (count == 0) return;
    const int row = entries / 4;
    svg.legend_entry({30 + 230 * (entries++ % 4), panel_size + 85 + 20 * row}, stroke,
                     text(name, " (", count, ")"));
  };
  add(trajectory_stroke, "poses", scene.poses.size());
  add(closure_stroke, "loop closures", scene.closures.size());
  add(landmark_stroke, "landmarks", scene.landmarks.size());
  add(fix_stroke, "GPS fixes and priors", scene.fixes.size());
  add(fixed_stroke, "fixed poses", scene.fixed.size());
  add(rejected_stroke, "rejected", scene.rejected.size());
  add(ellipse_stroke, "3-sigma ellipses", scene.ellipses.size());
}

/// The file's vertices (odometry, if it has no useful ones) beside the result, at one scale. But a
/// monocular map's size is arbitrary until it has fixes, so each of those fills its panel.
template <int d>
std::string plot_svg(const Report<d>& report) {
  const auto& [arguments, file, result, read_seconds, replay] = report;
  const specsync::PoseMap<d> poses =
      specsync::in_file_frame(file, result.poses(), report.write_options());
  const Camera<d> camera = camera_for(poses);
  Scene after = scene_of(report, camera, poses,
                         specsync::landmarks_in_file_frame(file, result, report.write_options()));
  after.ellipses = ellipses_of(result, camera, poses);

  const specsync::PoseMap<d> given = specsync::vertices(file);
  const auto is_given = [&](specsync::Id id) { return given.count(id) > 0; };
  const auto is_placed = [&](specsync::Id id) { return !given.at(id).translation().isZero(0); };
  const bool useful = std::all_of(result.ids.begin(), result.ids.end(), is_given) &&
                      std::any_of(result.ids.begin(), result.ids.end(), is_placed);
  Scene before =
      scene_of(report, camera,
               useful ? given : specsync::in_file_frame(file, dead_reckoning(file.graph)), {});
  // Vertices in a local frame would shrink to a dot beside fixes in UTM coordinates.
  if ((before.extent().sizes().array() > 20 * after.extent().sizes().maxCoeff()).any()) {
    before.fixes.clear();
  }

  const bool is_monocular = !result.scales.empty();
  if (is_monocular) before.fixes.clear();
  const auto panel = [&](const Scene& scene, const Scene& other, double left) {
    const double span = std::max({scene.extent().sizes().maxCoeff(),
                                  is_monocular ? 0 : other.extent().sizes().maxCoeff(), 1e-9});
    return Panel(scene, left, span, is_monocular && scene.fixes.empty() ? " units" : " m");
  };
  Svg svg(2 * panel_size, panel_size + 120);
  svg.label({panel_size, 24}, std::filesystem::path(file.name).filename().string(), Align::middle,
            17);
  panel(before, after, 0).draw(svg, useful ? "before: the file's vertices" : "before: odometry");
  panel(after, before, panel_size)
      .draw(svg,
            result.chi2 ? text("after: chi2 ", *result.chi2) : text("after: cost ", result.cost));
  draw_legend(svg, after);
  return svg.finish();
}

}  // namespace examples
