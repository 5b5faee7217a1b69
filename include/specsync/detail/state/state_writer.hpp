#pragma once

#include <string>

#include "specsync/detail/state/envelope.hpp"
#include "specsync/detail/state/records.hpp"
#include "specsync/detail/summary/conditional.hpp"

namespace specsync::detail {

template <int d>
class StateWriter {
 public:
  explicit StateWriter(const OnlineState<d>& state) : state_(state), graph_(state.graph) {}

  /// Throws InputError if one of the caller's residuals does not say how it is saved.
  SPECSYNC_DETAIL_COLD std::string run() {
    const OnlineOptions& options = state_.options;
    archive_.write(d);
    archive_.write(ModelRecord{options.robust.enabled, options.robust.threshold.value_or(0),
                               options.robust.trust, options.kernel});
    const Buffer<int> solved = graph_.edges_in(Version::last);
    GraphRecord<d> record = graph_record();
    record.slots.assign(solved.begin(), solved.end());
    for (const int e : graph_.waiting.arriving) record.slots.push_back(e);
    const Buffer<int>& unused = graph_.store.unused_slots();
    for (Index k = unused.size(); k > 0; --k) record.slots.push_back(unused[k - 1]);
    archive_(record);
    archive_.length(solved.size());
    for (const int e : solved) write_factor(e);
    archive_.length(graph_.waiting.arriving.size());
    for (const int e : graph_.waiting.arriving) write_factor(e);
    Memory<d> memory = state_.memory;
    transfer(archive_, memory);
    return sealed(archive_.written);
  }

 private:
  NodeName name_of(int node) const { return {graph_.nodes[node].kind, graph_.nodes[node].id}; }

  SPECSYNC_DETAIL_COLD GraphRecord<d> graph_record() const {
    GraphRecord<d> record;
    record.owner = graph_.store.owner();
    record.next_serial = graph_.store.next_serial();
    record.next_variable = graph_.store.variables.next_id();
    for (const auto& [id, block] : graph_.store.variables.blocks) {
      const bool is_leaving = graph_.leaving_variables().count(id) > 0;
      if (block.blocks > 0 || is_leaving) record.variables.push_back({id, {}, {}, is_leaving});
      record.variables.back().unknowns.push_back(block.unknowns);
      record.variables.back().initial.push_back(block.value);
    }
    Buffer<std::uint64_t> births;
    for (const OnlineNode<d>& node : graph_.nodes) births.push_back(node.birth);
    for (const int slot : ascending_order(births)) {
      const OnlineNode<d>& node = graph_.nodes[slot];
      if (node.is_solved) {
        record.nodes.push_back(
            {name_of(slot), node.is_fixed, node.is_suspect, graph_.answer[slot]});
      }
      if (node.is_touched && (node.fixed_at || node.is_fixed)) {
        record.fixing.push_back(
            {name_of(slot), node.fixed_at.has_value(), false, node.fixed_at.value_or(Frame<d>{})});
      }
    }
    for (const auto& [node, summary] : graph_.going) {
      record.going.push_back({name_of(node), summary});
    }
    for (const auto& [id, pose] : graph_.start) record.start.push_back({id, Frame<d>::of(pose)});
    for (const auto& [first, last] : graph_.removed_poses.ranges()) {
      record.removed_poses.push_back({first, last});
    }
    return record;
  }

  SPECSYNC_DETAIL_APART void write_factor(int e) {
    const FactorStore<d>& store = graph_.store;
    const OnlineEdge<d>& edge = graph_.edges[e];
    FactorHead head{store.handle(e).serial, store.kind(e), store.kernel(e),
                    store.odometry_claim(e)};
    head.faint_below = edge.faint_below;
    head.set(FactorHead::trusted, store.is_trusted(e));
    head.set(FactorHead::presumed, store.is_presumed(e));
    head.set(FactorHead::odometry, edge.odometry);
    head.set(FactorHead::summary, store.is_summary(e));
    head.set(FactorHead::held_back, edge.standing == Standing::held_back);
    head.set(FactorHead::suspect, edge.is_suspect);
    head.set(FactorHead::has_appealed, edge.has_appealed);
    head.set(FactorHead::leaving, edge.is_leaving);
    head.set(FactorHead::exchanged, edge.is_exchanged);
    head.set(FactorHead::named, store.is_summary(e) && edge.residual != nullptr &&
                                    edge.residual->references() == nullptr);
    archive_(head);
    if (edge.residual != nullptr) return write_residual(e);
    Observation<d> own = store.observation(e);
    transfer(archive_, head.kind, own);
  }

  SPECSYNC_DETAIL_COLD void write_residual(int e) {
    const Residual<d>& residual = *graph_.edges[e].residual;
    ResidualRecord<d> record;
    for (const Argument& each : residual) record.arguments.push_back({each.kind, each.id});
    record.rows = residual.type.rows;
    const bool is_joint = residual.references() != nullptr;
    if (is_joint) {
      const auto& numbers = static_cast<const Conditional<d>&>(residual).numbers;
      record.has_anchor = numbers.has_anchor;
      record.references = numbers.references;
      record.coefficients.assign(numbers.rows.data(),
                                 numbers.rows.data() + record.rows * numbers.rows.cols());
    } else {
      Archive fields;
      if (residual.type.name == nullptr || !residual.save_fields(fields)) {
        throw InputError(text(residual.describe(graph_.store.handle(e)),
                              " cannot be saved: its struct needs a `name` and saved_fields()"));
      }
      record.name = residual.type.name;
      record.fields = std::move(fields.written);
    }
    record.transfer(archive_, is_joint);
  }

  const OnlineState<d>& state_;
  const OnlineGraph<d>& graph_;
  Archive archive_;
};

}  // namespace specsync::detail
