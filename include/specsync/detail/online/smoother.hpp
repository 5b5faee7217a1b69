#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <utility>

#include "specsync/detail/online/budget.hpp"
#include "specsync/detail/online/edge_fits.hpp"
#include "specsync/detail/online/restraints.hpp"

namespace specsync::detail {

/// How the searches for a landmark's place stand.
struct Triangulation {
  std::size_t next = 0;  ///< how many edges it is to have at the next
  bool is_in_doubt = false;
};

/// How a smoother's steps have ended.
enum class Settling {
  at_minimum,
  unfinished,  ///< for lack of budget. The next steps go on from there.
  long_step,   ///< too long to be sure of the minimum that it leads to
  stalled,
};

/// Keeps values at the minimum of a graph's cost while edges come and go, by Gauss-Newton steps.
/// After each step it evaluates the edges that have moved, and linearizes anew only where the true
/// error has left the linear one.
template <int d>
class Smoother {
 public:
  static constexpr int size = pose_freedom<d>;

  /// It begins empty. The graph must outlive it.
  Smoother(const OnlineGraph<d>& graph, double tolerance)
      : tolerance_(tolerance), system_(graph), restraints_(system_) {
    begin_update(0);
  }

  const OnlineGraph<d>& graph() const { return system_.graph(); }
  const Values<d>& values() const { return values_; }
  LinearSystem<d>& system() { return system_; }
  Restraints<d>& restraints() { return restraints_; }
  const EdgeFit& total() { return fits_.total(); }
  const EdgeFits& fits() const { return fits_; }
  bool has_node(int node) const { return node == graph().world || has_node_[node]; }
  bool has_all_ends(const OnlineEdge<d>& edge) const {
    return std::all_of(edge.ends().begin(), edge.ends().end(),
                       [&](int node) { return has_node(node); });
  }
  Index edge_count() const { return edge_count_; }
  const Buffer<int>& moved() const { return moved_; }  ///< perhaps more than once
  void forget_moved() { moved_.shrink_to(0); }

  Twist<d> whitened_error(const OnlineEdge<d>& edge) const {
    return edge.whitening * error_of(edge, values_);
  }
  double chi2_of(const OnlineEdge<d>& edge) const {
    return edge.chi2_at(values_, graph().handle_of(edge));
  }

  /// Of one of the caller's. Returns chi2.
  double errors_of(const OnlineEdge<d>& edge, Vector& errors) const {
    errors.shrink_to(0);
    return edge.residual->evaluate(
        graph().handle_of(edge), [&](int k) { return values_.frame(edge.arguments[k]); },
        errors.extend(edge.residual->type.rows));
  }

  /// `usual_cost` is the total without what outliers have added. The tolerance is a share of that.
  void begin_update(double usual_cost) {
    system_.make_room();
    while (node_marks_.size() < graph().node_slots()) {
      node_marks_.push_back(0);
      has_node_.push_back(false);
      values_.push_back({});
    }
    fits_.make_room(graph().edge_slots());
    while (edge_marks_.size() < graph().edge_slots()) edge_marks_.push_back(0);
    usual_mean_ = per_edge(usual_cost);
    closes_loop_ = false;
  }

  /// Puts a node there, as an unknown or a constant.
  void set_node(int node, const Frame<d>& value, bool is_free) {
    values_.set_frame(node, value);
    has_node_[node] = true;
    moved_.push_back(node);
    system_.set_node(node, value, is_free);
    for (const int e : graph().nodes[node].edges) {
      if (!system_.has_edge(e)) continue;
      evaluate(e);
      system_.relinearize(e, weight_of(e));
      unchecked_.push_back(e);
    }
  }

  /// One that has no edges left.
  void remove_node(int node) {
    system_.set_node(node, values_.frame(node), false);
    has_node_[node] = false;
  }

  /// Moves all free poses and landmarks that edges join to that one rigidly.
  SPECSYNC_DETAIL_COLD void move_map(int first, const Frame<d>& motion) {
    Buffer<int> nodes = Buffer<int>::filled(1, first);
    node_marks_[first] = ++mark_;
    for (Index next = 0; next < nodes.size();) {  // the list grows meanwhile
      for (const int e : graph().nodes[nodes[next++]].edges) {
        for (const int end : graph().edges[e].ends()) {
          if (!system_.is_factored(e) || !system_.is_free(end)) continue;
          if (std::exchange(node_marks_[end], mark_) != mark_) nodes.push_back(end);
        }
      }
    }
    for (const int node : nodes) {
      if (is_variable(graph().nodes[node].kind)) continue;
      const Frame<d> moved = motion * values_.frame(node);
      const bool is_pose = graph().nodes[node].kind == NodeKind::pose;
      values_.set_frame(node,
                        is_pose ? moved : Frame<d>{values_.rotation(node), moved.translation});
      system_.set_node(node, values_.frame(node), true);
    }
    for (const int node : nodes) set_node(node, values_.frame(node), true);
  }

  /// Adds a node by its first edge. `place(values)` says where that puts it.
  void add_node(int node, int e, Callback<Frame<d>(const Values<d>&)> place) {
    values_.set_frame(node, place(values_));
    system_.add_node(node, place(system_.points), e, changed_);
    has_node_[node] = true;
    moved_.push_back(node);
    enter(e);
  }

  /// The weight holds until the edge is first checked. Below `faint_below` it only pulls.
  void add_edge(int e, double weight, double faint_below = 0) {
    if (weight < faint_below) {
      system_.add_faint_edge(e, weight, faint_below);
    } else {
      system_.add_edge(e, weight);
      const OnlineEdge<d>& edge = graph().edges[e];
      closes_loop_ = closes_loop_ ||
                     (edge.from != graph().world && !edge.is_exchanged && !edge.is_rangelike());
    }
    enter(e);
  }

  /// An edge that is far outside its kernel would never begin to pull. This one has its whole
  /// weight until a step has brought it where the linear model said.
  void add_pulling_edge(int e) {
    add_edge(e, 1);
    pulling_.push_back(e);
  }

  void remove_edge(int e) {
    system_.remove_edge(e);
    fits_.set(e, {});
    fits_.set_strain<d>(graph().edges[e], Strain::none);
    --edge_count_;
  }

  Triangulation& triangulation_of(int landmark) {
    while (triangulations_.size() <= landmark) triangulations_.push_back({});
    return triangulations_[landmark];
  }

  /// Takes the values as the minimum that they are.
  void rest() {
    system_.rest();
    unchecked_.shrink_to(0);
    changed_.shrink_to(0);
  }

  /// After a long step or a stall, it is of no further use. Throws Cancelled if the budget does.
  SPECSYNC_DETAIL_APART Settling settle(Budget& budget) {
    // A step along an arc is taken as a line, so the first ones may raise the cost.
    constexpr int free_rounds = 2;
    constexpr int most_rounds = 30;   // in which the batch solver would be done
    constexpr double most_rise = 10;  // tolerances, which the gaps can cause
    const double start = total().cost;
    const bool was_spent = budget.is_spent();
    double previous = huge;
    double lowest = huge;
    for (int round = 0, rounds_left = most_rounds; rounds_left > 0; ++round) {
      budget.begin_step(round, total().cost);
      highest_cost_ = std::max(highest_cost_, usual_cost());
      const double allowance = tolerance_ * per_edge(usual_cost());
      if (!stale_.empty() && (round > 0 || !was_spent)) {
        budget.spend_on_factor(relinearize_around(std::exchange(stale_, {}), allowance));
      }
      if (!find_steps(allowance + per_edge(total().roundoff))) return Settling::long_step;
      const int most_turned = most_turned_node();
      take_steps();
      check_edges(allowance / tolerance_);
      if (!pulling_.empty()) end_pulls(allowance / tolerance_);
      budget.spend_on_step(checked_.size());
      const double cost = total().cost;
      if (!is_finite(total().chi2 + total().gap)) return Settling::stalled;
      const double slack = tolerance_ * std::max(usual_cost(), total().tested) + total().roundoff +
                           summing_error * cost;
      // Under kernels the batch solver converges no faster, so the steps go on while they gain.
      const bool is_reweighted = cost < total().chi2;
      if (!is_reweighted || cost >= lowest - allowance - total().roundoff) --rounds_left;
      lowest = std::min(lowest, cost);
      Buffer<int> seeds = ends_of_stale(allowance);
      while (!stale_.empty()) seeds.push_back(stale_.pop_back());
      if (seeds.empty()) seeds = all_if_tolerance_has_shrunk();
      if (seeds.empty() && !system_.restrained().empty()) seeds = restraints_.review(slack);
      const bool is_below_start = cost <= start + most_rise * slack;
      if (seeds.empty() && is_below_start) return Settling::at_minimum;
      const bool has_risen = seeds.empty() || (round >= free_rounds && cost > previous + slack);
      if (has_risen) {
        unchecked_ = checked_;
      } else {
        stale_ = std::move(seeds);
        previous = cost;
      }
      if (budget.is_spent() && (is_below_start || round >= free_rounds)) {
        return is_below_start ? Settling::unfinished : Settling::stalled;
      }
      if (has_risen && !shorten_step(most_turned)) break;
    }
    return Settling::stalled;
  }

 private:
  /// Of the steps to come. It is what makes an error in a lever arm an error in an edge.
  static constexpr double usual_angle = 0.01;
  /// Of a turn, the share that bends the map. A rigid turn of all harms nothing.
  static constexpr double turn_share = 0.3;

  /// The share of a running total that may be roundoff.
  static constexpr double summing_error = 1e-10;

  double usual_cost() {
    return std::min(usual_mean_ * static_cast<double>(edge_count_), total().cost);
  }

  double per_edge(double sum) const {
    return sum / static_cast<double>(std::max<Index>(edge_count_, 1));
  }

  double weight_at(int e, double chi2) const {
    const Kernel& kernel = graph().edges[e].kernel;
    const bool is_whole = kernel.loss == Loss::none ||
                          std::find(pulling_.begin(), pulling_.end(), e) != pulling_.end();
    return is_whole ? 1 : kernel.weight(chi2);
  }

  double weight_of(int e) const { return weight_at(e, fits_[e].chi2); }

  /// A cost that is not worth a step, however exact the data.
  double roundoff_of(int e) const {
    // A million roundoffs, since weak directions amplify them.
    constexpr double least_angle = 1e-10;
    constexpr double least_share = 64 * epsilon;  // of a coordinate
    const OnlineEdge<d>& edge = graph().edges[e];
    double sum = 0;
    if (edge.residual != nullptr) {
      const OnlineResidual<d>& model = system_.models().residual(e);
      for (int k = 0; k < model.arguments(); ++k) {
        const double least_shift =
            least_angle + least_share * values_.translation(model.nodes[k]).norm();
        for (int row = 0; row < model.rows(); ++row) {
          sum += square(least_shift) * linear_part<d>(model.gradient(row, k)).squared_norm() +
                 square(least_angle) * angular_part<d>(model.gradient(row, k)).squared_norm();
        }
      }
      return sum;
    }
    const double reach = edge.from == graph().world ? 0 : system_.models().edge(e).from_arm.norm();
    const double least_shift =
        least_angle * reach + least_share * values_.translation(edge.to).norm();
    for (int k = 0; k < size; ++k) {
      const bool is_angle = k >= d || edge.shape == Shape::direction;
      sum += information_on(k, edge.whitening) * square(is_angle ? least_angle : least_shift);
    }
    return sum;
  }

  void enter(int e) {
    ++edge_count_;
    fits_.set(e, {0, 0, 0, 0, roundoff_of(e)});
    evaluate(e);
    unchecked_.push_back(e);
  }

  void set_fit(int e, double chi2, double gap) {
    const OnlineEdge<d>& edge = graph().edges[e];
    EdgeFit fit{chi2, chi2, chi2, gap, fits_[e].roundoff};
    Strain strain = Strain::none;
    if (edge.kernel.loss != Loss::none) {
      const bool is_discounted = chi2 > std::max(edge.plausible, square(edge.kernel.width));
      fit.cost = edge.kernel.cost(chi2);
      fit.tested = is_discounted ? edge.axes : fit.cost;
      strain = !is_discounted                            ? Strain::within_kernel
               : edge.odometry && edge.has_translation() ? Strain::torn
                                                         : Strain::discounted;
    } else if (chi2 > edge.plausible || (chi2 > 2 * edge.weights.kappa && edge.axes == size &&
                                         is_grossly_turned<d>(edge, values_))) {
      strain = Strain::suspect;
    }
    fits_.set(e, fit);
    fits_.set_strain<d>(edge, strain);
  }

  void evaluate(int e) { set_fit(e, chi2_of(graph().edges[e]), 0); }

  /// Of those whose steps are yet to be taken; or `absent`.
  int most_turned_node() const {
    int found = absent;
    double most = 0;
    for (const int node : changed_) {
      const double turn = restraints_.turn_of(node).squared_norm();
      if (turn <= most) continue;
      found = node;
      most = turn;
    }
    return found;
  }

  /// For one that has overshot: across the range that has left its model most, if that is the worst
  /// edge, and else at that node's turn. False if it cannot.
  SPECSYNC_DETAIL_COLD bool shorten_step(int most_turned) {
    constexpr double shortening = 4;
    const int* worst = std::max_element(checked_.begin(), checked_.end(),
                                        [&](int a, int b) { return fits_[a].gap < fits_[b].gap; });
    if (worst != checked_.end() && graph().edges[*worst].is_rangelike()) {
      const Link ends = graph().edges[*worst].places();
      const int node = system_.is_free(ends.from) ? ends.from : ends.to;
      if (system_.is_free(node) && restraints_.tighten(node, shortening, 0, *worst)) return true;
    }
    return most_turned != absent && restraints_.tighten(most_turned, shortening, 0);
  }

  /// False if one turns a pose far. That may wind a loop another way, unless the turn is one that
  /// the data hardly know. Such a step is shortened.
  bool find_steps(double tolerance) {
    constexpr double far_angle = 1;      // radians: a third of the way to another winding of a loop
    constexpr double safe_angle = 0.3;   // whose sine is within 2% of it
    constexpr double loose_angle = 0.2;  // a deviation at which noise alone can make a far turn
    constexpr int most_restraints = 8;   // for one step
    for (int restraints = 0; restraints <= most_restraints; ++restraints) {
      system_.solve(tolerance, changed_);
      const int node = most_turned_node();
      const double angle = node == absent ? 0 : restraints_.turn_of(node).norm();
      if (angle < far_angle) return true;
      const double scale = std::max(1.0, usual_cost() / std::max(system_.redundancy(), 1.0));
      if (closes_loop_ || !is_finite(angle) ||
          !restraints_.tighten(node, angle / safe_angle, square(loose_angle) / scale)) {
        break;
      }
    }
    return false;
  }

  void take_steps() {
    vectorized_if<d == 3>([&] {
      for (const int node : changed_) {
        values_.set_frame(node, retract(system_.points.frame(node), system_.solution().step(node)));
        moved_.push_back(node);
      }
    });
  }

  /// How far an edge has left its model, in squares.
  struct Departure {
    double of_pull;  ///< between the weighted errors
    double weight;   ///< the greater of the two
    double change;   ///< of the model's error
    double turn;     ///< of the end that has turned most
  };

  void note_fit(int e, double chi2, double mean_cost, const Departure& departure) {
    // The model also keeps its old axes and lever arms, which the covariances feel first.
    set_fit(e, chi2,
            departure.of_pull / std::max(departure.weight, tiny) +
                turn_share * departure.turn * mean_cost + square(usual_angle) * departure.change);
  }

  SPECSYNC_DETAIL_APART void check_residual(int e, double mean_cost) {
    const OnlineResidual<d>& model = system_.models().residual(e);
    const double chi2 = errors_of(graph().edges[e], errors_);
    const double weight = weight_at(e, chi2);
    Departure departure{0, std::max(weight, model.weight), 0, 0};
    for (int row = 0; row < model.rows(); ++row) {
      const double change = model.change(row, system_.solution().steps());
      departure.of_pull +=
          square(weight * errors_[row] - model.weight * (model.errors()[row] + change));
      departure.change += weight * square(change);
    }
    for (const int end : graph().edges[e].ends()) {
      departure.turn =
          std::max(departure.turn, angular_part<d>(system_.solution().step(end)).squared_norm());
    }
    note_fit(e, chi2, mean_cost, departure);
  }

  /// An edge comes into the cache first, and then the measurement that it points to.
  SPECSYNC_DETAIL_INLINE void prefetch_checks_after(Index k) const {
    constexpr Index distance = 3;  // edges, whose checks hide the latency of memory
    if (k + 2 * distance >= checked_.size()) return;
    const OnlineEdge<d>& later = graph().edges[checked_[k + 2 * distance]];
    prefetch(&later.source);
    prefetch(&later.kernel);
    prefetch(&later.whitening.values[size * size - 1]);
    const Measurement<d>* measurement = graph().edges[checked_[k + distance]].measurement;
    if (measurement == nullptr) return;
    prefetch(measurement->rotation.data());
    prefetch(&measurement->translation[d - 1]);
  }

  /// Evaluates the edges of the nodes that have changed, and any others that wait for it.
  void check_edges(double mean_cost) {
    ++mark_;
    checked_.shrink_to(0);
    const auto list = [&](int e) {
      if (std::exchange(edge_marks_[e], mark_) != mark_ && system_.has_edge(e)) {
        checked_.push_back(e);
      }
    };
    for (const int e : unchecked_) list(e);
    unchecked_.shrink_to(0);
    for (const int node : changed_) {
      for (const int e : graph().nodes[node].edges) list(e);
    }
    vectorized_if<d == 3>([&] {
      for (Index k = 0; k < checked_.size(); ++k) {
        prefetch_checks_after(k);
        const int e = checked_[k];
        const OnlineEdge<d>& edge = graph().edges[e];
        if (edge.residual != nullptr) {
          check_residual(e, mean_cost);
          continue;
        }
        const EdgeModel<d>& model = system_.models().edge(e);
        const Twist<d> error = whitened_error(edge);
        const RelativeTwist<d> step = relative_twist(edge, model, system_.solution().steps());
        const Twist<d> change = model.jacobian * step.twist();
        const double chi2 = error.squared_norm();
        const double weight = weight_at(e, chi2);
        note_fit(e, chi2, mean_cost,
                 {(weight * error - model.weight * (model.residual + change)).squared_norm(),
                  std::max(weight, model.weight), weight * change.squared_norm(),
                  std::max(step.from_angle.squared_norm(), step.to_angle.squared_norm())});
      }
    });
    changed_.shrink_to(0);
  }

  SPECSYNC_DETAIL_COLD void end_pulls(double mean_cost) {
    constexpr double landed = 0.1;  // of the kernel's width, squared
    const auto has_landed = [&](int e) {
      return !system_.has_edge(e) || fits_[e].gap <= landed * square(graph().edges[e].kernel.width);
    };
    const Buffer<int> all = pulling_;
    pulling_.shrink_to(std::remove_if(pulling_.begin(), pulling_.end(), has_landed) -
                       pulling_.begin());
    if (pulling_.size() == all.size()) return;
    Buffer<int> others = std::exchange(checked_, {});
    unchecked_ = all;
    check_edges(mean_cost);
    checked_ = std::move(others);
  }

  /// Of each edge whose gap is too wide, the end that has moved most. `allowance` is the tolerance
  /// as a cost for each edge. While the gaps are within it on average, a few may go far beyond it.
  Buffer<int> ends_of_stale(double allowance) {
    constexpr double most_allowances = 100;
    const bool is_within =
        total().gap <= allowance * static_cast<double>(edge_count_) + total().roundoff;
    const double limit = is_within ? most_allowances * allowance : allowance;
    Buffer<int> ends;
    for (const int e : checked_) {
      if (fits_[e].gap <= limit + fits_[e].roundoff) continue;
      int moved_most = absent;
      double most = 0;
      for (const int end : graph().edges[e].ends()) {
        const double own = system_.is_free(end) ? distortion(e, end) : -1;
        if (moved_most != absent && own < most) continue;
        moved_most = end;
        most = own;
      }
      ends.push_back(moved_most);
    }
    return ends;
  }

  /// What was tolerated beside a high cost is too much once that has gone, as with a false closure.
  Buffer<int> all_if_tolerance_has_shrunk() {
    constexpr double most_shrinking = 2;
    Buffer<int> all;
    if (highest_cost_ <= most_shrinking * usual_cost() + total().roundoff) return all;
    highest_cost_ = usual_cost();
    for (int node = 0; node < graph().node_slots(); ++node) {
      if (system_.is_free(node)) all.push_back(node);
    }
    return all;
  }

  /// An edge whose ends were linearized at different times has a distorted lever arm. So the set
  /// grows across each edge on which that would matter. Returns the number of edges.
  SPECSYNC_DETAIL_APART Index relinearize_around(const Buffer<int>& seeds, double allowance) {
    constexpr double most_share = 0.1;  // so that the border does not soon go stale
    const double limit = most_share * allowance;
    ++mark_;
    const Index first = unchecked_.size();
    Buffer<int> nodes;
    const auto list = [&](int node) {
      if (std::exchange(node_marks_[node], mark_) != mark_) nodes.push_back(node);
    };
    for (const int node : seeds) {
      if (system_.is_free(node)) list(node);
    }
    for (Index next = 0; next < nodes.size();) {  // the list grows meanwhile
      const int node = nodes[next++];
      for (const int e : graph().nodes[node].edges) {
        if (!system_.has_edge(e) || std::exchange(edge_marks_[e], mark_) == mark_) continue;
        unchecked_.push_back(e);
        for (const int other : graph().edges[e].ends()) {
          if (node_marks_[other] != mark_ && system_.is_free(other) &&
              distortion(e, other) > limit + fits_[e].roundoff) {
            list(other);
          }
        }
      }
    }
    for (const int node : nodes) {
      values_.set_rotation(node, reorthogonalized(values_.rotation(node)));
      system_.set_node(node, values_.frame(node), true);
    }
    vectorized_if<d == 3>([&] {
      for (Index k = first; k < unchecked_.size(); ++k) {
        system_.relinearize(unchecked_[k], weight_of(unchecked_[k]));
      }
    });
    return unchecked_.size() - first;
  }

  /// The second-order error of an edge on which only that end has its step.
  double distortion(int e, int end) const {
    const Twist<d> step = system_.solution().step(end);
    return system_.models().response(e, end, step) *
           (angular_part<d>(step).squared_norm() + square(usual_angle));
  }

  double tolerance_;
  LinearSystem<d> system_;
  Restraints<d> restraints_;
  Values<d> values_;
  Buffer<bool> has_node_;
  EdgeFits fits_;
  Index edge_count_ = 0;

  double usual_mean_ = 0;     ///< before this update, whose new edges must not loosen its tolerance
  bool closes_loop_ = false;  ///< whether one of those does
  double highest_cost_ = 0;   ///< since all nodes were last linearized
  Vector errors_;             ///< of the residual in hand
  Buffer<Triangulation> triangulations_;  ///< by node
  Buffer<int> moved_;
  Buffer<int> changed_;  ///< nodes whose steps are yet to be taken
  Buffer<int> unchecked_;
  Buffer<int> checked_;
  Buffer<int> pulling_;
  Buffer<int> stale_;  ///< nodes that are to be linearized anew before the next step
  Buffer<std::uint64_t> node_marks_;
  Buffer<std::uint64_t> edge_marks_;
  std::uint64_t mark_ = 0;
};

}  // namespace specsync::detail
