#pragma once

#include <algorithm>
#include <limits>
#include <memory>
#include <string_view>
#include <utility>
#include <vector>

#include "specsync/detail/state/records.hpp"
#include "specsync/detail/state/residual_maker.hpp"
#include "specsync/detail/summary/marginalization.hpp"

namespace specsync::detail {

/// Builds a state as a caller would: the last version, and then the changes that wait. So whatever
/// the fields are, it ends in a sound state or in an InputError.
template <int d>
class StateReader {
 public:
  StateReader(std::string_view fields, const std::vector<ResidualMaker<d>>& makers)
      : archive_(fields), makers_(makers) {}
  SPECSYNC_DETAIL_COLD ~StateReader() = default;

  /// For a solver that has those options.
  SPECSYNC_DETAIL_COLD std::unique_ptr<OnlineState<d>> run(OnlineOptions options) {
    if (const auto dimension = archive_.read<int>(); dimension != d) {
      throw InputError(text("it holds a ", dimension, "D map, not a ", d, "D one"));
    }
    take_model(archive_.read<ModelRecord>(), options);
    state_ = std::make_unique<OnlineState<d>>(std::move(options));
    state_->summarize = &summarize_going<d>;
    archive_(record_);
    take_slots();
    take_variables();
    read_last_version();
    read_changes();
    expect(graph().store.next_serial() <= record_.next_serial && record_.next_serial < most_serials,
           "the number of its next measurement");
    graph().store.skip_to(record_.next_serial);
    read_memory();
    expect(archive_.is_at_end(), "its length");
    return std::move(state_);
  }

 private:
  static constexpr std::uint64_t most_serials = 1ULL << 62U;  // so that no count ever wraps

  OnlineGraph<d>& graph() { return state_->graph; }

  static void expect(bool holds, const char* what) {
    if (!holds) throw InputError(text("it is damaged: ", what, " makes no sense"));
  }

  /// The poses are a minimum, and the verdicts hold, only under the options that they were made
  /// with.
  SPECSYNC_DETAIL_COLD static void take_model(const ModelRecord& model, OnlineOptions& options) {
    RobustOptions& robust = options.robust;
    const auto agree = [](bool is_set, bool is_same, const char* name) {
      if (!is_set || is_same) return;
      throw InputError(text("it was saved with another ", name,
                            " than this solver has; a solver that leaves that option alone takes "
                            "the saved one"));
    };
    agree(robust.enabled, model.rejects, "robust.enabled");
    agree(robust.threshold.has_value(), robust.threshold == model.threshold, "robust.threshold");
    agree(robust.trust != Trust::automatic, robust.trust == model.trust, "robust.trust");
    agree(options.kernel.loss != Loss::none,
          options.kernel.loss == model.kernel.loss && options.kernel.width == model.kernel.width,
          "kernel");
    robust.enabled = model.rejects;
    if (model.threshold != 0) robust.threshold = model.threshold;
    robust.trust = model.trust;
    options.kernel = model.kernel;
    validate_shared(options);
  }

  SPECSYNC_DETAIL_COLD void take_slots() {
    const auto count = static_cast<Index>(record_.slots.size());
    expect(record_.slots.size() <= max_measurements, "the number of its slots");
    auto is_listed = Buffer<bool>::zeros(count);
    Buffer<int> reversed(count);
    for (Index k = 0; k < count; ++k) {
      const int slot = reversed[count - 1 - k] = record_.slots[k];
      expect(slot >= 0 && slot < count && !std::exchange(is_listed[slot], true), "a slot");
    }
    graph().store.resume(record_.owner, std::move(reversed));
    graph().edges.resize(record_.slots.size());
  }

  /// An answer may lie further out than a caller's pose.
  static void check_frame(const Frame<d>& frame) {
    Small<d, d> rotation = frame.rotation;
    check_rotation<d>(rotation.values);
    expect(all_finite(frame.translation.values, d), "a position");
  }

  SPECSYNC_DETAIL_COLD void take_variables() {
    VariableTable<d>& table = graph().store.variables;
    expect(record_.next_variable < most_serials, "the id of its next variable");
    for (const VariableRecord<d>& variable : record_.variables) {
      const std::size_t count = variable.unknowns.size();
      expect(count > 0 && count == variable.initial.size() && variable.id >= table.next_id() &&
                 variable.id < most_serials && variable.id + count <= record_.next_variable,
             "a variable");
      for (const unsigned unknowns : variable.unknowns) {
        const bool is_vector = unknowns <= shift_unknowns<d> && (unknowns & (unknowns + 1)) == 0;
        expect(unknowns != 0 &&
                   (is_vector || unknowns == turn_unknowns<d> || unknowns == pose_unknowns<d>),
               "the kind of a variable");
      }
      table.skip_to(variable.id);
      table.add(variable.initial.data(), variable.unknowns.data(), static_cast<int>(count));
    }
    table.skip_to(record_.next_variable);
  }

  SPECSYNC_DETAIL_COLD void take_scaling() {
    for (const ResidualMaker<d>& maker : makers_) {
      if (maker.type.scaling != nullptr) graph().store.scaling = &maker.type.scaling();
    }
    if (graph().store.scaling != nullptr) return;
    throw InputError("it has similarities, so load() needs the argument with_similarities");
  }

  SPECSYNC_DETAIL_COLD Argument argument_of(NodeName name) {
    if (name.kind == NodeKind::pose) return {name.kind, name.id, pose_unknowns<d>};
    if (name.kind == NodeKind::landmark) return {name.kind, name.id, shift_unknowns<d>};
    if (name.kind == NodeKind::scale) {
      if (graph().store.scaling == nullptr) take_scaling();
      return {name.kind, name.id, scale_unknowns};
    }
    const auto& blocks = graph().store.variables.blocks;
    expect(name.kind == NodeKind::variable && blocks.count(name.id) > 0, "the name of a vertex");
    return {name.kind, name.id, blocks.at(name.id).unknowns};
  }

  SPECSYNC_DETAIL_COLD int take_node(const NodeRecord<d>& record) {
    const Argument own = argument_of(record.name);
    check_frame(record.value);
    expect(!record.is_fixed || !is_variable(own.kind), "a fixed vertex");
    const int node = graph().node_for(own.kind, own.id);
    graph().fix(node, record.is_fixed ? std::optional(record.value) : std::nullopt);
    return node;
  }

  SPECSYNC_DETAIL_COLD void read_last_version() {
    for (const NodeRecord<d>& record : record_.nodes) {
      const int node = take_node(record);
      graph().answer[node] = record.value;
      graph().nodes[node].is_suspect = record.is_suspect;
      graph().give_birth(node);
    }
    for (std::size_t left = archive_.length(); left > 0; --left) read_factor(Version::last);
    expect(graph().nodes.size() == record_.nodes.size() + 1, "the list of its vertices");
    graph().commit();
  }

  SPECSYNC_DETAIL_COLD void read_changes() {
    for (std::size_t left = archive_.length(); left > 0; --left) read_factor(Version::next);
    for (const int e : leaving_) graph().remove_edge(e);
    for (const NodeRecord<d>& record : record_.fixing) take_node(record);
    for (const GoingRecord& going : record_.going) {
      require_enumerator("a summary", going.summary, Summary::joint);
      const int node = graph().find(argument_of(going.name).kind, going.name.id, Version::next);
      expect(going.name.kind != NodeKind::scale, "a vertex that is to go");
      if (node != absent) graph().going[node] = going.summary;
    }
    for (const VariableRecord<d>& variable : record_.variables) {
      if (variable.is_leaving) graph().remove_variable(variable.id);
    }
    for (const StartRecord<d>& start : record_.start) {
      graph().start[start.id] = checked_frame(start.value.pose(), "the start of ", start.id).pose();
    }
    for (const auto& [first, last] : record_.removed_poses) {
      expect(first <= last, "a range of removed poses");
      graph().removed_poses.insert(first, last);
    }
  }

  SPECSYNC_DETAIL_APART void read_factor(Version version) {
    FactorStore<d>& store = graph().store;
    const auto head = archive_.read<FactorHead>();
    expect(head.serial >= store.next_serial() && head.serial < most_serials &&
               !store.unused_slots().empty(),
           "a handle");
    expect(head.kind <= FactorKind::residual && head.claim <= OdometryClaim::no &&
               head.faint_below >= 0 && head.faint_below <= 1,
           "a measurement");
    check_kernel(head.kernel);
    store.skip_to(head.serial);
    const int e = head.kind == FactorKind::residual ? read_residual(head) : read_edge(head);
    if (head.has(FactorHead::trusted)) store.trust(e);
    if (head.has(FactorHead::summary)) store.mark_summary(e);
    if (head.claim != OdometryClaim::by_ids) {
      store.set_odometry(e, head.claim == OdometryClaim::yes);
    }
    if (head.has(FactorHead::leaving)) leaving_.push_back(e);
    OnlineEdge<d>& edge = graph().edges[e];
    const auto is_solved = [&](int end) {
      return end == graph().world || graph().nodes[end].birth > 0;
    };
    if (head.has(FactorHead::exchanged)) {
      expect(std::all_of(edge.ends().begin(), edge.ends().end(), is_solved), "a summary");
      exchanged_.push_back(e);
    }
    if (version == Version::next) return;
    store.presume(e, head.has(FactorHead::presumed));
    edge.standing = head.has(FactorHead::held_back) ? Standing::held_back : Standing::in_use;
    edge.odometry = head.has(FactorHead::odometry);
    edge.is_suspect = head.has(FactorHead::suspect);
    edge.has_appealed = head.has(FactorHead::has_appealed);
    edge.kernel = kernel_in_force(head.kernel, !graph().is_doubted(e), state_->options.kernel);
    edge.faint_below = edge.residual == nullptr ? head.faint_below : 0;
    state_->memory.symptoms.count(graph(), e, edge.standing, 1);
  }

  int read_edge(const FactorHead& head) {
    Observation<d> own;
    transfer(archive_, head.kind, own);
    check_observation(own);
    expect(own.kind != ObservationKind::relative_pose || own.from != own.to, "a self loop");
    FactorStore<d>& store = graph().store;
    const auto keep = [&] {
      return head.kind == FactorKind::observation ? store.add(own, head.kernel)
                                                  : store.add(own, &own.information, head.kernel);
    };
    return graph().add(own, own.kind, keep).slot;
  }

  SPECSYNC_DETAIL_COLD int read_residual(const FactorHead& head) {
    ResidualRecord<d> record;
    const bool is_joint = head.has(FactorHead::summary) && !head.has(FactorHead::named);
    record.transfer(archive_, is_joint);
    std::vector<Argument> arguments;
    arguments.reserve(record.arguments.size());
    for (const NodeName name : record.arguments) arguments.push_back(argument_of(name));
    const std::shared_ptr<const Residual<d>> residual =
        is_joint ? summary_of(record, std::move(arguments))
                 : callers_residual_of(record, arguments);
    residual->require_distinct();
    return graph().add(*residual, [&] { return graph().store.add(residual, head.kernel); }).slot;
  }

  SPECSYNC_DETAIL_COLD static std::shared_ptr<const Residual<d>> summary_of(
      const ResidualRecord<d>& record, std::vector<Argument> arguments) {
    expect(!arguments.empty() && arguments.size() == record.references.size() &&
               (!record.has_anchor || arguments.back().kind == NodeKind::pose),
           "a summary");
    std::size_t columns = motion_size<d> + 1 - (record.has_anchor ? pose_freedom<d> : 0);
    for (const Argument& argument : arguments) columns += count_unknowns(argument.unknowns);
    for (const Frame<d>& reference : record.references) check_frame(reference);
    expect(record.rows > 0 && record.rows <= motion_size<d> &&
               record.coefficients.size() == record.rows * columns,
           "the size of a summary");
    const Dense rows(record.rows, static_cast<Index>(columns), record.coefficients.data());
    expect(rows.is_finite(), "a summary");
    return std::make_shared<const Conditional<d>>(typename Conditional<d>::Numbers{
        std::move(arguments), record.references, record.has_anchor, rows});
  }

  SPECSYNC_DETAIL_COLD std::shared_ptr<const Residual<d>> callers_residual_of(
      const ResidualRecord<d>& record, const std::vector<Argument>& arguments) const {
    const auto is_named = [&](const ResidualMaker<d>& each) {
      return record.name == each.type.name;
    };
    const auto maker = std::find_if(makers_.begin(), makers_.end(), is_named);
    if (maker == makers_.end()) {
      throw InputError(
          text("it has a residual ", record.name,
               record.name.rfind("specsync::", 0) == 0
                   ? ", for which load() needs with_ranges_and_bearings or with_similarities"
                   : " of the caller's, and load() was given none of that name"));
    }
    const auto refuse = [&](const char* how) {
      throw InputError(text("its residual ", record.name, " has ", how, " than the one given"));
    };
    bool fits = record.rows == maker->type.rows &&
                arguments.size() == static_cast<std::size_t>(maker->type.arguments);
    for (std::size_t k = 0; fits && k < arguments.size(); ++k) {
      fits = arguments[k].unknowns == maker->unknowns[k];
      // A scale comes right after its pose.
      if (arguments[k].kind != NodeKind::scale) continue;
      fits = fits && maker->type.scaling != nullptr && k > 0 &&
             arguments[k - 1].kind == NodeKind::pose && arguments[k - 1].id == arguments[k].id;
    }
    if (!fits) refuse("another size or other variables");
    Archive fields(record.fields);
    std::shared_ptr<const Residual<d>> residual;
    try {
      residual = maker->make(arguments.data(), fields);
    } catch (const InputError&) {
      refuse("other fields");
    }
    if (!fields.is_at_end()) refuse("more fields");
    return residual;
  }

  SPECSYNC_DETAIL_COLD void read_memory() {
    Memory<d>& memory = state_->memory;
    transfer(archive_, memory);
    for (const int e : exchanged_) graph().edges[e].is_exchanged = true;
    History<d>& history = memory.history;
    const auto is_edge = [&](Handle handle) {
      return handle.serial > 0 && handle.slot >= 0 && handle.slot < graph().edge_slots() &&
             (!graph().is_staying(handle) ||
              graph().edges[handle.slot].standing == Standing::held_back);
    };
    require_enumerator("the cause of its review", memory.due, ReviewCause::residual_domain);
    check_frame({history.newest, {}});
    const Span& span = history.span;
    expect(std::all_of(span.unjudged.begin(), span.unjudged.end(), is_edge) &&
               span.unfinished >= 0 && span.unfinished < std::numeric_limits<int>::max() / 2 &&
               history.verdicts.is_sound(graph().edge_slots()) &&
               history.appeals.is_sound(graph().edge_slots()) &&
               is_finite(memory.cost + memory.chi2 + history.usual_cost + history.strain),
           "its history");
  }

  Archive archive_;
  const std::vector<ResidualMaker<d>>& makers_;
  GraphRecord<d> record_;
  std::unique_ptr<OnlineState<d>> state_;
  Buffer<int> leaving_;
  Buffer<int> exchanged_;
};

}  // namespace specsync::detail
