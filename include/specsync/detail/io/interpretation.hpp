#pragma once

#include <array>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "specsync/detail/base/dense.hpp"
#include "specsync/detail/io/record_scanner.hpp"
#include "specsync/graph_file.hpp"

namespace specsync::detail {

inline Vocabulary vocabulary_of(const ReadOptions& options) {
  return options.poses_only ? Vocabulary::poses : Vocabulary::whole;
}

inline std::optional<Eigen::Matrix3d> rotation_of(const Eigen::Vector4d& xyzw) {
  const double largest = xyzw.cwiseAbs().maxCoeff();
  constexpr double vanished = 1e-8;  // a zero that a float has blurred
  if (largest < vanished) return std::nullopt;
  return Eigen::Quaterniond((xyzw / largest).normalized()).toRotationMatrix();
}

/// A record's pose, with the identity for what it does not give; nothing if its quaternion is zero.
template <int d>
std::optional<Pose<d>> pose_of(const Record& record) {
  const double* value = record.numbers.data();
  const Layout layout = record.tag->layout;
  std::optional<Rotation<d>> rotation = Rotation<d>::Identity();
  Translation<d> translation(value);
  if constexpr (d == 2) {
    if (layout == Layout::planar) rotation = Eigen::Rotation2Dd(value[2]).toRotationMatrix();
    if (layout == Layout::bearing_range) {
      translation << value[1] * std::cos(value[0]), value[1] * std::sin(value[0]);
    }
  } else if (layout == Layout::quaternion) {
    rotation = rotation_of(Eigen::Vector4d(value + 3));
  } else if (layout == Layout::euler) {
    rotation = (Eigen::AngleAxisd(value[5], Eigen::Vector3d::UnitZ()) *
                Eigen::AngleAxisd(value[4], Eigen::Vector3d::UnitY()) *
                Eigen::AngleAxisd(value[3], Eigen::Vector3d::UnitX()))
                   .toRotationMatrix();
  } else if (layout == Layout::scalar_first) {
    rotation = rotation_of({value[1], value[2], value[3], value[0]});
    translation.setZero();
  } else if (layout == Layout::ground) {
    translation.z() = 0;
  }
  if (!rotation) return std::nullopt;
  return make_pose<d>(*rotation, translation);
}

/// What a file declares, apart from its measurements. Of repeats the first counts.
template <int d>
struct Vertices {
  PoseMap<d> poses;
  std::vector<Id> fixed;
  LandmarkMap<d> landmarks;
  PoseMap<d> mounts;
  std::map<Id, std::string> annotations = {};
};

template <int d>
Frame<d> declared_mount(const PoseMap<d>& mounts, Id id) {
  const auto mount = mounts.find(id);
  if (mount == mounts.end()) throw InputError(text("the file declares no sensor offset ", id));
  return Frame<d>::of(mount->second);
}

template <int d>
bool is_usable(const Record& record, Role role) {
  return record.is(role) && record.tag->dimension() == d && !record.negative_id;
}

template <int d>
Vertices<d> scan_vertices(const std::string& text, const std::string& name) {
  Vertices<d> found;
  for (RecordScanner scanner(text, name, Vocabulary::whole); scanner.next();) {
    const Record& record = scanner.record();
    if (record.is(Role::fix)) {
      found.fixed.insert(found.fixed.end(), record.ids.begin(), record.ids.end());
    }
    const bool is_vertex = is_usable<d>(record, Role::vertex);
    const bool is_mount = is_usable<d>(record, Role::mount);
    if (!is_vertex && !is_mount && !is_usable<d>(record, Role::landmark)) continue;
    if (!record.annotation.empty()) found.annotations.emplace(record.ids[0], record.annotation);
    const auto pose = pose_of<d>(record);
    if (!pose || pose->translation().cwiseAbs().maxCoeff() > max_magnitude) continue;
    if (is_vertex || is_mount) {
      PoseMap<d>& poses = is_vertex ? found.poses : found.mounts;
      poses.emplace_hint(poses.end(), record.ids[0], *pose);
    } else {
      found.landmarks.emplace(record.ids[0], pose->translation());
    }
  }
  return found;
}

enum class NoiseOrder { g2o, toro, ambiguous };

/// Turns the numbers after a record's pose into its information.
template <int d>
class EdgeInterpreter {
 public:
  EdgeInterpreter(const std::string& text, const std::string& name, const ReadOptions& options)
      : text_(text), name_(name), options_(options) {}

  /// Its rotation block refers to the rotation vector. A point's or a direction's matrix is in the
  /// translation block. Throws an InputError that names the cause.
  Information<d> information(const Record& record) {
    const Tag& tag = *record.tag;
    if (tag.layout == Layout::bearing_range) return of_bearing_and_range(record.numbers.data());
    const int count = tag.freedom();
    Information<d> matrix = Information<d>::Identity();
    if (record.noise_fields() > 0) {
      matrix = noise_matrix(record, tag.has_either_order() ? order() : NoiseOrder::g2o);
      convert_to_information(matrix, record.noise_fields() > tag.triangle_fields());
      if (tag.layout == Layout::quaternion) rescale_rotation(matrix, 1 / radians_per_unit());
    }
    if (count == size) return matrix;
    Information<d> part = Information<d>::Zero();
    const bool turns = tag.layout == Layout::scalar_first;  // in half angles
    part.block(turns ? d : 0, turns ? d : 0, count, count) =
        matrix.topLeftCorner(count, count) / (turns ? 4 : 1);
    return part;
  }

  /// In its top left corner, the information as a g2o record must give it, to be read back with the
  /// same rotation error.
  Information<d> written_information(const Record& record) {
    Information<d> matrix = information(record);
    if (record.tag->layout == Layout::scalar_first) {
      matrix.template topLeftCorner<size - d, size - d>() =
          4 * matrix.template bottomRightCorner<size - d, size - d>();
    }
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

  void convert_to_information(Information<d>& matrix, bool is_square) const {
    if (options_.noise == Noise::sqrt_information) {
      matrix = to_eigen(from_eigen(matrix).transposed() * from_eigen(matrix));
    } else if (is_square && !is_symmetric(matrix.data(), size)) {
      throw InputError("the full information matrix is not symmetric");
    } else if (options_.noise == Noise::covariance) {
      if (!factor_in_place(matrix.data(), size)) {
        throw InputError("the covariance is not positive definite");
      }
      auto root = Small<size, size>::identity();
      for (int col = 0; col < size; ++col) substitute_forward(matrix.data(), size, &root(0, col));
      matrix = to_eigen(root.transposed() * root);
    }
    require_moderate(matrix);
  }

  static void require_moderate(const Information<d>& matrix) {
    if (all_finite(matrix.data(), matrix.size()) && matrix.cwiseAbs().maxCoeff() <= max_magnitude) {
      return;
    }
    throw InputError(text("the information has an entry beyond ", max_magnitude));
  }

  /// Along the ray it is the range's, and across it the bearing's at that range.
  static Information<d> of_bearing_and_range(const double* value) {
    if (value[1] <= 0 || value[2] <= 0 || value[3] <= 0) {
      throw InputError("the range or a standard deviation is not positive");
    }
    const Eigen::Vector2d along =
        Eigen::Vector2d(std::cos(value[0]), std::sin(value[0])) / value[3];
    const Eigen::Vector2d across =
        Eigen::Vector2d(-std::sin(value[0]), std::cos(value[0])) / (value[1] * value[2]);
    Information<d> matrix = Information<d>::Zero();
    matrix.template topLeftCorner<2, 2>() = along * along.transpose() + across * across.transpose();
    require_moderate(matrix);
    return matrix;
  }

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
    return isotropic_precision<3>(from_eigen(matrix).template part<3, 3>(0, 0)).value_or(0) > 0;
  }

  /// A smaller matrix is padded with the identity.
  Information<d> noise_matrix(const Record& record, NoiseOrder order) const {
    const int count = record.tag->freedom();
    Information<d> matrix = Information<d>::Identity();
    if (record.noise_fields() == count * count) {
      for (int k = 0; k < count * count; ++k) matrix(k / count, k % count) = record.noise()[k];
      return matrix;
    }
    constexpr std::array<int, 6> place_in_toro{0, 1, 4, 2, 5, 3};  // xx xy yy tt xt yt
    for (int row = 0, k = 0; row < count; ++row) {
      for (int col = row; col < count; ++col, ++k) {
        const double value =
            record.noise()[d == 2 && order == NoiseOrder::toro ? place_in_toro[k] : k];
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
