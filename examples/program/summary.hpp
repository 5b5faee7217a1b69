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
void print_summary(std::ostream& out, const Report<d>& report) {
  const auto& [arguments, file, result, read_seconds] = report;
  out << file.name << ": " << d << "D, " << result.ids.size() << " poses, " << file.graph.size()
      << (file.graph.size() == 1 ? " measurement" : " measurements");
  if (result.components.size() > 1) out << ", " << result.components.size() << " components";
  out << '\n';
  print_row(out, "method", name_of(arguments.method, methods()),
            arguments.rotation_averaging ? ", rotation averaging" : "");
  if (arguments.robust.enabled) {
    const std::vector<std::size_t> lines = report.rejected_lines();
    std::string listed;
    for (std::size_t k = 0; k < lines.size() && k < 5; ++k) {
      listed += text(k == 0 ? ": line " : ", ", lines[k]);
    }
    print_row(out, "rejected", lines.size(), " of them", listed, lines.size() > 5 ? ", ..." : "",
              lines.empty() ? "" : "; the figures below are for the kept edges");
  }
  const bool refined = arguments.goal() != specsync::Goal::initialization;
  print_row(out, "cost", std::setprecision(7), result.cost,
            refined ? text(", from ", result.initial_cost, " in ", result.iterations, " iterations")
                    : "");
  if (result.lower_bound) print_row(out, "lower bound", std::setprecision(7), *result.lower_bound);
  if (arguments.certify) {
    print_row(
        out, "certificate",
        result.certified ? "globally optimal" : "not certified; the optimum lies between the two");
  }
  if (const auto& bounds = result.components.front().bounds) {
    if (result.components.size() > 1) print_row(out, "bounds", "for the largest component");
    print_bounds(out, *bounds);
  }
  print_row(out, "time", describe_seconds(result.seconds.total), ", after ",
            describe_seconds(read_seconds), " of reading");
  for (const std::string& path : {arguments.output, arguments.plot}) {
    if (!path.empty()) print_row(out, "wrote", path);
  }
}

}  // namespace examples
