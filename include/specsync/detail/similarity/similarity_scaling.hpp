#pragma once

#include <memory>

#include "specsync/detail/similarity/monocular_call.hpp"

namespace specsync::detail {

class SimilarityScaling final : public Scaling<3> {
 public:
  Result<3> solve(const FactorList<3>& input, const Options<3>& options,
                  const PoseMap<3>* before) const override {
    return MonocularCall(input, options, before).run();
  }

  Observation<3> proxy_of(const Residual<3>& relative, double log_scale) const override {
    const RelativeSimilarity& factor = *RelativeSimilarity::of(relative);
    Observation<3> proxy{factor.rigid(1), ObservationKind::relative_pose, to_eigen(Small<3>{}),
                         to_eigen(factor.information().part<6, 6>(0, 0))};
    // The information is in the unit of the second pose.
    lengthen(proxy.information, std::exp(factor.measured.log_scale));
    lengthen(proxy, std::exp(log_scale));
    return proxy;
  }

  void rescale(IndexedGraph<3>& graph, const double* switches) const override {
    const std::shared_ptr<const ResidualTable<3>> in_use = graph.residuals;
    Rescaling(graph, switches).apply_to(graph);
  }

  void diagnose(const IndexedGraph<3>& graph, const Values<3>& at,
                WarningLog& warnings) const override {
    warn_of_scales(graph, at, warnings);
  }

  SPECSYNC_DETAIL_COLD std::shared_ptr<const Residual<3>> summary_like(
      Id from, Id to, const MeasuredSimilarity<3>& met, const Dense& information,
      const Dense& pull) const override {
    const SimilarityMatrix matrix = cleaned(SimilarityMatrix::at(information.data()));
    const SimilarityVector error = bounded_error(matrix, SimilarityVector::at(pull.data()));
    SimilarityFields fields{{met.frame, met.log_scale}, met.lever, whitening_of(matrix)};
    if (met.is_prior) {
      fields.value = {{met.frame.rotation * exponential(-1 * error.part<3>(3)),
                       met.frame.translation - error.part<3>(0)},
                      met.log_scale - error[6]};
    } else {
      fields.value = fields.value * similarity_exponential(-1 * error);
      fields.whitening = fields.whitening * right_jacobian(error);
      if (matrix(6, 6) == 0) fields.whitening.set_part(0, 6, SimilarityVector{});
    }
    fields.check();
    if (met.is_prior) return std::make_shared<const SimilarityPrior>(to, fields);
    return std::make_shared<const RelativeSimilarity>(from, to, fields);
  }

 private:
  /// Roundoff on a scale that it does not measure would pass for information.
  static SimilarityMatrix cleaned(SimilarityMatrix matrix) {
    constexpr double roundoff = 1e-14;
    if (matrix(6, 6) <= roundoff * matrix.part<3, 3>(3, 3).trace()) {
      for (int k = 0; k < 7; ++k) matrix(k, 6) = matrix(6, k) = 0;
    }
    return 0.5 * (matrix + matrix.transposed());
  }

  /// The error that gives that pull. Where it knows next to nothing, that would be a wild one. So
  /// as in a trust region, the weakest directions give up their pull until it is about linear.
  SPECSYNC_DETAIL_COLD static SimilarityVector bounded_error(const SimilarityMatrix& matrix,
                                                             const SimilarityVector& pull) {
    constexpr double most = 0.5;             // radians, or of a log scale
    constexpr double least_damping = 1e-13;  // as a share of the diagonal: just for roundoff
    constexpr double growth = 3;
    for (double damping = least_damping; damping < 1 / least_damping; damping *= growth) {
      SimilarityMatrix damped = matrix;
      const double of_turns = matrix.part<4, 4>(3, 3).trace();
      for (int k = 0; k < 7; ++k) {
        damped(k, k) += damping * (k < 3 ? matrix.part<3, 3>(0, 0).trace() : of_turns) + tiny;
      }
      if (!factor_in_place(damped.values, 7)) continue;
      SimilarityVector error = pull;
      substitute_forward(damped.values, 7, error.values);
      substitute_backward(damped.values, 7, error.values);
      if (error.part<4>(3).norm() <= most) return error;
    }
    return {};
  }
};

// NOLINTNEXTLINE(misc-definitions-in-headers): where it is not inline, one unit includes this
SPECSYNC_DETAIL_SIMILARITY_INLINE const Scaling<3>& similarity_scaling() {
  static const SimilarityScaling scaling;
  return scaling;
}

}  // namespace specsync::detail
