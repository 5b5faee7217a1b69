#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <algorithm>
#include <memory>
#include <vector>

#include "specsync/detail/graph/given_values.hpp"
#include "specsync/detail/graph/indexing.hpp"
#include "specsync/detail/pipeline/validation.hpp"
#include "specsync/detail/spectral/eigenpairs.hpp"

// Rows and columns follow the poses that are not fixed, by ascending id. With priors or fixed
// vertices, the world's block comes last. Landmarks are eliminated with the translations.

namespace specsync {

/// The paper's data matrix Q, or one of its two terms, as an operator: tr(R Q R^T) is the cost of
/// the rotations R with their best translations. It keeps its own copy of the measurements, and
/// leaves the caller's residuals out.
template <int d>
class DataMatrix {
 public:
  explicit DataMatrix(const PoseGraph<d>& graph, Terms terms = Terms::all, detail::BuildFlags = {});

  const std::vector<Id>& ids() const { return ids_; }
  Eigen::Index size() const { return form_->size(); }  ///< d n

  /// Y Q, for any number of rows.
  Eigen::MatrixXd multiply(const Eigen::MatrixXd& y) const;

  /// The rotations of poses in the world's frame, in the order of Q's blocks. With priors or fixed
  /// vertices that is not the order of Result::rotations. A missing pose throws InputError.
  Stack<d> rotations_of(const PoseMap<d>& poses) const;

  /// tr(R Q R^T), summed edge by edge.
  double cost(const Stack<d>& rotations) const;

  /// The translations that are best for the rotations, with the lowest id at the origin.
  Stack<d> translations(const Stack<d>& rotations) const;

  /// The whole matrix, for small problems: up to max_dense_size rows.
  Eigen::MatrixXd dense() const;
  static constexpr Eigen::Index max_dense_size = 10'000;

  /// The `count` smallest eigenpairs, repeated eigenvalues with all their copies. Throws
  /// NumericalError if they do not converge.
  Eigenpairs smallest_eigenpairs(int count, const EigenOptions& options = {}) const;

 private:
  void require_width(Eigen::Index columns) const {
    detail::require(columns == size(), "the number of columns", columns, "the data matrix's size");
  }

  void require_own_order(const Stack<d>& rotations) const;

  std::vector<Id> ids_;
  PoseMap<d> fixed_poses_;
  std::shared_ptr<const detail::IndexedGraph<d>> graph_;
  std::shared_ptr<const detail::SchurComplement<d>> form_;
};

template <int d>
DataMatrix<d>::DataMatrix(const PoseGraph<d>& graph, Terms terms, detail::BuildFlags)
    : fixed_poses_(graph.fixed_poses()) {
  detail::FactorList<d> input = detail::factors_of(graph);
  input.drop_residuals();
  detail::require_measurements(input);
  const auto unchanged = [](const detail::Edge<d>&, Observation<d>&) {};
  graph_ = std::make_shared<detail::IndexedGraph<d>>(
      detail::with_own_measurements<d>(detail::index_graph(graph, terms), unchanged));
  form_ = std::make_shared<detail::SchurComplement<d>>(*graph_, detail::analyse(*graph_),
                                                       Terms::all, false);
  ids_.assign(graph_->ids().begin(), graph_->ids().begin() + graph_->poses());
  // Nothing is left to be computed on first use, so that const calls can run concurrently.
  form_->pattern()->rows();
  if (form_->has_translations()) form_->translation_solver();
}

template <int d>
Eigen::MatrixXd DataMatrix<d>::multiply(const Eigen::MatrixXd& y) const {
  require_width(y.cols());
  Eigen::MatrixXd product(y.rows(), y.cols());
  for (Eigen::Index first = 0; first < y.rows(); first += d) {
    const auto rows = static_cast<int>(std::min<Eigen::Index>(d, y.rows() - first));
    auto panels = detail::Vector::zeros(2 * d * size());
    detail::copy_rows(rows, size(), y.data() + first, y.rows(), panels.data(), d);
    form_->multiply(panels.data(), &panels[d * size()]);
    detail::copy_rows(rows, size(), &panels[d * size()], d, product.data() + first, y.rows());
  }
  return product;
}

template <int d>
Stack<d> DataMatrix<d>::rotations_of(const PoseMap<d>& poses) const {
  Stack<d> stack(d, size());
  std::copy_n(detail::values_of(*graph_, poses, "poses").rotations.data(), stack.size(),
              stack.data());
  return stack;
}

/// With one fixed pose, Result::rotations has the right width and the wrong order. It is known by
/// that pose's exact rotation at its place, and by costing far less when it is read so.
template <int d>
void DataMatrix<d>::require_own_order(const Stack<d>& rotations) const {
  require_width(rotations.cols());
  if (fixed_poses_.size() != 1) return;
  constexpr int area = d * d;
  const auto& [id, pose] = *fixed_poses_.begin();
  const double* fixed =
      rotations.data() + area * (std::lower_bound(ids_.begin(), ids_.end(), id) - ids_.begin());
  if (!std::equal(fixed, fixed + area, detail::Frame<d>::of(pose).rotation.values)) return;
  detail::Vector reordered = detail::Values<d>::identity(*graph_).rotations;
  std::copy(fixed + area, rotations.data() + rotations.size(),
            std::copy(rotations.data(), fixed, reordered.data()));
  if (!(2 * form_->cost(reordered.data()) + form_->scales().roundoff <
        form_->cost(rotations.data()))) {
    return;
  }
  throw InputError(detail::text(
      "the rotations have a block for the fixed pose ", id,
      ", as a result's do, but the data matrix has none; pass rotations_of(result.poses())"));
}

template <int d>
double DataMatrix<d>::cost(const Stack<d>& rotations) const {
  require_own_order(rotations);
  return form_->cost(rotations.data());
}

template <int d>
Stack<d> DataMatrix<d>::translations(const Stack<d>& rotations) const {
  require_own_order(rotations);
  detail::Vector all;
  form_->fit_translations(rotations.data(), all);
  Stack<d> places(d, graph_->frames());
  for (Eigen::Index k = 0; k < places.size(); ++k) places.data()[k] = all[k] - all[k % d];
  return places;
}

template <int d>
Eigen::MatrixXd DataMatrix<d>::dense() const {
  detail::require(size() <= max_dense_size, "the size", size(), "at most 10000 for a dense matrix");
  Eigen::MatrixXd matrix = multiply(Eigen::MatrixXd::Identity(size(), size()));
  for (Eigen::Index j = 0; j < size(); ++j) {
    for (Eigen::Index i = 0; i < j; ++i) {
      matrix(i, j) = matrix(j, i) = (matrix(i, j) + matrix(j, i)) / 2;
    }
  }
  return matrix;
}

template <int d>
Eigenpairs DataMatrix<d>::smallest_eigenpairs(int count, const EigenOptions& options) const {
  detail::require(count > 0 && count <= size(), "count", count, "from 1 to the matrix's size");
  detail::validate(options);
  detail::Monitor monitor;
  detail::Problem<d> problem(*graph_, form_->pattern(), {options, 0, &monitor});
  const detail::Spectrum<d> found = detail::smallest_eigenpairs(problem, count, options);
  Eigenpairs pairs{Eigen::VectorXd(count), Eigen::VectorXd(count), Eigen::MatrixXd(count, size()),
                   problem.route(),        found.products,         found.solver};
  int row = 0;
  for (const int k : detail::ascending_order(found.values)) {
    pairs.values[row] = found.values[k];
    pairs.errors[row] = found.errors[k];
    detail::copy_rows(1, size(), &found.vectors[k], count, &pairs.vectors(row++, 0), count);
  }
  return pairs;
}

#ifdef SPECSYNC_EXTERN_TEMPLATES
extern template class DataMatrix<2>;
extern template class DataMatrix<3>;
#endif

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
