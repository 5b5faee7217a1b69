#pragma once

#include <memory>

#include "specsync/detail/base/buffer.hpp"
#include "specsync/detail/base/dense.hpp"
#include "specsync/detail/geometry/frame.hpp"
#include "specsync/measurement.hpp"

// A pose may have a scale: one more node under the pose's id, whose one unknown is its logarithm.
// This is all that the solvers know of similarities. The rest is in the folder `similarity`, which
// they reach through the residuals, so that only a caller who adds one compiles it.

namespace specsync {

template <int d>
struct Options;
template <int d>
struct Result;

namespace detail {

template <int d>
class FactorList;
template <int d>
class IndexedGraph;
template <int d>
class Residual;
template <int d>
struct Values;
class WarningLog;

/// A similarity's errors are a pose's, and then that of the log scale.
template <int d>
inline constexpr int similarity_freedom = pose_freedom<d> + 1;

/// What a built-in residual says of one similarity: in the frame of another, or as a prior. Its
/// arguments are a pose and its scale, for each end.
template <int d>
struct MeasuredSimilarity {
  Frame<d> frame;
  double log_scale = 0;
  bool is_prior = false;
  Small<d> lever{};       ///< of a prior: the point of the body that is at the frame's position
  unsigned informed = 0;  ///< a bit for each error that it has information on
};

template <int d>
class Scaling {
 public:
  /// The batch call, for a graph with scales.
  virtual Result<d> solve(const FactorList<d>& input, const Options<d>& options,
                          const PoseMap<d>* before) const = 0;

  /// The relative pose that a relative similarity comes to, at that log scale of its first pose.
  virtual Observation<d> proxy_of(const Residual<d>& relative, double log_scale) const = 0;

  /// Gives the scales their start from the edges that the graph has, and the proxies their lengths
  /// at that. It fixes a scale that nothing measures. The switches are by edge, or null.
  virtual void rescale(IndexedGraph<d>& graph, const double* switches) const = 0;

  virtual void diagnose(const IndexedGraph<d>& graph, const Values<d>& at,
                        WarningLog& warnings) const = 0;

  /// The measurement that has that information, and that pulls so where `met` has no error.
  virtual std::shared_ptr<const Residual<d>> summary_like(Id from, Id to,
                                                          const MeasuredSimilarity<d>& met,
                                                          const Dense& information,
                                                          const Dense& pull) const = 0;

 protected:
  ~Scaling() = default;
};

}  // namespace detail
}  // namespace specsync
