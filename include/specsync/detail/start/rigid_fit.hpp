#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <optional>

#include "specsync/detail/base/sorting.hpp"
#include "specsync/detail/factors/edge_model.hpp"
#include "specsync/detail/factors/residual_fit.hpp"
#include "specsync/kernel.hpp"

// Ranges and bearings are in no quadratic cost, and their own has several minima. This finds those
// for one landmark, or for one robot's trajectory taken as rigid, with all else held.

namespace specsync::detail {

/// By how much a rival's cost must exceed the least, in units of the noise's variance, to be ruled
/// out: five standard deviations, and three of what chance makes of so many errors.
inline double decisive_excess(Index rows) {
  constexpr double of_one = 25;
  constexpr double deviations = 3;
  return of_one + deviations * std::sqrt(2 * static_cast<double>(rows));
}

/// With the poses held, their noise may feign so many times that. Only a descent can tell.
inline constexpr double feigned_room = 10;

/// A lesser gain is no evidence, and a part that moved for it would swing to and fro. `variance` is
/// as the errors show it.
inline double worthwhile_gain(Index rows, double variance) {
  constexpr double of_two_deviations = 4;
  return std::min(variance * decisive_excess(rows), of_two_deviations * std::max(1.0, variance));
}

/// For a search in which drift and false measurements give errors of any size.
inline constexpr Kernel tolerant_kernel{Loss::huber, 2};

/// What a search has found. Motions are from where the part is.
template <int d>
struct Places {
  Frame<d> best;
  double cost = 0;
  Index rows = 0;
  bool is_elsewhere = false;  ///< whether no descent leads to the best
  /// The lowest other minimum or a far point of its valley, if that fits far better than a place so
  /// far off would by chance.
  std::optional<Frame<d>> rival = std::nullopt;
  double excess = 0;          ///< of its cost
  double firmness = 0;        ///< the least that it costs to move by its distance, or a radian
  bool ignores_turn = false;  ///< as a landmark does
  double lead = 0;            ///< of the best, over the minimum that a descent leads to
  double far_cost = huge;     ///< of a landmark on the horizon

  /// As the errors show it. Drift adds to the noise, and a few errors cannot show that it is less.
  double variance() const {
    constexpr double prior_rows = 4;
    return (cost + prior_rows) / (static_cast<double>(rows) + 1);
  }

  /// Near its poses a landmark can pass the noise of its bearings off as parallax. So the horizon
  /// need not fit as well as the best place, but only as well as the noise allows.
  bool is_loose(double variance) const {
    const double allowed = std::max(cost, variance * static_cast<double>(rows));
    return std::min(firmness, far_cost - allowed) < variance * decisive_excess(rows);
  }

  bool is_determined(double variance) const {
    return !is_loose(variance) && (!rival || excess > variance * decisive_excess(rows));
  }

  bool is_beyond_doubt() const { return is_determined(feigned_room * variance()); }
};

/// One end of a measurement.
template <int d>
struct FittedEnd {
  Frame<d> value;  ///< in the world's true coordinates
  NodeKind kind;
  bool moves;
};

template <int d>
class RigidFit {
 public:
  using Ends = Callback<FittedEnd<d>(int)>;

  SPECSYNC_DETAIL_COLD RigidFit() = default;
  SPECSYNC_DETAIL_COLD ~RigidFit() = default;

  SPECSYNC_DETAIL_COLD void add(const Residual<d>& residual, Ends ends, Kernel kernel) {
    while (numbers_.size() < ResidualModel<d>::room(residual)) numbers_.push_back({});
    add({&residual, {}, {}, kernel, ends_.size(), residual.type.arguments}, ends);
    rows_ += residual.axes();
  }

  /// Its ends are `from` and `to`.
  SPECSYNC_DETAIL_COLD void add(Edge<d> edge, const PoseMatrix<d>& whitening, Ends ends,
                                Kernel kernel) {
    edge.from = 0;
    edge.to = 1;
    while (pair_.translations.size() < 2 * d) pair_.push_back({});
    whitenings_.push_back(whitening);
    add({nullptr, edge, whitenings_.size() - 1, kernel, ends_.size(), 2}, ends);
    rows_ += d;
  }

  /// Nothing if it has no terms, or its residuals fail wherever it has tried.
  SPECSYNC_DETAIL_COLD std::optional<Places<d>> search() {
    if (terms_.empty()) return std::nullopt;
    const Frame<d> present{Small<d, d>::identity(), centre_};
    choose_sample();
    minima_.shrink_to(0);
    note(descend(present, sample_));
    const bool is_defined_here = !minima_.empty();
    const bool ignores_turn = !has_pose_ || (is_defined_here && turn_trace(minima_[0]) == 0);
    const Buffer<ArgumentFit<d>> glimpses = glimpse_from_starts(ignores_turn);
    constexpr Index most_followed = 12;
    const Buffer<int> order = by_cost(glimpses);
    for (Index k = 0; k < std::min(most_followed, order.size()); ++k) {
      if (is_new(glimpses[order[k]])) note(descend(glimpses[order[k]].value, sample_));
    }
    if (minima_.empty()) return std::nullopt;
    if (!sights_.empty()) note(descend(mirror_of(minima_[by_cost(minima_)[0]].value), sample_));
    polish();
    const int best = by_cost(minima_)[0];
    const ArgumentFit<d>& least = minima_[best];
    Places<d> places{least.value * present.inverse(), least.chi2, rows_,
                     best > 0 || !is_defined_here};
    for (const ArgumentFit<d>& other : minima_) {
      const double excess = other.chi2 - least.chi2;
      if (&other == &least || !is_rival(least, other)) continue;
      if (places.rival && excess >= places.excess) continue;
      places.rival = other.value * present.inverse();
      places.excess = excess;
    }
    places.firmness = firmness_of(least, ignores_turn);
    places.ignores_turn = ignores_turn;
    places.lead = is_defined_here ? minima_[0].chi2 - least.chi2 : huge;
    if (!has_pose_ && !sights_.empty()) places.far_cost = cost_on_horizon(least.value);
    if (!places.rival) seek_along_valley(least, glimpses, places);
    return places;
  }

 private:
  static constexpr int turns = d == 2 ? 8 : 24;  ///< that are tried: none is over 63 degrees off

  struct Term {
    const Residual<d>* residual;  ///< or else it is the edge
    Edge<d> edge;
    Index whitening;
    Kernel kernel;
    Index first_end;
    int ends;
    Index moving = absent;  ///< one of its ends that moves
    Index seen = absent;    ///< a pose or landmark of a residual that stays
  };

  struct Pick {
    Index term;
    double weight;
  };

  SPECSYNC_DETAIL_COLD void add(Term term, Ends ends) {
    for (int k = 0; k < term.ends; ++k) {
      const FittedEnd<d> end = ends(k);
      if (end.moves) term.moving = ends_.size();
      if (!end.moves && !is_variable(end.kind) && term.residual != nullptr) {
        term.seen = ends_.size();
      }
      has_pose_ = has_pose_ || (end.moves && end.kind == NodeKind::pose);
      ends_.push_back(end);
    }
    (term.seen != absent ? sights_ : others_).push_back(terms_.size());
    all_.push_back({terms_.size(), 1});
    terms_.push_back(term);
    centre_ +=
        1 / static_cast<double>(terms_.size()) * (ends_[term.moving].value.translation - centre_);
  }

  SPECSYNC_DETAIL_COLD void choose_sample() {
    constexpr Index for_each_unknown = 8;  // enough to outvote the false ones
    const Index most = for_each_unknown * (has_pose_ ? 2 * pose_freedom<d> : d);
    sample_.shrink_to(0);
    for (const Buffer<Index>* list : {&sights_, &others_}) {
      const auto count = static_cast<double>(list->size());
      for (Index k = 0; k < std::min(most, list->size()); ++k) {
        const auto back = static_cast<Index>(spread_index(k, most, list->size()));
        sample_.push_back(
            {(*list)[list->size() - 1 - back], std::max(1.0, count / static_cast<double>(most))});
      }
    }
  }

  /// With the part's centre at that value.
  Frame<d> value_of(Index k, const Frame<d>& centre) const {
    const FittedEnd<d>& end = ends_[k];
    if (!end.moves) return end.value;
    return {end.kind == NodeKind::pose ? centre.rotation * end.value.rotation : end.value.rotation,
            centre * (end.value.translation - centre_)};
  }

  SPECSYNC_DETAIL_APART void add_to(ArgumentFit<d>& sum, const Pick& pick) {
    const Term& term = terms_[pick.term];
    const auto value_at = [&](int k) { return value_of(term.first_end + k, sum.value); };
    const auto add_row = [&](double weight, double error, const auto& gradient_at) {
      Twist<d> row{};
      for (int k = 0; k < term.ends; ++k) {
        const FittedEnd<d>& end = ends_[term.first_end + k];
        if (!end.moves) continue;
        row += adjoint_transport<d>(gradient_at(k),
                                    sum.value.rotation * (end.value.translation - centre_));
      }
      sum.slope += weight * error * row;
      sum.hessian += times_transposed(weight * row, row);
    };
    const auto weigh = [&](double chi2) {
      sum.chi2 += pick.weight * term.kernel.cost(chi2);
      return pick.weight * term.kernel.weight(chi2);
    };
    if (term.residual != nullptr) {
      const ResidualModel<d> model{term.residual, nullptr, numbers_.data()};
      const double weight = weigh(model.linearize({}, value_at));
      for (int row = 0; row < model.rows(); ++row) {
        add_row(weight, model.errors()[row], [&](int k) { return model.gradient(row, k); });
      }
      return;
    }
    for (int k = 0; k < 2; ++k) pair_.set_frame(k, value_at(k));
    const auto model = EdgeModel<d>::at(term.edge, whitenings_[term.whitening], pair_);
    const double weight = weigh(model.residual.squared_norm());
    const std::array<PoseMatrix<d>, 2> gradients{-1 * model.jacobian_at(false).transposed(),
                                                 model.jacobian_at(true).transposed()};
    for (int row = 0; row < pose_freedom<d>; ++row) {
      add_row(weight, model.residual[row],
              [&](int k) { return gradients[k].template part<pose_freedom<d>>(0, row); });
    }
  }

  SPECSYNC_DETAIL_COLD ArgumentFit<d> descend(const Frame<d>& start, const Buffer<Pick>& picks,
                                              Accuracy accuracy = Accuracy::comparable,
                                              bool may_turn = true) {
    const auto model_at = [&](const Frame<d>& value) {
      ArgumentFit<d> sum{value, 0};
      for (const Pick& pick : picks) add_to(sum, pick);
      if (may_turn && has_pose_) return sum;
      ArgumentFit<d> of_shift{value, sum.chi2, {}, twist_of<d>(linear_part<d>(sum.slope), {})};
      of_shift.hessian.set_part(0, 0, sum.hessian.template part<d, d>(0, 0));
      return of_shift;
    };
    return fit_block<d>(start, model_at, accuracy);
  }

  /// Evenly round the circle, or those of a cube.
  static Small<d, d> turn_of(int k) {
    if constexpr (d == 2) {
      return exponential(RotationVector<2>{{2 * pi * k / turns}});
    } else {
      constexpr int headings = 4;
      constexpr std::array<RotationVector<3>, 6> tips{{{},
                                                       {{pi, 0, 0}},
                                                       {{pi / 2, 0, 0}},
                                                       {{-pi / 2, 0, 0}},
                                                       {{0, pi / 2, 0}},
                                                       {{0, -pi / 2, 0}}}};
      return exponential(RotationVector<3>{{0, 0, 2 * pi * (k % headings) / headings}}) *
             exponential(tips[k / headings]);
    }
  }

  /// Each start meets one residual, on another side of what that sees it from. The turns share out
  /// the sides.
  SPECSYNC_DETAIL_COLD Buffer<ArgumentFit<d>> glimpse_from_starts(bool ignores_turn) {
    // Drives follow the axes, and a start on the line of one would have no side to choose.
    const Small<d, d> askew = exponential(aside.part<rotation_freedom<d>>(0));
    Buffer<ArgumentFit<d>> glimpses;
    for (int k = 0; k < (ignores_turn ? 2 * d : 2 * turns) && !sights_.empty(); ++k) {
      const int axis = k / 2 % d;
      const Index sight = sights_[(sights_.size() - 1) * (d - 1 - axis) / (d - 1)];
      const Term& term = terms_[sight];
      const Small<d> side = (k % 2 == 0 ? 1 : -1) * askew.template part<d>(0, axis);
      Frame<d> start{turn_of(ignores_turn ? 0 : k / 2), ends_[term.seen].value * side};
      start.translation -= start.rotation * (ends_[term.moving].value.translation - centre_);
      start = descend(start, Buffer<Pick>::filled(1, {sight, 1}), Accuracy::glimpse, false).value;
      glimpses.push_back(descend(start, sample_, Accuracy::glimpse));
    }
    return glimpses;
  }

  /// Of the centre's position, in the plane or the line that what it sees lies nearest to.
  SPECSYNC_DETAIL_COLD Frame<d> mirror_of(Frame<d> value) const {
    constexpr int inverse_iterations = 6;
    constexpr double regular = 1e-4;  // of the spread, for points that span less than that
    const Small<d> mean = mean_of_seen();
    Small<d, d> spread{};
    for (const Index sight : sights_) {
      spread += times_transposed(point_seen(sight) - mean, point_seen(sight) - mean);
    }
    const Small<d> offset = value.translation - mean;
    const Small<d, d> closeness =
        inverse(1 / (spread.trace() + tiny) * spread + Small<d, d>::identity(regular));
    Small<d> normal = offset;
    for (int k = 0; k < inverse_iterations; ++k) {
      normal = closeness * normal;
      normal = 1 / (normal.norm() + tiny) * normal;
    }
    value.translation -= 2 * offset.dot(normal) * normal;
    return value;
  }

  static Buffer<int> by_cost(const Buffer<ArgumentFit<d>>& fits) {
    Vector costs;
    for (const ArgumentFit<d>& fit : fits) costs.push_back(fit.chi2);
    return ascending_order(costs);
  }

  /// In the best direction, from that place outwards.
  SPECSYNC_DETAIL_COLD double cost_on_horizon(Frame<d> value) {
    constexpr double far_depth = 1e4;  // times its own
    const Small<d> mean = mean_of_seen();
    const double depth = far_depth * (value.translation - mean).norm();
    for (int round = 0;; ++round) {
      const Small<d> ray = value.translation - mean;
      value.translation = mean + depth / (ray.norm() + tiny) * ray;
      if (round == 2) break;
      value = descend(value, sample_, Accuracy::glimpse).value;
    }
    ArgumentFit<d> sum{value, 0};
    try {
      for (const Pick& pick : all_) add_to(sum, pick);
    } catch (const ResidualError&) {
      return huge;
    }
    return sum.chi2;
  }

  /// The noise of the poses may feign all the firmness along a valley, as round the circle of a
  /// range. A far point of it is then the rival.
  SPECSYNC_DETAIL_COLD void seek_along_valley(const ArgumentFit<d>& least,
                                              const Buffer<ArgumentFit<d>>& points,
                                              Places<d>& places) {
    constexpr double most_feigned = 100;  // times the decisive excess
    if (places.firmness >= most_feigned * places.variance() * decisive_excess(rows_)) return;
    const double most_excess = feigned_room * places.variance() * decisive_excess(rows_);
    double farthest = most_feigned * places.firmness;
    for (const ArgumentFit<d>& point : points) {
      const double excess = point.chi2 - least.chi2;
      if (separation(least, point) < farthest || excess > most_excess || !is_rival(least, point)) {
        continue;
      }
      farthest = separation(least, point);
      places.rival = point.value * Frame<d>{Small<d, d>::identity(), centre_}.inverse();
      places.excess = excess;
    }
  }

  Small<d> point_seen(Index sight) const { return ends_[terms_[sight].seen].value.translation; }

  Small<d> mean_of_seen() const {
    Small<d> mean{};
    for (const Index sight : sights_) {
      mean += 1 / static_cast<double>(sights_.size()) * point_seen(sight);
    }
    return mean;
  }

  /// What the other would cost more, were the cost quadratic.
  static double separation(const ArgumentFit<d>& fit, const ArgumentFit<d>& other) {
    const Twist<d> step =
        twist_of<d>(other.value.translation - fit.value.translation,
                    logarithm(times_transposed(other.value.rotation, fit.value.rotation)));
    return step.dot(fit.hessian * step);
  }

  static bool is_rival(const ArgumentFit<d>& fit, const ArgumentFit<d>& other) {
    constexpr double most_share = 0.1;  // a mirror image has less, up to a bend of 30 degrees
    return other.chi2 - fit.chi2 < most_share * separation(fit, other);
  }

  SPECSYNC_DETAIL_COLD bool is_new(const ArgumentFit<d>& fit) const {
    constexpr double unconverged = 0.1;  // of the cost: more than two descents leave between them
    constexpr double roundoff = 1e-6;
    for (const ArgumentFit<d>& known : minima_) {
      const double slack = unconverged * std::min(known.chi2, fit.chi2) + roundoff;
      if (separation(known, fit) < slack && known.chi2 - fit.chi2 < slack) return false;
    }
    return fit.chi2 < huge;
  }

  void note(const ArgumentFit<d>& fit) {
    if (is_new(fit)) minima_.push_back(fit);
  }

  /// Takes the first minimum and the most promising others from the sample to all terms.
  SPECSYNC_DETAIL_COLD void polish() {
    constexpr Index most = 3;
    if (sample_.size() == all_.size()) return;
    const Buffer<int> order = by_cost(minima_);
    const Buffer<ArgumentFit<d>> found = std::exchange(minima_, {});
    note(descend(found[0].value, all_));
    for (Index k = 0; k < std::min(most, order.size()); ++k) {
      const ArgumentFit<d>& fit = found[order[k]];
      if (order[k] > 0 && (k == 0 || is_rival(found[order[0]], fit))) {
        note(descend(fit.value, all_));
      }
    }
    if (minima_.empty()) minima_ = found;
  }

  static double turn_trace(const ArgumentFit<d>& fit) {
    return fit.hessian.template part<rotation_freedom<d>, rotation_freedom<d>>(d, d).trace();
  }

  /// Within a factor of the dimension, from the trace of the inverse.
  SPECSYNC_DETAIL_COLD double firmness_of(const ArgumentFit<d>& fit, bool ignores_turn) const {
    constexpr int size = pose_freedom<d>;
    double squared_distance = tiny;
    for (const Index sight : sights_) {
      const Term& term = terms_[sight];
      squared_distance +=
          (value_of(term.moving, fit.value).translation - ends_[term.seen].value.translation)
              .squared_norm() /
          static_cast<double>(sights_.size());
    }
    PoseMatrix<d> factor = fit.hessian;
    for (int k = d; k < size && ignores_turn; ++k) factor(k, k) = 1;
    if (!factor_in_place(factor.values, size)) return 0;
    double softness = 0;
    for (int k = 0; k < (ignores_turn ? d : size); ++k) {
      Twist<d> unit{};
      unit[k] = 1;
      substitute_forward(factor.values, size, unit.values);
      softness += unit.squared_norm() / (k < d ? squared_distance : 1);
    }
    return 1 / softness;
  }

  Buffer<Term> terms_;
  Buffer<FittedEnd<d>> ends_;
  Buffer<PoseMatrix<d>> whitenings_;
  Buffer<Index> sights_;  ///< the terms that have a `seen`
  Buffer<Index> others_;
  Buffer<Pick> all_;
  Buffer<Pick> sample_;
  Small<d> centre_{};  ///< of the ends that move
  bool has_pose_ = false;
  Index rows_ = 0;
  Buffer<ArgumentFit<d>> minima_;  ///< the first is where a descent leads
  Buffer<Twist<d>> numbers_;       ///< of the residual in hand
  Values<d> pair_;                 ///< the ends of the edge in hand
};

}  // namespace specsync::detail
