#pragma once

#include "specsync/detail/base/callback.hpp"
#include "specsync/detail/base/symmetric_eigen.hpp"
#include "specsync/detail/geometry/frame.hpp"

// Information matrices as they come: singular, indefinite, or with axes left open.

namespace specsync::detail {

/// The matrix with its negative eigenvalues set to zero.
template <int size>
SPECSYNC_DETAIL_APART Small<size, size> semidefinite(const Small<size, size>& matrix) {
  Small<size, size> trial = matrix;
  for (int k = 0; k < size; ++k) {
    if (trial.template part<size>(0, k).squared_norm() == 0) trial(k, k) = 1;
  }
  if (!all_finite(matrix.values, size * size) || factor_in_place(trial.values, size)) return matrix;
  const SymmetricEigen eigen{Dense(matrix)};
  for (int k = 0; k < size && eigen.values[size - 1 - k] < 0; ++k) {
    Small<size> axis;
    for (int row = 0; row < size; ++row) axis[row] = eigen.vectors(size - 1 - k, row);
    trial = (k == 0 ? matrix : trial) - times_transposed(eigen.values[size - 1 - k] * axis, axis);
  }
  return eigen.values[size - 1] < 0 ? trial : matrix;
}

/// Visits the terms weight v v^T of a semidefinite matrix, by Cholesky steps on the pivot that has
/// lost least. What remains once all have lost their digits is roundoff, and is dropped.
template <int size>
SPECSYNC_DETAIL_COLD void for_each_square(const Small<size, size>& matrix,
                                          Callback<void(double, const Small<size>&)> visit) {
  Small<size, size> rest = matrix;
  for (int step = 0; step < size; ++step) {
    int pivot = 0;
    double kept = 0;
    for (int k = 0; k < size; ++k) {
      if (!(matrix(k, k) > 0) || rest(k, k) <= kept * matrix(k, k)) continue;
      pivot = k;
      kept = rest(k, k) / matrix(k, k);
    }
    constexpr double roundoff = 1e-14;  // of a pivot, after five steps
    if (kept < roundoff) return;
    const Small<size> column = rest.template part<size>(0, pivot);
    visit(1 / column[pivot], column);
    rest -= times_transposed(1 / column[pivot] * column, column);
  }
}

/// A C with C^T C the semidefinite part of the information. As many of its rows as the rank are not
/// zero.
template <int size>
SPECSYNC_DETAIL_APART Small<size, size> whitening_of(const Small<size, size>& information) {
  constexpr double sound_pivot = 1e-6;  // with less of its entry left, it may be mere roundoff
  Small<size, size> lower = information;
  for (int k = 0; k < size; ++k) {
    if (lower.template part<size>(0, k).squared_norm() == 0) lower(k, k) = 1;
  }
  bool is_sound = factor_in_place(lower.values, size);
  Small<size, size> whitening{};
  for (int row = 0; row < size; ++row) {
    if (information(row, row) == 0) continue;
    is_sound = is_sound && square(lower(row, row)) > sound_pivot * information(row, row);
    for (int col = row; col < size; ++col) whitening(row, col) = lower(col, row);
  }
  if (is_sound) return whitening;
  for (const bool is_indefinite : {false, true}) {
    whitening = {};
    int rank = 0;
    for_each_square<size>(is_indefinite ? semidefinite(information) : information,
                          [&](double weight, const Small<size>& row) {
                            whitening.set_part(rank++, 0, std::sqrt(weight) * row.transposed());
                          });
    constexpr double roundoff = 1e-26;  // of a squared entry, beside those of the diagonal
    const Small<size, size> rest = information - whitening.transposed() * whitening;
    bool is_whole = true;
    for (int k = 0; k < size * size; ++k) {
      is_whole = is_whole && square(rest[k]) <= roundoff * information(k % size, k % size) *
                                                    information(k / size, k / size);
    }
    if (is_whole) break;
  }
  return whitening;
}

/// A diagonal entry of the information.
template <int size>
double information_on(int axis, const Small<size, size>& whitening) {
  return whitening.template part<size>(0, axis).squared_norm();
}

/// The projector onto the errors that a matrix has information on. It is block diagonal, since the
/// units of the translation and the rotation differ.
template <int d>
SPECSYNC_DETAIL_COLD PoseMatrix<d> informed_by(PoseMatrix<d> blocks) {
  constexpr int size = pose_freedom<d>;
  for (int k = 0; k < d * (size - d); ++k) blocks(k % d, d + k / d) = blocks(d + k / d, k % d) = 0;
  PoseMatrix<d> projector{};
  for_each_square<size>(blocks, [&](double, const Twist<d>& column) {
    const Twist<d> rest = column - projector * column;
    const double length = rest.squared_norm();
    if (length > tiny) projector += times_transposed(1 / length * rest, rest);
  });
  return projector;
}

/// The harmonic mean of the positive entries on a stretch of the diagonal, or 0.
template <int size>
SPECSYNC_DETAIL_APART double mean_of_informed(const Small<size, size>& matrix, int first,
                                              int last) {
  double count = 0;
  double variance = 0;
  for (int k = first; k < last; ++k) {
    count += matrix(k, k) > 0 ? 1 : 0;
    variance += matrix(k, k) > 0 ? 1 / matrix(k, k) : 0;
  }
  return count > 0 ? count / variance : 0;
}

/// matrix^-1 x. The damping is a share of the trace of each block, since their units differ.
template <int d>
SPECSYNC_DETAIL_APART Twist<d> damped_solution(PoseMatrix<d> matrix, Twist<d> x, double damping) {
  constexpr int size = pose_freedom<d>;
  const double of_shifts = matrix.template part<d, d>(0, 0).trace();
  const double of_turns = matrix.template part<size - d, size - d>(d, d).trace();
  for (int k = 0; k < size; ++k) matrix(k, k) += damping * (k < d ? of_shifts : of_turns) + tiny;
  if (!factor_in_place(matrix.values, size)) return {};
  substitute_forward(matrix.values, size, x.values);
  substitute_backward(matrix.values, size, x.values);
  return x;
}

}  // namespace specsync::detail
