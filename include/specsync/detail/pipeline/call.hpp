#pragma once

#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "specsync/detail/model/lowering.hpp"
#include "specsync/detail/pipeline/result_builder.hpp"
#include "specsync/detail/pipeline/validation.hpp"
#include "specsync/detail/uncertainty/marginals.hpp"

namespace specsync::detail {

/// What one call of spectral_init() owns: its memory, the components that wait, and the result.
template <int d>
class Call {
 public:
  SPECSYNC_DETAIL_COLD Call(const PoseGraph<d>& graph, const Options<d>& given)
      : options(given),
        monitor(&given.progress),
        graph_(graph),
        terms_(given.objective == Objective::rotations ? Terms::rotation : Terms::all),
        poses_(index_poses(graph, arena())),
        builder(graph, poses_, terms_) {
    Network<d> whole =
        make_network(graph, poses_, terms_,
                     given.full_information ? Weightless::keep : Weightless::drop, arena());
    if (whole.edges.empty() && whole.constants.empty()) {
      throw InputError("no measurement has a positive weight in the cost");
    }
    // A missing true pose should not come to light only after a long solve.
    if (given.bounds.truth) placement_of(whole, *given.bounds.truth, "bounds.truth");
    unscreened_ = postpone(std::move(whole));
    if (!given.robust.enabled) unscreened_ = 0;
  }
  SPECSYNC_DETAIL_COLD ~Call() = default;

  /// Queues a network's components, and returns their number.
  SPECSYNC_DETAIL_COLD std::size_t postpone(Network<d> network) {
    std::vector<Network<d>> parts = split_components(std::move(network));
    for (Network<d>& part : parts) waiting_.push_back(std::move(part));
    return parts.size();
  }

  bool has_next() const { return taken_ < waiting_.size(); }
  Network<d> next() { return std::move(waiting_[taken_++]); }

  /// Whether the component in hand is yet to be searched for outliers.
  bool is_unscreened() const { return taken_ <= unscreened_; }

  /// For each edge: whether it is never rejected.
  SPECSYNC_DETAIL_COLD Buffer<bool> trusted_edges(const Problem<d>& problem) {
    const RobustOptions& robust = options.robust;
    if (listed_.empty()) {
      listed_ = Buffer<bool>::zeros(graph_.size() + graph_.observations().size());
      for (const std::size_t index : robust.trusted) listed_[index] = true;
      for (const std::size_t index : robust.trusted_observations) {
        listed_[graph_.size() + index] = true;
      }
    }
    const bool odometry = robust.trust == Trust::odometry ||
                          (robust.trust == Trust::automatic && problem.has_translations());
    auto trusted = Buffer<bool>::with_room(problem.network().edges.size());
    std::size_t others = 0;
    for (const Edge<d>& edge : problem.network().edges) {
      trusted.push_back((odometry && edge.odometry) || listed_[edge.source]);
      others += trusted[trusted.size() - 1] ? 0 : 1;
    }
    builder.candidates += others;
    const bool none = odometry && others == static_cast<std::size_t>(trusted.size()) &&
                      others >= static_cast<std::size_t>(problem.network().nodes());
    warn(
        builder.result.warnings, WarningKind::nothing_trusted, none ? 1 : 0,
        {"no edge joins neighbouring ids, so none is trusted as odometry and any may be rejected"});
    return trusted;
  }

  SPECSYNC_DETAIL_COLD void fail(const std::string& message) {
    builder.result.status = Status::numerical_failure;
    builder.result.message = message;
  }

  SPECSYNC_DETAIL_COLD Result<d> finish() {
    Result<d>& result = builder.result;
    builder.finish();
    if (!options.full_information) warn_of_lost_information(result.warnings, graph_, terms_);
    monitor.book(&Timings::total);
    if (options.covariances && result.ok() && monitor.proceed(Stage::covariances)) {
      add_covariances(result);
    }
    if (monitor.cancelled() && result.ok()) {
      result.status = Status::cancelled;
      result.message = "cancelled by the progress callback";
    }
    result.seconds = monitor.seconds();
    return std::move(result);
  }

  const Options<d>& options;
  Monitor monitor;

 private:
  /// Few edges would not repay a huge page.
  Arena* arena() { return graph_.size() + graph_.observations().size() >= 256 ? &arena_ : nullptr; }

  /// They outlive the call, and so use neither its arena nor its networks.
  SPECSYNC_DETAIL_COLD void add_covariances(Result<d>& result) {
    try {
      bool singular = false;
      result.covariances = marginals_of(graph_, poses_, terms_, result, singular);
      warn(result.warnings, WarningKind::unconstrained_direction, singular ? 1 : 0,
           {"nothing constrains some directions; their covariances are infinite"});
    } catch (const NumericalError& error) {
      fail(text("the covariances: ", error.what()));
    }
    monitor.book(&Timings::covariances);
  }

  Arena arena_;
  const PoseGraph<d>& graph_;
  Terms terms_;
  IdIndex poses_;
  std::vector<Network<d>> waiting_;
  std::size_t taken_ = 0;
  std::size_t unscreened_ = 0;
  Buffer<bool> listed_;

 public:
  ResultBuilder<d> builder;
};

}  // namespace specsync::detail
