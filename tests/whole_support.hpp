#pragma once

#include "support.hpp"

namespace specsync::testing {

enum class Noisy { no, yes };

template <int d>
struct WholeScene {
  PoseGraph<d> graph;
  PoseMap<d> truth;
  LandmarkMap<d> landmarks;
};

template <int d>
Options<d> with_full_information() {
  Options<d> options;
  options.full_information = true;
  return options;
}

template <int d>
using Step = Eigen::Matrix<double, pose_freedom<d>, 1>;

/// The pose with the translation and the rotation vector of `step`.
template <int d>
Pose<d> pose_of_step(const Step<d>& step) {
  if constexpr (d == 2) {
    return make_pose<d>(Eigen::Rotation2Dd(step[2]).matrix(), step.template head<2>());
  } else {
    const Eigen::Vector3d turn = step.template tail<3>();
    return make_pose<d>(Eigen::AngleAxisd(turn.norm(), turn.normalized()).matrix(),
                        step.template head<3>());
  }
}

template <int d>
Step<d> step_of_pose(const Pose<d>& pose) {
  if constexpr (d == 2) {
    return {pose(0, 2), pose(1, 2), std::atan2(pose(1, 0), pose(0, 0))};
  } else {
    const Eigen::AngleAxisd turn(pose.linear());
    return (Step<d>() << pose.translation(), turn.angle() * turn.axis()).finished();
  }
}

/// A random information matrix, and an error that is drawn from it.
template <int size>
struct Uncertainty {
  Uncertainty(Random& shapes_from, Random& noise_from, Noisy noisy) {
    MatrixXd root = 30 * MatrixXd::Identity(size, size);
    for (int k = 0; k < size; ++k) root.col(k) += 4 * shapes_from.normal_vector<size>();
    information = root.transpose() * root;
    const VectorXd white = noise_from.normal_vector<size>();
    error = (noisy == Noisy::yes ? 1 : 0) *
            (root.transpose() * root).llt().solve(root.transpose() * white);
  }

  Eigen::Matrix<double, size, size> information;
  Eigen::Matrix<double, size, 1> error;
};

/// A measurement as the manual defines it, apart from the library's own form.
template <int d>
struct Term {
  std::function<VectorXd(const PoseMap<d>&, const LandmarkMap<d>&)> error;
  MatrixXd information;
};

/// Twelve poses and four landmarks with every kind of measurement, mounts and fixed vertices. The
/// seed changes only the noise.
template <int d>
WholeScene<d> whole_scene(std::uint64_t seed, Noisy noisy, std::vector<Term<d>>* terms = nullptr,
                          const Translation<d>& origin = Translation<d>::Zero()) {
  using Poses = const PoseMap<d>&;
  using Points = const LandmarkMap<d>&;
  constexpr int size = pose_freedom<d>;
  Random random(99);
  Random noise(seed);
  WholeScene<d> scene;
  PoseMap<d>& truth = scene.truth;
  PoseGraph<d>& graph = scene.graph;
  for (Id i = 0; i < 12; ++i) {
    truth[i] = Eigen::Translation<double, d>(origin) * random_pose<d>(random);
  }
  for (Id l = 0; l < 4; ++l) scene.landmarks[l] = origin + 3 * random.normal_vector<d>();
  const Pose<d> a = random_pose<d>(random);
  const Pose<d> b = random_pose<d>(random);
  const auto note = [&](const MatrixXd& information, const auto& error) {
    if (terms != nullptr) terms->push_back({error, information});
  };

  for (Id i = 0; i < 12; ++i) {
    const Id j = (i + 1) % 12;
    const Uncertainty<size> edge(random, noise, noisy);
    const Pose<d> from = i % 3 == 2 ? a : Pose<d>::Identity();
    const Pose<d> to = i % 3 == 2 ? b : Pose<d>::Identity();
    const Pose<d> z =
        (truth[i] * from).inverse() * truth[j] * to * pose_of_step<d>(edge.error).inverse();
    i % 3 == 2 ? graph.add_between_sensors(i, j, z, edge.information, a, b)
               : graph.add(i, j, z, edge.information);
    note(edge.information, [=](Poses x, Points) -> VectorXd {
      return step_of_pose<d>((x.at(i) * from * z).inverse() * x.at(j) * to);
    });

    const Uncertainty<d> sight(random, noise, noisy);
    const Translation<d> seen = (truth[i] * a).inverse() * scene.landmarks[i % 4] - sight.error;
    graph.add_sighting(i, i % 4, seen, sight.information, a);
    note(sight.information, [=](Poses x, Points l) -> VectorXd {
      return (x.at(i) * a).inverse() * l.at(i % 4) - seen;
    });
  }

  const Uncertainty<size> pose(random, noise, noisy);
  const Pose<d> z = truth[2] * b * pose_of_step<d>(pose.error).inverse();
  graph.add_pose_prior(2, z, pose.information, b);
  note(pose.information,
       [=](Poses x, Points) -> VectorXd { return step_of_pose<d>(z.inverse() * x.at(2) * b); });

  const Uncertainty<d> gps(random, noise, noisy);
  const Translation<d> antenna = a.translation();
  const Translation<d> fix = truth[5] * antenna - gps.error;
  graph.add_position_prior(5, fix, gps.information, antenna);
  note(gps.information, [=](Poses x, Points) -> VectorXd { return x.at(5) * antenna - fix; });

  const Uncertainty<size - d> compass(random, noise, noisy);
  const Pose<d> heading =
      truth[7] * pose_of_step<d>((Step<d>() << Translation<d>::Zero(), -compass.error).finished());
  graph.add_rotation_prior(7, heading.linear(), compass.information);
  note(compass.information, [=](Poses x, Points) -> VectorXd {
    return step_of_pose<d>(heading.inverse() * x.at(7)).tail(size - d);
  });

  for (const Id i : {Id{8}, Id{10}}) {
    const Uncertainty<d> gravity(random, noise, noisy);
    const Translation<d> down = -Translation<d>::Unit(d - 1);
    const Translation<d> felt = (truth[i].linear().transpose() * down - gravity.error).normalized();
    graph.add_direction_prior(i, 9.81 * down, felt, gravity.information);
    note(gravity.information,
         [=](Poses x, Points) -> VectorXd { return x.at(i).linear().transpose() * down - felt; });
  }

  const Uncertainty<d> survey(random, noise, noisy);
  const Translation<d> marker = scene.landmarks[1] - survey.error;
  graph.add_landmark_prior(1, marker, survey.information);
  note(survey.information, [=](Poses, Points l) -> VectorXd { return l.at(1) - marker; });

  for (const Id i : {Id{10}, Id{11}}) graph.fix_pose(i, truth[i]);
  graph.fix_landmark(3, scene.landmarks[3]);
  return scene;
}

/// J^T W J and J^T W e of whole_scene() by central differences, over its ten free poses and then
/// its three free landmarks.
template <int d>
struct NormalEquations {
  static constexpr int size = pose_freedom<d>;
  static constexpr int unknowns = 10 * size + 3 * d;

  NormalEquations(const std::vector<Term<d>>& terms, const PoseMap<d>& poses,
                  const LandmarkMap<d>& landmarks) {
    for (const Term<d>& term : terms) {
      const VectorXd error = term.error(poses, landmarks);
      MatrixXd jacobian(error.size(), unknowns);
      for (int k = 0; k < unknowns; ++k) {
        const auto nudged = [&](double h) {
          PoseMap<d> x = poses;
          LandmarkMap<d> l = landmarks;
          if (k < 10 * size) {
            x[k / size] = x[k / size] * pose_of_step<d>(h * Step<d>::Unit(k % size));
          }
          if (k >= 10 * size) l[(k - 10 * size) / d][(k - 10 * size) % d] += h;
          return term.error(x, l);
        };
        jacobian.col(k) = (nudged(1e-5) - nudged(-1e-5)) / 2e-5;
      }
      chi2 += error.dot(term.information * error);
      gradient += jacobian.transpose() * term.information * error;
      matrix += jacobian.transpose() * term.information * jacobian;
    }
  }

  double chi2 = 0;
  VectorXd gradient = VectorXd::Zero(unknowns);
  MatrixXd matrix = MatrixXd::Zero(unknowns, unknowns);
};

}  // namespace specsync::testing
