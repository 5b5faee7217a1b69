#pragma once

#include <algorithm>
#include <map>
#include <optional>
#include <specsync/evaluation.hpp>
#include <specsync/similarity_io.hpp>
#include <utility>

#include "records.hpp"

namespace examples {

/// The reports see each similarity as a relative pose.
class SimilarityRecords final : public Records<3> {
 public:
  SimilarityRecords(specsync::SimilarityFile& read, const Arguments& arguments)
      : Records<3>(read.rigid), own_(read), edges_(specsync::similarities_in(read.graph)) {
    if (arguments.rotation_averaging ||
        specsync::format_for(arguments.output) != specsync::GraphFormat::g2o) {
      throw specsync::InputError(
          read.rigid.name +
          ": has similarities, which neither --rotation-averaging nor Open3D's JSON can take");
    }
  }

  specsync::PoseGraph<3>& graph() override { return own_.graph; }

  void load(specsync::OnlineSolver<3>& solver, const std::string& path) const override {
    specsync::load(solver, path, specsync::with_similarities);
  }

  specsync::Handle add_edge(specsync::OnlineSolver<3>& solver, std::size_t k) const override {
    return solver.add_similarity(edges_[k].from, edges_[k].to, edges_[k].from_S_to,
                                 edges_[k].information);
  }

  void add_priors(specsync::OnlineSolver<3>& solver, specsync::Id first,
                  specsync::Id last) const override {
    const auto& held = own_.held_scales;
    for (auto each = held.lower_bound(first); each != held.upper_bound(last); ++each) {
      solver.trust(
          solver.add_scale_prior(each->first, own_.vertices.at(each->first).scale, each->second));
    }
  }

  void restate(specsync::Result<3>& result) override { restate_for(own_.graph, result); }

  specsync::PoseGraph<3> restate(specsync::PoseGraph<3> own, specsync::Result<3>& result) override {
    restate_for(replayed_.emplace(std::move(own)), result);
    return specsync::without_scales(*replayed_);
  }

  std::string format_covariances(const specsync::Result<3>& result,
                                 const specsync::WriteOptions& /*writing*/) const override {
    return specsync::format_covariances(own_, by_residuals(result));
  }

  std::string format_whole(const specsync::Result<3>& result, const Arguments& arguments) override {
    return specsync::format_graph(own_, by_residuals(result), {{}, false, {}, arguments.bare});
  }

 private:
  /// By then its indices are those of the file.
  static specsync::Result<3> by_residuals(specsync::Result<3> result) {
    result.rejected_residuals = std::exchange(result.rejected, {});
    return result;
  }

  void restate_for(const specsync::PoseGraph<3>& graph, specsync::Result<3>& result) {
    solved_ = result;
    if (!result.ok()) return;
    const std::vector<specsync::SimilarityMeasurement> edges = specsync::similarities_in(graph);
    std::vector<specsync::MeasurementError> errors;
    double chi2 = 0;
    for (std::size_t k = 0; k < edges.size(); ++k) {
      const specsync::MeasurementFit fit = specsync::evaluate(graph, solved_, edges[k].handle);
      chi2 += fit.chi2;
      if (result.robust_cost) result.kernel_weights.push_back(fit.kernel_weight);
      if (!fit.is_rejected) continue;
      const Eigen::Isometry3d miss =
          (similarity_of(result, edges[k].from) * edges[k].from_S_to).pose.inverse() *
          result.pose(edges[k].to);
      constexpr double degrees_per_radian = 180 / EIGEN_PI;
      result.rejected.push_back(k);
      errors.push_back({miss.translation().norm(),
                        degrees_per_radian * specsync::rotation_vector(miss.linear()).norm()});
    }
    result.rejected_residuals.clear();
    result.rejected_errors.insert(result.rejected_errors.begin(), errors.begin(), errors.end());
    // There is no isotropic cost, so chi2 takes its place.
    result.cost = result.initial_cost = result.chi2.value_or(chi2);
  }

  std::string format_without(const std::vector<specsync::Id>& going,
                             const specsync::PoseMap<3>& poses,
                             const specsync::Result<3>& /*result*/,
                             const Arguments& /*arguments*/) override {
    const specsync::PoseGraph<3> left =
        specsync::marginalized(replayed_ ? *replayed_ : own_.graph, solved_, going);
    warn(specsync::similarity_output_warnings(left));
    specsync::SimilarityMap vertices;
    for (const auto& [id, pose] : poses) vertices[id] = {pose, solved_.scale(id)};
    return specsync::format_similarity_graph(left, vertices);
  }

  specsync::SimilarityFile& own_;
  std::vector<specsync::SimilarityMeasurement> edges_;
  std::optional<specsync::PoseGraph<3>> replayed_;
  specsync::Result<3> solved_;  ///< as it came
};

}  // namespace examples
