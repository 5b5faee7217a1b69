#pragma once

#include <cmath>
#include <optional>
#include <utility>
#include <vector>

#include "specsync/detail/solve/eigenpairs.hpp"
#include "specsync/projection.hpp"

namespace specsync::detail {

template <int d>
struct Estimate {
  Stack<d> rotations;
  std::optional<double> lower_bound = std::nullopt;
  std::vector<double> eigenvalues = {};
  std::optional<double> smallest_singular_value = std::nullopt;
};

/// Algorithm 1 of the paper.
template <int d>
Estimate<d> spectral_estimate(Problem<d>& q) {
  const Eigenpairs pairs = smallest_eigenpairs(q, d);
  auto y = large_matrix<Stack<d>>(d, q.size());
  y = std::sqrt(q.network().size()) * Eigen::Map<const Stack<d>>(pairs.vectors.data(), d, q.size());
  const double localization = smallest_block_singular_value<d>(y);
  Stack<d> rotations = round_to_rotations<d>(std::move(y), q.settings().threads);
  return {std::move(rotations),
          relaxation_value<d>(pairs),
          {pairs.values.begin(), pairs.values.end()},
          localization};
}

/// Its lower bound holds for the full cost too, since the translations only add to it.
template <int d>
Estimate<d> rotation_only_estimate(Problem<d>& problem) {
  if (!problem.has_translations()) return spectral_estimate(problem);
  Problem<d> laplacian(problem.network(), problem.pattern(), problem.settings(), Terms::rotation);
  return spectral_estimate(laplacian);
}

template <int d>
Estimate<d> unweighted_estimate(const Problem<d>& problem) {
  Network<d> equal = problem.network();
  for (auto& edge : equal.edges) edge.weights = {edge.weights.kappa > 0 ? 1.0 : 0.0, 0};
  Problem<d> laplacian(equal, problem.pattern(), problem.settings());
  Estimate<d> estimate = spectral_estimate(laplacian);
  estimate.lower_bound.reset();
  return estimate;
}

/// A spring on the first pose stands in for R_1 = I. It changes the solution only by a common left
/// factor, which is then divided out.
template <int d>
Stack<d> chordal_rotations(const Problem<d>& problem) {
  const QuadraticForm<d> laplacian(problem.network(), problem.pattern(), Terms::rotation);
  JointFactor<d> factor(laplacian);
  const auto spring = [&](int i) {
    return (i == 0 ? problem.unit() : 0) * Rotation<d>::Identity();
  };
  if (!factor.factorize(spring)) {
    throw NumericalError("the weights kappa span too many orders of magnitude to be factored");
  }
  Stack<padded<d>> blocks = Stack<padded<d>>::Identity(padded<d>, problem.size());
  factor.template solve<padded<d>>(blocks.data(), blocks.data(), problem.unit());
  const Rotation<d> gauge = blocks.template topLeftCorner<d, d>().inverse();
  Stack<d> rotations(d, problem.size());
  for (int i = 0; i < problem.network().size(); ++i) {
    block_at<d>(rotations, i) =
        project_to_rotation<d>(gauge * blocks.template block<d, d>(0, i * d));
  }
  return rotations;
}

/// Composes the rotations along a spanning tree that prefers edges between neighbouring ids.
template <int d>
Stack<d> odometry_rotations(const Network<d>& network) {
  DisjointSets sets(network.size());
  std::vector<std::vector<const Edge<d>*>> tree(network.size());
  const auto grow = [&](const auto& accepts) {
    for (const auto& edge : network.edges) {
      if (!accepts(edge) || !sets.join(edge.from, edge.to)) continue;
      tree[edge.from].push_back(&edge);
      tree[edge.to].push_back(&edge);
    }
  };
  grow([](const Edge<d>& edge) {
    return edge.weights.kappa > 0 && std::abs(edge.to - edge.from) == 1;
  });
  grow([](const Edge<d>& edge) { return edge.weights.kappa > 0; });
  grow([](const Edge<d>&) { return true; });

  Stack<d> rotations = Rotation<d>::Identity().replicate(1, network.size());
  for (std::vector<Link> pending{{0, 0}}; !pending.empty();) {
    const auto [parent, pose] = pending.back();
    pending.pop_back();
    for (const Edge<d>* edge : tree[pose]) {
      const bool forward = edge->from == pose;
      const int child = forward ? edge->to : edge->from;
      if (child == parent) continue;
      const Rotation<d> step = forward ? edge->rotation() : edge->rotation().transpose();
      block_at<d>(rotations, child) = orthogonalized<d>(block_at<d>(rotations, pose) * step);
      pending.push_back({pose, child});
    }
  }
  return rotations;
}

/// The network with enough edges of zero kappa given a typical one to tie all rotations together.
/// A loose rotation would otherwise draw the eigenvectors onto itself and spoil all the others.
template <int d>
std::optional<Network<d>> with_rotations_tied(const Problem<d>& problem) {
  DisjointSets sets = groups_by(problem.network(), &Weights::kappa);
  if (sets.count() == 1) return std::nullopt;
  Network<d> tied = problem.network();
  for (auto& edge : tied.edges) {
    if (sets.join(edge.from, edge.to)) edge.weights.kappa = problem.unit();
  }
  return tied;
}

/// The method's estimate for a connected network.
template <int d>
Estimate<d> initialize(Problem<d>& problem, Method method) {
  if (const auto tied = with_rotations_tied(problem)) {
    Problem<d> stand_in(*tied, problem.pattern(), problem.settings());
    return {initialize(stand_in, method).rotations};
  }
  switch (method) {
    case Method::spectral:
      return spectral_estimate(problem);
    case Method::rotation_only:
      return rotation_only_estimate(problem);
    case Method::unweighted:
      return unweighted_estimate(problem);
    case Method::chordal:
      return {chordal_rotations(problem)};
    case Method::odometry:
      break;
  }
  return {odometry_rotations(problem.network())};
}

}  // namespace specsync::detail
