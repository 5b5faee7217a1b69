#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <initializer_list>
#include <specsync/random.hpp>
#include <specsync/specsync.hpp>
#include <string>

// Turns any bytes into a graph and options, and checks what must hold of every result. Some tests
// name a case by its seed, so a change to the order of the choices must find them new ones.

namespace specsync::fuzz {

/// Decisions from a fuzzer's bytes, and from a seeded generator once those run out.
class Choices {
 public:
  explicit Choices(std::uint64_t seed, const std::uint8_t* bytes = nullptr, std::size_t size = 0)
      : random(seed), bytes_(bytes), left_(size) {}

  Random random;

  int below(int limit) {
    if (left_ == 0) return static_cast<int>(random.uniform() * limit);
    --left_;
    return *bytes_++ % limit;
  }

  bool one_in(int count) { return below(count) == count - 1; }

  template <class T>
  T among(std::initializer_list<T> values) {
    return values.begin()[below(static_cast<int>(values.size()))];
  }

  double power_of_ten(double low, double high) {
    return std::pow(10.0, low + (high - low) * below(256) / 255);
  }

 private:
  const std::uint8_t* bytes_;
  std::size_t left_;
};

/// A residual that is relative, or in the world, or a range, or that ignores most of its variables.
template <int d>
struct Mixed {
  using Variables = specsync::Variables<Pose<d>, Pose<d>, Translation<d>>;
  static constexpr int size = d;
  int form;
  Translation<d> measured;
  double weight;

  template <class P, class Point>
  Point operator()(const P& from, const P& to, const Point& point) const {
    using T = typename Point::Scalar;
    Point error;
    T squared_range = 0;
    for (int k = 0; k < d; ++k) {
      error[k] = form < 2 ? T(0) : to(k, d);
      for (int j = 0; j < d; ++j) {
        if (form < 2) error[k] += from(j, k) * (to(j, d) - from(j, d));
        if (form % 2 == 1) error[k] += to(k, j) * point[j];
      }
      squared_range += (to(k, d) - point[k]) * (to(k, d) - point[k]);
    }
    using std::sqrt;
    for (int k = 0; k < d; ++k) {
      error[k] = weight * ((form == 4 ? sqrt(squared_range) : error[k]) - measured[k]);
    }
    return error;
  }
};

template <int d>
class Case {
 public:
  explicit Case(Choices& choices)
      : choose_(choices),
        poses_(choices.among({2, 3, 3, 4, 5, 7, 13, 20, 45})),
        low_(choices.among({0.0, -3.0, -12.0, -30.0, -320.0})),
        high_(choices.one_in(8) ? low_ + 10 : choices.among({1.0, 4.0, 12.0, 30.0, 50.0})),
        noise_(choices.among({0.0, 1e-9, 0.01, 0.01, 0.3, 3.0})),
        has_far_poses_(choices.one_in(4)) {
    for (int i = 0; i < poses_; ++i) truth[id(i)] = some_pose();
    for (Id k = 0; k < 3; ++k) landmarks[k] = some_pose().translation();
    const bool has_gaps = choose_.one_in(6);
    for (int i = 1; i < poses_; ++i) {
      if (!has_gaps || !choose_.one_in(4)) attempt([&] { add_edge(id(i - 1), id(i)); });
    }
    // From 256 edges on, a call has an arena.
    for (int k = choose_.one_in(40) ? 260 : choose_.below(poses_ + 2); k > 0; --k) {
      const Id from = some_id();
      attempt([&] { add_edge(from, some_id()); });
    }
    for (int k = choose_.among({0, 0, 0, 1, 2, 5, 12}); k > 0; --k) attempt([&] { add_other(); });
    choose_options();
    for (int k = choose_.among({0, 0, 0, 0, 1, 4, 12}); k > 0; --k) {
      attempt([&] { add_residual(); });
    }
  }

  PoseGraph<d> graph;
  PoseMap<d> truth;
  LandmarkMap<d> landmarks;
  Options<d> options;

 private:
  template <class Add>
  static void attempt(const Add& add) try {
    add();
  } catch (const InputError&) {
    return;
  }

  static Id id(int index) { return 3 * static_cast<Id>(index); }
  Id some_id() { return id(choose_.below(poses_)); }
  double weight() { return choose_.one_in(16) ? 0 : choose_.power_of_ten(low_, high_); }

  Pose<d> some_pose() {
    const double reach = has_far_poses_ ? choose_.among({1.0, 1.0, 0.0, 1e-200, 1e10, 1e40}) : 1;
    const Rotation<d> rotation = sample_langevin<d>(choose_.one_in(8) ? 1e90 : 0, choose_.random);
    return make_pose<d>(rotation, reach * choose_.random.template normal_vector<d>());
  }

  Pose<d> noisy(const Pose<d>& pose) {
    if (noise_ == 0) return pose;
    if (choose_.one_in(20)) return some_pose();
    const Rotation<d> error = sample_langevin<d>(1 / (noise_ * noise_), choose_.random);
    return pose * make_pose<d>(error, noise_ * choose_.random.template normal_vector<d>());
  }

  /// Diagonal, with axes that are unmeasured, or with a correlation that may make it indefinite.
  template <int size>
  Eigen::Matrix<double, size, size> information() {
    Eigen::Matrix<double, size, size> matrix = Eigen::Matrix<double, size, size>::Zero();
    const bool uneven = choose_.one_in(3);
    const double common = choose_.one_in(60) ? 1e300 : weight();
    for (int k = 0; k < size; ++k) matrix(k, k) = uneven ? weight() : common;
    if (size > 1 && choose_.one_in(4)) {
      matrix(0, size - 1) = matrix(size - 1, 0) = choose_.among({0.5, 1.0, 2.0}) *
                                                  std::sqrt(matrix(0, 0)) *
                                                  std::sqrt(matrix(size - 1, size - 1));
    }
    return matrix;
  }

  void add_edge(Id from, Id to) {
    const Pose<d> measured = noisy(truth[from].inverse() * truth[to]);
    if (choose_.one_in(4)) return graph.add(from, to, measured, information<pose_freedom<d>>());
    graph.add(from, to, measured, Weights{weight(), weight()});
  }

  void add_other() {
    const Id pose = some_id();
    const Id landmark = choose_.below(3);
    const Pose<d> mount = choose_.one_in(3) ? some_pose() : Pose<d>::Identity();
    const Pose<d> sensor = noisy(truth[pose] * mount);
    const Translation<d> up = Translation<d>::Unit(d - 1);
    const int kind = choose_.below(10);
    switch (kind) {
      case 0:
        return graph.add_pose_prior(pose, sensor, information<pose_freedom<d>>(), mount);
      case 1:
      case 2: {
        const Rotation<d> rotation = noisy(truth[pose]).linear();
        if (kind == 1) {
          return graph.add_rotation_prior(pose, rotation, information<pose_freedom<d> - d>());
        }
        return graph.add_direction_prior(pose, up, rotation.transpose() * up, information<d>());
      }
      case 3:
        return graph.add_landmark_prior(landmark, landmarks[landmark], information<d>());
      case 4:
        return graph.fix_pose(pose, truth[pose]);
      case 5:
        return graph.fix_landmark(landmark, landmarks[landmark]);
      case 6:
        return graph.add_between_sensors(0, pose, (truth[0] * mount).inverse() * sensor,
                                         information<pose_freedom<d>>(), mount, mount);
      case 7:
        return graph.add_position_prior(pose, sensor.translation(), information<d>(),
                                        mount.translation());
      default:
        return graph.add_sighting(pose, landmark, sensor.inverse() * landmarks[landmark],
                                  information<d>(), mount);
    }
  }

  void add_residual() {
    const Id from = some_id();
    const Id to = some_id();
    const Id landmark = choose_.below(3);
    const Mixed<d> mixed{choose_.below(5), noisy(truth[from].inverse() * truth[to]).translation(),
                         std::sqrt(weight())};
    if (!variable_ || choose_.one_in(3)) variable_ = graph.add_variable(some_pose().translation());
    choose_.one_in(2) ? graph.add_residual(mixed, {from, to, landmark})
                      : graph.add_residual(mixed, {from, to, *variable_});
  }

  void choose_options() {
    options.method = static_cast<Method>(choose_.one_in(2) ? choose_.below(5) : 0);
    options.objective = choose_.one_in(6) ? Objective::rotations : Objective::poses;
    options.goal = static_cast<Goal>(choose_.below(3));
    const auto route = static_cast<Route>(choose_.below(3));
    const int solver = choose_.below(3);
    options.eigen = {route, solver == 0 ? Eigensolver::block : Eigensolver::spectra,
                     choose_.among({1e-5, 1e-5, 1e-3, 1e-14}), choose_.among({300, 300, 20, 1}),
                     solver == 1};
    options.refine = {choose_.among({60, 60, 3, 0}), choose_.among({1e-10, 1e-10, 0.5, 1e-300}),
                      choose_.among({1e-5, 1e-5, 0.1, 1e-300}), !choose_.one_in(4)};
    options.bounds.enabled = choose_.one_in(6);
    if (choose_.one_in(10)) options.bounds.truth = truth;
    options.bounds.noise_samples = choose_.one_in(16) ? 2 : 0;
    options.robust.enabled = choose_.one_in(4);
    options.robust.trust = static_cast<Trust>(choose_.below(3));
    if (choose_.one_in(4)) options.robust.threshold = choose_.power_of_ten(-300, 300);
    if (choose_.one_in(4) && !graph.measurements().empty()) {
      options.robust.trusted = {graph.size() - 1};
    }
    options.full_information = choose_.one_in(3);
    options.covariances = choose_.one_in(4);
    options.safeguard = !choose_.one_in(4);
    if (choose_.one_in(6)) {
      options.start = truth;
      options.start->erase(some_id());
    }
    if (choose_.one_in(8)) {
      const int steps = choose_.below(40);
      options.progress = [left = steps, fails = choose_.one_in(2)](const Progress&) mutable {
        if (left-- == 0 && fails) throw NumericalError("an injected failure");
        return fails || left >= 0;
      };
    }
    if (choose_.below(5) == 0) {
      options.kernel = {static_cast<Loss>(1 + choose_.below(3)),
                        choose_.one_in(3) ? choose_.power_of_ten(-300, 300) : 2};
    }
  }

  Choices& choose_;
  int poses_;
  double low_;  ///< the range of the weights' exponents
  double high_;
  double noise_;
  bool has_far_poses_;
  std::optional<Variable<Translation<d>>> variable_;
};

/// Whether the true poses cost clearly less than a certificate allows.
template <int d>
bool refutes_certificate(const Case<d>& given, const Result<d>& result) {
  if (!result.certified || !result.rejected_errors.empty() ||
      given.options.objective != Objective::poses) {
    return false;
  }
  double reach = 1;
  for (const auto& [id, pose] : given.truth) reach = std::max(reach, pose.translation().norm());
  for (const auto& [id, position] : given.landmarks) reach = std::max(reach, position.norm());
  for (const Measurement<d>& edge : given.graph.measurements()) reach += edge.translation.norm();
  for (const Measurement<d>& edge : given.graph.observations()) reach += edge.translation.norm();
  double roundoff = 0;
  const auto allow_for = [&](const Measurement<d>& edge) {
    roundoff += 1e-12 * edge.weights.kappa + 1e-24 * edge.weights.tau * reach * reach;
  };
  for (const Measurement<d>& edge : given.graph.measurements()) allow_for(edge);
  for (const Measurement<d>& edge : given.graph.observations()) allow_for(edge);
  const bool has_surrogates = std::any_of(
      result.warnings.begin(), result.warnings.end(),
      [](const Warning& warning) { return warning.kind == WarningKind::partial_information; });
  return !has_surrogates &&
         2 * cost(given.graph, given.truth).total + roundoff + 1e-100 < result.cost;
}

template <int d>
std::string fault_of_kernels(const Case<d>& given, const Result<d>& result) {
  if (given.options.kernel.loss == Loss::none) {
    return result.robust_cost ? "a robust cost is not due" : "";
  }
  if (result.certified || result.start_certified) return "a robust cost is certified";
  if (!result.robust_cost || !(*result.robust_cost <= (1 + 1e-9) * result.chi2.value_or(0))) {
    return "the robust cost is missing, or above chi2";
  }
  for (const auto* weights : {&result.kernel_weights, &result.observation_kernel_weights}) {
    for (const double weight : *weights) {
      if (!(weight >= 0 && weight <= 1)) return "a kernel's weight is no share";
    }
  }
  return "";
}

/// What is wrong with the result, or nothing.
template <int d>
std::string fault_of(const Case<d>& given) {
  Result<d> result;
  try {
    result = spectral_init<d>(given.graph, given.options);
  } catch (const InputError&) {
    return "";
  }
  if (!result.translations.allFinite() || !result.landmarks.allFinite()) {
    return "a position is not finite";
  }
  for (const Id id : result.ids) {
    const Rotation<d> rotation = result.pose(id).linear();
    if (!rotation.allFinite() || !rotation.isUnitary(1e-8) || rotation.determinant() < 0) {
      return "a pose has no rotation";
    }
  }
  if (result.ok() == !result.message.empty()) return "the status and the message disagree";
  if (!result.ok()) return "";
  if (!std::isfinite(result.cost + result.chi2.value_or(0))) return "a cost is not finite";
  if (!(result.lower_bound.value_or(0) <= result.cost)) return "the lower bound is above the cost";
  if (refutes_certificate(given, result)) return "the certificate is false";
  if (given.options.covariances != (result.covariances != nullptr)) {
    return "covariances are missing";
  }
  for (std::size_t k = 0; result.covariances && k < result.ids.size(); ++k) {
    if (result.covariances->pose(result.ids[k]).matrix.hasNaN() ||
        result.covariances->relative(result.ids[0], result.ids[k]).matrix.hasNaN()) {
      return "a covariance is no number";
    }
  }
  return fault_of_kernels(given, result);
}

inline std::string fault_of(Choices choices) {
  return choices.one_in(2) ? fault_of(Case<3>(choices)) : fault_of(Case<2>(choices));
}

}  // namespace specsync::fuzz
