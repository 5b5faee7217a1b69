#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <utility>
#include <vector>

#include "specsync/detail/online/graph_exchange.hpp"
#include "specsync/detail/online/online_state.hpp"
#include "specsync/detail/summary/marginalization.hpp"
#include "specsync/measurement_calls.hpp"
#include "specsync/measurement_fit.hpp"
#include "specsync/online_types.hpp"
#include "specsync/residual.hpp"
#include "specsync/summary.hpp"

namespace specsync {
namespace detail {

template <int d>
struct StateFile;

}  // namespace detail

/// The back end of a running SLAM system. It keeps the poses at the minimum of chi2 while
/// measurements come and go, and needs no initial guess.
///
///     OnlineSolver<3> solver;
///     solver.add(id - 1, id, odometry, information);  // or any call that PoseGraph has
///     solver.update();
///     const Pose<3> world_T_body = solver.pose(id);
///
/// Changes wait for update(), and all reads are of the last update that succeeded. A pose or
/// landmark exists while a measurement names it or it is fixed. A call that throws, and an update
/// that fails, leave the solver as it was.
///
/// It copies all that it is given. Const calls may run concurrently, and no others. One that has
/// been moved from can only be assigned to.
template <int d>
class OnlineSolver : public detail::MeasurementCalls<d, OnlineSolver<d>, Handle> {
 public:
  /// A copy of the graph as of one update, for a review on a thread of the caller's. It shares
  /// nothing with the solver but the caller's residuals, which both may then evaluate at once.
  class Snapshot {
   public:
    /// Runs the batch solver. `progress` may cancel that, and it can then be called again.
    Status solve(std::function<bool(const Progress&)> progress = nullptr);

   private:
    friend class OnlineSolver;
    explicit Snapshot(std::unique_ptr<detail::Review<d>> review) : review_(std::move(review)) {}

    std::unique_ptr<detail::Review<d>> review_;
  };

  explicit OnlineSolver(OnlineOptions options = {}, detail::BuildFlags = {});

  /// A copy takes the original's handles and variables, but not its snapshots. It shares only the
  /// caller's residuals.
  OnlineSolver(const OnlineSolver& other);
  OnlineSolver(OnlineSolver&&) noexcept = default;
  OnlineSolver& operator=(OnlineSolver other) noexcept {
    state_ = std::move(other.state_);
    return *this;
  }
  ~OnlineSolver() = default;

  const OnlineOptions& options() const { return state_->options; }

  /// Adds all that a graph has, and returns the handles of its measurements in the order they were
  /// added. Its variables keep their ids, so a graph with variables must come before any other.
  std::vector<Handle> add_graph(const PoseGraph<d>& graph);

  /// Makes the next update a review() that begins from these poses, as from Options::start. A map
  /// without priors or fixed vertices takes their frame.
  void start_from(const PoseMap<d>& poses);

  /// Exempts a measurement from rejection and from OnlineOptions::kernel. It must not have been
  /// through an update yet.
  void trust(Handle measurement);

  /// As PoseGraph's, and under the same condition as trust().
  void set_odometry(Handle measurement, bool is_odometry);

  /// What it said is forgotten, and not passed on to its neighbours.
  void remove(Handle measurement);

  /// With all its measurements.
  void remove_pose(Id id);
  void remove_landmark(Id id);

  template <class Value>
  void remove_variable(Variable<Value> variable) {
    store().variables.template require<Value>(variable.id);
    state_->graph.remove_variable(variable.id);
  }

  /// Drops it, and keeps what its measurements said of the rest. The next update does that last,
  /// when all of them have their verdicts; one that is held back is forgotten. Their handles are
  /// then spent. (As templates, these cost no compile time unless they are called.)
  template <class = void>
  void marginalize_pose(Id id, Summary summary = Summary::sparse) {
    marginalize(known(Kind::pose, id), summary, &detail::summarize_going<d>);
  }

  template <class = void>
  void marginalize_landmark(Id id, Summary summary = Summary::sparse) {
    marginalize(known(Kind::landmark, id), summary, &detail::summarize_going<d>);
  }

  /// Its summary is joint.
  template <class Value>
  void marginalize_variable(Variable<Value> variable) {
    store().variables.template require<Value>(variable.id);
    state_->summarize = &detail::summarize_going<d>;
    state_->graph.marginalize_variable(variable.id);
  }

  /// Holds it exactly there in the world, until it is released or fixed again.
  void fix_pose(Id id, const Pose<d>& world_T_body);
  void fix_landmark(Id id, const Translation<d>& position);
  void release_pose(Id id);
  void release_landmark(Id id);

  /// Takes in all changes since the last update. Numerical trouble is a status in the report. If
  /// one of the caller's residuals fails it throws ResidualError, and all changes still wait.
  UpdateReport update();

  /// The same by the batch solver, which seeks the best minimum and judges all measurements anew.
  UpdateReport review();

  /// Takes time and memory in proportion to the graph.
  Snapshot snapshot() const;

  /// An update that also takes over the map and the verdicts of a snapshot that has been solved.
  /// All that has been added, removed or fixed since then stays so. A snapshot that has failed or
  /// gone stale is ignored, and the review stays due.
  UpdateReport adopt(const Snapshot& reviewed);

  bool has_pose(Id id) const;
  bool has_landmark(Id id) const;

  /// world_T_body. A map without priors or fixed vertices begins at the identity, and its lowest
  /// pose then stays where it is. This and the other reads throw InputError for an unknown id.
  Pose<d> pose(Id id) const;
  Translation<d> landmark(Id id) const;
  PoseMap<d> poses() const;

  /// False while a landmark's ranges or bearings allow it another place. It is quick, and so errs
  /// towards that; result() takes more care.
  bool is_determined(Id landmark) const;

  /// The length in the world of the pose's own unit. It is 1 for a pose that no similarity names.
  double scale(Id id) const {
    solved(Kind::pose, id);
    const int node = state_->graph.find(Kind::scale, id, detail::Version::last);
    return node == detail::absent ? 1 : std::exp(state_->graph.answer[node].translation[0]);
  }

  /// One that no residual uses has its initial value.
  template <class Value>
  Value value(Variable<Value> variable) const {
    const detail::OnlineGraph<d>& own = state_->graph;
    return own.store.variables.template join<Value>(variable.id,
                                                    [&](Id id) { return own.variable_value(id); });
  }

  /// Of the measurements in use, without their kernels.
  double chi2() const;

  bool is_held_back(Handle measurement) const;

  /// How a measurement that has been through an update fits the present poses.
  MeasurementFit evaluate(Handle measurement) const;

  /// What is new since the last such call, or has moved by more than either amount since it was
  /// last listed.
  Moved take_moved(double metres, double radians);

  /// As those of Covariances: translation in metres, then rotation in radians, in the axes of
  /// OnlineOptions::covariance_frame, of the world, and of `to`. The newest pose's is the quickest.
  Covariance<pose_freedom<d>> pose_covariance(Id id);
  Covariance<d> landmark_covariance(Id id);
  Covariance<pose_freedom<d>> relative_covariance(Id from, Id to);

  /// As Covariances::similarity().
  template <int size = pose_freedom<d> + 1>
  Covariance<size> similarity_covariance(Id id) {
    solved(Kind::scale, id);
    const std::vector<double> entries =
        detail::OnlineMarginals<d>(state_->smoother().system())
            .of_similarity(solved(Kind::pose, id), options().covariance_frame);
    return entries.empty() ? batch_covariances().similarity(id)
                           : detail::covariance_from<size>(entries);
  }

  template <class Value>
  auto variable_covariance(Variable<Value> variable) {
    const std::vector<double> entries = covariance_of_blocks(
        variable.id, detail::VariableKind<d, Value>::unknowns.data(), detail::blocks_in<d, Value>);
    if (entries.empty()) return batch_covariances().variable(variable);
    return detail::covariance_from<detail::freedom_of<d, Value>>(entries);
  }

  /// What add() with these arguments would add to chi2, to first order. A true closure stays below
  /// 16.3 in the plane and 22.5 in space, 999 times in 1000. It is 0 between separate maps.
  double added_chi2(Id from, Id to, const Pose<d>& from_T_to, const Information<d>& information);

  /// The same for add_similarity(). A true closure stays below 24.3.
  template <class Measured, class Matrix>
  double added_chi2_of_similarity(Id from, Id to, const Measured& from_S_to,
                                  const Matrix& information) {
    return added_by(*detail::SimilarityCalls<d>::relative(from, to, from_S_to, information));
  }

  /// All measurements in the order they were added, with their kernels and trust, and the fixed
  /// vertices. Summaries are among them. It has no verdicts: save() keeps those too.
  PoseGraph<d> graph() const;

  /// Of those measurements, in that order.
  std::vector<Handle> handles() const;

  /// The present poses with the batch call's figures and warnings, at the price of a pass over the
  /// whole graph. Its indices are into graph(), and `rejected` is what is held back.
  Result<d> result(bool with_covariances = false) const;

  /// The optimum of the isotropic cost for the measurements in use, with its certificate, as
  /// spectral_init() gives it from the present poses. The solver's own poses do not change.
  Result<d> certify() const;

 private:
  friend class detail::MeasurementCalls<d, OnlineSolver, Handle>;
  friend struct detail::StateFile<d>;
  using Kind = detail::NodeKind;

  detail::FactorStore<d>& store() { return state_->graph.store; }
  std::uint64_t next_number(detail::FactorKind /*kind*/) const {
    return state_->graph.store.next_serial();
  }
  Handle keep(const Measurement<d>& measurement, const Information<d>* information, Kernel kernel);
  Handle keep(const Observation<d>& observation, Kernel kernel);
  Handle keep(const std::shared_ptr<const detail::Residual<d>>& residual, Kernel kernel);

  void marginalize(int node, Summary summary, void (*summarize)(detail::OnlineGraph<d>&)) {
    detail::require_enumerator("summary", summary, Summary::joint);
    state_->summarize = summarize;
    state_->graph.going[node] = summary;
  }

  template <class = void>
  double added_by(const detail::Residual<d>& residual) {
    detail::OnlineEdge<d> edge(residual, detail::absent);
    for (const detail::Argument& end : residual) edge.arguments.push_back(solved(end.kind, end.id));
    return detail::innovation_of(state_->smoother(), edge).of_offset;
  }

  /// The slot of a measurement that has not been through an update.
  int waiting(Handle measurement) const;

  /// Empty if it depends on what is undetermined.
  std::vector<double> covariance_of_blocks(Id first, const unsigned* unknowns, int count);
  const Covariances<d>& batch_covariances();

  int solved(Kind kind, Id id) const {
    return state_->graph.require_node(kind, id, detail::Version::last);
  }
  int known(Kind kind, Id id) const {
    return state_->graph.require_node(kind, id, detail::Version::next);
  }

  std::unique_ptr<detail::OnlineState<d>> state_;
};

}  // namespace specsync

#include "specsync/detail/online/definitions.hpp"

#include "specsync/detail/base/pop_macros.hpp"
