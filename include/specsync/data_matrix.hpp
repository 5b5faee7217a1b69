#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <memory>
#include <vector>

#include "specsync/detail/estimate/eigenpairs.hpp"
#include "specsync/detail/model/lowering.hpp"
#include "specsync/detail/pipeline/validation.hpp"

// Rows and columns follow the poses that are not fixed, by ascending id. With priors or fixed
// vertices, the world's block comes last. Landmarks are eliminated with the translations.

namespace specsync {

/// The paper's data matrix Q, or one of its two terms, as an operator: tr(R Q R^T) is the cost of
/// the rotations R with their best translations. It keeps its own copy of the measurements.
template <int d>
class DataMatrix {
 public:
  explicit DataMatrix(const PoseGraph<d>& graph, Terms terms = Terms::all);

  const std::vector<Id>& ids() const { return network_->ids; }
  Eigen::Index size() const { return form_->size(); }  ///< d n

  /// Y Q, for any number of rows.
  Eigen::MatrixXd multiply(const Eigen::MatrixXd& y) const;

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

  std::shared_ptr<const detail::Network<d>> network_;
  std::shared_ptr<const detail::QuadraticForm<d>> form_;
};

template <int d>
DataMatrix<d>::DataMatrix(const PoseGraph<d>& graph, Terms terms) {
  detail::require_measurements(graph);
  const auto unchanged = [](const detail::Edge<d>&, Observation<d>&) {};
  network_ = std::make_shared<detail::Network<d>>(detail::remeasured<d>(
      detail::make_network(graph, detail::index_poses(graph), terms), unchanged));
  form_ = std::make_shared<detail::QuadraticForm<d>>(*network_, detail::analyse(*network_),
                                                     Terms::all, false);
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
double DataMatrix<d>::cost(const Stack<d>& rotations) const {
  require_width(rotations.cols());
  return form_->cost(rotations.data());
}

template <int d>
Stack<d> DataMatrix<d>::translations(const Stack<d>& rotations) const {
  require_width(rotations.cols());
  detail::Vector all;
  form_->fit_translations(rotations.data(), all);
  Stack<d> places(d, network_->frames());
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
  detail::Problem<d> problem(*network_, form_->pattern(), {options, 0, &monitor});
  const detail::Spectrum<d> found = detail::smallest_eigenpairs(problem, count, options);
  Eigenpairs pairs{Eigen::VectorXd(count), Eigen::VectorXd(count), Eigen::MatrixXd(count, size()),
                   problem.route(), found.products};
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
