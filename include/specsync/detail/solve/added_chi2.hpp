#pragma once

#include <algorithm>
#include <cmath>

#include "specsync/detail/base/small.hpp"

// A map can bend until a false closure fits, and drift can keep a true one far from fitting. So a
// measurement's raw cost misleads. What counts is how much the least chi2 differs with and without
// it, and that follows from the Gauss-Newton matrix H without a solve.

namespace specsync::detail {

/// What keeping some edges adds, against rejecting them.
struct Added {
  double chi2 = 0;
  double log_det = 0;  ///< of H. It is large where the edges are much surer than the rest.

  int axes = 0;          ///< on which the rest can test them
  double of_offset = 0;  ///< the part of chi2 that is for their common offset
  double shift = 0;      ///< the chi2 by which their residuals fall as the map bends to them
  double looseness = 0;  ///< the most by which the map's variance exceeds theirs on an axis
};

/// Whether a part of the map can still pivot, as about a landmark, and so move an edge of that cost
/// much further than it is off. Along such an arc a linear prediction says nothing.
inline bool may_pivot(const Added& added, double cost) {
  constexpr double much_further = 100;
  return added.looseness > square(much_further) * cost;
}

/// x^T hessian x + 2 gradient^T x, whose unknowns are eliminated one by one, in place.
struct Quadratic {
  int size;
  double* hessian;
  double* gradient;

  double& at(int row, int col) const { return hessian[col * size + row]; }

  /// Returns the decrease.
  SPECSYNC_DETAIL_APART double eliminate(int k) const {
    for (int col = k + 1; col < size; ++col) {
      const double ratio = at(col, k) / at(k, k);
      gradient[col] -= ratio * gradient[k];
      for (int row = col; row < size; ++row) at(row, col) -= ratio * at(row, k);
    }
    return square(gradient[k]) / at(k, k);
  }
};

/// Whether the map has been fitted to the measurements in question.
enum class Fitted { with, without };

/// By some offset, measurements have the Hessian S and the gradient g, and the map yields to them
/// by Z = (J^T S)^T H^-1 (J^T S). The offset adds g^T (S - Z)^-1 g to chi2 if H has them, and the
/// same with a plus if not. `chi2` is theirs as they stand.
///
/// For one whitened error r, S is the identity, g is r, and Z is the covariance of its prediction.
/// `scratch` has room for size (size + 2) numbers.
SPECSYNC_DETAIL_APART inline Added added_by_offset(double chi2, const Quadratic& rigid,
                                                   const double* yield, Fitted fitted,
                                                   double* scratch) {
  // A pivot that has lost more than this is roundoff: the edges or the rest say nothing there.
  constexpr double least_share = 1e-8;
  const int size = rigid.size;
  const double sign = fitted == Fitted::with ? -1 : 1;
  const Quadratic yielding{size, scratch + size, scratch};
  double* whole = yielding.hessian + Index{size} * size;
  for (int k = 0; k < size * size; ++k) yielding.hessian[k] = rigid.hessian[k] + sign * yield[k];
  for (int k = 0; k < size; ++k) {
    yielding.gradient[k] = rigid.gradient[k];
    whole[k] = rigid.at(k, k);
  }
  Added added{chi2};
  double determinant = 1;
  for (int k = 0; k < size; ++k) {
    if (!(rigid.at(k, k) > least_share * whole[k])) continue;
    // Where the map's variance dwarfs the measurement's, roundoff can leave no pivot.
    const double floor = std::max(rigid.at(k, k), size * epsilon * yield[k * (size + 1)]);
    if (fitted == Fitted::without) yielding.at(k, k) = std::max(yielding.at(k, k), floor);
    const double ratio = yielding.at(k, k) / rigid.at(k, k);
    added.chi2 -= rigid.eliminate(k);
    if (!(ratio > least_share)) continue;
    const double on_axis = yielding.eliminate(k);
    added.of_offset += on_axis;
    const double looseness = std::max(ratio, 1 / ratio) - 1;
    added.shift += on_axis * looseness;
    added.looseness = std::max(added.looseness, looseness);
    determinant *= ratio;
    ++added.axes;
  }
  added.chi2 = std::max(added.chi2, 0.0) + added.of_offset;
  added.log_det = sign * std::log(determinant);
  return added;
}

template <int size>
Added added_by_offset(double chi2, Small<size, size> hessian, Small<size> gradient,
                      const Small<size, size>& yield, Fitted fitted) {
  Small<size, size + 2> scratch;
  return added_by_offset(chi2, {size, hessian.values, gradient.values}, yield.values, fitted,
                         scratch.values);
}

}  // namespace specsync::detail
