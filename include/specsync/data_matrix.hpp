#pragma once

#include <memory>
#include <vector>

#include "specsync/detail/solve/eigenpairs.hpp"
#include "specsync/detail/solve/validation.hpp"

// Rows and columns follow the ids that the graph's edges touch, in ascending order.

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
  const auto unchanged = [](const detail::Edge<d>&, Measurement<d>&) {};
  network_ = std::make_shared<detail::Network<d>>(
      detail::remeasured(detail::make_network(graph, terms), unchanged));
  form_ = std::make_shared<detail::QuadraticForm<d>>(*network_, detail::analyse(*network_));
  // Nothing is left to be computed on first use, so that const calls can run concurrently.
  form_->pattern()->rows();
  if (form_->has_translations()) form_->translation_factor();
}

template <int d>
Eigen::MatrixXd DataMatrix<d>::multiply(const Eigen::MatrixXd& y) const {
  require_width(y.cols());
  Eigen::MatrixXd product(y.rows(), y.cols());
  for (Eigen::Index k = 0; k < y.rows(); ++k) product.row(k) = form_->template times<1>(y.row(k));
  return product;
}

template <int d>
double DataMatrix<d>::cost(const Stack<d>& rotations) const {
  require_width(rotations.cols());
  return form_->cost(rotations);
}

template <int d>
Stack<d> DataMatrix<d>::translations(const Stack<d>& rotations) const {
  require_width(rotations.cols());
  const Stack<d> places = form_->translations(rotations);
  return places.colwise() - places.col(0);
}

template <int d>
Eigen::MatrixXd DataMatrix<d>::dense() const {
  detail::require(size() <= max_dense_size, "the size", size(), "at most 10000 for a dense matrix");
  return form_->dense();
}

template <int d>
Eigenpairs DataMatrix<d>::smallest_eigenpairs(int count, const EigenOptions& options) const {
  detail::require(count > 0 && count <= size(), "count", count, "from 1 to the matrix's size");
  detail::validate(options);
  detail::Problem<d> problem(*network_, form_->pattern(), {options});
  return detail::smallest_eigenpairs(problem, count);
}

#ifdef SPECSYNC_EXTERN_TEMPLATES
extern template class DataMatrix<2>;
extern template class DataMatrix<3>;
#endif

}  // namespace specsync
