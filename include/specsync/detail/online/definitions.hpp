#pragma once

// The members of OnlineSolver, for online.hpp alone. They stand apart from the class, so that an
// `extern template` spares a file from compiling them.

namespace specsync {

template <int d>
OnlineSolver<d>::OnlineSolver(OnlineOptions options, detail::BuildFlags) {
  detail::require_share("tolerance", options.tolerance);
  if (!options.robust.trusted.empty() || !options.robust.trusted_observations.empty()) {
    throw InputError(
        "robust.trusted and robust.trusted_observations must be empty: call trust() with a handle");
  }
  detail::validate_shared(options);
  state_ = std::make_unique<detail::OnlineState<d>>(std::move(options));
}

template <int d>
OnlineSolver<d>::OnlineSolver(const OnlineSolver& other)
    : state_(std::make_unique<detail::OnlineState<d>>(*other.state_)) {}

template <int d>
std::vector<Handle> OnlineSolver<d>::add_graph(const PoseGraph<d>& graph) {
  return detail::GraphExchange<d>::add(graph, state_->graph);
}

template <int d>
void OnlineSolver<d>::start_from(const PoseMap<d>& poses) {
  for (const auto& [id, pose] : poses) detail::checked_frame(pose, "the start of pose ", id);
  state_->graph.start = poses;
}

template <int d>
Handle OnlineSolver<d>::keep(const Measurement<d>& measurement, const Information<d>* information,
                             Kernel kernel) {
  return state_->graph.add(measurement, ObservationKind::relative_pose, [&] {
    return state_->graph.store.add(measurement, information, kernel);
  });
}

template <int d>
Handle OnlineSolver<d>::keep(const Observation<d>& observation, Kernel kernel) {
  return state_->graph.add(observation, observation.kind,
                           [&] { return state_->graph.store.add(observation, kernel); });
}

template <int d>
Handle OnlineSolver<d>::keep(const std::shared_ptr<const detail::Residual<d>>& residual,
                             Kernel kernel) {
  return state_->graph.add(*residual, [&] { return store().add(residual, kernel); });
}

template <int d>
int OnlineSolver<d>::waiting(Handle measurement) const {
  const int e = state_->graph.require_edge(measurement);
  if (state_->graph.edges[e].standing != detail::Standing::waiting) {
    throw InputError(
        detail::text("the handle ", measurement.serial,
                     " has been through an update; remove its measurement and add it again"));
  }
  return e;
}

template <int d>
void OnlineSolver<d>::trust(Handle measurement) {
  store().trust(waiting(measurement));
}

template <int d>
void OnlineSolver<d>::set_odometry(Handle measurement, bool is_odometry) {
  store().set_odometry(waiting(measurement), is_odometry);
}

template <int d>
void OnlineSolver<d>::remove(Handle measurement) {
  state_->graph.remove_edge(state_->graph.require_edge(measurement));
}

template <int d>
void OnlineSolver<d>::remove_pose(Id id) {
  state_->graph.remove_pose(known(Kind::pose, id));
}

template <int d>
void OnlineSolver<d>::remove_landmark(Id id) {
  state_->graph.remove_node(known(Kind::landmark, id));
}

template <int d>
void OnlineSolver<d>::fix_pose(Id id, const Pose<d>& world_T_body) {
  const detail::Frame<d> frame = detail::checked_frame(world_T_body, "fixed pose ", id);
  state_->graph.fix(state_->graph.node_for(Kind::pose, id), frame);
}

template <int d>
void OnlineSolver<d>::fix_landmark(Id id, const Translation<d>& position) {
  const detail::Frame<d> frame = detail::checked_point<d>(position, "fixed landmark ", id);
  state_->graph.fix(state_->graph.node_for(Kind::landmark, id), frame);
}

template <int d>
void OnlineSolver<d>::release_pose(Id id) {
  state_->graph.fix(known(Kind::pose, id), std::nullopt);
}

template <int d>
void OnlineSolver<d>::release_landmark(Id id) {
  state_->graph.fix(known(Kind::landmark, id), std::nullopt);
}

template <int d>
UpdateReport OnlineSolver<d>::update() {
  return state_->update(detail::Scope::local);
}

template <int d>
UpdateReport OnlineSolver<d>::review() {
  return state_->update(detail::Scope::whole);
}

template <int d>
Status OnlineSolver<d>::Snapshot::solve(std::function<bool(const Progress&)> progress) {
  if (!review_) throw InputError("the snapshot has been moved from");
  return review_->solve(std::move(progress));
}

template <int d>
typename OnlineSolver<d>::Snapshot OnlineSolver<d>::snapshot() const {
  return Snapshot(state_->begin_review());
}

template <int d>
UpdateReport OnlineSolver<d>::adopt(const Snapshot& reviewed) {
  detail::Review<d>* review = reviewed.review_.get();
  if (review == nullptr) throw InputError("the snapshot has been moved from");
  if (review->solver != state_->identity) {
    throw InputError("the snapshot is of another solver, or from before this one was loaded");
  }
  if (!review->answer) throw InputError("the snapshot has not been solved: call its solve() first");
  return state_->adopt(*review);
}

template <int d>
bool OnlineSolver<d>::has_pose(Id id) const {
  return state_->graph.find(Kind::pose, id, detail::Version::last) != detail::absent;
}

template <int d>
bool OnlineSolver<d>::has_landmark(Id id) const {
  return state_->graph.find(Kind::landmark, id, detail::Version::last) != detail::absent;
}

template <int d>
Pose<d> OnlineSolver<d>::pose(Id id) const {
  return state_->graph.answer[solved(Kind::pose, id)].pose();
}

template <int d>
Translation<d> OnlineSolver<d>::landmark(Id id) const {
  return detail::to_eigen(state_->graph.answer[solved(Kind::landmark, id)].translation);
}

template <int d>
bool OnlineSolver<d>::is_determined(Id landmark) const {
  return detail::is_determined(state_->graph, solved(Kind::landmark, landmark));
}

template <int d>
PoseMap<d> OnlineSolver<d>::poses() const {
  return state_->graph.poses();
}

template <int d>
double OnlineSolver<d>::chi2() const {
  return state_->memory.chi2;
}

template <int d>
bool OnlineSolver<d>::is_held_back(Handle measurement) const {
  return state_->graph.edges[state_->graph.require_edge(measurement)].standing ==
         detail::Standing::held_back;
}

template <int d>
MeasurementFit OnlineSolver<d>::evaluate(Handle measurement) const {
  const detail::OnlineGraph<d>& own = state_->graph;
  const detail::OnlineEdge<d>& edge = own.edges[own.require_edge(measurement)];
  if (edge.standing == detail::Standing::waiting) {
    throw InputError(
        detail::text("the handle ", measurement.serial, " has no fit until the next update"));
  }
  MeasurementFit fit = own.fit_of(edge.source);
  fit.is_rejected = edge.standing == detail::Standing::held_back;
  fit.kernel_weight = fit.is_rejected ? 0 : edge.kernel.weight(fit.chi2);
  return fit;
}

template <int d>
Moved OnlineSolver<d>::take_moved(double metres, double radians) {
  detail::require(metres >= 0, "metres", metres, "finite and at least 0");
  detail::require(radians >= 0, "radians", radians, "finite and at least 0");
  return state_->movements.take(state_->graph, metres, radians);
}

template <int d>
Covariance<pose_freedom<d>> OnlineSolver<d>::pose_covariance(Id id) {
  const detail::Link ends{state_->graph.world, solved(Kind::pose, id)};
  const auto own = detail::OnlineMarginals<d>(state_->smoother().system())
                       .template between<pose_freedom<d>>(ends, state_->options.covariance_frame);
  return own ? *own : batch_covariances().pose(id);
}

template <int d>
Covariance<d> OnlineSolver<d>::landmark_covariance(Id id) {
  const detail::Link ends{state_->graph.world, solved(Kind::landmark, id)};
  const auto own = detail::OnlineMarginals<d>(state_->smoother().system())
                       .template between<d>(ends, CovarianceFrame::body);
  return own ? *own : batch_covariances().landmark(id);
}

template <int d>
Covariance<pose_freedom<d>> OnlineSolver<d>::relative_covariance(Id from, Id to) {
  const detail::Link ends{solved(Kind::pose, from), solved(Kind::pose, to)};
  const auto own = detail::OnlineMarginals<d>(state_->smoother().system())
                       .template between<pose_freedom<d>>(ends, CovarianceFrame::body);
  return own ? *own : batch_covariances().relative(from, to);
}

template <int d>
std::vector<double> OnlineSolver<d>::covariance_of_blocks(Id first, const unsigned* unknowns,
                                                          int count) {
  store().variables.require(first, unknowns, count);
  return detail::OnlineMarginals<d>(state_->smoother().system()).of_blocks(first, unknowns, count);
}

template <int d>
const Covariances<d>& OnlineSolver<d>::batch_covariances() {
  return state_->batch_covariances();
}

template <int d>
double OnlineSolver<d>::added_chi2(Id from, Id to, const Pose<d>& from_T_to,
                                   const Information<d>& information) {
  PoseGraph<d> checked;
  checked.add(from, to, from_T_to, information);
  detail::OnlineEdge<d> edge(detail::factors_of(checked).edge(0), information);
  edge.from = solved(Kind::pose, from);
  edge.to = solved(Kind::pose, to);
  detail::Smoother<d>& smoother = state_->smoother();
  const detail::Added added = detail::innovation_of(smoother, edge);
  const bool is_unknown =
      edge.axes < pose_freedom<d> && detail::may_pivot(added, smoother.chi2_of(edge));
  return is_unknown ? 0 : added.of_offset;
}

template <int d>
PoseGraph<d> OnlineSolver<d>::graph() const {
  return detail::GraphExchange<d>::copy_of(state_->graph, detail::Version::last);
}

template <int d>
std::vector<Handle> OnlineSolver<d>::handles() const {
  std::vector<Handle> all;
  for (const int e : state_->graph.edges_in(detail::Version::last)) {
    all.push_back(state_->graph.store.handle(e));
  }
  return all;
}

template <int d>
Result<d> OnlineSolver<d>::result(bool with_covariances) const {
  return state_->result(with_covariances);
}

template <int d>
Result<d> OnlineSolver<d>::certify() const {
  const detail::FactorList<d> input = state_->graph.factors(detail::Version::last, false);
  Options<d> options = detail::batch_options(state_->graph, input, state_->options);
  options.robust.enabled = options.full_information = false;
  options.goal = Goal::certified_optimum;
  options.start = poses();
  return detail::solve(input, options);
}

#ifdef SPECSYNC_EXTERN_ONLINE_SOLVER
extern template class OnlineSolver<2>;
extern template class OnlineSolver<3>;
#endif

}  // namespace specsync
