#pragma once

#include <algorithm>
#include <limits>

#include "specsync/detail/cost/cost_function.hpp"

namespace specsync::detail {

/// Which edges have their information as it was given. The others have what their scalar weights
/// make of it.
enum class Matrices {
  whole,           ///< all
  where_partial,   ///< those with a surrogate weight, and those that are left out
  where_left_out,  ///< only the latter
  scalar,          ///< none
};

template <int d>
bool uses_whole_matrix(const Edge<d>& edge, Matrices matrices) {
  if (matrices == Matrices::where_partial) return edge.weighting != Weighting::scalar;
  if (matrices == Matrices::where_left_out) return edge.weighting == Weighting::left_out;
  return matrices == Matrices::whole;
}

/// Whether a cost under those matrices has the caller's residuals, and not their proxies.
template <int d>
bool uses_residuals(const IndexedGraph<d>& graph, Matrices matrices) {
  return graph.residuals && (matrices == Matrices::whole || matrices == Matrices::where_partial);
}

/// The matrix under which chi2 agrees with the isotropic cost to second order.
template <int d>
SPECSYNC_DETAIL_APART PoseMatrix<d> scalar_information(const Edge<d>& edge) {
  const auto [kappa, tau] = edge.weights;
  auto matrix = PoseMatrix<d>::identity(edge.shape == Shape::direction ? 0 : 2 * kappa);
  matrix.set_part(0, 0, Small<d, d>::identity(edge.shape == Shape::direction ? kappa : tau));
  return matrix;
}

template <int d>
PoseMatrix<d> information_under(Matrices matrices, const IndexedGraph<d>& graph,
                                const Edge<d>& edge) {
  return uses_whole_matrix(edge, matrices) ? graph.information(edge) : scalar_information(edge);
}

template <int d>
SPECSYNC_DETAIL_APART double chi2_of(const Edge<d>& edge, const PoseMatrix<d>& information,
                                     const Values<d>& at) {
  const Twist<d> error = error_of(edge, at);
  return error.dot(information * error);
}

/// 2 rho'' / rho'^2 at that chi2, for the kernel's cost rho.
SPECSYNC_DETAIL_APART inline double curvature_of(Kernel kernel, double chi2) {
  const double weight = kernel.weight(chi2);
  if (weight == 1 || weight < epsilon) return 0;
  const double of_cauchy = -2 / square(kernel.width);
  if (kernel.loss == Loss::huber) return -1 / (weight * chi2);
  return kernel.loss == Loss::cauchy ? of_cauchy : 2 * of_cauchy / std::sqrt(weight);
}

/// A second measurement of an edge's ends, which keeps the axes that nothing measures in place.
template <int d>
struct Hold {
  const Observation<d>* measurement;
  PoseMatrix<d> whitening;
};

/// The sum of e^T W e for the edges of one graph, or of what kernels make of it.
template <int d>
class ChiSquared final : public CostFunction<d> {
 public:
  static constexpr int size = pose_freedom<d>;

  SPECSYNC_DETAIL_COLD explicit ChiSquared(const IndexedGraph<d>& graph,
                                           Matrices matrices = Matrices::whole)
      : matrices_(Buffer<PoseMatrix<d>>::with_room(graph.edges.size() + graph.constants.size(),
                                                   graph.arena())),
        residuals_(uses_residuals(graph, matrices) ? graph.residuals.get() : nullptr) {
    first_ = std::numeric_limits<int>::max();
    int last = 0;
    for (const auto* edges : {&graph.edges, &graph.constants}) {
      for (const Edge<d>& edge : *edges) {
        first_ = std::min(first_, edge.source);
        last = std::max(last, edge.source);
      }
    }
    // Sources lie close together in one component, unless the components are interleaved.
    first_ = std::min(first_, last);
    entries_ = Buffer<Entry>(last + 1 - first_, graph.arena());
    PoseMatrix<d> previous{};
    for (const auto* edges : {&graph.edges, &graph.constants}) {
      for (const Edge<d>& edge : *edges) {
        const PoseMatrix<d> given =
            is_residual(edge) ? PoseMatrix<d>{} : information_under(matrices, graph, edge);
        if (matrices_.empty() ||
            !std::equal(given.values, given.values + size * size, previous.values)) {
          matrices_.push_back(whitening_of(given));
        }
        previous = given;
        entries_[edge.source - first_] = {static_cast<int>(matrices_.size()) - 1, 1, nullptr};
      }
    }
  }

  bool is_isotropic() const override { return false; }
  bool has_residuals() const override { return residuals_ != nullptr; }

  double switch_of(const Edge<d>& edge) const {
    return entries_[edge.source - first_].switch_value;
  }

  /// An edge's switch, from 0 to 1, scales its information.
  void set_switch(const Edge<d>& edge, double value) {
    entries_[edge.source - first_].switch_value = value;
  }

  /// From here on each edge costs what its kernel says, and is linearized with that kernel's
  /// weight. They are by Edge::source, and must outlive this. Null stands for none.
  void set_kernels(const Kernel* kernels) { kernels_ = kernels; }

  /// Without its kernel, its switch and its hold.
  double plain_chi2(const Edge<d>& edge, const Values<d>& at) const {
    if (is_residual(edge)) return residuals_->evaluate(edge, at);
    return (whitening(edge) * error_of(edge, at)).squared_norm();
  }

  double kernel_weight(const Edge<d>& edge, const Values<d>& at) const {
    return has_kernel(edge) ? kernels_[edge.source].weight(plain_chi2(edge, at)) : 1;
  }

  /// The most by which the information on one axis exceeds that on another of the same unit.
  SPECSYNC_DETAIL_APART double anisotropy() const {
    double most = 1;
    for (const PoseMatrix<d>& matrix : matrices_) {
      for (int k = 0; k < size; ++k) most = std::max(most, anisotropy_of(matrix, k));
    }
    return most;
  }

  /// Lowers the information on the stiffer axes until the anisotropy is that at most.
  SPECSYNC_DETAIL_COLD void soften(double anisotropy) {
    for (PoseMatrix<d>& matrix : matrices_) {
      Twist<d> shrink;
      for (int k = 0; k < size; ++k) {
        shrink[k] = std::sqrt(anisotropy / std::max(anisotropy, anisotropy_of(matrix, k)));
      }
      for (int k = 0; k < size * size; ++k) matrix[k] *= shrink[k / size];
    }
  }

  /// It must outlive this. Null removes it.
  void set_hold(const Edge<d>& edge, const Hold<d>* hold) {
    entries_[edge.source - first_].hold = hold;
  }

  double cost(const Buffer<Edge<d>>& edges, const Values<d>& at, double* costs) const override {
    double sum = 0;
    for (const Edge<d>& edge : edges) {
      const Entry& entry = entries_[edge.source - first_];
      double cost = plain_chi2(edge, at);
      if (has_kernel(edge)) cost = kernels_[edge.source].cost(cost);
      if (entry.hold != nullptr) {
        cost += (entry.hold->whitening * error_of(held(edge), at)).squared_norm();
      }
      cost *= entry.switch_value;
      if (costs != nullptr) *costs++ = cost;
      sum += cost;
    }
    return sum;
  }

  void linearize(const Buffer<Edge<d>>& edges, const Values<d>& at,
                 Linearization<d>& linearization) const override {
    if (has_residuals()) linearize_residuals(edges, at, linearization.residuals);
    LinearizedEdge<d>* linearized = linearization.room_for(edges);
    for (const Edge<d>& edge : edges) {
      const Entry& entry = entries_[edge.source - first_];
      LinearizedEdge<d>& linear = *linearized++;
      if (is_residual(edge)) {
        linear = {};
        linear.attach(edge, at);
      } else {
        auto model = EdgeModel<d>::at(edge, matrices_[entry.matrix], at, entry.switch_value);
        if (has_kernel(edge)) {
          model.weight *= kernels_[edge.source].weight(model.residual.squared_norm());
        }
        vectorized_if<d == 3>([&] { linear = model.linearized(); });
      }
      if (edge.weighting != Weighting::scalar || entry.hold != nullptr) add_holds(edge, at, linear);
    }
  }

  SPECSYNC_DETAIL_APART Vector curvatures(const Buffer<Edge<d>>& edges,
                                          const Values<d>& at) const override {
    auto all = Vector::zeros(kernels_ != nullptr ? edges.size() : 0);
    for (Index e = 0; e < all.size(); ++e) {
      const Edge<d>& edge = edges[e];
      // The gradient of an edge with a hold is not that of its kernel alone.
      if (!has_kernel(edge) || entries_[edge.source - first_].hold != nullptr) continue;
      all[e] = curvature_of(kernels_[edge.source], plain_chi2(edge, at)) / switch_of(edge);
    }
    return all;
  }

  const PoseMatrix<d>& whitening(const Edge<d>& edge) const {
    return matrices_[entries_[edge.source - first_].matrix];
  }

  /// Added to the Hessian of a relative measurement that leaves axes open, as a share of its
  /// weights. It keeps the steps finite where neither the others nor a hold constrain such an axis.
  double damping = 0;

 private:
  struct Entry {
    int matrix;
    double switch_value;
    const Hold<d>* hold;
  };

  bool is_residual(const Edge<d>& edge) const { return has_residuals() && edge.is_proxy(); }

  bool has_kernel(const Edge<d>& edge) const {
    return kernels_ != nullptr && kernels_[edge.source].loss != Loss::none;
  }

  /// Against the weakest axis that has information.
  static double anisotropy_of(const PoseMatrix<d>& whitening, int axis) {
    double least = huge;
    for (int k = axis < d ? 0 : d; k < (axis < d ? d : size); ++k) {
      if (information_on(k, whitening) > 0) least = std::min(least, information_on(k, whitening));
    }
    return information_on(axis, whitening) / least;
  }

  Edge<d> held(Edge<d> edge) const {
    edge.point_to(*entries_[edge.source - first_].hold->measurement);
    return edge;
  }

  SPECSYNC_DETAIL_COLD void linearize_residuals(const Buffer<Edge<d>>& edges, const Values<d>& at,
                                                ResidualModels<d>& models) const {
    models.linearize(*residuals_, edges, at);
    for (auto& model : models) {
      const Edge<d>& edge = edges[model.edge];
      model.weight =
          switch_of(edge) * (has_kernel(edge) ? kernels_[edge.source].weight(model.chi2) : 1);
    }
  }

  SPECSYNC_DETAIL_COLD void add_holds(const Edge<d>& edge, const Values<d>& at,
                                      LinearizedEdge<d>& linear) const {
    for (int k = 0; k < size && !is_prior(edge.kind()); ++k) {
      linear.hessian(k, k) += damping * (k < d ? edge.weights.tau : edge.weights.kappa);
    }
    const Entry& entry = entries_[edge.source - first_];
    if (entry.hold == nullptr) return;
    const LinearizedEdge<d> hold =
        EdgeModel<d>::at(held(edge), entry.hold->whitening, at, entry.switch_value).linearized();
    linear.gradient += hold.gradient;
    linear.hessian += hold.hessian;
  }

  Buffer<PoseMatrix<d>> matrices_;  ///< that whiten
  const ResidualTable<d>* residuals_;
  int first_;
  Buffer<Entry> entries_;  ///< by source, from first_ on
  const Kernel* kernels_ = nullptr;
};

}  // namespace specsync::detail
