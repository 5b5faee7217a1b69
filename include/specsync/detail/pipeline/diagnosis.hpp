#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <string>

#include "specsync/detail/model/chi_squared.hpp"
#include "specsync/detail/pipeline/free_directions.hpp"
#include "specsync/detail/pipeline/warnings.hpp"

// What a component's graph and residuals say that the caller should know.

namespace specsync::detail {

template <int d>
SPECSYNC_DETAIL_COLD MeasurementError error_in_units(const Edge<d>& edge, const Values<d>& at) {
  constexpr double degrees = 180 / pi;
  const Twist<d> error = error_of(edge, at);
  const double length = linear_part<d>(error).norm();
  if (edge.shape == Shape::direction) {
    return {0, 2 * degrees * std::asin(std::min(1.0, length / 2))};
  }
  const ObservationKind kind = edge.kind();
  const bool is_point = is_of_landmark(kind) || kind == ObservationKind::position_prior;
  return {edge.weights.tau > 0 ? length : 0,
          is_point ? 0 : degrees * angular_part<d>(error).norm()};
}

template <int d>
SPECSYNC_DETAIL_COLD std::string name_of(const Edge<d>& edge) {
  const ObservationKind kind = edge.kind();
  return text(is_prior(kind) ? "world" : text(edge.measurement->from), " -> ",
              is_of_landmark(kind) ? "landmark " : "", edge.measurement->to);
}

/// "z, roll, pitch".
template <int d>
SPECSYNC_DETAIL_COLD std::string axis_names(unsigned mask) {
  constexpr std::array<const char*, 6> names{"x",    "y",     d == 2 ? "yaw" : "z",
                                             "roll", "pitch", "yaw"};
  std::string list;
  for (int k = 0; k < pose_freedom<d>; ++k) {
    if ((mask >> k & 1U) != 0) list = text(list, list.empty() ? "" : ", ", names[k]);
  }
  return list;
}

/// An edge is suspect if it costs far more than is usual in its graph and than its weights allow,
/// or if it is rotated by more than any noise explains.
template <int d>
SPECSYNC_DETAIL_COLD void warn_of_suspects(WarningLog& warnings, const IndexedGraph<d>& graph,
                                           const Values<d>& at, const Vector& costs) {
  constexpr Index sample_size = 128;   // enough for the median's order of magnitude
  constexpr double notable = 4;        // times the median: the least that a suspect costs
  constexpr double gross = 1000;       // times the median: beyond the heavy tails of real data
  constexpr double implausible = 100;  // ten standard deviations, by the weights
  const Index stride = costs.size() / sample_size + 1;
  auto sample = Vector::with_room(costs.size() / stride + 1);
  for (Index e = 0; e < costs.size(); e += stride) sample.push_back(costs[e]);
  const double usual = median(sample);
  std::size_t count = 0;
  Index worst = 0;
  for (Index e = next_above(costs, notable * usual, 0); e < costs.size();
       e = next_above(costs, notable * usual, e + 1)) {
    const Edge<d>& edge = graph.edges[e];
    // An error of 60 degrees costs 2 kappa.
    const bool rotated = costs[e] > 2 * edge.weights.kappa && edge.constrains_rotation() &&
                         edge.cost(at.rotations.data(), nullptr) > 2 * edge.weights.kappa;
    if (edge.has_surrogate_weight ||
        (!rotated && costs[e] < std::max(gross * usual, implausible))) {
      continue;
    }
    if (count++ == 0 || costs[e] > costs[worst]) worst = e;
  }
  if (count == 0 || graph.edges.size() < graph.nodes()) return;
  const MeasurementError error = error_in_units(graph.edges[worst], at);
  warnings.add(WarningKind::suspect_closures, count, "the residuals point to false measurements",
               {" (the worst misfit is at ", name_of(graph.edges[worst]), ": ", error.metres,
                " m and ", error.degrees, " degrees); try --robust (robust.enabled)"},
               costs[worst]);
}

template <int d>
SPECSYNC_DETAIL_COLD void warn_of_free_directions(WarningLog& warnings,
                                                  const IndexedGraph<d>& graph,
                                                  const FreeDirections<d>& free) {
  for (const auto& piece : free.pieces()) {
    const bool all_angles = piece.free_angles == rotation_freedom<d>;
    std::string what = all_angles ? "rotation" : "";
    std::string rule = all_angles ? "has the identity rotation" : "";
    if constexpr (d == 3) {
      if (piece.free_angles == 1) {
        const auto rounded = [&](int k) { return std::round(100 * piece.axis[k]) / 100 + 0.0; };
        what = text("turn about the axis (", rounded(0), ", ", rounded(1), ", ", rounded(2), ")");
        rule = piece.axis_is_vertical() ? "has a heading of zero" : "is upright";
      }
    }
    if (free.lacks_position(piece)) {
      what = text("position", what.empty() ? "" : " and ", what);
      rule = text("is at the origin", rule.empty() ? "" : " and ", rule);
    }
    const int freedoms = piece.free_angles + (free.lacks_position(piece) ? d : 0);
    warnings.add(WarningKind::free_direction, freedoms > 0 ? 1 : 0,
                 "the priors and fixed vertices leave the map's ",
                 {what, " free; by convention pose ", graph.ids()[piece.first], " ", rule},
                 freedoms);
  }
}

/// Of the axes that edges with surrogate weights leave unmeasured.
template <int d>
SPECSYNC_DETAIL_COLD void warn_of_partial_information(WarningLog& warnings,
                                                      const IndexedGraph<d>& graph) {
  std::size_t count = 0;
  unsigned open = 0;
  for (const Edge<d>& edge : graph.edges) {
    if (!edge.has_surrogate_weight) continue;
    ++count;
    const PoseMatrix<d> information = graph.information(edge);
    for (int k = 0; k < pose_freedom<d>; ++k) {
      if (information(k, k) <= 0 && (k < d ? edge.weights.tau : edge.weights.kappa) > 0) {
        open |= 1U << k;
      }
    }
  }
  warnings.add(WarningKind::partial_information, count,
               "only measurements with no information on some axes",
               {" (", axis_names<d>(open),
                ") join parts of the graph; where nothing constrains those, they follow the "
                "measured values"},
               static_cast<double>(count));
}

/// Judged by a sample of the graph's matrices.
template <int d>
SPECSYNC_DETAIL_COLD void warn_of_lost_information(WarningLog& warnings, const PoseGraph<d>& input,
                                                   Terms terms) {
  const std::size_t total = input.size() + input.observations().size();
  constexpr std::size_t sample_size = 64;  // gives the share to about a tenth
  // Of an axis to its scalar weight: thirty times as precise.
  constexpr double lopsided_ratio = 1000;
  constexpr std::size_t one_in = 4;  // fewer lopsided measurements hardly move a map
  const std::size_t stride = (total / sample_size) | 1U;  // odd, since kinds often alternate
  std::size_t lost = 0;
  for (std::size_t k = 0; k < total; k += stride) {
    const Observation<d>* other =
        k < input.size() ? nullptr : &input.observations()[k - input.size()];
    const Information<d> information = other != nullptr ? other->information : input.information(k);
    const auto [kappa, tau] = other != nullptr ? other->weights : input.measurements()[k].weights;
    bool lopsided = false;
    for (int axis = terms == Terms::rotation ? d : 0; axis < pose_freedom<d>; ++axis) {
      lopsided =
          lopsided || information(axis, axis) > lopsided_ratio * (axis < d ? tau : 2 * kappa);
    }
    if (lopsided && (other == nullptr || other->kind != ObservationKind::direction_prior)) {
      lost += stride;
    }
  }
  lost = std::min(lost, total);
  warnings.add(WarningKind::information_lost, one_in * lost > total ? lost : 0,
               "scalar weights lose most of the information",
               {" of about ", 100 * lost / total,
                "% of the measurements; --full-information (full_information) uses all of it"});
  warnings.add(WarningKind::information_lost, input.unweighted_count(),
               "the information is ignored",
               {" for ", counted(input.unweighted_count(), "measurement"),
                " that add(measurement, information) left with weights of 1; add_weighted() takes "
                "the weights from the matrix"},
               1);
}

}  // namespace specsync::detail
