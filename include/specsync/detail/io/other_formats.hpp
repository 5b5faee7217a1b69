#pragma once

#include <cmath>
#include <string>
#include <string_view>

#include "specsync/detail/geometry/so_d.hpp"
#include "specsync/detail/io/record_scanner.hpp"
#include "specsync/detail/io/records.hpp"

// Files that are no lists of tagged records.

namespace specsync::detail {

/// Without its comment, and with blanks between its fields.
inline std::string first_filled_line(std::string_view text) {
  for (std::size_t at = 0; at < text.size();) {
    const std::string_view line = text.substr(at, text.find('\n', at) - at);
    at += line.size() + 1;
    constexpr std::size_t telling_bytes = 4096;  // more than any record of these formats
    std::string plain = make_plain(line.substr(0, telling_bytes)).text;
    if (!FieldCursor(plain).done()) return plain;
  }
  return {};
}

inline bool is_exact_id(double value) {
  return value >= 0 && value < 0x1p53 && value == std::floor(value);
}

/// The defect of a matrix that is printed so.
inline constexpr double three_digits = 1e-2;

inline bool is_printed_rotation(const Small<3, 3>& matrix) {
  const Small<3, 3> defect = times_transposed(matrix, matrix) - Small<3, 3>::identity();
  return defect.norm() < three_digits && determinant(matrix) > 0;
}

/// A line of 1DSfM's EGs.txt: two views, R_i R_j^T of their world-to-camera rotations row by row,
/// and the direction from the first to the second.
struct EpipolarGeometry {
  static constexpr int fields = 14;
  std::array<double, fields> numbers{};

  /// False unless the line is one.
  bool parse(const std::string& line) {
    FieldCursor cursor(line);
    for (double& number : numbers) {
      const auto value = parse_number(cursor.word());
      if (!value || !is_finite(*value)) return false;
      number = *value;
    }
    return cursor.done() && is_exact_id(numbers[0]) && is_exact_id(numbers[1]) &&
           is_printed_rotation(matrix());
  }

  Small<3, 3> matrix() const { return Small<3, 3>::at(&numbers[2]).transposed(); }
};

inline bool is_epipolar_list(std::string_view text) {
  return EpipolarGeometry().parse(first_filled_line(text));
}

/// Line for line, as relative rotations with kappa = 1. The directions have no scale, and are kept
/// only as comments.
inline std::string epipolar_list_as_g2o(std::string_view text, const std::string& name) {
  std::string out;
  for (std::size_t at = 0, number = 1; at < text.size(); ++number) {
    const std::string_view line = text.substr(at, text.find('\n', at) - at);
    at += line.size() + 1;
    const std::string plain = make_plain(line).text;
    EpipolarGeometry geometry;
    if (FieldCursor(plain).done()) {
      out.append(line.substr(std::min(line.size(), line.find('#')))) += '\n';
      continue;
    }
    if (!geometry.parse(plain)) {
      refuse_line(name, number,
                  "a line of 1DSfM's EGs.txt takes two ids, a rotation matrix and a direction");
    }
    append_edge<3>(
        out, static_cast<Id>(geometry.numbers[0]), static_cast<Id>(geometry.numbers[1]),
        make_pose<3>(to_eigen(nearest_rotation(geometry.matrix())), Translation<3>::Zero()),
        isotropic_information<3>({1, 0}));
    out.back() = ' ';
    out += "# direction";
    for (int k = 11; k < EpipolarGeometry::fields; ++k) append_field(out, geometry.numbers[k]);
    out += '\n';
  }
  return out;
}

}  // namespace specsync::detail
