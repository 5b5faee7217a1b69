#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "specsync/detail/base/archive.hpp"
#include "specsync/detail/online/online_state.hpp"

// The records of a saved state, in the order of docs/state-format.md. Files that a release has
// written must open in every later one, so any change here needs a new state_version.

namespace specsync::detail {

/// The options that the cost and the verdicts depend on.
struct ModelRecord {
  bool rejects = false;
  double threshold = 0;  ///< 0 for none
  Trust trust = Trust::automatic;
  Kernel kernel;

  void saved_fields(Archive& archive) {
    archive(rejects, threshold, trust, kernel.loss, kernel.width);
  }
};

struct NodeName {
  NodeKind kind = NodeKind::pose;
  Id id = 0;

  void saved_fields(Archive& archive) { archive(kind, id); }
};

/// A node of the last answer; or one that is to be fixed there, or released.
template <int d>
struct NodeRecord {
  NodeName name;
  bool is_fixed = false;
  bool is_suspect = false;
  Frame<d> value;

  void saved_fields(Archive& archive) { archive(name, is_fixed, is_suspect, value); }
};

template <int d>
struct VariableRecord {
  Id id = 0;
  std::vector<unsigned> unknowns;  ///< of each block
  std::vector<Frame<d>> initial;   ///< the same
  bool is_leaving = false;

  void saved_fields(Archive& archive) { archive(id, unknowns, initial, is_leaving); }
};

/// What all factors begin with.
struct FactorHead {
  std::uint64_t serial = 0;
  FactorKind kind = FactorKind::measurement;
  Kernel kernel;
  OdometryClaim claim = OdometryClaim::by_ids;
  unsigned flags = 0;
  double faint_below = 0;

  enum Flag : unsigned {
    trusted = 1,
    presumed = 2,
    odometry = 4,
    summary = 8,
    held_back = 16,
    suspect = 32,
    has_appealed = 64,
    leaving = 128,
    exchanged = 256,
    named = 512,  ///< a summary that is saved as a residual of the caller's is
  };

  bool has(Flag flag) const { return (flags & flag) != 0; }
  void set(Flag flag, bool is_set) { flags |= is_set ? flag : 0U; }

  void saved_fields(Archive& archive) {
    archive(serial, kind, kernel.loss, kernel.width, claim, flags, faint_below);
  }
};

/// A plain relative pose has neither a kind nor a lever.
template <int d>
SPECSYNC_DETAIL_APART void transfer(Archive& archive, FactorKind kind, Observation<d>& own) {
  archive(own.from, own.to, own.rotation, own.translation, own.weights.kappa, own.weights.tau);
  if (kind == FactorKind::observation) archive(own.kind, own.lever);
  for (int row = 0; row < pose_freedom<d>; ++row) {
    for (int col = row; col < pose_freedom<d>; ++col) {
      archive(own.information(row, col));
      own.information(col, row) = own.information(row, col);
    }
  }
}

/// One of the caller's has a name and fields. A joint summary has the rest.
template <int d>
struct ResidualRecord {
  std::vector<NodeName> arguments;
  int rows = 0;
  std::string name;
  std::string fields;
  bool has_anchor = false;
  std::vector<Frame<d>> references;
  std::vector<double> coefficients;

  void transfer(Archive& archive, bool is_joint) {
    archive(arguments, rows);
    if (is_joint) {
      archive(has_anchor, references, coefficients);
    } else {
      archive(name, fields);
    }
  }
};

struct GoingRecord {
  NodeName name;
  Summary summary = Summary::sparse;

  void saved_fields(Archive& archive) { archive(name, summary); }
};

template <int d>
struct StartRecord {
  Id id = 0;
  Frame<d> value;

  void saved_fields(Archive& archive) { archive(id, value); }
};

/// The lists of an online graph, apart from its factors.
template <int d>
struct GraphRecord {
  std::uint32_t owner = 0;
  std::uint64_t next_serial = 1;
  std::vector<int> slots;  ///< of the factors as they follow, and then those that are unused
  Id next_variable = 0;
  std::vector<VariableRecord<d>> variables;
  std::vector<NodeRecord<d>> nodes;  ///< the oldest first
  std::vector<NodeRecord<d>> fixing;
  std::vector<GoingRecord> going;
  std::vector<StartRecord<d>> start;
  std::vector<std::array<Id, 2>> removed_poses;  ///< the first and the last of each range

  SPECSYNC_DETAIL_COLD void saved_fields(Archive& archive) {
    archive(owner, next_serial, slots, next_variable, variables, nodes, fixing, going, start,
            removed_poses);
  }
};

/// The counts that are left out follow from the graph.
template <int d>
SPECSYNC_DETAIL_COLD void transfer(Archive& archive, Memory<d>& memory) {
  History<d>& history = memory.history;
  Span& span = history.span;
  Symptoms& symptoms = memory.symptoms;
  archive(memory.cost, memory.chi2, memory.due, history.usual_cost, history.newest);
  memory.doubts.resize(archive.length(memory.doubts.size()));
  for (Warning& doubt : memory.doubts) archive(doubt.kind, doubt.count, doubt.message);
  archive(symptoms.with_kernel, symptoms.discounted, symptoms.suspects, symptoms.torn,
          symptoms.excess);
  archive(span.before.cost, span.before.tested, span.redundancy, span.rise.known,
          span.rise.of_noise, span.drop.known, span.drop.of_noise, span.unfinished);
  const auto unjudged = static_cast<Index>(archive.length(span.unjudged.size()));
  if (archive.is_reading()) span.unjudged = Buffer<Handle>::filled(unjudged, {});
  for (Handle& handle : span.unjudged) archive(handle.serial, handle.slot);
  archive(history.appeals, history.verdicts);
  const bool has_more =
      archive.is_reading() ? !archive.is_at_end() : history.strain > 0 || history.next_look > 0;
  if (has_more) archive(history.strain, history.next_look);
  static_assert(sensors == 8, "the lists by sensor have that length in version 1");
}

}  // namespace specsync::detail
