#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <utility>

#include "specsync/pose_graph.hpp"
#include "specsync/random.hpp"

namespace specsync {

/// The plain relative poses and weights of `graph`, measured without noise between the true poses.
template <int d>
PoseGraph<d> noiseless_graph(const PoseGraph<d>& graph, const PoseMap<d>& truth) {
  PoseGraph<d> exact;
  exact.reserve(graph.size());
  for (const auto& edge : graph.measurements()) {
    const auto pose = [&](Id id) {
      if (truth.count(id) == 0) throw InputError(detail::text("the truth has no pose ", id));
      return truth.at(id);
    };
    exact.add(edge.from, edge.to, pose(edge.from).inverse() * pose(edge.to), edge.weights);
  }
  return exact;
}

/// The paper's generative model: Langevin noise of concentration kappa on each rotation, and
/// Gaussian noise of variance 1 / tau on each coordinate of each translation.
template <int d>
PoseGraph<d> noisy_graph(const PoseGraph<d>& exact, Random& random) {
  PoseGraph<d> noisy;
  noisy.reserve(exact.size());
  for (Measurement<d> measurement : exact.measurements()) {
    detail::add_noise<d>(measurement, random);
    noisy.add(measurement);
  }
  return noisy;
}

struct CubeOptions {
  int side = 10;                          ///< poses along each axis, one metre apart
  double loop_closure_probability = 0.2;  ///< for each other pair of neighbours
  Weights weights = {1e5, 150};
  std::uint64_t seed = 1;
};

template <int d>
struct Simulation {
  PoseGraph<d> graph;
  PoseMap<d> truth;
};

/// The Cube dataset (a square, for d = 2): a walk that snakes through a lattice with uniformly
/// random orientations, and loop closures between neighbours on the lattice.
template <int d>
Simulation<d> make_cube(const CubeOptions& options = {}) {
  using Cell = Eigen::Matrix<int, d, 1>;
  const int side = options.side;
  const double probability = options.loop_closure_probability;
  detail::require(side >= 2 && d * std::pow(side, d) <= max_measurements, "side", side,
                  "at least 2, and small enough for the edges to fit in a graph");
  detail::require(probability >= 0 && probability <= 1, "loop_closure_probability", probability,
                  "from 0 to 1");
  const int count = d == 2 ? side * side : side * side * side;

  // The walk reverses along an axis each time it has advanced along a higher one.
  const auto cell_at = [&](int step) {
    Cell cell;
    for (int axis = 0; axis < d; ++axis, step /= side) {
      cell[axis] = step / side % 2 == 0 ? step % side : side - 1 - step % side;
    }
    return cell;
  };
  const auto step_at = [&](const Cell& cell) {
    int step = 0;
    for (int axis = d - 1; axis >= 0; --axis) {
      step = step * side + (step % 2 == 0 ? cell[axis] : side - 1 - cell[axis]);
    }
    return step;
  };

  Random random(options.seed);
  PoseMap<d> truth;
  PoseGraph<d> edges;
  for (int step = 0; step < count; ++step) {
    const Cell cell = cell_at(step);
    truth[step] = make_pose<d>(sample_langevin<d>(0, random), cell.template cast<double>());
    for (int axis = 0; axis < d; ++axis) {
      if (cell[axis] + 1 == side) continue;
      const int other = step_at(cell + Cell::Unit(axis));
      // Drawn for odometry too, so that a higher probability only adds edges to the same graph.
      if (random.uniform() < probability || std::abs(other - step) == 1) {
        edges.add(std::min(step, other), std::max(step, other), Pose<d>::Identity(),
                  options.weights);
      }
    }
  }
  return {noisy_graph(noiseless_graph(edges, truth), random), std::move(truth)};
}

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
