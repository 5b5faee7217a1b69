#pragma once

#include <algorithm>
#include <utility>

#include "specsync/detail/linalg/conjugate_gradients.hpp"
#include "specsync/detail/spectral/numerics/shift_invert.hpp"
#include "specsync/detail/spectral/numerics/two_grid.hpp"
#include "specsync/detail/spectral/projection.hpp"

// The blocks that cost least while one frame is fixed: the chordal estimate. A prior on that frame
// stands in for fixing it. That changes the solution only by a common left factor, which is then
// divided out.

namespace specsync::detail {

/// What the prior adds to the right-hand side, on padded rows.
template <int d>
Vector prior_on(int fixed, const Problem<d>& problem, Index columns) {
  Vector rows = Vector::zeros(padded<d> * columns, problem.arena());
  Small<padded<d>, d>::identity(problem.unit()).store(&rows[Index{fixed} * padded<d> * d]);
  return rows;
}

/// The blocks of a solution, with the fixed one at the identity. Zeros if they are not finite.
template <int d>
SPECSYNC_DETAIL_COLD Vector relative_to(int fixed, const Problem<d>& problem, const Vector& rows) {
  const auto block = [&](Index i) {
    return Small<padded<d>, d>::at(&rows[i * padded<d> * d]).template part<d, d>(0, 0);
  };
  Vector blocks(d * problem.size(), problem.arena());
  const Small<d, d> gauge = inverse(block(fixed));
  for (Index i = 0; i < problem.graph().frames(); ++i) (gauge * block(i)).store(&blocks[i * d * d]);
  if (!all_finite(blocks.data(), blocks.size())) blocks.set_zero();
  return blocks;
}

template <int d>
SPECSYNC_DETAIL_COLD Vector linear_blocks_by_factor(Problem<d>& problem, int fixed) {
  Vector blocks;
  for (const Arithmetic arithmetic : {Arithmetic::standard, Arithmetic::extended}) {
    JointFactor<d> factor(problem, arithmetic);
    const double shift = factor.factorize_from({0, nullptr, fixed, problem.unit()});
    problem.note(arithmetic);
    Vector rows = prior_on(fixed, problem, problem.size());
    factor.solve_block(rows.data(), rows.data());
    blocks = relative_to(fixed, problem, rows);
    const double excess = 1 + shift * static_cast<double>(problem.size()) / problem.roundoff();
    // Doubles do if their error is slight in itself, or beside the measurements' noise.
    if (excess * problem.relative_roundoff() < slight_error || !problem.affords_extended()) break;
    if (excess * problem.roundoff() < harmless_share_of_noise * problem.cost(blocks.data())) break;
  }
  return blocks;
}

/// Empty if conjugate gradients stall, or cannot resolve the blocks, which shrink away from the
/// fixed one.
template <int d>
SPECSYNC_DETAIL_COLD Vector linear_blocks_without_factor(Problem<d>& problem, int fixed) {
  constexpr Index area = Index{padded<d>} * d;
  constexpr double block_error = 1e-11;  // which is slight in blocks that shrink to 1e-5
  TwoGrid<d> joint(problem);
  const Vector prior = prior_on(fixed, problem, problem.joint_size());
  const auto multiply = [&](const double* in, double* out) {
    problem.monitor().count_product();
    std::fill_n(out, prior.size(), 0.0);
    joint.add_product(in, out);
    axpby(problem.unit(), in + fixed * area, 1, out + fixed * area, area);
  };
  const auto precondition = [&](const double* in, double* out) { joint.cycle(in, out); };
  // The cost that is left, times the resistance, bounds the squared error of a block.
  const auto target = [&](double) { return square(block_error) / problem.scales().resistance; };
  const CgStep step =
      conjugate_gradients(prior, multiply, precondition, {target, problem.matrix_free_budget()});
  if (!step.converged) return {};
  // Under stiff weights the true residual is larger than the one that the iteration has carried.
  Vector residual(prior.size(), problem.arena());
  Vector correction(prior.size(), problem.arena());
  multiply(step.x.data(), residual.data());
  axpby(1, prior, 1, residual);
  precondition(residual.data(), correction.data());
  const double squared_error = dot(residual, correction) * problem.scales().resistance;
  Vector blocks = relative_to(fixed, problem, step.x);
  const double least = smallest_block_singular_value<d>(blocks.data(), problem.graph().frames());
  if (!is_finite(squared_error) || squared_error > square(slight_error * least)) return {};
  return blocks;
}

/// Projected to rotations.
template <int d>
SPECSYNC_DETAIL_COLD Values<d> linear_estimate(Problem<d>& problem, int fixed) {
  Vector blocks;
  if (problem.route() == Route::matrix_free) blocks = linear_blocks_without_factor(problem, fixed);
  if (blocks.empty()) blocks = linear_blocks_by_factor(problem, fixed);
  project_blocks<d>(blocks.data(), problem.graph().frames(), problem.settings().threads,
                    Mirror::never);
  return {std::move(blocks), {}};
}

}  // namespace specsync::detail
