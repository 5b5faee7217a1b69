#pragma once

#include <algorithm>
#include <map>
#include <optional>
#include <utility>
#include <vector>

#include "specsync/detail/summary/blanket.hpp"
#include "specsync/detail/summary/factor_descent.hpp"
#include "specsync/detail/summary/recovered.hpp"

namespace specsync::detail {

/// Ordinary measurements that say about what a blanket knows: a tree among the neighbours, and such
/// further edges and priors as are worth their price. A prior moves to a neighbour with a lever
/// arm, and keeps its kind.
template <int d>
class SparseSummary {
 public:
  static constexpr int size = pose_freedom<d>;

  /// `degrees` counts, by member, the terms that are not the blanket's.
  SPECSYNC_DETAIL_COLD SparseSummary(const Blanket<d>& blanket, Buffer<int> degrees)
      : blanket_(blanket),
        degrees_(std::move(degrees)),
        new_edges_(Buffer<int>::zeros(degrees_.size())),
        at_(blanket.values),
        descent_(blanket.system, blanket.first_row, blanket.first_motion + size) {}
  SPECSYNC_DETAIL_COLD ~SparseSummary() = default;

  /// Nothing if such measurements cannot say all, as of a variable.
  SPECSYNC_DETAIL_COLD std::optional<std::vector<Term<d>>> run() {
    for (int member = blanket_.first_neighbour; member < members(); ++member) {
      if (blanket_.node_of(member).kind == NodeKind::variable) return std::nullopt;
      if (is_pose(member)) poses_.push_back(member);
    }
    take_parts();
    offer_pairs();
    offer_scales();
    const Buffer<int> order = descent_.by_certainty();
    for (const int k : order) {  // which makes Chow and Liu's tree
      if (candidates_[k].from != world && has_room(k) && descent_.choose_if_new(k)) note_chosen(k);
    }
    if (!descent_.complete()) return std::nullopt;
    for (const int k : order) {
      if (has_room(k) && descent_.choose_if_worth(k, price_of(k))) note_chosen(k);
    }
    std::vector<Term<d>> terms;
    for (const FactorDescent::Choice& choice : descent_.finish()) terms.push_back(term_of(choice));
    return terms;
  }

 private:
  static constexpr int world = Blanket<d>::world;

  /// It is met where the blanket is linearized.
  struct Candidate {
    int from;
    int to;
    Observation<d> observation;
    PoseMatrix<d> rows;  ///< orthonormal or zero: the errors that it may have information on
    std::optional<MeasuredSimilarity<d>> similarity = std::nullopt;  ///< in the place of those two
  };

  int members() const { return static_cast<int>(blanket_.members.size()); }
  int count() const { return static_cast<int>(candidates_.size()); }
  bool is_pose(int member) const { return blanket_.node_of(member).kind == NodeKind::pose; }
  bool is_scale(int member) const { return blanket_.node_of(member).kind == NodeKind::scale; }
  bool is_scaled(int member) const { return blanket_.scale_of(member) != absent; }
  double log_scale_of(int pose) const { return at_.translation(blanket_.scale_of(pose))[0]; }
  bool joins_poses(int k) const {
    return is_pose(candidates_[k].from) && is_pose(candidates_[k].to);
  }

  /// Else a pose that is next to go would inherit an edge to every place that its robot has passed.
  bool has_room(int k) const {
    constexpr int most_new_edges = 3;  // with two, variances come out half as large again
    const int most = std::max(new_edges_[candidates_[k].from], new_edges_[candidates_[k].to]);
    return !descent_.is_chosen(k) && (!joins_poses(k) || most < most_new_edges);
  }

  void note_chosen(int k) {
    for (const int end : {candidates_[k].from, candidates_[k].to}) {
      ++degrees_[end];
      new_edges_[end] += joins_poses(k) ? 1 : 0;
    }
  }

  /// What one more must gain. That rises so steeply with the edges that its ends have already, that
  /// a place which is visited for ever comes to about six for each pose.
  double price_of(int k) const {
    constexpr double least = 1e-3;  // as of a variance that is 5% too large
    const Candidate& own = candidates_[k];
    const double degree =
        std::max(1, std::min(degrees_[own.from == world ? own.to : own.from], degrees_[own.to]));
    return least * degree * degree * degree;
  }

  /// It offers the priors, and chooses an heir for each earlier summary among the neighbours. To
  /// fit those anew at every visit would add up the errors of the fits.
  SPECSYNC_DETAIL_COLD void take_parts() {
    for (const typename Blanket<d>::Part& part : blanket_.parts) {
      const int prior = part.is_grounded ? offer_priors_like(part) : absent;
      const bool is_ordinary = !part.residual || part.residual->similarity() != nullptr;
      const bool stays = part.is_summary && is_ordinary &&
                         std::count(part.nodes.begin(), part.nodes.end(), Blanket<d>::dropped) == 0;
      const int other = part.nodes[part.nodes.size() / 2];
      if (!stays || (prior == absent && (part.nodes[0] == world || is_scale(other)))) continue;
      descent_.inherit(prior != absent ? prior : offer_pair(part.nodes[0], other), part.rows);
      for (const int end : part.nodes) ++degrees_[end];
    }
  }

  /// The poses that are nearest to a member, but for itself.
  SPECSYNC_DETAIL_COLD Buffer<int> poses_around(int member, Index most) const {
    Vector distances;
    for (const int pose : poses_) {
      distances.push_back((at_.translation(pose) - at_.translation(member)).norm());
    }
    Buffer<int> nearest;
    for (const int k : ascending_order(distances)) {
      if (poses_[k] != member && nearest.size() < most) nearest.push_back(poses_[k]);
    }
    return nearest;
  }

  /// It may have information on those of the body's axes.
  SPECSYNC_DETAIL_COLD void offer(int from, int to, Observation<d> observation, unsigned axes) {
    Edge<d> edge = edge_of(observation, absent);
    edge.from = from;
    edge.to = to;
    PoseMatrix<d> rows{};
    for (int k = 0; k < size; ++k) rows(k, k) = axes >> k & 1U;
    if (observation.kind == ObservationKind::position_prior && axes != shift_unknowns<d>) {
      rows.set_part(0, 0, times_transposed(rows.template part<d, d>(0, 0), at_.rotation(to)));
    }
    Dense jacobian(size, blanket_.columns());
    blanket_.add_rows(edge, rows, jacobian, 0);
    descent_.offer(jacobian);
    observation.from = blanket_.node_of(from).id;
    observation.to = blanket_.node_of(to).id;
    candidates_.push_back({from, to, observation, rows});
  }

  /// Without information it has that of the identity, on the errors that it may have any on.
  SPECSYNC_DETAIL_COLD Term<d> similarity_term(const Candidate& own, Dense information = {},
                                               const Dense& pull = Dense(size + 1, 1)) const {
    if (information.rows() == 0) {
      information = Dense(size + 1, size + 1);
      for (int k = 0; k <= size; ++k) information(k, k) = own.similarity->informed >> k & 1U;
    }
    Term<d> term;
    for (const int pose : {own.from, own.to}) {
      if (pose == world) continue;
      for (const int end : {pose, blanket_.scale_of(pose)}) {
        term.nodes.push_back(blanket_.members[end].node);
      }
    }
    term.residual =
        blanket_.scaling()->summary_like(blanket_.node_of(own.from).id, blanket_.node_of(own.to).id,
                                         *own.similarity, information, pull);
    return term;
  }

  SPECSYNC_DETAIL_COLD void offer(int from, int to, const MeasuredSimilarity<d>& met) {
    candidates_.push_back({from, to, {}, {}, met});
    descent_.offer(blanket_.rows_of(similarity_term(candidates_.back())));
  }

  /// A prior on a pose that has a scale, at that point of the world.
  SPECSYNC_DETAIL_COLD void offer_scaled_prior(int pose, const Small<d>& point, unsigned informed) {
    const Small<d> arm = at_.rotation(pose).transposed() * (point - at_.translation(pose));
    offer(world, pose,
          {{at_.rotation(pose), point},
           log_scale_of(pose),
           true,
           std::exp(-log_scale_of(pose)) * arm,
           informed});
  }

  /// They are of use where anything measures a length.
  SPECSYNC_DETAIL_COLD void offer_scales() {
    for (const int pose : poses_) {
      if (is_scaled(pose)) offer_scaled_prior(pose, at_.translation(pose), 1U << size);
    }
  }

  /// Of a pose and any other member. Returns its number.
  SPECSYNC_DETAIL_COLD int offer_pair(int pose, int member) {
    const bool is_later =
        !is_pose(member) || blanket_.node_of(pose).id < blanket_.node_of(member).id;
    const int from = is_later ? pose : member;
    const int to = is_later ? member : pose;
    const auto [place, is_new] = pairs_.try_emplace(from * members() + to, count());
    if (!is_new) return place->second;
    const Small<d, d> back = at_.rotation(from).transposed();
    if (is_scaled(from) && is_scaled(to)) {
      Frame<d> step = at_.frame(from).inverse() * at_.frame(to);
      step.translation = std::exp(-log_scale_of(from)) * step.translation;
      offer(from, to, {step, log_scale_of(to) - log_scale_of(from), false, {}, ~0U});
      return place->second;
    }
    Observation<d> seen;
    (back * (at_.translation(to) - at_.translation(from))).store(seen.translation.data());
    if (is_pose(to)) (back * at_.rotation(to)).store(seen.rotation.data());
    seen.kind = is_pose(to) ? ObservationKind::relative_pose : ObservationKind::sighting;
    offer(from, to, seen, is_pose(to) ? ~blanket_.open : shift_unknowns<d>);
    return place->second;
  }

  SPECSYNC_DETAIL_COLD void offer_pairs() {
    constexpr Index most_partners = 12;  // all, but around a hub
    for (int member = blanket_.first_neighbour; member < members(); ++member) {
      if (is_scale(member)) continue;
      for (const int pose : poses_around(member, most_partners)) offer_pair(pose, member);
      if (blanket_.anchor != absent && blanket_.anchor != member) {
        offer_pair(blanket_.anchor, member);
      }
    }
  }

  /// Returns the number of the last, or `absent`.
  SPECSYNC_DETAIL_COLD int offer_priors_like(const Term<d>& term) {
    const auto is_placed = [&](int member) {
      return blanket_.members[member].is_moving && !is_variable(blanket_.node_of(member).kind);
    };
    const int end = *std::find_if(term.nodes.begin(), term.nodes.end(), is_placed);
    const Observation<d>& own = term.observation;
    if (end >= blanket_.first_neighbour && !is_pose(end) &&
        !term.residual) {  // as a fixed pose has seen it
      Observation<d> prior;
      prior.kind = ObservationKind::landmark_prior;
      at_.translation(end).store(prior.translation.data());
      offer(world, end, prior, shift_unknowns<d>);
      return count() - 1;
    }
    const PoseMatrix<d> information = from_eigen(own.information);
    const bool is_direction = own.kind == ObservationKind::direction_prior;
    const MeasuredSimilarity<d>* scaled = term.residual ? term.residual->similarity() : nullptr;
    unsigned informed = scaled != nullptr && scaled->is_prior ? scaled->informed : ~0U;
    Small<d> arm{};
    if (!term.residual) {
      const bool has_turn =
          !is_of_landmark(own.kind) && information.template part<size, size - d>(0, d).norm() > 0;
      informed = (information.template part<d, d>(0, 0).trace() > 0 ? shift_unknowns<d> : 0) |
                 (has_turn ? turn_unknowns<d> : 0);
      arm = from_eigen(end == term.nodes[1] ? own.lever : own.translation);
    } else if (scaled != nullptr) {
      const int fixed = term.nodes[end == term.nodes[0] && !scaled->is_prior ? 2 : 0];
      arm = scaled->is_prior ? std::exp(log_scale_of(end)) * scaled->lever
                             : at_.frame(end).inverse() * at_.translation(fixed);
    }
    const bool shifts = (informed & shift_unknowns<d>) != 0;
    const bool turns = (informed & turn_unknowns<d>) != 0;
    constexpr Index most_carriers = 4;
    const bool stays = end >= blanket_.first_neighbour && is_pose(end);
    for (const int pose : stays ? Buffer<int>::filled(1, end) : poses_around(end, most_carriers)) {
      const Small<d, d> back = at_.rotation(pose).transposed();
      Observation<d> prior;
      if (is_direction) {
        const Small<d> in_world = from_eigen(own.rotation) * arm;
        prior.kind = own.kind;
        set_directions(prior, in_world, back * in_world);
        offer(world, pose, prior, shift_unknowns<d>);
        continue;
      }
      if (shifts && is_scaled(pose)) {
        offer_scaled_prior(pose, at_.frame(end) * arm,
                           shift_unknowns<d> | (turns ? turn_unknowns<d> | 1U << size : 0));
        continue;
      }
      prior.kind = !turns
                       ? ObservationKind::position_prior
                       : (shifts ? ObservationKind::pose_prior : ObservationKind::rotation_prior);
      if (turns) at_.rotation(pose).store(prior.rotation.data());
      if (shifts) {
        const Small<d> reach =
            at_.translation(end) - at_.translation(pose) + at_.rotation(end) * arm;
        (back * reach).store(prior.lever.data());
        (at_.translation(pose) + reach).store(prior.translation.data());
      }
      const unsigned axes = (shifts ? shift_unknowns<d> : 0) | (turns ? turn_unknowns<d> : 0);
      offer(world, pose, prior, axes & ~blanket_.open);
    }
    return poses_.empty() ? absent : count() - 1;
  }

  SPECSYNC_DETAIL_COLD Term<d> term_of(const FactorDescent::Choice& choice) const {
    const Candidate& candidate = candidates_[choice.candidate];
    if (candidate.similarity) return similarity_term(candidate, choice.information, choice.pull);
    const PoseMatrix<d> back = candidate.rows.transposed();
    Recovered<d> own{candidate.observation,
                     back * PoseMatrix<d>::at(choice.information.data()) * candidate.rows,
                     back * Twist<d>::at(choice.pull.data())};
    if (joins_poses(choice.candidate) && choice.rank < size && blanket_.open == 0) {
      own.move_to_lever();
    }
    return {{blanket_.members[candidate.from].node, blanket_.members[candidate.to].node},
            own.measurement(blanket_.reach)};
  }

  const Blanket<d>& blanket_;
  Buffer<int> degrees_;    ///< by member, with the chosen
  Buffer<int> new_edges_;  ///< the same: of those, the new ones to other poses
  const Values<d>& at_;
  FactorDescent descent_;
  Buffer<int> poses_;  ///< the neighbours that are
  std::vector<Candidate> candidates_;
  std::map<int, int> pairs_;  ///< their numbers, by their two ends
};

}  // namespace specsync::detail
