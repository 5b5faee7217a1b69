#include <set>

#include "fuzz/solver_case.hpp"
#include "online_support.hpp"

namespace specsync::testing {
namespace {

SUITE_IN_2D_AND_3D(OnlineProperty);

/// Random changes to a solver, and a record of its own of the graph that they should leave.
template <int d>
class RandomSession {
 public:
  static constexpr int size = pose_freedom<d>;

  RandomSession(std::uint64_t seed, double tolerance)
      : solver(with_tolerance(tolerance)), random_(seed), has_priors_(seed % 2 == 0) {
    truth_[0] = random_pose<d>(random_);
    for (Id l = 0; l < 5; ++l) landmarks_[l] = 3 * random_.normal_vector<d>();
  }

  OnlineSolver<d> solver;

  void change() {
    const double choice = random_.uniform();
    const Id newest = truth_.rbegin()->first;
    if (choice < 0.35 || truth_.size() < 2) {
      truth_[newest + 1] = truth_[newest] * pose_of_step<d>(0.5 * random_.normal_vector<size>());
      relate(newest, newest + 1);
    } else if (choice < 0.6) {
      const Id other = any_pose();
      relate(other, choice < 0.5 ? newest : any_pose());
    } else if (choice < 0.72) {
      sight(any_pose(), below(landmarks_.size(), random_));
    } else if (choice < 0.82) {
      if (has_priors_) locate(any_pose());
    } else if (choice < 0.92) {
      if (entries_.empty()) return;
      const auto entry = entries_.begin() + below(entries_.size(), random_);
      solver.remove(entry->handle);
      entries_.erase(entry);
    } else if (choice < 0.96) {
      remove_pose(any_pose());
    } else if (has_priors_) {
      toggle_fix(any_pose());
    }
  }

  PoseGraph<d> graph() const {
    PoseGraph<d> graph;
    for (const Entry& entry : entries_) entry.add_to(graph);
    for (const Id id : fixed_) graph.fix_pose(id, truth_.at(id));
    return graph;
  }

 private:
  struct Entry {
    Handle handle;
    std::set<Id> poses;
    std::function<void(PoseGraph<d>&)> add_to;
  };

  Id any_pose() { return std::next(truth_.begin(), below(truth_.size(), random_))->first; }

  template <class Add>
  void add(std::set<Id> poses, const Add& call) {
    entries_.push_back({call(solver), std::move(poses), call});
  }

  void relate(Id from, Id to) {
    if (from == to) return;
    if (random_.uniform() < 0.3) std::swap(from, to);
    const Uncertainty<size> noise(random_, random_, Noisy::yes);
    const bool is_mounted = random_.uniform() < 0.2;
    const Pose<d> mount = is_mounted ? random_pose<d>(random_) : Pose<d>::Identity();
    const Pose<d> z =
        (truth_[from] * mount).inverse() * truth_[to] * mount * pose_of_step<d>(noise.error);
    add({from, to}, [=](auto& target) {
      return is_mounted ? target.add_between_sensors(from, to, z, noise.information, mount, mount)
                        : target.add(from, to, z, noise.information);
    });
  }

  void sight(Id pose, Id landmark) {
    const Uncertainty<d> noise(random_, random_, Noisy::yes);
    const Translation<d> seen = truth_[pose].inverse() * landmarks_[landmark] + noise.error;
    add({pose},
        [=](auto& target) { return target.add_sighting(pose, landmark, seen, noise.information); });
  }

  void locate(Id pose) {
    const Uncertainty<size> noise(random_, random_, Noisy::yes);
    const Pose<d> z = truth_[pose] * pose_of_step<d>(noise.error);
    const PointInformation<d> of_point = noise.information.template topLeftCorner<d, d>();
    const bool is_whole = random_.uniform() < 0.4;
    add({pose}, [=](auto& target) {
      return is_whole ? target.add_pose_prior(pose, z, noise.information)
                      : target.add_position_prior(pose, z.translation(), of_point);
    });
  }

  void remove_pose(Id id) {
    const auto kept = std::remove_if(entries_.begin(), entries_.end(),
                                     [&](const Entry& entry) { return entry.poses.count(id) > 0; });
    if (fixed_.erase(id) > 0 || kept != entries_.end()) solver.remove_pose(id);
    entries_.erase(kept, entries_.end());
    if (id != truth_.rbegin()->first) truth_.erase(id);
  }

  void toggle_fix(Id id) {
    if (fixed_.insert(id).second) return solver.fix_pose(id, truth_[id]);
    fixed_.erase(id);
    solver.release_pose(id);
  }

  Random random_;
  bool has_priors_;
  PoseMap<d> truth_;
  LandmarkMap<d> landmarks_;
  std::set<Id> fixed_;
  std::vector<Entry> entries_;
};

struct Agreement {
  double tolerance;
  double chi2;        ///< as a share
  double deviations;  ///< of a pose, and so in units of its covariance
  double covariance;
};

/// For a graph that determines all its nodes.
template <int d>
void expect_same_estimates(OnlineSolver<d>& solver, const Result<d>& batch,
                           const Agreement& limit) {
  const Covariances<d>& wanted = *batch.covariances;
  for (const Component& part : batch.components) {
    if (part.ids.empty()) continue;
    const Id first = part.ids[0];
    const Pose<d> frame = part.in_world_frame ? Pose<d>::Identity()
                                              : batch.pose(first) * solver.pose(first).inverse();
    for (const Id id : part.ids) {
      const Step<d> error = step_of_pose<d>(batch.pose(id).inverse() * frame * solver.pose(id));
      const auto matrix = wanted.pose(id).matrix;
      EXPECT_LE(error.norm(), limit.deviations * std::sqrt(matrix.trace()) + 1e-7) << id;
      EXPECT_LE(covariance_gap(solver.pose_covariance(id).matrix, matrix), limit.covariance) << id;
    }
    const Id middle = part.ids[part.ids.size() / 2];
    EXPECT_LE(covariance_gap(solver.relative_covariance(middle, part.ids.back()).matrix,
                             wanted.relative(middle, part.ids.back()).matrix),
              limit.covariance);
    for (const Id id : part.landmark_ids) {
      const auto matrix = wanted.landmark(id).matrix;
      const auto turned =
          (frame.linear() * solver.landmark_covariance(id).matrix * frame.linear().transpose())
              .eval();
      EXPECT_LE((frame * solver.landmark(id) - batch.landmark(id)).norm(),
                limit.deviations * std::sqrt(matrix.trace()) + 1e-7);
      EXPECT_LE(covariance_gap(turned, matrix), limit.covariance) << "landmark " << id;
    }
  }
}

template <int d>
void expect_agreement(const Agreement& limit, std::uint64_t first_seed) {
  int updates = 0;
  int local = 0;
  int determined = 0;
  for (std::uint64_t seed = first_seed; seed < first_seed + 6; ++seed) {
    RandomSession<d> session(seed, limit.tolerance);
    for (int step = 0; step < 60 && !::testing::Test::HasFailure(); ++step) {
      SCOPED_TRACE(detail::text("seed ", seed, ", step ", step));
      for (int k = 0; k <= step % 3; ++k) session.change();
      const UpdateReport report = session.solver.update();
      ASSERT_TRUE(report.ok()) << report.message;
      const PoseGraph<d> graph = session.graph();
      if (graph.empty()) continue;
      Options<d> options = with_full_information<d>();
      options.covariances = true;
      const Result<d> batch = spectral_init<d>(graph, options);
      ASSERT_EQ(session.solver.poses().size(), batch.ids.size());
      EXPECT_LE(session.solver.chi2(), *batch.chi2 * (1 + limit.chi2) + 1e-6);
      EXPECT_NEAR(session.solver.chi2(), *session.solver.result().chi2, 1e-8 * (1 + *batch.chi2));
      ++updates;
      local += report.used_batch_solver ? 0 : 1;
      const auto is_loose = [&](Id id) {
        const auto matrix = batch.covariances->pose(id).matrix;
        return !(matrix.diagonal().tail(pose_freedom<d> - d).maxCoeff() < 0.02 &&
                 matrix.trace() < 10);
      };
      if (std::any_of(batch.ids.begin(), batch.ids.end(), is_loose) ||
          find_warning(batch.warnings, WarningKind::free_direction) != nullptr) {
        continue;
      }
      ++determined;
      expect_same_estimates(session.solver, batch, limit);
    }
  }
  EXPECT_GT(local, 0.7 * updates);
  EXPECT_GT(determined, 0.4 * updates);
}

TYPED_TEST(OnlineProperty, AgreesWithTheBatchSolverAfterEveryUpdate) {
  expect_agreement<TypeParam::value>({OnlineOptions().tolerance, 0.01, 0.3, 0.25}, 1);
}

TYPED_TEST(OnlineProperty, AgreesToManyDigitsAtATightTolerance) {
  expect_agreement<TypeParam::value>({1e-10, 1e-6, 1e-3, 1e-3}, 1001);
}

template <int d>
void expect_sound_reads(OnlineSolver<d>& solver) {
  const PoseMap<d> poses = solver.poses();
  ASSERT_TRUE(std::isfinite(solver.chi2()));
  for (const auto& [id, pose] : poses) {
    ASSERT_TRUE(pose.matrix().allFinite() && pose.linear().isUnitary(1e-8)) << id;
  }
  if (poses.empty()) return;
  const Id newest = poses.rbegin()->first;
  try {
    EXPECT_FALSE(solver.pose_covariance(newest).matrix.hasNaN());
    EXPECT_FALSE(solver.relative_covariance(poses.begin()->first, newest).matrix.hasNaN());
  } catch (const NumericalError&) {
    return;  // as the manual allows
  }
}

/// Feeds a case's measurements in any order, and takes some out again.
template <int d>
void expect_sound_session(std::uint64_t seed) {
  fuzz::Choices choose(seed);
  const fuzz::Case<d> given(choose);
  const PoseGraph<d>& graph = given.graph;
  OnlineOptions options;
  options.robust = {given.options.robust.enabled, given.options.robust.threshold,
                    given.options.robust.trust};
  options.kernel = given.options.kernel;
  OnlineSolver<d> solver(options);
  std::vector<Handle> handles;
  std::size_t measurement = 0;
  std::size_t observation = 0;
  auto fixed = graph.fixed_poses().begin();
  for (const auto& [id, position] : graph.fixed_landmarks()) solver.fix_landmark(id, position);
  for (int step = 0; step < 70 && measurement < graph.size(); ++step) {
    if (observation < graph.observations().size() && choose.one_in(2)) {
      handles.push_back(solver.add_observation(graph.observations()[observation++]));
    }
    if (fixed != graph.fixed_poses().end() && choose.one_in(3)) {
      solver.fix_pose(fixed->first, fixed->second);
      ++fixed;
    }
    handles.push_back(
        solver.add(graph.measurements()[measurement], graph.information(measurement)));
    ++measurement;
    if (choose.one_in(8)) {
      const auto gone = handles.begin() + choose.below(static_cast<int>(handles.size()));
      solver.remove(*gone);
      handles.erase(gone);
    }
    if (choose.one_in(3)) continue;
    const UpdateReport report = solver.update();
    ASSERT_EQ(report.ok(), report.message.empty());
    expect_sound_reads(solver);
  }
}

TYPED_TEST(OnlineProperty, TakesAbsurdGraphsInItsStride) {
  for (std::uint64_t seed = 1; seed <= 30 && !::testing::Test::HasFailure(); ++seed) {
    SCOPED_TRACE(seed);
    EXPECT_NO_THROW(expect_sound_session<TypeParam::value>(seed));
  }
}

}  // namespace
}  // namespace specsync::testing
