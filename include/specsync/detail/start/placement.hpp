#pragma once

#include <array>

#include "specsync/detail/cost/informed_axes.hpp"
#include "specsync/detail/gauge/convention.hpp"
#include "specsync/detail/graph/indexing.hpp"

namespace specsync::detail {

/// The rigid motion that best fits one piece to the world, where scalar weights leave out some of
/// its priors. Under whole matrices that has no closed form, so it descends from rotations all over
/// SO(d). It moves the world and not the piece, which is one frame in place of thousands.
template <int d>
class Placement {
 public:
  /// `links` are the piece's edges to the world, which must be at the identity. `upright` is the
  /// piece's own frame, with the last axis up. The values are as before once run() returns.
  SPECSYNC_DETAIL_COLD Placement(const IndexedGraph<d>& links, int world, Values<d>& values,
                                 const Small<d, d>& upright)
      : all_(links.edges),
        sample_(sample_of(links)),
        chi2_(links, Matrices::where_left_out),
        world_(world),
        values_(values),
        upright_(upright) {}

  SPECSYNC_DETAIL_COLD Frame<d> run() {
    const Fit given{{}, chi2_.cost(all_, values_, nullptr)};
    const Small<d> centre = RigidInformation<d>(sample_, values_).centre;
    constexpr int headings = 4;
    Fit level;
    Fit tilted;
    for (int seed = 0; seed < (d == 2 ? headings : 6 * headings); ++seed) {
      const Small<d, d> rotation = upright_ * cube_rotation(seed);
      const Frame<d> world{rotation, centre - rotation * centre};
      if (seed < headings) level.improve(descend(sample_, world, Turning::about_vertical));
      if (d == 3 && std::min(level.cost, tilted.cost) > exact) {
        tilted.improve(descend(sample_, world, Turning::freely));
      }
    }
    Fit best = given;
    best.improve(descend(all_, level.world, Turning::about_vertical));
    // Fixes without height are met as well by a map that is upside down, or that is tilted to hide
    // its drift. So a map stays level unless tilting it takes away most of the misfit.
    constexpr double decisive_ratio = 2;
    for (const Frame<d>& world : {level.world, tilted.world, given.world}) {
      if (d == 2 || best.cost <= exact) break;
      Fit fit = descend(all_, world, Turning::freely);
      fit.cost *= decisive_ratio;
      best.improve(fit);
    }
    values_.set_frame(world_, {});
    return best.world.inverse();
  }

 private:
  static constexpr int size = pose_freedom<d>;
  /// A chi2 of which nothing is left to gain: a millionth of a standard deviation.
  static constexpr double exact = 1e-12;

  enum class Turning { about_vertical, freely };

  struct Fit {
    Frame<d> world;
    double cost = huge;

    /// Of two that roundoff alone sets apart, the first stays.
    void improve(const Fit& other) {
      constexpr double same_cost = 1e-6;
      if (is_finite(other.cost) && other.cost < (1 - same_cost) * cost - exact) *this = other;
    }
  };

  /// Evenly through each kind and rank, since one anchor or one height may decide.
  SPECSYNC_DETAIL_COLD static Buffer<Edge<d>> sample_of(const IndexedGraph<d>& links) {
    constexpr int per_class = 8;  // the outline of a drive
    constexpr int classes = observation_kinds * (size + 1);
    Buffer<int> class_of(links.edges.size());
    std::array<int, classes> members{};
    for (Index e = 0; e < class_of.size(); ++e) {
      const Edge<d>& edge = links.edges[e];
      class_of[e] = static_cast<int>(edge.kind()) * (size + 1) +
                    measured_axes(links, edge, Matrices::where_left_out);
      ++members[class_of[e]];
    }
    Buffer<Edge<d>> sample;
    std::array<int, classes> seen{};
    for (Index e = 0; e < class_of.size(); ++e) {
      if (seen[class_of[e]]++ % (members[class_of[e]] / per_class + 1) == 0) {
        sample.push_back(links.edges[e]);
      }
    }
    return sample;
  }

  /// The rotations of a square, or the 24 of a cube. The first four keep the last axis.
  SPECSYNC_DETAIL_COLD static Small<d, d> cube_rotation(int index) {
    const Small<d, d> quarter_turn = [] {
      RotationVector<d> axis{};
      axis[rotation_freedom<d> - 1] = 1;
      return from_quaternion(1, axis);
    }();
    auto rotation = Small<d, d>::identity();
    for (int k = 0; k < index % 4; ++k) rotation = quarter_turn * rotation;
    if constexpr (d == 3) {
      if (index / 4 % 2 == 1) rotation = from_quaternion(0, Small<3>{{1, 0, 0}}) * rotation;
      for (int k = 0; k < index / 8; ++k) {
        rotation = from_quaternion(1, Small<3>{{1, 1, 1}}) * rotation;
      }
    }
    return rotation;
  }

  /// Levenberg-Marquardt. Its first step only shifts, since the position may be far off.
  SPECSYNC_DETAIL_COLD Fit descend(const Buffer<Edge<d>>& links, const Frame<d>& world,
                                   Turning turning) {
    constexpr int max_steps = 30;       // ten do, unless the minimum is flat
    constexpr double tolerance = 0.02;  // enough to rank the seeds, and for a start
    constexpr double least_damping = 1e-12;
    constexpr double growth = 100;
    values_.set_frame(world_, world);
    Fit fit{world, chi2_.cost(links, values_, nullptr)};
    double damping = least_damping;
    Linearization<d> linearized;
    for (int k = 0; k < max_steps && damping < growth; ++k) {
      values_.set_frame(world_, fit.world);
      RigidInformation<d> model(links, values_);
      chi2_.linearize(links, values_, linearized);
      Twist<d> gradient{};
      for (Index e = 0; e < links.size(); ++e) {
        const Small<d> point = values_.to_point(links[e]);
        model.add(linearized[e].hessian, point);
        gradient += (links[e].from == world_ ? 1 : -1) *
                    adjoint_transport<d>(linearized[e].gradient, point - model.centre);
      }
      // The projector onto the twists that it may make.
      auto allowed = PoseMatrix<d>::identity();
      if (k == 0) allowed.set_part(d, d, Small<size - d, size - d>{});
      if constexpr (d == 3) {
        const Small<3> up = upright_.template part<3>(0, 2);
        if (k > 0 && turning == Turning::about_vertical) {
          allowed.set_part(d, d, times_transposed(up, up));
        }
      }
      const Twist<d> back = allowed * damped_solution<d>(allowed * model.hessian * allowed,
                                                         allowed * gradient, damping);
      const Small<d, d> turn = cayley(angular_part<d>(back));
      const Frame<d> moved =
          Frame<d>{turn, model.centre - turn * (model.centre - linear_part<d>(back))} * fit.world;
      values_.set_frame(world_, moved);
      const double cost = chi2_.cost(links, values_, nullptr);
      const bool has_settled =
          k > 0 && std::abs(cost - fit.cost) <= tolerance * fit.cost + square(exact);
      const bool is_better = is_finite(cost) && cost < fit.cost;
      if (is_better) fit = {moved, cost};
      if (has_settled) break;
      if (k > 0) damping = is_better ? std::max(least_damping, damping / growth) : damping * growth;
    }
    return fit;
  }

  const Buffer<Edge<d>>& all_;
  Buffer<Edge<d>> sample_;
  ChiSquared<d> chi2_;
  int world_;
  Values<d>& values_;
  Small<d, d> upright_;
};

/// A prior on one angle in space, as from a compass, is also met by any half turn about another
/// axis, whose rotation vector has no part in that angle. So it counts on all three here.
template <int d>
SPECSYNC_DETAIL_COLD IndexedGraph<d> with_whole_headings(const IndexedGraph<d>& links) {
  constexpr int angles = rotation_freedom<d>;
  return with_own_measurements<d>(links, [&](const Edge<d>& edge, Observation<d>& copy) {
    const PoseMatrix<d> informed = informed_errors(links, edge, Matrices::where_left_out);
    if (std::lround(informed.template part<angles, angles>(d, d).trace()) != 1) return;
    const double weight = from_eigen(copy.information).template part<angles, angles>(d, d).trace();
    for (int k = 0; k < angles * angles; ++k) {
      const int row = d + k % angles;
      const int col = d + k / angles;
      copy.information(row, col) += weight * ((row == col ? 1 : 0) - informed(row, col));
    }
  });
}

/// Fits each piece whose priors the scalar weights leave out. It leaves the world at the identity.
template <int d>
SPECSYNC_DETAIL_COLD void place_on_priors(const IndexedGraph<d>& graph, Values<d>& values) {
  if (!graph.has_world()) return;
  move_to_reference(graph, values);
  const WorldPieces<d> pieces(graph);
  // Up is where the last axis of the poses points on average.
  auto ups = Buffer<Small<d, d>>::zeros(pieces.count());
  for (int i = 0; i < graph.poses(); ++i) {
    ups[pieces.of(i)].set_part(0, d - 1,
                               (ups[pieces.of(i)] + values.rotation(i)).template part<d>(0, d - 1));
  }
  auto motions = Buffer<Frame<d>>::filled(pieces.count(), {});
  for (int piece = 0; piece < pieces.count(); ++piece) {
    const IndexedGraph<d> links = pieces.links(piece);
    if (count_weighted(links.edges, Weighting::left_out) == 0) continue;
    constexpr double tie_break = 1e-3;  // the lowest pose gives the heading
    const Small<d, d> upright =
        nearest_rotation(ups[piece] + tie_break * values.rotation(pieces.lowest_pose(piece)));
    const IndexedGraph<d> whole = with_whole_headings(links);
    motions[piece] = Placement<d>(whole, graph.world(), values, upright).run();
  }
  pieces.move(values, motions);
}

}  // namespace specsync::detail
