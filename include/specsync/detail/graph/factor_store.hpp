#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <memory>
#include <utility>
#include <vector>

#include "specsync/detail/base/huge_pages.hpp"
#include "specsync/detail/factors/edge.hpp"
#include "specsync/detail/factors/residual.hpp"
#include "specsync/detail/graph/information_table.hpp"
#include "specsync/detail/graph/variable_table.hpp"
#include "specsync/diagnostics.hpp"
#include "specsync/handle.hpp"
#include "specsync/kernel.hpp"

namespace specsync::detail {

/// Each kind has a list of its own, and options and results name a factor by its index in that.
enum class FactorKind : std::uint8_t { measurement, observation, residual };
inline constexpr std::array factor_kinds{FactorKind::measurement, FactorKind::observation,
                                         FactorKind::residual};

/// Whether a measurement is odometry.
enum class OdometryClaim : std::uint8_t { by_ids, yes, no };

/// What the caller has declared, and else what the ids suggest.
inline bool is_odometry(OdometryClaim claim, bool by_ids) {
  return claim == OdometryClaim::by_ids ? by_ids : claim == OdometryClaim::yes;
}

template <class T>
struct ByFactorKind : std::array<T, factor_kinds.size()> {
  T& operator[](FactorKind kind) { return this->data()[static_cast<int>(kind)]; }
  const T& operator[](FactorKind kind) const { return this->data()[static_cast<int>(kind)]; }
};

inline std::uint32_t new_owner() {
  static std::atomic<std::uint32_t> count{0};
  return ++count;
}

/// All that a PoseGraph or an OnlineSolver has been told: each factor with its handle, its kernel
/// and whether it is trusted. A factor lies in a numbered *slot*. One that is removed leaves its
/// slot and its place in its list to the next, so that memory follows the size of the graph.
template <int d>
class FactorStore {
 public:
  VariableTable<d> variables;  ///< with their initial values
  /// In a copy of an online solver's graph: how many of the factors that solver leaves out.
  std::size_t held_back = 0;
  const Scaling<d>* scaling = nullptr;  ///< once a residual has brought it

  std::size_t size() const { return entries_.size() - unused_slots_.size(); }
  int slots() const { return static_cast<int>(entries_.size()); }
  std::uint64_t next_serial() const { return serials_ + 1; }

  // Until a factor is removed, these lists are in the order that they were added.
  const std::vector<Measurement<d>>& measurements() const { return measurements_; }
  const std::vector<Observation<d>>& observations() const { return observations_; }
  const ByFactorKind<Buffer<int>>& slots_by_index() const { return slots_; }

  std::uint32_t owner() const { return owner_; }
  /// Its serial is 0 in an unused slot.
  Handle handle(int slot) const { return {entries_[slot].serial, slot, owner_}; }
  FactorKind kind(int slot) const { return entries_[slot].kind; }
  int index(int slot) const { return entries_[slot].index; }
  bool is_trusted(int slot) const { return entries_[slot].is_trusted; }
  bool is_presumed(int slot) const { return entries_[slot].is_presumed; }
  /// Whether marginalization has made it.
  bool is_summary(int slot) const { return entries_[slot].is_summary; }
  OdometryClaim odometry_claim(int slot) const { return entries_[slot].odometry; }
  bool has_had_odometry_claims() const { return has_had_odometry_claims_; }
  Kernel kernel(int slot) const { return slot < kernels_.size() ? kernels_[slot] : Kernel{}; }
  bool has_had_kernels() const { return !kernels_.empty(); }
  std::size_t unweighted_count() const { return unweighted_count_; }

  const std::shared_ptr<const Residual<d>>& residual(int slot) const {
    return residuals_[index(slot)];
  }

  /// Of a factor that is no residual. Its ends are yet to be numbered. It points into this, until a
  /// list grows.
  Edge<d> edge(int slot) const {
    const int k = index(slot);
    if (kind(slot) == FactorKind::measurement) {
      return {absent, absent, measurements_[k].weights, &measurements_[k], slot};
    }
    return edge_of(observations_[k], slot);
  }

  /// Of one of measurements().
  Information<d> information(const Measurement<d>& own) const {
    return information_.get(&own - measurements_.data(), own.weights);
  }

  Information<d> information(int slot) const {
    return kind(slot) == FactorKind::measurement ? information(measurements_[index(slot)])
                                                 : observations_[index(slot)].information;
  }

  /// Of a factor that is no residual, as a copy.
  SPECSYNC_DETAIL_APART Observation<d> observation(int slot) const {
    if (kind(slot) == FactorKind::observation) return observations_[index(slot)];
    return {measurements_[index(slot)], ObservationKind::relative_pose, to_eigen(Small<d>{}),
            information(slot)};
  }

  int require(Handle given) const {
    if (given.serial > 0 && given.slot >= 0 && given.slot < slots() &&
        handle(given.slot) == given && (given.owner == 0 || given.owner == owner_)) {
      return given.slot;
    }
    refuse(given);
  }

  [[noreturn]] SPECSYNC_DETAIL_COLD static void refuse(Handle given) {
    throw InputError(text("the handle ", given.serial,
                          " names no measurement: it was removed, or is from another graph"));
  }

  void reserve(std::size_t count) { reserve_large(measurements_, count); }
  void trust(int slot) { entries_[slot].is_trusted = true; }
  void mark_summary(int slot) { entries_[slot].is_summary = entries_[slot].is_trusted = true; }
  /// For odometry that an online solver has inferred, from the ids that it had then.
  void presume(int slot, bool is_step) { entries_[slot].is_presumed = is_step; }

  SPECSYNC_DETAIL_COLD void set_odometry(int slot, bool is_step) {
    const bool joins_poses = kind(slot) == FactorKind::residual
                                 ? residual(slot)->pose_pair().has_value()
                                 : edge(slot).is_relative_pose();
    if (is_step && !joins_poses) {
      throw InputError(text("the measurement of handle ", handle(slot).serial,
                            " cannot be odometry, since it does not join just two poses"));
    }
    entries_[slot].odometry = is_step ? OdometryClaim::yes : OdometryClaim::no;
    has_had_odometry_claims_ = true;
  }

  /// Without a matrix, the weights say all. If one of these calls throws, nothing was added.
  SPECSYNC_DETAIL_APART Handle add(const Measurement<d>& measurement,
                                   const Information<d>* information, Kernel kernel) {
    const int k = prepare(FactorKind::measurement, kernel);
    information_.clear(k);
    if (information != nullptr) information_.set(k, *information, measurement.weights);
    const Handle added = put(FactorKind::measurement, measurement, measurements_);
    if (information != nullptr && ignores_information<d>(measurement.weights, *information)) {
      entries_[added.slot].is_unweighted = true;
      ++unweighted_count_;
    }
    return added;
  }

  SPECSYNC_DETAIL_APART Handle add(const Observation<d>& observation, Kernel kernel) {
    prepare(FactorKind::observation, kernel);
    return put(FactorKind::observation, observation, observations_);
  }

  SPECSYNC_DETAIL_APART Handle add(const std::shared_ptr<const Residual<d>>& residual,
                                   Kernel kernel) {
    prepare(FactorKind::residual, kernel);
    if (residual->type.scaling != nullptr) scaling = &residual->type.scaling();
    return put(FactorKind::residual, residual, residuals_);
  }

  /// With what was declared of it.
  SPECSYNC_DETAIL_COLD Handle add_copy(const FactorStore& other, int slot, Kernel kernel) {
    const Entry& given = other.entries_[slot];
    Handle added;
    if (given.kind == FactorKind::measurement) {
      const Information<d> matrix = other.information(slot);
      added = add(other.measurements_[given.index], &matrix, kernel);
    } else {
      added = given.kind == FactorKind::residual ? add(other.residual(slot), kernel)
                                                 : add(other.observations_[given.index], kernel);
    }
    Entry& entry = entries_[added.slot];
    entry.is_trusted = given.is_trusted;
    entry.is_summary = given.is_summary;
    entry.odometry = given.odometry;
    has_had_odometry_claims_ = has_had_odometry_claims_ || given.odometry != OdometryClaim::by_ids;
    return added;
  }

  /// Makes an empty store give out the handles that an earlier one did: these slots, from the last
  /// to the first, which are all that it had. Its serials go on from skip_to().
  SPECSYNC_DETAIL_COLD void resume(std::uint32_t owner, Buffer<int> slots) {
    owner_ = owner;
    entries_ = Buffer<Entry>::filled(slots.size(), {});
    unused_slots_ = std::move(slots);
  }
  void skip_to(std::uint64_t serial) { serials_ = serial - 1; }
  const Buffer<int>& unused_slots() const { return unused_slots_; }

  /// So that remove() cannot throw.
  void make_room_to_remove(Index count) {
    unused_slots_.make_room(count);
    for (Buffer<int>& indices : unused_indices_) indices.make_room(count);
  }

  void remove(int slot) {
    Entry& entry = entries_[slot];
    unused_indices_[entry.kind].push_back(entry.index);
    unweighted_count_ -= entry.is_unweighted ? 1 : 0;
    if (entry.kind == FactorKind::residual) residuals_[entry.index].reset();
    unused_slots_.push_back(slot);
    entry = {};
  }

 private:
  struct Entry {
    std::uint64_t serial = 0;
    int index = absent;  ///< in its list
    FactorKind kind = {};
    bool is_trusted = false;
    bool is_presumed = false;
    bool is_summary = false;
    bool is_unweighted = false;  ///< its default weights are beside a matrix that says otherwise
    OdometryClaim odometry = OdometryClaim::by_ids;
  };

  /// The one that is used again next, else the one after the last.
  static int next_of(const Buffer<int>& unused, Index count) {
    return unused.empty() ? static_cast<int>(count) : unused.back();
  }

  /// Makes room, and returns the index that the factor will have.
  int prepare(FactorKind kind, Kernel kernel) {
    entries_.make_room();
    slots_[kind].make_room();
    const int slot = next_of(unused_slots_, slots());
    while (kernel.loss != Loss::none && kernels_.size() <= slot) kernels_.push_back({});
    if (slot < kernels_.size()) kernels_[slot] = kernel;
    return next_of(unused_indices_[kind], slots_[kind].size());
  }

  template <class Factor>
  Handle put(FactorKind kind, const Factor& factor, std::vector<Factor>& list) {
    const int slot = next_of(unused_slots_, slots());
    const int k = next_of(unused_indices_[kind], slots_[kind].size());
    if (unused_indices_[kind].empty()) {
      list.push_back(factor);
      slots_[kind].push_back(slot);
    } else {
      list[unused_indices_[kind].pop_back()] = factor;
      slots_[kind][k] = slot;
    }
    if (unused_slots_.empty()) {
      entries_.push_back({});
    } else {
      unused_slots_.pop_back();
    }
    entries_[slot] = {++serials_, k, kind};
    return handle(slot);
  }

  std::vector<Measurement<d>> measurements_;
  InformationTable<d> information_;
  std::vector<Observation<d>> observations_;
  std::vector<std::shared_ptr<const Residual<d>>> residuals_;
  ByFactorKind<Buffer<int>> slots_;  ///< by index
  ByFactorKind<Buffer<int>> unused_indices_;
  Buffer<Entry> entries_;   ///< by slot
  Buffer<Kernel> kernels_;  ///< the same, as far as any slot has had one
  Buffer<int> unused_slots_;
  std::size_t unweighted_count_ = 0;
  std::uint64_t serials_ = 0;
  std::uint32_t owner_ = new_owner();
  bool has_had_odometry_claims_ = false;
};

}  // namespace specsync::detail
