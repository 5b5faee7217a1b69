#pragma once

#include <algorithm>
#include <optional>
#include <utility>

#include "specsync/detail/gauge/world_pieces.hpp"
#include "specsync/detail/linalg/block_cholesky.hpp"

// Nobody declares whether a residual measures against the world. Its Jacobian shows that.

namespace specsync::detail {

/// How one row of a residual changes as its poses and landmarks move rigidly.
template <int d>
struct RigidRow {
  Twist<d> gradient{};   ///< by the twist at one of them
  double magnitude = 0;  ///< of the terms that have been summed into it

  void add(const Twist<d>& term) {
    gradient += term;
    magnitude += term.norm();
  }

  /// Drops what is left where the terms have cancelled.
  void clean(double floor = 0) {
    constexpr double cancelled = 1e-7;  // far above roundoff, and that of a solve
    for (const int first : {0, d}) {
      const int last = first == 0 ? d : pose_freedom<d>;
      double length = 0;
      for (int k = first; k < last; ++k) length += square(gradient[k]);
      for (int k = first; k < last && length <= square(cancelled * (magnitude + floor)); ++k) {
        gradient[k] = 0;
      }
    }
  }
};

enum class Feigned { keep, drop };

/// Appends a residual's rows, and returns the point that they are about: that of its first pose or
/// landmark.
///
/// An error in the world's axes turns with the map and keeps its length. J^T J feigns information
/// on that turn, which would hide a freedom and slow a descent. So it is no part of the rows, and
/// `feigned` says whether it stays in the model.
template <int d>
SPECSYNC_DETAIL_APART Small<d> add_rigid_rows(const ResidualModel<d>& model, const Values<d>& at,
                                              Buffer<RigidRow<d>>& all,
                                              Feigned feigned = Feigned::keep) {
  RigidRow<d>* rows = all.extend(model.rows());
  std::fill_n(rows, model.rows(), RigidRow<d>{});
  std::optional<Small<d>> point;
  int pose = absent;
  for (int k = 0; k < model.arguments(); ++k) {
    if (model.nodes[k] < 0 || is_variable((*model.residual)[k].kind)) continue;
    if (!point) point = at.translation(model.nodes[k]);
    if (pose == absent && (*model.residual)[k].kind == NodeKind::pose) pose = k;
    for (int row = 0; row < model.rows(); ++row) {
      rows[row].add(
          adjoint_transport<d>(model.gradient(row, k), at.translation(model.nodes[k]) - *point));
    }
  }
  for (int axis = d; axis < pose_freedom<d>; ++axis) {
    double chi2 = 0;
    double change = 0;
    double slope = 0;
    for (int row = 0; row < model.rows(); ++row) {
      chi2 += square(model.errors()[row]);
      change += square(rows[row].gradient[axis]);
      slope += model.errors()[row] * rows[row].gradient[axis];
    }
    constexpr double right_angle =
        1e-8;  // a cosine: above roundoff, and too small to come by chance
    if (change > 2 * chi2 || square(slope) > square(right_angle) * change * chi2) continue;
    for (int row = 0; row < model.rows(); ++row) {
      const double turning = std::exchange(rows[row].gradient[axis], 0);
      if (pose != absent && feigned == Feigned::drop) model.gradient(row, pose)[axis] -= turning;
    }
  }
  return point.value_or(Small<d>{});
}

/// Whether it says nothing of where its poses and landmarks lie as a whole. `rows` is scratch.
template <int d>
SPECSYNC_DETAIL_APART bool is_relative(const ResidualModel<d>& model, const Values<d>& at,
                                       Feigned feigned, Buffer<RigidRow<d>>& rows) {
  if (model.residual->relative_similarity() != nullptr &&
      std::min(model.nodes[0], model.nodes[2]) >= 0) {
    return true;
  }
  rows.shrink_to(0);
  add_rigid_rows(model, at, rows, feigned);
  for (RigidRow<d>& row : rows) {
    row.clean();
    if (row.gradient.squared_norm() > 0) return false;
  }
  return true;
}

/// What residuals say of the rigid motions of one piece, with each row scaled to the length 1. A
/// variable may lie in the world, as a velocity does, so all follow the motion as best they can.
template <int d>
class ResidualMotions {
 public:
  static constexpr int size = pose_freedom<d>;

  SPECSYNC_DETAIL_COLD ResidualMotions(const IndexedGraph<d>& graph, const Buffer<Edge<d>>& proxies,
                                       const Values<d>& at)
      : table_(*graph.residuals) {
    models_.linearize(table_, proxies, at);
    Index arguments = 0;
    for (const ResidualModel<d>& model : models_) arguments += model.arguments();
    variables_ = Buffer<int>::with_room(arguments);
    for (ResidualModel<d>& model : models_) {
      const Index first = rows_.size();
      points_.push_back(add_rigid_rows(model, at, rows_));
      normalize(model, &rows_[first]);
      const int* nodes = std::exchange(model.nodes, variables_.end());
      for (int k = 0; k < model.arguments(); ++k) {
        const bool follows = (*model.residual)[k].kind == NodeKind::variable;
        variables_.push_back(follows ? nodes[k] - graph.first_variable() : absent);
      }
    }
  }

  SPECSYNC_DETAIL_COLD void add_to(RigidInformation<d>& information) {
    if (table_.unknowns.size() > table_.scales) let_variables_follow(information.centre);
    RigidRow<d>* row = rows_.data();
    const Small<d>* point = points_.data();
    for (const ResidualModel<d>& model : models_) {
      for (int k = 0; k < model.rows(); ++k, ++row) {
        row->clean(1);
        if (row->gradient.squared_norm() > 0) information.add_row(row->gradient, *point);
      }
      ++point;
    }
  }

 private:
  static void normalize(const ResidualModel<d>& model, RigidRow<d>* rows) {
    const auto length_of = [&](int first, int count) {
      double sum = tiny;
      for (int k = 0; k < count * model.arguments(); ++k) {
        sum += model.gradient(first, k).squared_norm();
      }
      return std::sqrt(sum);
    };
    constexpr double faintest = 1e-6;  // of the whole: a shorter row may be mere roundoff
    const double least = faintest * length_of(0, model.rows());
    for (int row = 0; row < model.rows(); ++row) {
      const double scale = 1 / std::max(length_of(row, 1), least);
      for (int k = 0; k < model.arguments(); ++k) {
        model.gradient(row, k) = scale * model.gradient(row, k);
      }
      rows[row] = {scale * rows[row].gradient, scale * rows[row].magnitude};
    }
  }

  /// By least squares, for each axis of the twist at `centre`.
  SPECSYNC_DETAIL_COLD void let_variables_follow(const Small<d>& centre) {
    const auto count = static_cast<int>(table_.unknowns.size()) - table_.scales;
    Buffer<Link> links;
    for (const ResidualModel<d>& model : models_) {
      link_all({model.nodes, model.nodes + model.arguments()}, links);
    }
    const Pattern pattern(count, links);
    BlockCholesky<size> matrix(pattern);
    for (const ResidualModel<d>& model : models_) assemble(model, true, matrix);
    constexpr double damping = 1e-12;  // for a variable that the residuals leave open
    for (int k = 0; k < count * size; ++k) {
      double& entry = matrix.diagonal(k / size)(k % size, k % size);
      entry += damping * (entry + 1);
    }
    if (!matrix.factorize({Buffer<std::uint8_t>::zeros(count)})) return;
    const auto for_each_row =
        [&](Callback<void(const ResidualModel<d>&, int, RigidRow<d>&, const Small<d>&)> visit) {
          RigidRow<d>* row = rows_.data();
          const Small<d>* point = points_.data();
          for (const ResidualModel<d>& model : models_) {
            for (int k = 0; k < model.rows(); ++k) visit(model, k, *row++, *point - centre);
            ++point;
          }
        };
    const Index length = Index{twist_stride<d>} * count;
    auto steps = Vector::zeros(size * length);
    for_each_row([&](const ResidualModel<d>& model, int k, RigidRow<d>& row, const Small<d>& arm) {
      const Twist<d> at_centre = adjoint_transport<d>(row.gradient, arm);
      for (int axis = 0; axis < size; ++axis) {
        model.add_row(k, -at_centre[axis], &steps[axis * length]);
      }
    });
    for (int axis = 0; axis < size; ++axis) matrix.solve(&steps[axis * length]);
    for_each_row([&](const ResidualModel<d>& model, int k, RigidRow<d>& row, const Small<d>& arm) {
      Twist<d> at_centre;
      for (int axis = 0; axis < size; ++axis) {
        at_centre[axis] = model.change(k, &steps[axis * length]);
      }
      row.add(adjoint_transport<d>(at_centre, -1 * arm));
    });
  }

  const ResidualTable<d>& table_;
  ResidualModels<d> models_;  ///< on the variables alone
  Buffer<int> variables_;     ///< their nodes
  Buffer<RigidRow<d>> rows_;
  Buffer<Small<d>> points_;  ///< by residual
};

}  // namespace specsync::detail
