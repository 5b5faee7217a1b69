#include <optional>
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

enum class Defence { none, rejection, kernel };

/// A robot that drives in circles, makes mistakes and takes them back, and adopts its reviews late.
template <int d>
class FallibleSession {
 public:
  static constexpr int size = pose_freedom<d>;

  FallibleSession(std::uint64_t seed, Defence defence)
      : solver_(options_for(defence, seed % 2 == 0)), random_(seed), has_fixes_(seed % 4 < 2) {
    batch_.robust.enabled = defence == Defence::rejection;
    batch_.kernel = options_for(defence, false).kernel;
  }

  int warned = 0;
  int agreed = 0;
  int adopted = 0;

  void step() {
    const Id id = truth_.size();
    Step<d> stride = Step<d>::Zero();
    stride[0] = 1;
    stride[size - 1] = 0.3;
    truth_.push_back(truth_.back() * pose_of_step<d>(stride));
    relate(id - 1, id, Pose<d>::Identity());
    if (id > 3 && random_.uniform() < 0.7) relate(below(id - 2, random_), id, Pose<d>::Identity());
    if (has_fixes_ && id % 3 == 1) {
      solver_.add_position_prior(id, truth_[id].translation() + 0.1 * random_.normal_vector<d>(),
                                 100 * PointInformation<d>::Identity());
    }
    if (id > 10 && random_.uniform() < 0.3) err_or_mend();
    const bool adopts = snapshot_ && random_.uniform() < 0.3;
    note(adopts ? solver_.adopt(*snapshot_) : solver_.update());
    if (adopts) snapshot_.reset();
    if (!snapshot_ && (is_review_due_ || random_.uniform() < 0.05)) begin_review();
    if (!is_review_due_ && id % 3 == 0) compare();
  }

  /// With every mistake taken back, no warning excuses a difference.
  void finish() {
    for (const Handle wrong : std::exchange(mistakes_, {})) solver_.remove(wrong);
    if (fixed_) solver_.release_pose(*std::exchange(fixed_, std::nullopt));
    note(solver_.update());
    for (int round = 0; is_review_due_ && round < 2; ++round) {
      begin_review();
      note(solver_.adopt(*snapshot_));
    }
    EXPECT_FALSE(is_review_due_);
    has_warned_ = false;
    compare();
  }

 private:
  static OnlineOptions options_for(Defence defence, bool defers) {
    OnlineOptions options;
    options.robust.enabled = defence == Defence::rejection;
    if (defence == Defence::kernel) options.kernel = Kernel::cauchy(2);
    options.defer_reviews = defers;
    return options;
  }

  Handle relate(Id from, Id to, const Pose<d>& error) {
    const Pose<d> z = truth_[from].inverse() * truth_[to] * error;
    return solver_.add(from, to, z * pose_of_step<d>(0.01 * random_.normal_vector<size>()),
                       1e4 * Information<d>::Identity());
  }

  void err_or_mend() {
    const Id id = below(truth_.size() - 3, random_);
    const double choice = random_.uniform();
    if (choice < 0.4) {
      mistakes_.push_back(relate(id, truth_.size() - 1, random_pose<d>(random_)));
    } else if (choice < 0.75 && !mistakes_.empty()) {
      solver_.remove(mistakes_.back());
      mistakes_.pop_back();
    } else if (fixed_) {
      solver_.release_pose(*std::exchange(fixed_, std::nullopt));
    } else {
      solver_.fix_pose(*(fixed_ = id), choice < 0.9 ? truth_[id] : random_pose<d>(random_));
    }
  }

  void begin_review() {
    snapshot_ = solver_.snapshot();
    EXPECT_EQ(snapshot_->solve(), Status::success);
  }

  void note(const UpdateReport& report) {
    EXPECT_TRUE(report.ok()) << report.message;
    is_review_due_ = report.review_due;
    adopted += report.adopted ? 1 : 0;
    for (const Warning& warning : report.warnings) {
      has_warned_ = has_warned_ || warning.kind != WarningKind::free_direction;
    }
  }

  void compare() {
    const Result<d> batch = spectral_init<d>(solver_.graph(), batch_);
    const Pose<d> frame = batch.pose(0) * solver_.pose(0).inverse();
    double worst = 0;
    for (const auto& [id, pose] : solver_.poses()) {
      worst = std::max(worst, (frame * pose.translation() - batch.pose(id).translation()).norm());
    }
    constexpr double most_gap = 0.2;  // a true measurement more or less moves the map by less
    ++(worst <= most_gap ? agreed : warned);
    EXPECT_TRUE(worst <= most_gap || has_warned_) << worst << " m off in silence";
  }

  OnlineSolver<d> solver_;
  Options<d> batch_ = with_full_information<d>();
  Random random_;
  bool has_fixes_;
  std::vector<Pose<d>> truth_{random_pose<d>(random_)};
  std::vector<Handle> mistakes_;
  std::optional<Id> fixed_;
  std::optional<typename OnlineSolver<d>::Snapshot> snapshot_;
  bool is_review_due_ = false;
  bool has_warned_ = false;
};

TYPED_TEST(OnlineProperty, AgreesWithTheBatchSolverOrWarnsAmongMistakesAndLateReviews) {
  for (const Defence defence : {Defence::none, Defence::rejection, Defence::kernel}) {
    int agreed = 0;
    int warned = 0;
    int adopted = 0;
    for (std::uint64_t seed = 1; seed <= 4; ++seed) {
      FallibleSession<TypeParam::value> session(seed, defence);
      SCOPED_TRACE(detail::text("defence ", static_cast<int>(defence), ", seed ", seed));
      for (int step = 0; step < 45; ++step) {
        SCOPED_TRACE(step);
        session.step();
      }
      session.finish();
      agreed += session.agreed;
      warned += session.warned;
      adopted += session.adopted;
    }
    EXPECT_GT(agreed, 4 * warned);
    EXPECT_GT(adopted, 4);
  }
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
