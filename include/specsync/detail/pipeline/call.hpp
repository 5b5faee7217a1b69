#pragma once

#include <memory>
#include <utility>
#include <vector>

#include "specsync/detail/graph/indexing.hpp"
#include "specsync/detail/pipeline/rejection.hpp"
#include "specsync/detail/pipeline/result_builder.hpp"
#include "specsync/detail/pipeline/validation.hpp"
#include "specsync/detail/solve/marginals.hpp"

namespace specsync::detail {

/// What one call of spectral_init() owns: its memory, the components that wait, and the result.
template <int d>
class Call {
 public:
  SPECSYNC_DETAIL_COLD Call(const FactorList<d>& input, const Options<d>& options)
      : input_(input),
        credence_(input, options),
        options_(with_implied(options)),
        monitor_(&options.progress),
        terms_(options.objective == Objective::rotations ? Terms::rotation : Terms::all),
        poses_(index_poses(input, arena())),
        builder_(input, poses_, terms_) {
    IndexedGraph<d> whole = index_graph(input, poses_, terms_, arena());
    if (whole.edges.empty() && whole.constants.empty()) {
      throw InputError("no measurement has a positive weight in the cost");
    }
    // A missing true pose should not come to light only after a long solve.
    if (options.bounds.truth) values_of(whole, *options.bounds.truth, "bounds.truth");
    whole.kernels = credence_.kernels.data();
    const std::size_t components = enqueue(std::move(whole));
    for (const IndexedGraph<d>& component : waiting_) credence_.settle(component, input, options);
    if (options.robust.enabled) unscreened_ = components;
  }
  SPECSYNC_DETAIL_COLD ~Call() = default;

  /// The caller's, and what they imply.
  const Options<d>& options() const { return options_; }

  bool has_next() const { return taken_ < waiting_.size(); }
  IndexedGraph<d> next() { return std::move(waiting_[taken_++]); }

  SPECSYNC_DETAIL_COLD Problem<d> problem_of(const IndexedGraph<d>& component) {
    std::shared_ptr<const Pattern> pattern = analyse(component);
    monitor_.record_time(&Timings::analysis);
    const EigenOptions eigen = descends(options_) ? quickest(options_.eigen) : options_.eigen;
    return {component, std::move(pattern), {eigen, options_.threads, &monitor_}};
  }

  /// Whether the component in hand is yet to be searched for outliers.
  bool is_unscreened() const { return taken_ <= unscreened_; }
  const Buffer<Credit>& credits() const { return credence_.credits; }

  /// True if edges were rejected. The components of the rest then wait for their own turn.
  SPECSYNC_DETAIL_COLD bool take(Rejection<d>&& rejection) {
    builder_.add(rejection, options_.robust);
    if (rejection.rejected.empty()) return false;
    const std::size_t splits = enqueue(std::move(rejection.kept)) - 1;
    builder_.warnings.add(
        WarningKind::rejection_split_graph, splits,
        "rejection split the graph into more components: no consistent edges join them");
    return true;
  }

  SPECSYNC_DETAIL_COLD void note_failure(const IndexedGraph<d>& component,
                                         const NumericalError& error) {
    builder_.fail(text("the component of id ", component.ids()[0], ": ", error.what()));
  }

  void add(const Problem<d>& problem, Solution<d>& solution) { builder_.add(problem, solution); }

  SPECSYNC_DETAIL_COLD Result<d> finish() {
    Result<d>& result = builder_.result;
    builder_.finish();
    if (!options_.full_information) warn_of_lost_information(builder_.warnings, input_, terms_);
    const bool seeks_claims =
        options_.goal == Goal::certified_optimum || wants_bounds(options_.bounds);
    builder_.warnings.add(
        WarningKind::measurements_left_out, seeks_claims ? input_.size() - input_.edges() : 0,
        "there is no certificate and no bound where the graph has ranges, bearings, similarities "
        "or residuals of the caller's, since those are for the isotropic cost, which leaves them "
        "out; the poses are those of --full-information (full_information), which uses them");
    builder_.warnings.add(WarningKind::measurements_left_out, input_.dropped,
                          "rotation averaging leaves out the ranges and bearings; "
                          "--full-information (full_information, with Objective::poses) uses them");
    monitor_.record_time(&Timings::total);
    if (options_.covariances && result.ok()) add_covariances(result);
    if (monitor_.cancelled() && result.ok()) {
      result.status = Status::cancelled;
      result.message = cancelled_message;
    }
    result.warnings = builder_.warnings.list();
    result.seconds = monitor_.seconds();
    return std::move(result);
  }

 private:
  SPECSYNC_DETAIL_COLD const Options<d>& with_implied(const Options<d>& options) {
    if (options.full_information ||
        (credence_.kernels.empty() && input_.edges() == input_.size())) {
      return options;
    }
    implied_ = std::make_unique<Options<d>>(options);
    implied_->full_information = true;
    return *implied_;
  }

  Arena* arena() {
    constexpr int least_edges = 256;  // fewer would not repay a huge page
    return input_.size() >= least_edges ? &arena_ : nullptr;
  }

  /// Queues a graph's components, and returns their number.
  SPECSYNC_DETAIL_COLD std::size_t enqueue(IndexedGraph<d> graph) {
    std::vector<IndexedGraph<d>> parts = split_components(std::move(graph));
    for (IndexedGraph<d>& part : parts) waiting_.push_back(std::move(part));
    return parts.size();
  }

  /// They outlive the call, and so use neither its arena nor its graphs.
  SPECSYNC_DETAIL_COLD void add_covariances(Result<d>& result) {
    try {
      if (!monitor_.proceed(Stage::covariances)) return;
      result.covariance_frame = options_.covariance_frame;
      const std::shared_ptr<const Marginals<d>> marginals =
          marginals_of(input_, poses_, terms_, credence_.kernels.data(), result);
      result.covariances = marginals;
      const bool is_minimum = (result.chi2 && result.converged()) || marginals->is_at_minimum();
      builder_.warnings.add(
          WarningKind::covariance_off_minimum, is_minimum ? 0 : 1,
          "the poses are no minimum of chi2, so their errors may be larger than the covariances "
          "say",
          {result.chi2 ? "" : "; --full-information (full_information) goes on to one"});
      builder_.warnings.add(WarningKind::unconstrained_direction, marginals->is_singular() ? 1 : 0,
                            "nothing constrains some directions; their covariances are infinite");
    } catch (const NumericalError& error) {
      builder_.fail(text("the covariances: ", error.what()));
    }
    monitor_.record_time(&Timings::covariances);
  }

  Arena arena_;
  const FactorList<d>& input_;
  Credence credence_;
  std::unique_ptr<Options<d>> implied_;
  const Options<d>& options_;
  Monitor monitor_;
  Terms terms_;
  IdIndex poses_;
  ResultBuilder<d> builder_;
  std::vector<IndexedGraph<d>> waiting_;
  std::size_t taken_ = 0;
  std::size_t unscreened_ = 0;  ///< the first so many components
};

}  // namespace specsync::detail
