#pragma once

#include <algorithm>
#include <cmath>
#include <map>
#include <optional>
#include <utility>

#include "specsync/detail/similarity/descent.hpp"
#include "specsync/detail/similarity/rescaling.hpp"
#include "specsync/spectral_init.hpp"

namespace specsync::detail {

/// The batch call for the usual monocular graph: one map of relative similarities. It gives the
/// start, and the final poses if those fit. All else goes on in the general solver, which has the
/// tests of a map, the covariances, and all that doubts a measurement.
class MonocularCall {
 public:
  SPECSYNC_DETAIL_COLD MonocularCall(const FactorList<3>& input, const Options<3>& options,
                                     const PoseMap<3>* before)
      : input_(input),
        options_(options),
        before_(before),
        monitor_(&options.progress),
        poses_(index_poses(input_, arena())),
        edges_(Buffer<SimilarityLink>::with_room(input_.size(), arena())) {
    input_.solver = nullptr;
    if (poses_.size() > 0) gauge_.log_scale = input_.scales[poses_.ids()[0]];
  }

  SPECSYNC_DETAIL_COLD Result<3> run() {
    if (!list_edges()) return solve(input_, options_, before_);
    auto links = Buffer<Link>::with_room(edges_.size(), arena());
    for (const Link& link : edges_) links.push_back(link);
    const Pattern pattern(poses_.size(), links);
    monitor_.record_time(&Timings::analysis);
    std::optional<Result<3>> started = start(pattern);
    if (!started) return solve(input_, options_, before_);
    Result<3> result = std::move(*started);
    monitor_.record_time(&Timings::initialization);
    bool is_final = true;
    if (result.ok() && wants_minimum()) is_final = descend(pattern, result);
    set_values(result);
    if (!is_final || (result.ok() && asks_for_more())) return go_on_from(result);
    monitor_.record_time(&Timings::total);
    result.seconds = monitor_.seconds();
    return result;
  }

 private:
  Arena* arena() {
    constexpr int least_edges = 256;  // fewer would not repay a huge page
    return input_.size() >= least_edges ? &arena_ : nullptr;
  }

  bool wants_minimum() const { return descends(options_) || asks_for_more(); }
  bool asks_for_more() const {
    return options_.covariances || options_.goal == Goal::certified_optimum ||
           wants_bounds(options_.bounds);
  }

  /// False unless it is such a graph.
  SPECSYNC_DETAIL_APART bool list_edges() {
    if (input_.edges() > 0 || input_.fixed.poses.size() > 1 || !input_.fixed.landmarks.empty() ||
        options_.robust.enabled || !Credence(input_, options_).kernels.empty()) {
      return false;
    }
    DisjointSets scaled(poses_.size(), arena());
    for (int source = 0; source < input_.size(); ++source) {
      const RelativeSimilarity* factor = RelativeSimilarity::of(input_.residual(source));
      if (factor == nullptr && take_as_gauge(input_.residual(source))) continue;
      if (factor == nullptr || !(std::min(factor->weights().kappa, factor->weights().tau) > 0)) {
        return false;
      }
      edges_.push_back({{poses_[(*factor)[0].id], poses_[(*factor)[2].id]}, factor});
      if (factor->measures_scale()) scaled.join(edges_.back().from, edges_.back().to);
    }
    return scaled.count() == 1 && !edges_.empty();
  }

  /// One prior on a scale only sets the map's size.
  SPECSYNC_DETAIL_COLD bool take_as_gauge(const Residual<3>& residual) {
    const MeasuredSimilarity<3>* prior = residual.similarity();
    if (prior == nullptr || prior->informed != 1U << pose_freedom<3> ||
        std::exchange(has_size_, true)) {
      return false;
    }
    gauge_ = {poses_[residual[0].id], prior->log_scale};
    return true;
  }

  /// The scales from the Laplacian, and then the rigid graph's estimate. Nothing if they are
  /// absurd.
  SPECSYNC_DETAIL_APART std::optional<Result<3>> start(const Pattern& pattern) {
    auto differences = Buffer<Difference>::with_room(edges_.size(), arena());
    for (const SimilarityLink& edge : edges_) {
      differences.push_back(
          {edge.from, edge.to, edge.factor->measured.log_scale, edge.factor->scale_information()});
    }
    const Vector logs = fit_differences(pattern, differences);
    const double first = gauge_.log_scale - logs[gauge_.pose];
    values_ = Buffer<ScaledFrame>(poses_.size(), arena());
    for (int i = 0; i < poses_.size(); ++i) values_[i].log_scale = first + logs[i];
    if (!are_scales_sane()) return std::nullopt;
    Vector scales(poses_.size(), arena());
    for (int i = 0; i < poses_.size(); ++i) {
      const Id id = poses_.ids()[i];
      if (input_.scales.are_start && input_.scales.has(id) && is_sane(input_.scales[id])) {
        values_[i].log_scale = input_.scales[id];
      }
      scales[i] = std::exp(values_[i].log_scale);
    }
    FactorStore<3> rigid;
    rigid.reserve(edges_.size());
    for (const SimilarityLink& edge : edges_) {
      rigid.add(edge.factor->rigid(scales[edge.from]), nullptr, {});
    }
    Options<3> options;
    options.method = options_.method;
    options.start = options_.start;
    options.eigen = wants_minimum() ? quickest(options_.eigen) : options_.eigen;
    options.threads = options_.threads;
    options.progress = options_.progress;
    options.safeguard = options_.safeguard;
    Result<3> result = solve(FactorList<3>(rigid, rigid.slots_by_index(), {}), options);
    for (int i = 0; i < poses_.size(); ++i) {
      values_[i].frame = {Small<3, 3>::at(result.rotations.data() + 9 * i),
                          Small<3>::at(result.translations.data() + 3 * i)};
    }
    // These were of the rigid graph.
    Component& summary = result.components[0];
    result.cost = result.initial_cost = summary.cost = summary.initial_cost = 0;
    result.lower_bound = summary.lower_bound = std::nullopt;
    summary.eigenvalues.clear();
    result.variables = *input_.variables;
    return result;
  }

  bool are_scales_sane() const {
    return std::all_of(values_.begin(), values_.end(),
                       [](const ScaledFrame& each) { return is_sane(each.log_scale); });
  }

  /// False if the map is in any doubt.
  SPECSYNC_DETAIL_APART bool descend(const Pattern& pattern, Result<3>& result) {
    Buffer<ScaledFrame> point = values_;
    SimilarityModel model(pattern, edges_, point);
    Descent descent;
    try {
      descent =
          trust_region(model, model.fit().chi2,
                       {options_.refine.max_iterations, options_.refine.tolerance, roundoff()},
                       monitor_, Stage::full_information);
    } catch (const NumericalError&) {
      return false;
    }
    std::swap(point, values_);
    if (!are_scales_sane() || !is_finite(model.fit().chi2)) {
      std::swap(point, values_);
      return false;
    }
    result.chi2 = model.fit().chi2;
    monitor_.record_time(&Timings::full_information);
    Index freedoms = -Index{SimilarityModel::size} * (poses_.size() - 1);
    for (const SimilarityLink& edge : edges_) freedoms += edge.factor->axes();
    const bool fits = model.fit().worst <= plausible_edge_chi2(pose_freedom<3>) &&
                      *result.chi2 <= plausible_chi2(freedoms);
    result.degrees_of_freedom = std::max<Index>(freedoms, 0);
    result.iterations = result.components[0].iterations = descent.iterations;
    result.convergence = result.components[0].convergence = descent.convergence;
    result.warnings.clear();  // of the start
    if (!monitor_.cancelled()) return descent.converged() && fits;
    result.status = Status::cancelled;
    result.message = cancelled_message;
    return true;
  }

  /// The chi2 that the digits of the values leave on exact data.
  double roundoff() const {
    constexpr double share = 16 * epsilon;
    double sum = 0;
    for (const SimilarityLink& edge : edges_) {
      const ScaledFrame& to = values_[edge.to];
      const Weights weights = edge.factor->weights();
      sum += weights.kappa + edge.factor->scale_information() +
             weights.tau * std::exp(-2 * to.log_scale) * to.frame.translation.squared_norm();
    }
    return square(share) * sum;
  }

  /// A fixed pose, or else the lowest that had a place before, sets the frame.
  SPECSYNC_DETAIL_APART void set_values(Result<3>& result) const {
    int anchor = 0;
    Frame<3> place;
    for (const PoseMap<3>* known : {before_, &input_.fixed.poses}) {
      if (known == nullptr) continue;
      const auto is_here = [&](const auto& entry) { return poses_[entry.first] != absent; };
      const auto first = std::find_if(known->begin(), known->end(), is_here);
      if (first == known->end()) continue;
      anchor = poses_[first->first];
      place = Frame<3>::of(first->second);
    }
    const double growth = gauge_.log_scale - values_[gauge_.pose].log_scale;
    const Frame<3>& own = values_[anchor].frame;
    const Small<3, 3> turn = times_transposed(place.rotation, own.rotation);
    const Small<3, 3> stretch = std::exp(growth) * turn;
    result.scales.resize(poses_.size());
    for (int i = 0; i < poses_.size(); ++i) {
      const Frame<3>& frame = values_[i].frame;
      (i == anchor ? place.rotation : reorthogonalized(turn * frame.rotation))
          .store(result.rotations.data() + 9 * i);
      (place.translation + stretch * (frame.translation - own.translation))
          .store(result.translations.data() + 3 * i);
      result.scales[i] = std::exp(values_[i].log_scale + growth);
    }
    result.components[0].in_world_frame = !input_.fixed.poses.empty();
  }

  SPECSYNC_DETAIL_COLD Result<3> go_on_from(const Result<3>& so_far) {
    std::map<Id, double> logs;
    for (int i = 0; i < poses_.size(); ++i) {
      logs.emplace_hint(logs.end(), so_far.ids[i], std::log(so_far.scales[i]));
    }
    input_.scales = {&logs, true};
    Options<3> options = options_;
    options.start = so_far.poses();
    options.refine.escape_local_minima = false;
    options.refine.max_iterations -= so_far.iterations;
    Result<3> result = solve(input_, options, &*options.start);
    Component& summary = result.components[0];
    const Component& first = so_far.components[0];
    result.iterations = summary.iterations += first.iterations;
    summary.start = first.start;
    summary.eigensolver = first.eigensolver;
    summary.safeguarded = first.safeguarded;
    for (double Timings::*stage : {&Timings::total, &Timings::analysis, &Timings::initialization,
                                   &Timings::full_information}) {
      result.seconds.*stage += monitor_.seconds().*stage;
    }
    return result;
  }

  Arena arena_;
  FactorList<3> input_;
  const Options<3>& options_;
  const PoseMap<3>* before_;
  Monitor monitor_;
  IdIndex poses_;
  Buffer<SimilarityLink> edges_;
  Buffer<ScaledFrame> values_;
  struct {
    int pose = 0;
    double log_scale = 0;
  } gauge_;                ///< the scale that is kept
  bool has_size_ = false;  ///< whether that is a prior's
};

}  // namespace specsync::detail
