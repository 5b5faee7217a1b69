#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <cstddef>
#include <optional>
#include <vector>

#include "specsync/detail/graph/factor_list.hpp"
#include "specsync/measurement_calls.hpp"

namespace specsync {

template <int d>
class PoseGraph;

namespace detail {

template <int d>
SPECSYNC_DETAIL_COLD FactorList<d> factors_of(const PoseGraph<d>& graph);

/// For code that reads single factors.
template <int d>
const FactorStore<d>& store_of(const PoseGraph<d>& graph);

template <int d>
struct GraphExchange;

}  // namespace detail

/// Measurements of poses and landmarks that are named by ids. Reversed and repeated edges are
/// ordinary, and so is information that leaves some axes open. measurement_calls.hpp has the calls
/// that add them. A call that throws InputError leaves the graph as it was.
template <int d>
class PoseGraph : public detail::MeasurementCalls<d, PoseGraph<d>, void> {
 public:
  /// Holds a pose exactly there. A second call for the same id replaces the first.
  void fix_pose(Id id, const Pose<d>& world_T_body) {
    fixed_.poses[id] = detail::checked_frame(world_T_body, "fixed pose ", id).pose();
  }

  /// The same for a position in the world, in metres.
  void fix_landmark(Id id, const Translation<d>& position) {
    detail::checked_point<d>(position, "fixed landmark ", id);
    fixed_.landmarks[id] = position;
  }

  /// Exempts a measurement from rejection and from Options::kernel.
  void trust(Handle measurement) { store_.trust(store_.require(measurement)); }
  bool is_trusted(Handle measurement) const {
    return store_.is_trusted(store_.require(measurement));
  }

  /// Says that a measurement between two poses is odometry or is not, whatever their ids suggest.
  /// Declared odometry is trusted, unless robust.trust is Trust::nothing.
  void set_odometry(Handle measurement, bool is_odometry) {
    store_.set_odometry(store_.require(measurement), is_odometry);
  }

  /// Nothing where the ids decide.
  std::optional<bool> declared_odometry(Handle measurement) const {
    const detail::OdometryClaim claim = store_.odometry_claim(store_.require(measurement));
    if (claim == detail::OdometryClaim::by_ids) return std::nullopt;
    return claim == detail::OdometryClaim::yes;
  }

  void reserve(std::size_t count) { store_.reserve(count); }

  /// The plain relative poses, in the order they were added. Options and results name a measurement
  /// by its index here.
  const std::vector<Measurement<d>>& measurements() const { return store_.measurements(); }
  std::size_t size() const { return measurements().size(); }
  bool empty() const { return store_.size() == 0; }

  /// The priors, the sightings and the other built-in measurements, in the order they were added.
  const std::vector<Observation<d>>& observations() const { return store_.observations(); }
  const PoseMap<d>& fixed_poses() const { return fixed_.poses; }
  const LandmarkMap<d>& fixed_landmarks() const { return fixed_.landmarks; }

  /// How many of the caller's own residuals it has. Results number them in the order they were
  /// added.
  std::size_t residual_count() const { return next_number(Kind::residual); }

  /// Of a measurement, an observation or a residual, or of whatever was added last.
  Handle handle(std::size_t index) const {
    detail::require(index < size(), "the index", index, "below the graph's size");
    return handle_of(Kind::measurement, index);
  }

  Handle observation_handle(std::size_t index) const {
    detail::require(index < observations().size(), "the index", index,
                    "below the number of observations");
    return handle_of(Kind::observation, index);
  }

  Handle residual_handle(std::size_t index) const {
    detail::require(index < residual_count(), "the index", index, "below the number of residuals");
    return handle_of(Kind::residual, index);
  }

  Handle last_handle() const {
    if (empty()) throw InputError("the graph is empty, and so has no last measurement");
    return store_.handle(store_.slots() - 1);
  }

  /// A measurement's matrix: the one given, else the diagonal one of its weights. It is in the axes
  /// of `to`, with the translation first.
  Information<d> information(std::size_t index) const {
    return store_.information(handle(index).slot);
  }

  /// The kernel that a measurement or an observation was added with.
  Kernel kernel(std::size_t index) const { return store_.kernel(handle(index).slot); }
  Kernel observation_kernel(std::size_t index) const {
    return store_.kernel(observation_handle(index).slot);
  }

  bool has_kernels() const { return store_.has_had_kernels(); }

  /// How many measurements have kept the default weights beside a matrix that says otherwise.
  std::size_t unweighted_count() const { return store_.unweighted_count(); }

 private:
  friend class detail::MeasurementCalls<d, PoseGraph, void>;
  friend detail::FactorList<d> detail::factors_of<d>(const PoseGraph&);
  friend const detail::FactorStore<d>& detail::store_of<d>(const PoseGraph&);
  friend struct detail::GraphExchange<d>;
  using Kind = detail::FactorKind;

  Handle handle_of(Kind kind, std::size_t index) const {
    return store_.handle(store_.slots_by_index()[kind][static_cast<Eigen::Index>(index)]);
  }

  detail::FactorStore<d>& store() { return store_; }
  std::size_t next_number(Kind kind) const { return store_.slots_by_index()[kind].size(); }

  void keep(const Measurement<d>& measurement, const Information<d>* information, Kernel kernel) {
    store_.add(measurement, information, kernel);
  }

  void keep(const Observation<d>& observation, Kernel kernel) { store_.add(observation, kernel); }

  Handle keep(const std::shared_ptr<const detail::Residual<d>>& residual, Kernel kernel) {
    return store_.add(residual, kernel);
  }

  detail::FactorStore<d> store_;
  detail::FixedVertices<d> fixed_;
};

template <int d>
const detail::FactorStore<d>& detail::store_of(const PoseGraph<d>& graph) {
  return graph.store_;
}

template <int d>
detail::FactorList<d> detail::factors_of(const PoseGraph<d>& graph) {
  return {graph.store_, graph.store_.slots_by_index(), graph.fixed_};
}

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
