#pragma once

#include <Eigen/Core>
#include <cmath>
#include <string>
#include <string_view>

#include "common/text.hpp"

namespace examples {

/// The length of the well-formed UTF-8 character at the start of `words` that XML allows, or 0.
inline std::size_t character_length(std::string_view words) {
  const auto lead = static_cast<unsigned char>(words[0]);
  if (lead < 0x80) return lead < ' ' ? 0 : 1;
  const std::size_t length = 2 + (lead >= 0xE0 ? 1 : 0) + (lead >= 0xF0 ? 1 : 0);
  if (lead < 0xC2 || lead > 0xF4 || words.size() < length) return 0;
  char32_t code = lead & (0x7FU >> length);
  for (std::size_t k = 1; k < length; ++k) {
    const auto byte = static_cast<unsigned char>(words[k]);
    if (byte >> 6U != 2) return 0;
    code = code << 6U | (byte & 0x3FU);
  }
  const bool overlong = (length == 3 && code < 0x800) || (length == 4 && code < 0x10000);
  const bool reserved = code >> 11U == 0x1B || code == 0xFFFE || code == 0xFFFF || code > 0x10FFFF;
  return overlong || reserved ? 0 : length;
}

inline std::string escape_xml(std::string_view words) {
  std::string escaped;
  while (!words.empty()) {
    const std::size_t length = character_length(words);
    if (length == 0) {
      escaped += '?';
    } else if (std::string_view("<>&\"'").find(words[0]) != std::string_view::npos) {
      escaped += "&#" + std::to_string(static_cast<int>(words[0])) + ';';
    } else {
      escaped += words.substr(0, length);
    }
    words.remove_prefix(std::max<std::size_t>(length, 1));
  }
  return escaped;
}

struct Stroke {
  const char* colour;
  double width = 1;
  double opacity = 1;
  bool dashed = false;
};

enum class Align { start, middle, end };

/// Path data, to a tenth of a pixel.
class Path {
 public:
  Path& move_to(const Eigen::Vector2d& point) { return append('M', point); }
  Path& line_to(const Eigen::Vector2d& point) { return append('L', point); }
  const std::string& data() const { return data_; }

 private:
  Path& append(char command, const Eigen::Vector2d& point) {
    data_ += text(command, std::round(10 * point.x()) / 10, ' ', std::round(10 * point.y()) / 10);
    return *this;
  }

  std::string data_;
};

/// A self-contained SVG drawing on a white ground.
class Svg {
 public:
  Svg(double width, double height) {
    add(R"(<svg xmlns="http://www.w3.org/2000/svg" width=")", width, R"(" height=")", height,
        R"(" viewBox="0 0 )", width, ' ', height, R"(" font-family="sans-serif">)");
    add(R"(<rect width="100%" height="100%" fill="white"/>)");
  }

  void draw(const Path& path, const Stroke& stroke) {
    if (path.data().empty()) return;
    add(R"(<path fill="none" stroke-linejoin="round" stroke-linecap="round" stroke=")",
        stroke.colour, R"(" stroke-width=")", stroke.width, R"(" opacity=")", stroke.opacity,
        stroke.dashed ? R"(" stroke-dasharray="6 5)" : "", R"(" d=")", path.data(), R"("/>)");
  }

  void line(const Eigen::Vector2d& from, const Eigen::Vector2d& to, const Stroke& stroke) {
    draw(Path().move_to(from).line_to(to), stroke);
  }

  void label(const Eigen::Vector2d& at, std::string_view words, Align align = Align::start,
             int size = 13) {
    const char* anchor = align == Align::start ? "start" : "end";
    add(R"(<text fill="#222" x=")", at.x(), R"(" y=")", at.y(), R"(" font-size=")", size,
        R"(" text-anchor=")", align == Align::middle ? "middle" : anchor, R"(">)",
        escape_xml(words), "</text>");
  }

  void legend_entry(const Eigen::Vector2d& at, const Stroke& stroke, std::string_view words) {
    line(at + Eigen::Vector2d(0, -4), at + Eigen::Vector2d(28, -4),
         {stroke.colour, 2, 1, stroke.dashed});
    label(at + Eigen::Vector2d(36, 0), words);
  }

  std::string finish() const { return body_ + "</svg>\n"; }

 private:
  template <class... Parts>
  void add(const Parts&... parts) {
    body_ += text(parts..., '\n');
  }

  std::string body_;
};

}  // namespace examples
