// Composes the paper's estimator from the public stages, and compares it with spectral_init().

#include <iostream>
#include <specsync/simulation.hpp>
#include <specsync/specsync.hpp>

int main() {
  using namespace specsync;
  const auto [graph, truth] = make_cube<3>({5, 0.5, {1e5, 150}});
  const auto n = static_cast<Eigen::Index>(truth.size());

  const DataMatrix<3> q(graph);
  const Eigenpairs pairs = q.smallest_eigenpairs(3, {Route::automatic, Eigensolver::spectra, 1e-9});
  const Stack<3> rotations = round_to_rotations<3>(pairs.vectors);
  std::cout << "cost " << q.cost(rotations) << '\n';

  const double apart =
      rotation_orbit_distance<3>(rotations, spectral_init<3>(graph).rotations).distance;
  std::cout << "distance to spectral_init's rotations " << apart << '\n';

  // The paper's bound needs the data matrix that the true poses would give.
  const DataMatrix<3> exact(noiseless_graph(graph, truth));
  const double gap = exact.smallest_eigenpairs(4).values[3];
  const double perturbation = (q.dense() - exact.dense()).norm();  // at least the spectral norm
  const Bound bound =
      perturbation_bounds<3>(truth.size(), perturbation, gap).initialization_to_truth;
  Stack<3> true_rotations(3, 3 * n);
  for (Eigen::Index i = 0; i < n; ++i) {
    true_rotations.middleCols<3>(3 * i) = truth.at(q.ids()[i]).linear();
  }
  const double error = rotation_orbit_distance<3>(true_rotations, rotations).distance;
  std::cout << "distance to the truth " << error << ", at most " << bound.value << '\n';
  return apart < 1e-5 && error <= bound.value ? 0 : 1;
}
