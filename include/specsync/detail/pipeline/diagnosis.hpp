#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <string>

#include "specsync/detail/gauge/free_motions.hpp"
#include "specsync/detail/pipeline/warnings.hpp"
#include "specsync/detail/spectral/schur_complement.hpp"
#include "specsync/result.hpp"

// What a component's graph and residuals say that the caller should know.

namespace specsync::detail {

inline constexpr double degrees_per_radian = 180 / pi;

using CountsBySensor = std::array<std::size_t, sensors>;

template <int d>
SPECSYNC_DETAIL_COLD MeasurementError error_in_units(const Edge<d>& edge, const Values<d>& at) {
  const Twist<d> error = error_of(edge, at);
  const double length = linear_part<d>(error).norm();
  if (edge.shape == Shape::direction) {
    return {0, 2 * degrees_per_radian * std::asin(std::min(1.0, length / 2))};
  }
  const ObservationKind kind = edge.kind();
  const bool is_point = is_of_landmark(kind) || kind == ObservationKind::position_prior;
  return {edge.weights.tau > 0 || edge.weighting == Weighting::left_out ? length : 0,
          is_point ? 0 : degrees_per_radian * angular_part<d>(error).norm()};
}

/// Of one that is no proxy.
template <int d>
SPECSYNC_DETAIL_COLD std::string name_of(const Edge<d>& edge) {
  const ObservationKind kind = edge.kind();
  return text(is_prior(kind) ? "world" : text(edge.measurement->from), " -> ",
              is_of_landmark(kind) ? "landmark " : "", edge.measurement->to);
}

template <int d>
SPECSYNC_DETAIL_COLD std::string name_of(const IndexedGraph<d>& graph, const Edge<d>& edge) {
  if (!edge.is_proxy()) return name_of(edge);
  return (*graph.residuals)[edge].residual->describe((*graph.residuals)[edge].handle);
}

/// If a kind of sensor has lost most of its measurements that were in doubt.
SPECSYNC_DETAIL_COLD inline void warn_if_most_rejected(WarningLog& warnings, std::size_t sensor,
                                                       std::size_t lost, std::size_t doubted) {
  const char* name = plural_name_of(sensor);
  warnings.add_about(WarningKind::most_rejected, 2 * lost > doubted ? lost : 0, name,
                     {"most ", name, " were rejected (", lost, " of ", doubted,
                      "); check their information and the front end"});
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

/// "rotation", "turn about the axis (0, 0, 1)", "position along (1, 0)".
template <int size>
SPECSYNC_DETAIL_COLD std::string name_of(const Subspace<size>& space, const char* all,
                                         const char* one, const char* all_but_one) {
  if (space.dimension == 0 || space.dimension == size) return space.dimension == 0 ? "" : all;
  std::string name = text(space.dimension == 1 ? one : all_but_one, " (");
  double largest = 0;
  for (int k = 0; k < size; ++k) {
    largest = std::abs(space.axis[k]) > std::abs(largest) ? space.axis[k] : largest;
  }
  for (int k = 0; k < size; ++k) {
    name = text(name, std::round(std::copysign(100, largest) * space.axis[k]) / 100 + 0.0,
                k + 1 < size ? ", " : ")");
  }
  return name;
}

template <int size>
std::string name_of_turns(const Subspace<size>& turns) {
  return name_of(turns, "rotation", "turn about the axis", "tilt against the axis");
}

template <int d>
SPECSYNC_DETAIL_COLD void warn_of_free_directions(WarningLog& warnings,
                                                  const SchurComplement<d>& form,
                                                  const FreeMotions<d>& motions,
                                                  const Values<d>& at) {
  const IndexedGraph<d>& graph = form.graph();
  const auto by_proxies = graph.residuals ? std::make_unique<FreeMotions<d>>(graph, at) : nullptr;
  for (int piece = 0; piece < motions.pieces.count(); ++piece) {
    const Freedom<d>& free = motions[piece];
    const int lowest = motions.pieces.lowest_pose(piece);
    const int shifts = form.has_translations() ? free.shifts.dimension : 0;
    std::string what = name_of_turns(free.turns);
    std::string rule;
    constexpr double unturned = 1e-6;
    if (free.turns.dimension > 0 &&
        (free.conventional_turn(at.rotation(lowest)) - Small<d, d>::identity()).norm() < unturned) {
      const bool is_heading = free.turns.dimension == 1 && free.turns.axis_is_vertical();
      rule = free.turns.dimension == rotation_freedom<d> ? "has the identity rotation"
             : is_heading                                ? "has a heading of zero"
                                                         : "is upright";
    }
    if (shifts > 0) {
      what = text(name_of(free.shifts, "position", "position along", "position across"),
                  what.empty() ? "" : " and ", what);
      const Small<d> position = at.translation(lowest) + graph.origin;
      const bool is_zero = !graph.residuals || (free.shifts.projector * position).norm() < unturned;
      if (is_zero) {
        rule = text(shifts == d ? "is at the origin" : "has zero for that position",
                    rule.empty() ? "" : " and ", rule);
      }
    }
    if (!rule.empty()) rule = text("; by convention pose ", graph.ids()[lowest], " ", rule);
    warnings.add(WarningKind::free_direction, what.empty() ? 0 : 1,
                 "the priors and fixed vertices leave the map's ", {what, " free", rule},
                 free.dimension());
    if (free.turns.dimension == rotation_freedom<d>) continue;
    // That is judged by the proxies, which will not do if they miss what the residuals say.
    if (by_proxies && (*by_proxies)[piece].turns.dimension != free.turns.dimension) continue;
    const auto loose = loose_motions(motions.pieces.links(piece), at).turns;
    warnings.add(WarningKind::free_direction, loose.dimension > free.turns.dimension ? 1 : 0,
                 "the priors hardly determine the map's ",
                 {name_of_turns(loose),
                  ", so their noise may have decided it; a prior on gravity or on a rotation would "
                  "mend that"});
  }
}

/// Of the axes that edges with surrogate weights leave unmeasured.
template <int d>
SPECSYNC_DETAIL_COLD void warn_of_partial_information(WarningLog& warnings,
                                                      const IndexedGraph<d>& graph) {
  const std::size_t count = count_weighted(graph.edges, Weighting::surrogate);
  unsigned open = 0;
  for (Index e = 0; e < graph.edges.size() && count > 0; ++e) {
    const Edge<d>& edge = graph.edges[e];
    if (edge.weighting != Weighting::surrogate) continue;
    const PoseMatrix<d> information = graph.information(edge);
    for (int k = 0; k < pose_freedom<d>; ++k) {
      if (information(k, k) <= 0 && (k < d ? edge.weights.tau : edge.weights.kappa) > 0) {
        open |= 1U << k;
      }
    }
  }
  warnings.add(WarningKind::partial_information, count,
               "only measurements with no information on some axes",
               {open == 0 ? "" : text(" (", axis_names<d>(open), ')'),
                " join parts of the graph; where nothing constrains those, they follow the "
                "measured values"},
               static_cast<double>(count));
}

/// The measurements that values fitted by the isotropic cost do not honour, though they have
/// weights.
template <int d>
SPECSYNC_DETAIL_COLD std::size_t count_misrepresented(const SchurComplement<d>& form,
                                                      const Values<d>& at, double negligible_cost) {
  const IndexedGraph<d>& graph = form.graph();
  constexpr double light = 100;  // a weight this many times below the typical has no say
  // Thirty standard deviations, by its matrix and by a typical measurement's weights.
  constexpr double gross = 1000;
  const Weights typical{form.unit(), typical_weight(graph, &Weights::tau)};
  std::size_t ignored = 0;
  std::size_t surrogates = 0;
  double on_open_axes = 0;
  for (const Edge<d>& edge : graph.edges) {
    const auto [kappa, tau] = edge.weights;
    if (edge.weighting == Weighting::surrogate) {
      // Its weight must not have pulled on an axis that it says nothing of.
      Twist<d> open = error_of(edge, at);
      open -= informed_errors(graph, edge, Matrices::whole) * open;
      on_open_axes += open.dot(scalar_information(edge) * open);
      ++surrogates;
    } else if ((kappa > 0 && light * kappa < typical.kappa) ||
               (tau > 0 && light * tau < typical.tau)) {
      // One very poor axis must not have cost the others their say.
      Edge<d> as_typical = edge;
      as_typical.weights = {kappa > 0 ? typical.kappa : 0, tau > 0 ? typical.tau : 0};
      const auto cost_of = [&](const Edge<d>& each) {
        return each.cost(at.rotations.data(), at.translations.data());
      };
      const double typical_cost = cost_of(as_typical);
      if (typical_cost <= gross) continue;
      const double limit = gross * std::max(1.0, cost_of(edge));
      if (typical_cost <= limit) continue;
      ignored += chi2_of(edge, graph.information(edge), at) > limit ? 1 : 0;
    }
  }
  return ignored + (on_open_axes > negligible_cost ? surrogates : 0);
}

/// Judged by a sample of the graph's matrices.
template <int d>
SPECSYNC_DETAIL_COLD void warn_of_lost_information(WarningLog& warnings, const FactorList<d>& input,
                                                   Terms terms) {
  const std::size_t total = input.edges();
  constexpr std::size_t sample_size = 64;  // gives the share to about a tenth
  // Of an axis to its scalar weight: thirty times as precise.
  constexpr double lopsided_ratio = 1000;
  constexpr std::size_t one_in = 4;  // fewer lopsided measurements hardly move a map
  const std::size_t stride = (total / sample_size) | 1U;  // odd, since kinds often alternate
  std::size_t lost = 0;
  for (std::size_t k = 0; k < total; k += stride) {
    const Edge<d> edge = input.edge(static_cast<int>(k));
    const Information<d> information = input.store.information(input.slot(edge.source));
    const auto [kappa, tau] = edge.weights;
    bool lopsided = false;
    for (int axis = terms == Terms::rotation ? d : 0; axis < pose_freedom<d>; ++axis) {
      lopsided =
          lopsided || information(axis, axis) > lopsided_ratio * (axis < d ? tau : 2 * kappa);
    }
    if (lopsided && edge.shape != Shape::direction) {
      lost += stride;
    }
  }
  lost = std::min(lost, total);
  warnings.add(WarningKind::information_lost, one_in * lost > total ? lost : 0,
               "scalar weights lose most of the information",
               {" of about ", 100 * lost / total,
                "% of the measurements; --full-information (full_information) uses all of it"});
  warnings.add(WarningKind::information_lost, input.store.unweighted_count(),
               "the information is ignored",
               {" for ", counted(input.store.unweighted_count(), "measurement"),
                " that add(measurement, information) left with weights of 1; add_weighted() takes "
                "the weights from the matrix"},
               1);
}

}  // namespace specsync::detail
