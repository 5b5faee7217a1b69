#pragma once

#include <nlohmann/json.hpp>
#include <optional>
#include <ostream>

#include "report.hpp"

namespace examples {

using Json = nlohmann::ordered_json;

inline Json or_null(const std::optional<double>& value) { return value ? Json(*value) : Json(); }

inline Json bounds_json(const specsync::PerturbationBounds& bounds) {
  return {{"perturbation_norm", bounds.perturbation_norm},
          {"spectral_gap", bounds.spectral_gap},
          {"eigenvectors_to_truth", bounds.eigenvectors_to_truth.value},
          {"initialization_to_truth", bounds.initialization_to_truth.value},
          {"optimum_to_truth", bounds.optimum_to_truth.value},
          {"initialization_to_optimum", bounds.initialization_to_optimum.value},
          {"ceiling", bounds.initialization_to_truth.ceiling},
          {"informative", bounds.initialization_to_truth.informative()}};
}

inline Json bounds_json(const specsync::BoundDistribution& distribution) {
  const specsync::Bound high = distribution.quantile(0.95);
  return {{"quantile_05", distribution.quantile(0.05).value},
          {"median", distribution.quantile(0.5).value},
          {"quantile_95", high.value},
          {"ceiling", high.ceiling},
          {"informative", high.informative()}};
}

inline Json bounds_json(const specsync::Bounds& bounds) {
  const specsync::Bound& distance = bounds.distance_to_optimum;
  Json json{{"algebraic_connectivity", bounds.algebraic_connectivity},
            {"distance_to_optimum", distance.informative() ? Json(distance.value) : Json()}};
  if (bounds.truth) {
    json["error"] = bounds.truth->error;
    json.update(bounds_json(bounds.truth->full));
    json["by_connectivity"] = bounds_json(bounds.truth->by_connectivity);
    json["rotation_only"] = bounds_json(bounds.truth->rotation_only);
  }
  if (!bounds.simulated.samples.empty()) {
    json["simulated"] = bounds_json(bounds.simulated);
    json["simulated_rotation_only"] = bounds_json(bounds.simulated_rotation_only);
  }
  return json;
}

template <int d>
void print_json(std::ostream& out, const Report<d>& report) {
  const auto& [arguments, file, result, read_seconds, replay] = report;
  const specsync::Component& largest = result.components.front();
  const Census census = report.census();
  Json json{{"dimension", d},
            {"method", name_of(arguments.method, methods())},
            {"route", name_of(largest.route, routes())},
            {"eigensolver", name_of(largest.eigensolver, eigensolvers_used())},
            {"components", result.components.size()},
            {"poses", result.ids.size()},
            {"measurements", file.graph.size()},
            {"other_edges", census.other_edges},
            {"landmarks", result.landmark_ids.size()},
            {"sightings", census.sightings},
            {"ranges", census.ranges},
            {"bearings", census.bearings},
            {"undetermined_landmarks", result.undetermined_landmarks},
            {"priors", census.priors},
            {"fixed", census.fixed},
            {"start", name_of(largest.start, starts())},
            {"safeguarded", largest.safeguarded},
            {"arithmetic", report.is_extended() ? "extended" : "standard"},
            {"cost", result.cost},
            {"lower_bound", or_null(result.lower_bound)},
            {"eigenvalues", largest.eigenvalues},
            {"smallest_singular_value", or_null(largest.smallest_singular_value)}};
  if (arguments.goal() != specsync::Goal::initialization || result.chi2) {
    json["initial_cost"] = result.initial_cost;
    json["iterations"] = result.iterations;
    json["certified"] = result.certified;
    json["certificate_is_probable"] = result.certificate_is_probable;
    json["converged"] = result.converged();
  }
  if (result.chi2) {
    json["chi2"] = *result.chi2;
    json["degrees_of_freedom"] = result.degrees_of_freedom;
    json["chi2_per_degree_of_freedom"] = or_null(result.chi2_per_degree_of_freedom());
    json["start_certified"] = result.start_certified;
  }
  if (!result.scales.empty()) {
    const auto [least, most] = std::minmax_element(result.scales.begin(), result.scales.end());
    json["scales"] = {{"least", *least}, {"most", *most}};
  }
  if (result.robust_cost) {
    json["robust_cost"] = *result.robust_cost;
    json["kernel_weights"] = Json::array();
    for (const auto& [line, weight] : report.downweighted()) {
      json["kernel_weights"].push_back({{"line", line}, {"weight", weight}});
    }
  }
  if (arguments.robust.enabled) {
    json["noise_scale"] = or_null(result.noise_scale);
    json["rejected_lines"] = Json::array();
    json["rejected"] = Json::array();
    for (const KindCount& count : report.counts_by_kind()) {
      json["rejected_by_kind"][count.key] = count.rejected;
    }
    for (const auto& [line, error] : report.rejected()) {
      json["rejected_lines"].push_back(line);
      json["rejected"].push_back(
          {{"line", line}, {"metres", error.metres}, {"degrees", error.degrees}});
    }
  }
  if (replay) {
    json["replay"] = {{"updates", replay->updates}, {"batch_solves", replay->batch_solves},
                      {"median", replay->median},   {"quantile_99", replay->quantile_99},
                      {"worst", replay->worst},     {"causes", Json::object()}};
    for (const auto& [cause, count] : replay->causes) {
      json["replay"]["causes"][describe(cause)] = count;
    }
  }
  if (largest.bounds) json["bounds"] = bounds_json(*largest.bounds);
  json["warnings"] = Json::array();
  for (const auto& warning : report.warnings()) json["warnings"].push_back(warning.message);
  const specsync::Timings& seconds = result.seconds;
  json["seconds"] = {{"read", read_seconds},
                     {"solve", seconds.total},
                     {"analysis", seconds.analysis},
                     {"initialization", seconds.initialization},
                     {"rejection", seconds.rejection},
                     {"refinement", seconds.refinement},
                     {"certificate", seconds.certificate},
                     {"translations", seconds.translations},
                     {"bounds", seconds.bounds},
                     {"full_information", seconds.full_information},
                     {"covariances", seconds.covariances}};
  out << json.dump(2, ' ', false, Json::error_handler_t::replace) << '\n';
}

}  // namespace examples
