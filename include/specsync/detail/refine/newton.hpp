#pragma once

#include <algorithm>
#include <utility>

#include "specsync/detail/refine/newton_preconditioner.hpp"
#include "specsync/detail/refine/trust_region.hpp"

namespace specsync::detail {

/// The model of a metric over the nodes' twists: Gauss-Newton's far from a minimum, Newton's near
/// it.
template <int d>
class NewtonModel final : public LocalModel {
 public:
  SPECSYNC_DETAIL_COLD NewtonModel(Problem<d>& problem, const Metric<d>& metric,
                                   Placement<d>& point, double cost,
                                   const Buffer<Brake<d>>& brakes = {})
      : problem_(problem),
        network_(problem.network()),
        metric_(metric),
        point_(point),
        cost_(cost),
        brakes_(loose_brakes(problem, brakes)),
        preconditioner_(problem, metric.is_isotropic(), brakes_) {}

  SPECSYNC_DETAIL_APART const Vector& expand(bool near_minimum) override {
    // Where rounding is coarse, the forces of stiff edges are too noisy for Newton's terms.
    const bool coarse = problem_.rounding() > 1e-3 * cost_;
    newton_ = near_minimum && !coarse;
    if (springs_.empty()) {
      springs_ = Buffer<Spring<d>>(network_.edges.size(), network_.arena());
      gradient_ = Vector(Index{twist_stride<d>} * network_.nodes(), network_.arena());
    }
    metric_.linearize(network_.edges, point_, springs_.data());
    gather_gradient(network_.edges, springs_, gradient_);
    // A step may gain much by mending a few poses, which leaves a dear factor good for the rest.
    const bool moved_far =
        !near_minimum && (preconditioner_.is_cheap() || coarse || turned_ > 0.03);
    const double work_of_update =
        preconditioner_.update(springs_, moved_far, coarse && problem_.fragility() > 1e-2);
    work += 3 + work_of_update;
    is_well_preconditioned = preconditioner_.is_factor();
    const bool is_fresh = work_of_update > 0 && preconditioner_.is_factor();
    if (is_fresh) turned_ = 0;
    is_exactly_preconditioned = is_fresh && !newton_ && !coarse;
    max_steps = is_fresh ? 100 : preconditioner_.patience();
    return gradient_;
  }

  SPECSYNC_DETAIL_APART void hessian(const double* in, double* out) override {
    std::fill_n(out, gradient_.size(), 0.0);
    vectorized_if<d == 3>([&] {
      for (Index e = 0; e < springs_.size(); ++e) {
        const Edge<d>& edge = network_.edges[e];
        const Spring<d>& spring = springs_[e];
        const Strain<d> strain = strain_of(edge, springs_[e], in);
        const Twist<d> load = spring.stiffness * strain.twist();
        Small<d> force = shift_of<d>(load);
        Turn<d> from_moment = turn_of<d>(load) + cross(spring.from_arm, force);
        Turn<d> to_moment = turn_of<d>(load);
        if (newton_) add_geometric_stiffness(edge, spring, strain, force, from_moment, to_moment);
        if (edge.shape == Shape::mounted) to_moment += cross(spring.to_arm, force);
        twist_of<d>(force, to_moment).add_to(twist_at<d>(out, edge.to));
        twist_of<d>(force, from_moment).subtract_from(twist_at<d>(out, edge.from));
      }
    });
    for (const Brake<d>& brake : brakes_) {
      (brake.stiffness * Turn<d>::at(twist_at<d>(in, brake.node) + d))
          .add_to(twist_at<d>(out, brake.node) + d);
    }
  }

  void precondition(const double* in, double* out) override {
    ++work;
    preconditioner_.apply(in, out);
  }

  /// A turn carries far points along an arc, not a line. So the translations are fitted anew.
  SPECSYNC_DETAIL_APART double try_step(const Vector& step) override {
    trial_ = point_;
    double turns = 0;
    for (int node = 0; node < network_.nodes(); ++node) {
      const double* twist = twist_at<d>(step.data(), node);
      trial_.set_translation(node, point_.translation(node) + Small<d>::at(twist));
      if (node < network_.frames()) {
        trial_.set_rotation(node, cayley(Turn<d>::at(twist + d)) * point_.rotation(node));
        turns += Turn<d>::at(twist + d).norm();
      }
    }
    trial_turn_ = turns / network_.frames();
    if (metric_.is_isotropic()) return trial_cost_ = problem_.fit(trial_);
    if (problem_.has_translations()) follow_strains(step);
    return trial_cost_ = metric_.cost(network_.edges, trial_, nullptr);
  }

  void accept() override {
    std::swap(point_, trial_);
    cost_ = trial_cost_;
    turned_ += trial_turn_;
  }

 private:
  /// The gradient of the wrench (F, m) times the strain's second-order part. With the arms p and q,
  ///
  ///     F . (w_j x (w_j x q) / 2 - w_i x (w_i x p) / 2 - w_i x shift)  -  m . (w_i x w_j) / 2
  SPECSYNC_DETAIL_INLINE static void add_geometric_stiffness(const Edge<d>& edge,
                                                             const Spring<d>& spring,
                                                             const Strain<d>& strain,
                                                             Small<d>& force, Turn<d>& from_moment,
                                                             Turn<d>& to_moment) {
    const Small<d> pull = shift_of<d>(spring.wrench);
    const Small<d> swung = cross(strain.from_turn, pull);
    force += swung;
    from_moment += cross(strain.shift + 0.5 * cross(strain.from_turn, spring.from_arm), pull) +
                   0.5 * cross(spring.from_arm, swung);
    if (edge.shape == Shape::mounted) {
      to_moment += 0.5 * (cross(cross(strain.to_turn, spring.to_arm), pull) -
                          cross(spring.to_arm, cross(strain.to_turn, pull)));
    }
    if constexpr (d == 3) {
      from_moment += 0.5 * cross(strain.to_turn, turn_of<d>(spring.wrench));
      to_moment += 0.5 * cross(strain.from_turn, turn_of<d>(spring.wrench));
    }
  }

  /// Moves the trial's translations so that each edge has the shift that the step meant it to have.
  SPECSYNC_DETAIL_APART void follow_strains(const Vector& step) {
    Vector misfits(d * springs_.size(), network_.arena());
    for (Index e = 0; e < springs_.size(); ++e) {
      const Edge<d>& edge = network_.edges[e];
      const Strain<d> strain = strain_of(edge, springs_[e], step.data());
      const Small<d> meant = cayley(strain.from_turn) * (springs_[e].from_arm + strain.shift);
      (trial_.to_point(edge) - trial_.translation(edge.from) - meant).store(&misfits[e * d]);
    }
    problem_.translation_solver().balance(misfits, trial_.translations);
  }

  Problem<d>& problem_;
  const Network<d>& network_;
  const Metric<d>& metric_;
  Placement<d>& point_;
  double cost_;
  Placement<d> trial_;
  double trial_cost_ = 0;
  double trial_turn_ = 0;  ///< the mean over the frames
  double turned_ = 0;      ///< the same, summed since the last factor
  Buffer<Brake<d>> brakes_;
  NewtonPreconditioner<d> preconditioner_;
  Buffer<Spring<d>> springs_;
  Vector gradient_;
  bool newton_ = false;
};

/// How a descent is run, apart from its cost and its start.
template <int d>
struct DescentPlan {
  DescentLimits limits;
  Monitor* monitor;
  Stage stage = Stage::refinement;
  Buffer<Brake<d>> brakes = {};
};

/// Moves a placement of that cost to a local minimum.
template <int d>
SPECSYNC_DETAIL_COLD Descent descend(Problem<d>& problem, const Metric<d>& metric,
                                     Placement<d>& placement, double cost,
                                     const DescentPlan<d>& plan) {
  DescentLimits limits = plan.limits;
  limits.negligible = problem.cost_of_storage(placement);
  NewtonModel<d> model(problem, metric, placement, cost, plan.brakes);
  return trust_region(model, cost, limits, *plan.monitor, plan.stage);
}

}  // namespace specsync::detail
