#include <specsync/online_file.hpp>

#include "file_support.hpp"
#include "residual_support.hpp"
#include "saved_residual.hpp"

namespace specsync::testing {
namespace {

template <int d>
std::string state_of(const OnlineSolver<d>& solver) {
  std::ostringstream out;
  save(solver, out);
  return out.str();
}

template <int d>
void load_bytes(OnlineSolver<d>& solver, const std::string& bytes) {
  std::istringstream in(bytes);
  load(solver, in, Beacon<d>());
}

/// A robot's day, with every kind of call and some false closures. `pause(solver)` comes between
/// any two calls. It draws the same numbers whatever that does.
template <int d>
class Day {
 public:
  Day(std::uint64_t seed, OnlineOptions options) : solver(std::move(options)), random_(seed) {}

  void run(Id poses, const std::function<void(OnlineSolver<d>&)>& pause) {
    bias = solver.add_variable(Translation<d>::Zero().eval());
    truth_[0] = Eigen::Translation<double, d>(utm.head<d>()) * random_pose<d>(random_);
    solver.fix_pose(0, truth_[0]);
    for (Id id = 1; id < poses; ++id) {
      const Step<d> ahead = Step<d>::Unit(0) + 0.3 * Step<d>::Unit(pose_freedom<d> - 1);
      truth_[id] = truth_[id - 1] * pose_of_step<d>(ahead);
      solver.set_odometry(relate(id - 1, id), true);
      pause(solver);
      sense(id);
      pause(solver);
      if (id % 7 == 0 && id > 10) {
        solver.marginalize_pose(id - 6, id % 2 == 0 ? Summary::joint : Summary::sparse);
      }
      pause(solver);
      ASSERT_TRUE(solver.update().ok());
      pause(solver);
    }
  }

  OnlineSolver<d> solver;
  Variable<Translation<d>> bias;

 private:
  Handle relate(Id from, Id to, double fault = 0, Kernel kernel = {}) {
    const Step<d> error =
        0.01 * random_.normal_vector<pose_freedom<d>>() + fault * Step<d>::Unit(1);
    return solver.add(from, to, truth_[from].inverse() * truth_[to] * pose_of_step<d>(error),
                      1e4 * Information<d>::Identity(), kernel);
  }

  void sense(Id id) {
    const auto noisy = [&](const Translation<d>& point) -> Translation<d> {
      return point + 0.1 * random_.normal_vector<d>();
    };
    const PointInformation<d> information = 100 * PointInformation<d>::Identity();
    if (id % 2 == 0) {
      relate(id - 2, id, id % 10 == 0 ? 3 : 0, id % 4 == 0 ? Kernel::huber(3) : Kernel{});
    }
    if (id % 5 == 0) solver.add_position_prior(id, noisy(truth_[id].translation()), information);
    if (id % 3 == 0) {
      solver.add_sighting(id, 5, noisy(truth_[id].inverse() * truth_[0].translation()),
                          information);
    }
    if (id % 7 == 3) {
      const Beacon<d> beacon{noisy(truth_[id].translation()), 10, "north", {1, -2}};
      solver.add_residual(beacon, {id, bias});
    }
    if (id % 6 == 1) passing_ = relate(id - 1, id);
    if (id % 6 == 3) solver.remove(passing_);
    if (id == 9) solver.fix_pose(4, truth_[4]);
    if (id == 16) solver.release_pose(4);
  }

  Random random_;
  PoseMap<d> truth_;
  Handle passing_;
};

OnlineOptions options_of_day(std::uint64_t seed) {
  OnlineOptions options = with_tolerance(1e-6);
  options.robust.enabled = seed % 2 == 0;
  if (seed % 2 == 1) options.kernel = Kernel::cauchy(4);
  return options;
}

template <int d>
void expect_the_same_map(const OnlineSolver<d>& got, const OnlineSolver<d>& wanted, double within) {
  ASSERT_EQ(got.handles(), wanted.handles());
  for (const Handle handle : wanted.handles()) {
    EXPECT_EQ(got.is_held_back({handle.serial, handle.slot}), wanted.is_held_back(handle));
  }
  ASSERT_EQ(got.poses().size(), wanted.poses().size());
  for (const auto& [id, pose] : wanted.poses()) {
    EXPECT_LE((got.pose(id).matrix() - pose.matrix()).norm(), within) << "pose " << id;
  }
  EXPECT_NEAR(got.chi2(), wanted.chi2(), within * wanted.chi2());
}

SUITE_IN_2D_AND_3D(SavedState);

TYPED_TEST(SavedState, ARunThatIsSavedAndLoadedAtRandomMomentsMatchesTheUnbrokenOne) {
  constexpr int d = TypeParam::value;
  for (std::uint64_t seed = 0; seed < 4; ++seed) {
    Day<d> unbroken(seed, options_of_day(seed));
    unbroken.run(36, [](OnlineSolver<d>&) {});
    Day<d> broken(seed, options_of_day(seed));
    Random moments(seed);
    broken.run(36, [&](OnlineSolver<d>& solver) {
      const double draw = moments.uniform();
      if (draw < 0.05) solver = OnlineSolver<d>(solver);
      if (draw < 0.7) return;
      const std::string bytes = state_of(solver);
      OnlineSolver<d> next(with_tolerance(1e-6));
      load_bytes(next, bytes);
      EXPECT_EQ(state_of(next), bytes);
      solver = std::move(next);
    });
    expect_the_same_map(broken.solver, unbroken.solver, 2e-3);
    EXPECT_LT((broken.solver.value(broken.bias) - unbroken.solver.value(unbroken.bias)).norm(),
              1e-3);
  }
}

/// What the samples hold. It ends with changes that wait.
template <int d>
Day<d> sample_day() {
  Day<d> day(2, options_of_day(2));
  day.run(23, [](OnlineSolver<d>&) {});
  day.solver.add(22, 23, Pose<d>::Identity(), Information<d>::Identity());
  day.solver.remove(day.solver.handles().front());
  day.solver.marginalize_pose(20);
  day.solver.fix_pose(2, day.solver.pose(2));
  return day;
}

// A release that makes a new version adds a sample. None is ever changed.
TYPED_TEST(SavedState, TheSampleOfVersion1OpensWhole) {
  constexpr int d = TypeParam::value;
  OnlineSolver<d> loaded(with_tolerance(1e-6));
  load(loaded, SPECSYNC_SOURCES "/tests/samples/state_1_" + std::to_string(d) + "d.bin",
       Beacon<d>());
  EXPECT_TRUE(loaded.options().robust.enabled);
  const PoseGraph<d> graph = loaded.graph();
  EXPECT_EQ(loaded.poses().size(), 21U);
  EXPECT_EQ(graph.fixed_poses().size(), 1U);
  EXPECT_LT((loaded.pose(0).translation() - utm.head<d>()).norm(), 20);
  const Result<d> result = loaded.result();
  EXPECT_FALSE(result.rejected.empty());
  EXPECT_NEAR(*result.chi2, loaded.chi2(),
              1e-4);  // so every measurement and residual has its values
  EXPECT_GT(graph.residual_count(), 3U);

  const Pose<d> newest = loaded.pose(22);
  ASSERT_TRUE(loaded.update().ok());
  EXPECT_TRUE(loaded.has_pose(23) && !loaded.has_pose(20));
  EXPECT_EQ(loaded.graph().fixed_poses().size(), 2U);
  EXPECT_LT((loaded.pose(22).translation() - newest.translation()).norm(), 0.1);
}

TEST(SavedStates, AFaultyOneIsRefusedAndTheSolverStaysAsItWas) {
  const std::string bytes = state_of(sample_day<2>().solver);
  OnlineSolver<2> solver;
  walk(solver, 0, 3);
  const std::string before = state_of(solver);
  const auto with_byte = [&](std::size_t at, char byte) {
    return std::string(bytes).replace(at, 1, 1, byte);
  };
  EXPECT_REFUSED(FileError, load_bytes(solver, ""), "it is empty");
  EXPECT_REFUSED(FileError, load_bytes(solver, "EDGE_SE2 0 1"), "no saved state");
  EXPECT_REFUSED(FileError, load_bytes(solver, with_byte(8, 2)), "format version 2");
  EXPECT_REFUSED(FileError, load_bytes(solver, with_byte(23, 0x7F)), "truncated");
  EXPECT_REFUSED(FileError, load_bytes(solver, state_of(OnlineSolver<3>())), "a 3D map, not a 2D");
  for (std::size_t at = 1; at < bytes.size(); at += 97) {
    EXPECT_REFUSED(FileError, load_bytes(solver, bytes.substr(0, at)), "truncated");
    EXPECT_THROW(load_bytes(solver, with_byte(at, static_cast<char>(bytes[at] ^ 4))), FileError);
  }
  std::istringstream in(bytes);
  EXPECT_REFUSED(FileError, load(solver, in), "a residual Beacon of the caller's");
  const Scratch scratch;
  EXPECT_REFUSED(FileError, load(solver, scratch.path("none")), "none: cannot be read");
  EXPECT_THROW(load(solver, scratch.path("")), FileError);
  EXPECT_EQ(state_of(solver), before);
}

TEST(SavedStates, TheChecksumIsTheCommonOne) {
  EXPECT_EQ(detail::crc_32("123456789"), 0xCBF43926U);
}

TEST(SavedStates, AStreamCanHoldMoreAndAFileIsReplacedWholeOrNotAtAll) {
  OnlineSolver<2> solver;
  walk(solver, 0, 3);
  std::stringstream stream;
  save(solver, stream);
  stream << "scans";
  OnlineSolver<2> loaded;
  load(loaded, stream);
  std::string rest;
  stream >> rest;
  EXPECT_EQ(rest, "scans");
  EXPECT_EQ(loaded.take_moved(1, 1).poses.size(), 4U);

  const Scratch scratch;
  save(solver, scratch.path("map"));
  const std::string before = scratch.read("map");
  solver.add_residual(Sees{{1, 0}}, {3, 7});
  EXPECT_REFUSED(InputError, save(solver, scratch.path("map")),
                 "needs a `name` and saved_fields()");
  EXPECT_EQ(scratch.read("map"), before);
  EXPECT_EQ(scratch.files(), 1);
  std::ofstream closed;
  EXPECT_THROW(save(loaded, closed), FileError);
}

TEST(SavedStates, AResidualBeginsAsACopyOfItsPrototype) {
  OnlineSolver<2> solver;
  walk(solver, 0, 1);
  const auto bias = solver.add_variable(Eigen::Vector2d(0, 0));
  solver.fix_pose(0, planar(0));
  const Handle first = solver.add_residual(Beacon<2>{{1, 0}, 1}, {0, bias});
  solver.add_residual(Beacon<2>{{-1, 0}, 1}, {0, bias});
  solver.update();
  std::istringstream in(state_of(solver));
  Beacon<2> prototype;
  prototype.gain = 3;
  load(solver, in, prototype);
  EXPECT_NEAR(solver.evaluate(first).chi2, 9, 1e-6);
}

TEST(SavedStates, TheOptionsOfTheCostComeBackAndNeverChangeInSilence) {
  OnlineOptions options = rejecting();
  options.kernel = Kernel::cauchy(2);
  const std::string bytes = state_of(OnlineSolver<2>(options));
  OnlineSolver<2> plain(with_tolerance(0.1));
  load_bytes(plain, bytes);
  EXPECT_TRUE(plain.options().robust.enabled && plain.options().kernel.width == 2);
  EXPECT_EQ(plain.options().tolerance, 0.1);
  options.kernel.width = 3;
  OnlineSolver<2> other(options);
  EXPECT_REFUSED(FileError, load_bytes(other, bytes), "another kernel");
  OnlineSolver<2> careful(rejecting());
  EXPECT_REFUSED(FileError, load_bytes(careful, state_of(OnlineSolver<2>())),
                 "another robust.enabled");
}

TEST(SavedStates, ACopyGoesItsOwnWayAndTakesNoSnapshotOfAnother) {
  OnlineSolver<2> solver;
  walk(solver, 0, 5);
  auto snapshot = solver.snapshot();
  snapshot.solve();
  OnlineSolver<2> copy = solver;
  copy.remove(solver.handles().back());
  copy.update();
  EXPECT_TRUE(solver.has_pose(5) && !copy.has_pose(5));
  EXPECT_REFUSED(InputError, copy.adopt(snapshot), "another solver");
  load_bytes(solver, state_of(solver));
  EXPECT_REFUSED(InputError, solver.adopt(snapshot), "before this one was loaded");
}

TYPED_TEST(SavedState, ASolverTakesAWholeGraph) {
  constexpr int d = TypeParam::value;
  PoseGraph<d> graph = whole_scene<d>(1, Noisy::yes).graph;
  const auto bias = graph.add_variable(Translation<d>::Zero().eval());
  graph.add_residual(Beacon<d>{Translation<d>::Ones(), 1}, {3, bias}, Kernel::huber(1));
  graph.trust(graph.handle(2));
  OnlineSolver<d> solver;
  const std::vector<Handle> handles = solver.add_graph(graph);
  ASSERT_TRUE(solver.update().ok());
  EXPECT_EQ(handles, solver.handles());
  const Result<d> wanted = spectral_init<d>(graph, with_full_information<d>());
  EXPECT_NEAR(solver.chi2(), *wanted.chi2, 1e-3 * *wanted.chi2);
  EXPECT_LT((solver.value(bias) - wanted.value(bias)).norm(), 1e-2);
  const PoseGraph<d> again = solver.graph();
  EXPECT_TRUE(again.is_trusted(again.handle(2)) && !again.is_trusted(again.handle(1)));
  EXPECT_REFUSED(InputError, solver.add_graph(graph), "has given their ids to its own");
}

TEST(SavedStates, AStartSetsTheFrameOfItsOwnMapAlone) {
  OnlineSolver<2> solver;
  walk(solver, 0, 5);
  walk(solver, 100, 105);
  solver.start_from({{103, planar(50, 60, 1)}});
  EXPECT_EQ(solver.update().cause, ReviewCause::requested);
  EXPECT_TRUE(solver.pose(105).isApprox(planar(50, 60, 1) * planar(2), 1e-6));
  solver.start_from({{0, planar(7)}, {1, planar(8)}});
  solver.update();
  EXPECT_TRUE(solver.pose(5).isApprox(planar(12), 1e-6));
  EXPECT_TRUE(solver.pose(103).isApprox(planar(50, 60, 1), 1e-6));
  EXPECT_FALSE(solver.update().used_batch_solver);
  Pose<2> sheared = planar(0);
  sheared(0, 1) = 1;
  EXPECT_REFUSED(InputError, solver.start_from({{2, sheared}}), "the start of pose 2");
}

TEST(SavedStates, WritingG2oWarnsOfWhatItLoses) {
  OnlineSolver<2> solver(rejecting());
  solver.fix_pose(0, planar(690'000, 5'330'000));
  walk(solver, 0, 9);
  solver.add(2, 7, planar(-20), sure);
  solver.add(1, 3, planar(2), sure, Kernel::cauchy(1));
  solver.update();
  const Scratch scratch;
  const std::vector<Warning> lost =
      write_graph(scratch.path("map"), solver.graph(), solver.poses());
  ASSERT_EQ(lost.size(), 1U);
  for (const char* words :
       {"1 kernel", "the verdict against 1 measurement", "the frame of 1 fixed pose"}) {
    EXPECT_THAT(lost[0].message, ::testing::HasSubstr(words));
    EXPECT_THAT(scratch.read("map"), ::testing::HasSubstr(words));
  }
}

}  // namespace
}  // namespace specsync::testing
