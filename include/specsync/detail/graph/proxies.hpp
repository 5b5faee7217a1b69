#pragma once

#include <vector>

#include "specsync/detail/factors/edge_model.hpp"
#include "specsync/detail/factors/residual_fit.hpp"
#include "specsync/detail/graph/components.hpp"

// The spectral start needs a quadratic cost. Many residuals say no more of their poses than a
// relative pose, a sighting or a prior could, once their variables are at their initial values.
// That *proxy* is found by solving the residual, so the caller need not know of it.

namespace specsync::detail {

/// Of a matrix that was computed. A block that is singular but for roundoff has the weight 0.
template <int d>
SPECSYNC_DETAIL_COLD Weights scalar_weights_of(const Information<d>& information) {
  constexpr double roundoff = 1e-10;  // of a diagonal entry
  const auto is_whole = [&](int first, int count) {
    PoseMatrix<d> trial = PoseMatrix<d>::identity();
    for (int k = 0; k < count * count; ++k) {
      const int row = first + k % count;
      const int col = first + k / count;
      trial(row, col) = (row == col ? 1 - roundoff : 1) * information(row, col);
    }
    return factor_in_place(trial.values, pose_freedom<d>);
  };
  return {is_whole(d, rotation_freedom<d>) ? rotation_weight<d>(information).value_or(0) : 0,
          is_whole(0, d) ? translation_weight<d>(information).value_or(0) : 0};
}

/// The observation that says of one argument what a residual does, at the fit of that argument and
/// with the end that it is seen from at the identity.
template <int d>
SPECSYNC_DETAIL_COLD Observation<d> observation_like(const ArgumentFit<d>& fit,
                                                     ObservationKind kind) {
  constexpr int angles = rotation_freedom<d>;
  constexpr double roundoff = 1e-10;  // of the information, as a share of its block's
  // The lever is the point at which shifts and turns are least coupled, as an antenna is.
  const auto of_shifts = fit.hessian.template part<d, d>(0, 0);
  const double unit = 1 / (of_shifts.trace() + tiny);
  Small<d * angles, d> couplings;
  Small<d * angles> coupling;
  (unit * fit.hessian.template part<d, angles>(0, d)).store(coupling.values);
  for (int k = 0; k < d; ++k) {
    (unit * of_shifts * lever(Small<d, d>::identity().template part<d>(0, k)))
        .store(&couplings(0, k));
  }
  const Small<d> arm =
      inverse(couplings.transposed() * couplings + Small<d, d>::identity(roundoff)) *
      (couplings.transposed() * coupling);
  PoseMatrix<d> hessian =
      times_transport<d>(times_transport<d>(fit.hessian, -1 * arm).transposed(), -1 * arm);

  const double of_turns = fit.hessian.template part<angles, angles>(d, d).trace();
  const bool turns = hessian.template part<angles, angles>(d, d).trace() > roundoff * of_turns;
  const Small<d, d> rotation = turns ? fit.value.rotation : Small<d, d>::identity();
  hessian = in_rotated_axes<d>(rotation.transposed(), hessian);
  for (int k = 0; k < pose_freedom<d>; ++k) {
    if (hessian(k, k) > roundoff * (k < d ? of_shifts.trace() : of_turns)) continue;
    for (int other = 0; other < pose_freedom<d>; ++other) hessian(k, other) = hessian(other, k) = 0;
  }
  Observation<d> proxy;
  proxy.kind =
      kind == ObservationKind::pose_prior && !turns ? ObservationKind::position_prior : kind;
  rotation.store(proxy.rotation.data());
  (fit.value.translation + arm).store(proxy.translation.data());
  (fit.value.rotation.transposed() * arm).store(proxy.lever.data());
  (0.5 * (hessian + hessian.transposed())).store(proxy.information.data());
  proxy.weights = scalar_weights_of<d>(proxy.information);
  return proxy;
}

/// Appends a proxy to a graph's other edges for each residual.
template <int d>
class Proxies {
 public:
  /// The graph has all its nodes. The proxies point into this.
  SPECSYNC_DETAIL_COLD Proxies(const IndexedGraph<d>& graph, const ResidualTable<d>& table,
                               Buffer<Edge<d>>& edges)
      : graph_(graph),
        table_(table),
        edges_(edges),
        first_(edges.size()),
        observations_(table.entries.size()) {
    for (int k = 0; k < table.entries.size(); ++k) {
      Edge<d> edge{graph.world(),     graph.world(),          {0, 0},
                   &observations_[k], table.first_source + k, Shape::mounted};
      edge.origin = Origin::loose_proxy;
      observations_[k].weights = edge.weights;
      const Ends ends = ends_of(edge);
      if (ends.to != absent) set_ends(edge, ends);
      if (is_summary(edge)) {
        stand_in_for_summary(edge);
      } else if (table.is_free_similarity(edge)) {
        stand_in_for_similarity(edge);
      } else if (ends.are_all && is_like_an_edge(edge, ends)) {
        stand_in(edge, fit(edge, ends, {}, {}, Accuracy::rough));
      }
      edges.push_back(edge);
    }
    join_the_rest();
  }

  SPECSYNC_DETAIL_COLD ~Proxies() = default;

 private:
  /// Two of a residual's arguments.
  struct Ends {
    int from = absent;     ///< a pose, or else the world
    int to = absent;       ///< a variable only if all else is fixed
    bool are_all = false;  ///< of its poses and landmarks that are not fixed
  };

  /// Residuals of one type with as many ends are alike.
  struct Finding {
    const void* type;
    bool is_prior;
    bool is_like_an_edge;
  };

  int node_of(const Edge<d>& edge, int argument) const {
    return argument == absent ? graph_.world() : table_.nodes_of(edge).first[argument];
  }

  Observation<d>& observation_of(const Edge<d>& edge) {
    return observations_[edge.source - table_.first_source];
  }

  /// Given `apart`, the last end that those sets keep apart from the first is preferred.
  SPECSYNC_DETAIL_COLD Ends ends_of(const Edge<d>& edge, DisjointSets* apart = nullptr) const {
    Ends ends;
    int count = 0;
    const auto arguments = static_cast<int>(table_.nodes_of(edge).size());
    for (int k = 0; k < arguments; ++k) {
      const int node = node_of(edge, k);
      count += node >= 0 && node < graph_.first_variable() ? 1 : 0;
      if (node >= 0 && node < graph_.poses() && ends.from == absent) ends.from = k;
    }
    if (count < 2) ends.from = absent;
    for (int k = 0; k < arguments; ++k) {
      const int node = node_of(edge, k);
      if (node < 0 || k == ends.from || (count > 0 && node >= graph_.first_variable())) continue;
      if (apart == nullptr || apart->find(node) != apart->find(node_of(edge, ends.from))) {
        ends.to = k;
      }
    }
    ends.are_all = count == (ends.from == absent ? 1 : 2);
    return ends;
  }

  ObservationKind kind_of(const Edge<d>& edge) const {
    if (edge.to >= graph_.frames()) {
      return graph_.is_world(edge.from) ? ObservationKind::landmark_prior
                                        : ObservationKind::sighting;
    }
    return graph_.is_world(edge.from) ? ObservationKind::pose_prior
                                      : ObservationKind::relative_pose;
  }

  void set_ends(Edge<d>& edge, Ends ends) {
    edge.from = node_of(edge, ends.from);
    edge.to = node_of(edge, ends.to);
    edge.shape = edge.to >= graph_.frames() ? Shape::point : Shape::mounted;
    observation_of(edge).kind = kind_of(edge);
  }

  SPECSYNC_DETAIL_COLD void stand_in(Edge<d>& edge, const ArgumentFit<d>& found) {
    const Observation<d>& proxy = observation_of(edge) = observation_like(found, kind_of(edge));
    edge.weights = proxy.weights;
    if (from_eigen(proxy.information).trace() > 0) edge.origin = Origin::proxy;
  }

  SPECSYNC_DETAIL_COLD void stand_in_for_similarity(Edge<d>& edge) {
    const Frame<d>& scale = table_.initial_values[node_of(edge, 1) - graph_.first_variable()];
    observation_of(edge) = table_.scaling->proxy_of(*table_[edge].residual, scale.translation[0]);
    edge.weights = observation_of(edge).weights;
    edge.origin = Origin::proxy;
  }

  bool is_summary(const Edge<d>& edge) const {
    return table_[edge].residual->references() != nullptr;
  }

  /// It places its first argument, as seen from its last or else from the world.
  SPECSYNC_DETAIL_COLD void stand_in_for_summary(Edge<d>& edge) {
    const Residual<d>& summary = *table_[edge].residual;
    const Frame<d>* references = summary.references();
    const int last = summary.type.arguments - 1;
    if (node_of(edge, 0) < 0 || is_variable(summary[0].kind)) return;
    const bool is_seen =
        last > 0 && summary[last].kind == NodeKind::pose && node_of(edge, last) >= 0;
    set_ends(edge, {is_seen ? last : absent, 0});
    const OwnResidualModel<d> model(summary, nullptr);
    model.linearize({}, [&](int k) { return references[k]; });
    const Frame<d> back = is_seen ? references[last].inverse() : Frame<d>{};
    stand_in(edge,
             {back * references[0], 0, in_rotated_axes<d>(back.rotation, model.hessian(0, 0))});
  }

  /// With the other poses and landmarks at `from`, or beside a fixed one. The fit begins `start`
  /// away.
  SPECSYNC_DETAIL_COLD ArgumentFit<d> fit(const Edge<d>& edge, Ends ends, Frame<d> from,
                                          const Frame<d>& start, Accuracy accuracy) const {
    for (const int node : table_.nodes_of(edge)) {
      if (node < 0 && ends.from == absent) from = table_.constants[~node];
    }
    const auto value_of = [&](int k) {
      const int node = node_of(edge, k);
      if (node < 0) return table_.constants[~node];
      if (node >= graph_.first_variable()) {
        return table_.initial_values[node - graph_.first_variable()];
      }
      const Frame<d> value = k == ends.to ? from * start : from;
      return graph_.is_landmark(node) ? Frame<d>{Small<d, d>::identity(), value.translation}
                                      : value;
    };
    return fit_argument<d>(*table_[edge].residual, ends.to, value_of, accuracy);
  }

  /// Whether the proxy from one fit is met by another, from elsewhere. That of a range is not.
  SPECSYNC_DETAIL_COLD bool is_like_an_edge(Edge<d> edge, Ends ends) {
    const void* type = &table_[edge].residual->type;
    const bool is_prior = ends.from == absent;
    for (const Finding& finding : findings_) {
      if (finding.type == type && finding.is_prior == is_prior) return finding.is_like_an_edge;
    }
    const ArgumentFit<d> first = fit(edge, ends, {}, {}, Accuracy::fine);
    const Observation<d> proxy = observation_like(first, kind_of(edge));
    if (from_eigen(proxy.information).trace() == 0) return false;
    constexpr Small<6> anywhere{{-2.3, 3.1, -1.2, 0.5, -0.4, 0.7}};
    const Frame<d> away = retract<d>({}, anywhere.template part<pose_freedom<d>>(0));
    Values<d> values;
    values.push_back(is_prior ? Frame<d>{} : away);
    const ArgumentFit<d> second = fit(edge, ends, values.frame(0), away, Accuracy::fine);
    values.push_back(second.value);
    edge.from = 0;
    edge.to = 1;
    edge.measurement = &proxy;
    const Twist<d> error = error_of(edge, values);
    constexpr double met = 1e-6;  // the square of an error, in metres or radians
    const PoseMatrix<d> information = from_eigen(proxy.information);
    // A bearing is met all along its ray, but what it says in metres depends on a made-up depth.
    // What a range of zero says depends on a made-up direction.
    constexpr double same_weight = 0.01;
    const auto of_shifts = first.hessian.template part<d, d>(0, 0);
    const PoseMatrix<d> again = in_rotated_axes<d>(values.rotation(0).transposed(), second.hessian);
    const bool has_made_up_weight =
        (edge.shape == Shape::point || proxy.weights.tau == 0) &&
        (again.template part<d, d>(0, 0) - of_shifts).norm() >
            same_weight * of_shifts.trace() + epsilon * information.trace();
    findings_.push_back(
        {type, is_prior,
         !has_made_up_weight && error.dot(information * error) < met * information.trace()});
    return findings_.back().is_like_an_edge;
  }

  /// Where only the other residuals join two parts, or a part to the world, one of them places it.
  /// Such edges form no loop but through the world.
  SPECSYNC_DETAIL_COLD void join_the_rest() {
    Weights typical{0, 0};
    for (const Edge<d>& edge : edges_) {
      if (typical.kappa == 0) typical.kappa = edge.weights.kappa;
      if (typical.tau == 0) typical.tau = edge.weights.tau;
    }
    typical = {typical.kappa > 0 ? typical.kappa : 1, typical.tau > 0 ? typical.tau : 1};
    DisjointSets sets(graph_.nodes());
    for (const bool to_world : {false, true}) {
      for (const Edge<d>& edge : edges_) {
        if (graph_.touches_world(edge) == to_world && edge.origin != Origin::loose_proxy) {
          sets.join(edge.from, edge.to);
        }
      }
      for (Index e = first_; e < edges_.size(); ++e) {
        Edge<d>& edge = edges_[e];
        if (graph_.touches_world(edge) != to_world || edge.to >= graph_.first_variable() ||
            edge.origin != Origin::loose_proxy || is_summary(edge)) {
          continue;
        }
        const Ends ends = ends_of(edge, &sets);
        if (ends.to == absent || (to_world && !ends.are_all)) continue;
        set_ends(edge, ends);
        sets.join(edge.from, edge.to);
        const ArgumentFit<d> found = fit(edge, ends, {}, {}, Accuracy::fine);
        Observation<d>& proxy = observation_of(edge);
        found.value.rotation.store(proxy.rotation.data());
        found.value.translation.store(proxy.translation.data());
        // An IMU's turn is known without its velocity, and must not yield to the made-up shift.
        const double kappa = observation_like(found, proxy.kind).weights.kappa;
        proxy.weights = {edge.has_rotation() ? std::max(kappa, typical.kappa) : 0, typical.tau};
        edge.weights = proxy.weights;
        proxy.information = isotropic_information<d>(edge.weights);
      }
    }
  }

  const IndexedGraph<d>& graph_;
  const ResidualTable<d>& table_;
  Buffer<Edge<d>>& edges_;
  Index first_;  ///< of the proxies among those
  std::vector<Observation<d>> observations_;
  Buffer<Finding> findings_;
};

}  // namespace specsync::detail
