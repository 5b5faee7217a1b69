#pragma once

#include <algorithm>
#include <array>

#include "specsync/detail/start/methods.hpp"

namespace specsync::detail {

/// Solves each piece that relative poses join on its own. Then it moves one piece after the other
/// rigidly onto those before it, by their landmarks and priors. The world is one more piece, and so
/// is each landmark.
template <int d>
class PieceAlignment {
 public:
  SPECSYNC_DETAIL_COLD PieceAlignment(Method method, Problem<d>& problem)
      : graph_(problem.graph()), values_(Values<d>::identity(graph_)), piece_of_(graph_.nodes()) {
    IndexedGraph<d> relative = graph_;
    relative.edges.shrink_to(0);
    relative.residuals.reset();
    for (const Edge<d>& edge : graph_.edges) {
      if (edge.has_rotation() && !graph_.touches_world(edge)) relative.edges.push_back(edge);
    }
    DisjointSets sets = connected_sets(relative, JoinedBy::any);
    for (int node = 0; node < graph_.nodes(); ++node) piece_of_[node] = sets.find(node);
    for (const IndexedGraph<d>& piece : split_components(std::move(relative))) {
      if (piece.edges.empty()) break;
      Problem<d> own(piece, analyse(piece), problem.settings());
      // Chordal rotations are the cheapest that cannot localize.
      const bool chordal = method == Method::spectral && own.route() == Route::factored;
      Values<d> local = estimate_relative(chordal ? Method::chordal : method, own).values;
      own.fit(local);
      problem.note(own.arithmetic());
      for (int i = 0; i < piece.frames(); ++i) {
        values_.set_frame(graph_.node_of_pose(piece.ids()[i]), local.frame(i));
      }
      if (first_ == absent) first_ = graph_.node_of_pose(piece.ids()[0]);
    }
  }

  SPECSYNC_DETAIL_COLD Values<d> run() {
    const int n = graph_.nodes();
    Buffer<Link> links = links_of(graph_);
    for (Link& link : links) link = {piece_of_[link.from], piece_of_[link.to]};
    const Incidence touching(n, links);
    motions_ = Buffer<Frame<d>>::filled(n, {});
    placed_ = Buffer<bool>::zeros(n);
    auto joins = Buffer<int>::zeros(n);
    // The pieces by how many edges join them to those that are placed. Those with the most go
    // first.
    std::array<Buffer<int>, enough> waiting;
    for (Buffer<int>& stack : waiting) stack = Buffer<int>::with_room(n);
    waiting[0].push_back(std::max(first_, 0));
    for (int level = 0; level >= 0;) {
      if (waiting[level].empty()) {
        --level;
        continue;
      }
      const int piece = waiting[level].pop_back();
      if (placed_[piece]) continue;
      motions_[piece] = best_motion(piece, touching);
      placed_[piece] = true;
      for (const int e : touching[piece]) {
        const int other = links[e].from + links[e].to - piece;
        if (placed_[other] || joins[other] == enough) continue;
        joins[other] = other >= graph_.frames() ? enough : joins[other] + 1;
        waiting[joins[other] - 1].push_back(other);
        level = std::max(level, joins[other] - 1);
      }
    }
    for (int node = 0; node < n; ++node) values_.move(node, motions_[piece_of_[node]]);
    return std::move(values_);
  }

 private:
  /// Edges to placed pieces, beyond which more would hardly place a piece better.
  static constexpr int enough = 8;

  /// Kabsch's method, on the points and directions that the piece shares with placed ones.
  SPECSYNC_DETAIL_COLD Frame<d> best_motion(int piece, const Incidence& touching) const {
    Small<d, d> correlation{};
    Small<d> own_mean{};
    Small<d> other_mean{};
    double total = 0;
    for (const int e : touching[piece]) {
      const Edge<d>& edge = graph_.edges[e];
      const bool is_to = piece_of_[edge.to] == piece;
      const int other = piece_of_[is_to ? edge.from : edge.to];
      if (!placed_[other]) continue;
      if (edge.weights.kappa > 0) {
        const auto [a, b] = edge.template sides<d>();
        const Small<d, d> pair =
            times_transposed(values_.rotation(edge.from) * a, values_.rotation(edge.to) * b);
        correlation +=
            edge.weights.kappa * (motions_[other].rotation * (is_to ? pair : pair.transposed()));
      }
      if (edge.weights.tau == 0) continue;
      const Small<d> from = values_.from_point(edge);
      const Small<d> to = values_.to_point(edge);
      const Small<d> own_offset = (is_to ? to : from) - own_mean;  // Welford's running moments
      const Small<d> other_offset = motions_[other] * (is_to ? from : to) - other_mean;
      const double share = edge.weights.tau / (total += edge.weights.tau);
      correlation += edge.weights.tau * (1 - share) * times_transposed(other_offset, own_offset);
      own_mean += share * own_offset;
      other_mean += share * other_offset;
    }
    const Small<d, d> rotation = nearest_rotation(correlation);
    return {rotation, other_mean - rotation * own_mean};
  }

  const IndexedGraph<d>& graph_;
  Values<d> values_;
  Buffer<int> piece_of_;  ///< its lowest node
  int first_ = absent;    ///< the largest piece
  Buffer<Frame<d>> motions_;
  Buffer<bool> placed_;
};

}  // namespace specsync::detail
