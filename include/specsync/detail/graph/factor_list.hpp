#pragma once

#include <algorithm>
#include <map>
#include <utility>
#include <vector>

#include "specsync/detail/graph/factor_store.hpp"

namespace specsync::detail {

template <int d>
struct FixedVertices {
  PoseMap<d> poses;
  LandmarkMap<d> landmarks;
};

/// Log scales by id. A map that nothing gives a size keeps that of its lowest id.
struct GivenScales {
  const std::map<Id, double>* logs = nullptr;
  bool are_start = false;  ///< beside Options::start

  bool has(Id id) const { return logs != nullptr && logs->count(id) > 0; }
  double operator[](Id id) const { return has(id) ? logs->at(id) : 0; }
};

/// What one batch call takes of a store, which must outlive it and not change. The factors are
/// numbered by *source*: kind after kind, and within each as they were given.
template <int d>
class FactorList {
 public:
  SPECSYNC_DETAIL_COLD FactorList(const FactorStore<d>& factors,
                                  const ByFactorKind<Buffer<int>>& slots,
                                  FixedVertices<d> fixed_vertices)
      : store(factors), fixed(std::move(fixed_vertices)) {
    Index total = 0;
    for (const FactorKind kind : factor_kinds) {
      first_[kind] = static_cast<int>(total);
      total += count_[kind] = static_cast<int>(slots[kind].size());
    }
    slots_ = Buffer<int>(total);
    for (const FactorKind kind : factor_kinds) {
      std::copy(slots[kind].begin(), slots[kind].end(), slots_.data() + first_[kind]);
    }
  }

  SPECSYNC_DETAIL_COLD ~FactorList() = default;

  const FactorStore<d>& store;
  const FixedVertices<d> fixed;
  const VariableTable<d>* variables = &store.variables;  ///< where they start
  /// Where they start beside Options::start, if residuals may be all that place them.
  const LandmarkMap<d>* landmarks = nullptr;
  GivenScales scales;
  int dropped = 0;                           ///< residuals
  const Scaling<d>* solver = store.scaling;  ///< that is yet to have its turn with the call

  int size() const { return static_cast<int>(slots_.size()); }
  int edges() const { return first_[FactorKind::residual]; }  ///< the sources before the residuals
  int count(FactorKind kind) const { return count_[kind]; }
  int slot(int source) const { return slots_[source]; }
  FactorKind kind(int source) const { return store.kind(slots_[source]); }

  // Between a source and its index among those of its kind.
  std::size_t index(int source) const { return source - first_[kind(source)]; }
  int source(FactorKind kind, std::size_t index) const {
    return first_[kind] + static_cast<int>(index);
  }

  const Residual<d>& residual(int source) const { return *store.residual(slots_[source]); }

  Edge<d> edge(int source) const {
    Edge<d> edge = store.edge(slots_[source]);
    edge.source = source;
    return edge;
  }

  /// For what has a meaning only under a quadratic cost.
  void drop_residuals() {
    slots_.shrink_to(edges());
    dropped += std::exchange(count_[FactorKind::residual], 0);
  }

  /// By source: whether it is in those lists of indices, which may be null.
  SPECSYNC_DETAIL_COLD Buffer<bool> marks(
      const ByFactorKind<const std::vector<std::size_t>*>& indices) const {
    auto is_listed = Buffer<bool>::zeros(size());
    for (const FactorKind kind : factor_kinds) {
      if (indices[kind] == nullptr) continue;
      for (const std::size_t index : *indices[kind]) is_listed[source(kind, index)] = true;
    }
    return is_listed;
  }

 private:
  Buffer<int> slots_;
  ByFactorKind<int> first_{};
  ByFactorKind<int> count_{};
};

}  // namespace specsync::detail
