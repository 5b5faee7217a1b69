#pragma once

#include <algorithm>
#include <array>
#include <charconv>
#include <cmath>
#include <cstdio>
#include <string>

#include "specsync/covariances.hpp"
#include "specsync/detail/io/fields.hpp"
#include "specsync/graph_file.hpp"

// The spelling of single records.

namespace specsync::detail {

inline void append_field(std::string& out, Id id) { (out += ' ') += std::to_string(id); }

/// For libraries without a floating-point to_chars: the fewest digits from 15 on that read back.
inline std::string print_by_printf(double value) {
  std::string printed;
  for (int digits = 15; digits <= 17 && (printed.empty() || parse_number(printed) != value);
       ++digits) {
    std::array<char, 48> buffer{};
    std::snprintf(buffer.data(), buffer.size(), "%.*g", digits, value);
    printed = buffer.data();
    const std::size_t point = printed.find_first_not_of("+-0123456789einfa");  // the locale's
    if (point != std::string::npos) {
      printed.replace(point, printed.find_first_of("0123456789", point) - point, ".");
    }
  }
  return printed;
}

/// A blank and the shortest digits that read back exactly.
inline void append_field(std::string& out, double value) {
#ifdef __cpp_lib_to_chars
  std::array<char, 32> digits{' '};
  out.append(digits.data(),
             std::to_chars(digits.data() + 1, digits.data() + digits.size(), value).ptr);
#else
  (out += ' ') += print_by_printf(value);
#endif
}

template <int d>
void append_point(std::string& out, const Translation<d>& point) {
  for (int k = 0; k < d; ++k) append_field(out, point[k]);
}

template <int d>
void append_pose(std::string& out, const Pose<d>& pose) {
  append_point<d>(out, pose.translation());
  if constexpr (d == 2) {
    append_field(out, std::atan2(pose(1, 0), pose(0, 0)));
  } else {
    const Eigen::Quaterniond turn = Eigen::Quaterniond(pose.linear()).normalized();
    for (int k = 0; k < 4; ++k) {
      append_field(out, turn.w() < 0 ? -turn.coeffs()[k] : turn.coeffs()[k]);
    }
  }
}

/// The upper triangle of the top left corner, and the line's end.
template <class Matrix>
void append_triangle(std::string& out, const Matrix& matrix, int size) {
  for (int row = 0; row < size; ++row) {
    for (int col = row; col < size; ++col) append_field(out, matrix(row, col));
  }
  out += '\n';
}

template <int d>
void append_vertex(std::string& out, Id id, const Pose<d>& pose) {
  out += d == 2 ? "VERTEX_SE2" : "VERTEX_SE3:QUAT";
  append_field(out, id);
  append_pose(out, pose);
  out += '\n';
}

template <int d>
void append_landmark(std::string& out, Id id, const Translation<d>& position) {
  out += d == 2 ? "VERTEX_XY" : "VERTEX_TRACKXYZ";
  append_field(out, id);
  append_point<d>(out, position);
  out += '\n';
}

template <int d>
void append_mount(std::string& out, Id id, const Pose<d>& body_T_sensor) {
  out += d == 2 ? "PARAMS_SE2OFFSET" : "PARAMS_SE3OFFSET";
  append_field(out, id);
  append_pose(out, body_T_sensor);
  out += '\n';
}

template <int d>
void append_edge(std::string& out, Id from, Id to, const Pose<d>& pose,
                 const Information<d>& information) {
  out += d == 2 ? "EDGE_SE2" : "EDGE_SE3:QUAT";
  append_field(out, from);
  append_field(out, to);
  append_pose(out, pose);
  append_triangle(out, information, pose_freedom<d>);
}

template <int size>
void append_covariance(std::string& out, const char* tag, Id id,
                       const Covariance<size>& covariance) {
  out += tag;
  append_field(out, id);
  append_triangle(out, covariance.matrix, size);
}

/// The covariance of a point or a pose in turned axes. An axis is unconstrained if it leans on one
/// that was.
template <int d, int size>
Covariance<size> turned(const Rotation<d>& rotation, Covariance<size> covariance) {
  auto turn = Small<size, size>::identity();
  for (int first = 0; first + d <= size; first += d) {
    turn.set_part(first, first, from_eigen(rotation));
  }
  const std::array<bool, size> open = covariance.unconstrained;
  for (int k = 0; k < size; ++k) covariance.matrix(k, k) = open[k] ? 0 : covariance.matrix(k, k);
  covariance.matrix = to_eigen(times_transposed(turn * from_eigen(covariance.matrix), turn));
  for (int a = 0; a < size; ++a) {
    covariance.unconstrained[a] = false;
    for (int k = 0; k < size; ++k) {
      constexpr double aligned = 1e-9;  // axes that are square to each other, but for roundoff
      covariance.unconstrained[a] |= open[k] && std::abs(turn(a, k)) > aligned;
    }
    if (!covariance.unconstrained[a]) continue;
    for (int k = 0; k < size; ++k) covariance.matrix(a, k) = covariance.matrix(k, a) = 0;
    set_infinite(covariance.matrix(a, a));
  }
  return covariance;
}

/// A planar pose lies at z = 0.
template <int d>
Pose<3> in_space(const Pose<d>& pose) {
  Pose<3> spatial = Pose<3>::Identity();
  spatial.linear().topLeftCorner<d, d>() = pose.linear();
  spatial.translation().head<d>() = pose.translation();
  return spatial;
}

/// `Stamp` is a time or an id.
template <int d, class Stamp>
void append_trajectory_line(std::string& out, Stamp stamp, const Pose<d>& pose,
                            TrajectoryFormat format) {
  const Pose<3> spatial = in_space(pose);
  std::string line;
  if (format == TrajectoryFormat::tum) {
    append_field(line, stamp);
    append_pose<3>(line, spatial);
  } else {
    for (int k = 0; k < 12; ++k) append_field(line, spatial(k / 4, k % 4));
  }
  out.append(line, 1) += '\n';
}

}  // namespace specsync::detail
