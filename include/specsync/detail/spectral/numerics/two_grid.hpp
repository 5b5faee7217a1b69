#pragma once

#include <algorithm>
#include <memory>

#include "specsync/detail/spectral/numerics/coarse_level.hpp"

namespace specsync::detail {

/// A form's M, and a positive definite approximation of M^-1 that needs no heavy factor: smoothing
/// by P, the part of M on its Support, before and after a solve on a CoarseLevel. Vectors have
/// `width` rows, with the rotations' columns first. The form must outlive it.
template <int d>
class TwoGrid {
 public:
  static constexpr int width = padded<d>;

  SPECSYNC_DETAIL_COLD explicit TwoGrid(const SchurComplement<d>& form)
      : form_(form), length_(width * form.joint_size()), support_(support_of(form.graph())) {
    if (form.graph().nodes() > cached_nodes) sort_edges();
    if (support_.is_diagonal() && !form.has_translations()) return;
    factor_ = std::make_unique<JointFactor<d>>(form, Arithmetic::standard, &support_);
    factor_->factorize_from({regularization * form.scales().weakest});
  }

  bool has_stiff_edges() const { return !support_.is_diagonal(); }

  /// out += in M.
  SPECSYNC_DETAIL_APART void add_product(const double* in, double* out) const {
    const Buffer<Edge<d>>& edges = sorted_.empty() ? form_.graph().edges : sorted_;
    const bool has_translations = form_.has_translations();
    const Index split = width * form_.size();
    vectorized([&] {
      for (Index e = 0; e < edges.size(); ++e) {
        const Measurement<d>& ahead =
            *edges[std::min(e + prefetch_distance, edges.size() - 1)].measurement;
        prefetch(ahead.rotation.data());
        prefetch(&ahead.rotation(d - 1, d - 1));
        prefetch(&ahead.translation[d - 1]);
        const Edge<d>& edge = edges[e];
        if (edge.has_rotation()) {
          edge.add_rotation_gradient(
              edge.weights.kappa * edge.template rotation_residual<width>(in), out);
        }
        if (!has_translations) continue;
        const Small<width> weighted =
            edge.weights.tau * edge.template translation_residual<width>(in, in + split);
        edge.add_lever_gradient(weighted, out);
        edge.add_position_gradient(weighted, out + split);
      }
    });
  }

  /// x <- x P^-1.
  SPECSYNC_DETAIL_APART void divide(double* x) const {
    if (factor_) return factor_->solve_jointly(x, x + width * form_.size());
    for (Index i = 0; i < form_.graph().frames(); ++i) {
      const double diagonal = form_.scales().diagonal[i] + regularization * form_.scales().weakest;
      scale<width, d, Store::assign>(x + i * width * d, x + i * width * d, 1 / diagonal);
    }
  }

  /// out = in M^-1, roughly.
  SPECSYNC_DETAIL_COLD void cycle(const double* in, double* out) {
    if (excess_.empty()) {
      coarse_ = CoarseLevel<d>::of(form_);
      excess_ = Vector(length_, form_.arena());
    }
    const auto measure_excess = [&] {
      copy_scaled(-1, in, excess_.data(), length_);
      add_product(out, excess_.data());
      return excess_.data();
    };
    const auto smooth = [&](double step) {
      divide(measure_excess());
      axpby(-step, excess_.data(), 1, out, length_);
    };
    // Chebyshev's two steps for the eigenvalues of P^-1 M from 0.3 up to their limit of 2.
    constexpr double short_step = 0.57;
    constexpr double long_step = 1.8;
    copy_scaled(short_step, in, out, length_);
    divide(out);
    smooth(long_step);
    // Rigid patches bend only at their seams, which makes them about twice too stiff.
    constexpr double overcorrection = 1.8;
    if (coarse_) coarse_->add_solution(-overcorrection, measure_excess(), out);
    smooth(long_step);
    smooth(short_step);
  }

 private:
  static constexpr int cached_nodes = 4096;       ///< whose vectors fit the second-level cache
  static constexpr Index prefetch_distance = 16;  ///< edges, enough to hide the latency of memory
  /// Of the weakest kappa. It keeps P definite, and is too little to change it otherwise.
  static constexpr double regularization = 1e-6;

  /// So that a product sweeps once through vectors that no cache holds.
  SPECSYNC_DETAIL_COLD void sort_edges() {
    const Buffer<Edge<d>>& edges = form_.graph().edges;
    auto keys = Buffer<int>::with_room(edges.size());
    for (const Edge<d>& edge : edges) keys.push_back(std::min(edge.from, edge.to));
    sorted_ = Buffer<Edge<d>>::with_room(edges.size(), form_.arena());
    for (const int e : ascending_order(keys)) sorted_.push_back(edges[e]);
  }

  const SchurComplement<d>& form_;
  Index length_;
  Support support_;
  Buffer<Edge<d>> sorted_;
  std::unique_ptr<JointFactor<d>> factor_;  ///< of P, unless that is a multiple of I at each frame
  std::unique_ptr<CoarseLevel<d>> coarse_;  ///< made for the first cycle
  Vector excess_;                           ///< out M - in
};

}  // namespace specsync::detail
