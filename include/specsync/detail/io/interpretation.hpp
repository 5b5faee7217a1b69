#pragma once

#include <Eigen/Cholesky>
#include <array>
#include <optional>
#include <string>
#include <vector>

#include "specsync/detail/io/record_scanner.hpp"
#include "specsync/graph_file.hpp"

namespace specsync::detail {

/// A vertex's or edge's pose; nothing if its quaternion is zero.
template <int d>
std::optional<Pose<d>> pose_of(const Record& record) {
  const double* value = record.numbers.data();
  Rotation<d> rotation;
  if constexpr (d == 2) {
    rotation = Eigen::Rotation2Dd(value[2]).toRotationMatrix();
  } else if (record.tag->layout == PoseLayout::euler) {
    rotation = (Eigen::AngleAxisd(value[5], Eigen::Vector3d::UnitZ()) *
                Eigen::AngleAxisd(value[4], Eigen::Vector3d::UnitY()) *
                Eigen::AngleAxisd(value[3], Eigen::Vector3d::UnitX()))
                   .toRotationMatrix();
  } else {
    const Eigen::Vector4d coefficients(value + 3);
    const double largest = coefficients.cwiseAbs().maxCoeff();
    if (largest < 1e-8) return std::nullopt;
    rotation = Eigen::Quaterniond((coefficients / largest).normalized()).toRotationMatrix();
  }
  return make_pose<d>(rotation, Translation<d>(value));
}

template <int d>
struct Vertices {
  PoseMap<d> poses;
  std::vector<Id> fixed;
};

template <int d>
bool is_vertex(const Record& record) {
  return record.is(Role::vertex) && record.tag->dimension() == d && !record.negative_id;
}

template <int d>
Vertices<d> scan_vertices(const std::string& text, const std::string& name) {
  Vertices<d> found;
  for (RecordScanner scanner(text, name); scanner.next();) {
    const Record& record = scanner.record();
    if (record.is(Role::fix)) {
      found.fixed.insert(found.fixed.end(), record.ids.begin(), record.ids.end());
    }
    if (!is_vertex<d>(record)) continue;
    const auto pose = pose_of<d>(record);
    if (pose && pose->translation().cwiseAbs().maxCoeff() <= max_magnitude) {
      found.poses.emplace_hint(found.poses.end(), record.ids[0], *pose);
    }
  }
  return found;
}

enum class NoiseOrder { g2o, toro, ambiguous };

/// Turns the numbers after an edge's pose into its information.
template <int d>
class EdgeInterpreter {
 public:
  EdgeInterpreter(const std::string& text, const std::string& name, const ReadOptions& options)
      : text_(text), name_(name), options_(options) {}

  /// Its rotation block refers to the rotation vector.
  Information<d> information(const Record& edge) {
    if (edge.noise_fields() == 0) return Information<d>::Identity();
    Information<d> matrix =
        noise_matrix(edge, edge.tag->has_either_order() ? order() : NoiseOrder::g2o);
    if (options_.noise == Noise::sqrt_information) {
      matrix = matrix.transpose() * matrix;
    } else if (edge.noise_fields() > edge.tag->triangle_fields() && !is_symmetric(matrix)) {
      refuse_line(name_, edge.line, "the full information matrix is not symmetric");
    } else if (options_.noise == Noise::covariance) {
      const Eigen::LLT<Information<d>> factor(matrix);
      if (factor.info() != Eigen::Success) {
        refuse_line(name_, edge.line, "the covariance is not positive definite");
      }
      matrix = factor.solve(Information<d>::Identity());
    }
    if (!(matrix.array().abs() <= max_magnitude).all()) {
      refuse_line(name_, edge.line, "the information has an entry beyond ", max_magnitude);
    }
    if (edge.tag->layout == PoseLayout::quaternion) {
      rescale_rotation(matrix, 1 / radians_per_unit());
    }
    return matrix;
  }

  /// The information as a g2o record must give it, to be read back with the same rotation error.
  Information<d> written_information(const Record& edge) {
    Information<d> matrix = information(edge);
    rescale_rotation(matrix, radians_per_unit());
    return matrix;
  }

  /// The order under which more of the file's matrices are positive definite. Decided once.
  NoiseOrder order() {
    if (order_) return *order_;
    long long lead = 0;
    bool differs = false;
    for (RecordScanner scanner(text_, name_); scanner.next();) {
      const Record& edge = scanner.record();
      if (!edge.is(Role::edge) || !edge.tag->has_either_order() || edge.noise_fields() != 6) {
        continue;
      }
      const Information<d> in_g2o_order = noise_matrix(edge, NoiseOrder::g2o);
      const Information<d> in_toro_order = noise_matrix(edge, NoiseOrder::toro);
      lead += static_cast<int>(is_plausible(in_toro_order)) -
              static_cast<int>(is_plausible(in_g2o_order));
      differs = differs || in_g2o_order != in_toro_order;
    }
    order_ = lead > 0 ? NoiseOrder::toro : NoiseOrder::g2o;
    if (lead == 0 && differs) order_ = NoiseOrder::ambiguous;
    return *order_;
  }

 private:
  static constexpr int size = pose_freedom<d>;

  double radians_per_unit() const {
    return d == 3 && options_.rotation_error == RotationError::quaternion ? 2 : 1;
  }

  static void rescale_rotation(Information<d>& matrix, double factor) {
    if (factor == 1) return;
    matrix.template rightCols<size - d>() *= factor;
    matrix.template bottomRows<size - d>() *= factor;
  }

  bool is_plausible(const Information<d>& matrix) const {
    if (options_.noise == Noise::sqrt_information) return (matrix.diagonal().array() != 0).all();
    return isotropic_precision<3>(matrix.template topLeftCorner<3, 3>()).value_or(0) > 0;
  }

  Information<d> noise_matrix(const Record& edge, NoiseOrder order) const {
    if (edge.noise_fields() == size * size) {
      return Eigen::Map<const Information<d>>(edge.noise()).transpose();
    }
    constexpr std::array<int, 6> place_in_toro{0, 1, 4, 2, 5, 3};  // xx xy yy tt xt yt
    Information<d> matrix;
    for (int row = 0, k = 0; row < size; ++row) {
      for (int col = row; col < size; ++col, ++k) {
        const double value =
            edge.noise()[d == 2 && order == NoiseOrder::toro ? place_in_toro[k] : k];
        matrix(col, row) = options_.noise == Noise::sqrt_information ? 0 : value;
        matrix(row, col) = value;
      }
    }
    return matrix;
  }

  const std::string& text_;
  const std::string& name_;
  ReadOptions options_;
  std::optional<NoiseOrder> order_;
};

}  // namespace specsync::detail
