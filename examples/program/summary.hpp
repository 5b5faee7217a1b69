#pragma once

#include <iomanip>
#include <ostream>
#include <string>

#include "common/text.hpp"
#include "report.hpp"

namespace examples {

template <class... Parts>
void print_row(std::ostream& out, const char* label, const Parts&... parts) {
  out << "  " << std::left << std::setw(14) << label << text(parts...) << '\n';
}

inline std::string describe(const specsync::Bound& bound) {
  const auto digits = std::setprecision(3);
  if (bound.informative()) return text(digits, bound.value);
  return text(digits, bound.value, " (says nothing: that takes less than ", bound.ceiling, ")");
}

inline std::string describe_seconds(double seconds) {
  return seconds < 1 ? text(std::setprecision(3), 1000 * seconds, " ms")
                     : text(std::setprecision(3), seconds, " s");
}

inline const char* describe(specsync::Convergence convergence) {
  if (convergence == specsync::Convergence::converged) return "a local minimum";
  return convergence == specsync::Convergence::iteration_limit
             ? "not converged at the iteration limit"
             : "not converged, but cut short";
}

inline void print_bounds(std::ostream& out, const specsync::Bounds& bounds) {
  print_row(out, "connectivity", bounds.algebraic_connectivity);
  print_row(out, "to optimum", "at most ", describe(bounds.distance_to_optimum));
  if (bounds.truth) {
    const specsync::PerturbationBounds& paper = bounds.truth->full;
    print_row(out, "to truth", bounds.truth->error);
    print_row(out, "perturbation", paper.perturbation_norm, ", against a spectral gap of ",
              paper.spectral_gap);
    print_row(out, "paper's bounds", " spectral estimate to truth    ",
              describe(paper.initialization_to_truth));
    print_row(out, "", " optimum to truth              ", describe(paper.optimum_to_truth));
    print_row(out, "", " spectral estimate to optimum  ",
              describe(paper.initialization_to_optimum));
    print_row(out, "", " rotation-only to truth        ",
              describe(bounds.truth->rotation_only.initialization_to_truth));
  }
  if (!bounds.simulated.samples.empty()) {
    print_row(out, "simulated 95%", "spectral estimate to truth  ",
              describe(bounds.simulated.quantile(0.95)));
    print_row(out, "", "rotation-only to truth      ",
              describe(bounds.simulated_rotation_only.quantile(0.95)));
  }
}

template <int d>
void print_heading(std::ostream& out, const Report<d>& report) {
  const auto mention = [&](std::size_t count, const char* one, const char* many) {
    if (count > 0) out << ", " << count << ' ' << (count == 1 ? one : many);
  };
  const Census census = report.census();
  out << report.file.name << ": " << d << 'D';
  mention(report.result.ids.size(), "pose", "poses");
  mention(report.file.graph.size() + census.other_edges, "measurement", "measurements");
  mention(report.result.landmark_ids.size(), "landmark", "landmarks");
  mention(census.sightings, "sighting", "sightings");
  mention(census.ranges, "range", "ranges");
  mention(census.bearings, "bearing", "bearings");
  mention(census.priors, "prior", "priors");
  mention(census.fixed, "fixed vertex", "fixed vertices");
  if (report.result.components.size() > 1) {
    out << ", " << report.result.components.size() << " components";
  }
  out << '\n';
}

template <int d>
void print_rejected(std::ostream& out, const Report<d>& report) {
  constexpr std::size_t most_listed = 5;
  const std::vector<Rejected> rejected = report.rejected();
  const auto digits = std::setprecision(3);
  if (const double scale = report.result.noise_scale.value_or(1); scale != 1) {
    print_row(out, "noise scale", digits, scale,
              " times the variances that the weights claim, from the residuals");
  }
  print_row(out, "rejected", rejected.size(),
            rejected.empty() ? "" : "; the figures below are for the rest");
  for (const KindCount& count : report.counts_by_kind()) {
    print_row(out, "", count.rejected, " of ", count.total, " ", count.name);
  }
  for (std::size_t k = 0; k < rejected.size() && k < most_listed; ++k) {
    print_row(out, "", "line ", rejected[k].line, " is off by ", digits, rejected[k].error.metres,
              " m and ", rejected[k].error.degrees, " degrees");
  }
  if (rejected.size() > most_listed) print_row(out, "", "... --json lists them all");
}

template <int d>
void print_chi2(std::ostream& out, const specsync::Result<d>& result) {
  print_row(out, "chi2", std::setprecision(7), *result.chi2, ", ", describe(result.convergence),
            result.converged() ? "" : ",", " under the full information");
  if (const auto ratio = result.chi2_per_degree_of_freedom()) {
    print_row(out, "", std::setprecision(3), *ratio, " for each of ", result.degrees_of_freedom,
              " degrees of freedom, where noise alone gives 1");
  }
}

template <int d>
void print_robust_cost(std::ostream& out, const Report<d>& report) {
  const specsync::Kernel& kernel = report.arguments.kernel;
  print_row(out, "kernel", name_of(kernel.loss, losses()), " of width ", kernel.width);
  print_row(out, "robust cost", std::setprecision(7), *report.result.robust_cost, ", ",
            describe(report.result.convergence));
  constexpr double tenth = 0.1;
  const std::vector<Weighted> all = report.downweighted();
  print_row(out, "weights",
            std::count_if(all.begin(), all.end(),
                          [](const Weighted& each) { return each.weight < tenth; }),
            " below ", tenth, "; --json lists all below 1");
}

template <int d>
void print_scales(std::ostream& out, const specsync::Result<d>& result) {
  if (!result.chi2) print_row(out, "chi2", std::setprecision(7), result.cost, " at this start");
  const auto [least, most] = std::minmax_element(result.scales.begin(), result.scales.end());
  print_row(out, "scales", std::setprecision(3), *least, " to ", *most);
}

inline void print_replay(std::ostream& out, const ReplayTimes& times) {
  print_row(out, "replay", times.updates, " updates, ", times.batch_solves, " batch solves");
  for (const auto& [cause, count] : times.causes) {
    print_row(out, "", count, " since ", describe(cause));
  }
  print_row(out, "one update", "median ", describe_seconds(times.median), ", 99% within ",
            describe_seconds(times.quantile_99), ", worst ", describe_seconds(times.worst));
}

template <int d>
void print_summary(std::ostream& out, const Report<d>& report) {
  const auto& [arguments, file, result, read_seconds, replay] = report;
  print_heading(out, report);
  if (replay) {
    print_replay(out, *replay);
  } else {
    print_row(out, "method", name_of(arguments.method, methods()),
              arguments.rotation_averaging ? ", rotation averaging" : "");
  }
  const specsync::Component& largest = result.components.front();
  if (largest.eigensolver != specsync::EigensolverUsed::none) {
    print_row(out, "eigensolver", name_of(largest.eigensolver, eigensolvers_used()));
  }
  const specsync::Start start = largest.start;
  if (largest.safeguarded) {
    print_row(out, "start", "chordal, which cost less than the localized eigenvectors");
  }
  if (start == specsync::Start::world_held) {
    print_row(out, "start", "one linear solve with the world held, which cost less");
  }
  if (start == specsync::Start::aligned) {
    print_row(out, "start", "the relative poses alone, then aligned, which cost less");
  }
  if (report.is_extended()) {
    print_row(out, "arithmetic", "double-double, since rounding would have swamped doubles");
  }
  if (arguments.robust.enabled) print_rejected(out, report);
  if (result.robust_cost) {
    print_robust_cost(out, report);
  } else if (result.chi2) {
    print_chi2(out, result);
  }
  const auto digits = std::setprecision(7);
  const bool has_scales = !result.scales.empty();
  if (has_scales) print_scales(out, result);
  const bool refined =
      !replay && (arguments.goal() != specsync::Goal::initialization || result.chi2);
  if (!has_scales) {
    print_row(
        out, "cost", digits, result.cost, result.chi2 ? " (isotropic)" : "",
        refined ? text(", from ", result.initial_cost, " in ", result.iterations, " iterations")
                : "",
        refined && !result.chi2 && !result.converged() ? text(", ", describe(result.convergence))
                                                       : "");
  }
  if (result.lower_bound) {
    print_row(out, "lower bound", digits, *result.lower_bound, result.chi2 ? " (isotropic)" : "");
  }
  if (arguments.certify && (result.robust_cost || has_scales)) {
    print_row(out, "certificate", "none for ", has_scales ? "similarities" : "a robust cost");
  } else if (arguments.certify && result.chi2) {
    const char* start_was = result.certificate_is_probable ? "probably" : "proved";
    print_row(out, "certificate", "none for chi2; its start was ",
              result.start_certified ? start_was : "not proved", " the isotropic optimum");
  } else if (arguments.certify) {
    const char* optimal = result.certificate_is_probable
                              ? "probably the global optimum, but not proved"
                              : "globally optimal";
    print_row(out, "certificate",
              result.certified ? optimal : "not certified; the optimum lies between the two");
  }
  if (const auto& bounds = largest.bounds) {
    if (result.components.size() > 1) print_row(out, "bounds", "for the largest component");
    print_bounds(out, *bounds);
  }
  print_row(out, "time", describe_seconds(result.seconds.total), ", after ",
            describe_seconds(read_seconds), " of reading");
  for (const Output& output : arguments.outputs()) print_row(out, "wrote", output.path);
}

}  // namespace examples
