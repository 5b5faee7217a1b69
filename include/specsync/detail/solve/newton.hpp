#pragma once

#include <algorithm>
#include <exception>
#include <utility>

#include "specsync/detail/gauge/convention.hpp"
#include "specsync/detail/solve/landmark_refit.hpp"
#include "specsync/detail/solve/newton_preconditioner.hpp"
#include "specsync/detail/solve/trust_region.hpp"

namespace specsync::detail {

/// The model of a cost function over the nodes' twists: Gauss-Newton's far from a minimum, Newton's
/// near it.
template <int d>
class NewtonModel final : public LocalModel {
 public:
  /// `all_edges` is as in DescentPlan.
  SPECSYNC_DETAIL_COLD NewtonModel(Problem<d>& problem, const CostFunction<d>& objective,
                                   Values<d>& point, double cost,
                                   const Buffer<GaugePrior<d>>& priors = {},
                                   const Buffer<Edge<d>>* all_edges = nullptr)
      : problem_(problem),
        graph_(problem.graph()),
        edges_(all_edges != nullptr ? *all_edges : graph_.edges),
        objective_(objective),
        point_(point),
        cost_(cost),
        gauge_(objective.has_residuals() ? residual_gauge(graph_, priors)
                                         : descent_gauge(problem, priors)),
        preconditioner_(problem, objective.is_isotropic(), gauge_) {}

  SPECSYNC_DETAIL_APART const Vector& expand(bool near_minimum) override {
    // Where roundoff exceeds this share of the cost, the gradients of stiff edges are too noisy for
    // Newton's terms.
    constexpr double coarse_share = 1e-3;
    const bool coarse = problem_.roundoff() > coarse_share * cost_;
    newton_ = near_minimum && !coarse && wants_second_order_;
    if (gradient_.empty()) {
      gradient_ = Vector(Index{twist_stride<d>} * graph_.nodes(), graph_.arena());
    }
    objective_.linearize(edges_, point_, linearized_);
    if (objective_.has_residuals()) prepare_residuals();
    curvatures_ = newton_ ? objective_.curvatures(edges_, point_) : Vector();
    gather_gradient(edges_, linearized_, gradient_);
    const double work_of_update = preconditioner_.update(
        linearized_, std::exchange(accepted_angle_, 0), near_minimum, coarse);
    work += work_of_a_sweep + work_of_update;
    is_well_preconditioned = preconditioner_.is_factor() && gauge_.damping <= residual_damping;
    const bool is_fresh = work_of_update > 0 && preconditioner_.is_factor();

    is_exactly_preconditioned =
        is_fresh && !newton_ && !coarse && edges_.size() == graph_.edges.size();
    constexpr int steps_on_fresh_factor = 100;  // if it needs more, the model is poor
    max_steps = is_fresh ? steps_on_fresh_factor : preconditioner_.patience();
    return gradient_;
  }

  SPECSYNC_DETAIL_APART void hessian(const double* in, double* out) override {
    std::fill_n(out, gradient_.size(), 0.0);
    vectorized_if<d == 3>([&] {
      for (Index e = 0; e < edges_.size(); ++e) {
        const Edge<d>& edge = edges_[e];
        const LinearizedEdge<d>& linear = linearized_[e];
        const RelativeTwist<d> relative = relative_twist(edge, linearized_[e], in);
        Twist<d> image = linear.hessian * relative.twist();
        if (!curvatures_.empty()) {
          image += curvatures_[e] * linear.gradient.dot(relative.twist()) * linear.gradient;
        }
        Small<d> of_position = linear_part<d>(image);
        RotationVector<d> of_from_angle =
            angular_part<d>(image) + cross(linear.from_arm, of_position);
        RotationVector<d> of_to_angle = angular_part<d>(image);
        if (newton_) {
          add_second_order_terms(edge, linear, relative, of_position, of_from_angle, of_to_angle);
        }
        if (edge.shape == Shape::mounted) of_to_angle += cross(linear.to_arm, of_position);
        twist_of<d>(of_position, of_to_angle).add_to(twist_at<d>(out, edge.to));
        twist_of<d>(of_position, of_from_angle).subtract_from(twist_at<d>(out, edge.from));
      }
    });
    add_residual_products(in, out);
    for (const GaugePrior<d>& prior : gauge_.priors) {
      (prior.hessian * Twist<d>::at(twist_at<d>(in, prior.node)))
          .add_to(twist_at<d>(out, prior.node));
    }
  }

  void precondition(const double* in, double* out) override {
    ++work;
    preconditioner_.apply(in, out);
  }

  /// A rotation carries far points along an arc, not a line. So the translations are fitted anew.
  SPECSYNC_DETAIL_APART double try_step(const Vector& step) override {
    constexpr int brisk_steps = 4;  // in which most descents are done
    trial_ = point_;
    double angles = 0;
    for (int node = 0; node < graph_.nodes(); ++node) {
      const auto twist = Twist<d>::at(twist_at<d>(step.data(), node));
      trial_.set_value(node, retract(point_.value(node), twist));
      angles += angular_part<d>(twist).norm();
    }
    trial_angle_ = angles / graph_.frames();
    if (objective_.is_isotropic()) return trial_cost_ = problem_.fit(trial_);
    if (problem_.has_translations()) follow_relative_twists(step);
    if (objective_.has_residuals()) move_to_reference(graph_, trial_);
    try {
      trial_cost_ = objective_.cost(edges_, trial_, nullptr);
      const bool creeps = ++steps_ > brisk_steps || trial_cost_ > cost_;
      if (creeps && objective_.has_residuals() && graph_.landmarks() > 0) {
        trial_cost_ = refit_landmarks(graph_, objective_, edges_, trial_, trial_cost_);
      }
      return trial_cost_;
    } catch (const UndefinedResidual&) {
      undefined = std::current_exception();
      return huge;
    }
  }

  void accept() override {
    std::swap(point_, trial_);
    cost_ = trial_cost_;
    accepted_angle_ = trial_angle_;
  }

  /// Residuals may leave a direction so weak that the trust region, in the norm of their factor,
  /// hardly limits a step along it. So that is damped as by Levenberg and Marquardt while steps go
  /// wrong.
  bool adapt(StepQuality quality) override {
    constexpr double first_damping = 1e-10;  // less changes no step
    constexpr double most_damping = 1e-2;    // more leaves CG all the work
    constexpr double growth = 30;            // it comes quickly and goes slowly, or the steps swing
    constexpr double decay = 3;
    if (!objective_.has_residuals()) return false;
    // Newton's model lacks most residuals' own curvature, so each model serves until it foresees
    // badly.
    if (quality != StepQuality::good) wants_second_order_ = !newton_;
    if (quality == StepQuality::fair) return false;
    const double damping = quality == StepQuality::poor
                               ? std::clamp(growth * gauge_.damping, first_damping, most_damping)
                               : std::max(gauge_.damping / decay, residual_damping);
    if (std::exchange(gauge_.damping, damping) == damping) return false;
    preconditioner_.expire();
    return true;
  }

  std::exception_ptr undefined;  ///< the last residual that has refused a step

 private:
  /// A linearized edge without a Hessian.
  struct Pull {
    Edge<d> edge;
    Twist<d> gradient;
    Small<d> from_arm;
    Small<d> to_arm{};
    Small<d, d> curvature{};  ///< what the residual has itself, by the relative position
  };

  /// A residual that is relative pulls at each of its poses and landmarks as an edge from its first
  /// pose would. So it has an edge's second-order terms, without which those of the edges mislead.
  SPECSYNC_DETAIL_COLD void prepare_residuals() {
    pulls_.shrink_to(0);
    Buffer<RigidRow<d>> scratch;
    for (const auto& model : linearized_.residuals) {
      const bool pulls = is_relative(model, point_, Feigned::drop, scratch);
      if (!newton_) continue;
      if (add_pull_of_rangelike(model) || !pulls) continue;
      const int* pose = std::find_if(model.nodes, model.nodes + model.arguments(),
                                     [&](int node) { return node >= 0 && node < graph_.poses(); });
      for (int k = 0; k < model.arguments() && pose != model.nodes + model.arguments(); ++k) {
        const int node = model.nodes[k];
        if (node < 0 || node == *pose || node >= graph_.first_variable()) continue;
        pulls_.push_back({{*pose, node, {}, nullptr, absent},
                          model.slope(k),
                          point_.translation(node) - point_.translation(*pose)});
      }
    }
  }

  /// A range bends with the distance, which along a weak direction outweighs all that Gauss-Newton
  /// has. That comes from differences of its Jacobian. False for any other kind of residual.
  SPECSYNC_DETAIL_COLD bool add_pull_of_rangelike(const typename ResidualModels<d>::Model& model) {
    constexpr double step_share = 1e-5;  // of the distance: linear, and above roundoff in UTM
    const Edge<d>& proxy = edges_[model.edge];
    if (!is_rangelike(graph_, proxy) || model.arguments() != 2) return false;
    const int k = model.nodes[0] >= 0 && model.nodes[0] < graph_.poses() ? 0 : 1;
    const int pose = model.nodes[k];
    const int other = model.nodes[1 - k];
    if (pose < 0 || pose >= graph_.poses()) return false;
    const Small<d> place = point_.translation(pose);
    const Small<d> arm = graph_.residuals->place_of(other, point_) - place;
    Pull pull{{pose, other < 0 ? graph_.world() : other, {}, nullptr, absent},
              other < 0 ? twist_of<d>(-1 * linear_part<d>(model.slope(k)), {}) : model.slope(1 - k),
              arm};
    while (shifted_.size() < model.room(*model.residual)) shifted_.push_back({});
    const ResidualModel<d> shifted{model.residual, model.nodes, shifted_.data()};
    const double step = step_share * arm.norm();
    for (int axis = 0; axis < d && step > 0; ++axis) {
      point_.translations[Index{pose} * d + axis] += step;
      try {
        graph_.residuals->evaluate(proxy, point_, &shifted);
      } catch (const ResidualError&) {
        point_.set_translation(pose, place);
        return false;
      }
      point_.set_translation(pose, place);
      for (int row = 0; row < model.rows(); ++row) {
        const Small<d> change = linear_part<d>(shifted.gradient(row, k) - model.gradient(row, k));
        (model.weight * model.errors()[row] / step * change).add_to(&pull.curvature(0, axis));
      }
    }
    pull.curvature = 0.5 * (pull.curvature + pull.curvature.transposed());
    pulls_.push_back(pull);
    return true;
  }

  SPECSYNC_DETAIL_APART void add_residual_products(const double* in, double* out) const {
    for (const auto& model : linearized_.residuals) {
      double slope = 0;
      for (int row = 0; row < model.rows(); ++row) {
        const double change = model.weight * model.change(row, in);
        model.add_row(row, change, out);
        slope += change * model.errors()[row];
      }
      const double bend = curvatures_.empty() ? 0 : curvatures_[model.edge] * slope * model.weight;
      for (int row = 0; row < model.rows() && bend != 0; ++row) {
        model.add_row(row, bend * model.errors()[row], out);
      }
    }
    for (const Pull& pull : pulls_) {
      const RelativeTwist<d> relative = relative_twist(pull.edge, pull, in);
      Small<d> of_position = pull.curvature * relative.translation;
      RotationVector<d> of_from_angle = cross(pull.from_arm, of_position);
      RotationVector<d> of_to_angle{};
      add_second_order_terms(pull.edge, pull, relative, of_position, of_from_angle, of_to_angle);
      twist_of<d>(of_position, of_to_angle).add_to(twist_at<d>(out, pull.edge.to));
      twist_of<d>(of_position, of_from_angle).subtract_from(twist_at<d>(out, pull.edge.from));
    }
  }

  /// What Newton's Hessian has beyond Gauss-Newton's: the derivative of the edge's gradient (F, m)
  /// times the second-order part of its relative twist. With the lever arms p and q, that product
  /// is
  ///
  ///     F . (w_j x (w_j x q) / 2 - w_i x (w_i x p) / 2 - w_i x u)  -  m . (w_i x w_j) / 2
  ///
  /// where u is the relative twist's linear part.
  template <class Linearized>
  SPECSYNC_DETAIL_INLINE static void add_second_order_terms(
      const Edge<d>& edge, const Linearized& linear, const RelativeTwist<d>& relative,
      Small<d>& of_position, RotationVector<d>& of_from_angle, RotationVector<d>& of_to_angle) {
    const Small<d> slope = linear_part<d>(linear.gradient);
    const Small<d> rotated_slope = cross(relative.from_angle, slope);
    of_position += rotated_slope;
    of_from_angle +=
        cross(relative.translation + 0.5 * cross(relative.from_angle, linear.from_arm), slope) +
        0.5 * cross(linear.from_arm, rotated_slope);
    if (edge.shape == Shape::mounted) {
      of_to_angle += 0.5 * (cross(cross(relative.to_angle, linear.to_arm), slope) -
                            cross(linear.to_arm, cross(relative.to_angle, slope)));
    }
    if constexpr (d == 3) {
      of_from_angle += 0.5 * cross(relative.to_angle, angular_part<d>(linear.gradient));
      of_to_angle += 0.5 * cross(relative.from_angle, angular_part<d>(linear.gradient));
    }
  }

  /// Moves the trial's translations so that each edge has the relative position that the step meant
  /// it to have.
  SPECSYNC_DETAIL_APART void follow_relative_twists(const Vector& step) {
    Vector residuals(d * graph_.edges.size(), graph_.arena());
    for (Index e = 0; e < graph_.edges.size(); ++e) {
      const Edge<d>& edge = graph_.edges[e];
      const RelativeTwist<d> relative = relative_twist(edge, linearized_[e], step.data());
      const Small<d> meant =
          cayley(relative.from_angle) * (linearized_[e].from_arm + relative.translation);
      (trial_.to_point(edge) - trial_.translation(edge.from) - meant).store(&residuals[e * d]);
    }
    problem_.translation_solver().minimize(residuals, trial_.translations);
  }

  Problem<d>& problem_;
  const IndexedGraph<d>& graph_;
  const Buffer<Edge<d>>& edges_;
  const CostFunction<d>& objective_;
  Values<d>& point_;
  double cost_;
  Values<d> trial_;
  double trial_cost_ = 0;
  int steps_ = 0;
  double trial_angle_ = 0;     ///< the mean over the frames
  double accepted_angle_ = 0;  ///< the same, of a step that the preconditioner is yet to hear of
  Gauge<d> gauge_;
  NewtonPreconditioner<d> preconditioner_;
  Linearization<d> linearized_;
  Buffer<Pull> pulls_;
  Buffer<Twist<d>> shifted_;  ///< the model of one residual, a small step away
  Vector gradient_;
  Vector curvatures_;
  bool newton_ = false;
  bool wants_second_order_ = !objective_.has_residuals();
};

/// How a descent is run, apart from its cost and its start.
template <int d>
struct DescentPlan {
  DescentLimits limits;
  Monitor* monitor;
  Stage stage = Stage::refinement;
  Buffer<GaugePrior<d>> priors = {};
  /// For a cost that has more edges than the problem: the problem's, and then those that are too
  /// faint to matter to its factors.
  const Buffer<Edge<d>>* all_edges = nullptr;
};

/// Moves values of that cost to a local minimum.
template <int d>
SPECSYNC_DETAIL_COLD Descent descend(Problem<d>& problem, const CostFunction<d>& objective,
                                     Values<d>& values, double cost, const DescentPlan<d>& plan) {
  if (!is_finite(cost)) throw NumericalError("the arithmetic overflowed");
  DescentLimits limits = plan.limits;
  limits.negligible = problem.representation_cost(values);
  NewtonModel<d> model(problem, objective, values, cost, plan.priors, plan.all_edges);
  const Descent descent = trust_region(model, cost, limits, *plan.monitor, plan.stage);
  // Steps that have shrunk against the border of a residual's domain have found no minimum.
  if (model.undefined && descent.converged() && descent.was_curbed) {
    std::rethrow_exception(model.undefined);
  }
  return descent;
}

}  // namespace specsync::detail
