#pragma once

#include "specsync/detail/gauge/free_motions.hpp"
#include "specsync/detail/spectral/schur_complement.hpp"

namespace specsync::detail {

/// What makes a Gauss-Newton matrix definite: it takes the place of all that no measurement says.
template <int d>
struct Gauge {
  FixedUnknowns fixed;
  Buffer<GaugePrior<d>> priors = {};
  double damping = 0;  ///< added to the diagonal, as a share of it
};

/// Fixes the twists that are no unknowns: a landmark's rotation, all translations if none is
/// measured, and the variables unless the cost has the residuals.
template <int d>
SPECSYNC_DETAIL_COLD FixedUnknowns absent_unknowns(const IndexedGraph<d>& graph,
                                                   bool has_translations, bool has_residuals) {
  FixedUnknowns fixed{Buffer<std::uint8_t>::zeros(graph.nodes(), graph.arena()),
                      has_translations && !has_residuals ? unknowns_from(0, d) : 0};
  for (int node = 0; node < graph.nodes(); ++node) {
    unsigned unknowns = graph.is_landmark(node) ? shift_unknowns<d> : pose_unknowns<d>;
    if (!has_translations) unknowns &= turn_unknowns<d>;
    if (const int k = node - graph.first_variable(); k >= 0) {
      unknowns = has_residuals ? graph.residuals->unknowns[k] : 0;
    }
    fixed.fix(node, pose_unknowns<d> & ~unknowns);
  }
  return fixed;
}

/// Priors on what is free, for a descent on a cost under those matrices.
template <int d>
SPECSYNC_DETAIL_COLD Buffer<GaugePrior<d>> gauge_priors(const SchurComplement<d>& form,
                                                        const FreeMotions<d>& free,
                                                        Matrices matrices) {
  if (free.dimension() == 0) return {};
  // Under whole matrices a turn may be free to first order only. A soft prior would let it creep.
  constexpr double firm = 1e9;
  // A residual may begin to pull at a shift, which would then creep too.
  return free.priors({(matrices == Matrices::scalar ? 1 : firm) * form.unit(),
                      (uses_residuals(form.graph(), matrices) ? firm : 1) *
                          typical_weight(form.graph(), &Weights::tau)});
}

template <int d>
Buffer<GaugePrior<d>> gauge_priors(const SchurComplement<d>& form, const Values<d>& at,
                                   Matrices matrices) {
  return gauge_priors(form, FreeMotions<d>(form.graph(), at, matrices), matrices);
}

/// Fixes the rigid motion of the whole at the nodes that are eliminated last. To those priors it
/// adds a weak one on each group of frames that no rotation measurement connects to the others.
template <int d>
SPECSYNC_DETAIL_COLD Gauge<d> descent_gauge(const SchurComplement<d>& form,
                                            const Buffer<GaugePrior<d>>& priors) {
  const IndexedGraph<d>& graph = form.graph();
  const Buffer<int>& order = form.pattern()->order();
  Gauge<d> gauge{absent_unknowns(graph, form.has_translations(), false), priors};
  for (const int node : form.anchors()) gauge.fixed.fix(node, unknowns_from(0, d));
  int last = graph.nodes() - 1;
  while (order[last] >= graph.frames()) --last;
  gauge.fixed.fix(order[last], unknowns_from(d, rotation_freedom<d>));

  DisjointSets sets = connected_sets(graph, JoinedBy::rotation);
  // Too weak to bend any edge, and yet above the roundoff of the frame's own block.
  constexpr double of_weakest_edge = 1e-9;
  constexpr double of_own_block = 1e-14;
  for (int i = 0; sets.count() - graph.points() > 1 && i < graph.frames(); ++i) {
    const double weight =
        of_weakest_edge * form.scales().weakest + of_own_block * form.scales().diagonal[i];
    PoseMatrix<d> hessian{};
    for (int k = d; k < pose_freedom<d>; ++k) hessian(k, k) = weight;
    if (sets.find(i) == i) gauge.priors.push_back({i, hessian});
  }
  return gauge;
}

inline constexpr double residual_damping = 1e-14;  ///< a little more than the roundoff of a factor

/// The same for a cost that has residuals. They may leave anything open, so all is damped. No step
/// has a reason to go far in such a direction.
template <int d>
SPECSYNC_DETAIL_COLD Gauge<d> residual_gauge(const IndexedGraph<d>& graph,
                                             const Buffer<GaugePrior<d>>& priors) {
  Gauge<d> gauge{absent_unknowns(graph, true, true), priors, residual_damping};
  gauge.fixed.fix(graph.world(), pose_unknowns<d>);
  return gauge;
}

/// Covariances are relative to the node `reference`, and in a piece that is adrift to its lowest
/// pose. `most` is the greatest information that a measurement has.
template <int d>
SPECSYNC_DETAIL_COLD Gauge<d> covariance_gauge(const IndexedGraph<d>& graph,
                                               const FreeMotions<d>& motions, int reference,
                                               Weights most) {
  constexpr double firm = 1e6;  // so that the priors add next to no variance of their own
  Gauge<d> gauge{absent_unknowns(graph, most.tau > 0, graph.residuals != nullptr),
                 motions.priors({firm * (most.kappa > 0 ? most.kappa : most.tau), most.tau})};
  gauge.fixed.fix(reference, unknowns_from(0, pose_freedom<d>));
  for (int piece = 0; piece < motions.pieces.count(); ++piece) {
    if (!motions[piece].is_adrift()) continue;
    gauge.fixed.fix(motions.pieces.lowest_pose(piece), unknowns_from(0, d));
    gauge.fixed.translation_invariant = 0;
  }
  return gauge;
}

}  // namespace specsync::detail
