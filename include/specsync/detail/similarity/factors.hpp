#pragma once

#include <algorithm>
#include <array>
#include <cmath>

#include "specsync/detail/base/archive.hpp"
#include "specsync/detail/geometry/sim_3.hpp"
#include "specsync/detail/graph/proxies.hpp"

// The two measurements of similarities. Their errors are in the order translation, rotation, scale.

namespace specsync::detail {

/// The tests and examples share one compiled copy.
#ifdef SPECSYNC_DETAIL_EXTERN_SIMILARITY
#define SPECSYNC_DETAIL_SIMILARITY_INLINE
#else
#define SPECSYNC_DETAIL_SIMILARITY_INLINE inline
#endif
SPECSYNC_DETAIL_SIMILARITY_INLINE const Scaling<3>& similarity_scaling();

/// Far beyond any camera's drift, and yet a square of a product of several stays finite.
inline constexpr double max_scale = 1e12;

/// Of a pose, to which many edges may multiply: twice that of max_scale.
inline constexpr double most_log_scale = 55;

inline bool is_sane(double log_scale) { return std::abs(log_scale) <= most_log_scale; }

/// What a factor is made from, and all that is saved of it.
struct SimilarityFields {
  ScaledFrame value;
  Small<3> lever{};  ///< of a prior
  SimilarityMatrix whitening{};

  void saved_fields(Archive& archive) { archive(value.frame, value.log_scale, lever, whitening); }

  /// Throws InputError.
  SPECSYNC_DETAIL_COLD void check() {
    check_rotation<3>(value.frame.rotation.values);
    check_range("a coordinate of the translation", value.frame.translation.values, 3);
    check_range("a coordinate of the lever", lever.values, 3);
    check_range("a root of the information", whitening.values, SimilarityMatrix::count);
    constexpr double roundoff = 1e-9;
    if (is_finite(value.log_scale) && std::abs(value.log_scale) <= std::log(max_scale) + roundoff) {
      return;
    }
    refuse_scale(std::exp(value.log_scale));
  }

  [[noreturn]] static void refuse_scale(double scale) {
    throw InputError(
        text("the scale is ", scale, ", but must be from ", 1 / max_scale, " to ", max_scale));
  }
};

class SimilarityFactor : public Residual<3> {
 public:
  static constexpr int size = 7;
  static constexpr std::array<unsigned, 4> unknowns{pose_unknowns<3>, scale_unknowns,
                                                    pose_unknowns<3>, scale_unknowns};

  /// Null for any other residual.
  static const SimilarityFactor* of(const Residual<3>& residual) {
    return residual.similarity() != nullptr ? static_cast<const SimilarityFactor*>(&residual)
                                            : nullptr;
  }

  int axes() const override { return axes_; }
  const MeasuredSimilarity<3>* similarity() const override { return &measured; }
  ScaledFrame value() const { return {measured.frame, measured.log_scale}; }
  SimilarityMatrix information() const { return whitening.transposed() * whitening; }

  bool save_fields(Archive& archive) const override {
    archive.write(SimilarityFields{value(), measured.lever, whitening});
    return true;
  }

  const MeasuredSimilarity<3> measured;
  const SimilarityMatrix whitening;

 protected:
  SimilarityFactor(const Type& own, Id first, Id second, const SimilarityFields& fields)
      : Residual<3>(own, arguments_),
        measured{fields.value.frame, fields.value.log_scale, own.arguments == 2, fields.lever,
                 informed_by(fields.whitening)},
        whitening(fields.whitening),
        arguments_{{NodeKind::pose, first, unknowns[0]},
                   {NodeKind::scale, first, unknowns[1]},
                   {NodeKind::pose, second, unknowns[0]},
                   {NodeKind::scale, second, unknowns[1]}} {
    for (int row = 0; row < size; ++row) {
      axes_ += whitening.part<1, size>(row).squared_norm() > 0 ? 1 : 0;
    }
  }

  static ScaledFrame end_at(ArgumentValues<3> at, int pose) {
    return {at(pose), at(pose + 1).translation[0]};
  }

  double whiten(const SimilarityVector& error, double* errors) const {
    const SimilarityVector own = whitening * error;
    if (errors != nullptr) own.store(errors);
    return own.squared_norm();
  }

  /// Sets the gradients by a pose and its scale, from that by the step of a point at an arm from
  /// it.
  static void set_gradients(const SimilarityVector& at_point, const Small<3>& arm, Twist<3>* two) {
    two[0] = adjoint_transport<3>(at_point.part<6>(0), arm);
    two[1] = {{at_point[6] + at_point.part<3>(0).dot(arm)}};
  }

 private:
  static unsigned informed_by(const SimilarityMatrix& matrix) {
    unsigned mask = 0;
    for (int k = 0; k < size; ++k) mask |= information_on(k, matrix) > 0 ? 1U << k : 0;
    return mask;
  }

  // NOLINTNEXTLINE(modernize-avoid-c-arrays): the base takes its address before it is built
  Argument arguments_[4];
  int axes_ = 0;
};

/// Its error is the logarithm of inverse(Z) inverse(S_from) S_to, as in g2o. A scale that it does
/// not measure counts as met. Else the logarithm's translation would vanish as that grew without
/// end.
class RelativeSimilarity final : public SimilarityFactor {
 public:
  static constexpr Type own_type{"specsync::Similarity", size, 4, &similarity_scaling};

  RelativeSimilarity(Id from, Id to, const SimilarityFields& fields)
      : SimilarityFactor(own_type, from, to, fields),
        shrink_(std::exp(-measured.log_scale)),
        weights_(scalar_weights_of<3>(to_eigen(information().part<6, 6>(0, 0)))) {}

  /// Null for any other residual.
  static const RelativeSimilarity* of(const Residual<3>& residual) {
    return residual.relative_similarity() != nullptr
               ? static_cast<const RelativeSimilarity*>(&residual)
               : nullptr;
  }

  /// The relative pose that it comes to, given the scale of its first pose.
  Measurement<3> rigid(double scale) const {
    return {(*this)[0].id,
            (*this)[2].id,
            to_eigen(measured.frame.rotation),
            to_eigen(scale * measured.frame.translation),
            {weights_.kappa, weights_.tau * square(shrink_ / scale)}};
  }

  Weights weights() const { return weights_; }  ///< in the unit of `to`
  bool measures_scale() const { return (measured.informed >> 6U) != 0; }
  double scale_information() const { return information_on(6, whitening); }

  /// `shrink` is 1 over the scale of `from`.
  SimilarityVector error(const ScaledFrame& from, const ScaledFrame& to, double shrink) const {
    return logarithm(mismatch(axes_at(from), from, to, shrink));
  }

  /// The same, with its derivative by the step of `to` less that of `from`, at the place of `to`.
  SimilarityVector error(const ScaledFrame& from, const ScaledFrame& to, double shrink,
                         SimilarityMatrix& derivative) const {
    const Small<3, 3> back = axes_at(from);
    const SimilarityVector own = logarithm(mismatch(back, from, to, shrink), derivative);
    derivative.set_part(0, 0, derivative.part<3, 3>(0, 0) * (shrink * shrink_ * back));
    derivative.set_part(0, 3, derivative.part<6, 3>(0, 3) * back);
    if (!measures_scale()) derivative.set_part(0, 6, SimilarityVector{});
    return own;
  }

 private:
  /// From the world's to those in which it puts `to`.
  Small<3, 3> axes_at(const ScaledFrame& from) const {
    return (from.frame.rotation * measured.frame.rotation).transposed();
  }

  ScaledFrame mismatch(const Small<3, 3>& back, const ScaledFrame& from, const ScaledFrame& to,
                       double shrink) const {
    const Small<3> miss = shrink * (to.frame.translation - from.frame.translation) -
                          from.frame.rotation * measured.frame.translation;
    return {{back * to.frame.rotation, shrink_ * (back * miss)},
            measures_scale() ? to.log_scale - from.log_scale - measured.log_scale : 0};
  }

  double compute(ArgumentValues<3> at, double* errors) const override {
    const ScaledFrame from = end_at(at, 0);
    return whiten(error(from, end_at(at, 2), std::exp(-from.log_scale)), errors);
  }

  double linearize(ArgumentValues<3> at, double* errors, Twist<3>* gradients) const override {
    const ScaledFrame from = end_at(at, 0);
    const ScaledFrame to = end_at(at, 2);
    SimilarityMatrix derivative;
    const SimilarityVector own = error(from, to, std::exp(-from.log_scale), derivative);
    const SimilarityMatrix rows = (whitening * derivative).transposed();
    for (int row = 0; row < size; ++row, gradients += 4) {
      set_gradients(-1 * rows.part<size>(0, row), to.frame.translation - from.frame.translation,
                    gradients);
      set_gradients(rows.part<size>(0, row), {}, gradients + 2);
    }
    return whiten(own, errors);
  }

  double shrink_;  ///< 1 over the ratio of the scales
  Weights weights_;
};

/// Its errors are of the point at the lever, in the world's axes; of the rotation, in its own; and
/// of the log scale.
class SimilarityPrior final : public SimilarityFactor {
 public:
  static constexpr Type own_type{"specsync::SimilarityPrior", size, 2, &similarity_scaling};

  SimilarityPrior(Id pose, const SimilarityFields& fields)
      : SimilarityFactor(own_type, pose, pose, fields) {}

 private:
  SimilarityVector error(const ScaledFrame& at) const {
    return similarity_vector(at * measured.lever - measured.frame.translation,
                             logarithm(measured.frame.rotation.transposed() * at.frame.rotation),
                             at.log_scale - measured.log_scale);
  }

  double compute(ArgumentValues<3> at, double* errors) const override {
    return whiten(error(end_at(at, 0)), errors);
  }

  double linearize(ArgumentValues<3> at, double* errors, Twist<3>* gradients) const override {
    const ScaledFrame pose = end_at(at, 0);
    const SimilarityVector own = error(pose);
    auto derivative = SimilarityMatrix::identity();
    derivative.set_part(
        3, 3, times_transposed(inverse_left_jacobian(own.part<3>(3)), measured.frame.rotation));
    const SimilarityMatrix rows = (whitening * derivative).transposed();
    const Small<3> arm = std::exp(pose.log_scale) * (pose.frame.rotation * measured.lever);
    for (int row = 0; row < size; ++row) {
      set_gradients(rows.part<size>(0, row), arm, gradients + 2 * row);
    }
    return whiten(own, errors);
  }
};

}  // namespace specsync::detail
