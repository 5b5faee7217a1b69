#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <string>
#include <vector>

#include "specsync/detail/model/chi_squared.hpp"
#include "specsync/detail/pipeline/free_directions.hpp"
#include "specsync/detail/pipeline/warnings.hpp"
#include "specsync/detail/robust/loss.hpp"

// What a component's graph and residuals say that the caller should know.

namespace specsync::detail {

template <int d>
SPECSYNC_DETAIL_COLD MeasurementError error_in_units(const Edge<d>& edge, const Placement<d>& at) {
  constexpr double degrees = 180 / 3.141592653589793;
  const Twist<d> error = error_of(edge, at);
  const double length = shift_of<d>(error).norm();
  if (edge.shape == Shape::direction) {
    return {0, 2 * degrees * std::asin(std::min(1.0, length / 2))};
  }
  const ObservationKind kind =
      edge.is_relative_pose() ? ObservationKind::relative_pose : edge.observation().kind;
  const bool is_point = is_of_landmark(kind) || kind == ObservationKind::position_prior;
  return {edge.weights.tau > 0 ? length : 0, is_point ? 0 : degrees * turn_of<d>(error).norm()};
}

template <int d>
SPECSYNC_DETAIL_COLD std::string name_of(const Edge<d>& edge) {
  const ObservationKind kind =
      edge.is_relative_pose() ? ObservationKind::relative_pose : edge.observation().kind;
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
/// or if it is turned by more than any noise explains.
template <int d>
SPECSYNC_DETAIL_COLD void warn_of_suspects(std::vector<Warning>& warnings,
                                           const Network<d>& network, const Placement<d>& at,
                                           const Vector& costs) {
  const Index stride = costs.size() / 128 + 1;
  auto sample = Vector::with_room(costs.size() / stride + 1);
  for (Index e = 0; e < costs.size(); e += stride) sample.push_back(costs[e]);
  const double usual = quantile(sample, 0.5);
  std::size_t count = 0;
  Index worst = 0;
  for (Index e = next_above(costs, 4 * usual, 0); e < costs.size();
       e = next_above(costs, 4 * usual, e + 1)) {
    const Edge<d>& edge = network.edges[e];
    // A turn of 60 degrees costs 2 kappa.
    const bool turned = costs[e] > 2 * edge.weights.kappa && edge.ties_rotations() &&
                        edge.cost(at.rotations.data(), nullptr) > 2 * edge.weights.kappa;
    if (edge.lent || (!turned && costs[e] < std::max(1000 * usual, 100.0))) continue;
    if (count++ == 0 || costs[e] > costs[worst]) worst = e;
  }
  if (count == 0 || network.edges.size() < network.nodes()) return;
  const MeasurementError error = error_in_units(network.edges[worst], at);
  warn(warnings, WarningKind::suspect_closures, count,
       {"the residuals point to false measurements (the worst misfit is at ",
        name_of(network.edges[worst]), ": ", error.metres, " m and ", error.degrees,
        " degrees); try --robust (robust.enabled)"});
}

template <int d>
SPECSYNC_DETAIL_COLD void warn_of_free_directions(std::vector<Warning>& warnings,
                                                  const Network<d>& network,
                                                  const FreeDirections<d>& free) {
  for (const auto& piece : free.pieces()) {
    const bool all_turns = piece.free_turns == turn_size<d>;
    std::string what = all_turns ? "rotation" : "";
    std::string rule = all_turns ? "has the identity rotation" : "";
    if constexpr (d == 3) {
      if (piece.free_turns == 1) {
        const auto rounded = [&](int k) { return std::round(100 * piece.axis[k]) / 100 + 0.0; };
        what = text("turn about the axis (", rounded(0), ", ", rounded(1), ", ", rounded(2), ")");
        rule = std::abs(piece.axis[2]) > 0.9 ? "has a heading of zero" : "is upright";
      }
    }
    if (free.lacks_position(piece)) {
      what = text("position", what.empty() ? "" : " and ", what);
      rule = text("is at the origin", rule.empty() ? "" : " and ", rule);
    }
    warn(warnings, WarningKind::free_direction, what.empty() ? 0 : 1,
         {"the priors and fixed vertices leave the map's ", what, " free; by convention pose ",
          network.ids[piece.first], " ", rule});
  }
}

/// Of the axes that edges with lent weights leave open.
template <int d>
SPECSYNC_DETAIL_COLD void warn_of_partial_information(std::vector<Warning>& warnings,
                                                      const Network<d>& network) {
  std::size_t count = 0;
  unsigned open = 0;
  for (const Edge<d>& edge : network.edges) {
    if (!edge.lent) continue;
    ++count;
    const PoseMatrix<d> information = network.information(edge);
    for (int k = 0; k < pose_freedom<d>; ++k) {
      if (information(k, k) <= 0 && (k < d ? edge.weights.tau : edge.weights.kappa) > 0) {
        open |= 1U << k;
      }
    }
  }
  warn(warnings, WarningKind::partial_information, count,
       {"only measurements with no information on some axes (", axis_names<d>(open),
        ") join parts of the graph; where nothing constrains those, they follow the measured "
        "values"});
}

/// By a sample of the graph's matrices: those with an axis that has a thousand times its scalar
/// weight.
template <int d>
SPECSYNC_DETAIL_COLD void warn_of_lost_information(std::vector<Warning>& warnings,
                                                   const PoseGraph<d>& graph, Terms terms) {
  const std::size_t total = graph.size() + graph.observations().size();
  const std::size_t stride = (total / 64) | 1U;
  std::size_t lost = 0;
  for (std::size_t k = 0; k < total; k += stride) {
    const Observation<d>* other =
        k < graph.size() ? nullptr : &graph.observations()[k - graph.size()];
    const Information<d> information = other != nullptr ? other->information : graph.information(k);
    const auto [kappa, tau] = other != nullptr ? other->weights : graph.measurements()[k].weights;
    bool lopsided = false;
    for (int axis = terms == Terms::rotation ? d : 0; axis < pose_freedom<d>; ++axis) {
      lopsided = lopsided || information(axis, axis) > 1000 * (axis < d ? tau : 2 * kappa);
    }
    if (lopsided && (other == nullptr || other->kind != ObservationKind::direction_prior)) {
      lost += stride;
    }
  }
  lost = std::min(lost, total);
  warn(warnings, WarningKind::information_lost, 4 * lost > total ? lost : 0,
       {"scalar weights lose most of the information of about ", 100 * lost / total,
        "% of the measurements; --full-information (full_information) uses all of it"});
}

}  // namespace specsync::detail
