#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <string>
#include <vector>

#include "common/svg.hpp"

namespace examples {

enum class Scale { linear, logarithmic };

struct Series {
  std::string name;
  Stroke stroke;
  std::vector<double> values = {};
};

/// Curves over one axis, with positive values on a logarithmic scale.
struct Chart {
  std::string title;
  std::string axis;
  Scale scale;
  std::vector<double> positions;
  std::vector<Series> series = {};
};

inline void draw_chart(Svg& svg, const Chart& chart, const Eigen::Vector2d& corner,
                       const Eigen::Vector2d& size) {
  double low = std::numeric_limits<double>::max();
  double high = std::numeric_limits<double>::lowest();
  for (const Series& series : chart.series) {
    for (const double value : series.values) {
      low = std::min(low, std::floor(std::log10(value)));
      high = std::max(high, std::ceil(std::log10(value)));
    }
  }
  const auto along = [&](double x) {
    return chart.scale == Scale::logarithmic ? std::log10(x) : x;
  };
  const double first = along(chart.positions.front());
  const double width = along(chart.positions.back()) - first;
  const auto pixel = [&](double x, double decade) -> Eigen::Vector2d {
    return corner + size.cwiseProduct(Eigen::Vector2d((along(x) - first) / width,
                                                      (high - decade) / (high - low)));
  };

  constexpr Stroke grid{"#dddddd"};
  for (auto decade = static_cast<int>(low); decade <= high; ++decade) {
    const Eigen::Vector2d left = pixel(chart.positions.front(), decade);
    svg.line(left, pixel(chart.positions.back(), decade), grid);
    svg.label(left + Eigen::Vector2d(-6, 4), text("1e", decade), Align::end, 11);
  }
  for (const double x : chart.positions) {
    svg.line(pixel(x, low), pixel(x, high), grid);
    svg.label(pixel(x, low) + Eigen::Vector2d(0, 15), text(x), Align::middle, 11);
  }
  svg.label(corner + Eigen::Vector2d(size.x() / 2, -10), chart.title, Align::middle);
  svg.label(corner + Eigen::Vector2d(size.x() / 2, size.y() + 34), chart.axis, Align::middle);
  for (const Series& series : chart.series) {
    Path path;
    path.move_to(pixel(chart.positions[0], std::log10(series.values[0])));
    for (std::size_t k = 1; k < series.values.size(); ++k) {
      path.line_to(pixel(chart.positions[k], std::log10(series.values[k])));
    }
    svg.draw(path, series.stroke);
  }
}

}  // namespace examples
